//! Which tables lead to which, and what may be rewritten on the way.

use std::collections::BTreeMap;

use smallvec::{SmallVec, smallvec};

use crate::model::{Action, Field, Match, Rule, TableId};

/// A set of matchable fields.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Fields(u64);

impl Fields {
    fn of(fields: &[Field]) -> Fields {
        Fields(fields.iter().filter_map(|field| field.oxm()).fold(0, |set, number| set | 1 << number))
    }

    fn union(self, other: Fields) -> Fields {
        Fields(self.0 | other.0)
    }

    /// The match with these fields left free.
    pub fn free(self, matches: &Match) -> Match {
        let (mut rest, mut fields) = (matches.modelled_part(), self.0);
        while fields != 0 {
            rest.set(Field::MATCHABLE[fields.trailing_zeros() as usize], 0, 0);
            fields &= fields - 1;
        }
        rest
    }
}

fn written_by(action: &Action) -> Fields {
    use Field::*;
    match action {
        Action::SetField(field, _) => Fields::of(&[*field]),
        Action::PushVlan(_) | Action::PopVlan => Fields::of(&[VlanVid, VlanPcp]),
        Action::PushMpls(_) | Action::PopMpls(_) => Fields::of(&[EthType, MplsLabel, MplsTc, MplsBos]),
        Action::PushPbb(_) | Action::PopPbb => {
            Fields::of(&[EthDst, EthSrc, EthType, VlanVid, VlanPcp, PbbIsid])
        }
        _ => Fields::default(),
    }
}

/// A summary of every rule that has been added. It only prunes searches, so it need not shrink when rules go.
#[derive(Clone, Debug, Default)]
pub(super) struct Layout {
    gotos: BTreeMap<(TableId, TableId), Fields>,
    /// The first table that may pass on an action set.
    first_write: Option<TableId>,
    /// The fields that some rule sets.
    set: Fields,
}

/// The tables from which one table can be reached, and what may be rewritten between each and it.
pub(super) struct Route(SmallVec<[(TableId, Fields); 8]>);

impl Route {
    pub fn from(&self, table: TableId) -> Option<Fields> {
        self.0.iter().find(|(from, _)| *from == table).map(|&(_, written)| written)
    }
}

impl Layout {
    /// Takes in a rule, and says whether it opens a new way between tables.
    pub fn add(&mut self, rule: &Rule) -> bool {
        let instructions = &rule.instructions;
        self.set = instructions.actions().map(written_by).fold(self.set, Fields::union);
        let Some(next) = instructions.goto.filter(|&next| next > rule.table) else { return false };
        let before = (self.gotos.get(&(rule.table, next)).copied(), self.first_write);
        let metadata = instructions.metadata.map(|_| Fields::of(&[Field::Metadata]));
        let written = instructions.apply.iter().map(written_by).chain(metadata).chain(before.0);
        let written = written.fold(Fields::default(), Fields::union);
        self.gotos.insert((rule.table, next), written);
        if !instructions.write.is_empty() && self.first_write.is_none_or(|first| rule.table < first) {
            self.first_write = Some(rule.table);
        }
        before != (Some(written), self.first_write)
    }

    pub fn may_set(&self, field: Field) -> bool {
        self.set.0 & Fields::of(&[field]).0 != 0
    }

    pub fn may_have_action_set(&self, table: TableId) -> bool {
        self.first_write.is_some_and(|first| first < table)
    }

    pub fn route_to(&self, goal: TableId) -> Route {
        let mut route = Route(smallvec![(goal, Fields::default())]);
        for (&(from, to), &written) in self.gotos.range(..(goal, TableId(0))).rev() {
            let Some(later) = route.from(to) else { continue };
            match route.0.last_mut() {
                Some((table, known)) if *table == from => *known = known.union(written).union(later),
                _ => route.0.push((from, written.union(later))),
            }
        }
        route
    }

    /// Whether a rule of one table may go to a table after another.
    pub fn leads_beyond(&self, from: TableId, table: TableId) -> bool {
        self.gotos.range((from, table)..=(from, TableId::ALL)).any(|(&(_, to), _)| to > table)
    }

    /// A match that holds every packet that may come to match a rule, as it enters the switch.
    pub fn on_entry(&self, rule: &Rule) -> Match {
        self.written_between(TableId(0), rule.table).free(&rule.matches)
    }

    /// The fields in which a packet may differ at two tables. It may take different ways to them, since
    /// one may be with a rule and the other without.
    pub fn written_between(&self, a: TableId, b: TableId) -> Fields {
        let gotos = self.gotos.range((a.min(b), TableId(0))..(a.max(b), TableId(0)));
        gotos.fold(Fields::default(), |all, (_, &written)| all.union(written))
    }
}
