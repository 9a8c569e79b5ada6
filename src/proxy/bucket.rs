//! A token bucket.

use super::time::Time;

/// The longest wait that is given, however low the rate. The caller then asks again.
const LONGEST_WAIT_SECONDS: f64 = 60.0;
/// A shortfall this small is rounding, and would ask for a wait of no time at all.
const NEGLIGIBLE: f64 = 1e-3;

/// The caller gives the rate each time, since it varies. Tokens may be borrowed.
#[derive(Clone, Debug, Default)]
pub struct Bucket {
    tokens: f64,
    filled: Time,
}

impl Bucket {
    /// When there will be `wanted` tokens, at `rate` a second up to `depth`.
    pub fn ready_at(&mut self, now: Time, wanted: f64, rate: f64, depth: f64) -> Time {
        self.tokens =
            (self.tokens + now.saturating_sub(self.filled).as_secs_f64() * rate).min(depth.max(wanted));
        self.filled = now;
        let short = wanted - self.tokens;
        if short < NEGLIGIBLE {
            now
        } else {
            now + Time::from_secs_f64((short / rate).min(LONGEST_WAIT_SECONDS))
        }
    }

    pub fn take(&mut self, tokens: f64) {
        self.tokens -= tokens;
    }
}
