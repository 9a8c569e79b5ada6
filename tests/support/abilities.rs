//! Records of abilities with every field known.

use std::time::Duration;

use flowproof::model::{Dpid, PortNo};
use flowproof::proxy::{Abilities, End, LinkAbilities, Listings, Medium, PacketInFormat};

pub fn link(medium: Medium) -> LinkAbilities {
    let peer = End { dpid: Dpid(2), port: PortNo(3) };
    LinkAbilities { port: PortNo(2), peer, medium, adds_metadata: false, filters_frames: false }
}

/// A switch that lacks nothing.
pub fn able() -> Abilities {
    Abilities {
        description: Some("Acme 9000".into()),
        is_open_vswitch: Some(false),
        room: Some(2000),
        shares_room: Some(false),
        keeps_cookies: Some(true),
        keeps_counters: Some(true),
        counter_lag: Some(Duration::from_millis(500)),
        lag: Some(Duration::from_millis(40)),
        lists_table_miss: Some(true),
        installs_without_buffer: Some(true),
        reports_liveness: Some(true),
        splits_listings: Some(true),
        listings: Listings::Whole,
        rules_a_piece: Some(400),
        listing_time: Some(Duration::from_millis(1500)),
        packet_in_format: PacketInFormat::Standard,
        hears_packet_ins: Some(true),
        links: vec![link(Medium::Cable)],
    }
}
