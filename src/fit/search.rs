//! The refinement loop: propose, select, judge, and learn from the packets that came out wrong.

use std::cmp::Reverse;
use std::time::{Duration, Instant};

use rustc_hash::{FxHashMap, FxHashSet};

use super::accept::Acceptor;
use super::examples::examples;
use super::pool::Pool;
use super::proof::{counterexamples, equip, running_on_miss};
use super::propose::propose;
use super::routes::{Progress, Routes};
use super::sample::{Reach, Sample};
use super::select::{CONFLICTS, Selection, select};
use super::send::{Groups, Sender};
use super::shape::Shapes;
use super::source::Source;
use super::{Clock, Ending, Stage, TimedOut};
use crate::equiv::{Limits, Undecided};
use crate::formats::ttp::Pattern;
use crate::model::{Header, Ruleset, TableId};
use crate::pipeline::{Effect, run};

/// A table with more rules than this starts with only the narrowest placements.
const MANY_RULES: usize = 400;
/// How many packets become samples in a round, at least. It grows with the samples, so rounds are few.
const BATCH: usize = 24;
/// Once there is no fit, how many more obstacles to look for, and for how long.
const OBSTACLES: usize = 12;
const AFTERMATH: Duration = Duration::from_secs(2);
/// How much more a faithful placement is wanted, on the second try.
const FAITH: usize = 16;
/// How many rounds the second try may take.
const SECOND_ROUNDS: usize = 4;
/// Bounds on memory: the placements in the pool, and the ways and pairs of entries in all samples' routes.
const MAX_PLACEMENTS: usize = 1 << 20;
const MAX_WAYS: usize = 12 << 20;

pub struct Found {
    /// Proved equivalent to the source.
    pub ruleset: Ruleset,
    pub portable: bool,
    /// Packets that between them need every rule.
    pub packets: Vec<Header>,
}

pub struct Stuck {
    pub ending: Ending,
    /// Sets of packets that no choice of placements serves together.
    pub conflicts: Vec<Vec<Header>>,
    /// Packets that the last candidate got wrong.
    pub wrong: Vec<Header>,
}

impl From<TimedOut> for Ending {
    fn from(_: TimedOut) -> Self {
        Ending::TimedOut
    }
}

struct Search<'a> {
    source: &'a Source<'a>,
    shapes: Option<&'a Shapes>,
    acceptor: Acceptor<'a>,
    clock: Clock<'a>,
    pool: Pool,
    groups: Groups,
    samples: Vec<(Sample, Option<Routes>)>,
    sampled: FxHashSet<Header>,
    tests: Vec<(Header, Vec<Effect<Header>>)>,
    portable: bool,
    conflicts: Vec<Vec<Header>>,
    /// The flat rules that are known to have no place.
    waived: FxHashSet<Option<usize>>,
    /// The first fit, while a smaller one is sought, and whether it is portable.
    first: Option<(Ruleset, bool)>,
    wrong: Vec<Header>,
}

/// Fits a source. `shapes` are those of a fit of its compressed form.
pub fn search(
    source: &Source,
    pattern: &Pattern,
    shapes: Option<&Shapes>,
    limits: &Limits,
    clock: &Clock,
) -> Result<Found, Stuck> {
    let with_outcome = |packet| {
        let outcome = run(&source.flat, &packet);
        (packet, outcome)
    };
    let mut search = Search {
        source,
        shapes,
        acceptor: Acceptor::new(pattern),
        clock: clock.clone(),
        pool: Pool::new(pattern),
        groups: Groups::default(),
        samples: Vec::new(),
        sampled: FxHashSet::default(),
        tests: examples(source, pattern, false).into_iter().map(with_outcome).collect(),
        portable: true,
        conflicts: Vec::new(),
        waived: FxHashSet::default(),
        first: None,
        wrong: Vec::new(),
    };
    match search.refine(limits) {
        Ok(ruleset) => {
            // Broad placements usually make the smallest fit, but can call for many exceptions. So try again,
            // leaning the other way.
            search.first = Some((ruleset, search.portable));
            search.clock = clock.share(4);
            let second = search
                .refine(limits)
                .ok()
                .filter(|_| search.portable || !search.first.as_ref().is_some_and(|first| first.1));
            let (ruleset, portable) =
                second.map(|second| (second, search.portable)).or(search.first).unwrap_or_default();
            let packets = search.samples.into_iter().map(|(sample, _)| sample.packet).collect();
            Ok(Found { ruleset, portable, packets })
        }
        Err(ending) if search.conflicts.is_empty() => {
            Err(Stuck { ending, conflicts: Vec::new(), wrong: search.wrong })
        }
        Err(_) => Err(Stuck { ending: Ending::Exhausted, conflicts: search.conflicts, wrong: Vec::new() }),
    }
}

impl Search<'_> {
    fn refine(&mut self, limits: &Limits) -> Result<Ruleset, Ending> {
        let reference = if self.source.is_compressed() { &self.source.flat } else { self.source.input };
        for _ in 0..if self.first.is_some() { SECOND_ROUNDS } else { usize::MAX } {
            let rules = match self.choose()? {
                Selection::Found(rules) => rules,
                Selection::Conflicts(conflicts) => {
                    self.widen(conflicts)?;
                    continue;
                }
            };
            if self.first.as_ref().is_some_and(|(first, _)| self.size(&rules) >= self.size(first)) {
                return Err(Ending::Exhausted);
            }
            let candidate =
                equip(rules, &self.groups.held, &[&self.acceptor.pattern.built_in, &self.source.flat]);
            self.wrong = self.failures(&candidate);
            let stage = if self.source.is_compressed() { Stage::Compressed } else { Stage::Whole };
            self.clock.report(stage, self.tests.len() - self.wrong.len(), self.tests.len());
            let batch = BATCH.max(self.samples.len());
            if self.wrong.is_empty() {
                if !self.conflicts.is_empty() {
                    return Err(Ending::Exhausted);
                }
                let limits = Limits { differences: batch, ..*limits };
                self.wrong = counterexamples(reference, &candidate, self.portable, &limits)
                    .map_err(Ending::Unproved)?;
                if self.wrong.is_empty() {
                    return Ok(candidate);
                }
            }
            let mut fresh = self.wrong.clone();
            fresh.retain(|packet| !self.sampled.contains(packet));
            if fresh.is_empty() {
                return Err(Ending::Unproved(Undecided::Unconfirmed(self.wrong[0].clone().into())));
            }
            let stride = fresh.len().div_ceil(batch);
            fresh.into_iter().step_by(stride).try_for_each(|packet| self.add(packet))?;
        }
        Err(Ending::Exhausted)
    }

    /// How many rules a fit has, or would have once it is expanded.
    fn size(&self, fit: &Ruleset) -> usize {
        fit.rules().map(|rule| self.pool.spread(rule)).sum()
    }

    /// The test packets that a candidate gets wrong.
    fn failures(&self, candidate: &Ruleset) -> Vec<Header> {
        let lenient = running_on_miss(candidate).filter(|_| self.portable);
        let wrong = self.tests.iter().filter(|(packet, outcome)| {
            [candidate].into_iter().chain(&lenient).any(|rules| run(rules, packet) != *outcome)
                && (self.waived.is_empty() || !self.waived.contains(&self.source.hit(packet)))
        });
        wrong.map(|(packet, _)| packet.clone()).collect()
    }

    fn add(&mut self, packet: Header) -> Result<(), Ending> {
        let narrow = self.shapes.is_some() || self.source.rules.len() > MANY_RULES;
        self.sampled.insert(packet.clone());
        self.samples.push((
            Sample::new(self.source, packet, if narrow { Reach::Narrow } else { Reach::Usual }),
            None,
        ));
        self.propose(self.samples.len() - 1)
    }

    fn propose(&mut self, sample: usize) -> Result<(), Ending> {
        let (acceptor, source, sample) = (&self.acceptor, self.source, &self.samples[sample].0);
        let sender =
            Sender { acceptor, source, sample, groups: &mut self.groups, tried: FxHashMap::default() };
        propose(sender, &mut self.pool, self.shapes, &self.clock)?;
        if self.pool.placements.len() > MAX_PLACEMENTS { Err(Ending::TooLarge) } else { Ok(()) }
    }

    fn choose(&mut self) -> Result<Selection, Ending> {
        let mut ways = 0;
        for (sample, routes) in &mut self.samples {
            self.clock.check()?;
            routes.take_if(|routes| routes.is_stale(&self.pool));
            let routes = routes
                .get_or_insert_with(|| Routes::find(sample, &self.pool, &self.groups.held, self.portable));
            ways += routes.forks.iter().map(|fork| fork.ways.len()).sum::<usize>();
            ways += routes.lookups.iter().map(|lookup| lookup.entries.len().pow(2)).sum::<usize>();
            if ways > MAX_WAYS {
                return Err(Ending::TooLarge);
            }
        }
        let routes: Vec<_> = self.samples.iter().filter_map(|(_, routes)| routes.as_ref()).collect();
        let closed: Vec<_> =
            (0..routes.len()).filter(|&at| routes[at].start.is_none()).map(|at| vec![at]).collect();
        if !closed.is_empty() {
            return Ok(Selection::Conflicts(closed));
        }
        Ok(select(&self.pool, &routes, &self.wishes(&routes), &self.clock)?)
    }

    /// The placements from the least wanted to the most. The most wanted serves the most flat rules for each rule
    /// that it costs. Between equals, it is in the narrower table, which is the cheaper in hardware, and does
    /// less. Then it has the narrower match, which is the less likely to be wrong for packets not yet seen.
    fn wishes(&self, routes: &[&Routes]) -> Vec<usize> {
        let pool = &self.pool;
        let (mut served, mut last) =
            (vec![0; pool.placements.len()], vec![usize::MAX; pool.placements.len()]);
        for (at, (routes, (sample, _))) in routes.iter().zip(&self.samples).enumerate() {
            for (placement, way) in routes.forks.iter().flat_map(|fork| routes.ways(fork, pool)) {
                if way != Progress::Wrong && std::mem::replace(&mut last[placement], at) != at {
                    served[placement] += self.source.size(sample.rule);
                }
            }
        }
        let tables = self.acceptor.pattern.tables.iter();
        let width: FxHashMap<TableId, _> = tables
            .map(|(&id, table)| {
                (id, table.flow_types.iter().flat_map(|flow| &flow.matches).map(Vec::len).max())
            })
            .collect();
        let mut wishes: Vec<_> =
            (0..served.len()).filter(|&at| !pool.entries[pool.placements[at].entry].built_in).collect();
        wishes.sort_by_cached_key(|&at| {
            let (entry, instructions) = (
                &pool.entries[pool.placements[at].entry],
                &pool.instructions[pool.placements[at].instructions],
            );
            let bits: u32 = entry.matches.words().iter().map(|word| word.mask.count_ones()).sum();
            let work = instructions.actions().count()
                + usize::from(instructions.clear)
                + usize::from(instructions.goto.is_some());
            let faith = if self.first.is_some() && pool.placements[at].faithful { FAITH } else { 1 };
            (served[at] * faith * 256 / entry.spread, Reverse((width[&entry.table], work, Reverse(bits), at)))
        });
        wishes
    }

    /// Proposes more for the samples in each conflict. Where there is no more, the conflict is an obstacle.
    fn widen(&mut self, conflicts: Vec<Vec<usize>>) -> Result<(), Ending> {
        let (before, mut widened, mut spent) = (self.pool.placements.len(), false, Vec::new());
        self.wrong = conflicts.iter().flatten().map(|&at| self.samples[at].0.packet.clone()).collect();
        // So many conflicts show that the representatives left out a shape that the whole table needs.
        if conflicts.len() >= CONFLICTS / 2 && self.shapes.take().is_some() {
            return (0..self.samples.len()).try_for_each(|at| self.propose(at));
        }
        for conflict in conflicts {
            let least = conflict.iter().map(|&at| self.samples[at].0.reach).min();
            let Some(wider) = least.and_then(Reach::wider) else {
                spent.push(conflict);
                continue;
            };
            for at in conflict {
                if self.samples[at].0.reach < wider {
                    self.samples[at].0.reach = wider;
                    self.propose(at)?;
                    widened = true;
                }
            }
        }
        // What was proposed for one sample may open a way for another.
        spent.iter().flatten().try_for_each(|&at| self.propose(at))?;
        if self.pool.placements.len() > before || (widened && spent.is_empty()) {
            return Ok(());
        }
        let shuns = |&at: &usize| self.samples[at].1.as_ref().is_some_and(|routes| routes.shuns_a_miss);
        if spent.iter().flatten().any(shuns) {
            self.portable = false;
            self.samples.iter_mut().for_each(|(_, routes)| *routes = None);
            return Ok(());
        }
        self.give_up_on(spent)
    }

    /// Notes obstacles, and goes on without their rules for a little while, to name the others too.
    fn give_up_on(&mut self, conflicts: Vec<Vec<usize>>) -> Result<(), Ending> {
        for conflict in conflicts {
            let mut samples: Vec<_> = conflict.iter().map(|&at| &self.samples[at].0).collect();
            samples.sort_by_key(|sample| sample.rule.unwrap_or(usize::MAX));
            if self.waived.insert(samples.first().ok_or(Ending::Exhausted)?.rule) {
                self.conflicts.push(samples.iter().map(|sample| sample.packet.clone()).collect());
            }
        }
        self.samples.retain(|(sample, _)| !self.waived.contains(&sample.rule));
        self.clock.deadline = self.clock.deadline.min(Instant::now() + AFTERMATH);
        if self.conflicts.len() >= OBSTACLES || self.source.is_compressed() {
            Err(Ending::Exhausted)
        } else {
            Ok(())
        }
    }
}
