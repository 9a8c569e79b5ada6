//! Walks a packet through the pipeline on both sides at once, and backtracks until it is a probe or none is left.
//!
//! The walk always has a witness: a real packet that takes every turn chosen so far. Each turn is first taken
//! as the witness takes it, so most searches end after one lookup a table. Only when that fails are the other
//! turns listed: the other rules that overlap, or the other answers to what the actions asked. Between them
//! the turns divide up every packet, so running out of turns proves that there is no probe.
//!
//! Three things keep the walk short. The subject's match is imposed from the start on each field that no
//! table on the way rewrites. Rules that cannot lead to the subject's table are skipped. And a walk ends as
//! soon as the two sides meet again in the same state.

mod dead_ends;
mod turns;

use std::sync::Arc;

use smallvec::smallvec;

use self::dead_ends::DeadEnds;
use self::turns::{Fork, Recorder, Turns};
use super::dependencies::{PacketDependencies, SearchDependencies};
use super::judge::{Failure, Flaws, Purpose};
use super::layout::Route;
use super::region::{Region, Scope, Stop};
use super::side::{ALTERNATIVE, PRESENT};
use super::solver::Exhausted;
use crate::model::{Header, Instructions, Match, Rule, TableId};
use crate::pipeline::{Effect, Rewrite, State};

/// How many more steps a search spends on a better probe: after a disputed one, after one that rests on
/// silence, and after any other.
const PATIENCE: [u64; 3] = [5000, 600, 100];

/// Where a probe has to go.
#[derive(Clone)]
pub(super) struct Goal<'a> {
    pub table: TableId,
    /// What it matches in that table.
    pub within: Match,
    /// The rule that it hits there on each side, where that is laid down.
    pub hits: [Option<&'a Arc<Rule>>; 2],
}

impl<'a> Goal<'a> {
    pub fn hitting(side: usize, rule: &'a Arc<Rule>) -> Self {
        let mut hits = [None; 2];
        hits[side] = Some(rule);
        Goal { table: rule.table, within: rule.matches.modelled_part(), hits }
    }

    /// The same goal for only the packets that also match `other`, unless there are none.
    pub fn and(self, other: &Rule) -> Option<Self> {
        Some(Goal { within: self.within.intersect(&other.matches.modelled_part())?, ..self })
    }

    /// Whether the subject sends nothing, so that no arrival is likely to show it.
    pub fn only_drops(&self) -> bool {
        self.hits[PRESENT].is_some_and(|rule| *rule.instructions == Instructions::default())
    }
}

pub(super) struct Found {
    pub header: Header,
    pub flaws: Flaws,
    /// The rule that it hits in the goal's table on the alternative side.
    pub beneath: Option<Arc<Rule>>,
    /// What the probe's way depends on, on both sides.
    pub lookups: PacketDependencies,
}

/// What a packet hits in a table: a rule, or none.
type Hit<'a> = Option<&'a Arc<Rule>>;

/// A packet's progress on one side.
#[derive(Clone, Default)]
struct Walker<'a> {
    /// The table that it is at, until it leaves the pipeline.
    table: Option<TableId>,
    /// What it hits there, once that is chosen.
    hit: Option<Hit<'a>>,
    state: State,
}

pub(super) struct Search<'a, 'v> {
    pub region: Region<'a>,
    /// The one rule with an idle timeout that a live probe may hit.
    pub may_refresh: Option<&'a Rule>,
    /// Whether it may hit any such rule.
    pub may_refresh_all: bool,
    pub found: Option<Found>,
    /// The most telling reason for which a packet was turned down.
    pub failure: Option<Failure>,
    /// Whether any packet came to the goal.
    pub reached: bool,
    purpose: Purpose<'a>,
    goal: Goal<'a>,
    route: Route,
    searched: &'v mut SearchDependencies,
    /// The first and the last table in which the sides differ.
    differing: (TableId, TableId),
    walkers: [Walker<'a>; 2],
    effects: [Vec<Effect<Rewrite>>; 2],
    /// Whether the walk has come to a table in which the sides differ. Before that, only the present side is
    /// walked, since the alternative would do the same.
    parted: bool,
    forks: Vec<Fork<'a>>,
    dead_ends: DeadEnds,
    /// The steps that the search was given, less those that it has given up or set aside.
    granted: u64,
}

impl<'a, 'v> Search<'a, 'v> {
    pub fn new(
        region: Region<'a>,
        purpose: Purpose<'a>,
        goal: Goal<'a>,
        route: Route,
        searched: &'v mut SearchDependencies,
    ) -> Self {
        let alternative = region.sides[ALTERNATIVE];
        let differing = if alternative.changes_groups() {
            (TableId(0), TableId::ALL)
        } else {
            let span = |(first, last): (TableId, TableId), table| (first.min(table), last.max(table));
            alternative.changed().map(|rule| rule.table).fold((goal.table, goal.table), span)
        };
        Search {
            granted: region.budget.0,
            region,
            may_refresh: None,
            may_refresh_all: false,
            found: None,
            failure: None,
            reached: false,
            purpose,
            goal,
            route,
            searched,
            differing,
            walkers: Default::default(),
            effects: Default::default(),
            parted: false,
            forks: Vec::new(),
            dead_ends: DeadEnds::default(),
        }
    }

    /// Searches the packets that `start` leaves in the region: the usual ones, and then the rest.
    pub fn run(&mut self, start: impl Fn(&mut Region<'a>) -> bool) -> Result<(), Exhausted> {
        loop {
            self.region.clear();
            self.walkers = [Some(TableId(0)), None].map(|table| Walker { table, ..Walker::default() });
            self.effects.iter_mut().for_each(Vec::clear);
            self.parted = false;
            self.forks.clear();
            self.dead_ends = DeadEnds::default();
            let ended = if start(&mut self.region) { self.explore() } else { Ok(()) };
            if self.found.is_some() {
                return Ok(());
            }
            if self.region.scope != Scope::Usual || !self.region.obstacles.unusual || ended.is_err() {
                return ended;
            }
            self.region.scope = Scope::Real;
        }
    }

    pub fn spent(&self) -> u64 {
        self.granted - self.region.budget.0
    }

    /// Cuts the budget, and returns by how much.
    fn set_aside_all_but(&mut self, steps: u64) -> u64 {
        let surplus = self.region.budget.0.saturating_sub(steps);
        self.region.budget.0 -= surplus;
        self.granted -= surplus;
        surplus
    }

    fn explore(&mut self) -> Result<(), Exhausted> {
        loop {
            while self.advance()? {}
            let ideal = self.found.as_ref().is_some_and(|found| found.flaws == Flaws::default());
            if ideal || self.dead_ends.survived || !self.backtrack()? {
                return Ok(());
            }
        }
    }

    fn fail(&mut self, why: Failure) -> bool {
        if matches!(&why, Failure::Unmodelled(why) if why.is_disputed()) {
            self.region.obstacles.disputed = true;
        } else {
            self.failure = self.failure.take().max(Some(why));
        }
        false
    }

    /// Makes one move. Returns false where this walk is over.
    fn advance(&mut self) -> Result<bool, Exhausted> {
        self.region.budget.spend(1)?;
        let bound_for_goal = |side: &usize| self.goal.hits[*side].is_some();
        let order = if bound_for_goal(&PRESENT) { [PRESENT, ALTERNATIVE] } else { [ALTERNATIVE, PRESENT] };
        if !self.parted && self.walkers[PRESENT].table >= Some(self.differing.0) {
            self.walkers[ALTERNATIVE] = self.walkers[PRESENT].clone();
            self.effects[ALTERNATIVE] = self.effects[PRESENT].clone();
            self.parted = true;
        }
        // Tables go in order, and both sides look one up before either acts.
        let moves = order.into_iter().filter_map(|side| {
            let walker = &self.walkers[side];
            Some((walker.table?, walker.hit, side))
        });
        let next = moves.min_by_key(|&(table, hit, _)| (table, hit.is_some()));
        if self.have_met() {
            return Ok(self.fail(Failure::Same));
        }
        if next.is_some() && self.walkers.iter().all(|walker| walker.hit.is_none()) && self.at_dead_end() {
            return Ok(false);
        }
        match next {
            Some((table, None, side)) => self.look_up(side, table),
            Some((_, Some(hit), side)) => Ok(self.region.solve()? && self.act(side, hit)),
            None => self.finish(),
        }
    }

    /// Whether both sides are past their differences and in one state, so that the outcomes are the same.
    fn have_met(&self) -> bool {
        let [ours, theirs] = &self.walkers;
        self.parted
            && self.purpose.needs_difference()
            && ours.table == theirs.table
            && ours.table.is_none_or(|table| table > self.differing.1 && ours.state == theirs.state)
            && self.effects[PRESENT] == self.effects[ALTERNATIVE]
    }

    /// Whether a side has yet to pass the goal, given the table that it is at.
    fn seeks_goal(&self, side: usize, table: TableId) -> bool {
        table <= self.goal.table && (!self.parted || self.goal.hits[side].is_some())
    }

    fn look_up(&mut self, side: usize, table: TableId) -> Result<bool, Exhausted> {
        let state = &self.walkers[side].state;
        if self.seeks_goal(side, table) {
            let lasting = self.route.from(table).map(|written| written.free(&self.goal.within));
            if !lasting.and_then(|set| state.pull_back(&set)).is_some_and(|set| self.region.restrict(&set)) {
                return Ok(false);
            }
        }
        if table != self.goal.table {
            self.searched.note(table, &self.region.image(state));
        } else if let Some(rule) = self.goal.hits[side] {
            let hit = self.take(side, Some(rule)) && self.region.solve()?;
            self.reached |= hit;
            return Ok(hit && self.go_on_from_goal());
        }
        if let Some(hit) = self.hit_beside(side)
            && !self.region.sides[ALTERNATIVE].changed().any(|rule| rule.table == table)
        {
            self.walkers[side].hit = Some(hit);
            return Ok(self.admits(side, hit));
        }
        if !self.region.solve()? {
            return Ok(false);
        }
        let first = self.region.lookup(side, table, &self.walkers[side].state);
        self.fork(Turns::Rules { side, tried: smallvec![first], rest: None });
        Ok(self.is_worth_trying(side, first) && self.take(side, first))
    }

    /// Ends the search at the goal, if hitting it is all that is wanted.
    fn go_on_from_goal(&mut self) -> bool {
        if !matches!(self.purpose, Purpose::Hit) {
            return true;
        }
        let (table, state) = (self.goal.table, self.walkers[PRESENT].state.clone());
        let hit = self.region.lookup(ALTERNATIVE, table, &state);
        self.keep(Flaws::default(), Some(Stop { side: ALTERNATIVE, table, state, hit, subject: false }));
        false
    }

    /// False for a rule that plainly leads to no probe.
    fn is_worth_trying(&mut self, side: usize, hit: Hit<'a>) -> bool {
        let (ours, theirs) = (&self.walkers[side], &self.walkers[1 - side]);
        let Some(table) = ours.table else { return false };
        if table < self.goal.table && self.seeks_goal(side, table) {
            let leads_on =
                |rule: &Rule| rule.instructions.goto.is_some_and(|to| self.route.from(to).is_some());
            return hit.is_some_and(|rule| {
                leads_on(rule) || self.purpose.surroundings().is_none() && !rule.is_modelled()
            });
        }
        let same = matches!((hit, theirs.hit), (Some(a), Some(Some(b))) if a.instructions == b.instructions)
            && self.purpose.needs_difference()
            && theirs.table == Some(table)
            && table >= self.differing.1
            && ours.state == theirs.state
            && self.effects[PRESENT] == self.effects[ALTERNATIVE]
            && hit.is_some_and(|rule| rule.matches.opaque().is_empty());
        !same || self.fail(Failure::Same)
    }

    /// Whether a live probe may hit a rule.
    fn admits(&mut self, side: usize, hit: Hit<'a>) -> bool {
        let Some(rule) = hit.filter(|_| self.purpose.surroundings().is_some()) else { return true };
        let refreshes = rule.idle_timeout != 0 && self.may_refresh.is_none_or(|free| !free.same_entry(rule));
        if side == PRESENT && refreshes && !self.may_refresh_all {
            return self.fail(Failure::IdleTimeout);
        }
        !self.region.avoid.iter().any(|avoided| avoided.same_entry(rule)) || self.fail(Failure::Avoided)
    }

    fn take(&mut self, side: usize, hit: Hit<'a>) -> bool {
        let walker = &mut self.walkers[side];
        let Some(table) = walker.table else { return false };
        walker.hit = Some(hit);
        let subject =
            table == self.goal.table && self.goal.hits.iter().position(Option::is_some) == Some(side);
        let stop = Stop { side, table, state: walker.state.clone(), hit, subject };
        self.region.commit(stop) && self.admits(side, hit)
    }

    /// Runs the instructions of the rule that was hit.
    fn act(&mut self, side: usize, hit: Hit<'a>) -> bool {
        let mut next = Walker { table: None, hit: None, state: self.walkers[side].state.clone() };
        let before = self.effects[side].len();
        let mut recorder = Recorder::new(&self.region);
        if let Some(rule) = hit {
            let tables = &self.region.sides[side];
            next.table = next.state.step(rule, tables, &mut recorder, &mut self.effects[side]);
        }
        let Recorder { answers, asked, .. } = recorder;
        if let Some(fork) = self.forks.last_mut().filter(|_| asked) {
            fork.taken = None;
        }
        if !answers.is_empty() {
            self.fork(Turns::Answers(answers.clone()));
            self.forks.last_mut().into_iter().for_each(|fork| fork.effects[side] = before);
            if !self.assume(&answers) {
                return false;
            }
        }
        let seeking =
            self.walkers[side].table.is_some_and(|at| at < self.goal.table && self.seeks_goal(side, at));
        let lost = seeking && next.table.is_none_or(|table| table > self.goal.table);
        self.walkers[side] = next;
        self.region.budget.charge((self.effects[side].len() - before) / 8);
        for at in before..self.effects[side].len() {
            match &self.effects[side][at] {
                Effect::Unknown(why)
                    if side == PRESENT || self.purpose.needs_difference() || why.is_disputed() =>
                {
                    return self.fail(Failure::Unmodelled(why.clone()));
                }
                Effect::Emit(copy) => {
                    let port = self.purpose.port_to_stay_in(copy.port, side == PRESENT);
                    if port.is_some_and(|port| !self.region.restrict(&port) || !self.may_enter()) {
                        return self.fail(Failure::Leak);
                    }
                }
                _ => {}
            }
        }
        !lost
    }

    /// Whether any of the ports and tags on offer is still open.
    fn may_enter(&self) -> bool {
        self.region
            .choices
            .iter()
            .all(|options| options.iter().any(|option| self.region.within().overlaps(option)))
    }

    /// Judges a packet that has left the pipeline on both sides.
    fn finish(&mut self) -> Result<bool, Exhausted> {
        if !self.region.solve()? {
            return Ok(false);
        }
        self.region.budget.spend(self.effects.iter().map(Vec::len).sum::<usize>() / 2)?;
        // The last rule of a pipeline uses the action set up, so only a miss leaves one.
        let stranded = self.walkers.iter().any(|walker| !walker.state.action_set.is_empty());
        let judged = self.purpose.judge(
            self.region.witness(),
            [&self.effects[PRESENT], &self.effects[ALTERNATIVE]],
            stranded,
        );
        match judged {
            Ok(flaws) => self.keep(flaws, None),
            Err(ref why) => drop(self.fail(why.clone())),
        }
        if judged != Ok(Flaws::default()) {
            let mut recorder = Recorder::new(&self.region);
            self.purpose.explain(
                self.region.witness(),
                self.region.within(),
                [&self.effects[PRESENT], &self.effects[ALTERNATIVE]],
                &mut recorder,
            );
            let answers = recorder.answers;
            self.fork(Turns::Answers(answers));
        }
        Ok(false)
    }

    /// Keeps the witness, if it is the best so far.
    fn keep(&mut self, flaws: Flaws, last: Option<Stop<'a>>) {
        self.dead_ends.survived = self.dead_ends.trials > 0;
        if self.dead_ends.survived || self.found.as_ref().is_some_and(|found| found.flaws <= flaws) {
            return;
        }
        let header = self.region.witness().clone();
        let stops = self.region.stops().iter().chain(&last);
        let beneath = stops.clone().find(|stop| stop.side == ALTERNATIVE && stop.table == self.goal.table);
        let beneath = beneath.and_then(|stop| stop.hit.cloned());
        let mut lookups = PacketDependencies::default();
        for stop in stops {
            let floor = stop.hit.map_or(0, |rule| rule.priority);
            lookups.push(stop.table, floor, &self.region.as_seen(&stop.state, &header));
        }
        self.found = Some(Found { header, flaws, beneath, lookups });
        let drops = self.goal.only_drops();
        let patience = PATIENCE[if flaws.disputed { 0 } else { 2 - usize::from(flaws.silent && !drops) }];
        self.set_aside_all_but(patience);
    }

    /// What the other side has hit, if it has looked up the same packet in the same table.
    fn hit_beside(&self, side: usize) -> Option<Hit<'a>> {
        let [ours, theirs] = [side, 1 - side].map(|side| &self.walkers[side]);
        let place = |walker: &Walker| (walker.table, walker.state.metadata);
        theirs.hit.filter(|_| place(ours) == place(theirs) && ours.state.packet == theirs.state.packet)
    }
}
