//! The controller's barriers whose replies are held until the changes before them are confirmed.

use std::collections::VecDeque;

use crate::model::Xid;
use crate::proxy::ids::Seq;
use crate::proxy::settings::{self, Settings};
use crate::proxy::time::Time;
use crate::wire::{Frame, set_xid};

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
}

impl Barriers {
    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    /// Whether the controller's further messages have to wait.
    pub(super) fn block(&self, settings: &Settings) -> bool {
        let is_ordered = settings.barriers.enforce_order && !self.is_mute;
        self.waiting.len() >= if is_ordered { 1 } else { settings.limits.pending_barriers as usize }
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
    pub fn cancel(&mut self, xid: Xid) {
        self.waiting.retain(|barrier| barrier.xid != xid);
    }

    pub fn oldest(&mut self) -> Option<&mut Barrier> {
        self.waiting.front_mut()
    }

    pub fn pop(&mut self) -> Option<Barrier> {
        self.waiting.pop_front()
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
        assert!(barriers.block(&settings));
        barriers.set_mute(true);
        assert!(!barriers.block(&settings));
    }
}
