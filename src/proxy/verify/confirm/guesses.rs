//! Making a change's probe out of the last one for a like rule, which spares a search and a trip to the planner.
//!
//! The rules of an update mostly differ only in an address or a port number. A guess is judged like any other probe
//! before it is sent, and if it will not do, the planner is asked after all.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use crate::model::{Field, Header, Instructions, Rule, TableId};
use crate::probe::variety::is_odder;
use crate::proxy::subject::Packed;

/// The most kinds of rule that are remembered.
const KINDS: usize = 64;
/// Any values of these make a frame, and no other field depends on them.
const FREE: [Field; 10] = {
    use Field::*;
    [EthSrc, EthDst, Ipv4Src, Ipv4Dst, Ipv6Src, Ipv6Dst, TcpSrc, TcpDst, UdpSrc, UdpDst]
};

#[derive(Default)]
pub struct Guesses(FxHashMap<(TableId, Arc<Instructions>), (Arc<Rule>, Packed)>);

impl Guesses {
    /// Takes a probe that the planner found for a rule.
    pub fn learn(&mut self, rule: &Arc<Rule>, probe: &Packed) {
        if self.0.len() == KINDS {
            self.0.clear();
        }
        self.0.insert((rule.table, Arc::clone(&rule.instructions)), (Arc::clone(rule), probe.clone()));
    }

    pub fn guess(&self, rule: &Rule) -> Option<Packed> {
        let (like, probe) = self.0.get(&(rule.table, Arc::clone(&rule.instructions)))?;
        let base = probe.header();
        let (mut moved, mut guess): (_, Header) = (like.matches.clone(), base.clone());
        for (field, value, mask) in rule.matches.fields().filter(|(field, ..)| FREE.contains(field)) {
            moved.set(field, value, mask);
            guess.set(field, base.get(field) & !mask | value);
        }
        (moved == rule.matches && !is_odder(&guess, &base, false)).then(|| Packed::new(&guess))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proxy::verify::fixture::{probe, route, rule};

    #[test]
    fn a_probe_is_moved_only_to_a_rule_that_differs_in_an_address() {
        let mut guesses = Guesses::default();
        guesses.learn(&route(1, "output:2"), &Packed::new(&probe(1)));
        assert_eq!(guesses.guess(&route(7, "output:2")), Some(Packed::new(&probe(7))));
        assert_eq!(guesses.guess(&route(7, "output:3")), None);
        assert_eq!(guesses.guess(&rule("tcp,nw_dst=10.0.0.7,actions=output:2")), None);
    }
}
