//! Probes for a ruleset alone, where any packet can be sent and every output can be seen.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::NoProbe;
use super::footprint::{Notes, Visits, Watch};
use super::inquiry::{Inquiry, shadowed, swap};
use super::judge::{Aim, Failure};
use super::region::Scope;
use super::search::{Found, Goal};
use super::upkeep::Upkeep;
use super::world::{ALTERNATIVE, Consulted, PRESENT};
use crate::model::{Change, Field, Header, PortNo, Rule, Ruleset, TableId};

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
    down: BTreeSet<PortNo>,
    budget: u64,
}

impl Analysis {
    /// The steps allowed to one search, each of about one table lookup.
    pub const DEFAULT_BUDGET: u64 = 2_000_000;

    pub fn new(rules: Ruleset) -> Analysis {
        Analysis { upkeep: Upkeep::new(rules), down: BTreeSet::new(), budget: Self::DEFAULT_BUDGET }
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
            let (alternative, consulted) = (&[Change::removed(Arc::clone(rule))], &Default::default());
            let inquiry = Inquiry { upkeep, live: &|_| None, alternative, consulted, budget: self.budget };
            inquiry.ruled_out_locally(rule, &changed.matches).is_some()
        });
    }

    pub fn set_port(&mut self, port: PortNo, live: bool) {
        if if live { self.down.remove(&port) } else { self.down.insert(port) } {
            self.upkeep.mark(|footprint| footprint.consulted(Consulted::PORTS));
        }
    }

    /// The verdict on a rule that has had none, or whose last may no longer hold.
    pub fn refresh(&mut self) -> Option<(Arc<Rule>, Verdict)> {
        let rule = self.upkeep.next_stale()?;
        let mut notes = Notes::default();
        let verdict = self.judge(&rule, &mut notes);
        self.upkeep.settle(&rule, notes.pack());
        Some((rule, verdict))
    }

    /// The verdict on a rule that the ruleset holds, found afresh and not kept up.
    pub fn verdict(&self, rule: &Rule) -> Option<Verdict> {
        Some(self.judge(self.rules().get(rule)?, &mut Notes::default()))
    }

    fn judge(&self, rule: &Arc<Rule>, notes: &mut Notes) -> Verdict {
        self.inquire(&[Change::removed(Arc::clone(rule))], |inquiry| {
            let verdict = verdict(inquiry, rule, notes);
            notes.consulted = inquiry.consulted.get();
            if let Verdict::Unreachable(NoProbe::Shadowed(above)) = &verdict {
                notes.shadowed_by(above);
            }
            verdict
        })
    }

    /// A packet whose outcome these changes alter: rules or groups added, modified or deleted.
    pub fn answer(&self, alternative: &[Change]) -> Result<Header, NoProbe> {
        self.inquire(alternative, |inquiry| {
            let mut why = NoProbe::NeverReached;
            for goal in inquiry.goals() {
                match seek(inquiry, Aim::Differ, &goal, &mut Visits::default()) {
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
        let (removed, mut visits) = ([Change::removed(Arc::clone(rule))], Visits::default());
        let mut relate = |inquiry: Inquiry, lower: &Arc<Rule>| {
            let goal = Goal::hitting(PRESENT, rule).and(lower)?;
            let swapped = swap(rule, lower);
            let probe =
                match seek(Inquiry { alternative: &swapped, ..inquiry }, Aim::Differ, &goal, &mut visits) {
                    Ok(found) => Ok(found.header),
                    Err(Lack::Unknown(why)) => Err(why),
                    Err(Lack::Proved { .. }) => return None,
                };
            let mut falls = goal.clone();
            falls.hits[ALTERNATIVE] = Some(lower);
            let depends = seek(inquiry, Aim::Differ, &falls, &mut visits).is_ok();
            Some(Relation { lower: Arc::clone(lower), probe, depends })
        };
        self.inquire(&removed, |inquiry| {
            inquiry.contenders(rule).into_iter().filter_map(|lower| relate(inquiry, lower)).collect()
        })
    }

    fn inquire<T>(&self, alternative: &[Change], run: impl FnOnce(Inquiry) -> T) -> T {
        let (live, consulted) = (|port| Some(!self.down.contains(&port)), Default::default());
        run(Inquiry {
            upkeep: &self.upkeep,
            live: &live,
            alternative,
            consulted: &consulted,
            budget: self.budget,
        })
    }
}

/// Why a search found nothing.
enum Lack<'a> {
    Proved { reached: bool, chance: bool, shadows: Vec<&'a Arc<Rule>> },
    Unknown(NoProbe),
}

/// Searches the packets whose way is certain. If those fail, the others say whether the failure is certain.
fn seek<'a>(
    inquiry: Inquiry<'a>,
    aim: Aim<'a>,
    goal: &Goal<'a>,
    visits: &mut Visits,
) -> Result<Found, Lack<'a>> {
    let mut search = inquiry.search(aim, goal.clone(), Scope::Usual, visits);
    // A probe that came in where its rule sends it would be dropped, which shows less.
    let outputs =
        |port: &u32| goal.hits.iter().flatten().any(|rule| rule.instructions.outputs_to(PortNo(*port)));
    search.region.preferred.set(Field::InPort, (1..64).find(|port| !outputs(port)).unwrap_or(1).into());
    let mut ended = search.run(|_| true);
    if let Some(found) = search.found {
        return Ok(found);
    }
    if let Some(doubt) = search.region.obstacles.doubt.filter(|_| ended.is_ok()) {
        search.region.scope = Scope::Possible;
        ended = search.run(|_| true);
        match search.found {
            // Of two rules with one priority and one effect, either may be said to be hit.
            Some(found) if matches!(aim, Aim::Hit) && is_twin(doubt, goal) => return Ok(found),
            Some(_) => return Err(Lack::Unknown(NoProbe::doubting(doubt))),
            None => {}
        }
    }
    match search.failure {
        _ if ended.is_err() => Err(Lack::Unknown(NoProbe::OutOfBudget)),
        Some(Failure::Unmodelled(why)) => Err(Lack::Unknown(NoProbe::Unmodelled(why))),
        failure => Err(Lack::Proved {
            reached: search.reached,
            chance: failure == Some(Failure::Chance),
            shadows: search.region.obstacles.shadows,
        }),
    }
}

fn is_twin(other: &Rule, goal: &Goal) -> bool {
    goal.hits[PRESENT].is_some_and(|rule| {
        (rule.table, rule.priority, &rule.instructions) == (other.table, other.priority, &other.instructions)
            && other.is_modelled()
    })
}

fn verdict<'a>(inquiry: Inquiry<'a>, rule: &'a Arc<Rule>, notes: &mut Notes) -> Verdict {
    let goal = Goal::hitting(PRESENT, rule);
    let first = rule.table == TableId(0);
    // An unmodelled action, such as `resubmit`, may bring packets here by ways that the search does not know.
    let wild = |own_table_too: bool| {
        let others = inquiry.upkeep.wild.values().filter(|other| own_table_too || other.table != rule.table);
        others.min_by(|a, b| a.precedence(b)).and_then(|other| NoProbe::unmodelled(other))
    };
    let unreached = |shadows: &[&Arc<Rule>]| match wild(true) {
        _ if first && !shadows.is_empty() => Verdict::Unreachable(shadowed(rule, shadows)),
        Some(why) => Verdict::Unsupported(why),
        None => Verdict::Unreachable(NoProbe::NeverReached),
    };
    notes.watch = Watch::Anything;
    let mut chance = false;
    match if first { None } else { inquiry.ruled_out_locally(rule, &rule.matches) } {
        Some(why @ NoProbe::Shadowed(_)) => return Verdict::Unreachable(why),
        Some(_) => {}
        None => match seek(inquiry, Aim::Differ, &goal, &mut notes.visits) {
            Ok(Found { header, beneath, trail, flaws }) => {
                (notes.watch, notes.visits) = (Watch::Nothing, Visits::default());
                notes.rely_on(&trail);
                return Verdict::Distinguishable { probe: header, beneath, disputed: flaws.disputed };
            }
            Err(Lack::Unknown(why)) => return Verdict::Unsupported(why),
            Err(Lack::Proved { reached: false, shadows, .. }) => return unreached(&shadows),
            Err(Lack::Proved { chance: by_chance, .. }) => match if first { None } else { wild(false) } {
                Some(why) => return Verdict::Unsupported(why),
                None => chance = by_chance,
            },
        },
    }
    if let Some(why) = NoProbe::unmodelled(rule) {
        return Verdict::Unsupported(why);
    }
    let mut visits = Visits::default();
    let lack = match seek(inquiry, Aim::Hit, &goal, &mut visits) {
        Ok(Found { header, beneath, trail, .. }) => {
            notes.watch = if chance { Watch::Anything } else { Watch::Opening };
            notes.rely_on(&trail);
            let why = if chance { NoProbe::Chance } else { NoProbe::SameOutcome(beneath) };
            return Verdict::Reachable { probe: header, why };
        }
        Err(lack) => lack,
    };
    notes.visits.absorb(&visits);
    match lack {
        Lack::Unknown(why) => Verdict::Unsupported(why),
        Lack::Proved { shadows, .. } => unreached(&shadows),
    }
}
