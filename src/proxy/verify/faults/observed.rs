//! Sending a diagnosis's probes, what came back of them, and what that says of a rule.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::model::{Change, Header, Rule};
use crate::pipeline::Step;
use crate::probe::{Entry, Proof, Sighting, cut_short};
use crate::proxy::event::Evidence;
use crate::proxy::marker::Token;
use crate::proxy::subject::{Packed, Subject};
use crate::proxy::verify::env::Env;
use crate::proxy::verify::expected::Expected;
use crate::proxy::verify::notice::Symptom;
use crate::proxy::verify::outbox::Outbox;
use crate::proxy::verify::predict::{Aim, Prediction, agrees, passage, passage_without, predict};
use crate::proxy::verify::prober::{Measured, Mode, Prober, Urgency};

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
    pub fn evidence(&self) -> Evidence {
        self.prediction.way_in().into()
    }

    pub fn has_passed(&self) -> bool {
        agrees(&self.prediction.view, &self.seen)
    }

    pub fn meets(&self, rule: &Rule) -> bool {
        self.prediction.path.iter().any(|hit| hit.same_entry(rule))
    }

    /// The probe as it came to a rule's table, if it hit that rule.
    pub fn at(&self, rule: &Rule) -> Option<&Header> {
        let hits = |step: &&Step| step.rule.as_ref().is_some_and(|hit| hit.same_entry(rule));
        self.prediction.steps.iter().find(hits).map(|step| &step.header)
    }

    /// Whether it is the same frame through the same rules, from another port.
    pub fn is_twin_of(&self, other: &Observation) -> bool {
        let (this, other) = (&self.prediction, &other.prediction);
        this.path == other.path && this.header.clone().frame_only() == other.header.clone().frame_only()
    }

    /// Whether it was judged against what is still expected.
    pub fn stands(&self, expected: &Expected, env: &Env<'_>) -> bool {
        predict(&self.prediction.header, &Aim::Diagnose, expected, env)
            .is_ok_and(|now| now.view == self.prediction.view)
    }
}

/// Starts to measure a probe, if it is safe whichever rule on its way is missing. The symptom's own is.
pub fn observe(
    probe: &Packed,
    symptom: &Symptom,
    expected: &Expected,
    prober: &mut Prober,
    env: &Env<'_>,
    out: &mut Outbox<'_>,
) -> Option<Token> {
    let (prediction, mode) = prepare(probe, symptom, expected, env)?;
    let mode = if *probe == symptom.probe { Mode::Thorough } else { mode };
    Some(prober.start(Aim::Diagnose, prediction, mode, Urgency::Urgent, out))
}

/// What such a probe should show, and the quickest way to be sure that it does.
pub fn prepare(
    probe: &Packed,
    symptom: &Symptom,
    expected: &Expected,
    env: &Env<'_>,
) -> Option<(Prediction, Mode)> {
    let is_symptom = *probe == symptom.probe;
    let mut prediction = predict(&probe.header(), &Aim::Diagnose, expected, env).ok()?;
    let Prediction { header, view, path, .. } = &prediction;
    let losses: Vec<_> = path.iter().map(|rule| passage_without(header, rule, expected, env).view).collect();
    if !is_symptom && !losses.iter().all(|loss| expected.surroundings().permits(header, view, loss.as_ref()))
    {
        return None;
    }
    // Where a rule's loss would only add copies, the expected ones coming back is no sign that all is well.
    let adding = losses.iter().flatten().filter(|loss| view.proof_against(loss) != Some(Proof::Arrival));
    prediction.telltale = adding
        .flat_map(|loss| loss.forms.iter().flatten())
        .filter(|copy| !view.may_show(copy))
        .cloned()
        .collect();
    prediction.skips_link = symptom.skips_link && prediction.entry == Entry::Wire;
    let mode = if prediction.telltale.is_empty() { Mode::UntilPassed } else { Mode::Thorough };
    Some((prediction, mode))
}

/// The observations that hypotheses are weighed against.
pub struct Observed<'a> {
    /// That of the symptom's own probe.
    pub main: &'a Observation,
    pub passed: Vec<&'a Observation>,
    pub failed: Vec<&'a Observation>,
    pub expected: &'a Expected,
    pub env: &'a Env<'a>,
}

impl<'a> Observed<'a> {
    /// Sorts the observations that still stand. The one at `main` is the symptom's.
    pub fn new(all: &'a [Observation], main: usize, expected: &'a Expected, env: &'a Env<'a>) -> Self {
        let others = all[..main].iter().chain(&all[main + 1..]);
        let (passed, failed) = others.filter(|it| it.stands(expected, env)).partition(|it| it.has_passed());
        Observed { main: &all[main], passed, failed, expected, env }
    }

    /// Whether some changes to the expected rules would give an observation, if the model can say.
    pub fn explains(&self, changes: &[Change], observation: &Observation) -> Option<bool> {
        let view = passage(&observation.prediction.header, changes, self.expected, self.env).heard(self.env);
        view.map(|view| agrees(&view, &observation.seen))
    }

    pub fn is_sound(&self, rule: &Arc<Rule>) -> bool {
        self.expected.faults().held(&Subject::of(rule)).is_none()
    }

    /// The rules on the symptom's way that have no fault yet.
    pub fn blamable(&self) -> Vec<Arc<Rule>> {
        self.main.prediction.path.iter().filter(|rule| self.is_sound(rule)).cloned().collect()
    }

    pub fn failures_through(&self, rule: &Rule) -> usize {
        self.failed.iter().filter(|it| it.meets(rule)).count()
    }

    /// Whether the failed probes that meet a rule have all turned up at the same ports, as if it sent them there.
    pub fn stray_alike(&self, rule: &Rule) -> bool {
        let ports = |it: &Observation| it.seen.iter().map(|copy| copy.port).collect::<BTreeSet<_>>();
        let mut meeting = self.failed.iter().filter(|it| it.meets(rule));
        !self.main.seen.is_empty() && meeting.all(|it| ports(it) == ports(self.main))
    }

    /// How many probes have shown a rule at work. They must show that they got past it, unless it drops.
    pub fn passes_through(&self, rule: &Arc<Rule>) -> usize {
        let cut = cut_short(rule);
        let tells = |it: &Observation| cut.is_none() || self.explains(cut.as_slice(), it) == Some(false);
        self.passed.iter().filter(|it| it.meets(rule) && tells(it)).count()
    }
}
