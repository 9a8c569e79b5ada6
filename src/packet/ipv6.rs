//! The IPv6 headers whose fields contradict each other, worked out from the code that writes the frames.
//!
//! `pipeline::domain` includes these in its definition of the packets that can exist.

use super::extension;
use crate::model::{Field, Match, ethertype, ip_proto};

fn ipv6() -> Match {
    Match::any().with(Field::EthType, ethertype::IPV6)
}

fn protocol(number: u8) -> Match {
    ipv6().with(Field::IpProto, number)
}

/// The values of `ip_proto` and `ipv6_exthdr` that no chain of extension headers gives.
///
/// The one that matters most is `ip_proto=0`: it names hop-by-hop options, which a switch steps over.
pub(crate) fn impossible_chains() -> Vec<Match> {
    let mut sets: Vec<_> =
        [extension::HOP, extension::ROUTING, extension::AUTH, extension::DESTINATION].map(protocol).into();

    for (number, flag) in extension::FINAL {
        sets.push(protocol(number).with_masked(Field::Ipv6Exthdr, 0, flag.into()));
        sets.extend((0..8).map(|bit| {
            let flagged = ipv6().with_masked(Field::Ipv6Exthdr, flag.into(), flag.into());
            flagged.with_masked(Field::IpProto, (!number & 1 << bit).into(), 1 << bit)
        }));
    }
    sets.push(protocol(extension::FRAGMENT).with_masked(Field::Ipv6Exthdr, 0, 16));
    for flags in (0..512u16).step_by(4) {
        let lacks = |number| extension::flags(&extension::chain(flags, number), number) != flags;
        if lacks(ip_proto::TCP) {
            sets.push(ipv6().with_masked(Field::Ipv6Exthdr, flags.into(), 0x1fc));
        } else if lacks(extension::FRAGMENT) {
            sets.push(protocol(extension::FRAGMENT).with_masked(Field::Ipv6Exthdr, flags.into(), 0x1fc));
        }
    }
    sets
}

/// Neighbour solicitations and advertisements whose ICMP code is not 0.
///
/// Such a packet can exist, but a switch does not look for a target or a link-layer address in it. Code that
/// fills in every field that [`Header::has`](crate::model::Header::has) must therefore keep out of these sets.
pub(crate) fn discovery_with_code() -> Vec<Match> {
    let with_code = |kind: u8| {
        let message = protocol(ip_proto::ICMPV6).with(Field::Icmpv6Type, kind);
        (0..8).map(move |bit| message.clone().with_masked(Field::Icmpv6Code, 1 << bit, 1 << bit))
    };
    [135, 136].into_iter().flat_map(with_code).collect()
}

/// Sets that hold every IPv6 header that [`build`](super::build()) refuses for its IPv6 or ICMPv6 fields.
pub fn unbuildable() -> Vec<Match> {
    [impossible_chains(), discovery_with_code()].concat()
}
