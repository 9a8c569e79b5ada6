//! Finding links, and checking that they and the catch rules beyond them work.
//!
//! Every port sends a discovery frame now and then. Where one is seen at another switch, there is a link. The
//! port then also sends a cable check, and once that has arrived, a specimen of each tag until each has been caught
//! there. A link is lost only when its frames stop while both switches still return a frame that never left them,
//! so a slow or overloaded control channel takes no link down.

use super::medium::Trial;
use super::port::{CABLE, Condition, PortState};
use super::timing::{
    EDGE_PAUSE, FILTER_PAUSE, LINK_PAUSE, LINK_TO_SELF_TEST, LONGEST_CROSSING, MISSES_TO_LOSE,
    MISSES_TO_REFRESH, MOST_UNCHARGED, REFRESH_PAUSE, SHARED_PAUSE, UNVERIFIED_PATIENCE,
};
use super::{Arrival, Topology};
use crate::model::{Dpid, PortNo, TableId};
use crate::packet;
use crate::proxy::abilities::Medium;
use crate::proxy::event::Event;
use crate::proxy::ids::End;
use crate::proxy::io::{Io, Timer};
use crate::proxy::ledger::Account;
use crate::proxy::marker::Marker;
use crate::proxy::tags::{Carrier, Carriers, Hail};
use crate::proxy::time::Time;
use crate::wire::{PortDesc, PortReason};

/// The most ports of one switch that are followed.
const PORTS: usize = 65_536;

/// One of the frames of a check, as the step of its marker names it.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Part {
    /// With whether it has been charged to a neighbour's counters.
    Discovery {
        is_charged: bool,
    },
    Cable,
    /// With its colour.
    Specimen(u8, Carrier),
    /// A frame that a switch sends straight back to us: 0 at the near end, and 1 at the far end.
    SelfTest(u8),
}

impl Part {
    fn step(self) -> u16 {
        u16::from_be_bytes(match self {
            Part::Discovery { is_charged } => [is_charged.into(), 0],
            Part::Cable => [0, 1],
            Part::Specimen(colour, carrier) => [colour, 2 + carrier as u8],
            Part::SelfTest(which) => [which, u8::MAX],
        })
    }

    fn of(step: u16) -> Part {
        match step.to_be_bytes() {
            [is_charged, 0] => Part::Discovery { is_charged: is_charged != 0 },
            [_, 1] => Part::Cable,
            [first, number] => match Carrier::ALL.get(usize::from(number) - 2) {
                Some(&carrier) => Part::Specimen(first, carrier),
                None => Part::SelfTest(first),
            },
        }
    }
}

/// Charges a switch's first table with a frame that it has returned, if that was sent to find a link and so could not be
/// charged then. Its check may be long over. No other frame of ours has its step.
pub fn charge_if_discovery(dpid: Dpid, marker: Marker, size: usize, io: &mut Io) {
    if Part::of(marker.step) == (Part::Discovery { is_charged: false }) {
        io.ledgers.charge(dpid, &Account::Matched(TableId(0)), 1, size, io.now());
    }
}

impl Topology {
    /// Takes the whole list of a switch's ports.
    pub(super) fn set_ports(&mut self, dpid: Dpid, ports: &[PortDesc], io: &mut Io) {
        let listed: std::collections::BTreeSet<PortNo> = ports.iter().map(|port| port.number).collect();
        let known = self.nodes.get(&dpid).into_iter().flat_map(|node| node.ports.keys());
        for number in known.filter(|number| !listed.contains(number)).copied().collect::<Vec<_>>() {
            self.port_status(dpid, PortReason::DELETE, &PortDesc { number, ..PortDesc::default() }, io);
        }
        ports.iter().for_each(|port| self.port_status(dpid, PortReason::MODIFY, port, io));
    }

    pub fn port_status(&mut self, dpid: Dpid, reason: PortReason, port: &PortDesc, io: &mut Io) {
        let (end, gone) = (End { dpid, port: port.number }, reason == PortReason::DELETE);
        let condition = if gone { Condition::default() } else { Condition::of(port) };
        if !condition.forwards {
            self.lose_dormant(end, io);
        }
        let Some(node) = self.nodes.get_mut(&dpid).filter(|node| node.ports.len() < PORTS) else { return };
        if condition.is_marked_live && !std::mem::replace(&mut node.marks_live_ports, true) {
            io.memories.learn(dpid, |known| known.reports_liveness = Some(true));
        }
        let is_new = !node.ports.contains_key(&end.port);
        let state = node.ports.entry(end.port).or_default();
        if std::mem::replace(&mut state.condition, condition) == condition && !gone && !is_new {
            return;
        }
        state.is_hub = false;
        state.check_soon(io.now());
        match state.peer {
            _ if gone => {
                self.unlink(end, io);
                let state = self.nodes.get_mut(&dpid).and_then(|node| node.ports.remove(&end.port));
                state.into_iter().for_each(|mut state| state.retire_tokens(&mut io.markers));
                io.ledgers.get(dpid).into_iter().for_each(|ledger| ledger.close_port(end.port));
            }
            Some(_) if !condition.forwards => self.take_down(end, io),
            Some(peer) => self.recheck(peer, io),
            None => {}
        }
        self.stir(dpid, io);
    }

    /// Keeps probes off the link from this port for a while.
    pub(super) fn note_filter(&mut self, from: End, io: &mut Io) {
        if let Some(state) = self.port_mut(from) {
            state.filters_until = Some(io.now() + FILTER_PAUSE);
            self.stir_link(from, io);
        }
    }

    fn stir_link(&mut self, end: End, io: &mut Io) {
        self.peer(end).into_iter().chain([end]).for_each(|end| self.stir(end.dpid, io));
    }

    /// Has a link checked at once, since something sent over it did not come back.
    pub(super) fn recheck(&mut self, from: End, io: &mut Io) {
        if let Some(state) = self.port_mut(from).filter(|state| state.verified != 0) {
            state.recheck(io.now());
            io.wake_now(Timer::Node(from.dpid));
        }
    }

    /// Whether checks of the link from this port have been missed, so that a probe's crossing it would be news.
    pub fn has_misses(&self, from: End) -> bool {
        self.port(from).is_some_and(|state| state.misses > 0)
    }

    /// Notes that a probe has just crossed the link from this port, whatever has become of its own checks.
    pub(super) fn note_crossing(&mut self, from: End) {
        if let Some(state) = self.port_mut(from).filter(|state| state.misses > 0) {
            (state.misses, state.awaited) = (0, false);
        }
    }

    /// Has every link into a switch checked, and until then not relied on if `distrust` is set.
    pub(super) fn check_inbound(&mut self, dpid: Dpid, distrust: bool, io: &mut Io) {
        let ports = self.nodes.get(&dpid).into_iter().flat_map(|node| node.ports.values());
        for peer in ports.filter_map(|port| port.peer).collect::<Vec<_>>() {
            if let Some(state) = self.port_mut(peer) {
                if distrust {
                    state.recheck(io.now())
                } else {
                    state.check_soon(io.now())
                }
                io.wake_now(Timer::Node(peer.dpid));
            }
        }
        io.wake_now(Timer::Switch(dpid));
    }

    /// Sends the checks that are due from a switch's ports, and returns the time of the next.
    pub(super) fn check_links(&mut self, dpid: Dpid, io: &mut Io) -> Option<Time> {
        let checked = |topology: &Self| -> Vec<(End, Time)> {
            let ports = topology.nodes.get(&dpid).into_iter().flat_map(|node| &node.ports);
            let ports = ports.filter(|(port, state)| port.is_physical() && state.condition.forwards);
            let ends = ports.map(|(&port, state)| (End { dpid, port }, state.due));
            ends.filter(|(end, _)| topology.configured.is_empty() || topology.configured.contains_key(end))
                .collect()
        };
        for (end, due) in checked(self) {
            if due <= io.now() {
                self.judge_last_check(end, io);
                self.check(end, io);
            }
        }
        let is_listening = |dpid| self.nodes.get(&dpid).is_some_and(|node| node.is_listening(&self.tags));
        for end in self.dormant.overdue(dpid, is_listening, io.now()) {
            self.lose_dormant(end, io);
        }
        checked(self).into_iter().map(|(_, due)| due).min()
    }

    fn judge_last_check(&mut self, end: End, io: &mut Io) {
        let now = io.now();
        let Some(state) = self.port_mut(end) else { return };
        let Some(peer) = state.peer else { return };
        state.count_miss();
        let cable_misses = state.trial.judge(!state.awaited);
        let lost = state.misses >= MISSES_TO_LOSE;
        let out_of_patience = state.unverified_since.is_some_and(|since| now >= since + UNVERIFIED_PATIENCE);
        // The rules that should catch our frames may be what is missing.
        let suspicious = [Some(state.misses), cable_misses].contains(&Some(MISSES_TO_REFRESH))
            || out_of_patience && state.verified == CABLE;
        if out_of_patience {
            (state.proven, state.unverified_since) = (state.verified, None);
        }
        let has_become_shared = cable_misses.is_some() && state.is_shared();
        if state.filters_until.take_if(|until| now >= *until).is_some() || out_of_patience {
            self.stir_link(end, io);
        }
        if lost {
            self.take_down(end, io);
            if let Some(state) = self.port_mut(end) {
                state.lost = true;
            }
        } else if has_become_shared {
            self.note_shared(end, peer, io);
        } else if cable_misses == Some(1) {
            // A bridge may have been put in, and it would learn from the probes of either end.
            [end, peer].into_iter().for_each(|end| self.recheck(end, io));
        } else if suspicious
            && let Some(node) = self.nodes.get_mut(&peer.dpid).filter(|node| now >= node.next_refresh)
        {
            node.next_refresh = now + REFRESH_PAUSE;
            self.refresh(peer.dpid, io);
        }
    }

    fn note_shared(&mut self, end: End, peer: End, io: &mut Io) {
        let mut has_warned = true;
        for end in [end, peer] {
            if let Some(state) = self.port_mut(end) {
                // The bridge explains any frames that went missing.
                (state.trial, state.filters_until) = (Trial::shared(), None);
                state.give_up();
                has_warned &= std::mem::replace(&mut state.has_warned, true);
            }
        }
        if !has_warned {
            let message = format!(
                "port {} reaches port {} of switch {} through a bridge, which may have hosts on it, so no probe is sent \
                 that way and rules that need the link get weaker evidence",
                end.port, peer.port, peer.dpid
            );
            io.warn("shared_port", end.dpid, message);
        }
        self.stir_link(end, io);
    }

    fn check(&mut self, end: End, io: &mut Io) {
        let (now, colour, peer) = (io.now(), self.colour(end.dpid), self.peer(end));
        let far = peer.and_then(|peer| self.nodes.get(&peer.dpid));
        if let Some(far) = far.filter(|far| !far.is_listening(&self.tags)) {
            return self.skip_check(end, far.presence.is_withdrawn(), io);
        }
        let ready = peer.filter(|_| far.is_some_and(|far| far.is_live()));
        let cable = ready.zip(far).map(|(peer, far)| far.cable_check(peer.port, colour, &self.tags));
        let needed = ready.map_or(0, |peer| self.specimens(end, peer));
        // An unknown neighbour may be like this switch. If it is not, one of the two still hears the other.
        let hail = far.or(self.nodes.get(&end.dpid)).map_or(Hail::SourceAlone, |node| node.layout.hail());
        let Some(state) = self.port_mut(end) else { return };
        let token = state.begin_check(end, &mut io.markers, now);
        let receiver = peer.filter(|_| !state.lost);
        state.uncharged = (state.uncharged + u8::from(peer.is_none())).min(MOST_UNCHARGED);
        let is_shared = state.is_shared();
        // Only a switch that goes by type hears such a frame, so every other check is one that the rest hear.
        state.hails_others = peer.is_none() && hail == Hail::Type && !state.hails_others;
        let hail = if state.hails_others { Hail::Destination } else { hail };
        let mut parts = vec![Part::Discovery { is_charged: receiver.is_some() }];
        if ready.is_some() && state.announced {
            parts.insert(usize::from(!state.trial.begin()), Part::Cable);
        }
        let unverified = if state.verified & CABLE == 0 { 0 } else { needed & !state.verified };
        parts.extend(Carrier::among(unverified).map(|carrier| Part::Specimen(colour, carrier)));
        parts.extend([0, 1].map(Part::SelfTest).into_iter().filter(|_| state.self_tests.is_some()));

        for part in parts {
            let marker = io.markers.write(Marker { token, step: part.step() });
            let frame = match part {
                Part::Discovery { .. } | Part::SelfTest(_) => Some(self.tags.hail(hail, marker)),
                Part::Cable => cable.map(|(address, kind)| self.tags.cable_check(address, kind, marker)),
                Part::Specimen(_, carrier) => self
                    .tags
                    .specimen(carrier, colour)
                    .and_then(|header| packet::build(&header, &marker).ok()),
            };
            let Some(frame) = frame else { continue };
            if let Part::SelfTest(which) = part {
                let tested = peer.filter(|_| which == 1).unwrap_or(end);
                io.send_frame(tested.dpid, PortNo::CONTROLLER, PortNo::CONTROLLER, frame);
            } else {
                let receiver = receiver.filter(|_| part != Part::Cable || !is_shared);
                receiver.into_iter().for_each(|at| io.ledgers.charge_caught(at, 1, frame.len(), now));
                io.send_frame(end.dpid, PortNo::CONTROLLER, end.port, frame);
            }
        }
    }

    /// The neighbour has no rule for our frames. They would meet the controller's, and their loss would say nothing.
    fn skip_check(&mut self, end: End, is_for_long: bool, io: &mut Io) {
        let Some(state) = self.port_mut(end) else { return };
        (state.awaited, state.misses, state.due) = (false, 0, io.now() + LINK_PAUSE);
        if is_for_long && state.give_up() {
            self.stir_link(end, io);
        }
    }

    /// The carriers in which a probe that leaves by `from` ought to be caught at `to`.
    fn specimens(&self, from: End, to: End) -> Carriers {
        let colour = self.colour(from.dpid);
        let clear = |carrier: &Carrier| self.would_report(to, self.tags.specimen(*carrier, colour).as_ref());
        Carrier::among(self.catchable(from.dpid, to)).filter(clear).map(Carrier::bit).sum()
    }

    /// Takes a frame that was sent from the port `from` to check it.
    pub fn arrival(&mut self, from: End, arrival: &Arrival, io: &mut Io) {
        let (at, part) = (arrival.at, Part::of(arrival.marker.step));
        let is_open = |state: &PortState| state.condition.forwards && !state.is_hub;
        let may_link = at.dpid != from.dpid
            && self.port(at).is_some_and(is_open)
            && at.port.is_physical()
            && (self.configured.is_empty() || self.configured.get(&from) == Some(&at));
        let colour = self.colour(from.dpid);
        let Some(state) = self.port_mut(from).filter(|state| is_open(state)) else { return };
        let (is_latest, is_linked) = (state.is_latest(arrival.marker.token), state.peer == Some(at));
        match part {
            Part::SelfTest(which) => {
                if let Some(tests) = state.self_tests.as_mut().filter(|_| is_latest) {
                    tests[usize::from(which == 1)] = true;
                    // A switch that is slow to answer may have a long queue on the link too.
                    let crossing = (LINK_TO_SELF_TEST * (io.now() - state.checked)).min(LONGEST_CROSSING);
                    state.due = state.due.max(state.checked + crossing);
                }
                return;
            }
            // It has come in at a switch of ours, though not over anything that can serve as a link.
            Part::Discovery { is_charged: false } if !may_link => {
                return io.ledgers.charge(at.dpid, &Account::Received(at.port), 1, arrival.size, io.now());
            }
            _ if !may_link => return,
            Part::Specimen(sent, _) if sent != colour => return,
            Part::Specimen(..) | Part::Cable if !is_linked => return,
            // A second sighting of one frame is a hub, or a host that replays what it hears.
            Part::Discovery { .. }
                if !is_linked && state.peer.is_some() && state.heard && !(is_latest && state.awaited) =>
            {
                return self.note_hub(from, io);
            }
            Part::Discovery { .. } if !is_linked => self.link(from, at, arrival.size, io),
            _ => {}
        }
        if part == (Part::Discovery { is_charged: false }) {
            // This one is not among those that found no rule.
            io.ledgers.charge(at.dpid, &Account::Missed(TableId(0)), -1, arrival.size, io.now());
        }
        self.hear(from, part, arrival, is_latest, io);
    }

    fn note_hub(&mut self, from: End, io: &mut Io) {
        // It was never a link, so none has gone down.
        self.port_mut(from).into_iter().for_each(|state| state.announced = false);
        self.unlink(from, io);
        let Some(state) = self.port_mut(from) else { return };
        (state.is_hub, state.due) = (true, io.now() + SHARED_PAUSE);
        if !std::mem::replace(&mut state.has_warned, true) {
            io.warn(
                "shared_port",
                from.dpid,
                format!("port {} leads to several switches, so it is not probed", from.port),
            );
        }
    }

    fn hear(&mut self, from: End, part: Part, arrival: &Arrival, is_latest: bool, io: &mut Io) {
        let (now, at, is_caught) = (io.now(), arrival.at, arrival.caught != Some(false));
        let is_live = self.nodes.get(&at.dpid).is_some_and(|node| node.is_live());
        let specimens = self.specimens(from, at);
        let other_lost = self.port(at).is_some_and(|state| state.lost);
        let Some(state) = self.port_mut(from) else { return };
        let (was_shared, verified, gained_metadata) =
            (state.is_shared(), state.verified, state.gains_metadata);
        match part {
            Part::Discovery { .. } => {
                state.awaited &= !is_latest;
                (state.heard, state.lost, state.misses) = (true, false, 0);
            }
            // A rule of the controller's that turns this frame into a PacketIn serves as well as our own.
            Part::Cable => {
                state.trial.pass();
                state.gains_metadata |= arrival.has_metadata && is_caught;
                if is_live && state.trial.medium() == Medium::Cable {
                    state.verified |= CABLE;
                }
            }
            Part::Specimen(_, carrier) if is_live && is_caught && state.verified & CABLE != 0 => {
                state.verified |= carrier.bit()
            }
            Part::Specimen(..) | Part::SelfTest(_) => {}
        }
        let needed = if state.is_shared() { 0 } else { specimens | CABLE };
        let complete = state.verified & needed == needed;
        if state.is_shared() {
            state.due = now + if part == Part::Cable { state.pause } else { EDGE_PAUSE };
        } else if complete && !state.awaited && !state.trial.is_awaited() {
            (state.pause, state.due) = (LINK_PAUSE, now + LINK_PAUSE);
        } else if !complete && !state.awaited && state.verified & !verified & CABLE != 0 {
            state.due = now;
        } else if !complete && is_latest && matches!(part, Part::Discovery { .. }) {
            state.due = now + state.pause;
        }
        io.wake(Timer::Node(from.dpid), state.due);
        let announces = !state.announced && state.heard && !state.lost && !other_lost;
        let settles = complete && (state.unverified_since.is_some() || state.proven != needed);
        if settles {
            (state.proven, state.unverified_since) = (needed, None);
        }
        let has_changed = was_shared != state.is_shared() || gained_metadata != state.gains_metadata;
        if was_shared && !state.is_shared() {
            self.port_mut(at).into_iter().for_each(|other| other.trial = Trial::default());
        }
        if announces {
            self.announce(from, at, io);
        } else if has_changed {
            self.port_mut(at).into_iter().for_each(|other| other.check_soon(now));
        }
        if announces || settles || has_changed {
            self.stir_link(from, io);
        }
    }

    fn announce(&mut self, a: End, b: End, io: &mut Io) {
        for (end, peer) in [(a, b), (b, a)] {
            if let Some(old) = self.dormant.take(end).filter(|&old| old != peer) {
                log_down(end, old, io);
            }
            if let Some(state) = self.port_mut(end) {
                state.announced = true;
                state.recheck(io.now());
            }
        }
        io.log(Event::LinkUp(a.min(b), a.max(b)));
    }

    /// `size` is that of a discovery frame.
    fn link(&mut self, a: End, b: End, size: usize, io: &mut Io) {
        self.unlink(a, io);
        self.unlink(b, io);
        for (end, peer) in [(a, b), (b, a)] {
            if let Some(state) = self.port_mut(end) {
                state.peer = Some(peer);
                // These came in before the neighbour had a rule for them.
                let frames = std::mem::take(&mut state.uncharged).into();
                for account in [Account::Received(peer.port), Account::Missed(TableId(0))] {
                    io.ledgers.charge(peer.dpid, &account, frames, size, io.now());
                }
            }
        }
        self.colour_link(a.dpid, b.dpid, io);
    }

    /// Notes that a link does not work. It is remembered, so that its return changes no colour.
    fn take_down(&mut self, end: End, io: &mut Io) {
        let Some(&PortState { peer: Some(peer), announced, .. }) = self.port(end) else { return };
        if announced {
            log_down(end, peer, io);
        }
        let now = io.now();
        for end in [end, peer] {
            self.port_mut(end).into_iter().for_each(|state| state.note_down(&mut io.markers, now));
            self.stir(end.dpid, io);
        }
    }

    fn unlink(&mut self, end: End, io: &mut Io) {
        self.take_down(end, io);
        for end in self.peer(end).into_iter().chain([end]) {
            if let Some(state) = self.port_mut(end) {
                (state.peer, state.lost) = (None, false);
            }
        }
    }

    /// Forgets the link at a port of a switch that is no longer verified, without taking it to be down.
    pub(super) fn put_to_sleep(&mut self, end: End, io: &mut Io) {
        let was_announced = self.port_mut(end).is_some_and(|state| std::mem::take(&mut state.announced));
        if let Some(peer) = self.peer(end).filter(|_| was_announced) {
            self.dormant.add(end, peer);
        }
        self.unlink(end, io);
    }

    fn lose_dormant(&mut self, end: End, io: &mut Io) {
        self.dormant.lose(end).into_iter().for_each(|peer| log_down(end, peer, io));
    }
}

fn log_down(a: End, b: End, io: &mut Io) {
    if !io.is_stopping() {
        io.log(Event::LinkDown(a.min(b), a.max(b)));
    }
}
