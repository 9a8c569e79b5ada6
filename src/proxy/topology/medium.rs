//! Telling a cable from a shared segment.
//!
//! A bridge may pass LLDP, so discovery alone cannot tell. Each check of a link therefore has a second frame, the
//! *cable check*, which is sent to its own source address. A cable carries it and a learning bridge does not. Nothing
//! else of ours crosses a link until cable checks have.

use super::timing::{MISSES_TO_SHARE, PASSES_TO_TRUST};
use crate::proxy::abilities::Medium;

/// | From | When | To |
/// |---|---|---|
/// | `Unknown`, `Shared` | Two cable checks in a row arrive | `Cable` |
/// | `Unknown`, `Cable` | Several in a row are lost, while the discovery frames beside them arrive | `Shared` |
/// | Any | The link goes down | `Unknown` |
#[derive(Default)]
pub struct Trial {
    medium: Medium,
    is_awaited: bool,
    /// How many in a row have been lost, and have arrived.
    misses: u8,
    passes: u8,
}

impl Trial {
    pub fn shared() -> Self {
        Trial { medium: Medium::Shared, ..Trial::default() }
    }

    pub fn medium(&self) -> Medium {
        self.medium
    }

    pub fn is_awaited(&self) -> bool {
        self.is_awaited
    }

    /// Notes that a cable check is being sent, and returns whether it is to go ahead of the discovery frame.
    ///
    /// A PacketIn meter drops the second of two frames more often than the first, so the order alternates after a loss.
    pub fn begin(&mut self) -> bool {
        self.is_awaited = true;
        self.misses % 2 == 1
    }

    pub fn cancel(&mut self) {
        self.is_awaited = false;
    }

    pub fn pass(&mut self) {
        (self.is_awaited, self.misses, self.passes) = (false, 0, self.passes.saturating_add(1));
        if self.passes >= PASSES_TO_TRUST {
            self.medium = Medium::Cable;
        }
    }

    /// Ends the wait for the last check. If it is lost and its discovery frame `was_heard`, this returns how many
    /// such losses in a row there have been, unless the segment is known to be shared already.
    pub fn judge(&mut self, was_heard: bool) -> Option<u8> {
        if !std::mem::take(&mut self.is_awaited) || !was_heard {
            return None;
        }
        self.passes = 0;
        if self.medium == Medium::Shared {
            return None;
        }
        self.misses += 1;
        let misses = self.misses;
        if misses >= MISSES_TO_SHARE {
            *self = Trial::shared();
        }
        Some(misses)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lose(trial: &mut Trial, checks: u8, was_heard: bool) -> Medium {
        for _ in 0..checks {
            trial.begin();
            trial.judge(was_heard);
        }
        trial.medium()
    }

    #[test]
    fn only_a_run_of_losses_on_a_link_that_works_shows_a_bridge_and_one_pass_does_not_undo_that() {
        let mut trial = Trial::default();
        assert_eq!(lose(&mut trial, 3 * MISSES_TO_SHARE, false), Medium::Unknown);
        for _ in 0..2 {
            (0..PASSES_TO_TRUST).for_each(|_| trial.pass());
            assert_eq!(lose(&mut trial, MISSES_TO_SHARE - 1, true), Medium::Cable);
        }
        assert_eq!(lose(&mut trial, 1, true), Medium::Shared);
        trial.pass();
        assert_eq!(lose(&mut trial, 1, true), Medium::Shared);
        (0..PASSES_TO_TRUST).for_each(|_| trial.pass());
        assert_eq!(trial.medium(), Medium::Cable);
    }
}
