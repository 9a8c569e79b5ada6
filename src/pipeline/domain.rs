//! Which packets can exist. This is the only definition: probes, comparisons and fitting all derive from it.
//!
//! A [`Header`] has a value for every field, so most headers describe no packet. One that enters a switch
//! meets all of these:
//!
//! 1. Its physical ingress port is its ingress port, as [`Header::arriving_on`] sets them.
//! 2. Each field that it lacks is zero. [`presence`] says when it has a field.
//! 3. It is in none of the [`impossible`] sets.
//! 4. Nor is what it carries under MPLS or PBB, taken as a frame of its own. [`Excluded`] checks 3 and 4.
//!
//! The model describes up to four VLAN tags, one PBB header with one tag inside it, and up to four MPLS labels,
//! in that order. Frames that nest deeper are left out as well.

use super::{Rewrite, Value};
use crate::model::{Field, Header, Match, PortNo, Prerequisite, VLAN_PRESENT, ethertype};
use crate::packet;

const MPLS: [u16; 2] = [ethertype::MPLS, ethertype::MPLS_MULTICAST];

/// The types of header that hold another layer.
pub(crate) const WRAPPERS: [u16; 3] = [MPLS[0], MPLS[1], ethertype::PBB];

/// When a packet has a field, at the surface or in a payload: it is in some match of each of these lists.
///
/// This is [`Header::has`] as sets, and stricter in one case: neighbour discovery has its fields only where
/// the ICMP code is 0.
pub(crate) fn presence(field: Field) -> impl Iterator<Item = Vec<Match>> {
    let discovery = (Field::Ipv6NdTarget..=Field::Ipv6NdTll).contains(&field);
    let no_code = discovery.then_some(Prerequisite { field: Field::Icmpv6Code, mask: 0xff, values: &[0] });
    field.prerequisites().chain(no_code).map(|need| {
        let mut ways = Vec::new();
        for &value in need.values {
            ways.push(Match::any().with_masked(need.field, value, need.mask));
            if need.field == Field::EthType {
                let backbone = Match::any().with(Field::EthType, ethertype::PBB);
                for kind in MPLS {
                    ways.push(Match::any().with(Field::EthType, kind).with(Field::MplsPayload, value));
                    ways.push(backbone.clone().with(Field::PbbType, kind).with(Field::MplsPayload, value));
                }
                ways.push(backbone.with(Field::PbbType, value));
            }
        }
        ways
    })
}

/// Sets of headers that no incoming packet has, if it has at most `tags` VLAN tags and as many MPLS labels.
///
/// They look only at the outermost layer. `tags` is between 1 and 4; each push needs one free place of the four.
pub fn impossible(tags: usize) -> Vec<Match> {
    (0..64).map(|n| bit(Field::Metadata, n)).chain(impossible_apart_from_metadata(tags)).collect()
}

fn bit(field: Field, bit: u32) -> Match {
    Match::any().with_masked(field, 1 << bit, 1 << bit)
}

/// [`impossible`], less the sets that say that metadata starts at zero. A search that takes the metadata from
/// a [`State`](super::State) never varies it, and has no use for those.
pub(crate) fn impossible_apart_from_metadata(tags: usize) -> Vec<Match> {
    let mut sets = Vec::new();

    // Packets come from a real port, the controller or the switch's own stack.
    let reserved = (PortNo::MAX.0 + 1..PortNo::CONTROLLER.0).chain([0, PortNo::ANY.0]);
    sets.extend(
        aligned(reserved.map(u128::from))
            .map(|(value, mask)| Match::any().with_masked(Field::InPort, value, mask)),
    );

    // A tag that is absent has no bits set and no tag inside it.
    for (depth, &[vid, pcp, stag]) in Field::VLAN_STACK.iter().enumerate() {
        let absent = Match::any().with_masked(vid, 0, VLAN_PRESENT);
        let inner = Field::VLAN_STACK.get(depth + 1).map(|inner| bit(inner[0], 12));
        let own = (0..12).map(|n| bit(vid, n)).chain((0..3).map(|n| bit(pcp, n))).chain([bit(stag, 0)]);
        sets.extend(own.chain(inner).filter_map(|set| set.intersect(&absent)));
        sets.extend((depth == tags).then(|| bit(vid, 12)));
    }

    // The type after the tags is not a tag's own, nor a length.
    let types = (0..ethertype::NONE).chain([ethertype::VLAN, ethertype::SERVICE_VLAN]);
    sets.extend(
        aligned(types.map(u128::from))
            .map(|(value, mask)| Match::any().with_masked(Field::EthType, value, mask)),
    );

    // One of the first `tags` labels is the bottom of the stack.
    for kind in MPLS {
        let labelled = Match::any().with(Field::EthType, kind);
        sets.push(Field::MPLS_STACK.iter().take(tags).fold(labelled, |set, label| set.with(label[2], 0u8)));
    }

    sets.extend(packet::impossible_chains());
    sets
}

/// Covers a list of values with prefixes, joining neighbours.
fn aligned(values: impl Iterator<Item = u128>) -> impl Iterator<Item = (u128, u128)> {
    let mut blocks: Vec<(u128, u128)> = Vec::new();
    for value in values {
        let mut block = (value, 1);
        while let Some(&(start, size)) = blocks.last()
            && (start + size, size) == block
            && start % (2 * size) == 0
        {
            blocks.pop();
            block = (start, 2 * size);
        }
        blocks.push(block);
    }
    blocks.into_iter().map(|(start, size)| (start, !(size - 1)))
}

/// The headers that a search must keep out of, indexed for testing one header at a time.
pub(crate) struct Excluded {
    /// Each list of sets follows a match that covers them all, so that most lists are skipped in one test.
    lists: [(Match, Vec<Match>); 4],
}

impl Excluded {
    /// The headers that cannot exist with at most `tags` tags and labels, and those that the caller does not
    /// want. Metadata is not looked at.
    pub fn new(tags: usize, unwanted: impl IntoIterator<Item = Match>) -> Excluded {
        let gates = [
            Match::any().with(Field::EthType, ethertype::IPV6),
            // Reserved ports.
            Match::any().with_masked(Field::InPort, 1 << 31, 1 << 31),
            // Lengths in the place of a type.
            Match::any().with_masked(Field::EthType, 0, 0xf800),
            Match::any(),
        ];
        let mut lists = gates.map(|gate| (gate, Vec::new()));
        for set in impossible_apart_from_metadata(tags).into_iter().chain(unwanted) {
            if let Some((_, list)) = lists.iter_mut().find(|(gate, _)| gate.covers(&set)) {
                list.push(set);
            }
        }
        Excluded { lists }
    }

    /// If some layer of this normalised header is excluded: a match around it that holds only excluded headers.
    pub fn find(&self, header: &Header) -> Option<Match> {
        let mut open = self.lists.iter().filter(|(gate, _)| gate.matches(header));
        let outermost = open.find_map(|(_, sets)| sets.iter().find(|set| set.matches(header)));
        outermost.cloned().or_else(|| self.find_inside(header))
    }

    /// Takes off the outermost MPLS or PBB layer, and tests what is left as a frame of its own.
    fn find_inside(&self, header: &Header) -> Option<Match> {
        let outer = header.get(Field::EthType) as u16;
        if !WRAPPERS.contains(&outer) {
            return None;
        }
        let mut unwrapped = Rewrite::default();
        let mut expose = |field, inner| unwrapped.set(field, Value::Input { field: inner, less: 0 });
        let (inner, may_wrap) = match outer {
            ethertype::PBB => (Field::PbbType, &MPLS[..]),
            _ => (Field::MplsPayload, &[][..]),
        };
        expose(Field::EthType, inner);
        if outer == ethertype::PBB {
            let customer = [Field::PbbVlanVid, Field::PbbVlanPcp, Field::PbbVlanStag];
            Field::VLAN_STACK[0].into_iter().zip(customer).for_each(|(field, inner)| expose(field, inner));
            Field::VLAN_STACK[1..].iter().flatten().for_each(|&field| unwrapped.set(field, Value::Const(0)));
        }
        let kind = header.get(inner) as u16;
        let set = if WRAPPERS.contains(&kind) && !may_wrap.contains(&kind) {
            Match::any().with(inner, kind)
        } else {
            unwrapped.pull_back(&self.find(&unwrapped.apply(header))?)?
        };
        Some(set.with(Field::EthType, outer))
    }
}

#[cfg(test)]
mod tests;
