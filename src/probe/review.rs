//! Keeping a costly plan up to date by difference.
//!
//! A plan is costly when some of its searches came up short, since that takes trying every way through the pipeline.
//! After a change, such a search can do better only among the packets that match the changed rule. So it is made again
//! for those alone, and if it comes up short once more, the plan stands.

use std::collections::VecDeque;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::dependencies::{Dependencies, DependenciesBuilder};
use super::upkeep::Upkeep;
use super::{Entry, NoProbe};
use crate::model::{Change, Field, Instructions, Match, Rule, RuleKey, TableId};

/// A plan that took fewer steps than this is as quick to make again.
const COSTLY: u64 = 150;
/// So is one with more changes than this to look into.
const DIFFERENCES: usize = 8;
/// The most rules of one kind that are kept as models for others.
const EXEMPLARS: usize = 4;

/// What a search was for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Sought {
    Proof,
    Counter,
    /// These two were only to say why there is no probe.
    Hit,
    Difference,
    /// There was no search, since the rule's own table shows that it has no probe.
    OwnTable,
}

/// A search that found nothing, or a probe that could be bettered.
#[derive(Clone)]
pub(super) struct Shortfall {
    pub sought: Sought,
    pub alternative: Vec<Change>,
    /// What its packets had to match in the rule's table.
    pub within: Match,
    pub may_refresh_all: bool,
    /// The way in of what it found, and whether that rests on silence. Less is better.
    pub result: Result<(Entry, bool), NoProbe>,
}

/// The plan of a rule that is like another but for one field. See [`likeness`](super::likeness).
pub(super) struct Model<'a> {
    pub field: Field,
    pub shortfalls: &'a [Shortfall],
    pub dependencies: &'a Dependencies,
}

impl Model<'_> {
    /// Why a search for the other rule would fail, if it has for this one. What that rests on is then added.
    pub fn repeat(&self, search: &Shortfall, dependencies: &mut DependenciesBuilder) -> Option<NoProbe> {
        // A swap's first change is the subject's own, and its second names the lower rule.
        let shape = |it: &Shortfall| {
            let is_loss = matches!(it.alternative[..], [Change::Rule { after: None, .. }, ..]);
            let within = it.within.clone().with_masked(self.field, 0, 0);
            (it.sought, it.may_refresh_all, is_loss, it.alternative.get(1).cloned(), within)
        };
        let why = self.shortfalls.iter().find(|it| shape(it) == shape(search))?.result.clone().err()?;
        // These two rest on further searches, which are short.
        if matches!(why, NoProbe::NeverReached | NoProbe::SameOutcome(_)) && search.sought == Sought::Proof {
            return None;
        }
        dependencies.inherit(self.dependencies, self.field);
        dependencies.steps += COSTLY;
        dependencies.shortfalls.push(Shortfall { result: Err(why.clone()), ..search.clone() });
        Some(why)
    }
}

struct Costly {
    shortfalls: Box<[Shortfall]>,
    /// The rules that have come or gone since, and may have opened a way.
    changed: Vec<Arc<Rule>>,
}

/// A rule whose plan's shortfalls are to be looked into, for some changed rules.
pub(super) struct Review<'a> {
    pub rule: Arc<Rule>,
    pub changed: Vec<Arc<Rule>>,
    pub shortfalls: &'a [Shortfall],
}

#[derive(Default)]
pub(super) struct Reviews {
    plans: FxHashMap<RuleKey, Costly>,
    /// The rules with changes to look into. One may have gone, or been planned, since it was queued.
    queue: VecDeque<RuleKey>,
    /// By table and instructions, some rules whose plans took longer than it takes to see whether another is like them.
    exemplars: FxHashMap<(TableId, Arc<Instructions>), Vec<RuleKey>>,
}

impl Reviews {
    /// Takes a new plan, the steps that it took, and the size of the ruleset.
    pub fn note_plan(&mut self, rule: &Arc<Rule>, shortfalls: Vec<Shortfall>, steps: u64, rules: usize) {
        self.forget(rule);
        if steps >= COSTLY {
            if steps >= rules as u64 {
                let known = self.exemplars.entry((rule.table, Arc::clone(&rule.instructions))).or_default();
                known.insert(0, RuleKey::of(rule));
                known.truncate(EXEMPLARS);
            }
            self.plans
                .insert(RuleKey::of(rule), Costly { shortfalls: shortfalls.into(), changed: Vec::new() });
        }
    }

    pub fn forget(&mut self, rule: &Arc<Rule>) {
        if let Some((planned, _)) = self.plans.remove_entry(&RuleKey::of(rule)) {
            let kind = (planned.table, Arc::clone(&planned.instructions));
            let mut known = self.exemplars.remove(&kind).unwrap_or_default();
            known.retain(|other| *other != planned);
            self.exemplars.extend((!known.is_empty()).then_some((kind, known)));
        }
    }

    /// Rules that act as this one does, with the shortfalls of their plans, where those were very costly.
    pub fn exemplars(&self, rule: &Rule) -> impl Iterator<Item = (&Arc<Rule>, &[Shortfall])> {
        let others = self.exemplars.get(&(rule.table, Arc::clone(&rule.instructions))).into_iter().flatten();
        others.filter_map(|other| {
            let plan = self.plans.get(other).filter(|plan| plan.changed.is_empty())?;
            Some((&other.0, &*plan.shortfalls))
        })
    }

    pub fn is_costly(&self, rule: &Arc<Rule>) -> bool {
        self.plans.contains_key(&RuleKey::of(rule))
    }

    /// Takes on a change that may better a rule's plan, unless the plan had better be made again.
    pub fn defer(&mut self, rule: &Arc<Rule>, changed: &Arc<Rule>, upkeep: &Upkeep) -> bool {
        let is_narrower = || !upkeep.layout.on_entry(changed).covers(&upkeep.layout.on_entry(rule));
        if self.queue.len() > 2 * self.plans.len() {
            self.queue = self
                .plans
                .iter()
                .filter(|(_, it)| !it.changed.is_empty())
                .map(|(it, _)| it.clone())
                .collect();
        }
        match self.plans.get_mut(&RuleKey::of(rule)) {
            Some(plan) if plan.changed.len() < DIFFERENCES && is_narrower() => {
                self.queue.extend(plan.changed.is_empty().then(|| RuleKey::of(rule)));
                plan.changed.push(Arc::clone(changed));
                true
            }
            _ => false,
        }
    }

    pub fn next(&mut self) -> Option<Review<'_>> {
        let has_changes = |rule: &RuleKey| self.plans.get(rule).is_some_and(|plan| !plan.changed.is_empty());
        let rule = std::iter::from_fn(|| self.queue.pop_front()).find(has_changes)?;
        let plan = self.plans.get_mut(&rule)?;
        Some(Review {
            rule: rule.0,
            changed: std::mem::take(&mut plan.changed),
            shortfalls: &plan.shortfalls,
        })
    }
}
