//! Messages from the switch to the controller.

use super::hide;
use crate::model::Dpid;
use crate::packet;
use crate::proxy::channel::{Own, Phase, Purpose, Sent};
use crate::proxy::io::Timer;
use crate::proxy::marker::Owner;
use crate::proxy::tags::COOKIE;
use crate::proxy::topology::Arrival;
use crate::proxy::{ChannelId, End, Proxy, Side};
use crate::wire::extension::{NICIRA, NICIRA_ROLE_REPLY, ONF, ROLE_STATUS};
use crate::wire::{
    AsyncConfig, ErrorMsg, Frame, Kind, Message, PacketIn, PacketInReason, Role, VERSION, multipart_type,
    set_xid,
};

impl Proxy {
    pub(super) fn response(&mut self, id: ChannelId, frame: Frame<'_>) {
        let passes = match frame.kind() {
            _ if frame.version() != VERSION => true,
            Kind::PACKET_IN => self.packet_in(id, frame),
            Kind::PORT_STATUS | Kind::FLOW_REMOVED => self.notice(id, frame),
            Kind::ECHO_REQUEST => true,
            // Some controllers have their PacketIns sent in an experimenter's format.
            Kind::EXPERIMENTER if self.io.markers.find(frame.body()).is_some() => false,
            _ => !self.answer(id, frame),
        };
        if passes && let Some(channel) = self.io.channel(id) {
            channel.output(Side::Controller).extend_from_slice(frame.bytes());
        }
    }

    /// Returns whether the PacketIn is the controller's.
    #[inline]
    fn packet_in(&mut self, id: ChannelId, frame: Frame<'_>) -> bool {
        let Ok((reason, cookie, data)) = PacketIn::peek(frame) else { return true };
        let Some(channel) = self.io.channels.get_mut(&id) else { return true };
        let wanted = reason != PacketInReason::ACTION || channel.wants_action_packet_ins();
        // A probe cut short before its marker can only be known by its tag.
        let cut_short = PacketIn::is_cut_short(frame, data);
        channel.truncates |= cut_short;
        if cookie != COOKIE && !cut_short && !self.io.markers.resembles(data) {
            return wanted;
        }
        let Some((header, _)) = packet::parse(data) else { return wanted && cookie != COOKIE };
        let Some(marker) = self.io.markers.find(data) else {
            return wanted && cookie != COOKIE && !self.topology.is_tagged(&header);
        };
        if let (Some(dpid), Ok(Message::PacketIn(packet))) = (channel.dpid, Message::decode(frame))
            && let Some(port) = packet.in_port()
            && self.is_shadowed(dpid, id)
        {
            // Some hardware cannot tell which rule sent a packet, and gives no cookie.
            let caught = (cookie == COOKIE).then_some(true).or((cookie != u64::MAX).then_some(false));
            let caught = caught.or((reason != PacketInReason::ACTION).then_some(false));
            let arrival = Arrival { at: End { dpid, port }, marker, header, caught };
            match self.io.markers.owner(marker.token) {
                Some(Owner::Switch(owner)) => {
                    _ = self.with_switch(owner, |switch, cx| switch.arrival(arrival, cx))
                }
                Some(Owner::Port(from)) => {
                    _ = self.with_switch(from.dpid, |_, cx| cx.topology.arrival(from, &arrival, cx.io))
                }
                None => {}
            }
        }
        false
    }

    /// Takes note of a port's change or a rule's removal, and returns whether the controller wants it.
    fn notice(&mut self, id: ChannelId, frame: Frame<'_>) -> bool {
        let Some(channel) = self.io.channels.get(&id) else { return true };
        let (wanted, role) = (channel.wanted, channel.role);
        let dpid = self.shadowed_dpid(id);
        match Message::decode(frame) {
            Ok(Message::PortStatus { reason, port }) => {
                if let Some(dpid) = dpid {
                    self.with_switch(dpid, |switch, cx| switch.port_status(reason, port, cx));
                }
                role == Role::SLAVE || reason.0 > 2 || AsyncConfig::wants(wanted.port_status, role, reason.0)
            }
            Ok(Message::FlowRemoved(removed)) if removed.rule.cookie == COOKIE => false,
            Ok(Message::FlowRemoved(removed)) => {
                if let Some(dpid) = dpid {
                    self.with_switch(dpid, |switch, cx| switch.flow_removed(&removed, cx));
                }
                true
            }
            _ => true,
        }
    }

    fn shadowed_dpid(&self, id: ChannelId) -> Option<Dpid> {
        self.io.channels.get(&id)?.dpid.filter(|&dpid| self.is_shadowed(dpid, id))
    }

    /// Deals with a reply or an error. Returns false if it answers nothing that we know of.
    fn answer(&mut self, id: ChannelId, frame: Frame<'_>) -> bool {
        let Some(channel) = self.io.channel(id) else { return true };
        let own = Own::of(frame.xid()).filter(|_| frame.kind() != Kind::EXPERIMENTER);
        let sent = channel.xids.get(frame.xid());
        match (own, sent) {
            (Some(_), _) => {}
            (None, Some(sent)) => self.pass_answer(id, frame, sent),
            // Open vSwitch tells a demoted master so in an experimenter message, unasked.
            (None, None) => {
                self.learn(id, frame);
                return false;
            }
        }
        self.learn(id, frame);
        let dpid = self.shadowed_dpid(id);
        match (own, sent, dpid) {
            (Some(Own::Farewell), ..) => self.set_phase(id, Phase::Closing),
            (Some(Own::Catch), _, Some(dpid)) => {
                _ = self.with_switch(dpid, |_, cx| cx.topology.catch_answer(dpid, frame, cx.io))
            }
            (Some(Own::Read), _, Some(dpid)) => {
                _ = self.with_switch(dpid, |switch, cx| switch.read_answer(frame, cx))
            }
            (_, Some(Sent { purpose: Purpose::Change(seq), .. }), Some(dpid)) => {
                if let Ok(Message::Error(error)) = Message::decode(frame) {
                    self.with_switch(dpid, |switch, cx| switch.reject(seq, &error, cx));
                }
            }
            _ => {}
        }
        true
    }

    /// Passes on the answer to one of the controller's requests, as it would have been without us.
    fn pass_answer(&mut self, id: ChannelId, frame: Frame<'_>, sent: Sent) {
        let ours = self.shadowed_dpid(id).map_or(0, |dpid| self.topology.rules_installed(dpid));
        let Some(channel) = self.io.channel(id) else { return };
        match (frame.kind(), sent.purpose) {
            (_, Purpose::Answered) => {}
            (Kind::ERROR, purpose) => {
                channel.sums.remove(&frame.xid());
                channel.barriers.retain(|barrier| barrier.xid != frame.xid());
                let copy = channel.forward(Side::Controller, frame.bytes(), sent.original);
                // The quoted request has our xid, as may a bundled message inside it.
                if let Some(quoted) = copy.get_mut(ErrorMsg::request_offset(frame)..) {
                    hide::restore_quoted(quoted, frame.xid(), sent.original);
                    if purpose == Purpose::Aggregate {
                        hide::set_multipart_type(quoted, multipart_type::AGGREGATE);
                    }
                }
                self.io.wake_now(Timer::Channel(id));
            }
            (Kind::BARRIER_REPLY, _) => {
                match channel.barriers.iter_mut().find(|barrier| barrier.xid == frame.xid()) {
                    Some(barrier) => set_xid(barrier.reply.insert(frame.bytes().to_vec()), sent.original),
                    None => _ = channel.forward(Side::Controller, frame.bytes(), sent.original),
                }
            }
            (Kind::MULTIPART_REPLY, _) => hide::pass_multipart_reply(channel, frame, sent, ours),
            (Kind::GET_ASYNC_REPLY, _) => hide::pass_async_reply(channel, frame, sent),
            _ => _ = channel.forward(Side::Controller, frame.bytes(), sent.original),
        }
    }

    /// Takes note of what an answer says about the channel, whoever asked.
    fn learn(&mut self, id: ChannelId, frame: Frame<'_>) {
        let word =
            || frame.body().get(8..).and_then(<[u8]>::first_chunk).map(|&bytes| u32::from_be_bytes(bytes));
        match frame.kind() {
            Kind::BARRIER_REPLY => self.barrier_answered(id, frame.xid()),
            Kind::EXPERIMENTER => match (frame.experimenter(), word()) {
                (Some((ONF, ROLE_STATUS)), Some(role)) => self.set_role(id, Role(role)),
                (Some((NICIRA, NICIRA_ROLE_REPLY)), Some(role @ 0..=2)) => self.set_role(id, Role(role + 1)),
                _ => {}
            },
            Kind::FEATURES_REPLY | Kind::ROLE_REPLY | Kind::ERROR => match Message::decode(frame) {
                Ok(Message::FeaturesReply(features)) => self.attach(id, features),
                Ok(Message::RoleReply { role, .. }) => self.set_role(id, role),
                Ok(Message::Error(error)) if (error.kind, error.code) == ErrorMsg::IS_SLAVE => {
                    self.set_role(id, Role::SLAVE)
                }
                _ => {}
            },
            _ => {}
        }
    }
}
