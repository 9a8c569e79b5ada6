//! Sending a faulty entry to the switch again, less and less often while it keeps failing.

use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::FxHashMap;

use super::open::{Basis, Open, OpenFaults};
use crate::model::{Change, Command, FlowMod, GroupMod, Meter, MeterMod, Rule};
use crate::proxy::channel::Own;
use crate::proxy::event::Event;
use crate::proxy::subject::{Subject, Version};
use crate::proxy::time::Time;
use crate::proxy::verify::env::Env;
use crate::proxy::verify::expected::Expected;
use crate::proxy::verify::outbox::{Outbox, Output};
use crate::proxy::verify::readback::Reader;
use crate::proxy::verify::timing::{self, FORGIVEN, RECHECK};
use crate::wire::Message;

/// Back-offs are remembered for twice as many entries as there are rules, and this many more.
const SPARE_BACKOFFS: usize = 64;

#[derive(Clone, Copy, Default)]
struct Backoff {
    attempts: u32,
    until: Time,
}

#[derive(Default)]
pub struct Repairs {
    due: BTreeSet<(Time, Subject)>,
    /// These outlast their faults, so that a rule which fails again after each repair is not sent without end.
    backoffs: FxHashMap<Subject, Backoff>,
    sent: u64,
}

impl Repairs {
    pub fn sent(&self) -> u64 {
        self.sent
    }

    pub fn schedule(&mut self, subject: Subject, at: Time) {
        self.due.insert((at, subject));
    }

    /// Has just these repaired, at once, however often they have been.
    pub fn restart(&mut self, faults: impl Iterator<Item = Subject>, now: Time) {
        self.due = faults.map(|subject| (now, subject)).collect();
        self.backoffs.clear();
    }

    /// Makes the repairs that are due, and returns when the next is.
    pub fn tend(
        &mut self,
        faults: &OpenFaults,
        expected: &mut Expected,
        reader: &mut Reader,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) -> Option<Time> {
        while self.due.first()?.0 <= env.now {
            let (_, subject) = self.due.pop_first()?;
            let Some(open) = faults.get(&subject) else { continue };
            if self.backoffs.len() > 2 * expected.records().len() + SPARE_BACKOFFS {
                self.backoffs.retain(|subject, _| faults.get(subject).is_some());
            }
            let backoff = self.backoffs.get(&subject).copied().filter(|last| env.now < last.until + FORGIVEN);
            let Backoff { attempts, until } = backoff.unwrap_or_default();
            // Only what a controller surely wants is sent. A rule that is to come out has no lineage, and so passes.
            let is_wanted = |entry: &Subject| expected.records().lineage(entry).allows_repair();
            let mut entries = wrong_entries(&subject, open, expected);
            entries.retain(|entry, _| is_wanted(&subject) && is_wanted(entry));
            let mut changes = expected.faults().changes(&subject).iter().filter(|_| is_wanted(&subject));
            let meter = changes.find_map(|change| meter_mending(change, expected));
            if env.now < until || entries.is_empty() && meter.is_none() {
                if env.settings.repair {
                    self.schedule(subject, until.max(env.now + RECHECK));
                }
                continue;
            }
            send(meter, entries, expected, env.now, out);
            let pause = timing::repair_pause(attempts);
            self.backoffs.insert(subject.clone(), Backoff { attempts: attempts + 1, until: env.now + pause });
            if env.settings.repair {
                self.schedule(subject, env.now + pause);
            }
            self.sent += 1;
            out.log(Event::Repair { fault: open.fault.clone(), attempt: attempts + 1 });
            reader.read_soon(env.now);
        }
        self.due.first().map(|&(due, _)| due)
    }
}

/// The entries to put right for a fault, each with what the switch seems to hold. There are none while the fault is
/// suspended, since the controller's own change may have mended it.
fn wrong_entries(subject: &Subject, open: &Open, expected: &Expected) -> BTreeMap<Subject, Version> {
    match (&open.basis, expected.faults().changes(subject)) {
        (Basis::Counter, _) | (Basis::Audit, []) => [(subject.clone(), Version::Absent)].into(),
        (_, []) => BTreeMap::new(),
        (_, changes) => open
            .lookalikes
            .iter()
            .chain(changes)
            .filter_map(Subject::split)
            .map(|(entry, _, held)| (entry, held))
            .collect(),
    }
}

fn meter_mending(change: &Change, expected: &Expected) -> Option<Message> {
    let Change::Meter { before: Some(sent), after: listed } = change else { return None };
    let meter = Meter::clone(expected.shadow().meter(sent.id)?);
    Some(Message::MeterMod(if listed.is_some() { MeterMod::Modify(meter) } else { MeterMod::Add(meter) }))
}

fn send(
    meter: Option<Message>,
    entries: BTreeMap<Subject, Version>,
    expected: &mut Expected,
    now: Time,
    out: &mut Outbox<'_>,
) {
    let others = entries.iter().filter_map(|(entry, held)| mending(entry, held, expected, now));
    let mut messages: Vec<Message> = meter.into_iter().chain(others).collect();
    // What should be there goes in before what should not comes out, so that traffic is never without a rule.
    messages.sort_by_key(|message| {
        matches!(message, Message::FlowMod(FlowMod { command: Command::DeleteStrict, .. }))
    });
    for message in messages {
        // A rule is refused if its group or meter is not there yet.
        let needs_barrier = matches!(message, Message::GroupMod(_) | Message::MeterMod(_));
        out.push(Output::Send(Own::Mend, message));
        if needs_barrier {
            out.push(Output::Send(Own::Mend, Message::BarrierRequest));
        }
    }
    out.push(Output::Send(Own::Mend, Message::BarrierRequest));
}

/// The message that makes an entry what the shadow says.
fn mending(entry: &Subject, held: &Version, expected: &mut Expected, now: Time) -> Option<Message> {
    Some(match (entry.version_in(expected.shadow()), held) {
        (Version::Rule(rule), _) => Message::FlowMod(expected.renew(&rule, now)?),
        (Version::Group(group), Version::Absent) => Message::GroupMod(GroupMod::Add((*group).clone())),
        (Version::Group(group), _) => Message::GroupMod(GroupMod::Modify((*group).clone())),
        (Version::Absent, held) => {
            Message::FlowMod(FlowMod::new(Command::DeleteStrict, Rule::clone(held.rule()?)))
        }
    })
}
