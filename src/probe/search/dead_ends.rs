//! Learns that a point in the pipeline leads to no probe, however a packet came to it.
//!
//! Many ways through the early tables end in one state, and a plain walk would search the later tables again
//! for each. So when a state comes up a second time, the later tables are searched once for every packet at
//! all. If even that fails, no walk need enter the state again. If it succeeds, the same is tried for one
//! ingress port at a time, since real pipelines mostly repeat their rules for each port. A trial may teach
//! nothing, so the steps lost on trials are kept below the steps spent on everything else.

use std::mem;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::Search;
use super::turns::{Fork, Turns};
use crate::model::{Field, Match, Rule, TableId};
use crate::pipeline::{Effect, Rewrite, State};
use crate::probe::judge::Failure;
use crate::probe::region::Mark;

/// A search shorter than this is not worth the bookkeeping.
const SHORT: u64 = 100;
/// The most states remembered, and the most trials within one another.
const STATES: usize = 4096;
const NESTING: usize = 8;

#[derive(Clone, PartialEq, Eq, Hash)]
struct Point {
    walkers: [(Option<TableId>, State); 2],
    effects: [Vec<Effect<Rewrite>>; 2],
    /// The ingress port, if only the packets from one are meant.
    port: Option<u128>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Knowledge {
    /// Worth a trial, once this many steps can be spared for it.
    Open(u64),
    Alive,
    Dead,
}

#[derive(Default)]
pub(super) struct DeadEnds {
    /// The region at the first fork, which holds every walk.
    pub root: Option<Mark>,
    /// How many trials are under way.
    pub trials: usize,
    /// The latest trial has found a probe.
    pub survived: bool,
    points: FxHashMap<Point, Knowledge>,

    wasted: u64,
}

impl Search<'_, '_> {
    /// Whether the walkers, which are both between tables, are known to be in a dead end.
    pub(super) fn at_dead_end(&mut self) -> bool {
        if self.spent() < SHORT
            || self.forks.is_empty()
            || self.found.is_some() && self.dead_ends.points.is_empty()
        {
            return false;
        }
        let walkers = self.walkers.each_ref().map(|walker| (walker.table, walker.state.clone()));
        let mut point = Point { walkers, effects: self.effects.clone(), port: None };
        let mut knowledge = self.learn(&point, false);
        if let (Knowledge::Alive, Some(port)) = (knowledge, self.region.within().exact(Field::InPort)) {
            point.port = Some(port);
            knowledge = self.learn(&point, true);
        }
        if knowledge == Knowledge::Dead {
            self.skip_alike(point.port);
        }
        knowledge == Knowledge::Dead
    }

    /// What is known of a point, after a trial if one is due. Only an eager one is tried at first sight.
    fn learn(&mut self, point: &Point, eager: bool) -> Knowledge {
        let known = self.dead_ends.points.get(point).copied();
        let room = known.is_some() || self.dead_ends.points.len() < STATES;
        let spare = self.spent().saturating_sub(2 * self.dead_ends.wasted).min(self.region.budget.0 / 2);
        let mut knowledge = known.unwrap_or(Knowledge::Open(SHORT / 2));
        if matches!(knowledge, Knowledge::Open(needs) if spare >= needs)
            && (known.is_some() || eager && room)
            && self.dead_ends.trials < NESTING
            && self.found.is_none()
        {
            knowledge = self.trial(point.port, spare);
        }
        if room && known != Some(knowledge) {
            self.dead_ends.points.insert(point.clone(), knowledge);
        }
        knowledge
    }

    /// At a dead end: drops the turns that would come straight back here, as they act like the last one.
    fn skip_alike(&mut self, port: Option<u128>) {
        if let Some(Fork { taken: Some(taken), turns: Turns::Rules { rest: Some(rest), .. }, .. }) =
            self.forks.last_mut()
        {
            let alike = |rule: &Arc<Rule>| {
                port.is_none_or(|port| rule.matches.exact(Field::InPort) == Some(port))
                    && rule.instructions == taken.instructions
                    && rule.matches.opaque().is_empty()
            };
            rest.retain(|hit| !hit.is_some_and(alike));
        }
    }

    /// Searches on from here as if no turn had been taken on the way, then puts everything back.
    fn trial(&mut self, port: Option<u128>, steps: u64) -> Knowledge {
        let Some(root) = &self.dead_ends.root else { return Knowledge::Alive };
        let region = self.region.set_aside(root);
        let walk = (mem::take(&mut self.forks), self.walkers.clone(), self.effects.clone(), self.parted);
        let failure = self.failure.take();
        let reserved = self.set_aside_all_but(steps);
        self.dead_ends.trials += 1;

        let open = port.is_none_or(|port| self.region.restrict(&Match::any().with(Field::InPort, port)));
        let ended = if open { self.explore() } else { Ok(()) };

        let used = steps - self.region.budget.0;
        self.dead_ends.trials -= 1;
        self.granted += reserved;
        self.region.budget.0 += reserved;
        self.region.restore(region);
        (self.forks, self.walkers, self.effects, self.parted) = walk;
        let met = mem::replace(&mut self.failure, failure);
        // Offline, it matters whether a real walk meets something unmodelled.
        let undecided = self.purpose.surroundings().is_none() && matches!(met, Some(Failure::Unmodelled(_)));
        let knowledge = match ended {
            _ if mem::take(&mut self.dead_ends.survived) || undecided => Knowledge::Alive,
            Err(_) => Knowledge::Open(2 * steps),
            Ok(()) => {
                self.failure = self.failure.take().max(met);
                return Knowledge::Dead;
            }
        };
        self.dead_ends.wasted += used;
        knowledge
    }
}
