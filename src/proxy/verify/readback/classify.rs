//! Naming the differences between a listing and the shadow: missing, moved, altered or unexpected.

use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use crate::formats::ofctl::instructions_text;
use crate::model::{Change, Rule, RuleKey};
use crate::proxy::describe;
use crate::proxy::event::FaultKind;
use crate::proxy::verify::finding::Finding;
use crate::proxy::verify::spelling::lists_instructions;

/// A rule that is listed at another priority is one finding, not a missing rule and an unexpected one. So are two
/// rules that have swapped priorities.
pub fn classify(
    missing: Vec<Arc<Rule>>,
    extra: Vec<Arc<Rule>>,
    altered: Vec<(Arc<Rule>, Arc<Rule>)>,
) -> Vec<Finding> {
    let actions = |rule: &Rule| format!("actions={}", instructions_text(&rule.instructions));
    let alter = |sent: &Arc<Rule>, listed: &Arc<Rule>| Change::Rule {
        before: Some(Arc::clone(sent)),
        after: Some(Arc::clone(listed)),
    };
    // The rules that are listed and should not be, by table and match. Each may be a rule that has only moved.
    let mut strays: FxHashMap<_, Vec<&Arc<Rule>>> = FxHashMap::default();
    for rule in extra.iter().chain(altered.iter().map(|(_, listed)| listed)) {
        strays.entry((rule.table, &rule.matches)).or_default().push(rule);
    }
    let mut moves: FxHashMap<RuleKey, &Arc<Rule>> = FxHashMap::default();
    let absent = || missing.iter().chain(altered.iter().map(|(sent, _)| sent));
    for sent in absent() {
        let Some(listed) = strays.get_mut(&(sent.table, &sent.matches)) else { continue };
        let moved = listed.iter().position(|rule| {
            rule.priority != sent.priority && lists_instructions(&sent.instructions, &rule.instructions)
        });
        moves.extend(moved.map(|at| (RuleKey::of(sent), listed.swap_remove(at))));
    }
    // The rules by table, priority and new priority, to find the partner in a swap.
    let mut by_step: FxHashMap<_, Vec<&Arc<Rule>>> = FxHashMap::default();
    for sent in absent() {
        by_step
            .entry((sent.table, sent.priority, moves.get(&RuleKey::of(sent)).map(|to| to.priority)))
            .or_default()
            .push(sent);
    }

    let listed_at: FxHashMap<RuleKey, &Arc<Rule>> =
        altered.iter().map(|(sent, listed)| (RuleKey::of(sent), listed)).collect();
    let is_extra: FxHashSet<RuleKey> = extra.iter().map(RuleKey::of).collect();
    // The changes that take a rule from its place to the one where it is listed.
    let relocate = |sent: &Arc<Rule>, to: &Arc<Rule>| {
        let vacated = listed_at
            .get(&RuleKey::of(sent))
            .map_or(Change::removed(Arc::clone(sent)), |listed| alter(sent, listed));
        [Some(vacated), is_extra.contains(&RuleKey::of(to)).then(|| Change::added(Arc::clone(to)))]
            .into_iter()
            .flatten()
    };
    let (mut findings, mut named) = (Vec::new(), FxHashSet::default());
    let mut in_order: Vec<&Arc<Rule>> = absent().collect();
    in_order.sort_by(|a, b| a.precedence(b));
    for sent in in_order {
        let key = RuleKey::of(sent);
        if !named.insert(key.clone()) {
            continue;
        }
        findings.push(match (moves.get(&key), listed_at.get(&key)) {
            (Some(to), _) => {
                let partner =
                    by_step.get_mut(&(sent.table, to.priority, Some(sent.priority))).and_then(Vec::pop);
                let mut changes: Vec<Change> = relocate(sent, to).collect();
                let mut seen = format!("the switch lists it at priority {}", to.priority);
                if let Some((other, other_to)) =
                    partner.and_then(|other| Some((other, moves.get(&RuleKey::of(other))?)))
                {
                    named.insert(RuleKey::of(other));
                    changes.extend(relocate(other, other_to));
                    seen += &format!(", and {} at priority {}", describe::entry(other), sent.priority);
                }
                let finding = Finding::new(
                    FaultKind::Priority,
                    Arc::clone(sent),
                    changes,
                    format!("priority {}", sent.priority),
                    seen,
                );
                Finding { other: partner.cloned(), ..finding }
            }
            (None, Some(listed)) => Finding::new(
                FaultKind::Action,
                Arc::clone(sent),
                vec![alter(sent, listed)],
                actions(sent),
                format!("the switch lists {}", actions(listed)),
            ),
            (None, None) => {
                let changes = vec![Change::removed(Arc::clone(sent))];
                Finding::new(
                    FaultKind::Missing,
                    Arc::clone(sent),
                    changes,
                    format!("a rule with {}", actions(sent)),
                    "the switch does not list it".into(),
                )
            }
        });
    }
    let claimed: FxHashSet<RuleKey> = moves.values().map(|rule| RuleKey::of(rule)).collect();
    for rule in extra.iter().filter(|rule| !claimed.contains(&RuleKey::of(rule))) {
        let (expected, seen) =
            ("no such rule".into(), format!("the switch lists one with {}", actions(rule)));
        findings.push(Finding::new(
            FaultKind::Unexpected,
            Arc::clone(rule),
            vec![Change::added(Arc::clone(rule))],
            expected,
            seen,
        ));
    }
    findings
}
