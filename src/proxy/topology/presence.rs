//! Whether a switch is to hold our rules, and whether probes may rely on them.

use super::timing::{BRACE, DRAIN};
use crate::proxy::time::Time;

/// Whether table 0 has room for our rules.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Room {
    /// The switch has been asked, and they wait for its answer.
    Unknown,
    #[default]
    Enough,
    Lacking,
}

#[derive(Default)]
pub struct Presence {
    room: Room,
    /// Whether the PacketIns of our rules would go to other connections, and not to ours.
    is_deaf: bool,
    /// Until when requests are passing that may take our rules.
    braced_until: Option<Time>,
    /// Set while nothing relies on the rules, to when the last probe that did will have landed.
    drained_at: Option<Time>,
}

impl Presence {
    pub fn is_relied_on(&self) -> bool {
        self.drained_at.is_none()
    }

    /// Whether the rules are out for longer than a barrier should wait.
    pub fn is_withdrawn(&self) -> bool {
        self.room == Room::Lacking || self.is_deaf
    }

    pub fn drained_at(&self) -> Option<Time> {
        self.drained_at
    }

    /// Whether the switch should hold them now. They stay while probes may still be on their way.
    pub fn holds_rules(&self, holds_any: bool, now: Time) -> bool {
        self.room == Room::Enough && !self.is_deaf || holds_any && self.drained_at.is_some_and(|at| now < at)
    }

    pub fn set_room(&mut self, room: Room) {
        self.room = room;
    }

    pub fn set_deaf(&mut self, is_deaf: bool) {
        self.is_deaf = is_deaf;
    }

    /// Gets ready for a request that may take the rules. [`Presence::review`] comes next.
    pub fn brace(&mut self, now: Time) {
        self.braced_until = Some(now + DRAIN + BRACE);
    }

    /// Returns whether such requests have just come to an end, so that the rules have to be sent again.
    pub fn unbrace(&mut self, now: Time) -> bool {
        self.braced_until.take_if(|until| now >= *until).is_some()
    }

    /// Takes in the changes since the last call. Returns whether probes could rely on the rules before and no longer
    /// can, or the reverse. Only a switch with links has probes on their way to it.
    pub fn review(&mut self, has_links: bool, now: Time) -> bool {
        let (was_relied_on, drained_at) = (self.is_relied_on(), self.drained_at);
        let is_in_doubt = self.room != Room::Enough || self.is_deaf || self.braced_until.is_some();
        self.drained_at =
            is_in_doubt.then(|| drained_at.unwrap_or(if has_links { now + DRAIN } else { now }));
        self.braced_until =
            self.braced_until.zip(self.drained_at).map(|(until, at)| until.min(at.max(now) + BRACE));
        was_relied_on != self.is_relied_on()
    }

    pub fn due(&self, now: Time) -> Option<Time> {
        self.drained_at.filter(|&at| now < at).or(self.braced_until)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proxy::time::ms;

    #[test]
    fn rules_stay_until_the_probes_that_rely_on_them_have_landed() {
        for (has_links, stays) in [(true, true), (false, false)] {
            let mut presence = Presence::default();
            presence.set_room(Room::Lacking);
            assert!(presence.review(has_links, ms(0)) && !presence.is_relied_on());
            assert_eq!(
                (presence.holds_rules(true, ms(0)), presence.holds_rules(true, DRAIN)),
                (stays, false)
            );
        }
    }

    #[test]
    fn a_run_of_unknown_requests_waits_once_and_ends_in_one_refresh() {
        let mut presence = Presence::default();
        for now in [ms(0), DRAIN, DRAIN + ms(5)] {
            assert!(!presence.unbrace(now));
            presence.brace(now);
            presence.review(true, now);
            assert_eq!(presence.drained_at(), Some(DRAIN));
        }
        assert!(
            presence.unbrace(DRAIN + ms(5) + BRACE)
                && presence.review(true, ms(100))
                && presence.is_relied_on()
        );
    }
}
