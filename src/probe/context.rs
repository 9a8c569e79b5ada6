//! What every search starts from, and the searches that offline and live answers share.

use std::cell::Cell;
use std::sync::Arc;

use super::NoProbe;
use super::dependencies::SearchDependencies;
use super::judge::Purpose;
use super::region::{Region, Scope, Stop};
use super::search::{Goal, Search};
use super::side::{ALTERNATIVE, Consulted, PRESENT, Side};
use super::solver::{Budget, Exhausted};
use super::upkeep::Upkeep;
use crate::model::{Change, Instructions, Match, PortNo, Rule};
use crate::pipeline::{Overlay, State};

/// The present ruleset, an alternative to it, and the limits within which to search for a probe between them.
#[derive(Clone, Copy)]
pub(super) struct SearchContext<'a> {
    pub upkeep: &'a Upkeep,
    /// Whether a port is up, where that is known.
    pub live: &'a dyn Fn(PortNo) -> Option<bool>,
    /// As changes to the present ruleset.
    pub alternative: &'a [Change],
    /// Collects what the searches read, for the answer's dependencies.
    pub consulted: &'a Cell<Consulted>,
    /// The steps allowed to each search.
    pub budget: u64,
    /// Whether to keep off the corners in which switches differ.
    pub is_cautious: bool,
}

/// The changes that exchange the priorities of two rules.
pub fn swap(a: &Arc<Rule>, b: &Arc<Rule>) -> Vec<Change> {
    let moved = |rule: &Rule, priority| Arc::new(Rule { priority, ..rule.clone() });
    let (down, up) = (moved(a, b.priority), moved(b, a.priority));
    let (a, b) = (Arc::clone(a), Arc::clone(b));
    if a.matches == b.matches {
        let replace = |before, after| Change::Rule { before: Some(before), after: Some(after) };
        return vec![replace(a, up), replace(b, down)];
    }
    vec![Change::removed(a), Change::removed(b), Change::added(down), Change::added(up)]
}

/// The change that leaves a rule without its step to the next table, or if it has none, without all that it does.
/// There is none for a rule that only drops.
pub fn cut_short(rule: &Arc<Rule>) -> Option<Change> {
    let instructions = match rule.instructions.goto {
        Some(_) => Instructions { goto: None, ..Instructions::clone(&rule.instructions) },
        None => rule.instructions.actions().next().map(|_| Instructions::default())?,
    };
    let after = Rule { instructions: instructions.into(), ..Rule::clone(rule) };
    Some(Change::Rule { before: Some(Arc::clone(rule)), after: Some(Arc::new(after)) })
}

/// Says that `rule` is covered, given the higher rules that took its samples. If one of them covers it alone,
/// only that one is named. Otherwise all are, each once and in lookup order.
pub(super) fn covered(rule: &Rule, covering: &[&Arc<Rule>]) -> NoProbe {
    let cover = covering.iter().find(|above| above.matches.covers(&rule.matches));
    let mut rules = cover.map_or_else(|| covering.to_vec(), |&above| vec![above]);
    rules.sort_unstable_by(|a, b| a.precedence(b));
    rules.dedup_by(|a, b| Arc::ptr_eq(a, b));
    NoProbe::Shadowed(rules.into_iter().cloned().collect())
}

impl<'a> SearchContext<'a> {
    pub fn sides(&self) -> [Side<'a>; 2] {
        [&[], self.alternative].map(|changes| Side {
            overlay: Overlay { base: &self.upkeep.rules, changes, live: self.live },
            consulted: self.consulted,
            is_cautious: self.is_cautious,
        })
    }

    pub fn search<'v>(
        &self,
        purpose: Purpose<'a>,
        goal: Goal<'a>,
        scope: Scope,
        searched: &'v mut SearchDependencies,
    ) -> Search<'a, 'v> {
        let route = self.upkeep.layout.route_to(goal.table);
        Search::new(Region::new(self.sides(), scope, Budget(self.budget)), purpose, goal, route, searched)
    }

    /// Looks at the rule's own table alone, for a reason why no packet in `among` can be its probe: higher rules
    /// cover it, or the rules beneath act just as it does. Such a reason holds whatever the other tables do, so
    /// it spares a walk along every way to the table. The alternative must be the ruleset without the rule.
    pub fn ruled_out_locally(&self, rule: &'a Arc<Rule>, among: &Match) -> Option<NoProbe> {
        let within = rule.matches.intersect(among)?.modelled_part();
        let mut region = Region::new(self.sides(), Scope::Local, Budget(self.budget));
        let (table, state) = (rule.table, State::default());
        let stop = |side, hit| Stop { side, table, state: state.clone(), hit, subject: side == PRESENT };
        let mut decide = || -> Result<_, Exhausted> {
            if !(region.restrict(&within) && region.commit(stop(PRESENT, Some(rule))) && region.solve()?) {
                return Ok(Some(covered(rule, &region.obstacles.covering)));
            }
            let acts_alike = |other: Option<&Arc<Rule>>| match other {
                Some(other) => other.instructions == rule.instructions && other.matches.opaque().is_empty(),
                None => {
                    *rule.instructions == Instructions::default()
                        && !self.upkeep.layout.may_have_action_set(table)
                }
            };
            let beneath = region.lookup(ALTERNATIVE, table, &state);
            if !acts_alike(beneath) {
                return Ok(None);
            }
            let mark = region.mark();
            let others = self.sides()[ALTERNATIVE].overlapping(table, &within).into_iter();
            let lower = others.filter(|other| other.priority <= rule.priority).map(Some);
            for other in lower.chain([None]).filter(|&other| !acts_alike(other)) {
                if region.commit(stop(ALTERNATIVE, other)) && region.solve()? {
                    return Ok(None);
                }
                region.rewind(&mark);
            }
            Ok(Some(NoProbe::SameOutcome(beneath.cloned())))
        };
        decide().unwrap_or(None)
    }

    /// The rules beneath one that overlap it and act otherwise, nearest first.
    pub fn contenders(&self, rule: &Rule) -> Vec<&'a Arc<Rule>> {
        let mut lower = Vec::new();
        if let Some(table) = self.upkeep.rules.table(rule.table) {
            table.for_overlapping(&rule.matches, |other| {
                let contends = other.priority < rule.priority && other.instructions != rule.instructions;
                lower.extend(contends.then_some(other));
            });
        }
        lower.sort_unstable_by(|a, b| a.precedence(b));
        lower
    }

    /// Between them, these goals take in every packet that the alternative may treat otherwise.
    pub fn goals(&self) -> Vec<Goal<'a>> {
        let mut goals = Vec::new();
        for change in self.alternative {
            match change {
                Change::Rule { before, after } => {
                    let held = before.iter().chain(after).find_map(|rule| self.upkeep.rules.get(rule));
                    goals.extend(held.map(|rule| Goal::hitting(PRESENT, rule)));
                    let new = after.iter().filter(|rule| held.is_none_or(|held| !held.same_entry(rule)));
                    goals.extend(new.map(|rule| Goal::hitting(ALTERNATIVE, rule)));
                }
                Change::Group { before, after } => {
                    let users =
                        before.iter().chain(after).take(1).flat_map(|group| self.upkeep.users(group.id));
                    goals.extend(users.map(|rule| Goal::hitting(PRESENT, rule)));
                }
                Change::Meter { .. } => {}
            }
        }
        // Where several rules change, as when two swap priorities, a packet that matches them all is tried first.
        let mut changed = self.sides()[ALTERNATIVE].changed();
        let first = goals.first().filter(|_| self.alternative.len() > 1).cloned();
        let shared = first.and_then(|first| {
            changed.try_fold(first, |goal, rule| if rule.table == goal.table { goal.and(rule) } else { None })
        });
        shared.into_iter().chain(goals).collect()
    }
}
