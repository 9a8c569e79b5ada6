//! How much verification one switch gets in one call to the proxy, so that relaying never waits long for it.
//!
//! The proxy has no clock, so work is counted. A unit is about a microsecond.

use std::cell::Cell;

use crate::proxy::{Time, ms};

pub const A_TURN: usize = 256;

/// While a burst is still coming in, messages behind it wait to be relayed. Work on it is put off until a lull,
/// but for no longer than this.
pub const DELAY: Time = ms(50);

/// Taking a request into the shadow, following one of its changes, or ending the doubt about one.
pub const CHANGE: usize = 2;
/// Comparing one listed rule with the shadow.
pub const LISTED: usize = 1;

/// Following a packet through this many rules.
pub fn trace(rules: usize) -> usize {
    (3 + rules / 2048).min(16)
}

#[derive(Default)]
pub struct Effort {
    turn: u64,
    spent: Cell<usize>,
}

impl Effort {
    /// Starts the count again, unless this turn has begun already.
    pub fn begin(&mut self, turn: u64) {
        if std::mem::replace(&mut self.turn, turn) != turn {
            self.spent.set(0);
        }
    }

    pub fn spend(&self, cost: usize) {
        self.spent.set(self.spent.get().saturating_add(cost));
    }

    pub fn left(&self) -> usize {
        A_TURN.saturating_sub(self.spent.get())
    }

    pub fn is_spent(&self) -> bool {
        self.left() == 0
    }

    /// Sending comes last in a turn, and has a turn's worth of its own.
    pub fn is_overspent(&self) -> bool {
        self.spent.get() >= 2 * A_TURN
    }
}
