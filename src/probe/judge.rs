//! Whether a packet, given its outcomes on both sides, is a probe, and how good a one.

use std::collections::BTreeSet;

use super::surroundings::{Leak, Proof, Surroundings, is_inert};
use crate::model::{Field, Header, Match, PortNo};
use crate::pipeline::{Effect, Emit, Oracle, Rewrite, Unmodelled, Value, concrete, forms};

/// The most forms that select groups may give an outcome.
const FORMS: usize = 256;

/// What a search is for.
#[derive(Clone, Copy)]
pub(super) enum Purpose<'a> {
    /// A packet that hits the subject.
    Hit,
    /// One whose outcomes differ, whichever buckets the select groups pick.
    Differ,
    /// One that shows the difference in a live network.
    Prove(&'a Surroundings),
    /// One that hits the subject, and may be sent in a live network.
    Count(&'a Surroundings),
}

/// How far a probe falls short of the ideal, gravest first. The default is ideal.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Flaws {
    /// Switches differ on what they do with it. Either a label is popped with the wrong type for what is
    /// beneath, or a table is missed with an action set in hand, which Open vSwitch goes on to run.
    pub disputed: bool,
    pub silent: bool,
    pub may_leak: bool,
    pub metered: bool,
    pub tag: usize,
    pub extra_copies: usize,
}

/// Why a packet is no probe, from the least telling reason to the most.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Failure {
    Same,
    /// The outcomes differ only for some choice of buckets.
    Chance,
    Disputed,
    Avoided,
    Unseen,
    Leak,
    /// The tag is gone from the copies that reach a neighbour.
    Untagged,
    IdleTimeout,
    Unmodelled(Unmodelled),
}

pub(super) type Effects<'e> = [&'e [Effect<Rewrite>]; 2];

/// Every copy that may leave, in whichever bucket.
pub(super) fn copies<P>(effects: &[Effect<P>]) -> Vec<&Emit<P>> {
    let mut found = Vec::new();
    for effect in effects {
        match effect {
            Effect::Emit(emit) => found.push(emit),
            Effect::Select(buckets) => found.extend(buckets.iter().flat_map(|(_, bucket)| copies(bucket))),
            Effect::Failover(buckets) => found.extend(buckets.iter().flat_map(|(.., bucket)| copies(bucket))),
            Effect::Unknown(_) => {}
        }
    }
    found
}

fn is_malformed(outcome: &[Effect<Header>]) -> bool {
    outcome.iter().any(|effect| match effect {
        Effect::Emit(Emit { packet, .. }) => {
            [Field::MplsPayload, Field::MplsTtl].into_iter().any(|f| packet.get(f) != 0 && !packet.has(f))
        }
        Effect::Select(buckets) => buckets.iter().any(|(_, bucket)| is_malformed(bucket)),
        _ => false,
    })
}

fn differ(present: &[Effect<Header>], alternative: &[Effect<Header>]) -> Result<(), Failure> {
    if present.iter().chain(alternative).all(|effect| matches!(effect, Effect::Emit(_))) {
        return if present == alternative { Err(Failure::Same) } else { Ok(()) };
    }
    let forms_of = |outcome| forms(outcome, FORMS).map_err(Failure::Unmodelled);
    let (ours, theirs) = (forms_of(present)?, forms_of(alternative)?);
    if !ours.iter().any(|form| theirs.contains(form)) {
        Ok(())
    } else if present == alternative || ours.len() + theirs.len() == 2 {
        Err(Failure::Same)
    } else {
        Err(Failure::Chance)
    }
}

impl<'a> Purpose<'a> {
    pub fn surroundings(self) -> Option<&'a Surroundings> {
        match self {
            Purpose::Hit | Purpose::Differ => None,
            Purpose::Prove(surroundings) | Purpose::Count(surroundings) => Some(surroundings),
        }
    }

    /// Whether a packet serves only if its outcomes on the two sides differ.
    pub fn needs_difference(self) -> bool {
        matches!(self, Purpose::Differ | Purpose::Prove(_))
    }

    /// If the leak policy forbids an output to `port`: the packets that came in by it, since a switch does not
    /// send a packet back there. `expected` says that the output is on the present side.
    pub fn port_to_stay_in(self, port: PortNo, expected: bool) -> Option<Match> {
        let surroundings = self.surroundings()?;
        let forbidden = surroundings.leak == Leak::Never || surroundings.leak == Leak::OnFault && expected;
        let edge = port != PortNo::CONTROLLER
            && surroundings.ports.contains_key(&port)
            && !surroundings.port(port).catch;
        (forbidden && edge).then(|| Match::any().with(Field::InPort, port.0))
    }

    /// `stranded` says that a table was missed with an action set in hand.
    pub fn judge(self, header: &Header, effects: Effects, stranded: bool) -> Result<Flaws, Failure> {
        let [present, alternative] = effects.map(|effects| concrete(effects, header));
        let disputed = stranded || is_malformed(&present) || is_malformed(&alternative);
        let Some(surroundings) = self.surroundings() else {
            return differ(&present, &alternative).map(|()| Flaws { disputed, ..Flaws::default() });
        };
        let expected = surroundings.view(header.in_port(), &present).map_err(Failure::Unmodelled)?;
        let other = surroundings.view(header.in_port(), &alternative);
        if other.as_ref().is_err_and(Unmodelled::is_disputed) {
            return Err(Failure::Unmodelled(Unmodelled::disputed()));
        }
        let failure = |otherwise| {
            let mut all = copies(&present).into_iter().chain(copies(&alternative));
            let untagged =
                all.any(|copy| surroundings.port(copy.port).catch && !surroundings.is_tagged(&copy.packet));
            if untagged { Failure::Untagged } else { otherwise }
        };
        let mut proof = None;
        if self.needs_difference() {
            differ(&present, &alternative)?;
            proof = expected.proof_against(other.as_ref().map_err(|why| Failure::Unmodelled(why.clone()))?);
        }
        if !surroundings.permits(header, &expected, other.as_ref().ok()) {
            return Err(failure(Failure::Leak));
        }
        if self.needs_difference() && proof.is_none() {
            return Err(failure(Failure::Unseen));
        }
        if disputed {
            return Err(Failure::Disputed);
        }
        Ok(Flaws {
            disputed,
            silent: proof == Some(Proof::Silence),
            may_leak: expected.leaks || other.is_ok_and(|view| view.leaks),
            metered: expected.metered,
            tag: surroundings.tags.iter().take_while(|tag| !tag.matches(header)).count(),
            extra_copies: expected.forms.iter().map(Vec::len).max().unwrap_or(0).saturating_sub(1),
        })
    }

    /// Asks the oracle all that a failure of `header` rests on: any packet `within` that has these effects
    /// and gives the same answers fails too. More equal copies never help, so only equalities are asked about.
    pub fn explain(self, header: &Header, within: &Match, effects: Effects, oracle: &mut dyn Oracle) {
        let sorted = effects.map(|effects| {
            let mut sorted: Vec<_> = effects.iter().collect();
            sorted.sort();
            sorted
        });
        if self.needs_difference() && sorted[0] == sorted[1] {
            return;
        }
        let may_be_seen = |port: PortNo| {
            !port.is_physical()
                || self.surroundings().is_none_or(|surroundings| surroundings.port(port).catch)
        };
        let [ours, theirs] = effects.map(|effects| -> BTreeSet<_> {
            copies(effects)
                .into_iter()
                .filter(|copy| may_be_seen(copy.port))
                .map(|copy| &copy.packet)
                .collect()
        });
        let mut ports: BTreeSet<_> = effects.into_iter().flat_map(copies).map(|copy| copy.port).collect();
        if let Some(surroundings) = self.surroundings() {
            if [PortNo::IN_PORT, PortNo::FLOOD, PortNo::ALL].iter().any(|port| ports.contains(port)) {
                ports.extend(surroundings.ports.keys());
            }
            let keeps_any_tag = |packet: &Rewrite| {
                surroundings.tags.iter().all(|tag| {
                    let tagged = within.intersect(tag);
                    tagged.is_none_or(|tagged| packet.pull_back(tag).is_some_and(|kept| kept.covers(&tagged)))
                })
            };
            for packet in ours.union(&theirs).filter(|packet| !keeps_any_tag(packet)) {
                surroundings.tags.iter().filter_map(|tag| packet.pull_back(tag)).any(|set| oracle.test(&set));
            }
            if surroundings.borrows_source(header) {
                surroundings.harmless_sources().any(|set| oracle.test(&set));
            }
            if !is_inert(header) {
                use Field::*;
                let fields = [EthType, IpProto, ArpOp, Icmpv4Type, Icmpv6Type, IpTtl];
                fields.into_iter().filter(|&field| header.has(field)).for_each(|f| ask(f, header, oracle));
            }
        }
        if self.needs_difference() {
            for (a, b) in ours.iter().flat_map(|a| theirs.iter().map(move |b| (a, b))) {
                explain_equality(a, b, header, self.surroundings().is_some(), oracle);
            }
        }
        ports.into_iter().any(|port| oracle.test(&Match::any().with(Field::InPort, port.0)));
    }
}

fn ask(field: Field, header: &Header, oracle: &mut dyn Oracle) {
    oracle.test(&Match::any().with(field, header.get(field)));
}

/// If two rewrites give one packet, asks for the fields that make it so.
fn explain_equality(a: &Rewrite, b: &Rewrite, header: &Header, frame_only: bool, oracle: &mut dyn Oracle) {
    let fields =
        a.edits().iter().chain(b.edits()).filter(|(field, _)| !frame_only || *field != Field::TunnelId);
    let pairs = fields.map(|&(field, _)| [a.get(field), b.get(field)]).filter(|[a, b]| a != b);
    if pairs.clone().all(|[a, b]| a.of(header) == b.of(header)) {
        for value in pairs.flatten() {
            if let Value::Input { field, .. } = value {
                ask(field, header, oracle);
            }
        }
    }
}
