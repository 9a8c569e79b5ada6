//! When rules with idle timeouts may be probed, and their turns.
//!
//! A probe that is sent just after real traffic lengthens a rule's life by no more than that delay. So such a rule is
//! probed after each read-back that finds real traffic on it, after the next ones while that is recent, and once more
//! as its leave runs out. If the traffic has stopped because the rule has, that last probe shows it.

use std::cmp::Reverse;
use std::collections::VecDeque;

use rustc_hash::{FxHashMap, FxHashSet};

use crate::model::RuleKey;
use crate::proxy::time::Time;
use crate::proxy::verify::expected::{Leave, Records};
use crate::proxy::verify::readback::Listing;
use crate::proxy::verify::timing::{COUNTER_LAG, LAST_TURN};

#[derive(Default)]
pub struct BusyRules {
    queue: VecDeque<RuleKey>,
    /// Those that have lately been found busy, and how many of our packets the last read-back found on each.
    last: Vec<RuleKey>,
    ours: FxHashMap<RuleKey, u64>,
    /// When each of those gets its last turn unless a read-back comes first, the soonest last.
    last_turns: Vec<(Time, RuleKey)>,
}

impl BusyRules {
    /// `lag` is how late the counters may be, if that is known. `is_exact` says that they have counted all our probes.
    ///
    /// Returns when to read again, if a rule whose traffic seems to have stopped has its last turn to come. Should that
    /// probe be lost, it would hide any real packet in the same reading, and the counter would seem to have taken it.
    /// Where probes are counted late, a reading that soon would take one for real traffic.
    pub fn take_listing(
        &mut self,
        listing: &Listing,
        lag: Option<Time>,
        is_exact: bool,
        records: &mut Records,
    ) -> Option<Time> {
        let (ours_before, mut busy) = (std::mem::take(&mut self.ours), Vec::new());
        for (rule, rise) in listing.counted.iter().filter(|(rule, _)| rule.idle_timeout != 0) {
            let key = RuleKey::of(rule);
            // A probe that had yet to be counted hid a real packet, which shows now but may be old.
            let hidden = ours_before.get(&key).copied().filter(|_| !is_exact).unwrap_or(0);
            self.ours.insert(key.clone(), rise.all.saturating_sub(rise.real));
            if let Some(lag) = lag.filter(|_| rise.real > hidden) {
                records.allow_probes(
                    rule,
                    Leave::Traffic(listing.last_read.saturating_sub(lag.max(COUNTER_LAG))),
                );
                busy.push(key);
            }
        }
        // A probe that the rule does not count cannot keep it alive, so these are probed until one is counted.
        for rule in listing.stalled.iter().filter(|rule| rule.idle_timeout != 0 && lag.is_some() && is_exact)
        {
            records.allow_probes(rule, Leave::Unreached(listing.started + COUNTER_LAG));
            busy.push(RuleKey::of(rule));
        }
        let mut stopped = std::mem::replace(&mut self.last, busy);
        let still: FxHashSet<&RuleKey> = self.last.iter().collect();
        stopped.retain(|rule| !still.contains(rule));
        // With more busy rules than the rate allows for, a round of them takes several read-backs.
        self.queue.retain(|rule| still.contains(rule));
        if self.queue.is_empty() {
            self.queue.extend(self.last.iter().cloned());
        }
        stopped.iter().for_each(|rule| self.queue.push_front(rule.clone()));
        let busy = self.last.len();
        // Read-backs can follow each other so closely that the traffic has not stopped yet.
        self.last.extend(stopped.into_iter().filter(|rule| records.allows_probes(&rule.0, listing.started)));
        let last_turn = |rule: &RuleKey| {
            let at = records.probes_until(&rule.0)?.saturating_sub(LAST_TURN);
            (at > listing.started + LAST_TURN).then(|| (at, rule.clone()))
        };
        self.last_turns = self.last.iter().filter_map(last_turn).collect();
        self.last_turns.sort_by_key(|&(at, _)| Reverse(at));
        self.last[busy..]
            .iter()
            .filter_map(last_turn)
            .map(|(at, _)| at - LAST_TURN)
            .min()
            .filter(|_| is_exact)
    }

    pub fn due(&self, now: Time) -> Option<Time> {
        self.queue.front().map(|_| now).or(self.last_turns.last().map(|&(at, _)| at))
    }

    /// The rule whose turn it is. It stays so until it is [`pass`](BusyRules::pass)ed.
    pub fn peek(&mut self, now: Time) -> Option<&RuleKey> {
        if self.queue.is_empty() {
            self.queue.extend(self.last_turns.pop_if(|(at, _)| *at <= now).map(|(_, rule)| rule));
        }
        self.queue.front()
    }

    pub fn pass(&mut self) {
        self.queue.pop_front();
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::proxy::verify::expected::Packets;
    use crate::proxy::verify::fixture::rule;

    /// The turns after each of some readings, which have five packets of ours and this many others.
    fn turns<const N: usize>(real: [u64; N], is_exact: bool) -> [usize; N] {
        let (mut busy, idle) = (BusyRules::default(), rule("idle_timeout=9,actions=drop"));
        real.map(|real| {
            let counted = vec![(Arc::clone(&idle), Packets { all: 5 + real, real })];
            let listing = Listing { counted, ..Listing::default() };
            busy.take_listing(&listing, Some(Time::ZERO), is_exact, &mut Records::default());
            busy.queue.drain(..).count()
        })
    }

    #[test]
    fn a_rule_gets_a_turn_while_it_surely_has_new_traffic_and_one_more() {
        assert_eq!(turns([1, 1, 0, 0], true), [1, 1, 1, 0]);
        assert_eq!(turns([9, 9, 4, 4], false), [1, 1, 1, 0]);
    }
}
