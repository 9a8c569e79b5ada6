//! Near misses: packets that a rule would take if it ignored one bit of its match.

use std::sync::Arc;

use fastrand::Rng;

use super::coverage::{Aims, Facet};
use super::trial::Trial;
use super::variety::{filled, moved_into};
use super::{Bit, Case};
use crate::model::{Change, Field, Header, Match, Rule};
use crate::probe::context::SearchContext;
use crate::probe::search::Goal;
use crate::probe::side::ALTERNATIVE;

impl Bit {
    /// Every bit that a rule matches.
    pub fn all_of(rule: &Rule) -> impl Iterator<Item = Bit> {
        rule.matches.fields().flat_map(|(field, _, mask)| {
            (0..field.bits() as u8)
                .filter(move |index| mask >> index & 1 == 1)
                .map(move |index| Bit { field, index })
        })
    }

    pub fn mask(self) -> u128 {
        1 << self.index
    }

    /// The rule that takes the packets which differ from this one's in just this bit, and does the same with them.
    pub fn flipped_in(self, rule: &Rule) -> Arc<Rule> {
        let (value, mask) = rule.matches.get(self.field).unwrap_or_default();
        let matches = rule.matches.clone().with_masked(self.field, value ^ self.mask(), mask);
        Arc::new(Rule { matches, idle_timeout: 0, hard_timeout: 0, ..rule.clone() })
    }
}

/// A near miss for each bit that has one. `hits` are some packets that hit the rule. It searches only until `budget`
/// steps are spent, and takes the bits in a random order, so that the next time others come first.
pub(super) fn near_misses(
    hits: &[Header],
    context: SearchContext<'_>,
    trial: &mut Trial<'_>,
    rng: &mut Rng,
    budget: u64,
) -> (Vec<Case>, Aims) {
    let rule = trial.rule;
    let mut bits: Vec<Bit> = Bit::all_of(rule).collect();
    rng.shuffle(&mut bits);
    let mut cases = Vec::new();
    for bit in bits {
        let wider = bit.flipped_in(rule);
        let alternative = [Change::added(Arc::clone(&wider))];
        let context = SearchContext { alternative: &alternative, ..context };
        let flip = |hit: &Header| {
            moved_into(hit, &Match::any().with_masked(bit.field, !hit.get(bit.field), bit.mask()))
        };
        // Without its prerequisite, a field that the rule matches is not there.
        let packet = wider.matches.unmet_prerequisite().is_none().then(|| {
            hits.iter().map(flip).find(|packet| trial.shows(packet, context)).or_else(|| {
                let like = flip(trial.base).with(Field::Metadata, 0u8);
                let goal = Goal::hitting(ALTERNATIVE, &wider);
                (trial.spent < budget).then(|| trial.search(&Match::any(), &filled(&like), goal, context))?
            })
        });
        cases.extend(packet.flatten().map(|packet| Case { packet, flipped: Some(bit) }));
    }
    cases.sort_by_key(|case| case.flipped);
    let bits = rule.matches.fields().map(|(field, _, mask)| (Facet::NearMisses(field), mask)).collect();
    (cases, Aims { bits, ..Aims::default() })
}
