//! Probes for a switch in a running network.

use std::cell::OnceCell;
use std::sync::Arc;

use super::context::SearchContext;
use super::cover::{Cover, Order, cover};
use super::dependencies::{Dependencies, DependenciesBuilder};
use super::finder::{Finder, Plan, QUERY_BUDGET, Query, is_near_beneath};
use super::judge::Purpose;
use super::likeness::{any_likeness, likeness};
use super::review::{Model, Review, Reviews};
use super::search::Goal;
use super::sets::{Caps, ProbeSet, Sets};
use super::side::PRESENT;
use super::upkeep::Upkeep;
use super::{NoProbe, Surroundings};
use crate::model::{Change, Field, Header, Match, PortNo, Rule, Ruleset};

/// The steps allowed to a search for a rule's probe, and for one packet of a cover.
const PROBE_BUDGET: u64 = 200_000;
const COVER_BUDGET: u64 = 1_000;

/// The probes of one live switch. It keeps no plans, only enough to know when one is out of date.
pub struct Engine {
    upkeep: Upkeep,
    surroundings: Surroundings,
    sets: Sets,
    reviews: Reviews,
    passes_idle_rules: bool,
}

impl Engine {
    pub fn live(surroundings: Surroundings) -> Engine {
        let (upkeep, reviews) = Default::default();
        Engine { upkeep, surroundings, sets: Sets::new(Caps::LIVE), reviews, passes_idle_rules: false }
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
        if surroundings == self.surroundings {
            return;
        }
        let old = std::mem::replace(&mut self.surroundings, surroundings);
        if old.leak != self.surroundings.leak {
            self.sets.clear();
        }
        let (before, after) = (&old.ports, &self.surroundings.ports);
        let gone = before.keys().filter(|port| !after.contains_key(port));
        let changed = after.iter().filter(|&(port, now)| before.get(port) != Some(now)).map(|(port, _)| port);
        gone.chain(changed).for_each(|&port| self.sets.note_port(port, &self.upkeep));
        self.upkeep.mark(|_| true);
    }

    pub fn set_caps(&mut self, caps: Caps) {
        self.sets.set_caps(caps);
    }

    /// Changes the ruleset, and marks the rules whose plans that may touch.
    pub fn apply(&mut self, change: &Change) {
        if let Change::Rule { before, after } = change {
            before.iter().chain(after).for_each(|rule| self.reviews.forget(rule));
        }
        let is_added =
            matches!(change, Change::Rule { after: Some(rule), .. } if self.upkeep.rules.get(rule).is_none());
        let (has_like, mut alike) = (OnceCell::new(), Vec::new());
        self.upkeep.apply(change, |upkeep, rule, changed| {
            // A new rule that ends the pipeline only keeps packets from the later tables.
            if is_added && changed.table < rule.table && changed.instructions.goto.is_none() {
                return true;
            } else if !self.reviews.is_costly(rule)
                || is_near_beneath(changed, rule, upkeep.rules.table(rule.table))
            {
                return false;
            }
            let like = || any_likeness(changed, upkeep, &self.surroundings);
            match *has_like.get_or_init(like) {
                Some(field) if is_added || upkeep.rules.get(changed).is_none() => {
                    alike.push((Arc::clone(rule), field))
                }
                _ => return self.reviews.defer(rule, changed, upkeep),
            }
            true
        });
        for (rule, field) in alike {
            if let Some(mut dependencies) = self.upkeep.dependencies(&rule).map(Dependencies::unpack) {
                dependencies.searched.free(field);
                self.upkeep.settle(&rule, dependencies.pack());
            }
        }
        self.sets.note_change(change, &self.upkeep);
    }

    /// The probe set of a rule that the engine holds. `None` means that there is more work to do first, and that it
    /// should be asked for again. No one call takes long.
    pub fn probe_set(&mut self, rule: &Arc<Rule>) -> Option<ProbeSet> {
        self.with_sets(rule, |context, purpose, sets| sets.probe_set(rule, context, purpose, &mut 0))
    }

    /// One stage of a rule's cover, or `None` as for [`Engine::probe_set`]. About the microseconds that the call took
    /// are added to `spent`. A rule that the engine does not hold has no packets.
    pub fn cover(&mut self, order: &Order, spent: &mut u64) -> Option<Cover> {
        if self.upkeep.rules.get(&order.rule) != Some(&order.rule) || !order.rule.is_modelled() {
            return Some(Cover::default());
        }
        let ports: Vec<PortNo> =
            self.surroundings.ports.keys().copied().filter(|it| it.is_physical()).collect();
        self.with_sets(&order.rule, |context, purpose, sets| {
            cover(order, &ports, context, purpose, sets, spent)
        })
    }

    fn with_sets<T>(
        &mut self,
        rule: &Arc<Rule>,
        run: impl FnOnce(SearchContext, Purpose, &mut Sets) -> T,
    ) -> T {
        let context = SearchContext {
            upkeep: &self.upkeep,
            live: &|port| Some(self.surroundings.port(port).live),
            alternative: &[Change::removed(Arc::clone(rule))],
            consulted: &Default::default(),
            budget: COVER_BUDGET,
            is_cautious: true,
        };
        run(context, Purpose::Prove(&self.surroundings), &mut self.sets)
    }

    /// A rule that has no plan, or whose plan may be wrong; after those, one whose plan may be bettered.
    /// It is not given again until it has been planned.
    pub fn next_stale(&mut self) -> Option<Arc<Rule>> {
        std::iter::from_fn(|| self.step_to_stale()).flatten().next()
    }

    /// One short step of [`Engine::next_stale`]. It gives `Some(None)` if it has yet to find a rule, and may still.
    pub(crate) fn step_to_stale(&mut self) -> Option<Option<Arc<Rule>>> {
        if let Some(rule) = self.upkeep.next_stale() {
            return Some(Some(rule));
        }
        let mut reviews = std::mem::take(&mut self.reviews);
        let reviewed = reviews.next().map(|review| self.review(&review));
        self.reviews = reviews;
        reviewed.map(|()| None)
    }

    /// Makes a rule stale if some changed rules have opened a way to a better plan.
    fn review(&mut self, Review { rule, changed, shortfalls }: &Review<'_>) {
        let Some(old) = self.upkeep.dependencies(rule) else { return };
        let (query, mut more) = (self.plan_query(rule), DependenciesBuilder::default());
        let may_better = changed.iter().any(|changed| {
            let among = self.upkeep.layout.on_entry(changed);
            let among = among.with_masked(Field::Metadata, 0, 0);
            shortfalls.iter().any(|shortfall| {
                self.with_finder(&shortfall.alternative, &query, QUERY_BUDGET, |finder| {
                    let finder = Finder { among: Some(&among), ..finder };
                    let may_better = finder.may_better(rule, shortfall, changed, &mut more);
                    more.consulted.0 |= finder.context.consulted.get().0;
                    may_better
                })
            })
        });
        match may_better {
            true => self.upkeep.unsettle(rule),
            false => {
                let mut all = old.unpack();
                all.searched.absorb(&more.searched);
                all.consulted.0 |= more.consulted.0;
                self.upkeep.settle(rule, all.pack());
            }
        }
    }

    /// The costly plan of a rule like this one, if there is one that is up to date.
    fn model_for(&self, rule: &Rule) -> Option<Model<'_>> {
        self.reviews.exemplars(rule).find_map(|(other, shortfalls)| {
            let dependencies = self.upkeep.dependencies(other)?;
            let field = likeness([rule, other], &self.upkeep, &self.surroundings)?;
            Some(Model { field, shortfalls, dependencies })
        })
    }

    fn plan_query(&self, rule: &Arc<Rule>) -> Query {
        Query { may_refresh: self.passes_idle_rules.then(|| Arc::clone(rule)), ..Query::default() }
    }

    /// Plans the version of this rule that the engine holds, which is then no longer stale. The caller must keep
    /// the plan, because [`Engine::next_stale`] gives the rule again only after a change that may touch it.
    pub fn plan(&mut self, rule: &Arc<Rule>) -> Plan {
        let Some(rule) = self.upkeep.rules.get(rule).cloned() else {
            return Plan { probe: Err(NoProbe::NeverReached), counter: None, order: Vec::new() };
        };
        let mut dependencies = DependenciesBuilder::default();
        let removed = [Change::removed(Arc::clone(&rule))];
        let query = self.plan_query(&rule);
        let model = self.model_for(&rule);
        let plan = self.with_finder(&removed, &query, PROBE_BUDGET, |finder| {
            let finder = Finder { model: model.as_ref(), ..finder };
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
        self.reviews.note_plan(
            &rule,
            std::mem::take(&mut dependencies.shortfalls),
            dependencies.steps,
            self.upkeep.rules.len(),
        );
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

    /// The same, among only some incoming packets.
    pub(crate) fn answer_among(&self, query: &Query, among: &Match) -> Option<Header> {
        let answer = |finder: Finder| Finder { among: Some(among), ..finder }.answer().ok();
        self.with_finder(&query.alternative, query, QUERY_BUDGET / 10, answer)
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
            among: None,
            model: None,
        })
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
