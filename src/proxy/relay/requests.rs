//! Messages from the controller to the switch.

use super::hide;
use crate::model::Dpid;
use crate::proxy::channel::{Phase, Purpose};
use crate::proxy::io::Timer;
use crate::proxy::switch::{Origin, Passing};
use crate::proxy::{ChannelId, Proxy, Side};
use crate::wire::extension::{BUNDLE_ADD, BUNDLED, NICIRA, NICIRA_ROLE, ONF};
use crate::wire::{Frame, Kind, Multipart, Role, VERSION, multipart_type, set_xid};

impl Proxy {
    /// Whether the controller's next message has to wait, behind a barrier or behind others that are waiting.
    pub(super) fn must_wait(&self, id: ChannelId) -> bool {
        self.io.channels.get(&id).is_some_and(|channel| !channel.held.is_empty() || self.is_blocked(channel))
    }

    pub(super) fn request(&mut self, id: ChannelId, frame: Frame<'_>) {
        let waits = !matches!(frame.kind(), Kind::ECHO_REQUEST | Kind::ECHO_REPLY) && self.must_wait(id);
        if (waits || !self.pass_request(id, frame, true))
            && let Some(channel) = self.io.channel(id)
        {
            channel.held.extend_from_slice(frame.bytes());
        }
    }

    /// Passes a message to the switch, unless it may wait and has to. A timer is then set for another try.
    pub(super) fn pass_request(&mut self, id: ChannelId, frame: Frame<'_>, may_wait: bool) -> bool {
        let (now, observing) = (self.io.now, self.settings.observe_only);
        let Some(channel) = self.io.channel(id) else { return true };
        // These answer the switch's own xids.
        if frame.version() != VERSION || matches!(frame.kind(), Kind::ECHO_REPLY | Kind::ERROR) {
            channel.output(Side::Switch).extend_from_slice(frame.bytes());
            return true;
        }
        // A slave's changes will be refused.
        let may_change = channel.role != Role::SLAVE || channel.role_in_doubt;
        if may_change && let Some(request) = Passing::new(frame) {
            let (dpid, greeted) = (channel.dpid, channel.phase == Phase::Relaying);
            let wait = match dpid {
                _ if observing || !may_wait => None,
                None if greeted => Some(self.identify(id)),
                None => Some(now + self.settings.limits.handshake),
                Some(dpid) => self.consult(dpid, |switch, cx| switch.make_way_for(&request, cx)).flatten(),
            };
            if let Some(until) = wait.filter(|&until| until > now) {
                self.io.wake_later(Timer::Channel(id), until);
                return false;
            }
            self.pass_change(id, dpid, &request);
            return true;
        }
        match frame.kind() {
            Kind::BARRIER_REQUEST => self.pass_barrier(id, frame),
            _ => self.pass_plain(id, frame, Purpose::Plain),
        }
        true
    }

    fn pass_change(&mut self, id: ChannelId, dpid: Option<Dpid>, request: &Passing<'_>) {
        let Some(dpid) = dpid.filter(|&dpid| self.is_shadowed(dpid, id)) else {
            if let Some(dpid) = dpid {
                self.with_switch(dpid, |switch, _| switch.lose_track());
            }
            return self.pass_plain(id, request.frame, Purpose::Plain);
        };
        let substitute = self.consult(dpid, |switch, cx| switch.prepare(request, cx)).flatten();
        let substitute = substitute.map(|message| message.to_bytes(request.frame.xid()));
        let substitute = substitute.as_deref().and_then(|bytes| Passing::new(Frame::all(bytes).next()?));
        let request = substitute.as_ref().unwrap_or(request);
        let (seq, now) = (self.io.serial(), self.io.now);
        let owed = self.io.channels.get(&id).map_or(0, |channel| channel.owed);
        self.pass_plain(id, request.frame, Purpose::Change(seq));
        let Some(channel) = self.io.channels.get_mut(&id) else { return };
        channel.note_change(seq, now);
        // Whether only the switch can tell its fate is known once it is in the shadow.
        let position = std::mem::replace(&mut channel.owed, owed);
        let origin = Origin { seq, channel: id, position: Some(position), sent: now };
        self.with_switch(dpid, |switch, cx| switch.submit(origin, request, cx));
    }

    #[inline]
    fn pass_plain(&mut self, id: ChannelId, frame: Frame<'_>, mut purpose: Purpose) {
        let observing = self.settings.observe_only;
        let now = self.io.now;
        let Some(channel) = self.io.channel(id) else { return };
        match frame.kind() {
            Kind::MULTIPART_REQUEST => {
                let more = Multipart::read(frame).is_ok_and(|part| part.more);
                if !observing && hide::sums_our_rules(frame) {
                    purpose = Purpose::Aggregate;
                }
                // All parts of one request share an xid.
                let xid = match channel.continuing {
                    Some((original, xid)) if original == frame.xid() => {
                        channel.xids.set_purpose(xid, purpose);
                        channel.continuing = None;
                        xid
                    }
                    _ => channel.xids.map(frame.xid(), purpose),
                };
                if more {
                    channel.continuing = Some((frame.xid(), xid));
                }
                let copy = channel.forward(Side::Switch, frame.bytes(), xid);
                if purpose == Purpose::Aggregate {
                    hide::set_multipart_type(copy, multipart_type::FLOW);
                }
            }
            Kind::SET_ASYNC if !observing => hide::pass_set_async(channel, frame),
            Kind::GET_ASYNC_REQUEST => {
                _ = channel.forward_request(frame, hide::async_additions(&channel.wanted))
            }
            kind => {
                let (xid, copy) = channel.forward_request(frame, purpose);
                match kind {
                    // The switch insists that a bundled message has the xid of its wrapper.
                    Kind::EXPERIMENTER if frame.experimenter() == Some((ONF, BUNDLE_ADD)) => {
                        if copy.get(BUNDLED + 4..BUNDLED + 8) == Some(&frame.xid().0.to_be_bytes()) {
                            set_xid(&mut copy[BUNDLED..], xid);
                        }
                        channel.late_errors = true;
                    }
                    Kind::FEATURES_REQUEST => _ = channel.asked.get_or_insert(now),
                    Kind::ROLE_REQUEST => channel.role_in_doubt = true,
                    Kind::EXPERIMENTER if frame.experimenter() == Some((NICIRA, NICIRA_ROLE)) => {
                        channel.role_in_doubt = true
                    }
                    Kind::ECHO_REQUEST => return,
                    _ => {}
                }
            }
        }
        channel.owed = channel.xids.position();
        // Switches do not report a change to a port to the connection that made it.
        if let (Kind::PORT_MOD, Some(dpid)) = (frame.kind(), channel.dpid) {
            self.with_switch(dpid, |switch, cx| switch.read_soon(cx.io.now));
        }
    }
}
