//! Faults of a whole rule that would explain a failed probe. Nothing here changes anything.
//!
//! Each rule on the probe's way gives hypotheses: that it is missing, or has changed places with a rule beneath it. A
//! hypothesis must predict exactly what came back of that probe, and no probe that passed may contradict it. A wrong
//! action would explain anything, so it is only a guess.

use std::sync::Arc;

use rustc_hash::FxHashSet;

use super::observed::{Observation, Observed};
use crate::model::{Change, Rule};
use crate::pipeline::trace;
use crate::probe::{self, cut_short};
use crate::proxy::event::{Evidence, FaultKind};
use crate::proxy::subject::{Packed, Subject};
use crate::proxy::verify::expected::Expected;
use crate::proxy::verify::finding::unknown_action;
use crate::proxy::verify::notice::Symptom;
use crate::proxy::verify::predict::{Prediction, passage_without};

/// The most rules beneath a suspect that it may have changed places with.
const LOWER_RULES: usize = 6;

#[derive(Clone)]
pub struct Hypothesis {
    pub kind: FaultKind,
    pub rule: Arc<Rule>,
    pub other: Option<Arc<Rule>>,
    pub changes: Vec<Change>,
}

impl Hypothesis {
    pub fn wrong_action(rule: Arc<Rule>) -> Hypothesis {
        Hypothesis { kind: FaultKind::Action, changes: vec![unknown_action(&rule)], rule, other: None }
    }
}

/// The rules that a probe would fall to in the table of one that it hits, nearest first.
pub fn beneath(rule: &Rule, prediction: &Prediction, expected: &Expected) -> Vec<Arc<Rule>> {
    let mut lower = Vec::new();
    if let (Some(table), Some(step)) =
        (expected.rules().table(rule.table), prediction.steps.iter().find(|step| step.table == rule.table))
    {
        table.for_matching(&step.header, |other| {
            lower.extend((other.priority < rule.priority).then(|| Arc::clone(other)))
        });
    }
    lower.sort_unstable_by(|a, b| a.precedence(b));
    lower.truncate(LOWER_RULES);
    lower
}

/// Weighs the hypotheses about whole rules.
pub struct Scales<'a> {
    pub symptom: &'a Symptom,
    pub observed: Observed<'a>,
}

impl Scales<'_> {
    /// Whether the symptom's probe was for this rule.
    pub fn is_own(&self, rule: &Rule) -> bool {
        self.symptom.rule.as_ref().is_some_and(|own| own.same_entry(rule))
    }

    /// How many of the other failures some changes would give.
    fn explained_by(&self, changes: &[Change]) -> usize {
        self.observed.failed.iter().filter(|it| self.observed.explains(changes, it) != Some(false)).count()
    }

    /// In the order in which they are preferred where they fit equally well.
    fn hypotheses(&self) -> Vec<Hypothesis> {
        let (mut hypotheses, rules) = (Vec::new(), self.observed.expected.rules());
        for change in &self.symptom.former {
            let (kind, rule) = match change {
                Change::Rule { before: Some(rule), after: None } => (FaultKind::Missing, rule),
                Change::Rule { before: Some(rule), .. } => (FaultKind::Action, rule),
                Change::Rule { after: Some(rule), .. } => (FaultKind::Unexpected, rule),
                _ => continue,
            };
            if Subject::split(change).is_some_and(|(subject, sent, _)| subject.version_in(rules) == sent) {
                hypotheses.push(Hypothesis {
                    kind,
                    rule: Arc::clone(rule),
                    other: None,
                    changes: vec![change.clone()],
                });
            }
        }
        let mut suspects = self.observed.blamable();
        suspects.sort_by_key(|rule| !self.is_own(rule));
        for rule in &suspects {
            let changes = vec![Change::removed(Arc::clone(rule))];
            if hypotheses.iter().all(|known| known.changes != changes) {
                hypotheses.push(Hypothesis {
                    kind: FaultKind::Missing,
                    rule: Arc::clone(rule),
                    other: None,
                    changes,
                });
            }
        }
        let overwrites = |change: &Change| matches!(change, Change::Rule { before: None, after: Some(moved) } if rules.get(moved).is_some());
        for rule in &suspects {
            for lower in beneath(rule, &self.observed.main.prediction, self.observed.expected)
                .into_iter()
                .filter(|lower| self.observed.is_sound(lower))
            {
                let changes = probe::swap(rule, &lower);
                if !changes.iter().any(overwrites) {
                    hypotheses.push(Hypothesis {
                        kind: FaultKind::Priority,
                        rule: Arc::clone(rule),
                        other: Some(lower),
                        changes,
                    });
                }
            }
        }
        hypotheses
    }

    /// The hypotheses that predict the symptom and that none of `passed` contradicts, each with the number of other
    /// failures that it explains.
    fn fitting_with(&self, passed: &[&Observation]) -> Vec<(usize, Hypothesis)> {
        let twins =
            || self.observed.failed.iter().filter(|observation| observation.is_twin_of(self.observed.main));
        let weigh = |hypothesis: Hypothesis| {
            let allows = |observation: &Observation| {
                self.observed.explains(&hypothesis.changes, observation) != Some(false)
            };
            // Where the model cannot follow the packet, as to NORMAL, it is taken to explain silence and no more.
            let fits = self
                .observed
                .explains(&hypothesis.changes, self.observed.main)
                .unwrap_or(self.observed.main.seen.is_empty())
                && twins().chain(passed).all(|observation| allows(observation));
            fits.then(|| (self.explained_by(&hypothesis.changes), hypothesis))
        };
        self.hypotheses().into_iter().filter_map(weigh).collect()
    }

    /// The same, with every probe that passed. Where that leaves none, it stops believing those sent to `TABLE`, which may
    /// pass in software while the rule is gone from the hardware.
    pub fn fitting(&mut self) -> Vec<(usize, Hypothesis)> {
        let mut fitting = self.fitting_with(&self.observed.passed);
        if fitting.is_empty() && self.observed.main.evidence() == Evidence::Wire {
            let on_wire: Vec<_> =
                self.observed.passed.iter().copied().filter(|it| it.evidence() == Evidence::Wire).collect();
            fitting = self.fitting_with(&on_wire);
            if !fitting.is_empty() {
                self.observed.passed = on_wire;
            }
        }
        fitting
    }

    /// Whether some probe that passed would have failed, had a swapped rule and those in between simply been lost.
    pub fn rules_out_losses(&self, swap: &Hypothesis) -> bool {
        let floor = swap.other.as_ref().map_or(0, |other| other.priority);
        let between = beneath(&swap.rule, &self.observed.main.prediction, self.observed.expected)
            .into_iter()
            .filter(|rule| rule.priority > floor);
        let losses: Vec<Change> = between.chain([Arc::clone(&swap.rule)]).map(Change::removed).collect();
        self.observed
            .passed
            .iter()
            .any(|observation| self.observed.explains(&losses, observation) == Some(false))
    }

    /// Another failed probe to look into first, for choice one that some missing rule would explain exactly.
    pub fn detour(&self, visited: &FxHashSet<Packed>) -> Option<Packed> {
        let Prediction { header, path, .. } = &self.observed.main.prediction;
        // Only a rule that the symptom's probe could have fallen to can have spoiled its explanation.
        let lower: Vec<_> = path
            .iter()
            .flat_map(|rule| passage_without(header, rule, self.observed.expected, self.observed.env).path)
            .collect();
        let is_candidate = |other: &Prediction| {
            other.path.iter().any(|rule| lower.contains(rule) && !path.contains(rule))
                && !visited.contains(&Packed::new(&other.header))
        };
        let is_simple =
            |other: &Observation| {
                other.prediction.path.iter().any(|rule| {
                    self.observed.explains(&[Change::removed(Arc::clone(rule))], other) == Some(true)
                })
            };
        let best = self
            .observed
            .failed
            .iter()
            .filter(|other| is_candidate(&other.prediction))
            .max_by_key(|other| is_simple(other))?;
        Some(Packed::new(&best.prediction.header))
    }

    /// The rule that the symptom's probe would hit if it were not taken to be missing, where the switch still lists
    /// it and no probe has shown the rule beneath it at work. It may as well be there, and drop.
    pub fn bad_guess(&self) -> Option<Subject> {
        let Prediction { header, path, .. } = &self.observed.main.prediction;
        let (records, sent) =
            (self.observed.expected.records(), trace(self.observed.expected.shadow(), header).path);
        let (faulty, beneath) = sent.iter().zip(path).find(|(sent, held)| !sent.same_entry(held))?;
        let is_guess = self.observed.expected.faults().changes(&Subject::of(faulty))
            == [Change::removed(Arc::clone(faulty))]
            && records.get(faulty)?.is_listed();
        let is_unseen = records.get(beneath)?.evidence() < Evidence::Pipeline
            && self.observed.passes_through(beneath) == 0
            && self
                .observed
                .failed
                .iter()
                .all(|it| !it.meets(beneath) || it.prediction.relies_on_fault(self.observed.expected));
        (is_guess && is_unseen).then(|| Subject::of(faulty))
    }

    /// A rule that no probe gets past, if that accounts for more failures than the `blamed` rule has `explained`.
    /// It comes with the number of those failures.
    pub fn dead_end(&self, blamed: &Rule, explained: usize) -> Option<(usize, Hypothesis)> {
        let is_stuck = |rule: &Arc<Rule>| {
            let leads_on =
                rule.instructions.goto.is_some() || rule.table > blamed.table && cut_short(rule).is_some();
            leads_on && self.observed.passes_through(rule) == 0
        };
        let rule = self
            .observed
            .blamable()
            .into_iter()
            .filter(is_stuck)
            .max_by_key(|rule| self.observed.failures_through(rule))?;
        let failures = self.observed.failures_through(&rule);
        (failures > explained).then(|| (failures, Hypothesis::wrong_action(rule)))
    }

    /// The rule before this one on the symptom's way, if the symptom is just what its dropping the packet would give,
    /// and no probe has been seen to get past it.
    pub fn stuck_before(&self, rule: &Rule) -> Option<Hypothesis> {
        let before = self.observed.blamable().into_iter().rfind(|other| other.table < rule.table)?;
        let fits = self.observed.explains(cut_short(&before).as_slice(), self.observed.main) == Some(true);
        (fits && self.observed.passes_through(&before) == 0).then(|| Hypothesis::wrong_action(before))
    }

    /// How likely a rule is to act wrongly. The likeliest is passed by the most failed probes and the fewest sound ones,
    /// and is the last such on the way.
    pub fn wrongness(&self, rule: &Arc<Rule>) -> impl Ord + use<> {
        let (passes, failures) =
            (self.observed.passes_through(rule) as isize, self.observed.failures_through(rule) as isize);
        let has_actions = rule.instructions.actions().next().is_some();
        (passes == 0, failures - passes, has_actions, self.is_own(rule), rule.table)
    }
}
