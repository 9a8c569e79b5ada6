//! Waiting for a flow cache to catch up with the tables.
//!
//! Open vSwitch revises its cached flows in passes, in no fixed order. The sentinel's flow is among them, so each new
//! number that comes back from it shows one more pass. A change needs three:
//!
//! 1. The first may be a pass that began before the change, and so missed some of its flows.
//! 2. The second began later and covers them all, but may not have reached them yet.
//! 3. The third shows that the second is complete.
//!
//! Two will do where nothing that we know of could have begun a pass before the change, and the passes are short.
//!
//! Every number counts for all the changes before it, so one run of them serves any number of barriers. A cache that
//! cannot be watched is given a fixed time.

use super::sentinel::{Sentinel, Serial};
use crate::proxy::ids::Seq;
use crate::proxy::time::Time;
use crate::proxy::verify::env::Env;
use crate::proxy::verify::outbox::{Outbox, Output};
use crate::proxy::verify::timing;

/// One number of the sentinel.
#[derive(Clone, Copy, Default)]
struct Step {
    /// The last request that was in the tables before it.
    through: Seq,
    /// Whether the pass that brings it is taken to have begun after that.
    is_fresh: bool,
}

#[derive(Default)]
pub struct Revisions {
    awaited: Option<(Serial, Step)>,
    /// The last two that a revision brought, the later first, and when that one came.
    seen: [Step; 2],
    seen_at: Time,
    /// The cache has been seen to be revised for the requests up to this one.
    revised: Seq,
    /// The same by the clock, and the requests that it is running for, with when it began.
    outwaited: Seq,
    timer: Option<(Seq, Time)>,
}

impl Revisions {
    pub fn last_progress(&self) -> Time {
        self.seen_at
    }

    pub fn is_revised(&self, through: Seq) -> bool {
        through <= self.revised
    }

    /// A change has turned out not to have been in the tables when it was taken to be.
    pub fn doubt(&mut self, change: Seq) {
        let steps = self.seen.iter_mut().chain(self.awaited.iter_mut().map(|(_, step)| step));
        for through in steps.map(|step| &mut step.through).chain([&mut self.revised]) {
            *through = change.back(1).min(*through);
        }
    }

    /// Takes the sentinel's last number, if it has passed.
    pub fn look(&mut self, sentinel: &mut Sentinel, now: Time) {
        let Some((_, step)) = self.awaited.take_if(|&mut (serial, _)| sentinel.has_passed(serial)) else {
            return;
        };
        sentinel.watch(false);
        if sentinel.has_shown_revision() {
            let is_short = self.seen[0].is_fresh && now <= self.seen_at + timing::SHORT_REVISIONS;
            self.revised = self.revised.max(self.seen[usize::from(!is_short)].through);
            (self.seen, self.seen_at) = ([step, self.seen[0]], now);
        }
    }

    /// Gives the sentinel a number that follows the requests up to `through`, unless one is awaited.
    pub fn advance(&mut self, through: Seq, sentinel: &mut Sentinel, env: &Env<'_>, out: &mut Outbox<'_>) {
        if self.awaited.is_none() {
            let is_fresh = env.is_still && env.settings.barriers.awaits_cache().is_none();
            sentinel.watch(true);
            self.awaited = sentinel.advance(env, out).map(|serial| (serial, Step { through, is_fresh }));
            sentinel.watch(self.awaited.is_some());
        }
    }

    /// The last request that some number has followed.
    pub fn followed(&self) -> Seq {
        self.awaited.map_or(self.seen[0].through, |(_, step)| step.through)
    }

    /// Whether the requests up to `through` have been in the tables for this long. Those up to `confirmed` are by now.
    pub fn has_outwaited(
        &mut self,
        through: Seq,
        confirmed: Seq,
        margin: Time,
        now: Time,
        out: &mut Outbox<'_>,
    ) -> bool {
        if let Some((timed, _)) = self.timer.take_if(|&mut (_, since)| now >= since + margin) {
            self.outwaited = timed;
        }
        if through > self.outwaited {
            let (_, since) = *self.timer.get_or_insert((confirmed, now));
            out.push(Output::Wake(since + margin));
        }
        through <= self.outwaited
    }
}
