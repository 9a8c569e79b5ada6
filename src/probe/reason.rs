//! Why a rule has no probe.

use std::fmt;
use std::sync::Arc;

use crate::model::Rule;
use crate::pipeline::Unmodelled;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum NoProbe {
    /// It is covered: these rules above it take every packet that it matches. They are in lookup order.
    Shadowed(Vec<Arc<Rule>>),
    /// No packet that it matches comes to its table.
    NeverReached,
    /// No packet's outcome depends on it. Some fall to this rule without it; `None` is a table miss.
    SameOutcome(Option<Arc<Rule>>),
    /// The outcome changes only if a select group picks certain buckets.
    Chance,
    /// The outcome changes, but not in what a neighbour or the controller would surely see.
    Unseen,
    /// A probe would leave by an edge port, against the leak policy.
    Leak,
    /// No probe can both carry this switch's tag and take this way.
    NoCarrier,
    /// Its packets come in by no port that the switch has, or with a tunnel id, which neither a PacketOut nor a link
    /// can give to a probe.
    NoPort,
    /// A probe would keep a rule with an idle timeout alive.
    IdleTimeout,
    /// A probe would meet a rule that the query says to avoid.
    Avoided,
    /// It depends on this rule's overlap with another of the same priority, which OpenFlow leaves undefined.
    Tie(Arc<Rule>),
    /// Switches differ on what they do with the only packets that would serve.
    Disputed,
    Unmodelled(Unmodelled),
    /// The search was cut short, so there may be a probe.
    OutOfBudget,
}

impl NoProbe {
    /// The reason to give where every packet that would serve may or may not be taken by this rule: part of the
    /// rule is not modelled, or else it ties with the rule that the packet should hit.
    pub(super) fn uncertain(rule: &Arc<Rule>) -> NoProbe {
        NoProbe::unmodelled(rule).unwrap_or_else(|| NoProbe::Tie(Arc::clone(rule)))
    }

    pub(super) fn unmodelled(rule: &Rule) -> Option<NoProbe> {
        let part = rule.matches.opaque().iter().chain(rule.instructions.opaque_parts()).next()?;
        Some(NoProbe::Unmodelled(Unmodelled::Opaque(part.clone())))
    }
}

impl fmt::Display for NoProbe {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            NoProbe::Shadowed(rules) => match &rules[..] {
                [] => write!(f, "shadowed"),
                [rule] => write!(f, "shadowed by a rule of priority {}", rule.priority),
                [first, .., last] => {
                    let (count, high, low) = (rules.len(), first.priority, last.priority);
                    write!(f, "shadowed by {count} rules of priority {low} to {high}")
                }
            },
            NoProbe::NeverReached => write!(f, "no packet that it matches reaches its table"),
            NoProbe::SameOutcome(Some(rule)) => {
                write!(f, "same outcome as the rule beneath, of priority {}", rule.priority)
            }
            NoProbe::SameOutcome(None) => write!(f, "same outcome as a table miss"),
            NoProbe::Chance => write!(f, "the outcome changes only if a select group picks certain buckets"),
            NoProbe::Unseen => write!(f, "its effect cannot be seen at a neighbour or the controller"),
            NoProbe::Leak => write!(f, "a probe would leave by an edge port, against the leak policy"),
            NoProbe::NoCarrier => write!(f, "no field is left to carry the probe's tag"),
            NoProbe::NoPort => {
                write!(f, "its packets come in by no port that the switch has, or with a tunnel id")
            }
            NoProbe::IdleTimeout => write!(f, "a probe would refresh an idle timeout"),
            NoProbe::Avoided => write!(f, "a probe would meet a rule that is in doubt"),
            NoProbe::Tie(rule) => write!(
                f,
                "overlapping rules of priority {} in table {} leave the outcome undefined",
                rule.priority, rule.table
            ),
            NoProbe::Disputed => write!(f, "switches differ on what they do with its packets"),
            NoProbe::Unmodelled(why) => why.fmt(f),
            NoProbe::OutOfBudget => write!(f, "the search ran out of budget"),
        }
    }
}
