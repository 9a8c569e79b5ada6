//! Whether a switch's flow cache is awaited, how, and from when.
//!
//! Open vSwitch changes its tables at once and in order, and only its cache lags. So there the wait begins as soon as a
//! change is sent, beside its probe, and is begun again if that finds the change late. On any other switch it begins when
//! the change has been confirmed.

use super::revisions::Revisions;
use super::sentinel::Sentinel;
use crate::proxy::ids::Seq;
use crate::proxy::time::Time;
use crate::proxy::verify::env::Env;
use crate::proxy::verify::expected::{Expected, Origin};
use crate::proxy::verify::outbox::{Outbox, Output};
use crate::proxy::verify::prober::Prober;
use crate::proxy::verify::readback::Reader;
use crate::proxy::verify::timing;

#[derive(Default)]
pub struct CacheWait {
    revisions: Revisions,
    /// The last request, and the last that went by another connection than the sentinel's numbers do.
    latest: Seq,
    elsewhere: Option<Seq>,
    /// The last that a barrier has followed.
    wanted: Seq,
    /// The last that the oldest barrier has had confirmed.
    asked: Seq,
}

/// Whether a switch is known to change its tables at once and in order, and has not been seen to do otherwise.
pub fn keeps_order(prober: &Prober, env: &Env<'_>) -> bool {
    env.abilities.has_flow_cache()
        && env.links.lag(env.dpid).is_some()
        && prober.pace().lag(env.now).is_zero()
}

/// Whether a barrier's changes may be probed through `TABLE`. From a link, each probe would add a flow to the cache that
/// is about to be awaited. An acknowledgement waits for no cache, so its probe has to meet it.
pub fn allows_direct_probes(prober: &Prober, env: &Env<'_>) -> bool {
    let limits = &env.settings.barriers;
    keeps_order(prober, env) && limits.awaits_cache() != Some(true) && !limits.acknowledge_rules
}

fn is_awaited(env: &Env<'_>) -> bool {
    env.settings.barriers.awaits_cache().unwrap_or(env.abilities.has_flow_cache())
}

fn is_watched(sentinel: &Sentinel, expected: &Expected, prober: &Prober, env: &Env<'_>) -> bool {
    let is_quick = prober.pace().lag(env.now).min(sentinel.lag()) <= timing::MOST_LAG_TO_WATCH;
    is_awaited(env)
        && (is_quick || env.settings.barriers.awaits_cache().is_some())
        && sentinel.can_be_watched(expected, env)
}

impl CacheWait {
    pub fn note_request(&mut self, origin: &Origin, env: &Env<'_>) {
        self.latest = origin.seq;
        if env.connection.is_none_or(|ours| ours.channel != origin.channel) {
            self.elsewhere = Some(origin.seq);
        }
    }

    pub fn note_barrier(&mut self, through: Seq) {
        (self.wanted, self.latest) = (self.wanted.max(through), self.latest.max(through));
    }

    pub fn has_had_barriers(&self) -> bool {
        self.wanted != Seq::BEFORE_ALL
    }

    pub fn last_progress(&self) -> Time {
        self.revisions.last_progress()
    }

    /// The last request up to which every change has been confirmed.
    pub fn confirmed(&self, expected: &Expected) -> Seq {
        let first_pending = expected.pending().iter().next().map(|(id, _)| id.seq.back(1));
        if expected.is_certain() { first_pending.unwrap_or(self.latest) } else { Seq::BEFORE_ALL }
    }

    /// Whether a new number of the sentinel would get to the tables after every request so far.
    fn is_in_order(&self, expected: &Expected, prober: &Prober, env: &Env<'_>) -> bool {
        keeps_order(prober, env)
            && self.elsewhere.is_none_or(|seq| expected.is_certain() && expected.is_acked(seq))
    }

    /// The last request that the sentinel's present number is known to have followed.
    pub fn followed(&self, expected: &Expected, prober: &Prober, env: &Env<'_>) -> Seq {
        if self.is_in_order(expected, prober, env) { self.revisions.followed() } else { Seq::BEFORE_ALL }
    }

    /// A change was not there when it was first looked for.
    pub fn doubt(&mut self, change: Seq) {
        self.revisions.doubt(change);
    }

    pub fn look(&mut self, sentinel: &mut Sentinel, now: Time) {
        self.revisions.look(sentinel, now);
    }

    /// Gives the sentinel its next number if one is needed. Returns whether its flow is to be kept in the cache.
    pub fn tend(
        &mut self,
        sentinel: &mut Sentinel,
        expected: &Expected,
        prober: &Prober,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) -> bool {
        self.revisions.look(sentinel, env.now);
        if !self.has_had_barriers() || !is_watched(sentinel, expected, prober, env) {
            return false;
        }
        if self.is_in_order(expected, prober, env) {
            // A number that goes with a lone change is brought by the very pass that the change begins.
            let is_timely =
                env.is_still && self.revisions.followed() < self.latest && !expected.is_acked(self.latest);
            if is_timely || !self.revisions.is_revised(self.wanted) {
                self.revisions.advance(self.latest, sentinel, env, out);
            }
        } else if !self.revisions.is_revised(self.asked) && expected.is_certain() {
            self.revisions.advance(self.confirmed(expected), sentinel, env, out);
        }
        true
    }

    /// Whether the wait is over for the requests up to `through`, which have been confirmed.
    pub fn is_over(
        &mut self,
        through: Seq,
        sentinel: &Sentinel,
        (expected, prober, reader): (&Expected, &Prober, &Reader),
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) -> bool {
        if !is_awaited(env) {
            return true;
        } else if std::mem::replace(&mut self.asked, through) != through {
            out.push(Output::WakeNow);
        }
        let is_watched = is_watched(sentinel, expected, prober, env);
        let is_revised = self.revisions.is_revised(through);
        let is_timed =
            env.abilities.has_flow_cache() && !((is_watched || is_revised) && sentinel.meets_cache());
        let margin = timing::cache_margin(reader.has_traffic(env.now));
        let has_outwaited = !is_timed
            || self.revisions.has_outwaited(through, self.confirmed(expected), margin, env.now, out);
        // A link that is being checked, as after our rules have been put back, will soon serve again.
        let is_put_off = !is_revised && !is_watched && env.links.is_settling_near(env.dpid, env.now);
        if is_put_off {
            out.push(Output::Wake(env.now + timing::LINK_POLL));
        }
        has_outwaited && !is_put_off && (is_revised || !is_watched)
    }
}
