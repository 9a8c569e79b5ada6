//! Confirming each change with a probe, and telling a barrier where it stands.

use std::sync::Arc;

use super::assess::{Aim, Obstacle, empty_group};
use super::changes::Cause;
use super::inquiry::Symptom;
use super::pending::{Doubt, DoubtId, Failure, Stage};
use super::trial::{Ending, Mode, Trial};
use super::{Context, Switch};
use crate::probe::{Proof, Question};
use crate::proxy::io::Timer;
use crate::proxy::subject::{Packed, Subject, Version};
use crate::proxy::{Evidence, OnDeadline, Time, describe, ms};

/// The most questions with the planner, and the most changes being probed, for one switch.
const QUESTIONS: usize = 64;
const AT_ONCE: usize = 1024;
/// The most probes that are assessed in one turn, if the effort lasts.
const STARTS: usize = 32;
/// The most versions of one entry that are told apart.
const VERSIONS: usize = 6;
/// A change that nothing waits for is left this long, so that a probe does not meet a stale flow cache.
const UNHURRIED: Time = ms(100);
/// A change is probed once the switch has acknowledged it, or after this long. Until then a probe would
/// mostly follow the old rules, and leave them in the switch's cache.
const UNACKNOWLEDGED: Time = ms(20);
/// How long a probe waits for a link to be checked, before the change is left to weaker evidence.
const LINK_PATIENCE: Time = ms(1000);
const FAILURES: usize = 10_000;

/// How far the changes before a barrier have got.
pub enum Standing {
    Confirmed,
    /// `progress` is when one was last confirmed.
    Waiting {
        progress: Time,
    },
    Failed(String),
}

impl Switch {
    /// Notes that the switch may still hold one of the versions `before`. Returns whether there is anything to confirm.
    pub(super) fn doubt(
        &mut self,
        subject: Subject,
        before: Vec<Version>,
        after: Version,
        cause: Cause,
        cx: &mut Context<'_>,
    ) -> bool {
        let failure =
            if self.pending.failed.is_empty() { None } else { self.pending.failed.remove(&subject) };
        let old = self.pending.id_of(&subject).and_then(|id| Some((id, self.withdraw(id, cx)?)));
        let mut doubt = Doubt::new(subject, after, cx.io.now);
        let id = old.map(|(id, old)| {
            (doubt.rivals, doubt.ambiguous, doubt.receipts, doubt.last_seq) =
                (old.rivals, old.ambiguous, old.receipts, old.last_seq);
            id
        });
        let seq = match cause {
            Cause::Request(seq) => {
                // A switch that was on its way from the final version may yet be seen holding it.
                doubt.ambiguous |= doubt.rivals.iter().any(|rival| rival.acts_like(&doubt.current));
                for version in failure.into_iter().flat_map(|failure| failure.rivals).chain(before) {
                    if !doubt.rivals.iter().any(|rival| rival.acts_like(&version)) {
                        doubt.rivals.push(version);
                    }
                }
                seq
            }
            Cause::Refusal(seq) => seq,
            Cause::Fact => {
                doubt.rivals.clear();
                0
            }
        };
        doubt.last_seq = doubt.last_seq.max(seq);
        doubt.rivals.retain(|rival| !rival.acts_like(&doubt.current));
        if doubt.rivals.len() > VERSIONS {
            doubt.rivals.remove(1);
            doubt.ambiguous = true;
        }
        if doubt.rivals.is_empty() {
            self.receipts.settle(&doubt.receipts, Some(Evidence::None));
            return false;
        }
        if cause == Cause::Request(seq) && self.receipts.wait_for_one_more(seq) {
            doubt.receipts.push(seq);
        }
        self.pending.insert(id.unwrap_or_else(|| DoubtId { seq, number: cx.io.serial() }), doubt);
        true
    }

    fn withdraw(&mut self, id: DoubtId, cx: &mut Context<'_>) -> Option<Doubt> {
        let doubt = self.pending.remove(id)?;
        doubt.trial.and_then(|token| self.cancel_trial(token, cx));
        Some(doubt)
    }

    fn restage(&mut self, id: DoubtId, stage: Stage, cx: &mut Context<'_>) {
        let Some(doubt) = self.pending.get_mut(id) else { return };
        if stage == Stage::Unprobeable && doubt.vouched.is_some() {
            return self.rule_out(id, None, cx);
        }
        if matches!(stage, Stage::Probing | Stage::Blocked) {
            doubt.tried.get_or_insert(cx.io.now);
        }
        doubt.trial.take().and_then(|token| self.cancel_trial(token, cx));
        self.pending.set_stage(id, stage);
    }

    /// Drops the oldest rival of a doubt that has been vouched for, with the probe's evidence if one told.
    fn rule_out(&mut self, id: DoubtId, evidence: Option<Evidence>, cx: &mut Context<'_>) {
        let Some(doubt) = self.pending.get_mut(id) else { return };
        // Only the last rival's probe shows the rule itself at work.
        if doubt.rivals.len() == 1 {
            let evidence = evidence.or(doubt.vouched);
            return self.resolve(id, evidence, cx);
        }
        doubt.rivals.remove(0);
        (doubt.probe, doubt.rerouted) = (None, false);
        self.restage(id, Stage::Queued, cx);
        cx.io.wake_later(Timer::Switch(self.dpid), cx.io.now);
    }

    /// Ends a doubt: confirmed, with the evidence, or given up.
    pub(super) fn resolve(&mut self, id: DoubtId, evidence: Option<Evidence>, cx: &mut Context<'_>) {
        let Some(doubt) = self.withdraw(id, cx) else { return };
        self.epoch += 1;
        self.reader.unsettle(&doubt.subject);
        self.receipts.settle(&doubt.receipts, evidence);
        match evidence {
            Some(evidence) => {
                self.pending.note_progress(doubt.sent, cx);
                if let Some(rule) = doubt.current.rule() {
                    self.ledger.credit(rule, evidence, cx.io.now);
                }
            }
            None => {
                if self.pending.failed.len() >= FAILURES + self.ledger.len() {
                    // Those of the present barrier are the newest.
                    self.pending.failed.retain(|_, failure| {
                        failure.seq >= Some(id.seq.saturating_sub(FAILURES as u64 / 2))
                            && failure.current != Version::Absent
                    });
                }
                let failure = Failure {
                    seq: Some(id.seq),
                    current: doubt.current.clone(),
                    rivals: doubt.rivals.clone(),
                };
                self.pending.failed.insert(doubt.subject.clone(), failure);
                self.read_soon(cx.io.now);
                let former =
                    doubt.rivals.iter().map(|rival| doubt.subject.change(&doubt.current, rival)).collect();
                let rule = doubt.current.rule().cloned();
                if let Some(probe) = doubt.probe {
                    self.inquiry.report(Symptom { former, ..Symptom::new(probe, rule, cx.io.now) });
                }
            }
        }
        if let Some(rule) = doubt.current.rule() {
            self.finish_postponed_drop(rule, cx);
        }
    }

    /// Something now waits for the requests up to `through`.
    pub fn hurry(&mut self, through: u64) {
        self.pending.urgent_through = self.pending.urgent_through.max(through);
        self.pending.newly_urgent = true;
    }

    /// Looks for new probes, since the switch's surroundings have changed.
    pub(super) fn reconsider_pending(&mut self, cx: &mut Context<'_>) {
        let stale = [Stage::Asking, Stage::Ready, Stage::Blocked, Stage::Unprobeable];
        for id in stale.into_iter().flat_map(|stage| self.pending.at(stage)).copied().collect::<Vec<_>>() {
            self.restage(id, Stage::Queued, cx);
        }
    }

    pub(super) fn tend_pending(&mut self, cx: &mut Context<'_>) -> Time {
        if std::mem::take(&mut self.pending.newly_urgent) {
            let probing =
                self.pending.at(Stage::Probing).iter().take_while(|&&id| self.pending.is_urgent(id));
            probing
                .filter_map(|&id| self.pending.get(id)?.trial)
                .for_each(|token| self.trials.hurry(token, cx.io.now));
        }
        if self.pending.len() == 0 {
            return Time::MAX;
        }
        self.unblock(cx);
        let turns = [self.expire(cx), self.ask_for_probes(cx), self.start_ready(cx)];
        turns.into_iter().fold(Time::MAX, Time::min)
    }

    fn ask_for_probes(&mut self, cx: &mut Context<'_>) -> Time {
        let busy = self.pending.at(Stage::Ready).len() + self.pending.at(Stage::Probing).len();
        let room = QUESTIONS.min(AT_ONCE.saturating_sub(busy)).saturating_sub(self.pending.questions.len());
        let mut next = Time::MAX;
        for id in self
            .pending
            .at(Stage::Queued)
            .iter()
            .take(if room == 0 { 0 } else { room + STARTS })
            .copied()
            .collect::<Vec<_>>()
        {
            let Some(doubt) = self.pending.get(id) else { continue };
            if !self.pending.is_urgent(id) && cx.io.now < doubt.sent + UNHURRIED {
                next = next.min(doubt.sent + UNHURRIED);
                // Those after it are younger, unless it has been changed again.
                if doubt.last_seq == id.seq {
                    break;
                }
                continue;
            }
            // The sweep's probe for a new rule serves here too, and saves a search.
            let planned = doubt.current.rule().and_then(|rule| self.sweep.probe(rule)).cloned();
            let planned = planned.filter(|probe| {
                self.assess(&probe.header(), &Aim::Confirm(id), cx)
                    .is_ok_and(|check| check.proof == Some(Proof::Arrival))
            });
            if cx.settings.observe_only || doubt.ambiguous {
                self.restage(id, Stage::Unprobeable, cx);
            } else if planned.is_some() {
                if let Some(doubt) = self.pending.get_mut(id) {
                    doubt.probe = planned.clone();
                }
                self.restage(id, Stage::Ready, cx);
            } else {
                self.ask_about(id, cx);
            }
            if self.pending.questions.len() >= QUESTIONS || self.pending.at(Stage::Ready).len() >= 2 * STARTS
            {
                break;
            } else if self.effort.is_spent() {
                return cx.io.now;
            }
        }
        if self.pending.questions.is_empty()
            && room > 0
            && next == Time::MAX
            && !self.pending.at(Stage::Queued).is_empty()
        {
            return cx.io.now;
        }
        next
    }

    fn ask_about(&mut self, id: DoubtId, cx: &mut Context<'_>) {
        let Some(doubt) = self.pending.get(id) else { return };
        let rival = match (&doubt.subject, &doubt.rivals[0]) {
            (Subject::Group(group), Version::Absent) => &Version::Group(Arc::new(empty_group(*group))),
            (_, rival) => rival,
        };
        let blockers = doubt.blockers.iter().filter_map(|&other| match &self.pending.get(other)?.subject {
            Subject::Rule(key) => Some(Arc::clone(&key.0)),
            Subject::Group(_) => None,
        });
        let question = Question {
            rival: vec![doubt.subject.change(&doubt.current, rival)],
            avoid: if doubt.rerouted { blockers.collect() } else { Vec::new() },
            may_refresh: doubt.current.rule().cloned(),
        };
        let or_count = doubt
            .current
            .rule()
            .filter(|_| doubt.rivals == [Version::Absent] && self.counts_are_needed(cx.io.now))
            .cloned();
        let number = self.ask(question, or_count, cx);
        self.pending.questions.insert(number, id);
        if let Some(doubt) = self.pending.get_mut(id) {
            doubt.question = number;
        }
        self.restage(id, Stage::Asking, cx);
    }

    pub(super) fn take_answer(
        &mut self,
        number: u64,
        probe: Option<Packed>,
        nudge: Option<Packed>,
        cx: &mut Context<'_>,
    ) {
        let Some(id) = self.pending.questions.remove(&number) else { return };
        let Some(doubt) = self
            .pending
            .get_mut(id)
            .filter(|doubt| doubt.question == number && doubt.stage() == Stage::Asking)
        else {
            return;
        };
        let stage = match probe {
            Some(_) => Stage::Ready,
            // There is no way round the blockers, so the first probe waits for them.
            None if doubt.rerouted && doubt.probe.is_some() => Stage::Blocked,
            None => Stage::Unprobeable,
        };
        doubt.probe = probe.or(doubt.probe.take().filter(|_| stage == Stage::Blocked));
        doubt.nudge = nudge;
        // The time that the planner takes is not the switch's doing.
        let sent = doubt.sent;
        self.pending.note_progress(sent, cx);
        self.restage(id, stage, cx);
    }

    fn start_ready(&mut self, cx: &mut Context<'_>) -> Time {
        let (now, mut next) = (cx.io.now, Time::MAX);
        let mut ready = Vec::new();
        for (id, doubt) in
            self.pending.at(Stage::Ready).iter().filter_map(|&id| Some((id, self.pending.get(id)?)))
        {
            let acknowledged =
                doubt.last_seq <= self.shadow.acked_through() || cx.settings.barriers.answer_early;
            let due = if acknowledged { now } else { doubt.sent + UNACKNOWLEDGED };
            if ready.len() == STARTS {
                next = now;
                break;
            } else if due <= now {
                ready.push(id);
            } else {
                next = next.min(due);
                if doubt.last_seq == id.seq {
                    break;
                }
            }
        }
        for id in ready {
            self.try_probe(id, cx);
            if self.effort.is_spent() {
                return now;
            }
        }
        if self.pending.at(Stage::Blocked).is_empty() { next } else { next.min(self.pending.next_unblock) }
    }

    /// Starts probing for a change, or notes what stands in the way.
    fn try_probe(&mut self, id: DoubtId, cx: &mut Context<'_>) {
        let Some((doubt, probe)) =
            self.pending.get(id).and_then(|doubt| Some((doubt, doubt.probe.as_ref()?)))
        else {
            return;
        };
        let (rerouted, tried) = (doubt.rerouted, doubt.tried.unwrap_or(cx.io.now));
        let blockers = match self.assess(&probe.header(), &Aim::Confirm(id), cx) {
            Ok(check) => {
                self.restage(id, Stage::Probing, cx);
                let token =
                    self.start_trial(Aim::Confirm(id), check, Mode::Confirm, self.pending.is_urgent(id), cx);
                if let Some(doubt) = self.pending.get_mut(id) {
                    doubt.trial = Some(token);
                }
                return;
            }
            Err(Obstacle::Blocked(blockers)) => blockers,
            Err(Obstacle::Later) if cx.io.now < tried + LINK_PATIENCE => Vec::new(),
            Err(_) => return self.restage(id, Stage::Unprobeable, cx),
        };
        let reroutes = !rerouted && !blockers.is_empty();
        if let Some(doubt) = self.pending.get_mut(id) {
            (doubt.blockers, doubt.rerouted) = (blockers, rerouted || reroutes);
        }
        if reroutes { self.ask_about(id, cx) } else { self.restage(id, Stage::Blocked, cx) }
    }

    /// Tries again the probes whose blockers have gone, and gives up on those that only block each other.
    fn unblock(&mut self, cx: &mut Context<'_>) {
        let count = self.pending.at(Stage::Blocked).len();
        if count == 0 || cx.io.now < self.pending.next_unblock {
            return;
        }
        self.pending.next_unblock = cx.io.now + ms(1) + Time::from_micros(10 * count as u64);
        let (mut retries, stuck) = self.pending.sort_blocked();
        // Those that wait for a link may all fail again, so they take it in turns.
        let start = retries.partition_point(|&id| Some(id) <= self.pending.last_retried);
        retries.rotate_left(start);
        for id in retries.into_iter().take(STARTS) {
            self.pending.last_retried = Some(id);
            self.try_probe(id, cx);
            if self.effort.is_spent() {
                break;
            }
        }
        stuck.into_iter().for_each(|id| self.restage(id, Stage::Unprobeable, cx));
    }

    pub(super) fn confirmation_ended(
        &mut self,
        id: DoubtId,
        trial: &Trial,
        ending: Ending,
        cx: &mut Context<'_>,
    ) {
        match ending {
            Ending::Done if self.pending.get(id).is_some_and(|doubt| doubt.vouched.is_some()) => {
                self.rule_out(id, Some(trial.evidence()), cx)
            }
            Ending::Done => self.resolve(id, Some(trial.evidence()), cx),
            Ending::Void => {
                if let Some(doubt) = self.pending.get_mut(id) {
                    doubt.blockers.clear();
                }
                self.restage(id, Stage::Blocked, cx);
                self.pending.next_unblock = self.pending.next_unblock.max(cx.io.now + ms(1));
                cx.io.wake_later(Timer::Switch(self.dpid), self.pending.next_unblock);
            }
        }
    }

    /// Gives up on the changes that the switch has had long enough for. Monitoring takes them from there.
    fn expire(&mut self, cx: &mut Context<'_>) -> Time {
        let (now, limits) = (cx.io.now, &cx.settings.barriers);
        if now >= self.pending.next_expiry {
            self.pending.next_expiry = now + (limits.deadline / 16).min(ms(100));
            let expired = self.pending.iter().take(4 * AT_ONCE).filter(|&(id, doubt)| {
                doubt.tried.is_some_and(|tried| {
                    now >= tried.max(self.pending.progress(doubt.sent)) + limits.deadline
                }) && doubt.last_seq <= self.shadow.acked_through()
                    && !(limits.on_deadline == OnDeadline::Hold && self.pending.is_urgent(id))
            });
            for id in expired.map(|(id, _)| id).collect::<Vec<_>>() {
                self.resolve(id, None, cx);
            }
        }
        self.pending.next_expiry
    }

    /// Where the requests numbered after `after`, up to `through`, stand.
    pub fn standing(&mut self, after: u64, through: u64, cx: &mut Context<'_>) -> Standing {
        if !self.is_certain() || self.pending.iter().next().is_some_and(|(id, _)| id.seq <= through) {
            return Standing::Waiting { progress: self.pending.progress(Time::MAX) };
        }
        let covered = |failure: &Failure| failure.seq.is_some_and(|seq| after < seq && seq <= through);
        let mut failed = self.pending.failed.iter().filter(|(_, failure)| covered(failure));
        if let Some((subject, failure)) = failed.next() {
            let reason = unconfirmed(subject, &failure.current, failed.count());
            if cx.settings.barriers.on_deadline != OnDeadline::Hold {
                self.pending
                    .failed
                    .values_mut()
                    .filter(|failure| covered(failure))
                    .for_each(|failure| failure.seq = None);
            }
            return Standing::Failed(reason);
        }
        if self.cache_is_revised(through, cx) {
            Standing::Confirmed
        } else {
            Standing::Waiting { progress: self.pending.progress(Time::MAX) }
        }
    }

    /// Why the requests up to `through` are not confirmed.
    pub fn outstanding(&self, through: u64) -> String {
        let mut doubts = self.pending.iter().take_while(|(id, _)| id.seq <= through);
        match doubts.next() {
            Some((_, doubt)) => unconfirmed(&doubt.subject, &doubt.current, doubts.count()),
            None if !self.backlog.is_empty() => "flowproof has not caught up with the changes".into(),
            None if self.is_certain() => "the switch's flow cache was not seen to be revised".into(),
            None => "the switch's tables could not be read".into(),
        }
    }
}

fn unconfirmed(subject: &Subject, version: &Version, others: usize) -> String {
    let more = match others {
        0 => String::new(),
        1 => ", nor was 1 more change".into(),
        _ => format!(", nor were {others} more changes"),
    };
    format!("{} was not seen to take effect{more}", describe::change(subject, version))
}
