//! From a set of packets that differ to a few that show how, each checked by running it.

use std::sync::Arc;

use rustc_hash::FxHashSet;

use super::agreement::Homonyms;
use super::diagram::{Bounded, Diagram, Node};
use super::order::ORDER;
use super::outcomes::unknown;
use super::sampler::{Sampler, awkward};
use super::{Difference, Listing, Side, Undecided, Verdict};
use crate::model::{Field, Group, GroupId, Header, Match, Notation, Rule, TableId, VLAN_PRESENT};
use crate::packet;
use crate::pipeline::{Step, Tables, Trace, trace};

/// How many samples may fail their check before the search gives up.
const MAX_REJECTED: usize = 64;

pub struct Witnesses<'a> {
    pub diagram: &'a mut Diagram,
    pub sampler: &'a mut Sampler,
    pub sides: [&'a Listing<'a>; 2],
    pub homonyms: &'a Homonyms,
}

impl Witnesses<'_> {
    /// Explains up to `wanted` differences. Each leaf of `differing` is one pair of outcomes.
    ///
    /// One changed rule can alter hundreds of paths. So that it does not crowd out the next, each witness
    /// first sets aside all traffic of the rules at which its paths part, and that is returned to afterwards.
    pub fn find(mut self, differing: Node, wanted: usize) -> Bounded<Verdict> {
        let (mut differences, mut rejected) = (Vec::new(), Vec::new());
        let awkward = self.diagram.union(&awkward())?;
        let ordinary = self.diagram.without(differing, awkward)?;
        // Where to look, in order: new causes, more of the same, and awkward packets of traffic not yet shown.
        let (mut fresh, mut unexplained, mut unlisted) = (ordinary, ordinary, differing);
        let mut explain = || loop {
            let pools = [fresh, unexplained, unlisted].into_iter();
            let mut samples = pools.map(|pool| self.sampler.sample(self.diagram, pool));
            let sample = samples.find_map(Bounded::transpose).transpose()?;
            let Some((packet, leaf)) = sample else { return Ok(!rejected.is_empty()) };
            if differences.len() == wanted || rejected.len() == MAX_REJECTED {
                return Ok(true);
            }
            let traces = self.sides.map(|side| trace(side, &packet));
            let paths = traces.each_ref().map(incoming_matches);
            let traffic = |skip, take| {
                let matches = paths.iter().flat_map(|path| path.iter().skip(skip).take(take));
                matches.fold(Match::any(), |all, next| all.intersect(next).unwrap_or(all))
            };
            let parting = self.diagram.cube(&traffic(shared_length(&traces), 1))?;
            fresh = self.diagram.without(fresh, parting)?;

            let cube = self.diagram.cube(&traffic(0, usize::MAX))?;
            let nearby = self.diagram.within(differing, cube)?;
            let alike =
                self.diagram.map(nearby, &mut |other| if other == leaf { Node::ALL } else { Node::NONE })?;
            unexplained = self.diagram.without(unexplained, alike)?;
            unlisted = self.diagram.without(unlisted, alike)?;

            let [a, b] = traces;
            let differs =
                a.outcome != b.outcome || a.outcome.iter().any(|effect| self.homonyms.taints(effect));
            match packet::build(&packet, &[]) {
                Ok(frame) if differs && unknown(a.outcome.iter().chain(&b.outcome)).is_none() => {
                    let traffic = self.narrow(traffic(0, usize::MAX), alike)?;
                    let cube = self.diagram.cube(&traffic)?;
                    unlisted = self.diagram.without(unlisted, cube)?;
                    let rest = self.diagram.without(cube, differing)?;
                    // Packets with a full stack of tags may be unknown, and are no exception worth a mention.
                    let full = self.diagram.cube(&Match::any().with_masked(
                        Field::Vlan4Vid,
                        VLAN_PRESENT,
                        VLAN_PRESENT,
                    ))?;
                    let rest = self.diagram.without(rest, full)?;
                    let whole = self.sampler.sample(self.diagram, rest)?.is_none();
                    differences.push(Difference { witness: packet, frame, traffic, whole, a, b });
                }
                _ => rejected.push(packet),
            }
        };
        let more: Bounded<bool> = explain();
        Ok(match rejected.pop() {
            _ if !differences.is_empty() => Verdict::Different { differences, more: more.unwrap_or(true) },
            Some(packet) => Verdict::Unknown(Undecided::Unconfirmed(packet.into())),
            None => more.map(|_| Verdict::Equivalent)?,
        })
    }

    /// Adds to a match the whole fields and address prefixes that all packets of a set have in common.
    fn narrow(&mut self, mut traffic: Match, set: Node) -> Bounded<Match> {
        // A bit is common if no path skips it or takes both of its values.
        let mut taken = vec![[false; 2]; ORDER.places.len()];
        let mut skips = vec![0i64; ORDER.places.len() + 1];
        let (mut seen, mut edges) = (FxHashSet::default(), vec![(0, set)]);
        while let Some((from, node)) = edges.pop() {
            let var = self.diagram.var(node);
            let at = usize::from(var).min(ORDER.places.len());
            skips[from] += 1;
            skips[at] -= 1;
            if node.value().is_none() && seen.insert(node) {
                self.diagram.spend(1)?;
                for (side, child) in self
                    .diagram
                    .split(node, var)
                    .into_iter()
                    .enumerate()
                    .filter(|&(_, child)| child != Node::NONE)
                {
                    taken[at][side] = true;
                    edges.push((at + 1, child));
                }
            }
        }
        let (mut common, mut skipping) = (Match::any(), 0);
        for ((place, [zero, one]), skip) in ORDER.places.iter().zip(taken).zip(skips) {
            skipping += skip;
            if skipping == 0 && zero != one {
                common.set_bits(place.word, 1 << place.bit, u64::from(one) << place.bit, 1 << place.bit);
            }
        }
        for (field, value, mask) in common.fields() {
            let free = field.full_mask() ^ mask;
            let prefix = matches!(field.notation(), Notation::Ipv4 | Notation::Ipv6)
                && free & free.wrapping_add(1) == 0;
            let presence = field == Field::VlanVid && mask == VLAN_PRESENT;
            if (free == 0 || prefix || presence) && field.oxm().is_some() {
                traffic.set(field, value, mask);
            }
        }
        Ok(traffic)
    }
}

/// For how many rules two paths match and act alike, whatever their tables and priorities.
fn shared_length([a, b]: &[Trace; 2]) -> usize {
    let alike = |(a, b): &(&Arc<Rule>, &Arc<Rule>)| {
        let (x, y) = (&a.instructions, &b.instructions);
        a.matches == b.matches
            && (&x.apply, &x.write, x.goto.is_some()) == (&y.apply, &y.write, y.goto.is_some())
    };
    a.path.iter().zip(&b.path).take_while(alike).count()
}

/// The match of each rule that a packet hit, in terms of the packet that entered the switch.
fn incoming_matches(trace: &Trace) -> Vec<Match> {
    let pulled_back =
        |step: &Step| Some(step.state.pull_back(&step.rule.as_ref()?.matches).unwrap_or_default());
    trace.steps.iter().filter_map(pulled_back).collect()
}

/// A ruleset in which one rule wins its ties.
struct Favouring<'a>(&'a Listing<'a>, &'a Arc<Rule>);

impl Tables for Favouring<'_> {
    fn lookup(&self, table: TableId, header: &Header) -> Option<&Arc<Rule>> {
        if table == self.1.table { Some(self.1) } else { self.0.lookup(table, header) }
    }

    fn group(&self, id: GroupId) -> Option<&Group> {
        self.0.group(id)
    }
}

/// Why a packet's outcome under one ruleset is not known, if it is not: it hits a rule that the model cannot
/// follow, or it matches a tied rule that would give another outcome.
pub fn why_undecided(side: Side, listing: &Listing, packet: &Header) -> Option<Undecided> {
    let usual = trace(listing, packet);
    let unmodelled = |trace: &Trace| {
        trace.steps.iter().find_map(|step| {
            let why = unknown(&step.effects)?.clone();
            Some(Undecided::Unmodelled { side, rule: step.rule.clone()?, why })
        })
    };
    unmodelled(&usual).or_else(|| {
        let mut ties = usual.path.iter().zip(&usual.steps).flat_map(|(rule, step)| {
            listing.tables[&step.table].hits(&step.header).into_iter().skip(1).map(move |tied| (rule, tied))
        });
        ties.find_map(|(rule, tied)| {
            let other = trace(&Favouring(listing, tied), packet);
            let overlap = || Undecided::Overlap {
                side,
                rules: [rule, tied].map(Arc::clone),
                packet: packet.clone().into(),
            };
            unmodelled(&other).or_else(|| (other.outcome != usual.outcome).then(overlap))
        })
    })
}
