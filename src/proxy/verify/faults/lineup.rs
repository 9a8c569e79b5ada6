//! One ranking of all the faults that would explain a failed probe. Nothing here changes anything.
//!
//! The one that explains the most other failures leads, and of equals the least involved. A guess can be fitted to almost
//! any failures, those of a second fault included. So it is credited with no more of them than the best exact fault is.
//! Where the leader has a close rival, the counters decide: they show how far the failed probe gets.

use std::cmp::Reverse;
use std::sync::Arc;

use super::counts::{Count, Counts};
use super::extent::Extent;
use super::partial::{self, Taker};
use super::whole::{Hypothesis, Scales};
use crate::model::Rule;
use crate::proxy::event::FaultKind;

pub enum Shape {
    /// A loss, a swap or a change that never went live. It predicts just what came back.
    Exact(Hypothesis),
    /// No probe gets past the rule, and that explains more than any of those does.
    DeadEnd(Hypothesis),
    /// The rule acts wrongly on all its packets.
    WrongAction(Hypothesis),
    Taker(Taker),
    Part(Extent),
}

/// How much has to be supposed.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Supposed {
    OneLoss,
    OneMistake,
    /// This many conditions on the packets, which were chosen to fit.
    Conditions(usize),
}

pub struct Suspect {
    pub shape: Shape,
    /// How many of the other failures it is credited with.
    credit: usize,
    supposed: Supposed,
}

impl Suspect {
    pub fn rule(&self) -> &Arc<Rule> {
        match &self.shape {
            Shape::Exact(whole) | Shape::DeadEnd(whole) | Shape::WrongAction(whole) => &whole.rule,
            Shape::Taker(taker) => &taker.rule,
            Shape::Part(extent) => &extent.rule,
        }
    }

    /// Whether it was fitted to the failures, so that a second fault may be the truer explanation.
    pub fn is_guess(&self) -> bool {
        matches!(self.shape, Shape::WrongAction(_)) || self.supposed > Supposed::OneMistake
    }

    /// Whether the failed probe would raise its rule's counter.
    fn is_hit(&self) -> bool {
        match &self.shape {
            Shape::Exact(whole) => matches!(whole.kind, FaultKind::Action | FaultKind::Unexpected),
            Shape::Part(extent) => !extent.falls_through,
            Shape::DeadEnd(_) | Shape::WrongAction(_) | Shape::Taker(_) => true,
        }
    }

    /// The rules whose counters the failed probe would surely raise. `path` is the way that it should take.
    fn surely_hit<'a>(&'a self, path: &'a [Arc<Rule>]) -> impl Iterator<Item = &'a Arc<Rule>> {
        let before = path.iter().filter(|hit| hit.table < self.rule().table);
        before.chain(matches!(self.shape, Shape::Taker(_)).then(|| self.rule()))
    }

    /// The last rule that the failed probe would get to.
    fn last_hit<'a>(&'a self, path: &'a [Arc<Rule>]) -> Option<&'a Arc<Rule>> {
        if self.is_hit() { Some(self.rule()) } else { self.surely_hit(path).last() }
    }

    /// Whether a counter that it needs has fallen short, while another has shown that counters are prompt.
    fn is_disproved(&self, path: &[Arc<Rule>], counts: &Counts) -> bool {
        counts.are_prompt() && self.surely_hit(path).any(|hit| counts.of(hit).is_some_and(Count::is_short))
    }

    /// Whether a counter speaks against it, although other traffic or a late count could be why.
    fn is_doubted(&self, path: &[Arc<Rule>], counts: &Counts) -> bool {
        let has_own_risen = match (&self.shape, counts.of(self.rule())) {
            (Shape::Exact(_), Some(count)) => count != Count::Still,
            (_, count) => count == Some(Count::Matching),
        };
        let is_uncounted_taker =
            matches!(self.shape, Shape::Taker(_)) && counts.of(self.rule()).is_some_and(Count::is_short);
        has_own_risen && !self.is_hit()
            || is_uncounted_taker
            || counts.matching().any(|rule| rule != self.rule() && !path.contains(rule))
    }

    fn is_rival_of(&self, leader: &Suspect) -> bool {
        // Losses are common and must be named quickly. Anything else also happens to fit many faults of one bit.
        let least =
            if leader.supposed == Supposed::OneLoss { Supposed::OneMistake } else { Supposed::Conditions(1) };
        match (&self.shape, &leader.shape) {
            (Shape::WrongAction(_), Shape::Exact(_)) => false,
            (Shape::Part(extent), _) if extent.conditions() == 1 && extent.failures > leader.credit => true,
            _ => self.credit >= leader.credit && self.supposed <= leader.supposed.max(least),
        }
    }
}

/// Every suspect, the likeliest first.
pub struct Lineup<'a> {
    suspects: Vec<Suspect>,
    path: &'a [Arc<Rule>],
    counts: Option<&'a Counts>,
}

impl<'a> Lineup<'a> {
    /// `exact` has the whole faults that fit, each with the number of other failures that it explains.
    pub fn new(
        exact: Vec<(usize, Hypothesis)>,
        takers: &[Taker],
        counts: Option<&'a Counts>,
        scales: &Scales<'a>,
    ) -> Self {
        let (mut suspects, path) = (suspects(exact, takers, scales), &scales.observed.main.prediction.path);
        match counts {
            None => suspects.sort_by_key(|it| (Reverse(it.credit), it.supposed)),
            Some(counts) => suspects.sort_by_key(|it| {
                let is_doubted = it.is_doubted(path, counts);
                // Counters stand still from a lost rule onwards, so the first such rule is to blame.
                let place = (it.supposed == Supposed::OneLoss).then(|| it.rule().table);
                let by_counters = (it.is_disproved(path, counts), Reverse(it.credit));
                (by_counters, is_doubted && counts.are_prompt(), it.supposed, is_doubted, place)
            }),
        }
        Lineup { suspects, path, counts }
    }

    pub fn leader(&self) -> Option<&Suspect> {
        self.suspects.first()
    }

    /// The likeliest of the exact faults.
    pub fn best_exact(&self) -> Option<&Hypothesis> {
        self.suspects
            .iter()
            .find_map(|it| if let Shape::Exact(whole) = &it.shape { Some(whole) } else { None })
    }

    /// Those that are about as likely as the leader, and that the counters do not tell from it.
    pub fn rivals(&self) -> impl Iterator<Item = &Suspect> {
        self.suspects.iter().skip(1).filter(|it| {
            let leader = &self.suspects[0];
            let is_told = self.counts.is_some_and(|counts| {
                let is_ruled_out = |it: &Suspect| {
                    it.is_disproved(self.path, counts)
                        || matches!(it.shape, Shape::Exact(_)) && it.is_doubted(self.path, counts)
                };
                is_ruled_out(it) && !is_ruled_out(leader)
            });
            it.is_rival_of(leader) && !is_told
        })
    }

    /// The rules whose counters would tell the leader from a rival, unless they have been read or none would.
    pub fn to_count(&self) -> Option<Vec<Arc<Rule>>> {
        let leader = self.leader().filter(|_| self.counts.is_none())?;
        let differs =
            |it: &Suspect| it.rule() != leader.rule() && it.last_hit(self.path) != leader.last_hit(self.path);
        let takers = self.suspects.iter().filter(|it| matches!(it.shape, Shape::Taker(_))).map(Suspect::rule);
        self.rivals().any(differs).then(|| self.path.iter().chain(takers).cloned().collect())
    }
}

/// In the order in which equals are preferred.
fn suspects(exact: Vec<(usize, Hypothesis)>, takers: &[Taker], scales: &Scales<'_>) -> Vec<Suspect> {
    let extents = partial::extents(&scales.observed, |rule| scales.is_own(rule));
    let (taken, takers) = partial::best_takers(takers, &scales.observed);
    let best = exact.iter().rev().max_by_key(|(explained, _)| *explained);
    let dead_end = best.and_then(|(explained, best)| scales.dead_end(&best.rule, *explained));
    let most_exact = best.map(|&(explained, _)| explained);
    let most_whole = extents.iter().filter(|it| it.conditions() == 0).map(|it| it.failures).max();
    let most_unfitted = most_exact.or(most_whole).max((!takers.is_empty()).then_some(taken));
    let most = extents.first().map(|it| it.failures);
    let capped = |explained: usize, cap: Option<usize>| cap.map_or(explained, |cap| explained.min(cap));

    let mut suspects = Vec::new();
    let mut add = |shape, credit, supposed| suspects.push(Suspect { shape, credit, supposed });
    for (explained, whole) in exact {
        let supposed = if whole.other.is_some() { Supposed::OneMistake } else { Supposed::OneLoss };
        add(Shape::Exact(whole), explained, supposed);
    }
    if let Some((explained, whole)) = dead_end {
        add(Shape::DeadEnd(whole), explained, Supposed::OneMistake);
    }
    let mut wholly: Vec<_> = extents.iter().filter(|it| it.conditions() == 0).collect();
    wholly.sort_by_cached_key(|it| Reverse(scales.wrongness(&it.rule)));
    for extent in wholly {
        let whole = Hypothesis::wrong_action(Arc::clone(&extent.rule));
        let cap = most_exact.filter(|_| !scales.observed.stray_alike(&extent.rule));
        add(Shape::WrongAction(whole), capped(extent.failures, cap), Supposed::OneMistake);
    }
    takers.into_iter().for_each(|taker| add(Shape::Taker(taker.clone()), taken, Supposed::OneMistake));
    for extent in extents {
        let (credit, supposed) = match extent.conditions() {
            0 => continue,
            1 if partial::is_plain(&extent) && Some(extent.failures) == most => {
                (extent.failures, Supposed::OneMistake)
            }
            1 => (capped(extent.failures, most_exact), Supposed::Conditions(1)),
            more => (capped(extent.failures, most_unfitted), Supposed::Conditions(more)),
        };
        add(Shape::Part(extent), credit, supposed);
    }
    suspects
}
