//! The timeouts and thresholds of concerns, each with its reason. Limits that only bound memory stand beside what
//! they bound.

use crate::proxy::time::{Time, ms, secs};

/// How long a dead port or a tie must last. A controller needs a moment to delete the rules of a port that has gone
/// down, and a reload passes through states that nobody meant.
pub const GRACE: Time = secs(5);

/// How long a controller gets to put a refused request right by itself, and we to try a rule again that found no room.
pub const REFUSAL_GRACE: Time = secs(2);
/// How long a refusal is shown after the switch last repeated it. Most controllers never mention the entry again.
pub const REFUSAL_LIFE: Time = secs(600);
/// How often refusals are judged, at most. A flood of them is then summed up, and not followed one by one.
pub const REFUSAL_PAUSE: Time = ms(250);

/// The most concerns with one code that a switch has by name. One more stands for all the rest.
pub const NAMED: usize = 16;

/// The rest between two reviews of a switch's rules, given the rules of all switches. It keeps reviews to a few
/// hundredths of the relay's time, however often the rules change.
pub fn review_rest(all_rules: usize) -> Time {
    const RULES_A_SECOND: f64 = 20_000.0;
    secs(1).max(Time::from_secs_f64(all_rules as f64 / RULES_A_SECOND))
}

/// The pause between two turns of a review, in which only relaying and verifying go on.
pub const REVIEW_PAUSE: Time = ms(1);

/// The work that the rules of one priority get in a search for a tie. Comparing them all could take the square of
/// their number.
pub fn tie_allowance(rules: usize) -> usize {
    4096 + 64 * rules
}

/// How many packets are tried for one pair of overlapping rules, and how many of those from one ingress port.
pub const PACKETS_A_PAIR: usize = 96;
pub const PACKETS_A_PORT: usize = 48;
