//! Finding the packets of a live rule's plan, or the answer to a query.

use std::sync::Arc;

use super::context::{SearchContext, cut_short, swap};
use super::dependencies::{DependenciesBuilder, OwnTableDependency, SearchDependencies, hull};
use super::judge::{Failure, Purpose};
use super::region::Scope;
use super::review::{Model, Shortfall, Sought};
use super::search::{Found, Goal};
use super::side::{ALTERNATIVE, PRESENT};
use super::{Entry, NoProbe, Proof, Surroundings, View};
use crate::model::{Action, Change, Field, Header, Match, PortNo, Rule, Table};
use crate::pipeline::{Unmodelled, run};

/// The steps allowed to a search for the answer to a query, and for anything but that or a rule's probe.
pub(super) const QUERY_BUDGET: u64 = 20_000;
const EXTRA_BUDGET: u64 = 5_000;

/// How many lower rules a plan tests its rule's priority against, and how many it tries.
const ORDER_PROBES: usize = 4;
const ORDER_TRIES: usize = 8;

/// An ARP operation that is reserved for experiments (RFC 5494), so that no host acts on it.
const INERT_ARP: u128 = 24;

/// The packets with which to watch one rule.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Plan {
    /// Tells the present ruleset from the one without the rule.
    pub probe: Result<Header, NoProbe>,
    /// A packet that hits the rule and may be sent, to make its counter rise. It is given where there is no probe,
    /// or where that passes another rule with an idle timeout, or beside a probe when only one of the two is seen
    /// to leave.
    pub counter: Option<Header>,
    /// Lower rules, nearest first, each with a packet that would show it if the two swapped priorities.
    /// Those that `probe` would show are left out.
    pub order: Vec<(Arc<Rule>, Header)>,
}

/// A request for one probe, which tells the present ruleset from an alternative.
#[derive(Clone, Debug, Default)]
pub struct Query {
    /// The alternative, as changes to the present ruleset. The first is the subject.
    pub alternative: Vec<Change>,
    /// Rules that the probe must not hit on either side. If the ruleset lacks one, the probe must not match it.
    pub avoid: Vec<Arc<Rule>>,
    /// A rule that the probe may hit although it has an idle timeout.
    pub may_refresh: Option<Arc<Rule>>,
}

/// Whether a rule that has come or gone is or was among those that another's order probes are sought for.
pub(super) fn is_near_beneath(changed: &Rule, rule: &Rule, table: Option<&Table>) -> bool {
    let contends = |other: &Rule| other.priority <= rule.priority && other.instructions != rule.instructions;
    let is_nearer = |other: &&Arc<Rule>| {
        other.priority < rule.priority && other.precedence(changed).is_lt() && contends(other)
    };
    let mut nearer =
        table.into_iter().flat_map(|table| table.iter_overlapping(&rule.matches)).filter(is_nearer);
    changed.table == rule.table && contends(changed) && nearer.nth(ORDER_TRIES - 1).is_none()
}

/// Finds the packets for one plan or one query, within what the surroundings allow.
#[derive(Clone, Copy)]
pub(super) struct Finder<'a> {
    /// Its budget is what is left for all of this finder's searches.
    pub context: SearchContext<'a>,
    pub surroundings: &'a Surroundings,
    pub query: &'a Query,
    /// Whether its packets may hit any rule with an idle timeout.
    pub may_refresh_all: bool,
    /// A port that they must not come in by.
    pub not_from: Option<PortNo>,
    /// The only incoming packets to look at, where it is to see whether a change has opened a way.
    pub among: Option<&'a Match>,
    /// The plan of a like rule, whose failed searches need not be made again.
    pub model: Option<&'a Model<'a>>,
}

impl<'a> Finder<'a> {
    /// Why no packet of ours may hit a rule at all, if that is so.
    fn untouchable(&self, rule: &Rule) -> Option<NoProbe> {
        let is_free = self.query.may_refresh.as_ref().is_some_and(|free| free.same_entry(rule));
        NoProbe::unmodelled(rule).or((rule.idle_timeout != 0 && !is_free).then_some(NoProbe::IdleTimeout))
    }

    /// Whether a packet of ours may hit a rule, given how the search for its probe ended.
    pub fn may_hit(&self, rule: &Rule, probe: &Result<Header, NoProbe>) -> bool {
        self.untouchable(rule).is_none()
            && !matches!(probe, Err(NoProbe::Shadowed(_) | NoProbe::NeverReached | NoProbe::NoPort))
    }

    /// Fills in what a plan lacks with packets that pass other rules with idle timeouts.
    pub fn add_through_idle_rules(
        self,
        rule: &'a Arc<Rule>,
        plan: &mut Plan,
        dependencies: &mut DependenciesBuilder,
    ) {
        let context = SearchContext { budget: QUERY_BUDGET, ..self.context };
        let (finder, goal) =
            (Finder { context, may_refresh_all: true, ..self }, Goal::hitting(PRESENT, rule));
        if plan.probe == Err(NoProbe::IdleTimeout) {
            match { finder }.find(Purpose::Prove(self.surroundings), &goal, dependencies) {
                Ok(found) => plan.probe = Ok(found.header),
                Err(NoProbe::OutOfBudget) => {}
                Err(why) => plan.probe = Err(why),
            }
        }
        if plan.probe.is_err() && plan.counter.is_none() && rule.instructions.goto.is_some() {
            let found = { finder }.find(Purpose::Count(self.surroundings), &goal, dependencies);
            plan.counter = found.ok().map(|found| found.header);
        }
    }

    /// A probe may show that a rule is there and not what it does, as one from a link does for an output to that link.
    /// If a plan has only such a probe, this adds one that is seen to get past the rule.
    pub fn show_output(self, rule: &'a Arc<Rule>, plan: &mut Plan, dependencies: &mut DependenciesBuilder) {
        let Some((first, cut)) = plan.probe.as_ref().ok().or(plan.counter.as_ref()).zip(cut_short(rule))
        else {
            return;
        };
        let (cut, goal, purpose) = ([cut], Goal::hitting(PRESENT, rule), Purpose::Prove(self.surroundings));
        let stuck = self.against(&cut);
        if stuck.proof(first) == Some(Proof::Arrival)
            || stuck.contained(purpose, &goal).is_none_or(|narrow| narrow.within != goal.within)
        {
            return;
        }
        let (found, passes_idle_rules) = match { stuck }.find(purpose, &goal, dependencies) {
            Err(NoProbe::IdleTimeout) => {
                (Finder { may_refresh_all: true, ..stuck }.find(purpose, &goal, dependencies), true)
            }
            found => (found, false),
        };
        let Ok(Found { header, .. }) = found else { return };
        let [Ok(with), without] = self.views(&header) else { return };
        if !self.surroundings.permits(&header, &with, without.as_ref().ok()) {
            return;
        }
        let is_better = self.proof(&header).is_some()
            && plan.probe.as_ref().ok().and_then(|own| self.proof(own)) != Some(Proof::Arrival);
        if is_better {
            plan.counter = std::mem::replace(&mut plan.probe, Ok(header)).ok().or(plan.counter.take());
        } else if !passes_idle_rules || plan.counter.is_none() {
            plan.counter = Some(header);
        }
    }

    pub fn answer(mut self) -> Result<Header, NoProbe> {
        let context = self.context;
        let mut why = None;
        if let [Change::Rule { before: Some(rule), after: None }] = context.alternative {
            why = context
                .upkeep
                .rules
                .get(rule)
                .and_then(|rule| context.ruled_out_locally(rule, &rule.matches));
        }
        let goals = if why.is_none() { context.goals() } else { Vec::new() };
        for goal in goals {
            match self.find(Purpose::Prove(self.surroundings), &goal, &mut DependenciesBuilder::default()) {
                Ok(found) => return Ok(found.header),
                Err(NoProbe::OutOfBudget) => return Err(NoProbe::OutOfBudget),
                Err(reason) => why = why.or(Some(reason)),
            }
        }
        Err(why.unwrap_or(NoProbe::NeverReached))
    }

    /// A rule's plan, less its order probes. The alternative must be the ruleset without the rule.
    pub fn probe_or_counter(self, rule: &'a Arc<Rule>, dependencies: &mut DependenciesBuilder) -> Plan {
        let goal = Goal::hitting(PRESENT, rule);
        let probe =
            match self.untouchable(rule).or_else(|| self.context.ruled_out_locally(rule, &rule.matches)) {
                Some(why) => {
                    let shortfall = self.shortfall(Purpose::Differ, &goal, Err(why.clone()));
                    dependencies.shortfalls.push(Shortfall { sought: Sought::OwnTable, ..shortfall });
                    Err(why)
                }
                None => { self }
                    .find(Purpose::Prove(self.surroundings), &goal, dependencies)
                    .map(|found| found.header),
            };
        let mut counter = None;
        match &probe {
            Ok(_) => dependencies.own_table = dependencies.own_table.max(OwnTableDependency::Opening),
            Err(NoProbe::Shadowed(above)) => dependencies.covered_by(above),
            Err(_) if self.may_hit(rule, &probe) => {
                dependencies.own_table = OwnTableDependency::Anything;
                let found = self.against(self.context.alternative).find(
                    Purpose::Count(self.surroundings),
                    &goal,
                    dependencies,
                );
                counter = found.ok().map(|found| found.header);
            }
            Err(_) => {}
        }
        Plan { probe, counter, order: Vec::new() }
    }

    /// The packets for [`Plan::order`], given the rule's own probe if it has one.
    pub fn order_probes(
        self,
        rule: &'a Arc<Rule>,
        probe: Option<&Header>,
        dependencies: &mut DependenciesBuilder,
    ) -> Vec<(Arc<Rule>, Header)> {
        let goal = Goal::hitting(PRESENT, rule);
        let order_probe = |lower: &Arc<Rule>| {
            let swapped = swap(rule, lower);
            let mut finder = self.against(&swapped);
            if probe.is_some_and(|probe| finder.proof(probe).is_some()) {
                return None;
            }
            let found = finder
                .find(Purpose::Prove(self.surroundings), &goal.clone().and(lower)?, dependencies)
                .ok()?;
            Some((Arc::clone(lower), found.header))
        };
        let nearest = self.context.contenders(rule).into_iter().take(ORDER_TRIES);
        nearest.filter_map(order_probe).take(ORDER_PROBES).collect()
    }

    /// A finder for another alternative, with a small budget of its own.
    fn against<'b>(&'b self, alternative: &'b [Change]) -> Finder<'b> {
        Finder { context: SearchContext { alternative, budget: EXTRA_BUDGET, ..self.context }, ..*self }
    }

    fn views(&self, probe: &Header) -> [Result<View, Unmodelled>; 2] {
        self.context.sides().map(|side| self.surroundings.view(probe.in_port(), &run(&side, probe)))
    }

    /// How this probe would show the alternative, if it would.
    fn proof(&self, probe: &Header) -> Option<Proof> {
        let [Ok(expected), Ok(alternative)] = self.views(probe) else { return None };
        expected.proof_against(&alternative)
    }

    /// The ports by which a probe can enter in one way, those that are up first.
    fn ports(&self, entry: Entry, within: &Match) -> Vec<Match> {
        // Most rules name their port, and a switch may have hundreds.
        let named = within.exact(Field::InPort).map(|number| PortNo(number as u32));
        let range = named.unwrap_or(PortNo(0))..=named.unwrap_or(PortNo::MAX);
        let ports =
            |live| self.surroundings.ports.range(range.clone()).filter(move |(_, port)| port.live == live);
        let usable = ports(true).chain(ports(false)).filter(|(number, _)| Some(**number) != self.not_from);
        let usable =
            usable.filter(|(number, port)| number.is_physical() && port.inject == (entry == Entry::Wire));
        let sets = usable.map(|(number, _)| Match::any().with(Field::InPort, number.0));
        sets.filter(|set| set.overlaps(within)).collect()
    }

    /// Narrows a goal to the packets that the subject's own outputs would not leak. `None` if all would leak.
    fn contained(&self, purpose: Purpose, goal: &Goal<'a>) -> Option<Goal<'a>> {
        let mut within = goal.within.clone();
        for (side, rule) in
            [PRESENT, ALTERNATIVE].into_iter().filter_map(|side| Some((side, goal.hits[side]?)))
        {
            for action in &rule.instructions.apply {
                let port: Option<PortNo> =
                    if let Action::Output { port, .. } = *action { Some(port) } else { None };
                if let Some(needed) = port.and_then(|port| purpose.port_to_stay_in(port, side == PRESENT)) {
                    within = within.intersect(&needed)?;
                }
            }
        }
        Some(Goal { within, ..goal.clone() })
    }

    /// The best probe for a goal: over a link if there is one, or else through `TABLE`.
    pub fn find(
        &mut self,
        purpose: Purpose<'a>,
        goal: &Goal<'a>,
        dependencies: &mut DependenciesBuilder,
    ) -> Result<Found, NoProbe> {
        let Some(narrow) = self.contained(purpose, goal) else { return Err(NoProbe::Leak) };
        let shortfall = self.shortfall(purpose, goal, Err(NoProbe::OutOfBudget));
        if let Some(why) = self.model.and_then(|model| model.repeat(&shortfall, dependencies)) {
            return Err(why);
        }
        let found = self.search_everywhere(purpose, goal, &narrow, dependencies);
        dependencies
            .shortfalls
            .extend(found.as_ref().err().map(|why| Shortfall { result: Err(why.clone()), ..shortfall }));
        found
    }

    /// `narrow` is the part of the goal that the leak policy leaves.
    fn search_everywhere(
        &mut self,
        purpose: Purpose<'a>,
        goal: &Goal<'a>,
        narrow: &Goal<'a>,
        dependencies: &mut DependenciesBuilder,
    ) -> Result<Found, NoProbe> {
        let (mut failure, mut uncertain, mut exhausted) = (None, None, false);
        let mut searched = SearchDependencies::default();
        let (mut disputed, mut link_local) = (false, false);
        for entry in [Entry::Wire, Entry::Table] {
            let mut ports = self.ports(entry, &narrow.within);
            if link_local {
                // What a link may not carry can still enter at that link's port, through `TABLE`.
                ports.extend(self.ports(Entry::Wire, &narrow.within));
            }
            let Some(common) = ports.iter().cloned().reduce(|a, b| hull(&a, &b)) else { continue };
            let choices = [&self.surroundings.tags[..], &ports];
            // A hard search over the links must leave something for the other ports.
            let budget = if entry == Entry::Wire { self.context.budget / 2 } else { self.context.budget };
            let mut search = SearchContext { budget, ..self.context }.search(
                purpose,
                narrow.clone(),
                Scope::Usual,
                &mut searched,
            );
            search.may_refresh = self.query.may_refresh.as_deref();
            search.may_refresh_all = self.may_refresh_all;
            search.region.avoid = &self.query.avoid;
            search.region.choices = &choices;
            search.region.over_link = entry == Entry::Wire;
            search.region.preferred.set(Field::ArpOp, INERT_ARP);
            let ended = search.run(|region| {
                self.surroundings.caught.iter().for_each(|set| region.exclude(set));
                region.restrict(&common) && self.among.is_none_or(|among| region.restrict(among))
            });
            dependencies.steps += search.spent();
            if let Some(found) = search.found {
                dependencies.rely_on(&found.lookups);
                // A later change is worth a new plan only if it may let the probe come in over a link, or
                // prove the rule by an arrival instead of by silence.
                let passed_over_links =
                    entry == Entry::Table && !self.ports(Entry::Wire, &narrow.within).is_empty();
                if passed_over_links || found.flaws.silent && !goal.only_drops() {
                    dependencies.own_table = dependencies.own_table.max(OwnTableDependency::Opening);
                    dependencies.searched.absorb(&searched);
                    dependencies.shortfalls.push(self.shortfall(
                        purpose,
                        goal,
                        Ok((entry, found.flaws.silent)),
                    ));
                }
                return Ok(found);
            }
            self.context.budget -= search.spent();
            exhausted |= ended.is_err();
            disputed |= search.region.obstacles.disputed;
            link_local |= search.region.obstacles.link_local;
            failure = failure.max(search.failure);
            uncertain = uncertain.or(search.region.obstacles.uncertain.map(NoProbe::uncertain));
        }
        dependencies.own_table = OwnTableDependency::Anything;
        dependencies.searched.absorb(&searched);
        if self.among.is_some() {
            return Err(if exhausted { NoProbe::OutOfBudget } else { NoProbe::NeverReached });
        } else if disputed && !exhausted && self.serves_by_the_model(purpose, goal, dependencies) {
            return Err(NoProbe::Disputed);
        }
        Err(match (failure, uncertain) {
            _ if exhausted => NoProbe::OutOfBudget,
            (Some(Failure::Unmodelled(why)), _) => NoProbe::Unmodelled(why),
            (Some(Failure::IdleTimeout), _) => NoProbe::IdleTimeout,
            (Some(Failure::Avoided), _) => NoProbe::Avoided,
            (Some(Failure::Untagged), _) => NoProbe::NoCarrier,
            (Some(Failure::Leak), _) => NoProbe::Leak,
            (Some(Failure::Unseen), _) => NoProbe::Unseen,
            (Some(Failure::Disputed), _) => NoProbe::Disputed,
            (_, Some(uncertain)) => uncertain,
            (Some(Failure::Chance), _) => NoProbe::Chance,
            (failure, None) => {
                self.why_none(goal, narrow.within != goal.within, failure.is_some(), disputed, dependencies)
            }
        })
    }

    fn shortfall(
        &self,
        purpose: Purpose<'_>,
        goal: &Goal<'_>,
        result: Result<(Entry, bool), NoProbe>,
    ) -> Shortfall {
        let sought = match purpose {
            Purpose::Prove(_) => Sought::Proof,
            Purpose::Count(_) => Sought::Counter,
            Purpose::Hit => Sought::Hit,
            Purpose::Differ => Sought::Difference,
        };
        let (alternative, within) = (self.context.alternative.to_vec(), goal.within.clone());
        Shortfall { sought, alternative, within, may_refresh_all: self.may_refresh_all, result }
    }

    /// Whether a search for a rule's plan may now do better among the packets of a changed rule, which are in `among`.
    /// Its alternative must be the shortfall's.
    pub fn may_better(
        self,
        rule: &'a Arc<Rule>,
        shortfall: &Shortfall,
        changed: &Rule,
        dependencies: &mut DependenciesBuilder,
    ) -> bool {
        let goal = Goal { within: shortfall.within.clone(), ..Goal::hitting(PRESENT, rule) };
        let is_own_table = changed.table == rule.table;
        let Some(goal) = (if is_own_table { goal.and(changed) } else { Some(goal) }) else { return false };
        let purpose = match shortfall.sought {
            Sought::OwnTable => {
                return is_own_table && self.context.ruled_out_locally(rule, &changed.matches).is_none();
            }
            Sought::Proof => Purpose::Prove(self.surroundings),
            Sought::Counter => Purpose::Count(self.surroundings),
            Sought::Hit | Sought::Difference => {
                let purpose = if shortfall.sought == Sought::Hit { Purpose::Hit } else { Purpose::Differ };
                let context = SearchContext { is_cautious: false, ..self.context };
                let mut search = context.search(purpose, goal, Scope::Usual, &mut dependencies.searched);
                let ended = search.run(|region| self.among.is_none_or(|among| region.restrict(among)));
                return ended.is_err() || search.found.is_some();
            }
        };
        match (Finder { may_refresh_all: shortfall.may_refresh_all, ..self }).find(
            purpose,
            &goal,
            dependencies,
        ) {
            Ok(Found { header, flaws, .. }) => {
                let entry = self.surroundings.entry(&header).unwrap_or(Entry::Table);
                shortfall.result.as_ref().ok().is_none_or(|&old| (entry, flaws.silent) < old)
            }
            Err(why) => why == NoProbe::OutOfBudget,
        }
    }

    /// Whether there would be a probe if every switch did as the model does in the corners where switches differ.
    fn serves_by_the_model(
        &self,
        purpose: Purpose<'a>,
        goal: &Goal<'a>,
        dependencies: &mut DependenciesBuilder,
    ) -> bool {
        let budget = self.context.budget.min(EXTRA_BUDGET);
        let context = SearchContext { budget, is_cautious: false, ..self.context };
        let known = dependencies.shortfalls.len();
        let found = Finder { context, ..*self }.find(purpose, goal, dependencies);
        dependencies.shortfalls.truncate(known);
        matches!(found, Ok(_) | Err(NoProbe::Disputed))
    }

    /// Why a search found no probe, worked out by searching again with fewer demands.
    ///
    /// `narrowed` says that the leak policy had ruled out some of the goal's packets, and `same` that some packet
    /// had one outcome on both sides. `disputed` says that some packet met a corner in which switches differ.
    fn why_none(
        &mut self,
        goal: &Goal<'a>,
        narrowed: bool,
        same: bool,
        disputed: bool,
        dependencies: &mut DependenciesBuilder,
    ) -> NoProbe {
        let ports = [Entry::Wire, Entry::Table].map(|entry| self.ports(entry, &goal.within)).concat();
        let tags = &self.surroundings.tags;
        let mut try_for = |purpose: Purpose<'a>, choices: &[&[Match]]| {
            let budget = self.context.budget.min(EXTRA_BUDGET);
            let context = SearchContext { budget, is_cautious: false, ..self.context };
            let mut search = context.search(purpose, goal.clone(), Scope::Usual, &mut dependencies.searched);
            search.region.choices = choices;
            let ended = search.run(|_| true);
            let (spent, found) = (search.spent(), search.found);
            (self.context.budget, dependencies.steps) =
                (self.context.budget - spent, dependencies.steps + spent);
            if choices.is_empty() && ended.is_ok() && found.is_none() {
                dependencies.shortfalls.push(self.shortfall(purpose, goal, Err(NoProbe::NeverReached)));
            }
            ended.map(|()| found)
        };
        let beneath = match try_for(Purpose::Hit, &[]) {
            // A search gives a packet a tunnel id only where nothing else will do.
            Ok(Some(hit)) if hit.header.get(Field::TunnelId) != 0 => return NoProbe::NoPort,
            Ok(Some(hit)) => hit.beneath,
            Ok(None) => return NoProbe::NeverReached,
            Err(_) => return NoProbe::Unseen,
        };
        if narrowed {
            NoProbe::Leak
        } else if same {
            let is_same = matches!(try_for(Purpose::Differ, &[]), Ok(None));
            if is_same { NoProbe::SameOutcome(beneath) } else { NoProbe::Unseen }
        } else if matches!(try_for(Purpose::Hit, &[&ports]), Ok(None)) {
            NoProbe::NoPort
        } else if disputed && matches!(try_for(Purpose::Hit, &[tags, &ports]), Ok(Some(_))) {
            NoProbe::Disputed
        } else if self.query.avoid.is_empty() {
            NoProbe::NoCarrier
        } else {
            NoProbe::Avoided
        }
    }
}
