//! The evaluator's view of a switch: its tables, its groups and the state of its ports.

use std::sync::Arc;

use crate::model::{Change, Group, GroupId, Header, PortNo, Rule, Ruleset, TableId};

/// What the evaluator needs to know of a switch.
pub trait Tables {
    /// The rule that a packet, as it is now, hits in a table.
    fn lookup(&self, table: TableId, header: &Header) -> Option<&Arc<Rule>>;

    fn group(&self, id: GroupId) -> Option<&Group>;

    /// Whether a port is live for a bucket that watches it, where that is known.
    fn port_is_live(&self, _port: PortNo) -> Option<bool> {
        None
    }

    /// Whether an action or a group on which switches differ has an unknown outcome, in place of the model's.
    fn is_cautious(&self) -> bool {
        false
    }
}

impl Tables for Ruleset {
    fn lookup(&self, table: TableId, header: &Header) -> Option<&Arc<Rule>> {
        self.table(table)?.lookup(header)
    }

    fn group(&self, id: GroupId) -> Option<&Group> {
        Ruleset::group(self, id).map(Arc::as_ref)
    }
}

/// A ruleset as it would be after a few changes, with the state of its ports. Nothing is copied.
#[derive(Clone, Copy)]
pub struct Overlay<'a> {
    pub base: &'a Ruleset,
    /// At most one change for any entry.
    pub changes: &'a [Change],
    pub live: &'a dyn Fn(PortNo) -> Option<bool>,
}

impl Tables for Overlay<'_> {
    fn lookup(&self, table: TableId, header: &Header) -> Option<&Arc<Rule>> {
        let rules = self.changes.iter().filter_map(|change| match change {
            Change::Rule { before, after } => Some((before, after)),
            _ => None,
        });
        let changed = |rule: &Arc<Rule>| {
            rules
                .clone()
                .flat_map(|(before, after)| before.iter().chain(after))
                .any(|other| other.same_entry(rule))
        };
        let kept = self.base.table(table).and_then(|table| table.lookup_among(header, |rule| !changed(rule)));
        let new = rules.clone().filter_map(|(_, after)| after.as_ref());
        new.filter(|rule| rule.table == table && rule.matches.matches(header))
            .chain(kept)
            .min_by(|a, b| a.precedence(b))
    }

    fn group(&self, id: GroupId) -> Option<&Group> {
        for change in self.changes {
            if let Change::Group { before, after } = change
                && before.iter().chain(after).any(|group| group.id == id)
            {
                return after.as_deref();
            }
        }
        Tables::group(self.base, id)
    }

    fn port_is_live(&self, port: PortNo) -> Option<bool> {
        (self.live)(port)
    }
}
