//! Packets that between them test the whole of a rule, and its edges.
//!
//! One probe finds a rule that is wholly gone. A rule that has lost part of its packets is found by *members* of its
//! probe set, and one that takes too many by *near misses*, which differ from its match in one bit.
//!
//! | Part | Its job |
//! |---|---|
//! | `members`, `near` | Finding each kind of packet. |
//! | `trial` | Checking one packet, and searching where the set gives none. |
//! | `variety` | The kinds of packet, and harmless values for free bits. |
//! | `coverage` | What has been tried, and what cannot be. |

mod coverage;
mod members;
mod near;
mod trial;
pub(crate) mod variety;

use std::sync::Arc;

pub use coverage::{Aims, Covered, Facet};
use fastrand::Rng;
use members::Members;
use trial::Trial;

use super::context::SearchContext;
use super::judge::Purpose;
use super::sets::Sets;
use super::side::PRESENT;
use crate::model::{Field, Header, Match, PortNo, Rule};
use crate::pipeline::steps;

/// How many BDD nodes are visited in the time of a search step, and how many steps take about a microsecond.
const NODES_A_STEP: u64 = 6;
const STEPS_A_MICROSECOND: u64 = 2;
/// How many searches' worth of steps one stage of a cover may take.
const SEARCHES: u64 = 16;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Stage {
    /// Each ingress port, protocol, tag carrier and select bucket, and each free bit both ways.
    #[default]
    Members,
    NearMisses,
    /// For faults that depend on several bits.
    Random,
}

/// One bit of a field. The lowest is 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Bit {
    pub field: Field,
    pub index: u8,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Case {
    pub packet: Header,
    /// For a near miss, the bit in which it differs from the rule's match.
    pub flipped: Option<Bit>,
}

/// One stage of a rule's cover.
#[derive(Clone, Debug, Default)]
pub struct Cover {
    pub cases: Vec<Case>,
    pub aims: Aims,
    /// Whether the rule's probe set has passed a cap, so that the search has stood in for part of it.
    pub is_capped: bool,
}

/// What a cover is wanted for.
#[derive(Clone, Debug)]
pub struct Order {
    pub rule: Arc<Rule>,
    pub stage: Stage,
    /// The rule's first probe, or else any packet that hits it.
    pub base: Option<Header>,
    /// Whether the rule has a first probe. If not, it has no members either.
    pub has_probe: bool,
    pub seed: u64,
}

/// Carries out an order, and adds about the microseconds that it took to `spent`. `None` means that the reach sets are
/// not ready, and that it should be given again. The context's alternative must be the ruleset without the rule.
pub(super) fn cover(
    order: &Order,
    ports: &[PortNo],
    context: SearchContext<'_>,
    purpose: Purpose<'_>,
    sets: &mut Sets,
    spent: &mut u64,
) -> Option<Cover> {
    let Order { rule, stage, has_probe, .. } = order;
    let mut nodes = 0;
    let set = has_probe.then(|| sets.probe_set(rule, context, purpose, &mut nodes));
    *spent += nodes as u64 / NODES_A_STEP / STEPS_A_MICROSECOND;
    let set = set.map_or(Some(None), |set| set.map(Some))?;

    let base = order.base.clone().unwrap_or_else(|| {
        let plain = variety::settled(&super::preference::preferred());
        variety::moved_into(&plain, &context.upkeep.layout.on_entry(rule))
    });
    let present = context.sides()[PRESENT];
    let passed = steps(&present, &base).filter_map(|step| step.rule).filter(|_| order.base.is_some());
    let idle = passed.filter(|hit| hit.idle_timeout != 0).collect();
    let ports: Vec<Match> = ports.iter().map(|port| Match::any().with(Field::InPort, port.0)).collect();
    let mut trial = Trial { purpose, rule, base: &base, ports: &ports, idle, spent: 0 };
    let (mut rng, budget) = (Rng::with_seed(order.seed), SEARCHES * context.budget);

    let members = set.as_ref().map(|set| Members::new(context, &mut trial, set, &mut rng, budget));
    let (packets, aims) = match stage {
        Stage::Members => members.map(Members::cover).unwrap_or_default(),
        Stage::NearMisses | Stage::Random => {
            (members.map(Members::random).unwrap_or_default(), Aims::default())
        }
    };
    let (cases, aims) = if *stage == Stage::NearMisses {
        let hits: Vec<Header> = packets.into_iter().take(2).chain([base.clone()]).collect();
        near::near_misses(hits, context, &mut trial, &mut rng, budget)
    } else {
        (packets.into_iter().map(|packet| Case { packet, flipped: None }).collect(), aims)
    };
    *spent += trial.spent / STEPS_A_MICROSECOND;
    Some(Cover { cases, aims, is_capped: set.is_some_and(|set| !set.is_whole()) })
}
