//! The two sides of a search: the present ruleset, and the alternative that a probe has to tell it from.

use std::cell::Cell;
use std::sync::Arc;

use smallvec::SmallVec;

use crate::model::{Change, Group, GroupId, Header, Match, PortNo, Rule, TableId};
use crate::pipeline::{Overlay, Tables};

/// In a pair of sides, the index of the ruleset as it is.
pub(super) const PRESENT: usize = 0;
/// The index of the ruleset after some changes, such as the loss of one rule.
pub(super) const ALTERNATIVE: usize = 1;

/// A Bloom filter of the groups that a search read and the rules that cover its subject, with one more bit for
/// the state of ports. Two groups or rules may share a bit, which at worst has an answer found again needlessly.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Consulted(pub u32);

impl Consulted {
    pub const PORTS: Consulted = Consulted(1 << 31);

    pub fn covering(rule: &Rule) -> Consulted {
        Consulted(1 << (rule.priority % 31))
    }

    pub fn group(id: GroupId) -> Consulted {
        Consulted(1 << (id.0 % 31))
    }
}

/// One of the two rulesets. It notes in `consulted` which groups and ports are read.
#[derive(Clone, Copy)]
pub(super) struct Side<'a> {
    pub overlay: Overlay<'a>,
    pub consulted: &'a Cell<Consulted>,
    pub is_cautious: bool,
}

impl<'a> Side<'a> {
    fn note(&self, read: Consulted) {
        self.consulted.set(Consulted(self.consulted.get().0 | read.0));
    }

    fn rule_changes(&self) -> impl Iterator<Item = [&'a Option<Arc<Rule>>; 2]> + use<'a> {
        self.overlay.changes.iter().filter_map(|change| match change {
            Change::Rule { before, after } => Some([before, after]),
            _ => None,
        })
    }

    /// Both versions of every changed rule.
    pub fn changed(&self) -> impl Iterator<Item = &'a Arc<Rule>> + use<'a> {
        self.rule_changes().flatten().flatten()
    }

    pub fn changes_groups(&self) -> bool {
        self.overlay.changes.iter().any(|change| matches!(change, Change::Group { .. }))
    }

    fn added(&self, table: TableId) -> impl Iterator<Item = &'a Arc<Rule>> + use<'a> {
        self.rule_changes().filter_map(|[_, after]| after.as_ref()).filter(move |rule| rule.table == table)
    }

    fn keeps(&self, rule: &Rule) -> bool {
        !self.changed().any(|changed| changed.same_entry(rule))
    }

    /// The rules of a table that overlap a match, in no particular order.
    pub fn overlapping(&self, table: TableId, matches: &Match) -> Vec<&'a Arc<Rule>> {
        let mut rules: Vec<_> = self.added(table).filter(|rule| rule.matches.overlaps(matches)).collect();
        if let Some(table) = self.overlay.base.table(table) {
            table.for_overlapping(matches, |rule| rules.extend(self.keeps(rule).then_some(rule)));
        }
        rules
    }

    /// Every rule of a table that a packet matches, in no particular order.
    pub fn matching(&self, table: TableId, header: &Header, last: &mut LastLookup<'a>) -> Matching<'a> {
        if last.asked.as_ref().is_none_or(|(id, asked)| *id != table || asked != header) {
            last.asked = Some((table, header.clone()));
            last.rules.clear();
            if let Some(table) = self.overlay.base.table(table) {
                table.for_matching(header, |rule| last.rules.push(rule));
            }
        }
        let kept = last.rules.iter().copied().filter(|rule| self.keeps(rule));
        kept.chain(self.added(table).filter(|rule| rule.matches.matches(header))).collect()
    }
}

pub(super) type Matching<'a> = SmallVec<[&'a Arc<Rule>; 8]>;

/// The result of the last lookup in a table's index. It is kept because the other side nearly always looks up
/// the same packet in the same table next.
#[derive(Default)]
pub(super) struct LastLookup<'a> {
    asked: Option<(TableId, Header)>,
    rules: Matching<'a>,
}

impl Tables for Side<'_> {
    fn lookup(&self, table: TableId, header: &Header) -> Option<&Arc<Rule>> {
        self.overlay.lookup(table, header)
    }

    fn group(&self, id: GroupId) -> Option<&Group> {
        self.note(Consulted::group(id));
        self.overlay.group(id)
    }

    fn port_is_live(&self, port: PortNo) -> Option<bool> {
        self.note(Consulted::PORTS);
        self.overlay.port_is_live(port)
    }

    fn is_cautious(&self) -> bool {
        self.is_cautious
    }
}
