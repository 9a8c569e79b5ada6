//! Confirming that each change is live, and telling a barrier where it stands.
//!
//! A part uses only those in the rows below its own.
//!
//! | Part | Its job |
//! |---|---|
//! | `probing`, `fallback` | Confirming by a probe. Confirming the changes that no probe can. |
//! | `tracker`, `cache` | Moving each change between states, its deadline, and its end. Whether and how a flow cache is awaited. |
//! | `revisions` | Seeing a flow cache catch up. |
//! | `state`, `acks`, `assurance`, `glimpse`, `guesses`, `rush`, `sentinel` | The states and their transitions. Acknowledgements. The evidence behind each reply. Changes that undo each other. Probes that need no search. When routine work gives way. The sentinel. |
//! | `postpone` | Stand-ins for drop rules. |

mod acks;
mod assurance;
mod cache;
mod fallback;
mod glimpse;
mod guesses;
pub mod postpone;
mod probing;
mod revisions;
mod rush;
mod sentinel;
mod state;
#[cfg(test)]
mod tests;
mod tracker;

pub use probing::Answer;

use super::env::Env;
use super::expected::{Expected, Origin, Transition};
use super::outbox::Outbox;
use super::plans::Plans;
use super::predict::Aim;
use super::prober::{Measured, Prober, Urgency};
use super::readback::{Listing, Reader};
use super::timing;
use crate::model::{FlowMod, Xid};
use crate::proxy::channel::{Outlook, Standing};
use crate::proxy::describe;
use crate::proxy::ids::{ChannelId, QueryId, Seq};
use crate::proxy::status::Assurance;
use crate::proxy::subject::{Packed, Subject};
use crate::proxy::time::{Time, earliest};
use crate::proxy::topology::Arrival;
use cache::CacheWait;
use fallback::Fallback;
use probing::Probing;
use rush::Rush;
use sentinel::Sentinel;
use state::{Probe, Stage, State};
use tracker::Tracker;

#[derive(Default)]
pub struct Confirmer {
    tracker: Tracker,
    probing: Probing,
    fallback: Fallback,
    sentinel: Sentinel,
    cache: CacheWait,
    rush: Rush,
    /// The last change that was not there when it was first looked for.
    late: Seq,
    /// Whether more requests have become awaited since the measurements under way were last hurried.
    is_newly_awaited: bool,
}

/// Barriers and acknowledgements.
impl Confirmer {
    pub fn note_request(&mut self, origin: &Origin, env: &Env<'_>) {
        self.cache.note_request(origin, env);
    }

    /// A barrier now waits for the requests up to `through`.
    pub fn note_barrier(&mut self, through: Seq) {
        self.cache.note_barrier(through);
        self.hurry(through);
    }

    /// Until when routine work should give way to the changes that barriers wait for.
    pub fn rushes_until(&mut self, expected: &Expected, now: Time) -> Option<Time> {
        let is_awaited = expected.pending().iter().next().is_some_and(|(id, _)| self.is_awaited(id.seq));
        self.rush.follow(if is_awaited { expected.pending().len() } else { 0 }, now)
    }

    pub fn has_had_barriers(&self) -> bool {
        self.cache.has_had_barriers()
    }

    /// Counts a reply for the requests after `after`, up to `through`.
    pub fn count_barrier(&mut self, after: Seq, through: Seq, out: &mut Outbox<'_>) {
        self.tracker.assurances_mut().count(after, through, out);
    }

    pub fn barriers(&self) -> [u64; Assurance::ALL.len()] {
        self.tracker.assurances().barriers()
    }

    /// How far the tables have got, if later changes may be sent before the barriers ahead of them are answered. An
    /// operator who has asked for a wait after each barrier gets that before anything else too.
    pub fn outlook(&self, expected: &Expected, prober: &Prober, env: &Env<'_>) -> Option<Outlook> {
        let limits = &env.settings.barriers;
        let is_strict = limits.awaits_cache() == Some(true) || !limits.settle.is_zero();
        (cache::keeps_order(prober, env) && !is_strict && !self.tracker.has_failures())
            .then(|| Outlook { confirmed: self.cache.confirmed(expected), late: self.late })
    }

    /// Something now waits for the requests up to `through`.
    fn hurry(&mut self, through: Seq) {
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
        (expected, prober, reader): (&Expected, &Prober, &Reader),
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) -> Standing {
        let progress = self.tracker.last_progress().max(self.cache.last_progress());
        let (waiting, limits) = (Standing::Waiting { progress }, &env.settings.barriers);
        if !expected.is_certain() || expected.pending().iter().next().is_some_and(|(id, _)| id.seq <= through)
        {
            waiting
        } else if let Some(reason) = self.tracker.report_failures(after, through, limits.on_deadline) {
            Standing::Failed(reason)
        } else if !self.cache.is_over(through, &self.sentinel, (expected, prober, reader), env, out) {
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

    /// Takes the probe that monitoring had for a rule that has just been deleted.
    pub fn offer(&mut self, subject: &Subject, probe: Packed, expected: &Expected) {
        expected
            .pending()
            .id_of(subject)
            .into_iter()
            .for_each(|id| self.tracker.set_last_probe(id, probe.clone()));
    }

    /// Takes a request that is about to be passed on, in case it undoes a pending change.
    pub fn glimpse(
        &mut self,
        request: &FlowMod,
        plans: &Plans,
        expected: &Expected,
        prober: &mut Prober,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) {
        let Some(id) = glimpse::undone_by(request, expected) else { return };
        let own = self
            .tracker
            .attempts()
            .get(id)
            .and_then(|it| it.state().probe().map(Probe::packed).or(it.last_probe.as_ref()));
        if let Some(probe) =
            own.or_else(|| plans.probe(expected.pending().get(id)?.current().rule()?)).cloned()
        {
            self.tracker.glimpses().look(id, &probe, expected, prober, env, out);
        }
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
        probing.set_direct(cache::allows_direct_probes(prober, env));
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
        let Confirmer { tracker, fallback, sentinel, cache, .. } = self;
        let next = fallback.finish_batch(tracker, sentinel, expected, prober, env, out);
        let Some((due, urgency)) = fallback.next_batch(tracker, expected, env) else { return next };
        if env.now < due {
            return Some(due);
        }
        // Changes whose queries are still to be answered would each need a batch of their own.
        let awaits_answers = urgency == Urgency::Urgent && self.probing.has_queries_out();
        if env.links.is_returning(env.dpid) {
            return Some(env.now + timing::LINK_POLL);
        } else if !reader.is_busy() && !awaits_answers {
            let followed = cache.followed(expected, prober, env);
            let serial = |last, out: &mut Outbox<'_>| {
                if last <= followed { Some(sentinel.serial()) } else { sentinel.advance(env, out) }
            };
            let (subjects, is_first_try) = fallback.start_batch(tracker, serial, expected, prober, env, out);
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
        let keeps_flow = self.cache.tend(&mut self.sentinel, expected, prober, env, out);
        self.sentinel.tend(keeps_flow, expected, prober, env, out)
    }

    pub fn sentinel_has_worked(&self) -> bool {
        self.sentinel.has_worked()
    }

    pub fn sentinel_arrival(
        &mut self,
        arrival: &Arrival,
        prober: &mut Prober,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) {
        self.sentinel.arrival(arrival, prober, env, out);
        self.cache.look(&mut self.sentinel, env.now);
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
        if self.tracker.glimpses().take(measured, expected) {
            return;
        } else if let (Aim::Confirm(id), true) = (&measured.aim, measured.was_missed) {
            self.late = self.late.max(id.seq);
            self.cache.doubt(id.seq);
        }
        self.probing.take_measured(measured, &mut self.tracker, expected, prober, env, out);
    }

    /// Takes the read-back that it asked for, or `None` if that failed.
    pub fn take_listing(&mut self, listing: Option<&Listing>, expected: &Expected, now: Time) {
        self.fallback.take_listing(listing, expected, now);
    }
}
