//! The verification of one switch.
//!
//! Each part owns its state, and uses only the parts in the rows below its own. Results go back up as values, and
//! [`Verifier`] routes them.
//!
//! | Part | Its job |
//! |---|---|
//! | `confirm`, `monitor`, `audit`, `faults`, `comeback`, `room`, `drift`, `concerns` | Confirming changes. Probing every rule in turn. Following traffic through the counters. Diagnosing, raising and repairing faults. What a switch has come back without. Leaving the controller its room. Comparing with a reference. Dead ports, refusals and ties. They never call each other. |
//! | `lessons`, `briefing`, `keeping` | What listings and errors show of the switch. What the planner is told. What outlasts the connection. |
//! | `prober`, `readback`, `plans` | Measuring probes. Reading the tables. Each rule's probes. |
//! | `uncached` | A probe like another, that a flow cache cannot take for it. |
//! | `predict` | Whether a probe is safe to send now, and what it would prove. |
//! | `outbox`, `notice`, `finding` | What parts may do to the world, and tell each other. |
//! | `route`, `grade`, `env` | The counters that a probe raises. The evidence that it earns. What parts may read of the world. |
//! | `expected` | The shadow, with its open faults, pending changes and evidence. |
//! | `timing`, `effort`, `spelling` | Every timeout and threshold. How much is done in one turn. Whether a listed rule is the one that was sent. |

mod audit;
mod briefing;
mod comeback;
mod concerns;
mod confirm;
mod drift;
mod effort;
mod env;
mod expected;
mod faults;
mod finding;
#[cfg(test)]
mod fixture;
mod grade;
mod keeping;
mod lessons;
mod monitor;
mod notice;
mod outbox;
mod plans;
mod predict;
mod prober;
mod readback;
mod room;
mod route;
mod spelling;
mod timing;
mod uncached;

use std::sync::Arc;

pub use concerns::BundleRefusal;
pub use effort::Effort;
pub use env::{Env, Load};
pub use expected::{Origin, Passing};
pub use outbox::{Outbox, Output, Setback};
pub use room::Refusal;

use super::channel::{Outlook, Standing};
use super::demands::Demands;
use super::drift::Reference;
use super::event::{Fault, FaultKind};
use super::ids::{ChannelId, Seq, VerifierId};
use super::planner::{Job, News, Report, Work};
use super::recollection::{Entry, Recollection, ShownBy, Unsaved};
use super::status::{Counters, Histogram, RuleStatus, SwitchStatus};
use super::subject::{Subject, Version};
use super::time::{Time, earliest};
use super::topology::{self, Arrival, Revision};
use crate::model::{Change, Dpid, FlowMod, MeterId, Rule, Ruleset, Xid};
use crate::wire::{ErrorMsg, FlowRemoved, Frame, Message, PortDesc, PortReason, RemovedReason};
use audit::Audit;
use briefing::Briefing;
use comeback::Comeback;
use concerns::Concerns;
use confirm::{Answer, Confirmer, postpone};
use drift::DriftWatch;
use expected::{Changed, Expected, Fact, Lifetimes, Shadowed};
use faults::Faults;
use keeping::Keeper;
use lessons::BufferTrial;
use monitor::Monitor;
use notice::Notice;
use predict::Aim;
use prober::{Measured, Prober};
use readback::{Causes, Listing, Purpose, Read, Reader, compare};
use room::Room;

/// Past this many bytes in all switches' backlogs, requests are shadowed as they come, which slows their sender down.
const ALL_BACKLOG_BYTES: usize = 32 << 20;

/// Call [`route`](Verifier::route) after any other method that takes an [`Outbox`], before that is carried out. Call
/// [`tend`](Verifier::tend) after any input, and at the time that it returns.
pub struct Verifier {
    id: VerifierId,
    expected: Expected,
    prober: Prober,
    reader: Reader,
    causes: Causes,
    confirmer: Confirmer,
    monitor: Monitor,
    audit: Audit,
    faults: Faults,
    comeback: Comeback,
    /// What the switch was told before, and whether the operator has accepted it anyway. Both last until it has been read.
    past: Option<Arc<Recollection>>,
    is_accepted: bool,
    keeper: Keeper,
    drift: DriftWatch,
    concerns: Concerns,
    /// The revision of the topology that the surroundings were last taken from.
    revision: Revision,
    room: Room,
    buffer_trial: BufferTrial,
    briefing: Briefing,
    barriers_unconfirmed: u64,
    barrier_delay: Histogram,
}

/// What the rest of the proxy asks.
impl Verifier {
    /// `failed_reads` is how many times in a row the switch's tables could not be read.
    pub fn new(
        id: VerifierId,
        reference: Option<Arc<Reference>>,
        past: Option<Arc<Recollection>>,
        failed_reads: u32,
        now: Time,
    ) -> Self {
        Verifier {
            id,
            expected: Expected::default(),
            prober: Prober::default(),
            reader: Reader::new(id.stagger(), failed_reads),
            causes: Causes::default(),
            confirmer: Confirmer::default(),
            monitor: Monitor::default(),
            audit: Audit::default(),
            faults: Faults::default(),
            comeback: Comeback::default(),
            past,
            is_accepted: false,
            keeper: Keeper::default(),
            drift: DriftWatch::new(reference, now),
            concerns: Concerns::default(),
            revision: Revision::default(),
            room: Room::default(),
            buffer_trial: BufferTrial::default(),
            briefing: Briefing::default(),
            barriers_unconfirmed: 0,
            barrier_delay: Histogram::default(),
        }
    }

    pub fn id(&self) -> VerifierId {
        self.id
    }

    pub fn load(&self) -> Load {
        Load {
            switches: 1,
            rules: self.expected.records().len(),
            backlog_bytes: self.expected.backlog().bytes(),
        }
    }

    /// The shadow, once the tables have been read.
    pub fn shadow(&self) -> Option<&Ruleset> {
        self.expected.is_loaded().then(|| self.expected.shadow())
    }

    pub fn status(&self, now: Time) -> SwitchStatus {
        let (expected, probes) = (&self.expected, self.prober.counts());
        let mut raised = self.faults.raised();
        raised[FaultKind::Missing as usize] += self.comeback.raised();
        SwitchStatus {
            unverified: (!expected.is_loaded()).then(|| "its tables are being read".into()),
            rules: expected.records().len(),
            evidence: expected.records().counts(),
            delivered: expected.records().delivered(),
            faults: self.comeback.fault(expected).into_iter().chain(self.faults.list()).collect(),
            drift: self.drift.drift().cloned(),
            concerns: self.concerns.list().into_iter().chain(self.audit.concerns()).collect(),
            unconfirmed: expected.pending().len() + expected.backlog().len(),
            sweep_age: self.monitor.plans().age(now),
            probe_rate: self.prober.pace().rate(),
            counters: Counters {
                probes_sent: probes.sent,
                probes_seen: probes.seen,
                probes_lost: probes.lost,
                readbacks: self.reader.completed(),
                faults: raised,
                repairs: self.faults.repairs() + self.comeback.repairs(),
                barriers_unconfirmed: self.barriers_unconfirmed,
                barriers: self.confirmer.barriers(),
                barrier_delay: self.barrier_delay.clone(),
            },
            ..SwitchStatus::default()
        }
    }

    pub fn rules(&self, now: Time) -> Vec<RuleStatus> {
        let is_faulty = |rule| self.expected.faults().is_open(&Subject::of(rule));
        self.expected.records().iter().map(|record| record.status(now, is_faulty(record.rule()))).collect()
    }

    /// Where the requests after `after`, up to `through`, stand.
    pub fn standing(&mut self, after: Seq, through: Seq, env: &Env<'_>, out: &mut Outbox<'_>) -> Standing {
        self.confirmer.standing(after, through, (&self.expected, &self.prober, &self.reader), env, out)
    }

    pub fn outlook(&self, env: &Env<'_>) -> Option<Outlook> {
        self.confirmer.outlook(&self.expected, &self.prober, env)
    }

    /// Why the requests up to `through` are still waiting.
    pub fn outstanding(&self, through: Seq) -> String {
        confirm::outstanding(through, &self.expected)
    }

    /// Whether [`hold`](Verifier::hold) could make any request wait, on a switch whose room is not known. This is
    /// the relay's quick test.
    #[inline]
    pub fn may_hold(&self, now: Time) -> bool {
        !self.prober.is_clear(now) || self.room.holds_until(&self.expected).is_some() || self.may_undo()
    }

    /// Whether the next request could undo a pending change, and that is cheap to find out. In a long burst it is not,
    /// and there the other changes show whether the switch is behind.
    #[inline]
    fn may_undo(&self) -> bool {
        let unshadowed = self.expected.backlog().len();
        unshadowed <= 1 && unshadowed + self.expected.pending().len() > 0 && self.confirmer.has_had_barriers()
    }

    /// Until when a request has to wait, for a probe on its way in or for room. `changes` are those that it makes.
    pub fn hold(
        &mut self,
        request: &Passing<'_>,
        changes: &[Passing<'_>],
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) -> Option<Time> {
        if self.room.may_overflow(changes.len(), &self.expected, env) {
            self.catch_up(env, out);
            self.room.make_way(changes, &self.expected, env, out);
        }
        let until = self.prober.hold_for(request, env, out).max(self.room.holds_until(&self.expected));
        if until.is_none() && self.may_undo() && !env.effort.is_spent() {
            self.work_off_backlog(env, out);
            if let Some(request) = request.request().flow().filter(|_| self.expected.is_certain()) {
                self.confirmer.glimpse(
                    request,
                    self.monitor.plans(),
                    &self.expected,
                    &mut self.prober,
                    env,
                    out,
                );
            }
        }
        until
    }

    /// The request to send instead, if this one adds a drop rule that can have a stand-in.
    pub fn postpone_drop(
        &mut self,
        request: &Passing<'_>,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) -> Option<FlowMod> {
        let request = request.request().flow().filter(|request| postpone::adds_drop_rule(request))?;
        self.catch_up(env, out);
        postpone::stand_in(request, &self.expected, env)
    }
}

/// What it is told.
impl Verifier {
    /// Takes a request that has been passed on to the switch. If its effect there `is_unclear`, the tables are read afresh.
    pub fn submit(
        &mut self,
        origin: Origin,
        request: Passing<'_>,
        is_unclear: bool,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) {
        let room = self.expected.backlog().bytes() + ALL_BACKLOG_BYTES.saturating_sub(env.load.backlog_bytes);
        self.confirmer.note_request(&origin, env);
        self.expected.enqueue(origin, request, env.turn);
        while self.expected.backlog().bytes() > room && self.work_off_one(env, out) {}
        if is_unclear {
            self.expected.lose_track();
        }
    }

    /// The switch has answered a request with an error. Returns whether the controller is to get that now.
    pub fn refuse(&mut self, refusal: Refusal, env: &Env<'_>, out: &mut Outbox<'_>) -> bool {
        let (seq, error) = (refusal.seq, &refusal.error);
        self.concerns.note_refusal(seq, error, &mut self.expected, env);
        if error.is_about_buffer() && env.abilities.installs_without_buffer != Some(false) {
            self.catch_up(env, out);
            self.confirmer.cancel_ack(seq);
            if env.abilities.installs_without_buffer.is_none() {
                self.expected
                    .flow_mod(seq)
                    .into_iter()
                    .for_each(|request| self.buffer_trial.begin(request, &self.expected));
                self.expected.lose_track();
            }
            return true;
        } else if (error.kind, error.code) == ErrorMsg::TABLE_FULL && self.room.may_be_our_doing(seq, env) {
            self.catch_up(env, out);
            if self.room.take_refusal(refusal, &self.expected, env, out).is_none() {
                return false;
            }
        }
        if !self.expected.refuse_unshadowed(seq) {
            while self.expected.backlog().has_changes() && self.work_off_one(env, out) {}
            self.confirmer.cancel_ack(seq);
            let changed = self.expected.refuse(seq, env.now);
            self.follow_all(changed, env, out);
        }
        true
    }

    /// The same for a bundle whose changes have been followed. The switch may have made any of them, or none.
    pub fn refuse_bundle(&mut self, error: &ErrorMsg, env: &Env<'_>, out: &mut Outbox<'_>) {
        self.catch_up(env, out);
        self.expected.lose_track();
        if (error.kind, error.code) == ErrorMsg::TABLE_FULL && env.links.rules_installed(env.dpid) > 0 {
            self.room.withdraw(env, out);
        }
    }

    /// The switch has sent an error about a bundle, whether or not its changes have been followed.
    pub fn note_bundle_refusal(&mut self, refusal: BundleRefusal<'_>, env: &Env<'_>) {
        self.concerns.note_bundle_refusal(refusal, &mut self.expected, env);
    }

    /// Takes the switch's answer to a question about its room, or to a rule that was sent again for want of it.
    pub fn room_answer(&mut self, frame: Frame<'_>, env: &Env<'_>, out: &mut Outbox<'_>) {
        if !self.expected.is_resyncing() {
            self.catch_up(env, out);
        }
        let changed = self.room.take_answer(frame, &mut self.expected, env, out);
        self.follow_all(changed.into_iter().collect(), env, out);
    }

    /// The answer to a read-back has turned out longer than its message said.
    pub fn listing_overflowed(&mut self, env: &Env<'_>, out: &mut Outbox<'_>) {
        self.reader.note_too_long(&mut self.expected, env, out);
    }

    /// Returns whether the switch was being read for the first time, and may have ended the connection over that.
    pub fn switch_hung_up(&mut self, env: &Env<'_>, out: &mut Outbox<'_>) -> bool {
        self.reader.note_hang_up(&self.expected, env, out)
    }

    /// The switch has dealt with a channel's requests up to `through`.
    pub fn acknowledge(&mut self, channel: ChannelId, through: Seq, env: &Env<'_>) {
        if let Some(sent) = self.expected.acknowledge(channel, through) {
            self.confirmer.note_progress(sent, env);
        }
    }

    /// A barrier now waits for the requests up to `through`.
    pub fn hurry(&mut self, through: Seq) {
        self.confirmer.note_barrier(through);
    }

    pub fn count_barrier(&mut self, after: Seq, through: Seq, out: &mut Outbox<'_>) {
        self.confirmer.count_barrier(after, through, out);
    }

    pub fn count_unconfirmed_barrier(&mut self) {
        self.barriers_unconfirmed += 1;
    }

    pub fn count_barrier_delay(&mut self, delay: Time) {
        self.barrier_delay.record(delay);
    }

    pub fn channel_closed(&mut self, channel: ChannelId) {
        self.expected.channel_closed(channel);
    }

    /// Our own messages now go over another channel, so the answers that were due on the old one will not come.
    pub fn change_channel(&mut self, env: &Env<'_>, out: &mut Outbox<'_>) {
        self.reader.abandon(env.now);
        out.links(topology::Request::Refresh);
    }

    /// The tables may have been changed out of our sight.
    pub fn lose_track(&mut self) {
        self.expected.lose_track();
    }

    pub fn read_soon(&mut self, at: Time) {
        self.reader.read_soon(at);
    }

    pub fn port_status(&mut self, reason: PortReason, port: PortDesc) {
        self.concerns.note_port(reason, &port);
        self.audit.note_port_change(port.number);
        self.reader.note_port(reason, port);
    }

    pub fn flow_removed(&mut self, removed: &FlowRemoved, env: &Env<'_>, out: &mut Outbox<'_>) {
        let Some(rule) = self.expected.shadow().get(&removed.rule).cloned() else { return };
        let has_timed_out =
            matches!(removed.reason, RemovedReason::IDLE_TIMEOUT | RemovedReason::HARD_TIMEOUT);
        // The notice may be about an earlier rule that the controller has just replaced.
        if has_timed_out
            && self.expected.is_certain()
            && self.expected.records().may_have_expired(&rule, env.now)
        {
            self.accept([Fact::Change(Change::removed(rule))], env, out);
        } else {
            self.reader.read_soon(env.now);
        }
    }

    /// Takes the switch's answer to one of a read-back's requests.
    pub fn read_answer(&mut self, frame: Frame<'_>, env: &Env<'_>, out: &mut Outbox<'_>) {
        if self.reader.push_answer(frame, env.now) {
            if !self.expected.is_resyncing() {
                self.catch_up(env, out);
            }
            self.reader.shed_answers(&mut self.expected, env, out);
        }
    }

    /// Takes a frame with one of this verifier's tokens, wherever it came back.
    pub fn arrival(&mut self, arrival: Arrival, env: &Env<'_>, out: &mut Outbox<'_>) {
        if self.prober.owns(arrival.marker.token) {
            self.prober.arrival(arrival, &self.expected, env, out);
        } else {
            self.confirmer.sentinel_arrival(&arrival, &mut self.prober, env, out);
        }
    }

    pub fn take_report(&mut self, report: Report, env: &Env<'_>, out: &mut Outbox<'_>) {
        match report.news {
            _ if report.verifier != self.id => {}
            News::Working => {}
            News::Updated => self.briefing.note_taken_in(),
            News::Answer { id, probe, counter } if self.confirmer.has_asked(id) => {
                let answer = Answer { query: id, probe, counter_probe: counter };
                self.confirmer.take_answer(answer, &mut self.expected, &mut self.prober, env, out);
            }
            News::Answer { id, probe, .. } => {
                self.faults.take_answer(id, probe.as_ref());
                self.audit.take_answer(id, probe.as_ref());
            }
            News::Plans(plans) => {
                plans.into_iter().for_each(|plan| self.monitor.take_plan(plan, &mut self.expected))
            }
            News::Cover(drawn, spent) => {
                self.monitor.take_drawn(drawn.map(|it| *it), spent, &mut self.expected, env)
            }
            News::Compared(result) => self.drift.take_result(result, env, out),
            News::Panicked => out.give_up(Setback::Panic),
        }
    }

    pub fn set_reference(&mut self, reference: Option<Arc<Reference>>, env: &Env<'_>, out: &mut Outbox<'_>) {
        self.drift.set_reference(reference, env, out);
    }

    /// Leaves no stand-in for a drop rule behind: of ours when a channel closes, or of an earlier process.
    pub fn finish_postponed_drops(&mut self, env: &Env<'_>, out: &mut Outbox<'_>) {
        if env.settings.barriers.postpone_drops {
            self.catch_up(env, out);
            let stand_ins = self.expected.shadow().rules().filter(|rule| postpone::is_stand_in(rule, env));
            stand_ins
                .cloned()
                .collect::<Vec<_>>()
                .iter()
                .for_each(|rule| self.finish_postponed_drop(rule, env, out));
        }
    }
}

/// What outlasts the connection, and what the operator asks.
impl Verifier {
    fn stamp(&self) -> keeping::Stamp {
        let raised = self.faults.raised().iter().sum::<u64>() + self.comeback.raised();
        (raised, self.faults.len() + usize::from(self.comeback.has_alert()), self.expected.is_in_sync())
    }

    fn carried_faults(&self) -> Vec<(Fault, ShownBy)> {
        let alert = self.comeback.fault(&self.expected).map(|alert| (alert, ShownBy::Listing));
        alert.into_iter().chain(self.faults.carried()).collect()
    }

    pub fn has_unsaved(&self) -> bool {
        self.keeper.has_unsaved(self.stamp(), &self.expected)
    }

    pub fn take_unsaved(&mut self, dpid: Dpid) -> Unsaved {
        let (stamp, faults) = (self.stamp(), self.carried_faults());
        self.keeper.take_unsaved(dpid, stamp, faults, &mut self.expected)
    }

    pub fn save_again(&mut self) {
        self.expected.save_again();
    }

    /// The last call. It gives nothing if the tables were never read and no request came. See [`keeping::recollect`].
    pub fn recollect(&mut self, now: Time, demands: &Demands) -> Option<(Recollection, Option<Vec<Entry>>)> {
        if !self.expected.is_loaded() {
            let past = self.past.as_ref().filter(|_| self.expected.requests() > 0 || self.is_accepted)?;
            return Some((past.outdated(), None));
        }
        while self.expected.work_off_one(demands, now).is_some() {}
        Some(keeping::recollect(self.carried_faults(), &mut self.expected))
    }

    /// Takes up the faults from before the connection, now that the tables have been read.
    fn take_up(&mut self, past: &Recollection, env: &Env<'_>, out: &mut Outbox<'_>) {
        let (alerts, faults): (Vec<_>, Vec<_>) =
            past.summary.faults.iter().partition(|(it, _)| it.count.is_some());
        self.comeback.begin(alerts.first().map(|(alert, _)| alert.clone()), &self.expected, env);
        for carried @ (fault, shown_by) in faults {
            if !self.faults.reopen(carried, &mut self.expected, env, out) {
                continue;
            } else if *shown_by == ShownBy::Counters {
                self.audit.await_mending(fault, &self.expected, env.now);
            }
            let changed = fault.meter.filter(|_| fault.kind == FaultKind::Action);
            changed
                .and_then(|id| self.expected.shadow().meter(id))
                .into_iter()
                .for_each(|it| self.causes.distrust(it));
        }
    }

    /// Takes what the switch lists as intended, and ends the faults that say otherwise.
    pub fn accept_switch(&mut self, env: &Env<'_>, out: &mut Outbox<'_>) {
        if !self.expected.is_loaded() {
            return self.is_accepted = true;
        }
        self.catch_up(env, out);
        let mut changes = self.faults.accept(&mut self.expected, out);
        changes.extend(self.comeback.accept(&mut self.expected, out));
        // The rules that the switch has are left to the resync, which learns their ages.
        changes.retain(|change| !matches!(change, Change::Rule { after: Some(_), .. }));
        self.accept(changes.into_iter().map(Fact::Change), env, out);
        self.expected.lose_track();
    }

    /// The operator vouches for all that is remembered, and wants each fault repaired once.
    pub fn repair_once(&mut self, env: &Env<'_>) {
        let faults = self.expected.faults();
        let entries = faults.all().flat_map(|fault| faults.changes(fault)).filter_map(Subject::of_change);
        self.expected.set_doubt(entries.chain(faults.all().cloned()).collect(), false);
        self.faults.repair_once(env.now);
        self.comeback.repair_once(env.now);
        self.reader.read_soon(env.now);
    }
}

/// A turn.
impl Verifier {
    /// Does whatever is due, and returns when more will be.
    pub fn tend(&mut self, env: &Env<'_>, out: &mut Outbox<'_>) -> Option<Time> {
        self.follow_topology(env, out);
        let mut next = self.take_in(env, out);
        if self.expected.is_loaded() && !env.settings.observe_only {
            next = earliest([next, self.tend_room(env, out)]);
        }
        // What was taken in may change the links, the tags or the abilities, and nothing may be done on the old ones.
        if out.has_news_for_links() || out.has_lessons() {
            out.push(Output::WakeNow);
            return next;
        }
        let rush = self.confirmer.rushes_until(&self.expected, env.now);
        // With the tables unknown, a probe could go anywhere and would prove nothing.
        if self.expected.is_certain() {
            next = earliest([next, self.verify(rush, env, out)]);
        } else if self.expected.is_in_sync() {
            next = earliest([next, self.confirmer.tend_sentinel(&self.expected, &mut self.prober, env, out)]);
        }
        next = earliest([next, self.audit.tend(&mut self.reader, env.now, out)]);
        self.lapse_evidence(env);
        // The turn's last confirmation may have ended the rush.
        let rush = self.confirmer.rushes_until(&self.expected, env.now);
        self.reader.put_off(rush);
        self.briefing.send(self.id, rush.is_some(), &mut self.expected, env, out);
        if self.expected.is_certain() {
            let (order, due) = self.monitor.next_order(&self.expected, env);
            let job = |order| Output::Job(Job { verifier: self.id, work: Work::Cover(Box::new(order)) });
            order.into_iter().for_each(|order| out.push(job(order)));
            next = earliest([next, due]);
        }
        next = earliest([next, self.reader.tend(&mut self.expected, env, out)]);
        earliest([next, rush, self.concerns.tend(&mut self.expected, env, out)])
    }

    /// Lowers the evidence that is no longer being renewed. Read-backs and their deadlines bring enough turns for this.
    fn lapse_evidence(&mut self, env: &Env<'_>) {
        if self.expected.records().is_lapse_due(env.now) {
            let (all_read_since, reading) = self.reader.round(&self.expected, env);
            let probing = self.monitor.plans().round(self.prober.pace().rate());
            let (packets, readback) = (timing::lifetime(probing.max(reading)), timing::lifetime(reading));
            self.expected.records_mut().lapse(Lifetimes { packets, readback, all_read_since }, env.now);
        }
    }

    fn tend_room(&mut self, env: &Env<'_>, out: &mut Outbox<'_>) -> Option<Time> {
        if self.expected.is_certain() && !out.has_lessons() {
            let facts = self.room.judge_vanished(&self.expected, env, out);
            self.accept(facts, env, out);
        }
        self.room.tend(&mut self.expected, env, out)
    }

    fn follow_topology(&mut self, env: &Env<'_>, out: &mut Outbox<'_>) {
        let revision = env.links.revision(env.dpid);
        if std::mem::replace(&mut self.revision, revision) != revision
            && self.expected.set_surroundings(env.links.surroundings(env.dpid))
        {
            self.confirmer.reconsider(&mut self.expected, &mut self.prober, env, out);
            self.route(env, out);
        }
    }

    /// Brings the expected state up to date. The switch's answers come first, since the backlog waits for a resync.
    fn take_in(&mut self, env: &Env<'_>, out: &mut Outbox<'_>) -> Option<Time> {
        let answers = self.reader.take_answers(&mut self.expected, env, out);
        self.route(env, out);
        let next = [answers, self.resync(env, out), self.work_off_backlog(env, out)];
        self.route(env, out);
        earliest(next.into_iter().chain([self.expected.trim_journal(env.settings.limits.rules, env.now)]))
    }

    fn resync(&mut self, env: &Env<'_>, out: &mut Outbox<'_>) -> Option<Time> {
        while self.reader.is_resyncing() {
            if env.effort.is_spent() {
                self.confirmer.excuse_delay(env);
                return Some(env.now);
            }
            env.effort.spend(2 * effort::CHANGE);
            if let Some(fact) = self.reader.next_fact(&self.expected, env.now) {
                // The reader need not be told of a change that it has itself found.
                self.expected
                    .accept(fact, env.now)
                    .into_iter()
                    .for_each(|changed| _ = self.spread(changed, env, out));
            } else {
                let is_first = !self.expected.is_loaded();
                self.past.take().into_iter().for_each(|past| self.take_up(&past, env, out));
                let changed = self.expected.finish_resync(true, env.now);
                self.follow_all(changed, env, out);
                if std::mem::take(&mut self.is_accepted) {
                    self.accept_switch(env, out);
                }
                self.buffer_trial.conclude(&self.expected, out);
                if is_first {
                    let shadow = self.expected.rules();
                    out.ledger()
                        .retain(|rule| shadow.get(rule).is_some(), |group| shadow.group(group).is_some());
                    self.finish_postponed_drops(env, out);
                }
            }
        }
        None
    }

    fn work_off_backlog(&mut self, env: &Env<'_>, out: &mut Outbox<'_>) -> Option<Time> {
        // During a resync there is nothing to apply a request to.
        let due = self
            .expected
            .backlog()
            .due(|seq| self.confirmer.is_awaited(seq), env.now)
            .filter(|_| !self.expected.is_resyncing())?;
        if env.now < due {
            return Some(due);
        }
        while !self.expected.backlog().is_empty() {
            if env.effort.is_spent() {
                self.confirmer.excuse_delay(env);
                return Some(env.now);
            }
            env.effort.spend(effort::CHANGE);
            self.work_off_one(env, out);
        }
        None
    }

    /// Confirms, diagnoses and probes. Each step's results are routed before the next, and all before any probe is sent.
    fn verify(&mut self, rush: Option<Time>, env: &Env<'_>, out: &mut Outbox<'_>) -> Option<Time> {
        while self.prober.time_out_one(&self.expected, env, out) {
            self.route(env, out);
        }
        let probes =
            self.confirmer.tend_probes(self.monitor.plans(), &mut self.expected, &mut self.prober, env, out);
        let fallback =
            self.confirmer.tend_fallback(&mut self.expected, &mut self.prober, &mut self.reader, env, out);
        let (lapsed, comeback) = self.comeback.tend(&mut self.expected, &mut self.reader, env, out);
        self.accept(lapsed, env, out);
        self.route(env, out);
        let Verifier { expected, prober, reader, confirmer, monitor, faults, .. } = self;
        let sentinel = confirmer.tend_sentinel(expected, prober, env, out);
        let diagnosis = faults.diagnose(monitor.plans(), expected, prober, reader, env, out);
        let open = faults.tend_open(expected, prober, reader, env, out);
        self.route(env, out);

        self.monitor.set_read_near(self.reader.is_near(env));
        let urgent = self.prober.send_urgent(&self.expected, env, out);
        self.monitor.hold_sweeps(
            self.audit.wants_quiet_until(env.now).max(self.comeback.wants_quiet_until()).max(rush),
        );
        let routine = match urgent {
            Some(more) if more <= env.now => None,
            // Until the sentinel has first passed, the data plane may be behind with changes from before we connected.
            _ if env.links.lag(env.dpid).is_none() && !env.links.is_withdrawn(env.dpid) => None,
            _ => self.monitor.tend(self.faults.suspects(), &mut self.expected, &mut self.prober, env, out),
        };
        // A measurement that turned out void as it was to be sent may have been the last that a diagnosis waits for.
        let voided = self.route(env, out).then_some(env.now);
        self.confirmer.send_acks(&self.expected, out);
        if let Some(comparison) = self.drift.poll_comparison(self.expected.shadow(), env) {
            out.push(Output::Job(Job { verifier: self.id, work: Work::Compare(comparison) }));
        }
        earliest([
            probes,
            fallback,
            comeback,
            sentinel,
            diagnosis,
            open,
            urgent,
            routine,
            voided,
            self.prober.next_deadline(),
            self.drift.due(),
        ])
    }
}

/// Routing results between the parts.
impl Verifier {
    /// Gives each result that is waiting to the parts that need it, until none is left. Returns whether there were any.
    pub fn route(&mut self, env: &Env<'_>, out: &mut Outbox<'_>) -> bool {
        let mut has_routed = false;
        loop {
            if let Some(notice) = out.poll_notice() {
                self.route_notice(notice, env, out);
            } else if let Some(measured) = self.prober.poll_ended() {
                self.route_measured(measured, env, out);
            } else if let Some(read) = self.reader.poll_ended() {
                self.route_read(read, env, out);
            } else {
                return has_routed;
            }
            has_routed = true;
        }
    }

    fn route_notice(&mut self, notice: Notice, env: &Env<'_>, out: &mut Outbox<'_>) {
        match notice {
            Notice::Confirmed(subject, version) => self.note_settled(&subject, &version, env, out),
            Notice::Unconfirmed(subject, version) => {
                self.reader.read_soon(env.now);
                self.note_settled(&subject, &version, env, out);
            }
            Notice::Symptom(symptom) => self.faults.report(symptom),
            Notice::RuleProved(subject) => {
                self.confirmer.forget_failure(&subject);
                self.faults.note_proved(&subject, &mut self.expected, out);
            }
            Notice::Restored(transition) => {
                _ = self.confirmer.begin(transition, &mut self.expected, &mut self.prober, env, out)
            }
            Notice::FaultCleared(subject) => self.confirmer.forget_failure(&subject),
            Notice::Losing(finding) => self.faults.raise_audited(*finding, &mut self.expected, env, out),
            Notice::Delivering(subject) => self.faults.clear_audited(&subject, &mut self.expected, out),
            Notice::Refused(seq) => self.confirmer.cancel_ack(seq),
        }
    }

    fn route_measured(&mut self, measured: Measured, env: &Env<'_>, out: &mut Outbox<'_>) {
        let Verifier { expected, prober, .. } = self;
        match measured.aim {
            Aim::Confirm(_) => self.confirmer.take_measured(&measured, expected, prober, env, out),
            // Its effect shows in the next read-back.
            Aim::CountNew(_) => {}
            Aim::Present(_) | Aim::Above(..) | Aim::Count(_) | Aim::Cover(..) => {
                self.monitor.take_measured(measured, self.faults.suspects(), expected, prober, env, out)
            }
            Aim::Weigh(_) | Aim::Trace(_) => self.audit.take_measured(&measured, env),
            Aim::Diagnose | Aim::Mended(_) => self.faults.take_measured(measured, expected, prober, env, out),
        }
    }

    fn route_read(&mut self, read: Read, env: &Env<'_>, out: &mut Outbox<'_>) {
        let purpose = match read {
            Read::Failed(purpose) => purpose,
            Read::Listed(mut listing) => {
                out.ledger().expire(env.now);
                out.ledger().follow(env.abilities);
                self.expected.set_modify_restarts_timeout(env.abilities.is_open_vswitch == Some(true));
                lessons::learn_from_listing(&listing, &self.expected, out);
                let joins = !self.expected.is_loaded() && !env.settings.observe_only;
                let room = joins.then(|| self.room.join(env, out));
                self.concerns.note_ports(listing.ports.as_deref());
                self.audit.note_ports(listing.ports.as_deref());
                lessons::tell_links(&mut listing, room, out);
                if listing.purpose == Purpose::Resync {
                    let past = self.past.clone().filter(|_| !self.expected.has_run_ahead());
                    return self.reader.begin_resync(*listing, past, &self.expected, env.now);
                } else if self.expected.is_certain() {
                    return self.judge(*listing, env, out);
                }
                listing.purpose
            }
        };
        // It failed, or the shadow is too uncertain for it to be of use.
        if purpose == Purpose::Resync {
            let changed = self.expected.finish_resync(false, env.now);
            self.follow_all(changed, env, out);
        } else if purpose.confirms() {
            self.confirmer.take_listing(None, &self.expected, env.now);
        }
    }

    fn judge(&mut self, mut listing: Listing, env: &Env<'_>, out: &mut Outbox<'_>) {
        self.accept(
            compare::respellings(&mut listing, &self.expected, env.abilities.loses_cookies()),
            env,
            out,
        );
        if listing.purpose.confirms() {
            self.confirmer.take_listing(Some(&listing), &self.expected, env.now);
        }
        if listing.purpose == Purpose::ConfirmFew {
            return;
        } else if listing.purpose.lists_everything() && !env.settings.observe_only {
            self.room.take_listing(&listing, &self.expected, env, out);
        }
        let (facts, mut differences) = compare::explain(&listing, &self.expected, env.now);
        self.accept(facts, env, out);
        differences.missing.iter().for_each(|rule| self.expected.records_mut().note_unlisted(rule));
        differences.missing.retain(|rule| !self.expected.faults().lacking().contains(&Subject::of(rule)));
        let mut findings = self.causes.findings(&mut differences.missing, &listing, &self.expected);
        findings.extend(compare::findings(differences));
        let is_raised = |subject: &Subject| self.faults.is_raised(subject);
        self.comeback.take_listing(&listing, &mut findings, is_raised, &mut self.expected, env, out);
        if let Some(again) =
            self.faults.judge_listing(findings, &listing, self.monitor.plans(), &mut self.expected, env, out)
        {
            self.reader.read_again(again);
        }
        let probes_get_in = self.confirmer.sentinel_has_worked()
            && self.prober.pace().loss() <= timing::MOST_LOSS_FOR_COUNTERS;
        self.faults.judge_counters(&listing, probes_get_in, &mut self.expected, env, out);
        if listing.purpose.lists_everything() {
            let Verifier { expected, prober, reader, monitor, faults, .. } = self;
            let parts = audit::Parts {
                plans: monitor.plans(),
                suspects: faults.suspects(),
                expected,
                prober,
                reader,
            };
            self.audit.take_listing(&listing, parts, env, out);
            let due =
                self.monitor.take_listing(&listing, self.audit.counter_lag(env), &mut self.expected, env);
            due.into_iter().for_each(|at| self.reader.read_soon(at));
        }
    }

    /// A pending change has ended, whether or not it was confirmed.
    fn note_settled(&mut self, subject: &Subject, version: &Version, env: &Env<'_>, out: &mut Outbox<'_>) {
        self.reader.unsettle(subject);
        out.ledger().note_confirmed();
        if let Some(rule) = version.rule().filter(|rule| postpone::is_stand_in(rule, env)) {
            self.finish_postponed_drop(rule, env, out);
        }
    }

    /// Makes a stand-in a real drop rule, by a request of our own that is shadowed and confirmed like any other.
    fn finish_postponed_drop(&mut self, stand_in: &Rule, env: &Env<'_>, out: &mut Outbox<'_>) {
        self.catch_up(env, out);
        let (Some(request), Some(connection)) =
            (postpone::real_drop(stand_in, &self.expected), env.connection)
        else {
            return;
        };
        let origin =
            Origin { seq: out.next_seq(), channel: connection.channel, relayed: None, sent: env.now };
        let message = Message::FlowMod(request);
        if let Some(request) = Frame::all(&message.to_bytes(Xid::default())).next().and_then(Passing::new) {
            self.expected.enqueue(origin, request, env.turn);
        }
        out.push(Output::Amend(origin.channel, origin.seq, message));
        self.catch_up(env, out);
    }

    /// Works off the whole backlog, however long that takes.
    fn catch_up(&mut self, env: &Env<'_>, out: &mut Outbox<'_>) {
        while self.work_off_one(env, out) {}
    }

    /// Does one step of the backlog, and returns whether there was one.
    fn work_off_one(&mut self, env: &Env<'_>, out: &mut Outbox<'_>) -> bool {
        let (origin, awaits_switch) = match self.expected.work_off_one(env.demands, env.now) {
            None => return false,
            Some(Shadowed::Request { origin, is_flow_or_group, changes_nothing }) => {
                let wants_ack =
                    is_flow_or_group && env.settings.barriers.acknowledge_rules && !env.settings.observe_only;
                if let Some((xid, _)) = origin.relayed.filter(|_| wants_ack) {
                    self.confirmer.expect_ack(origin.seq, origin.channel, xid);
                }
                (origin, changes_nothing)
            }
            Some(Shadowed::Change(origin, changed)) => {
                changed
                    .transition
                    .iter()
                    .for_each(|transition| self.buffer_trial.note_request(&transition.subject));
                (origin, !self.follow(changed, env, out))
            }
        };
        // With nothing for a probe to confirm, only the switch's own reply can show that the request succeeded.
        if let Some((_, position)) = origin.relayed.filter(|_| awaits_switch) {
            out.push(Output::AwaitSwitch(origin.channel, origin.seq, position));
        }
        true
    }

    fn accept(&mut self, facts: impl IntoIterator<Item = Fact>, env: &Env<'_>, out: &mut Outbox<'_>) {
        for fact in facts {
            let changed = self.expected.accept(fact, env.now);
            self.follow_all(changed, env, out);
        }
    }

    fn follow_all(&mut self, changed: Vec<Changed>, env: &Env<'_>, out: &mut Outbox<'_>) {
        changed.into_iter().for_each(|changed| _ = self.follow(changed, env, out));
    }

    /// Tells every part of a change to the shadow. Returns whether it has to be confirmed.
    fn follow(&mut self, changed: Changed, env: &Env<'_>, out: &mut Outbox<'_>) -> bool {
        changed.transition.iter().for_each(|transition| self.reader.unsettle(&transition.subject));
        if let Change::Meter { before, after } = &changed.change {
            after.iter().chain(before).for_each(|meter| self.reader.unsettle(&Subject::Meter(meter.id)));
        }
        self.spread(changed, env, out)
    }

    /// The same, for every part but the reader.
    fn spread(&mut self, changed: Changed, env: &Env<'_>, out: &mut Outbox<'_>) -> bool {
        if self.expected.records().weight() > env.settings.limits.rules as usize {
            out.give_up(Setback::TooManyRules(env.settings.limits.rules));
        }
        self.drift.note(&changed.change, env.now);
        self.concerns.note_change(&changed.change);
        let Some(transition) = changed.transition else {
            out.links(topology::Request::Meter(self.expected.meter_rate(MeterId::CONTROLLER)));
            return false;
        };
        let is_present = transition.after != Version::Absent;
        match &transition.subject {
            Subject::Rule(key) if !is_present || changed.resets_counters => {
                out.ledger().close_rule(key, env.now)
            }
            Subject::Group(id) if !is_present => out.ledger().close_group(*id),
            _ => {}
        }
        let mut last_probe = None;
        if let Subject::Rule(key) = &transition.subject {
            if env.links.minds(key) {
                out.links(topology::Request::Rule { rule: Arc::clone(&key.0), is_present });
            }
            if !is_present {
                last_probe =
                    self.monitor.plans().probe(&key.0).map(|it| (transition.subject.clone(), it.clone()));
                self.monitor.forget(key);
            }
        }
        if self.faults.note_change(&transition, &mut self.expected, out) {
            self.confirmer.forget_failure(&transition.subject);
        }
        let is_pending = self.confirmer.begin(transition, &mut self.expected, &mut self.prober, env, out);
        last_probe.into_iter().for_each(|(rule, probe)| self.confirmer.offer(&rule, probe, &self.expected));
        is_pending
    }
}
