//! What each switch, connection and link has been shown to do.
//!
//! Nothing is assumed of a switch. Where an ability is lacking or not yet known, flowproof does less there. `None`
//! always means that it is not yet known.

use std::time::Duration;

use super::ids::End;
use crate::model::PortNo;

/// How a switch's rules are read back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Listings {
    #[default]
    Whole,
    /// In pieces, because a whole listing keeps the switch busy for too long.
    SlowPieces,
    /// In pieces, because the switch cannot divide a long listing into several messages.
    ShortPieces,
}

/// The format of a connection's PacketIns.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum PacketInFormat {
    #[default]
    Standard,
    Nicira,
    Nicira2,
}

/// What joins the two ends of a link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Medium {
    /// No probe crosses it until this is known.
    #[default]
    Unknown,
    Cable,
    /// A learning bridge, which may have hosts on it. No probe crosses it.
    Shared,
}

/// Of the link on one of a switch's ports.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LinkAbilities {
    pub port: PortNo,
    pub peer: End,
    pub medium: Medium,
    /// Whether frames come in with a tunnel id or other metadata. Probes then do not come in by it.
    pub adds_metadata: bool,
    /// Whether it has been seen to drop or change some frames, while it carries others. Probes then do not cross it
    /// in that direction.
    pub filters_frames: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Abilities {
    /// The switch's own words for its maker, hardware and software. This is a peer's text.
    pub description: Option<String>,
    /// Whether it is Open vSwitch, which has a flow cache and restarts a hard timeout on a modify.
    pub is_open_vswitch: Option<bool>,
    /// How many rules table 0 has room for.
    pub room: Option<usize>,
    /// Whether our rules in table 0 take room from the other tables.
    pub shares_room: Option<bool>,
    pub keeps_cookies: Option<bool>,
    pub keeps_counters: Option<bool>,
    /// The longest that a probe has been seen to take to show in a rule's counter.
    pub counter_lag: Option<Duration>,
    /// How far its data plane has lately been seen to lag behind its answers.
    pub lag: Option<Duration>,
    pub lists_table_miss: Option<bool>,
    /// Whether it installs a FlowMod even though it then reports that its buffer is gone.
    pub installs_without_buffer: Option<bool>,
    /// Whether it marks the ports that fast failover may use as live.
    pub reports_liveness: Option<bool>,
    /// Whether it has been seen to divide a listing into several messages.
    pub splits_listings: Option<bool>,
    pub listings: Listings,
    /// The most rules that are asked for at once, where they are read in short pieces.
    pub rules_a_piece: Option<usize>,
    /// How long the switch took over its last read-back.
    pub listing_time: Option<Duration>,
    /// Of the connection that carries our own messages.
    pub packet_in_format: PacketInFormat,
    /// Whether that connection gets the PacketIns of our rules.
    pub hears_packet_ins: Option<bool>,
    pub links: Vec<LinkAbilities>,
}

impl Abilities {
    /// Whether frames from its ports go through a cache of flows, as Open vSwitch's do.
    pub(super) fn has_flow_cache(&self) -> bool {
        self.is_open_vswitch == Some(true)
    }

    pub(super) fn loses_cookies(&self) -> bool {
        self.keeps_cookies == Some(false)
    }

    /// Notes whether a rule of ours was listed, or named in a PacketIn, with its cookie. A switch may keep cookies for
    /// one and not the other, so a single loss decides.
    pub(super) fn note_cookie(&mut self, is_kept: bool) {
        self.keeps_cookies = Some(is_kept && !self.loses_cookies());
    }
}
