//! The counters that a probe raises, in its own switch and in the neighbours that catch its copies.

use super::env::Env;
use super::expected::Expected;
use crate::model::{Dpid, Field, GroupId, Header, PortNo, RuleKey, TableId, VLAN_PRESENT};
use crate::packet;
use crate::pipeline::{Effect, Step};
use crate::proxy::ledger::Account;

/// Each counter, with how much longer the frame is there than the probe.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Route(Vec<(Dpid, Account, isize)>);

impl Route {
    /// Of a probe that is traced through these steps and groups to this outcome. A copy that a select group or
    /// a meter decides on is left out, to be charged if it is seen.
    pub fn of(
        probe: &Header,
        steps: &[Step],
        groups: &[GroupId],
        outcome: &[Effect<Header>],
        expected: &Expected,
        env: &Env<'_>,
    ) -> Self {
        let mut route = Route(Vec::with_capacity(2 * steps.len() + 3));
        let mut add = |account| route.0.push((env.dpid, account, 0));
        for Step { table, rule, .. } in steps {
            let Some(rule) = rule else {
                add(Account::Missed(*table));
                continue;
            };
            let is_removed = !expected.pending().is_empty() && expected.rules().get(rule).is_none();
            add(Account::Matched(*table));
            add(if is_removed {
                Account::RemovedRule(RuleKey::of(rule))
            } else {
                Account::Rule(RuleKey::of(rule))
            });
        }
        groups
            .iter()
            .filter(|&&id| expected.rules().group(id).is_some())
            .for_each(|&id| add(Account::Group(id)));
        let ports = &expected.surroundings().ports;
        for effect in outcome {
            let Effect::Emit(copy) = effect else { continue };
            let mut leave = |port: PortNo| {
                if copy.meters.is_empty() && ports.contains_key(&port) {
                    route.leave(port, growth(probe, &copy.packet), env);
                }
            };
            match copy.port {
                PortNo::FLOOD | PortNo::ALL => {
                    ports.keys().copied().filter(|&port| port != probe.in_port()).for_each(leave)
                }
                port => leave(port),
            }
        }
        route
    }

    /// Of one copy that has left by a port.
    pub fn of_copy(port: PortNo, env: &Env<'_>) -> Self {
        let mut route = Route::default();
        route.leave(port, 0, env);
        route
    }

    fn leave(&mut self, port: PortNo, growth: isize, env: &Env<'_>) {
        self.0.push((env.dpid, Account::Sent(port), growth));
        if let Some(peer) = env.peer(port) {
            self.0.extend(
                [Account::Received(peer.port), Account::Matched(TableId(0))]
                    .map(|account| (peer.dpid, account, growth)),
            );
        }
    }

    /// Adds the counters of another route that it lacks.
    pub fn merge(&mut self, mut other: Route) {
        other.0.retain(|charge| !self.0.contains(charge));
        self.0.append(&mut other.0);
    }

    /// Only the counters of its own switch's rules, tables and groups.
    pub fn through_tables(&self) -> Route {
        let own = self.0.first().map(|&(dpid, ..)| dpid);
        let is_inside = |(dpid, account, _): &&(Dpid, Account, isize)| {
            Some(*dpid) == own && !matches!(account, Account::Sent(_))
        };
        Route(self.0.iter().filter(is_inside).cloned().collect())
    }

    /// Only the counters of rules and tables, up to and including one table.
    pub fn as_far_as(&self, last: TableId) -> Route {
        let mut route = self.through_tables();
        route.0.retain(|(_, account, _)| match account {
            Account::Rule(rule) => rule.table <= last,
            Account::Matched(table) => *table <= last,
            _ => false,
        });
        route
    }

    pub fn leaves_by(&self, port: PortNo) -> bool {
        self.0.iter().any(|(_, account, _)| *account == Account::Sent(port))
    }

    pub fn charges(&self) -> impl Iterator<Item = (Dpid, &Account, isize)> {
        self.0.iter().map(|(dpid, account, growth)| (*dpid, account, *growth))
    }
}

/// How many bytes pushing and popping tags has added to a frame.
fn growth(probe: &Header, copy: &Header) -> isize {
    const VLANS: [Field; 4] = [Field::VlanVid, Field::Vlan2Vid, Field::Vlan3Vid, Field::Vlan4Vid];
    const STACK: [Field; 4] = [Field::EthType, Field::MplsBos, Field::Mpls2Bos, Field::Mpls3Bos];
    /// Long enough for no frame to be padded.
    const PAYLOAD: [u8; 64] = [0; 64];
    let vlans = |header: &Header| {
        VLANS.into_iter().filter(|&vid| header.get(vid) & VLAN_PRESENT != 0).count() as isize
    };
    if STACK.into_iter().all(|field| probe.get(field) == copy.get(field)) {
        return 4 * (vlans(copy) - vlans(probe));
    }
    let length = |header| packet::build(header, &PAYLOAD).ok().map(|frame| frame.len() as isize);
    length(copy).zip(length(probe)).map_or(0, |(copy, probe)| copy - probe)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::ethertype;
    use crate::proxy::verify::fixture::probe;

    #[test]
    fn a_tag_or_a_label_adds_four_bytes() {
        let tagged = probe(1).with(Field::VlanVid, VLAN_PRESENT | 5);
        let labelled = probe(1)
            .with(Field::EthType, ethertype::MPLS)
            .with(Field::MplsBos, 1u8)
            .with(Field::MplsPayload, ethertype::IPV4);
        assert_eq!(
            [growth(&probe(1), &tagged), growth(&tagged, &probe(1)), growth(&probe(1), &labelled)],
            [4, -4, 4]
        );
    }
}
