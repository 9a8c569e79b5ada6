//! What an answer depends on, so that an update can tell whether it has to be found again.
//!
//! An answer is a rule's probe, or a proof that it has none. It has up to four kinds of dependency:
//!
//! | Kind | What it holds | The answer is found again when |
//! |---|---|---|
//! | [`PacketDependencies`] | Each packet of the answer, as each table saw it | a rule that the packet matches comes or goes |
//! | [`SearchDependencies`] | The packets that a failed search tried in other tables | a rule that overlaps them comes or goes |
//! | [`OwnTableDependency`] | Which changes in the rule's own table matter | there is such a change |
//! | [`Consulted`] | The groups and port states that were read | one of them changes |
//!
//! They are kept for every rule of every switch, so [`Dependencies`] packs them into a single run of words.

use std::sync::Arc;

use smallvec::SmallVec;

use super::review::Shortfall;
use super::side::Consulted;
use crate::model::{Field, Header, Match, Rule, TableId, WORDS};

const _: () = assert!(WORDS <= 32, "an entry lists its words in 32 bits");

/// The commonest change names a host, which hardly any probe does. A filter on these spares reading each probe.
const STATIONS: [Field; 2] = [Field::EthSrc, Field::EthDst];
const STATION_BITS: u64 = 11;

/// The filter's bit for the address in a header word.
fn station_bit(field: Field, word: u64) -> u64 {
    1 << ((word >> field.place().1 & field.full_mask() as u64) % STATION_BITS)
}

/// The first word of an entry: the tables that it is for, the lowest priority that counts, and which words of
/// a header follow.
#[derive(Clone, Copy)]
struct Head {
    first: TableId,
    last: TableId,
    floor: u16,
    words: u32,
}

impl Head {
    fn pack(self) -> u64 {
        let place = u64::from(self.first.0) << 24 | u64::from(self.last.0) << 16 | u64::from(self.floor);
        place << 32 | u64::from(self.words)
    }

    fn unpack(word: u64) -> Head {
        let (first, last) = (TableId((word >> 56) as u8), TableId((word >> 48) as u8));
        Head { first, last, floor: (word >> 32) as u16, words: word as u32 }
    }

    fn concerns(self, rule: &Rule) -> bool {
        (self.first..=self.last).contains(&rule.table) && rule.priority >= self.floor
    }

    /// Where a header word is among those that follow, unless it is left out.
    fn place(self, index: u8) -> Option<usize> {
        (self.words >> index & 1 == 1).then(|| (self.words & ((1 << index) - 1)).count_ones() as usize)
    }
}

/// The entries in a run of words, where each header word takes `width` of them.
fn entries(mut words: &[u64], width: usize) -> impl Iterator<Item = (Head, &[u64])> {
    std::iter::from_fn(move || {
        let (&head, rest) = words.split_first()?;
        let head = Head::unpack(head);
        let body;
        (body, words) = rest.split_at(head.words.count_ones() as usize * width);
        Some((head, body))
    })
}

/// The lookups that one packet went through: each is a table, and the packet as that table saw it.
#[derive(Clone, Default)]
pub(super) struct PacketDependencies {
    words: SmallVec<[u64; 16]>,
    /// Where the latest entry starts.
    latest: usize,
}

impl PacketDependencies {
    /// Adds a lookup. `floor` is the priority of the rule that was hit, since lower rules played no part.
    /// Successive lookups of an unchanged packet share one entry.
    pub fn push(&mut self, table: TableId, floor: u16, seen: &Header) {
        let start = self.words.len();
        let mut head = Head { first: table, last: table, floor, words: 0 };
        self.words.push(0);
        for (index, &word) in seen.0.iter().enumerate().filter(|(_, word)| **word != 0) {
            head.words |= 1 << index;
            self.words.push(word);
        }
        let latest = Head::unpack(self.words[self.latest]);
        if start > 0
            && latest.words == head.words
            && self.words[self.latest + 1..start] == self.words[start + 1..]
        {
            self.words.truncate(start);
            head.first = latest.first.min(table);
            head.last = latest.last.max(table);
            head.floor = latest.floor.min(floor);
        } else {
            self.latest = start;
        }
        self.words[self.latest] = head.pack();
    }
}

/// For each table but the subject's own, a match that covers every packet that searches have brought there.
#[derive(Default)]
pub(super) struct SearchDependencies(Vec<(TableId, Match)>);

/// The narrowest match that covers both.
pub(super) fn hull(a: &Match, b: &Match) -> Match {
    let mut hull = Match::any();
    for word in a.words() {
        let (value, mask) = b.word(word.index.into());
        hull.set_bits(word.index.into(), u64::MAX, value, mask & word.mask & !(value ^ word.value));
    }
    hull
}

impl SearchDependencies {
    pub fn note(&mut self, table: TableId, packets: &Match) {
        match self.0.iter_mut().find(|(visited, _)| *visited == table) {
            Some((_, known)) if known.covers(packets) => {}
            Some((_, known)) => *known = hull(known, packets),
            None => self.0.push((table, packets.clone())),
        }
    }

    /// Makes it hold for every value of a field.
    pub fn free(&mut self, field: Field) {
        self.0.iter_mut().for_each(|(_, packets)| packets.set(field, 0, 0));
    }

    pub fn absorb(&mut self, other: &SearchDependencies) {
        other.0.iter().for_each(|(table, packets)| self.note(*table, packets));
    }
}

/// Which changes to overlapping rules of its own table may give a rule a better answer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum OwnTableDependency {
    /// None: the answer cannot be bettered.
    #[default]
    Nothing,
    /// One of the rules that cover it goes.
    Uncovering,
    /// Any rule goes, or one that acts otherwise comes in beneath it.
    Opening,
    /// Any rule comes or goes.
    Anything,
}

/// Collects an answer's dependencies while it is being found.
#[derive(Default)]
pub(super) struct DependenciesBuilder {
    pub own_table: OwnTableDependency,
    /// From the searches that found no probe, or one that a change could better.
    pub searched: SearchDependencies,
    pub consulted: Consulted,
    /// The searches that came up short, and the steps that all searches took.
    pub shortfalls: Vec<Shortfall>,
    pub steps: u64,
    lookups: SmallVec<[u64; 16]>,
}

impl DependenciesBuilder {
    /// The answer is that these higher rules cover the subject.
    pub fn covered_by(&mut self, above: &[Arc<Rule>]) {
        self.own_table = OwnTableDependency::Uncovering;
        above.iter().for_each(|rule| self.consulted.0 |= Consulted::covering(rule).0);
    }

    /// The answer includes the packet that went through these lookups.
    pub fn rely_on(&mut self, lookups: &PacketDependencies) {
        self.lookups.extend_from_slice(&lookups.words);
    }

    /// The answer rests on the failed searches of another, which would have gone alike whatever one field held.
    pub fn inherit(&mut self, other: &Dependencies, field: Field) {
        let DependenciesBuilder { mut searched, consulted, .. } = other.unpack();
        searched.free(field);
        self.searched.absorb(&searched);
        (self.own_table, self.consulted.0) = (OwnTableDependency::Anything, self.consulted.0 | consulted.0);
    }

    pub fn pack(self) -> Dependencies {
        let searched = self.searched.0.iter().map(|(_, packets)| 1 + 2 * packets.words().len());
        let mut words = Vec::with_capacity(1 + self.lookups.len() + searched.sum::<usize>());
        let addresses = entries(&self.lookups, 1).flat_map(|(head, body)| {
            STATIONS
                .map(|field| station_bit(field, head.place(field.place().0 as u8).map_or(0, |at| body[at])))
        });
        let stations = addresses.fold(0, |all, bit| all | bit);
        let first = (self.lookups.len() as u64) << (2 + STATION_BITS) | stations << 2 | self.own_table as u64;
        words.push(first << 32 | u64::from(self.consulted.0));
        words.extend_from_slice(&self.lookups);
        for &(table, ref packets) in &self.searched.0 {
            let listed = packets.words().iter().fold(0, |listed, word| listed | 1 << word.index);
            words.push(Head { first: table, last: table, floor: 0, words: listed }.pack());
            words.extend(packets.words().iter().flat_map(|word| [word.value, word.mask]));
        }
        Dependencies(words.into())
    }
}

/// All that one answer depends on.
///
/// The first word holds, from the top: the length of the [`PacketDependencies`] in 19 bits, a Bloom filter of their
/// Ethernet addresses in 11, the [`OwnTableDependency`] in 2, and [`Consulted`] in 32. The packets' entries follow, then the searches'.
pub(super) struct Dependencies(Box<[u64]>);

impl Dependencies {
    fn parts(&self) -> (&[u64], &[u64]) {
        self.0[1..].split_at((self.0[0] >> (34 + STATION_BITS)) as usize)
    }

    pub fn own_table(&self) -> OwnTableDependency {
        [
            OwnTableDependency::Nothing,
            OwnTableDependency::Uncovering,
            OwnTableDependency::Opening,
            OwnTableDependency::Anything,
        ][(self.0[0] >> 32 & 3) as usize]
    }

    /// What it was packed from.
    pub fn unpack(&self) -> DependenciesBuilder {
        let mut all = DependenciesBuilder {
            own_table: self.own_table(),
            consulted: Consulted(self.0[0] as u32),
            lookups: self.parts().0.into(),
            ..DependenciesBuilder::default()
        };
        for (head, body) in entries(self.parts().1, 2) {
            let mut packets = Match::any();
            for (index, at) in (0..WORDS).filter_map(|index| Some((index, head.place(index as u8)?))) {
                packets.set_bits(index, u64::MAX, body[2 * at], body[2 * at + 1]);
            }
            all.searched.note(head.first, &packets);
        }
        all
    }

    pub fn consulted(&self, read: Consulted) -> bool {
        self.0[0] as u32 & read.0 != 0
    }

    /// Whether a search may have skipped a way because the [`Layout`](super::layout::Layout) ruled it out. If so, a
    /// rule that adds to the layout, such as the first goto between two tables, may give a better answer.
    pub fn rests_on_layout(&self) -> bool {
        self.own_table() > OwnTableDependency::Uncovering
    }

    /// Whether one of the packets in the answer may take another way now.
    pub fn is_crossed_by(&self, changed: &Rule) -> bool {
        let may_have = |field: Field| {
            let word = changed.matches.exact(field).map(|_| changed.matches.word(field.place().0).0);
            word.is_none_or(|word| self.0[0] >> 34 & station_bit(field, word) != 0)
        };
        STATIONS.into_iter().all(may_have)
            && entries(self.parts().0, 1).any(|(head, body)| {
                head.concerns(changed)
                    && (changed.matches.words().iter())
                        .all(|word| head.place(word.index).map_or(0, |at| body[at]) & word.mask == word.value)
            })
    }

    /// Whether `owner` may have a better answer now that an overlapping rule has come or gone.
    pub fn may_improve(&self, owner: &Rule, changed: &Rule, gone: bool) -> bool {
        if owner.table == changed.table {
            return match self.own_table() {
                OwnTableDependency::Nothing => false,
                OwnTableDependency::Uncovering => gone && self.consulted(Consulted::covering(changed)),
                OwnTableDependency::Opening => {
                    let differs =
                        changed.instructions != owner.instructions || !changed.matches.opaque().is_empty();
                    gone || changed.priority <= owner.priority && differs
                }
                OwnTableDependency::Anything => true,
            };
        }
        entries(self.parts().1, 2).any(|(head, body)| {
            head.concerns(changed)
                && changed.matches.words().iter().all(|word| {
                    head.place(word.index)
                        .is_none_or(|at| (body[2 * at] ^ word.value) & body[2 * at + 1] & word.mask == 0)
                })
        })
    }
}
