//! The grounds on which probes may hit a rule that has an idle timeout, and for how long.
//!
//! None of them is renewed by our own hits, so flowproof never keeps such a rule alive.

use crate::proxy::time::Time;
use crate::proxy::verify::timing::{AFTER_A_FAILED_PROBE, AFTER_A_SYMPTOM, AFTER_TRAFFIC};

#[derive(Clone, Copy, Debug)]
pub enum Leave {
    /// Real traffic has hit the rule since this time.
    Traffic(Time),
    /// The counters show a loss, and the rule's traffic stopped as that began.
    StoppedWithLoss,
    /// A probe that passes the rule has failed, and has to be looked into until this time.
    Failure(Time),
    /// The rule has been seen not to count our probes, which therefore do not refresh it.
    Unreached(Time),
}

impl Leave {
    /// `last_busy` is when a read-back last found real traffic on the rule.
    pub(super) fn until(self, last_busy: Option<Time>) -> Option<Time> {
        match self {
            Leave::Traffic(since) => Some(since + AFTER_TRAFFIC),
            Leave::StoppedWithLoss => Some(last_busy? + AFTER_TRAFFIC),
            Leave::Failure(until) => {
                Some(until.min(last_busy? + AFTER_TRAFFIC + AFTER_A_FAILED_PROBE + AFTER_A_SYMPTOM))
            }
            Leave::Unreached(until) => Some(until),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proxy::time::secs;

    #[test]
    fn probes_that_go_on_failing_do_not_renew_their_own_leave() {
        let until = |asked| Leave::Failure(secs(asked)).until(Some(secs(100)));
        assert_eq!(until(103), Some(secs(103)));
        assert!(until(500) < Some(secs(110)));
    }
}
