//! Confirming the changes that no probe can: a sentinel, a read-back, and where the switch lags, counters.
//!
//! The sentinel is changed after them and probed, so on a switch that works in order it shows that the data
//! plane has got past them. The read-back shows that they were accepted. Neither shows the rule at work, so
//! the evidence recorded is `readback`, or `counter` where the rule's counter has risen.

use std::collections::VecDeque;

use super::assess::Aim;
use super::pending::{DoubtId, Stage};
use super::readback::Reading;
use super::trial::Mode;
use super::{Context, Switch, effort};
use crate::proxy::io::Timer;
use crate::proxy::subject::Version;
use crate::proxy::{Evidence, Time, ms};

/// How long a batch that nothing waits for is left to gather.
const GATHER: Time = ms(250);
/// The least time that a counter is waited for. If none has ever risen by then, the switch's are of no use.
const COUNTER_PATIENCE: Time = ms(400);
const NUDGES: usize = 256;
/// How many of a batch's changes are concluded in a turn, however busy that is.
const LEAST: usize = 32;

struct Batch {
    /// Each with its last request, and once it has been read back, the evidence for it.
    doubts: VecDeque<(DoubtId, u64, Option<Evidence>)>,
    sentinel: Option<u32>,
    is_read: bool,
}

#[derive(Default)]
pub struct Fallback {
    batch: Option<Batch>,
    /// When the last batch ended, and the pause before one that only tries again.
    ended: Time,
    pause: Time,
    /// Whether a counter has ever confirmed a change here, once that has been tried.
    counters_work: Option<bool>,
}

impl Switch {
    /// Whether this switch is so slow that its order cannot be trusted, and counters are worth the wait.
    pub(super) fn counts_are_needed(&self, now: Time) -> bool {
        !self.pace.lag(now).is_zero() && self.fallback.counters_work != Some(false)
    }

    pub(super) fn tend_fallback(&mut self, cx: &mut Context<'_>) -> Time {
        let next = self.finish_batch(cx);
        if self.fallback.batch.is_some() { next } else { self.start_batch(cx) }
    }

    fn start_batch(&mut self, cx: &mut Context<'_>) -> Time {
        let (now, acked) = (cx.io.now, self.shadow.acked_through());
        let Some(&oldest) = self.pending.at(Stage::Unprobeable).first() else { return Time::MAX };
        let waiting =
            self.pending.at(Stage::Unprobeable).iter().filter_map(|&id| Some((id, self.pending.get(id)?)));
        let mut waiting = waiting
            .take_while(|(id, _)| id.seq <= acked || id.seq == oldest.seq)
            .filter(|(_, doubt)| doubt.last_seq <= acked)
            .peekable();
        let Some(&(first, doubt)) = waiting.peek() else { return Time::MAX };
        let due = match (self.pending.is_urgent(first), doubt.overtaken) {
            (true, false) => now,
            (true, true) => self.fallback.ended + self.fallback.pause,
            (false, _) => self.fallback.ended + GATHER.max(self.read_interval(cx) / 4),
        };
        // Answers still to come would each need a batch of their own.
        let answers_due = self.pending.is_urgent(first) && !self.pending.questions.is_empty();
        if now < due || self.reader.is_busy() || answers_due {
            return if now < due { due } else { Time::MAX };
        }
        let doubts: VecDeque<_> = waiting.map(|(id, doubt)| (id, doubt.last_seq, None)).collect();
        let all = || doubts.iter().filter_map(|&(id, ..)| self.pending.get(id));
        let needs_sentinel = all().any(|doubt| !doubt.overtaken);
        let nudges: Vec<_> = all()
            .filter_map(|doubt| {
                Some((doubt.nudge.as_ref()?.header(), Aim::CountNew(doubt.current.rule()?.clone())))
            })
            .take(NUDGES)
            .collect();
        let subjects: Vec<_> = all().map(|doubt| doubt.subject.clone()).collect();
        for &(id, ..) in &doubts {
            if let Some(doubt) = self.pending.get_mut(id) {
                doubt.tried.get_or_insert(now);
            }
        }
        for (header, aim) in nudges {
            if let Ok(check) = self.assess(&header, &aim, cx) {
                self.start_trial(aim, check, Mode::Glance, true, cx);
            }
        }
        let sentinel = if needs_sentinel { self.send_sentinel(cx) } else { None };
        self.fallback.pause =
            if needs_sentinel { ms(5) } else { (self.fallback.pause * 5 / 4).clamp(ms(5), GATHER) };
        self.fallback.batch = Some(Batch { doubts, sentinel, is_read: false });
        self.reader.ask_for(subjects, needs_sentinel);
        Time::MAX
    }

    /// Takes the read-back that the batch asked for, or `None` if it failed.
    pub(super) fn batch_read(&mut self, reading: Option<&Reading>, now: Time) {
        let Some(mut batch) = self.fallback.batch.take() else { return };
        batch.is_read = true;
        for (id, _, evidence) in &mut batch.doubts {
            let (Some(doubt), Some(reading)) = (self.pending.get(*id), reading) else { continue };
            let record = doubt.current.rule().and_then(|rule| self.ledger.get(rule));
            let is_new = doubt.rivals == [Version::Absent];
            *evidence = match (&doubt.current, record) {
                (Version::Rule(_), Some(record)) if record.listed_in == reading.number && record.listed => {
                    Some(if is_new && record.evidence() == Evidence::Counter {
                        Evidence::Counter
                    } else {
                        Evidence::Readback
                    })
                }
                (Version::Rule(rule), _) => self.ledger.may_have_expired(rule, now).then_some(Evidence::None),
                (version, _) => reading.shows(&doubt.subject, version).then_some(Evidence::Readback),
            };
        }
        self.fallback.batch = Some(batch);
    }

    fn finish_batch(&mut self, cx: &mut Context<'_>) -> Time {
        let now = cx.io.now;
        let Some(batch) = &self.fallback.batch else { return Time::MAX };
        if !batch.is_read || batch.sentinel.is_some_and(|serial| !self.sentinel.has_passed(serial)) {
            return Time::MAX;
        }
        // A link that is about to be of use may give these changes probes after all.
        if cx.topology.is_settling(self.dpid, now) {
            return now + ms(20);
        }
        let Some(mut batch) = self.fallback.batch.take() else { return Time::MAX };
        self.fallback.ended = now;
        // A switch that reorders may do the sentinel first, so each change also gets as long as any has taken.
        let lag = (self.pace.lag(now) * 5 / 4).min(cx.settings.barriers.deadline / 2);
        let counts = self.counts_are_needed(now);
        let patience = if self.fallback.counters_work.is_some() {
            cx.settings.barriers.deadline / 2
        } else {
            COUNTER_PATIENCE.max(lag)
        };
        for done in 0.. {
            if done >= LEAST && self.effort.is_spent() {
                self.fallback.batch = Some(batch);
                return now;
            }
            let Some((id, seq, evidence)) = batch.doubts.pop_front() else { break };
            self.effort.spend(effort::CHANGE);
            let Some(doubt) = self.pending.get_mut(id).filter(|doubt| doubt.last_seq == seq) else {
                continue;
            };
            doubt.overtaken = true;
            let Some(evidence) = evidence.filter(|_| doubt.stage() == Stage::Unprobeable) else { continue };
            let awaits_count = counts && doubt.nudge.is_some() && evidence != Evidence::Counter;
            if evidence == Evidence::Counter && doubt.nudge.is_some() {
                self.fallback.counters_work = Some(true);
            } else if awaits_count && now < doubt.tried.unwrap_or(now) + patience || now < doubt.sent + lag {
                continue;
            } else if awaits_count {
                self.fallback.counters_work.get_or_insert(false);
            }
            let was_entangled =
                std::mem::take(&mut doubt.ambiguous) || doubt.rivals.len() > 1 || doubt.rerouted;
            if was_entangled && !cx.settings.observe_only {
                // No one probe could tell it from everything else, but a probe may well show it not to be live yet.
                (doubt.vouched, doubt.probe, doubt.rerouted) = (Some(evidence), None, false);
                self.epoch += 1;
                self.pending.set_stage(id, Stage::Queued);
                cx.io.wake_later(Timer::Switch(self.dpid), now);
            } else {
                self.resolve(id, Some(evidence), cx);
            }
        }
        Time::MAX
    }
}
