//! What of a switch's verification outlasts its connection: as a whole when that ends, and bit by bit for saving.

use std::sync::Arc;

use super::expected::{Expected, Provenance, Record};
use crate::model::Dpid;
use crate::proxy::event::Fault;
use crate::proxy::recollection::{Entry, Item, Note, Recollection, ShownBy, Summary, Unsaved};
use crate::proxy::subject::Subject;

/// Changes whenever the summary may have: how many faults have been raised and are open, and whether the shadow is sure.
pub type Stamp = (u64, usize, bool);

#[derive(Default)]
pub struct Keeper {
    /// `None` if the summary that was last saved had changes in flight, which will soon not be.
    saved: Option<Stamp>,
}

fn summary(faults: Vec<(Fault, ShownBy)>, expected: &Expected) -> Summary {
    let (in_flight, may_be_outdated) = (expected.unanswered().collect(), !expected.is_in_sync());
    Summary { faults, in_flight, may_be_outdated, absence: None }
}

/// What a switch has learned by itself, it may also forget.
fn is_kept(record: &&Record) -> bool {
    record.provenance() != Provenance::Learned
}

fn of_record(record: &Record) -> Entry {
    Entry::Held(Item::Rule(Arc::clone(record.rule())), record.note())
}

fn note_of(other: &Item, expected: &Expected) -> Note {
    Note { lineage: expected.records().lineage(&other.subject()), ..Note::default() }
}

fn of_other(item: Item, expected: &Expected) -> Entry {
    let note = note_of(&item, expected);
    Entry::Held(item, note)
}

fn entries(changed: Vec<Subject>, expected: &Expected) -> Vec<Entry> {
    let entry = |subject: Subject| {
        let held = match &subject {
            Subject::Rule(key) => expected.records().get(&key.0).filter(is_kept).map(of_record),
            _ => Item::named(&subject, expected.shadow()).map(|item| of_other(item, expected)),
        };
        held.unwrap_or(Entry::Gone(subject))
    };
    changed.into_iter().map(entry).collect()
}

impl Keeper {
    pub fn has_unsaved(&self, stamp: Stamp, expected: &Expected) -> bool {
        expected.is_loaded() && (self.saved != Some(stamp) || !expected.unsaved().is_empty())
    }

    pub fn take_unsaved(
        &mut self,
        dpid: Dpid,
        stamp: Stamp,
        faults: Vec<(Fault, ShownBy)>,
        expected: &mut Expected,
    ) -> Unsaved {
        let summary = summary(faults, expected);
        self.saved = summary.in_flight.is_empty().then_some(stamp);
        match expected.take_unsaved(1 + summary.faults.len() + summary.in_flight.len()) {
            Some(changed) => Unsaved::Changes(dpid, entries(changed, expected), summary),
            None => {
                let others = Item::meters_and_groups(expected.shadow()).map(|item| of_other(item, expected));
                let rules = expected.records().iter().filter(is_kept).map(of_record);
                Unsaved::Whole(dpid, others.chain(rules).collect(), summary)
            }
        }
    }
}

/// Takes the shadow away, with what has yet to be saved of it, unless that is all. The backlog must be empty.
pub fn recollect(
    faults: Vec<(Fault, ShownBy)>,
    expected: &mut Expected,
) -> (Recollection, Option<Vec<Entry>>) {
    let mut summary = summary(faults, expected);
    let changes = expected.take_unsaved(0).map(|changed| entries(changed, expected));
    let mut notes: Vec<_> =
        Item::meters_and_groups(expected.shadow()).map(|it| (it.subject(), note_of(&it, expected))).collect();
    let mut rules = expected.take_shadow();
    for record in expected.records().iter() {
        let rule = record.rule();
        if !is_kept(&record) {
            rules.remove(rule);
            continue;
        } else if record.provenance() == Provenance::Sent && !rule.is_modelled() {
            // The switch has yet to list it, and may do so under a spelling that looks like another rule.
            summary.in_flight.push(Subject::of(rule));
            summary.may_be_outdated = true;
        }
        notes.extend((record.note() != Note::default()).then(|| (Subject::of(rule), record.note())));
    }
    (Recollection::new(rules, notes.into_iter(), summary), changes)
}
