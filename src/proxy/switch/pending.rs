//! The changes that have been sent to the switch and not yet confirmed.
//!
//! There is one doubt for each rule or group, however often it has been changed. A change that a later one
//! supersedes is then just one more version that the switch might still hold.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use indexmap::IndexMap;
use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};

use super::Context;
use crate::model::{Header, Rule, Ruleset, TableId};
use crate::proxy::marker::Token;
use crate::proxy::subject::{Packed, Subject, Version};
use crate::proxy::{Evidence, Time, ms};

/// Progress on changes sent this much after one still counts as progress towards it.
const COHORT: Time = ms(250);

/// Sorts by the first request that is waiting.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DoubtId {
    pub seq: u64,
    pub number: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// It needs a probe.
    Queued,
    Asking,
    /// It has one, to be sent once the switch has had its chance.
    Ready,
    Probing,
    /// Its probe will tell only when other doubts are settled, or a link has been checked.
    Blocked,
    /// It is left to the sentinel and a read-back.
    Unprobeable,
}

pub struct Doubt {
    pub subject: Subject,
    pub current: Version,
    /// The versions, unlike the current one, that the switch may still hold.
    pub rivals: Vec<Version>,
    /// Whether seeing the current version would not prove that the switch has got to the end: it held that
    /// version before, or has been through too many to follow.
    pub ambiguous: bool,
    /// The last request that changed it, and when that was sent.
    pub last_seq: u64,
    pub sent: Time,
    /// When we began to look for it.
    pub tried: Option<Time>,
    stage: Stage,
    pub probe: Option<Packed>,
    /// A header that makes the rule's counter rise.
    pub nudge: Option<Packed>,
    pub trial: Option<Token>,
    /// The number of the question that is with the planner.
    pub question: u64,
    pub blockers: Vec<DoubtId>,
    /// Whether the planner has been asked to keep clear of the blockers.
    pub rerouted: bool,
    /// Whether a sentinel sent after it has been seen.
    pub overtaken: bool,
    /// Set once the fallback has vouched for it, to the evidence so far. Each rival that a probe can show is
    /// then ruled out in turn, oldest first.
    pub vouched: Option<Evidence>,
    /// The requests whose receipts wait for it.
    pub receipts: Vec<u64>,
}

impl Doubt {
    pub fn new(subject: Subject, current: Version, now: Time) -> Self {
        Doubt {
            subject,
            current,
            rivals: Vec::new(),
            ambiguous: false,
            last_seq: 0,
            sent: now,
            tried: None,
            stage: Stage::Queued,
            probe: None,
            nudge: None,
            trial: None,
            question: 0,
            blockers: Vec::new(),
            rerouted: false,
            overtaken: false,
            vouched: None,
            receipts: Vec::new(),
        }
    }

    pub fn stage(&self) -> Stage {
        self.stage
    }
}

/// A change that could not be confirmed, and has not been seen at work since.
pub struct Failure {
    /// Its first request, until a barrier has owned up to it.
    pub seq: Option<u64>,
    pub current: Version,
    pub rivals: Vec<Version>,
}

#[derive(Default)]
pub struct Pending {
    doubts: BTreeMap<DoubtId, Box<Doubt>>,
    ids: IndexMap<Subject, DoubtId, FxBuildHasher>,
    stages: [BTreeSet<DoubtId>; 6],
    /// The doubted entries, present or not, indexed by match.
    entries: Ruleset,
    /// The questions that are with the planner.
    pub questions: FxHashMap<u64, DoubtId>,
    /// Something is waiting for the requests up to this one.
    pub urgent_through: u64,
    pub newly_urgent: bool,
    /// When changes were confirmed or acknowledged, with when the oldest of them was sent.
    progress: VecDeque<(Time, Time)>,
    pub failed: FxHashMap<Subject, Failure>,
    /// When blocked doubts are next looked at, and when old ones are.
    pub next_unblock: Time,
    pub next_expiry: Time,
    pub last_retried: Option<DoubtId>,
}

impl Pending {
    pub fn len(&self) -> usize {
        self.doubts.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = (DoubtId, &Doubt)> {
        self.doubts.iter().map(|(&id, doubt)| (id, &**doubt))
    }

    pub fn get(&self, id: DoubtId) -> Option<&Doubt> {
        self.doubts.get(&id).map(Box::as_ref)
    }

    pub fn get_mut(&mut self, id: DoubtId) -> Option<&mut Doubt> {
        self.doubts.get_mut(&id).map(Box::as_mut)
    }

    pub fn id_of(&self, subject: &Subject) -> Option<DoubtId> {
        if self.ids.is_empty() { None } else { self.ids.get(subject).copied() }
    }

    pub fn at(&self, stage: Stage) -> &BTreeSet<DoubtId> {
        &self.stages[stage as usize]
    }

    pub fn is_urgent(&self, id: DoubtId) -> bool {
        self.is_awaited(id.seq)
    }

    /// Whether something is waiting for a request to be confirmed.
    pub fn is_awaited(&self, seq: u64) -> bool {
        seq <= self.urgent_through
    }

    pub fn insert(&mut self, id: DoubtId, doubt: Doubt) {
        if let Subject::Rule(key) = &doubt.subject {
            self.entries.insert(Arc::clone(&key.0));
        }
        self.ids.insert(doubt.subject.clone(), id);
        self.stages[doubt.stage as usize].insert(id);
        self.doubts.insert(id, Box::new(doubt));
    }

    pub fn remove(&mut self, id: DoubtId) -> Option<Doubt> {
        let doubt = self.doubts.remove(&id)?;
        if let Subject::Rule(key) = &doubt.subject {
            self.entries.remove(key);
        }
        self.ids.swap_remove(&doubt.subject);
        self.stages[doubt.stage as usize].remove(&id);
        if self.ids.is_empty() {
            self.ids.shrink_to(16);
        }
        Some(*doubt)
    }

    pub fn set_stage(&mut self, id: DoubtId, stage: Stage) {
        if let Some(doubt) = self.doubts.get_mut(&id) {
            self.stages[std::mem::replace(&mut doubt.stage, stage) as usize].remove(&id);
            self.stages[stage as usize].insert(id);
        }
    }

    /// The blocked doubts that are worth another try, and those that nothing will ever unblock, each in order.
    pub fn sort_blocked(&self) -> (Vec<DoubtId>, Vec<DoubtId>) {
        let blocked = || self.at(Stage::Blocked).iter().filter_map(|&id| Some((id, &self.get(id)?.blockers)));
        let stands = |id: &DoubtId| self.get(*id).is_some_and(|doubt| doubt.vouched.is_none());
        let is_under_way = |id: &DoubtId| stands(id) && !self.at(Stage::Blocked).contains(id);
        let mut waiters: FxHashMap<DoubtId, Vec<DoubtId>> = FxHashMap::default();
        let (mut retries, mut hopeful) = (Vec::new(), Vec::new());
        for (id, blockers) in blocked() {
            blockers.iter().for_each(|&blocker| waiters.entry(blocker).or_default().push(id));
            if blockers.iter().any(is_under_way) {
                hopeful.push(id);
            } else if blockers.is_empty() || !blockers.iter().all(stands) {
                hopeful.push(id);
                retries.push(id);
            }
        }
        let mut has_hope: FxHashSet<DoubtId> = hopeful.iter().copied().collect();
        while let Some(id) = hopeful.pop() {
            hopeful
                .extend(waiters.remove(&id).into_iter().flatten().filter(|&waiter| has_hope.insert(waiter)));
        }
        (retries, blocked().map(|(id, _)| id).filter(|id| !has_hope.contains(id)).collect())
    }

    /// The doubted entries of a table that a packet matches, in lookup order.
    pub fn matching(&self, table: TableId, header: &Header) -> Vec<(&Arc<Rule>, DoubtId)> {
        let mut found = Vec::new();
        if let Some(table) = self.entries.table(table) {
            table.for_matching(header, |entry| {
                found.extend(self.id_of(&Subject::of(entry)).map(|id| (entry, id)))
            });
        }
        found.sort_unstable_by(|a, b| a.0.precedence(b.0));
        found
    }

    pub fn note_progress(&mut self, sent: Time, cx: &Context<'_>) {
        let now = cx.io.now;
        while self.progress.front().is_some_and(|&(at, _)| at + cx.settings.barriers.deadline < now) {
            self.progress.pop_front();
        }
        match self.progress.back_mut() {
            Some((at, oldest)) if at.as_millis() / 50 == now.as_millis() / 50 => {
                (*at, *oldest) = (now, sent.min(*oldest))
            }
            _ => self.progress.push_back((now, sent)),
        }
    }

    /// When the switch was last seen to be working through the changes sent up to about `sent`.
    pub fn progress(&self, sent: Time) -> Time {
        self.progress
            .iter()
            .rfind(|&&(_, oldest)| oldest <= sent.saturating_add(COHORT))
            .map_or(Time::ZERO, |&(at, _)| at)
    }
}
