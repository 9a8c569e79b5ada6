//! What a switch and its controller have agreed on one connection.

use crate::proxy::abilities::PacketInFormat;
use crate::proxy::time::Time;
use crate::wire::nicira::Setting;
use crate::wire::{AsyncConfig, Features, PacketInReason, PortReason, Role};

/// What the controller has asked to be sent.
#[derive(Clone, Copy, Default)]
struct Wishes {
    config: AsyncConfig,
    format: PacketInFormat,
    controller_id: u16,
}

pub struct Session {
    features: Option<Features>,
    /// When the switch was first asked for its features, by the controller or by us.
    asked: Option<Time>,
    role: Role,
    /// Whether a role request is unanswered, so that `role` may be out of date.
    is_role_changing: bool,
    wishes: Wishes,
    /// What they were before the Nicira requests, which a switch may not know.
    standard_wishes: Wishes,
    has_cut_packet_in: bool,
}

impl Default for Session {
    fn default() -> Self {
        Session {
            features: None,
            asked: None,
            role: Role::EQUAL,
            is_role_changing: false,
            wishes: Wishes::default(),
            standard_wishes: Wishes::default(),
            has_cut_packet_in: false,
        }
    }
}

impl Session {
    pub fn features(&self) -> Option<Features> {
        self.features
    }

    pub fn set_features(&mut self, features: Features) {
        self.features = Some(features);
    }

    pub fn is_auxiliary(&self) -> bool {
        self.features.is_some_and(|features| features.auxiliary_id != 0)
    }

    pub fn asked(&self) -> Option<Time> {
        self.asked
    }

    /// Notes a request for the switch's features, and returns the time of the first.
    pub fn note_asked(&mut self, now: Time) -> Time {
        *self.asked.get_or_insert(now)
    }

    pub fn role(&self) -> Role {
        self.role
    }

    pub fn note_role_request(&mut self) {
        self.is_role_changing = true;
    }

    pub fn set_role(&mut self, role: Role) {
        (self.role, self.is_role_changing) = (role, false);
    }

    /// Another connection has become the master. The switch need not tell the last one that it is now a slave.
    pub fn yield_mastership(&mut self) {
        if self.role == Role::MASTER {
            self.role = Role::SLAVE;
        }
    }

    /// Whether the switch may accept changes on this connection. A slave that has asked for a new role counts,
    /// because in a handover the old master may be demoted before the new one hears of its promotion.
    pub fn may_change(&self) -> bool {
        self.role != Role::SLAVE || self.is_role_changing
    }

    /// Whether our own messages may go this way.
    pub fn may_carry_ours(&self) -> bool {
        self.may_change() && !self.is_auxiliary()
    }

    pub fn wanted(&self) -> &AsyncConfig {
        &self.wishes.config
    }

    pub fn set_wanted(&mut self, wanted: AsyncConfig) {
        (self.wishes.config, self.standard_wishes.config) = (wanted, wanted);
    }

    pub fn apply(&mut self, setting: Setting) {
        match setting {
            Setting::Format(0) => self.wishes.format = PacketInFormat::Standard,
            Setting::Format(1) => self.wishes.format = PacketInFormat::Nicira,
            Setting::Format(2) => self.wishes.format = PacketInFormat::Nicira2,
            Setting::Format(_) => {}
            Setting::ControllerId(id) => self.wishes.controller_id = id,
            Setting::Async { config, .. } => self.wishes.config = config,
        }
    }

    /// The switch has answered a Nicira request with an error, so it is taken to know none.
    pub fn undo_settings(&mut self) {
        self.wishes = self.standard_wishes;
    }

    pub fn packet_in_format(&self) -> PacketInFormat {
        self.wishes.format
    }

    /// Whether the PacketIns of our rules come this way.
    pub fn hears_packet_ins(&self) -> bool {
        self.wishes.controller_id == 0
    }

    /// Whether the controller would have got this PacketIn without us. We add only those of output actions to what
    /// a master or an equal gets.
    #[inline]
    pub fn wants_packet_in(&self, reason: PacketInReason) -> bool {
        reason != PacketInReason::ACTION
            || self.role == Role::SLAVE
            || self.wishes.config.wants_packet_in(self.role, reason)
    }

    /// The same for a PortStatus, of which we add the three standard kinds.
    pub fn wants_port_status(&self, reason: PortReason) -> bool {
        self.role == Role::SLAVE
            || reason.0 > PortReason::MODIFY.0
            || AsyncConfig::wants(self.wishes.config.port_status, self.role, reason.0)
    }

    /// Whether the switch sends the PacketIns of table-miss rules.
    pub fn reports_table_misses(&self) -> bool {
        self.wishes.config.wants_packet_in(self.role, PacketInReason::NO_MATCH)
    }

    pub fn note_cut_packet_in(&mut self) {
        self.has_cut_packet_in = true;
    }

    /// Whether a PacketIn may hold only the first `max_len` bytes of its packet.
    pub fn may_cut_packet_ins(&self) -> bool {
        self.has_cut_packet_in || self.features.is_some_and(|features| features.buffers > 0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slave_may_write_only_while_it_waits_for_a_new_role() {
        let mut session = Session::default();
        session.set_role(Role::MASTER);
        session.yield_mastership();
        assert!(!session.may_change());
        session.note_role_request();
        assert!(session.may_change());
        session.set_role(Role::SLAVE);
        assert!(!session.may_change());
    }

    #[test]
    fn only_what_we_asked_for_is_kept_from_the_controller() {
        let mut session = Session::default();
        session.set_wanted(AsyncConfig { packet_in: [0; 2], port_status: [0; 2], flow_removed: [0; 2] });
        assert!(
            !session.wants_packet_in(PacketInReason::ACTION) && !session.wants_port_status(PortReason::ADD)
        );
        assert!(
            session.wants_packet_in(PacketInReason::INVALID_TTL) && session.wants_port_status(PortReason(3))
        );
    }
}
