//! Faults of one bit in a rule's match, and whether a harmless probe could show them.

// Each test and benchmark uses its own part of this file.
#![allow(dead_code)]

use std::sync::Arc;

use fastrand::Rng;
use flowproof::model::{Change, Field, Match, Rule, VLAN_PRESENT};
use flowproof::probe::{Engine, Query};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    MaskSet,
    MaskCleared,
    ValueFlipped,
}

pub const KINDS: [Kind; 3] = [Kind::MaskSet, Kind::MaskCleared, Kind::ValueFlipped];

#[derive(Clone, Debug)]
pub struct Planted {
    pub rule: Arc<Rule>,
    pub kind: Kind,
    pub field: Field,
    pub bit: u32,
    /// What the switch matches instead.
    pub matches: Match,
}

impl Planted {
    /// Each bit that could go wrong in that way is as likely as any other.
    pub fn random(rule: &Arc<Rule>, kind: Kind, rng: &mut Rng) -> Option<Planted> {
        let is_in_frame = |field| {
            !matches!(field, Field::InPhyPort | Field::Metadata | Field::TunnelId | Field::Ipv6Exthdr)
        };
        let fields = Field::MATCHABLE.iter().copied().filter(|&field| {
            is_in_frame(field) && field.prerequisites().all(|need| rule.matches.guarantees(need))
        });
        let bits = fields.flat_map(|field| (0..field.bits()).map(move |bit| (field, bit))).filter(
            |&(field, bit)| {
                let is_matched = rule.matches.get(field).is_some_and(|(_, mask)| mask >> bit & 1 == 1);
                is_matched != (kind == Kind::MaskSet)
            },
        );
        let (field, bit) = rng.choice(bits.collect::<Vec<_>>())?;
        let ((value, mask), one) = (rule.matches.get(field).unwrap_or_default(), 1 << bit);
        let (value, mask) = match kind {
            Kind::MaskSet => (value | (one * u128::from(rng.bool())), mask | one),
            Kind::MaskCleared => (value, mask & !one),
            Kind::ValueFlipped => (value ^ one, mask),
        };
        let matches = rule.matches.clone().with_masked(field, value, mask);
        // No switch holds a match that lacks a prerequisite.
        let is_sound =
            matches.unmet_prerequisite().is_none() && (field != Field::VlanVid || mask & VLAN_PRESENT != 0);
        is_sound.then(|| Planted { rule: Arc::clone(rule), kind, field, bit, matches })
    }

    pub fn corrupt(&self) -> Arc<Rule> {
        Arc::new(Rule { matches: self.matches.clone(), ..Rule::clone(&self.rule) })
    }

    /// Whether the search, told just what the fault is, finds a harmless probe that shows it.
    pub fn can_be_shown(&self, engine: &Engine) -> bool {
        let alternative = vec![Change::removed(Arc::clone(&self.rule)), Change::added(self.corrupt())];
        engine.answer(&Query { alternative, ..Query::default() }).is_ok()
    }
}
