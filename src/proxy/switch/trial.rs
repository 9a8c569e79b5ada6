//! Sending one probe until its result is sure.
//!
//! A probe that does not come back proves nothing by itself, so silence is measured in rounds. A round sends
//! some probes and then a control by the same way in. When that control is back, the switch has dealt with
//! the probes. It is then told to send each missing copy itself, which puts that control behind any real copy
//! on the way out. When those are back too, the probes are known not to be merely late, and the links and catch
//! rules are known to work. Enough such probes rule out random loss.

use std::collections::{BTreeSet, VecDeque};

use rustc_hash::FxHashMap;

use super::assess::{Aim, Check};
use super::flight::{Flights, Way};
use super::{Context, Switch};
use crate::model::PortNo;
use crate::packet;
use crate::probe::{Entry, Proof, Sighting, View};
use crate::proxy::marker::{Marker, Owner, Token};
use crate::proxy::tags::Source;
use crate::proxy::topology::Arrival;
use crate::proxy::{End, Evidence, Time, ms};

/// A marker's step is the round, above the frame's role: the probe, the control behind it, or one on the way out.
pub const ROLE_BITS: u16 = 4;
pub const PROBE: u16 = 0;
pub const INGRESS: u16 = 1;
const EGRESS: u16 = 2;
const EGRESS_CONTROLS: usize = 8;
/// A frame that only shows that the way out has drained.
const CHASER: u16 = 15;
/// Frames from rounds longer ago than this are ignored.
const ROUNDS_HEARD: u16 = 256;
/// The pause between the rounds that lead to an alarm. They then span more than a flow cache's delay.
const SPACING: Time = ms(25);
/// After this many rounds in a row whose controls were lost, nothing can be said.
const SPOILED: u8 = 5;
/// Monitoring timers fall on this grid, so that they share wake-ups.
pub const TICK: Time = ms(5);

/// A change that probes kept missing for this long shows that the data plane lags.
pub const LAG: Time = ms(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// One probe, and whatever comes back in time.
    Glance,
    /// Rounds until it is sure what comes back. Unless `thorough`, the expected copies coming back is enough.
    Measure { thorough: bool },
    /// Probes until the telltale copy comes back, or rounds until it surely does not.
    Confirm,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    /// Waiting for its time, or for its turn in the rate.
    Resting,
    Queued,
    Listening,
    /// Waiting for the controls with these roles.
    Controlling(u16),
}

pub struct Trial {
    pub aim: Aim,
    pub check: Check,
    pub mode: Mode,
    pub urgent: bool,
    pub seen: Vec<Sighting>,
    /// When the glance before it was sent, if a copy was missing from that.
    pub after_loss: Option<Time>,
    /// The probes whose rounds had all their controls back.
    pub samples: u16,
    epoch: u64,
    pub stage: Stage,
    due: Time,
    pub round: u16,
    /// The probes of this round, and when they were sent.
    pub burst: u16,
    pub sent: Time,
    pub started: Time,
    pub spoiled: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// It ran its course, and `seen` is its result.
    Done,
    /// The rules changed under it, or its controls were lost.
    Void,
}

impl Trial {
    pub fn evidence(&self) -> Evidence {
        self.check.entry.into()
    }

    pub fn is_as_expected(&self) -> bool {
        agrees(&self.check.expected, &self.seen)
    }

    /// Whether something came back that should not have.
    pub fn saw_stranger(&self) -> bool {
        self.seen.iter().any(|sighting| !self.check.expected.may_show(sighting))
    }
}

/// Whether some sightings, gathered over one or more probes, are what a view says.
pub fn agrees(view: &View, seen: &[Sighting]) -> bool {
    // A meter may drop or remark a copy, so only the ports say anything.
    if view.metered {
        return seen
            .iter()
            .all(|sighting| view.forms.iter().flatten().any(|copy| copy.port == sighting.port));
    }
    seen.iter().all(|sighting| view.may_show(sighting))
        && view.forms.iter().any(|form| form.iter().all(|copy| seen.contains(copy)))
}

#[derive(Default)]
pub struct Trials {
    pub all: FxHashMap<Token, Trial>,
    pub timers: BTreeSet<(Time, Token)>,
    /// Those that wait for their turn: monitoring, then urgent.
    pub queues: [VecDeque<Token>; 2],
    pub flights: Flights,
    /// Nothing is sent until this time, since one of the controller's changes is waiting for the air to clear.
    pub grounded_until: Time,
    /// Whether the sweep had the last monitoring turn.
    pub swept_last: bool,
}

impl Trials {
    pub fn set_timer(&mut self, token: Token, stage: Stage, due: Time) {
        if let Some(trial) = self.all.get_mut(&token) {
            self.timers.remove(&(trial.due, token));
            (trial.stage, trial.due) = (stage, due);
            self.timers.insert((due, token));
        }
    }

    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn hurry(&mut self, token: Token, now: Time) {
        if let Some(trial) = self.all.get_mut(&token).filter(|trial| !trial.urgent) {
            trial.urgent = true;
            if matches!(trial.stage, Stage::Resting | Stage::Queued) {
                self.set_timer(token, Stage::Resting, now);
            }
        }
    }
}

pub fn on_tick(time: Time) -> Time {
    let tick = TICK.as_micros() as u64;
    if time == Time::MAX { time } else { Time::from_micros((time.as_micros() as u64).next_multiple_of(tick)) }
}

impl Switch {
    pub(super) fn start_trial(
        &mut self,
        aim: Aim,
        check: Check,
        mode: Mode,
        urgent: bool,
        cx: &mut Context<'_>,
    ) -> Token {
        let (token, now) = (cx.io.markers.issue(Owner::Switch(self.dpid)), cx.io.now);
        let trial = Trial {
            aim,
            check,
            mode,
            urgent,
            seen: Vec::new(),
            after_loss: None,
            samples: 0,
            epoch: self.epoch,
            stage: Stage::Queued,
            due: now,
            round: 0,
            burst: 0,
            sent: now,
            started: now,
            spoiled: 0,
        };
        self.trials.all.insert(token, trial);
        self.trials.queues[usize::from(urgent)].push_back(token);
        token
    }

    /// Follows a glance with a measurement.
    pub(super) fn measure(&mut self, glance: Trial, cx: &mut Context<'_>) {
        let after_loss = !glance.is_as_expected() && !glance.saw_stranger();
        let thorough = glance.saw_stranger() || glance.check.proof != Some(Proof::Arrival) && !after_loss;
        let token = self.start_trial(glance.aim, glance.check, Mode::Measure { thorough }, false, cx);
        if let Some(trial) = self.trials.all.get_mut(&token) {
            trial.after_loss = after_loss.then_some(glance.sent);
        }
    }

    pub(super) fn cancel_trial(&mut self, token: Token, cx: &mut Context<'_>) -> Option<Trial> {
        let trial = self.trials.all.remove(&token)?;
        self.trials.timers.remove(&(trial.due, token));
        cx.io.markers.retire(token);
        if self.trials.all.is_empty() {
            self.trials.all.shrink_to(3);
        }
        Some(trial)
    }

    pub(super) fn end_trial(&mut self, token: Token, ending: Ending, cx: &mut Context<'_>) {
        let ending =
            if ending == Ending::Done && self.still_holds(token, cx) { ending } else { Ending::Void };
        let Some(trial) = self.cancel_trial(token, cx) else { return };
        match trial.aim.clone() {
            Aim::Confirm(id) => self.confirmation_ended(id, &trial, ending, cx),
            Aim::Inquire => self.inquiry.observe(token, trial, ending),
            Aim::Mended(subject) => self.recheck_ended(&subject, trial, ending, cx),
            Aim::CountNew(_) => {}
            Aim::Present(rule) | Aim::Above(rule, _) | Aim::Count(rule) => {
                self.watch_ended(&rule, trial, ending, cx)
            }
        }
    }

    /// Whether a trial still means what it did, after any changes since it began.
    pub(super) fn still_holds(&mut self, token: Token, cx: &Context<'_>) -> bool {
        let Some(trial) = self.trials.all.get(&token).filter(|_| self.is_certain()) else {
            return false;
        };
        // Time alone matters only to rules with timeouts.
        if trial.epoch == self.epoch && !trial.check.path.iter().any(|rule| rule.has_timeout()) {
            return true;
        }
        let old = &trial.check;
        let same = |new: &Check| {
            (new.entry, &new.expected, new.proof) == (old.entry, &old.expected, old.proof)
                && (old.proof.is_none() || old.telltale.iter().all(|copy| new.telltale.contains(copy)))
        };
        let holds = self.assess(&old.header, &trial.aim, cx).is_ok_and(|new| same(&new));
        if let Some(trial) = self.trials.all.get_mut(&token) {
            trial.epoch = self.epoch;
        }
        holds
    }

    pub(super) fn time_out_trials(&mut self, cx: &mut Context<'_>) {
        while let Some(&(due, token)) = self.trials.timers.first()
            && due <= cx.io.now
        {
            self.trials.timers.pop_first();
            let Some(trial) = self.trials.all.get_mut(&token) else { continue };
            match trial.stage {
                Stage::Resting | Stage::Queued => {
                    trial.stage = Stage::Queued;
                    self.trials.queues[usize::from(trial.urgent)].push_back(token);
                }
                Stage::Listening => self.end_trial(token, Ending::Done, cx),
                Stage::Controlling(roles) => self.spoil_round(token, roles, cx),
            }
        }
    }

    /// Takes a frame of one of this switch's trials, wherever it came back.
    pub fn arrival(&mut self, arrival: Arrival, cx: &mut Context<'_>) {
        let Arrival { at, marker: Marker { token, step }, header, caught } = arrival;
        let Some(trial) = self.trials.all.get_mut(&token) else {
            return self.sentinel_arrival(token, step, &header, cx);
        };
        let (round, role, now) = (step >> ROLE_BITS, step % (1 << ROLE_BITS), cx.io.now);
        let age = trial.round.wrapping_sub(round) % (1 << (16 - ROLE_BITS));
        let port = match cx.topology.peer(at) {
            _ if age > ROUNDS_HEARD => return,
            _ if at.dpid == self.dpid && at.port == trial.check.header.in_port() => PortNo::CONTROLLER,
            // A copy that a neighbour's own rules sent is a leak, and may have been rewritten there.
            Some(peer) if peer.dpid == self.dpid && caught != Some(false) => peer.port,
            _ => return,
        };
        self.counters.probes_seen += 1;
        cx.topology.note_crossing(End { dpid: self.dpid, port });
        if role <= INGRESS
            && trial.check.entry == Entry::Wire
            && let Some(peer) = cx.topology.peer(End { dpid: self.dpid, port: trial.check.header.in_port() })
        {
            if role == INGRESS {
                self.trials.flights.enter(token, round);
            }
            cx.topology.note_crossing(peer);
        }
        let exit = Way::of(&trial.check).exit;
        if exit.is_none_or(|exit| exit == port) {
            // A round trip longer than the window's timeout is no longer among the flights.
            if let Some(took) =
                self.trials.flights.land(token, round, now).or((age == 0).then(|| now - trial.sent))
            {
                self.pace.note_round_trip(took);
            }
        } else if let (INGRESS, Some(exit)) = (role, exit)
            && !matches!(trial.stage, Stage::Controlling(_))
        {
            let marker = cx.io.markers.write(Marker { token, step: round << ROLE_BITS | CHASER });
            cx.io.send_frame(
                self.dpid,
                PortNo::CONTROLLER,
                exit,
                cx.settings.tags.lldp(Source::Discovery, marker),
            );
            self.counters.probes_sent += 1;
        }
        if role != PROBE {
            if let (0, Stage::Controlling(roles)) = (age, trial.stage)
                && roles >> role & 1 == 1
            {
                self.control_arrived(token, role, roles & !(1 << role), cx);
            }
            return;
        }
        if port == PortNo::CONTROLLER && caught == Some(true) {
            // A catch rule for this switch's new colour has yet to leave its data plane.
            return self.end_trial(token, Ending::Void, cx);
        }
        // A copy that was expected to go unseen may be caught all the same, by rules that we do not yet rely on.
        if trial.check.expected.leaks && !self.site.shows(port, &header) {
            return;
        }
        let sighting = Sighting { port, header };

        let tells = trial.check.telltale.contains(&sighting);
        match (trial.mode, trial.check.proof) {
            (Mode::Confirm, Some(Proof::Arrival)) if tells => {
                if let (Aim::Confirm(id), true) =
                    (&trial.aim, round > 2 && age < 2 && trial.sent > trial.started + LAG)
                    && let Some(doubt) = self.pending.get(*id)
                {
                    self.pace.note_lag(now - doubt.sent, now);
                }
                self.end_trial(token, Ending::Done, cx);
            }
            (Mode::Confirm, Some(Proof::Silence)) if tells => {
                trial.samples = 0;
                let due = now + poll_pause(trial, now);
                self.trials.set_timer(token, Stage::Resting, due);
            }
            _ if !trial.seen.contains(&sighting) && trial.seen.len() < 1024 => trial.seen.push(sighting),
            _ => {}
        }
    }

    /// The copies on links whose absence a round has to make sure of.
    fn unseen(trial: &Trial) -> impl Iterator<Item = &Sighting> {
        let expected = trial.check.expected.forms.iter().flatten().filter(|_| trial.mode != Mode::Confirm);
        let copies =
            trial.check.telltale.iter().chain(expected.filter(|copy| !trial.check.telltale.contains(copy)));
        copies
            .filter(|copy| copy.port != PortNo::CONTROLLER && !trial.seen.contains(copy))
            .take(EGRESS_CONTROLS)
    }

    fn control_arrived(&mut self, token: Token, role: u16, mut awaited: u16, cx: &mut Context<'_>) {
        let now = cx.io.now;
        let Some(trial) = self.trials.all.get_mut(&token) else { return };
        self.pace.note(false, trial.sent, now);
        if role == INGRESS {
            for (role, copy) in (EGRESS..).zip(Self::unseen(trial)) {
                let marker = cx.io.markers.write(Marker { token, step: trial.round << ROLE_BITS | role });
                // A copy that cannot be built spoils the round, as one that is lost does.
                if let Ok(frame) = packet::build(&copy.header, &marker) {
                    cx.io.send_frame(self.dpid, PortNo::CONTROLLER, copy.port, frame);
                }
                if let Some(peer) = cx.topology.peer(End { dpid: self.dpid, port: copy.port }) {
                    cx.topology.spend_meter(peer.dpid, 1.0);
                }
                self.pace.spend(trial.urgent, 1);
                self.counters.probes_sent += 1;
                awaited |= 1 << role;
            }
        }
        if awaited != 0 {
            let due = if role == INGRESS {
                now + self.pace.timeout() * (1 << trial.spoiled.min(3))
            } else {
                trial.due
            };
            return self.trials.set_timer(token, Stage::Controlling(awaited), due);
        }
        trial.spoiled = 0;
        trial.samples += trial.burst;
        let satisfied = trial.mode == Mode::Measure { thorough: false }
            && (!trial.seen.is_empty() || trial.check.proof == Some(Proof::Silence))
            && trial.is_as_expected();
        if satisfied || trial.samples >= self.pace.silences() {
            return self.end_trial(token, Ending::Done, cx);
        }
        let due = if trial.mode == Mode::Confirm { now } else { now + SPACING };
        self.trials.set_timer(token, Stage::Resting, due);
    }

    fn spoil_round(&mut self, token: Token, roles: u16, cx: &mut Context<'_>) {
        let Some(trial) = self.trials.all.get_mut(&token) else { return };
        self.pace.note(true, trial.sent, cx.io.now);
        self.counters.probes_lost += 1;
        trial.spoiled += 1;
        if trial.spoiled == SPOILED / 2 + 1 {
            let ingress = cx.topology.peer(End { dpid: self.dpid, port: trial.check.header.in_port() });
            let egress = Self::unseen(trial).map(|copy| End { dpid: self.dpid, port: copy.port });
            let ends: Vec<End> =
                if roles == 1 << INGRESS { ingress.into_iter().collect() } else { egress.collect() };
            ends.into_iter().for_each(|end| cx.topology.doubt(end, cx.io));
        }
        if trial.spoiled >= SPOILED {
            self.end_trial(token, Ending::Void, cx);
        } else {
            self.trials.set_timer(token, Stage::Resting, cx.io.now);
        }
    }
}

/// The pause before a change is looked for again. It grows slowly, so that a slow switch is not flooded.
pub fn poll_pause(trial: &Trial, now: Time) -> Time {
    let age = now - trial.started;
    if trial.urgent { (age / 64).clamp(ms(2), ms(250)) } else { (age / 2).clamp(ms(50), ms(1000)) }
}
