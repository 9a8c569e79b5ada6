//! The controller's barriers whose replies are held until the changes before them are confirmed.

use std::collections::VecDeque;

use crate::model::Xid;
use crate::proxy::ids::Seq;
use crate::proxy::settings::{self, Settings};
use crate::proxy::time::Time;
use crate::wire::{Frame, Kind, set_xid};

/// Each barrier of a burst that is confirmed at the first try lets this many more be unconfirmed at once.
const LEAD_GROWTH: usize = 3;
/// The most bytes of errors that wait for the replies to earlier barriers.
const ERRORS_BEHIND: usize = 1 << 20;

/// How far the tables have got, on a switch that is known to change them at once and in order.
#[derive(Clone, Copy, Debug)]
pub struct Outlook {
    /// Every change up to this one is confirmed, though the flow cache may be behind.
    pub confirmed: Seq,
    /// The last that was not there when it was first looked for.
    pub late: Seq,
}

/// What lets changes go to such a switch while barriers before them are unanswered. It is earned afresh in each burst.
#[derive(Clone, Copy, Default)]
struct Lead {
    /// How many of the barriers that wait are confirmed in the tables.
    confirmed: usize,
    /// How many in a row were confirmed at the first try.
    prompt: usize,
}

/// How far verification has got with the changes before a barrier.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Standing {
    Confirmed,
    /// `progress` is when a change was last confirmed.
    Waiting {
        progress: Time,
    },
    /// With the reason, for people.
    Failed(String),
    /// The switch is only being relayed.
    Unverified,
}

/// What is to become of a barrier now.
#[derive(Debug, PartialEq, Eq)]
pub enum Fate {
    /// Until this time, or until something changes.
    Wait(Option<Time>),
    Answer,
    /// With the reason, for people.
    Unconfirmed(String),
    /// The switch has not answered in this time.
    Unanswered(Time),
    /// The switch has answered, but its deadline has passed with changes still pending.
    OutOfTime,
}

pub struct Barrier {
    xid: Xid,
    original: Xid,
    /// It answers for the changes after the first, up to the second.
    covers: (Seq, Seq),
    since: Time,
    /// The switch's reply, with its xid restored.
    reply: Option<Vec<u8>>,
    /// Whether the switch may still answer an earlier request. Our reply must not overtake that.
    awaits_switch: bool,
    confirmed_at: Option<Time>,
    /// Whether it has been logged as unconfirmed, and is held all the same.
    is_overdue: bool,
    /// The errors about later requests, which follow its reply.
    behind: Vec<u8>,
}

impl Barrier {
    /// Its xid on the switch's side.
    pub fn xid(&self) -> Xid {
        self.xid
    }

    /// The controller's own xid.
    pub fn original(&self) -> Xid {
        self.original
    }

    pub fn covers(&self) -> (Seq, Seq) {
        self.covers
    }

    pub fn since(&self) -> Time {
        self.since
    }

    pub fn reply(&self) -> Option<&[u8]> {
        self.reply.as_deref()
    }

    pub fn errors_behind(&self) -> &[u8] {
        &self.behind
    }

    pub fn mark_overdue(&mut self) {
        self.is_overdue = true;
    }

    pub fn fate(&mut self, standing: Standing, limits: &settings::Barriers, now: Time) -> Fate {
        let progress = match standing {
            Standing::Unverified if self.is_overdue => return Fate::Answer,
            Standing::Unverified => {
                return Fate::Unconfirmed("the switch is no longer being verified".into());
            }
            Standing::Failed(_) if self.is_overdue => return Fate::Wait(None),
            Standing::Failed(reason) => return Fate::Unconfirmed(reason),
            Standing::Waiting { progress } => progress,
            Standing::Confirmed => {
                let confirmed = *self.confirmed_at.get_or_insert(now);
                if self.reply.is_some() || limits.answer_early && !self.awaits_switch {
                    let settled = confirmed + limits.settle;
                    return if now >= settled { Fate::Answer } else { Fate::Wait(Some(settled)) };
                }
                confirmed
            }
        };
        let deadline = (progress.max(self.since) + limits.deadline).min(self.since + limits.max_hold);
        if self.is_overdue {
            Fate::Wait(None)
        } else if now < deadline {
            Fate::Wait(Some(deadline))
        } else if self.reply.is_none() {
            Fate::Unanswered(now - self.since)
        } else {
            Fate::OutOfTime
        }
    }
}

#[derive(Default)]
pub struct Barriers {
    waiting: VecDeque<Barrier>,
    /// The last change that any of them has covered.
    covered: Seq,
    /// Whether the switch left a barrier unanswered. Nothing waits behind barriers until it answers one.
    is_mute: bool,
    lead: Option<Lead>,
    bytes_behind: usize,
}

impl Barriers {
    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    /// Whether the controller's next message has to wait.
    pub(super) fn block(&self, kind: Kind, settings: &Settings) -> bool {
        if self.waiting.is_empty() {
            return false;
        }
        let is_ordered = settings.barriers.enforce_order && !self.is_mute;
        // Anything else has an answer or an effect that would show it to have gone first.
        let may_lead =
            matches!(kind, Kind::FLOW_MOD | Kind::GROUP_MOD | Kind::METER_MOD | Kind::BARRIER_REQUEST);
        let is_clear =
            |lead: Lead| may_lead && self.waiting.len() - lead.confirmed <= LEAD_GROWTH * lead.prompt;
        self.waiting.len() >= settings.limits.pending_barriers as usize
            || is_ordered && !self.lead.is_some_and(is_clear)
    }

    /// Takes the switch's outlook. Without one, nothing passes a barrier until it is answered.
    pub fn follow(&mut self, outlook: Option<Outlook>) {
        self.lead = outlook.map(|Outlook { confirmed, late }| {
            let mut lead = self.lead.unwrap_or_default();
            for barrier in self.waiting.range(lead.confirmed..).take_while(|it| it.covers.1 <= confirmed) {
                lead.confirmed += 1;
                lead.prompt = if late > barrier.covers.0 { 0 } else { lead.prompt + 1 };
            }
            lead
        });
    }

    /// Keeps an error about a change until the barriers before that change are answered. Returns whether it does.
    pub fn keep_error(&mut self, change: Seq, error: &[u8]) -> bool {
        let earlier = self.waiting.partition_point(|barrier| barrier.covers.1 < change);
        let is_kept = earlier > 0 && self.bytes_behind < ERRORS_BEHIND;
        if is_kept {
            self.waiting[earlier - 1].behind.extend_from_slice(error);
            self.bytes_behind += error.len();
        }
        is_kept
    }

    pub fn set_mute(&mut self, is_mute: bool) {
        self.is_mute = is_mute;
    }

    /// Holds a barrier, unless it follows no change and no other barrier. Returns whether it is held.
    pub(super) fn hold(
        &mut self,
        xid: Xid,
        original: Xid,
        through: Seq,
        awaits_switch: bool,
        now: Time,
    ) -> bool {
        let after = std::mem::replace(&mut self.covered, through);
        if after == through && self.is_empty() {
            return false;
        }
        self.waiting.push_back(Barrier {
            xid,
            original,
            covers: (after, through),
            since: now,
            reply: None,
            awaits_switch,
            confirmed_at: None,
            is_overdue: false,
            behind: Vec::new(),
        });
        true
    }

    /// Makes every barrier after a change wait for the switch's own reply.
    pub(super) fn await_switch_from(&mut self, change: Seq) {
        let behind = self.waiting.iter_mut().rev().take_while(|barrier| change <= barrier.covers.1);
        behind.for_each(|barrier| barrier.awaits_switch = true);
    }

    /// Keeps the switch's reply to a barrier that is held. Returns whether it was to one.
    pub fn keep_reply(&mut self, frame: Frame<'_>) -> bool {
        let barrier = self.waiting.iter_mut().find(|barrier| barrier.xid == frame.xid());
        barrier
            .map(|barrier| set_xid(barrier.reply.insert(frame.bytes().to_vec()), barrier.original))
            .is_some()
    }

    /// Forgets a barrier that the switch has answered with an error.
    pub fn cancel(&mut self, xid: Xid) -> Option<Barrier> {
        self.remove(self.waiting.iter().position(|barrier| barrier.xid == xid)?)
    }

    fn remove(&mut self, at: usize) -> Option<Barrier> {
        let barrier = self.waiting.remove(at)?;
        self.bytes_behind -= barrier.behind.len();
        self.lead.take_if(|_| self.waiting.is_empty());
        self.lead.iter_mut().for_each(|lead| lead.confirmed -= usize::from(at < lead.confirmed));
        Some(barrier)
    }

    pub fn oldest(&mut self) -> Option<&mut Barrier> {
        self.waiting.front_mut()
    }

    pub fn pop(&mut self) -> Option<Barrier> {
        self.remove(0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proxy::ids::Serials;
    use crate::proxy::time::{ms, secs};
    use crate::wire::Message;

    fn holding_one(is_answered: bool) -> (Barriers, Seq) {
        let (mut barriers, seq) = (Barriers::default(), Serials::default().seq());
        assert!(barriers.hold(Xid(1), Xid(77), seq, false, Time::ZERO));
        let reply = Message::BarrierReply.to_bytes(Xid(1));
        assert!(!is_answered || barriers.keep_reply(Frame::all(&reply).next().unwrap()));
        (barriers, seq)
    }

    #[test]
    fn progress_puts_the_deadline_off_but_not_past_the_longest_hold() {
        let (mut barriers, limits) = (holding_one(true).0, settings::Barriers::default());
        let barrier = barriers.oldest().unwrap();
        let mut fate = |progress, now| barrier.fate(Standing::Waiting { progress }, &limits, now);
        assert_eq!(fate(secs(0), secs(1)), Fate::Wait(Some(secs(3))));
        assert_eq!(fate(secs(2), secs(4)), Fate::Wait(Some(secs(5))));
        assert_eq!(fate(secs(2), secs(5)), Fate::OutOfTime);
        assert_eq!(fate(secs(29), secs(30)), Fate::OutOfTime);
    }

    #[test]
    fn a_confirmed_barrier_gets_the_switchs_reply_after_the_settle_margin() {
        let limits = settings::Barriers { settle: ms(5), ..Default::default() };
        let mut barrier = holding_one(true).0.pop().unwrap();
        assert_eq!(barrier.fate(Standing::Confirmed, &limits, ms(1)), Fate::Wait(Some(ms(6))));
        assert_eq!(barrier.fate(Standing::Confirmed, &limits, ms(6)), Fate::Answer);
        assert_eq!(barrier.reply(), Some(&Message::BarrierReply.to_bytes(Xid(77))[..]));
    }

    #[test]
    fn an_early_answer_is_not_given_while_an_error_may_come() {
        let limits = settings::Barriers { answer_early: true, ..Default::default() };
        let (mut barriers, seq) = holding_one(false);
        assert_eq!(barriers.oldest().unwrap().fate(Standing::Confirmed, &limits, ms(0)), Fate::Answer);
        barriers.await_switch_from(seq);
        assert_eq!(
            barriers.oldest().unwrap().fate(Standing::Confirmed, &limits, ms(0)),
            Fate::Wait(Some(secs(3)))
        );
    }

    #[test]
    fn nothing_waits_behind_a_barrier_on_a_switch_that_answers_none() {
        let (mut barriers, settings) = (holding_one(false).0, Settings::default());
        assert!(barriers.block(Kind::FLOW_MOD, &settings));
        barriers.set_mute(true);
        assert!(!barriers.block(Kind::FLOW_MOD, &settings));
    }
}
