//! Adds to the pool the placements that can carry a sample to its outcome.
//!
//! The sample is walked through the pipeline. In each table it tries every placement made for it there, and
//! every one in the pool that it matches. A new placement is kept if some way on from it ends well. One table
//! that does it all is the paper's direct transformation; several are a split one.

use std::ops::RangeInclusive;
use std::rc::Rc;
use std::sync::Arc;

use indexmap::{IndexMap, IndexSet};
use rustc_hash::FxHashMap;

use super::accept::takes_match;
use super::pool::Pool;
use super::project::View;
use super::routes::{Progress, Stop};
use super::sample::{Reach, Want};
use super::send::Sender;
use super::shape::{Shapes, mask_of};
use super::{Clock, TimedOut};
use crate::formats::ttp::{ActionSlot, FlowType, InstructionSlot};
use crate::model::{Action, Instructions, Match, TableId};
use crate::pipeline::State;

/// How many states a sample may have in one table. Its own placements come first.
const STATES: usize = 192;

/// Instructions, and the matches that could carry them, each with its priorities and whether it is faithful.
struct Proposal {
    instructions: Arc<Instructions>,
    entries: Vec<(Match, RangeInclusive<u16>, bool)>,
    kept: std::cell::Cell<bool>,
}

struct Proposer<'a> {
    sender: Sender<'a>,
    pool: &'a mut Pool,
    shapes: Option<&'a Shapes>,
    clock: &'a Clock<'a>,
    proposals: FxHashMap<Stop, Rc<Vec<Proposal>>>,
    ends_well: FxHashMap<Stop, bool>,
    states: FxHashMap<TableId, usize>,
    spreads: FxHashMap<Match, usize>,
}

pub fn propose<'a>(
    sender: Sender<'a>,
    pool: &'a mut Pool,
    shapes: Option<&'a Shapes>,
    clock: &'a Clock,
) -> Result<(), TimedOut> {
    let (start, shapes) =
        (Stop::first(sender.sample), shapes.filter(|_| sender.sample.reach == Reach::Narrow));
    let (proposals, ends_well, states, spreads) = Default::default();
    Proposer { sender, pool, shapes, clock, proposals, ends_well, states, spreads }.visit(start).map(drop)
}

impl Proposer<'_> {
    fn visit(&mut self, stop: Stop) -> Result<bool, TimedOut> {
        if let Some(&known) = self.ends_well.get(&stop) {
            return Ok(known);
        }
        self.clock.check()?;
        let states = self.states.entry(stop.table).or_default();
        *states += 1;
        if *states > STATES {
            return Ok(false);
        }
        let mut well = stop.left.is_empty();
        let held = self.pool.matching(stop.table, &stop.header(self.sender.sample));
        let held = held.iter().flat_map(|&entry| &self.pool.entries[entry].placements);
        let held: IndexSet<_> = held.map(|&placement| self.pool.placements[placement].instructions).collect();
        for proposal in self.proposals_at(&stop)?.iter() {
            if (!well || !proposal.kept.get()) && self.follow(&stop, &proposal.instructions)? {
                well = true;
                self.keep(stop.table, proposal);
            }
        }
        for instructions in held {
            let instructions = Arc::clone(&self.pool.instructions[instructions]);
            if !well || instructions.goto.is_some() {
                well |= self.follow(&stop, &instructions)?;
            }
        }
        self.ends_well.insert(stop, well);
        Ok(well)
    }

    fn follow(&mut self, stop: &Stop, instructions: &Arc<Instructions>) -> Result<bool, TimedOut> {
        match stop.after(instructions, self.sender.sample, &self.sender.groups.held) {
            Progress::Wrong => Ok(false),
            Progress::Done => Ok(true),
            Progress::At(next) => self.visit(next),
        }
    }

    fn keep(&mut self, table: TableId, proposal: &Proposal) {
        if proposal.kept.replace(true) {
            return;
        }
        let (source, rule) = (self.sender.source, self.sender.sample.rule);
        for (matches, priorities, faithful) in &proposal.entries {
            let number = self.pool.entry(table, matches, priorities.clone());
            self.pool.place(number, &proposal.instructions, *faithful);
            let entry = &mut self.pool.entries[number];
            entry.rank = entry.rank.max(rule.unwrap_or(source.rules.len()));
            if source.is_compressed() {
                let spread =
                    self.spreads.entry(mask_of(matches)).or_insert_with_key(|mask| source.spread(rule, mask));
                entry.spread = entry.spread.max(*spread);
            }
        }
    }

    fn proposals_at(&mut self, stop: &Stop) -> Result<Rc<Vec<Proposal>>, TimedOut> {
        let stop = Stop {
            state: State { action_set: Vec::new(), ..stop.state.clone() },
            left: stop.left.clone(),
            ..*stop
        };
        if let Some(known) = self.proposals.get(&stop) {
            return Ok(Rc::clone(known));
        }
        let mut made = Vec::new();
        let table = self.sender.acceptor.pattern.tables.get(&stop.table);
        if let Some(table) = table.filter(|_| self.shapes.is_none_or(|shapes| shapes.uses(stop.table))) {
            let sample = self.sender.sample;
            let reach = if self.shapes.is_some() { Reach::Usual } else { sample.reach };
            let view = View::new(self.sender.source, sample, &stop.state, reach);
            for flow in &table.flow_types {
                self.for_type(flow, &stop, &view, &mut made)?;
            }
        }
        let made = Rc::new(made);
        self.proposals.insert(stop, Rc::clone(&made));
        Ok(made)
    }

    /// What is left to send, with or without a copy to the ingress port.
    fn goals(&self, stop: &Stop) -> Vec<Vec<Want>> {
        let sample = self.sender.sample;
        let plain: Vec<_> = stop.left.iter().map(|&at| sample.wants[at].0.clone()).collect();
        let Some(echo) = &sample.echo else { return vec![plain] };
        let echoing = [&plain[..], std::slice::from_ref(echo)].concat();
        if sample.echoes || plain.len() > 1 || sample.reach >= Reach::Wide {
            vec![echoing, plain]
        } else {
            vec![plain]
        }
    }

    fn for_type(
        &mut self,
        flow: &FlowType,
        stop: &Stop,
        view: &View,
        made: &mut Vec<Proposal>,
    ) -> Result<(), TimedOut> {
        let mut matches = IndexMap::new();
        for form in &flow.matches {
            self.clock.check()?;
            view.matches(form, &mut matches);
        }
        let mut all = IndexSet::new();
        for wants in self.goals(stop).iter().filter(|_| !matches.is_empty()) {
            for form in &flow.instructions {
                self.clock.check()?;
                self.sender.instructions(form, &stop.state, wants, &mut all);
            }
        }
        let sets_to_tag = !all.is_empty() && !can_push(flow);
        let (mut judged, bare) = (FxHashMap::default(), Instructions::default());
        for instructions in all {
            let masks = match self.shapes.map(|shapes| shapes.masks(stop.table, &instructions)) {
                Some(None) => continue,
                masks => masks.flatten(),
            };
            let mut entries = Vec::new();
            for (plain, &faithful) in &matches {
                let mut is_taken = |matches: &Match| {
                    let takes = |instructions| {
                        flow.matches.iter().any(|form| takes_match(form, matches, instructions))
                    };
                    let fits_shape = masks.is_none_or(|masks| masks.contains(&mask_of(matches)));
                    fits_shape
                        && (*judged.entry(matches.clone()).or_insert_with(|| takes(&bare))
                            || (matches != plain && takes(&instructions)))
                };
                let consistent = view.consistent(plain, &instructions, sets_to_tag).filter(&mut is_taken);
                // A pattern may allow a pop in a table that cannot match on the tag. That is a last resort.
                let trusting =
                    || (self.sender.sample.reach == Reach::Widest && is_taken(plain)).then(|| plain.clone());
                if let Some(matches) = consistent.or_else(trusting) {
                    entries.extend(
                        self.priorities(flow, stop.table, &matches).map(|range| (matches, range, faithful)),
                    );
                }
            }
            if !entries.is_empty() {
                made.push(Proposal { instructions: Arc::new(instructions), entries, kept: false.into() });
            }
        }
        Ok(())
    }

    /// A rule cannot replace a built-in one with its match, only stand above it.
    fn priorities(&self, flow: &FlowType, table: TableId, matches: &Match) -> Option<RangeInclusive<u16>> {
        let mut low = *flow.priorities.start();
        for rule in
            self.sender.acceptor.pattern.built_in.table(table).into_iter().flat_map(|table| table.iter())
        {
            if rule.matches == *matches {
                low = low.max(rule.priority.checked_add(1)?);
            }
        }
        Some(low..=*flow.priorities.end()).filter(|range| !range.is_empty())
    }
}

fn can_push(flow: &FlowType) -> bool {
    flow.instructions.iter().flatten().any(|slot| match &*slot.takes {
        InstructionSlot::Apply(forms) | InstructionSlot::Write(forms) => {
            forms.iter().flatten().any(|slot| matches!(*slot.takes, ActionSlot::Like(Action::PushVlan(_), _)))
        }
        _ => false,
    })
}
