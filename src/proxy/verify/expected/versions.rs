//! The pending changes: which older versions of each entry the switch may still hold.
//!
//! There is one pending change for each rule or group, however often it has been changed. A version that a later
//! one supersedes is then just one more that the switch might still hold.

use std::collections::BTreeMap;
use std::sync::Arc;

use indexmap::IndexMap;
use rustc_hash::FxBuildHasher;

use crate::model::{Header, Rule, Ruleset, TableId};
use crate::proxy::event::Evidence;
use crate::proxy::ids::Seq;
use crate::proxy::subject::{Subject, Version};
use crate::proxy::time::Time;

/// The most older versions of one entry that are told apart.
const VERSIONS: usize = 6;

/// Why an entry has changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// This request asked for it. The switch has yet to be seen doing it.
    Request(Seq),
    /// The switch refused this request, so what it asked for never happened.
    Refusal(Seq),
    /// It is so in the switch already: a rule that was found there, or that has expired.
    Fact,
}

/// An entry's change, from any of some versions to one.
#[derive(Clone, Debug)]
pub struct Transition {
    pub subject: Subject,
    pub before: Vec<Version>,
    pub after: Version,
    pub cause: Cause,
}

/// Sorts by the first request that is waiting.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PendingId {
    pub seq: Seq,
    serial: u64,
}

/// How the older versions are to be ruled out.
///
/// | From | When | To |
/// |---|---|---|
/// | `AtOnce` | The entry returns to an older version, or has too many | `Ambiguous` |
/// | `AtOnce`, `Ambiguous` | The sentinel and a read-back have vouched for it | `OneByOne` |
/// | `OneByOne` | The entry is changed again | `AtOnce` |
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    /// By one probe that tells the current version from all of them.
    AtOnce,
    /// Not yet by any probe. The entry went A, B, A, so a probe that sees A may be seeing the first.
    Ambiguous,
    /// By a probe for each, oldest first. This has the evidence so far.
    OneByOne(Evidence),
}

pub struct Pending {
    subject: Subject,
    current: Version,
    /// Oldest first, and never empty. None acts like the current one.
    older: Vec<Version>,
    method: Method,
    last_seq: Seq,
    sent: Time,
}

impl Pending {
    pub fn subject(&self) -> &Subject {
        &self.subject
    }

    pub fn current(&self) -> &Version {
        &self.current
    }

    pub fn older(&self) -> &[Version] {
        &self.older
    }

    /// Whether the entry did not exist before.
    pub fn is_addition(&self) -> bool {
        self.older == [Version::Absent]
    }

    pub fn method(&self) -> Method {
        self.method
    }

    /// The evidence of the sentinel and a read-back, once they have vouched for it. From then on, the probes of
    /// other changes take it to be live.
    pub fn vouched(&self) -> Option<Evidence> {
        if let Method::OneByOne(evidence) = self.method { Some(evidence) } else { None }
    }

    /// The last request that changed it.
    pub fn last_seq(&self) -> Seq {
        self.last_seq
    }

    /// When that was shadowed.
    pub fn sent(&self) -> Time {
        self.sent
    }
}

#[derive(Default)]
pub struct PendingChanges {
    changes: BTreeMap<PendingId, Box<Pending>>,
    ids: IndexMap<Subject, PendingId, FxBuildHasher>,
    /// The rules among them, present or not, indexed by match.
    entries: Ruleset,
    serial: u64,
}

impl PendingChanges {
    pub fn len(&self) -> usize {
        self.changes.len()
    }

    pub fn is_empty(&self) -> bool {
        self.changes.is_empty()
    }

    /// Oldest first.
    pub fn iter(&self) -> impl Iterator<Item = (PendingId, &Pending)> {
        self.changes.iter().map(|(&id, pending)| (id, &**pending))
    }

    pub fn get(&self, id: PendingId) -> Option<&Pending> {
        self.changes.get(&id).map(Box::as_ref)
    }

    pub fn id_of(&self, subject: &Subject) -> Option<PendingId> {
        if self.is_empty() { None } else { self.ids.get(subject).copied() }
    }

    /// The pending entries of a table that a packet matches, in no particular order.
    pub fn matching(&self, table: TableId, header: &Header) -> Vec<(&Arc<Rule>, PendingId)> {
        let mut found = Vec::new();
        if let Some(table) = self.entries.table(table) {
            table.for_matching(header, |entry| {
                found.extend(self.id_of(&Subject::of(entry)).map(|id| (entry, id)))
            });
        }
        found
    }

    /// Merges a transition into its entry's pending change. Returns that change's id, unless nothing is left to
    /// confirm. An entry keeps its id for as long as it is pending.
    pub(super) fn note(&mut self, transition: Transition, now: Time) -> Option<PendingId> {
        let Transition { subject, before, after: current, cause } = transition;
        let id = self.id_of(&subject);
        let (mut older, mut is_ambiguous, last_seq) = match id.and_then(|id| self.remove(id)) {
            Some(old) => (old.older, old.method == Method::Ambiguous, old.last_seq),
            None => (Vec::new(), false, Seq::BEFORE_ALL),
        };
        let seq = match cause {
            Cause::Fact => return None,
            Cause::Refusal(seq) => seq,
            Cause::Request(seq) if older.is_empty() && before.len() == 1 => {
                older = before;
                seq
            }
            Cause::Request(seq) => {
                is_ambiguous |= older.iter().any(|version| version.acts_like(&current));
                for version in before {
                    if !older.iter().any(|known| known.acts_like(&version)) {
                        older.push(version);
                    }
                }
                seq
            }
        };
        older.retain(|version| !version.acts_like(&current));
        if older.is_empty() {
            return None;
        } else if older.len() > VERSIONS {
            // The oldest is kept, since a switch that has made none of the changes holds that one.
            older.remove(1);
            is_ambiguous = true;
        }
        self.serial += 1;
        let id = id.unwrap_or(PendingId { seq, serial: self.serial });
        if let Subject::Rule(key) = &subject {
            self.entries.insert(Arc::clone(&key.0));
        }
        self.ids.insert(subject.clone(), id);
        let method = if is_ambiguous { Method::Ambiguous } else { Method::AtOnce };
        let pending = Pending { subject, current, older, method, last_seq: last_seq.max(seq), sent: now };
        self.changes.insert(id, Box::new(pending));
        Some(id)
    }

    pub(super) fn remove(&mut self, id: PendingId) -> Option<Pending> {
        let pending = self.changes.remove(&id)?;
        if let Subject::Rule(key) = &pending.subject {
            self.entries.remove(key);
        }
        self.ids.swap_remove(&pending.subject);
        if self.ids.is_empty() {
            self.ids.shrink_to(16);
        }
        Some(*pending)
    }

    pub(super) fn vouch(&mut self, id: PendingId, evidence: Evidence) {
        if let Some(pending) = self.changes.get_mut(&id) {
            pending.method = Method::OneByOne(evidence);
        }
    }

    /// Rules out the oldest version, unless it is the only one.
    pub(super) fn drop_oldest(&mut self, id: PendingId) {
        if let Some(pending) = self.changes.get_mut(&id).filter(|pending| pending.older.len() > 1) {
            pending.older.remove(0);
        }
    }
}
