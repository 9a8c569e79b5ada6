//! Telling a failed probe from one that has met a stale flow of its own.
//!
//! Such a probe passes through `TABLE`, which has no cache, and so does one like it from a link. It then keeps off its
//! link for long enough for the stale flow to expire. If either of those fails, the first failure stands.

use rustc_hash::FxHashMap;

use crate::model::Header;
use crate::proxy::marker::Token;
use crate::proxy::subject::Packed;
use crate::proxy::time::Time;
use crate::proxy::verify::env::Env;
use crate::proxy::verify::expected::Expected;
use crate::proxy::verify::outbox::Outbox;
use crate::proxy::verify::predict::{Prediction, predict};
use crate::proxy::verify::prober::{Measured, Mode, Prober, Urgency};
use crate::proxy::verify::timing::CACHE_REST;
use crate::proxy::verify::uncached::{has_own_flow, other_flow};

#[derive(Default)]
pub struct StaleFlows {
    /// The measurements that have failed, each under the token of the one that looks into it.
    failures: FxHashMap<Token, Measured>,
    /// The probes that keep off their links, and until when.
    resting: FxHashMap<Packed, Time>,
}

impl StaleFlows {
    pub fn is_resting(&self, probe: &Header, now: Time) -> bool {
        !self.resting.is_empty() && self.resting.get(&Packed::new(probe)).is_some_and(|&until| now < until)
    }

    /// Takes any monitoring measurement, and returns the one that counts, unless that has yet to end.
    pub fn review(
        &mut self,
        measured: Measured,
        expected: &Expected,
        prober: &mut Prober,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) -> Option<Measured> {
        let has_failed = !measured.is_void() && !measured.is_as_expected();
        let (failure, next) = match self.failures.remove(&measured.token) {
            None if has_failed
                && measured.mode != Mode::Single
                && has_own_flow(&measured.prediction, env) =>
            {
                let again = predict(&measured.prediction.header, &measured.aim, expected, env).ok();
                (measured, again.map(|again| (Prediction { skips_link: true, ..again }, Mode::Single)))
            }
            Some(failure) if has_failed => return Some(failure),
            Some(failure) if !measured.is_void() && measured.prediction.skips_link => {
                let other = other_flow(&failure.prediction, &failure.aim, expected, env);
                (failure, other.map(|other| (other, Mode::UntilPassed)))
            }
            Some(failure) if !measured.is_void() => {
                self.resting.retain(|_, until| env.now < *until);
                self.resting.insert(Packed::new(&failure.prediction.header), env.now + CACHE_REST);
                return Some(measured);
            }
            _ => return Some(measured),
        };
        let Some((prediction, mode)) = next else { return Some(failure) };
        self.failures
            .insert(prober.start(failure.aim.clone(), prediction, mode, Urgency::Routine, out), failure);
        None
    }
}
