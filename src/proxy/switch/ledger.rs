//! What is known about each rule in the shadow: its evidence, its age and its counter.

use std::collections::BTreeMap;
use std::sync::Arc;

use indexmap::IndexMap;
use rustc_hash::FxBuildHasher;

use crate::model::{Action, Change, Group, Opaque, Rule, RuleKey, TableId};
use crate::probe::NoProbe;
use crate::proxy::{Evidence, RuleStatus, Time, ms};

/// How far ahead of our reckoning a switch's timeouts may run.
const CLOCK_SLACK: Time = ms(1000);
/// A rule or group counts once against the limit for each this many bytes, so that the limit bounds memory.
const BYTES_A_RULE: usize = 4096;

pub struct Record {
    pub rule: Arc<Rule>,
    /// When its hard timeout runs out, and the earliest that its idle timeout can.
    pub hard_end: Time,
    pub idle_end: Time,
    /// Until when a probe would not noticeably put off its idle timeout.
    fresh_until: Time,
    evidence: Evidence,
    seen: Time,
    /// The number of the last read-back that listed it, and whether that one listed it as it was sent.
    pub listed_in: u32,
    pub listed: bool,
    /// Whether the switch has yet to list it since it was sent. Its first listing may be spelled differently.
    pub is_new: bool,
    /// Whether the switch added it by itself, as a `learn` action does.
    pub is_learned: bool,
    pub counter: Counter,
    pub reason: Option<Box<Reason>>,
}

#[derive(Default)]
pub struct Counter {
    pub packets: Option<u64>,
    /// Whether a probe has been sent to make it rise since it was last read.
    pub nudged: bool,
    /// In how many read-backs a nudge has been followed by a rise, and in how many in a row since by none.
    pub rises: u8,
    pub stalls: u8,
}

/// Why a rule has no probe.
#[derive(PartialEq)]
pub enum Reason {
    Planner(NoProbe),
    Unsafe(&'static str),
}

fn seconds(timeout: u16) -> Time {
    Time::from_secs(timeout.into())
}

impl Record {
    /// Notes that the rule has just been added, which starts its timeouts.
    pub fn restart(&mut self, now: Time) {
        self.set_age(Time::ZERO, now);
        self.fresh_until = now + (seconds(self.rule.idle_timeout) / 20).max(ms(400));
    }

    pub fn set_age(&mut self, age: Time, now: Time) {
        self.hard_end = (now + seconds(self.rule.hard_timeout)).saturating_sub(age);
        self.idle_end = (now + seconds(self.rule.idle_timeout)).saturating_sub(age);
        self.fresh_until = Time::ZERO;
    }

    /// Notes that a packet has hit the rule at this time or later.
    pub fn note_use(&mut self, since: Time) {
        self.idle_end = self.idle_end.max(since + seconds(self.rule.idle_timeout));
    }
    pub fn evidence(&self) -> Evidence {
        self.evidence
    }

    /// When its evidence was seen.
    pub fn seen(&self) -> Time {
        self.seen
    }

    pub fn status(&self, now: Time, faulty: bool) -> RuleStatus {
        let reason = match self.reason.as_deref() {
            _ if faulty => Some("it has an open fault".into()),
            Some(Reason::Planner(why)) => Some(why.to_string()),
            Some(Reason::Unsafe(why)) => Some((*why).into()),
            None => (self.evidence == Evidence::None).then(|| "it has not been checked yet".into()),
        };
        let age = (self.evidence != Evidence::None).then(|| now.saturating_sub(self.seen));
        RuleStatus { rule: Arc::clone(&self.rule), evidence: self.evidence, age, reason, faulty }
    }
}

#[derive(Default)]
pub struct Ledger {
    /// A plain hash map would move every record when it grew, and stall the relay.
    records: IndexMap<RuleKey, Record, FxBuildHasher>,
    counts: [usize; 5],
    weight: usize,
    /// For each table, how many actions add rules to it.
    learners: BTreeMap<TableId, usize>,
}

fn bytes<'a>(actions: impl Iterator<Item = &'a Action>, opaque: impl Iterator<Item = &'a Opaque>) -> usize {
    let length = |part: &Opaque| if let Opaque::Wire(bytes) = part { bytes.len() } else { 0 };
    let action = |action: &Action| {
        size_of::<Action>() + if let Action::Opaque(part) = action { length(part) } else { 0 }
    };
    actions.map(action).chain(opaque.map(length)).sum()
}

pub fn rule_weight(rule: &Rule) -> usize {
    1 + bytes(rule.instructions.actions(), rule.matches.opaque().iter().chain(&rule.instructions.opaque))
        / BYTES_A_RULE
}

pub fn group_weight(group: &Group) -> usize {
    1 + (64 * group.buckets.len() + bytes(group.buckets.iter().flat_map(|bucket| &bucket.actions), [].iter()))
        / BYTES_A_RULE
}

/// A rule's Nicira actions, each as its subtype and its bytes.
fn nicira_actions(rule: &Rule) -> impl Iterator<Item = (u8, &[u8])> {
    rule.instructions.opaque_parts().filter_map(|part| match part {
        Opaque::Wire(bytes) if bytes.get(4..9) == Some(&[0, 0, 0x23, 0x20, 0]) => {
            Some((*bytes.get(9)?, &bytes[..]))
        }
        _ => None,
    })
}

/// The tables that a rule's `learn` actions add rules to.
fn learns_into(rule: &Rule) -> impl Iterator<Item = TableId> {
    const LEARN: [u8; 2] = [16, 45];
    const TABLE_AT: usize = 26;
    nicira_actions(rule)
        .filter(|(kind, _)| LEARN.contains(kind))
        .filter_map(|(_, bytes)| bytes.get(TABLE_AT).copied().map(TableId))
}

/// Whether a rule has `fin_timeout`, which gives it a timeout when a TCP connection ends.
pub fn ends_with_connection(rule: &Rule) -> bool {
    const FIN_TIMEOUT: u8 = 19;
    nicira_actions(rule).any(|(kind, _)| kind == FIN_TIMEOUT)
}

impl Ledger {
    pub fn len(&self) -> usize {
        self.records.len()
    }

    pub fn counts(&self) -> [usize; 5] {
        self.counts
    }

    /// What the rules, groups and meters count for against the limit.
    pub fn weight(&self) -> usize {
        self.weight
    }

    /// Whether the switch may add rules to a table by itself.
    pub fn switch_learns(&self, table: TableId) -> bool {
        self.learners.get(&table).is_some_and(|&actions| actions > 0)
    }

    pub fn records(&self) -> impl Iterator<Item = &Record> {
        self.records.values()
    }

    pub fn get(&self, rule: &Arc<Rule>) -> Option<&Record> {
        self.records.get(&RuleKey::of(rule))
    }

    pub fn get_mut(&mut self, rule: &Arc<Rule>) -> Option<&mut Record> {
        self.records.get_mut(&RuleKey::of(rule))
    }

    pub fn note(&mut self, change: &Change, now: Time) {
        fn sum<T>(part: &Option<Arc<T>>, count: impl Fn(&T) -> usize) -> usize {
            part.as_deref().map_or(0, count)
        }
        let (old, new) = match change {
            Change::Rule { before, after } => {
                for (rule, step) in [(after, 1), (before, -1)] {
                    for table in rule.iter().flat_map(|rule| learns_into(rule)) {
                        let actions = self.learners.entry(table).or_default();
                        *actions = actions.saturating_add_signed(step);
                    }
                }
                self.note_rule(before.as_ref(), after.as_ref(), now);
                (sum(before, rule_weight), sum(after, rule_weight))
            }
            Change::Group { before, after } => (sum(before, group_weight), sum(after, group_weight)),
            Change::Meter { before, after } => (
                sum(before, |meter| 1 + meter.bands.len() / 64),
                sum(after, |meter| 1 + meter.bands.len() / 64),
            ),
        };
        self.weight = (self.weight + new).saturating_sub(old);
    }

    fn note_rule(&mut self, before: Option<&Arc<Rule>>, after: Option<&Arc<Rule>>, now: Time) {
        let old = before.and_then(|rule| self.records.swap_remove(&RuleKey::of(rule)));
        old.iter().for_each(|old| self.counts[old.evidence as usize] -= 1);
        let Some(rule) = after.cloned() else { return };
        let fresh = |counter| Record {
            rule: Arc::clone(&rule),
            hard_end: now,
            idle_end: now,
            fresh_until: Time::ZERO,
            evidence: Evidence::None,
            seen: now,
            listed_in: 0,
            listed: false,
            is_new: true,
            is_learned: false,
            counter,
            reason: None,
        };
        let timeouts = |rule: &Rule| (rule.idle_timeout, rule.hard_timeout);
        let restarts = before.is_none_or(|old| timeouts(old) != timeouts(&rule));
        let mut record = match old {
            None => fresh(Counter { packets: Some(0), ..Counter::default() }),
            Some(old) if old.rule.instructions == rule.instructions => {
                Record { rule: Arc::clone(&rule), ..old }
            }
            // An add restarts the timeouts and a modify does not. The caller says so where it was an add.
            Some(old) => Record { hard_end: old.hard_end, idle_end: old.idle_end, ..fresh(old.counter) },
        };
        if restarts {
            record.restart(now);
        }
        self.counts[record.evidence as usize] += 1;
        if let Some(replaced) = self.records.insert(RuleKey::of(&rule), record) {
            self.counts[replaced.evidence as usize] -= 1;
        }
    }

    /// Records evidence. A probe's replaces any other; weaker kinds count only where there is nothing better.
    pub fn credit(&mut self, rule: &Arc<Rule>, evidence: Evidence, now: Time) {
        if let Some(record) = self.records.get_mut(&RuleKey::of(rule))
            && (evidence >= record.evidence || evidence >= Evidence::Pipeline)
        {
            self.counts[record.evidence as usize] -= 1;
            self.counts[evidence as usize] += 1;
            (record.evidence, record.seen) = (evidence, now);
        }
    }

    /// Withdraws evidence that is better than `most`, since it can no longer be renewed or has been refuted.
    pub fn discredit(&mut self, rule: &Arc<Rule>, most: Evidence) {
        if let Some(record) = self.records.get_mut(&RuleKey::of(rule)).filter(|record| record.evidence > most)
        {
            self.counts[record.evidence as usize] -= 1;
            record.evidence = if record.listed { most.min(Evidence::Readback) } else { Evidence::None };
            self.counts[record.evidence as usize] += 1;
        }
    }

    /// Whether a rule's timeouts could have removed it by now.
    pub fn may_have_expired(&self, rule: &Arc<Rule>, now: Time) -> bool {
        let ran_out = |timeout: u16, end: Time| {
            timeout != 0 && now + CLOCK_SLACK.min(seconds(timeout) / 2) + seconds(timeout) / 100 >= end
        };
        rule.has_timeout()
            && self.get(rule).is_none_or(|record| {
                ran_out(rule.hard_timeout, record.hard_end) || ran_out(rule.idle_timeout, record.idle_end)
            })
    }

    /// Whether a rule is so new that a probe would not noticeably put off its idle timeout.
    pub fn is_fresh(&self, rule: &Arc<Rule>, now: Time) -> bool {
        self.get(rule).is_some_and(|record| now < record.fresh_until)
    }
}
