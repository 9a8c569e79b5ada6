//! Probe sets and reach sets, as BDDs that are kept up to date by difference.
//!
//! A rule's *probe set* is every packet that hits it and whose outcome depends on it. In a live network, packets that
//! would plainly break the leak policy are left out. A set is built when it is first wanted.
//!
//! A change can alter the way of only the packets that match the changed rule: its *difference*. An update just notes
//! that. When a set is next wanted, those packets are taken out of it and worked out again.
//!
//! | Part | Its job |
//! |---|---|
//! | `build` | One rule's probe set, from the packets that reach its table. |
//! | `reach` | The packets that reach each table. |
//! | `walk` | Taking a set through one table. |
//! | `piece` | A match with a BDD, and the operations on it. |

mod build;
mod piece;
mod reach;
mod walk;

use std::collections::VecDeque;
use std::sync::Arc;

pub(super) use piece::is_variable;
use piece::{Overflow, Piece, Work, everyday};
use reach::Reach;
use rustc_hash::FxHashMap;
use walk::{Place, Terrain};

use super::context::SearchContext;
use super::judge::Purpose;
use super::layout::Layout;
use super::upkeep::Upkeep;
use crate::model::{Action, Change, Header, Match, PortNo, Rule, RuleKey, TableId};

/// The most differences that are remembered. A set that is older than all of them is built again.
const DIFFERENCES: usize = 256;
/// So is one that more than this many concern, since that is then quicker.
const PATCHES: usize = 32;

/// How large sets may be, in BDD nodes.
#[derive(Clone, Copy, Debug)]
pub struct Caps {
    /// One BDD.
    pub nodes: usize,
    /// The nodes that are visited to build one probe set, or in one call that works on the reach sets.
    pub work: usize,
    /// All the sets that are kept.
    pub room: usize,
}

impl Caps {
    /// For a planner that barriers wait for. A call takes a few milliseconds at most.
    pub const LIVE: Caps = Caps { nodes: 1 << 14, work: 1 << 16, room: 1 << 21 };
    pub const OFFLINE: Caps = Caps { nodes: 1 << 16, work: 1 << 18, room: 1 << 22 };

    fn work(self) -> Work {
        Work { cap: self.nodes, left: self.work }
    }
}

#[derive(Clone, Debug)]
pub struct ProbeSet {
    /// No two have a packet in common.
    pieces: Vec<Piece>,
    is_whole: bool,
}

impl ProbeSet {
    /// If not, it has passed a cap, and is only a subset.
    pub fn is_whole(&self) -> bool {
        self.is_whole
    }

    /// It is right only for an everyday packet, which has at most one VLAN tag or label, and no IPv6 extension header.
    pub fn contains(&self, header: &Header) -> bool {
        self.pieces.iter().any(|piece| piece.contains(header))
    }

    /// Its size in memory, in BDD nodes.
    pub fn weight(&self) -> usize {
        self.pieces.iter().map(Piece::weight).sum()
    }

    /// A match around each part of it that may have a member in `set`, with a way to draw from that part.
    pub(super) fn parts<'a>(
        &'a self,
        set: &'a Match,
    ) -> impl Iterator<Item = (&'a Match, impl Fn(&Match, &Header) -> Option<Header> + 'a)> {
        let overlapping = self.pieces.iter().filter(|piece| piece.within().overlaps(set));
        overlapping.map(|piece| (piece.within(), |set: &Match, like: &Header| piece.draw(set, like)))
    }
}

/// The incoming packets whose way may have changed, from one table on.
#[derive(Clone, Debug, PartialEq)]
struct Difference {
    table: TableId,
    packets: Match,
}

impl Difference {
    fn everything() -> Difference {
        Difference { table: TableId(0), packets: Match::any() }
    }

    fn of(rule: &Rule, upkeep: &Upkeep) -> Option<Difference> {
        Some(Difference { table: rule.table, packets: everyday(&upkeep.layout.on_entry(rule))? })
    }
}

/// Each `u64` is how many differences had been noted when the set was last brought up to date.
pub(super) struct Sets {
    caps: Caps,
    differences: VecDeque<Difference>,
    noted: u64,
    reach: Option<(Reach, u64)>,
    kept: FxHashMap<RuleKey, (ProbeSet, u64)>,
    kept_weight: usize,
}

impl Sets {
    pub fn new(caps: Caps) -> Sets {
        let (differences, noted, reach, kept, kept_weight) = Default::default();
        Sets { caps, differences, noted, reach, kept, kept_weight }
    }

    pub fn set_caps(&mut self, caps: Caps) {
        self.caps = caps;
        if self.kept_weight + self.reach_weight() > caps.room {
            self.clear();
        }
    }

    pub fn clear(&mut self) {
        *self = Sets::new(self.caps);
    }

    fn reach_weight(&self) -> usize {
        self.reach.as_ref().map_or(0, |(reach, _)| reach.weight())
    }

    fn is_unused(&self) -> bool {
        self.reach.is_none() && self.kept.is_empty()
    }

    fn note(&mut self, differences: impl IntoIterator<Item = Difference>) {
        for difference in differences {
            self.differences.push_back(difference);
            self.noted += 1;
            if self.differences.len() > DIFFERENCES {
                self.differences.pop_front();
            }
        }
    }

    /// Takes a change that has been made to the ruleset.
    pub fn note_change(&mut self, change: &Change, upkeep: &Upkeep) {
        match change {
            _ if self.is_unused() => {}
            Change::Rule { before, after } => {
                let Some(rule) = after.as_ref().or(before.as_ref()) else { return };
                self.forget(&RuleKey::of(rule));
                self.note(Difference::of(rule, upkeep));
            }
            Change::Group { before, after } => {
                let Some(group) = after.as_ref().or(before.as_ref()) else { return };
                self.note(upkeep.users(group.id).filter_map(|rule| Difference::of(rule, upkeep)));
            }
            Change::Meter { .. } => {}
        }
    }

    /// Takes a change to a port's state or neighbour, which matters to the rules that output to it or use a group.
    pub fn note_port(&mut self, port: PortNo, upkeep: &Upkeep) {
        let may_mind = |action: &Action| match *action {
            Action::Output { port: output, .. } => output == port,
            _ => matches!(action, Action::Group(_)),
        };
        if !self.is_unused() {
            let rules = upkeep.rules.rules().filter(|rule| rule.instructions.actions().any(may_mind));
            self.note(rules.filter_map(|rule| Difference::of(rule, upkeep)));
        }
    }

    fn forget(&mut self, rule: &RuleKey) -> Option<(ProbeSet, u64)> {
        self.kept.remove(rule).inspect(|(set, _)| self.kept_weight -= set.weight())
    }

    /// The differences since a set was brought up to date, unless some have been forgotten.
    fn since(&self, noted: u64) -> Option<impl Iterator<Item = &Difference> + Clone> {
        let known = self.differences.len().checked_sub(usize::try_from(self.noted - noted).ok()?)?;
        Some(self.differences.range(known..))
    }

    /// Works on the reach sets for a while, and returns whether they are up to date.
    fn tend_reach(&mut self, terrain: &Terrain<'_>, layout: &Layout, spent: &mut usize) -> bool {
        let (Caps { work: allowed, room, .. }, start) = (self.caps, *spent);
        // Opening a difference visits each set once at most, so it needs no cap of its own.
        let fresh_work =
            |is_opening| Work { left: if is_opening { 4 * room } else { allowed }, ..self.caps.work() };
        let (mut reach, mut noted) =
            self.reach.take().map_or((None, 0), |(reach, noted)| (Some(reach), noted));
        let is_done = loop {
            let is_opening = reach.as_ref().is_none_or(Reach::is_settled);
            let mut work = fresh_work(is_opening);
            if let Some(reach) = reach.as_mut().filter(|_| !is_opening) {
                reach.advance(room.saturating_sub(self.kept_weight).max(room / 2), terrain, &mut work);
            } else {
                let leads_on =
                    |difference: &&Difference| layout.leads_beyond(difference.table, difference.table);
                let pending = self.since(noted).filter(|it| it.clone().filter(leads_on).count() <= PATCHES);
                match (reach.as_mut(), pending.map(|pending| (1..).zip(pending).find(|(_, it)| leads_on(it))))
                {
                    (Some(_), Some(None)) => {
                        noted = self.noted;
                        break true;
                    }
                    (Some(reach), Some(Some((count, difference)))) => {
                        reach.reopen(difference, layout, terrain, &mut work);
                        noted += count;
                    }
                    _ => {
                        reach.insert(Reach::default()).reopen(
                            &Difference::everything(),
                            layout,
                            terrain,
                            &mut work,
                        );
                        noted = self.noted;
                    }
                }
            }
            *spent += fresh_work(is_opening).left - work.left;
            if *spent - start >= allowed {
                break false;
            }
        };
        self.reach = reach.map(|reach| (reach, noted));
        is_done
    }

    /// A rule's probe set. `None` means that the reach sets are not ready, and that it should be asked for again.
    ///
    /// The context's alternative must be the ruleset without the rule. The nodes visited are added to `spent`.
    pub fn probe_set(
        &mut self,
        rule: &Arc<Rule>,
        context: SearchContext<'_>,
        purpose: Purpose<'_>,
        spent: &mut usize,
    ) -> Option<ProbeSet> {
        let terrain = Terrain { sides: SearchContext { is_cautious: false, ..context }.sides(), purpose };
        if rule.table != TableId(0) && !self.tend_reach(&terrain, &context.upkeep.layout, spent) {
            return None;
        }
        let (key, mut work) = (RuleKey::of(rule), self.caps.work());
        let on_entry = everyday(&context.upkeep.layout.on_entry(rule));
        let patches = |(set, noted): (ProbeSet, u64)| {
            let packets = self.since(noted)?.filter_map(|it| it.packets.intersect(on_entry.as_ref()?));
            Some((set, packets.collect::<Vec<_>>())).filter(|(_, packets)| packets.len() <= PATCHES)
        };
        let old = self.kept.get(&key).cloned().and_then(patches);
        let patched = old.and_then(|(set, patches)| self.patch(set, patches, rule, &terrain, &mut work).ok());
        *spent += self.caps.work - work.left;
        let set = patched.unwrap_or_else(|| {
            let (mut set, mut work) = (ProbeSet { pieces: Vec::new(), is_whole: true }, self.caps.work());
            set.is_whole = self.add(&mut set.pieces, &Match::any(), rule, &terrain, &mut work).is_ok();
            *spent += self.caps.work - work.left;
            set
        });
        self.forget(&key);
        // A set that is just a match is quicker to find again than to keep.
        let says_more = !set.is_whole || set.pieces.len() != 1 || !set.pieces.iter().all(Piece::is_a_match);
        if says_more && self.kept_weight + self.reach_weight() + set.weight() <= self.caps.room {
            self.kept_weight += set.weight();
            self.kept.insert(key, (set.clone(), self.noted));
        }
        Some(set)
    }

    /// Works out again the packets of some differences.
    fn patch(
        &self,
        mut set: ProbeSet,
        differences: Vec<Match>,
        rule: &Arc<Rule>,
        terrain: &Terrain<'_>,
        work: &mut Work,
    ) -> Result<ProbeSet, Overflow> {
        for packets in differences {
            let left = set.pieces.iter().map(|piece| piece.without(vec![packets.clone()], work).transpose());
            set.pieces = left.flatten().collect::<Result<_, _>>()?;
            self.add(&mut set.pieces, &packets, rule, terrain, work)?;
        }
        // Pieces multiply as a set is patched.
        if set.weight() > self.caps.work { Err(Overflow) } else { Ok(set) }
    }

    /// Adds the part of a rule's probe set that is in `packets`. It fails if it has added only some of that.
    fn add(
        &self,
        pieces: &mut Vec<Piece>,
        packets: &Match,
        rule: &Arc<Rule>,
        terrain: &Terrain<'_>,
        work: &mut Work,
    ) -> Result<(), Overflow> {
        let Some((reach, _)) = self.reach.as_ref().filter(|_| rule.table != TableId(0)) else {
            return build::add_probes(
                pieces,
                rule,
                (&Piece::of(packets.clone()), &Place::start()),
                terrain,
                work,
            );
        };
        let mut ended = if reach.is_whole_at(rule.table) { Ok(()) } else { Err(Overflow) };
        for (piece, place) in reach.at(rule.table) {
            if let Some(piece) = piece.narrow(packets, work)? {
                ended = ended.and(build::add_probes(pieces, rule, (&piece, place), terrain, work));
            }
        }
        ended
    }
}
