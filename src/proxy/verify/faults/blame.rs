//! Weighing a diagnosis's observations, and naming the one fault that explains them best. Nothing here changes
//! anything.
//!
//! Each rule on the failed probe's way gives hypotheses: that it is missing, or has changed places with a rule
//! beneath it. A hypothesis must predict exactly what came back of that probe, and no probe that passed may
//! contradict it. Of those, the one that explains the most other failures wins. A wrong action would explain
//! anything, so it is blamed only where none is left, or where no probe gets past a rule and that
//! accounts for more failures.

use std::sync::Arc;

use rustc_hash::FxHashSet;

use super::extent::Extent;
use super::observed::{Observation, Observed};
use super::partial::{self, Part, Taker};
use crate::equiv::packet_text;
use crate::model::{Change, Rule};
use crate::pipeline::trace;
use crate::probe::{self, Sighting, cut_short};
use crate::proxy::describe;
use crate::proxy::event::{Evidence, FaultKind};
use crate::proxy::subject::{Packed, Subject};
use crate::proxy::verify::env::Env;
use crate::proxy::verify::expected::Expected;
use crate::proxy::verify::finding::{Finding, unknown_action};
use crate::proxy::verify::notice::Symptom;
use crate::proxy::verify::predict::{Prediction, passage_without};

/// How many other failures may be looked into before a symptom is blamed on an action.
const DETOURS: usize = 16;
/// How many open faults are checked for having ended.
const OPEN_FAULTS: usize = 64;
/// The most rules beneath a suspect that it may have changed places with.
const LOWER_RULES: usize = 6;
/// The most of a probe's possible outcomes that a fault's text lists.
const FORMS_SHOWN: usize = 4;

/// All that a diagnosis has gathered.
pub struct Case {
    pub symptom: Symptom,
    pub observations: Vec<Observation>,
    /// The rules whose counters were seen to rise meanwhile.
    pub counted: Vec<Arc<Rule>>,
    /// The rules that may be taking the symptom's probe, and those of them that have counted about what failed.
    pub takers: Vec<Taker>,
    pub counted_strays: Vec<Arc<Rule>>,
}

pub enum Blame {
    Nothing,
    /// The probe did not fail: it shows that this open fault has ended.
    FaultEnded(Subject),
    /// The probe went this way only on a guess at what an open fault does, and that guess was wrong.
    BadGuess(Subject),
    /// Several rules fit equally well, and only their counters can tell how far the probe gets.
    NeedsCounters,
    /// A second fault may be spoiling every simple explanation, so this failed probe is to be looked into first.
    Detour(Packed),
    /// With what came back of the symptom's probe.
    Fault(Box<Finding>, Evidence, Vec<Sighting>),
}

struct Hypothesis {
    kind: FaultKind,
    rule: Arc<Rule>,
    other: Option<Arc<Rule>>,
    changes: Vec<Change>,
}

impl Hypothesis {
    fn wrong_action(rule: Arc<Rule>) -> Hypothesis {
        Hypothesis { kind: FaultKind::Action, changes: vec![unknown_action(&rule)], rule, other: None }
    }
}

/// Where the observation of a symptom's own probe is, if it still shows a failure.
pub fn failing(
    symptom: &Symptom,
    observations: &[Observation],
    expected: &Expected,
    env: &Env<'_>,
) -> Option<usize> {
    let header = symptom.probe.header();
    observations
        .iter()
        .position(|it| it.prediction.header == header && !it.has_passed() && it.stands(expected, env))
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

/// `visited` has the probes that have been looked into since the last fault was raised, this symptom's included.
pub fn blame(case: Case, visited: &FxHashSet<Packed>, expected: &Expected, env: &Env<'_>) -> Blame {
    let Case { symptom, observations, counted, takers, counted_strays } = case;
    let Some(at) = failing(&symptom, &observations, expected, env) else { return Blame::Nothing };
    let mut scales = Scales { symptom: &symptom, observed: Observed::new(&observations, at, expected, env) };
    let main = &observations[at];

    let faults = expected.faults();
    let has_ended = |fault: &&Subject| scales.observed.explains(&faults.undoing(fault), main) == Some(true);
    if let Some(fault) = faults.applied().take(OPEN_FAULTS).find(has_ended) {
        return Blame::FaultEnded(fault.clone());
    }
    if let Some(fault) = scales.bad_guess() {
        return Blame::BadGuess(fault);
    }
    let mut equals = scales.best_hypotheses(&counted);
    let fault = |finding| Blame::Fault(Box::new(finding), main.evidence(), main.seen.clone());
    if let Some(part) = equals.is_empty().then(|| partial::dead_buckets(&scales.observed)).flatten() {
        return fault(scales.part_finding(part, None));
    }
    let extents = partial::extents(&scales.observed, |rule| scales.is_own(rule));
    let (taken, takers) = partial::best_takers(&takers, &scales.observed);
    // What a fault in one of the probe's own rules would explain, if it is no more involved than one wrong bit.
    let simple = extents.iter().filter(|it| it.conditions() <= 1).map(|it| it.failures);
    let explained = equals.first().map(|best| scales.explained_by(&best.changes));
    let rival = simple.chain(explained).max();
    let is_tied = !takers.is_empty() && Some(taken) == rival;
    if !takers.is_empty() && Some(taken) >= rival {
        let counted = takers.iter().find(|taker| counted_strays.contains(&taker.rule));
        let others = takers.iter().find(|other| other.rule != takers[0].rule);
        match counted {
            None if !symptom.by_counters && (is_tied || others.is_some()) => return Blame::NeedsCounters,
            None if is_tied => {}
            None => return fault(scales.part_finding(takers[0].part(expected), others.map(|it| &it.rule))),
            Some(taker) => {
                let rival = extents.first().filter(|_| is_tied).map(|it| &it.rule);
                return fault(scales.part_finding(taker.part(expected), rival));
            }
        }
    }
    let whole = extents.iter().filter(|it| it.conditions() == 0).map(|it| it.failures);
    let whole = whole.chain(explained).max();
    if let Some(plain) = extents.first().filter(|it| partial::is_plain(it) && Some(it.failures) > whole) {
        return fault(scales.part_finding(plain.into(), None));
    }
    if let Some(dead_end) =
        equals.first().zip(explained).and_then(|(best, explained)| scales.dead_end(&best.rule, explained))
    {
        let mut finding = scales.finding(dead_end, Vec::new());
        finding.lookalikes.extend(equals.into_iter().take(1).flat_map(|lesser| lesser.changes));
        return fault(finding);
    }
    if !symptom.by_counters && equals.windows(2).any(|pair| pair[0].rule != pair[1].rule) {
        return Blame::NeedsCounters;
    }
    let best = (!equals.is_empty()).then(|| equals.remove(0));
    // A swap looks like the loss of all the rules in between, unless one of them has been seen at work.
    let is_convincing =
        best.as_ref().is_some_and(|best| best.kind != FaultKind::Priority || scales.rules_out_losses(best));
    if !is_convincing
        && visited.len() < DETOURS
        && let Some(probe) = scales.detour(visited)
    {
        return Blame::Detour(probe);
    }
    if equals.is_empty() {
        equals.extend(
            takers.first().filter(|_| is_tied).map(|it| Hypothesis::wrong_action(Arc::clone(&it.rule))),
        );
        equals.extend(best.as_ref().and_then(|best| scales.stuck_before(&best.rule)));
    }
    let beats_a_guess = |it: &&Extent| best.is_none() && it.conditions() == 1 && Some(it.failures) > whole;
    if let Some(extent) = extents.first().filter(|it| whole.is_none() || beats_a_guess(it)) {
        let is_as_good =
            |other: &&Extent| (other.failures, other.conditions()) == (extent.failures, extent.conditions());
        return fault(
            scales.part_finding(extent.into(), extents.get(1).filter(is_as_good).map(|it| &it.rule)),
        );
    }
    let Some(best) = best.or_else(|| scales.wrong_action()) else { return Blame::Nothing };
    fault(scales.finding(best, equals))
}

/// Weighs the hypotheses about whole rules.
struct Scales<'a> {
    symptom: &'a Symptom,
    observed: Observed<'a>,
}

impl Scales<'_> {
    /// Whether the symptom's probe was for this rule.
    fn is_own(&self, rule: &Rule) -> bool {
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
        // Counters stand still from the lost rule onwards, so where they decide, the first such rule is to blame.
        if !self.symptom.by_counters {
            suspects.sort_by_key(|rule| !self.is_own(rule));
        }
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
    fn fitting(&self, passed: &[&Observation]) -> Vec<(usize, Hypothesis)> {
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

    /// Those that explain the most, preferring a rule whose counter did not rise.
    fn best_hypotheses(&mut self, counted: &[Arc<Rule>]) -> Vec<Hypothesis> {
        let mut fitting = self.fitting(&self.observed.passed);
        if fitting.is_empty() && self.observed.main.evidence() == Evidence::Wire {
            // A probe sent to `TABLE` may pass in software while the rule is gone from the hardware.
            let on_wire: Vec<_> =
                self.observed.passed.iter().copied().filter(|it| it.evidence() == Evidence::Wire).collect();
            fitting = self.fitting(&on_wire);
            if !fitting.is_empty() {
                self.observed.passed = on_wire;
            }
        }
        let score =
            |(explained, hypothesis): &(usize, Hypothesis)| (*explained, !counted.contains(&hypothesis.rule));
        let best = fitting.iter().map(score).max();
        fitting.into_iter().filter(|fit| Some(score(fit)) == best).map(|(_, hypothesis)| hypothesis).collect()
    }

    /// Whether some probe that passed would have failed, had a swapped rule and those in between simply been lost.
    fn rules_out_losses(&self, swap: &Hypothesis) -> bool {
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
    fn detour(&self, visited: &FxHashSet<Packed>) -> Option<Packed> {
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
    fn bad_guess(&self) -> Option<Subject> {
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
    fn dead_end(&self, blamed: &Rule, explained: usize) -> Option<Hypothesis> {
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
        (self.observed.failures_through(&rule) > explained).then(|| Hypothesis::wrong_action(rule))
    }

    /// The rule before this one on the symptom's way, if the symptom is just what its dropping the packet would give,
    /// and no probe has been seen to get past it.
    fn stuck_before(&self, rule: &Rule) -> Option<Hypothesis> {
        let before = self.observed.blamable().into_iter().rfind(|other| other.table < rule.table)?;
        let fits = self.observed.explains(cut_short(&before).as_slice(), self.observed.main) == Some(true);
        (fits && self.observed.passes_through(&before) == 0).then(|| Hypothesis::wrong_action(before))
    }

    /// Blames the rule that the most failed probes and the fewest sound ones pass, the last such on the way.
    fn wrong_action(&self) -> Option<Hypothesis> {
        let rule = self.observed.blamable().into_iter().max_by_key(|rule| {
            let (passes, failures) =
                (self.observed.passes_through(rule) as isize, self.observed.failures_through(rule) as isize);
            (passes == 0, failures - passes, rule.instructions.actions().next().is_some(), self.is_own(rule))
        });
        rule.map(Hypothesis::wrong_action)
    }

    fn part_finding(&self, part: Part, lookalike: Option<&Arc<Rule>>) -> Finding {
        let Part { kind, rule, cause, changes, words } = part;
        let equals = lookalike.cloned().map(Hypothesis::wrong_action).into_iter().collect();
        let finding = self.finding(Hypothesis { kind, rule, other: None, changes }, equals);
        Finding { cause, part: Some(words), ..finding }
    }

    /// Puts a hypothesis into words. `equals` are those that fit just as well.
    fn finding(&self, best: Hypothesis, equals: Vec<Hypothesis>) -> Finding {
        // Where the symptom is only silence, a twin may have shown where the packets go.
        let shows_more = |twin: &&Observation| {
            self.observed.main.seen.is_empty() && twin.is_twin_of(self.observed.main) && !twin.seen.is_empty()
        };
        let shown = self.observed.failed.iter().copied().find(shows_more).unwrap_or(self.observed.main);
        let Prediction { header, view, .. } = &shown.prediction;
        let fate = if view.forms.iter().all(Vec::is_empty) {
            "go unseen".into()
        } else {
            let forms: Vec<_> =
                view.forms.iter().take(FORMS_SHOWN).map(|form| describe::sightings(header, form)).collect();
            format!("reach {}", forms.join(", or "))
        };
        let mut seen = match &shown.seen[..] {
            [] => format!("none of {} came back, while their path checks did", self.observed.main.samples),
            copies => format!("it reached {}", describe::sightings(header, copies)),
        };
        if best.kind != FaultKind::Unexpected
            && self.observed.expected.records().get(&best.rule).is_some_and(|record| record.is_listed())
        {
            seen += "; the switch still lists the rule as it was sent";
        }
        match equals.first() {
            Some(Hypothesis { rule, other: Some(other), .. }) if rule.same_entry(&best.rule) => {
                seen +=
                    &format!("; no packet can tell this from its ranking below {}", describe::entry(other));
            }
            Some(equal) => {
                seen += &format!("; a fault in {} would look the same", describe::entry(&equal.rule))
            }
            None => {}
        }
        let lookalikes = equals.into_iter().flat_map(|equal| equal.changes).collect();
        let wanted = format!("the probe {} to {fate}", packet_text(header));
        Finding {
            other: best.other,
            lookalikes,
            ..Finding::new(best.kind, best.rule, best.changes, wanted, seen)
        }
    }
}
