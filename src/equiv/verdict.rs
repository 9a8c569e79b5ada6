//! What a comparison can find, and what it may spend.

use std::sync::Arc;

use crate::model::{Header, Match, Rule};
use crate::pipeline::{Trace, Unmodelled};

/// Bounds on one comparison. They count work, not time, so a verdict does not depend on the machine.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Memory, in diagram nodes of about 30 bytes.
    pub nodes: usize,
    /// Time, in steps of some tens of nanoseconds.
    pub steps: u64,
    /// How many differences to explain. At least one always is.
    pub differences: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Limits { nodes: 16 << 20, steps: 400 << 20, differences: 10 }
    }
}

#[derive(Clone, Debug)]
pub enum Verdict {
    /// Proved: every packet that can exist has one outcome under both.
    Equivalent,
    /// There is at least one difference. `more` is set where some are left out.
    Different { differences: Vec<Difference>, more: bool },
    /// No packet surely differs, but there is no proof.
    Unknown(Undecided),
}

/// One of the two rulesets, in the order given.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    A,
    B,
}

#[derive(Clone, Debug)]
pub struct Difference {
    /// A packet, with its ingress port, whose two traces have different outcomes.
    pub witness: Header,
    /// The witness as an Ethernet frame.
    pub frame: Vec<u8>,
    /// The traffic that the rules on both paths match, as it enters the switch.
    pub traffic: Match,
    /// Whether all of `traffic` differs. If not, higher rules take some of it, or some comes out alike.
    pub whole: bool,
    pub a: Trace,
    pub b: Trace,
}

/// Why a comparison has neither a proof nor a difference.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Undecided {
    /// Some packet reaches this rule, and the model cannot follow it.
    #[error("{why}")]
    Unmodelled { side: Side, rule: Arc<Rule>, why: Unmodelled },
    /// Some packet matches both rules, and its outcome depends on which the switch picks.
    #[error("two rules of one priority overlap and act differently, which OpenFlow leaves undefined")]
    Overlap { side: Side, rules: [Arc<Rule>; 2], packet: Box<Header> },
    /// The outcomes differ only for headers from which no frame could be built.
    #[error("the only differences found are for headers that could not be made into a frame, such as {0:?}")]
    Unconfirmed(Box<Header>),
    #[error("the work is past the limit on time or memory")]
    Limit,
}

impl Undecided {
    /// The rules to blame, and whose they are.
    pub fn rules(&self) -> Option<(Side, &[Arc<Rule>])> {
        match self {
            Undecided::Unmodelled { side, rule, .. } => Some((*side, std::slice::from_ref(rule))),
            Undecided::Overlap { side, rules, .. } => Some((*side, rules)),
            Undecided::Unconfirmed(_) | Undecided::Limit => None,
        }
    }
}
