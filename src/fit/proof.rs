//! Judges a candidate, by packets and by proof.
//!
//! OpenFlow drops a packet that misses a table. Open vSwitch runs its action set. A fit is *portable* if it is
//! right either way, which is shown by judging it a second time with each miss spelled out as the latter.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::equiv::{Limits, Side, Undecided, Verdict, compare};
use crate::model::{Action, GroupId, Header, Instructions, Match, Rule, Ruleset};

/// The same rules on a switch that runs the action set after a miss, if that could make a difference.
pub fn running_on_miss(ruleset: &Ruleset) -> Option<Ruleset> {
    let mut written = BTreeSet::new();
    for (table, rules) in ruleset.tables() {
        let carried = written.contains(&table);
        let writing = rules
            .iter()
            .map(|rule| &rule.instructions)
            .filter(|own| !own.write.is_empty() || (carried && !own.clear));
        written.extend(writing.filter_map(|own| own.goto));
    }
    written.retain(|&table| {
        !ruleset.table(table).is_some_and(|rules| rules.iter().any(|rule| rule.matches.is_any()))
    });
    if written.is_empty() {
        return None;
    }
    let raise = |rule: &Arc<Rule>| Rule { priority: rule.priority.saturating_add(1), ..Rule::clone(rule) };
    let misses = written.into_iter().map(|table| Rule::new(table, 0, Match::any(), Instructions::default()));
    Some(equip(ruleset.rules().map(raise).chain(misses).collect(), ruleset, &[ruleset]))
}

/// Packets that a candidate gets wrong. With none, it is proved equivalent to the reference.
pub fn counterexamples(
    reference: &Ruleset,
    candidate: &Ruleset,
    portable: bool,
    limits: &Limits,
) -> Result<Vec<Header>, Undecided> {
    let against = |candidate: &Ruleset| match compare(reference, candidate, limits) {
        Verdict::Equivalent => Ok(Vec::new()),
        Verdict::Different { differences, .. } => {
            Ok(differences.into_iter().map(|found| found.witness).collect())
        }
        Verdict::Unknown(Undecided::Overlap { side: Side::B, packet, .. }) => Ok(vec![*packet]),
        Verdict::Unknown(undecided) => Err(undecided),
    };
    let found = against(candidate)?;
    match (portable && found.is_empty()).then(|| running_on_miss(candidate)).flatten() {
        Some(lenient) => against(&lenient),
        None => Ok(found),
    }
}

/// Gives rules the groups and meters that they use, and no others. The first holder of a meter wins.
pub fn equip(mut rules: Ruleset, groups: &Ruleset, meters: &[&Ruleset]) -> Ruleset {
    let group = |action: &Action| if let Action::Group(id) = *action { Some(id) } else { None };
    let mut wanted: Vec<GroupId> =
        rules.rules().flat_map(|rule| rule.instructions.actions()).filter_map(group).collect();
    while let Some(id) = wanted.pop() {
        if let Some(used) = groups.group(id).filter(|_| rules.group(id).is_none()) {
            rules.insert_group(Arc::clone(used));
            wanted.extend(
                used.buckets
                    .iter()
                    .flat_map(|bucket| bucket.actions.iter().filter_map(group).chain([bucket.watch_group])),
            );
        }
    }
    for id in rules.rules().filter_map(|rule| rule.instructions.meter).collect::<BTreeSet<_>>() {
        if let Some(meter) = meters.iter().find_map(|holder| holder.meter(id)) {
            rules.insert_meter(Arc::clone(meter));
        }
    }
    rules
}
