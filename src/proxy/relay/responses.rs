//! Messages from the switch to the controller, other than standard PacketIns.

use super::{barrier, hide, packets, silence, statistics};
use crate::model::{Dpid, Xid};
use crate::proxy::channel::{Barrier, Overflow, Own, Phase, Purpose, Sent, Side};
use crate::proxy::ids::ChannelId;
use crate::proxy::io::{Io, Timer};
use crate::proxy::survey;
use crate::proxy::switches::Switches;
use crate::proxy::tags::COOKIE;
use crate::proxy::verify::{BundleRefusal, Refusal};
use crate::wire::{ErrorMsg, Frame, Kind, Message, Role, VERSION, extension, nicira};

pub fn take(id: ChannelId, frame: Frame<'_>, switches: &mut Switches, io: &mut Io) {
    let passes_as_it_is = match (frame.kind(), nicira::packet_in(frame)) {
        _ if frame.version() != VERSION => true,
        (Kind::PORT_STATUS | Kind::FLOW_REMOVED, _) => take_notice(id, frame, switches, io),
        (Kind::ECHO_REQUEST, _) => true,
        (_, Some(packet)) => {
            let (is_theirs, now) = (packets::is_theirs(id, &packet, switches, io), io.now());
            if is_theirs {
                io.demands.note(&packet.data, now);
            }
            is_theirs
        }
        // Other vendors have their own formats of PacketIn too.
        (Kind::EXPERIMENTER, _) if io.markers.find(frame.body()).is_some() => false,
        _ => !take_answer(id, frame, switches, io),
    };
    if passes_as_it_is && let Some(channel) = io.channel_mut(id) {
        channel.output(Side::Controller).extend_from_slice(frame.bytes());
    }
}

/// Takes note of a port's change or a rule's removal, and returns whether it is to be passed on as it is.
fn take_notice(id: ChannelId, frame: Frame<'_>, switches: &mut Switches, io: &mut Io) -> bool {
    let dpid = switches.shadowed_dpid(id, io);
    match Message::decode(frame) {
        Ok(Message::PortStatus { reason, port }) => {
            if let Some(dpid) = dpid {
                switches.port_status(dpid, reason, port, io);
            }
            io.channel(id).is_none_or(|channel| channel.session().wants_port_status(reason))
        }
        Ok(Message::FlowRemoved(removed)) => {
            // Some switches report every removal, whether or not the rule asked for that.
            let is_ours = |dpid| {
                switches.topology().is_ours(dpid, &removed.rule, io.memories.abilities(dpid).keeps_cookies)
            };
            if removed.rule.cookie != COOKIE && !dpid.is_some_and(is_ours) {
                statistics::pass_flow_removed(id, frame, &removed, switches, io);
                dpid.into_iter().for_each(|dpid| {
                    switches.tell(dpid, io, |verifier, env, out| verifier.flow_removed(&removed, env, out))
                });
            }
            false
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
    if own == Some(Own::Read) {
        watch_for_overflow(id, frame, io);
    }
    match (own, switches.shadowed_dpid(id, io)) {
        (None, _) => return sent.is_some(),
        (Some(Own::Farewell), _) => {
            io.channel_mut(id).into_iter().for_each(|channel| channel.set_phase(Phase::Closing))
        }
        (Some(Own::RollCall), _) => silence::note_answer(id, frame.xid(), switches, io),
        (Some(Own::Twin), _) => switches.note_twin(id, io),
        (Some(own), Some(dpid)) => take_own_answer(own, dpid, frame, switches, io),
        (Some(_), None) => {}
    }
    true
}

fn watch_for_overflow(id: ChannelId, frame: Frame<'_>, io: &mut Io) {
    let dpid = io.channel(id).and_then(|channel| channel.dpid());
    let splits = dpid.is_some_and(|dpid| io.memories.abilities(dpid).splits_listings == Some(true));
    if let Some(channel) = io.channel_quietly(id).filter(|_| !splits && frame.kind() == Kind::MULTIPART_REPLY)
    {
        *channel.overflow() = Overflow::after(frame);
    }
}

fn take_own_answer(own: Own, dpid: Dpid, frame: Frame<'_>, switches: &mut Switches, io: &mut Io) {
    match own {
        Own::Catch => switches.tell_topology(dpid, io, |topology, io| topology.catch_answer(dpid, frame, io)),
        Own::Read => switches.tell(dpid, io, |verifier, env, out| verifier.read_answer(frame, env, out)),
        Own::Room => switches.tell(dpid, io, |verifier, env, out| verifier.room_answer(frame, env, out)),
        Own::Survey => survey::take_answer(dpid, frame, io),
        Own::Fence | Own::Identify | Own::Probe | Own::Mend | Own::Farewell | Own::RollCall | Own::Twin => {}
    }
}

/// Passes on the answer to one of the controller's requests, as it would have been without us.
fn pass_answer(id: ChannelId, frame: Frame<'_>, sent: Sent, switches: &mut Switches, io: &mut Io) {
    let Some(channel) = io.channel_mut(id) else { return };
    match frame.kind() {
        _ if sent.purpose == Purpose::Answered => {}
        Kind::ERROR => pass_error(id, frame, sent, switches, io),
        Kind::BARRIER_REPLY if channel.barriers().keep_reply(frame) => {}
        Kind::MULTIPART_REPLY => statistics::pass_reply(id, frame, sent, switches, io),
        Kind::GET_ASYNC_REPLY => hide::pass_async_reply(channel, frame, sent),
        _ => _ = channel.forward(Side::Controller, frame.bytes(), sent.original),
    }
}

/// Passes on an error, unless it is for want of room that our own rules take up.
fn pass_error(id: ChannelId, frame: Frame<'_>, sent: Sent, switches: &mut Switches, io: &mut Io) {
    let (restored, dpid) = (hide::restored_error(frame, sent), switches.shadowed_dpid(id, io));
    let error = match Frame::all(&restored).next().map(Message::decode) {
        Some(Ok(Message::Error(error))) => Some(error),
        _ => None,
    };
    if let (Purpose::Bundled(_) | Purpose::Commit, Some(dpid), Some(error)) = (sent.purpose, dpid, &error) {
        tell_bundle_refusal(id, dpid, frame.xid(), sent.purpose == Purpose::Commit, error, switches, io);
    }
    let Some(channel) = io.channel_mut(id) else { return };
    let refused = channel.barriers().cancel(frame.xid());
    channel.xids().take_sum(frame.xid());
    match (sent.purpose, dpid.zip(error)) {
        (Purpose::Change(seq), Some((dpid, error))) => {
            let refusal = Refusal { seq, channel: id, xid: sent.original, error };
            io.wake_now(Timer::Switch(dpid));
            if switches.consult(dpid, io, |verifier, env, out| verifier.refuse(refusal, env, out))
                == Some(false)
            {
                return;
            }
        }
        (Purpose::Bundled(bundle), _) if channel.bundles().is_open(bundle) => channel.bundles().lose(bundle),
        (Purpose::Bundled(_) | Purpose::Commit, Some((dpid, error))) => {
            switches.tell(dpid, io, |verifier, env, out| verifier.refuse_bundle(&error, env, out))
        }
        (Purpose::Setting, _) => {
            channel.session_mut().undo_settings();
            dpid.into_iter().for_each(|dpid| switches.choose_active(dpid, io));
        }
        _ => {}
    }
    let Some(channel) = io.channel_mut(id) else { return };
    if !matches!(sent.purpose, Purpose::Change(seq) if channel.barriers().keep_error(seq, &restored)) {
        let behind = refused.as_ref().map_or(&[][..], Barrier::errors_behind);
        channel.output(Side::Controller).extend_from_slice(&[&restored, behind].concat());
    }
    io.wake_now(Timer::Channel(id));
}

/// Tells verification which message of a bundle an error is about. The error itself may quote too little of it.
fn tell_bundle_refusal(
    id: ChannelId,
    dpid: Dpid,
    xid: Xid,
    is_commit: bool,
    error: &ErrorMsg,
    switches: &mut Switches,
    io: &mut Io,
) {
    let Some(channel) = io.channel_quietly(id) else { return };
    let bytes = channel.bundles().find(xid).map_or(Vec::new(), |message| message.bytes().to_vec());
    let refusal = BundleRefusal {
        error,
        is_commit,
        message: Frame::all(&bytes).next(),
        through: channel.last_change(),
    };
    switches.tell(dpid, io, |verifier, env, _| verifier.note_bundle_refusal(refusal, env));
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
