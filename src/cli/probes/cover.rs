//! Each rule's covering packets, with what a sound switch does with them.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use crate::model::{Action, Field, Header, PortNo, Rule, Ruleset};
use crate::packet;
use crate::pipeline::{Emit, forms};
use crate::probe::{Analysis, Bit, Case, Covered, Order, Stage, Verdict};

/// The most ingress ports that packets come from, and the most outcomes that select groups may give one.
const PORTS: usize = 256;
const FORMS: usize = 256;
/// The most copies that a frame's own text lists.
const COPIES_TOLD: usize = 8;

/// One packet of a rule's cover.
pub struct Covering {
    pub stage: Stage,
    pub flipped: Option<Bit>,
    pub packet: Header,
    /// The copies that should leave. There are several lists where a select group chooses.
    pub outcomes: Vec<Vec<(PortNo, Header)>>,
}

#[derive(Default)]
pub struct RuleCover {
    pub packets: Vec<Covering>,
    pub facets: Vec<Covered>,
    pub is_capped: bool,
}

impl Covering {
    pub fn kind(&self) -> &'static str {
        match self.stage {
            Stage::Members => "member",
            Stage::NearMisses => "near_miss",
            Stage::Random => "random",
        }
    }

    /// A capture has no place for a port or a comment, so each frame says these in its payload.
    fn payload(&self, line: usize) -> String {
        let form = |copies: &Vec<(PortNo, Header)>| {
            let mut ports: Vec<String> =
                copies.iter().take(COPIES_TOLD).map(|(port, _)| port.to_string()).collect();
            ports.extend((copies.len() > COPIES_TOLD).then(|| "...".into()));
            if ports.is_empty() { "drop".into() } else { ports.join(",") }
        };
        let forms: Vec<String> = self.outcomes.iter().take(COPIES_TOLD).map(form).collect();
        format!("flowproof line={line} in_port={} expect={}", self.packet.in_port(), forms.join("|"))
    }

    /// The frame with this header, which is the packet's own or that of a copy. Its rule is on `line`.
    pub fn frame(&self, header: &Header, line: usize) -> io::Result<Vec<u8>> {
        packet::build(header, self.payload(line).as_bytes()).map_err(io::Error::other)
    }
}

/// The ports that a ruleset names, and one that it does not.
pub fn ingress_ports(rules: &Ruleset) -> Vec<PortNo> {
    let buckets = rules.groups().flat_map(|group| &group.buckets).flat_map(|bucket| &bucket.actions);
    let actions = rules.rules().flat_map(|rule| rule.instructions.actions()).chain(buckets);
    let outputs =
        actions.filter_map(|it| if let Action::Output { port, .. } = *it { Some(port) } else { None });
    let matched = rules.rules().filter_map(|rule| Some(PortNo(rule.matches.exact(Field::InPort)? as u32)));
    let named: BTreeSet<PortNo> = matched.chain(outputs).filter(|port| port.is_physical()).collect();
    let spare = (1..).map(PortNo).find(|port| !named.contains(port));
    named.into_iter().take(PORTS).chain(spare).collect()
}

/// `seed` decides the values of the free bits.
pub fn find(
    analysis: &mut Analysis,
    rule: &Arc<Rule>,
    verdict: &Verdict,
    ports: &[PortNo],
    seed: u64,
) -> RuleCover {
    let mut all = RuleCover::default();
    let (base, has_probe) = (verdict.probe().cloned(), matches!(verdict, Verdict::Distinguishable { .. }));
    for stage in [Stage::Members, Stage::NearMisses, Stage::Random].into_iter().filter(|_| rule.is_modelled())
    {
        let order = Order {
            rule: Arc::clone(rule),
            stage,
            base: base.clone(),
            has_probe,
            seed: seed << 2 | stage as u64,
        };
        let cover = analysis.cover(&order, ports);
        let covering = |case: Case| {
            let outcome = analysis.outcome(&case.packet);
            let copies =
                |form: Vec<&Emit<Header>>| form.iter().map(|it| (it.port, it.packet.clone())).collect();
            let outcomes: Vec<Vec<_>> = forms(&outcome, FORMS).ok()?.into_iter().map(copies).collect();
            // A rewrite can make a packet that no frame has, such as IPv6 with a broken chain of headers.
            let is_sound = outcomes.iter().flatten().all(|(_, copy)| packet::build(copy, b"").is_ok());
            is_sound.then_some(Covering { stage, flipped: case.flipped, packet: case.packet, outcomes })
        };
        let packets: Vec<Covering> = cover.cases.into_iter().filter_map(covering).collect();
        all.facets
            .extend(cover.aims.coverage(packets.iter().map(|it| (it.packet.clone(), it.flipped, true))));
        all.packets.extend(packets);
        all.is_capped |= cover.is_capped;
    }
    all
}
