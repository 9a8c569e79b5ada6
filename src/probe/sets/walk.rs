//! Taking a set of packets through one table.

use std::sync::Arc;

use super::piece::{Overflow, Piece, Work, everyday};
use crate::model::{Match, Rule, TableId};
use crate::pipeline::{Effect, Oracle, Rewrite, State, branches};
use crate::probe::judge::Purpose;
use crate::probe::region::image;
use crate::probe::side::{PRESENT, Side};

/// The most ways in which one rule's actions, or one comparison, may divide a set.
pub const BRANCHES: usize = 256;

/// Where some packets are, and all that has happened to them on the way.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    /// `None` once they have left the pipeline.
    pub table: Option<TableId>,
    pub state: State,
    pub effects: Vec<Effect<Rewrite>>,
}

impl Place {
    pub fn start() -> Place {
        Place { table: Some(TableId(0)), state: State::default(), effects: Vec::new() }
    }

    /// The incoming packets that match a rule here.
    fn matching(&self, rule: &Rule) -> Option<Match> {
        everyday(&self.state.pull_back(&rule.matches)?)
    }
}

/// An oracle for packets whose other fields have their everyday values.
struct Everyday<'a>(&'a mut dyn Oracle);

impl Oracle for Everyday<'_> {
    fn test(&mut self, set: &Match) -> bool {
        everyday(set).is_some_and(|set| self.0.test(&set))
    }
}

/// The two sides, and the leak policy if there is one.
#[derive(Clone, Copy)]
pub struct Terrain<'a> {
    pub sides: [Side<'a>; 2],
    pub purpose: Purpose<'a>,
}

impl<'a> Terrain<'a> {
    /// The rules that some of a piece may match.
    pub fn overlapping(&self, side: usize, piece: &Piece, place: &Place) -> Vec<&'a Arc<Rule>> {
        let seen = image(piece.within(), &place.state);
        place.table.map(|table| self.sides[side].overlapping(table, &seen)).unwrap_or_default()
    }

    /// The part of a piece that a rule takes, or that misses the table, if ties fall in lookup order.
    pub fn taken_by(
        &self,
        side: usize,
        piece: &Piece,
        place: &Place,
        rule: Option<&Rule>,
        work: &mut Work,
    ) -> Result<Option<Piece>, Overflow> {
        let Some(own) = rule.map_or(Some(Match::any()), |rule| place.matching(rule)) else { return Ok(None) };
        let Some(piece) = piece.narrow(&own, work)? else { return Ok(None) };
        self.less_those_of(
            side,
            &piece,
            place,
            |other| rule.is_none_or(|rule| other.precedence(rule).is_lt()),
            work,
        )
    }

    fn less_those_of(
        &self,
        side: usize,
        piece: &Piece,
        place: &Place,
        picks: impl Fn(&Rule) -> bool,
        work: &mut Work,
    ) -> Result<Option<Piece>, Overflow> {
        let others = self.overlapping(side, piece, place);
        work.spend(others.len() + 16)?;
        let picked = others.into_iter().filter(|other| picks(other));
        piece.without(picked.filter_map(|other| place.matching(other)).collect(), work)
    }

    /// Where the packets that a rule takes go next. Those that a tie may take elsewhere are left out, as are those that
    /// the model cannot follow or the leak policy forbids. Not even a twin may tie with a rule that `is_subject`.
    pub fn act(
        &self,
        side: usize,
        piece: &Piece,
        place: &Place,
        rule: &Rule,
        is_subject: bool,
        work: &mut Work,
    ) -> Result<Vec<(Piece, Place)>, Overflow> {
        let ties = |other: &Rule| {
            other.priority == rule.priority
                && !other.same_entry(rule)
                && (is_subject || other.instructions != rule.instructions)
        };
        let Some(piece) = self.less_those_of(side, piece, place, ties, work)? else { return Ok(Vec::new()) };
        let step = |oracle: &mut dyn Oracle| {
            let Place { mut state, mut effects, .. } = place.clone();
            let table = state.step(rule, &self.sides[side], &mut Everyday(oracle), &mut effects);
            Place { table, state, effects }
        };
        let mut onward = Vec::new();
        for (condition, next) in branches(piece.within(), BRANCHES, step).ok_or(Overflow)? {
            work.spend(2 * next.effects.len())?;
            let allowed =
                next.effects[place.effects.len()..].iter().try_fold(condition.within, |within, effect| {
                    match effect {
                        Effect::Unknown(_) => None,
                        Effect::Emit(copy) => {
                            match self.purpose.port_to_stay_in(copy.port, side == PRESENT) {
                                Some(port) => within.intersect(&port),
                                None => Some(within),
                            }
                        }
                        _ => Some(within),
                    }
                });
            if let Some(allowed) = allowed
                && let Some(part) = piece.narrow(&allowed, work)?
            {
                onward.extend(part.without(condition.without, work)?.map(|part| (part, next)));
            }
        }
        Ok(onward)
    }
}
