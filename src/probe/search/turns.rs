//! The points at which a walk could have gone another way, and the way back to them.

use std::sync::Arc;

use smallvec::SmallVec;

use super::{Hit, Search, Walker};
use crate::model::{Match, Rule, Table};
use crate::pipeline::Oracle;
use crate::probe::region::{Mark, Region};
use crate::probe::side::{ALTERNATIVE, PRESENT};
use crate::probe::solver::Exhausted;

/// In a table with more rules than this, a few samples cost less than a list of every overlap.
const LARGE_TABLE: usize = 4096;
const GUESSES: usize = 6;

/// The turns not yet taken at one point.
pub(super) enum Turns<'a> {
    /// In a table. The rest are listed only when the rules that samples hit have failed.
    Rules { side: usize, tried: SmallVec<[Hit<'a>; GUESSES]>, rest: Option<Vec<Hit<'a>>> },
    /// The witness's answers. Each gives one turn: the same answers before it, and the other answer to it.
    Answers(Vec<(Match, bool)>),
}

pub(super) struct Fork<'a> {
    region: Mark,
    walkers: [Walker<'a>; 2],
    pub effects: [usize; 2],
    parted: bool,
    pub turns: Turns<'a>,
    /// The rule last taken here, for as long as the walk has depended on nothing but its instructions.
    pub taken: Option<&'a Arc<Rule>>,
}

/// An oracle that answers for the witness, and keeps the answers that the region leaves open.
pub(super) struct Recorder<'r, 'a> {
    region: &'r Region<'a>,
    pub answers: Vec<(Match, bool)>,
    pub asked: bool,
}

impl<'r, 'a> Recorder<'r, 'a> {
    pub fn new(region: &'r Region<'a>) -> Self {
        Recorder { region, answers: Vec::new(), asked: false }
    }
}

impl Oracle for Recorder<'_, '_> {
    fn test(&mut self, set: &Match) -> bool {
        self.asked = true;
        let answer = set.matches(self.region.witness());
        if !self.region.settles(set) && !self.answers.iter().any(|(asked, _)| asked == set) {
            self.answers.push((set.clone(), answer));
        }
        answer
    }
}

impl<'a> Search<'a, '_> {
    pub(super) fn fork(&mut self, turns: Turns<'a>) {
        self.dead_ends.root.get_or_insert_with(|| self.region.mark());
        self.forks.push(Fork {
            region: self.region.mark(),
            walkers: self.walkers.clone(),
            effects: [self.effects[PRESENT].len(), self.effects[ALTERNATIVE].len()],
            parted: self.parted,
            turns,
            taken: None,
        });
    }

    pub(super) fn assume(&mut self, answers: &[(Match, bool)]) -> bool {
        answers.iter().filter(|(_, answer)| !answer).for_each(|(set, _)| self.region.exclude(set));
        answers.iter().all(|(set, answer)| !answer || self.region.restrict(set))
    }

    /// Takes the latest turn not yet taken. Returns false where there is none.
    pub(super) fn backtrack(&mut self) -> Result<bool, Exhausted> {
        while let Some(mut fork) = self.forks.pop() {
            self.region.budget.spend(1)?;
            self.region.rewind(&fork.region);
            self.walkers.clone_from(&fork.walkers);
            self.parted = fork.parted;
            self.effects.iter_mut().zip(fork.effects).for_each(|(effects, len)| effects.truncate(len));
            let open = match &mut fork.turns {
                Turns::Answers(answers) => {
                    let Some((set, answer)) = answers.pop() else { continue };
                    self.assume(answers) && self.assume(&[(set, !answer)])
                }
                &mut Turns::Rules { side, ref mut tried, ref mut rest } => {
                    let guess = if rest.is_none() { self.guess(side, tried, &fork.region)? } else { None };
                    tried.extend(guess);
                    let next = || rest.get_or_insert_with(|| self.other_rules(side, tried)).pop();
                    let Some(hit) = guess.or_else(next) else { continue };
                    fork.taken = hit;
                    (guess.is_none() || self.is_worth_trying(side, hit)) && self.take(side, hit)
                }
            };
            self.forks.push(fork);
            if open && self.region.solve()? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// What a packet hits that matches none of the rules tried, if that is worth asking and there is one.
    fn guess(&mut self, side: usize, tried: &[Hit<'a>], fork: &Mark) -> Result<Option<Hit<'a>>, Exhausted> {
        let Walker { table: Some(table), state, .. } = &self.walkers[side] else { return Ok(None) };
        let size = self.region.sides[side].overlay.base.table(*table).map_or(0, Table::len);
        if size <= LARGE_TABLE || tried.len() == GUESSES || tried.contains(&None) {
            return Ok(None);
        }
        let sets = tried.iter().flatten().filter_map(|rule| state.pull_back(&rule.matches));
        sets.for_each(|set| self.region.exclude(&set));
        let hit = self.region.solve()?.then(|| self.region.lookup(side, *table, state));
        self.region.rewind(fork);
        Ok(hit)
    }

    /// What else a packet may hit in its table, with the first to try at the end.
    fn other_rules(&mut self, side: usize, tried: &[Hit<'a>]) -> Vec<Hit<'a>> {
        let Some(table) = self.walkers[side].table else { return Vec::new() };
        let (image, tables) = (self.region.image(&self.walkers[side].state), self.region.sides);
        let mut rules = tables[side].overlapping(table, &image);
        self.region.budget.charge(rules.len() / 32);
        // Nothing gets past a rule that covers the whole region.
        let floor = rules.iter().filter(|rule| rule.matches.covers(&image)).map(|rule| rule.priority).max();
        rules.retain(|rule| Some(rule.priority) >= floor);
        // A rule that both sides have, above what the other hit, is already known not to match.
        if let Some(Some(theirs)) = self.hit_beside(side) {
            let changed = |rule: &Rule| tables[ALTERNATIVE].changed().any(|changed| changed.same_entry(rule));
            rules.retain(|rule| rule.priority <= theirs.priority || changed(rule));
        }
        let mut hits: Vec<_> = rules.into_iter().map(Some).chain(floor.is_none().then_some(None)).collect();
        let is_new = |hit: Hit| tried.iter().all(|old| old.map(Arc::as_ptr) != hit.map(Arc::as_ptr));
        hits.retain(|&hit| is_new(hit) && self.is_worth_trying(side, hit));
        // Low rules are wide, so they leave the most room for the tables after them.
        hits.sort_by_cached_key(|hit| hit.map(|rule| !rule.priority));
        hits
    }
}
