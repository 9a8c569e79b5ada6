//! Each rule's probes, as the planner gave them, and how far the sweeps have got through them.
//!
//! The main sweep has each rule's own probe. It goes from the last table and the lowest priority upwards, so that a
//! rule is probed after those that its probe relies on. The side sweep has the probes that check priorities and
//! make counters rise. A rule with an idle timeout is in neither, since it may be probed only just after traffic.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::timing::SIDE_SWEEP;
use crate::model::{Rule, RuleKey};
use crate::proxy::planner::Planned;
use crate::proxy::subject::Packed;
use crate::proxy::time::Time;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sweep {
    Main,
    Side,
}

/// What a planned probe shows of its rule.
#[derive(Clone, Debug, PartialEq)]
pub enum Shows {
    Presence,
    /// That it ranks above this rule.
    RankAbove(Arc<Rule>),
    Counter,
}

/// Passes over some rules, from the last to the first.
struct Cursor<T> {
    probes: BTreeMap<RuleKey, T>,
    /// The last one taken in this pass.
    at: Option<RuleKey>,
    /// Whether there is none after it.
    is_over: bool,
    /// When this pass began, and the one before it.
    began: [Option<Time>; 2],
}

impl<T> Default for Cursor<T> {
    fn default() -> Self {
        Cursor { probes: BTreeMap::new(), at: None, is_over: false, began: [None; 2] }
    }
}

impl<T> Cursor<T> {
    fn set(&mut self, key: &RuleKey, probe: Option<T>) {
        // The old key goes too, since it holds on to an old version of the rule.
        let was_there = self.probes.remove(key).is_some();
        if was_there || probe.is_some() {
            self.probes.extend(probe.map(|probe| (key.clone(), probe)));
            self.move_to(self.at.clone());
        }
    }

    fn move_to(&mut self, at: Option<RuleKey>) {
        self.is_over =
            at.as_ref().zip(self.probes.first_key_value()).is_some_and(|(at, (first, _))| at <= first);
        self.at = at;
    }

    /// When the next probe is due, if a pass takes at least this long.
    fn due(&self, least: Time) -> Option<Time> {
        let next_pass = self.began[0].filter(|_| self.is_over).map(|began| began + least);
        (!self.probes.is_empty()).then(|| next_pass.unwrap_or_default())
    }

    /// The next probe, starting a new pass if need be.
    fn peek(&mut self, now: Time) -> Option<(&RuleKey, &T)> {
        if self.at.is_none() || self.is_over {
            (self.at, self.is_over, self.began) = (None, false, [Some(now), self.began[0]]);
        }
        let end = self.at.as_ref().map_or(Bound::Unbounded, Bound::Excluded);
        self.probes.range((Bound::Unbounded, end)).next_back()
    }
}

#[derive(Default)]
pub struct Plans {
    main: Cursor<Packed>,
    side: Cursor<Box<[(Shows, Packed)]>>,
    /// How many of the next rule's side probes have been sent.
    side_sent: usize,
    /// The best probe of each rule with an idle timeout.
    idle: FxHashMap<RuleKey, (Shows, Packed)>,
}

impl Plans {
    /// A rule's own probe.
    pub fn probe(&self, rule: &Arc<Rule>) -> Option<&Packed> {
        let key = RuleKey::of(rule);
        let idle = || self.idle(&key).filter(|(shows, _)| *shows == Shows::Presence).map(|(_, probe)| probe);
        self.main.probes.get(&key).or_else(idle)
    }

    /// The packets that hit a rule, whatever else they show.
    pub fn hitting(&self, rule: &Arc<Rule>) -> impl Iterator<Item = &Packed> {
        let key = RuleKey::of(rule);
        let others = self.side.probes.get(&key).into_iter().flatten().chain(self.idle(&key));
        let others = others.filter(|(shows, _)| !matches!(shows, Shows::RankAbove(_)));
        self.main.probes.get(&key).into_iter().chain(others.map(|(_, probe)| probe))
    }

    /// The own probes of up to this many rules on each side of one, the farthest first.
    pub fn near(&self, rule: &Arc<Rule>, each_side: usize) -> Vec<&Packed> {
        let (key, probes) = (RuleKey::of(rule), &self.main.probes);
        let before = probes.range(..&key).rev().take(each_side).enumerate();
        let after = probes.range((Bound::Excluded(&key), Bound::Unbounded)).take(each_side).enumerate();
        let mut near: Vec<_> = before.chain(after).collect();
        near.sort_by_key(|&(distance, _)| std::cmp::Reverse(distance));
        near.into_iter().map(|(_, (_, probe))| probe).collect()
    }

    /// The probes of the rules with idle timeouts, in no order.
    pub fn all_idle(&self) -> impl Iterator<Item = &Packed> {
        self.idle.values().map(|(_, probe)| probe)
    }

    pub fn idle(&self, key: &RuleKey) -> Option<&(Shows, Packed)> {
        self.idle.get(key)
    }

    /// How long the slower sweep took last time, or would take at this many probes a second.
    pub fn round(&self, rate: f64) -> Time {
        let took = |[last, before]: [Option<Time>; 2]| Some(last? - before?);
        let probes = self.main.probes.len() + self.side.probes.len();
        let reckoned = Time::from_secs_f64(probes as f64 / rate.max(1.0));
        reckoned.max(took(self.main.began).max(took(self.side.began)).unwrap_or_default())
    }

    /// How many rules the main sweep has.
    pub fn len(&self) -> usize {
        self.main.probes.len()
    }

    /// Whether every rule of the main sweep has had a turn.
    pub fn has_swept(&self) -> bool {
        self.main.probes.is_empty() || self.main.began[1].is_some()
    }

    /// The time since the last whole main sweep began.
    pub fn age(&self, now: Time) -> Option<Time> {
        let began = self.main.began[1].or(self.main.began[0]).filter(|_| self.len() > 0);
        began.map(|began| now.saturating_sub(began))
    }

    pub fn set(&mut self, key: &RuleKey, plan: Planned) {
        self.idle.remove(key);
        if key.idle_timeout != 0 {
            let own = plan.probe.ok().map(|probe| (Shows::Presence, probe));
            let best = own.or(plan.counter.map(|probe| (Shows::Counter, probe)));
            self.forget(key);
            return self.idle.extend(best.map(|best| (key.clone(), best)));
        }
        let order = plan.order.into_iter().map(|(lower, probe)| (Shows::RankAbove(lower), probe));
        let side: Box<[_]> = order.chain(plan.counter.map(|probe| (Shows::Counter, probe))).collect();
        self.main.set(key, plan.probe.ok());
        self.side.set(key, Some(side).filter(|side| !side.is_empty()));
    }

    pub fn forget(&mut self, key: &RuleKey) {
        self.idle.remove(key);
        self.main.set(key, None);
        self.side.set(key, None);
    }

    /// When a sweep's next probe is due. A main sweep takes at least `min_sweep`.
    pub fn due(&self, sweep: Sweep, min_sweep: Time) -> Option<Time> {
        match sweep {
            Sweep::Main => self.main.due(min_sweep),
            Sweep::Side => self.side.due(SIDE_SWEEP),
        }
    }

    /// A sweep's next probe. It stays the next until the sweep is told to [`pass`](Plans::pass) it.
    pub fn peek(&mut self, sweep: Sweep, now: Time) -> Option<(RuleKey, Shows, Packed)> {
        let (key, (shows, probe)) = match sweep {
            Sweep::Main => self.main.peek(now).map(|(key, probe)| (key, (Shows::Presence, probe.clone()))),
            Sweep::Side => self
                .side
                .peek(now)
                .map(|(key, probes)| (key, probes[self.side_sent.min(probes.len() - 1)].clone())),
        }?;
        Some((key.clone(), shows, probe))
    }

    pub fn pass(&mut self, sweep: Sweep, key: RuleKey) {
        match sweep {
            Sweep::Main => self.main.move_to(Some(key)),
            Sweep::Side
                if self.side.probes.get(&key).is_some_and(|probes| self.side_sent + 1 < probes.len()) =>
            {
                self.side_sent += 1
            }
            Sweep::Side => {
                self.side.move_to(Some(key));
                self.side_sent = 0;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proxy::time::ms;
    use crate::proxy::verify::fixture::{probe, rule};

    fn take(plans: &mut Plans, sweep: Sweep) -> (u16, Shows) {
        let (key, shows, _) = plans.peek(sweep, ms(1000)).unwrap();
        plans.pass(sweep, key.clone());
        (key.priority, shows)
    }

    #[test]
    fn a_sweep_goes_upwards_with_every_probe_and_then_rests() {
        let (mut plans, packed) = (Plans::default(), Packed::new(&probe(1)));
        let [low, high] = ["priority=1,actions=drop", "priority=2,actions=drop"].map(rule);
        for (rule, order) in [(&high, vec![(Arc::clone(&low), packed.clone())]), (&low, vec![])] {
            let plan = Planned {
                rule: Arc::clone(rule),
                probe: Ok(packed.clone()),
                counter: Some(packed.clone()),
                order,
            };
            plans.set(&RuleKey::of(rule), plan);
        }
        assert_eq!([(); 2].map(|()| take(&mut plans, Sweep::Main).0), [1, 2]);
        assert_eq!(plans.due(Sweep::Main, ms(100)), Some(ms(1100)));
        let side = [(); 3].map(|()| take(&mut plans, Sweep::Side));
        assert_eq!(side, [(1, Shows::Counter), (2, Shows::RankAbove(Arc::clone(&low))), (2, Shows::Counter)]);

        [low, high].iter().for_each(|rule| plans.forget(&RuleKey::of(rule)));
        assert_eq!([Sweep::Main, Sweep::Side].map(|sweep| plans.due(sweep, ms(100))), [None, None]);
    }
}
