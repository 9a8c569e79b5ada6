//! Seeing that a symptom lasts for the whole of its diagnosis.
//!
//! If a fault ended or paused meanwhile, the probes that were sent then would pass, and it would look like a fault in a
//! part of some rule. So the symptom's own probe is sent beside the others, and once more after them. If it ever
//! passes, the diagnosis is dropped. A fault that returns is found again by the sweep.

use super::observed::{Observation, prepare};
use crate::probe::{Entry, Sighting};
use crate::proxy::event::Evidence;
use crate::proxy::marker::Token;
use crate::proxy::verify::env::Env;
use crate::proxy::verify::expected::Expected;
use crate::proxy::verify::notice::Symptom;
use crate::proxy::verify::outbox::Outbox;
use crate::proxy::verify::predict::{Aim, Prediction};
use crate::proxy::verify::prober::{Measured, Mode, Prober, Urgency};

#[derive(Default)]
pub struct Vigil {
    /// Set once the probe has failed in this diagnosis, to the copies that should not have come.
    strays: Option<Vec<Sighting>>,
    look: Option<Token>,
    /// The probe over its link, where the diagnosis keeps off that. It can only raise the evidence.
    by_link: Option<Token>,
    has_passed: bool,
}

impl Vigil {
    pub fn has_passed(&self) -> bool {
        self.has_passed
    }

    pub fn is_idle(&self) -> bool {
        self.look.is_none() && self.by_link.is_none()
    }

    /// Sends the probe over its link, if it has one and has only been seen to fail in the tables.
    pub fn try_link(
        &mut self,
        symptom: &Symptom,
        probe: Prediction,
        prober: &mut Prober,
        out: &mut Outbox<'_>,
    ) {
        if symptom.skips_link && symptom.evidence < Evidence::Wire && probe.entry == Entry::Wire {
            self.by_link = Some(prober.start(Aim::Diagnose, probe, Mode::Thorough, Urgency::Urgent, out));
        }
    }

    pub fn begin(&mut self, failure: &Observation) {
        let strays = failure.seen.iter().filter(|copy| !failure.prediction.view.may_show(copy));
        self.strays = Some(strays.cloned().collect());
    }

    /// A path check follows each stray copy, so that a round cannot end while one is on its way.
    fn probe(&self, symptom: &Symptom, expected: &Expected, env: &Env<'_>) -> Option<(Prediction, Mode)> {
        let strays = self.strays.as_ref()?;
        let (mut probe, mode) = prepare(&symptom.probe, symptom, expected, env)?;
        probe.telltale.retain(|copy| !strays.contains(copy));
        probe.telltale.splice(..0, strays.iter().cloned());
        Some((probe, if strays.is_empty() { mode } else { Mode::Thorough }))
    }

    /// Sees to it that the probe is being sent, once it has begun.
    pub fn keep(
        &mut self,
        symptom: &Symptom,
        expected: &Expected,
        prober: &mut Prober,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) {
        if self.look.is_none()
            && let Some((probe, mode)) = self.probe(symptom, expected, env)
        {
            self.look = Some(prober.start(Aim::Diagnose, probe, mode, Urgency::Urgent, out));
        }
    }

    /// Sends it for the last time. Returns whether it could be.
    pub fn look_last(
        &mut self,
        symptom: &Symptom,
        expected: &Expected,
        prober: &mut Prober,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) -> bool {
        self.look.take().into_iter().for_each(|token| prober.cancel(token, out));
        self.look = self
            .probe(symptom, expected, env)
            .map(|(probe, _)| prober.start(Aim::Diagnose, probe, Mode::Round, Urgency::Urgent, out));
        self.look.is_some()
    }

    /// Takes a measurement if it is one of its own, and returns whether it was.
    pub fn take(&mut self, measured: &Measured, symptom: &mut Symptom) -> bool {
        let has_failed = !measured.is_void() && !measured.is_as_expected();
        if self.look.take_if(|token| *token == measured.token).is_some() {
            // Nothing comes after the last look, so that has to be seen to fail.
            self.has_passed |= !has_failed && (!measured.is_void() || measured.mode == Mode::Round);
        } else if self.by_link.take_if(|token| *token == measured.token).is_none() {
            return false;
        } else if has_failed {
            symptom.evidence = Evidence::Wire;
        }
        true
    }
}
