//! Which of the packets that can exist make good probes.
//!
//! [`pipeline::domain`](crate::pipeline::domain) says which can exist. Everything here is only a probe's
//! preference: the values that it takes by default, the packets that it takes last, and those that it never takes.

use std::sync::LazyLock;

use crate::model::{Field, Header, Match, PortNo, VLAN_PRESENT, ethertype};
use crate::packet;
use crate::pipeline::domain::Excluded;

/// The deepest stack of tags or labels on a probe. The model holds four, which leaves room for a push.
const STACK: usize = 3;

/// The value that each field takes unless a rule asks for another: unicast addresses that are reserved for
/// documentation, protocols that are reserved for experiments, and messages that nobody answers.
pub(super) fn preferred() -> Header {
    static PREFERRED: LazyLock<Header> = LazyLock::new(|| {
        use Field::*;
        let (mac, ipv6) = (0x0246_5051_0000, 0x2001_0db8 << 96 | 0x4650_0000);
        let values: &[(&[Field], u128)] = &[
            (&[InPort], 1),
            (&[EthSrc, ArpSha, Ipv6NdSll, PbbSrc], mac | 1),
            (&[EthDst, ArpTha, Ipv6NdTll, PbbDst], mac | 2),
            (&[EthType, PbbType], 0x88b5),
            (&[IpProto], 253),
            (&[Ipv4Src, ArpSpa], 0xc633_64fb),
            (&[Ipv4Dst, ArpTpa], 0xcb00_71fd),
            (&[Ipv6Src], ipv6 | 0xfffb),
            (&[Ipv6Dst, Ipv6NdTarget], ipv6 | 0xfffd),
            (&[TcpSrc, UdpSrc, SctpSrc], 49999),
            (&[TcpDst, UdpDst, SctpDst], 9),
            (&[Icmpv6Type], 129),
            (&[ArpOp], 2),
            (&[MplsLabel, Mpls2Label, Mpls3Label], 0x4650),
            (&[MplsBos, Mpls2Bos, Mpls3Bos], 1),
            (&[MplsPayload], ethertype::IPV4.into()),
            (&[IpTtl, MplsTtl, Mpls2Ttl, Mpls3Ttl], 64),
        ];
        let mut header = Header::default();
        for (fields, value) in values {
            fields.iter().for_each(|&field| header.set(field, *value));
        }
        header
    });
    PREFERRED.clone()
}

/// Gives an id to a tag that `within` asks for without naming one, since many ports drop VLAN 0.
pub(super) fn name_vlan(preferred: &mut Header, within: &Match) {
    if within.get(Field::VlanVid) == Some((VLAN_PRESENT, VLAN_PRESENT)) {
        preferred.set(Field::VlanVid, 1);
    }
}

/// Packets that can exist but are never probes.
fn unwanted() -> impl Iterator<Item = Match> {
    // With a TTL of 0 or 1, a switch may drop the packet or hand it to its controller, whatever the rule says.
    let ttls = [
        (ethertype::IPV4, Field::IpTtl),
        (ethertype::IPV6, Field::IpTtl),
        (ethertype::MPLS, Field::MplsTtl),
        (ethertype::MPLS_MULTICAST, Field::MplsTtl),
    ];
    let expiring = ttls.map(|(kind, ttl)| Match::any().with(Field::EthType, kind).with_masked(ttl, 0, !1));
    packet::discovery_with_code().into_iter().chain(expiring)
}

/// If this normalised header cannot exist or is never a probe: a match around it that holds no probe either.
pub(super) fn excluded(header: &Header) -> Option<Match> {
    static EXCLUDED: LazyLock<Excluded> = LazyLock::new(|| Excluded::new(STACK, unwanted()));
    EXCLUDED.find(header)
}

/// A match around the header in which `field` is never zero, unless it is zero.
pub(super) fn nonzero(header: &Header, field: Field) -> Option<Match> {
    let bit = 1 << header.get(field).checked_ilog2()?;
    Some(Match::any().with_masked(field, bit, bit))
}

/// A match around a header that switches or tools may treat oddly: stacked tags, extension headers, a tunnel
/// id or a reserved ingress port. Such a probe is a last resort.
pub(super) fn unusual(header: &Header) -> Option<Match> {
    let kind = header.get(Field::EthType) as u16;
    if matches!(kind, ethertype::MPLS | ethertype::MPLS_MULTICAST) && header.get(Field::MplsBos) == 0 {
        return Some(Match::any().with(Field::EthType, kind).with(Field::MplsBos, 0u8));
    }
    if header.in_port() > PortNo::MAX {
        return Some(Match::any().with(Field::InPort, header.in_port().0));
    }
    [Field::Vlan2Vid, Field::Ipv6Exthdr, Field::TunnelId].into_iter().find_map(|field| nonzero(header, field))
}
