//! Time as the proxy knows it: moments that its caller names, and the calls themselves.

use std::time::Duration;

/// A moment, as the time since any fixed start, or a length of time. Moments never go backwards.
pub type Time = Duration;

pub const fn ms(millis: u64) -> Time {
    Duration::from_millis(millis)
}

pub const fn secs(seconds: u64) -> Time {
    Duration::from_secs(seconds)
}

/// The first of some deadlines. `None` is no deadline.
pub fn earliest(deadlines: impl IntoIterator<Item = Option<Time>>) -> Option<Time> {
    deadlines.into_iter().flatten().min()
}

/// One call to the proxy. Sockets are served between turns, so the work of each is kept small.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Turn(u64);

impl Turn {
    #[must_use]
    pub fn next(self) -> Turn {
        Turn(self.0 + 1)
    }
}

/// A count that starts again from zero in each turn.
#[derive(Clone, Copy, Debug, Default)]
pub struct PerTurn {
    turn: Turn,
    count: usize,
}

impl PerTurn {
    pub fn get(self, turn: Turn) -> usize {
        if self.turn == turn { self.count } else { 0 }
    }

    pub fn add(&mut self, turn: Turn, more: usize) {
        *self = PerTurn { turn, count: self.get(turn).saturating_add(more) };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_count_lasts_for_its_turn() {
        let (mut count, turn) = (PerTurn::default(), Turn::default().next());
        count.add(turn, 2);
        count.add(turn, 3);
        assert_eq!((count.get(turn), count.get(turn.next())), (5, 0));
        count.add(turn.next(), 1);
        assert_eq!(count.get(turn.next()), 1);
    }

    #[test]
    fn having_no_deadline_is_not_the_earliest() {
        assert_eq!(earliest([None, Some(ms(2)), Some(ms(1))]), Some(ms(1)));
        assert_eq!(earliest([None, None]), None);
    }
}
