//! Finding which packets fail, by changing a failed probe in ways that should make no difference.
//!
//! Each *variant* meets the same rules as the failed probe. The first has every free bit flipped, and a few more have
//! another protocol. If they fail too, the fault is not in any of those bits. A variant that passes has its bits split
//! into groups, each of which is tried alone, down to the single bits that matter.
//!
//! A select group hashes a packet, so every bit matters there. Random variants then show which buckets work.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::sync::Arc;

use fastrand::Rng;
use rustc_hash::FxHashMap;

use super::observed::Observation;
use crate::model::{Change, Field, Header, Match, Rule, VLAN_PRESENT};
use crate::probe::variety::{self, moved_into, protocols, safe_values};
use crate::probe::{Query, cut_short};
use crate::proxy::subject::Packed;
use crate::proxy::verify::env::Env;
use crate::proxy::verify::expected::Expected;
use crate::proxy::verify::predict::{Aim, Prediction, passage_without, predict};

/// The most variants that are looked at, and that are sent.
const LOOKS: usize = 1024;
const SENT: usize = 256;
/// Into how many groups the bits of a variant that passes are split.
const GROUPS: usize = 8;
/// The most other ingress ports that are tried once the fault is known to be partial.
const PORTS: usize = 16;
/// The random variants for a select group: at first, and for each of its outcomes once one has passed.
const FIRST_RANDOM: usize = 12;
const RANDOM_AN_OUTCOME: usize = 16;

/// The bits to flip in each of some fields.
type Flips = Vec<(Field, u128)>;

enum Variant {
    Flipped(Flips),
    Other(Box<Header>),
}

pub struct Narrowing {
    failed: Header,
    path: Vec<Arc<Rule>>,
    /// For each of those rules, whether the failed probe would show its loss. A variant has to as well.
    shows_loss: Vec<bool>,
    /// How many outcomes it may have.
    outcomes: usize,
    free: Flips,
    waiting: VecDeque<Variant>,
    sent: FxHashMap<Packed, Flips>,
    /// How many variants have been looked at, and how many of those could be sent.
    looks: usize,
    offers: usize,
    /// Whether a variant has passed.
    is_partial: bool,
}

/// For each rule on a probe's way, whether the probe would show its loss. Also whether a host could then take it in.
fn losses(prediction: &Prediction, expected: &Expected, env: &Env<'_>) -> (Vec<bool>, bool) {
    let Prediction { header, view, path, .. } = prediction;
    let losses: Vec<_> = path.iter().map(|rule| passage_without(header, rule, expected, env)).collect();
    let views = || losses.iter().map(|loss| loss.view.as_ref());
    let may_leak = view.leaks || views().any(|loss| loss.is_none_or(|loss| loss.leaks));
    let rules = path.iter().chain(losses.iter().flat_map(|loss| &loss.path));
    let shows = views().map(|loss| loss.is_some_and(|loss| view.proof_against(loss).is_some()));
    (shows.collect(), may_leak && variety::may_be_received(header, rules))
}

/// Queries for probes that leave out one rule on a failed probe's way, and otherwise differ from it as little as they
/// can. If another of its rules fails for just such packets, these fail too.
pub fn detours(failed: &Prediction) -> impl Iterator<Item = (Query, Match)> {
    let Prediction { header, path, .. } = failed;
    let may_refresh = failed.idle_rule();
    path.iter().flat_map(move |avoided| {
        let keeping = |is_kept: &dyn Fn(Field) -> bool| {
            let fields = variety::varied_fields(header).chain([Field::InPort]);
            let kept = fields.filter(|&field| avoided.matches.get(field).is_none() || is_kept(field));
            let kept = kept.filter(|field| {
                field
                    .prerequisites()
                    .all(|need| avoided.matches.get(need.field).is_none() || is_kept(need.field))
            });
            kept.fold(Match::any(), |kept, field| kept.with(field, header.get(field)))
        };
        let mut sets = vec![
            keeping(&|field| field == Field::InPort || safe_values(field).is_some()),
            keeping(&|_| false),
        ];
        sets.dedup();
        let others = path.iter().filter(|rule| !rule.same_entry(avoided));
        let changes =
            others.flat_map(|rule| cut_short(rule).into_iter().chain([Change::removed(Arc::clone(rule))]));
        changes.flat_map(move |change| {
            let query = Query {
                alternative: vec![change],
                avoid: vec![Arc::clone(avoided)],
                may_refresh: may_refresh.cloned(),
            };
            sets.clone().into_iter().map(move |set| (query.clone(), set))
        })
    })
}

fn split(flips: Flips, groups: usize) -> Vec<Flips> {
    match flips[..] {
        [(field, bits)] => {
            let bits: Vec<u128> = (0..128).map(|at| bits & 1 << at).filter(|&bit| bit != 0).collect();
            let chunks = bits.chunks(bits.len().div_ceil(groups).max(1)).filter(|_| bits.len() > 1);
            chunks.map(|chunk| vec![(field, chunk.iter().sum())]).collect()
        }
        _ => flips.chunks(flips.len().div_ceil(groups).max(1)).map(<[_]>::to_vec).collect(),
    }
}

impl Narrowing {
    pub fn new(failed: &Prediction, expected: &Expected, env: &Env<'_>) -> Narrowing {
        let (header, path) = (&failed.header, &failed.path);
        let tag = expected.surroundings().tags.iter().find(|tag| tag.matches(header));
        let free = variety::varied_fields(header).filter(|&field| safe_values(field).is_none()).filter_map(
            |field| {
                let fixed = path.iter().map(|rule| &rule.matches).chain(tag).filter_map(|set| set.get(field));
                let free = fixed.fold(variety::flippable(field, header), |free, (_, mask)| free & !mask);
                (free != 0).then_some((field, free))
            },
        );
        let mut narrowing = Narrowing {
            failed: header.clone(),
            path: path.clone(),
            shows_loss: losses(failed, expected, env).0,
            outcomes: failed.view.forms.len(),
            free: free.collect(),
            waiting: VecDeque::new(),
            sent: FxHashMap::default(),
            looks: 0,
            offers: 0,
            is_partial: false,
        };
        if narrowing.outcomes > 1 {
            narrowing.add_random(0..FIRST_RANDOM);
        } else {
            narrowing.waiting.push_back(Variant::Flipped(narrowing.free.clone()));
            narrowing.add_other_kinds(1);
        }
        narrowing
    }

    fn flipped(&self, flips: &Flips) -> Header {
        let flip = |header: Header, &(field, bits): &(Field, u128)| {
            header.with(field, self.failed.get(field) ^ bits)
        };
        flips.iter().fold(self.failed.clone(), flip)
    }

    fn add_random(&mut self, seeds: std::ops::Range<usize>) {
        for mut rng in seeds.map(|seed| Rng::with_seed(seed as u64)) {
            // Half of them leave the IP addresses alone, for a probe that may leak.
            let keeps_addresses = rng.bool();
            let free =
                self.free.iter().filter(|(field, _)| !keeps_addresses || !variety::ADDRESSES.contains(field));
            let flips = free.map(|&(field, bits)| (field, bits & rng.u128(..))).collect();
            self.waiting.push_back(Variant::Other(Box::new(self.flipped(&flips))));
        }
    }

    /// Adds variants with a VLAN tag or none, and up to this many with other values in each field that names a protocol.
    fn add_other_kinds(&mut self, most: usize) {
        let failed = &self.failed;
        let mut sets =
            vec![Match::any().with_masked(Field::VlanVid, !failed.get(Field::VlanVid), VLAN_PRESENT)];
        for field in variety::varied_fields(failed) {
            let own = failed.get(field);
            let mut others: Vec<u128> =
                safe_values(field).into_iter().flatten().copied().filter(|&it| it != own).collect();
            others.sort_by_key(|value| Reverse((value ^ own).count_ones()));
            sets.extend(others.into_iter().take(most).map(|value| Match::any().with(field, value)));
        }
        sets.extend(protocols().iter().filter(|_| most > 1).map(|(_, set)| set.clone()));
        let others = sets.iter().map(|set| Variant::Other(Box::new(moved_into(failed, set))));
        self.waiting.extend(others.collect::<Vec<_>>());
    }

    pub fn has_work(&self) -> bool {
        !self.waiting.is_empty() && self.looks < LOOKS && self.offers < SENT
    }

    /// Looks at the next variant, and returns it if it is to be measured.
    pub fn step(&mut self, expected: &Expected, env: &Env<'_>) -> Option<Packed> {
        let (header, flips) = match self.waiting.pop_front()? {
            Variant::Flipped(flips) => (self.flipped(&flips), flips),
            Variant::Other(header) => (*header, Vec::new()),
        };
        self.looks += 1;
        if !self.is_variant(&header, expected, env) {
            self.waiting.extend(split(flips, 2).into_iter().map(Variant::Flipped));
            return None;
        }
        self.offers += 1;
        self.sent.insert(Packed::new(&header), flips);
        Some(Packed::new(&header))
    }

    fn shows_as_much(&self, shows_loss: &[bool]) -> bool {
        shows_loss.iter().zip(&self.shows_loss).all(|(ours, needed)| *ours || !needed)
    }

    fn is_variant(&self, header: &Header, expected: &Expected, env: &Env<'_>) -> bool {
        let is_new = *header != self.failed && !variety::is_odder(header, &self.failed, false);
        let prediction = is_new.then(|| predict(header, &Aim::Diagnose, expected, env).ok()).flatten();
        prediction.filter(|it| it.path == self.path).is_some_and(|prediction| {
            let (shows_loss, may_be_received) = losses(&prediction, expected, env);
            let is_named = |field| self.path.iter().any(|rule| rule.matches.get(field).is_some());
            self.shows_as_much(&shows_loss)
                && !(may_be_received && variety::has_strange_address(header, &self.failed, is_named))
        })
    }

    /// Takes any observation of the diagnosis.
    pub fn take(&mut self, observation: &Observation, expected: &Expected, env: &Env<'_>) {
        let Prediction { header, path, .. } = &observation.prediction;
        let flips = self.sent.remove(&Packed::new(header));
        // From the port that its rule outputs to, a probe passes whether or not the rule is there.
        let is_from_elsewhere = || {
            *path == self.path
                && header.in_port() != self.failed.in_port()
                && self.shows_as_much(&losses(&observation.prediction, expected, env).0)
        };
        if !observation.has_passed() || flips.is_none() && !is_from_elsewhere() {
            return;
        }
        self.waiting.extend(split(flips.unwrap_or_default(), GROUPS).into_iter().map(Variant::Flipped));
        if std::mem::replace(&mut self.is_partial, true) {
        } else if self.outcomes > 1 {
            self.add_random(FIRST_RANDOM..(RANDOM_AN_OUTCOME * (self.outcomes + 2)).min(SENT));
        } else {
            self.add_other_kinds(usize::MAX);
            let ports = expected.surroundings().ports.keys().filter(|port| port.is_physical()).take(PORTS);
            self.waiting
                .extend(ports.map(|&port| Variant::Other(Box::new(self.failed.clone().arriving_on(port)))));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn flips_are_split_by_field_and_then_by_bit_and_a_single_bit_is_the_end() {
        let (source, port) = ((Field::Ipv4Src, 0xf0), (Field::TcpDst, 1));
        assert_eq!(split(vec![source, port], 8), [[source], [port]]);
        assert_eq!(split(vec![source], 2), [[(Field::Ipv4Src, 0x30)], [(Field::Ipv4Src, 0xc0)]]);
        assert!(split(vec![port], 8).is_empty() && split(Vec::new(), 8).is_empty());
    }
}
