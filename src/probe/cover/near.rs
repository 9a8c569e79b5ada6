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

/// The most packets from which near misses are made without a search.
const MODELS: usize = 6;

fn flip(packet: &Header, bit: Bit) -> Header {
    moved_into(packet, &Match::any().with_masked(bit.field, !packet.get(bit.field), bit.mask()))
}

struct NearMisses<'a, 't> {
    context: SearchContext<'a>,
    trial: &'t mut Trial<'a>,
    /// Packets that match the rule. One that gives a near miss for one bit usually does for its neighbours.
    models: Vec<Header>,
    cases: Vec<Case>,
}

impl NearMisses<'_, '_> {
    /// Looks for a bit's near miss, with a search of up to `steps`. Returns whether more steps might find one.
    fn is_hard(&mut self, bit: Bit, steps: u64) -> bool {
        let wider = bit.flipped_in(self.trial.rule);
        let alternative = [Change::added(Arc::clone(&wider))];
        let context = SearchContext { alternative: &alternative, budget: steps, ..self.context };
        let mut packet =
            self.models.iter().map(|model| flip(model, bit)).find(|packet| self.trial.shows(packet, context));
        let before = self.trial.spent;
        if packet.is_none() && steps > 0 {
            let like = filled(&flip(self.trial.base, bit).with(Field::Metadata, 0u8));
            packet = self.trial.search(&Match::any(), &like, Goal::hitting(ALTERNATIVE, &wider), context);
            self.models.extend(packet.iter().map(|packet| flip(packet, bit)));
            self.models.drain(..self.models.len().saturating_sub(MODELS));
        }
        let is_hard = packet.is_none() && self.trial.spent - before >= steps;
        self.cases.extend(packet.map(|packet| Case { packet, flipped: Some(bit) }));
        is_hard
    }
}

/// A near miss for each bit that has one. `hits` are some packets that hit the rule.
///
/// Short searches go on until `budget` steps are spent, and then one bit that is left gets as many again. The bits are
/// taken in a random order, so that the next time others come first.
pub(super) fn near_misses<'a>(
    hits: Vec<Header>,
    context: SearchContext<'a>,
    trial: &mut Trial<'a>,
    rng: &mut Rng,
    budget: u64,
) -> (Vec<Case>, Aims) {
    let rule = trial.rule;
    // Without its prerequisite, a field that the rule matches is not there.
    let is_sound = |bit: &Bit| bit.flipped_in(rule).matches.unmet_prerequisite().is_none();
    let mut bits: Vec<Bit> = Bit::all_of(rule).filter(is_sound).collect();
    rng.shuffle(&mut bits);
    let mut near = NearMisses { context, trial, models: hits, cases: Vec::new() };
    bits.retain(|&bit| near.is_hard(bit, if near.trial.spent < budget { context.budget } else { 0 }));
    let known = near.cases.len();
    if bits.pop().is_some_and(|bit| !near.is_hard(bit, budget)) && near.cases.len() > known {
        bits.into_iter().for_each(|bit| _ = near.is_hard(bit, 0));
    }
    near.cases.sort_by_key(|case| case.flipped);
    let bits = rule.matches.fields().map(|(field, _, mask)| (Facet::NearMisses(field), mask)).collect();
    (near.cases, Aims { bits, ..Aims::default() })
}
