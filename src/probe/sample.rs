//! From a sample to a packet.
//!
//! The solver gives every field a value, so its sample may have both a TCP port and an ARP address. The packet
//! that it stands for has only the fields whose prerequisites hold.

use std::cell::RefCell;
use std::sync::LazyLock;

use super::solver::field_at;
use crate::model::{Field, Header, Match, ethertype};
use crate::pipeline::domain::WRAPPERS;

/// The bits that decide which fields a packet has.
static SHAPE: LazyLock<Header> = LazyLock::new(|| {
    let mut shape = Header::default().with(Field::PbbType, u16::MAX).with(Field::MplsPayload, u16::MAX);
    for need in Field::ALL.iter().filter_map(|field| field.prerequisite()) {
        shape.set(need.field, shape.get(need.field) | need.mask);
    }
    shape
});

fn masked(header: &Header, mask: &Header) -> Header {
    Header(std::array::from_fn(|at| header.0[at] & mask.0[at]))
}

/// The packet that a sample stands for: it has one ingress port, and is normalised.
pub(super) fn realise(sample: &Header) -> Header {
    thread_local! {
        /// The bits that survive in each recent shape. Working them out costs more than a table lookup.
        static RECENT: RefCell<Vec<(Header, Header)>> = const { RefCell::new(Vec::new()) };
    }
    let shape = masked(sample, &SHAPE);
    let real = RECENT.with_borrow_mut(|recent| {
        let at = recent.iter().position(|(known, _)| *known == shape).unwrap_or_else(|| {
            let fields = Field::ALL.iter().filter(|&&field| shape.has(field));
            let kept = fields.fold(Header::default(), |kept, &field| kept.with(field, u128::MAX));
            recent.truncate(31);
            recent.push((shape, kept));
            recent.len() - 1
        });
        recent[..=at].rotate_right(1);
        masked(sample, &recent[0].1)
    });
    real.arriving_on(sample.in_port())
}

/// For a sample that [`realise`] moved into or out of `set`: a match around it that holds no real packet.
pub(super) fn unreal(sample: &Header, real: &Header, set: &Match) -> Match {
    let as_sampled = |around: Match, field, mask| around.with_masked(field, sample.get(field), mask);
    let mut moved = set.words().iter().map(|word| {
        let at = usize::from(word.index);
        (at, (sample.0[at] ^ real.0[at]) & word.mask)
    });
    let Some((at, bits)) = moved.find(|&(_, bits)| bits != 0) else { return set.clone() };
    let (field, bit) = (field_at(at, bits.ilog2()), 1 << bits.ilog2());
    let mut around = Match::any();
    around.set_bits(at, bit, sample.0[at], bit);
    if field == Field::InPhyPort {
        return as_sampled(around, Field::InPort, u128::from(bit >> field.place().1));
    }
    // One differing bit for each value that would bring the field into being. Naming the sample's whole value
    // would leave the solver to rule out all the others one by one.
    let unlike = |around: Match, field, mask: u128, values: &[u128]| {
        let bits = values.iter().filter_map(|value| ((sample.get(field) ^ value) & mask).checked_ilog2());
        as_sampled(around, field, bits.fold(0, |bits, bit| bits | 1 << bit))
    };
    for need in field.prerequisites() {
        if need.field != Field::EthType {
            if !need.values.contains(&(sample.get(need.field) & need.mask)) {
                return unlike(around, need.field, need.mask, need.values);
            }
        } else if !sample.layers().any(|layer| need.values.contains(&layer.into())) {
            let mut layer = Field::EthType;
            for kind in sample.layers().take(sample.layers().count() - 1) {
                around = around.with(layer, kind);
                layer = if kind == ethertype::PBB { Field::PbbType } else { Field::MplsPayload };
            }
            return unlike(around, layer, need.mask, &[need.values, &WRAPPERS.map(u128::from)].concat());
        }
    }
    around
}
