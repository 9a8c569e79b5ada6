//! A ruleset, and which of its rules need their answer found again.

use std::collections::VecDeque;
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::dependencies::Dependencies;
use super::layout::Layout;
use super::side::Consulted;
use crate::model::{Action, Change, GroupId, Rule, Ruleset};

/// A version of a rule, by its address. Only versions that the ruleset holds are ever keys.
fn key(rule: &Arc<Rule>) -> usize {
    Arc::as_ptr(rule) as usize
}

#[derive(Default)]
pub(super) struct Upkeep {
    pub rules: Ruleset,
    pub layout: Layout,
    /// The rules with an unmodelled instruction or action, which may send a packet anywhere.
    pub wild: FxHashMap<usize, Arc<Rule>>,
    /// What each rule's answer depends on. A rule that has no entry is stale.
    dependencies: FxHashMap<usize, Dependencies>,
    /// Stale rules with no answer or perhaps a wrong one, then those whose answer may only be bettered. A rule
    /// may have gone, or been answered, since it was queued.
    queues: [VecDeque<Arc<Rule>>; 2],
}

impl Upkeep {
    pub fn new(rules: Ruleset) -> Self {
        let mut upkeep = Upkeep::default();
        for rule in rules.rules() {
            upkeep.admit(rule);
        }
        Upkeep { rules, ..upkeep }
    }

    /// Takes in a new rule, and says whether it opens a new kind of way through the pipeline.
    fn admit(&mut self, rule: &Arc<Rule>) -> bool {
        self.queues[0].push_back(Arc::clone(rule));
        let wild = rule.instructions.opaque_parts().next().is_some();
        if wild {
            self.wild.insert(key(rule), Arc::clone(rule));
        }
        self.layout.add(rule) || wild
    }

    /// Changes the ruleset, and makes stale the rules whose answers that may touch.
    ///
    /// A change may better another rule's answer without making it wrong. `stands` is called with that rule and the
    /// changed one, and returns true if the rule is to keep its answer.
    pub fn apply(
        &mut self,
        change: &Change,
        mut stands: impl FnMut(&Upkeep, &Arc<Rule>, &Arc<Rule>) -> bool,
    ) {
        match change {
            Change::Rule { before, after } => {
                let old = match (before, after) {
                    (_, Some(new)) => self.rules.insert(Arc::clone(new)),
                    (Some(old), None) => self.rules.remove(old),
                    (None, None) => None,
                };
                let mut opened = false;
                if let Some(old) = &old {
                    self.dependencies.remove(&key(old));
                    opened |= self.wild.remove(&key(old)).is_some();
                    self.disturb(old, true, &mut stands);
                }
                if let Some(new) = after {
                    opened |= self.admit(new);
                    // A new version of a rule has its match, and so has been dealt with.
                    if old.is_none() {
                        self.disturb(new, false, &mut stands);
                    }
                }
                if opened {
                    self.mark(Dependencies::rests_on_layout);
                }
                self.trim();
            }
            Change::Group { before, after } => {
                self.rules.apply(change);
                if let Some(group) = before.as_ref().or(after.as_ref()) {
                    self.mark(|dependencies| dependencies.consulted(Consulted::group(group.id)));
                }
            }
            Change::Meter { .. } => self.rules.apply(change),
        }
    }

    /// Marks the rules whose answer may depend on one that has come or gone. A modified rule counts as gone.
    fn disturb(
        &mut self,
        changed: &Arc<Rule>,
        gone: bool,
        mut stands: impl FnMut(&Upkeep, &Arc<Rule>, &Arc<Rule>) -> bool,
    ) {
        if self.dependencies.is_empty() {
            return;
        }
        let mut stale = Vec::new();
        for (id, table) in self.rules.tables() {
            let shared = self.layout.written_between(id, changed.table).free(&changed.matches);
            table.for_overlapping(&shared, |rule| {
                let Some(dependencies) = self.dependencies.get(&key(rule)) else { return };
                let wrong = dependencies.is_crossed_by(changed);
                if wrong || dependencies.may_improve(rule, changed, gone) && !stands(self, rule, changed) {
                    stale.push((Arc::clone(rule), wrong));
                }
            });
        }
        for (rule, wrong) in stale {
            self.dependencies.remove(&key(&rule));
            self.queues[usize::from(!wrong)].push_back(rule);
        }
    }

    /// Makes stale every rule whose dependencies `picks` accepts.
    pub fn mark(&mut self, picks: impl Fn(&Dependencies) -> bool) {
        if !self.dependencies.values().any(&picks) {
            return;
        }
        for rule in self.rules.rules() {
            if self.dependencies.get(&key(rule)).is_some_and(&picks) {
                self.dependencies.remove(&key(rule));
                self.queues[0].push_back(Arc::clone(rule));
            }
        }
    }

    /// The rules whose actions lead to a group, or to one that watches it.
    pub fn users(&self, group: GroupId) -> impl Iterator<Item = &Arc<Rule>> {
        let rules = &self.rules;
        let named = |action: &Action| if let Action::Group(id) = *action { Some(id) } else { None };
        let mut links = Vec::new();
        for outer in rules.groups() {
            for bucket in &outer.buckets {
                let inner = bucket.actions.iter().filter_map(named).chain([bucket.watch_group]);
                links.extend(inner.filter(|&inner| inner != GroupId::ANY).map(|inner| (inner, outer.id)));
            }
        }
        links.sort_unstable();
        let (mut leading, mut open) = (FxHashSet::from_iter([group]), vec![group]);
        while let Some(inner) = open.pop() {
            let outers = links[links.partition_point(|link| link.0 < inner)..].iter();
            let outers = outers.take_while(|link| link.0 == inner).map(|link| link.1);
            open.extend(outers.filter(|&outer| leading.insert(outer)));
        }
        let leads =
            move |rule: &Rule| rule.instructions.actions().filter_map(named).any(|id| leading.contains(&id));
        rules.rules().filter(move |rule| leads(rule))
    }

    fn holds(&self, rule: &Arc<Rule>) -> bool {
        self.rules.get(rule).is_some_and(|held| Arc::ptr_eq(held, rule))
    }

    fn is_stale(&self, rule: &Arc<Rule>) -> bool {
        !self.dependencies.contains_key(&key(rule)) && self.holds(rule)
    }

    /// Keeps the queues in proportion to the ruleset, even if nobody drains them.
    fn trim(&mut self) {
        if self.queues[0].len() + self.queues[1].len() > 2 * self.rules.len() + 16 {
            let (mut queues, mut seen) = (std::mem::take(&mut self.queues), FxHashSet::default());
            for queue in &mut queues {
                queue.retain(|rule| self.is_stale(rule) && seen.insert(key(rule)));
            }
            self.queues = queues;
        }
    }

    pub fn next_stale(&mut self) -> Option<Arc<Rule>> {
        while let Some(rule) = self.queues[0].pop_front().or_else(|| self.queues[1].pop_front()) {
            if self.is_stale(&rule) {
                return Some(rule);
            }
        }
        self.queues.iter_mut().for_each(|queue| queue.shrink_to(16));
        None
    }

    /// What the answer for a rule that the ruleset holds depends on, unless it is stale.
    pub fn dependencies(&self, held: &Arc<Rule>) -> Option<&Dependencies> {
        self.dependencies.get(&key(held))
    }

    /// Makes a rule stale, because its answer can be bettered.
    pub fn unsettle(&mut self, held: &Arc<Rule>) {
        self.dependencies.remove(&key(held));
        self.queues[1].push_back(Arc::clone(held));
    }

    /// Records what the answer for a rule that the ruleset holds depends on.
    pub fn settle(&mut self, held: &Arc<Rule>, dependencies: Dependencies) {
        self.dependencies.insert(key(held), dependencies);
    }
}
