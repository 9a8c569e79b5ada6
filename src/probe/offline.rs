//! Probes for a ruleset alone, where any packet can be sent and every output can be seen.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::NoProbe;
use super::context::{SearchContext, covered, swap};
use super::cover::{Cover, Order, cover};
use super::dependencies::{DependenciesBuilder, OwnTableDependency, SearchDependencies};
use super::judge::{Failure, Purpose};
use super::region::Scope;
use super::search::{Found, Goal};
use super::sets::{Caps, ProbeSet, Sets};
use super::side::{ALTERNATIVE, Consulted, PRESENT};
use super::upkeep::Upkeep;
use crate::model::{Change, Field, Header, PortNo, Rule, Ruleset, TableId};
use crate::pipeline::{Effect, run};

/// The most steps in the search for one packet of a cover.
const COVER_BUDGET: u64 = 10_000;

/// What can be said of one rule.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// The probe's outcome changes if this rule alone is removed. It then hits `beneath`, or misses.
    /// A `disputed` probe works by the specification, but not on every switch.
    Distinguishable { probe: Header, beneath: Option<Arc<Rule>>, disputed: bool },
    /// The probe hits the rule, but no packet would surely show its loss.
    Reachable { probe: Header, why: NoProbe },
    /// No packet hits it.
    Unreachable(NoProbe),
    /// The engine cannot tell.
    Unsupported(NoProbe),
}

impl Verdict {
    pub fn probe(&self) -> Option<&Header> {
        match self {
            Verdict::Distinguishable { probe, .. } | Verdict::Reachable { probe, .. } => Some(probe),
            Verdict::Unreachable(_) | Verdict::Unsupported(_) => None,
        }
    }

    pub fn reason(&self) -> Option<&NoProbe> {
        match self {
            Verdict::Distinguishable { .. } => None,
            Verdict::Reachable { why, .. } | Verdict::Unreachable(why) | Verdict::Unsupported(why) => {
                Some(why)
            }
        }
    }

    pub fn status(&self) -> &'static str {
        match self {
            Verdict::Distinguishable { .. } => "distinguishable",
            Verdict::Reachable { .. } => "reachable",
            Verdict::Unreachable(_) => "unreachable",
            Verdict::Unsupported(_) => "unsupported",
        }
    }
}

/// A rule's standing over a lower one, where it matters.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Relation {
    pub lower: Arc<Rule>,
    /// Hits the higher rule, matches the lower, and has another outcome if they swap priorities. An error
    /// means that the engine cannot tell whether there is such a packet.
    pub probe: Result<Header, NoProbe>,
    /// Some probe for the higher rule falls to the lower without it: an edge of the dependency graph.
    pub depends: bool,
}

/// The verdicts on a ruleset as it changes. Ports are up unless they are said to be down.
pub struct Analysis {
    upkeep: Upkeep,
    sets: Sets,
    down: BTreeSet<PortNo>,
    budget: u64,
}

impl Analysis {
    /// The steps allowed to one search, each of about one table lookup.
    pub const DEFAULT_BUDGET: u64 = 2_000_000;

    pub fn new(rules: Ruleset) -> Analysis {
        Analysis {
            upkeep: Upkeep::new(rules),
            sets: Sets::new(Caps::OFFLINE),
            down: BTreeSet::new(),
            budget: Self::DEFAULT_BUDGET,
        }
    }

    #[must_use]
    pub fn with_budget(self, budget: u64) -> Analysis {
        Analysis { budget, ..self }
    }

    pub fn rules(&self) -> &Ruleset {
        &self.upkeep.rules
    }

    /// Changes the ruleset, and marks the rules whose verdicts that may touch.
    pub fn apply(&mut self, change: &Change) {
        // A new probe would have to match the changed rule, which is often far narrower than the other.
        self.upkeep.apply(change, |upkeep, rule, changed| {
            let own_table = upkeep.dependencies(rule).map(|dependencies| dependencies.own_table());
            if rule.table != changed.table || own_table != Some(OwnTableDependency::Opening) {
                return false;
            }
            let (alternative, consulted) = (&[Change::removed(Arc::clone(rule))], &Default::default());
            let context = SearchContext {
                upkeep,
                live: &|_| None,
                alternative,
                consulted,
                budget: self.budget,
                is_cautious: false,
            };
            context.ruled_out_locally(rule, &changed.matches).is_some()
        });
        self.sets.note_change(change, &self.upkeep);
    }

    pub fn set_port(&mut self, port: PortNo, live: bool) {
        if if live { self.down.remove(&port) } else { self.down.insert(port) } {
            self.upkeep.mark(|dependencies| dependencies.consulted(Consulted::PORTS));
            self.sets.note_port(port, &self.upkeep);
        }
    }

    pub fn set_caps(&mut self, caps: Caps) {
        self.sets.set_caps(caps);
    }

    /// The probe set of a rule that the ruleset holds.
    pub fn probe_set(&mut self, rule: &Arc<Rule>) -> ProbeSet {
        self.with_sets(rule, |context, sets| sets.probe_set(rule, context, Purpose::Differ, &mut 0))
    }

    /// One stage of the cover of a rule that the ruleset holds, with packets from each of these ports.
    pub fn cover(&mut self, order: &Order, ports: &[PortNo]) -> Cover {
        self.with_sets(&order.rule, |context, sets| {
            cover(order, ports, context, Purpose::Differ, sets, &mut 0)
        })
    }

    /// A packet's outcome.
    pub fn outcome(&self, packet: &Header) -> Vec<Effect<Header>> {
        self.with_context(&[], |context| run(&context.sides()[PRESENT], packet))
    }

    /// Calls `attempt` until it has finished.
    fn with_sets<T>(
        &mut self,
        rule: &Arc<Rule>,
        attempt: impl Fn(SearchContext, &mut Sets) -> Option<T>,
    ) -> T {
        let context = SearchContext {
            upkeep: &self.upkeep,
            live: &|port| Some(!self.down.contains(&port)),
            alternative: &[Change::removed(Arc::clone(rule))],
            consulted: &Default::default(),
            budget: self.budget.min(COVER_BUDGET),
            is_cautious: false,
        };
        loop {
            if let Some(result) = attempt(context, &mut self.sets) {
                return result;
            }
        }
    }

    /// The verdict on a rule that has had none, or whose last may no longer hold.
    pub fn refresh(&mut self) -> Option<(Arc<Rule>, Verdict)> {
        let rule = self.upkeep.next_stale()?;
        let mut dependencies = DependenciesBuilder::default();
        let verdict = self.judge(&rule, &mut dependencies);
        self.upkeep.settle(&rule, dependencies.pack());
        Some((rule, verdict))
    }

    /// The verdict on a rule that the ruleset holds, found afresh and not kept up.
    pub fn verdict(&self, rule: &Rule) -> Option<Verdict> {
        Some(self.judge(self.rules().get(rule)?, &mut DependenciesBuilder::default()))
    }

    fn judge(&self, rule: &Arc<Rule>, dependencies: &mut DependenciesBuilder) -> Verdict {
        self.with_context(&[Change::removed(Arc::clone(rule))], |context| {
            let verdict = verdict(context, rule, dependencies);
            dependencies.consulted = context.consulted.get();
            if let Verdict::Unreachable(NoProbe::Shadowed(above)) = &verdict {
                dependencies.covered_by(above);
            }
            verdict
        })
    }

    /// A packet whose outcome these changes alter: rules or groups added, modified or deleted.
    pub fn answer(&self, alternative: &[Change]) -> Result<Header, NoProbe> {
        self.with_context(alternative, |context| {
            let mut why = NoProbe::NeverReached;
            for goal in context.goals() {
                match seek(context, Purpose::Differ, &goal, &mut SearchDependencies::default()) {
                    Ok(found) => return Ok(found.header),
                    Err(Lack::Unknown(reason)) => why = reason,
                    Err(Lack::Proved { reached: true, chance, .. }) if why == NoProbe::NeverReached => {
                        why = if chance { NoProbe::Chance } else { NoProbe::SameOutcome(None) };
                    }
                    Err(Lack::Proved { .. }) => {}
                }
            }
            Err(why)
        })
    }

    /// Every lower rule over which this one's priority matters, nearest first.
    pub fn relations(&self, rule: &Rule) -> Vec<Relation> {
        let Some(rule) = self.rules().get(rule) else { return Vec::new() };
        let (removed, mut searched) = ([Change::removed(Arc::clone(rule))], SearchDependencies::default());
        let mut relate = |context: SearchContext, lower: &Arc<Rule>| {
            let goal = Goal::hitting(PRESENT, rule).and(lower)?;
            let swapped = swap(rule, lower);
            let probe = match seek(
                SearchContext { alternative: &swapped, ..context },
                Purpose::Differ,
                &goal,
                &mut searched,
            ) {
                Ok(found) => Ok(found.header),
                Err(Lack::Unknown(why)) => Err(why),
                Err(Lack::Proved { .. }) => return None,
            };
            let mut falls = goal.clone();
            falls.hits[ALTERNATIVE] = Some(lower);
            let depends = seek(context, Purpose::Differ, &falls, &mut searched).is_ok();
            Some(Relation { lower: Arc::clone(lower), probe, depends })
        };
        self.with_context(&removed, |context| {
            context.contenders(rule).into_iter().filter_map(|lower| relate(context, lower)).collect()
        })
    }

    fn with_context<T>(&self, alternative: &[Change], run: impl FnOnce(SearchContext) -> T) -> T {
        let (live, consulted) = (|port| Some(!self.down.contains(&port)), Default::default());
        run(SearchContext {
            upkeep: &self.upkeep,
            live: &live,
            alternative,
            consulted: &consulted,
            budget: self.budget,
            is_cautious: false,
        })
    }
}

/// Why a search found nothing.
enum Lack<'a> {
    Proved { reached: bool, chance: bool, covering: Vec<&'a Arc<Rule>> },
    Unknown(NoProbe),
}

/// Searches the packets whose way through the tables is certain. If none serves, it tries those that a tie or an
/// unmodelled match might divert. If one of those would serve, the answer is unknown; if not, there is a proof.
fn seek<'a>(
    context: SearchContext<'a>,
    purpose: Purpose<'a>,
    goal: &Goal<'a>,
    searched: &mut SearchDependencies,
) -> Result<Found, Lack<'a>> {
    let mut search = context.search(purpose, goal.clone(), Scope::Usual, searched);
    // A probe that came in where its rule sends it would be dropped, which shows less.
    let outputs =
        |port: &u32| goal.hits.iter().flatten().any(|rule| rule.instructions.outputs_to(PortNo(*port)));
    search.region.preferred.set(Field::InPort, (1..64).find(|port| !outputs(port)).unwrap_or(1).into());
    let mut ended = search.run(|_| true);
    if let Some(found) = search.found {
        return Ok(found);
    }
    if let Some(uncertain) = search.region.obstacles.uncertain.filter(|_| ended.is_ok()) {
        search.region.scope = Scope::Possible;
        ended = search.run(|_| true);
        match search.found {
            // Of two rules with one priority and one effect, either may be said to be hit.
            Some(found) if matches!(purpose, Purpose::Hit) && is_twin(uncertain, goal) => return Ok(found),
            Some(_) => return Err(Lack::Unknown(NoProbe::uncertain(uncertain))),
            None => {}
        }
    }
    match search.failure {
        _ if ended.is_err() => Err(Lack::Unknown(NoProbe::OutOfBudget)),
        Some(Failure::Unmodelled(why)) => Err(Lack::Unknown(NoProbe::Unmodelled(why))),
        failure => Err(Lack::Proved {
            reached: search.reached,
            chance: failure == Some(Failure::Chance),
            covering: search.region.obstacles.covering,
        }),
    }
}

fn is_twin(other: &Rule, goal: &Goal) -> bool {
    goal.hits[PRESENT].is_some_and(|rule| {
        (rule.table, rule.priority, &rule.instructions) == (other.table, other.priority, &other.instructions)
            && other.is_modelled()
    })
}

fn verdict<'a>(
    context: SearchContext<'a>,
    rule: &'a Arc<Rule>,
    dependencies: &mut DependenciesBuilder,
) -> Verdict {
    let goal = Goal::hitting(PRESENT, rule);
    let first = rule.table == TableId(0);
    // An unmodelled action, such as `resubmit`, may bring packets here by ways that the search does not know.
    let wild = |own_table_too: bool| {
        let others = context.upkeep.wild.values().filter(|other| own_table_too || other.table != rule.table);
        others.min_by(|a, b| a.precedence(b)).and_then(|other| NoProbe::unmodelled(other))
    };
    let unreached = |covering: &[&Arc<Rule>]| match wild(true) {
        _ if first && !covering.is_empty() => Verdict::Unreachable(covered(rule, covering)),
        Some(why) => Verdict::Unsupported(why),
        None => Verdict::Unreachable(NoProbe::NeverReached),
    };
    dependencies.own_table = OwnTableDependency::Anything;
    let mut chance = false;
    match if first { None } else { context.ruled_out_locally(rule, &rule.matches) } {
        Some(why @ NoProbe::Shadowed(_)) => return Verdict::Unreachable(why),
        Some(_) => {}
        None => match seek(context, Purpose::Differ, &goal, &mut dependencies.searched) {
            Ok(Found { header, beneath, lookups, flaws }) => {
                (dependencies.own_table, dependencies.searched) =
                    (OwnTableDependency::Nothing, SearchDependencies::default());
                dependencies.rely_on(&lookups);
                return Verdict::Distinguishable { probe: header, beneath, disputed: flaws.disputed };
            }
            Err(Lack::Unknown(why)) => return Verdict::Unsupported(why),
            Err(Lack::Proved { reached: false, covering, .. }) => return unreached(&covering),
            Err(Lack::Proved { chance: by_chance, .. }) => match if first { None } else { wild(false) } {
                Some(why) => return Verdict::Unsupported(why),
                None => chance = by_chance,
            },
        },
    }
    if let Some(why) = NoProbe::unmodelled(rule) {
        return Verdict::Unsupported(why);
    }
    let mut searched = SearchDependencies::default();
    let lack = match seek(context, Purpose::Hit, &goal, &mut searched) {
        Ok(Found { header, beneath, lookups, .. }) => {
            dependencies.own_table =
                if chance { OwnTableDependency::Anything } else { OwnTableDependency::Opening };
            dependencies.rely_on(&lookups);
            let why = if chance { NoProbe::Chance } else { NoProbe::SameOutcome(beneath) };
            return Verdict::Reachable { probe: header, why };
        }
        Err(lack) => lack,
    };
    dependencies.searched.absorb(&searched);
    match lack {
        Lack::Unknown(why) => Verdict::Unsupported(why),
        Lack::Proved { covering, .. } => unreached(&covering),
    }
}
