//! Our own packets in each switch's counters, so that they can be left out of what a controller reads.
//!
//! | Part | It owns |
//! |---|---|
//! | `tally` | One counter. It says why what is shown never falls, and stands still without traffic. |
//! | `table`, `group` | The counters that come in sets. |

mod group;
mod table;
mod tally;

use std::collections::BTreeMap;

use indexmap::IndexMap;
use rustc_hash::{FxBuildHasher, FxHashMap};

use super::abilities::Abilities;
use super::ids::End;
use super::snug;
use super::time::{Time, secs};
use crate::model::{Dpid, GroupId, PortNo, RuleKey, TableId, flow_flags};
use crate::wire::counters::Count;
use group::GroupTally;
use table::TableTally;
use tally::{Period, Tally};

/// How long a switch is given to count a packet, at least. Open vSwitch takes half a second. Hardware has been known
/// to fetch its counters every 20 s, so any other switch gets the longer time until it has been seen to be quicker.
const SETTLES: Time = secs(2);
const SETTLES_IF_UNKNOWN: Time = secs(30);
/// How long a removed rule's tally is kept at least, for its FlowRemoved.
const KEPT_FOR: Time = secs(10);
/// The most ports of one switch that have tallies.
const PORTS: usize = 1 << 16;

/// A counter that our packets can raise.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Account {
    Rule(RuleKey),
    /// A rule that the controller has removed, and the switch may not have.
    RemovedRule(RuleKey),
    Matched(TableId),
    Missed(TableId),
    Group(GroupId),
    Received(PortNo),
    Sent(PortNo),
}

/// Of one switch.
#[derive(Default)]
pub struct Ledger {
    /// A plain hash map would move every tally when it grew, and stall the relay.
    rules: IndexMap<RuleKey, Tally, FxBuildHasher>,
    /// Newest first, with when the newer began to fill.
    removed: [IndexMap<RuleKey, Tally, FxBuildHasher>; 2],
    removed_since: Time,
    /// Of all rules together, ours included.
    total: Tally,
    tables: BTreeMap<TableId, TableTally>,
    groups: FxHashMap<GroupId, GroupTally>,
    /// What each has received, and sent.
    ports: FxHashMap<PortNo, [Tally; 2]>,
    /// How long the switch is given to count a packet, once anything is known of it.
    settles: Option<Time>,
    has_flow_cache: bool,
}

impl Ledger {
    pub fn follow(&mut self, abilities: &Abilities) {
        self.has_flow_cache = abilities.has_flow_cache();
        let lag = abilities.counter_lag.or(self.has_flow_cache.then_some(Time::ZERO));
        self.settles = lag.map(|lag| SETTLES.max(secs(2 * lag.as_secs())));
    }

    pub fn len(&self) -> usize {
        self.rules.len()
            + self.removed.iter().map(IndexMap::len).sum::<usize>()
            + self.groups.len()
            + self.ports.len()
    }

    fn period(&self, now: Time) -> Period {
        Period::at(now, self.settles.unwrap_or(SETTLES_IF_UNKNOWN))
    }

    fn removed_rule(&mut self, rule: &RuleKey) -> Option<&mut Tally> {
        self.removed.iter_mut().find_map(|removed| removed.get_mut(rule))
    }

    /// Charges some packets of one size. A negative number takes a charge back.
    pub fn charge(&mut self, account: &Account, packets: i32, size: usize, now: Time) {
        let period = self.period(now);
        let tally = match *account {
            Account::Rule(ref rule) if packets > 0 => {
                snug::make_room(&mut self.rules);
                Some(self.rules.entry(rule.clone()).or_default())
            }
            Account::Rule(ref rule) => self.rules.get_mut(rule),
            Account::RemovedRule(ref rule) => self.removed_rule(rule),
            Account::Matched(table) => {
                self.total.charge(packets, size, period);
                Some(&mut self.tables.entry(table).or_default().matched)
            }
            Account::Missed(table) => Some(&mut self.tables.entry(table).or_default().missed),
            Account::Group(id) => Some(&mut self.groups.entry(id).or_default().whole),
            Account::Received(port) | Account::Sent(port) => {
                let has_room = self.ports.len() < PORTS || self.ports.contains_key(&port);
                has_room.then(|| {
                    &mut self.ports.entry(port).or_default()[usize::from(*account == Account::Sent(port))]
                })
            }
        };
        if let Some(tally) = tally {
            tally.charge(packets, size, period);
        }
    }

    /// Notes that a counter has counted all of our packets that it ever will. Any others then stop hiding real ones.
    pub fn write_off(&mut self, account: &Account) {
        let tally = match account {
            Account::Rule(rule) => self.rules.get_mut(rule),
            Account::Sent(port) => self.ports.get_mut(port).map(|[_, sent]| sent),
            _ => None,
        };
        tally.into_iter().for_each(Tally::settle);
    }

    /// A rule has been removed, or its counters start again.
    pub fn close_rule(&mut self, rule: &RuleKey, now: Time) {
        let is_reported = rule.flags & flow_flags::SEND_FLOW_REM != 0;
        if let Some(tally) = self.rules.swap_remove(rule).or_else(|| is_reported.then(Tally::default)) {
            self.expire(now);
            self.removed[0].insert(rule.clone(), tally);
        }
    }

    /// A rule's counter has fallen, as it does when the rule expires unnoticed and is added again.
    pub fn restart_rule(&mut self, rule: &RuleKey, read: Count) {
        self.rules.get_mut(rule).into_iter().for_each(|tally| tally.restart(read));
    }

    /// Forgets the rules that were removed long enough ago.
    pub fn expire(&mut self, now: Time) {
        if now >= self.removed_since + KEPT_FOR {
            (self.removed[1], self.removed_since) = (std::mem::take(&mut self.removed[0]), now);
        }
    }

    /// A change to the rules has been confirmed.
    pub fn note_confirmed(&mut self) {
        self.tables.values_mut().filter(|_| self.has_flow_cache).for_each(TableTally::note_revision);
    }

    pub fn close_group(&mut self, id: GroupId) {
        self.groups.remove(&id);
    }

    pub fn close_port(&mut self, port: PortNo) {
        self.ports.remove(&port);
    }

    /// Forgets the rules and groups that went while the switch was away.
    pub fn retain(&mut self, has_rule: impl Fn(&RuleKey) -> bool, has_group: impl Fn(GroupId) -> bool) {
        self.rules.retain(|rule, _| has_rule(rule));
        self.groups.retain(|&id, _| has_group(id));
    }

    /// Takes a reading from one of our own read-backs, and returns how many of its packets are surely real. Each that
    /// finds none of ours on its way makes that exact.
    pub fn observe_rule(&mut self, rule: &RuleKey, read: Count, now: Time) -> u64 {
        let period = self.period(now);
        self.rules.get_mut(rule).map_or(read.packets, |tally| {
            tally.observe(read, period);
            tally.real()
        })
    }

    /// The same for what a port has received and sent.
    pub fn observe_port(&mut self, port: PortNo, read: [Count; 2], now: Time) -> [u64; 2] {
        let period = self.period(now);
        let Some(tallies) = self.ports.get_mut(&port) else { return read.map(|count| count.packets) };
        [0, 1].map(|way| {
            tallies[way].observe(read[way], period);
            tallies[way].real()
        })
    }

    /// What the controller is to see of a rule's counters. `was_deleted` says that a rule which has since been added
    /// in its place is not meant.
    pub fn show_rule(&mut self, rule: &RuleKey, read: Count, was_deleted: bool, now: Time) -> Count {
        let period = self.period(now);
        let is_past = !self.rules.contains_key(rule) || was_deleted && self.removed_rule(rule).is_some();
        let tally = if is_past { self.removed_rule(rule) } else { self.rules.get_mut(rule) };
        tally.map_or(read, |tally| tally.show(read, period))
    }

    pub fn show_total(&mut self, read: Count, now: Time) -> Count {
        let period = self.period(now);
        self.total.show(read, period)
    }

    /// The same for a table's lookups and matches.
    pub fn show_table(&mut self, table: TableId, read: (u64, u64), now: Time) -> (u64, u64) {
        let (period, late) = (self.period(now), self.has_flow_cache);
        self.tables.get_mut(&table).map_or(read, |tally| tally.show(read, late, period, now))
    }

    /// The same for a group and its buckets.
    pub fn show_group(&mut self, id: GroupId, counts: &mut [Count], now: Time) {
        let period = self.period(now);
        if let Some(tally) = self.groups.get_mut(&id) {
            tally.show(counts, period);
        }
    }

    /// The same for what a port has received and sent.
    pub fn show_port(&mut self, port: PortNo, read: [Count; 2], now: Time) -> [Count; 2] {
        let period = self.period(now);
        self.ports
            .get_mut(&port)
            .map_or(read, |tallies| [0, 1].map(|way| tallies[way].show(read[way], period)))
    }
}

/// Of all switches. A ledger outlasts a connection, since the switch's counters do.
#[derive(Default)]
pub struct Ledgers(FxHashMap<Dpid, Ledger>);

impl Ledgers {
    pub fn open(&mut self, dpid: Dpid) -> &mut Ledger {
        self.0.entry(dpid).or_default()
    }

    pub fn close(&mut self, dpid: Dpid) {
        self.0.remove(&dpid);
    }

    pub fn get(&mut self, dpid: Dpid) -> Option<&mut Ledger> {
        self.0.get_mut(&dpid)
    }

    pub fn charge(&mut self, dpid: Dpid, account: &Account, packets: i32, size: usize, now: Time) {
        if let Some(ledger) = self.get(dpid) {
            ledger.charge(account, packets, size, now);
        }
    }

    /// Charges frames that come in at a port, and that a rule of ours takes there.
    pub fn charge_caught(&mut self, at: End, packets: i32, size: usize, now: Time) {
        if let Some(ledger) = self.get(at.dpid) {
            ledger.charge(&Account::Received(at.port), packets, size, now);
            ledger.charge(&Account::Matched(TableId(0)), packets, size, now);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::model::Rule;

    #[test]
    fn a_deleted_rules_notice_is_not_mixed_up_with_its_successor_and_is_forgotten_in_time() {
        let (mut ledger, rule) = (Ledger::default(), RuleKey::of(&Arc::new(Rule::default())));
        let (account, read) = (Account::Rule(rule.clone()), Count { packets: 9, bytes: 9 });
        ledger.charge(&account, 7, 1, secs(20));
        ledger.close_rule(&rule, secs(20));
        ledger.charge(&account, 1, 1, secs(20));
        let shown =
            [true, false].map(|was_deleted| ledger.show_rule(&rule, read, was_deleted, secs(20)).packets);
        assert_eq!(shown, [2, 8]);
        [30, 40].into_iter().for_each(|now| ledger.expire(secs(now)));
        assert_eq!(ledger.len(), 1);
    }
}
