//! Messages from the switch to the controller, other than PacketIns.

use super::{barrier, hide};
use crate::proxy::channel::{Own, Phase, Purpose, Sent, Side};
use crate::proxy::ids::ChannelId;
use crate::proxy::io::{Io, Timer};
use crate::proxy::switches::Switches;
use crate::proxy::tags::COOKIE;
use crate::wire::{ErrorMsg, Frame, Kind, Message, Role, VERSION, extension};

pub fn take(id: ChannelId, frame: Frame<'_>, switches: &mut Switches, io: &mut Io) {
    let passes_as_it_is = match frame.kind() {
        _ if frame.version() != VERSION => true,
        Kind::PORT_STATUS | Kind::FLOW_REMOVED => take_notice(id, frame, switches, io),
        Kind::ECHO_REQUEST => true,
        // Some controllers have their PacketIns sent in an experimenter's format.
        Kind::EXPERIMENTER if io.markers.find(frame.body()).is_some() => false,
        _ => !take_answer(id, frame, switches, io),
    };
    if passes_as_it_is && let Some(channel) = io.channel_mut(id) {
        channel.output(Side::Controller).extend_from_slice(frame.bytes());
    }
}

/// Takes note of a port's change or a rule's removal, and returns whether the controller wants it.
fn take_notice(id: ChannelId, frame: Frame<'_>, switches: &mut Switches, io: &mut Io) -> bool {
    let dpid = switches.shadowed_dpid(id, io);
    match Message::decode(frame) {
        Ok(Message::PortStatus { reason, port }) => {
            if let Some(dpid) = dpid {
                switches.port_status(dpid, reason, port, io);
            }
            io.channel(id).is_none_or(|channel| channel.session().wants_port_status(reason))
        }
        Ok(Message::FlowRemoved(removed)) if removed.rule.cookie == COOKIE => false,
        Ok(Message::FlowRemoved(removed)) => {
            if let Some(dpid) = dpid {
                switches.tell(dpid, io, |verifier, env, out| verifier.flow_removed(&removed, env, out));
            }
            true
        }
        _ => true,
    }
}

/// Deals with a reply or an error. Returns false if it answers nothing that we know of.
fn take_answer(id: ChannelId, frame: Frame<'_>, switches: &mut Switches, io: &mut Io) -> bool {
    let Some(channel) = io.channel_mut(id) else { return true };
    let own = Own::of(frame.xid()).filter(|_| frame.kind() != Kind::EXPERIMENTER);
    let sent = channel.xids().get(frame.xid());
    if let Some(sent) = sent {
        pass_answer(id, frame, sent, switches, io);
    }
    // Even what answers nothing may say something: Open vSwitch tells a master unasked that it has been demoted.
    learn(id, frame, switches, io);
    match (own, sent, switches.shadowed_dpid(id, io)) {
        (None, None, _) => return false,
        (Some(Own::Farewell), ..) => {
            io.channel_mut(id).into_iter().for_each(|channel| channel.set_phase(Phase::Closing))
        }
        (Some(Own::Catch), _, Some(dpid)) => {
            switches.tell_topology(dpid, io, |topology, io| topology.catch_answer(dpid, frame, io));
        }
        (Some(Own::Read), _, Some(dpid)) => {
            switches.tell(dpid, io, |verifier, env, out| verifier.read_answer(frame, env, out));
        }
        (_, Some(Sent { purpose: Purpose::Change(seq), .. }), Some(dpid)) => {
            if let Ok(Message::Error(error)) = Message::decode(frame) {
                switches.tell(dpid, io, |verifier, env, out| verifier.refuse(seq, &error, env, out));
            }
        }
        _ => {}
    }
    true
}

/// Passes on the answer to one of the controller's requests, as it would have been without us.
fn pass_answer(id: ChannelId, frame: Frame<'_>, sent: Sent, switches: &Switches, io: &mut Io) {
    let ours = switches.shadowed_dpid(id, io).map_or(0, |dpid| switches.topology().rules_installed(dpid));
    let Some(channel) = io.channel_mut(id) else { return };
    match frame.kind() {
        _ if sent.purpose == Purpose::Answered => {}
        Kind::ERROR => {
            channel.barriers().cancel(frame.xid());
            hide::pass_error(channel, frame, sent);
            io.wake_now(Timer::Channel(id));
        }
        Kind::BARRIER_REPLY if channel.barriers().keep_reply(frame) => {}
        Kind::MULTIPART_REPLY => hide::pass_multipart_reply(channel, frame, sent, ours),
        Kind::GET_ASYNC_REPLY => hide::pass_async_reply(channel, frame, sent),
        _ => _ = channel.forward(Side::Controller, frame.bytes(), sent.original),
    }
}

/// Takes note of what an answer says about the channel, whoever asked.
fn learn(id: ChannelId, frame: Frame<'_>, switches: &mut Switches, io: &mut Io) {
    let role = match frame.kind() {
        Kind::BARRIER_REPLY => return barrier::note_reply(id, frame.xid(), switches, io),
        Kind::EXPERIMENTER => extension::announced_role(frame),
        Kind::FEATURES_REPLY | Kind::ROLE_REPLY | Kind::ERROR => match Message::decode(frame) {
            Ok(Message::FeaturesReply(features)) => return switches.attach(id, features, io),
            Ok(Message::RoleReply { role, .. }) => Some(role),
            Ok(Message::Error(error)) => {
                ((error.kind, error.code) == ErrorMsg::IS_SLAVE).then_some(Role::SLAVE)
            }
            _ => None,
        },
        _ => None,
    };
    if let Some(role) = role {
        switches.set_role(id, role, io);
    }
}
