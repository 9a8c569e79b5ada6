//! What is known about each rule in the shadow: its evidence, its timeouts and its counter.

mod counter;
mod leave;

use std::collections::BTreeMap;
use std::sync::Arc;

use indexmap::IndexMap;
use rustc_hash::FxBuildHasher;

use super::weight;
use crate::model::{Change, Rule, RuleKey, TableId};
use crate::probe::NoProbe;
use crate::proxy::event::Evidence;
use crate::proxy::recollection::{Lineage, Note};
use crate::proxy::snug;
use crate::proxy::status::{Coverage, RuleStatus};
use crate::proxy::subject::Subject;
use crate::proxy::time::{Time, secs};
use crate::proxy::verify::timing;
use crate::wire::extension;
use counter::{Counter, Stall, Stamp};
pub use counter::{Packets, Trend};
pub use leave::Leave;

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

/// Why no probe proves a rule.
pub enum Reason {
    Planner(NoProbe),
    /// It has a probe, which may not be sent or shows too little.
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

    /// For a rule that is remembered, and not listed.
    pub fn noted(note: Note) -> Self {
        Timeouts { hard_end: note.hard_end, idle_end: note.idle_end, fresh_until: Time::ZERO }
    }

    /// The same ends, for a rule that is no longer new.
    pub fn continued(self) -> Self {
        Timeouts { fresh_until: Time::ZERO, ..self }
    }
}

/// How long each kind of evidence lasts if it is not renewed.
#[derive(Clone, Copy)]
pub struct Lifetimes {
    /// What a probe or a counter showed.
    pub packets: Time,
    pub readback: Time,
    /// Every rule that is listed has been read back since this time.
    pub all_read_since: Time,
}

pub struct Record {
    rule: Arc<Rule>,
    /// `None` for a rule that has no timeout.
    timeouts: Option<Box<Timeouts>>,
    evidence: Evidence,
    seen: Time,
    /// The last read-back that listed it, and whether the switch lists it as it was sent.
    listed_in: ReadNo,
    is_listed: bool,
    provenance: Provenance,
    lineage: Lineage,
    counter: Counter,
    /// When it got these instructions, and when its traffic was last found in the counters beyond it.
    changed: Stamp,
    delivered: Stamp,
    /// Until when any probe may hit it, although it has an idle timeout.
    probes_until: Stamp,
    reason: Option<Box<Reason>>,
    coverage: Option<Arc<Coverage>>,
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

    pub fn note(&self) -> Note {
        let Timeouts { hard_end, idle_end, .. } = self.timeouts();
        let end = |timeout: u16, end| if timeout == 0 { Time::ZERO } else { end };
        let (hard_end, idle_end) =
            (end(self.rule.hard_timeout, hard_end), end(self.rule.idle_timeout, idle_end));
        Note { lineage: self.lineage, hard_end, idle_end }
    }

    /// For a rule with no hard timeout, about when it was added.
    pub fn hard_end(&self) -> Time {
        self.timeouts.as_ref().map(|it| it.hard_end).or(self.changed.time()).unwrap_or_default()
    }

    pub fn counter(&self) -> &Counter {
        &self.counter
    }

    pub fn coverage(&self) -> Option<&Coverage> {
        self.coverage.as_deref()
    }

    /// Whether the planner has said that it has no probe.
    pub fn has_no_probe(&self) -> bool {
        matches!(self.reason.as_deref(), Some(Reason::Planner(_)))
    }

    /// Whether it is so new that its counter may have packets which an earlier rule forwarded.
    pub fn is_young(&self, now: Time) -> bool {
        self.changed.time().is_some_and(|changed| now < changed + timing::YOUNG_RULE)
    }

    pub(super) fn timeouts(&self) -> Timeouts {
        self.timeouts.as_deref().copied().unwrap_or(Timeouts::UNKNOWN)
    }

    fn set_timeouts(&mut self, timeouts: Timeouts) {
        self.timeouts = self.rule.has_timeout().then(|| Box::new(timeouts));
    }

    fn note_use(&mut self, since: Time) {
        if let Some(timeouts) = &mut self.timeouts {
            timeouts.idle_end = timeouts.idle_end.max(since + secs(self.rule.idle_timeout.into()));
        }
    }

    pub fn status(&self, now: Time, faulty: bool) -> RuleStatus {
        let reason = match self.reason.as_deref() {
            _ if faulty => Some("it has an open fault".into()),
            Some(Reason::Planner(why)) => Some(why.to_string()),
            Some(Reason::Unsafe(why)) => Some((*why).into()),
            None => (self.evidence == Evidence::None).then(|| "it has not been checked lately".into()),
        };
        let age = (self.evidence != Evidence::None).then(|| now.saturating_sub(self.seen));
        let delivered = self.delivered.time().map(|at| now.saturating_sub(at));
        let (rule, coverage) = (Arc::clone(&self.rule), self.coverage.clone());
        let source = self.lineage.name();
        RuleStatus { rule, evidence: self.evidence, age, reason, faulty, delivered, coverage, source }
    }
}

#[derive(Default)]
pub struct Records {
    /// A plain hash map would move every record when it grew, and stall the relay.
    records: IndexMap<RuleKey, Record, FxBuildHasher>,
    /// Those of the groups and meters, where they are not the default.
    lineages: BTreeMap<Subject, Lineage>,
    /// The number of rules at each level of evidence.
    counts: [usize; Evidence::ALL.len()],
    weight: usize,
    /// For each table, how many actions add rules to it.
    learners: BTreeMap<TableId, usize>,
    /// How many rules' traffic has lately been found beyond them.
    delivered: usize,
    /// When traffic may last have been moved from one rule to another, and when each table last lost a counter.
    rerouted: Option<Time>,
    counters_lost: BTreeMap<TableId, Time>,
    /// A stall that began before this time may be a fault's doing.
    stalls_excused: Time,
    /// The next record to look at for evidence that has lapsed, and when.
    lapse_at: usize,
    lapse_due: Time,
}

impl Records {
    pub fn len(&self) -> usize {
        self.records.len()
    }

    pub fn counts(&self) -> [usize; Evidence::ALL.len()] {
        self.counts
    }

    pub fn delivered(&self) -> usize {
        self.delivered
    }

    /// When a group, a meter or a rule that may have carried traffic was last changed or removed.
    pub fn rerouted(&self) -> Option<Time> {
        self.rerouted
    }

    /// When a rule of a table was last removed or sent again, which may have taken counted packets with it.
    pub fn counters_lost(&self, table: TableId) -> Option<Time> {
        self.counters_lost.get(&table).copied()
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

    /// The record at a place. The order is arbitrary, and changes a little when a rule goes.
    pub fn at(&self, place: usize) -> Option<&Record> {
        self.records.get_index(place).map(|(_, record)| record)
    }

    pub fn lineage(&self, subject: &Subject) -> Lineage {
        match subject {
            Subject::Rule(key) => self.records.get(key).map(|record| record.lineage),
            _ => self.lineages.get(subject).copied(),
        }
        .unwrap_or_default()
    }

    pub(super) fn set_lineage(&mut self, subject: &Subject, lineage: Lineage) {
        match subject {
            Subject::Rule(key) => self.records.get_mut(key).into_iter().for_each(|it| it.lineage = lineage),
            _ if lineage == Lineage::default() => _ = self.lineages.remove(subject),
            _ => _ = self.lineages.insert(subject.clone(), lineage),
        }
    }

    /// Fills in the record of a rule that is remembered, and not listed as such.
    pub(super) fn note_remembered(&mut self, rule: &Arc<Rule>, note: Note) {
        if let Some(record) = self.get_mut(rule) {
            record.provenance = Provenance::Listed;
            record.set_timeouts(Timeouts::noted(note));
        }
    }

    pub fn set_coverage(&mut self, rule: &Arc<Rule>, coverage: Arc<Coverage>) {
        self.get_mut(rule).into_iter().for_each(|record| record.coverage = Some(Arc::clone(&coverage)));
    }

    fn get_mut(&mut self, rule: &Arc<Rule>) -> Option<&mut Record> {
        self.records.get_mut(&RuleKey::of(rule))
    }

    /// Whether a rule's timeouts could have removed it by now.
    pub fn may_have_expired(&self, rule: &Arc<Rule>, now: Time) -> bool {
        let ran_out =
            |timeout: u16, end: Time| timeout != 0 && now + timing::expiry_slack(secs(timeout.into())) >= end;
        rule.has_timeout()
            && self.get(rule).map(Record::timeouts).is_none_or(|timeouts| {
                ran_out(rule.hard_timeout, timeouts.hard_end) || ran_out(rule.idle_timeout, timeouts.idle_end)
            })
    }

    /// Lets probes hit a rule with an idle timeout for a while.
    pub fn allow_probes(&mut self, rule: &Arc<Rule>, leave: Leave) {
        if rule.idle_timeout != 0
            && let Some(record) = self.get_mut(rule)
            && let Some(until) = leave.until(record.counter.last_busy())
        {
            record.probes_until = record.probes_until.max(Stamp::at(until));
        }
    }

    pub fn probes_until(&self, rule: &Arc<Rule>) -> Option<Time> {
        self.get(rule)?.probes_until.time()
    }

    pub fn allows_probes(&self, rule: &Arc<Rule>, now: Time) -> bool {
        self.probes_until(rule).is_some_and(|until| now < until)
    }

    /// Whether a rule is so new that a probe would not noticeably put off its idle timeout.
    pub fn is_fresh(&self, rule: &Arc<Rule>, now: Time) -> bool {
        self.get(rule).is_some_and(|record| now < record.timeouts().fresh_until)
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
        } else {
            self.rerouted = Some(now);
            Subject::of_change(change).into_iter().for_each(|subject| _ = self.lineages.remove(&subject));
        }
        let (old, new) = weight::of_change(change);
        self.weight = (self.weight + new).saturating_sub(old);
    }

    fn replace(&mut self, before: Option<&Arc<Rule>>, after: Option<&Arc<Rule>>, now: Time) {
        let old = before.and_then(|rule| self.records.swap_remove(&RuleKey::of(rule)));
        if let Some(old) = &old {
            self.counts[old.evidence as usize] -= 1;
            self.delivered -= usize::from(old.delivered != Stamp::default());
            self.counters_lost.insert(old.rule.table, now);
            let was_busy = old.counter.last_busy().is_some_and(|busy| now < busy + timing::YOUNG_RULE);
            if (was_busy || old.is_young(now))
                && after.is_none_or(|rule| rule.instructions != old.rule.instructions)
            {
                self.rerouted = Some(now);
            }
        }
        let Some(rule) = after else { return };
        let lineage = old.as_ref().map(|old| old.lineage).unwrap_or_default();
        let unproved = |timeouts, counter| Record {
            rule: Arc::clone(rule),
            timeouts,
            evidence: Evidence::None,
            seen: now,
            listed_in: ReadNo::default(),
            is_listed: false,
            provenance: Provenance::Sent,
            lineage,
            counter,
            changed: Stamp::at(now),
            delivered: Stamp::default(),
            probes_until: Stamp::default(),
            reason: None,
            coverage: None,
        };
        let mut record = match old {
            None => unproved(None, Counter::default()),
            Some(old) if old.rule.instructions == rule.instructions => {
                Record { rule: Arc::clone(rule), ..old }
            }
            Some(old) => unproved(old.timeouts.map(|it| Box::new(it.continued())), old.counter),
        };
        // A modify leaves the timeouts running. An add over the same entry restarts them, but looks the same from
        // here unless it changes their lengths, so the caller sets them for that.
        let lengths = |rule: &Rule| (rule.idle_timeout, rule.hard_timeout);
        if before.is_none_or(|old| lengths(old) != lengths(rule)) {
            record.set_timeouts(Timeouts::starting(rule, now));
        }
        self.counts[record.evidence as usize] += 1;
        self.delivered += usize::from(record.delivered != Stamp::default());
        snug::make_room(&mut self.records);
        if let Some(replaced) = self.records.insert(RuleKey::of(rule), record) {
            self.delivered -= usize::from(replaced.delivered != Stamp::default());
            self.counts[replaced.evidence as usize] -= 1;
        }
    }

    pub(super) fn set_timeouts(&mut self, rule: &Arc<Rule>, timeouts: Timeouts) {
        if rule.has_timeout()
            && let Some(record) = self.get_mut(rule)
        {
            record.set_timeouts(timeouts);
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
            record.counter = Counter::starting_at(packets);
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
    /// that a packet has hit it since `used_since`. `full_read` is when the read-back began, if it is one of all rules.
    /// Only such a read shows a stall, and what the rule has counted since the last one.
    pub fn note_count(
        &mut self,
        key: &RuleKey,
        packets: Option<Packets>,
        used_since: Time,
        full_read: Option<Time>,
        now: Time,
    ) -> (Trend, Packets) {
        let unknown = (Trend::Unknown, Packets::default());
        let Some(record) = self.records.get_mut(key) else { return unknown };
        if record.provenance == Provenance::Sent {
            record.provenance = Provenance::Listed;
        }
        let Some(packets) = packets else { return unknown };
        let trend = record.counter.read(packets.all, full_read, self.stalls_excused, now);
        if let Trend::Rose(_) = trend {
            record.note_use(used_since);
        }
        (trend, full_read.map_or(unknown.1, |_| record.counter.audit(packets, now)))
    }

    /// Notes that a probe has been sent which the rule's counter should show by `due`.
    pub fn expect_probe(&mut self, rule: &Arc<Rule>, due: Time) {
        if let Some(record) = self.get_mut(rule) {
            record.counter.expect_probe(due);
        }
    }

    pub fn note_stall(&mut self, rule: &Arc<Rule>, is_witnessed: bool, now: Time) -> Option<Stall> {
        Some(self.get_mut(rule)?.counter.note_stall(is_witnessed, now))
    }

    /// Notes that the stalls so far may be a fault's doing, and so do not show that the switch counts late.
    pub fn excuse_stalls(&mut self, now: Time) {
        self.stalls_excused = now + timing::COUNTER_LAG;
    }

    /// Notes that a rule's traffic has been found in the counters beyond it.
    pub fn note_delivered(&mut self, rule: &Arc<Rule>, now: Time) {
        if let Some(record) = self.records.get_mut(&RuleKey::of(rule)) {
            let before = std::mem::replace(&mut record.delivered, Stamp::at(now));
            self.delivered += usize::from(before == Stamp::default());
        }
    }

    /// Starts a rule's hard timeout again, unless the rule may have been gone already.
    pub(super) fn restart_hard_timeout(&mut self, rule: &Arc<Rule>, since: Time, now: Time) {
        if rule.hard_timeout != 0
            && !self.may_have_expired(rule, now)
            && let Some(record) = self.get_mut(rule)
        {
            record.set_timeouts(Timeouts {
                hard_end: since + secs(rule.hard_timeout.into()),
                ..record.timeouts()
            });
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

    /// Records that a rule's own probe has passed.
    pub fn prove(&mut self, key: &RuleKey, evidence: Evidence, now: Time) {
        self.set_reason(&key.0, None);
        self.credit(&key.0, evidence, now);
    }

    /// Withdraws evidence that is better than `most`, since it can no longer be renewed or has been refuted.
    pub fn discredit(&mut self, rule: &Arc<Rule>, most: Evidence) {
        let Some(record) = self.records.get_mut(&RuleKey::of(rule)) else { return };
        if most == Evidence::None {
            self.delivered -= usize::from(std::mem::take(&mut record.delivered) != Stamp::default());
        }
        if record.evidence > most {
            self.counts[record.evidence as usize] -= 1;
            record.evidence = if record.is_listed { most.min(Evidence::Readback) } else { Evidence::None };
            self.counts[record.evidence as usize] += 1;
        }
    }

    pub fn is_lapse_due(&self, now: Time) -> bool {
        now >= self.lapse_due
    }

    /// Lowers the evidence that has gone too long without being renewed, for the next lot of rules.
    pub fn lapse(&mut self, Lifetimes { packets, readback, all_read_since }: Lifetimes, now: Time) {
        /// How many are looked at in one turn.
        const AT_ONCE: usize = 8192;
        for record in self.records.values_mut().skip(self.lapse_at).take(AT_ONCE) {
            self.counts[record.evidence as usize] -= 1;
            if record.evidence > Evidence::Readback && now > record.seen + packets {
                record.evidence = if record.is_listed { Evidence::Readback } else { Evidence::None };
                record.seen = all_read_since;
            }
            if record.evidence == Evidence::Readback && now > record.seen.max(all_read_since) + readback {
                record.evidence = Evidence::None;
            }
            self.counts[record.evidence as usize] += 1;
            if record.delivered.time().is_some_and(|at| now > at + readback) {
                (record.delivered, self.delivered) = (Stamp::default(), self.delivered - 1);
            }
        }
        self.lapse_at += AT_ONCE;
        if self.lapse_at >= self.records.len() {
            (self.lapse_at, self.lapse_due) = (0, now + timing::LAPSE_PAUSE);
        }
    }
}
