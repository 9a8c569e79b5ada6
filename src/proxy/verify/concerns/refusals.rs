//! The FlowMods, GroupMods and MeterMods that a switch has refused, from the error until they are put right.
//!
//! Nothing here is on a request's way to the switch. While a refusal is kept, the journal sets aside each request
//! that the switch has accepted, and those are looked through afterwards.

use std::collections::BTreeMap;

use super::board::Board;
use super::refused::{Entry, Refused};
use super::timing::{REFUSAL_GRACE, REFUSAL_LIFE, REFUSAL_PAUSE};
use crate::model::{Command, GroupId, GroupMod, MeterId, MeterMod};
use crate::proxy::concern::Concern;
use crate::proxy::ids::Seq;
use crate::proxy::subject::Subject;
use crate::proxy::time::{Time, earliest};
use crate::proxy::verify::env::Env;
use crate::proxy::verify::expected::{Expected, Passing, Request};
use crate::proxy::verify::outbox::Outbox;
use crate::wire::{ErrorMsg, Frame, Reason};

/// The most refusals that are kept, and the most actions in them all. Any more are only counted.
const MOST: usize = 256;
const MOST_ACTIONS: usize = 1 << 16;
/// About how many entries can be compared with a request for one unit of effort.
const ENTRIES_A_UNIT: usize = 32;

/// A switch's error about a bundle, or about a message in one.
pub struct BundleRefusal<'a> {
    pub error: &'a ErrorMsg,
    /// Whether it is about the commit, and not about one message.
    pub is_commit: bool,
    /// The message, if it is still known.
    pub message: Option<Frame<'a>>,
    /// No change of the bundle's comes after this one.
    pub through: Seq,
}

struct Kept {
    refused: Refused,
    /// Only a request after this one can put it right.
    seq: Seq,
    /// When it is to be judged. `None` once it has been, and is a concern.
    due: Option<Time>,
    expires: Time,
}

#[derive(Default)]
pub struct Refusals {
    kept: BTreeMap<Entry, Kept>,
    actions: usize,
    uncounted: usize,
    board: Board<Refused>,
    /// A bundle that fails leaves its changes in the journal as if accepted, so those up to this one show nothing.
    void_through: Seq,
    /// When a message in a bundle was last refused. The error for its commit then adds nothing.
    bundled_at: Option<Time>,
    /// When they are next judged, and when they last were.
    due: Option<Time>,
    judged: Time,
}

impl Refusals {
    pub fn list(&self) -> impl Iterator<Item = &Concern> {
        self.board.list()
    }

    /// Takes an error about a request that has yet to be taken back.
    pub fn note(&mut self, seq: Seq, error: &ErrorMsg, expected: &mut Expected, env: &Env<'_>) {
        if error.is_about_buffer() && env.abilities.installs_without_buffer == Some(true) {
            return;
        }
        let (request, reason) = (expected.request(seq).unwrap_or(Request::Unknown), Reason::of(error));
        let unknown = || error.quoted_change().map(|sort| Entry::Unknown(sort, reason));
        if let Some(entry) = Entry::of(&request).or_else(unknown) {
            self.keep(entry, Refused { request, reason, is_bundled: false }, seq, expected, env.now);
        }
    }

    pub fn note_bundle(&mut self, refusal: BundleRefusal<'_>, expected: &mut Expected, now: Time) {
        self.void_through = self.void_through.max(refusal.through);
        let (reason, is_bundled) = (Reason::of(refusal.error), !refusal.is_commit);
        if is_bundled {
            self.bundled_at = Some(now);
        } else if self.bundled_at.is_some_and(|at| now < at + REFUSAL_GRACE) {
            return;
        }
        let request = refusal.message.and_then(Passing::new);
        let request = request.map_or(Request::Unknown, |request| request.request().clone());
        let unknown = Entry::Unknown(if is_bundled { "a message" } else { "a bundle" }, reason);
        let entry = Entry::of(&request).unwrap_or(unknown);
        self.keep(entry, Refused { request, reason, is_bundled }, refusal.through, expected, now);
    }

    fn keep(&mut self, entry: Entry, refused: Refused, seq: Seq, expected: &mut Expected, now: Time) {
        let due = self.remove(&entry).map_or(Some(now + REFUSAL_GRACE), |earlier| earlier.due);
        if self.kept.len() == MOST || self.actions > MOST_ACTIONS {
            self.uncounted = self.uncounted.saturating_add(1);
        } else {
            self.actions += refused.size();
            self.kept.insert(entry, Kept { refused, seq, due, expires: now + REFUSAL_LIFE });
        }
        expected.accepted().keep(true);
        self.judge_at(due.unwrap_or(now));
    }

    fn remove(&mut self, entry: &Entry) -> Option<Kept> {
        self.kept.remove(entry).inspect(|kept| self.actions -= kept.refused.size())
    }

    fn judge_at(&mut self, at: Time) {
        self.due = earliest([self.due, Some(at.max(self.judged + REFUSAL_PAUSE))]);
    }

    /// Returns when there is more to do.
    #[inline]
    pub fn tend(&mut self, expected: &mut Expected, env: &Env<'_>, out: &mut Outbox<'_>) -> Option<Time> {
        self.due?;
        while !expected.accepted().is_empty() {
            if env.effort.is_overspent() {
                return Some(env.now);
            }
            if let Some((seq, request)) =
                expected.accepted().pop().filter(|&(seq, _)| seq > self.void_through)
            {
                self.take_accepted(seq, &request, expected, env, out);
            }
        }
        if self.due.take_if(|due| *due <= env.now).is_some() {
            self.judge(expected, env, out);
            expected.accepted().keep(!self.kept.is_empty());
        }
        self.due
    }

    /// Ends the refusals that an accepted request has put right, or made pointless.
    fn take_accepted(
        &mut self,
        seq: Seq,
        request: &Request,
        expected: &Expected,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) {
        const SENT: &str = "the switch has now accepted it";
        const DELETED: &str = "the controller has deleted it";
        env.effort.spend(1);
        let among = |is_taken: &dyn Fn(&Entry) -> bool| {
            env.effort.spend(self.kept.len() / ENTRIES_A_UNIT);
            self.kept.keys().filter(|entry| is_taken(entry)).cloned().collect()
        };
        let (entries, why): (Vec<Entry>, _) = match request {
            Request::Flow(request) if request.command != Command::Add => {
                let (filter, deletes) =
                    (request.filter(), matches!(request.command, Command::Delete | Command::DeleteStrict));
                // A modify adds no rule where there is none.
                let takes = |entry: &Entry| {
                    matches!(entry, Entry::Rule(rule)
                        if filter.takes(rule) && (deletes || expected.shadow().get(rule).is_some()))
                };
                (among(&takes), if deletes { DELETED } else { SENT })
            }
            Request::Group(GroupMod::Delete(GroupId::ALL)) => {
                (among(&|entry| matches!(entry, Entry::Group(_))), DELETED)
            }
            Request::Meter(MeterMod::Delete(MeterId::ALL)) => {
                (among(&|entry| matches!(entry, Entry::Meter(_))), DELETED)
            }
            Request::Group(GroupMod::Delete(_)) | Request::Meter(MeterMod::Delete(_)) => {
                (Entry::of(request).into_iter().collect(), DELETED)
            }
            _ => (Entry::of(request).into_iter().collect(), SENT),
        };
        for entry in entries {
            if self.kept.get(&entry).is_some_and(|kept| kept.seq < seq) {
                self.remove(&entry);
                self.board.end(&entry, why, env, out);
                self.judge_at(env.now);
            }
        }
    }

    /// Makes concerns of the refusals that have had their grace time and still matter, and ends the oldest.
    fn judge(&mut self, expected: &Expected, env: &Env<'_>, out: &mut Outbox<'_>) {
        let mut over = Vec::new();
        for (entry, kept) in &mut self.kept {
            if env.now >= kept.expires {
                over.push(entry.clone());
            } else if kept.due.is_some_and(|due| due <= env.now)
                && expected.is_certain()
                && !env.effort.is_overspent()
            {
                if kept.refused.is_wide() {
                    env.effort.spend(expected.records().len() / ENTRIES_A_UNIT);
                }
                // A rule that found no room stays in the shadow, pending, while it is tried again without ours.
                let is_pending = matches!(entry, Entry::Rule(key)
                    if expected.pending().id_of(&Subject::Rule(key.clone())).is_some());
                if !kept.refused.is_moot(expected.shadow()) {
                    kept.due = None;
                } else if !is_pending {
                    over.push(entry.clone());
                }
            }
        }
        over.iter().for_each(|entry| _ = self.remove(entry));
        if self.kept.is_empty() {
            self.uncounted = 0;
        }
        let sure = self.kept.iter().filter(|(_, kept)| kept.due.is_none());
        let why = format!("it has not been repeated for {} minutes", REFUSAL_LIFE.as_secs() / 60);
        self.board.show(
            &sure.map(|(entry, kept)| (entry, &kept.refused)).collect(),
            self.uncounted,
            &why,
            env,
            out,
        );
        self.judged = env.now;
        if let Some(next) = self.kept.values().map(|kept| kept.due.unwrap_or(kept.expires)).min() {
            self.judge_at(next);
        }
    }
}
