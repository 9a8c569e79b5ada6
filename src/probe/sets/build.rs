//! Finding the packets that hit a rule and whose outcome depends on it.
//!
//! A set of packets goes through the pipeline with the rule and without it. At each table a member is looked up, and
//! the part that goes its way is split off, so only rules that take some packets are ever visited.

use std::sync::Arc;

use super::piece::{EVERYDAY, Overflow, Piece, Work, everyday, is_variable};
use super::walk::{BRANCHES, Place, Terrain};
use crate::model::{Field, Match, Rule};
use crate::pipeline::{Effect, Oracle, Rewrite, Tables, Value, branches};
use crate::probe::judge::{Purpose, copies};
use crate::probe::side::{ALTERNATIVE, PRESENT};

/// Adds to `found` the part of a piece that is in a rule's probe set. The terrain's alternative lacks the rule. What
/// has been added stands even if the work runs out.
pub fn add_probes(
    found: &mut Vec<Piece>,
    rule: &Arc<Rule>,
    (piece, place): (&Piece, &Place),
    terrain: &Terrain<'_>,
    work: &mut Work,
) -> Result<(), Overflow> {
    let Some(taken) = terrain.taken_by(PRESENT, piece, place, Some(rule), work)? else { return Ok(()) };
    let parted = terrain.act(PRESENT, &taken, place, rule, true, work)?;
    let mut open: Vec<_> = parted.into_iter().map(|(piece, ours)| (piece, [ours, place.clone()])).collect();
    let mut ended = Ok(());
    while let Some((piece, places)) = open.pop() {
        let next =
            [PRESENT, ALTERNATIVE].into_iter().filter_map(|side| Some((places[side].table?, side))).min();
        let Some((table, side)) = next else {
            match differing(&piece, places.map(|place| place.effects), work) {
                Ok(part) => found.extend(part),
                Err(Overflow) => ended = Err(Overflow),
            }
            continue;
        };
        if table > rule.table && places[PRESENT] == places[ALTERNATIVE] {
            continue;
        }
        let (place, Some(member)) = (&places[side], piece.draw(&Match::any(), &EVERYDAY)) else { continue };
        let seen = place.state.packet.apply(&member).with(Field::Metadata, place.state.metadata);
        let hit = terrain.sides[side].lookup(table, &seen).map(Arc::as_ref);
        let taken = terrain.taken_by(side, &piece, place, hit, work)?.ok_or(Overflow)?;
        open.extend(piece.apart_from(&taken, work)?.map(|others| (others, places.clone())));
        let onward = match hit {
            Some(hit) => terrain.act(side, &taken, place, hit, false, work)?,
            None => vec![(taken, Place { table: None, ..place.clone() })],
        };
        for (piece, next) in onward {
            let mut places = places.clone();
            places[side] = next;
            open.push((piece, places));
        }
    }
    ended
}

/// The part of a piece for which two outcomes differ.
///
/// That can depend only on whether a copy's port is the ingress port, and on whether two rewrites give one packet. So
/// one packet is judged for each set of answers to those questions.
fn differing(
    piece: &Piece,
    [ours, theirs]: [Vec<Effect<Rewrite>>; 2],
    work: &mut Work,
) -> Result<Option<Piece>, Overflow> {
    if ours == theirs {
        return Ok(None);
    }
    let all: Vec<_> = copies(&ours).into_iter().chain(copies(&theirs)).collect();
    let mut rewrites: Vec<&Rewrite> = all.iter().map(|copy| &copy.packet).collect();
    rewrites.sort();
    rewrites.dedup();
    work.spend(all.len() + rewrites.len().pow(2))?;
    let mut questions: Vec<Match> =
        all.iter().map(|copy| Match::any().with(Field::InPort, copy.port.0)).collect();
    for (at, a) in rewrites.iter().enumerate() {
        for b in &rewrites[..at] {
            questions.extend(where_equal(a, b, piece.within())?);
        }
    }
    let ask = |oracle: &mut dyn Oracle| questions.iter().for_each(|question| _ = oracle.test(question));
    let mut left = Some(piece.clone());
    for (condition, ()) in branches(piece.within(), BRANCHES, ask).ok_or(Overflow)? {
        work.spend(8 * all.len())?;
        let Some(alike) = Piece::of(condition.within).without(condition.without, work)? else { continue };
        let member = alike.draw(&Match::any(), &EVERYDAY).ok_or(Overflow)?;
        if Purpose::Differ.judge(&member, [&ours, &theirs], false).is_err() {
            let Some(rest) = left else { break };
            left = rest.apart_from(&alike, work)?;
        }
    }
    Ok(left)
}

/// The packets `within` of which two rewrites make the same, if any. It fails where that is not a match, which is where
/// two different fields would have to be equal.
fn where_equal(a: &Rewrite, b: &Rewrite, within: &Match) -> Result<Option<Match>, Overflow> {
    let known = |value: Value| match value {
        Value::Input { field, .. } if !is_variable(field) => Value::Const(value.of(&EVERYDAY)),
        Value::Input { field, less: 0 } => within.exact(field).map_or(value, Value::Const),
        _ => value,
    };
    let (mut equal, mut is_a_match) = (Match::any(), true);
    for &(field, _) in a.edits().iter().chain(b.edits()) {
        let needed = match [a, b].map(|rewrite| known(rewrite.get(field))) {
            [a, b] if a == b => continue,
            [Value::Const(_), Value::Const(_)] => None,
            [Value::Const(value), Value::Input { field, .. }]
            | [Value::Input { field, .. }, Value::Const(value)] => {
                (value <= field.full_mask()).then(|| Match::any().with(field, value))
            }
            _ => {
                is_a_match = false;
                continue;
            }
        };
        let Some(both) = needed.and_then(|needed| equal.intersect(&everyday(&needed)?)) else {
            return Ok(None);
        };
        equal = both;
    }
    if is_a_match || !equal.overlaps(within) { Ok(Some(equal)) } else { Err(Overflow) }
}
