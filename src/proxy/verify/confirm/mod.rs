//! Confirming that each change is live, and telling a barrier where it stands.
//!
//! A part uses only those in the rows below its own.
//!
//! | Part | Its job |
//! |---|---|
//! | `probing`, `fallback` | Confirming by a probe. Confirming the changes that no probe can. |
//! | `tracker` | Moving each change between states, its deadline, and its end. |
//! | `state`, `acks`, `sentinel` | The states and their transitions. Acknowledgements. The sentinel. |
//! | `postpone` | Stand-ins for drop rules. |

mod acks;
mod fallback;
pub mod postpone;
mod probing;
mod sentinel;
mod state;
#[cfg(test)]
mod tests;
mod tracker;

pub use probing::Answer;

use super::env::Env;
use super::expected::{Expected, Transition};
use super::outbox::Outbox;
use super::plans::Plans;
use super::prober::{Measured, Prober, Urgency};
use super::readback::{Listing, Reader};
use crate::model::{Header, Xid};
use crate::proxy::channel::Standing;
use crate::proxy::describe;
use crate::proxy::ids::{ChannelId, QueryId, Seq};
use crate::proxy::marker::Marker;
use crate::proxy::subject::Subject;
use crate::proxy::time::{Time, earliest};
use fallback::Fallback;
use probing::Probing;
use sentinel::Sentinel;
use state::{Stage, State};
use tracker::Tracker;

#[derive(Default)]
pub struct Confirmer {
    tracker: Tracker,
    probing: Probing,
    fallback: Fallback,
    sentinel: Sentinel,
    /// Whether more requests have become awaited since the measurements under way were last hurried.
    is_newly_awaited: bool,
}

/// Barriers and acknowledgements.
impl Confirmer {
    /// Something now waits for the requests up to `through`.
    pub fn hurry(&mut self, through: Seq) {
        self.tracker.await_through(through);
        self.is_newly_awaited = true;
    }

    pub fn is_awaited(&self, seq: Seq) -> bool {
        self.tracker.is_awaited(seq)
    }

    /// The controller is to get an acknowledgement for this request.
    pub fn expect_ack(&mut self, seq: Seq, channel: ChannelId, xid: Xid) {
        self.tracker.acks().expect(seq, channel, xid);
        self.hurry(seq);
    }

    pub fn cancel_ack(&mut self, seq: Seq) {
        self.tracker.acks().cancel(seq);
    }

    pub fn send_acks(&mut self, expected: &Expected, out: &mut Outbox<'_>) {
        self.tracker.acks().send(expected, out);
    }

    /// Where the requests after `after`, up to `through`, stand.
    pub fn standing(
        &mut self,
        after: Seq,
        through: Seq,
        expected: &Expected,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) -> Standing {
        let (waiting, limits) =
            (Standing::Waiting { progress: self.tracker.last_progress() }, &env.settings.barriers);
        if !expected.is_certain() || expected.pending().iter().next().is_some_and(|(id, _)| id.seq <= through)
        {
            waiting
        } else if let Some(reason) = self.tracker.report_failures(after, through, limits.on_deadline) {
            Standing::Failed(reason)
        } else if limits.await_cache && !self.sentinel.await_cache(through, expected, env, out) {
            waiting
        } else {
            Standing::Confirmed
        }
    }

    /// Notes that the switch has dealt with requests, of which the first was sent at `sent`.
    pub fn note_progress(&mut self, sent: Time, env: &Env<'_>) {
        self.tracker.note_progress(sent, env);
    }

    /// Notes that it is we who are behind. That must not run down any change's deadline.
    pub fn excuse_delay(&mut self, env: &Env<'_>) {
        self.tracker.note_progress(Time::ZERO, env);
    }
}

/// Why the requests up to `through` are still waiting.
pub fn outstanding(through: Seq, expected: &Expected) -> String {
    let mut pending = expected.pending().iter().take_while(|(id, _)| id.seq <= through);
    match pending.next() {
        Some((_, first)) => describe::unconfirmed(first.subject(), first.current(), pending.count()),
        None if !expected.backlog().is_empty() => "flowproof has not caught up with the changes".into(),
        None if expected.is_certain() => "the switch's flow cache was not seen to be revised".into(),
        None => "the switch's tables could not be read".into(),
    }
}

/// Pending changes.
impl Confirmer {
    /// Starts to confirm a transition. Returns whether there is anything to confirm.
    pub fn begin(
        &mut self,
        transition: Transition,
        expected: &mut Expected,
        prober: &mut Prober,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) -> bool {
        self.tracker.begin(transition, expected, prober, env, out)
    }

    /// An entry has been seen to be right, so it no longer matters that a change to it went unconfirmed.
    pub fn forget_failure(&mut self, subject: &Subject) {
        self.tracker.forget_failure(subject);
    }

    /// Looks for new probes, since the switch's surroundings have changed.
    pub fn reconsider(
        &mut self,
        expected: &mut Expected,
        prober: &mut Prober,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) {
        let stale = [Stage::Asking, Stage::Ready, Stage::Blocked, Stage::Unprobeable];
        for id in
            stale.into_iter().flat_map(|stage| self.tracker.attempts().at(stage)).copied().collect::<Vec<_>>()
        {
            self.tracker.move_to(id, State::Queued, expected, prober, env, out);
        }
    }

    /// Moves the changes on towards their probes, and returns when there is more to do.
    pub fn tend_probes(
        &mut self,
        plans: &Plans,
        expected: &mut Expected,
        prober: &mut Prober,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) -> Option<Time> {
        let Confirmer { tracker, probing, .. } = self;
        if std::mem::take(&mut self.is_newly_awaited) {
            for &id in
                tracker.attempts().at(Stage::Probing).iter().take_while(|id| tracker.is_awaited(id.seq))
            {
                if let Some(&State::Probing(_, token)) = tracker.attempts().state(id) {
                    prober.hurry(token);
                }
            }
        }
        if expected.pending().is_empty() {
            return None;
        }
        probing.want_counter_probes(self.fallback.wants_counters(prober, env.now));
        probing.unblock(tracker, expected, prober, env, out);
        earliest([
            Some(tracker.expire(expected, prober, env, out)),
            probing.find_probes(tracker, plans, expected, prober, env, out),
            probing.start_ready(tracker, expected, prober, env, out),
        ])
    }

    /// Moves on the changes that have no probe, and returns when there is more to do.
    pub fn tend_fallback(
        &mut self,
        expected: &mut Expected,
        prober: &mut Prober,
        reader: &mut Reader,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) -> Option<Time> {
        let Confirmer { tracker, fallback, sentinel, .. } = self;
        let next = fallback.finish_batch(tracker, sentinel, expected, prober, env, out);
        let Some((due, urgency)) = fallback.next_batch(tracker, expected, env) else { return next };
        if env.now < due {
            return Some(due);
        }
        // Changes whose queries are still to be answered would each need a batch of their own.
        let awaits_answers = urgency == Urgency::Urgent && self.probing.has_queries_out();
        if !reader.is_busy() && !awaits_answers {
            let (subjects, is_first_try) =
                fallback.start_batch(tracker, sentinel, expected, prober, env, out);
            reader.confirm(subjects, is_first_try);
        }
        None
    }

    pub fn tend_sentinel(
        &mut self,
        expected: &Expected,
        prober: &mut Prober,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) -> Option<Time> {
        self.sentinel.tend(expected, prober, env, out)
    }

    pub fn sentinel_has_worked(&self) -> bool {
        self.sentinel.has_worked()
    }

    pub fn sentinel_arrival(
        &mut self,
        marker: Marker,
        header: &Header,
        prober: &mut Prober,
        now: Time,
        out: &mut Outbox<'_>,
    ) {
        self.sentinel.arrival(marker, header, prober, now, out);
    }

    pub fn has_asked(&self, query: QueryId) -> bool {
        self.probing.owns(query)
    }

    pub fn take_answer(
        &mut self,
        answer: Answer,
        expected: &mut Expected,
        prober: &mut Prober,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) {
        self.probing.take_answer(answer, &mut self.tracker, expected, prober, env, out);
    }

    pub fn take_measured(
        &mut self,
        measured: &Measured,
        expected: &mut Expected,
        prober: &mut Prober,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) {
        self.probing.take_measured(measured, &mut self.tracker, expected, prober, env, out);
    }

    /// Takes the read-back that it asked for, or `None` if that failed.
    pub fn take_listing(&mut self, listing: Option<&Listing>, expected: &Expected, now: Time) {
        self.fallback.take_listing(listing, expected, now);
    }
}
