//! Ethernet frames: from a [`Header`](crate::model::Header) to real bytes, and back.
//!
//! [`parse`] reads a frame as a switch does, and never panics. [`build`] reads its own frame back before
//! returning it, so a frame never stands for any header but the one that was asked for.

mod build;
mod extension;
mod ipv6;
mod parse;
mod pcap;

pub use build::{Error, build, visible};
pub use ipv6::unbuildable;
pub(crate) use ipv6::{discovery_with_code, impossible_chains};
pub use parse::parse;
pub use pcap::PcapWriter;

/// How an ARP message for IPv4 over Ethernet begins.
const ARP_PREAMBLE: [u8; 6] = [0, 1, 8, 0, 6, 4];
/// An SCTP chunk that receivers skip (RFC 4820). It carries the payload.
const SCTP_PADDING: u8 = 0x84;
/// A neighbour discovery option for experiments (RFC 4727). It carries the payload.
const ND_EXPERIMENT: u8 = 253;

/// The option in which a neighbour discovery message has a link-layer address, and the field for it.
fn nd_address(icmp_type: u8, code: u8) -> Option<(u8, crate::model::Field)> {
    match (icmp_type, code) {
        (135, 0) => Some((1, crate::model::Field::Ipv6NdSll)),
        (136, 0) => Some((2, crate::model::Field::Ipv6NdTll)),
        _ => None,
    }
}
