//! The shadow tables, and the journal that lets a change be taken back.
//!
//! A request is applied as it leaves the backlog, and stays in the journal until a barrier's reply shows that no
//! error is coming. Where a request cannot be followed, the shadow is resynced from the switch's own listing.
//! Requests that the backlog has no room for meanwhile wait in the journal, and are applied to what was read.

use std::collections::VecDeque;
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::accepted::Accepted;
use super::request::{Origin, Request};
use crate::model::{Change, Command, FlowMod, Instructions, Match, Ruleset};
use crate::proxy::ids::{ChannelId, Seq};
use crate::proxy::subject::Subject;
use crate::proxy::time::Time;
use crate::proxy::verify::timing::JOURNAL_PATIENCE;

/// The most requests that are undone and redone to take back one before them.
const REPLAY: usize = 256;
/// How many different sets of instructions are remembered for rules to share.
const SHARED: usize = 512;
/// The journal holds this many requests and changes for each rule of the limit, taken as at least the second.
const ENTRIES_A_RULE: usize = 4;
const LEAST_RULE_LIMIT: usize = 1 << 16;

enum Effect {
    /// Waiting for the tables to be read.
    Deferred,
    Applied(Vec<Change>),
    /// Unless the switch refuses it, we do not know what the tables hold.
    Obscure,
    Refused,
}

struct Entry {
    seq: Seq,
    channel: ChannelId,
    sent: Time,
    request: Request,
    effect: Effect,
    acked: bool,
}

pub struct Shadow {
    rules: Ruleset,
    journal: VecDeque<Entry>,
    accepted: Accepted,
    last_seq: Seq,
    /// The changes in the journal, and its obscure entries.
    changes: usize,
    obscure: usize,
    /// Set when the tables must be read, to the number of the first request that may have changed them.
    stale: Option<Seq>,
    /// The same, while they are being read.
    resyncing: Option<Seq>,
    /// Whether they have ever been read.
    loaded: bool,
    shared: FxHashSet<Arc<Instructions>>,
    /// The switch's own spelling of the matches that it does not list as they were sent.
    aliases: FxHashMap<Match, Match>,
}

impl Default for Shadow {
    fn default() -> Self {
        Shadow {
            rules: Ruleset::default(),
            journal: VecDeque::new(),
            accepted: Accepted::default(),
            last_seq: Seq::BEFORE_ALL,
            changes: 0,
            obscure: 0,
            stale: Some(Seq::BEFORE_ALL),
            resyncing: None,
            loaded: false,
            shared: FxHashSet::default(),
            aliases: FxHashMap::default(),
        }
    }
}

impl Shadow {
    pub fn rules(&self) -> &Ruleset {
        &self.rules
    }

    /// Makes a change that is so in the switch already, and that no error can take back.
    pub fn accept(&mut self, change: &Change) {
        self.rules.apply(change);
    }

    pub fn is_loaded(&self) -> bool {
        self.loaded
    }

    pub fn is_resyncing(&self) -> bool {
        self.resyncing.is_some()
    }

    /// Whether the shadow is known to be what the controller has asked for.
    pub fn is_certain(&self) -> bool {
        self.stale.is_none() && self.resyncing.is_none() && self.obscure == 0
    }

    /// Whether the switch has dealt with every request in the shadow up to this one.
    pub fn is_acked(&self, through: Seq) -> bool {
        self.journal.front().is_none_or(|entry| through < entry.seq)
    }

    /// One copy of some instructions, for all the rules that have them.
    pub fn share(&mut self, instructions: &mut Arc<Instructions>) {
        if let Some(known) = self.shared.get(instructions) {
            *instructions = Arc::clone(known);
        } else {
            if self.shared.len() == SHARED {
                self.shared.clear();
            }
            self.shared.insert(Arc::clone(instructions));
        }
    }

    pub fn alias(&mut self, sent: &Match, listed: &Match) {
        if self.aliases.len() > 2 * self.rules.len() + SHARED {
            let in_use: FxHashSet<&Match> = self.rules.rules().map(|rule| &rule.matches).collect();
            self.aliases.retain(|_, listed| in_use.contains(listed));
        }
        self.aliases.insert(sent.clone(), listed.clone());
    }

    /// Applies a request, which the switch may have `acked` already.
    pub fn submit(&mut self, origin: Origin, mut request: Request, acked: bool) -> Vec<Change> {
        let Origin { seq, channel, sent, .. } = origin;
        if let Request::Flow(request) = &mut request {
            self.share(&mut request.rule.instructions);
            if let Some(listed) = self.aliases.get(&request.rule.matches) {
                request.rule.matches = listed.clone();
            }
        }
        self.last_seq = seq;
        self.journal.push_back(Entry { seq, channel, sent, request, effect: Effect::Deferred, acked });
        let changes = if self.is_resyncing() { Vec::new() } else { self.apply(self.journal.len() - 1) };
        if acked {
            self.trim(|_| false);
        }
        changes
    }

    fn apply(&mut self, at: usize) -> Vec<Change> {
        let changes = match &self.journal[at].request {
            Request::Flow(request) => self.rules.flow_mod(request).ok().filter(|changes| {
                // A modify or delete that matches on a field which we cannot read may take rules that we do not
                // expect, since the switch may hold that field under another spelling or a wider mask.
                let exact = matches!(request.command, Command::ModifyStrict | Command::DeleteStrict)
                    && !changes.is_empty();
                request.rule.matches.opaque().is_empty() || request.command == Command::Add || exact
            }),
            Request::Group(request) => self.rules.group_mod(request).ok(),
            Request::Meter(request) => self.rules.meter_mod(request).ok(),
            Request::Unknown => None,
        };
        self.set_effect(at, changes.clone().map_or(Effect::Obscure, Effect::Applied));
        changes.unwrap_or_default()
    }

    fn set_effect(&mut self, at: usize, effect: Effect) -> Effect {
        let size = |effect: &Effect| match effect {
            Effect::Applied(changes) => (changes.len(), 0),
            Effect::Obscure => (0, 1),
            Effect::Deferred | Effect::Refused => (0, 0),
        };
        let new = size(&effect);
        let old = std::mem::replace(&mut self.journal[at].effect, effect);
        self.changes = self.changes + new.0 - size(&old).0;
        self.obscure = self.obscure + new.1 - size(&old).1;
        old
    }

    /// Takes back a request that the switch has refused, and returns the changes that this makes.
    pub fn refuse(&mut self, seq: Seq) -> Vec<Change> {
        let Ok(at) = self.journal.binary_search_by_key(&seq, |entry| entry.seq) else {
            self.lose_track();
            return Vec::new();
        };
        let Effect::Applied(refused) = self.set_effect(at, Effect::Refused) else { return Vec::new() };
        // The requests after it are undone and applied again, unless it only added rules that none of them has
        // touched. That exception matters when a table is full, and refuses a whole burst.
        let stands_alone = |change: &Change| {
            matches!(change, Change::Rule { before: None, after: Some(rule) }
                if self.rules.get(rule).is_some_and(|now| Arc::ptr_eq(now, rule)))
        };
        let later = if refused.iter().all(stands_alone) { 0..0 } else { at + 1..self.journal.len() };
        if later.len() > REPLAY {
            self.lose_track();
            return Vec::new();
        }
        let mut undone = Vec::new();
        let later: Vec<usize> = later
            .filter(|&at| matches!(self.journal[at].effect, Effect::Applied(_) | Effect::Obscure))
            .collect();
        for &at in later.iter().rev() {
            if let Effect::Applied(changes) = self.set_effect(at, Effect::Deferred) {
                undone.extend(changes.iter().rev().map(Change::reversed));
            }
        }
        undone.extend(refused.iter().rev().map(Change::reversed));
        undone.iter().for_each(|change| self.rules.apply(change));
        for at in later {
            undone.extend(self.apply(at));
        }
        self.net(undone)
    }

    /// What some changes that have been applied come to, for each entry.
    fn net(&self, changes: Vec<Change>) -> Vec<Change> {
        let mut seen = FxHashSet::default();
        let net = |change: Change| match Subject::split(&change) {
            None => Some(change),
            Some((subject, first, _)) => {
                let last = subject.version_in(&self.rules);
                (seen.insert(subject.clone()) && first != last).then(|| subject.change(&first, &last))
            }
        };
        changes.into_iter().filter_map(net).collect()
    }

    /// Notes that the switch has dealt with a channel's requests, and returns when the first was sent.
    pub fn acknowledge(&mut self, channel: ChannelId, through: Seq) -> Option<Time> {
        let mut first = None;
        for entry in self.journal.iter_mut().take_while(|entry| entry.seq <= through) {
            if entry.channel == channel && !std::mem::replace(&mut entry.acked, true) {
                first = first.or(Some(entry.sent));
            }
        }
        self.trim(|_| false);
        first
    }

    /// Drops the oldest entries, as far as they are acknowledged or `overdue`.
    fn trim(&mut self, overdue: impl Fn(&Self) -> bool) {
        while let Some(entry) = self.journal.front()
            && (entry.acked && !matches!(entry.effect, Effect::Deferred) || overdue(self))
        {
            let seq = entry.seq;
            let effect = self.set_effect(0, Effect::Refused);
            if let Effect::Obscure | Effect::Deferred = effect {
                self.stale.get_or_insert(seq);
            }
            if let Some(entry) = self.journal.pop_front().filter(|_| !matches!(effect, Effect::Refused)) {
                self.accepted.push(seq, entry.request);
            }
        }
        if self.journal.is_empty() {
            self.journal.shrink_to(16);
        }
    }

    /// Keeps the journal bounded, whatever the switch leaves unanswered.
    pub fn tend(&mut self, now: Time, rule_limit: u32) -> Option<Time> {
        let due = |shadow: &Self| shadow.journal.front().map(|entry| entry.sent + JOURNAL_PATIENCE);
        let most = ENTRIES_A_RULE * (rule_limit as usize).max(LEAST_RULE_LIMIT);
        self.trim(|shadow| {
            due(shadow).is_some_and(|due| now >= due) || shadow.journal.len() + shadow.changes > most
        });
        due(self)
    }

    pub fn lose_track(&mut self) {
        self.stale.get_or_insert(self.last_seq);
    }

    pub fn wants_resync(&self) -> bool {
        self.stale.is_some() && self.resyncing.is_none()
    }

    pub fn start_resync(&mut self) {
        self.resyncing = self.stale.take();
    }

    /// The number of the request that the differences found by this resync are put down to. There is none
    /// the first time, when they are just what the switch held.
    pub fn resync_cause(&self) -> Option<Seq> {
        self.resyncing.filter(|_| self.loaded)
    }

    /// Ends a resync, and applies the requests that waited for it. After one that failed, another is wanted.
    pub fn finish_resync(&mut self, succeeded: bool) -> Vec<(Seq, Vec<Change>)> {
        let cause = self.resyncing.take();
        self.loaded |= succeeded;
        self.stale = if succeeded { self.stale } else { cause.or(self.stale) };
        let deferred: Vec<usize> = (0..self.journal.len())
            .filter(|&at| matches!(self.journal[at].effect, Effect::Deferred))
            .collect();
        let applied = deferred.into_iter().map(|at| (self.journal[at].seq, self.apply(at))).collect();
        self.trim(|_| false);
        applied
    }

    /// What requests on other channels than `reader` have changed, though the switch may not have got to them.
    pub fn in_flight(&self, reader: ChannelId) -> impl Iterator<Item = Subject> {
        let entries = self.journal.iter().filter(move |entry| entry.channel != reader && !entry.acked);
        let changes = entries
            .flat_map(|entry| if let Effect::Applied(changes) = &entry.effect { &changes[..] } else { &[] });
        changes.filter_map(|change| Some(Subject::split(change)?.0))
    }

    /// The entries that the switch may hold in an older version, since it has not answered for their changes.
    pub fn unanswered(&self) -> impl Iterator<Item = Subject> {
        let entries = self.journal.iter().filter(|entry| !entry.acked);
        let changes = entries
            .flat_map(|entry| if let Effect::Applied(changes) = &entry.effect { &changes[..] } else { &[] });
        let matters =
            |change: &&Change| Subject::split(change).is_none_or(|(_, old, new)| !old.acts_like(&new));
        changes.filter(matters).filter_map(Subject::of_change)
    }

    pub fn take_rules(&mut self) -> Ruleset {
        std::mem::take(&mut self.rules)
    }

    pub fn flow_mod(&self, seq: Seq) -> Option<&FlowMod> {
        self.request(seq)?.flow()
    }

    pub fn request(&self, seq: Seq) -> Option<&Request> {
        Some(&self.journal[self.journal.binary_search_by_key(&seq, |entry| entry.seq).ok()?].request)
    }

    pub fn accepted(&mut self) -> &mut Accepted {
        &mut self.accepted
    }
}
