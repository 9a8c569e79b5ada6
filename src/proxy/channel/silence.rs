//! Telling how far a switch has got when it leaves barriers unanswered.
//!
//! A *roll call* is a request for the switch's configuration, which changes nothing. A switch may not answer one
//! before an earlier barrier. If it does, and the barrier is long overdue, then roll calls take the place of fences for
//! verification. They never do for the controller, whose barriers only the switch can answer.

use crate::model::Xid;
use crate::proxy::concern::Concern;
use crate::proxy::ids::Seq;
use crate::proxy::time::{Time, ms, secs};

/// How long past the deadline for barriers a fence may go unanswered, before a roll call shows whether the switch is
/// only slow.
const PATIENCE: Time = secs(2);
/// The least time between roll calls on a silent switch, so that a burst of changes gets few.
const PAUSE: Time = ms(10);

#[derive(Clone, Copy)]
struct RollCall {
    xid: Xid,
    /// The last change sent before it.
    through: Seq,
}

#[derive(Default)]
pub struct Silence {
    awaited: Option<RollCall>,
    /// When the last roll call was sent, and the last change before it.
    last: (Time, Seq),
    /// Set while the switch is taken to answer no barriers.
    concern: Option<Concern>,
}

impl Silence {
    pub fn concern(&self) -> Option<&Concern> {
        self.concern.as_ref()
    }

    /// When a roll call is due. `waiting_since` is since when a fence has been unanswered, with no reply to any other.
    pub fn due(&self, waiting_since: Option<Time>, last_change: Seq, deadline: Time) -> Option<Time> {
        let (sent, through) = self.last;
        match (&self.concern, self.awaited) {
            (Some(_), None) => (through < last_change).then_some(sent + PAUSE),
            (None, None) => Some(waiting_since?.max(sent) + deadline + PATIENCE),
            // A switch that has not answered this either is stuck or slow, and another would tell no more.
            (_, Some(_)) => None,
        }
    }

    pub fn note_sent(&mut self, xid: Xid, through: Seq, now: Time) {
        (self.awaited, self.last) = (Some(RollCall { xid, through }), (now, through));
    }

    /// Takes an answer, and returns the last change that the switch has dealt with if it is to the roll call.
    /// `waiting_since` is as for [`Silence::due`].
    pub fn note_answer(&mut self, xid: Xid, waiting_since: Option<Time>, now: Time) -> Option<Seq> {
        let RollCall { through, .. } = self.awaited.take_if(|call| call.xid == xid)?;
        if self.concern.is_none() {
            // If a barrier's reply has come since the roll call was sent, the switch was only slow.
            waiting_since.filter(|&since| since < self.last.0)?;
            let message = "the switch answers other requests but not barriers, so the controller's barriers go \
                           unanswered; its rules are still monitored";
            self.concern = Some(Concern::new("no_barrier_replies", message, now));
        }
        Some(through)
    }

    /// The switch has answered a barrier, or the channel is over. Returns the concern that this ends.
    pub fn end(&mut self) -> Option<Concern> {
        self.concern.take()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proxy::ids::Serials;

    #[test]
    fn a_switch_is_silent_only_if_a_roll_call_overtakes_an_overdue_fence() {
        let mut serials = Serials::default();
        let (first, second) = (serials.seq(), serials.seq());
        for (waiting_since, is_silent) in [(None, false), (Some(secs(7)), false), (Some(secs(1)), true)] {
            let mut silence = Silence::default();
            assert_eq!(silence.due(None, first, secs(3)), None);
            assert_eq!(silence.due(Some(secs(1)), first, secs(3)), Some(secs(6)));
            silence.note_sent(Xid(1), first, secs(6));
            assert_eq!(silence.due(Some(secs(1)), second, secs(3)), None);
            assert_eq!(silence.note_answer(Xid(2), waiting_since, secs(8)), None);
            assert_eq!(silence.note_answer(Xid(1), waiting_since, secs(8)), is_silent.then_some(first));
            assert_eq!(silence.concern().is_some(), is_silent);
            assert_eq!(silence.due(None, second, secs(3)), is_silent.then_some(secs(6) + PAUSE));
        }
    }
}
