//! Picks an ordinary-looking packet from a diagram, among those that can exist.
//!
//! [`pipeline::domain`](crate::pipeline::domain) says which can. Its last condition, on what lies under MPLS or
//! PBB, is not applied here. A proof then covers a few more headers than exist, which is safe, and a witness is
//! built as a frame before it is shown.

use rustc_hash::FxHashSet;

use super::agreement::values;
use super::diagram::{Bounded, Diagram, Node};
use super::order::{ORDER, Var};
use crate::model::{Field, Header, Match, PortNo, VLAN_PRESENT, ethertype, ip_proto};
use crate::pipeline::Value;
use crate::pipeline::domain::{impossible_apart_from_metadata, presence};

pub struct Sampler {
    /// The packets that can exist.
    packets: Node,
    /// The packet that samples stay close to.
    usual: Header,
    /// Pairs of a diagram and a part of `packets` that have no packet in common.
    barren: FxHashSet<(Node, Node)>,
}

impl Sampler {
    /// Packets with up to `tags` VLAN tags and as many MPLS labels, in which each `relevant` field is zero if it
    /// is absent.
    pub fn new(diagram: &mut Diagram, tags: usize, relevant: impl Fn(Field) -> bool) -> Bounded<Self> {
        let never = diagram.union(&impossible_apart_from_metadata(tags))?;
        let [port, physical] = [Field::InPort, Field::InPhyPort].map(|field| Value::Input { field, less: 0 });
        let mut constraints = vec![values(diagram, port, physical)?, diagram.without(Node::ALL, never)?];

        let mut fields: Vec<_> = Field::ALL
            .iter()
            .copied()
            .filter(|&field| field.prerequisite().is_some() && relevant(field))
            .collect();
        fields.sort_by_key(|&field| ORDER.var(field, 0));
        for field in fields {
            let (has, zero) = (having(diagram, field)?, diagram.cube(&Match::any().with(field, 0u8))?);
            constraints.push(diagram.or(has, zero)?);
        }
        while constraints.len() > 1 {
            let pairs = constraints.chunks(2).map(|pair| diagram.within(pair[0], pair[pair.len() - 1]));
            constraints = pairs.collect::<Bounded<_>>()?;
        }
        Ok(Sampler { packets: constraints[0], usual: usual(), barren: FxHashSet::default() })
    }

    /// A packet for which `root` is not [`Node::NONE`], and its leaf.
    pub fn sample(&mut self, diagram: &mut Diagram, root: Node) -> Bounded<Option<(Header, u32)>> {
        let mut packet = self.usual.clone();
        Ok(self.search(diagram, root, self.packets, &mut packet)?.map(|leaf| (packet, leaf)))
    }

    /// The usual packet, changed just enough to be in a match, if the result can exist. It is a cheap first try.
    pub fn guess(&self, diagram: &Diagram, matches: &Match) -> Option<Header> {
        let mut packet = self.usual.clone();
        Field::VLAN_STACK.iter().for_each(|tag| packet.set(tag[0], 0));
        packet.set(Field::PbbVlanVid, 0);
        matches.impose(&mut packet);
        packet.set(Field::InPhyPort, packet.get(Field::InPort));
        packet.normalise();
        let mut node = self.packets;
        while let Some(place) = ORDER.places.get(usize::from(diagram.var(node))) {
            node = diagram.split(node, diagram.var(node))[(packet.0[place.word] >> place.bit & 1) as usize];
        }
        (node == Node::ALL && matches.matches(&packet)).then_some(packet)
    }

    fn search(
        &mut self,
        diagram: &mut Diagram,
        node: Node,
        allowed: Node,
        packet: &mut Header,
    ) -> Bounded<Option<u32>> {
        if node == Node::NONE || allowed == Node::NONE {
            return Ok(None);
        }
        let var = diagram.var(node).min(diagram.var(allowed));
        if var == Var::MAX {
            return Ok(node.value());
        }
        // Once `node` is a leaf, the first way that `allowed` leaves open succeeds.
        if node.value().is_none() {
            if self.barren.contains(&(node, allowed)) {
                return Ok(None);
            }
            diagram.spend(1)?;
        }
        let (nodes, allowing) = (diagram.split(node, var), diagram.split(allowed, var));
        let place = ORDER.places[usize::from(var)];
        let usual = (self.usual.0[place.word] >> place.bit & 1) as usize;
        for side in [usual, usual ^ 1] {
            if let Some(leaf) = self.search(diagram, nodes[side], allowing[side], packet)? {
                packet.0[place.word] ^= ((side ^ usual) as u64) << place.bit;
                return Ok(Some(leaf));
            }
        }
        diagram.occupy(1)?;
        self.barren.insert((node, allowed));
        Ok(None)
    }
}

/// The packets that have a field.
fn having(diagram: &mut Diagram, field: Field) -> Bounded<Node> {
    presence(field).try_fold(Node::ALL, |has, ways| {
        let met = diagram.union(&ways)?;
        diagram.within(has, met)
    })
}

/// Packets that make poor examples: switches differ on them, or they are hard to send.
pub fn awkward() -> Vec<Match> {
    let dying = |kind: u16, ttl| Match::any().with(Field::EthType, kind).with_masked(ttl, 0, 0xf8);
    vec![
        dying(ethertype::IPV4, Field::IpTtl),
        dying(ethertype::IPV6, Field::IpTtl),
        dying(ethertype::MPLS, Field::MplsTtl),
        dying(ethertype::MPLS_MULTICAST, Field::MplsTtl),
        Match::any().with_masked(Field::Vlan2Vid, VLAN_PRESENT, VLAN_PRESENT),
        Match::any().with_masked(Field::InPort, PortNo::MAX.0.into(), PortNo::MAX.0.into()),
    ]
}

/// Values that no switch treats specially, from the ranges set aside for examples.
fn usual() -> Header {
    use Field::*;
    let values: [(&[Field], u128); 14] = [
        (&[EthSrc, PbbSrc, ArpSha], 0x0200_0000_00a1),
        (&[EthDst, PbbDst], 0x0200_0000_00b2),
        (&[EthType, PbbType, MplsPayload], ethertype::IPV4.into()),
        (&[VlanVid, Vlan2Vid, Vlan3Vid, Vlan4Vid, PbbVlanVid, ArpOp], 1),
        (&[MplsBos, Mpls2Bos, Mpls3Bos, Mpls4Bos], 1),
        (&[MplsLabel, Mpls2Label, Mpls3Label, Mpls4Label], 100),
        (&[IpTtl, MplsTtl, Mpls2Ttl, Mpls3Ttl, Mpls4Ttl], 63),
        (&[IpProto], ip_proto::UDP.into()),
        (&[Ipv4Src, ArpSpa], 0xc000_0201),
        (&[Ipv4Dst, ArpTpa], 0xc633_6401),
        (&[Ipv6Src], 0x2001_0db8 << 96 | 1),
        (&[Ipv6Dst, Ipv6NdTarget], 0x2001_0db8 << 96 | 2),
        (&[TcpSrc, UdpSrc, SctpSrc], 49152),
        (&[TcpDst, UdpDst, SctpDst], 9),
    ];
    let mut header = Header::default().arriving_on(PortNo(1));
    values.iter().for_each(|&(fields, value)| fields.iter().for_each(|&field| header.set(field, value)));
    header
}
