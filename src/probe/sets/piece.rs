//! A set of packets: a match, and a BDD over the bits that the match leaves free.
//!
//! There is a variable for each header bit that a rule can usefully match, in header order. Every other field, such as
//! a TTL or an inner tag, has its everyday value. The bits of a field that a packet lacks are simply free.

use std::sync::{Arc, LazyLock};

use biodivine_lib_bdd::{Bdd, BddNode, BddPointer, BddVariable, op_function};
use rustc_hash::FxHashSet;

use crate::model::{Field, Header, Match, WORDS};
use crate::probe::dependencies::hull;
use crate::probe::preference;

const VARIABLES: u16 = WORDS as u16 * 64;
/// What an operation costs whatever the size of its operands, and what a piece weighs without its BDD, in nodes.
const OVERHEAD: usize = 8;
/// How many of the widest matches the others are tried against, before they are all subtracted.
const WIDEST: usize = 128;

/// Whether sets range over a field.
pub fn is_variable(field: Field) -> bool {
    field.oxm().is_some()
        && !matches!(field, Field::InPhyPort | Field::Metadata | Field::MplsBos | Field::Ipv6Exthdr)
}

static VARIABLE_BITS: LazyLock<Header> = LazyLock::new(|| {
    let variables = Field::ALL.iter().filter(|&&field| is_variable(field));
    variables.fold(Header::default(), |bits, &field| bits.with(field, u128::MAX))
});

/// The value of each field that is no variable.
pub static EVERYDAY: LazyLock<Header> = LazyLock::new(|| {
    let mut header = preference::preferred();
    Field::MPLS_STACK[1..].iter().flatten().for_each(|&field| header.set(field, 0));
    header
});

/// What a match says about the variables, unless it has no everyday packet.
pub fn everyday(set: &Match) -> Option<Match> {
    let mut rest = set.modelled_part();
    if let Some((value, mask)) = set.get(Field::InPhyPort) {
        rest.set(Field::InPhyPort, 0, 0);
        rest = rest.intersect(&Match::any().with_masked(Field::InPort, value, mask))?;
    }
    for word in rest.clone().words() {
        let at = usize::from(word.index);
        let constant = word.mask & !VARIABLE_BITS.0[at];
        if (EVERYDAY.0[at] ^ word.value) & constant != 0 {
            return None;
        }
        rest.set_bits(at, constant, 0, 0);
    }
    Some(rest)
}

/// A BDD would pass the cap on nodes, or the work is used up.
#[derive(Clone, Copy, Debug)]
pub struct Overflow;

/// The most nodes in one BDD, and how many more may be visited.
#[derive(Clone, Copy, Debug)]
pub struct Work {
    pub cap: usize,
    pub left: usize,
}

impl Work {
    pub fn spend(&mut self, nodes: usize) -> Result<(), Overflow> {
        self.left = self.left.saturating_sub(nodes + OVERHEAD);
        if self.left > 0 { Ok(()) } else { Err(Overflow) }
    }

    fn apply(
        &mut self,
        a: &Bdd,
        b: &Bdd,
        operator: fn(Option<bool>, Option<bool>) -> Option<bool>,
    ) -> Result<Bdd, Overflow> {
        self.spend(a.size() + b.size())?;
        Bdd::binary_op_with_limit(self.cap, a, b, operator).ok_or_else(|| {
            _ = self.spend(self.cap);
            Overflow
        })
    }

    /// Joins like-sized operands first, so that no large BDD is copied once for each small one.
    fn join(&mut self, mut all: Vec<Bdd>) -> Result<Option<Bdd>, Overflow> {
        while all.len() > 1 {
            let (mut joined, mut waiting) = (Vec::with_capacity(all.len() / 2 + 1), None);
            for next in all {
                match waiting.take() {
                    Some(first) => joined.push(self.apply(&first, &next, op_function::or)?),
                    None => waiting = Some(next),
                }
            }
            joined.extend(waiting);
            all = joined;
        }
        Ok(all.pop())
    }
}

/// The bits that `set` fixes and `known` does not, the last variable first.
fn literals<'a>(set: &'a Match, known: &'a Match) -> impl Iterator<Item = (BddVariable, bool)> + 'a {
    set.words().iter().rev().flat_map(|word| {
        let (at, value) = (usize::from(word.index), word.value);
        let mut bits = word.mask & !known.word(at).1;
        std::iter::from_fn(move || {
            let bit = (bits != 0).then(|| bits.trailing_zeros())?;
            bits &= bits - 1;
            Some((BddVariable::from_index(at * 64 + 63 - bit as usize), value >> bit & 1 == 1))
        })
    })
}

/// A variable's word in a header, and its bit there.
fn place(variable: BddVariable) -> (usize, u64) {
    (variable.to_index() / 64, 1 << (63 - variable.to_index() % 64))
}

/// What `set` says beyond `known`.
fn cube(set: &Match, known: &Match) -> Result<Bdd, Overflow> {
    let mut nodes = vec![BddNode::mk_zero(VARIABLES), BddNode::mk_one(VARIABLES)];
    for (variable, value) in literals(set, known) {
        let (next, none) = (BddPointer::from_index(nodes.len() - 1), BddPointer::zero());
        let (low, high) = if value { (none, next) } else { (next, none) };
        nodes.push(BddNode::mk_node(variable, low, high));
    }
    Bdd::from_nodes(&nodes).map_err(|_| Overflow)
}

/// It is never empty, so each operation that could leave nothing gives an `Option`. The default is every packet.
#[derive(Clone, Debug, Default)]
pub struct Piece {
    within: Match,
    /// `None` where the match says it all.
    rest: Option<Arc<Bdd>>,
}

impl Piece {
    /// The match must be [`everyday`], as must every other that a piece is given.
    pub fn of(within: Match) -> Piece {
        Piece { within, rest: None }
    }

    fn new(within: Match, rest: Bdd) -> Option<Piece> {
        (!rest.is_false()).then(|| Piece { within, rest: (!rest.is_true()).then(|| Arc::new(rest)) })
    }

    /// A match that holds all of it.
    pub fn within(&self) -> &Match {
        &self.within
    }

    pub fn is_a_match(&self) -> bool {
        self.rest.is_none()
    }

    pub fn weight(&self) -> usize {
        OVERHEAD + self.rest.as_ref().map_or(0, |rest| rest.size())
    }

    pub fn contains(&self, header: &Header) -> bool {
        let accepts = |rest: &Arc<Bdd>| {
            let mut node = rest.root_pointer();
            while !node.is_terminal() {
                let (at, bit) = place(rest.var_of(node));
                node = if header.0[at] & bit != 0 { rest.high_link_of(node) } else { rest.low_link_of(node) };
            }
            node.is_one()
        };
        self.within.matches(header) && self.rest.as_ref().is_none_or(accepts)
    }

    /// A member that is in `set`, and agrees with `like` on each bit in turn where it can.
    pub fn draw(&self, set: &Match, like: &Header) -> Option<Header> {
        if !self.within.overlaps(set) {
            return None;
        }
        let mut header = like.clone();
        [&self.within, set].into_iter().for_each(|fixed| fixed.impose(&mut header));
        if let Some(rest) = &self.rest {
            // Each entry is a node on the way down, and whether its second branch has been taken.
            let (mut way, mut dead) = (vec![(rest.root_pointer(), false)], FxHashSet::default());
            while !way.last()?.0.is_one() {
                let (node, has_turned) = way.pop()?;
                let (at, bit) = place(rest.var_of(node));
                let branch = |turned: bool| match (header.0[at] & bit != 0) != turned {
                    true => rest.high_link_of(node),
                    false => rest.low_link_of(node),
                };
                let is_open = |&turned: &bool| {
                    !(branch(turned).is_zero() || dead.contains(&branch(turned)))
                        && (!turned || set.word(at).1 & bit == 0)
                };
                match [has_turned, true].into_iter().find(is_open) {
                    Some(turned) => way.extend([(node, turned), (branch(turned), false)]),
                    None => _ = dead.insert(node),
                }
            }
            for (node, _) in way.into_iter().filter(|&(_, has_turned)| has_turned) {
                let (at, bit) = place(rest.var_of(node));
                header.0[at] ^= bit;
            }
        }
        let port = header.in_port();
        Some(header.arriving_on(port))
    }

    /// The part that is in a match.
    pub fn narrow(&self, set: &Match, work: &mut Work) -> Result<Option<Piece>, Overflow> {
        let Some(within) = self.within.intersect(set) else { return Ok(None) };
        let Some(rest) = self.rest.as_ref().filter(|_| within != self.within) else {
            return Ok(Some(Piece { within, rest: self.rest.clone() }));
        };
        work.spend(rest.size() / 2)?;
        let fixed: Vec<_> = literals(set, &self.within).collect();
        Ok(Piece::new(within, rest.restrict(&fixed)))
    }

    /// The part that is in none of some matches.
    pub fn without(&self, mut sets: Vec<Match>, work: &mut Work) -> Result<Option<Piece>, Overflow> {
        sets.retain(|set| set.overlaps(&self.within));
        if sets.iter().any(|set| set.covers(&self.within)) {
            return Ok(None);
        }
        // A match that a wider one covers adds nothing, and real tables are full of those.
        sets.sort_by_cached_key(|set| set.words().iter().map(|word| word.mask.count_ones()).sum::<u32>());
        let mut kept: Vec<&Match> = Vec::new();
        for set in &sets {
            work.spend(kept.len().min(WIDEST) / 8)?;
            if !kept.iter().take(WIDEST).any(|wider| wider.covers(set)) {
                kept.push(set);
            }
        }
        kept.sort_unstable();
        let cubes = kept.into_iter().map(|set| cube(set, &self.within)).collect::<Result<_, _>>()?;
        match work.join(cubes)? {
            Some(gone) => self.less(gone, work),
            None => Ok(Some(self.clone())),
        }
    }

    /// What is left once a part of it is taken away.
    pub fn apart_from(&self, part: &Piece, work: &mut Work) -> Result<Option<Piece>, Overflow> {
        self.less(part.beyond(&self.within, work)?, work)
    }

    fn less(&self, gone: Bdd, work: &mut Work) -> Result<Option<Piece>, Overflow> {
        let left = match &self.rest {
            Some(rest) => work.apply(rest, &gone, op_function::and_not)?,
            None => gone.into_not(),
        };
        Ok(Piece::new(self.within.clone(), left))
    }

    /// What it says beyond a match that holds it.
    fn beyond(&self, known: &Match, work: &mut Work) -> Result<Bdd, Overflow> {
        let more = cube(&self.within, known)?;
        match &self.rest {
            Some(rest) => work.apply(&more, rest, op_function::and),
            None => Ok(more),
        }
    }

    pub fn union(mut pieces: Vec<Piece>, work: &mut Work) -> Result<Option<Piece>, Overflow> {
        if pieces.len() < 2 {
            return Ok(pieces.pop());
        }
        let matches = pieces.iter().map(|piece| piece.within.clone());
        let within = matches.reduce(|a, b| hull(&a, &b)).unwrap_or_default();
        let parts = pieces.iter().map(|piece| piece.beyond(&within, work)).collect::<Result<_, _>>()?;
        Ok(work.join(parts)?.and_then(|rest| Piece::new(within, rest)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PLENTY: Work = Work { cap: 1 << 20, left: usize::MAX };

    fn port(value: u128, mask: u128) -> Match {
        Match::any().with_masked(Field::TcpDst, value, mask | 0xffc0)
    }

    fn members(piece: Option<&Piece>) -> Vec<u128> {
        let has = |&value: &u128| {
            piece.is_some_and(|it| it.contains(&Header::default().with(Field::TcpDst, value)))
        };
        (0..64).filter(has).collect()
    }

    #[test]
    fn operations_and_draws_agree_with_listing_the_members() {
        let (mut rng, mut work) = (fastrand::Rng::with_seed(1), PLENTY);
        for _ in 0..300 {
            let [first, second, third, wanted] = [(); 4].map(|()| port(rng.u128(..64), rng.u128(..64)));
            let is_in = |set: &Match, value| set.matches(&Header::default().with(Field::TcpDst, value));
            let both = Piece::union(vec![Piece::of(first.clone()), Piece::of(second.clone())], &mut work);
            let left = both.unwrap().unwrap().without(vec![third.clone()], &mut work).unwrap();
            let listed: Vec<u128> = (0..64)
                .filter(|&value| (is_in(&first, value) || is_in(&second, value)) && !is_in(&third, value))
                .collect();
            assert_eq!(members(left.as_ref()), listed);

            let Some(left) = left else { continue };
            let (inside, outside): (Vec<u128>, _) = listed.iter().partition(|&&value| is_in(&wanted, value));
            let part = left.narrow(&wanted, &mut work).unwrap();
            let drawn = left.draw(&wanted, &Header::default().with(Field::TcpDst, rng.u8(..64)));
            assert_eq!((members(part.as_ref()), drawn.is_some()), (inside.clone(), part.is_some()));
            assert!(drawn.is_none_or(|drawn| inside.contains(&drawn.get(Field::TcpDst))));
            let Some(part) = part else { continue };
            assert_eq!(members(left.apart_from(&part, &mut work).unwrap().as_ref()), outside);
        }
    }

    #[test]
    fn a_set_past_the_cap_is_refused() {
        let sets: Vec<Match> = (0..20).map(|value| port(value * 3, 63)).collect();
        assert!(Piece::default().without(sets.clone(), &mut Work { cap: 16, ..PLENTY }).is_err());
        assert!(Piece::default().without(sets, &mut Work { left: 100, ..PLENTY }).is_err());
    }
}
