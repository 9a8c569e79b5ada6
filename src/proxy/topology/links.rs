//! Finding links, and checking that they and the catch rules beyond them work.
//!
//! Every port sends a discovery frame now and then. Where one is seen at another switch, there is a link,
//! and the port then also sends a specimen of each tag until each has been caught there. A link is lost
//! only when its frames stop while both switches still return a frame that never left them, so a slow or
//! overloaded control channel takes no link down.

use super::timing::{
    CHECK_TIMEOUT, EDGE_PAUSE, FIRST_PAUSE, LINK_PAUSE, LINK_TO_SELF_TEST, LONGEST_CROSSING, MISSES_EXCUSED,
    MISSES_TO_DISTRUST, MISSES_TO_LOSE, MISSES_TO_REFRESH, PAUSE_A_MISS, REFRESH_PAUSE, SHARED_PAUSE,
    UNVERIFIED_PATIENCE,
};
use super::{Arrival, Topology};
use crate::model::{Dpid, PortNo};
use crate::packet;
use crate::proxy::event::Event;
use crate::proxy::ids::End;
use crate::proxy::io::{Io, Timer};
use crate::proxy::marker::{Marker, Owner, Token};
use crate::proxy::tags::{Carrier, Source};
use crate::proxy::time::Time;
use crate::wire::{PortDesc, PortReason};

/// The discovery frame's bit in a set of carriers. A frame's step is its bit, with the colour above.
pub const DISCOVERY: u8 = 1 << 7;
/// The steps of the frames that a switch sends straight back to us, at the near end and the far end.
const SELF_TESTS: [u16; 2] = [3, 5];
/// The most ports of one switch that are followed.
const PORTS: usize = 65_536;

#[derive(Default)]
pub struct PortState {
    pub up: bool,
    /// Whether packets that come in here may become PacketIns.
    pub reports: bool,
    pub peer: Option<End>,
    /// Whether the link has been logged as up.
    pub announced: bool,
    /// The frames from here that the peer has caught since anything changed.
    pub verified: u8,
    /// What `verified` last settled at.
    pub proven: u8,
    /// Since when `verified` has fallen short, unless that has been accepted.
    unverified_since: Option<Time>,
    /// Whether frames from here have been seen at the peer, and whether they have stopped.
    heard: bool,
    lost: bool,
    /// Whether one frame from here reached two switches. Such a port is left alone until its next check.
    shared: bool,
    was_shared: bool,
    misses: u8,
    /// When it was last checked, and when it is next.
    checked: Time,
    due: Time,
    pause: Time,
    /// The tokens of the last two checks, newest first.
    tokens: [Option<Token>; 2],
    /// Whether the last check's discovery frame is still awaited, and which of its self-tests came back.
    awaited: bool,
    self_tests: Option<[bool; 2]>,
}

impl PortState {
    pub fn is_verified(&self) -> bool {
        self.verified & self.proven == self.proven && self.misses < MISSES_TO_DISTRUST
    }

    pub fn is_settling(&self, now: Time) -> bool {
        self.announced && self.unverified_since.is_some_and(|since| now < since + UNVERIFIED_PATIENCE)
    }

    fn check_soon(&mut self, now: Time) {
        (self.due, self.pause, self.awaited) = (now, FIRST_PAUSE, false);
    }

    /// Stops relying on the catch rules beyond this port until they have been checked again.
    pub fn recheck(&mut self, now: Time) {
        if self.peer.is_some() {
            self.verified = 0;
            self.unverified_since.get_or_insert(now);
            self.check_soon(now);
        }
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
        let end = End { dpid, port: port.number };
        let Some(node) = self.nodes.get_mut(&dpid).filter(|node| node.ports.len() < PORTS) else { return };
        let is_new = !node.ports.contains_key(&end.port);
        let state = node.ports.entry(end.port).or_default();
        let gone = reason == PortReason::DELETE;
        let up = !gone && port.is_up() && port.config & PortDesc::CONFIG_NO_FORWARD == 0;
        let reports = port.config & (PortDesc::CONFIG_NO_PACKET_IN | PortDesc::CONFIG_NO_RECEIVE) == 0;
        if !gone && !is_new && (up, reports) == (state.up, state.reports) {
            return;
        }
        (state.up, state.reports, state.shared) = (up, reports, false);
        state.check_soon(io.now());
        match state.peer {
            _ if gone => {
                self.unlink(end, io);
                let state = self.nodes.get_mut(&dpid).and_then(|node| node.ports.remove(&end.port));
                state
                    .into_iter()
                    .flat_map(|state| state.tokens)
                    .flatten()
                    .for_each(|token| io.markers.retire(token));
            }
            Some(_) if !up => self.take_down(end, io),
            Some(peer) => self.recheck(peer, io),
            None => {}
        }
        self.stir(dpid, io);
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
            let ports = ports.filter(|(port, state)| port.is_physical() && state.up);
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
        checked(self).into_iter().map(|(_, due)| due).min()
    }

    fn judge_last_check(&mut self, end: End, io: &mut Io) {
        let now = io.now();
        let Some(state) = self.port_mut(end) else { return };
        let Some(peer) = state.peer else { return };
        if state.awaited && state.heard && !state.lost {
            state.misses = match state.self_tests {
                Some([true, true]) => state.misses + 1,
                _ => state.misses.saturating_sub(MISSES_EXCUSED).max(1),
            };
        }
        let lost = state.misses >= MISSES_TO_LOSE;
        let out_of_patience = state.unverified_since.is_some_and(|since| now >= since + UNVERIFIED_PATIENCE);
        // The rules that should catch our frames may be what is missing.
        let suspicious = state.misses == MISSES_TO_REFRESH || out_of_patience && state.verified == DISCOVERY;
        if out_of_patience {
            (state.proven, state.unverified_since) = (state.verified, None);
            self.stir(end.dpid, io);
            self.stir(peer.dpid, io);
        }
        if lost {
            self.take_down(end, io);
            if let Some(state) = self.port_mut(end) {
                state.lost = true;
            }
        } else if suspicious
            && let Some(node) = self.nodes.get_mut(&peer.dpid).filter(|node| now >= node.next_refresh)
        {
            node.next_refresh = now + REFRESH_PAUSE;
            self.refresh(peer.dpid, io);
        }
    }

    fn check(&mut self, end: End, io: &mut Io) {
        let (now, colour) = (io.now(), self.colour(end.dpid));
        let peer = self.peer(end);
        let ready = peer.filter(|peer| self.nodes.get(&peer.dpid).is_some_and(|node| node.catch.is_live()));
        let needed = ready.map_or(0, |peer| self.specimens(end, peer));
        let Some(state) = self.port_mut(end) else { return };
        let token = io.markers.issue(Owner::Port(end));
        if let Some(old) = state.tokens[1] {
            io.markers.retire(old);
        }
        state.tokens = [Some(token), state.tokens[0]];
        (state.awaited, state.shared, state.checked) = (true, false, now);
        state.self_tests = (state.misses > 0).then_some([false; 2]);
        state.pause = match peer {
            Some(_) if state.misses > 0 => PAUSE_A_MISS * (u32::from(state.misses) + 1),
            Some(_) => (2 * state.pause).clamp(FIRST_PAUSE, LINK_PAUSE),
            None => (2 * state.pause).clamp(2 * FIRST_PAUSE, EDGE_PAUSE),
        };
        // An answer puts this off for the rest of the pause.
        state.due = now
            + if state.announced && state.misses == 0 { state.pause.min(CHECK_TIMEOUT) } else { state.pause };
        let (self_tests, wanted) =
            (state.self_tests.is_some(), if state.announced { needed & !state.verified } else { 0 });

        let lldp =
            |io: &Io, step| self.tags.lldp(Source::Discovery, io.markers.write(Marker { token, step }));
        io.send_frame(end.dpid, PortNo::CONTROLLER, end.port, lldp(io, DISCOVERY.into()));
        for carrier in Carrier::among(wanted) {
            let marker =
                io.markers.write(Marker { token, step: u16::from_be_bytes([colour, carrier.bit()]) });
            let frame =
                self.tags.specimen(carrier, colour).and_then(|header| packet::build(&header, &marker).ok());
            if let Some(frame) = frame {
                io.send_frame(end.dpid, PortNo::CONTROLLER, end.port, frame);
            }
        }
        for (step, end) in SELF_TESTS.into_iter().zip([Some(end), peer]).filter(|_| self_tests) {
            if let Some(end) = end {
                io.send_frame(end.dpid, PortNo::CONTROLLER, PortNo::CONTROLLER, lldp(io, step));
            }
        }
    }

    /// The carriers in which a probe that leaves by `from` ought to be caught at `to`.
    fn specimens(&self, from: End, to: End) -> u8 {
        let colour = self.colour(from.dpid);
        let clear = |carrier: &Carrier| self.would_report(to, self.tags.specimen(*carrier, colour).as_ref());
        Carrier::among(self.catchable(from.dpid, to.dpid)).filter(clear).map(Carrier::bit).sum()
    }

    /// Takes a frame that was sent from the port `from` to check it.
    pub fn arrival(&mut self, from: End, arrival: &Arrival, io: &mut Io) {
        let (at, Marker { token, step }) = (arrival.at, arrival.marker);
        let may_link = at.dpid != from.dpid
            && self.port(at).is_some_and(|state| state.up && !state.shared)
            && at.port.is_physical()
            && (self.configured.is_empty() || self.configured.get(&from) == Some(&at));
        let colour = self.colour(from.dpid);
        let Some(state) = self.port_mut(from).filter(|state| state.up && !state.shared) else { return };
        let is_latest = state.tokens[0] == Some(token);
        if let Some(which) = SELF_TESTS.iter().position(|&test| test == step) {
            if let Some(tests) = state.self_tests.as_mut().filter(|_| is_latest) {
                tests[which] = true;
                // A switch that is slow to answer may have a long queue on the link too.
                state.due = state.due.max(
                    state.checked + (LINK_TO_SELF_TEST * (io.now() - state.checked)).min(LONGEST_CROSSING),
                );
            }
            return;
        }
        let [sent_colour, bit] = step.to_be_bytes();
        if !may_link || bit != DISCOVERY && (sent_colour != colour || state.peer != Some(at)) {
            return;
        }
        if state.peer != Some(at) {
            // A second sighting of one frame is a hub, or a host that replays what it hears.
            if state.peer.is_some() && state.heard && !(is_latest && state.awaited) {
                state.shared = true;
                if !std::mem::replace(&mut state.was_shared, true) {
                    io.warn(
                        "shared_port",
                        from.dpid,
                        format!("port {} leads to several switches, so it is not probed", from.port),
                    );
                }
                self.unlink(from, io);
                if let Some(state) = self.port_mut(from) {
                    state.due = io.now() + SHARED_PAUSE;
                }
                return;
            }
            self.link(from, at, io);
        }
        self.hear(from, at, bit, arrival.caught != Some(false), is_latest, io);
    }

    fn hear(&mut self, from: End, at: End, bit: u8, caught: bool, is_latest: bool, io: &mut Io) {
        let settled = self.nodes.get(&at.dpid).is_some_and(|node| node.catch.is_live());
        let needed = self.specimens(from, at) | DISCOVERY;
        let other_lost = self.port(at).is_some_and(|state| state.lost);
        let Some(state) = self.port_mut(from) else { return };
        // A rule of the controller's that turns our discovery frame into a PacketIn serves as well as our own.
        if settled && (caught || bit == DISCOVERY) {
            state.verified |= bit;
        }
        let complete = state.verified & needed == needed;
        if bit == DISCOVERY {
            state.awaited &= !is_latest;
            (state.heard, state.lost, state.misses) = (true, false, 0);
        }
        if complete && !state.awaited {
            (state.pause, state.due) = (LINK_PAUSE, io.now() + LINK_PAUSE);
        } else if !complete && is_latest && bit == DISCOVERY {
            state.due = io.now() + state.pause;
        }
        let announces = !state.announced && state.heard && !state.lost && !other_lost;
        let settles = complete && (state.unverified_since.is_some() || state.proven != needed);
        if settles {
            (state.proven, state.unverified_since) = (needed, None);
        }
        if announces {
            io.log(Event::LinkUp(from.min(at), from.max(at)));
            for end in [from, at] {
                if let Some(state) = self.port_mut(end) {
                    state.announced = true;
                    state.recheck(io.now());
                }
            }
        }
        if announces || settles {
            self.stir(from.dpid, io);
            self.stir(at.dpid, io);
        }
    }

    fn link(&mut self, a: End, b: End, io: &mut Io) {
        self.unlink(a, io);
        self.unlink(b, io);
        for (end, peer) in [(a, b), (b, a)] {
            if let Some(state) = self.port_mut(end) {
                state.peer = Some(peer);
            }
        }
        self.colour_link(a.dpid, b.dpid, io);
    }

    /// Notes that a link does not work. It is remembered, so that its return changes no colour.
    fn take_down(&mut self, end: End, io: &mut Io) {
        let Some(&PortState { peer: Some(peer), announced, .. }) = self.port(end) else { return };
        if announced && !io.is_stopping() {
            io.log(Event::LinkDown(end.min(peer), end.max(peer)));
        }
        for end in [end, peer] {
            if let Some(state) = self.port_mut(end) {
                (state.announced, state.heard, state.misses) = (false, false, 0);
                (state.verified, state.proven, state.unverified_since) = (0, 0, None);
                // A frame that was already on its way shows nothing about the link from now on.
                std::mem::take(&mut state.tokens)
                    .into_iter()
                    .flatten()
                    .for_each(|token| io.markers.retire(token));
                state.check_soon(io.now());
            }
            self.stir(end.dpid, io);
        }
    }

    pub(super) fn unlink(&mut self, end: End, io: &mut Io) {
        self.take_down(end, io);
        for end in self.peer(end).into_iter().chain([end]) {
            if let Some(state) = self.port_mut(end) {
                (state.peer, state.lost) = (None, false);
            }
        }
    }
}
