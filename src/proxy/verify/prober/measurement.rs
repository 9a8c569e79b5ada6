//! Sending one probe until its result is sure.
//!
//! A probe that does not come back proves nothing by itself, so silence is measured in rounds. A round sends
//! some probes and then a path check by the same way in. When that is back, the switch has dealt with the probes.
//! It is then told to send each missing copy itself, which puts that path check behind any real copy on the way
//! out. When those are back too, the probes are known not to be merely late, and the links and catch rules are
//! known to work. Enough such probes rule out random loss.
//!
//! | From | When | To |
//! |---|---|---|
//! | `Queued` | A single probe or a burst is sent | `Listening` |
//! | `Queued` | A round with a path check is sent | `Checking` |
//! | `Queued` | A probe is sent that confirms by arriving, a PacketIn meter has no room, or a link is being checked | `Resting` |
//! | `Checking` | The check of the way in is back, and copies are missing | `Checking` the ways out |
//! | `Checking` | All checks are back, and more probes are needed | `Resting` |
//! | `Checking` | A check is lost | `Queued` |
//! | Any | A copy arrives whose absence would confirm a change | `Resting` |
//! | `Resting` | Its time comes | `Queued` |
//!
//! It is done when its listening ends, when its confirming copy arrives, or when it has enough checked probes.
//! It is void if too many checks are lost, if a link does not carry its frame, or if the expected state changes under it.

use super::bill::{Bill, Split};
use super::pace::{Pace, Urgency};
use super::step::{Leg, Role, RoundNo, WAYS_OUT};
use super::twins::Twins;
use crate::model::PortNo;
use crate::probe::{Entry, Proof, Sighting};
use crate::proxy::event::Evidence;
use crate::proxy::marker::Token;
use crate::proxy::time::Time;
use crate::proxy::verify::env::Env;
use crate::proxy::verify::expected::Expected;
use crate::proxy::verify::outbox::Outbox;
use crate::proxy::verify::predict::{Aim, Prediction, agrees, predict};
use crate::proxy::verify::timing::{self, MOST_IN_A_ROUND, ROUNDS_TO_ALARM, ROUNDS_TO_CONFIRM};
use crate::proxy::verify::uncached::{has_own_flow, other_flow};

/// The most different copies of one probe that are remembered.
const SIGHTINGS: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// One probe, and whatever comes back in time.
    Single,
    /// The same with a weighing's probes, which are sent together.
    Burst,
    /// One probe with its path checks, which ends as soon as those are back.
    Round,
    /// Rounds until the expected copies have come back, or it is sure what does.
    UntilPassed,
    /// Rounds until it is sure what comes back, even if the expected copies do.
    Thorough,
    /// Probes until the telltale copy comes back, or rounds until it surely does not.
    Confirm,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// Waiting for its turn in the rate.
    Queued,
    Resting {
        until: Time,
    },
    Listening {
        until: Time,
    },
    /// Waiting for the path checks whose roles have these bits.
    Checking {
        awaited: u16,
        until: Time,
    },
}

impl State {
    pub fn deadline(self) -> Option<Time> {
        match self {
            State::Queued => None,
            State::Resting { until } | State::Listening { until } | State::Checking { until, .. } => {
                Some(until)
            }
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// It ran its course, and what was seen is its result.
    Done,
    /// The same, for a change that went live only after probes had looked for it in vain.
    DoneLate,
    /// The expected state changed under it, or its path checks were lost.
    Void,
}

/// What is to happen to a measurement after some news.
pub enum Next {
    Stay,
    Enter(State),
    End(Ending),
}

/// A measurement that has ended.
pub struct Measured {
    pub token: Token,
    pub aim: Aim,
    pub prediction: Prediction,
    pub mode: Mode,
    pub ending: Ending,
    pub seen: Vec<Sighting>,
    /// Whether a change was not there when it was first looked for.
    pub was_missed: bool,
    /// Whether a copy came that should not, but none from the first round.
    pub strays_late: bool,
    /// The probes whose rounds had all their path checks back.
    pub samples: u16,
    /// When its last round was sent.
    pub(super) sent: Time,
    /// When the single probe before it was sent, if a copy of that was missing.
    pub(super) after_loss: Option<Time>,
}

impl Measured {
    pub fn is_void(&self) -> bool {
        self.ending == Ending::Void
    }

    /// What its rule has earned, if it has passed.
    pub fn evidence(&self) -> Evidence {
        if self.prediction.shows_action { self.prediction.way_in().into() } else { Evidence::None }
    }

    pub fn is_as_expected(&self) -> bool {
        agrees(&self.prediction.view, &self.seen)
    }
}

pub struct Measurement {
    aim: Aim,
    prediction: Prediction,
    mode: Mode,
    seen: Vec<Sighting>,
    /// The earliest round from which a copy came that should not.
    first_stray: Option<RoundNo>,
    after_loss: Option<Time>,
    samples: u16,
    /// The last round, its number of probes, and when it and the first were sent.
    round: RoundNo,
    burst: u16,
    sent: Time,
    started: Time,
    /// How many rounds in a row have lost a path check.
    spoiled: u8,
    twins: Twins,
    bill: Bill,
    /// For a change: how many probes have shown it to be live or, by a copy that should stay away, not to be.
    told: i32,
    was_missed: bool,
    /// The last round whose ways out were checked.
    checked_out: RoundNo,
    /// Whether another probe has been looked for, since the first may meet a stale flow.
    has_varied: bool,
    /// Since when its next round has waited for a link to be checked.
    stopped_since: Option<Time>,
}

impl Measurement {
    pub fn new(aim: Aim, prediction: Prediction, mode: Mode) -> Self {
        let (seen, after_loss, samples, round, burst, sent, started, spoiled) = Default::default();
        let (twins, bill, told, has_varied, stopped_since) = Default::default();
        Measurement {
            aim,
            prediction,
            mode,
            seen,
            first_stray: None,
            after_loss,
            samples,
            round,
            burst,
            sent,
            started,
            spoiled,
            twins,
            bill,
            told,
            was_missed: false,
            checked_out: round,
            has_varied,
            stopped_since,
        }
    }

    /// The measurement that makes sure of what a single probe showed.
    pub fn following(single: Measured) -> Self {
        let saw_stranger = single.seen.iter().any(|sighting| !single.prediction.view.may_show(sighting));
        let lost_copy = !single.is_as_expected() && !saw_stranger;
        // A copy that was missing need only turn up. One that should not be there has to stay away for sure.
        let needs_absence = saw_stranger || single.prediction.proof != Some(Proof::Arrival) && !lost_copy;
        let mode = if needs_absence { Mode::Thorough } else { Mode::UntilPassed };
        let after_loss = lost_copy.then_some(single.sent);
        Measurement { after_loss, ..Measurement::new(single.aim, single.prediction, mode) }
    }

    pub fn end(self, token: Token, ending: Ending) -> Measured {
        let was_missed = self.was_missed;
        let strays_late = self.first_stray > Some(RoundNo::FIRST);
        let Measurement { aim, prediction, mode, seen, samples, sent, after_loss, .. } = self;
        Measured {
            token,
            aim,
            prediction,
            mode,
            ending,
            seen,
            was_missed,
            strays_late,
            samples,
            sent,
            after_loss,
        }
    }

    fn split(&self) -> Split {
        match (&self.aim, self.prediction.proof) {
            _ if self.mode == Mode::Round => Split::Unknown,
            (Aim::Confirm(_), Some(Proof::Arrival)) => Split::Present(self.told),
            (Aim::Confirm(_), _) => Split::Former(self.told),
            (Aim::Mended(_), _) if agrees(&self.prediction.view, &self.seen) => Split::Former(0),
            (Aim::Mended(_), _) => Split::Present(0),
            _ => Split::Unknown,
        }
    }

    /// Changes the probe for one that a flow cache cannot take for it, once a change has gone unseen for too long.
    pub fn avoid_stale_flow(&mut self, expected: &Expected, env: &Env<'_>, out: &mut Outbox<'_>) {
        let is_overdue = self.round != RoundNo::default() && env.now >= self.started + timing::STALE_AFTER;
        if self.mode == Mode::Confirm
            && is_overdue
            && has_own_flow(&self.prediction, env)
            && !std::mem::replace(&mut self.has_varied, true)
            && let Some(other) = other_flow(&self.prediction, &self.aim, expected, env)
        {
            self.settle_bill(out);
            (self.prediction, self.started) = (other, env.now);
            (self.seen, self.samples, self.told, self.twins) = Default::default();
        }
    }

    /// Charges the probes of the round that has just begun, each of this size.
    pub fn charge(&mut self, size: usize, env: &Env<'_>, out: &mut Outbox<'_>) {
        self.bill.charge(&self.prediction, self.burst, size, self.split(), env, out);
    }

    pub fn settle_bill(&mut self, out: &mut Outbox<'_>) {
        self.bill.settle(self.split(), out);
    }

    /// Sends twins with the round that has just begun, over the links that are in doubt. Returns how many frames.
    pub fn send_twins(&mut self, token: Token, env: &Env<'_>, out: &mut Outbox<'_>) -> usize {
        let is_overdue = !self.is_checked() && env.now >= self.started + timing::TWIN_AFTER;
        // A probe that need only come back gets one round to do so.
        let is_silent = self.is_checked()
            && self.seen.is_empty()
            && self.told == 0
            && (self.round != RoundNo::FIRST || self.prediction.proof != Some(Proof::Arrival));
        let has_stranger = self.seen.iter().any(|copy| !self.prediction.view.may_show(copy));
        let legs = [
            (Leg::In, is_overdue || is_silent || has_stranger),
            (Leg::Out, is_overdue || self.spoiled > 0 || has_stranger),
        ];
        let in_doubt =
            legs.into_iter().filter(|&(leg, is_in_doubt)| is_in_doubt || self.twins.is_awaited(leg));
        let legs: Vec<Leg> = in_doubt.map(|(leg, _)| leg).collect();
        legs.into_iter()
            .map(|leg| self.twins.send(leg, (token, self.round), &self.prediction, env, out))
            .sum()
    }

    pub fn twins(&mut self) -> &mut Twins {
        &mut self.twins
    }

    pub fn prediction(&self) -> &Prediction {
        &self.prediction
    }

    /// Its last round, and when that was sent.
    pub fn last_round(&self) -> (RoundNo, Time) {
        (self.round, self.sent)
    }

    /// Whether it still means what it did, after any changes since it began.
    pub fn still_holds(&mut self, expected: &Expected, env: &Env<'_>) -> bool {
        if !expected.is_certain() {
            return false;
        }
        let old = &mut self.prediction;
        let epoch = std::mem::replace(&mut old.epoch, expected.epoch());
        // Another change's confirmation only leaves fewer states that a change has to be told from.
        let is_same = if self.mode == Mode::Confirm {
            expected.has_only_confirmed_since(epoch)
        } else {
            epoch == old.epoch
        };
        // Time alone matters only to rules with timeouts.
        if is_same && !old.path.iter().any(|rule| rule.has_timeout()) {
            return true;
        }
        let Ok(new) = predict(&old.header, &self.aim, expected, env) else { return false };
        (old.route, old.former_route) = (new.route, new.former_route);
        (new.entry, &new.view, new.proof) == (old.entry, &old.view, old.proof)
            && (old.proof.is_none() || old.telltale.iter().all(|copy| new.telltale.contains(copy)))
    }

    /// Whether its rounds wait for path checks. Those of a probe that proves by arriving need none.
    pub fn is_checked(&self) -> bool {
        match self.mode {
            Mode::Single | Mode::Burst => false,
            Mode::Confirm => self.prediction.proof != Some(Proof::Arrival),
            Mode::Round | Mode::UntilPassed | Mode::Thorough => true,
        }
    }

    /// Whether its probe itself should come back.
    pub fn expects_return(&self, pace: &Pace, now: Time) -> bool {
        let is_likely = self.mode == Mode::Single || self.is_for_change() && pace.is_punctual(now);
        is_likely && self.prediction.proof == Some(Proof::Arrival)
    }

    fn is_for_change(&self) -> bool {
        self.mode == Mode::Confirm
    }

    /// Whether its next round is for a change that should have shown by arriving, and has not.
    pub fn looks_again(&self) -> bool {
        self.is_for_change() && !self.is_checked() && self.round != RoundNo::default()
    }

    /// Returns whether the present round's ways out have yet to be checked, as they now will be.
    pub fn begin_ways_out(&mut self) -> bool {
        std::mem::replace(&mut self.checked_out, self.round) != self.round
    }

    /// How many probes the next round has.
    pub fn next_burst(&self, pace: &Pace, env: &Env<'_>) -> u16 {
        let now = env.now;
        let rounds = match self.mode {
            Mode::Burst => return timing::WEIGHED_PROBES,
            _ if !self.is_checked() => return 1,
            // On a switch that has been neither late nor lossy, the first round is usually the last.
            Mode::Confirm if self.round == RoundNo::default() && pace.is_prompt(now) => 1,
            _ if self.samples == 0 => return 1,
            Mode::Confirm => ROUNDS_TO_CONFIRM,
            _ => ROUNDS_TO_ALARM,
        };
        self.silences(pace, env).div_ceil(rounds).min(MOST_IN_A_ROUND)
    }

    /// Whether it looks for a change through `TABLE` in Open vSwitch, which is done with one message before the next.
    pub fn is_direct(&self, env: &Env<'_>) -> bool {
        self.is_for_change() && self.prediction.way_in() == Entry::Table && env.abilities.has_flow_cache()
    }

    /// How many of its probes must stay away.
    fn silences(&self, pace: &Pace, env: &Env<'_>) -> u16 {
        let is_likely =
            self.is_direct(env) && !self.was_missed && pace.is_prompt(env.now) && pace.is_punctual(env.now);
        pace.silences().div_ceil(if is_likely { timing::DIRECT_SILENCE_SHARE } else { 1 })
    }

    /// One of its links is being checked, which is usually soon over.
    pub fn wait_for_links(&mut self, now: Time) -> Next {
        if now < *self.stopped_since.get_or_insert(now) + timing::LINK_PATIENCE {
            Next::Enter(State::Resting { until: now + timing::LINK_POLL })
        } else {
            Next::End(Ending::Void)
        }
    }

    /// Notes that the next round is being sent. Returns its number, and the state in which to wait for it.
    pub fn begin_round(&mut self, burst: u16, urgency: Urgency, pace: &Pace, now: Time) -> (RoundNo, State) {
        (self.round, self.burst, self.sent) = (self.round.next(), burst, now);
        self.stopped_since = None;
        if self.round == RoundNo::FIRST {
            self.started = now;
        }
        let state = if self.is_checked() {
            self.checking(Role::CheckIn.bit(), pace, now)
        } else if matches!(self.mode, Mode::Single | Mode::Burst) {
            State::Listening { until: timing::on_tick(now + pace.timeout()) }
        } else {
            let patience = if self.round == RoundNo::FIRST && pace.is_punctual(now) { 2 } else { 1 };
            let round_trip = (patience * pace.round_trip()).min(timing::LONGEST_URGENT_POLL);
            State::Resting { until: now + self.poll_pause(urgency, now).max(round_trip) }
        };
        (self.round, state)
    }

    pub fn checking(&self, awaited: u16, pace: &Pace, now: Time) -> State {
        State::Checking {
            awaited,
            until: now + pace.timeout() * (1 << self.spoiled.min(timing::SPOILED_DOUBLINGS)),
        }
    }

    fn poll_pause(&self, urgency: Urgency, now: Time) -> Time {
        timing::poll_pause(now - self.started, urgency == Urgency::Urgent)
    }

    /// Takes a copy of a probe that was sent in the round `of`.
    pub fn note_copy(&mut self, copy: Sighting, of: RoundNo, urgency: Urgency, now: Time) -> Next {
        let tells = self.mode == Mode::Confirm && self.prediction.telltale.contains(&copy);
        match self.prediction.proof {
            Some(Proof::Arrival) if tells => {
                // A copy from an older round was slow itself, which says nothing about the change.
                let is_recent = self.round.since(of).is_some_and(|age| age <= 1);
                self.told = i32::from(self.round.since(of).unwrap_or_default()) + 1;
                self.was_missed |= of != RoundNo::FIRST;
                let was_missed =
                    of.earlier_rounds() >= timing::LAG_MISSES && self.sent > self.started + timing::LAG;
                Next::End(if is_recent && was_missed { Ending::DoneLate } else { Ending::Done })
            }
            Some(Proof::Silence) if tells => {
                (self.samples, self.was_missed) = (0, true);
                self.told =
                    self.told.saturating_add((self.prediction.telltale.first() == Some(&copy)).into());
                Next::Enter(State::Resting { until: now + self.poll_pause(urgency, now) })
            }
            _ => {
                if !self.prediction.view.may_show(&copy) {
                    self.first_stray = Some(self.first_stray.map_or(of, |first| first.min(of)));
                }
                if !self.seen.contains(&copy) && self.seen.len() < SIGHTINGS {
                    self.seen.push(copy);
                }
                Next::Stay
            }
        }
    }

    /// The copies on links whose absence a round has to make sure of, each with the role of its path check.
    pub fn unseen(&self) -> impl Iterator<Item = (Role, &Sighting)> {
        let Prediction { telltale, view, .. } = &self.prediction;
        let others =
            view.forms.iter().flatten().filter(|copy| self.mode != Mode::Confirm && !telltale.contains(copy));
        let unseen = telltale
            .iter()
            .chain(others)
            .filter(|copy| copy.port != PortNo::CONTROLLER && !self.seen.contains(copy));
        (0..WAYS_OUT).map(Role::CheckOut).zip(unseen)
    }

    /// All of a round's path checks are back, so its probes count.
    pub fn complete_round(&mut self, pace: &Pace, env: &Env<'_>) -> Next {
        let now = env.now;
        self.spoiled = 0;
        self.samples = self.samples.saturating_add(self.burst);
        let has_passed = self.mode == Mode::UntilPassed
            && (!self.seen.is_empty() || self.prediction.proof == Some(Proof::Silence))
            && agrees(&self.prediction.view, &self.seen);
        let has_got_in = has_passed && !self.seen.is_empty();
        let doubts_link = self.twins.is_awaited(Leg::In) || self.twins.is_awaited(Leg::Out);
        let is_sure = has_got_in || !doubts_link && (has_passed || self.samples >= self.silences(pace, env));
        if is_sure || self.mode == Mode::Round {
            return Next::End(Ending::Done);
        }
        Next::Enter(State::Resting {
            until: if self.mode == Mode::Confirm { now } else { now + timing::ROUND_SPACING },
        })
    }

    /// One of a round's path checks is lost, so its probes do not count. Returns how many rounds in a row that is.
    pub fn spoil_round(&mut self) -> u8 {
        self.spoiled += 1;
        self.spoiled
    }
}
