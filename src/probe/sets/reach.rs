//! For each table and pipeline state, the packets that reach it.
//!
//! The sets are worked out a little at a time, so that a large pipeline never holds up the planner. The rules may
//! change meanwhile. That spoils only the packets in the change's difference, which are then worked out again.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Difference;
use super::piece::{Overflow, Piece, Work};
use super::walk::{Place, Terrain};
use crate::model::{Field, Rule, TableId};
use crate::probe::layout::Layout;
use crate::probe::side::PRESENT;

/// A place, and the ingress port of the packets there if they have just one. Most changes concern one port, and
/// keeping the ports apart spares the others' BDDs.
type Way = (Place, Option<u128>);

/// Some packets in a table, and the rules that have yet to be asked where they send them.
struct Sending {
    piece: Piece,
    place: Place,
    rules: Vec<Arc<Rule>>,
}

#[derive(Default)]
pub struct Reach {
    /// Table 0 is left out, since every packet reaches it.
    ways: BTreeMap<Way, Piece>,
    weight: usize,
    /// The first table whose sets are only subsets.
    partial_from: Option<TableId>,
    sending: Vec<Sending>,
    /// The packets that have come to a table, and have yet to be added to its sets.
    arrived: BTreeMap<Way, Vec<Piece>>,
}

impl Reach {
    pub fn weight(&self) -> usize {
        self.weight
    }

    pub fn is_settled(&self) -> bool {
        self.sending.is_empty() && self.arrived.is_empty()
    }

    pub fn is_whole_at(&self, table: TableId) -> bool {
        self.partial_from.is_none_or(|first| table < first)
    }

    pub fn at(&self, table: TableId) -> impl Iterator<Item = (&Piece, &Place)> {
        let ways = self.ways.iter().map(|((place, _), piece)| (piece, place));
        ways.filter(move |(_, place)| place.table == Some(table))
    }

    fn mark_partial(&mut self, table: Option<TableId>) {
        self.partial_from = self.partial_from.into_iter().chain(table).min();
    }

    /// Takes a difference's packets out of the later tables, and starts them on their way there again. It must be settled.
    pub fn reopen(
        &mut self,
        difference: &Difference,
        layout: &Layout,
        terrain: &Terrain<'_>,
        work: &mut Work,
    ) {
        let Difference { table, packets } = difference;
        let earlier = self.ways.iter().map(|((place, _), piece)| (piece.clone(), place.clone()));
        let earlier = earlier.take_while(|(_, place)| place.table <= Some(*table));
        for (piece, place) in
            [(Piece::default(), Place::start())].into_iter().chain(earlier).collect::<Vec<_>>()
        {
            let leads_there = place.table.is_some_and(|from| layout.leads_beyond(from, *table));
            match if leads_there { piece.narrow(packets, work) } else { Ok(None) } {
                Ok(Some(part)) => self.send(part, place, *table, terrain),
                Ok(None) => {}
                Err(Overflow) => self.mark_partial(Some(*table)),
            }
        }
        for (way, piece) in std::mem::take(&mut self.ways) {
            let is_later = way.0.table > Some(*table);
            let left = if is_later { piece.without(vec![packets.clone()], work) } else { Ok(Some(piece)) };
            match left {
                Ok(left) => self.ways.extend(left.map(|left| (way, left))),
                Err(Overflow) => self.mark_partial(way.0.table),
            }
        }
        self.weight = self.ways.values().map(Piece::weight).sum();
    }

    /// Notes that a piece has to be followed through the rules that lead beyond a table.
    fn send(&mut self, piece: Piece, place: Place, beyond: TableId, terrain: &Terrain<'_>) {
        let rules = terrain.overlapping(PRESENT, &piece, &place).into_iter();
        let rules: Vec<_> = rules.filter(|rule| rule.instructions.goto > Some(beyond)).cloned().collect();
        self.sending.extend((!rules.is_empty()).then_some(Sending { piece, place, rules }));
    }

    /// Does one step towards being settled. The sets may weigh `room` in all.
    pub fn advance(&mut self, room: usize, terrain: &Terrain<'_>, work: &mut Work) {
        let Some(Sending { piece, place, rules }) = self.sending.last_mut() else {
            return self.admit_next(room, terrain, work);
        };
        let Some(rule) = rules.pop() else { return drop(self.sending.pop()) };
        let onward =
            terrain.taken_by(PRESENT, piece, place, Some(&rule), work).and_then(|taken| match taken {
                Some(taken) => terrain.act(PRESENT, &taken, place, &rule, false, work),
                None => Ok(Vec::new()),
            });
        let Ok(onward) = onward else { return self.mark_partial(rule.instructions.goto) };
        for (piece, next) in onward.into_iter().filter(|(_, next)| next.table.is_some()) {
            if self.weight + piece.weight() > room {
                self.mark_partial(next.table);
            } else {
                self.weight += piece.weight();
                self.arrived.entry((next, piece.within().exact(Field::InPort))).or_default().push(piece);
            }
        }
    }

    /// Adds the packets of one way to its set. No more can come by it, since tables are taken in order.
    fn admit_next(&mut self, room: usize, terrain: &Terrain<'_>, work: &mut Work) {
        let Some((way, mut pieces)) = self.arrived.pop_first() else { return };
        let (Some(table), old) = (way.0.table, self.ways.remove(&way)) else { return };
        self.weight -= pieces.iter().chain(&old).map(Piece::weight).sum::<usize>();
        let new = Piece::union(pieces.clone(), work).unwrap_or_else(|Overflow| {
            self.mark_partial(Some(table));
            pieces.pop()
        });
        let all = Piece::union(old.iter().chain(&new).cloned().collect(), work);
        let all = all.ok().filter(|all| all.as_ref().is_none_or(|all| self.weight + all.weight() <= room));
        new.into_iter().for_each(|new| self.send(new, way.0.clone(), table, terrain));
        let kept = all.unwrap_or_else(|| {
            self.mark_partial(Some(table));
            old
        });
        self.weight += kept.as_ref().map_or(0, Piece::weight);
        self.ways.extend(kept.map(|kept| (way, kept)));
    }
}
