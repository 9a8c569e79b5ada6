//! Comparing a switch's shadow with a reference ruleset.

use std::sync::Arc;

use super::event::Drift;
use crate::equiv::{self, Limits, Verdict};
use crate::formats::ofctl::rule_text;
use crate::model::{Dpid, Group, Rule, Ruleset, TableId};

/// What a switch's rules should be equivalent to.
#[derive(Clone, Debug, Default)]
pub struct Reference {
    pub rules: Ruleset,
    pub ignore: Ignore,
}

/// The rules that are left out of the comparison, on both sides.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Ignore {
    pub tables: Vec<TableId>,
    /// Each a value and a mask.
    pub cookies: Vec<(u64, u64)>,
    pub with_timeout: bool,
}

impl Ignore {
    pub(super) fn takes(&self, rule: &Rule) -> bool {
        self.tables.contains(&rule.table)
            || self.cookies.iter().any(|(value, mask)| (rule.cookie ^ value) & mask == 0)
            || self.with_timeout && rule.has_timeout()
    }
}

pub(super) struct Comparison {
    dpid: Dpid,
    rules: Vec<Arc<Rule>>,
    groups: Vec<Arc<Group>>,
    reference: Arc<Reference>,
}

pub(super) enum Compared {
    Equivalent,
    Drifted(Drift),
    Unknown(String),
}

impl Comparison {
    pub fn new(dpid: Dpid, shadow: &Ruleset, reference: Arc<Reference>) -> Self {
        let (rules, groups) = (shadow.rules().cloned().collect(), shadow.groups().cloned().collect());
        Comparison { dpid, rules, groups, reference }
    }

    pub fn run(self) -> Compared {
        let Reference { rules: reference, ignore } = &*self.reference;
        let compared = |rules: &mut dyn Iterator<Item = &Arc<Rule>>,
                        groups: &mut dyn Iterator<Item = &Arc<Group>>| {
            let mut kept: Ruleset = rules.filter(|rule| !ignore.takes(rule)).cloned().collect();
            groups.for_each(|group| _ = kept.insert_group(Arc::clone(group)));
            kept
        };
        let wanted = compared(&mut reference.rules(), &mut reference.groups());
        let live = compared(&mut self.rules.iter(), &mut self.groups.iter());
        match equiv::compare(&wanted, &live, &Limits { differences: 1, ..Limits::default() }) {
            Verdict::Equivalent => Compared::Equivalent,
            Verdict::Different { differences, .. } => match differences.into_iter().next() {
                Some(difference) => Compared::Drifted(Drift {
                    dpid: self.dpid,
                    in_port: difference.witness.in_port(),
                    expected: equiv::outcome_text(&difference.witness, &difference.a.outcome),
                    seen: equiv::outcome_text(&difference.witness, &difference.b.outcome),
                    packet: difference.frame,
                }),
                None => Compared::Unknown("no witness was found".into()),
            },
            Verdict::Unknown(why) => Compared::Unknown(match why.rules() {
                Some((_, [rule, ..])) => format!("{why}, in the rule {}", rule_text(rule)),
                _ => why.to_string(),
            }),
        }
    }
}
