//! One pass over a switch's rules for dead ports and ties, a little in each turn.

use std::collections::BTreeMap;

use super::dead_ports::{DeadPort, DeadPorts};
use super::pairs::{Pairs, Rank, Step, rank};
use super::ports::Ports;
use super::ties::{Arrivals, Judge, Tie};
use crate::model::PortNo;
use crate::proxy::time::Time;
use crate::proxy::verify::effort::Effort;
use crate::proxy::verify::expected::Expected;

/// The most ties that are kept.
const TIES: usize = 256;
/// About how many actions can be looked at for one unit of effort.
const ACTIONS_A_UNIT: usize = 16;

pub struct Review {
    started: Time,
    /// How many rule records are still to be read. They are read from the last, because a removal moves the last
    /// record into the gap: a rule may then be read twice, but none is missed.
    unread: usize,
    dead_ports: DeadPorts,
    arrivals: Arrivals,
    /// The last review's ties. They are judged first, so that one is not lost when a search runs out of allowance.
    suspects: Vec<Tie>,
    pairs: Pairs,
    ties: BTreeMap<Rank, Tie>,
}

impl Review {
    pub fn new(suspects: Vec<Tie>, expected: &Expected, now: Time) -> Self {
        let (dead_ports, arrivals, pairs, ties) = Default::default();
        Review { started: now, unread: expected.records().len(), dead_ports, arrivals, suspects, pairs, ties }
    }

    pub fn started(&self) -> Time {
        self.started
    }

    /// Works until the turn's effort is spent. Returns whether the review is complete.
    pub fn advance(&mut self, expected: &Expected, ports: &Ports, effort: &Effort) -> bool {
        let rules = expected.shadow();
        self.unread = self.unread.min(expected.records().len());
        while !effort.is_spent() {
            effort.spend(1);
            if let Some(at) = self.unread.checked_sub(1) {
                self.unread = at;
                let Some(rule) = expected.records().iter().nth(at).map(|record| record.rule()) else {
                    continue;
                };
                effort.spend(self.dead_ports.add(rule, rules, ports) / ACTIONS_A_UNIT);
                self.arrivals.add(rule);
                self.pairs.add(rule);
                continue;
            }
            let (a, b) =
                match self.suspects.pop().map_or_else(|| self.pairs.step(), |Tie(a, b)| Step::Pair(a, b)) {
                    Step::Pair(a, b) => (a, b),
                    Step::Busy => continue,
                    Step::Done => return true,
                };
            if self.ties.len() == TIES || self.ties.contains_key(&rank(&a)) {
                self.pairs.skip_rank();
                continue;
            }
            let before = effort.spent();
            let tie = Judge { rules, ports, arrivals: &self.arrivals, effort }.tie(&a, &b);
            self.pairs.charge(effort.spent() - before);
            self.ties.extend(tie.map(|tie| (rank(&a), tie)));
        }
        false
    }

    pub fn finish(self) -> (BTreeMap<PortNo, DeadPort>, BTreeMap<Rank, Tie>) {
        (self.dead_ports.finish(), self.ties)
    }
}
