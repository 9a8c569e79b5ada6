//! Reading a switch's tables.
//!
//! | Part | Its job |
//! |---|---|
//! | [`Reader`] | When to read, and what to ask for. |
//! | `collect` | Taking in the answers to one read-back, which make a [`Listing`]. |
//! | `compare`, `classify`, `spelling` | What a listing says is wrong. |
//! | `resync` | Making the shadow match a listing. |

mod classify;
mod collect;
pub mod compare;
mod resync;
mod spelling;
#[cfg(test)]
mod tests;

pub use collect::{Listing, Purpose};

use super::effort;
use super::env::Env;
use super::expected::{Expected, Fact, ReadNo};
use super::outbox::{Outbox, Output, Setback};
use super::timing::{self, READ_PAUSE};
use crate::model::{Filter, MeterId};
use crate::proxy::channel::Own;
use crate::proxy::ids::Seq;
use crate::proxy::subject::Subject;
use crate::proxy::time::Time;
use crate::wire::{Frame, Message, PortDesc, PortReason, Request};
use collect::{Asked, Collector, Progress};
use resync::Resync;

/// Up to this many rules are asked for one by one.
const FEW: usize = 8;
/// Our own rules, and the controller's changes meanwhile, may take a listing past the rule limit. It is refused at
/// twice the limit and this many more.
const LISTING_SLACK: usize = 1024;
/// The same limit for a read of a few rules, whose matches may cover any number of others.
const MOST_LISTED: usize = 1 << 24;

/// | From | When | To |
/// |---|---|---|
/// | `Idle` | A read is due, and the backlog is empty | `Reading` |
/// | `Reading` | It is complete, has failed, or its channel has gone | `Idle` |
/// | `Idle` | A listing is given back for a resync | `Resyncing` |
/// | `Resyncing` | The shadow has followed every difference | `Idle` |
#[derive(Default)]
enum State {
    #[default]
    Idle,
    Reading(Box<Collector>),
    Resyncing(Resync),
}

/// How a read-back ended.
pub enum Read {
    Listed(Box<Listing>),
    Failed(Purpose),
}

/// What the confirmer wants read.
enum Wanted {
    Everything,
    Only(Vec<Subject>),
}

pub struct Reader {
    state: State,
    last_number: ReadNo,
    /// When the next read of everything is due, and when the last began and ended.
    due: Time,
    last_started: Time,
    last_ended: Time,
    wanted: Option<Wanted>,
    /// From 0 to 1, and different for each switch.
    stagger: f64,
    completed: u64,
    ended: Option<Read>,
}

impl Reader {
    pub fn new(stagger: f64) -> Self {
        let (state, last_number, due, last_started, last_ended, wanted, completed, ended) =
            Default::default();
        Reader { state, last_number, due, last_started, last_ended, wanted, stagger, completed, ended }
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
            State::Idle => {}
            State::Reading(collector) => collector.unsettle(subject),
            State::Resyncing(resync) => resync.unsettle(subject),
        }
    }

    pub fn note_port(&mut self, reason: PortReason, port: PortDesc) {
        if let Some(collector) = self.collector() {
            collector.note_port(port.number, (reason != PortReason::DELETE).then_some(port));
        }
    }

    /// Has the tables read no later than `at`.
    pub fn read_soon(&mut self, at: Time) {
        self.due = self.due.min(at);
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
            Subject::Group(_) => true,
        };
        let are_few = (1..=FEW).contains(&subjects.len()) && subjects.iter().all(is_plain);
        self.wanted = Some(if are_few { Wanted::Only(subjects) } else { Wanted::Everything });
    }

    /// Starts a read if one is due, gives up on one that the switch leaves unanswered, and returns when to look again.
    pub fn tend(&mut self, expected: &mut Expected, env: &Env<'_>, out: &mut Outbox<'_>) -> Option<Time> {
        let is_reading = self.collector().is_some();
        let due = match self.collector() {
            Some(collector) => collector.deadline(),
            None => self.next_read(expected, env.now),
        }?;
        if env.now < due {
            return Some(due);
        } else if is_reading {
            self.fail(env.now, out);
            return Some(env.now);
        }
        self.start(expected, env, out);
        Some(env.now + timing::READ_PATIENCE)
    }

    fn next_read(&self, expected: &Expected, now: Time) -> Option<Time> {
        // A read that takes the switch long earns it as long a rest.
        let rested = self.last_ended + READ_PAUSE.max(self.last_ended.saturating_sub(self.last_started));
        if !expected.backlog().is_empty() || self.is_busy() {
            None
        } else if expected.wants_resync() {
            Some(if self.last_number == ReadNo::default() { now } else { rested })
        } else {
            expected.is_in_sync().then(|| if self.wanted.is_some() { now } else { self.due.max(rested) })
        }
    }

    fn start(&mut self, expected: &mut Expected, env: &Env<'_>, out: &mut Outbox<'_>) {
        let Some(connection) = env.connection else { return };
        let (purpose, few) = match self.wanted.take_if(|_| !expected.wants_resync()) {
            Some(Wanted::Only(subjects)) => (Purpose::ConfirmFew, Some(subjects)),
            Some(Wanted::Everything) => (Purpose::Confirm, None),
            None if expected.wants_resync() => (Purpose::Resync, None),
            None => (Purpose::Monitor, None),
        };
        if purpose == Purpose::Resync {
            expected.start_resync();
        }
        // Without a barrier, the switch may answer before it has made the changes sent so far.
        if !expected.is_acked(Seq::AFTER_ALL) {
            out.push(Output::Send(Own::Probe, Message::BarrierRequest));
        }
        let wants_groups = match &few {
            Some(few) => few.iter().any(|subject| matches!(subject, Subject::Group(_))),
            None => purpose != Purpose::Monitor || expected.shadow().groups().next().is_some(),
        };
        let filter = |subject: &Subject| match subject {
            Subject::Rule(rule) => {
                Filter { table: rule.table, matches: rule.matches.clone(), ..Filter::default() }
            }
            Subject::Group(id) => Filter { out_group: *id, ..Filter::default() },
        };
        let filters = few.map_or_else(|| vec![Filter::default()], |few| few.iter().map(filter).collect());
        // The read ends with the last rule. The rules are asked for last, since not every switch answers the rest.
        let asked = Asked {
            ports: purpose.lists_everything().then(|| out.read(Request::PortDesc)),
            groups: wants_groups.then(|| out.read(Request::GroupDesc)),
            meters: (purpose == Purpose::Resync).then(|| out.read(Request::MeterConfig(MeterId::ALL))),
            rules: filters.into_iter().map(|filter| out.read(Request::Flow(filter))).collect(),
        };
        if purpose.lists_everything() {
            let early = if purpose == Purpose::Resync { self.stagger * timing::READ_STAGGER } else { 0.0 };
            self.due = env.now + interval(expected, env).mul_f64(1.0 - early);
        }
        self.last_number = self.last_number.next();
        let unsettled = expected.changing_elsewhere(connection.channel).collect();
        let listing = Listing { unsettled, ..Listing::new(self.last_number, purpose, env.now) };
        self.state = State::Reading(Box::new(Collector::new(listing, asked, self.last_started)));
    }

    /// Keeps the switch's answer to one of a read-back's requests. Returns whether so many are waiting that they
    /// have to be dealt with at once.
    pub fn push_answer(&mut self, frame: Frame<'_>, now: Time) -> bool {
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
        let (progress, limit) = (collector.take_part(most, expected, env), env.settings.limits.rules);
        let is_full = collector.purpose().lists_everything();
        if collector.weight() > MOST_LISTED
            || is_full && collector.weight() > 2 * limit as usize + LISTING_SLACK
        {
            out.give_up(Setback::TooManyRules(limit));
        }
        match progress {
            Progress::UnderWay => {}
            Progress::Unreadable => self.fail(env.now, out),
            Progress::Complete => {
                let Some(listing) = self.stop().map(|collector| collector.finish()) else { return };
                if is_full {
                    (self.last_started, self.last_ended) = (listing.started, env.now);
                    self.completed += 1;
                }
                self.ended = Some(Read::Listed(Box::new(listing)));
            }
        }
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
        if let Some(collector) = self.stop() {
            (self.last_started, self.last_ended) = (now, now);
            self.ended = Some(Read::Failed(collector.purpose()));
        }
    }

    /// The read-back that has just ended, if one has.
    pub fn poll_ended(&mut self) -> Option<Read> {
        self.ended.take()
    }

    pub fn begin_resync(&mut self, listing: Listing, expected: &Expected, now: Time) {
        self.state = State::Resyncing(Resync::new(listing, expected, now));
    }

    pub fn is_resyncing(&self) -> bool {
        matches!(self.state, State::Resyncing(_))
    }

    /// The next difference for the shadow to follow. When there is none, the resync is over.
    pub fn next_fact(&mut self, expected: &Expected, now: Time) -> Option<Fact> {
        let State::Resyncing(resync) = &mut self.state else { return None };
        let fact = resync.next_fact(expected, now);
        if fact.is_none() {
            self.state = State::Idle;
        }
        fact
    }
}

/// The time between reads of everything. It stretches for large tables and large networks.
pub fn interval(expected: &Expected, env: &Env<'_>) -> Time {
    let own = expected.records().len() as f64 / timing::RULES_A_SECOND;
    let seconds = own.max(env.load.rules as f64 / timing::ALL_RULES_A_SECOND);
    env.settings.probes.readback.max(Time::from_secs_f64(seconds))
}
