//! The ways through a pipeline, as one list in order of priority.
//!
//! This is the product of the tables, made depth first. Each rule's part of the list ends with a path for all
//! that is left of its traffic, so a packet's path is the first that it matches. A path, or a whole subtree
//! of them, is left out when those before it already take every packet that it would.

use std::sync::Arc;

use super::compare::TAGS;
use super::diagram::{Bounded, Diagram};
use super::forwarding::{Step, steps};
use super::outcomes::size;
use super::sampler::Sampler;
use super::{Limits, Listing};
use crate::model::{Field, Instructions, Match, Rule, Table, TableId};
use crate::pipeline::{Condition, Effect, Rewrite, State};

#[derive(Clone, Default)]
pub struct Path<'a> {
    /// In terms of the incoming packet, so it may look beneath the outer tag.
    pub matches: Match,
    pub rules: Vec<&'a Arc<Rule>>,
    /// What leaves the switch. It is kept only for [`Detail::Outcomes`].
    pub effects: Vec<Effect<Rewrite>>,
}

/// What the packets of one path have in common.
#[derive(Clone, Copy, PartialEq)]
pub enum Detail {
    /// The rules that they hit, unless an action stops them on the way.
    Rules,
    /// Their outcome as well: a TTL that runs out is a path of its own.
    Outcomes,
}

/// Tells whether a match has a packet that earlier matches leave over.
pub struct Sieve {
    pub diagram: Diagram,
    sampler: Sampler,
    earlier: Table,
    nothing: Arc<Instructions>,
}

impl Sieve {
    pub fn new(listing: &Listing, limits: &Limits) -> Bounded<Self> {
        let mut diagram = Diagram::new(limits);
        let sampler = Sampler::new(&mut diagram, TAGS, listing.relevance())?;
        Ok(Sieve { diagram, sampler, earlier: Table::default(), nothing: Arc::default() })
    }

    pub fn add(&mut self, matches: &Match) -> Bounded<()> {
        self.earlier.insert(Arc::new(Rule::new(TableId(0), 0, matches.clone(), Arc::clone(&self.nothing))));
        self.diagram.occupy(12)
    }

    /// Samples the match, and takes away whichever earlier match has the sample, until none does.
    pub fn passes(&mut self, matches: &Match) -> Bounded<bool> {
        self.diagram.spend(64)?;
        if let Some(packet) = self.sampler.guess(&self.diagram, matches) {
            match self.earlier.lookup(&packet) {
                None => return Ok(true),
                Some(taker) if taker.matches.covers(matches) => return Ok(false),
                Some(_) => {}
            }
        }
        let mut left = self.diagram.cube(matches)?;
        while let Some((packet, _)) = self.sampler.sample(&mut self.diagram, left)? {
            let Some(taker) = self.earlier.lookup(&packet) else { return Ok(true) };
            self.diagram.spend(256)?;
            let taken = self.diagram.cube(&taker.matches)?;
            left = self.diagram.without(left, taken)?;
        }
        Ok(false)
    }
}

pub fn paths<'a>(listing: &'a Listing, sieve: &mut Sieve, detail: Detail) -> Bounded<Vec<Path<'a>>> {
    let mut product = Product { listing, sieve, detail, paths: Vec::new() };
    product.table(TableId(0), &State::default(), Path::default())?;
    Ok(product.paths)
}

struct Product<'a, 's> {
    listing: &'a Listing<'a>,
    sieve: &'s mut Sieve,
    detail: Detail,
    paths: Vec<Path<'a>>,
}

impl<'a> Product<'a, '_> {
    fn table(&mut self, table: TableId, state: &State, so_far: Path<'a>) -> Bounded<()> {
        let list = self.listing.tables.get(&table);
        let mut rules =
            list.map(|list| list.overlapping(&list.certain(state, &so_far.matches))).unwrap_or_default();
        rules.sort_by(|a, b| a.precedence(b));
        self.sieve.diagram.spend(4 * rules.len())?;
        for rule in rules {
            let Some(matches) =
                state.pull_back(&rule.matches.modelled_part()).and_then(|set| set.intersect(&so_far.matches))
            else {
                continue;
            };
            if self.sieve.passes(&matches)? {
                let all = matches == so_far.matches;
                let mut path = Path { matches, ..so_far.clone() };
                path.rules.push(rule);
                self.rule(rule, state, path)?;
                if all {
                    return Ok(());
                }
            }
        }
        self.end_if_reached(so_far)
    }

    fn rule(&mut self, rule: &Rule, state: &State, path: Path<'a>) -> Bounded<()> {
        if self.detail == Detail::Rules && rule.instructions.goto.is_none() {
            return self.end(path);
        }
        let mut branches = steps(&mut self.sieve.diagram, self.listing, rule, state, &path.matches)?;
        if self.detail == Detail::Rules {
            branches.retain(|(_, step)| step.next.is_some());
            if branches.windows(2).all(|pair| self.look_alike(rule.table, &pair[0].1, &pair[1].1)) {
                branches.truncate(1);
                branches.iter_mut().for_each(|(condition, _)| condition.within = path.matches.clone());
            }
        }
        // In this order, each branch comes after those that it excludes.
        for (Condition { within, .. }, step) in branches.into_iter().rev() {
            let (whole, mut branch) = (within == path.matches, Path { matches: within, ..path.clone() });
            if self.detail == Detail::Outcomes {
                branch.effects.extend(step.effects);
            }
            match step.next {
                Some(next) => self.table(next, &step.state, branch)?,
                None => self.end_if_reached(branch)?,
            }
            if whole {
                return Ok(());
            }
        }
        self.end_if_reached(path)
    }

    /// Whether no later table can tell two results of a rule apart.
    fn look_alike(&self, table: TableId, a: &Step, b: &Step) -> bool {
        let (a, b) = (&a.state.packet, &b.state.packet);
        let read = |field| {
            field == Field::EthType
                || self.listing.tables.range(table..).skip(1).any(|(_, list)| list.reads.get(field) != 0)
        };
        a.edits().iter().chain(b.edits()).all(|&(field, _)| a.get(field) == b.get(field) || !read(field))
    }

    fn end_if_reached(&mut self, path: Path<'a>) -> Bounded<()> {
        if self.sieve.passes(&path.matches)? { self.end(path) } else { Ok(()) }
    }

    fn end(&mut self, path: Path<'a>) -> Bounded<()> {
        self.sieve.diagram.occupy(path.rules.len() / 4 + path.effects.iter().map(size).sum::<usize>())?;
        self.sieve.add(&path.matches)?;
        self.paths.push(path);
        Ok(())
    }
}
