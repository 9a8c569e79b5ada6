//! What a switch has been shown to do, as JSON. A null is something not yet known.

use serde::{Deserialize, Serialize};

use super::api::seconds;
use super::findings::{Finding, findings};
use crate::proxy::{self, Listings, Medium, PacketInFormat};

/// The fields are those of [`proxy::Abilities`]. Those that an older daemon does not send are left empty.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Abilities {
    /// This is a peer's text.
    pub description: Option<String>,
    pub is_open_vswitch: Option<bool>,
    pub room: Option<usize>,
    pub shares_room: Option<bool>,
    pub keeps_cookies: Option<bool>,
    pub keeps_counters: Option<bool>,
    pub counter_lag: Option<f64>,
    pub lag: Option<f64>,
    pub lists_table_miss: Option<bool>,
    pub installs_without_buffer: Option<bool>,
    pub reports_liveness: Option<bool>,
    pub splits_listings: Option<bool>,
    pub listings: String,
    pub listing_time: Option<f64>,
    pub packet_in_format: String,
    pub hears_packet_ins: Option<bool>,
    pub links: Vec<LinkAbilities>,
    /// All that is known, in the sentences that the page and `flowproof status` show.
    pub findings: Vec<Finding>,
}

#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LinkAbilities {
    pub port: u32,
    pub peer_dpid: String,
    pub peer_port: u32,
    pub medium: String,
    pub adds_metadata: bool,
    pub filters_frames: bool,
}

impl From<&proxy::Abilities> for Abilities {
    fn from(known: &proxy::Abilities) -> Self {
        let listings = match known.listings {
            Listings::Whole => "whole",
            Listings::SlowPieces => "slow_pieces",
            Listings::ShortPieces => "short_pieces",
        };
        let packet_in_format = match known.packet_in_format {
            PacketInFormat::Standard => "standard",
            PacketInFormat::Nicira => "nicira",
            PacketInFormat::Nicira2 => "nicira2",
        };
        Abilities {
            description: known.description.clone(),
            is_open_vswitch: known.is_open_vswitch,
            room: known.room,
            shares_room: known.shares_room,
            keeps_cookies: known.keeps_cookies,
            keeps_counters: known.keeps_counters,
            counter_lag: known.counter_lag.map(seconds),
            lag: known.lag.map(seconds),
            lists_table_miss: known.lists_table_miss,
            installs_without_buffer: known.installs_without_buffer,
            reports_liveness: known.reports_liveness,
            splits_listings: known.splits_listings,
            listings: listings.into(),
            listing_time: known.listing_time.map(seconds),
            packet_in_format: packet_in_format.into(),
            hears_packet_ins: known.hears_packet_ins,
            links: known.links.iter().map(LinkAbilities::from).collect(),
            findings: findings(known),
        }
    }
}

impl From<&proxy::LinkAbilities> for LinkAbilities {
    fn from(link: &proxy::LinkAbilities) -> Self {
        let medium = match link.medium {
            Medium::Unknown => "unknown",
            Medium::Cable => "cable",
            Medium::Shared => "shared",
        };
        LinkAbilities {
            port: link.port.0,
            peer_dpid: link.peer.dpid.to_string(),
            peer_port: link.peer.port.0,
            medium: medium.into(),
            adds_metadata: link.adds_metadata,
            filters_frames: link.filters_frames,
        }
    }
}
