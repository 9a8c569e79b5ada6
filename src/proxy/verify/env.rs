//! What verification may read of the world outside it.

use super::effort::Effort;
use crate::model::{Dpid, PortNo};
use crate::proxy::abilities::Abilities;
use crate::proxy::channel::Session;
use crate::proxy::demands::Demands;
use crate::proxy::ids::{ChannelId, End};
use crate::proxy::settings::Settings;
use crate::proxy::time::{Time, Turn};
use crate::proxy::topology::Topology;
use crate::proxy::updating::Restraint;

/// It stays the same for the whole of a call, apart from the effort.
pub struct Env<'a> {
    pub dpid: Dpid,
    pub now: Time,
    pub turn: Turn,
    pub settings: &'a Settings,
    pub links: &'a Topology,
    pub abilities: &'a Abilities,
    pub demands: &'a Demands,
    pub connection: Option<Connection>,
    /// Of all verified switches together, this one included.
    pub load: Load,
    /// Whether no switch's tables have lately been changed, but for a few changes in this turn.
    pub is_still: bool,
    /// What an update of any switch asks of those with flow caches.
    pub restraint: Restraint,
    pub effort: Effort,
}

impl Env<'_> {
    /// One of this switch's ports.
    pub fn end(&self, port: PortNo) -> End {
        End { dpid: self.dpid, port }
    }

    /// The neighbour's end of the link on one of this switch's ports.
    pub fn peer(&self, port: PortNo) -> Option<End> {
        self.links.peer(self.end(port))
    }
}

/// The channel that carries our own messages to the switch.
#[derive(Clone, Copy)]
pub struct Connection {
    pub channel: ChannelId,
    pub reports_table_misses: bool,
    pub may_cut_packet_ins: bool,
}

impl From<(ChannelId, &Session)> for Connection {
    fn from((channel, session): (ChannelId, &Session)) -> Self {
        Connection {
            channel,
            reports_table_misses: session.reports_table_misses(),
            may_cut_packet_ins: session.may_cut_packet_ins(),
        }
    }
}

/// What some switches count for in the limits and rates that all switches share.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Load {
    pub switches: usize,
    pub rules: usize,
    pub backlog_bytes: usize,
}

impl Load {
    /// Changes one switch's part of a total.
    pub fn replace(&mut self, old: Load, new: Load) {
        self.switches = self.switches + new.switches - old.switches;
        self.rules = self.rules + new.rules - old.rules;
        self.backlog_bytes = self.backlog_bytes + new.backlog_bytes - old.backlog_bytes;
    }
}
