//! Sending the rounds of trials, as the rates, the meters and the frames in flight allow.

use super::assess::Check;
use super::flight::{Flight, Way};
use super::request::{Passing, Request};
use super::trial::{Ending, INGRESS, Mode, PROBE, ROLE_BITS, Stage, Trial, on_tick, poll_pause};
use super::{Context, Switch};
use crate::model::{Command, PortNo};
use crate::packet;
use crate::probe::{Entry, Proof};
use crate::proxy::marker::Marker;
use crate::proxy::tags::Source;
use crate::proxy::{End, Time};

impl Switch {
    fn may_send_at(&mut self, urgent: bool, cx: &Context<'_>) -> Time {
        let room = self.trials.flights.ready_at(self.pace.most_in_flight(cx), self.pace.timeout(), cx.io.now);
        self.pace.ready_at(urgent, self.ledger.len(), cx).max(room).max(self.trials.grounded_until)
    }

    /// Sends what the rates allow, and returns when there is more to do.
    pub(super) fn send_probes(&mut self, cx: &mut Context<'_>) -> Time {
        let (now, mut next) = (cx.io.now, Time::MAX);
        while !self.trials.queues[1].is_empty() {
            let ready = self.may_send_at(true, cx);
            if ready > now {
                next = ready;
                break;
            }
            self.send_next(true, cx);
            if self.effort.is_overspent() {
                return now;
            }
        }
        // Measurements and the sweep take turns, so that neither starves the other.
        let mut sweep_at = self.sweep.due(cx);
        while sweep_at <= now || !self.trials.queues[0].is_empty() {
            let ready = self.may_send_at(false, cx);
            if ready > now {
                if let Some(next) = self.pace.next_batch(cx) {
                    self.sweep.rest_until(next);
                }
                sweep_at =
                    if self.trials.queues[0].is_empty() { self.sweep.due(cx).max(ready) } else { ready };
                break;
            }
            let sweeps = sweep_at <= now && (self.trials.queues[0].is_empty() || !self.trials.swept_last);
            self.trials.swept_last = sweeps;
            if !sweeps {
                self.send_next(false, cx);
            } else if self.sweep_on(cx) {
                // The sweep's new trial goes at once, so that a sweep never builds a queue.
                self.trials.queues[0].rotate_right(1);
                self.send_next(false, cx);
            }
            sweep_at = self.sweep.due(cx);
            if self.effort.is_overspent() {
                return now;
            }
        }
        next.min(on_tick(sweep_at)).min(self.trials.timers.first().map_or(Time::MAX, |&(due, _)| due))
    }

    /// The switches whose PacketIn meters a probe's copies pass, and when all have room for `wanted` more.
    pub(super) fn meters_ready_at(
        &self,
        check: &Check,
        wanted: f64,
        spend: f64,
        cx: &mut Context<'_>,
    ) -> Time {
        let copies = check.expected.forms.first().into_iter().flatten();
        let receivers = copies.map(|copy| {
            cx.topology.peer(End { dpid: self.dpid, port: copy.port }).map_or(self.dpid, |peer| peer.dpid)
        });
        let receivers: Vec<_> = receivers.collect();
        let ready = receivers
            .iter()
            .map(|&dpid| cx.topology.meter_ready_at(dpid, wanted, cx.io.now))
            .fold(cx.io.now, Time::max);
        if ready == cx.io.now {
            receivers.into_iter().for_each(|dpid| cx.topology.spend_meter(dpid, spend));
        }
        ready
    }

    fn send_next(&mut self, urgent: bool, cx: &mut Context<'_>) {
        let now = cx.io.now;
        let Some(token) = self.trials.queues[usize::from(urgent)].pop_front() else { return };
        if !self
            .trials
            .all
            .get(&token)
            .is_some_and(|trial| trial.stage == Stage::Queued && trial.urgent == urgent)
        {
            return;
        }
        if !self.still_holds(token, cx) {
            return self.end_trial(token, Ending::Void, cx);
        }
        let Some(trial) = self.trials.all.get(&token) else { return };
        let polls = trial.mode == Mode::Confirm && trial.check.proof == Some(Proof::Arrival);
        let (needed, controlled) = (self.pace.silences(), trial.mode != Mode::Glance && !polls);
        let burst = match trial.mode {
            // On a switch that has been neither late nor lossy, one round is enough, and is usually the last.
            Mode::Confirm if controlled && trial.round == 0 && self.pace.is_prompt(now) => needed.min(12),
            _ if !controlled || trial.samples == 0 => 1,
            Mode::Confirm => needed.div_ceil(2).min(12),
            _ => needed.div_ceil(4).min(12),
        };
        // What a barrier waits for may use twice the share of a meter that monitoring does.
        let cost = f64::from(burst) * if urgent { 0.5 } else { 1.0 };
        let ready = if controlled { cx.topology.meter_ready_at(self.dpid, 1.0, now) } else { now };
        let ready = if ready > now { ready } else { self.meters_ready_at(&trial.check, 1.0, cost, cx) };
        if ready > now {
            return self.trials.set_timer(token, Stage::Resting, ready);
        }

        let round = (trial.round + 1) % (1 << (16 - ROLE_BITS));
        let marker =
            |role, cx: &Context<'_>| cx.io.markers.write(Marker { token, step: round << ROLE_BITS | role });
        let Ok(frame) = packet::build(&trial.check.header, &marker(PROBE, cx)) else {
            return self.end_trial(token, Ending::Void, cx);
        };
        let way = Way::of(&trial.check);
        let is_answered = trial.mode == Mode::Glance && trial.check.proof == Some(Proof::Arrival);
        let has_control = controlled || !is_answered && self.trials.flights.wants_control(way);
        let control = has_control.then(|| cx.settings.tags.lldp(Source::Discovery, marker(INGRESS, cx)));
        let ingress = End { dpid: self.dpid, port: trial.check.header.in_port() };
        let (from, in_port, to) = match (trial.check.entry, cx.topology.peer(ingress)) {
            (Entry::Wire, Some(peer)) => (peer.dpid, PortNo::CONTROLLER, peer.port),
            _ => (self.dpid, ingress.port, PortNo::TABLE),
        };
        for frame in std::iter::repeat_n(frame, burst.into()).chain(control) {
            cx.io.send_frame(from, in_port, to, frame);
        }
        let frames = usize::from(burst) + usize::from(has_control);
        self.trials.flights.take_off(Flight {
            token,
            round,
            way,
            frames,
            is_controlled: has_control,
            is_answered,
            // A probe sent to `TABLE` is ahead of any later request on the same connection.
            is_inbound: way.entrance.is_some(),
            sent: now,
        });
        self.pace.spend(urgent, usize::from(burst) + usize::from(controlled));
        self.counters.probes_sent += frames as u64;
        cx.topology.spend_meter(self.dpid, f64::from(u8::from(has_control)));

        let Some(trial) = self.trials.all.get_mut(&token) else { return };
        (trial.round, trial.burst, trial.sent) = (round, burst, now);
        if round == 1 {
            trial.started = now;
        }
        let (stage, due) = match trial.mode {
            _ if controlled => {
                (Stage::Controlling(1 << INGRESS), now + self.pace.timeout() * (1 << trial.spoiled.min(3)))
            }
            Mode::Glance => (Stage::Listening, on_tick(now + self.pace.timeout())),
            _ => (Stage::Resting, now + poll_pause(trial, now).max(self.pace.round_trip())),
        };

        self.trials.set_timer(token, stage, due);
    }

    /// Until when a request should wait for a probe on its way in, which it could otherwise send astray.
    pub fn make_way_for(&mut self, request: &Passing<'_>, cx: &mut Context<'_>) -> Option<Time> {
        let in_the_way = |trial: &Trial| match request.request() {
            Request::Flow(request) if request.command == Command::Add => {
                trial.check.stops.iter().any(|(table, header)| {
                    *table == request.rule.table && request.rule.matches.matches(header)
                })
            }
            Request::Flow(request) => trial.check.path.iter().any(|rule| request.filter().takes(rule)),
            Request::Meter(_) => false,
            Request::Group(_) | Request::Unknown => true,
        };
        let (now, landing) = (cx.io.now, self.pace.landing());
        let (mut until, mut entrances) = (None, Vec::new());
        for flight in self.trials.flights.inbound(|sent| now < sent + landing) {
            if entrances.contains(&flight.way.entrance)
                || !self.trials.all.get(&flight.token).is_some_and(in_the_way)
            {
                continue;
            }
            entrances.push(flight.way.entrance);
            until = until.max(Some(flight.sent + landing));
            // The probe may be silent by right, so a control follows it to end the wait.
            let peer = flight.way.entrance.and_then(|port| cx.topology.peer(End { dpid: self.dpid, port }));
            if let (Some(peer), false) = (peer, std::mem::replace(&mut flight.is_controlled, true)) {
                let marker = cx
                    .io
                    .markers
                    .write(Marker { token: flight.token, step: flight.round << ROLE_BITS | INGRESS });
                cx.io.send_frame(
                    peer.dpid,
                    PortNo::CONTROLLER,
                    peer.port,
                    cx.settings.tags.lldp(Source::Discovery, marker),
                );
                cx.topology.spend_meter(self.dpid, 1.0);
                self.counters.probes_sent += 1;
            }
        }
        self.trials.grounded_until = until.unwrap_or_default();
        until
    }
}
