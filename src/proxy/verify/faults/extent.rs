//! The packets for which one rule fails, as few conditions that tell its failed probes from those that passed.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::observed::{Observation, Observed};
use crate::formats::ofctl::match_text;
use crate::model::{Change, Field, Header, Match, PortNo, Rule};
use crate::probe::cut_short;
use crate::probe::variety::safe_values;

/// The most ports that the words name.
const PORTS_NAMED: usize = 8;

pub struct Extent {
    pub rule: Arc<Rule>,
    /// Whether its failed packets go where they would without it.
    pub falls_through: bool,
    /// How many probes have failed within it, by how many different ways, and how many have passed outside it.
    pub failures: usize,
    pub ways: usize,
    pub passes: usize,
    /// As the rule's table sees the packets.
    bits: Match,
    /// Empty where the ingress port does not matter.
    ports: BTreeSet<PortNo>,
}

/// The bits that some packets have in common, in the fields that they all have, and the ports that they come from.
#[derive(Clone)]
struct Hull(Match, BTreeSet<PortNo>);

impl Hull {
    fn of(packet: &Header) -> Hull {
        let fields = Field::MATCHABLE
            .iter()
            .filter(|&&it| packet.has(it) && !matches!(it, Field::InPort | Field::InPhyPort));
        Hull(
            fields.fold(Match::any(), |bits, &field| bits.with(field, packet.get(field))),
            [packet.in_port()].into(),
        )
    }

    fn with(&self, packet: &Header) -> Hull {
        let mut wider = self.clone();
        for (field, value, mask) in self.0.fields() {
            wider.0.set(
                field,
                value,
                if packet.has(field) { mask & !(value ^ packet.get(field)) } else { 0 },
            );
        }
        wider.1.insert(packet.in_port());
        wider
    }

    fn holds(&self, packet: &Header) -> bool {
        self.0.matches(packet) && self.1.contains(&packet.in_port())
    }

    /// Each single condition that keeps a packet out. A field that names a protocol is one condition.
    fn conditions_against(&self, packet: &Header) -> Vec<Match> {
        let mut conditions = Vec::new();
        for (field, value, mask) in self.0.fields().filter(|&(field, ..)| packet.has(field)) {
            let differing = (value ^ packet.get(field)) & mask;
            if differing != 0 && safe_values(field).is_some() && mask == field.full_mask() {
                conditions.push(Match::any().with(field, value));
            } else {
                let bits = (0..field.bits()).rev().map(|at| differing & 1 << at).filter(|&bit| bit != 0);
                conditions.extend(bits.map(|bit| Match::any().with_masked(field, value, bit)));
            }
        }
        conditions
    }
}

impl Extent {
    /// The part of a rule that has failed, if the symptom is the rule's doing.
    pub fn of(rule: &Arc<Rule>, observed: &Observed<'_>) -> Option<Extent> {
        let (removed, cut) = (Change::removed(Arc::clone(rule)), cut_short(rule));
        let explains =
            |change: &Change, it: &Observation| observed.explains(std::slice::from_ref(change), it);
        let mut alike =
            observed.failed.iter().filter(|it| it.prediction.path == observed.main.prediction.path);
        let falls_through = explains(&removed, observed.main) == Some(true)
            && alike.all(|it| explains(&removed, it) != Some(false));
        // A probe that passed counts only if it would have shown what the symptom seems to be.
        let models = falls_through.then_some(&removed).or(cut.as_ref());
        let main = &observed.main.prediction;
        let tells = |it: &&&Observation| {
            it.prediction.path == main.path && it.prediction.header.in_port() == main.header.in_port()
                || it.meets(rule) && models.is_none_or(|model| explains(model, it) == Some(false))
        };
        let passes: Vec<&Header> =
            observed.passed.iter().filter(tells).filter_map(|it| it.at(rule)).collect();

        let mut hull = Hull::of(observed.main.at(rule)?);
        let (mut failures, mut ways) = (0, vec![&observed.main.prediction.path]);
        for failure in &observed.failed {
            let wider = failure.at(rule).map(|packet| hull.with(packet));
            if let Some(wider) = wider.filter(|wider| !passes.iter().any(|packet| wider.holds(packet))) {
                (hull, failures) = (wider, failures + 1);
                ways.extend((!ways.contains(&&failure.prediction.path)).then_some(&failure.prediction.path));
            }
        }
        let (bits, needs_ports) = fewest_conditions(&hull, &passes);
        let ports = if needs_ports { hull.1 } else { BTreeSet::new() };
        let (rule, ways, passes) = (Arc::clone(rule), ways.len(), passes.len());
        Some(Extent { rule, falls_through, failures, ways, passes, bits, ports })
    }

    /// How many conditions it takes. None means that the whole rule fails.
    pub fn conditions(&self) -> usize {
        let count = |(field, _, mask): (Field, u128, u128)| match safe_values(field) {
            Some(_) if mask == field.full_mask() => 1,
            _ => mask.count_ones() as usize,
        };
        self.bits.fields().map(count).sum::<usize>() + usize::from(!self.ports.is_empty())
    }

    /// A match around it.
    pub fn packets(&self) -> Match {
        let port = self.ports.first().filter(|_| self.ports.len() == 1);
        port.into_iter().fold(self.bits.clone(), |bits, port| bits.with(Field::InPort, port.0))
    }

    /// Whether its conditions are only of protocol and port. Those are few, so they seldom fit by chance.
    pub fn is_of_a_kind(&self) -> bool {
        self.bits.fields().all(|(field, ..)| safe_values(field).is_some())
    }

    /// Such as "fails for nw_dst=10.2.0.128/25" or "fails from port 3".
    pub fn words(&self) -> String {
        let mut words = String::from("fails");
        if !self.bits.is_any() {
            words += &format!(" for {}", fields_text(&self.bits, &self.rule));
        }
        let mut ports: Vec<String> = self.ports.iter().take(PORTS_NAMED).map(PortNo::to_string).collect();
        ports.extend(
            (self.ports.len() > PORTS_NAMED).then(|| format!("{} more", self.ports.len() - PORTS_NAMED)),
        );
        match &ports[..] {
            [] => words,
            [port] => format!("{words} from port {port}"),
            [most @ .., last] => format!("{words} from ports {} and {last}", most.join(", ")),
        }
    }
}

/// Some conditions of a hull that keep out each of some packets, and whether its ports are needed too.
fn fewest_conditions(hull: &Hull, passes: &[&Header]) -> (Match, bool) {
    let mut against: Vec<(&Header, Vec<Match>)> =
        passes.iter().map(|&it| (it, hull.conditions_against(it))).collect();
    // A packet that differs in one bit shows that this bit matters, so those go first.
    against.sort_by_key(|(_, conditions)| conditions.len());
    let (mut bits, mut needs_ports) = (Match::any(), false);
    for (packet, conditions) in against {
        let is_from_elsewhere = !hull.1.contains(&packet.in_port());
        if bits.matches(packet) && !(needs_ports && is_from_elsewhere) {
            let kept_out =
                |condition: &&Match| passes.iter().filter(|packet| !condition.matches(packet)).count();
            match conditions.iter().rev().max_by_key(kept_out).and_then(|best| bits.intersect(best)) {
                Some(narrower) => bits = narrower,
                None => needs_ports |= is_from_elsewhere,
            }
        }
    }
    (bits, needs_ports)
}

/// Some bits as an operator would write them: each field with all that a rule says of it, and a protocol by its name.
pub fn fields_text(bits: &Match, rule: &Rule) -> String {
    let mut shown = Match::any();
    for (field, value, mask) in bits.fields() {
        let (own_value, own_mask) = rule.matches.get(field).unwrap_or_default();
        shown.set(field, value | own_value & !mask, mask | own_mask);
    }
    if let Some(kind) = shown.get(Field::IpProto).and(rule.matches.exact(Field::EthType)) {
        shown.set(Field::EthType, kind, u128::MAX);
    }
    match_text(&shown)
}
