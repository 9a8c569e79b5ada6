//! Every junction's balance, kept up to date from the read-backs.

use std::collections::{BTreeMap, BTreeSet};

use super::balance::{Balance, Shortfall};
use super::exits::Exits;
use super::junction::{self, Flow, Junction};
use super::ports::{PortRise, Ports};
use crate::model::{PortNo, RuleKey, TableId};
use crate::proxy::time::Time;
use crate::proxy::verify::env::Env;
use crate::proxy::verify::expected::Expected;
use crate::proxy::verify::outbox::Outbox;
use crate::proxy::verify::readback::Listing;
use crate::proxy::verify::timing;

/// The most junctions of one switch that are followed.
const JUNCTIONS: usize = 4096;

/// What one read-back adds.
#[derive(Default)]
pub struct Entry {
    pub seconds: f64,
    /// `None` if the read-back before it was not seen here, so that it is not known what its rises are since.
    pub ports: Option<BTreeMap<PortNo, PortRise>>,
    /// The junctions that it can be trusted about.
    pub flows: BTreeMap<Junction, Flow>,
}

#[derive(Default)]
pub struct Books {
    ports: Ports,
    balances: BTreeMap<Junction, Balance>,
    /// When the last read-back began, and how long the switch took over it.
    last_read: Time,
    took: Time,
    /// Until this time, probes that were lost may be hiding real packets from what links are seen to send.
    links_unsure_until: Time,
}

impl Books {
    pub fn ports(&mut self) -> &mut Ports {
        &mut self.ports
    }

    /// How long table 0's counters have just run on after the ports' had stopped.
    pub fn overrun(&self) -> Option<Time> {
        self.balances.get(&Junction::Table(TableId(0)))?.overrun()
    }

    pub fn note_lost_probes(&mut self, now: Time) {
        self.links_unsure_until = now + timing::AFTER_LOST_PROBES;
    }

    /// Whether a junction has enough readings to show a loss, or no traffic to lose.
    pub fn is_judged(&self, junction: Junction) -> bool {
        self.balances.get(&junction).is_none_or(Balance::is_judged)
    }

    pub fn excuse(&mut self) {
        self.balances.values_mut().for_each(Balance::excuse);
    }

    /// Probes that may have gone astray have come in by the ports in `strays`, unseen by those ports' counters.
    pub fn enter(
        &mut self,
        listing: &Listing,
        strays: &BTreeSet<PortNo>,
        expected: &Expected,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) -> Entry {
        let follows = std::mem::replace(&mut self.last_read, listing.started) == listing.last_read;
        let ports =
            self.ports.read(listing.port_counts.as_deref().unwrap_or_default(), out.ledger(), env.now);
        let seconds = listing.started.saturating_sub(listing.last_read).as_secs_f64();
        self.took = listing.took;
        if ports.is_empty() || !follows || seconds == 0.0 {
            self.balances.clear();
            return Entry { seconds, ports: follows.then_some(ports), flows: BTreeMap::new() };
        }
        let mut flows = junction::flows(listing, &ports, expected, env.now);
        for &port in strays {
            flows.entry(Junction::Exit(port)).and_modify(|flow| flow.came_in = flow.offered);
        }
        let uncounted = junction::uncounted_tables(listing, expected);
        let is_calm =
            expected.records().rerouted().is_none_or(|at| listing.last_read >= at + timing::COUNTER_LAG);
        let is_port_sure = |port: PortNo| self.ports.is_working(port) && ports.contains_key(&port);
        let is_hidden =
            |port: PortNo| listing.last_read < self.links_unsure_until && env.peer(port).is_some();
        let is_judged = |junction: Junction| {
            let is_counted = junction
                .table()
                .is_none_or(|table| !uncounted.contains(&table) && expected.shadow().table(table).is_some());
            let has_port = match junction {
                Junction::Entry(port) => is_port_sure(port),
                Junction::Exit(port) => is_port_sure(port) && !is_hidden(port),
                Junction::Table(_) => true,
            };
            is_calm && is_counted && has_port
        };
        let busy = flows.iter().filter(|(_, flow)| flow.offered + flow.taken > 0.0);
        for (&junction, _) in busy.take(JUNCTIONS.saturating_sub(self.balances.len())) {
            self.balances.entry(junction).or_insert_with(|| Balance::of(junction));
        }
        for (&junction, balance) in &mut self.balances {
            balance.push(flows.get(&junction).cloned().unwrap_or_default(), seconds, is_judged(junction));
        }
        self.balances.retain(|_, balance| !balance.is_idle());
        flows.retain(|&junction, _| is_judged(junction));
        Entry { seconds, ports: Some(ports), flows }
    }

    /// Each junction with its shortfalls, shortest first. The counters are `lag` late at most.
    pub fn shortfalls(&mut self, lag: Time, env: &Env<'_>) -> Vec<(Junction, Vec<Shortfall>)> {
        let shortfalls = self.balances.iter_mut().map(|(&junction, balance)| {
            let lag = if junction.is_between_tables() && env.abilities.has_flow_cache() {
                timing::CACHE_TABLE_SKEW
            } else {
                lag
            };
            let shortfalls = balance.shortfalls(lag + self.took);
            balance.note_habit(&shortfalls);
            (junction, shortfalls)
        });
        shortfalls.filter(|(_, shortfalls)| !shortfalls.is_empty()).collect()
    }

    /// Gives their evidence to the rules whose traffic has been found at every junction that they offer it to.
    pub fn credit(&self, short: &[Junction], expected: &mut Expected, now: Time) {
        let mut found: BTreeMap<_, usize> = BTreeMap::new();
        for (_, balance) in self.balances.iter().filter(|(junction, _)| !short.contains(junction)) {
            balance.delivered().iter().for_each(|rule| *found.entry(RuleKey::of(rule)).or_default() += 1);
        }
        for (rule, junctions) in found {
            let exits = Exits::of(&rule, expected.shadow());
            if junctions >= exits.ports.len() + usize::from(exits.table.is_some()) {
                expected.records_mut().note_delivered(&rule.0, now);
            }
        }
    }
}
