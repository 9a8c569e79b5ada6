//! The links that were up when one of their switches stopped being verified.
//!
//! A lost connection says nothing about a link. Such a link is logged as down only when a port says so, when one
//! of its ends turns out to lead elsewhere, or when both switches are back and it is not.

use std::collections::BTreeMap;

use super::timing::RETURN_PATIENCE;
use crate::model::{Dpid, PortNo};
use crate::proxy::ids::End;
use crate::proxy::time::Time;

/// The most ends that are remembered.
const ENDS: usize = 1 << 16;

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// With since when frames between its ends would have been seen.
    Asleep(Option<Time>),
    /// It has been logged as down.
    Lost,
}

/// Each end, with its peer.
#[derive(Default)]
pub struct Dormant(BTreeMap<End, (End, State)>);

impl Dormant {
    pub fn add(&mut self, a: End, b: End) {
        if self.0.len() >= ENDS
            && let Some((&first, _)) = self.0.first_key_value()
        {
            self.take(first);
        }
        self.0.extend([(a, (b, State::Asleep(None))), (b, (a, State::Asleep(None)))]);
    }

    /// Forgets the link at an end. Returns its other end, unless it was lost.
    pub fn take(&mut self, end: End) -> Option<End> {
        let (peer, state) = self.0.remove(&end)?;
        self.0.remove(&peer);
        (state != State::Lost).then_some(peer)
    }

    /// Notes that the link at an end is down. Returns its other end, if that is news.
    pub fn lose(&mut self, end: End) -> Option<End> {
        let &(peer, _) = self.0.get(&end).filter(|(_, state)| *state != State::Lost)?;
        self.0.extend([(end, (peer, State::Lost)), (peer, (end, State::Lost))]);
        Some(peer)
    }

    /// Those that are down, each with its lower end first.
    pub fn lost(&self) -> impl Iterator<Item = (End, End)> {
        let lost = self.0.iter().filter(|(end, (peer, state))| *state == State::Lost && *end < peer);
        lost.map(|(&end, &(peer, _))| (end, peer))
    }

    /// The ends on one switch whose links should have been found again by now.
    pub fn overdue(&mut self, dpid: Dpid, is_listening: impl Fn(Dpid) -> bool, now: Time) -> Vec<End> {
        let ends = self.0.range_mut(End { dpid, port: PortNo(0) }..=End { dpid, port: PortNo(u32::MAX) });
        let is_overdue = |(&end, (peer, state)): (&End, &mut (End, State))| {
            let State::Asleep(since) = state else { return None };
            *since = (is_listening(dpid) && is_listening(peer.dpid)).then(|| since.unwrap_or(now));
            since.is_some_and(|since| now >= since + RETURN_PATIENCE).then_some(end)
        };
        ends.filter_map(is_overdue).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proxy::time::secs;

    #[test]
    fn a_link_is_overdue_only_when_both_switches_have_been_back_for_long_enough() {
        let [a, b] = [1, 2].map(|dpid| End { dpid: Dpid(dpid), port: PortNo(3) });
        let mut dormant = Dormant::default();
        dormant.add(a, b);
        for (now, is_b_back) in [(0, true), (100, false), (200, true)] {
            assert_eq!(dormant.overdue(a.dpid, |dpid| dpid == a.dpid || is_b_back, secs(now)), []);
        }
        assert_eq!(dormant.overdue(a.dpid, |_| true, secs(200) + RETURN_PATIENCE), [a]);
        assert_eq!((dormant.lose(b), dormant.lose(a), dormant.lost().next()), (Some(a), None, Some((a, b))));
        assert_eq!((dormant.take(a), dormant.lost().next()), (None, None));
    }
}
