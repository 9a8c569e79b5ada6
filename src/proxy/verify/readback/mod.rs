//! Reading a switch's tables.
//!
//! | Part | Its job |
//! |---|---|
//! | [`Reader`] | When to read, and what to ask for. |
//! | `manner`, `pieces`, `sizes` | Whether to read in pieces. What each piece holds. Whether each table fits in one. |
//! | `collect`, `listing` | Taking in the answers to one read-back. The [`Listing`] that they make. |
//! | `causes`, `compare`, `classify` | What a listing says is wrong: with groups and meters, and with rules. |
//! | `resync`, `recall` | Making the shadow match a listing. Making it what was remembered, beside a listing. |

mod causes;
mod classify;
mod collect;
pub mod compare;
mod listing;
mod manner;
mod pieces;
mod recall;
mod resync;
mod sizes;
#[cfg(test)]
mod tests;

pub use causes::Causes;
pub use listing::{Listing, Purpose};

use std::sync::Arc;

use super::effort;
use super::env::Env;
use super::expected::{Expected, Fact, ReadNo};
use super::outbox::{Outbox, Output, Setback};
use super::timing::{self, READ_PAUSE};
use crate::model::{Filter, GroupId, MeterId};
use crate::proxy::channel::Own;
use crate::proxy::ids::Seq;
use crate::proxy::recollection::Recollection;
use crate::proxy::subject::Subject;
use crate::proxy::time::Time;
use crate::wire::{Frame, Message, PortDesc, PortReason, Request, counters};
use collect::{Asked, Collector, Progress};
use listing::Scope;
use manner::Manner;
use pieces::Pieces;
use recall::Recall;
use resync::Resync;
use sizes::{Sizes, Verdict};

/// Our own rules, and the controller's changes meanwhile, may take a listing past the rule limit. It is refused at
/// twice the limit and this many more.
const LISTING_SLACK: usize = 1024;
/// The same limit for a read of a few rules, whose matches may cover any number of others.
const MOST_LISTED: usize = 1 << 24;
/// The highest number that a group can have, which is as good as unused.
const NO_GROUP: GroupId = GroupId(0xffff_ff00);

/// | From | When | To |
/// |---|---|---|
/// | `Idle` | A read is due, and the backlog is empty | `Reading` |
/// | `Idle` | The same for a resync, on a switch that cannot divide a listing | `Sizing` |
/// | `Sizing` | Each table fits in one message | `Reading`, or else `Idle` |
/// | `Reading` | It is complete, has failed, or its channel has gone | `Idle` |
/// | `Idle` | A listing is given back for a resync | `Resyncing`, or `Recalling` if it is the first of a switch that is remembered |
/// | `Resyncing`, `Recalling` | The shadow has followed every difference | `Idle` |
#[derive(Default)]
enum State {
    #[default]
    Idle,
    Sizing(Sizes),
    Reading(Box<Collector>),
    Resyncing(Resync),
    Recalling(Box<Recall>),
}

/// How a read-back ended.
pub enum Read {
    Listed(Box<Listing>),
    Failed(Purpose),
}

/// The pending changes that the confirmer wants read.
struct Wanted {
    subjects: Vec<Subject>,
    /// Whether they are few, and can each be asked for by its match.
    are_few: bool,
}

#[derive(Default)]
pub struct Reader {
    state: State,
    last_number: ReadNo,
    /// When the next routine read is due, and when the last began and ended.
    due: Time,
    last_started: Time,
    last_ended: Time,
    /// What `due` was when that read began. It differs if something has asked for another since.
    planned: Time,
    /// No routine read begins before this, however soon it is wanted.
    rests_until: Time,
    /// Nor before this, which is for the sake of a barrier.
    put_off_until: Option<Time>,
    wanted: Option<Wanted>,
    manner: Manner,
    pieces: Pieces,
    /// From 0 to 1, and different for each switch.
    stagger: f64,
    /// How many times in a row the switch has failed a resync.
    failures: u32,
    /// Whether the last read of everything was a resync.
    has_just_resynced: bool,
    completed: u64,
    /// When the last two rounds of reading every rule began, newest first.
    rounds: [Option<Time>; 2],
    /// Until this time, reads come more often and ask for the ports' counters too.
    busy_until: Time,
    ended: Option<Read>,
}

impl Reader {
    pub fn new(stagger: f64, failures: u32) -> Self {
        Reader { stagger, failures, ..Reader::default() }
    }

    /// How many reads of everything there have been.
    pub fn completed(&self) -> u64 {
        self.completed
    }

    pub fn is_busy(&self) -> bool {
        !matches!(self.state, State::Idle)
    }

    fn collector(&mut self) -> Option<&mut Collector> {
        if let State::Reading(collector) = &mut self.state { Some(collector) } else { None }
    }

    /// Notes that an entry has changed, so that the read under way may list it either way.
    pub fn unsettle(&mut self, subject: &Subject) {
        match &mut self.state {
            State::Idle | State::Sizing(_) | State::Recalling(_) => {}
            State::Reading(collector) => collector.unsettle(subject),
            State::Resyncing(resync) => resync.unsettle(subject),
        }
    }

    pub fn note_port(&mut self, reason: PortReason, port: PortDesc) {
        if let Some(collector) = self.collector() {
            collector.note_port(port.number, (reason != PortReason::DELETE).then_some(port));
        }
    }

    /// A time since which every rule has been read back, and how long a round of that takes.
    pub fn round(&self, expected: &Expected, env: &Env<'_>) -> (Time, Time) {
        let took = self.rounds[0].zip(self.rounds[1]).map(|(last, before)| last.saturating_sub(before));
        let first_pieces = self.manner.piece(env).filter(|_| self.rounds[1].is_none());
        let so_far = first_pieces.map(|_| env.now.saturating_sub(self.pieces.round_started()));
        (
            self.rounds[0].unwrap_or_default(),
            interval(expected, env).max(took.max(so_far).unwrap_or_default()),
        )
    }

    pub fn put_off(&mut self, until: Option<Time>) {
        self.put_off_until = until;
    }

    pub fn has_traffic(&self, now: Time) -> bool {
        now < self.busy_until
    }

    /// Notes that the switch carries traffic, whose counters are to be followed closely.
    pub fn note_traffic(&mut self, expected: &Expected, env: &Env<'_>) {
        if std::mem::replace(&mut self.busy_until, env.now + timing::BUSY_FOR) <= env.now {
            let rested = self.last_ended + timing::READ_REST * (self.last_ended - self.last_started);
            self.read_soon(rested.max(self.last_started + busy_interval(expected, env)));
        }
    }

    /// Has the tables read no later than `at`.
    pub fn read_soon(&mut self, at: Time) {
        self.due = self.due.min(at);
    }

    /// The same, for a second look at what the last read listed.
    pub fn read_again(&mut self, at: Time) {
        self.pieces.repeat();
        self.read_soon(at);
    }

    /// Whether a routine read is under way or about to begin, and they are not so frequent that this is mostly so.
    pub fn is_near(&self, env: &Env<'_>) -> bool {
        let is_near = self.is_busy() || env.now + timing::BEFORE_A_READ >= self.due;
        is_near
            && env.settings.probes.readback >= 2 * timing::BEFORE_A_READ
            && self.manner.piece(env).is_none()
    }

    /// Has the tables read as soon as may be after `after`, unless such a read is under way.
    pub fn read_since(&mut self, after: Time) {
        if !self
            .collector()
            .is_some_and(|reading| reading.purpose().lists_everything() && reading.started() >= after)
        {
            self.read_soon(after);
        }
    }

    /// Asks for a read that shows whether some changes were made. A rule that the switch may list under another
    /// spelling cannot be asked for by its match. One that lacks a prerequisite is tried so once.
    pub fn confirm(&mut self, subjects: Vec<Subject>, is_first_try: bool) {
        let is_plain = |subject: &Subject| match subject {
            Subject::Rule(rule) => {
                rule.matches.opaque().is_empty()
                    && (is_first_try || rule.matches.unmet_prerequisite().is_none())
            }
            Subject::Group(_) | Subject::Meter(_) => true,
        };
        let are_few = (1..=self.manner.few()).contains(&subjects.len()) && subjects.iter().all(is_plain);
        self.wanted = Some(Wanted { subjects, are_few });
    }

    /// Starts a read if one is due, gives up on one that the switch leaves unanswered, and returns when to look again.
    pub fn tend(&mut self, expected: &mut Expected, env: &Env<'_>, out: &mut Outbox<'_>) -> Option<Time> {
        let due = match &self.state {
            State::Reading(collector) => collector.deadline(),
            State::Sizing(sizes) => expected.backlog().is_empty().then(|| sizes.due(env.now)),
            State::Idle => self.next_read(expected, env.now),
            State::Resyncing(_) | State::Recalling(_) => None,
        }?;
        if env.now < due {
            return Some(due);
        } else if let Some(collector) = self.collector() {
            if collector.has_answered()
                && collector.purpose().lists_everything()
                && collector.purpose() != Purpose::Resync
            {
                self.manner.note_slow(self.patience(env), env, out);
            }
            self.fail(env.now, out);
            return Some(env.now);
        }
        match (std::mem::take(&mut self.state), manner::short_piece(env).filter(|_| expected.wants_resync()))
        {
            (State::Sizing(sizes), Some(most)) => match sizes.verdict(most, expected) {
                Verdict::Fit(tables) => self.start(Some(tables), expected, env, out),
                Verdict::Stale => (self.last_started, self.last_ended) = (env.now, env.now),
                Verdict::Unreadable => out.give_up(Setback::Unreadable),
            },
            (_, Some(_)) => self.state = State::Sizing(Sizes::ask(expected, env.now, out)),
            (_, None) => self.start(None, expected, env, out),
        }
        Some(env.now + if self.is_busy() { timing::READ_PATIENCE } else { READ_PAUSE })
    }

    /// How long the switch may leave a read without any answer.
    fn patience(&self, env: &Env<'_>) -> Time {
        (timing::READ_PATIENCE * (1 << self.failures)).max(2 * env.abilities.listing_time.unwrap_or_default())
    }

    fn next_read(&self, expected: &Expected, now: Time) -> Option<Time> {
        // A read that takes the switch long earns it as long a rest.
        let rested = self.last_ended + READ_PAUSE.max(self.last_ended.saturating_sub(self.last_started));
        if !expected.backlog().is_empty() {
            None
        } else if expected.wants_resync() {
            Some(if self.last_ended.is_zero() { now } else { rested })
        } else {
            let routine =
                self.due.max(rested).max(self.rests_until).max(self.put_off_until.unwrap_or_default());
            expected.is_in_sync().then_some(if self.wanted.is_some() { now } else { routine })
        }
    }

    /// What the next read is for, the pending changes that it is about if it lists only those, and its scope.
    fn choose(&mut self, expected: &Expected, env: &Env<'_>) -> (Purpose, Vec<Subject>, Option<Scope>) {
        if expected.wants_resync() {
            return (Purpose::Resync, Vec::new(), None);
        }
        match (self.wanted.take(), self.manner.piece(env)) {
            (Some(Wanted { subjects, .. }), Some(size)) => {
                let scope = Scope::of_changes(&subjects, expected.shadow(), size);
                (Purpose::ConfirmFew, subjects, Some(scope))
            }
            (Some(Wanted { subjects, are_few: true }), None) => (Purpose::ConfirmFew, subjects, None),
            (Some(_), None) => (Purpose::Confirm, Vec::new(), None),
            (None, Some(size)) => {
                let scope =
                    self.pieces.next(expected.shadow(), env.links.rules_installed(env.dpid), size, env.now);
                (Purpose::MonitorPiece, Vec::new(), Some(scope))
            }
            (None, None) => (Purpose::Monitor, Vec::new(), None),
        }
    }

    /// Starts a read. A resync may be given the `tables` to ask for one by one.
    fn start(
        &mut self,
        tables: Option<Vec<Filter>>,
        expected: &mut Expected,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) {
        let Some(connection) = env.connection else { return };
        let (purpose, subjects, scope) = self.choose(expected, env);
        if purpose == Purpose::Resync {
            expected.start_resync();
        }
        // Without a barrier, the switch may answer before it has made the changes sent so far.
        if !expected.is_acked(Seq::AFTER_ALL) {
            out.push(Output::Send(Own::Probe, Message::BarrierRequest));
        }
        let wants_groups = match purpose {
            Purpose::ConfirmFew => subjects.iter().any(|subject| matches!(subject, Subject::Group(_))),
            Purpose::Monitor | Purpose::MonitorPiece => expected.shadow().groups().next().is_some(),
            Purpose::Resync | Purpose::Confirm => true,
        };
        let wants_meters = purpose == Purpose::Resync
            || purpose != Purpose::ConfirmFew && expected.shadow().meters().next().is_some();
        let filters = match &scope {
            // A read needs some request for rules to end it. No rule outputs to this group.
            Some(scope) if scope.filters.is_empty() => {
                vec![Filter { out_group: NO_GROUP, ..Filter::default() }]
            }
            Some(scope) => scope.filters.clone(),
            None if purpose == Purpose::ConfirmFew => subjects.iter().map(filter_for).collect(),
            None => tables.unwrap_or_else(|| vec![Filter::default()]),
        };
        let is_busy = env.now < self.busy_until;
        // The read ends with the last rule. The rules are asked for last, since not every switch answers the rest.
        let asked = Asked {
            ports: (purpose != Purpose::ConfirmFew || scope.is_some()).then(|| out.read(Request::PortDesc)),
            port_counts: (is_busy && purpose.lists_everything()).then(|| out.read(counters::port_request())),
            groups: wants_groups.then(|| out.read(Request::GroupDesc)),
            meters: wants_meters.then(|| out.read(Request::MeterConfig(MeterId::ALL))),
            rules: filters.into_iter().map(|filter| out.read(Request::Flow(filter))).collect(),
        };
        if purpose.lists_everything() {
            let early = if purpose == Purpose::Resync { self.stagger * timing::READ_STAGGER } else { 0.0 };
            let interval = if is_busy { busy_interval(expected, env) } else { interval(expected, env) };
            self.due = env.now + interval.mul_f64(1.0 - early);
        } else if purpose == Purpose::MonitorPiece {
            let next_round = self.pieces.round_started() + interval(expected, env);
            self.due = if self.pieces.is_between_rounds() { next_round } else { env.now };
        }
        (self.last_number, self.planned) = (self.last_number.next(), self.due);
        let last_read = if scope.is_some() { self.pieces.all_read_since() } else { self.last_started };
        let listing = Listing {
            number: self.last_number,
            purpose,
            scope,
            started: env.now,
            last_read,
            asks_for_meters: wants_meters,
            lists_table_miss: env.abilities.lists_table_miss == Some(true),
            unsettled: expected.changing_elsewhere(connection.channel).collect(),
            ..Listing::default()
        };
        self.state = State::Reading(Box::new(Collector::new(listing, asked, self.patience(env))));
    }

    /// Keeps the switch's answer to one of a read-back's requests. Returns whether so many are waiting that they
    /// have to be dealt with at once.
    pub fn push_answer(&mut self, frame: Frame<'_>, now: Time) -> bool {
        if let State::Sizing(sizes) = &mut self.state {
            sizes.push(frame);
        }
        let Some(collector) = self.collector() else { return false };
        collector.push(frame, now);
        collector.is_overfull()
    }

    /// Deals with answers until few enough are waiting, however long that takes.
    pub fn shed_answers(&mut self, expected: &mut Expected, env: &Env<'_>, out: &mut Outbox<'_>) {
        while self.collector().is_some_and(|collector| collector.is_overfull()) {
            self.take_part(usize::MAX, expected, env, out);
        }
    }

    /// Deals with a turn's worth of answers, and returns when there are more.
    pub fn take_answers(
        &mut self,
        expected: &mut Expected,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) -> Option<Time> {
        loop {
            let (due, most) = (self.collector()?.unread_due(env.now)?, env.effort.left() / effort::LISTED);
            // A switch may list changes that were sent after the request, so those have to be shadowed first.
            let is_behind = !expected.is_resyncing() && !expected.backlog().is_empty();
            if env.now < due || most == 0 || is_behind {
                return Some(due);
            }
            self.take_part(most, expected, env, out);
        }
    }

    fn take_part(&mut self, most: usize, expected: &mut Expected, env: &Env<'_>, out: &mut Outbox<'_>) {
        let Some(collector) = self.collector() else { return };
        let (progress, limit) = (collector.take_part(most, expected, env, out), env.settings.limits.rules);
        let is_full = collector.purpose().lists_everything();
        if collector.weight() > MOST_LISTED
            || is_full && collector.weight() > 2 * limit as usize + LISTING_SLACK
        {
            out.give_up(Setback::TooManyRules(limit));
        }
        match progress {
            Progress::UnderWay => {}
            Progress::Unreadable if is_full && manner::may_not_fit(expected.records().len(), env) => {
                self.note_too_long(expected, env, out)
            }
            Progress::Unreadable => self.fail(env.now, out),
            Progress::CutShort => self.note_too_long(expected, env, out),
            Progress::Complete => {
                let Some(listing) = self.stop().map(|collector| collector.finish()) else { return };
                self.conclude(listing, expected, env, out);
            }
        }
    }

    fn conclude(&mut self, listing: Listing, expected: &Expected, env: &Env<'_>, out: &mut Outbox<'_>) {
        let (rules, purpose) =
            (expected.records().len() + env.links.rules_installed(env.dpid), listing.purpose);
        let is_short_of_rules =
            purpose == Purpose::Resync || purpose.lists_everything() && listing.rules < rules;
        if is_short_of_rules
            && listing.is_nearly_full
            && !listing.is_split
            && env.abilities.splits_listings != Some(true)
        {
            manner::note_too_long(env, out);
            (self.last_started, self.last_ended, self.ended) =
                (env.now, env.now, Some(Read::Failed(purpose)));
            return;
        }
        self.manner.note_read(&listing, rules, env, out);
        let rested = env.now + timing::READ_REST * listing.took;
        if purpose.lists_everything() {
            (self.last_started, self.last_ended, self.due) = (
                listing.started,
                env.now,
                if self.due == self.planned { self.due.max(rested) } else { self.due },
            );
            (self.has_just_resynced, self.failures) = (purpose == Purpose::Resync, 0);
        }
        if listing.scope.is_some() || purpose.lists_everything() && self.manner.is_costly() {
            self.rests_until = rested.max(env.now + timing::PIECE_PAUSE);
        }
        if purpose.lists_everything() || purpose == Purpose::MonitorPiece && self.pieces.is_between_rounds() {
            let began =
                if purpose.lists_everything() { listing.started } else { self.pieces.round_started() };
            (self.completed, self.rounds) = (self.completed + 1, [Some(began), self.rounds[0]]);
        }
        self.ended = Some(Read::Listed(Box::new(listing)));
    }

    /// The read under way, or the one that has just ended, was too long for one message.
    pub fn note_too_long(&mut self, expected: &mut Expected, env: &Env<'_>, out: &mut Outbox<'_>) {
        manner::note_too_long(env, out);
        if self.collector().is_none() && self.has_just_resynced {
            expected.lose_track();
        }
        self.abandon(env.now);
    }

    /// The switch has ended the connection, perhaps because of the read under way. Returns whether that is a read of
    /// tables whose size is not known, so that only its happening again can tell.
    pub fn note_hang_up(&mut self, expected: &Expected, env: &Env<'_>, out: &mut Outbox<'_>) -> bool {
        let is_reading_all = self.collector().is_some_and(|collector| collector.purpose().lists_everything());
        if is_reading_all && manner::may_not_fit(expected.records().len(), env) {
            manner::note_too_long(env, out);
        }
        is_reading_all && !expected.is_loaded() && env.abilities.splits_listings != Some(true)
    }

    fn stop(&mut self) -> Option<Box<Collector>> {
        self.collector()?;
        if let State::Reading(collector) = std::mem::take(&mut self.state) { Some(collector) } else { None }
    }

    /// The switch has not listed its rules. Without a resync, it cannot be verified at all.
    fn fail(&mut self, now: Time, out: &mut Outbox<'_>) {
        if self.collector().is_some_and(|collector| collector.purpose() == Purpose::Resync) {
            out.give_up(Setback::Unreadable);
        }
        self.abandon(now);
    }

    /// Stops waiting for the read that is under way.
    pub fn abandon(&mut self, now: Time) {
        if matches!(self.state, State::Sizing(_)) {
            self.state = State::Idle;
        } else if let Some(collector) = self.stop() {
            (self.last_started, self.last_ended) = (now, now);
            self.ended = Some(Read::Failed(collector.purpose()));
        }
    }

    /// The read-back that has just ended, if one has.
    pub fn poll_ended(&mut self) -> Option<Read> {
        self.ended.take()
    }

    pub fn begin_resync(
        &mut self,
        listing: Listing,
        past: Option<Arc<Recollection>>,
        expected: &Expected,
        now: Time,
    ) {
        self.state = match past {
            Some(past) => State::Recalling(Box::new(Recall::new(listing, past, now))),
            None => State::Resyncing(Resync::new(listing, expected, now)),
        };
    }

    pub fn is_resyncing(&self) -> bool {
        matches!(self.state, State::Resyncing(_) | State::Recalling(_))
    }

    /// The next difference for the shadow to follow. When there is none, the resync is over.
    pub fn next_fact(&mut self, expected: &Expected, now: Time) -> Option<Fact> {
        let fact = match &mut self.state {
            State::Resyncing(resync) => resync.next_fact(expected, now),
            State::Recalling(recall) => recall.next_fact(expected, now),
            _ => return None,
        };
        if fact.is_none() {
            self.state = State::Idle;
        }
        fact
    }
}

fn filter_for(subject: &Subject) -> Filter {
    match subject {
        Subject::Rule(rule) => {
            Filter { table: rule.table, matches: rule.matches.clone(), ..Filter::default() }
        }
        Subject::Group(id) => Filter { out_group: *id, ..Filter::default() },
        Subject::Meter(_) => Filter { out_group: NO_GROUP, ..Filter::default() },
    }
}

/// The time between reads of everything. It stretches for large tables and large networks.
pub fn interval(expected: &Expected, env: &Env<'_>) -> Time {
    env.settings.probes.readback.max(least_interval(expected, env))
}

/// The same while the switch carries traffic.
fn busy_interval(expected: &Expected, env: &Env<'_>) -> Time {
    let shared = Time::from_secs_f64(env.load.switches as f64 / timing::BUSY_READS_A_SECOND);
    let configured = env.settings.probes.readback;
    configured.mul_f64(timing::BUSY_READ_SHARE).max(shared.min(configured)).max(least_interval(expected, env))
}

fn least_interval(expected: &Expected, env: &Env<'_>) -> Time {
    let own = expected.records().len() as f64 / timing::RULES_A_SECOND;
    Time::from_secs_f64(own.max(env.load.rules as f64 / timing::ALL_RULES_A_SECOND))
}
