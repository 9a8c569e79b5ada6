//! The symptoms that have yet to be diagnosed. The first is the one that is being looked into.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::model::{Change, Rule};
use crate::pipeline::trace;
use crate::proxy::event::Evidence;
use crate::proxy::verify::env::Env;
use crate::proxy::verify::expected::Expected;
use crate::proxy::verify::notice::{Suspects, Symptom};
use crate::proxy::verify::predict::passage;

/// The most that wait. Any other comes back with the sweep.
const MOST: usize = 1024;
/// How many are tried against a difference in a listing.
const TRIED: usize = 32;

#[derive(Default)]
pub struct Symptoms {
    queue: VecDeque<Symptom>,
    suspects: Suspects,
}

impl Symptoms {
    pub fn suspects(&self) -> &Suspects {
        &self.suspects
    }

    pub fn first(&self) -> Option<&Symptom> {
        self.queue.front()
    }

    pub fn report(&mut self, symptom: Symptom) {
        if self.queue.len() < MOST && self.queue.iter().all(|other| other.probe != symptom.probe) {
            self.suspects.add(&symptom);
            self.queue.push_back(symptom);
        }
    }

    pub fn push_first(&mut self, symptom: Symptom) {
        self.suspects.add(&symptom);
        self.queue.push_front(symptom);
    }

    /// Keeps routine probes off some rules, until the first symptom is taken out.
    pub fn count(&mut self, rules: Vec<Arc<Rule>>) {
        self.suspects.set_counted(rules);
    }

    pub fn pop(&mut self) -> Option<Symptom> {
        self.suspects.set_counted(Vec::new());
        self.queue.pop_front().inspect(|symptom| self.suspects.remove(symptom))
    }

    /// Drops the symptoms that meet a known fault, apart from the first `kept`. One lost rule leaves hundreds, and
    /// looking into each would hold up the next fault. Any that has a cause of its own comes back with the sweep.
    pub fn sift(&mut self, kept: usize, expected: &Expected) {
        for symptom in self.queue.split_off(kept.min(self.queue.len())) {
            let header = symptom.probe.header();
            if symptom.former.is_empty()
                && trace(expected.shadow(), &header).path != trace(expected.rules(), &header).path
            {
                self.suspects.remove(&symptom);
            } else {
                self.queue.push_back(symptom);
            }
        }
    }

    /// The evidence of a failed probe that these changes would have affected, if there is one.
    pub fn evidence_for(&self, changes: &[Change], expected: &Expected, env: &Env<'_>) -> Option<Evidence> {
        self.queue.iter().take(TRIED).map(|symptom| symptom.probe.header()).find_map(|header| {
            let entry = expected.surroundings().entry(&header)?;
            (passage(&header, &[], expected, env).view != passage(&header, changes, expected, env).view)
                .then(|| entry.into())
        })
    }
}
