//! From symptoms and listings to faults, and from faults to their end.
//!
//! | Part | Its job |
//! |---|---|
//! | `symptoms` | The failed probes that have yet to be looked into. |
//! | `diagnose`, `blame` | Gathering observations for one of them, and naming the rule at fault. |
//! | `lineup`, `counts` | Ranking the faults that would explain it. The counters that settle a tie. |
//! | `whole` | Faults of a whole rule. |
//! | `narrow`, `partial`, `extent` | Finding which packets fail. Faults of less than a whole rule, and the words for them. |
//! | `vigil` | Seeing that the symptom lasts for the whole of its diagnosis. |
//! | `observed`, `progress` | What came back, and what that says of a rule. Where a diagnosis stands. |
//! | `second_look` | Waiting for a difference in a listing to repeat. |
//! | `open` | Raising each fault once, and seeing it mended. |
//! | `carried` | A fault as it outlasts a connection. |
//! | `repair` | Putting the controller's rules back. |

mod blame;
mod carried;
mod counts;
mod diagnose;
mod extent;
mod lineup;
mod narrow;
mod observed;
mod open;
mod partial;
mod progress;
mod repair;
mod second_look;
mod symptoms;
#[cfg(test)]
mod tests;
mod vigil;
mod whole;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use rustc_hash::FxHashSet;

use super::env::Env;
use super::expected::{Cause, Expected, Transition};
use super::finding::{Finding, unknown_action};
use super::notice::{Notice, Suspects, Symptom};
use super::outbox::Outbox;
use super::plans::Plans;
use super::predict::Aim;
use super::prober::{Measured, Prober};
use super::readback::{Listing, Reader};
use super::timing;
use crate::model::{Change, TableId};
use crate::proxy::describe;
use crate::proxy::event::{Event, Evidence, Fault, FaultKind};
use crate::proxy::ids::{QueryId, Seq};
use crate::proxy::recollection::{ShownBy, Source};
use crate::proxy::subject::{Packed, Subject, Version};
use crate::proxy::time::{Time, earliest};
use blame::{Blame, Case};
use diagnose::Diagnosis;
use open::{Basis, Open, OpenFaults};
use progress::Progress;
use repair::Repairs;
use second_look::SecondLook;
use symptoms::Symptoms;

#[derive(Default)]
pub struct Faults {
    open: OpenFaults,
    repairs: Repairs,
    symptoms: Symptoms,
    /// That of the first symptom.
    diagnosis: Option<Box<Diagnosis>>,
    /// The probes that have been diagnosed without a fault being raised since.
    visited: FxHashSet<Packed>,
    second_look: SecondLook,
    /// Every difference that the switch listed at this time has been dealt with.
    judged: Time,
    /// The counters of our own rules in the last listing.
    our_packets: u64,
    /// After a reconnection, links and probes have until this time to be found again.
    replanned_by: Time,
}

/// A rule that the controller never sent may be an operator's, so it is never removed.
fn is_repaired(kind: FaultKind, env: &Env<'_>) -> bool {
    env.settings.repair && !env.settings.observe_only && kind != FaultKind::Unexpected
}

impl Faults {
    pub fn len(&self) -> usize {
        self.open.len()
    }

    pub fn is_raised(&self, subject: &Subject) -> bool {
        self.open.get(subject).is_some()
    }

    pub fn list(&self) -> Vec<Fault> {
        self.open.iter().map(|(_, open)| open.fault.clone()).collect()
    }

    /// How many faults of each kind have been raised.
    pub fn raised(&self) -> [u64; FaultKind::ALL.len()] {
        self.open.raised()
    }

    pub fn repairs(&self) -> u64 {
        self.repairs.sent()
    }

    pub fn suspects(&self) -> &Suspects {
        self.symptoms.suspects()
    }

    fn raise(
        &mut self,
        mut finding: Finding,
        evidence: Evidence,
        basis: Basis,
        expected: &mut Expected,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) {
        let (subject, kind) = (finding.subject(), finding.kind);
        match expected.records().lineage(&subject) {
            _ if kind == FaultKind::Unexpected => {}
            it if it.source == Source::Found && env.settings.repair => {
                finding.seen += &format!("; {}", describe::ONLY_FOUND)
            }
            it if it.source != Source::Found && it.is_doubted => {
                finding.seen += &format!("; {}", describe::DOUBTED)
            }
            _ => {}
        }
        if self.open.raise(finding, evidence, basis, expected, env, out) && is_repaired(kind, env) {
            self.repairs.schedule(subject, env.now);
        }
    }

    /// Drops the symptoms that the open faults explain, other than one that is being diagnosed.
    fn sift_symptoms(&mut self, expected: &Expected) {
        self.symptoms.sift(usize::from(self.diagnosis.is_some()), expected);
    }

    /// The shadow has changed. A rule that was missing is no fault once it should be absent, and nor is one whose
    /// traffic was lost once it should do something else. Returns whether that has cleared one.
    pub fn note_change(
        &mut self,
        transition: &Transition,
        expected: &mut Expected,
        out: &mut Outbox<'_>,
    ) -> bool {
        let is_moot = self.open.get(&transition.subject).is_some_and(|open| match open.basis {
            Basis::Audit => !transition.after.acts_like(&Version::Rule(Arc::clone(&open.fault.rule))),
            _ => open.fault.kind == FaultKind::Missing && transition.after == Version::Absent,
        });
        if is_moot {
            self.open.clear(&transition.subject, expected, out);
        }
        is_moot
    }

    /// A rule's own probe has passed.
    pub fn note_proved(&mut self, subject: &Subject, expected: &mut Expected, out: &mut Outbox<'_>) {
        if self.open.get(subject).is_some_and(|open| matches!(open.basis, Basis::SpentProbe | Basis::Counter))
        {
            self.open.clear(subject, expected, out);
        }
    }

    /// Looks again at the open faults and repairs them, and returns when there is more to do.
    pub fn tend_open(
        &mut self,
        expected: &mut Expected,
        prober: &mut Prober,
        reader: &mut Reader,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) -> Option<Time> {
        earliest([
            self.repairs.tend(&self.open, expected, reader, env, out),
            self.open.recheck(expected, prober, env, out),
        ])
    }

    pub fn take_measured(
        &mut self,
        measured: Measured,
        expected: &mut Expected,
        prober: &mut Prober,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) {
        match (&measured.aim, &mut self.diagnosis) {
            (Aim::Diagnose, Some(diagnosis)) => diagnosis.take_measured(measured, env.now),
            _ => self.open.take_measured(measured, expected, prober, env, out),
        }
    }
}

/// Faults that outlast a connection, and what the operator asks of them.
impl Faults {
    pub fn carried(&self) -> impl Iterator<Item = (Fault, ShownBy)> {
        self.open.iter().map(|(_, open)| (open.fault.clone(), carried::shown_by(&open.basis)))
    }

    /// Takes a fault from an earlier connection, without logging it again. Returns whether it is still open.
    pub fn reopen(
        &mut self,
        (fault, shown_by): &(Fault, ShownBy),
        expected: &mut Expected,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) -> bool {
        let Some((basis, changes)) = carried::reopened(fault, shown_by, expected) else {
            out.log(Event::FaultCleared(fault.clone()));
            return false;
        };
        let subject = carried::subject(fault);
        if !expected.faults().is_open(&subject) {
            expected.open_fault(subject.clone(), changes);
        }
        self.replanned_by = env.now + env.settings.reconnect.grace;
        if is_repaired(fault.kind, env) {
            self.repairs.schedule(subject.clone(), self.replanned_by);
        }
        self.open.reopen(subject, fault.clone(), basis, self.replanned_by);
        true
    }

    /// Clears the faults that listings show, and returns their changes. A rule that is listed and does not work stays one.
    pub fn accept(&mut self, expected: &mut Expected, out: &mut Outbox<'_>) -> Vec<Change> {
        let listed = self.open.iter().filter(|(_, open)| matches!(open.basis, Basis::Listing));
        let mut changes = Vec::new();
        for subject in listed.map(|(subject, _)| subject.clone()).collect::<Vec<_>>() {
            changes.extend(expected.suspend_fault(&subject));
            self.open.clear(&subject, expected, out);
        }
        self.second_look = SecondLook::default();
        changes
    }

    pub fn repair_once(&mut self, now: Time) {
        let faults = self.open.iter().filter(|(_, open)| open.fault.kind != FaultKind::Unexpected);
        self.repairs.restart(faults.map(|(subject, _)| subject.clone()), now);
    }
}

/// Faults that probes show.
impl Faults {
    pub fn report(&mut self, symptom: Symptom) {
        self.symptoms.report(symptom);
    }

    pub fn take_answer(&mut self, query: QueryId, probe: Option<&Packed>) {
        if let Some(diagnosis) = &mut self.diagnosis {
            diagnosis.take_answer(query, probe);
        }
    }

    /// Looks into the symptoms, one at a time, and returns when there is more to do.
    pub fn diagnose(
        &mut self,
        plans: &Plans,
        expected: &mut Expected,
        prober: &mut Prober,
        reader: &mut Reader,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) -> Option<Time> {
        while let Some(symptom) = self.symptoms.first() {
            let diagnosis =
                self.diagnosis.get_or_insert_with(|| Box::new(Diagnosis::new(symptom.clone(), env.now)));
            let case = match diagnosis.tend(self.judged, plans, expected, prober, env, out) {
                Progress::Waiting { until, read_after } => {
                    // A second look is coming anyway, and must not be brought forward.
                    read_after
                        .filter(|_| !self.second_look.is_needed())
                        .into_iter()
                        .for_each(|after| reader.read_since(after));
                    return Some(until);
                }
                Progress::Dropped => None,
                Progress::Done(case) => Some(case),
            };
            self.diagnosis = None;
            self.symptoms.pop();
            case.into_iter().for_each(|case| self.conclude(case, expected, env, out));
        }
        self.visited.clear();
        None
    }

    /// Takes the rule of an open fault to do something unknown, so that no probe relies on it either way.
    fn stop_guessing(&mut self, fault: Subject, expected: &mut Expected) {
        if let Some(open) = self.open.get(&fault) {
            expected.suspend_fault(&fault);
            expected.open_fault(fault, vec![unknown_action(&open.fault.rule)]);
            self.sift_symptoms(expected);
        }
    }

    fn conclude(&mut self, case: Case, expected: &mut Expected, env: &Env<'_>, out: &mut Outbox<'_>) {
        let symptom = case.symptom.clone();
        self.visited.insert(symptom.probe.clone());
        match blame::blame(&case, &self.visited, expected, env) {
            Blame::Nothing => {}
            // A fault that a listing showed is left for a listing to clear.
            Blame::FaultEnded(fault) => {
                match self.open.get(&fault).filter(|it| matches!(it.basis, Basis::Probe(..))) {
                    // The rule may work for only some packets. Its own probe will tell, when it is next looked at.
                    Some(open) if open.fault.kind == FaultKind::Missing => {
                        self.stop_guessing(fault, expected)
                    }
                    Some(_) => self.open.clear(&fault, expected, out),
                    None => {}
                }
            }
            Blame::BadGuess(fault) => self.stop_guessing(fault, expected),
            Blame::NeedsCounters(rules) => {
                self.diagnosis = Some(Box::new(Diagnosis::counting(case, &rules, env.now)));
                self.symptoms.push_first(symptom);
                self.symptoms.count(rules);
            }
            Blame::Detour(probe) => {
                let detour =
                    Symptom { skips_link: symptom.skips_link, ..Symptom::new(probe, None, symptom.at) };
                self.symptoms.push_first(symptom);
                self.symptoms.push_first(detour);
            }
            // One wrong bit can make a rule lose its own packets and take others. That is one fault.
            Blame::Fault(finding, ..)
                if finding.part.is_some() && !expected.faults().changes(&finding.subject()).is_empty() =>
            {
                let mut changes = expected.suspend_fault(&finding.subject());
                let entry = |change: &Change| Subject::split(change).map(|(entry, ..)| entry);
                changes.retain(|old| finding.changes.iter().all(|new| entry(new) != entry(old)));
                expected.open_fault(finding.subject(), [changes, finding.changes].concat());
                self.sift_symptoms(expected);
            }
            Blame::Fault(finding, evidence, seen) => {
                self.visited.clear();
                self.raise(*finding, evidence, Basis::Probe(symptom.probe, seen), expected, env, out);
                self.sift_symptoms(expected);
            }
        }
    }
}

/// Faults that the audit shows.
impl Faults {
    pub fn raise_audited(
        &mut self,
        finding: Finding,
        expected: &mut Expected,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) {
        if self.open.get(&finding.subject()).is_none() {
            expected.records_mut().discredit(&finding.rule, Evidence::None);
            self.raise(finding, Evidence::Counter, Basis::Audit, expected, env, out);
            self.sift_symptoms(expected);
        }
    }

    pub fn clear_audited(&mut self, subject: &Subject, expected: &mut Expected, out: &mut Outbox<'_>) {
        if self.open.get(subject).is_some_and(|open| matches!(open.basis, Basis::Audit)) {
            self.open.clear(subject, expected, out);
        }
    }
}

/// Faults that read-backs show.
impl Faults {
    /// Raises and clears faults by what a listing found. Returns when the tables should be read
    /// again, if that is sooner than usual.
    pub fn judge_listing(
        &mut self,
        mut findings: Vec<Finding>,
        listing: &Listing,
        plans: &Plans,
        expected: &mut Expected,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) -> Option<Time> {
        for fault in self.mended(&findings, listing, plans, expected) {
            for (subject, sent, held) in expected.suspend_fault(&fault).iter().filter_map(Subject::split) {
                let cause = Cause::Request(Seq::BEFORE_ALL);
                out.notify(Notice::Restored(Transition { subject, before: vec![held], after: sent, cause }));
            }
            self.open.clear(&fault, expected, out);
        }
        findings.retain(|finding| {
            let subject = finding.subject();
            let is_listed_fault =
                self.open.get(&subject).is_some_and(|open| matches!(open.basis, Basis::Listing));
            !is_listed_fault || expected.faults().changes(&subject) != finding.changes
        });
        let sure = self.second_look.take(findings);
        let raises_any = !sure.is_empty();
        for finding in sure {
            let evidence =
                self.symptoms.evidence_for(&finding.changes, expected, env).unwrap_or(Evidence::Readback);
            self.raise(finding, evidence, Basis::Listing, expected, env, out);
        }
        if raises_any {
            self.sift_symptoms(expected);
        }
        if !self.second_look.is_needed() {
            self.judged = listing.started;
        }
        self.second_look.is_needed().then(|| env.now + timing::SECOND_LOOK)
    }

    /// The open faults that a listing shows to be over.
    fn mended(
        &self,
        findings: &[Finding],
        listing: &Listing,
        plans: &Plans,
        expected: &Expected,
    ) -> Vec<Subject> {
        let found: BTreeSet<Subject> = findings.iter().map(Finding::subject).collect();
        let is_over = |fault: &Subject, open: &Open| match open.basis {
            Basis::Listing => !found.contains(fault),
            Basis::Probe(..) | Basis::Audit => false,
            // Nothing is left that could show it either way.
            Basis::SpentProbe => {
                self.symptoms.first().is_none()
                    && listing.started >= self.replanned_by
                    && !matches!(fault, Subject::Rule(key) if plans.probe(&key.0).is_some())
            }
            Basis::Counter => {
                expected.records().get(&open.fault.rule).is_none_or(|record| !record.counter().is_stalled())
            }
        };
        let is_settled = |fault: &Subject| {
            let mut entries = expected.faults().changes(fault).iter().filter_map(Subject::split);
            let is_shown = |entry: &Subject| listing.covers(entry) && listing.is_settled(entry, expected);
            is_shown(fault) && entries.all(|(entry, ..)| is_shown(&entry))
        };
        self.open
            .iter()
            .filter(|(fault, open)| is_over(fault, open) && is_settled(fault))
            .map(|(fault, _)| fault.clone())
            .collect()
    }

    /// Raises a fault for a rule whose counter used to rise with each counter probe, and now never does. That counts
    /// only while `probes_get_in`, our own rules' counters run, and no other symptom could explain it.
    pub fn judge_counters(
        &mut self,
        listing: &Listing,
        probes_get_in: bool,
        expected: &mut Expected,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) {
        let counters_run =
            std::mem::replace(&mut self.our_packets, listing.our_packets) != listing.our_packets;
        if !counters_run || !probes_get_in || self.symptoms.first().is_some() {
            return;
        }
        let mut stalled: BTreeMap<TableId, usize> = BTreeMap::new();
        listing.stalled.iter().for_each(|rule| *stalled.entry(rule.table).or_default() += 1);
        let patience = 2 * env.abilities.counter_lag.unwrap_or_default();
        for rule in &listing.stalled {
            // A switch that fetches its counters only now and then leaves most of a table's standing still.
            let is_witnessed = listing.risen.get(&rule.table) >= stalled.get(&rule.table);
            let has_stopped =
                expected.records_mut().note_stall(rule, is_witnessed, env.now).is_some_and(|stall| {
                    stall.is_sure
                        && stall.length >= patience
                        && (stall.is_witnessed || stall.length >= timing::LONE_STALL)
                });
            if has_stopped && self.open.get(&Subject::of(rule)).is_none() {
                let wanted = "its counter to rise with each probe".into();
                let seen = format!(
                    "the switch lists it, but its counter has stood still through {} probes",
                    timing::COUNTER_STALLS
                );
                expected.records_mut().discredit(rule, Evidence::None);
                let finding = Finding::new(FaultKind::Missing, Arc::clone(rule), Vec::new(), wanted, seen);
                self.raise(finding, Evidence::Counter, Basis::Counter, expected, env, out);
            }
        }
    }
}
