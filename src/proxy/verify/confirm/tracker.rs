//! Each pending change from its start to its end: moving it between states, and what follows when it is confirmed
//! or given up on.

use std::collections::VecDeque;

use rustc_hash::FxHashMap;

use super::acks::Acks;
use super::assurance::Assurances;
use super::glimpse::Glimpses;
use super::state::{Attempts, Stage, State};
use crate::proxy::describe;
use crate::proxy::event::Evidence;
use crate::proxy::ids::Seq;
use crate::proxy::settings::OnDeadline;
use crate::proxy::subject::{Packed, Subject, Version};
use crate::proxy::time::Time;
use crate::proxy::verify::env::Env;
use crate::proxy::verify::expected::{Cause, Expected, Pending, PendingId, Transition};
use crate::proxy::verify::notice::{Notice, Symptom};
use crate::proxy::verify::outbox::{Outbox, Output};
use crate::proxy::verify::prober::Prober;
use crate::proxy::verify::timing::{self, COHORT, PROGRESS_STEP};

/// How many failures are remembered, beyond one for each rule.
const FAILURES: usize = 10_000;
/// The most pending changes that are checked against the deadline at a time.
const EXPIRIES: usize = 4096;

/// A change that could not be confirmed, and has not been seen at work since.
struct Failure {
    /// Its first request, until a barrier has been reported as unconfirmed for it.
    seq: Option<Seq>,
    current: Version,
    older: Vec<Version>,
}

#[derive(Default)]
pub struct Tracker {
    attempts: Attempts,
    acks: Acks,
    assurances: Assurances,
    glimpses: Glimpses,
    failures: FxHashMap<Subject, Failure>,
    /// Something is waiting for the requests up to this one.
    awaited_through: Seq,
    /// When changes were confirmed or acknowledged, each time with when the oldest of them was sent.
    progress: VecDeque<(Time, Time)>,
    next_expiry: Time,
}

impl Tracker {
    pub fn attempts(&self) -> &Attempts {
        &self.attempts
    }

    pub fn acks(&mut self) -> &mut Acks {
        &mut self.acks
    }

    pub fn assurances(&self) -> &Assurances {
        &self.assurances
    }

    pub fn assurances_mut(&mut self) -> &mut Assurances {
        &mut self.assurances
    }

    pub fn glimpses(&mut self) -> &mut Glimpses {
        &mut self.glimpses
    }

    pub fn has_failures(&self) -> bool {
        !self.failures.is_empty()
    }

    pub fn await_through(&mut self, seq: Seq) {
        self.awaited_through = self.awaited_through.max(seq);
    }

    /// Whether a barrier or an acknowledgement is waiting for a request.
    pub fn is_awaited(&self, seq: Seq) -> bool {
        seq <= self.awaited_through
    }

    /// Starts to confirm a transition, or starts again. Returns whether there is anything to confirm.
    pub fn begin(
        &mut self,
        mut transition: Transition,
        expected: &mut Expected,
        prober: &mut Prober,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) -> bool {
        // An earlier change that was never confirmed may have left any of its older versions in the switch.
        if let Some(failure) = self.take_failure(&transition.subject) {
            transition.before.splice(..0, failure.older);
        }
        let (old, cause) = (expected.pending().id_of(&transition.subject), transition.cause);
        old.into_iter().for_each(|id| cancel(self.attempts.remove(id), prober, out));
        let Some(id) = expected.await_transition(transition, env.now) else {
            old.into_iter().for_each(|id| self.acks.settle(id, Some(Evidence::None)));
            return false;
        };
        self.attempts.add(id);
        if let Cause::Request(seq) = cause {
            self.acks.wait_for(seq, id);
        }
        true
    }

    fn take_failure(&mut self, subject: &Subject) -> Option<Failure> {
        if self.failures.is_empty() { None } else { self.failures.remove(subject) }
    }

    pub fn forget_failure(&mut self, subject: &Subject) {
        self.take_failure(subject);
    }

    pub fn note_look(&mut self, id: PendingId, now: Time) {
        if let Some(attempt) = self.attempts.get_mut(id) {
            attempt.first_look.get_or_insert(now);
        }
    }

    pub fn set_counter_probe(&mut self, id: PendingId, probe: Option<Packed>) {
        if let Some(attempt) = self.attempts.get_mut(id) {
            attempt.counter_probe = probe;
        }
    }

    pub fn set_last_probe(&mut self, id: PendingId, probe: Packed) {
        if let Some(attempt) = self.attempts.get_mut(id) {
            attempt.last_probe = Some(probe);
        }
    }

    pub fn move_to(
        &mut self,
        id: PendingId,
        state: State,
        expected: &mut Expected,
        prober: &mut Prober,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) {
        match state.stage() {
            // The sentinel has vouched for it already, so an older version that no probe can show is ruled out.
            Stage::Unprobeable if expected.pending().get(id).and_then(Pending::vouched).is_some() => {
                return self.rule_out_oldest(id, None, expected, prober, env, out);
            }
            Stage::Probing | Stage::Blocked => self.note_look(id, env.now),
            _ => {}
        }
        cancel(self.attempts.set(id, state), prober, out);
    }

    /// Notes what a barrier's reply will rest on for this change. A probe that stays away is no evidence for a rule's
    /// action, but does show that the change is live.
    pub fn assure(&mut self, id: PendingId, evidence: Evidence) {
        self.assurances.note(id.seq, evidence, self.awaited_through);
    }

    /// Rules out the oldest version of a change that has been vouched for, with the evidence of a probe if one told.
    pub fn rule_out_oldest(
        &mut self,
        id: PendingId,
        evidence: Option<Evidence>,
        expected: &mut Expected,
        prober: &mut Prober,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) {
        let Some(pending) = expected.pending().get(id) else { return };
        // Only the probe against the last older version shows the current one at work.
        if let [_] = pending.older() {
            return self.end(id, evidence.or(pending.vouched()), expected, prober, env, out);
        }
        expected.rule_out_oldest(id);
        cancel(self.attempts.set(id, State::Queued), prober, out);
        out.push(Output::Wake(env.now));
    }

    /// Ends a pending change: confirmed, with the evidence, or given up.
    pub fn end(
        &mut self,
        id: PendingId,
        evidence: Option<Evidence>,
        expected: &mut Expected,
        prober: &mut Prober,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) {
        let Some(pending) = expected.end_pending(id, evidence, env.now) else { return };
        let state = self.attempts.remove(id);
        self.acks.settle(id, evidence);
        let (subject, current) = (pending.subject().clone(), pending.current().clone());
        if evidence.is_some() {
            self.note_progress(pending.sent(), env);
            out.notify(Notice::Confirmed(subject, current));
        } else {
            if let Some(probe) = state.as_ref().and_then(State::probe) {
                let former = pending.older().iter().map(|older| subject.change(&current, older)).collect();
                let symptom = Symptom::new(probe.packed().clone(), current.rule().cloned(), env.now);
                out.notify(Notice::Symptom(Symptom { former, ..symptom }));
            }
            self.note_failure(id, &pending, expected);
            out.notify(Notice::Unconfirmed(subject, current));
        }
        cancel(state, prober, out);
    }

    fn note_failure(&mut self, id: PendingId, pending: &Pending, expected: &Expected) {
        if self.failures.len() >= FAILURES + expected.records().len() {
            // The newest are kept, since a barrier may yet have to be told of those.
            let recent = Some(id.seq.back(FAILURES / 2));
            self.failures.retain(|_, failure| failure.seq >= recent && failure.current != Version::Absent);
        }
        let failure = Failure {
            seq: Some(id.seq),
            current: pending.current().clone(),
            older: pending.older().to_vec(),
        };
        self.failures.insert(pending.subject().clone(), failure);
    }

    /// Why the requests after `after`, up to `through`, have failed, if any has. Unless barriers are held past
    /// their deadline, each failure is told once.
    pub fn report_failures(&mut self, after: Seq, through: Seq, policy: OnDeadline) -> Option<String> {
        let is_covered = |failure: &Failure| failure.seq.is_some_and(|seq| after < seq && seq <= through);
        let mut covered = self.failures.iter().filter(|(_, failure)| is_covered(failure));
        let (subject, failure) = covered.next()?;
        let reason = describe::unconfirmed(subject, &failure.current, covered.count());
        if policy != OnDeadline::Hold {
            self.failures
                .values_mut()
                .filter(|failure| is_covered(failure))
                .for_each(|failure| failure.seq = None);
        }
        Some(reason)
    }

    /// Notes that the switch is working through the changes sent from `sent` on, which puts off their deadlines.
    pub fn note_progress(&mut self, sent: Time, env: &Env<'_>) {
        while self.progress.front().is_some_and(|&(at, _)| at + env.settings.barriers.deadline < env.now) {
            self.progress.pop_front();
        }
        let step = |time: Time| time.as_millis() / PROGRESS_STEP.as_millis();
        match self.progress.back_mut() {
            Some((at, oldest)) if step(*at) == step(env.now) => (*at, *oldest) = (env.now, sent.min(*oldest)),
            _ => self.progress.push_back((env.now, sent)),
        }
    }

    /// When there was last progress on any change.
    pub fn last_progress(&self) -> Time {
        self.progress.back().map_or(Time::ZERO, |&(at, _)| at)
    }

    /// When there was last progress on the changes sent up to about `sent`.
    fn progress_towards(&self, sent: Time) -> Time {
        self.progress.iter().rfind(|&&(_, oldest)| oldest <= sent + COHORT).map_or(Time::ZERO, |&(at, _)| at)
    }

    /// Gives up on the changes that the switch has had long enough for. Monitoring takes them from there.
    pub fn expire(
        &mut self,
        expected: &mut Expected,
        prober: &mut Prober,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) -> Time {
        let limits = &env.settings.barriers;
        if env.now >= self.next_expiry {
            self.next_expiry = env.now + timing::expiry_pause(limits.deadline);
            let is_overdue = |&(id, pending): &(PendingId, &Pending)| {
                let first_look = self.attempts.get(id).and_then(|attempt| attempt.first_look);
                first_look.is_some_and(|look| {
                    env.now >= look.max(self.progress_towards(pending.sent())) + limits.deadline
                }) && expected.is_acked(pending.last_seq())
                    && !(limits.on_deadline == OnDeadline::Hold && self.is_awaited(id.seq))
            };
            let overdue: Vec<_> =
                expected.pending().iter().take(EXPIRIES).filter(is_overdue).map(|(id, _)| id).collect();
            overdue.into_iter().for_each(|id| self.end(id, None, expected, prober, env, out));
        }
        self.next_expiry
    }
}

/// Cancels the measurement of a state that has been left.
fn cancel(left: Option<State>, prober: &mut Prober, out: &mut Outbox<'_>) {
    if let Some(State::Probing(_, token)) = left {
        prober.cancel(token, out);
    }
}
