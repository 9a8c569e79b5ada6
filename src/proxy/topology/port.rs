//! What is known of one port, and of the frames that it sends over its link.

use super::medium::Trial;
use super::timing::{
    CHECK_TIMEOUT, EDGE_PAUSE, FIRST_PAUSE, LINK_PAUSE, MISSES_EXCUSED, MISSES_TO_DISTRUST, PAUSE_A_MISS,
    UNVERIFIED_PATIENCE,
};
use crate::proxy::abilities::Medium;
use crate::proxy::ids::End;
use crate::proxy::marker::{Markers, Owner, Token};
use crate::proxy::tags::Carriers;
use crate::proxy::time::Time;
use crate::wire::PortDesc;

/// The cable check's bit in a set of carriers. With it, path checks may cross the link.
pub const CABLE: Carriers = 1 << 15;

/// What the switch says of a port.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Condition {
    /// Whether frames can leave by it.
    pub forwards: bool,
    /// Whether packets that come in here may become PacketIns.
    pub reports: bool,
    is_up: bool,
    is_blocked: bool,
    pub is_marked_live: bool,
}

impl Condition {
    pub fn of(port: &PortDesc) -> Self {
        let is_blocked = port.state & PortDesc::STATE_BLOCKED != 0;
        Condition {
            forwards: port.is_up() && !is_blocked && port.config & PortDesc::CONFIG_NO_FORWARD == 0,
            reports: port.config & (PortDesc::CONFIG_NO_PACKET_IN | PortDesc::CONFIG_NO_RECEIVE) == 0,
            is_up: port.is_up(),
            is_blocked,
            is_marked_live: port.state & PortDesc::STATE_LIVE != 0,
        }
    }

    /// Whether fast failover may use it. BFD, CFM and LACP can forbid that on a port that is up.
    pub fn is_live(self, marks_live_ports: bool) -> bool {
        self.is_up && if marks_live_ports { self.is_marked_live } else { !self.is_blocked }
    }
}

#[derive(Default)]
pub struct PortState {
    pub condition: Condition,
    pub peer: Option<End>,
    /// Whether the link has been logged as up.
    pub announced: bool,
    /// The frames from here that the peer has caught since anything changed.
    pub verified: Carriers,
    /// What `verified` last settled at.
    pub proven: Carriers,
    /// Since when `verified` has fallen short, unless that has been accepted.
    pub unverified_since: Option<Time>,
    /// Whether frames from here have been seen at the peer, and whether they have stopped.
    pub heard: bool,
    pub lost: bool,
    pub trial: Trial,
    /// Whether frames from here have a tunnel id or metadata when they come in at the peer.
    pub gains_metadata: bool,
    /// Set when the link has dropped or changed a frame from here that it should have carried, to when it is
    /// worth trying again.
    pub filters_until: Option<Time>,
    /// Whether one frame from here reached two switches. Such a port is left alone until its next check.
    pub is_hub: bool,
    /// Whether it has been logged as a hub or a shared segment.
    pub has_warned: bool,
    /// Whether its last discovery frame was for a neighbour that is unlike its own switch.
    pub hails_others: bool,
    pub misses: u8,
    /// The discovery frames that it has sent with no peer known, to whose counters they could have been charged.
    pub uncharged: u8,
    /// When it was last checked, and when it is next.
    pub checked: Time,
    pub due: Time,
    pub pause: Time,
    /// The tokens of the last two checks, newest first.
    tokens: [Option<Token>; 2],
    /// Whether the last check's discovery frame is still awaited, and which of its self-tests came back.
    pub awaited: bool,
    pub self_tests: Option<[bool; 2]>,
}

impl PortState {
    pub fn is_shared(&self) -> bool {
        self.trial.medium() == Medium::Shared
    }

    /// Whether probes may be planned to cross the link from here.
    pub fn carries_probes(&self) -> bool {
        self.announced && self.filters_until.is_none()
    }

    pub fn is_verified(&self) -> bool {
        self.verified & self.proven == self.proven && self.misses < MISSES_TO_DISTRUST
    }

    pub fn is_settling(&self, now: Time) -> bool {
        self.announced && self.unverified_since.is_some_and(|since| now < since + UNVERIFIED_PATIENCE)
    }

    pub fn is_latest(&self, token: Token) -> bool {
        self.tokens[0] == Some(token)
    }

    pub fn check_soon(&mut self, now: Time) {
        (self.due, self.pause, self.awaited) = (now, FIRST_PAUSE, false);
        self.trial.cancel();
    }

    /// Stops relying on the catch rules beyond this port until they have been checked again.
    pub fn recheck(&mut self, now: Time) {
        if self.peer.is_some() && !self.is_shared() {
            self.verified = 0;
            self.unverified_since.get_or_insert(now);
            self.check_soon(now);
        }
    }

    /// Accepts that nothing from here is caught. Returns whether that changes what probes are planned on.
    pub fn give_up(&mut self) -> bool {
        self.verified = 0;
        self.unverified_since.take().is_some() | (std::mem::take(&mut self.proven) != 0)
    }

    /// Counts the last check as missed, if it was and nothing excuses that.
    pub fn count_miss(&mut self) {
        if self.awaited && self.heard && !self.lost {
            self.misses = match self.self_tests {
                Some([true, true]) => self.misses + 1,
                _ => self.misses.saturating_sub(MISSES_EXCUSED).max(1),
            };
        }
    }

    /// Notes that a check is being sent, and returns its token.
    pub fn begin_check(&mut self, end: End, markers: &mut Markers, now: Time) -> Token {
        let token = markers.issue(Owner::Port(end));
        self.tokens[1].into_iter().for_each(|old| markers.retire(old));
        self.tokens = [Some(token), self.tokens[0]];
        (self.awaited, self.is_hub, self.checked) = (true, false, now);
        self.self_tests = (self.misses > 0).then_some([false; 2]);
        self.pause = match self.peer {
            Some(_) if self.misses > 0 => PAUSE_A_MISS * (u32::from(self.misses) + 1),
            Some(_) => (2 * self.pause).clamp(FIRST_PAUSE, LINK_PAUSE),
            None => (2 * self.pause).clamp(2 * FIRST_PAUSE, EDGE_PAUSE),
        };
        // An answer puts this off for the rest of the pause.
        self.due =
            now + if self.announced && self.misses == 0 { self.pause.min(CHECK_TIMEOUT) } else { self.pause };
        token
    }

    /// A frame that is already on its way shows nothing from now on.
    pub fn retire_tokens(&mut self, markers: &mut Markers) {
        std::mem::take(&mut self.tokens).into_iter().flatten().for_each(|token| markers.retire(token));
    }

    /// Forgets all that was shown of the link, which may come back as something else.
    pub fn note_down(&mut self, markers: &mut Markers, now: Time) {
        (self.announced, self.heard, self.misses) = (false, false, 0);
        (self.trial, self.gains_metadata, self.filters_until) = Default::default();
        self.give_up();
        self.retire_tokens(markers);
        self.check_soon(now);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn liveness_is_the_switchs_mark_where_it_sets_one_and_is_not_about_forwarding() {
        let port = |config, state| Condition::of(&PortDesc { config, state, ..PortDesc::default() });
        assert!(port(0, 0).is_live(false) && !port(0, 0).is_live(true));
        assert!(!port(PortDesc::CONFIG_DOWN, PortDesc::STATE_LIVE).is_live(true));
        let stopped = port(PortDesc::CONFIG_NO_FORWARD, PortDesc::STATE_LIVE);
        assert!(stopped.is_live(true) && !stopped.forwards);
    }
}
