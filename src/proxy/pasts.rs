//! The switches that have gone, and what each switch that is not being shadowed was last told.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::sync::Arc;

use super::event::{Event, Evidence, Fault};
use super::io::{Io, Timer};
use super::recollection::{Absence, Entry, Recollection, Summary, Unsaved};
use super::status::{RuleStatus, SwitchStatus};
use super::subject::Subject;
use super::time::Time;
use crate::model::Dpid;

/// The most switches that are kept after they have gone, and the most rules, groups, meters and faults among them.
const SWITCHES: usize = 4096;
const ITEMS: usize = 2_000_000;

/// What has yet to be saved of one.
enum Backlog {
    Whole,
    Changes(Vec<Entry>),
    Forgotten,
}

struct Gone {
    absence: Absence,
    /// Its place in the order of going, and what it counts for against the limit.
    serial: u64,
    weight: usize,
}

pub struct Pasts {
    keep: Time,
    /// One stays here until the switch's tables have been read again.
    recollections: BTreeMap<Dpid, Arc<Recollection>>,
    gone: BTreeMap<Dpid, Gone>,
    oldest_first: BTreeMap<u64, Dpid>,
    weight: usize,
    /// `None` unless something saves them.
    unsaved: Option<BTreeMap<Dpid, Backlog>>,
}

fn weight(past: &Recollection) -> usize {
    let rules = past.rules();
    rules.len() + rules.groups().count() + rules.meters().count() + past.summary.faults.len()
}

impl Pasts {
    /// A switch is forgotten once it has been gone for `keep`.
    pub fn new(keep: Time) -> Self {
        let (recollections, gone, oldest_first, weight, unsaved) = Default::default();
        Pasts { keep, recollections, gone, oldest_first, weight, unsaved }
    }

    pub fn get(&self, dpid: Dpid) -> Option<&Arc<Recollection>> {
        self.recollections.get(&dpid)
    }

    pub fn is_gone(&self, dpid: Dpid) -> bool {
        self.gone.contains_key(&dpid)
    }

    /// Takes over from a shadow. `changes` are those since it was last saved, unless it has to be saved whole.
    pub fn keep(&mut self, dpid: Dpid, past: Recollection, changes: Option<Vec<Entry>>) {
        self.recollections.insert(dpid, Arc::new(past));
        self.leave_unsaved(dpid, changes.map_or(Backlog::Whole, Backlog::Changes));
    }

    /// Takes what an earlier process saved.
    pub fn load(&mut self, dpid: Dpid, past: Recollection, io: &mut Io) {
        let absence = past.summary.absence.unwrap_or(Absence { at: io.now(), length: Time::ZERO });
        self.recollections.insert(dpid, Arc::new(past));
        self.note_absence(dpid, absence, io);
    }

    /// A shadow has taken over.
    #[inline]
    pub fn hand_over(&mut self, dpid: Dpid) {
        if !self.recollections.is_empty() && self.recollections.remove(&dpid).is_some() {
            self.unsaved.iter_mut().for_each(|unsaved| _ = unsaved.remove(&dpid));
        }
    }

    /// Drops what a switch was told, and ends its faults.
    pub fn discard(&mut self, dpid: Dpid, io: &mut Io) {
        self.faults(dpid).into_iter().for_each(|fault| io.log(Event::FaultCleared(fault)));
        if self.recollections.remove(&dpid).is_some() {
            self.leave_unsaved(dpid, Backlog::Forgotten);
        }
    }

    pub fn arrive(&mut self, dpid: Dpid) {
        if let Some(gone) = self.gone.remove(&dpid) {
            self.oldest_first.remove(&gone.serial);
            self.weight -= gone.weight;
        }
    }

    pub fn depart(&mut self, dpid: Dpid, io: &mut Io) {
        if let Some(unsaved) = self.unsaved.as_mut().filter(|_| self.recollections.contains_key(&dpid)) {
            unsaved.entry(dpid).or_insert(Backlog::Changes(Vec::new()));
        }
        self.note_absence(dpid, Absence { at: io.now(), length: Time::ZERO }, io);
    }

    fn note_absence(&mut self, dpid: Dpid, absence: Absence, io: &mut Io) {
        self.arrive(dpid);
        let serial = self.oldest_first.last_key_value().map_or(0, |(last, _)| last + 1);
        let gone = Gone { absence, serial, weight: self.get(dpid).map_or(0, |past| weight(past)) };
        self.weight += gone.weight;
        self.gone.insert(dpid, gone);
        self.oldest_first.insert(serial, dpid);
        while (self.gone.len() > SWITCHES || self.weight > ITEMS && self.gone.len() > 1)
            && let Some((_, &oldest)) = self.oldest_first.first_key_value()
        {
            self.forget(oldest, io);
        }
        self.tend(dpid, io);
    }

    /// Runs the timer of a switch that has gone.
    pub fn tend(&mut self, dpid: Dpid, io: &mut Io) {
        match self.gone.get(&dpid).map(|gone| self.keep.saturating_sub(gone.absence.length_at(io.now()))) {
            Some(Time::ZERO) => self.forget(dpid, io),
            left => io.wake_later(Timer::Switch(dpid), left.map(|left| io.now() + left)),
        }
    }

    /// Forgets a switch that has gone.
    pub fn forget(&mut self, dpid: Dpid, io: &mut Io) {
        self.arrive(dpid);
        self.discard(dpid, io);
        io.cancel(Timer::Switch(dpid));
        io.log(Event::SwitchForgotten(dpid));
    }
}

/// What the operator is shown.
impl Pasts {
    pub fn faults(&self, dpid: Dpid) -> Vec<Fault> {
        self.get(dpid).iter().flat_map(|past| &past.summary.faults).map(|(fault, _)| fault.clone()).collect()
    }

    pub fn statuses(&self, now: Time) -> impl Iterator<Item = SwitchStatus> {
        self.gone.iter().map(move |(&dpid, gone)| {
            let rules = self.get(dpid).map_or(0, |past| past.rules().len());
            let (faults, away) = (self.faults(dpid), Some(gone.absence.length_at(now)));
            SwitchStatus {
                dpid,
                rules,
                evidence: [rules, 0, 0, 0, 0],
                faults,
                away,
                ..SwitchStatus::default()
            }
        })
    }

    pub fn rules(&self, dpid: Dpid) -> Option<Vec<RuleStatus>> {
        let past = self.get(dpid).filter(|_| self.is_gone(dpid))?;
        let faulty: BTreeSet<_> =
            past.summary.faults.iter().map(|(fault, _)| Subject::of(&fault.rule)).collect();
        let status = |rule| RuleStatus {
            rule: Arc::clone(rule),
            evidence: Evidence::None,
            age: None,
            reason: Some("the switch is disconnected".into()),
            faulty: faulty.contains(&Subject::of(rule)),
            delivered: None,
            coverage: None,
            source: past.note(&Subject::of(rule)).lineage.name(),
        };
        Some(past.rules().rules().map(status).collect())
    }
}

/// Saving.
impl Pasts {
    pub fn start_saving(&mut self) {
        self.unsaved.get_or_insert_default();
    }

    fn leave_unsaved(&mut self, dpid: Dpid, backlog: Backlog) {
        self.unsaved.as_mut().map(|unsaved| unsaved.insert(dpid, backlog));
    }

    /// Nothing of a switch is to be kept, although a shadow may have saved some.
    pub fn unsave(&mut self, dpid: Dpid) {
        self.leave_unsaved(dpid, Backlog::Forgotten);
    }

    pub fn save_again(&mut self, dpid: Dpid) {
        let backlog = if self.get(dpid).is_some() { Backlog::Whole } else { Backlog::Forgotten };
        self.leave_unsaved(dpid, backlog);
    }

    pub fn next_unsaved(&self, after: Bound<Dpid>) -> Option<Dpid> {
        self.unsaved.as_ref()?.range((after, Bound::Unbounded)).next().map(|(&dpid, _)| dpid)
    }

    pub fn take_unsaved(&mut self, dpid: Dpid) -> Option<Unsaved> {
        let backlog = self.unsaved.as_mut()?.remove(&dpid)?;
        let absence = self.gone.get(&dpid).map(|gone| gone.absence);
        let summary = |past: &Recollection| Summary { absence, ..past.summary.clone() };
        Some(match (backlog, self.get(dpid)) {
            (Backlog::Whole, Some(past)) => Unsaved::Whole(dpid, past.entries().collect(), summary(past)),
            (Backlog::Changes(changes), Some(past)) => Unsaved::Changes(dpid, changes, summary(past)),
            _ => Unsaved::Forgotten(dpid),
        })
    }
}
