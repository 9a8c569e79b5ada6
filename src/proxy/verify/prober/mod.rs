//! Sending probes, as the rates, the meters and the frames in flight allow, and gathering what comes back.
//!
//! A user [`start`](Prober::start)s a measurement. The verifier later gets it back as [`Measured`], and gives it to
//! whoever its aim names. The prober knows nothing of those users.
//!
//! | Part | It owns |
//! |---|---|
//! | `measurement` | One probe's rounds, and what was seen. It says why silence can be trusted. |
//! | `twins`, `bill` | Whether its links carry its frame. Its share of the switches' counters. |
//! | `cached` | Which probes a flow cache holds. |
//! | `schedule` | Each measurement's state, timer and place in a queue. |
//! | `window` | The rounds in flight. |
//! | `pace`, `throttle` | The routine rate, and what has been learned of loss, round trip and lag. The urgent rate. |

mod bill;
mod cached;
mod measurement;
mod pace;
mod schedule;
mod step;
#[cfg(test)]
mod tests;
mod throttle;
mod twins;
mod window;

use std::collections::{BTreeSet, VecDeque};

pub use measurement::{Ending, Measured, Mode};
pub use pace::{Pace, Urgency};

use super::env::Env;
use super::expected::{Expected, Passing, Request};
use super::outbox::Outbox;
use super::predict::{Aim, Prediction};
use super::route::Route;
use super::timing;
use crate::model::{Command, Dpid, PortNo};
use crate::packet;
use crate::probe::Sighting;
use crate::proxy::marker::Token;
use crate::proxy::time::Time;
use crate::proxy::topology::{self, Arrival};
use cached::Cached;
use measurement::{Measurement, Next, State};
use schedule::Schedule;
use step::{Role, RoundNo};
use throttle::Throttle;
use window::{Round, Sign, Way, Window};

/// Totals of probes and path checks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    pub sent: u64,
    pub seen: u64,
    /// Those that should have come back and did not, with no fault to explain it.
    pub lost: u64,
}

#[derive(Default)]
pub struct Prober {
    schedule: Schedule,
    window: Window,
    pace: Pace,
    throttle: Throttle,
    cached: Cached,
    counts: Counts,
    /// Nothing is sent until this time, since one of the controller's changes is waiting for the probes in flight.
    held_until: Time,
    ended: VecDeque<Measured>,
    strays: BTreeSet<PortNo>,
}

/// What users do.
impl Prober {
    pub fn pace(&self) -> &Pace {
        &self.pace
    }

    pub fn counts(&self) -> Counts {
        self.counts
    }

    /// The ingress ports of the open faults' probes since the last call. Rules that they stray to take them for traffic.
    pub fn take_strays(&mut self) -> BTreeSet<PortNo> {
        std::mem::take(&mut self.strays)
    }

    pub fn under_way(&self) -> usize {
        self.schedule.len()
    }

    pub fn start(
        &mut self,
        aim: Aim,
        prediction: Prediction,
        mode: Mode,
        urgency: Urgency,
        out: &mut Outbox<'_>,
    ) -> Token {
        let token = out.issue_token();
        if matches!(aim, Aim::Mended(_)) {
            self.strays.insert(prediction.header.in_port());
        }
        self.schedule.add(token, Measurement::new(aim, prediction, mode), urgency);
        token
    }

    /// Makes sure of what a single probe showed.
    pub fn follow_up(&mut self, single: Measured, out: &mut Outbox<'_>) {
        self.schedule.add(out.issue_token(), Measurement::following(single), Urgency::Routine);
    }

    /// Whether a probe that should be dropped is better sent to `TABLE`, since no cached flow could show otherwise.
    pub fn would_only_cache_a_drop(&mut self, prediction: &Prediction, env: &Env<'_>) -> bool {
        env.abilities.has_flow_cache()
            && prediction.view.forms.iter().all(Vec::is_empty)
            && !self.cached.holds(&prediction.header, env.now)
    }

    pub fn is_cached(&mut self, prediction: &Prediction, now: Time) -> bool {
        self.cached.holds(&prediction.header, now)
    }

    pub fn hurry(&mut self, token: Token) {
        self.schedule.hurry(token);
    }

    pub fn cancel(&mut self, token: Token, out: &mut Outbox<'_>) {
        self.schedule.remove(token).into_iter().for_each(|mut measurement| measurement.settle_bill(out));
        out.retire_token(token);
    }

    /// Learns from a monitoring measurement that has passed. If it was needed at all, the probe before it was lost.
    pub fn note_passed(&mut self, measured: &Measured, now: Time) {
        let is_lost = measured.after_loss.is_some();
        if is_lost || !measured.seen.is_empty() {
            self.pace.note_fate(is_lost, measured.after_loss.unwrap_or(measured.sent), now);
            self.counts.lost += u64::from(is_lost);
        }
    }

    /// Notes that a change sent `took` ago has only just gone live.
    pub fn note_lag(&mut self, took: Time, now: Time) {
        self.pace.note_lag(took, now);
    }

    /// Counts a frame that was sent outside any measurement.
    pub fn count_sent(&mut self) {
        self.counts.sent += 1;
    }

    pub fn count_seen(&mut self) {
        self.counts.seen += 1;
    }
}

/// Sending.
impl Prober {
    pub fn has_queued(&self, urgency: Urgency) -> bool {
        self.schedule.has_queued(urgency)
    }

    /// When the rate and the window allow the next round.
    pub fn ready_at(&mut self, urgency: Urgency, expected: &Expected, env: &Env<'_>) -> Time {
        let under_way = |token| self.schedule.get(token).is_some();
        self.throttle.judge(self.pace.timeout(), self.pace.background(), under_way, env.now);
        let urgent_rate = self.throttle.rate(env.settings.barriers.probe_rate);
        let most =
            self.pace.most_in_flight(urgent_rate, env.abilities.has_flow_cache() && self.window.is_direct());
        let room = self.window.ready_at(most, self.pace.timeout(), env.now).max(self.held_until);
        let turn = self.pace.ready_at(urgency, expected.records().len(), urgent_rate, env);
        if urgency == Urgency::Urgent && turn > room.max(env.now) {
            self.throttle.note_wait(most);
        }
        turn.max(room)
    }

    /// When the sweep may send its next batch, if it has used up the last.
    pub fn next_batch(&mut self, env: &Env<'_>) -> Option<Time> {
        self.pace.next_batch(env)
    }

    /// Sends the urgent rounds that may go now, and returns when there are more.
    pub fn send_urgent(&mut self, expected: &Expected, env: &Env<'_>, out: &mut Outbox<'_>) -> Option<Time> {
        while self.has_queued(Urgency::Urgent) {
            let ready = self.ready_at(Urgency::Urgent, expected, env);
            if ready > env.now {
                return Some(ready);
            }
            self.send_next(Urgency::Urgent, expected, env, out);
            if env.effort.is_overspent() {
                return Some(env.now);
            }
        }
        None
    }

    /// Sends the measurement that was started last, ahead of any that are queued.
    pub fn send_newest(
        &mut self,
        urgency: Urgency,
        expected: &Expected,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) {
        self.schedule.promote_newest(urgency);
        self.send_next(urgency, expected, env, out);
    }

    /// Sends a round of the measurement whose turn it is. The caller has asked [`Prober::ready_at`].
    pub fn send_next(&mut self, urgency: Urgency, expected: &Expected, env: &Env<'_>, out: &mut Outbox<'_>) {
        let Some(token) = self.schedule.pop(urgency) else { return };
        let next = self.send_round(token, urgency, expected, env, out);
        self.advance(token, next, expected, env, out);
    }

    fn send_round(
        &mut self,
        token: Token,
        urgency: Urgency,
        expected: &Expected,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) -> Next {
        let Some(measurement) = self.schedule.get_mut(token).map(|next| &mut next.measurement) else {
            return Next::Stay;
        };
        if !measurement.still_holds(expected, env) {
            return Next::End(Ending::Void);
        } else if !are_links_open(measurement.prediction(), env) {
            return measurement.wait_for_links(env.now);
        }
        measurement.avoid_stale_flow(expected, env, out);
        let (now, is_checked, burst) =
            (env.now, measurement.is_checked(), measurement.next_burst(&self.pace, env));
        let check_ready = if is_checked { out.meter_ready_at(env.dpid, 1.0, env) } else { now };
        let ready = check_ready.max(meters_ready_at(measurement.prediction(), 1.0, env, out));
        if ready > now {
            return Next::Enter(State::Resting { until: ready });
        }
        if measurement.looks_again() {
            self.pace.note_miss(now);
        }
        let (number, state) = measurement.begin_round(burst, urgency, &self.pace, now);
        let prediction = measurement.prediction();
        let Ok(frame) =
            packet::build(&prediction.header, &out.marker(token, step::write(number, Role::Probe)))
        else {
            return Next::End(Ending::Void);
        };
        let cost =
            f64::from(burst) * if urgency == Urgency::Urgent { timing::URGENT_METER_COST } else { 1.0 };
        receivers(prediction, env).for_each(|dpid| out.spend_meter(dpid, cost, env));
        let (way, in_port) = (Way::of(prediction), prediction.header.in_port());
        if env.abilities.has_flow_cache() && way.entrance.is_some() {
            self.cached.note(&prediction.header, now);
        }
        measurement.charge(frame.len(), env, out);
        for frame in std::iter::repeat_n(frame, burst.into()) {
            out.send_in(way.entrance.and_then(|port| env.peer(port)), in_port, frame, true);
        }
        let (twins, is_direct) = (measurement.send_twins(token, env, out), measurement.is_direct(env));
        let sign = if measurement.expects_return(&self.pace, now) { Sign::Probe } else { Sign::None };
        let wants_check = is_checked || sign == Sign::None && self.window.wants_path_check(way);
        self.window.add(Round { token, number, way, frames: burst.into(), sign, sent: now });
        self.pace.spend(urgency, usize::from(burst) + usize::from(is_checked) + twins);
        self.counts.sent += u64::from(burst) + twins as u64;
        if wants_check {
            self.check_way_in(token, number, env, out);
        }
        // The probes have been dealt with by the time that the next PacketOut is, so the ways out need not wait.
        if is_checked && is_direct {
            let awaited = Role::CheckIn.bit() | self.check_ways_out(token, env, out);
            return state
                .deadline()
                .map_or(Next::Stay, |until| Next::Enter(State::Checking { awaited, until }));
        }
        Next::Enter(state)
    }

    /// Sends a path check behind a round, by the same way in.
    fn check_way_in(&mut self, token: Token, round: RoundNo, env: &Env<'_>, out: &mut Outbox<'_>) {
        let Some(prediction) = self.schedule.get(token).map(|scheduled| scheduled.measurement.prediction())
        else {
            return;
        };
        let frame = path_check(env.dpid, (token, round), Role::CheckIn, env, out);
        let neighbour = Way::of(prediction).entrance.and_then(|port| env.peer(port));
        out.send_in(neighbour, prediction.header.in_port(), frame, false);
        out.spend_meter(env.dpid, 1.0, env);
        self.window.add_path_check(token, round);
        self.throttle.note_check_sent((token, round, Role::CheckIn), env.now);
        self.counts.sent += 1;
    }

    /// Sends a path check in the place of each copy that is missing, once in a round. Returns their roles' bits.
    fn check_ways_out(&mut self, token: Token, env: &Env<'_>, out: &mut Outbox<'_>) -> u16 {
        let Some(scheduled) = self.schedule.get_mut(token) else { return 0 };
        let (urgency, measurement) = (scheduled.urgency(), &mut scheduled.measurement);
        let (is_due, (round, _), mut ways_out) = (measurement.begin_ways_out(), measurement.last_round(), 0);
        for (role, copy) in measurement.unseen().filter(|_| is_due) {
            // A path check that cannot be built spoils the round, as one that is lost does.
            if let Ok(frame) = packet::build(&copy.header, &out.marker(token, step::write(round, role))) {
                out.send_over_link(env.end(copy.port), frame);
            }
            if let Some(peer) = env.peer(copy.port) {
                out.spend_meter(peer.dpid, 1.0, env);
            }
            self.throttle.note_check_sent((token, round, role), env.now);
            self.pace.spend(urgency, 1);
            self.counts.sent += 1;
            ways_out |= role.bit();
        }
        ways_out
    }

    /// Whether no request would have to wait, whatever it is.
    #[inline]
    pub fn is_clear(&self, now: Time) -> bool {
        self.held_until.is_zero()
            && self.window.inbound(timing::inbound_timeout(self.pace.round_trip()), now).next().is_none()
    }

    /// Until when a request has to wait for a probe on its way in, which it could otherwise send astray. No more
    /// probes are sent meanwhile.
    pub fn hold_for(&mut self, request: &Passing<'_>, env: &Env<'_>, out: &mut Outbox<'_>) -> Option<Time> {
        let timeout = timing::inbound_timeout(self.pace.round_trip());
        // The newest at each entrance will do, since frames keep their order on a link.
        let (mut entrances, mut unchecked, mut until) = (Vec::new(), Vec::new(), None);
        for round in self.window.inbound(timeout, env.now) {
            let Some(scheduled) = self.schedule.get(round.token) else { continue };
            if !entrances.contains(&round.way.entrance)
                && could_divert(request.request(), scheduled.measurement.prediction())
            {
                entrances.push(round.way.entrance);
                unchecked.extend((round.sign != Sign::PathCheck).then_some((
                    round.token,
                    round.number,
                    scheduled.urgency(),
                )));
                until = until.max(Some(round.sent + timeout));
            }
        }
        // The probe may be silent by right, so a path check follows it to end the wait.
        for (token, round, urgency) in unchecked {
            self.check_way_in(token, round, env, out);
            self.pace.spend(urgency, 1);
        }
        self.held_until = until.unwrap_or_default();
        until
    }
}

/// What comes back, and what does not.
impl Prober {
    pub fn owns(&self, token: Token) -> bool {
        self.schedule.get(token).is_some()
    }

    /// The next measurement that has ended.
    pub fn poll_ended(&mut self) -> Option<Measured> {
        self.ended.pop_front()
    }

    pub fn next_deadline(&self) -> Option<Time> {
        self.schedule.next_deadline()
    }

    fn advance(
        &mut self,
        token: Token,
        next: Next,
        expected: &Expected,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) {
        match next {
            Next::Stay => {}
            Next::Enter(state) => self.schedule.set_state(token, state),
            Next::End(ending) => {
                let Some(mut measurement) = self.schedule.remove(token) else { return };
                out.retire_token(token);
                measurement.settle_bill(out);
                let holds = ending != Ending::Void && measurement.still_holds(expected, env);
                let measured = measurement.end(token, if holds { ending } else { Ending::Void });
                if holds
                    && matches!(measured.mode, Mode::UntilPassed | Mode::Thorough)
                    && !measured.is_as_expected()
                {
                    out.write_off(&measured.prediction.route);
                }
                if measured.was_missed {
                    self.pace.note_miss(env.now);
                }
                self.ended.push_back(measured);
            }
        }
    }

    /// Deals with one measurement whose deadline has come, and returns whether there was one.
    pub fn time_out_one(&mut self, expected: &Expected, env: &Env<'_>, out: &mut Outbox<'_>) -> bool {
        let Some((token, state)) = self.schedule.overdue(env.now) else { return false };
        let next = match state {
            State::Queued | State::Resting { .. } => Next::Enter(State::Queued),
            State::Listening { .. } => Next::End(Ending::Done),
            State::Checking { awaited, .. } => self.lose_path_check(token, awaited, env, out),
        };
        self.advance(token, next, expected, env, out);
        true
    }

    fn lose_path_check(&mut self, token: Token, awaited: u16, env: &Env<'_>, out: &mut Outbox<'_>) -> Next {
        let Some(measurement) = self.schedule.get_mut(token).map(|lost| &mut lost.measurement) else {
            return Next::Stay;
        };
        self.pace.note_fate(true, measurement.last_round().1, env.now);
        self.counts.lost += 1;
        let spoiled = measurement.spoil_round();
        if spoiled == timing::SPOILED_TO_RECHECK {
            let recheck = |from| out.links(topology::Request::Recheck(from));
            if awaited == Role::CheckIn.bit() {
                env.peer(measurement.prediction().header.in_port()).into_iter().for_each(recheck);
            } else {
                measurement.unseen().map(|(_, copy)| env.end(copy.port)).for_each(recheck);
            }
        }
        if spoiled >= timing::SPOILED_TO_GIVE_UP {
            Next::End(Ending::Void)
        } else {
            Next::Enter(State::Queued)
        }
    }

    /// Takes a frame of one of its measurements, wherever it came back.
    pub fn arrival(&mut self, arrival: Arrival, expected: &Expected, env: &Env<'_>, out: &mut Outbox<'_>) {
        let (token, (round, role)) = (arrival.marker.token, step::read(arrival.marker.step));
        if matches!(role, Role::Twin(_) | Role::TwinCheck(_)) {
            let next = self.note_twin(token, role, &arrival, out);
            return self.advance(token, next, expected, env, out);
        }
        let Some(scheduled) = self.schedule.get(token) else { return };
        let (state, prediction) = (scheduled.state(), scheduled.measurement.prediction());
        let (last_round, last_sent) = scheduled.measurement.last_round();
        let (Some(age), Some(port)) = (last_round.since(round), exit_port(&arrival, prediction, env)) else {
            return;
        };
        let way = Way::of(prediction);
        self.counts.seen += 1;
        let is_charged =
            prediction.former_route.iter().chain([&prediction.route]).any(|route| route.leaves_by(port));
        if role == Role::Probe && port != PortNo::CONTROLLER && !is_charged {
            out.charge(&Route::of_copy(port, env), 1, arrival.size);
        }

        let entrance = way
            .entrance
            .filter(|_| matches!(role, Role::Probe | Role::CheckIn))
            .and_then(|port| env.peer(port));
        for from in entrance.into_iter().chain([env.end(port)]).filter(|&from| env.links.has_misses(from)) {
            out.links(topology::Request::Crossed(from));
        }
        if role != Role::Probe {
            self.throttle.note_check_back((token, round, role));
        }
        if role == Role::CheckIn && entrance.is_some() {
            self.window.note_entered(token, round);
        }
        match way.exit.filter(|&exit| exit != port) {
            None => {
                let in_flight = self.window.frames();
                // A round that took longer than the window's timeout is no longer in the window.
                let took = self
                    .window
                    .note_returned(token, round, env.now)
                    .or((age == 0).then(|| env.now - last_sent));
                took.into_iter().for_each(|took| self.pace.note_round_trip(took));
                self.throttle.note_returned(in_flight - self.window.frames(), self.pace.quickest(), env.now);
            }
            // This round will check no way out, so only a frame sent there now can show that it has drained.
            Some(exit) if role == Role::CheckIn && !matches!(state, State::Checking { .. }) => {
                let frame = path_check(
                    env.peer(exit).map_or(env.dpid, |peer| peer.dpid),
                    (token, round),
                    Role::Drain,
                    env,
                    out,
                );
                out.send_over_link(env.end(exit), frame);
                self.throttle.note_check_sent((token, round, Role::Drain), env.now);
                self.counts.sent += 1;
            }
            Some(_) => {}
        }

        let next = match (role, state) {
            (Role::Probe, _) => self.note_copy(
                token,
                round,
                Sighting { port, header: arrival.header },
                arrival.caught.unwrap_or_else(|| env.links.is_warming(env.dpid)),
                expected,
                env.now,
            ),
            (_, State::Checking { awaited, until }) if age == 0 && awaited & role.bit() != 0 => {
                self.note_path_check(token, role, awaited & !role.bit(), until, env, out)
            }
            _ => Next::Stay,
        };
        self.advance(token, next, expected, env, out);
    }

    fn note_twin(&mut self, token: Token, role: Role, arrival: &Arrival, out: &mut Outbox<'_>) -> Next {
        let Some(twins) = self.schedule.get_mut(token).map(|scheduled| scheduled.measurement.twins()) else {
            return Next::Stay;
        };
        self.counts.seen += 1;
        match role {
            Role::Twin(leg) => twins.note_twin(leg, &arrival.header),
            Role::TwinCheck(leg) => {
                if let Some(from) = twins.note_check(leg, self.pace.silences()) {
                    out.links(topology::Request::Filters(from));
                    return Next::End(Ending::Void);
                }
            }
            _ => {}
        }
        Next::Stay
    }

    fn note_copy(
        &mut self,
        token: Token,
        round: RoundNo,
        copy: Sighting,
        may_be_caught: bool,
        expected: &Expected,
        now: Time,
    ) -> Next {
        let Some(scheduled) = self.schedule.get_mut(token) else { return Next::Stay };
        if copy.port == PortNo::CONTROLLER && may_be_caught {
            // The switch has changed colour, and its own catch rule for the new one is still in its data plane.
            return Next::End(Ending::Void);
        }
        // A copy that was expected to go unseen may be caught all the same, by rules that we do not yet rely on.
        if scheduled.measurement.prediction().view.leaks
            && !expected.surroundings().shows(copy.port, &copy.header)
        {
            return Next::Stay;
        }
        let urgency = scheduled.urgency();
        scheduled.measurement.note_copy(copy, round, urgency, now)
    }

    /// Takes a path check of the present round. Others may still be `awaited`, `until` some time.
    fn note_path_check(
        &mut self,
        token: Token,
        role: Role,
        awaited: u16,
        until: Time,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) -> Next {
        let ways_out = if role == Role::CheckIn { self.check_ways_out(token, env, out) } else { 0 };
        let Some(measurement) = self.schedule.get_mut(token).map(|it| &mut it.measurement) else {
            return Next::Stay;
        };
        self.pace.note_fate(false, measurement.last_round().1, env.now);
        match (ways_out, awaited) {
            (0, 0) => measurement.complete_round(&self.pace, env),
            (0, _) => Next::Enter(State::Checking { awaited, until }),
            _ => Next::Enter(measurement.checking(ways_out, &self.pace, env.now)),
        }
    }
}

/// The switches through whose PacketIn meters a probe's copies come back.
fn receivers<'a>(prediction: &'a Prediction, env: &'a Env<'_>) -> impl Iterator<Item = Dpid> + 'a {
    let copies = prediction.view.forms.first().into_iter().flatten();
    copies.map(|copy| env.peer(copy.port).map_or(env.dpid, |peer| peer.dpid))
}

/// When all of those meters have room for `wanted` more PacketIns.
pub fn meters_ready_at(prediction: &Prediction, wanted: f64, env: &Env<'_>, out: &mut Outbox<'_>) -> Time {
    receivers(prediction, env).map(|dpid| out.meter_ready_at(dpid, wanted, env)).fold(env.now, Time::max)
}

fn path_check(
    to: Dpid,
    (token, round): (Token, RoundNo),
    role: Role,
    env: &Env<'_>,
    out: &Outbox<'_>,
) -> Vec<u8> {
    env.links.hail(to, out.marker(token, step::write(round, role)))
}

/// Whether a probe may still cross its links. One may have come into doubt since the probe was predicted.
fn are_links_open(prediction: &Prediction, env: &Env<'_>) -> bool {
    let mut copies = prediction.view.forms.iter().flatten().chain(&prediction.telltale);
    Way::of(prediction).entrance.is_none_or(|port| env.links.can_inject(env.end(port)))
        && copies.all(|copy| copy.port == PortNo::CONTROLLER || env.links.can_catch(env.end(copy.port)))
}

/// The port by which a frame that has come back left the switch, unless it is no evidence of that.
fn exit_port(arrival: &Arrival, prediction: &Prediction, env: &Env<'_>) -> Option<PortNo> {
    if arrival.at == env.end(prediction.header.in_port()) {
        return Some(PortNo::CONTROLLER);
    }
    // A copy that a neighbour's own rules sent us is a leak, and may have been rewritten there.
    env.links
        .peer(arrival.at)
        .filter(|peer| peer.dpid == env.dpid && arrival.caught != Some(false))
        .map(|peer| peer.port)
}

/// Whether a request could change what becomes of a probe.
fn could_divert(request: &Request, prediction: &Prediction) -> bool {
    match request {
        Request::Flow(request) if request.command == Command::Add => {
            let rule = &request.rule;
            prediction.steps.iter().any(|step| step.table == rule.table && rule.matches.matches(&step.header))
        }
        Request::Flow(request) => prediction.path.iter().any(|rule| request.filter().takes(rule)),
        Request::Meter(_) => false,
        Request::Group(_) | Request::Unknown => true,
    }
}
