//! How much verification one switch gets in one call to the proxy, so that relaying never waits long for it.
//!
//! The proxy has no clock, so work is counted. A unit is about a microsecond.

use crate::proxy::io::Io;

const A_TURN: usize = 256;

/// Taking a request into the shadow, or following one of its changes.
pub const CHANGE: usize = 2;
/// Comparing one listed rule with the shadow.
pub const LISTED: usize = 1;

#[derive(Default)]
pub struct Effort {
    turn: u64,
    spent: usize,
}

impl Effort {
    /// What is left of this turn.
    pub fn left(&self, io: &Io) -> usize {
        if self.turn == io.turn { A_TURN.saturating_sub(self.spent) } else { A_TURN }
    }

    /// Counts some work that is about to be done, unless the turn is used up.
    pub fn spend(&mut self, cost: usize, io: &Io) -> bool {
        let left = self.left(io);
        (self.turn, self.spent) = (io.turn, A_TURN - left.saturating_sub(cost));
        left > 0
    }
}
