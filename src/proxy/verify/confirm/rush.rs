//! The times when barriers wait for so many changes that routine work gives way to them.

use crate::proxy::time::Time;
use crate::proxy::verify::timing::{LONGEST_RUSH, RUSH_CHANGES};

/// | From | When | To |
/// |---|---|---|
/// | `None` | A barrier waits, with many changes pending | `Until` |
/// | `Until` | None is left | `None` |
/// | `Until` | Its time is up, since an update may go on for ever | `Spent` |
/// | `Spent` | None is left, or as long again has passed | `None` |
#[derive(Clone, Copy, Default)]
pub enum Rush {
    #[default]
    None,
    Until(Time),
    Spent(Time),
}

impl Rush {
    /// Takes the number of changes that are pending while a barrier waits. Returns when the rush ends, if there is one.
    pub fn follow(&mut self, changes: usize, now: Time) -> Option<Time> {
        *self = match *self {
            _ if changes == 0 => Rush::None,
            Rush::None if changes >= RUSH_CHANGES => Rush::Until(now + LONGEST_RUSH),
            Rush::Until(end) if now >= end => Rush::Spent(now + LONGEST_RUSH),
            Rush::Spent(end) if now >= end => Rush::None,
            same => same,
        };
        if let Rush::Until(end) = *self { Some(end) } else { None }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_endless_update_leaves_half_of_the_time_to_routine_work() {
        let mut rush = Rush::default();
        let rushed = (0..1000).filter(|&step| rush.follow(RUSH_CHANGES, LONGEST_RUSH * step / 100).is_some());
        assert!((490..=510).contains(&rushed.count()));
        assert_eq!(Rush::default().follow(RUSH_CHANGES - 1, Time::ZERO), None);
    }
}
