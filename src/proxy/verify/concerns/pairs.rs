//! Finding the pairs of rules that have one table and priority, and overlap, in steps that each take little time.
//!
//! A rule's *shape* is the set of bits that it matches. Two rules of one shape never overlap, and most priorities have
//! only one shape, so they cost nothing more. Two shapes are joined on the bits that they share.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use rustc_hash::FxHasher;

use super::timing::tie_allowance;
use crate::model::{Match, Rule, TableId};

/// How many rules are let go of in a step.
const FREED: usize = 16;

/// A table and a priority.
pub type Rank = (TableId, u16);
type Shape = Vec<Arc<Rule>>;

pub enum Step {
    Pair(Arc<Rule>, Arc<Rule>),
    Busy,
    Done,
}

/// Two shapes of the present rank, by their places. The first is indexed, and the second looked up in that.
#[derive(Default)]
struct Join {
    shapes: (usize, usize),
    /// The hash of each rule's shared bits, with its place.
    index: BTreeSet<(u64, usize)>,
    /// The rule of the second shape that is being looked up, and the first place in the index not yet paired with it.
    next: (usize, usize),
}

/// | From | When | To |
/// |---|---|---|
/// | `Gathering` | It has every shape of the next rank | `Joining` |
/// | `Joining` | All pairs have been given, the allowance is spent, or the rank is skipped | `Freeing` |
/// | `Freeing` | The rank's rules have been let go of | `Gathering` |
#[derive(Default)]
enum State {
    #[default]
    Gathering,
    Joining(Join),
    Freeing,
}

#[derive(Default)]
pub struct Pairs {
    waiting: BTreeMap<(Rank, u64), Shape>,
    /// The shapes of the present rank, and the work that it may still get.
    shapes: Vec<Shape>,
    allowance: usize,
    state: State,
}

pub fn rank(rule: &Rule) -> Rank {
    (rule.table, rule.priority)
}

/// The hash of a match's bits, as far as `other` matches them too.
fn shared_bits(matches: &Match, other: &Match) -> u64 {
    let mut hasher = FxHasher::default();
    for word in matches.words() {
        let shared = word.mask & other.word(word.index.into()).1;
        if shared != 0 {
            (word.value & shared).hash(&mut hasher);
        }
    }
    hasher.finish()
}

impl Pairs {
    /// All rules are added before the first step.
    pub fn add(&mut self, rule: &Arc<Rule>) {
        let mut shape = FxHasher::default();
        rule.matches.words().iter().for_each(|word| (word.index, word.mask).hash(&mut shape));
        self.waiting.entry((rank(rule), shape.finish())).or_default().push(Arc::clone(rule));
    }

    /// Counts the work on a pair against its rank.
    pub fn charge(&mut self, work: usize) {
        self.allowance = self.allowance.saturating_sub(work);
    }

    /// Gives no more pairs of the present rank.
    pub fn skip_rank(&mut self) {
        self.allowance = 0;
    }

    pub fn step(&mut self) -> Step {
        match &mut self.state {
            State::Gathering => return self.gather(),
            State::Joining(join) if self.allowance > 0 && join.shapes.1 < self.shapes.len() => {
                self.allowance -= 1;
                return join.step(&self.shapes);
            }
            State::Joining(_) => self.state = State::Freeing,
            State::Freeing => match self.shapes.last_mut() {
                Some(shape) if shape.len() > FREED => shape.truncate(shape.len() - FREED),
                Some(_) => _ = self.shapes.pop(),
                None => self.state = State::Gathering,
            },
        }
        Step::Busy
    }

    fn gather(&mut self) -> Step {
        let present = self.shapes.first().map(|shape| rank(&shape[0]));
        match self.waiting.first_entry() {
            Some(next) if present.is_none_or(|present| present == next.key().0) => {
                self.shapes.push(next.remove())
            }
            None if present.is_none() => return Step::Done,
            _ => {
                // The smaller shape of each join is then the one that is indexed.
                self.shapes.sort_by_key(Vec::len);
                self.allowance = tie_allowance(self.shapes.iter().map(Vec::len).sum());
                self.state = State::Joining(Join { shapes: (0, 1), ..Join::default() });
            }
        }
        Step::Busy
    }
}

impl Join {
    fn step(&mut self, shapes: &[Shape]) -> Step {
        let ((first, second), (at, from)) = (self.shapes, self.next);
        let (indexed, others) = (&shapes[first], &shapes[second]);
        if let Some(rule) = indexed.get(self.index.len()) {
            self.index.insert((shared_bits(&rule.matches, &others[0].matches), self.index.len()));
        } else if let Some(other) = others.get(at) {
            let bits = shared_bits(&other.matches, &indexed[0].matches);
            if let Some(&(_, place)) = self.index.range((bits, from)..=(bits, usize::MAX)).next() {
                self.next = (at, place + 1);
                return Step::Pair(Arc::clone(&indexed[place]), Arc::clone(other));
            }
            self.next = (at + 1, 0);
        } else {
            let shapes = if first + 1 < second { (first + 1, second) } else { (0, second + 1) };
            *self = Join { shapes, ..Join::default() };
        }
        Step::Busy
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Field, Instructions, Ruleset};

    #[test]
    fn the_pairs_are_those_that_comparing_every_two_rules_finds() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut random = |_| {
            let fields = [Field::EthSrc, Field::EthDst, Field::Metadata].into_iter();
            let matches = fields.fold(Match::any(), |matches, field| {
                matches.with_masked(field, rng.u128(..4), [0, 2, 3][rng.usize(..3)])
            });
            Rule::new(TableId(rng.u8(..2)), rng.u16(..3), matches, Instructions::default())
        };
        let rules: Ruleset = (0..150).map(&mut random).collect();
        let (rules, mut pairs, mut found) = (rules.sorted(), Pairs::default(), 0);
        rules.iter().for_each(|rule| pairs.add(rule));
        let overlap = |a: &Rule, b: &Rule| a != b && rank(a) == rank(b) && a.matches.overlaps(&b.matches);
        loop {
            match pairs.step() {
                Step::Pair(a, b) => found += usize::from(overlap(&a, &b)),
                Step::Busy => {}
                Step::Done => break,
            }
        }
        let both_ways: usize = rules.iter().map(|a| rules.iter().filter(|b| overlap(a, b)).count()).sum();
        assert!(found > 100 && 2 * found == both_ways, "{found} of {}", both_ways / 2);
    }
}
