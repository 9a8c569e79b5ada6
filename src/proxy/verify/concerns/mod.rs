//! What is wrong with a switch's rules although the switch does as it is told.
//!
//! A change to the rules or the ports only marks them as unreviewed. A *review* then goes through all the rules, in
//! the effort that verification has left over, and what it finds becomes a concern once it has lasted.
//!
//! A part uses only those in the rows below its own.
//!
//! | Part | Its job |
//! |---|---|
//! | `review`, `refusals` | One pass over the rules. Following each refusal until it is put right. |
//! | `dead_ports`, `ties`, `refused` | Whether a rule has no way out, two are tied, or a refusal matters. |
//! | `pairs`, `ports`, `lasting` | The overlapping rules of each priority. The ports' states. The grace time. |
//! | `board`, `words`, `timing` | Logging each concern once. Phrases. Every timeout and threshold. |

mod board;
mod dead_ports;
mod lasting;
mod pairs;
mod ports;
mod refusals;
mod refused;
mod review;
#[cfg(test)]
mod tests;
mod ties;
mod timing;
mod words;

pub use refusals::BundleRefusal;

use super::env::Env;
use super::expected::Expected;
use super::outbox::Outbox;
use crate::model::Change;
use crate::proxy::concern::Concern;
use crate::proxy::ids::Seq;
use crate::proxy::time::{Time, earliest};
use crate::wire::{ErrorMsg, PortDesc, PortReason};
use dead_ports::DeadPort;
use lasting::Lasting;
use ports::Ports;
use refusals::Refusals;
use review::Review;
use ties::Tie;
use timing::REVIEW_PAUSE;

#[derive(Default)]
pub struct Concerns {
    ports: Ports,
    dead_ports: Lasting<DeadPort>,
    ties: Lasting<Tie>,
    refusals: Refusals,
    review: Option<Box<Review>>,
    /// Whether the rules or the ports have changed since the last review began.
    is_unreviewed: bool,
    /// Whether the rules have changed since the last turn. A message is then waiting for this turn to end.
    is_relaying: bool,
    /// No review begins or goes on before this.
    rests_until: Time,
}

impl Concerns {
    pub fn list(&self) -> Vec<Concern> {
        self.refusals.list().chain(self.dead_ports.list()).chain(self.ties.list()).cloned().collect()
    }

    #[inline]
    pub fn note_change(&mut self, change: &Change) {
        self.is_unreviewed |= !matches!(change, Change::Meter { .. });
        self.is_relaying = true;
    }

    /// Takes a listing's ports, if it has them.
    pub fn note_ports(&mut self, ports: Option<&[PortDesc]>) {
        self.is_unreviewed |= ports.is_some_and(|ports| self.ports.set_all(ports));
    }

    pub fn note_port(&mut self, reason: PortReason, port: &PortDesc) {
        self.ports.set(reason, port);
        self.is_unreviewed = true;
        if self.ports.outage(port.number).is_none() {
            self.dead_ports.interrupt(&port.number);
        }
    }

    /// Takes an error about a request, before that is taken back.
    pub fn note_refusal(&mut self, seq: Seq, error: &ErrorMsg, expected: &mut Expected, env: &Env<'_>) {
        self.refusals.note(seq, error, expected, env);
    }

    pub fn note_bundle_refusal(
        &mut self,
        refusal: BundleRefusal<'_>,
        expected: &mut Expected,
        env: &Env<'_>,
    ) {
        self.refusals.note_bundle(refusal, expected, env.now);
    }

    /// Does whatever is due, and returns when more will be.
    pub fn tend(&mut self, expected: &mut Expected, env: &Env<'_>, out: &mut Outbox<'_>) -> Option<Time> {
        earliest([self.refusals.tend(expected, env, out), self.tend_review(expected, env, out)])
    }

    fn tend_review(&mut self, expected: &Expected, env: &Env<'_>, out: &mut Outbox<'_>) -> Option<Time> {
        let is_relaying = std::mem::take(&mut self.is_relaying);
        if !expected.is_certain() {
            return None;
        }
        if self.is_unreviewed || self.review.is_some() {
            if is_relaying || env.now < self.rests_until {
                return Some(self.rests_until.max(env.now + REVIEW_PAUSE));
            }
            self.advance_review(expected, env, out);
        } else if self.grace_due().is_some_and(|due| due <= env.now) {
            self.publish(env.now, env, out);
        }
        if self.is_unreviewed || self.review.is_some() { Some(self.rests_until) } else { self.grace_due() }
    }

    fn advance_review(&mut self, expected: &Expected, env: &Env<'_>, out: &mut Outbox<'_>) {
        let mut review = self.review.take().unwrap_or_else(|| {
            self.is_unreviewed = false;
            Box::new(Review::new(self.ties.matters().cloned().collect(), expected, env.now))
        });
        if !review.advance(expected, &self.ports, &env.effort) {
            (self.review, self.rests_until) = (Some(review), env.now + REVIEW_PAUSE);
            return;
        }
        let (started, (dead_ports, ties)) = (review.started(), review.finish());
        self.dead_ports.replace(dead_ports, env.now);
        self.ties.replace(ties, env.now);
        self.publish(started, env, out);
        self.rests_until = env.now + timing::review_rest(env.load.rules);
    }

    fn grace_due(&self) -> Option<Time> {
        earliest([self.dead_ports.due(), self.ties.due()])
    }

    fn publish(&mut self, known_at: Time, env: &Env<'_>, out: &mut Outbox<'_>) {
        self.dead_ports.publish(known_at, "the port or its rules have changed", env, out);
        self.ties.publish(known_at, "they are no longer tied", env, out);
    }
}
