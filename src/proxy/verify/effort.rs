//! How much verification one switch gets in one turn, so that relaying never waits long for it.
//!
//! The proxy has no clock, so work is counted. A unit is about a microsecond.

use std::cell::Cell;

pub const A_TURN: usize = 256;

/// Taking a request into the shadow, following one of its changes, or concluding a pending change.
pub const CHANGE: usize = 2;
/// Comparing one listed rule with the shadow.
pub const LISTED: usize = 1;

/// Following a packet through this many rules.
pub fn trace(rules: usize) -> usize {
    (3 + rules / 2048).min(16)
}

/// The work done in this turn so far.
#[derive(Default)]
pub struct Effort(Cell<usize>);

impl Effort {
    pub fn new(spent: usize) -> Self {
        Effort(Cell::new(spent))
    }

    pub fn spent(&self) -> usize {
        self.0.get()
    }

    pub fn spend(&self, cost: usize) {
        self.0.set(self.spent().saturating_add(cost));
    }

    pub fn left(&self) -> usize {
        A_TURN.saturating_sub(self.spent())
    }

    pub fn is_spent(&self) -> bool {
        self.left() == 0
    }

    /// Sending comes last in a turn, and has a turn's worth of its own.
    pub fn is_overspent(&self) -> bool {
        self.spent() >= 2 * A_TURN
    }
}
