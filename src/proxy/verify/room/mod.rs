//! Leaving the controller all the room in table 0.
//!
//! Where the table's size is known, our rules come out before the controller needs their place. Where it is not, the
//! switch shows it by refusing a rule or by evicting one. Our rules then come out, and the rule is sent again.
//!
//! | Part | It owns |
//! |---|---|
//! | [`Room`] | Whether our rules are in, and when they come out and go back. |
//! | `size` | Asking the switch for the table's size. |
//! | `retries` | The rules that are to be sent again, and the errors that are kept back meanwhile. |

mod retries;
mod size;
#[cfg(test)]
mod tests;

use std::sync::Arc;

pub use retries::Refusal;

use super::env::Env;
use super::expected::{Cause, Changed, Expected, Fact, Passing, Transition};
use super::notice::Notice;
use super::outbox::Outbox;
use super::readback::{Listing, compare};
use super::timing::{
    JOURNAL_PATIENCE, LEAST_WITHDRAWAL, ROOM_HOLD, ROOM_QUESTION_PAUSE, ROOM_REVIEW, WITHDRAWAL,
};
use crate::model::{Change, Command, Rule, TableId};
use crate::proxy::ids::Seq;
use crate::proxy::subject::{Subject, Version};
use crate::proxy::time::{Time, earliest};
use crate::proxy::topology;
use crate::wire::Frame;
use retries::Retries;
use size::Size;

/// Open vSwitch may have this many rules of its own in table 0, for in-band control. It lists none of them.
const HIDDEN_RULES: usize = 16;
/// The topology is told how many rules of ours would fit once there is room for fewer than this many more.
const LITTLE_ROOM: usize = 256;

/// | From | When | To |
/// |---|---|---|
/// | `Waiting` | The table's size is known, or the switch does not say | `In`, or `Leaving` if ours would not fit |
/// | `In` | The controller's next rule would not fit, or one has been refused or evicted | `Leaving` |
/// | `Leaving` | Our rules have been deleted | `Out` |
/// | `Out` | They would fit again, or it is time to try | `In` |
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum State {
    Waiting,
    #[default]
    In,
    Leaving,
    /// Requests after this one met none of our rules.
    Out {
        since: Time,
        after: Seq,
    },
}

/// Rules that a listing lacked, and that a full table may have evicted.
struct Vanished {
    rules: Vec<Arc<Rule>>,
    /// How many rules table 0 held, and how many of those were ours.
    held: usize,
    ours: usize,
}

#[derive(Default)]
pub struct Room {
    state: State,
    size: Size,
    retries: Retries,
    vanished: Option<Vanished>,
    has_evicted: bool,
    /// How many rules of ours the switch held when they last came out, and until when changes may be held for that.
    ours: usize,
    holds_until: Time,
    told_most: Option<usize>,
}

/// How many rules the controller has in the room that ours share.
fn theirs(expected: &Expected, env: &Env<'_>) -> usize {
    match env.abilities.shares_room {
        Some(true) => expected.shadow().len(),
        _ => expected.shadow().table(TableId(0)).map_or(0, |table| table.len()),
    }
}

fn shares_room(table: TableId, env: &Env<'_>) -> bool {
    table == TableId(0) || env.abilities.shares_room == Some(true)
}

/// Before a request is passed on.
impl Room {
    /// Says whether our rules may go into a switch whose tables have just been read for the first time.
    pub fn join(&mut self, env: &Env<'_>, out: &mut Outbox<'_>) -> topology::Room {
        if env.abilities.is_open_vswitch == Some(true) {
            self.size.ask(env.now, out);
            out.learn(|known| known.shares_room = Some(false));
        } else if env.abilities.room.is_none() {
            return topology::Room::Enough;
        }
        self.state = State::Waiting;
        topology::Room::Unknown
    }

    /// Whether some changes might overfill the table, taking each request in the backlog for a new rule.
    #[inline]
    pub fn may_overflow(&self, changes: usize, expected: &Expected, env: &Env<'_>) -> bool {
        env.abilities.room.is_some_and(|room| {
            self.state == State::In
                && theirs(expected, env)
                    + expected.backlog().len()
                    + changes
                    + env.links.rules_installed(env.dpid)
                    > room
        })
    }

    /// Takes our rules out if some changes need their place. The backlog must be empty.
    pub fn make_way(
        &mut self,
        changes: &[Passing<'_>],
        expected: &Expected,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) {
        let additions =
            changes.iter().filter(|change| change.adds_to().is_some_and(|table| shares_room(table, env)));
        let new = additions
            .filter_map(|change| change.request().flow())
            .filter(|add| expected.shadow().get(&add.rule).is_none())
            .count();
        if new > 0 && self.may_overflow(new, expected, env) {
            self.withdraw(env, out);
        }
    }

    /// Until when the controller's changes wait, so that none takes the room that an earlier one is to get.
    #[inline]
    pub fn holds_until(&self, expected: &Expected) -> Option<Time> {
        let is_busy = match self.state {
            State::Waiting | State::In => false,
            State::Leaving => true,
            State::Out { after, .. } => {
                self.retries.is_busy() || self.retries.has_any() && !expected.is_acked(after)
            }
        };
        is_busy.then_some(self.holds_until)
    }

    pub fn withdraw(&mut self, env: &Env<'_>, out: &mut Outbox<'_>) {
        if matches!(self.state, State::Waiting | State::In) {
            (self.state, self.holds_until) = (State::Leaving, env.now + ROOM_HOLD);
            self.ours = env.links.rules_installed(env.dpid);
            let message = "the switch has no room for the catch rules beside the controller's, so they are left out until \
                           it has; this switch and its neighbours get weaker evidence meanwhile";
            out.warn("table_full", message);
            out.links(topology::Request::Room(topology::Room::Lacking));
        }
    }
}

/// What the switch says.
impl Room {
    /// Whether a request that found no room may have lost it to our rules. This can be asked of one in the backlog.
    pub fn may_be_our_doing(&self, seq: Seq, env: &Env<'_>) -> bool {
        match self.state {
            State::Waiting => false,
            State::In => env.links.rules_installed(env.dpid) > 0,
            State::Leaving => true,
            State::Out { after, .. } => seq < after && self.ours > 0,
        }
    }

    /// Takes the refusal of a request that has been shadowed. It is given back unless the rule is to be tried again.
    pub fn take_refusal(
        &mut self,
        refusal: Refusal,
        expected: &Expected,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) -> Option<Refusal> {
        let request = expected.flow_mod(refusal.seq).filter(|request| request.command == Command::Add);
        let Some(rule) = request.map(|request| &request.rule) else { return Some(refusal) };
        if rule.table != TableId(0) && env.abilities.shares_room == Some(false) {
            return Some(refusal);
        }
        self.withdraw(env, out);
        self.retries.add_refused(Arc::new(rule.clone()), refusal)
    }

    /// Takes the answer to a request of this part's. Returns what has changed in the shadow.
    pub fn take_answer(
        &mut self,
        frame: Frame<'_>,
        expected: &mut Expected,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) -> Option<Changed> {
        self.size.take_answer(frame, out);
        self.retries.take_answer(frame, expected, env.now, out)
    }

    /// Looks for rules that a listing of everything lacks, and asks for the table's size if that could explain them.
    pub fn take_listing(
        &mut self,
        listing: &Listing,
        expected: &Expected,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) {
        let (held, ours) = (listing.first_table_rules, listing.ours.len());
        let is_open_vswitch = env.abilities.is_open_vswitch == Some(true);
        if env.abilities.room.is_some_and(|room| held > room) && !is_open_vswitch {
            out.learn(|known| known.room = None);
        }
        let sent = expected.shadow().table(TableId(0)).map_or(0, |table| table.len());
        if held.saturating_sub(ours) >= sent || self.retries.is_busy() || self.vanished.is_some() {
            return;
        }
        let mut rules = compare::unlisted(listing, expected);
        rules.retain(|rule| {
            let subject = Subject::of(rule);
            rule.table == TableId(0)
                && (rule.has_timeout() || !is_open_vswitch)
                && !listing.unsettled.contains(&subject)
                && !expected.faults().is_open(&subject)
                && !expected.records().may_have_expired(rule, env.now)
        });
        if !rules.is_empty() {
            if self
                .size
                .last_asked()
                .is_none_or(|asked| is_open_vswitch && env.now >= asked + ROOM_QUESTION_PAUSE)
            {
                self.size.ask(env.now, out);
            }
            self.vanished = Some(Vanished { rules, held, ours });
        }
    }

    /// Judges the rules that vanished, once the table's size is known. As many as our rules pushed out are put back.
    /// The rest would have been evicted without us, and come back as facts for the shadow to follow.
    pub fn judge_vanished(&mut self, expected: &Expected, env: &Env<'_>, out: &mut Outbox<'_>) -> Vec<Fact> {
        let Some(Vanished { mut rules, held, ours }) =
            self.vanished.take_if(|_| !self.size.is_awaited(env.now))
        else {
            return Vec::new();
        };
        let hidden = if env.abilities.is_open_vswitch == Some(true) { HIDDEN_RULES } else { 0 };
        if !env.abilities.room.is_some_and(|room| (held..=held + hidden).contains(&room)) {
            return Vec::new();
        }
        self.has_evicted = true;
        rules.retain(|rule| expected.shadow().get(rule).is_some_and(|now| Arc::ptr_eq(now, rule)));
        // A switch evicts the rules that would end soonest.
        rules.sort_by_key(|rule| {
            std::cmp::Reverse(expected.records().get(rule).map(|record| record.hard_end()))
        });
        let evicted_anyway = rules.split_off(ours.min(rules.len()));
        if ours > 0 {
            out.learn(move |known| known.room = Some(held));
            self.withdraw(env, out);
        }
        for rule in rules {
            let (subject, after) = (Subject::of(&rule), Version::Rule(Arc::clone(&rule)));
            let cause = Cause::Request(Seq::BEFORE_ALL);
            out.notify(Notice::Restored(Transition { subject, before: vec![Version::Absent], after, cause }));
            self.retries.add_evicted(rule);
        }
        evicted_anyway.into_iter().map(|rule| Fact::Change(Change::removed(rule))).collect()
    }
}

/// A turn.
impl Room {
    /// Moves on as far as it can, and returns when there is more to do.
    pub fn tend(&mut self, expected: &mut Expected, env: &Env<'_>, out: &mut Outbox<'_>) -> Option<Time> {
        if self.state == State::Leaving
            && env.links.is_withdrawn(env.dpid)
            && env.links.rules_installed(env.dpid) == 0
        {
            self.state = State::Out { since: env.now, after: out.next_seq() };
        }
        if let State::Out { after, .. } = self.state {
            self.retries.send(expected, env.now, out);
            if env.now >= self.holds_until + JOURNAL_PATIENCE
                || !self.retries.is_busy() && expected.is_acked(after)
            {
                self.learn_from_retries(expected, env, out);
            }
        }
        let hold = Some(self.holds_until).filter(|&until| env.now < until);
        if !expected.is_certain()
            || self.retries.has_any()
            || self.size.is_awaited(env.now)
            || out.has_lessons()
        {
            return earliest([hold, self.size.deadline(env.now), out.has_lessons().then_some(env.now)]);
        }
        let spare = env.abilities.room.map(|room| room.saturating_sub(theirs(expected, env)));
        let most = spare.filter(|&spare| spare < env.links.rules_installed(env.dpid) + LITTLE_ROOM);
        if std::mem::replace(&mut self.told_most, most) != most {
            out.links(topology::Request::MostRules(most));
        }
        let fits = || most.is_none_or(|most| env.links.rules_wanted(env.dpid) <= most);
        match self.state {
            State::Waiting | State::In if !fits() => self.withdraw(env, out),
            State::Waiting => self.come_in(out),
            State::Out { since, .. } => {
                return earliest([hold, self.review(since, spare.map(|_| fits()), env, out)]);
            }
            State::In | State::Leaving => {}
        }
        hold
    }

    fn come_in(&mut self, out: &mut Outbox<'_>) {
        self.state = State::In;
        out.links(topology::Request::Room(topology::Room::Enough));
    }

    /// Brings our rules back if they `fit`, or if it is time to find out. Returns when to look again.
    fn review(
        &mut self,
        since: Time,
        fit: Option<bool>,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) -> Option<Time> {
        let is_open_vswitch = env.abilities.is_open_vswitch == Some(true);
        let due = match fit {
            Some(true) => since + LEAST_WITHDRAWAL,
            None if is_open_vswitch => since + LEAST_WITHDRAWAL,
            Some(false) if is_open_vswitch => self.size.last_asked().unwrap_or(since) + ROOM_REVIEW,
            Some(false) if self.has_evicted => return None,
            _ => since + WITHDRAWAL,
        };
        if env.now < due {
            return Some(due);
        } else if fit != Some(false) {
            self.come_in(out);
        } else if is_open_vswitch {
            self.size.ask(env.now, out);
        } else {
            // A size that a refusal showed is only a guess, since rules differ in the room that they take.
            out.learn(|known| known.room = None);
        }
        Some(env.now)
    }

    /// Once the second tries are over, they show how large the table is, and whether the other tables share it.
    fn learn_from_retries(&mut self, expected: &Expected, env: &Env<'_>, out: &mut Outbox<'_>) {
        let Some(results) = self.retries.finish() else { return };
        if results.is_only_about_later_tables && results.fitted == 0 {
            out.learn(|known| known.shares_room = Some(false));
            return self.come_in(out);
        }
        if env.abilities.is_open_vswitch == Some(true) {
            self.size.ask(env.now, out);
        }
        let shares = results.fitted_later_table || env.abilities.shares_room == Some(true);
        let theirs = if shares { expected.shadow().len() } else { theirs(expected, env) };
        let room =
            if results.failed > 0 { theirs } else { theirs + self.ours.saturating_sub(results.fitted) };
        out.learn(move |known| {
            (known.room, known.shares_room) = (Some(room), shares.then_some(true).or(known.shares_room))
        });
    }
}
