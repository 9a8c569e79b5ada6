//! Whether two overlapping rules of one priority are tied, so that a switch may use either.
//!
//! A tie is claimed only with a packet that shows it: one that can exist, comes in by a port of the switch, matches
//! both rules and no higher one, and fares differently under each. Where the search finds none, nothing is said.

use std::sync::{Arc, LazyLock};

use super::board::Matter;
use super::pairs::Rank;
use super::ports::{Outage, Ports};
use super::timing::{PACKETS_A_PAIR, PACKETS_A_PORT};
use super::words;
use crate::model::{Field, Header, Match, PortNo, Rule, Ruleset, TableId};
use crate::pipeline::domain::Excluded;
use crate::pipeline::{Effect, State, concrete};
use crate::proxy::verify::effort::{self, Effort};

/// The packets that cannot exist.
static IMPOSSIBLE: LazyLock<Excluded> = LazyLock::new(|| Excluded::new(Field::VLAN_STACK.len(), []));
/// IEEE's EtherType for experiments, which a packet has unless the rules ask for another.
const ANY_TYPE: u16 = 0x88b5;

/// Two tied rules, which stand for any others of their table and priority.
#[derive(Clone)]
pub struct Tie(pub Arc<Rule>, pub Arc<Rule>);

impl Matter for Tie {
    type Key = Rank;
    const CODE: &'static str = "tied_rules";

    fn message(&self, _: &Rank) -> String {
        format!(
            "the rules {} and {} have one priority, overlap and act differently, so the switch may use either",
            words::rule(&self.0),
            words::rule(&self.1)
        )
    }

    fn others(count: usize) -> String {
        let priorities = words::count(count, "more priority has", "more priorities have");
        format!("{priorities} rules that overlap and act differently")
    }
}

/// What the rules send on to later tables.
#[derive(Default)]
pub struct Arrivals {
    tables: Vec<TableId>,
    /// The bits of metadata that some rule sets.
    metadata: u64,
    /// Whether an action that is not modelled may send a packet to any table.
    is_open: bool,
}

impl Arrivals {
    pub fn add(&mut self, rule: &Rule) {
        let instructions = &rule.instructions;
        self.tables.extend(instructions.goto.filter(|table| !self.tables.contains(table)));
        self.metadata |= instructions.metadata.map_or(0, |(value, mask)| value & mask);
        self.is_open = self.is_open || instructions.opaque_parts().next().is_some();
    }

    /// A match that every packet in a table has, unless none gets there.
    fn at(&self, table: TableId) -> Option<Match> {
        let unset = match table {
            _ if self.is_open => 0,
            TableId(0) => u64::MAX,
            _ => self.tables.contains(&table).then_some(!self.metadata)?,
        };
        Some(Match::any().with_masked(Field::Metadata, 0, unset.into()))
    }
}

pub struct Judge<'a> {
    pub rules: &'a Ruleset,
    pub ports: &'a Ports,
    pub arrivals: &'a Arrivals,
    pub effort: &'a Effort,
}

impl Judge<'_> {
    /// The tie between two entries as they now are, if there is one.
    pub fn tie(&self, a: &Rule, b: &Rule) -> Option<Tie> {
        let (a, b) = (self.rules.get(a)?, self.rules.get(b)?);
        // Fields that are not modelled may keep the rules apart.
        if a.instructions == b.instructions || a.matches.opaque() != b.matches.opaque() {
            return None;
        }
        let both = a.matches.intersect(&b.matches)?.intersect(&self.arrivals.at(a.table)?)?;
        let ports: Vec<PortNo> = match both.exact(Field::InPort) {
            Some(port) => vec![PortNo(port as u32)],
            None => self.ports.numbers().take(PACKETS_A_PAIR).collect(),
        };
        let mut tries = PACKETS_A_PAIR;
        let is_tied = ports.into_iter().any(|port| {
            let from_port = Match::any().with(Field::InPort, port.0).with(Field::InPhyPort, port.0);
            let packets =
                both.intersect(&from_port).filter(|_| self.ports.outage(port) != Some(Outage::Missing));
            packets.is_some_and(|packets| self.has_witness(packets, a, b, &mut tries))
        });
        let (first, second) = if a.precedence(b).is_lt() { (a, b) } else { (b, a) };
        is_tied.then(|| Tie(Arc::clone(first), Arc::clone(second)))
    }

    /// Tries one of some packets. If that cannot exist or a higher rule takes it, they are halved by one bit of
    /// what is in the way.
    fn has_witness(&self, packets: Match, a: &Rule, b: &Rule, tries: &mut usize) -> bool {
        let mut sets = vec![packets];
        for _ in 0..PACKETS_A_PORT.min(*tries) {
            let Some(set) = sets.pop() else { break };
            *tries -= 1;
            self.effort.spend(effort::trace(self.rules.len()));
            let mut header = Header::default().with(Field::EthType, ANY_TYPE).with(Field::IpTtl, 64u8);
            set.impose(&mut header);
            header.normalise();
            if !set.matches(&header) {
                continue;
            }
            let higher = || {
                let rule = self.rules.table(a.table)?.lookup(&header)?;
                (rule.priority > a.priority).then(|| rule.matches.clone())
            };
            match IMPOSSIBLE.find(&header).or_else(higher) {
                Some(obstacle) => sets.extend(halves(&set, &obstacle).into_iter().flatten()),
                None => {
                    let fates = self.fate(a, &header).zip(self.fate(b, &header));
                    if fates.is_some_and(|(under_a, under_b)| under_a != under_b) {
                        return true;
                    }
                }
            }
        }
        false
    }

    /// What a rule does with a packet, if that is known.
    fn fate(&self, rule: &Rule, mut header: &Header) -> Option<Fate> {
        let (packet, mut effects) = (header, Vec::new());
        let mut state = State { metadata: header.get(Field::Metadata) as u64, ..State::default() };
        let next = state.step(rule, self.rules, &mut header, &mut effects);
        if effects.iter().any(|effect| matches!(effect, Effect::Unknown(_))) {
            return None;
        }
        // An empty table drops the packet, so going there is no different from ending here with no action set.
        let onward = next
            .filter(|&table| self.rules.table(table).is_some())
            .map(|table| (table, std::mem::take(&mut state.packet).apply(packet), state));
        Some(Fate { sent: concrete(&effects, packet), onward })
    }
}

#[derive(PartialEq, Eq)]
struct Fate {
    sent: Vec<Effect<Header>>,
    /// The next table, with the packet and all else that it takes there.
    onward: Option<(TableId, Header, State)>,
}

/// A set divided by a bit that `obstacle` matches, with the half that is clear of it last. `None` if it covers the set.
fn halves(set: &Match, obstacle: &Match) -> Option<[Match; 2]> {
    obstacle.words().iter().find_map(|word| {
        let free = word.mask & !set.word(word.index.into()).1;
        let bit = 1 << free.checked_ilog2()?;
        Some([word.value, !word.value].map(|value| {
            let mut half = set.clone();
            half.set_bits(word.index.into(), bit, value, bit);
            half
        }))
    })
}
