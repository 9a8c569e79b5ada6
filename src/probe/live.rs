//! Probes for a switch in a running network.

use std::sync::Arc;

use super::Proof;
use super::context::{SearchContext, cut_short, swap};
use super::dependencies::{DependenciesBuilder, OwnTableDependency, SearchDependencies, hull};
use super::judge::{Failure, Purpose};
use super::region::Scope;
use super::search::{Found, Goal};
use super::side::{ALTERNATIVE, PRESENT};
use super::upkeep::Upkeep;
use super::{Entry, NoProbe, Surroundings, View};
use crate::model::{Action, Change, Field, Header, Match, PortNo, Rule, Ruleset};
use crate::pipeline::{Unmodelled, run};

/// The steps allowed to a search for a rule's probe, for the answer to a query, and for anything else.
const PROBE_BUDGET: u64 = 200_000;
const QUERY_BUDGET: u64 = 20_000;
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

/// The probes of one live switch. It keeps no plans, only enough to know when one is out of date.
pub struct Engine {
    upkeep: Upkeep,
    surroundings: Surroundings,
    passes_idle_rules: bool,
}

impl Engine {
    pub fn live(surroundings: Surroundings) -> Engine {
        Engine { upkeep: Upkeep::default(), surroundings, passes_idle_rules: false }
    }

    /// Also plans for rules with idle timeouts, and through them where there is no other way. The caller must send
    /// such a probe only just after real traffic has hit those rules.
    #[must_use]
    pub fn passing_idle_rules(self) -> Engine {
        Engine { passes_idle_rules: true, ..self }
    }

    pub fn rules(&self) -> &Ruleset {
        &self.upkeep.rules
    }

    pub fn set_surroundings(&mut self, surroundings: Surroundings) {
        if surroundings != self.surroundings {
            self.surroundings = surroundings;
            self.upkeep.mark(|_| true);
        }
    }

    /// Changes the ruleset, and marks the rules whose plans that may touch.
    pub fn apply(&mut self, change: &Change) {
        self.upkeep.apply(change, |_, _, _| false);
    }

    /// A rule that has no plan, or whose plan may be wrong; after those, one whose plan may be bettered.
    /// It is not given again until it has been planned.
    pub fn next_stale(&mut self) -> Option<Arc<Rule>> {
        self.upkeep.next_stale()
    }

    /// Plans the version of this rule that the engine holds, which is then no longer stale. The caller must keep
    /// the plan, because [`Engine::next_stale`] gives the rule again only after a change that may touch it.
    pub fn plan(&mut self, rule: &Arc<Rule>) -> Plan {
        let Some(rule) = self.upkeep.rules.get(rule).cloned() else {
            return Plan { probe: Err(NoProbe::NeverReached), counter: None, order: Vec::new() };
        };
        let mut dependencies = DependenciesBuilder::default();
        let removed = [Change::removed(Arc::clone(&rule))];
        let may_refresh = self.passes_idle_rules.then(|| Arc::clone(&rule));
        let query = Query { may_refresh, ..Query::default() };
        let plan = self.with_finder(&removed, &query, PROBE_BUDGET, |finder| {
            let mut plan = finder.probe_or_counter(&rule, &mut dependencies);
            if rule.idle_timeout == 0 && finder.may_hit(&rule, &plan.probe) {
                plan.order = finder.order_probes(&rule, plan.probe.as_ref().ok(), &mut dependencies);
            }
            if self.passes_idle_rules && finder.may_hit(&rule, &plan.probe) {
                finder.add_through_idle_rules(&rule, &mut plan, &mut dependencies);
                finder.show_output(&rule, &mut plan, &mut dependencies);
            }
            dependencies.consulted.0 |= finder.context.consulted.get().0;
            plan
        });
        self.upkeep.settle(&rule, dependencies.pack());
        plan
    }

    /// A packet that hits the held version of a rule, and may be sent to raise its counter.
    ///
    /// This is the [`Plan::counter`] that [`Engine::plan`] would give, so a rule that has a probe has none.
    /// Nothing is recorded: a stale rule stays stale.
    pub fn counter_probe(&self, rule: &Arc<Rule>) -> Option<Header> {
        let rule = self.upkeep.rules.get(rule)?;
        self.with_finder(&[Change::removed(Arc::clone(rule))], &Query::default(), PROBE_BUDGET, |finder| {
            finder.probe_or_counter(rule, &mut DependenciesBuilder::default()).counter
        })
    }

    /// A packet that hits the held version of a rule, for finding out where its traffic is lost. It may pass rules with
    /// idle timeouts, and leave by an edge port. It does not come in by `exit`, so that it can leave by that.
    pub(crate) fn tracer(&self, rule: &Arc<Rule>, exit: Option<PortNo>) -> Option<Header> {
        let rule = self.upkeep.rules.get(rule)?;
        let surroundings = self.surroundings.for_tracer(rule);
        self.with_finder(&[Change::removed(Arc::clone(rule))], &Query::default(), QUERY_BUDGET, |finder| {
            let mut finder =
                Finder { surroundings: &surroundings, may_refresh_all: true, not_from: exit, ..finder };
            let (goal, mut unused) = (Goal::hitting(PRESENT, rule), DependenciesBuilder::default());
            finder.find(Purpose::Count(&surroundings), &goal, &mut unused).ok().map(|found| found.header)
        })
    }

    /// A probe that tells the present ruleset from the query's alternative. Nothing is recorded.
    pub fn answer(&self, query: &Query) -> Result<Header, NoProbe> {
        self.with_finder(&query.alternative, query, QUERY_BUDGET, |finder| finder.answer())
    }

    fn with_finder<T>(
        &self,
        alternative: &[Change],
        query: &Query,
        budget: u64,
        run: impl FnOnce(Finder) -> T,
    ) -> T {
        let (live, consulted) = (|port| Some(self.surroundings.port(port).live), Default::default());
        let context = SearchContext {
            upkeep: &self.upkeep,
            live: &live,
            alternative,
            consulted: &consulted,
            budget,
            is_cautious: true,
        };
        run(Finder {
            context,
            surroundings: &self.surroundings,
            query,
            may_refresh_all: false,
            not_from: None,
        })
    }
}

/// Finds the packets for one plan or one query, within what the surroundings allow.
#[derive(Clone, Copy)]
struct Finder<'a> {
    /// Its budget is what is left for all of this finder's searches.
    context: SearchContext<'a>,
    surroundings: &'a Surroundings,
    query: &'a Query,
    /// Whether its packets may hit any rule with an idle timeout.
    may_refresh_all: bool,
    /// A port that they must not come in by.
    not_from: Option<PortNo>,
}

impl<'a> Finder<'a> {
    /// Why no packet of ours may hit a rule at all, if that is so.
    fn untouchable(&self, rule: &Rule) -> Option<NoProbe> {
        let is_free = self.query.may_refresh.as_ref().is_some_and(|free| free.same_entry(rule));
        NoProbe::unmodelled(rule).or((rule.idle_timeout != 0 && !is_free).then_some(NoProbe::IdleTimeout))
    }

    /// Whether a packet of ours may hit a rule, given how the search for its probe ended.
    fn may_hit(&self, rule: &Rule, probe: &Result<Header, NoProbe>) -> bool {
        self.untouchable(rule).is_none()
            && !matches!(probe, Err(NoProbe::Shadowed(_) | NoProbe::NeverReached | NoProbe::NoPort))
    }

    /// Fills in what a plan lacks with packets that pass other rules with idle timeouts.
    fn add_through_idle_rules(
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
    fn show_output(self, rule: &'a Arc<Rule>, plan: &mut Plan, dependencies: &mut DependenciesBuilder) {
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

    fn answer(mut self) -> Result<Header, NoProbe> {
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
    fn probe_or_counter(self, rule: &'a Arc<Rule>, dependencies: &mut DependenciesBuilder) -> Plan {
        let goal = Goal::hitting(PRESENT, rule);
        let probe =
            match self.untouchable(rule).or_else(|| self.context.ruled_out_locally(rule, &rule.matches)) {
                Some(why) => Err(why),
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
    fn order_probes(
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
        let ports = |live| self.surroundings.ports.iter().filter(move |(_, port)| port.live == live);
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
    fn find(
        &mut self,
        purpose: Purpose<'a>,
        goal: &Goal<'a>,
        dependencies: &mut DependenciesBuilder,
    ) -> Result<Found, NoProbe> {
        let Some(narrow) = self.contained(purpose, goal) else { return Err(NoProbe::Leak) };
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
                region.restrict(&common)
            });
            if let Some(found) = search.found {
                dependencies.rely_on(&found.lookups);
                // A later change is worth a new plan only if it may let the probe come in over a link, or
                // prove the rule by an arrival instead of by silence.
                let passed_over_links =
                    entry == Entry::Table && !self.ports(Entry::Wire, &narrow.within).is_empty();
                if passed_over_links || found.flaws.silent && !goal.only_drops() {
                    dependencies.own_table = dependencies.own_table.max(OwnTableDependency::Opening);
                    dependencies.searched.absorb(&searched);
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
        if disputed && !exhausted && self.serves_by_the_model(purpose, goal, dependencies) {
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

    /// Whether there would be a probe if every switch did as the model does in the corners where switches differ.
    fn serves_by_the_model(
        &self,
        purpose: Purpose<'a>,
        goal: &Goal<'a>,
        dependencies: &mut DependenciesBuilder,
    ) -> bool {
        let budget = self.context.budget.min(EXTRA_BUDGET);
        let context = SearchContext { budget, is_cautious: false, ..self.context };
        let found = Finder { context, ..*self }.find(purpose, goal, dependencies);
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
        let mut try_for = |purpose: Purpose<'a>, choices: &[&[Match]]| {
            let budget = self.context.budget.min(EXTRA_BUDGET);
            let context = SearchContext { budget, is_cautious: false, ..self.context };
            let mut search = context.search(purpose, goal.clone(), Scope::Usual, &mut dependencies.searched);
            search.region.choices = choices;
            let ended = search.run(|_| true);
            self.context.budget -= search.spent();
            ended.map(|()| search.found)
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
        } else if disputed && matches!(try_for(Purpose::Hit, &[&self.surroundings.tags, &ports]), Ok(Some(_)))
        {
            NoProbe::Disputed
        } else if self.query.avoid.is_empty() {
            NoProbe::NoCarrier
        } else {
            NoProbe::Avoided
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::formats::ofctl::parse_rule;
    use crate::pipeline::trace;
    use crate::probe::Port;

    const FORWARDS: &str = "priority=30,ip,nw_dst=10.0.0.1,actions=output:2";
    /// Without it, its packets miss the table and are dropped all the same. Only its counter can show it.
    const DROPS: &str = "priority=20,ip,nw_dst=10.0.0.2,actions=drop";
    const EXPIRES: &str = "priority=10,idle_timeout=5,ip,nw_dst=10.0.0.3,actions=drop";
    const COVERED: &str = "priority=5,tcp,nw_dst=10.0.0.1,actions=drop";

    fn rule(text: &str) -> Arc<Rule> {
        Arc::new(parse_rule(text).unwrap())
    }

    /// A switch with a neighbour on each of two ports.
    fn engine(rules: &[&str]) -> Engine {
        let linked = Port { live: true, inject: true, catch: true };
        let mut engine = Engine::live(Surroundings {
            ports: [(PortNo(1), linked), (PortNo(2), linked)].into(),
            tags: vec![Match::any().with(Field::EthSrc, 0x0246_5000_0001u64)],
            ..Surroundings::default()
        });
        rules.iter().for_each(|text| engine.apply(&Change::added(rule(text))));
        engine
    }

    #[test]
    fn a_counter_probe_hits_its_rule_and_leaves_it_stale() {
        let mut engine = engine(&[DROPS]);
        let packet = engine.counter_probe(&rule(DROPS)).unwrap();
        assert_eq!(trace(engine.rules(), &packet).path, [rule(DROPS)]);
        assert_eq!(engine.next_stale(), Some(rule(DROPS)));
    }

    #[test]
    fn a_counter_probe_is_the_one_in_the_plan() {
        let mut engine = engine(&[FORWARDS, DROPS, EXPIRES, COVERED]);
        for text in [FORWARDS, DROPS, EXPIRES, COVERED, "priority=1,actions=drop"] {
            let packet = engine.counter_probe(&rule(text));
            assert_eq!(packet.is_some(), text == DROPS, "{text}");
            assert_eq!(packet, engine.plan(&rule(text)).counter, "{text}");
        }
        assert_eq!(engine.next_stale(), None);
    }

    #[test]
    fn a_counter_probe_is_for_the_version_that_the_engine_holds() {
        let engine = engine(&[DROPS]);
        let older = rule(&DROPS.replace("drop", "output:2"));
        assert_eq!(engine.counter_probe(&older), Some(engine.counter_probe(&rule(DROPS)).unwrap()));
    }

    #[test]
    fn idle_rules_are_planned_for_and_passed_only_where_that_is_allowed() {
        let (before, idle) = ("ip,actions=goto_table:1", "table=1,idle_timeout=5,ip,actions=output:2");
        for text in [before, idle] {
            assert_eq!(engine(&[before, idle]).plan(&rule(text)).probe, Err(NoProbe::IdleTimeout));
            let mut engine = engine(&[before, idle]).passing_idle_rules();
            let probe = engine.plan(&rule(text)).probe.unwrap();
            assert_eq!(trace(engine.rules(), &probe).path, [rule(before), rule(idle)]);
        }
    }

    #[test]
    fn a_tracer_leaves_by_the_port_and_borrows_a_source_only_from_its_own_rule() {
        let (plain, pinned) =
            ("dl_dst=00:00:00:00:00:01,actions=output:9", "dl_src=00:00:00:00:00:02,actions=output:9");
        for text in [plain, pinned] {
            let mut engine = engine(&[text]);
            let mut surroundings = engine.surroundings.clone();
            surroundings.ports.insert(PortNo(9), Port { live: true, ..Port::default() });
            surroundings.tags.push(Match::any().with(Field::EthType, 0xf0c1u16));
            engine.set_surroundings(surroundings);
            let tracer = engine.tracer(&rule(text), Some(PortNo(9))).unwrap();
            assert_eq!(trace(engine.rules(), &tracer).outcome.len(), 1);
            assert_eq!(engine.surroundings.borrows_source(&tracer), text == pinned);
        }
    }

    #[test]
    fn a_query_leaves_its_subject_stale() {
        let mut engine = engine(&[FORWARDS]);
        let query = Query { alternative: vec![Change::removed(rule(FORWARDS))], ..Query::default() };
        assert_eq!(trace(engine.rules(), &engine.answer(&query).unwrap()).path, [rule(FORWARDS)]);
        assert_eq!(engine.next_stale(), Some(rule(FORWARDS)));
    }
}
