//! Telling a failed probe from one that has met a stale flow of its own.
//!
//! Such a probe passes through `TABLE`, which has no cache, and so does one like it from a link. It then keeps off its
//! link for long enough for the stale flow to expire. If either of those fails, the first failure stands. Where there is
//! no other like it, as for ARP from one port, the failure stands only if it comes again after that rest.

use rustc_hash::FxHashMap;

use crate::model::Header;
use crate::probe::Entry;
use crate::proxy::marker::Token;
use crate::proxy::subject::Packed;
use crate::proxy::time::Time;
use crate::proxy::verify::env::Env;
use crate::proxy::verify::expected::Expected;
use crate::proxy::verify::outbox::Outbox;
use crate::proxy::verify::predict::{Prediction, predict};
use crate::proxy::verify::prober::{Measured, Mode, Prober, Urgency};
use crate::proxy::verify::timing::{CACHE_REST, REST_MEMORY};
use crate::proxy::verify::uncached::{has_own_flow, other_flow};

/// A measurement that counts.
pub struct Reviewed {
    pub measured: Measured,
    /// Whether its probe has failed through `TABLE`, on a switch with a flow cache.
    pub fails_in_tables: bool,
}

#[derive(Default)]
pub struct StaleFlows {
    /// The measurements that have failed, each under the token of the one that looks into it.
    failures: FxHashMap<Token, Measured>,
    /// The probes that keep off their links or lately did, and until when.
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
    ) -> Option<Reviewed> {
        let has_failed = !measured.is_void() && !measured.is_as_expected();
        let by_table = env.abilities.has_flow_cache() && measured.prediction.way_in() == Entry::Table;
        let counts = |measured| Some(Reviewed { measured, fails_in_tables: has_failed && by_table });
        let (failure, prediction, mode) = match self.failures.remove(&measured.token) {
            None if has_failed
                && measured.mode != Mode::Single
                && has_own_flow(&measured.prediction, env) =>
            {
                match predict(&measured.prediction.header, &measured.aim, expected, env) {
                    Ok(again) => (measured, Prediction { skips_link: true, ..again }, Mode::Single),
                    Err(_) => return counts(measured),
                }
            }
            Some(failure) if has_failed => return counts(failure),
            Some(failure) if !measured.is_void() => {
                let other = by_table.then(|| other_flow(&failure.prediction, &failure.aim, expected, env));
                match other {
                    Some(Some(other)) => (failure, other, Mode::UntilPassed),
                    Some(None) if self.has_rested(&failure.prediction.header, env.now) => {
                        return counts(failure);
                    }
                    _ => {
                        self.resting.retain(|_, until| env.now < *until + REST_MEMORY);
                        self.resting.insert(Packed::new(&failure.prediction.header), env.now + CACHE_REST);
                        return counts(measured);
                    }
                }
            }
            _ => {
                if !by_table && !measured.is_void() && !has_failed && !self.resting.is_empty() {
                    self.resting.remove(&Packed::new(&measured.prediction.header));
                }
                return counts(measured);
            }
        };
        let token = prober.start(failure.aim.clone(), prediction, mode, Urgency::Routine, out);
        self.failures.insert(token, failure);
        None
    }

    fn has_rested(&self, probe: &Header, now: Time) -> bool {
        self.resting
            .get(&Packed::new(probe))
            .is_some_and(|&until| (until..until + REST_MEMORY).contains(&now))
    }
}
