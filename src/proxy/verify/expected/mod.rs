//! The expected state: the shadow, with its open faults and pending changes.
//!
//! | Part | It owns |
//! |---|---|
//! | `backlog` | The requests that have been passed on, and not yet shadowed. |
//! | `journal` | The shadow, and the requests that an error could still take back. |
//! | `accepted` | The requests that have left the journal without an error, while those are wanted. |
//! | `displaced` | The lineage of the versions that the journal could bring back. |
//! | `overlay` | What the switch holds instead, where a fault is open. |
//! | `versions` | What it may still hold, where a change is pending. |
//! | `records` | Each rule's evidence, lineage, timeouts and counter. |
//! | `unsaved` | Which entries have changed since they were saved. |
//!
//! Only [`Expected`] changes these, and it keeps them in step. It calls nothing else of verification: each method
//! that changes the shadow returns what has [`Changed`], for the verifier to pass on.

mod accepted;
mod backlog;
mod displaced;
mod journal;
mod overlay;
mod records;
mod request;
#[cfg(test)]
mod tests;
mod unsaved;
mod versions;
pub mod weight;

use std::sync::Arc;

pub use records::{Leave, Lifetimes, Packets, Provenance, ReadNo, Reason, Record, Records, Trend};
pub use request::{Origin, Passing, Request};
use rustc_hash::FxHashMap;
pub use versions::{Cause, Method, Pending, PendingChanges, PendingId, Transition};

use crate::model::{
    Band, Change, Command, FlowMod, GroupMod, Meter, MeterId, MeterMod, Rule, Ruleset, flow_flags,
};
use crate::probe::Surroundings;
use crate::proxy::demands::Demands;
use crate::proxy::event::Evidence;
use crate::proxy::ids::{ChannelId, Seq};
use crate::proxy::planner::Task;
use crate::proxy::recollection::{Item as Held, Lineage, Note, Source};
use crate::proxy::subject::{Subject, Version};
use crate::proxy::time::{Time, Turn};
use crate::proxy::verify::spelling::lists_instructions;
use accepted::Accepted;
use backlog::{Backlog, Item};
use displaced::{Displaced, Standing};
use journal::Shadow;
use overlay::FaultOverlay;
use records::Timeouts;
use unsaved::UnsavedEntries;

/// Goes up with every change to anything that a prediction depends on, apart from time and the links.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Epoch(u64);

/// A change that has been made to the shadow.
pub struct Changed {
    pub change: Change,
    /// What the switch has to go through for it. A meter has none.
    pub transition: Option<Transition>,
    /// Whether the rule's counters start again.
    pub resets_counters: bool,
}

/// One step of work on the backlog.
pub enum Shadowed {
    /// A request has been applied. Its changes come next.
    Request {
        origin: Origin,
        is_flow_or_group: bool,
        changes_nothing: bool,
    },
    Change(Origin, Changed),
}

/// Something that the switch has shown to be so, and that the shadow is to follow.
pub enum Fact {
    /// A rule has expired, or a group, a meter or a rule's absence has been listed.
    Change(Change),
    /// A read-back lists this rule, with its counter, and it was added this long ago.
    Found { rule: Rule, age: Time, packets: u64, read: ReadNo },
    /// A read-back lists a rule that was sent in its own spelling.
    Respelled { sent: Arc<Rule>, listed: Arc<Rule>, read: ReadNo },
    /// The switch was told to hold this before it reconnected.
    Recalled(Held, Note, Listed),
    /// It has come back with a rule that it was not told to hold.
    Stray(Arc<Rule>),
}

/// How a switch that has come back lists something that it was told to hold.
pub enum Listed {
    /// As it was, with a rule's age and counter.
    Rightly {
        age: Time,
        packets: u64,
        read: ReadNo,
    },
    /// It may be there all the same.
    Unknown,
    Lacking,
    /// It differs by this change, which a later listing is to name.
    Otherwise(Change),
}

#[derive(Default)]
pub struct Expected {
    backlog: Backlog,
    shadow: Shadow,
    faults: FaultOverlay,
    pending: PendingChanges,
    records: Records,
    surroundings: Surroundings,
    epoch: Epoch,
    /// The last stretch of epochs in which nothing happened but that changes were confirmed.
    confirmations: (Epoch, Epoch),
    /// What the planner has yet to be told.
    untold: FxHashMap<Subject, Version>,
    are_surroundings_untold: bool,
    /// How many requests there have been.
    requests: u64,
    /// Whether a modify starts a rule's hard timeout again on this switch, against the specification.
    modify_restarts_timeout: bool,
    unsaved: UnsavedEntries,
    displaced: Displaced,
    /// Whether a request was shadowed before the tables were first read.
    has_run_ahead: bool,
}

/// Reading.
impl Expected {
    /// What the controller has asked for.
    pub fn shadow(&self) -> &Ruleset {
        self.shadow.rules()
    }

    /// The shadow with its open faults applied. Probes are planned and judged against this.
    pub fn rules(&self) -> &Ruleset {
        self.faults.rules().unwrap_or(self.shadow.rules())
    }

    pub fn backlog(&self) -> &Backlog {
        &self.backlog
    }

    pub fn faults(&self) -> &FaultOverlay {
        &self.faults
    }

    /// Whether nothing has happened since an epoch but that changes were confirmed.
    pub fn has_only_confirmed_since(&self, epoch: Epoch) -> bool {
        epoch == self.epoch || self.confirmations.0.0 <= epoch.0 && self.confirmations.1 == self.epoch
    }

    pub fn pending(&self) -> &PendingChanges {
        &self.pending
    }

    pub fn records(&self) -> &Records {
        &self.records
    }

    pub fn surroundings(&self) -> &Surroundings {
        &self.surroundings
    }

    pub fn epoch(&self) -> Epoch {
        self.epoch
    }

    /// Whether the switch's tables have ever been read.
    pub fn is_loaded(&self) -> bool {
        self.shadow.is_loaded()
    }

    /// Whether the shadow will be all that the controller has asked for, once the backlog is worked off.
    pub fn is_in_sync(&self) -> bool {
        self.shadow.is_certain()
    }

    /// Whether it is that now.
    pub fn is_certain(&self) -> bool {
        self.is_in_sync() && self.backlog.is_empty()
    }

    pub fn wants_resync(&self) -> bool {
        self.shadow.wants_resync()
    }

    pub fn is_resyncing(&self) -> bool {
        self.shadow.is_resyncing()
    }

    /// Whether the switch has dealt with every shadowed request up to this one, so that no error can come for it.
    pub fn is_acked(&self, through: Seq) -> bool {
        self.shadow.is_acked(through)
    }

    /// What requests on other channels than this have changed, though the switch may not have got to them.
    pub fn changing_elsewhere(&self, channel: ChannelId) -> impl Iterator<Item = Subject> {
        self.shadow.in_flight(channel)
    }

    /// A FlowMod that has been shadowed, as long as it can still be refused.
    pub fn flow_mod(&self, seq: Seq) -> Option<&FlowMod> {
        self.shadow.flow_mod(seq)
    }

    /// Any request, shadowed or not, as long as it can still be refused.
    pub fn request(&self, seq: Seq) -> Option<Request> {
        self.backlog.request(seq).or_else(|| self.shadow.request(seq).cloned())
    }

    pub fn requests(&self) -> u64 {
        self.requests
    }

    /// How many small packets a second a meter lets through, if it drops any.
    pub fn meter_rate(&self, id: MeterId) -> Option<f64> {
        const KILOBITS_A_PACKET: f64 = 1.0;
        let meter = self.shadow().meter(id)?;
        let drops = |band: &Band| if let Band::Drop { rate, .. } = *band { Some(rate) } else { None };
        let rate = f64::from(meter.bands.iter().filter_map(drops).min()?);
        Some(if meter.flags & Meter::PACKETS_PER_SECOND != 0 { rate } else { rate / KILOBITS_A_PACKET })
    }
}

/// The controller's requests.
impl Expected {
    pub fn enqueue(&mut self, origin: Origin, request: Passing<'_>, turn: Turn) {
        self.requests += 1;
        self.backlog.push(origin, request, turn);
    }

    pub fn accepted(&mut self) -> &mut Accepted {
        self.shadow.accepted()
    }

    pub fn set_modify_restarts_timeout(&mut self, restarts: bool) {
        self.modify_restarts_timeout = restarts;
    }

    /// The FlowMod that puts one of the shadow's rules back, which the caller is to send now.
    pub fn renew(&mut self, rule: &Arc<Rule>, now: Time) -> Option<FlowMod> {
        let record = self.records.get(rule)?;
        // The rule must still end when the controller meant it to.
        let left = record.hard_end().saturating_sub(now).as_secs_f64().ceil() as u16;
        let rule = Arc::clone(record.rule());
        let hard_timeout = if rule.hard_timeout == 0 { 0 } else { left.max(1) };
        self.records.note_use(&rule, now);
        let flags = rule.flags & !flow_flags::CHECK_OVERLAP;
        Some(FlowMod::new(Command::Add, Rule { hard_timeout, flags, ..Rule::clone(&rule) }))
    }

    /// Takes out a rule that the switch has refused, when its request may have left the journal.
    pub fn take_back(&mut self, rule: &Rule, seq: Seq, now: Time) -> Option<Changed> {
        let change = Change::removed(Arc::clone(self.shadow().get(rule)?));
        self.shadow.accept(&change);
        Some(self.follow(change, Cause::Refusal(seq), now))
    }

    /// Does the next step of the backlog, if there is one.
    pub fn work_off_one(&mut self, demands: &Demands, now: Time) -> Option<Shadowed> {
        Some(match self.backlog.pop()? {
            Item::Request { origin, request, is_acked } => {
                let is_flow_or_group = matches!(request, Request::Flow(_) | Request::Group(_));
                let terms = request.flow().map(|request| (request.command, request.rule.flags));
                self.has_run_ahead |= !self.is_loaded() && !self.is_resyncing();
                let request = self.allow_for_faults(request);
                let changes = self.shadow.submit(origin, request, is_acked);
                let changes_nothing = changes.is_empty();
                self.backlog.push_changes(origin, changes, terms);
                Shadowed::Request { origin, is_flow_or_group, changes_nothing }
            }
            Item::Change { origin, change, terms: None } => {
                Shadowed::Change(origin, self.follow(change, Cause::Request(origin.seq), now))
            }
            Item::Change { origin, change, terms: Some(terms) } => {
                Shadowed::Change(origin, self.follow_flow_mod(change, terms, origin, demands, now))
            }
        })
    }

    /// A request acts on what the switch holds, which differs from the shadow where a fault is open.
    fn allow_for_faults(&mut self, request: Request) -> Request {
        let lacks = |subject| {
            self.faults.lacking().contains(&subject) || self.faults.held(&subject) == Some(&Version::Absent)
        };
        match request {
            Request::Group(GroupMod::Add(group)) if lacks(Subject::Group(group.id)) => {
                return Request::Group(GroupMod::Modify(group));
            }
            Request::Meter(MeterMod::Add(meter)) if lacks(Subject::Meter(meter.id)) => {
                return Request::Meter(MeterMod::Modify(meter));
            }
            Request::Flow(ref flow) if matches!(flow.command, Command::Delete | Command::DeleteStrict) => {
                let taken = self.faults.rules().map(|rules| rules.select(&flow.filter())).unwrap_or_default();
                for stray in
                    taken.iter().filter(|rule| self.shadow.rules().get(rule).is_none()).collect::<Vec<_>>()
                {
                    self.stop_expecting(&Subject::of(stray));
                }
            }
            // It may delete rules that the switch lacks, and no listing could show that.
            Request::Unknown => {
                let is_trusted = |subject: &&Subject| !self.records.lineage(subject).is_doubted;
                if self.faults.lacking().last().filter(is_trusted).is_some() {
                    self.set_doubt(self.faults.lacking().iter().cloned().collect(), true);
                }
            }
            _ => {}
        }
        request
    }

    /// Follows one change of a FlowMod with this command and these flags.
    fn follow_flow_mod(
        &mut self,
        change: Change,
        (command, flags): (Command, u16),
        origin: Origin,
        demands: &Demands,
        now: Time,
    ) -> Changed {
        let stays_lacking = matches!(command, Command::Modify | Command::ModifyStrict)
            && Subject::of_change(&change).is_some_and(|subject| self.faults.lacking().contains(&subject));
        let mut changed = self.follow(change, Cause::Request(origin.seq), now);
        let Change::Rule { before, after: Some(rule) } = &changed.change else { return changed };
        // Timeouts began when the switch was sent the request, not when we got round to it.
        if command == Command::Add {
            self.records.set_timeouts(rule, Timeouts::starting(rule, origin.sent));
            let source =
                if demands.are_answered_by(rule, origin.sent) { Source::OnDemand } else { Source::Sent };
            if before.is_some() || source != Source::Sent {
                self.records.set_lineage(&Subject::of(rule), Lineage { source, is_doubted: false });
            }
        } else if stays_lacking {
            // A modify adds nothing, so there is nothing to confirm.
            self.note_comeback(Subject::of(rule), Change::removed(Arc::clone(rule)), true);
            changed.transition.iter_mut().for_each(|it| it.before = vec![it.after.clone()]);
        } else if self.modify_restarts_timeout {
            self.records.restart_hard_timeout(rule, origin.sent, now);
        }
        changed.resets_counters = before.is_some() && flags & flow_flags::RESET_COUNTS != 0;
        changed
    }

    /// Drops a refused request that has not been shadowed yet. Returns whether it was one.
    pub fn refuse_unshadowed(&mut self, seq: Seq) -> bool {
        self.backlog.refuse(seq)
    }

    /// Takes back a refused request that is in the shadow. The backlog must have no changes left to follow.
    pub fn refuse(&mut self, seq: Seq, now: Time) -> Vec<Changed> {
        let changes = self.shadow.refuse(seq);
        let undo = |change| {
            let mut changed = self.follow(change, Cause::Refusal(seq), now);
            // The switch kept its old rule, whose timeouts ran on. We forgot their ends when we replaced it.
            if let Change::Rule { after: Some(rule), .. } = &changed.change {
                self.records.set_timeouts(rule, Timeouts::UNKNOWN);
            }
            let restored =
                self.displaced.restored_by(&changed.change).zip(Subject::of_change(&changed.change));
            if let Some((Standing { lineage, was_lacking }, subject)) = restored {
                self.records.set_lineage(&subject, lineage);
                if let Some(item) = Held::named(&subject, self.shadow()).filter(|_| was_lacking) {
                    self.note_comeback(subject, item.removed(), true);
                    changed.transition.iter_mut().for_each(|it| it.cause = Cause::Fact);
                }
            }
            changed
        };
        changes.into_iter().map(undo).collect()
    }

    /// Notes that the switch has dealt with a channel's requests. Returns when the first that was shadowed was sent.
    pub fn acknowledge(&mut self, channel: ChannelId, through: Seq) -> Option<Time> {
        self.backlog.acknowledge(channel, through);
        self.shadow.acknowledge(channel, through)
    }

    /// A channel has closed, so we will never hear whether its last requests succeeded.
    pub fn channel_closed(&mut self, channel: ChannelId) {
        if self.backlog.awaits(channel) | self.acknowledge(channel, Seq::AFTER_ALL).is_some() {
            self.lose_track();
        }
    }

    /// Keeps the journal bounded, whatever the switch leaves unanswered. Returns when to call this again.
    pub fn trim_journal(&mut self, rule_limit: u32, now: Time) -> Option<Time> {
        if self.is_acked(Seq::AFTER_ALL) {
            self.displaced.clear();
        }
        self.shadow.tend(now, rule_limit)
    }

    /// Brings the rest into line with a change that the shadow has had.
    fn follow(&mut self, change: Change, cause: Cause, now: Time) -> Changed {
        // With FlowRemoved off, a rule that is sent again may be one that has expired unnoticed.
        let may_be_gone = matches!(&change, Change::Rule { before: Some(rule), after: Some(_) } if self.records.may_have_expired(rule, now));
        if let Cause::Request(_) = cause {
            self.displaced.note(&change, || {
                let subject = Subject::of_change(&change)?;
                Some(Standing {
                    lineage: self.records.lineage(&subject),
                    was_lacking: self.faults.lacking().contains(&subject),
                })
            });
        }
        self.records.note(&change, now);
        self.unsaved.note(|| Subject::of_change(&change), self.records.weight());
        if let Change::Meter { .. } = change {
            Subject::of_change(&change).iter().for_each(|meter| self.faults.end_comeback(meter));
        }
        let transition = Subject::split(&change).map(|(subject, before, after)| {
            let held = self.faults.held(&subject).cloned().unwrap_or(before);
            self.stop_expecting(&subject);
            self.faults.reset(&subject, &after);
            self.note_version(subject.clone(), after.clone());
            let before = if may_be_gone { vec![Version::Absent, held] } else { vec![held] };
            Transition { subject, before, after, cause }
        });
        Changed { change, transition, resets_counters: false }
    }

    /// The controller has changed an entry, so what a fault said of it no longer holds.
    fn stop_expecting(&mut self, entry: &Subject) {
        if let Some(fault) = self.faults.cause(entry).cloned() {
            self.suspend_fault(&fault);
            self.faults.end_comeback(&fault);
        }
    }

    /// Notes what an entry of [`Expected::rules`] has become.
    fn note_version(&mut self, subject: Subject, version: Version) {
        self.untold.insert(subject, version);
        self.epoch.0 += 1;
    }
}

/// What the switch shows.
impl Expected {
    /// The tables may have been changed out of our sight, and have to be resynced.
    pub fn lose_track(&mut self) {
        self.shadow.lose_track();
    }

    pub fn start_resync(&mut self) {
        self.shadow.start_resync();
    }

    /// Ends a resync, and applies the requests that waited for it. After one that failed, another is wanted.
    pub fn finish_resync(&mut self, succeeded: bool, now: Time) -> Vec<Changed> {
        let requests = self.shadow.finish_resync(succeeded).into_iter();
        let changes =
            requests.flat_map(|(seq, changes)| changes.into_iter().map(move |change| (seq, change)));
        changes.map(|(seq, change)| self.follow(change, Cause::Request(seq), now)).collect()
    }

    /// Changes the shadow to suit the switch. What a resync finds is put down to the request that could not be
    /// followed, and so has to be confirmed like any of that request's changes.
    pub fn accept(&mut self, fact: Fact, now: Time) -> Vec<Changed> {
        match fact {
            Fact::Change(change) => {
                let subject = Subject::of_change(&change);
                // Hardware rounds a meter's rates, so one that is listed otherwise may be the one that was sent.
                let lineage = match &change {
                    Change::Meter { before: Some(_), after: Some(_) } => {
                        subject.as_ref().map(|it| self.records.lineage(it))
                    }
                    Change::Meter { after: Some(_), .. } | Change::Group { after: Some(_), .. } => {
                        Some(Lineage::FOUND)
                    }
                    _ => None,
                };
                let changed = self.accept_change(change, now);
                subject
                    .zip(lineage)
                    .into_iter()
                    .for_each(|(it, lineage)| self.records.set_lineage(&it, lineage));
                vec![changed]
            }
            Fact::Recalled(item, note, listed) => self.recall(item, note, listed, now),
            Fact::Stray(rule) => {
                self.note_comeback(Subject::of(&rule), Change::added(rule), false);
                Vec::new()
            }
            Fact::Found { mut rule, age, packets, read } => {
                self.shadow.share(&mut rule.instructions);
                let rule = Arc::new(rule);
                let is_known = self
                    .records
                    .get(&rule)
                    .is_some_and(|it| lists_instructions(&it.rule().instructions, &rule.instructions));
                let changed = self.accept_rule(&rule, now);
                if !is_known {
                    self.records.set_lineage(&Subject::of(&rule), Lineage::FOUND);
                }
                let is_learned = self.records.switch_learns(rule.table);
                let provenance = if is_learned { Provenance::Learned } else { Provenance::Listed };
                self.records.set_timeouts(&rule, Timeouts::aged(&rule, age, now));
                self.records.note_found(&rule, provenance, packets, read, now);
                vec![changed]
            }
            Fact::Respelled { sent, listed, read } => {
                let timeouts =
                    self.records.get(&sent).map_or(Timeouts::UNKNOWN, |record| record.timeouts().continued());
                let (matches, instructions) = (listed.matches.clone(), Arc::clone(&listed.instructions));
                let rule = Arc::new(Rule { matches, instructions, ..Rule::clone(&sent) });
                let (mut changed, lineage) = (Vec::new(), self.records.lineage(&Subject::of(&sent)));
                if !sent.same_entry(&rule) {
                    self.shadow.alias(&sent.matches, &rule.matches);
                    changed.push(self.accept_change(Change::removed(sent), now));
                }
                changed.push(self.accept_rule(&rule, now));
                self.records.set_timeouts(&rule, timeouts);
                self.records.set_lineage(&Subject::of(&rule), lineage);
                self.records.note_found(&rule, Provenance::Listed, 0, read, now);
                changed
            }
        }
    }

    fn recall(&mut self, item: Held, mut note: Note, listed: Listed, now: Time) -> Vec<Changed> {
        let (subject, changed) = (item.subject(), self.accept_change(item.added(), now));
        match (&item, &listed) {
            (Held::Rule(rule), &Listed::Rightly { age, packets, read }) => {
                self.records.set_timeouts(rule, Timeouts::aged(rule, age, now));
                self.records.note_found(rule, Provenance::Listed, packets, read, now);
            }
            (Held::Rule(rule), _) => self.records.note_remembered(rule, note),
            _ => {}
        }
        match listed {
            Listed::Rightly { .. } => note.lineage.is_doubted = false,
            Listed::Unknown => {}
            Listed::Lacking => self.note_comeback(subject.clone(), item.removed(), true),
            Listed::Otherwise(change) => self.note_comeback(subject.clone(), change, false),
        }
        self.records.set_lineage(&subject, note.lineage);
        vec![changed]
    }

    fn note_comeback(&mut self, subject: Subject, change: Change, is_lacking: bool) {
        self.open_fault(subject.clone(), vec![change]);
        self.faults.note_comeback(subject, is_lacking);
    }

    /// Sets whether what is remembered of some entries may be out of date.
    pub fn set_doubt(&mut self, entries: Vec<Subject>, is_doubted: bool) {
        for subject in entries {
            let lineage = self.records.lineage(&subject);
            if lineage.is_doubted != is_doubted && Held::named(&subject, self.shadow()).is_some() {
                self.records.set_lineage(&subject, Lineage { is_doubted, ..lineage });
                self.unsaved.note(|| Some(subject), self.records.weight());
            }
        }
    }

    fn accept_rule(&mut self, rule: &Arc<Rule>, now: Time) -> Changed {
        self.accept_change(
            Change::Rule { before: self.shadow().get(rule).cloned(), after: Some(Arc::clone(rule)) },
            now,
        )
    }

    fn accept_change(&mut self, change: Change, now: Time) -> Changed {
        self.shadow.accept(&change);
        self.follow(change, self.shadow.resync_cause().map_or(Cause::Fact, Cause::Request), now)
    }

    /// For noting evidence, listings and counters. None of these changes a prediction's rules.
    pub fn records_mut(&mut self) -> &mut Records {
        &mut self.records
    }

    /// Returns whether they differ from before.
    pub fn set_surroundings(&mut self, surroundings: Surroundings) -> bool {
        let differ = surroundings != self.surroundings;
        if differ {
            (self.surroundings, self.are_surroundings_untold) = (surroundings, true);
            self.epoch.0 += 1;
        }
        differ
    }

    /// All that has changed for the planner since the last update, if anything has.
    pub fn take_update(&mut self) -> Option<Task> {
        (self.are_surroundings_untold || !self.untold.is_empty()).then(|| Task::Update {
            surroundings: std::mem::take(&mut self.are_surroundings_untold)
                .then(|| self.surroundings.clone()),
            versions: std::mem::take(&mut self.untold).into_iter().collect(),
        })
    }
}

/// What outlasts the connection.
impl Expected {
    /// Whether it is too late to start from what was remembered, since requests have been applied to an empty shadow.
    pub fn has_run_ahead(&self) -> bool {
        self.has_run_ahead
    }

    pub fn unanswered(&self) -> impl Iterator<Item = Subject> {
        self.shadow.unanswered()
    }

    pub fn unsaved(&self) -> &UnsavedEntries {
        &self.unsaved
    }

    /// The entries that have changed since this was last called, or `None` for all. `more` lines are saved with them.
    pub fn take_unsaved(&mut self, more: usize) -> Option<Vec<Subject>> {
        self.unsaved.take(self.records.weight(), more)
    }

    pub fn save_again(&mut self) {
        self.unsaved = UnsavedEntries::default();
    }

    /// Takes the shadow away. Nothing else may be done afterwards.
    pub fn take_shadow(&mut self) -> Ruleset {
        self.shadow.take_rules()
    }
}

/// Pending changes.
impl Expected {
    /// Notes that the switch may not have made a transition yet. Returns the entry's pending change, unless it has
    /// nothing left to confirm.
    pub fn await_transition(&mut self, transition: Transition, now: Time) -> Option<PendingId> {
        self.epoch.0 += 1;
        self.pending.note(transition, now)
    }

    pub fn vouch(&mut self, id: PendingId, evidence: Evidence) {
        self.epoch.0 += 1;
        self.pending.vouch(id, evidence);
    }

    pub fn rule_out_oldest(&mut self, id: PendingId) {
        self.pending.drop_oldest(id);
    }

    /// Ends a pending change: confirmed, with the evidence, or given up.
    pub fn end_pending(&mut self, id: PendingId, evidence: Option<Evidence>, now: Time) -> Option<Pending> {
        let pending = self.pending.remove(id)?;
        let was_calm = self.confirmations.1 == self.epoch;
        self.confirmations.0 = if was_calm { self.confirmations.0 } else { self.epoch };
        self.epoch.0 += 1;
        if evidence.is_some() {
            self.confirmations.1 = self.epoch;
        }
        if let (Some(rule), Some(evidence)) = (pending.current().rule(), evidence) {
            self.records.credit(rule, evidence, now);
        }
        Some(pending)
    }
}

/// Open faults.
impl Expected {
    /// Expects the switch to differ from the shadow by these changes, and withdraws their rules' evidence.
    pub fn open_fault(&mut self, fault: Subject, changes: Vec<Change>) {
        for (subject, sent, held) in changes.iter().filter_map(Subject::split) {
            if let Some(rule) = sent.rule() {
                self.records.discredit(rule, Evidence::None);
            }
            self.note_version(subject, held);
        }
        self.faults.open(fault, changes, self.shadow.rules());
    }

    /// Goes back to the shadow for a fault's entries, and returns what had been expected. The fault stays open.
    pub fn suspend_fault(&mut self, fault: &Subject) -> Vec<Change> {
        let changes = self.faults.take_changes(fault);
        for (subject, ..) in changes.iter().filter_map(Subject::split) {
            let version = subject.version_in(self.shadow());
            self.faults.reset(&subject, &version);
            self.note_version(subject, version);
        }
        changes
    }

    pub fn close_fault(&mut self, fault: &Subject) {
        self.suspend_fault(fault);
        self.faults.close(fault);
    }
}
