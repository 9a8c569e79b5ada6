//! The places in a switch where packets are conserved, and what one read-back shows of each.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;

use super::exits::{Exits, ingress};
use super::ports::PortRise;
use crate::model::{Match, PortNo, Rule, RuleKey, TableId};
use crate::proxy::subject::Subject;
use crate::proxy::time::Time;
use crate::proxy::verify::expected::Expected;
use crate::proxy::verify::readback::Listing;

/// The most rules whose traffic is kept for one junction and reading. The busiest are kept.
const RULES: usize = 32;
const FIRST: TableId = TableId(0);

/// | Junction | Is offered | Takes |
/// |---|---|---|
/// | `Entry` | What the port receives | What the rules of table 0 for that port count |
/// | `Table` | What the rules that go to it count, or for table 0 all ports receive | What its rules count |
/// | `Exit` | What the rules that output to the port count | What the port sends, or says that it has dropped |
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Junction {
    Entry(PortNo),
    Table(TableId),
    Exit(PortNo),
}

impl Junction {
    /// The table whose rules take its packets.
    pub fn table(self) -> Option<TableId> {
        match self {
            Junction::Entry(_) => Some(FIRST),
            Junction::Table(table) => Some(table),
            Junction::Exit(_) => None,
        }
    }

    pub fn is_between_tables(self) -> bool {
        matches!(self, Junction::Table(table) if table != FIRST)
    }

    /// Whether a rule takes its packets, and this is the narrowest junction of which that is so.
    pub fn is_taken_by(self, rule: &Rule) -> bool {
        self == ingress(rule)
            .filter(|_| rule.table == FIRST)
            .map_or(Junction::Table(rule.table), Junction::Entry)
    }
}

impl fmt::Display for Junction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Junction::Entry(port) | Junction::Exit(port) => write!(f, "port {port}"),
            Junction::Table(table) => write!(f, "table {table}"),
        }
    }
}

/// The real packets at one junction over some time.
#[derive(Clone, Debug, Default)]
pub struct Flow {
    pub offered: f64,
    pub taken: f64,
    /// Of those offered: the packets that may be dropped by right, and those whose rules do not say where they came in.
    pub may_drop: f64,
    pub from_anywhere: f64,
    /// At most this many packets came in by an exit's own port, and were not seen to leave by another.
    pub came_in: f64,
    /// How many more packets table 0 counted than the ports received. Its counters were then catching up.
    pub catch_up: f64,
    /// For table 0: the packets that the ports received and that are taken for ours. If a neighbour has lost some of
    /// our probes, as many of these were real.
    pub taken_for_ours: f64,
    /// The packets of rules that are new or have a fault. They may have come here too, and are not among those offered.
    pub unsure: f64,
    /// The rules that offered them.
    pub rules: Vec<(Arc<Rule>, f64)>,
}

impl Flow {
    pub fn missing(&self) -> f64 {
        self.offered - self.taken
    }

    /// How far it is out of balance either way, beyond what the unsure packets explain.
    pub fn imbalance(&self) -> f64 {
        self.missing().max(-self.missing() - self.unsure).max(0.0)
    }

    pub fn add(&mut self, other: &Flow) {
        self.unsure += other.unsure;
        self.offered += other.offered;
        self.taken += other.taken;
        self.may_drop += other.may_drop;
        self.from_anywhere += other.from_anywhere;
        self.came_in += other.came_in;
        self.catch_up += other.catch_up;
        self.taken_for_ours += other.taken_for_ours;
        for (rule, packets) in &other.rules {
            match self.rules.iter_mut().find(|(known, _)| Arc::ptr_eq(known, rule)) {
                Some((_, sum)) => *sum += packets,
                None => self.rules.push((Arc::clone(rule), *packets)),
            }
        }
        self.keep_busiest();
    }

    fn offer(&mut self, rule: &Arc<Rule>, packets: f64, may_drop: bool) {
        self.offered += packets;
        self.may_drop += if may_drop { packets } else { 0.0 };
        self.rules.push((Arc::clone(rule), packets));
        if self.rules.len() > 2 * RULES {
            self.keep_busiest();
        }
    }

    fn keep_busiest(&mut self) {
        self.rules.sort_by(|a, b| b.1.total_cmp(&a.1));
        self.rules.truncate(RULES);
    }
}

/// What a read-back of everything shows of each junction that has traffic.
pub fn flows(
    listing: &Listing,
    ports: &BTreeMap<PortNo, PortRise>,
    expected: &Expected,
    now: Time,
) -> BTreeMap<Junction, Flow> {
    let mut flows: BTreeMap<Junction, Flow> = BTreeMap::new();
    let (mut from_any_port, mut unaccounted) = (0.0, 0.0);
    for (rule, rise) in listing.counted.iter().filter(|(_, rise)| rise.real > 0) {
        let (packets, subject) = (rise.real as f64, Subject::of(rule));
        flows.entry(Junction::Table(rule.table)).or_default().taken += packets;
        match ingress(rule) {
            _ if rule.table != FIRST => {}
            Some(port) => flows.entry(Junction::Entry(port)).or_default().taken += packets,
            None => from_any_port += packets,
        }
        let is_new = expected.pending().id_of(&subject).is_some()
            || expected.records().get(rule).is_none_or(|record| record.is_young(now));
        // Later tables may count packets that a new rule has yet to send them, or that a meter then drops.
        if rule.instructions.goto.is_some() && (is_new || rule.instructions.meter.is_some()) {
            unaccounted += packets;
        }
        let Exits { ports: exits, table, may_drop } = Exits::of(rule, expected.shadow());
        if is_new || expected.faults().is_open(&subject) {
            let next = exits.into_iter().map(Junction::Exit).chain(table.map(Junction::Table));
            next.for_each(|junction| flows.entry(junction).or_default().unsure += packets);
            continue;
        }
        if let Some(table) = table {
            flows.entry(Junction::Table(table)).or_default().offer(rule, packets, may_drop);
        }
        // A flood is not sent back to its source, so without knowing that, no one port is sure to get it.
        let is_from_anywhere = ingress(rule).is_none();
        for &port in exits.iter().filter(|_| exits.len() == 1 || !is_from_anywhere) {
            let flow = flows.entry(Junction::Exit(port)).or_default();
            flow.offer(rule, packets, may_drop);
            flow.from_anywhere += if is_from_anywhere { packets } else { 0.0 };
        }
    }
    add_ports(&mut flows, ports, from_any_port);
    for (_, flow) in flows.iter_mut().filter(|(junction, _)| junction.table() != Some(FIRST)) {
        flow.may_drop += unaccounted;
    }
    flows
}

fn add_ports(flows: &mut BTreeMap<Junction, Flow>, ports: &BTreeMap<PortNo, PortRise>, from_any_port: f64) {
    let received: f64 = ports.values().map(|rise| rise.received.real as f64).sum();
    let first = flows.entry(Junction::Table(FIRST)).or_default();
    // A switch may drop a frame before any table sees it, as it does those of LACP or of a blocked port.
    (first.offered, first.may_drop) = (received, received);
    first.taken_for_ours =
        ports.values().map(|rise| rise.received.all.saturating_sub(rise.received.real) as f64).sum();
    let catch_up = first.taken - received;
    // What a port delivered came in by other ports. The two that show this best are enough to leave any one out.
    let mut deliveries: Vec<(f64, PortNo)> = Vec::new();
    for (&port, rise) in ports.iter().filter(|(_, rise)| rise.received.real > 0 || rise.sent.real > 0) {
        let offered = flows.get(&Junction::Exit(port)).map_or(0.0, |flow| flow.offered);
        deliveries.push((offered.min(rise.sent.real as f64) + rise.received.real as f64, port));
        flows.entry(Junction::Exit(port)).or_default();
        let entry = flows.entry(Junction::Entry(port)).or_default();
        (entry.offered, entry.may_drop) = (rise.received.real as f64, rise.received.real as f64);
        entry.taken += from_any_port;
    }
    deliveries.sort_by(|a, b| b.0.total_cmp(&a.0));
    for (junction, flow) in flows.iter_mut() {
        let Junction::Exit(port) = junction else { continue };
        let rise = ports.get(port).copied().unwrap_or_default();
        let best_other = deliveries.iter().find(|(_, other)| other != port).map_or(0.0, |&(best, _)| best);
        flow.taken = (rise.sent.real + rise.unsent) as f64;
        flow.came_in = (rise.received.real as f64).min(received - best_other);
        flow.catch_up = catch_up;
    }
}

/// The tables of which it is not known how many packets they took. A miss is counted by no rule, and nor are the
/// packets of a rule that has gone, has no counter or has a fault.
pub fn uncounted_tables(listing: &Listing, expected: &Expected) -> BTreeSet<TableId> {
    let lacks_counts = |table: TableId| {
        let rules = expected.rules().table(table);
        rules.is_none_or(|rules| rules.get(0, &Match::any()).is_none())
            || !listing.has_table_miss
            || expected.records().counters_lost(table).is_some_and(|lost| lost >= listing.last_read)
    };
    let tables = expected.shadow().tables().map(|(id, _)| id).filter(|&table| lacks_counts(table));
    let is_busy = |rule: &RuleKey| {
        let busy = expected.records().get(&rule.0).and_then(|record| record.counter().last_busy());
        busy.is_some_and(|busy| busy > listing.started)
    };
    let faulty = expected.faults().all().filter_map(|fault| match fault {
        Subject::Rule(rule) if !is_busy(rule) => Some(rule.table),
        _ => None,
    });
    tables.chain(faulty).chain(listing.partly_counted.iter().copied()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proxy::time::secs;
    use crate::proxy::verify::expected::Packets;
    use crate::proxy::verify::fixture::{Fixture, route};

    /// Port 1 pings port 2, and the replies are counted but never sent. Port 3 receives `elsewhere` packets.
    fn replies(elsewhere: u64) -> Flow {
        let rules = [route(2, "output:2"), route(1, "output:1")];
        let (fixture, expected) = Fixture::holding(&[&rules[0], &rules[1]]);
        let five = Packets { all: 5, real: 5 };
        let listing = Listing { counted: rules.map(|rule| (rule, five)).into(), ..Listing::default() };
        let port = |number, received, sent| {
            (
                PortNo(number),
                PortRise { received: Packets { all: received, real: received }, sent, unsent: 0 },
            )
        };
        let ports =
            [port(1, 5, Packets::default()), port(2, 5, five), port(3, elsewhere, Packets::default())];
        flows(&listing, &ports.into(), &expected, fixture.now + secs(9))
            .remove(&Junction::Exit(PortNo(1)))
            .unwrap()
    }

    #[test]
    fn what_came_in_by_a_port_excuses_a_loss_unless_it_surely_left_by_another() {
        assert_eq!((replies(0).missing(), replies(0).came_in), (5.0, 0.0));
        assert_eq!(replies(5).came_in, 5.0);
    }
}
