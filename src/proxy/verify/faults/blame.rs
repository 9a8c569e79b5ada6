//! Naming the one fault that explains a diagnosis's observations best, or saying what is needed first. Nothing here
//! changes anything.

use std::sync::Arc;

use rustc_hash::FxHashSet;

use super::counts::Counts;
use super::lineup::{Lineup, Shape, Suspect};
use super::observed::{Observation, Observed};
use super::partial::{self, Part, Taker};
use super::whole::{Hypothesis, Scales};
use crate::equiv::packet_text;
use crate::model::Rule;
use crate::probe::Sighting;
use crate::proxy::describe;
use crate::proxy::event::{Evidence, FaultKind};
use crate::proxy::subject::{Packed, Subject};
use crate::proxy::verify::env::Env;
use crate::proxy::verify::expected::Expected;
use crate::proxy::verify::finding::Finding;
use crate::proxy::verify::notice::Symptom;
use crate::proxy::verify::predict::Prediction;

/// How many other failures may be looked into before a symptom is blamed on a guess.
const DETOURS: usize = 16;
/// How many open faults are checked for having ended.
const OPEN_FAULTS: usize = 64;
/// The most of a probe's possible outcomes that a fault's text lists.
const FORMS_SHOWN: usize = 4;

/// All that a diagnosis has gathered.
pub struct Case {
    pub symptom: Symptom,
    pub observations: Vec<Observation>,
    /// The rules that may be taking the symptom's probe.
    pub takers: Vec<Taker>,
    /// How far that probe gets, if the counters have been asked.
    pub counts: Option<Counts>,
}

pub enum Blame {
    Nothing,
    /// The probe did not fail: it shows that this open fault has ended.
    FaultEnded(Subject),
    /// The probe went this way only on a guess at what an open fault does, and that guess was wrong.
    BadGuess(Subject),
    /// Several faults fit equally well, and only these rules' counters can tell how far the probe gets.
    NeedsCounters(Vec<Arc<Rule>>),
    /// A second fault may be spoiling every simple explanation, so this failed probe is to be looked into first.
    Detour(Packed),
    /// With what came back of the symptom's probe.
    Fault(Box<Finding>, Evidence, Vec<Sighting>),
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

/// `visited` has the probes that have been looked into since the last fault was raised, this symptom's included.
pub fn blame(case: &Case, visited: &FxHashSet<Packed>, expected: &Expected, env: &Env<'_>) -> Blame {
    let Case { symptom, observations, takers, counts } = case;
    let Some(at) = failing(symptom, observations, expected, env) else { return Blame::Nothing };
    let mut scales = Scales { symptom, observed: Observed::new(observations, at, expected, env) };
    let main = &observations[at];

    let faults = expected.faults();
    let has_ended = |fault: &&Subject| scales.observed.explains(&faults.undoing(fault), main) == Some(true);
    if let Some(fault) = faults.applied().take(OPEN_FAULTS).find(has_ended) {
        return Blame::FaultEnded(fault.clone());
    }
    if let Some(fault) = scales.bad_guess() {
        return Blame::BadGuess(fault);
    }
    let evidence = symptom.evidence.max(main.evidence());
    let fault = |finding| Blame::Fault(Box::new(finding), evidence, main.seen.clone());
    let exact = scales.fitting();
    if let Some(part) = exact.is_empty().then(|| partial::dead_buckets(&scales.observed)).flatten() {
        return fault(part_finding(part, Vec::new(), &scales.observed));
    }
    let lineup = Lineup::new(exact, takers, counts.as_ref(), &scales);
    let Some(leader) = lineup.leader() else { return Blame::Nothing };
    let is_convincing = match &leader.shape {
        // A swap looks like the loss of all the rules in between, unless one of them has been seen at work.
        Shape::Exact(swap) if swap.kind == FaultKind::Priority => scales.rules_out_losses(swap),
        _ => !leader.is_guess(),
    };
    if let Some(probe) = (!is_convincing && visited.len() < DETOURS).then(|| scales.detour(visited)).flatten()
    {
        return Blame::Detour(probe);
    }
    match lineup.to_count() {
        Some(rules) => Blame::NeedsCounters(rules),
        None => fault(verdict(leader, &lineup, &scales)),
    }
}

/// The leader's fault, with those that would look the same.
fn verdict(leader: &Suspect, lineup: &Lineup<'_>, scales: &Scales<'_>) -> Finding {
    let observed = &scales.observed;
    let lookalike = |rival: &Suspect| match &rival.shape {
        Shape::Exact(whole) => Some(whole.clone()),
        _ => (rival.rule() != leader.rule()).then(|| Hypothesis::wrong_action(Arc::clone(rival.rule()))),
    };
    let mut equals: Vec<_> = lineup.rivals().filter_map(lookalike).collect();
    match &leader.shape {
        Shape::Exact(best) => {
            equals.extend(equals.is_empty().then(|| scales.stuck_before(&best.rule)).flatten());
            finding(best.clone(), equals, observed)
        }
        Shape::DeadEnd(best) => {
            let mut finding = finding(best.clone(), equals, observed);
            finding.lookalikes.extend(lineup.best_exact().into_iter().flat_map(|it| it.changes.clone()));
            finding
        }
        Shape::WrongAction(best) => finding(best.clone(), equals, observed),
        Shape::Taker(taker) => part_finding(taker.part(observed.expected), equals, observed),
        Shape::Part(extent) => part_finding(extent.into(), equals, observed),
    }
}

fn part_finding(part: Part, equals: Vec<Hypothesis>, observed: &Observed<'_>) -> Finding {
    let Part { kind, rule, cause, changes, words } = part;
    let finding = finding(Hypothesis { kind, rule, other: None, changes }, equals, observed);
    Finding { cause, part: Some(words), ..finding }
}

/// Puts a hypothesis into words. `equals` are those that fit just as well.
fn finding(best: Hypothesis, equals: Vec<Hypothesis>, observed: &Observed<'_>) -> Finding {
    // Where the symptom is only silence, a twin may have shown where the packets go.
    let shows_more = |twin: &&Observation| {
        observed.main.seen.is_empty() && twin.is_twin_of(observed.main) && !twin.seen.is_empty()
    };
    let shown = observed.failed.iter().copied().find(shows_more).unwrap_or(observed.main);
    let Prediction { header, view, .. } = &shown.prediction;
    let fate = if view.forms.iter().all(Vec::is_empty) {
        "go unseen".into()
    } else {
        let forms: Vec<_> =
            view.forms.iter().take(FORMS_SHOWN).map(|form| describe::sightings(header, form)).collect();
        format!("reach {}", forms.join(", or "))
    };
    let mut seen = match &shown.seen[..] {
        [] => format!("none of {} came back, while their path checks did", observed.main.samples),
        copies => format!("it reached {}", describe::sightings(header, copies)),
    };
    if best.kind != FaultKind::Unexpected
        && observed.expected.records().get(&best.rule).is_some_and(|record| record.is_listed())
    {
        seen += "; the switch still lists the rule as it was sent";
    }
    match equals.first() {
        Some(Hypothesis { rule, other: Some(other), .. }) if rule.same_entry(&best.rule) => {
            seen += &format!("; no packet can tell this from its ranking below {}", describe::entry(other));
        }
        Some(equal) => seen += &format!("; a fault in {} would look the same", describe::entry(&equal.rule)),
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
