//! Whether a controller is in the midst of an update, with one barrier after another.
//!
//! Open vSwitch revises every cached flow at each change, and a barrier waits for that. So during an update its monitoring
//! adds no flows to the cache. It also slows down, since one thread may play many switches. Updates may never end, so that
//! is for at most half of the time.

use super::time::{Time, ms, secs};

/// An update goes on for this long after each of its barriers.
const AFTER_A_BARRIER: Time = ms(50);
/// By how much the time in which monitoring is slowed may run ahead of the rest.
const MOST_AHEAD: Time = secs(30);

/// What an update asks of monitoring, the least first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Restraint {
    None,
    KeepOffLinks,
    SlowDown,
}

#[derive(Default)]
pub struct Updating {
    ends: Time,
    /// Until when monitoring is slowed, and how far that has run ahead.
    until: Time,
    ahead: Time,
}

impl Updating {
    /// Notes a barrier that follows changes.
    pub fn note_barrier(&mut self, now: Time) {
        self.ahead = self.ahead.saturating_sub(now.saturating_sub(self.until));
        (self.until, self.ends) = (self.until.max(now), now + AFTER_A_BARRIER);
        if self.ahead < MOST_AHEAD {
            self.ahead += self.ends - self.until;
            self.until = self.ends;
        }
    }

    pub fn restraint(&self, now: Time) -> Restraint {
        match now {
            _ if now < self.until => Restraint::SlowDown,
            _ if now < self.ends => Restraint::KeepOffLinks,
            _ => Restraint::None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_endless_update_gets_half_of_the_time_after_its_start() {
        let mut updating = Updating::default();
        let mut steps_on = |steps: std::ops::Range<u64>| {
            let is_on = |&step: &u64| {
                updating.note_barrier(ms(5 * step));
                updating.restraint(ms(5 * step + 1)) == Restraint::SlowDown
            };
            steps.filter(is_on).count()
        };
        assert_eq!(steps_on(0..6000), 6000);
        assert!((2900..=3100).contains(&steps_on(6000..12_000)));
        assert_eq!(updating.restraint(secs(61)), Restraint::None);
    }
}
