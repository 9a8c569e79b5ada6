//! The definition against real frames: a header can exist just where a frame has it.

use fastrand::Rng;

use super::*;
use crate::packet::{build, parse, visible};

/// An EtherType that is reserved for experiments.
const OTHER: u128 = 0x88b5;

fn has(header: &Header, field: Field) -> bool {
    presence(field).all(|ways| ways.iter().any(|way| way.matches(header)))
}

fn can_exist(excluded: &Excluded, header: &Header) -> bool {
    excluded.find(header).is_none()
        && Field::ALL.iter().all(|&field| header.get(field) == 0 || has(header, field))
}

/// A normalised header from port 1. The fields that decide which layers it has mostly take telling values.
fn random_header(rng: &mut Rng) -> Header {
    use Field::*;
    let types = [0x0800, 0x86dd, 0x86dd, 0x86dd, 0x0806, 0x8847, 0x8848, 0x05ff, 0x0040, OTHER];
    let likely: [(&[Field], &[u128]); 9] = [
        (&[EthType], &[&types[..], &[0x88e7, 0x88e7, 0x8100, 0x88a8]].concat()),
        (&[PbbType], &types),
        (&[MplsPayload], &[0x0800, 0x86dd, 0x86dd, 0x0806, OTHER]),
        (&[VlanVid, Vlan2Vid, Vlan3Vid, Vlan4Vid, PbbVlanVid], &[0, 0, 0x1000, 0x1064]),
        (&[IpProto], &[0, 1, 6, 17, 43, 44, 50, 51, 58, 58, 58, 58, 59, 60, 132]),
        (&[Ipv6Exthdr], &[0, 0, 0, 0, 1, 2, 16, 64, 0x7c]),
        (&[Icmpv6Type], &[135, 136]),
        (&[Icmpv6Code], &[0, 1]),
        (&[Ipv6NdTarget, Ipv6NdSll, Ipv6NdTll], &[0, 1]),
    ];
    let mut header = Header::default();
    Field::ALL.iter().for_each(|&field| header.set(field, rng.u128(..)));
    for (fields, values) in likely {
        for &field in fields {
            if rng.u8(..10) != 0 {
                header.set(field, values[rng.usize(..values.len())]);
            }
        }
    }
    header.normalise();
    header.frame_only().arriving_on(PortNo(1))
}

/// Whether the header stops short of describing its frame. Such a frame can be built, but is outside the model.
fn nests_too_deep(header: &Header) -> bool {
    let is_tag = |field| matches!(header.get(field) as u16, ethertype::VLAN | ethertype::SERVICE_VLAN);
    let is_tagged = |field| header.get(field) & VLAN_PRESENT != 0;
    is_tag(Field::EthType) && is_tagged(Field::Vlan4Vid)
        || is_tag(Field::PbbType) && is_tagged(Field::PbbVlanVid)
        || header.has(Field::PbbType) && matches!(header.get(Field::PbbType) as u16, 0 | ethertype::PBB)
        || header.has(Field::Mpls4Bos) && header.get(Field::Mpls4Bos) == 0
}

#[test]
fn a_header_can_exist_just_where_a_frame_reads_back_as_it() {
    let (mut rng, excluded) = (Rng::with_seed(1), Excluded::new(4, []));
    let mut counts = [0; 2];
    for _ in 0..4000 {
        let mut header = random_header(&mut rng);
        // MPLS does not name its payload, so a frame cannot tell one unknown type from another.
        if header.has(Field::MplsPayload) && visible(&header).get(Field::MplsPayload) == 0 {
            header.set(Field::MplsPayload, OTHER);
        }
        let mut wanted = header.clone().frame_only();
        if wanted.get(Field::MplsPayload) == OTHER {
            wanted.set(Field::MplsPayload, 0);
        }
        let frame = build(&header, b"payload").ok();
        let reads_back = frame.as_deref().and_then(parse).is_some_and(|(seen, _)| seen == wanted);
        let exists = can_exist(&excluded, &header);
        assert_eq!(exists, reads_back && !nests_too_deep(&header), "{header:?}");
        counts[usize::from(exists)] += 1;
    }
    assert!(counts.iter().all(|&count| count > 500), "{counts:?}");
}

#[test]
fn an_excluded_header_lies_in_a_set_that_holds_only_excluded_headers() {
    let (mut rng, excluded) = (Rng::with_seed(2), Excluded::new(3, []));
    let mut checked = 0;
    for _ in 0..2000 {
        let header = random_header(&mut rng);
        let Some(set) = excluded.find(&header) else { continue };
        assert!(set.matches(&header), "{header:?}");
        let mut other = random_header(&mut rng);
        set.impose(&mut other);
        assert!(excluded.find(&other).is_some(), "{other:?}");
        checked += 1;
    }
    assert!(checked > 200, "{checked}");
}

#[test]
fn presence_is_what_a_header_has_unless_neighbour_discovery_has_a_code() {
    let (mut rng, with_code) = (Rng::with_seed(3), packet::discovery_with_code());
    for _ in 0..300 {
        let header = random_header(&mut rng);
        let innermost = header.clone().with(Field::EthType, header.layers().last().unwrap());
        let has_code = with_code.iter().any(|set| set.matches(&innermost));
        for &field in Field::ALL {
            let unread =
                has_code && matches!(field, Field::Ipv6NdTarget | Field::Ipv6NdSll | Field::Ipv6NdTll);
            assert_eq!(has(&header, field), header.has(field) && !unread, "{field} of {header:?}");
        }
    }
}
