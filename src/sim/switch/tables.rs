//! The rules that a switch lists, the rules that it forwards by, and the gap between them.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use rustc_hash::{FxHashMap, FxHashSet};

use crate::model::{Change, GroupId, Instructions, Match, Rule, RuleKey, Ruleset, TableId, flow_flags};
use crate::sim::profile::{Profile, sample};
use crate::wire::{FlowRemoved, FlowStats, RemovedReason};

/// Something that goes wrong in a switch, behind the controller's back. Rules name their table entries.
#[derive(Clone, Debug)]
pub enum Fault {
    Lose(Rule),
    /// The two rules trade priorities.
    Swap(Rule, Rule),
    /// The rule does this instead.
    Rewire(Rule, Instructions),
    Stray(Rule),
}

/// Whether flow statistics give a fault away.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Visibility {
    Listed,
    Hidden,
}

#[derive(Clone, Copy, Debug, Default)]
struct Usage {
    installed: Duration,
    /// When the hard timeout last started.
    renewed: Duration,
    last_hit: Duration,
    packets: u64,
    bytes: u64,
    /// The cookie that the rule came with, on a switch that keeps none.
    lost_cookie: Option<u64>,
}

#[derive(PartialEq, Eq, Hash)]
enum Entry {
    Rule(RuleKey),
    Group(GroupId),
    Meters,
}

impl Entry {
    fn of(change: &Change) -> Option<Entry> {
        match change {
            Change::Rule { before, after } => {
                after.as_ref().or(before.as_ref()).map(RuleKey::of).map(Entry::Rule)
            }
            Change::Group { before, after } => after.as_ref().or(before.as_ref()).map(|g| Entry::Group(g.id)),
            Change::Meter { .. } => Some(Entry::Meters),
        }
    }
}

#[derive(Default)]
pub(super) struct Tables {
    pub listed: Ruleset,
    pub forwarding: Ruleset,
    /// Changes on their way to the data plane, by when they land and then by arrival.
    landing: BTreeMap<(Duration, u64), Change>,
    serial: u64,
    /// When each entry's last change lands. Even a switch that reorders keeps those in order.
    last_landing: FxHashMap<Entry, Duration>,
    usage: FxHashMap<RuleKey, Usage>,
    uncounted: VecDeque<(Duration, RuleKey, u64)>,
    /// When to look whether a rule has expired.
    expiries: BTreeSet<(Duration, RuleKey)>,
    /// Data-plane rules at the wrong priority, each with the entry that it is listed as.
    displaced: Vec<(RuleKey, RuleKey)>,
    /// Entries whose changes never reach the data plane.
    pub jammed: FxHashSet<RuleKey>,
}

impl Tables {
    /// When the data plane will have caught up, unless it has.
    pub fn settles_at(&self) -> Option<Duration> {
        self.landing.last_key_value().map(|(&(when, _), _)| when)
    }

    pub fn deadline(&self) -> Option<Duration> {
        let landing = self.landing.first_key_value().map(|(&(when, _), _)| when);
        landing.into_iter().chain(self.expiries.first().map(|&(when, _)| when)).min()
    }

    /// Follows up changes that were just made to the listed rules. Returns the rules that they removed.
    pub fn commit(
        &mut self,
        changes: Vec<Change>,
        adds: bool,
        now: Duration,
        profile: &Profile,
        rng: &mut fastrand::Rng,
    ) -> Vec<FlowStats> {
        let mut removed = Vec::new();
        for change in changes {
            match &change {
                Change::Rule { after: Some(rule), .. } if adds => self.start(rule, now, profile),
                Change::Rule { before: Some(rule), after: None } => removed.push(self.retire(rule, now)),
                _ => {}
            }
            let when = now + sample(&profile.lag, rng);
            self.schedule(
                change,
                if profile.reorders { when } else { when.max(self.settles_at().unwrap_or(now)) },
                now,
            );
        }
        removed
    }

    /// An add restarts an entry's timeouts, and keeps its counters unless told otherwise.
    fn start(&mut self, rule: &Arc<Rule>, now: Duration, profile: &Profile) {
        let kept =
            self.usage.remove(&RuleKey::of(rule)).filter(|_| rule.flags & flow_flags::RESET_COUNTS == 0);
        let usage = Usage { installed: now, renewed: now, last_hit: now, ..kept.unwrap_or_default() };
        self.usage.insert(RuleKey::of(rule), usage);
        self.expiries
            .extend(expiry(rule, &usage).map(|(when, _)| (when + profile.expiry_lag, RuleKey::of(rule))));
    }

    /// Restarts a rule's hard timeout.
    pub fn renew(&mut self, rule: &Arc<Rule>, now: Duration) {
        self.usage.entry(RuleKey::of(rule)).and_modify(|usage| usage.renewed = now);
    }

    /// Notes the cookie that a listed rule came with, and that the switch did not keep.
    pub fn lose_cookie(&mut self, rule: &Rule, cookie: u64) {
        if let Some(usage) = self.listed.get(rule).and_then(|rule| self.usage.get_mut(&RuleKey::of(rule))) {
            usage.lost_cookie = Some(cookie);
        }
    }

    pub fn cookie_given(&self, rule: &Arc<Rule>) -> u64 {
        self.usage.get(&RuleKey::of(rule)).and_then(|usage| usage.lost_cookie).unwrap_or(rule.cookie)
    }

    /// Where there is no room for a rule that is new: in its table, or in [`TableId::ALL`] together.
    pub fn full_for(&self, rule: &Rule, first_capacity: usize, capacity: usize) -> Option<TableId> {
        let in_first = self.listed.table(TableId(0)).map_or(0, |table| table.len());
        match self.listed.get(rule) {
            None if rule.table == TableId(0) && in_first >= first_capacity => Some(rule.table),
            None if self.listed.len() >= capacity => Some(TableId::ALL),
            _ => None,
        }
    }

    /// The rule whose timeout ends soonest, in one table or in all.
    pub fn next_to_expire(&self, table: TableId) -> Option<Arc<Rule>> {
        let candidates = self.usage.iter().filter(|(key, _)| table == TableId::ALL || table == key.table);
        let (_, key) = candidates.filter_map(|(key, usage)| Some((expiry(key, usage)?.0, key))).min()?;
        self.listed.get(key).cloned()
    }

    fn retire(&mut self, rule: &Arc<Rule>, now: Duration) -> FlowStats {
        let last = self.stats(rule, now);
        self.usage.remove(&RuleKey::of(rule));
        last
    }

    fn schedule(&mut self, change: Change, when: Duration, now: Duration) {
        if when <= now && self.landing.is_empty() {
            return self.land(&change);
        }
        let Some(entry) = Entry::of(&change) else { return };
        let last = self.last_landing.entry(entry).or_default();
        *last = when.max(*last);
        self.serial += 1;
        self.landing.insert((*last, self.serial), change);
    }

    fn land(&mut self, change: &Change) {
        if let Some(Entry::Rule(key)) = Entry::of(change) {
            if self.jammed.contains(&key) {
                return;
            }
            for (actual, _) in self.displaced.extract_if(.., |(_, listed)| *listed == key) {
                self.forwarding.remove(&actual);
            }
        }
        self.forwarding.apply(change);
    }

    /// Lets time pass, and returns the rules that expired.
    pub fn advance(&mut self, now: Duration, profile: &Profile) -> Vec<FlowRemoved> {
        while let Some((_, key, bytes)) = self.uncounted.front().filter(|&&(when, ..)| when <= now).cloned() {
            self.uncounted.pop_front();
            self.count(&key, bytes);
        }
        let mut expired = Vec::new();
        while self.expiries.first().is_some_and(|&(when, _)| when <= now) {
            let Some((_, key)) = self.expiries.pop_first() else { break };
            let Some((rule, usage)) = self.listed.get(&key).cloned().zip(self.usage.get(&key)) else {
                continue;
            };
            match expiry(&rule, usage).map(|(when, reason)| (when + profile.expiry_lag, reason)) {
                Some((when, _)) if when > now => drop(self.expiries.insert((when, key))),
                Some((_, reason)) => {
                    self.listed.remove(&rule);
                    expired.push(removal(self.retire(&rule, now), reason));
                    self.schedule(Change::removed(rule), now, now);
                }
                None => {}
            }
        }
        while let Some(next) = self.landing.first_entry().filter(|next| next.key().0 <= now) {
            let change = next.remove();
            self.land(&change);
        }
        if self.landing.is_empty() {
            self.last_landing.clear();
        }
        expired
    }

    /// Notes that a packet hit a rule. Its counters show that from `counted_at`, or at once.
    pub fn hit(&mut self, rule: &Arc<Rule>, bytes: u64, now: Duration, counted_at: Duration) {
        let key = RuleKey::of(rule);
        let key = self
            .displaced
            .iter()
            .find(|(actual, _)| *actual == key)
            .map_or(key, |(_, listed)| listed.clone());
        let Some(usage) = self.usage.get_mut(&key) else { return };
        usage.last_hit = now;
        if counted_at > now {
            let at = self.uncounted.partition_point(|&(when, ..)| when <= counted_at);
            self.uncounted.insert(at, (counted_at, key, bytes))
        } else {
            self.count(&key, bytes)
        }
    }

    fn count(&mut self, key: &RuleKey, bytes: u64) {
        if let Some(usage) = self.usage.get_mut(key) {
            usage.packets += 1;
            usage.bytes += bytes;
        }
    }

    pub fn stats(&self, rule: &Arc<Rule>, now: Duration) -> FlowStats {
        let Usage { installed, packets, bytes, .. } =
            self.usage.get(&RuleKey::of(rule)).copied().unwrap_or_default();
        FlowStats { rule: Rule::clone(rule), duration: now - installed, packets, bytes }
    }

    /// Returns whether the rules that the fault names were there to be harmed.
    pub fn inject(
        &mut self,
        fault: &Fault,
        visibility: Visibility,
        now: Duration,
        profile: &Profile,
    ) -> bool {
        let held = |rule| self.forwarding.get(rule).cloned();
        let changes = match fault {
            Fault::Lose(rule) => held(rule).map(|rule| vec![(Some(rule), None)]),
            Fault::Stray(rule) => Some(vec![(None, Some(rule.clone()))]),
            Fault::Rewire(rule, instructions) => held(rule).map(|old| {
                let new = Rule { instructions: Arc::new(instructions.clone()), ..Rule::clone(&old) };
                vec![(Some(old), Some(new))]
            }),
            Fault::Swap(one, other) => held(one).zip(held(other)).map(|(one, other)| {
                let moved = |rule: &Arc<Rule>, priority| {
                    (Some(Arc::clone(rule)), Some(Rule { priority, ..Rule::clone(rule) }))
                };
                vec![moved(&one, other.priority), moved(&other, one.priority)]
            }),
        };
        let Some(changes) = changes else { return false };
        for old in changes.iter().filter_map(|(old, _)| old.as_ref()) {
            self.forwarding.remove(old);
            if visibility == Visibility::Listed {
                self.listed.remove(old);
                self.retire(old, now);
            }
        }
        for (old, new) in changes {
            let Some(new) = new.map(Arc::new) else { continue };
            self.forwarding.insert(Arc::clone(&new));
            if visibility == Visibility::Listed {
                self.start(&new, now, profile);
                self.listed.insert(new);
            } else if let Some(old) = old.filter(|old| !old.same_entry(&new)) {
                self.displaced.push((RuleKey::of(&new), RuleKey::of(&old)));
            }
        }
        true
    }

    /// Gives a rule another match in the data plane alone. Returns false if it is not there, or another rule has that place.
    pub fn corrupt(&mut self, rule: &Rule, matches: Match) -> bool {
        let Some(old) = self.forwarding.get(rule).cloned() else { return false };
        let new = Arc::new(Rule { matches, ..Rule::clone(&old) });
        if self.forwarding.get(&new).is_some() {
            return false;
        }
        self.forwarding.remove(&old);
        self.displaced.push((RuleKey::of(&new), RuleKey::of(&old)));
        self.forwarding.insert(new);
        true
    }

    /// Makes the data plane what is listed.
    pub fn heal(&mut self) {
        self.forwarding = self.listed.clone();
        self.landing.clear();
        self.displaced.clear();
        self.jammed.clear();
    }
}

pub(super) fn is_table_miss(rule: &Rule) -> bool {
    rule.priority == 0 && rule.matches.is_any()
}

fn expiry(rule: &Rule, usage: &Usage) -> Option<(Duration, RemovedReason)> {
    let hard = (usage.renewed, rule.hard_timeout, RemovedReason::HARD_TIMEOUT);
    let idle = (usage.last_hit, rule.idle_timeout, RemovedReason::IDLE_TIMEOUT);
    let set = [hard, idle].into_iter().filter(|&(_, seconds, _)| seconds != 0);
    set.map(|(from, seconds, why)| (from + Duration::from_secs(seconds.into()), why))
        .min_by_key(|&(when, _)| when)
}

pub(super) fn removal(last: FlowStats, reason: RemovedReason) -> FlowRemoved {
    FlowRemoved { rule: last.rule, reason, duration: last.duration, packets: last.packets, bytes: last.bytes }
}
