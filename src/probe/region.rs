//! The packets that take one way through the tables, and a witness that there are some.
//!
//! A region is never written out. It is a match, a few matches to keep out of, and the rule that is hit at each
//! table so far. The rules above those are subtracted one at a time, and only when a sample runs into them.

use std::sync::Arc;

use super::preference;
use super::sample::{realise, unreal};
use super::side::{LastLookup, PRESENT, Side};
use super::solver::{self, Budget, Exhausted, Spoilers};
use super::surroundings::link_local;
use crate::model::{Field, Header, Match, Rule, TableId};
use crate::pipeline::{State, Value, misread};

/// On one side, the packet comes to a table in this state and hits this rule, or none.
#[derive(Clone)]
pub(super) struct Stop<'a> {
    pub side: usize,
    pub table: TableId,
    pub state: State,
    pub hit: Option<&'a Arc<Rule>>,
    /// The rule is the subject of the search, so not even a twin of equal priority may take its place.
    pub subject: bool,
}

/// Which headers a region holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Scope {
    /// Everyday frames whose way is certain.
    Usual,
    /// Any real frame whose way is certain.
    Real,
    /// Any real frame that might take this way, if a tie or an unmodelled match fell in its favour.
    Possible,
    /// Any header at all that might, as it stands at the table, metadata included.
    Local,
}

/// What a search has run into.
#[derive(Default)]
pub(super) struct Obstacles<'a> {
    /// An unusual frame was passed over.
    pub unusual: bool,
    /// A frame was passed over because switches differ on what they do with it.
    pub disputed: bool,
    /// A frame was passed over because a link may not carry it.
    pub link_local: bool,
    /// A frame was passed over because this rule might take it: a tie, or an unmodelled match.
    pub uncertain: Option<&'a Arc<Rule>>,
    /// The higher rules that took a sample from the subject. One may be listed many times.
    pub covering: Vec<&'a Arc<Rule>>,
}

/// A point to which a region can be wound back.
pub(super) struct Mark {
    within: Match,
    without: usize,
    stops: usize,
}

/// The part of a region that came after a mark.
pub(super) struct Aside<'a> {
    mark: Mark,
    without: Vec<Match>,
    stops: Vec<Stop<'a>>,
}

pub(super) struct Region<'a> {
    pub sides: [Side<'a>; 2],
    pub scope: Scope,
    pub preferred: Header,
    /// The packet is in one match of each of these lists.
    pub choices: &'a [&'a [Match]],
    /// Rules that the packet must not match where the ruleset lacks them.
    pub avoid: &'a [Arc<Rule>],
    /// Whether the packet has to cross a link to get in.
    pub over_link: bool,
    pub budget: Budget,
    pub obstacles: Obstacles<'a>,
    within: Match,
    without: Vec<Match>,
    stops: Vec<Stop<'a>>,
    witness: Header,
    /// Whether the witness is known to be in the region.
    solved: bool,
    last: LastLookup<'a>,
}

/// A match that holds every packet of `within` as it is in `state`.
pub(super) fn image(within: &Match, state: &State) -> Match {
    let mut image = within.clone();
    for &(field, value) in state.packet.edits() {
        let (value, mask) = match value {
            Value::Const(value) => (value, u128::MAX),
            Value::Input { field, less: 0 } => within.get(field).unwrap_or_default(),
            Value::Input { .. } => (0, 0),
        };
        image.set(field, value, if field.oxm().is_some() { mask } else { 0 });
    }
    image.with(Field::Metadata, state.metadata)
}

/// The rule that keeps a header from a stop, with its match in terms of the incoming packet.
enum Spoiled<'a> {
    /// The rule surely takes the header.
    By(&'a Arc<Rule>, Match),
    /// The rule may take it: it ties with the stop's rule, or its match is not modelled.
    Perhaps(&'a Arc<Rule>, Match),
}

impl<'a> Region<'a> {
    pub fn new(sides: [Side<'a>; 2], scope: Scope, budget: Budget) -> Self {
        Region {
            sides,
            scope,
            preferred: preference::preferred(),
            choices: &[],
            avoid: &[],
            over_link: false,
            budget,
            obstacles: Obstacles::default(),
            within: Match::any(),
            without: Vec::new(),
            stops: Vec::new(),
            witness: Header::default(),
            solved: false,
            last: LastLookup::default(),
        }
    }

    pub fn stops(&self) -> &[Stop<'a>] {
        &self.stops
    }

    /// A packet of the region, once [`Region::solve`] has said that there is one.
    pub fn witness(&self) -> &Header {
        &self.witness
    }

    pub fn mark(&self) -> Mark {
        Mark { within: self.within.clone(), without: self.without.len(), stops: self.stops.len() }
    }

    pub fn rewind(&mut self, mark: &Mark) {
        self.within.clone_from(&mark.within);
        self.without.truncate(mark.without);
        self.stops.truncate(mark.stops);
        self.solved = false;
    }

    /// Winds back to a mark for a while.
    pub fn set_aside(&mut self, mark: &Mark) -> Aside<'a> {
        let (without, stops) = (self.without.split_off(mark.without), self.stops.split_off(mark.stops));
        let aside = Aside { mark: self.mark(), without, stops };
        self.rewind(mark);
        aside
    }

    pub fn restore(&mut self, aside: Aside<'a>) {
        self.rewind(&aside.mark);
        self.without.extend(aside.without);
        self.stops.extend(aside.stops);
    }

    /// Makes the region every packet again.
    pub fn clear(&mut self) {
        self.rewind(&Mark { within: Match::any(), without: 0, stops: 0 });
    }

    /// Keeps the packets in `set`. Returns false where that plainly leaves none.
    #[must_use]
    pub fn restrict(&mut self, set: &Match) -> bool {
        if !self.within.overlaps(set) {
            return false;
        }
        for word in set.words() {
            self.within.set_bits(word.index.into(), word.mask, word.value, word.mask);
        }
        self.solved = self.solved && set.matches(&self.witness);
        true
    }

    pub fn exclude(&mut self, set: &Match) {
        self.solved = self.solved && !set.matches(&self.witness);
        self.without.push(set.clone());
    }

    /// A match that holds the whole region.
    pub fn within(&self) -> &Match {
        &self.within
    }

    /// Whether the region plainly lies inside `set`, or plainly outside it.
    pub fn settles(&self, set: &Match) -> bool {
        set.covers(&self.within)
            || self.within.intersect(set).is_none_or(|both| self.without.iter().any(|out| out.covers(&both)))
    }

    /// Keeps the packets that make this stop. Returns false where that plainly leaves none.
    #[must_use]
    pub fn commit(&mut self, stop: Stop<'a>) -> bool {
        if let Some(rule) = stop.hit
            && !self.pull_back(&stop.state, rule).is_some_and(|set| self.restrict(&set))
        {
            return false;
        }
        self.stops.push(stop);
        if self.solved {
            let witness = self.witness.clone();
            self.solved = self.spoils(self.stops.len() - 1, &witness, &witness).is_none();
        }
        true
    }

    /// Whether any packet is left.
    pub fn solve(&mut self) -> Result<bool, Exhausted> {
        if !self.solved {
            self.budget.spend(1)?;
            let (mut preferred, within) = (self.preferred.clone(), self.within.clone());
            preference::name_vlan(&mut preferred, &within);
            self.solved = solver::solve(preferred, &within, self.choices, self)?;
        }
        Ok(self.solved)
    }

    /// A match that holds every packet of the region as it is in `state`.
    pub fn image(&self, state: &State) -> Match {
        image(&self.within, state)
    }

    /// The rule that the witness hits.
    pub fn lookup(&mut self, side: usize, table: TableId, state: &State) -> Option<&'a Arc<Rule>> {
        let seen = self.as_seen(state, &self.witness);
        let matching = self.sides[side].matching(table, &seen, &mut self.last);
        matching.into_iter().min_by(|a, b| a.precedence(b))
    }

    /// A packet as a table sees it.
    pub fn as_seen(&self, state: &State, input: &Header) -> Header {
        let mut seen = state.packet.apply(input);
        if self.scope != Scope::Local {
            seen.set(Field::Metadata, state.metadata.into());
        }
        seen
    }

    fn pull_back(&self, state: &State, rule: &Rule) -> Option<Match> {
        if self.scope == Scope::Local { Some(rule.matches.clone()) } else { state.pull_back(&rule.matches) }
    }

    /// Of the rules that keep a header from a stop, the one that is hardest to escape.
    fn spoils(&mut self, stop: usize, header: &Header, fixed: &Header) -> Option<Spoiled<'a>> {
        let Stop { side, table, ref state, hit, subject } = self.stops[stop];
        let seen = self.as_seen(state, header);
        let side = self.sides[side];
        let matching = side.matching(table, &seen, &mut self.last);
        let avoided = self.avoid.iter().filter(|rule| rule.table == table && rule.matches.matches(&seen));
        self.budget.charge(matching.len() / 32);

        let lenient = self.scope >= Scope::Possible;
        let certainty = |rule: &'a Arc<Rule>| match hit {
            Some(hit) if rule.priority < hit.priority || Arc::ptr_eq(rule, hit) => None,
            Some(hit) if rule.priority == hit.priority => {
                // Whichever of two twins the switch picks, the outcome is the same.
                let twin = rule.instructions == hit.instructions
                    && rule.idle_timeout == hit.idle_timeout
                    && !avoided.clone().any(|avoided| avoided.same_entry(rule));
                (!lenient && (subject || !twin)).then_some((false, rule))
            }
            _ if rule.matches.opaque().is_empty() => Some((true, rule)),
            _ => (!lenient).then_some((false, rule)),
        };
        let absent = avoided.clone().filter(|rule| side.overlay.base.get(rule).is_none());
        let spoilers = matching.into_iter().filter_map(certainty).chain(absent.map(|rule| (true, rule)));
        let (certain, rule, set) = spoilers
            .filter_map(|(certain, rule)| Some((certain, rule, self.pull_back(state, rule)?)))
            .min_by_key(|(certain, rule, set)| {
                let free = set.words().iter().map(|word| word.mask & !fixed.0[usize::from(word.index)]);
                (!certain, free.map(u64::count_ones).sum::<u32>(), !rule.priority)
            })?;
        Some(if certain { Spoiled::By(rule, set) } else { Spoiled::Perhaps(rule, set) })
    }

    /// What keeps a real header out of the region. The reasons that a wider scope would drop come last, so
    /// that they are noted only for a header that nothing else rules out.
    fn keeps_out(&mut self, header: &Header, fixed: &Header) -> Option<Match> {
        let local = self.scope == Scope::Local;
        let plain = self.without.iter().find(|set| set.matches(header)).cloned();
        if let Some(set) = plain.or_else(|| if local { None } else { preference::excluded(header) }) {
            return Some(set);
        }
        let mut uncertain = None;
        for stop in (0..self.stops.len()).rev() {
            match self.spoils(stop, header, fixed) {
                Some(Spoiled::By(rule, set)) => {
                    self.obstacles.covering.extend(self.stops[stop].subject.then_some(rule));
                    return Some(set);
                }
                Some(Spoiled::Perhaps(rule, set)) => uncertain = Some((rule, set)),
                None => {}
            }
        }
        if let Some((rule, set)) = uncertain {
            self.obstacles.uncertain = Some(rule);
            return Some(set);
        }
        if !local
            && self.sides[PRESENT].is_cautious
            && let Some(set) = misread(header)
        {
            self.obstacles.disputed = true;
            return Some(set);
        }
        if self.over_link
            && let Some(set) = link_local(header)
        {
            self.obstacles.link_local = true;
            return Some(set);
        }
        let unusual = if self.scope == Scope::Usual { preference::unusual(header) } else { None };
        self.obstacles.unusual |= unusual.is_some();
        unusual
    }
}

impl Spoilers for Region<'_> {
    fn spoiler(&mut self, sample: &Header, fixed: &Header) -> Result<Option<Match>, Exhausted> {
        self.budget.spend(self.stops.len() + self.without.len() / 64 + 1)?;
        let header = if self.scope == Scope::Local { sample.clone() } else { realise(sample) };
        if !self.within.matches(&header) {
            return Ok(Some(unreal(sample, &header, &self.within)));
        }
        // No PacketOut and no link can give a packet a tunnel id.
        let tunnelled =
            if self.choices.is_empty() { None } else { preference::nonzero(&header, Field::TunnelId) };
        Ok(match tunnelled.or_else(|| self.keeps_out(&header, fixed)) {
            Some(set) if set.matches(sample) => Some(set),
            Some(set) => Some(unreal(sample, &header, &set)),
            None => {
                self.witness = header;
                None
            }
        })
    }
}
