//! A ruleset as read from a file, with the place of each rule.

use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::sync::Arc;

use rustc_hash::FxBuildHasher;

use super::ports::PortNames;
use crate::model::{Group, GroupId, Meter, MeterId, Rule, Ruleset};

/// A rule and the line, counted from 1, on which it starts.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub line: usize,
    pub rule: Arc<Rule>,
}

#[derive(Clone, Debug, Default)]
pub struct Document {
    /// What messages call the file.
    pub name: String,
    /// The rules that a switch would hold, in file order. No two are the same table entry.
    pub rules: Vec<Entry>,
    /// The rules that a later line replaces or deletes, in file order.
    pub replaced: Vec<Entry>,
    pub groups: BTreeMap<GroupId, Arc<Group>>,
    pub meters: BTreeMap<MeterId, Arc<Meter>>,
    pub ports: PortNames,
}

impl Document {
    /// The rules, groups and meters, indexed. Its rules are the same `Arc`s as the document's.
    pub fn ruleset(&self) -> Ruleset {
        let mut ruleset: Ruleset = self.rules.iter().map(|entry| Arc::clone(&entry.rule)).collect();
        self.groups.values().for_each(|group| drop(ruleset.insert_group(Arc::clone(group))));
        self.meters.values().for_each(|meter| drop(ruleset.insert_meter(Arc::clone(meter))));
        ruleset
    }

    /// The line of the entry with this rule's table, priority and match. It takes a pass over the rules.
    pub fn line_of(&self, rule: &Rule) -> Option<usize> {
        self.rules.iter().find(|entry| entry.rule.same_entry(rule)).map(|entry| entry.line)
    }

    /// Moves each rule that `keep` turns down, given its position, to `replaced`.
    pub(super) fn retire(&mut self, mut keep: impl FnMut(usize, &Entry) -> bool) {
        let mut positions = 0..;
        let retired = self.rules.extract_if(.., |entry| positions.next().is_some_and(|at| !keep(at, entry)));
        self.replaced.extend(retired);
    }

    /// Keeps the last version of each entry. Sorting by hash first leaves most rules untouched in memory.
    pub(super) fn drop_duplicates(&mut self) {
        let key = |at: usize| {
            let rule = &self.rules[at].rule;
            (rule.table, rule.priority, &rule.matches)
        };
        let mut order: Vec<_> =
            (0..self.rules.len()).map(|at| (FxBuildHasher.hash_one(key(at)), at)).collect();
        order.sort_unstable_by_key(|&(hash, _)| hash);
        let mut stale = vec![false; order.len()];
        for run in order.chunk_by_mut(|a, b| a.0 == b.0) {
            run.sort_unstable_by_key(|&(_, at)| (key(at), at));
            run.windows(2).for_each(|pair| stale[pair[0].1] = key(pair[0].1) == key(pair[1].1));
        }
        self.retire(|at, _| !stale[at]);
    }
}
