//! What is known about each rule in the shadow: its evidence, its timeouts and its counter.

use std::collections::BTreeMap;
use std::sync::Arc;

use indexmap::IndexMap;
use rustc_hash::FxBuildHasher;

use super::weight;
use crate::model::{Change, Rule, RuleKey, TableId};
use crate::probe::NoProbe;
use crate::proxy::event::Evidence;
use crate::proxy::status::RuleStatus;
use crate::proxy::time::{Time, secs};
use crate::proxy::verify::timing;
use crate::wire::extension;

/// Counts a switch's read-backs. The default is before the first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ReadNo(u32);

impl ReadNo {
    #[must_use]
    pub fn next(self) -> ReadNo {
        ReadNo(self.0.wrapping_add(1))
    }
}

/// How a rule came to be in the shadow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Provenance {
    /// The controller sent it, and the switch has yet to list it. Its first listing may be spelled differently.
    Sent,
    /// The switch has listed it like this.
    Listed,
    /// The switch added it by itself, as a `learn` action does.
    Learned,
}

/// Why a rule has no probe.
pub enum Reason {
    Planner(NoProbe),
    Unsafe(&'static str),
}

/// When a rule's timeouts run out.
#[derive(Clone, Copy)]
pub(super) struct Timeouts {
    hard_end: Time,
    /// The earliest that it can.
    idle_end: Time,
    /// Until when a probe would not noticeably put off the idle timeout.
    fresh_until: Time,
}

impl Timeouts {
    /// For a rule that has just been added.
    pub fn starting(rule: &Rule, now: Time) -> Self {
        let fresh_until = now + timing::fresh_for(secs(rule.idle_timeout.into()));
        Timeouts { fresh_until, ..Timeouts::aged(rule, Time::ZERO, now) }
    }

    /// For a rule that was added `age` ago.
    pub fn aged(rule: &Rule, age: Time, now: Time) -> Self {
        let end = |timeout: u16| (now + secs(timeout.into())).saturating_sub(age);
        Timeouts {
            hard_end: end(rule.hard_timeout),
            idle_end: end(rule.idle_timeout),
            fresh_until: Time::ZERO,
        }
    }

    /// For a rule whose age is not known, and which may therefore expire at any moment.
    pub const UNKNOWN: Timeouts =
        Timeouts { hard_end: Time::ZERO, idle_end: Time::ZERO, fresh_until: Time::ZERO };

    /// The same ends, for a rule that is no longer new.
    pub fn continued(self) -> Self {
        Timeouts { fresh_until: Time::ZERO, ..self }
    }
}

#[derive(Default)]
struct Counter {
    packets: Option<u64>,
    /// Whether a counter probe has been sent since it was last read.
    is_probed: bool,
    /// In how many read-backs a counter probe has been followed by a rise, and in how many in a row since by none.
    rises: u8,
    stalls: u8,
    /// In how many of the last the other counters of its table rose, and the second in which the first was.
    witnessed: u8,
    stalled_since: u32,
    /// In how many read-backs in a row it has risen, for whatever reason.
    streak: u8,
}

/// A counter that has stood still through some counter probes.
pub struct Stall {
    /// Whether it had been seen to work, and has since ignored enough probes to rule out their loss.
    pub is_sure: bool,
    /// Whether the other counters of its table rose at as many of those.
    pub is_witnessed: bool,
    pub length: Time,
}

/// What a read-back shows of a rule's counter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trend {
    /// With how late it has shown itself to be: as long as it stood still after a counter probe, or not at all if it
    /// rises at every read.
    Rose(Option<Time>),
    /// It has not risen, although a counter probe was sent.
    Stalled,
    Unknown,
}

pub struct Record {
    rule: Arc<Rule>,
    timeouts: Timeouts,
    evidence: Evidence,
    seen: Time,
    /// The last read-back that listed it, and whether the switch lists it as it was sent.
    listed_in: ReadNo,
    is_listed: bool,
    provenance: Provenance,
    counter: Counter,
    reason: Option<Box<Reason>>,
}

impl Record {
    pub fn rule(&self) -> &Arc<Rule> {
        &self.rule
    }

    pub fn evidence(&self) -> Evidence {
        self.evidence
    }

    /// When its evidence was seen.
    pub fn seen(&self) -> Time {
        self.seen
    }

    pub fn listed_in(&self) -> ReadNo {
        self.listed_in
    }

    /// Whether the switch last listed it as it was sent.
    pub fn is_listed(&self) -> bool {
        self.is_listed
    }

    pub fn provenance(&self) -> Provenance {
        self.provenance
    }

    pub fn hard_end(&self) -> Time {
        self.timeouts.hard_end
    }

    /// Its counter, as last read.
    pub fn packets(&self) -> Option<u64> {
        self.counter.packets
    }

    /// Whether its counter has stood still after a counter probe, and not risen since.
    pub fn is_stalled(&self) -> bool {
        self.counter.stalls > 0
    }

    pub(super) fn timeouts(&self) -> Timeouts {
        self.timeouts
    }

    fn note_use(&mut self, since: Time) {
        self.timeouts.idle_end = self.timeouts.idle_end.max(since + secs(self.rule.idle_timeout.into()));
    }

    pub fn status(&self, now: Time, faulty: bool) -> RuleStatus {
        let reason = match self.reason.as_deref() {
            _ if faulty => Some("it has an open fault".into()),
            Some(Reason::Planner(why)) => Some(why.to_string()),
            Some(Reason::Unsafe(why)) => Some((*why).into()),
            None => (self.evidence == Evidence::None).then(|| "it has not been checked yet".into()),
        };
        let age = (self.evidence != Evidence::None).then(|| now.saturating_sub(self.seen));
        RuleStatus {
            rule: Arc::clone(&self.rule),
            evidence: self.evidence,
            age,
            reason,
            faulty,
            delivered: None,
        }
    }
}

#[derive(Default)]
pub struct Records {
    /// A plain hash map would move every record when it grew, and stall the relay.
    records: IndexMap<RuleKey, Record, FxBuildHasher>,
    /// The number of rules at each level of evidence.
    counts: [usize; Evidence::ALL.len()],
    weight: usize,
    /// For each table, how many actions add rules to it.
    learners: BTreeMap<TableId, usize>,
}

impl Records {
    pub fn len(&self) -> usize {
        self.records.len()
    }

    pub fn counts(&self) -> [usize; Evidence::ALL.len()] {
        self.counts
    }

    /// What the rules, groups and meters count for against the rule limit.
    pub fn weight(&self) -> usize {
        self.weight
    }

    /// Whether the switch may add rules to a table by itself.
    pub fn switch_learns(&self, table: TableId) -> bool {
        self.learners.get(&table).is_some_and(|&actions| actions > 0)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Record> {
        self.records.values()
    }

    pub fn get(&self, rule: &Arc<Rule>) -> Option<&Record> {
        self.records.get(&RuleKey::of(rule))
    }

    fn get_mut(&mut self, rule: &Arc<Rule>) -> Option<&mut Record> {
        self.records.get_mut(&RuleKey::of(rule))
    }

    /// Whether a rule's timeouts could have removed it by now.
    pub fn may_have_expired(&self, rule: &Arc<Rule>, now: Time) -> bool {
        let ran_out =
            |timeout: u16, end: Time| timeout != 0 && now + timing::expiry_slack(secs(timeout.into())) >= end;
        rule.has_timeout()
            && self.get(rule).is_none_or(|Record { timeouts, .. }| {
                ran_out(rule.hard_timeout, timeouts.hard_end) || ran_out(rule.idle_timeout, timeouts.idle_end)
            })
    }

    /// Whether a rule is so new that a probe would not noticeably put off its idle timeout.
    pub fn is_fresh(&self, rule: &Arc<Rule>, now: Time) -> bool {
        self.get(rule).is_some_and(|record| now < record.timeouts.fresh_until)
    }

    /// Follows a change to the shadow.
    pub(super) fn note(&mut self, change: &Change, now: Time) {
        if let Change::Rule { before, after } = change {
            for (rule, step) in [(after, 1), (before, -1)] {
                let parts = rule.iter().flat_map(|rule| rule.instructions.opaque_parts());
                for table in parts.filter_map(extension::learns_into) {
                    let actions = self.learners.entry(table).or_default();
                    *actions = actions.saturating_add_signed(step);
                }
            }
            self.replace(before.as_ref(), after.as_ref(), now);
        }
        let (old, new) = weight::of_change(change);
        self.weight = (self.weight + new).saturating_sub(old);
    }

    fn replace(&mut self, before: Option<&Arc<Rule>>, after: Option<&Arc<Rule>>, now: Time) {
        let old = before.and_then(|rule| self.records.swap_remove(&RuleKey::of(rule)));
        old.iter().for_each(|old| self.counts[old.evidence as usize] -= 1);
        let Some(rule) = after else { return };
        let unproved = |timeouts, counter| Record {
            rule: Arc::clone(rule),
            timeouts,
            evidence: Evidence::None,
            seen: now,
            listed_in: ReadNo::default(),
            is_listed: false,
            provenance: Provenance::Sent,
            counter,
            reason: None,
        };
        let mut record = match old {
            None => unproved(Timeouts::UNKNOWN, Counter { packets: Some(0), ..Counter::default() }),
            Some(old) if old.rule.instructions == rule.instructions => {
                Record { rule: Arc::clone(rule), ..old }
            }
            Some(old) => unproved(old.timeouts.continued(), old.counter),
        };
        // A modify leaves the timeouts running. An add over the same entry restarts them, but looks the same from
        // here unless it changes their lengths, so the caller sets them for that.
        let lengths = |rule: &Rule| (rule.idle_timeout, rule.hard_timeout);
        if before.is_none_or(|old| lengths(old) != lengths(rule)) {
            record.timeouts = Timeouts::starting(rule, now);
        }
        self.counts[record.evidence as usize] += 1;
        if let Some(replaced) = self.records.insert(RuleKey::of(rule), record) {
            self.counts[replaced.evidence as usize] -= 1;
        }
    }

    pub(super) fn set_timeouts(&mut self, rule: &Arc<Rule>, timeouts: Timeouts) {
        if rule.has_timeout()
            && let Some(record) = self.get_mut(rule)
        {
            record.timeouts = timeouts;
        }
    }

    /// Fills in the record of a rule that the shadow has taken from a listing.
    pub(super) fn note_found(
        &mut self,
        rule: &Arc<Rule>,
        provenance: Provenance,
        packets: u64,
        read: ReadNo,
        now: Time,
    ) {
        if let Some(record) = self.get_mut(rule) {
            (record.listed_in, record.is_listed, record.provenance) = (read, true, provenance);
            record.counter.packets = Some(packets);
        }
        self.credit(rule, Evidence::Readback, now);
    }

    /// Notes that a read-back lists an entry. `is_as_sent` is given the shadow's version, to compare.
    pub fn note_listed(
        &mut self,
        key: &RuleKey,
        read: ReadNo,
        is_as_sent: impl FnOnce(&Rule) -> bool,
    ) -> Option<&Record> {
        let record = self.records.get_mut(key)?;
        (record.listed_in, record.is_listed) = (read, is_as_sent(&record.rule));
        Some(record)
    }

    pub fn note_unlisted(&mut self, rule: &Arc<Rule>) {
        if let Some(record) = self.get_mut(rule) {
            record.is_listed = false;
        }
    }

    /// Notes that the switch lists the present version of a rule, with this counter if it keeps one. A rise means
    /// that a packet has hit it since `used_since`. Only a read of all rules counts as a stall.
    pub fn note_count(
        &mut self,
        key: &RuleKey,
        packets: Option<u64>,
        used_since: Time,
        is_full: bool,
        now: Time,
    ) -> Trend {
        let Some(record) = self.records.get_mut(key) else { return Trend::Unknown };
        if record.provenance == Provenance::Sent {
            record.provenance = Provenance::Listed;
        }
        let (Some(packets), counter) = (packets, &mut record.counter) else { return Trend::Unknown };
        if counter.packets.replace(packets).is_some_and(|before| packets > before) {
            counter.rises = counter.rises.saturating_add(counter.is_probed.into());
            let stalled =
                (counter.stalls > 0).then(|| now.saturating_sub(secs(counter.stalled_since.into())));
            counter.streak = counter.streak.saturating_add(is_full.into());
            let delay = stalled.or((counter.streak >= timing::COUNTER_RISES).then_some(Time::ZERO));
            (counter.stalls, counter.witnessed, counter.is_probed) = (0, 0, false);
            record.note_use(used_since);
            Trend::Rose(delay)
        } else if is_full {
            counter.streak = 0;
            if std::mem::take(&mut counter.is_probed) { Trend::Stalled } else { Trend::Unknown }
        } else {
            Trend::Unknown
        }
    }

    pub fn note_counter_probe(&mut self, rule: &Arc<Rule>) {
        if let Some(record) = self.get_mut(rule) {
            record.counter.is_probed = true;
        }
    }

    /// Counts a stall that nothing else explains, and returns what the stalls so far come to.
    pub fn note_stall(&mut self, rule: &Arc<Rule>, is_witnessed: bool, now: Time) -> Option<Stall> {
        let counter = &mut self.get_mut(rule)?.counter;
        if counter.stalls == 0 {
            counter.stalled_since = now.as_secs() as u32;
        }
        counter.stalls = counter.stalls.saturating_add(1);
        counter.witnessed = counter.witnessed.saturating_add(is_witnessed.into());
        Some(Stall {
            is_sure: counter.stalls >= timing::COUNTER_STALLS && counter.rises >= timing::COUNTER_RISES,
            is_witnessed: counter.witnessed >= timing::COUNTER_STALLS,
            length: now.saturating_sub(secs(counter.stalled_since.into())),
        })
    }

    /// Starts a rule's hard timeout again, unless the rule may have been gone already.
    pub(super) fn restart_hard_timeout(&mut self, rule: &Arc<Rule>, since: Time, now: Time) {
        if rule.hard_timeout != 0
            && !self.may_have_expired(rule, now)
            && let Some(record) = self.get_mut(rule)
        {
            record.timeouts.hard_end = since + secs(rule.hard_timeout.into());
        }
    }

    /// Notes that a rule's idle timeout began again at this time or later.
    pub fn note_use(&mut self, rule: &Arc<Rule>, since: Time) {
        if let Some(record) = self.get_mut(rule) {
            record.note_use(since);
        }
    }

    pub fn set_reason(&mut self, rule: &Arc<Rule>, reason: Option<Reason>) {
        if let Some(record) = self.get_mut(rule) {
            record.reason = reason.map(Box::new);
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

    /// Records that a rule's own probe has passed. Returns whether the rule is still in the shadow.
    pub fn prove(&mut self, key: &RuleKey, evidence: Evidence, now: Time) -> bool {
        let is_known = self.records.get_mut(key).map(|record| record.reason = None).is_some();
        self.credit(&key.0, evidence, now);
        is_known
    }

    /// Withdraws evidence that is better than `most`, since it can no longer be renewed or has been refuted.
    pub fn discredit(&mut self, rule: &Arc<Rule>, most: Evidence) {
        if let Some(record) = self.records.get_mut(&RuleKey::of(rule)).filter(|record| record.evidence > most)
        {
            self.counts[record.evidence as usize] -= 1;
            record.evidence = if record.is_listed { most.min(Evidence::Readback) } else { Evidence::None };
            self.counts[record.evidence as usize] += 1;
        }
    }
}
