//! Rules that output only to ports which send nothing.
//!
//! A rule counts if it has some output, and each one, through any groups, is to such a port. It is put down to the
//! lowest of them, so that it makes only one concern.
//!
//! Flooding does not count. Faucet floods to every port of a VLAN, up or not, and a flood that finds nobody there has
//! lost nothing. Nor do the rules for a station that has been unplugged, which a learning controller may never delete.

use std::collections::BTreeMap;
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::board::Matter;
use super::ports::{Outage, Ports};
use super::words;
use crate::model::{Action, Field, Group, GroupId, GroupKind, Header, PortNo, Rule, Ruleset};

/// The most dead ports that are kept. Rules can name any number of missing ones.
const MOST: usize = 1024;
/// How deep groups are followed, and through how many actions for one rule.
const GROUP_DEPTH: usize = 32;
const ACTIONS: usize = 4096;
/// The bit that marks an Ethernet address as multicast or broadcast.
const GROUP_ADDRESS: u128 = 1 << 40;

/// A port that sends nothing, with the rules that have no other way out.
pub struct DeadPort {
    outage: Outage,
    rules: usize,
    /// The first of them in lookup order.
    example: Arc<Rule>,
    /// Whether any of them also outputs to another dead port.
    has_company: bool,
}

impl Matter for DeadPort {
    type Key = PortNo;
    const CODE: &'static str = "dead_output_port";

    fn message(&self, port: &PortNo) -> String {
        let rules = words::count(self.rules, "rule outputs", "rules output");
        let company = if self.has_company { ", and to other ports that send nothing" } else { "" };
        let lead = if self.rules == 1 { ":" } else { ", such as" };
        format!(
            "{rules} only to port {port}, which {}{company}{lead} {}",
            self.outage,
            words::rule(&self.example)
        )
    }

    fn others(count: usize) -> String {
        format!(
            "rules output only to {} nothing",
            words::count(count, "more port that sends", "more ports that send")
        )
    }
}

/// Where some actions send a packet.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Reach {
    Nowhere,
    /// Only to dead ports, of which these are the lowest and the highest.
    Dead(PortNo, PortNo),
    /// To a working port, or we cannot tell.
    Onward,
}

impl Reach {
    fn and(self, other: Reach) -> Reach {
        match (self, other) {
            (Reach::Onward, _) | (_, Reach::Onward) => Reach::Onward,
            (Reach::Nowhere, only) | (only, Reach::Nowhere) => only,
            (Reach::Dead(low, high), Reach::Dead(from, to)) => Reach::Dead(low.min(from), high.max(to)),
        }
    }
}

/// The dead ports among the rules that one review has been through.
#[derive(Default)]
pub struct DeadPorts {
    found: BTreeMap<PortNo, DeadPort>,
    groups: FxHashMap<GroupId, Reach>,
    /// The addresses that rules expect from a silent port, and from any other.
    unplugged: FxHashSet<(u64, PortNo)>,
    plugged: FxHashSet<u64>,
    /// The rules for one address, which count only if that turns out not to have been unplugged.
    for_stations: Vec<(u64, PortNo, DeadPort)>,
}

impl DeadPorts {
    /// Takes one rule, and returns how many actions that looked at.
    pub fn add(&mut self, rule: &Arc<Rule>, rules: &Ruleset, ports: &Ports) -> usize {
        let instructions = &rule.instructions;
        // A packet that goes on to another table has lost only a copy, such as a mirror's.
        let only_copies = instructions.goto.is_some() && instructions.write.is_empty();
        let ingress = rule.matches.exact(Field::InPort).map(|port| PortNo(port as u32));
        let is_unused = ingress.is_some_and(|port| ports.is_silent(port));
        match ingress.zip(rule.matches.exact(Field::EthSrc)) {
            Some((port, source)) if is_unused => _ = self.unplugged.insert((source as u64, port)),
            Some((_, source)) => _ = self.plugged.insert(source as u64),
            None => {}
        }
        if only_copies || is_unused || !instructions.opaque.is_empty() {
            return 0;
        }
        let mut walk = Walk { rules, ports, groups: &mut self.groups, actions: 0 };
        let written = walk.actions(&instructions.write, 0);
        let reach = match written {
            Reach::Nowhere if instructions.goto.is_some() => Reach::Onward,
            _ => written.and(walk.actions(&instructions.apply, 0)),
        };
        let actions = walk.actions;
        if let Reach::Dead(port, highest) = reach
            && let Some(outage) = ports.outage(port)
            && !floods(rule, rules)
        {
            let dead = DeadPort { outage, rules: 1, example: Arc::clone(rule), has_company: port != highest };
            match rule.matches.exact(Field::EthDst) {
                Some(station) => self.for_stations.push((station as u64, port, dead)),
                None => self.count(port, dead),
            }
        }
        actions
    }

    fn count(&mut self, port: PortNo, more: DeadPort) {
        match self.found.get_mut(&port) {
            Some(dead) => {
                dead.rules += more.rules;
                dead.has_company |= more.has_company;
                if more.example.precedence(&dead.example).is_lt() {
                    dead.example = more.example;
                }
            }
            None => _ = self.found.insert(port, more),
        }
        if self.found.len() > MOST {
            self.found.pop_last();
        }
    }

    pub fn finish(mut self) -> BTreeMap<PortNo, DeadPort> {
        for (station, port, dead) in std::mem::take(&mut self.for_stations) {
            if self.plugged.contains(&station) || !self.unplugged.contains(&(station, port)) {
                self.count(port, dead);
            }
        }
        self.found
    }
}

fn is_for_group_addresses(rule: &Rule) -> bool {
    rule.matches.get(Field::EthDst).is_some_and(|(value, _)| value & GROUP_ADDRESS != 0)
}

/// Whether a rule is for broadcast or multicast, or does the same as such a rule for unknown destinations.
fn floods(rule: &Rule, rules: &Ruleset) -> bool {
    if rule.matches.get(Field::EthDst).is_some() {
        return is_for_group_addresses(rule);
    }
    let mut broadcast = Header::default().with(Field::EthDst, Field::EthDst.full_mask());
    rule.matches.impose(&mut broadcast);
    let is_counterpart = |other: &Arc<Rule>| {
        is_for_group_addresses(other)
            && other.instructions == rule.instructions
            && other.matches.clone().with_masked(Field::EthDst, 0, 0) == rule.matches
    };
    rules.table(rule.table).is_some_and(|table| table.lookup_among(&broadcast, is_counterpart).is_some())
}

struct Walk<'a> {
    rules: &'a Ruleset,
    ports: &'a Ports,
    groups: &'a mut FxHashMap<GroupId, Reach>,
    actions: usize,
}

impl Walk<'_> {
    fn actions(&mut self, actions: &[Action], depth: usize) -> Reach {
        let mut reach = Reach::Nowhere;
        for action in actions {
            self.actions += 1;
            reach = reach.and(match *action {
                _ if self.actions > ACTIONS => Reach::Onward,
                Action::Output { port, .. } if self.ports.outage(port).is_some() => Reach::Dead(port, port),
                Action::Output { .. } | Action::Opaque(_) => Reach::Onward,
                Action::Group(id) => self.group(id, depth + 1),
                _ => Reach::Nowhere,
            });
            if reach == Reach::Onward {
                break;
            }
        }
        reach
    }

    fn group(&mut self, id: GroupId, depth: usize) -> Reach {
        if let Some(&known) = self.groups.get(&id) {
            return known;
        }
        let Some(group) = self.rules.group(id).filter(|_| depth <= GROUP_DEPTH) else { return Reach::Onward };
        // A group that leads back to itself finds this.
        self.groups.insert(id, Reach::Onward);
        let reach = match group.kind {
            GroupKind::All | GroupKind::Select | GroupKind::Indirect => self.every_bucket(group, depth),
            GroupKind::FastFailover => self.failover(group, depth),
            GroupKind::Other(_) => Reach::Onward,
        };
        self.groups.insert(id, reach);
        reach
    }

    fn every_bucket(&mut self, group: &Group, depth: usize) -> Reach {
        let mut reach = Reach::Nowhere;
        for bucket in &group.buckets {
            reach = reach.and(self.actions(&bucket.actions, depth));
            if reach == Reach::Onward {
                break;
            }
        }
        reach
    }

    /// Takes each bucket that may be the first live one.
    fn failover(&mut self, group: &Group, depth: usize) -> Reach {
        let mut reach = None;
        for bucket in &group.buckets {
            let is_live =
                self.ports.is_live(bucket.watch_port).filter(|_| bucket.watch_group == GroupId::ANY);
            if is_live != Some(false) {
                reach = Some(self.actions(&bucket.actions, depth).and(reach.unwrap_or(Reach::Nowhere)));
            }
            if is_live == Some(true) || reach == Some(Reach::Onward) {
                break;
            }
        }
        reach.unwrap_or_else(|| self.every_bucket(group, depth))
    }
}
