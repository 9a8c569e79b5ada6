//! What some weighings show. Nothing here changes anything.
//!
//! A *weighing* is a burst of one probe between two read-backs. Other traffic can only add to a counter, so one that
//! rises by less than the burst was surely not reached.

use std::sync::Arc;

use crate::model::{PortNo, Rule};
use crate::proxy::event::FaultKind;
use crate::proxy::subject::Packed;
use crate::proxy::verify::timing::LEAST_WEIGHT;

#[derive(Clone)]
pub struct Weighing {
    /// The rule that the probe was chosen for.
    pub rule: Arc<Rule>,
    pub probe: Packed,
    /// The rules on its way, and the edge port that it should leave by, each with how far its counter rose.
    pub path: Vec<(Arc<Rule>, u64)>,
    pub exit: Option<(PortNo, u64)>,
}

impl Weighing {
    /// The place of the first rule that the probes did not reach. One past the last is the port.
    pub fn stop(&self) -> Option<usize> {
        match self.exit {
            // They have left, so any counter that says otherwise is late.
            Some((_, sent)) if sent >= LEAST_WEIGHT => None,
            exit => {
                self.path.iter().position(|&(_, rise)| rise < LEAST_WEIGHT).or(exit.map(|_| self.path.len()))
            }
        }
    }

    fn place(&self, rule: &Rule) -> Option<usize> {
        self.path.iter().position(|(hit, _)| hit.same_entry(rule))
    }

    fn reaches(&self, rule: &Rule) -> bool {
        self.place(rule).is_some_and(|at| self.stop().is_none_or(|stop| at < stop))
    }

    /// Whether the probes got to the rule after this one.
    fn passes(&self, rule: &Rule) -> bool {
        self.place(rule).and_then(|at| self.path.get(at + 1)).is_some_and(|(next, _)| self.reaches(next))
    }

    fn stops_after(&self, rule: &Rule) -> Option<&Arc<Rule>> {
        let next = self.place(rule).map(|at| at + 1).filter(|&next| self.stop() == Some(next))?;
        self.path.get(next).map(|(next, _)| next)
    }
}

#[derive(Debug, PartialEq)]
pub struct Culprit {
    pub kind: FaultKind,
    pub rule: Arc<Rule>,
    /// Another rule whose fault would look the same.
    pub lookalike: Option<Arc<Rule>>,
}

/// The rule to blame for a weighing that stops short, given some others.
///
/// Where the probes reach one rule and not the next, either the first sends them astray or the second is missing. A
/// probe that meets only one of the two tells which.
pub fn culprit(failed: &Weighing, others: &[Weighing]) -> Option<Culprit> {
    let stop = failed.stop()?;
    let rule_at = |at: Option<usize>| failed.path.get(at?).map(|(rule, _)| rule);
    let blame = |kind, rule: &Arc<Rule>| Some(Culprit { kind, rule: Arc::clone(rule), lookalike: None });
    let (last, next) = match (rule_at(stop.checked_sub(1)), rule_at(Some(stop))) {
        (None, next) => return blame(FaultKind::Missing, next?),
        (Some(last), None) => {
            let (port, _) = failed.exit?;
            let sender = failed.path.iter().rfind(|(rule, _)| rule.instructions.outputs_to(port));
            return blame(FaultKind::Action, sender.map_or(last, |(rule, _)| rule));
        }
        (Some(last), Some(next)) => (last, next),
    };
    let next_works = others.iter().any(|other| other.reaches(next));
    let last_works = others.iter().any(|other| other.passes(last));
    let last_fails_again =
        others.iter().filter_map(|other| other.stops_after(last)).any(|at| !at.same_entry(next));
    match (last_works, next_works) {
        (true, true) => None,
        (true, false) => blame(FaultKind::Missing, next),
        (false, _) if next_works || last_fails_again => blame(FaultKind::Action, last),
        (false, _) => Some(Culprit { lookalike: Some(Arc::clone(last)), ..blame(FaultKind::Missing, next)? }),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proxy::verify::fixture::{probe, rule};

    fn hop(table: u8, host: u8) -> Arc<Rule> {
        rule(&format!("table={table},ip,nw_dst=10.0.0.{host},actions=drop"))
    }

    fn weighing(hosts: [u8; 2], rises: [u64; 2], sent: Option<u64>) -> Weighing {
        let path = (0..2).map(|at| (hop(at, hosts[usize::from(at)]), rises[usize::from(at)])).collect();
        Weighing {
            rule: hop(0, 0),
            probe: Packed::new(&probe(1)),
            path,
            exit: sent.map(|sent| (PortNo(2), sent)),
        }
    }

    #[test]
    fn a_probe_that_meets_only_one_of_two_rules_tells_which_is_at_fault() {
        let named = |others: &[Weighing]| {
            culprit(&weighing([1, 1], [12, 2], None), others)
                .map(|it| (it.kind, it.rule, it.lookalike.is_some()))
        };
        let (via_first, via_second) = (weighing([1, 2], [12, 12], None), weighing([2, 1], [12, 12], None));
        assert_eq!(named(std::slice::from_ref(&via_first)), Some((FaultKind::Missing, hop(1, 1), false)));
        assert_eq!(named(std::slice::from_ref(&via_second)), Some((FaultKind::Action, hop(0, 1), false)));
        assert_eq!(named(&[weighing([1, 2], [12, 0], None)]), Some((FaultKind::Action, hop(0, 1), false)));
        assert_eq!(named(&[]), Some((FaultKind::Missing, hop(1, 1), true)));
        assert_eq!(named(&[via_first, via_second]), None);
    }

    #[test]
    fn the_port_has_the_last_word() {
        assert_eq!(weighing([1, 1], [0, 0], Some(12)).stop(), None);
        let unsent = culprit(&weighing([1, 1], [12, 12], Some(3)), &[]).unwrap();
        assert_eq!((unsent.kind, unsent.rule), (FaultKind::Action, hop(1, 1)));
    }
}
