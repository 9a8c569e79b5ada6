//! Whether any switch's tables have lately been changed.
//!
//! One Open vSwitch may play several switches, and a change to any of them sets it revising the cache of all.

use super::time::{PerTurn, Time, Turn, ms};

/// Open vSwitch begins a revision within 5 ms of a change, and that of a small cache is over in 7 ms more.
const STILL_AFTER: Time = ms(15);
/// It takes 50 messages at a time, and begins no revision among those.
const TOGETHER: usize = 32;

#[derive(Default)]
pub struct Stillness {
    changes: PerTurn,
    /// When the last change was sent, and the last in a turn before that one's.
    last: Time,
    before: Time,
}

impl Stillness {
    pub fn note_change(&mut self, turn: Turn, now: Time) {
        if self.changes.get(turn) == 0 {
            self.before = self.last;
        }
        self.changes.add(turn, 1);
        self.last = now;
    }

    /// Whether no change of ours or a controller's can have begun a revision that misses this turn's changes.
    pub fn is_still(&self, turn: Turn, now: Time) -> bool {
        let changes = self.changes.get(turn);
        changes <= TOGETHER && now >= if changes == 0 { self.last } else { self.before } + STILL_AFTER
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_few_changes_disturb_only_later_turns() {
        let (mut stillness, turn) = (Stillness::default(), Turn::default().next());
        stillness.note_change(turn, ms(100));
        assert!(stillness.is_still(turn, ms(100)) && !stillness.is_still(turn.next(), ms(101)));
        assert!(stillness.is_still(turn.next(), ms(115)));
        (0..TOGETHER).for_each(|_| stillness.note_change(turn, ms(100)));
        assert!(!stillness.is_still(turn, ms(100)));
    }
}
