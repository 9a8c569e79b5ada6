//! The open faults, as changes to the shadow.
//!
//! Probes are planned and judged against the shadow *with its open faults applied*. A known fault therefore
//! fails no other rule's probe, and cannot hide a second fault behind it.

use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::FxHashMap;

use crate::model::{Change, Ruleset};
use crate::proxy::subject::{Subject, Version};

/// A fault is named by its subject, and may change other entries too, as two swapped priorities do.
#[derive(Default)]
pub struct FaultOverlay {
    /// What each open fault changes. That is nothing once the controller has changed one of its entries, since
    /// the switch may then hold anything.
    open: BTreeMap<Subject, Vec<Change>>,
    /// Each entry that differs from the shadow: what the switch holds, and the fault that says so.
    entries: FxHashMap<Subject, (Version, Subject)>,
    /// The shadow with all of those applied, if there are any.
    rules: Option<Ruleset>,
    /// The differences that the switch came back with, each of one entry. These have no alerts of their own: those that
    /// it lacks share one, and the rest have yet to be judged.
    lacking: BTreeSet<Subject>,
    unjudged: BTreeSet<Subject>,
}

impl FaultOverlay {
    pub fn is_open(&self, fault: &Subject) -> bool {
        self.open.contains_key(fault)
    }

    fn entry(&self, subject: &Subject) -> Option<&(Version, Subject)> {
        if self.entries.is_empty() { None } else { self.entries.get(subject) }
    }

    /// What the switch holds in place of the shadow's version of an entry, if a fault says that it differs.
    pub fn held(&self, subject: &Subject) -> Option<&Version> {
        self.entry(subject).map(|(version, _)| version)
    }

    /// That fault.
    pub fn cause(&self, subject: &Subject) -> Option<&Subject> {
        self.entry(subject).map(|(_, fault)| fault)
    }

    pub fn changes(&self, fault: &Subject) -> &[Change] {
        self.open.get(fault).map_or(&[], Vec::as_slice)
    }

    /// The changes that would undo one fault.
    pub fn undoing(&self, fault: &Subject) -> Vec<Change> {
        self.changes(fault).iter().map(Change::reversed).collect()
    }

    pub fn all(&self) -> impl Iterator<Item = &Subject> {
        self.open.keys()
    }

    pub fn lacking(&self) -> &BTreeSet<Subject> {
        &self.lacking
    }

    pub fn unjudged(&self) -> &BTreeSet<Subject> {
        &self.unjudged
    }

    /// Makes an open fault one of those.
    pub(super) fn note_comeback(&mut self, fault: Subject, is_lacking: bool) {
        if is_lacking { &mut self.lacking } else { &mut self.unjudged }.insert(fault);
    }

    /// Closes a fault if it is one of those. Its changes must have been taken.
    pub(super) fn end_comeback(&mut self, fault: &Subject) {
        if self.lacking.remove(fault) | self.unjudged.remove(fault) {
            self.open.remove(fault);
        }
    }

    /// The faults that change something.
    pub fn applied(&self) -> impl Iterator<Item = &Subject> {
        self.open.iter().filter(|(_, changes)| !changes.is_empty()).map(|(fault, _)| fault)
    }

    pub(super) fn rules(&self) -> Option<&Ruleset> {
        self.rules.as_ref()
    }

    pub(super) fn open(&mut self, fault: Subject, changes: Vec<Change>, shadow: &Ruleset) {
        for (subject, _, held) in changes.iter().filter_map(Subject::split) {
            let rules = self.rules.get_or_insert_with(|| shadow.clone());
            rules.apply(&subject.change_in(rules, &held));
            self.entries.insert(subject, (held, fault.clone()));
        }
        self.end_comeback(&fault);
        self.open.insert(fault, changes);
    }

    /// Takes a fault's changes, and leaves it open. The caller has to [`reset`](Self::reset) their entries.
    pub(super) fn take_changes(&mut self, fault: &Subject) -> Vec<Change> {
        self.open.get_mut(fault).map(std::mem::take).unwrap_or_default()
    }

    pub(super) fn close(&mut self, fault: &Subject) {
        self.end_comeback(fault);
        self.open.remove(fault);
    }

    /// Makes an entry `version`, which is what the shadow has.
    pub(super) fn reset(&mut self, subject: &Subject, version: &Version) {
        if let Some(rules) = &mut self.rules {
            rules.apply(&subject.change_in(rules, version));
            self.entries.remove(subject);
            if self.entries.is_empty() {
                self.rules = None;
            }
        }
    }
}
