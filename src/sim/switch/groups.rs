//! The buckets that one packet takes. The switch chooses them itself, so that it can count them.

use std::hash::BuildHasher;
use std::sync::Arc;

use rustc_hash::{FxBuildHasher, FxHashMap};

use crate::model::{Action, Bucket, Group, GroupId, GroupKind, Header, PortNo, Rule, Ruleset, TableId};
use crate::pipeline::Tables;
use crate::sim::Habits;

/// How many groups one list of actions may set off. It ends the walk where groups loop.
const MOST_GROUPS: usize = 4096;

/// A ruleset in which each select and fast-failover group has only the bucket that one packet takes.
pub(super) struct Choices<'a> {
    rules: &'a Ruleset,
    /// The chosen bucket's place, if any is live, and a group with that bucket alone.
    narrowed: FxHashMap<GroupId, (Option<usize>, Group)>,
}

impl<'a> Choices<'a> {
    pub fn new(rules: &'a Ruleset, packet: &Header, habits: &Habits, live: &dyn Fn(PortNo) -> bool) -> Self {
        let narrow = |group: &Arc<Group>| {
            let buckets = group.buckets.iter().enumerate();
            let mut usable = buckets.filter(|(_, bucket)| is_live(bucket, rules, live));
            let chosen = match group.kind {
                GroupKind::FastFailover => usable.next().map(|(at, _)| at),
                GroupKind::Select => {
                    select(usable.map(|(at, bucket)| (at, bucket.weight)).collect(), packet, habits)
                }
                _ => return None,
            };
            let buckets =
                chosen.map(|at| Bucket::new(group.buckets[at].actions.clone())).into_iter().collect();
            Some((group.id, (chosen, Group { id: group.id, kind: GroupKind::All, buckets })))
        };
        Choices { rules, narrowed: rules.groups().filter_map(narrow).collect() }
    }

    /// Each group that these actions send the packet through, with the places of the buckets that it takes.
    pub fn taken<'b>(&self, actions: impl IntoIterator<Item = &'b Action>) -> Vec<(GroupId, Vec<usize>)> {
        let (mut waiting, mut taken): (Vec<_>, _) =
            (actions.into_iter().filter_map(group_of).collect(), vec![]);
        while let Some(id) = waiting.pop().filter(|_| taken.len() < MOST_GROUPS) {
            let Some(group) = self.rules.group(id) else { continue };
            let places: Vec<_> = match self.narrowed.get(&id) {
                Some((chosen, _)) => chosen.iter().copied().collect(),
                None => (0..group.buckets.len()).collect(),
            };
            // A bucket's actions are a set, which holds only the last group written to it.
            waiting.extend(
                places.iter().filter_map(|&at| group.buckets[at].actions.iter().rev().find_map(group_of)),
            );
            taken.push((id, places));
        }
        taken
    }
}

impl Tables for Choices<'_> {
    fn lookup(&self, table: TableId, header: &Header) -> Option<&Arc<Rule>> {
        self.rules.lookup(table, header)
    }

    fn group(&self, id: GroupId) -> Option<&Group> {
        self.narrowed.get(&id).map(|(_, group)| group).or_else(|| Tables::group(self.rules, id))
    }
}

fn group_of(action: &Action) -> Option<GroupId> {
    if let Action::Group(id) = action { Some(*id) } else { None }
}

/// Picks among buckets, given by place and weight. Where none has a weight, Open vSwitch picks none, and to other
/// switches all are equal.
fn select(mut buckets: Vec<(usize, u16)>, packet: &Header, habits: &Habits) -> Option<usize> {
    if !habits.open_vswitch && buckets.iter().all(|&(_, weight)| weight == 0) {
        buckets.iter_mut().for_each(|(_, weight)| *weight = 1);
    }
    let mut shares = buckets.iter().flat_map(|&(at, weight)| std::iter::repeat_n(at, weight.into()));
    let pick = (FxBuildHasher.hash_one(packet) as usize).checked_rem(shares.clone().count())?;
    shares.nth(pick)
}

/// A bucket is live if it watches nothing, or a live port, or a group with a live bucket.
fn is_live(bucket: &Bucket, rules: &Ruleset, live: &dyn Fn(PortNo) -> bool) -> bool {
    let (mut waiting, mut seen) = (vec![bucket], Vec::new());
    while let Some(bucket) = waiting.pop() {
        if (bucket.watch_port, bucket.watch_group) == (PortNo::ANY, GroupId::ANY) || live(bucket.watch_port) {
            return true;
        }
        if !seen.contains(&bucket.watch_group) {
            seen.push(bucket.watch_group);
            waiting.extend(rules.group(bucket.watch_group).into_iter().flat_map(|group| &group.buckets));
        }
    }
    false
}
