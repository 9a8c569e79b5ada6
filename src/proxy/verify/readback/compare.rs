//! Comparing a listing with the shadow. Nothing here changes anything.
//!
//! A difference is a finding only if nothing else explains it: a change in flight, a timeout, the switch's own
//! spelling of a rule, or a rule that it learned. What is explained comes back as a [`Fact`] for the shadow to
//! follow. The caller accepts the facts of one step before it takes the next: [`respellings`], [`explain`], and
//! then [`findings`].

use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::classify::classify;
use super::listing::{Listing, Purpose, Usage};
use crate::model::{Change, Group, GroupId, Rule, RuleKey, Ruleset};
use crate::proxy::subject::Subject;
use crate::proxy::time::Time;
use crate::proxy::verify::expected::{Expected, Fact, Provenance, Record};
use crate::proxy::verify::finding::Finding;
use crate::proxy::verify::spelling::{lists_group, lists_instructions};
use crate::wire::extension;

/// The most listed rules of one table, priority and cookie that a rule is looked for among, under another spelling.
const SPELLINGS: usize = 256;

/// The rules that the shadow and a listing disagree on, in lookup order.
pub struct Differences {
    pub missing: Vec<Arc<Rule>>,
    extra: Vec<Arc<Rule>>,
    altered: Vec<(Arc<Rule>, Arc<Rule>)>,
}

/// The shadow's rules that a listing should have and lacks, in lookup order.
pub fn unlisted(listing: &Listing, expected: &Expected) -> Vec<Arc<Rule>> {
    let whole = expected.records().iter().filter(|_| listing.purpose.lists_everything());
    let piece = listing
        .scope
        .iter()
        .filter(|_| listing.purpose == Purpose::MonitorPiece)
        .flat_map(|scope| &scope.rules);
    let records = whole.chain(piece.filter_map(|rule| expected.records().get(rule)));
    let has_run_out = |record: &Record| expected.records().may_have_expired(record.rule(), listing.started);
    let unlisted = records.filter(|record| {
        record.listed_in() != listing.number && (!listing.may_omit(record.rule()) || has_run_out(record))
    });
    let mut rules: Vec<Arc<Rule>> = unlisted.map(|record| Arc::clone(record.rule())).collect();
    rules.sort_unstable_by(|a, b| a.precedence(b));
    rules.dedup();
    rules
}

/// The changes that would make the shadow's groups those that are listed.
pub fn group_changes(listing: &Listing, shadow: &Ruleset) -> Vec<Change> {
    let Some(listed) = &listing.groups else { return Vec::new() };
    let mut listed: FxHashMap<GroupId, &Group> = listed.iter().map(|group| (group.id, group)).collect();
    let mut changes = Vec::new();
    for sent in shadow.groups() {
        let group = listed.remove(&sent.id);
        if !group.is_some_and(|group| lists_group(sent, group)) {
            changes
                .push(Change::Group { before: Some(Arc::clone(sent)), after: group.cloned().map(Arc::new) });
        }
    }
    changes.extend(
        listed
            .into_values()
            .map(|group| Change::Group { before: None, after: Some(Arc::new(group.clone())) }),
    );
    changes
}

/// Finds the new rules that the switch lists in its own spelling, and takes them out of the listing's differences.
///
/// Switches list an extension field as a standard one, drop one that means nothing, or widen a mask. We cannot
/// tell whether such a rule is the same, so the first listing after it was sent is taken to be right.
pub fn respellings(listing: &mut Listing, expected: &Expected, loses_cookies: bool) -> Vec<Fact> {
    let place = |rule: &Rule| (rule.table, rule.priority, if loses_cookies { 0 } else { rule.cookie });
    let is_new = |rule: &Arc<Rule>| {
        let record = expected.records().get(rule);
        record
            .is_some_and(|record| record.provenance() == Provenance::Sent && Arc::ptr_eq(record.rule(), rule))
            && !listing.unsettled.contains(&Subject::of(rule))
    };
    let is_opaque = |rule: &Rule| rule.instructions.opaque_parts().next().is_some();
    let mut pairs: Vec<_> = listing
        .altered
        .extract_if(.., |(sent, listed)| is_new(sent) && (is_opaque(sent) || is_opaque(listed)))
        .collect();

    let unlisted = if listing.extra.is_empty() { Vec::new() } else { unlisted(listing, expected) };
    let mut places: FxHashMap<_, Vec<Arc<Rule>>> = FxHashMap::default();
    for key in listing.extra.keys().filter(|_| !unlisted.is_empty()) {
        if !listing.unsettled.contains(&Subject::Rule(key.clone())) {
            places.entry(place(key)).or_default().push(Arc::clone(&key.0));
        }
    }
    for sent in unlisted.into_iter().filter(is_new) {
        let Some(listed) = places.get_mut(&place(&sent)) else { continue };
        // A candidate overlaps the rule. One with the same instructions is better than one that cannot be compared.
        let rank = |rule: &Rule| {
            let acts_alike = lists_instructions(&sent.instructions, &rule.instructions);
            let may_act_alike = acts_alike || !rule.is_modelled() || !sent.is_modelled();
            (may_act_alike && rule.matches.overlaps(&sent.matches)).then_some(acts_alike)
        };
        let best = listed
            .iter()
            .enumerate()
            .rev()
            .take(SPELLINGS)
            .filter_map(|(at, rule)| Some((rank(rule)?, at)))
            .max();
        pairs.extend(best.map(|(_, at)| (sent, listed.swap_remove(at))));
    }
    for (_, listed) in &pairs {
        listing.extra.remove(&RuleKey::of(listed));
    }
    pairs.into_iter().map(|(sent, listed)| Fact::Respelled { sent, listed, read: listing.number }).collect()
}

/// Divides the differences into those that timeouts and `learn` actions explain, and the rest.
pub fn explain(listing: &Listing, expected: &Expected, now: Time) -> (Vec<Fact>, Differences) {
    let records = expected.records();
    let is_settled = |rule: &Arc<Rule>| listing.is_settled(&Subject::of(rule), expected);
    let mut missing = unlisted(listing, expected);
    missing.retain(is_settled);
    let extra = listing.extra.keys().map(|key| Arc::clone(&key.0));
    let mut extra: Vec<_> = extra.filter(|rule| is_settled(rule) && records.get(rule).is_none()).collect();
    extra.sort_unstable_by(|a, b| a.precedence(b));
    let mut altered: Vec<_> = listing.altered.iter().filter(|(sent, _)| is_settled(sent)).cloned().collect();
    altered.sort_unstable_by(|a, b| a.0.precedence(&b.0));

    let may_have_ended = |rule: &mut Arc<Rule>| {
        records.may_have_expired(rule, now)
            || rule.instructions.opaque_parts().any(extension::is_fin_timeout)
            || records.get(rule).is_some_and(|record| record.provenance() == Provenance::Learned)
    };
    let mut facts: Vec<Fact> =
        missing.extract_if(.., may_have_ended).map(|rule| Fact::Change(Change::removed(rule))).collect();
    let learned = extra.extract_if(.., |rule| records.switch_learns(rule.table));
    let relearned =
        altered.extract_if(.., |(sent, _)| records.switch_learns(sent.table)).map(|(_, listed)| listed);
    facts.extend(learned.chain(relearned).map(|rule| {
        let Usage { age, packets } = listing.extra.get(&RuleKey::of(&rule)).copied().unwrap_or_default();
        Fact::Found { rule: Rule::clone(&rule), age, packets, read: listing.number }
    }));
    (facts, Differences { missing, extra, altered })
}

/// Names the differences that are left.
pub fn findings(differences: Differences) -> Vec<Finding> {
    classify(differences.missing, differences.extra, differences.altered)
}
