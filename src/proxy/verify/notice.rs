//! What the confirmer, the monitor, the audit, the faults and the room have to tell each other. They never call each
//! other: each leaves a [`Notice`] in the outbox, and the verifier routes it.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::expected::Transition;
use super::finding::Finding;
use crate::model::{Change, Rule, RuleKey};
use crate::proxy::event::Evidence;
use crate::proxy::ids::Seq;
use crate::proxy::subject::{Packed, Subject, Version};
use crate::proxy::time::Time;

pub enum Notice {
    /// A pending change has been confirmed, and its entry is now this.
    Confirmed(Subject, Version),
    /// It has been given up on.
    Unconfirmed(Subject, Version),
    Symptom(Symptom),
    /// A rule's own probe has passed.
    RuleProved(Subject),
    /// The switch lists an entry rightly again. Its data plane may be behind, so this is to be confirmed.
    Restored(Transition),
    FaultCleared(Subject),
    /// The counters show that a rule loses its packets, or that it no longer does.
    Losing(Box<Finding>),
    Delivering(Subject),
    /// The controller has been sent an error about this request.
    Refused(Seq),
}

/// A probe that has surely failed, for a cause that is not yet known.
#[derive(Clone)]
pub struct Symptom {
    pub probe: Packed,
    /// The rule that the probe was for.
    pub rule: Option<Arc<Rule>>,
    /// What the switch may still hold from before a change that was never confirmed.
    pub former: Vec<Change>,
    /// Only a read-back that begins after this time can explain it.
    pub at: Time,
    /// Whether the diagnosis sends its probes to `TABLE`, on a switch whose flow cache is not the cause. A stale flow
    /// would go on failing a probe after the fault has ended.
    pub skips_link: bool,
    /// The best way in by which it has failed so far.
    pub evidence: Evidence,
}

impl Symptom {
    pub fn new(probe: Packed, rule: Option<Arc<Rule>>, at: Time) -> Self {
        Symptom { probe, rule, former: Vec::new(), at, skips_link: false, evidence: Evidence::None }
    }
}

#[derive(Default)]
pub struct Suspects {
    /// The rules whose symptoms have yet to be diagnosed, with how many each has.
    symptoms: FxHashMap<RuleKey, usize>,
    /// The rules whose counters a diagnosis is reading.
    counted: Vec<Arc<Rule>>,
}

impl Suspects {
    pub fn is_empty(&self) -> bool {
        self.symptoms.is_empty()
    }

    pub fn contains(&self, rule: &RuleKey) -> bool {
        !self.symptoms.is_empty() && self.symptoms.contains_key(rule)
    }

    /// Whether a probe that goes this way would add to a counter that a diagnosis is reading.
    pub fn are_counted_on(&self, path: &[Arc<Rule>]) -> bool {
        self.counted.iter().any(|rule| path.iter().any(|hit| hit.same_entry(rule)))
    }

    pub fn set_counted(&mut self, rules: Vec<Arc<Rule>>) {
        self.counted = rules;
    }

    pub fn add(&mut self, symptom: &Symptom) {
        symptom.rule.iter().for_each(|rule| *self.symptoms.entry(RuleKey::of(rule)).or_default() += 1);
    }

    pub fn remove(&mut self, symptom: &Symptom) {
        if let Some(key) = symptom.rule.as_ref().map(RuleKey::of)
            && let Some(count) = self.symptoms.remove(&key).filter(|&count| count > 1)
        {
            self.symptoms.insert(key, count - 1);
        }
    }
}
