//! What a cover set out to try, and how much of that some of its packets do.

use serde::ser::{Serialize, SerializeStruct, Serializer};

use super::variety::varied_fields;
use super::{Bit, Stage};
use crate::model::{Field, Header, Match, PortNo};

/// One respect in which a rule's packets vary.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Facet {
    Port(PortNo),
    Protocol(&'static str),
    /// The field that holds the probe's tag.
    Carrier(Field),
    /// The bits of a field that the rule leaves free. One counts once it has had both values.
    FreeBits(Field),
    /// The different outcomes that its select groups can give.
    Buckets,
    /// The bits of a field that the rule matches.
    NearMisses(Field),
}

impl Facet {
    pub fn stage(self) -> Stage {
        if matches!(self, Facet::NearMisses(_)) { Stage::NearMisses } else { Stage::Members }
    }

    /// A stable name for its kind, and which one of that kind it is.
    fn names(self) -> (&'static str, Option<String>) {
        match self {
            Facet::Port(port) => ("port", Some(port.to_string())),
            Facet::Protocol(name) => ("protocol", Some(name.into())),
            Facet::Carrier(field) => ("carrier", Some(field.name().into())),
            Facet::FreeBits(field) => ("free_bits", Some(field.name().into())),
            Facet::Buckets => ("buckets", None),
            Facet::NearMisses(field) => ("near_misses", Some(field.name().into())),
        }
    }
}

/// How far one facet has been covered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Covered {
    pub facet: Facet,
    pub tried: u16,
    /// There is a packet for these, which has yet to be seen to do as it should.
    pub untried: u16,
    /// No harmless packet was found whose outcome would show a fault in these.
    pub cannot: u16,
}

impl Serialize for Covered {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let ((kind, name), mut entry) = (self.facet.names(), serializer.serialize_struct("Covered", 5)?);
        entry.serialize_field("kind", kind)?;
        entry.serialize_field("name", &name)?;
        entry.serialize_field("tried", &self.tried)?;
        entry.serialize_field("untried", &self.untried)?;
        entry.serialize_field("cannot", &self.cannot)?;
        entry.end()
    }
}

/// The values that each header bit has had, in packets that have its field.
#[derive(Default)]
pub(super) struct Seen {
    zeros: Header,
    ones: Header,
}

impl Seen {
    pub fn add(&mut self, packet: &Header) {
        for field in varied_fields(packet) {
            self.zeros.set(field, self.zeros.get(field) | !packet.get(field));
            self.ones.set(field, self.ones.get(field) | packet.get(field));
        }
    }

    fn both_ways(&self, field: Field) -> u128 {
        self.zeros.get(field) & self.ones.get(field)
    }

    pub fn has_field(&self, field: Field) -> bool {
        self.zeros.get(field) | self.ones.get(field) != 0
    }

    /// The bits that have had one value only, each with the other.
    pub fn lacking(&self) -> Match {
        let mut lacking = Match::any();
        for (at, (zeros, ones)) in self.zeros.0.into_iter().zip(self.ones.0).enumerate() {
            lacking.set_bits(at, u64::MAX, zeros, zeros ^ ones);
        }
        lacking
    }
}

/// What one stage of a rule's cover sets out to try.
#[derive(Clone, Debug, Default)]
pub struct Aims {
    /// Each of these is tried by any one packet in its match.
    pub(super) kinds: Vec<(Facet, Match)>,
    /// For free bits and near misses, each field's bits.
    pub(super) bits: Vec<(Facet, u128)>,
}

impl Aims {
    /// The coverage that some packets give. Each comes with its flipped bit, and whether it has been tried.
    pub fn coverage(&self, cases: impl Iterator<Item = (Header, Option<Bit>, bool)>) -> Vec<Covered> {
        let cases: Vec<_> = cases.collect();
        let [tried, planned] = [true, false].map(|only_tried| {
            let cases = cases.iter().filter(|(.., is_tried)| *is_tried || !only_tried);
            let mut seen = Seen::default();
            cases.clone().for_each(|(packet, ..)| seen.add(packet));
            let kinds = self
                .kinds
                .iter()
                .map(|(_, set)| cases.clone().any(|(packet, ..)| set.matches(packet)).into());
            let bits = self.bits.iter().map(|&(facet, bits)| match facet {
                Facet::FreeBits(field) => (seen.both_ways(field) & bits).count_ones() as u16,
                _ => cases
                    .clone()
                    .filter(|(_, bit, _)| bit.is_some_and(|bit| Facet::NearMisses(bit.field) == facet))
                    .count() as u16,
            });
            kinds.chain(bits).collect::<Vec<u16>>()
        });
        let totals = self.kinds.iter().map(|&(facet, _)| (facet, 1));
        let totals = totals.chain(self.bits.iter().map(|&(facet, bits)| (facet, bits.count_ones() as u16)));
        let covered = |((facet, total), (tried, planned)): ((Facet, u16), (u16, u16))| Covered {
            facet,
            tried,
            untried: planned - tried,
            cannot: total - planned,
        };
        totals.zip(tried.into_iter().zip(planned)).map(covered).collect()
    }
}
