//! How far the switch has got through a channel's requests.
//!
//! A *fence* is any barrier on its way to the switch, the controller's or ours. Its reply shows that no error is
//! coming for anything before it.

use std::collections::VecDeque;

use super::xid::{Own, XidPosition};
use crate::model::Xid;
use crate::proxy::ids::Seq;
use crate::proxy::time::{Time, earliest, ms};

/// How long after a change we send a fence, if the controller has sent none. Most send theirs at once.
const FENCE_AFTER: Time = ms(10);
/// The same while our last one is unanswered. A barrier can be costly for a switch, so it is not hurried.
const FENCE_AFTER_WHEN_BUSY: Time = ms(1000);
/// How many requests may pass without a fence, which is what lets their xids be forgotten. A flood gets one
/// each `FENCE_AFTER`.
const FENCE_EVERY: u64 = 8192;
/// How often a switch that answers no barriers is sent one all the same, to show when it does again.
const FENCE_WHEN_SILENT: Time = ms(10_000);
/// The most fences remembered for a switch that answers none.
const MOST: usize = 1 << 16;

struct Fence {
    xid: Xid,
    /// The last change sent before it.
    through: Seq,
    position: XidPosition,
}

pub struct Fences {
    unanswered: VecDeque<Fence>,
    /// When the last was sent, and where it came among the requests.
    last_sent: (Time, XidPosition),
    /// Since when one has been unanswered, with no reply to any other.
    waiting_since: Option<Time>,
    /// Where the last answered one came.
    answered: XidPosition,
    /// The end of the last request whose result only the switch can tell.
    awaited: XidPosition,
    last_change: Seq,
    /// When the first change since the last fence was sent.
    unfenced_since: Option<Time>,
}

impl Fences {
    pub fn new(now: Time) -> Self {
        Fences {
            unanswered: VecDeque::new(),
            last_sent: (now, XidPosition::default()),
            waiting_since: None,
            answered: XidPosition::default(),
            awaited: XidPosition::default(),
            last_change: Seq::BEFORE_ALL,
            unfenced_since: None,
        }
    }

    pub fn note_change(&mut self, seq: Seq, now: Time) {
        self.last_change = seq;
        self.unfenced_since.get_or_insert(now);
    }

    pub fn last_change(&self) -> Seq {
        self.last_change
    }

    pub fn waiting_since(&self) -> Option<Time> {
        self.waiting_since
    }

    #[inline]
    pub fn await_answer(&mut self, position: XidPosition) {
        self.awaited = self.awaited.max(position);
    }

    pub fn has_passed(&self, position: XidPosition) -> bool {
        position <= self.answered
    }

    /// Whether the switch may still send a reply or an error for some request.
    pub fn awaits_answer(&self) -> bool {
        !self.has_passed(self.awaited)
    }

    /// Notes a fence that has just been sent, and returns the last change before it.
    pub fn note_sent(&mut self, xid: Xid, position: XidPosition, now: Time) -> Seq {
        if self.unanswered.len() == MOST {
            self.unanswered.pop_front();
        }
        (self.last_sent, self.unfenced_since) = ((now, position), None);
        self.waiting_since.get_or_insert(now);
        self.unanswered.push_back(Fence { xid, through: self.last_change, position });
        self.last_change
    }

    /// Notes a fence's reply, which stands for those before it too. Returns its last change and its position.
    pub fn note_reply(&mut self, xid: Xid, now: Time) -> Option<(Seq, XidPosition)> {
        let at = self.unanswered.iter().position(|fence| fence.xid == xid)?;
        let fence = self.unanswered.drain(..=at).next_back()?;
        self.answered = fence.position;
        self.waiting_since = (!self.unanswered.is_empty()).then_some(now);
        Some((fence.through, fence.position))
    }

    /// When a switch that answers none should be tried again.
    pub fn due_when_silent(&self) -> Time {
        self.last_sent.0 + FENCE_WHEN_SILENT
    }

    /// When we should send one, with the requests now at `position`. If `is_eager`, a change gets one at once.
    pub fn due(&self, position: XidPosition, is_eager: bool) -> Option<Time> {
        let is_busy = self.unanswered.back().is_some_and(|fence| Own::of(fence.xid).is_some());
        let delay = match (is_busy, is_eager) {
            (true, _) => FENCE_AFTER_WHEN_BUSY,
            (false, true) => Time::ZERO,
            (false, false) => FENCE_AFTER,
        };
        let (sent, fenced) = self.last_sent;
        let is_crowded = position.since(fenced) >= FENCE_EVERY;
        earliest([self.unfenced_since.map(|since| since + delay), is_crowded.then(|| sent + FENCE_AFTER)])
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proxy::channel::xid::Xids;
    use crate::proxy::ids::Serials;

    #[test]
    fn a_change_gets_a_fence_soon_unless_ours_is_unanswered() {
        let (mut fences, mut serials, start) =
            (Fences::new(ms(0)), Serials::default(), XidPosition::default());
        assert_eq!(fences.due(start, false), None);
        let first = serials.seq();
        fences.note_change(first, ms(5));
        assert_eq!((fences.due(start, false), fences.due(start, true)), (Some(ms(15)), Some(ms(5))));

        let ours = Own::Fence.xid(1);
        fences.note_sent(ours, start, ms(15));
        fences.note_change(serials.seq(), ms(20));
        assert_eq!(fences.due(start, true), Some(ms(1020)));
        assert_eq!(fences.note_reply(ours, ms(25)), Some((first, start)));
        assert_eq!(fences.due(start, false), Some(ms(30)));
    }

    #[test]
    fn a_reply_answers_for_the_requests_and_fences_before_it() {
        let (mut fences, mut xids) = (Fences::new(ms(0)), Xids::default());
        let early = xids.map_plain(Xid(9));
        fences.note_sent(early, xids.position(), ms(0));
        xids.map_plain(Xid(9));
        fences.await_answer(xids.position());
        let late = xids.map_plain(Xid(9));
        fences.note_sent(late, xids.position(), ms(0));
        assert!(fences.awaits_answer());
        assert!(fences.note_reply(late, ms(1)).is_some() && !fences.awaits_answer());
        assert_eq!(fences.note_reply(early, ms(1)), None);
    }
}
