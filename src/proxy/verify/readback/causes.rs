//! Groups and meters that a listing lacks or has wrong.
//!
//! A switch that loses one also drops the rules that use it. Those are part of its fault, and no faults of their own.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::compare::group_changes;
use super::listing::Listing;
use crate::formats::ofctl::{group_text, meter_text};
use crate::model::{Action, Change, GroupId, Meter, MeterId, PortNo, Rule, Ruleset};
use crate::proxy::event::FaultKind;
use crate::proxy::subject::Subject;
use crate::proxy::verify::expected::Expected;
use crate::proxy::verify::finding::Finding;

/// The most groups that are looked at to find a rule that uses one.
const PARENT_GROUPS: usize = 64;

#[derive(Default)]
pub struct Causes {
    /// Each meter as it was sent, and as the switch first listed that. Hardware rounds rates and bursts, so only a
    /// later change is a fault.
    meters: FxHashMap<MeterId, (Arc<Meter>, Meter)>,
}

impl Causes {
    /// Takes a meter to be right only when it is listed just as it was sent, since it is known to have been changed.
    pub fn distrust(&mut self, meter: &Arc<Meter>) {
        self.meters.insert(meter.id, (Arc::clone(meter), Meter::clone(meter)));
    }

    /// Names the groups and meters at fault, and takes the rules that went with them out of `missing`.
    pub fn findings(
        &mut self,
        missing: &mut Vec<Arc<Rule>>,
        listing: &Listing,
        expected: &Expected,
    ) -> Vec<Finding> {
        let (shadow, mut findings) = (expected.shadow(), Vec::new());
        let mut users = Users::of(missing);
        for change in group_changes(listing, shadow) {
            let Change::Group { before: Some(sent), after: listed } = &change else { continue };
            let subject = Subject::Group(sent.id);
            if listing.is_settled(&subject, expected) {
                let gone = if listed.is_none() { users.take(&subject) } else { Vec::new() };
                let texts = (group_text(sent), listed.as_deref().map(group_text));
                let user = || group_user(shadow, sent.id);
                findings.extend(finding(subject, change.clone(), texts, gone, user));
            }
        }
        self.meters.retain(|&id, (sent, _)| shadow.meter(id) == Some(sent));
        let Some(listed) = &listing.meters else { return users.finish(missing, findings) };
        let listed: FxHashMap<MeterId, &Meter> = listed.iter().map(|meter| (meter.id, meter)).collect();
        for sent in shadow.meters().filter(|sent| listing.is_settled(&Subject::Meter(sent.id), expected)) {
            let (subject, listed) = (Subject::Meter(sent.id), listed.get(&sent.id).copied());
            let gone = if listed.is_none() { users.take(&subject) } else { Vec::new() };
            let is_wrong = match listed {
                Some(meter) => {
                    self.meters.entry(sent.id).or_insert((Arc::clone(sent), meter.clone())).1 != *meter
                }
                // A switch may leave some meters out of its list, such as the controller's.
                None => !gone.is_empty() || self.meters.contains_key(&sent.id),
            };
            if is_wrong {
                let change =
                    Change::Meter { before: Some(Arc::clone(sent)), after: listed.cloned().map(Arc::new) };
                let texts = (meter_text(sent), listed.map(meter_text));
                findings.extend(finding(subject, change, texts, gone, || meter_user(shadow, sent.id)));
            }
        }
        users.finish(missing, findings)
    }
}

/// The missing rules, by the groups and meters that they use. Each can be taken once.
struct Users {
    rules: Vec<Option<Arc<Rule>>>,
    places: FxHashMap<Subject, Vec<usize>>,
}

impl Users {
    fn of(missing: &mut Vec<Arc<Rule>>) -> Users {
        let mut places: FxHashMap<Subject, Vec<usize>> = FxHashMap::default();
        for (at, rule) in missing.iter().enumerate() {
            let groups = rule.instructions.actions().filter_map(|action| match *action {
                Action::Group(id) => Some(Subject::Group(id)),
                _ => None,
            });
            groups
                .chain(rule.instructions.meter.map(Subject::Meter))
                .for_each(|used| places.entry(used).or_default().push(at));
        }
        Users { rules: missing.drain(..).map(Some).collect(), places }
    }

    fn take(&mut self, used: &Subject) -> Vec<Arc<Rule>> {
        self.places.remove(used).into_iter().flatten().filter_map(|at| self.rules[at].take()).collect()
    }

    /// Gives back the rules that are left, and the findings in an order that does not change between listings.
    fn finish(self, missing: &mut Vec<Arc<Rule>>, mut findings: Vec<Finding>) -> Vec<Finding> {
        missing.extend(self.rules.into_iter().flatten());
        findings.sort_by_key(Finding::subject);
        findings
    }
}

/// The finding for a group or a meter, given as it was sent and as it is listed. There is none if no rule uses it.
fn finding(
    subject: Subject,
    change: Change,
    (sent, listed): (String, Option<String>),
    gone: Vec<Arc<Rule>>,
    user: impl FnOnce() -> Option<Arc<Rule>>,
) -> Option<Finding> {
    let rule = gone.first().cloned().or_else(user)?;
    let what = if let Subject::Meter(_) = subject { "meter" } else { "group" };
    let seen = match (listed, gone.len()) {
        (Some(listed), _) => format!("the switch lists {listed}"),
        (None, 0) => format!("the switch does not list that {what}"),
        (None, 1) => format!("the switch does not list that {what}, nor the rule that uses it"),
        (None, rules) => format!("the switch does not list that {what}, nor the {rules} rules that use it"),
    };
    let kind = if gone.is_empty() { FaultKind::Action } else { FaultKind::Missing };
    let changes = [change].into_iter().chain(gone.into_iter().map(Change::removed)).collect();
    Some(Finding { cause: Some(subject), ..Finding::new(kind, rule, changes, sent, seen) })
}

fn first_rule(rules: &Ruleset, wanted: impl Fn(&Rule) -> bool) -> Option<Arc<Rule>> {
    rules.rules().filter(|rule| wanted(rule)).min_by(|a, b| a.precedence(b)).cloned()
}

fn meter_user(rules: &Ruleset, meter: MeterId) -> Option<Arc<Rule>> {
    first_rule(rules, |rule| {
        rule.instructions.meter == Some(meter)
            || meter == MeterId::CONTROLLER && rule.instructions.outputs_to(PortNo::CONTROLLER)
    })
}

/// A rule that sends packets to a group, directly or through other groups.
fn group_user(rules: &Ruleset, group: GroupId) -> Option<Arc<Rule>> {
    let mut groups = vec![group];
    for at in 0..PARENT_GROUPS {
        let group = *groups.get(at)?;
        if let Some(rule) = first_rule(rules, |rule| rule.instructions.uses_group(group)) {
            return Some(rule);
        }
        let parents = rules.groups().filter(|parent| {
            parent.buckets.iter().any(|bucket| bucket.actions.contains(&Action::Group(group)))
        });
        groups.extend(parents.map(|parent| parent.id).take(PARENT_GROUPS));
    }
    None
}
