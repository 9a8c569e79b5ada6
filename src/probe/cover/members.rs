//! Drawing members of a rule's probe set until they have every kind of packet, and each free bit both ways.

use fastrand::Rng;

use super::coverage::{Aims, Facet, Seen};
use super::trial::Trial;
use super::variety::{Caution, moved_into, protocols, safe_values, scrambled, settled};
use crate::model::{Field, Header, Match, PortNo, VLAN_PRESENT};
use crate::pipeline::{forms, run};
use crate::probe::context::SearchContext;
use crate::probe::search::Goal;
use crate::probe::sets::ProbeSet;
use crate::probe::side::PRESENT;

/// How many members are drawn for one aim, and how many known ones are changed to fit it, before it is searched for.
const DRAWS: usize = 10;
const CHANGED: usize = 3;
/// After this many of a field's bits have members but no harmless one, its others are left.
const FAILURES_A_FIELD: usize = 4;
/// The random members for any rule, and for each outcome that a select group gives it, up to a limit.
const RANDOM: usize = 2;
const RANDOM_A_BUCKET: usize = 4;
const MOST_BUCKETS: usize = 16;

/// Why an aim has no packet.
#[derive(PartialEq, Eq)]
enum Lack {
    NoMember,
    NoneFound,
}

pub(super) struct Members<'a, 't> {
    /// Its alternative is the ruleset without the rule.
    context: SearchContext<'a>,
    trial: &'t mut Trial<'a>,
    set: &'t ProbeSet,
    rng: &'t mut Rng,
    /// After this many steps, it searches no more.
    budget: u64,
    found: Vec<Header>,
    seen: Seen,
}

impl<'a, 't> Members<'a, 't> {
    pub fn new(
        context: SearchContext<'a>,
        trial: &'t mut Trial<'a>,
        set: &'t ProbeSet,
        rng: &'t mut Rng,
        budget: u64,
    ) -> Self {
        Members { context, trial, set, rng, budget, found: Vec::new(), seen: Seen::default() }
    }

    fn like(&mut self, hint: &Match, caution: Caution) -> Header {
        let (base, rule) = (self.trial.base, self.trial.rule);
        let mut like = scrambled(base, hint, self.rng);
        if self.trial.purpose.surroundings().is_some() {
            caution.apply(&mut like, base, |field| rule.matches.get(field).is_some());
        }
        like
    }

    /// Narrows a match by one of some choices that overlap it and `within`, the first for preference.
    fn choose(&mut self, set: Match, within: &Match, choices: &[Match], first_odds: u8) -> Option<Match> {
        let mut open: Vec<&Match> =
            choices.iter().filter(|it| it.overlaps(&set) && it.overlaps(within)).collect();
        open.truncate(if self.rng.u8(..4) < first_odds { 1 } else { open.len() });
        if choices.is_empty() { Some(set) } else { set.intersect(self.rng.choice(open)?) }
    }

    fn draw(&mut self, wanted: &Match, hint: &Match) -> Result<Header, Lack> {
        let (set, live, ports) = (self.set, self.trial.purpose.surroundings(), self.trial.ports);
        let has_member =
            |draw: &dyn Fn(&Match, &Header) -> Option<Header>| draw(wanted, self.trial.base).is_some();
        let parts: Vec<_> = set.parts(wanted).filter(|(_, draw)| has_member(draw)).collect();
        self.trial.spent += 1 + set.weight() as u64 / 256;
        for caution in Caution::ALL.into_iter().cycle().take(DRAWS) {
            let Some((within, draw)) = self.rng.choice(&parts) else { break };
            let tags = live.map_or(&[][..], |live| &live.tags);
            let narrow =
                self.choose(wanted.clone(), within, tags, 3).and_then(|it| self.choose(it, within, ports, 0));
            let like = self.like(hint, caution);
            let drawn = narrow.and_then(|narrow| draw(&narrow, &like)).map(|full| settled(&full));
            if let Some(packet) = drawn.filter(|it| wanted.matches(it) && self.trial.shows(it, self.context))
            {
                return Ok(packet);
            }
        }
        // A set has only everyday packets, so it says nothing of a rule whose first probe is another kind.
        let is_proof = parts.is_empty() && set.is_whole() && set.contains(self.trial.base);
        Err(if is_proof { Lack::NoMember } else { Lack::NoneFound })
    }

    /// The fallback for a set that has passed a cap, or of which few members may be sent.
    fn seek(&mut self, wanted: &Match, hint: &Match) -> Option<Header> {
        let known: Vec<Header> =
            self.found.iter().rev().take(CHANGED).chain([self.trial.base]).cloned().collect();
        // With many bits changed at once, fewer packets are needed.
        let fields = wanted.fields().filter_map(|(field, ..)| Some((field, hint.get(field)?)));
        let bold =
            fields.fold(Match::any(), |bold, (field, (value, mask))| bold.with_masked(field, value, mask));
        let sets = bold.intersect(wanted).filter(|bold| bold != wanted).into_iter().chain([wanted.clone()]);
        let changed: Vec<Header> =
            sets.flat_map(|set| known.iter().map(move |it| moved_into(it, &set))).collect();
        let is_good = |packet: &Header| wanted.matches(packet) && self.trial.shows(packet, self.context);
        changed.into_iter().find(is_good).or_else(|| {
            let like = self.like(hint, Caution::Familiar);
            let goal = Goal::hitting(PRESENT, self.trial.rule);
            (self.trial.spent < self.budget).then(|| self.trial.search(wanted, &like, goal, self.context))?
        })
    }

    /// Sees to it that some member is in a match.
    fn need(&mut self, wanted: &Match, hint: &Match) -> Result<(), Lack> {
        if !self.found.iter().any(|packet| wanted.matches(packet) && is_present(wanted, packet)) {
            let packet = match self.draw(wanted, hint) {
                Err(Lack::NoneFound) => self.seek(wanted, hint).ok_or(Lack::NoneFound),
                drawn => drawn,
            }?;
            self.seen.add(&packet);
            self.found.push(packet);
        }
        Ok(())
    }

    /// Members that between them have each port, protocol and carrier, and each free bit both ways.
    pub fn cover(mut self) -> (Vec<Header>, Aims) {
        let (rule, base) = (self.trial.rule, self.trial.base);
        let on_entry = self.context.upkeep.layout.on_entry(rule);
        let ports = self
            .trial
            .ports
            .iter()
            .filter_map(|set| Some((Facet::Port(PortNo(set.exact(Field::InPort)? as u32)), set.clone())));
        let tags = self.trial.purpose.surroundings().into_iter().flat_map(|live| &live.tags);
        let carriers = tags.filter_map(|tag| Some((Facet::Carrier(carrier(tag)?), tag.clone())));
        let protocols = protocols().iter().map(|(name, set)| (Facet::Protocol(name), set.clone()));
        let mut aims = Aims::default();
        aims.kinds.extend(protocols.chain(carriers).chain(ports).filter(|(_, set)| set.overlaps(&on_entry)));
        for (_, set) in &aims.kinds {
            _ = self.need(set, &self.seen.lacking());
        }
        if self.found.is_empty() && self.trial.shows(base, self.context) {
            self.seen.add(base);
            self.found.push(base.clone());
        }
        // A field that only some members have, such as a VLAN priority, comes after the one that brings it.
        for &field in Field::MATCHABLE {
            let free = field.full_mask() & !on_entry.get(field).unwrap_or_default().1;
            if free != 0 && self.seen.has_field(field) {
                self.cover_bits(field, free);
                aims.bits.push((Facet::FreeBits(field), free));
            }
        }
        self.add_random(0);
        (self.found, aims)
    }

    fn cover_bits(&mut self, field: Field, free: u128) {
        let (mut hopeless, mut failures) = (!free, 0);
        let lacking = |seen: &Seen| seen.lacking().get(field).unwrap_or_default();
        // The members that have the field show what else it takes to have it.
        let shape = |packet: &Header| {
            let needs = field.prerequisites();
            needs.fold(Match::any(), |shape, need| {
                shape.with_masked(need.field, packet.get(need.field), need.mask)
            })
        };
        let Some(shape) = self.found.iter().find(|packet| packet.has(field)).map(shape) else { return };
        if let Some(values) = safe_values(field) {
            for &value in values {
                let (wanted, mask) = lacking(&self.seen);
                if !(value ^ wanted) & mask & free != 0 {
                    _ = self.need(&shape.clone().with(field, value), &self.seen.lacking());
                }
            }
            return;
        }
        while failures < FAILURES_A_FIELD {
            let (wanted, mask) = lacking(&self.seen);
            let open = (0..field.bits()).filter(|bit| (mask & !hopeless) >> bit & 1 == 1).collect::<Vec<_>>();
            let Some(bit) = self.rng.choice(open).map(|bit| 1 << bit) else { return };
            let hint = self.seen.lacking().with_masked(field, wanted, mask & !hopeless);
            let set = shape.clone().with_masked(field, wanted, bit);
            // An id means nothing without its tag.
            let tagged = Match::any().with_masked(field, u128::MAX, VLAN_PRESENT & !bit);
            let set = set.intersect(&tagged).filter(|_| field == Field::VlanVid).unwrap_or(set);
            failures += usize::from(self.need(&set, &hint) == Err(Lack::NoneFound));
            hopeless |= bit;
        }
    }

    /// Adds random members: this many, or if a select group takes some, enough for each bucket to be likely to get one.
    fn add_random(&mut self, least: usize) {
        let present = self.context.sides()[PRESENT];
        let outcomes =
            |packet: &Header| forms(&run(&present, packet), MOST_BUCKETS).map_or(MOST_BUCKETS, |it| it.len());
        let outcomes = self.found.iter().chain([self.trial.base]).map(outcomes).max().unwrap_or(1);
        for _ in 0..if outcomes > 1 { RANDOM_A_BUCKET * outcomes } else { least } {
            let drawn = self.draw(&Match::any(), &Match::any()).ok();
            self.found.extend(drawn.filter(|packet| !self.found.contains(packet)));
        }
    }

    pub fn random(mut self) -> Vec<Header> {
        self.add_random(RANDOM);
        self.found
    }
}

/// Whether a packet has every field that a match speaks of. One that it lacks reads as zero.
fn is_present(set: &Match, packet: &Header) -> bool {
    set.fields().all(|(field, ..)| packet.has(field))
}

/// The field that holds a tag's colour. Any other that it has is a prerequisite.
fn carrier(tag: &Match) -> Option<Field> {
    tag.fields().map(|(field, ..)| field).filter(|field| field.oxm().is_some()).last()
}
