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
use crate::proxy::verify::predict::{Aim, Prediction, agrees, passage, passage_without, predict};
use crate::proxy::verify::prober::Measured;

/// How many other failures may be looked into before a symptom is blamed on an action.
const DETOURS: usize = 16;
/// How many open faults are checked for having ended.
const OPEN_FAULTS: usize = 64;
/// The most rules beneath a suspect that it may have changed places with.
const LOWER_RULES: usize = 6;
/// The most of a probe's possible outcomes that a fault's text lists.
const FORMS_SHOWN: usize = 4;

/// What came back of one probe.
pub struct Observation {
    pub prediction: Prediction,
    pub seen: Vec<Sighting>,
    pub samples: u16,
}

impl From<Measured> for Observation {
    fn from(measured: Measured) -> Self {
        Observation { prediction: measured.prediction, seen: measured.seen, samples: measured.samples }
    }
}

impl Observation {
    fn evidence(&self) -> Evidence {
        self.prediction.entry.into()
    }

    fn has_passed(&self) -> bool {
        agrees(&self.prediction.view, &self.seen)
    }

    fn meets(&self, rule: &Rule) -> bool {
        self.prediction.path.iter().any(|hit| hit.same_entry(rule))
    }

    /// Whether it is the same frame through the same rules, from another port.
    fn is_twin_of(&self, other: &Observation) -> bool {
        let (this, other) = (&self.prediction, &other.prediction);
        this.path == other.path && this.header.clone().frame_only() == other.header.clone().frame_only()
    }

    /// Whether it was judged against what is still expected.
    fn stands(&self, expected: &Expected, env: &Env<'_>) -> bool {
        predict(&self.prediction.header, &Aim::Diagnose, expected, env)
            .is_ok_and(|now| now.view == self.prediction.view)
    }
}

/// All that a diagnosis has gathered.
pub struct Case {
    pub symptom: Symptom,
    pub observations: Vec<Observation>,
    /// The rules whose counters were seen to rise meanwhile.
    pub counted: Vec<Arc<Rule>>,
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
    let Case { symptom, mut observations, counted } = case;
    let Some(at) = failing(&symptom, &observations, expected, env) else { return Blame::Nothing };
    let main = observations.swap_remove(at);
    let (passed, failed) =
        observations.iter().filter(|it| it.stands(expected, env)).partition(|it| it.has_passed());
    let mut scales = Scales { symptom: &symptom, main: &main, passed, failed, expected, env };

    let faults = expected.faults();
    let has_ended = |fault: &&Subject| scales.explains(&faults.undoing(fault), &main) == Some(true);
    if let Some(fault) = faults.applied().take(OPEN_FAULTS).find(has_ended) {
        return Blame::FaultEnded(fault.clone());
    }
    if let Some(fault) = scales.bad_guess() {
        return Blame::BadGuess(fault);
    }
    let mut equals = scales.best_hypotheses(&counted);
    if let Some(dead_end) = scales.dead_end(equals.first()) {
        let mut finding = scales.finding(dead_end, Vec::new());
        finding.lookalikes.extend(equals.into_iter().take(1).flat_map(|lesser| lesser.changes));
        return Blame::Fault(Box::new(finding), main.evidence(), main.seen.clone());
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
        equals.extend(best.as_ref().and_then(|best| scales.stuck_before(&best.rule)));
    }
    let Some(best) = best.or_else(|| scales.wrong_action()) else { return Blame::Nothing };
    Blame::Fault(Box::new(scales.finding(best, equals)), main.evidence(), main.seen.clone())
}

/// The observations that hypotheses are weighed against.
struct Scales<'a> {
    symptom: &'a Symptom,
    /// That of the symptom's own probe.
    main: &'a Observation,
    passed: Vec<&'a Observation>,
    failed: Vec<&'a Observation>,
    expected: &'a Expected,
    env: &'a Env<'a>,
}

impl Scales<'_> {
    /// Whether some changes to the expected rules would give an observation, if the model can say.
    fn explains(&self, changes: &[Change], observation: &Observation) -> Option<bool> {
        let view = passage(&observation.prediction.header, changes, self.expected, self.env).heard(self.env);
        view.map(|view| agrees(&view, &observation.seen))
    }

    /// Whether the symptom's probe was for this rule.
    fn is_own(&self, rule: &Rule) -> bool {
        self.symptom.rule.as_ref().is_some_and(|own| own.same_entry(rule))
    }

    fn is_sound(&self, rule: &Arc<Rule>) -> bool {
        self.expected.faults().held(&Subject::of(rule)).is_none()
    }

    /// The rules on the symptom's way that have no fault yet.
    fn blamable(&self) -> Vec<Arc<Rule>> {
        self.main.prediction.path.iter().filter(|rule| self.is_sound(rule)).cloned().collect()
    }

    /// In the order in which they are preferred where they fit equally well.
    fn hypotheses(&self) -> Vec<Hypothesis> {
        let (mut hypotheses, rules) = (Vec::new(), self.expected.rules());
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
        let mut suspects = self.blamable();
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
            for lower in beneath(rule, &self.main.prediction, self.expected)
                .into_iter()
                .filter(|lower| self.is_sound(lower))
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
        let twins = || self.failed.iter().filter(|observation| observation.is_twin_of(self.main));
        let weigh = |hypothesis: Hypothesis| {
            let allows =
                |observation: &Observation| self.explains(&hypothesis.changes, observation) != Some(false);
            // Where the model cannot follow the packet, as to NORMAL, it is taken to explain silence and no more.
            let fits = self.explains(&hypothesis.changes, self.main).unwrap_or(self.main.seen.is_empty())
                && twins().chain(passed).all(|observation| allows(observation));
            let explained =
                fits.then(|| self.failed.iter().filter(|observation| allows(observation)).count())?;
            Some((explained, hypothesis))
        };
        self.hypotheses().into_iter().filter_map(weigh).collect()
    }

    /// Those that explain the most, preferring a rule whose counter did not rise.
    fn best_hypotheses(&mut self, counted: &[Arc<Rule>]) -> Vec<Hypothesis> {
        let mut fitting = self.fitting(&self.passed);
        if fitting.is_empty() && self.main.evidence() == Evidence::Wire {
            // A probe sent to `TABLE` may pass in software while the rule is gone from the hardware.
            let on_wire: Vec<_> =
                self.passed.iter().copied().filter(|it| it.evidence() == Evidence::Wire).collect();
            fitting = self.fitting(&on_wire);
            if !fitting.is_empty() {
                self.passed = on_wire;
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
        let between = beneath(&swap.rule, &self.main.prediction, self.expected)
            .into_iter()
            .filter(|rule| rule.priority > floor);
        let losses: Vec<Change> = between.chain([Arc::clone(&swap.rule)]).map(Change::removed).collect();
        self.passed.iter().any(|observation| self.explains(&losses, observation) == Some(false))
    }

    /// Another failed probe to look into first, for choice one that some missing rule would explain exactly.
    fn detour(&self, visited: &FxHashSet<Packed>) -> Option<Packed> {
        let Prediction { header, path, .. } = &self.main.prediction;
        // Only a rule that the symptom's probe could have fallen to can have spoiled its explanation.
        let lower: Vec<_> = path
            .iter()
            .flat_map(|rule| passage_without(header, rule, self.expected, self.env).path)
            .collect();
        let is_candidate = |other: &Prediction| {
            other.path.iter().any(|rule| lower.contains(rule) && !path.contains(rule))
                && !visited.contains(&Packed::new(&other.header))
        };
        let is_simple = |other: &Observation| {
            other
                .prediction
                .path
                .iter()
                .any(|rule| self.explains(&[Change::removed(Arc::clone(rule))], other) == Some(true))
        };
        let best = self
            .failed
            .iter()
            .filter(|other| is_candidate(&other.prediction))
            .max_by_key(|other| is_simple(other))?;
        Some(Packed::new(&best.prediction.header))
    }

    /// The rule that the symptom's probe would hit if it were not taken to be missing, where the switch still lists
    /// it and no probe has shown the rule beneath it at work. It may as well be there, and drop.
    fn bad_guess(&self) -> Option<Subject> {
        let Prediction { header, path, .. } = &self.main.prediction;
        let (records, sent) = (self.expected.records(), trace(self.expected.shadow(), header).path);
        let (faulty, beneath) = sent.iter().zip(path).find(|(sent, held)| !sent.same_entry(held))?;
        let is_guess = self.expected.faults().changes(&Subject::of(faulty))
            == [Change::removed(Arc::clone(faulty))]
            && records.get(faulty)?.is_listed();
        let is_unseen = records.get(beneath)?.evidence() < Evidence::Pipeline
            && self.passes_through(beneath) == 0
            && self
                .failed
                .iter()
                .all(|it| !it.meets(beneath) || it.prediction.relies_on_fault(self.expected));
        (is_guess && is_unseen).then(|| Subject::of(faulty))
    }

    fn failures_through(&self, rule: &Rule) -> usize {
        self.failed.iter().filter(|it| it.meets(rule)).count()
    }

    /// How many probes have shown a rule at work. They must show that they got past it, unless it drops.
    fn passes_through(&self, rule: &Arc<Rule>) -> usize {
        let cut = cut_short(rule);
        let tells = |it: &Observation| cut.is_none() || self.explains(cut.as_slice(), it) == Some(false);
        self.passed.iter().filter(|it| it.meets(rule) && tells(it)).count()
    }

    /// A rule that no probe gets past, if that accounts for more failures than `best` does.
    fn dead_end(&self, best: Option<&Hypothesis>) -> Option<Hypothesis> {
        let Hypothesis { changes, rule: blamed, .. } = best?;
        let explained = self.failed.iter().filter(|it| self.explains(changes, it) != Some(false)).count();
        let is_stuck = |rule: &Arc<Rule>| {
            let leads_on =
                rule.instructions.goto.is_some() || rule.table > blamed.table && cut_short(rule).is_some();
            leads_on && self.passes_through(rule) == 0
        };
        let rule =
            self.blamable().into_iter().filter(is_stuck).max_by_key(|rule| self.failures_through(rule))?;
        (self.failures_through(&rule) > explained).then(|| Hypothesis::wrong_action(rule))
    }

    /// The rule before this one on the symptom's way, if the symptom is just what its dropping the packet would give,
    /// and no probe has been seen to get past it.
    fn stuck_before(&self, rule: &Rule) -> Option<Hypothesis> {
        let before = self.blamable().into_iter().rfind(|other| other.table < rule.table)?;
        let fits = self.explains(cut_short(&before).as_slice(), self.main) == Some(true);
        (fits && self.passes_through(&before) == 0).then(|| Hypothesis::wrong_action(before))
    }

    /// Blames the rule that the most failed probes and the fewest sound ones pass, the last such on the way.
    fn wrong_action(&self) -> Option<Hypothesis> {
        let rule = self.blamable().into_iter().max_by_key(|rule| {
            let (passes, failures) =
                (self.passes_through(rule) as isize, self.failures_through(rule) as isize);
            (passes == 0, failures - passes, rule.instructions.actions().next().is_some(), self.is_own(rule))
        });
        rule.map(Hypothesis::wrong_action)
    }

    /// Puts a hypothesis into words. `equals` are those that fit just as well.
    fn finding(&self, best: Hypothesis, equals: Vec<Hypothesis>) -> Finding {
        // Where the symptom is only silence, a twin may have shown where the packets go.
        let shows_more = |twin: &&Observation| {
            self.main.seen.is_empty() && twin.is_twin_of(self.main) && !twin.seen.is_empty()
        };
        let shown = self.failed.iter().copied().find(shows_more).unwrap_or(self.main);
        let Prediction { header, view, .. } = &shown.prediction;
        let fate = if view.forms.iter().all(Vec::is_empty) {
            "go unseen".into()
        } else {
            let forms: Vec<_> =
                view.forms.iter().take(FORMS_SHOWN).map(|form| describe::sightings(header, form)).collect();
            format!("reach {}", forms.join(", or "))
        };
        let mut seen = match &shown.seen[..] {
            [] => format!("none of {} came back, while their path checks did", self.main.samples),
            copies => format!("it reached {}", describe::sightings(header, copies)),
        };
        if best.kind != FaultKind::Unexpected
            && self.expected.records().get(&best.rule).is_some_and(|record| record.is_listed())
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
