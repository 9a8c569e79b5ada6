//! Confirming the changes that no probe can: by the sentinel, a read-back and, where the switch lags, counters.
//!
//! They are taken in batches. The sentinel is changed after them and probed, so on a switch that works in order
//! it shows that the data plane has got past them. The read-back shows that they were accepted. Neither shows the
//! rule at work, so the evidence recorded is `readback`, or `counter` where the rule's counter has risen.

use std::collections::VecDeque;

use super::sentinel::{Sentinel, Serial};
use super::state::{Probe, Stage, State};
use super::tracker::Tracker;
use crate::proxy::event::Evidence;
use crate::proxy::ids::Seq;
use crate::proxy::subject::{Subject, Version};
use crate::proxy::time::Time;
use crate::proxy::verify::effort;
use crate::proxy::verify::env::Env;
use crate::proxy::verify::expected::{Expected, Method, Pending, PendingId};
use crate::proxy::verify::outbox::{Outbox, Output};
use crate::proxy::verify::predict::{Aim, predict};
use crate::proxy::verify::prober::{Mode, Prober, Urgency};
use crate::proxy::verify::readback::{self, Listing};
use crate::proxy::verify::timing;

/// The most counter probes for one batch.
const COUNTER_PROBES: usize = 256;
/// How many of a batch's changes are concluded in a turn, however busy that is.
const LEAST: usize = 32;

/// A pending change in a batch.
struct Member {
    id: PendingId,
    /// Its last request when the batch began. The batch says nothing about any later one.
    seq: Seq,
    /// Set if the read-back showed it.
    evidence: Option<Evidence>,
}

struct Batch {
    members: VecDeque<Member>,
    sentinel: Option<Serial>,
    is_read: bool,
}

/// Whether waiting for a new rule's counter to rise has been of any use on this switch.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Counters {
    #[default]
    Untried,
    Work,
    Useless,
}

#[derive(Default)]
pub struct Fallback {
    batch: Option<Batch>,
    /// When the last batch ended, and the pause before one that only tries again.
    ended: Time,
    pause: Time,
    counters: Counters,
}

fn has_seen_sentinel(tracker: &Tracker, id: PendingId) -> bool {
    matches!(tracker.attempts().state(id), Some(State::Unprobeable { sentinel_has_passed: true, .. }))
}

/// The changes without a probe that the switch has acknowledged, oldest first.
fn candidates<'a>(
    tracker: &'a Tracker,
    expected: &'a Expected,
) -> impl Iterator<Item = (PendingId, &'a Pending)> {
    let acked = tracker.attempts().at(Stage::Unprobeable).iter().take_while(|id| expected.is_acked(id.seq));
    acked.filter_map(|&id| {
        Some((id, expected.pending().get(id).filter(|pending| expected.is_acked(pending.last_seq()))?))
    })
}

impl Fallback {
    /// Whether this switch is so slow that its order cannot be trusted, and counters are worth the wait.
    pub fn wants_counters(&self, prober: &Prober, now: Time) -> bool {
        !prober.pace().lag(now).is_zero() && self.counters != Counters::Useless
    }

    /// When the next batch is due, and whether something is waiting for it.
    pub fn next_batch(
        &self,
        tracker: &Tracker,
        expected: &Expected,
        env: &Env<'_>,
    ) -> Option<(Time, Urgency)> {
        let (oldest, _) = candidates(tracker, expected).next().filter(|_| self.batch.is_none())?;
        Some(match (tracker.is_awaited(oldest.seq), has_seen_sentinel(tracker, oldest)) {
            (true, false) => (env.now, Urgency::Urgent),
            (true, true) => (self.ended + self.pause, Urgency::Urgent),
            (false, _) => (self.ended + timing::gather(readback::interval(expected, env)), Urgency::Routine),
        })
    }

    /// Starts a batch. Returns what has to be read back for it, and whether any of that is being tried for the
    /// first time. `serial` gives a number of the sentinel that follows the requests up to some one.
    pub fn start_batch(
        &mut self,
        tracker: &mut Tracker,
        serial: impl FnOnce(Seq, &mut Outbox<'_>) -> Option<Serial>,
        expected: &Expected,
        prober: &mut Prober,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) -> (Vec<Subject>, bool) {
        let (members, subjects): (VecDeque<_>, Vec<_>) = candidates(tracker, expected)
            .map(|(id, pending)| {
                (Member { id, seq: pending.last_seq(), evidence: None }, pending.subject().clone())
            })
            .unzip();
        let counter_probes = candidates(tracker, expected).filter_map(|(id, pending)| {
            Some((
                tracker.attempts().get(id)?.counter_probe.as_ref()?.header(),
                Aim::CountNew(pending.current().rule()?.clone()),
            ))
        });
        for (header, aim) in counter_probes.take(COUNTER_PROBES) {
            if let Ok(prediction) = predict(&header, &aim, expected, env) {
                prober.start(aim, prediction, Mode::Single, Urgency::Urgent, out);
            }
        }
        members.iter().for_each(|member| tracker.note_look(member.id, env.now));
        let is_first_try = members.iter().any(|member| !has_seen_sentinel(tracker, member.id));
        self.pause =
            if is_first_try { timing::FIRST_BATCH_PAUSE } else { timing::next_batch_pause(self.pause) };
        let last = members.iter().map(|member| member.seq).max().filter(|_| is_first_try);
        let sentinel = last.and_then(|last| serial(last, out));
        self.batch = Some(Batch { members, sentinel, is_read: false });
        (subjects, is_first_try)
    }

    /// Takes the read-back that the batch asked for, or `None` if it failed.
    pub fn take_listing(&mut self, listing: Option<&Listing>, expected: &Expected, now: Time) {
        let Some(batch) = &mut self.batch else { return };
        batch.is_read = true;
        for member in &mut batch.members {
            let pending = expected.pending().get(member.id);
            member.evidence =
                pending.zip(listing).and_then(|(pending, listing)| shown(pending, listing, expected, now));
        }
    }

    /// Concludes the batch's changes, once it has been read back and its sentinel has passed. Returns when there is
    /// more to do.
    pub fn finish_batch(
        &mut self,
        tracker: &mut Tracker,
        sentinel: &Sentinel,
        expected: &mut Expected,
        prober: &mut Prober,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) -> Option<Time> {
        self.batch.as_ref().filter(|batch| {
            batch.is_read && batch.sentinel.is_none_or(|serial| sentinel.has_passed(serial))
        })?;
        // A link that is about to be of use may give these changes probes after all.
        if env.links.is_settling(env.dpid, env.now) {
            return Some(env.now + timing::LINK_POLL);
        }
        self.ended = env.now;
        tracker.assurances_mut().set_sentinel(sentinel.is_working());
        let counter_patience = self.counter_patience(prober, env);
        for done in 0.. {
            if done >= LEAST && env.effort.is_spent() {
                return Some(env.now);
            }
            let Some(member) = self.batch.as_mut()?.members.pop_front() else { break };
            env.effort.spend(effort::CHANGE);
            let Some(pending) =
                expected.pending().get(member.id).filter(|pending| pending.last_seq() == member.seq)
            else {
                continue;
            };
            let is_held = tracker.glimpses().holds(member.id, pending.sent(), env);
            let Some(attempt) = tracker.attempts().get(member.id) else { continue };
            let State::Unprobeable { probe, .. } = attempt.state() else { continue };
            let counted_since = attempt.counter_probe.as_ref().map(|_| attempt.first_look.unwrap_or(env.now));
            let lag = timing::lag_margin(prober.pace().lag(env.now), env.settings.barriers.deadline);
            let evidence = member.evidence.filter(|_| !is_held).filter(|&evidence| {
                self.has_waited_enough(
                    evidence,
                    counted_since,
                    counter_patience,
                    env.now >= pending.sent() + lag,
                    env.now,
                )
            });
            // With several older versions, or other changes in the way, no one probe could confirm the change. Now
            // that the sentinel has vouched for all of them, a probe against each version alone may show that the
            // switch still holds it. So those probes are tried before the change counts as live.
            let has_probes_left = pending.method() == Method::Ambiguous
                || pending.older().len() > 1
                || matches!(probe, Some(Probe::Second(_)));
            match evidence {
                None => {
                    let state = State::Unprobeable { probe: probe.clone(), sentinel_has_passed: true };
                    tracker.move_to(member.id, state, expected, prober, env, out);
                }
                Some(evidence) if has_probes_left && !env.settings.observe_only => {
                    expected.vouch(member.id, evidence);
                    tracker.assure(member.id, evidence);
                    tracker.move_to(member.id, State::Queued, expected, prober, env, out);
                    out.push(Output::Wake(env.now));
                }
                Some(evidence) => {
                    tracker.assure(member.id, evidence);
                    tracker.end(member.id, Some(evidence), expected, prober, env, out);
                }
            }
        }
        self.batch = None;
        None
    }

    /// How long a new rule's counter is waited for, if it is at all.
    fn counter_patience(&self, prober: &Prober, env: &Env<'_>) -> Option<Time> {
        let deadline = env.settings.barriers.deadline;
        self.wants_counters(prober, env.now).then(|| match self.counters {
            Counters::Untried => {
                timing::COUNTER_PATIENCE.max(timing::lag_margin(prober.pace().lag(env.now), deadline))
            }
            _ => timing::one_method(deadline),
        })
    }

    /// Whether a change that has been read back may be concluded. `counted_since` is when its counter was first
    /// probed, if it has a counter probe. This also learns whether the switch's counters are of use.
    fn has_waited_enough(
        &mut self,
        evidence: Evidence,
        counted_since: Option<Time>,
        patience: Option<Time>,
        is_past_lag: bool,
        now: Time,
    ) -> bool {
        if evidence == Evidence::Counter && counted_since.is_some() {
            self.counters = Counters::Work;
            return true;
        }
        let Some((since, patience)) = counted_since.zip(patience) else { return is_past_lag };
        let gives_up = is_past_lag && now >= since + patience;
        if gives_up && self.counters == Counters::Untried {
            self.counters = Counters::Useless;
        }
        gives_up
    }
}

/// The evidence that a listing gives for a pending change, if it shows it.
fn shown(pending: &Pending, listing: &Listing, expected: &Expected, now: Time) -> Option<Evidence> {
    if listing.cannot_show(pending.subject()) {
        return Some(Evidence::None);
    } else if !listing.covers(pending.subject()) {
        return None;
    }
    let Version::Rule(rule) = pending.current() else {
        return listing.shows(pending.subject(), pending.current()).then_some(Evidence::Readback);
    };
    match expected
        .records()
        .get(rule)
        .filter(|record| record.listed_in() == listing.number && record.is_listed())
    {
        // An older version would have raised the same counter, so it proves only a rule that is new.
        Some(record) if pending.is_addition() && record.evidence() == Evidence::Counter => {
            Some(Evidence::Counter)
        }
        Some(_) => Some(Evidence::Readback),
        None => (expected.records().may_have_expired(rule, now) || listing.may_omit(rule))
            .then_some(Evidence::None),
    }
}
