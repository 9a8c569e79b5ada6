//! Putting back what a switch has come back without, less and less often while it goes on lacking some.

use super::refill::Refills;
use crate::model::{GroupMod, Meter, MeterMod};
use crate::proxy::channel::Own;
use crate::proxy::event::{Event, Fault};
use crate::proxy::recollection::Item;
use crate::proxy::subject::Subject;
use crate::proxy::time::Time;
use crate::proxy::verify::env::Env;
use crate::proxy::verify::expected::Expected;
use crate::proxy::verify::outbox::{Outbox, Output};
use crate::proxy::verify::readback::{Listing, Reader};
use crate::proxy::verify::timing::{self, READ_PATIENCE, RESTORED_AT_ONCE, TICK};
use crate::wire::Message;

struct Attempt {
    /// Taken from the end.
    left: Vec<Subject>,
    refills: Refills,
    has_sent: bool,
    /// Whether a group or a meter has been sent since the last barrier. A rule is refused if those are not there yet.
    needs_barrier: bool,
    goes_on_at: Time,
}

#[derive(Default)]
pub struct Restorer {
    attempt: Option<Box<Attempt>>,
    attempts: u32,
    /// When the last attempt that sent anything ended, until a listing has shown its result.
    unread_since: Option<Time>,
    rests_until: Time,
    is_asked: bool,
    sent: u64,
}

impl Restorer {
    pub fn sent(&self) -> u64 {
        self.sent
    }

    pub fn quiet_until(&self) -> Option<Time> {
        let sending = self.attempt.as_ref().filter(|it| it.has_sent).map(|it| it.goes_on_at);
        sending.or(self.unread_since).map(|since| since + READ_PATIENCE)
    }

    /// Has one attempt made after the next listing, whatever the settings.
    pub fn ask(&mut self) {
        (self.is_asked, self.rests_until) = (true, Time::ZERO);
    }

    pub fn stop(&mut self) {
        *self = Restorer { sent: self.sent, ..Restorer::default() };
    }

    /// An attempt follows a listing. That waits behind the last attempt's rules, so a slow switch is not swamped.
    pub fn take_listing(&mut self, listing: &Listing, expected: &Expected, env: &Env<'_>) {
        self.unread_since.take_if(|since| listing.started >= *since);
        let is_wanted = self.is_asked || env.settings.repair && !env.settings.observe_only;
        if !is_wanted || self.attempt.is_some() || self.unread_since.is_some() || env.now < self.rests_until {
            return;
        }
        // Meters and groups go first. Then no packet comes to a table before it is filled, or to a rule before those above it.
        let mut left: Vec<_> = expected.faults().lacking().iter().rev().cloned().collect();
        left.sort_by_key(|subject| match subject {
            Subject::Rule(rule) => (false, rule.table.0, rule.priority),
            _ => (true, 0, 0),
        });
        let (refills, goes_on_at) = (Refills::of(expected), env.now);
        self.attempt =
            Some(Box::new(Attempt { left, refills, has_sent: false, needs_barrier: false, goes_on_at }));
        self.is_asked = false;
    }

    /// Sends the next few, and returns when there are more.
    pub fn tend(
        &mut self,
        alert: &Fault,
        expected: &mut Expected,
        reader: &mut Reader,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) -> Option<Time> {
        let attempt = self.attempt.as_mut()?;
        if env.now < attempt.goes_on_at {
            return Some(attempt.goes_on_at);
        }
        for subject in
            attempt.left.split_off(attempt.left.len().saturating_sub(RESTORED_AT_ONCE)).into_iter().rev()
        {
            let Some(message) = restoring(&subject, &attempt.refills, expected, env) else { continue };
            if !std::mem::replace(&mut attempt.has_sent, true) {
                self.attempts += 1;
                out.log(Event::Repair { fault: alert.clone(), attempt: self.attempts });
            }
            let is_rule = matches!(subject, Subject::Rule(_));
            if std::mem::replace(&mut attempt.needs_barrier, !is_rule) && is_rule {
                out.push(Output::Send(Own::Mend, Message::BarrierRequest));
            }
            out.push(Output::Send(Own::Mend, message));
            self.sent += 1;
        }
        if !attempt.left.is_empty() {
            attempt.goes_on_at = env.now + TICK;
            return Some(attempt.goes_on_at);
        }
        if attempt.has_sent {
            out.push(Output::Send(Own::Mend, Message::BarrierRequest));
            reader.read_soon(env.now);
            (self.unread_since, self.rests_until) =
                (Some(env.now), env.now + timing::repair_pause(self.attempts - 1));
        }
        self.attempt = None;
        None
    }
}

/// The message that puts an entry back, if the switch still lacks it and the controller surely wants it there now.
fn restoring(
    subject: &Subject,
    refills: &Refills,
    expected: &mut Expected,
    env: &Env<'_>,
) -> Option<Message> {
    let is_wanted =
        expected.faults().lacking().contains(subject) && expected.records().lineage(subject).allows_repair();
    Some(match Item::named(subject, expected.shadow()).filter(|_| is_wanted)? {
        Item::Meter(meter) => Message::MeterMod(MeterMod::Add(Meter::clone(&meter))),
        Item::Group(group) => Message::GroupMod(GroupMod::Add((*group).clone())),
        Item::Rule(rule) if refills.include(&rule, expected, env) => return None,
        Item::Rule(rule) => Message::FlowMod(expected.renew(&rule, env.now)?),
    })
}
