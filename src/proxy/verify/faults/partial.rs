//! Faults that are less than the loss of a whole rule: it fails for some packets, it takes packets that are not its
//! own, or one bucket of its select group fails. Nothing here changes anything.

use std::cmp::Reverse;
use std::sync::Arc;

use rustc_hash::FxHashSet;

use super::extent::{Extent, fields_text};
use super::observed::{Observation, Observed};
use crate::model::{Action, Change, Field, Group, GroupKind, Match, Rule};
use crate::probe::{Bit, Query, cut_short};
use crate::proxy::event::FaultKind;
use crate::proxy::subject::Subject;
use crate::proxy::verify::env::Env;
use crate::proxy::verify::expected::Expected;
use crate::proxy::verify::finding::{unknown_action, unknown_group, unknown_rule};
use crate::proxy::verify::predict::{agrees, passage};

/// The most rules that are suspected of taking one probe.
const TAKERS: usize = 32;
/// How many extents are tested against the other rules on the symptom's way.
const CROSS_CHECKED: usize = 4;
/// A bucket has failed if it would otherwise have gone unseen by a chance no greater than this.
const UNSEEN_BY_CHANCE: f64 = 1e-4;
/// To be blamed for the failures of several other rules, one bit must tell this many ways that fail from this many
/// probes that pass. Some bit will tell fewer apart by chance.
const WAYS_TO_OVERRULE: usize = 3;
const PASSES_TO_OVERRULE: usize = 6;

pub struct Part {
    pub kind: FaultKind,
    pub rule: Arc<Rule>,
    pub cause: Option<Subject>,
    /// These make all of the rule unknown, so that no other probe relies on the part that works.
    pub changes: Vec<Change>,
    pub words: String,
}

/// A rule that would take a probe if it ignored one bit of its match.
#[derive(Clone)]
pub struct Taker {
    pub rule: Arc<Rule>,
    bit: Bit,
    /// The same rule for just the packets that it would gain.
    pub flipped: Arc<Rule>,
}

impl Taker {
    /// Those that would give just what came back of a failed probe.
    pub fn all(failed: &Observation, expected: &Expected, env: &Env<'_>) -> Vec<Taker> {
        let mut takers = Vec::new();
        for step in &failed.prediction.steps {
            let Some(table) = expected.shadow().table(step.table) else { continue };
            let floor = step.rule.as_ref().map_or(0, |hit| hit.priority);
            for &field in Field::MATCHABLE.iter().filter(|&&field| step.header.has(field)) {
                env.effort.spend(field.bits() as usize / 2);
                for bit in (0..field.bits() as u8).map(|index| Bit { field, index }) {
                    let near = step.header.clone().with(field, step.header.get(field) ^ bit.mask());
                    table.for_matching(&near, |rule| {
                        if rule.priority >= floor && rule.is_modelled() && !rule.matches.matches(&step.header)
                        {
                            takers.push(Taker { rule: Arc::clone(rule), bit, flipped: bit.flipped_in(rule) });
                        }
                    });
                }
            }
        }
        let explains = |taker: &Taker| {
            let view = passage(&failed.prediction.header, &[taker.change()], expected, env).heard(env);
            view.is_some_and(|view| agrees(&view, &failed.seen))
        };
        takers.into_iter().take(8 * TAKERS).filter(explains).take(TAKERS).collect()
    }

    pub fn change(&self) -> Change {
        Change::added(Arc::clone(&self.flipped))
    }

    pub fn part(&self, expected: &Expected) -> Part {
        let (value, _) = self.flipped.matches.get(self.bit.field).unwrap_or_default();
        let gained = Match::any().with_masked(self.bit.field, value, self.bit.mask());
        let before = expected.shadow().get(&self.flipped).cloned();
        Part {
            kind: FaultKind::Action,
            rule: Arc::clone(&self.rule),
            cause: None,
            changes: vec![
                unknown_action(&self.rule),
                Change::Rule { before, after: Some(unknown_rule(&self.flipped)) },
            ],
            words: format!("also takes {}", fields_text(&gained, &self.rule)),
        }
    }
}

/// The takers that no probe contradicts and that explain the most other failures, with how many that is.
pub fn best_takers<'t>(takers: &'t [Taker], observed: &Observed<'_>) -> (usize, Vec<&'t Taker>) {
    let weigh = |taker: &'t Taker| {
        let explains = |it: &Observation| observed.explains(&[taker.change()], it);
        let fits = explains(observed.main) == Some(true)
            && observed.passed.iter().all(|it| explains(it) != Some(false));
        fits.then(|| (observed.failed.iter().filter(|it| explains(it) == Some(true)).count(), taker))
    };
    let fitting: Vec<_> = takers.iter().filter_map(weigh).collect();
    let most = fitting.iter().map(|&(explained, _)| explained).max().unwrap_or(0);
    (most, fitting.into_iter().filter(|&(explained, _)| explained == most).map(|(_, taker)| taker).collect())
}

/// The extent of each rule on the symptom's way, the likeliest first.
pub fn extents(observed: &Observed<'_>, is_own: impl Fn(&Rule) -> bool) -> Vec<Extent> {
    let mut extents: Vec<_> =
        observed.blamable().iter().filter_map(|rule| Extent::of(rule, observed)).collect();
    // Had a rule with many ways through it failed, the failures would hardly all have met one narrower rule.
    let breadth = |rule: &Rule| {
        let meeting = observed.passed.iter().chain(&observed.failed).filter(|it| it.meets(rule));
        let ways = meeting.map(|it| it.prediction.path.iter().map(Arc::as_ptr).collect::<Vec<_>>());
        ways.collect::<FxHashSet<_>>().len()
    };
    extents.sort_by_cached_key(|it| {
        (Reverse(it.failures), it.conditions(), !it.falls_through, breadth(&it.rule), !is_own(&it.rule))
    });
    extents
}

/// Queries for probes that are in one of the likeliest extents, and keep clear of another rule on the symptom's way. They
/// fail only if that extent is right. There are none where the whole of some rule seems to fail.
pub fn cross_checks(observed: &Observed<'_>) -> Vec<(Query, Match)> {
    let (extents, path) = (extents(observed, |_| false), &observed.main.prediction.path);
    let may_refresh = observed.main.prediction.idle_rule();
    let mut queries = Vec::new();
    for extent in extents.iter().take(CROSS_CHECKED).take_while(|it| it.conditions() > 0) {
        let rule = &extent.rule;
        let change = cut_short(rule).filter(|_| !extent.falls_through);
        let change = change.unwrap_or_else(|| Change::removed(Arc::clone(rule)));
        for other in path.iter().filter(|other| !other.same_entry(rule)) {
            let (alternative, avoid) = (vec![change.clone()], vec![Arc::clone(other)]);
            queries.push((Query { alternative, avoid, may_refresh: may_refresh.cloned() }, extent.packets()));
        }
    }
    queries
}

/// Whether an extent is so plain that it is believed over the whole loss of some other rule.
pub fn is_plain(extent: &Extent) -> bool {
    let is_no_chance = extent.ways >= WAYS_TO_OVERRULE && extent.passes >= PASSES_TO_OVERRULE;
    extent.conditions() == 1 && (is_no_chance || extent.ways > 1 && extent.is_of_a_kind())
}

impl From<&Extent> for Part {
    fn from(extent: &Extent) -> Part {
        Part {
            kind: if extent.falls_through { FaultKind::Missing } else { FaultKind::Action },
            rule: Arc::clone(&extent.rule),
            cause: None,
            changes: vec![unknown_action(&extent.rule)],
            words: extent.words(),
        }
    }
}

/// The buckets of a select group on the symptom's way that no probe has come through, where others work.
pub fn dead_buckets(observed: &Observed<'_>) -> Option<Part> {
    let Observed { main, expected, env, .. } = *observed;
    let met = (main.prediction.view.forms.len() > 1)
        .then(|| passage(&main.prediction.header, &[], expected, env))?;
    let groups = met.groups().iter().filter_map(|&id| expected.rules().group(id));
    let passed: Vec<_> = observed
        .passed
        .iter()
        .filter(|it| it.prediction.path == main.prediction.path && !it.seen.is_empty())
        .collect();
    groups.filter(|group| group.kind == GroupKind::Select).find_map(|group| {
        let weight = |at: usize| f64::from(group.buckets[at].weight);
        let total: f64 = (0..group.buckets.len()).map(weight).sum();
        let is_due = |&at: &usize| (1.0 - weight(at) / total).powi(passed.len() as i32) <= UNSEEN_BY_CHANCE;
        let is_dead = |&at: &usize| {
            let alone = Group { buckets: vec![group.buckets[at].clone()], ..Group::clone(group) };
            let alone = [Change::Group { before: Some(Arc::clone(group)), after: Some(Arc::new(alone)) }];
            let is_seen = passage(&main.prediction.header, &alone, expected, env).view.is_some_and(|view| {
                view.forms.iter().all(|form| !form.is_empty() && main.prediction.view.forms.contains(form))
            });
            is_seen && passed.iter().all(|it| observed.explains(&alone, it) == Some(false))
        };
        let dead: Vec<String> =
            (0..group.buckets.len()).filter(is_due).filter(is_dead).map(|at| at.to_string()).collect();
        let (buckets, verb) = match (dead.len(), main.seen.is_empty()) {
            (0, _) => return None,
            (1, true) => ("bucket", "drops"),
            (1, false) => ("bucket", "acts wrongly"),
            (_, true) => ("buckets", "drop"),
            (_, false) => ("buckets", "act wrongly"),
        };
        let uses_group =
            |rule: &&Arc<Rule>| rule.instructions.actions().any(|it| matches!(it, Action::Group(_)));
        Some(Part {
            kind: FaultKind::Action,
            rule: Arc::clone(main.prediction.path.iter().rfind(uses_group)?),
            cause: Some(Subject::Group(group.id)),
            changes: vec![unknown_group(group)],
            words: format!("{buckets} {} of group {} {verb}", dead.join(", "), group.id),
        })
    })
}
