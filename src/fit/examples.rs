//! Packets that try a candidate far more cheaply than a proof does. They find most of its faults, not all.

use indexmap::IndexSet;
use rustc_hash::FxBuildHasher;

use super::source::Source;
use crate::formats::ttp::{Masks, Pattern};
use crate::model::{Field, Header, Match, PortNo, TableId, VLAN_PRESENT, ethertype, ip_proto};
use crate::packet::discovery_with_code;
use crate::pipeline::impossible;

/// A masked field with up to this many free bits may be spelled out for a table that cannot mask it.
pub const SPELLED_BITS: u32 = 8;
/// No more packets are made than this, beyond one for each rule.
const MAX_EXTRA: usize = 1 << 16;
const MAX_CROSSINGS: usize = 1 << 12;
/// An EtherType and an IP protocol that are set aside for experiments.
const ODD_TYPE: u128 = 0x88b5;
const ODD_PROTOCOL: u128 = 253;

struct Maker<'a> {
    source: &'a Source<'a>,
    unreal: Vec<Match>,
    /// Values for whatever a rule leaves free, which few other rules will match.
    plain: Header,
    packets: IndexSet<Header, FxBuildHasher>,
}

/// First a packet for each rule where one is easily found, then packets just outside rules and where they cross.
pub fn examples(source: &Source, pattern: &Pattern, only_hits: bool) -> Vec<Header> {
    let unreal = [impossible(2), discovery_with_code()].concat();
    let mut maker = Maker { source, unreal, plain: plain(source), packets: IndexSet::default() };
    let mut random = fastrand::Rng::with_seed(1);
    let hits: Vec<_> = (0..source.rules.len()).map(|at| maker.hit(at, &mut random)).collect();
    let limit = if only_hits { 0 } else { maker.packets.len() + MAX_EXTRA };

    let slots = pattern
        .tables
        .values()
        .flat_map(|table| &table.flow_types)
        .flat_map(|flow| flow.matches.iter().flatten());
    let unmasked: IndexSet<_> = slots
        .filter(|slot| matches!(slot.takes.masks, Masks::Only(_)))
        .map(|slot| slot.takes.field)
        .collect();
    let mut crossings = 0;
    // From the bottom up, since the broadest rules are there.
    for (rule, packet) in source.rules.iter().zip(hits).rev() {
        let Some(packet) = packet.filter(|_| maker.packets.len() < limit) else { continue };
        for (field, value, mask) in rule.matches.fields() {
            maker.miss(&packet, field, value, mask);
            let free = field.full_mask() ^ mask;
            if unmasked.contains(&field) && free.count_ones() <= SPELLED_BITS {
                let subsets =
                    std::iter::successors(Some(free), |bits| bits.checked_sub(1).map(|less| less & free));
                subsets.for_each(|bits| _ = maker.add(packet.clone().with(field, value | bits)));
            }
        }
        if unmasked.contains(&Field::VlanVid) && rule.matches.get(Field::VlanVid).is_none() {
            maker.add(packet.clone().with(Field::VlanVid, maker.plain.get(Field::VlanVid) | VLAN_PRESENT));
        }
        if let Some(table) = source.flat.table(TableId(0)).filter(|_| crossings < MAX_CROSSINGS) {
            for above in
                table.overlapping(&rule.matches).into_iter().take_while(|other| other.cookie < rule.cookie)
            {
                if let Some(both) =
                    above.matches.intersect(&rule.matches).filter(|both| *both != above.matches)
                {
                    crossings += 1;
                    maker.add(within(&maker.plain, &both));
                }
            }
        }
    }
    maker.packets.into_iter().collect()
}

fn within(base: &Header, matches: &Match) -> Header {
    let mut packet = base.clone();
    matches.impose(&mut packet);
    packet
}

impl Maker<'_> {
    /// Tidies a packet, and keeps it if it can exist.
    fn add(&mut self, packet: Header) -> Option<Header> {
        let packet = self.real(packet)?;
        self.packets.insert(packet.clone());
        Some(packet)
    }

    fn real(&self, packet: Header) -> Option<Header> {
        let port = packet.in_port();
        let mut packet = packet.arriving_on(port);
        if packet.get(Field::VlanVid) & VLAN_PRESENT == 0 {
            packet.set(Field::VlanVid, 0);
        }
        packet.normalise();
        (!self.unreal.iter().any(|set| set.matches(&packet))).then_some(packet)
    }

    fn hit(&mut self, at: usize, random: &mut fastrand::Rng) -> Option<Header> {
        let (matches, mut base) = (&self.source.rules[at].matches, self.plain.clone());
        for attempt in 0..8 {
            let packet =
                self.real(within(&base, matches)).filter(|packet| self.source.hit(packet) == Some(at));
            if let Some(packet) = packet {
                self.packets.insert(packet.clone());
                return Some(packet);
            }
            base.set(Field::EthType, ODD_TYPE);
            base.set(
                Field::VlanVid,
                self.plain.get(Field::VlanVid) | if attempt % 2 == 1 { VLAN_PRESENT } else { 0 },
            );
            for &field in
                Field::MATCHABLE.iter().filter(|field| field.bits() >= 16 && field.prerequisite().is_some())
            {
                base.set(field, random.u128(..));
            }
            base.set(Field::EthDst, random.u128(..));
        }
        None
    }

    /// The packet with one field just outside a rule.
    fn miss(&mut self, packet: &Header, field: Field, value: u128, mask: u128) {
        let plain = match field {
            Field::EthType => ODD_TYPE,
            Field::VlanVid => self.plain.get(field) | VLAN_PRESENT,
            _ => self.plain.get(field),
        };
        if plain & mask != value {
            self.add(packet.clone().with(field, plain));
        }
        if plain & mask == value || mask != field.full_mask() {
            self.add(packet.clone().with(field, packet.get(field) ^ 1 << mask.trailing_zeros()));
        }
    }
}

/// Its VLAN id lacks the present bit, and counts only where a rule asks for a tag.
fn plain(source: &Source) -> Header {
    use Field::*;
    let unused = |field, from: u128| (from..).find(|&value| !source.mentions(field, value)).unwrap_or(from);
    let sent_to =
        |port: u128| source.input.rules().any(|rule| rule.instructions.outputs_to(PortNo(port as u32)));
    let port = (1..=64)
        .rev()
        .find(|&port| !source.mentions(InPort, port) && !sent_to(port))
        .unwrap_or(unused(InPort, 4000));
    let protocol = if source.mentions(IpProto, ODD_PROTOCOL) { ip_proto::UDP.into() } else { ODD_PROTOCOL };
    let values: [(&[Field], u128); 12] = [
        (&[EthSrc, ArpSha, PbbSrc], unused(EthSrc, 0x0200_5e00_53a5)),
        (&[EthDst, ArpTha, PbbDst], unused(EthDst, 0x0200_5e00_535a)),
        (&[EthType, MplsPayload, PbbType], ethertype::IPV4.into()),
        (&[VlanVid], unused(VlanVid, VLAN_PRESENT | 0xabc) & 0xfff),
        (&[IpProto], protocol),
        (&[IpTtl, MplsTtl, Mpls2Ttl], 64),
        (&[MplsBos, Mpls2Bos], 1),
        (&[MplsLabel, Mpls2Label], 0xabcde),
        (&[Ipv4Src, ArpSpa], 0xc000_02a5),
        (&[Ipv4Dst, ArpTpa], 0xcb00_715a),
        (&[Ipv6Src, Ipv6Dst, Ipv6NdTarget], 0x2001_0db8_a5a5 << 80 | 0x5a),
        (&[TcpSrc, TcpDst, UdpSrc, UdpDst, SctpSrc, SctpDst], 0xd5a5),
    ];
    let fields = values.iter().flat_map(|&(fields, value)| fields.iter().map(move |&field| (field, value)));
    fields.fold(Header::default().arriving_on(PortNo(port as u32)), |header, (field, value)| {
        header.with(field, value)
    })
}
