//! A channel's hellos, its timer, and its closing. [`Phase`] has the transitions.

use super::requests::{self, IDENTIFY};
use super::{barrier, silence};
use crate::proxy::channel::{Own, Phase, Side};
use crate::proxy::ids::ChannelId;
use crate::proxy::io::{Io, Timer};
use crate::proxy::settings::Settings;
use crate::proxy::switches::Switches;
use crate::proxy::time::{Time, ms};
use crate::proxy::topology::{DRAIN, remove_leftovers};
use crate::wire::{Frame, Hello, Message, VERSION, version_name};

/// How long a switch gets to say that our rules are gone.
const FAREWELL: Time = ms(500);

pub fn hello(id: ChannelId, from: Side, frame: Frame<'_>, settings: &Settings, io: &mut Io) {
    let now = io.now();
    let Some(channel) = io.channel_mut(id) else { return };
    let mut hello = Hello::read(frame);
    if settings.force_1_3 && hello.offers(VERSION) {
        hello = Hello::ONLY_1_3;
        Message::Hello(hello).encode(frame.xid(), channel.output(from.other()));
    } else {
        channel.output(from.other()).extend_from_slice(frame.bytes());
    }
    let Phase::Greeting { mut hellos, since } = channel.phase() else { return };
    hellos[from as usize] = Some(hello);
    let [Some(switch), Some(controller)] = hellos else {
        return channel.set_phase(Phase::Greeting { hellos, since });
    };
    let version = switch.negotiate(controller);
    if version == VERSION {
        channel.set_phase(Phase::Relaying { since: now });
        return io.wake_now(Timer::Channel(id));
    }
    channel.set_phase(Phase::Foreign { version });
    let held = std::mem::take(channel.held());
    channel.output(Side::Switch).extend_from_slice(held.bytes());
    let could_be_forced = switch.offers(VERSION) && controller.offers(VERSION);
    let hint = if could_be_forced { "; force_1_3 would hold it to 1.3" } else { "" };
    let message = format!(
        "the peers settled on OpenFlow {}, so this connection is relayed unverified{hint}",
        version_name(version)
    );
    io.raise_about_channel("other_version", id, message);
}

/// Starts to close a channel. Where the switch is still there, it first gets what was waiting for it,
/// and loses our rules if this was its last channel.
pub fn close(
    id: ChannelId,
    switch_is_there: bool,
    settings: &Settings,
    switches: &mut Switches,
    io: &mut Io,
) {
    let Some(channel) = io.channel_mut(id) else { return };
    if channel.is_closing() || switch_is_there && channel.phase().is_tidying() {
        return;
    }
    let (dpid, may_write) = (channel.dpid(), channel.session().may_carry_ours());
    if switch_is_there {
        requests::release_held(id, false, settings, switches, io);
        barrier::abandon(id, io);
        if let Some(dpid) = dpid {
            switches.tell(dpid, io, |verifier, env, out| verifier.finish_postponed_drops(env, out));
        }
    }
    if let Some(dpid) = dpid.filter(|&dpid| !switch_is_there && io.active(dpid) == Some(id)) {
        switches.note_hang_up(dpid, io);
    }
    silence::end(id, "the connection has closed", io);
    switches.detach(id, io);
    let is_last = dpid.is_some_and(|dpid| io.active(dpid).is_none() || io.is_stopping());
    let tidies = switch_is_there && may_write && is_last && !settings.observe_only;
    let until = io.now() + DRAIN;
    if let Some(channel) = io.channel_mut(id) {
        channel.set_phase(if tidies { Phase::Draining { until } } else { Phase::Closing });
    }
    io.wake(Timer::Channel(id), until);
}

/// Runs a channel's timer.
pub fn tend(id: ChannelId, settings: &Settings, switches: &mut Switches, io: &mut Io) {
    let (now, timer, handshake) = (io.now(), Timer::Channel(id), settings.limits.handshake);
    let Some(channel) = io.channel(id) else { return };
    match channel.phase() {
        Phase::Greeting { since, .. } if now < since + handshake => io.wake_later(timer, since + handshake),
        Phase::Greeting { hellos, .. } => {
            let silent =
                if hellos[Side::Switch as usize].is_none() { Side::Switch } else { Side::Controller };
            let message = format!("the {} sent no hello within {handshake:?}", silent.name());
            io.warn_about_channel("handshake_timeout", id, message);
            close(id, false, settings, switches, io);
        }
        Phase::Relaying { since } => {
            if channel.session().asked().is_none() {
                if now < since + IDENTIFY {
                    io.wake_later(timer, since + IDENTIFY);
                } else if let Some(channel) = io.channel_mut(id) {
                    channel.identify(now);
                }
            }
            check_identified(id, since + IDENTIFY + handshake, io);
            barrier::tend(id, settings, switches, io);
            requests::release_held(id, true, settings, switches, io);
            barrier::fence_if_due(id, settings, io);
            silence::call_if_due(id, settings, switches, io);
        }
        Phase::Draining { until } | Phase::Leaving { until } if now < until => io.wake_later(timer, until),
        phase @ (Phase::Draining { .. } | Phase::Leaving { .. }) => {
            // A switch that is back on a new connection has new rules of ours, which must stay.
            let is_back = channel.dpid().is_some_and(|dpid| io.active(dpid).is_some());
            let Some(channel) = io.channel_mut(id) else { return };
            if is_back || matches!(phase, Phase::Leaving { .. }) {
                return channel.set_phase(Phase::Closing);
            }
            channel.set_phase(Phase::Leaving { until: now + FAREWELL });
            remove_leftovers(id, io);
            io.channel_mut(id)
                .into_iter()
                .for_each(|channel| _ = channel.send_own(Own::Farewell, &Message::BarrierRequest));
            io.wake_later(timer, now + FAREWELL);
        }
        Phase::Foreign { .. } | Phase::Closing => {}
    }
}

/// Says so if a switch has not told who it is by `due`.
fn check_identified(id: ChannelId, due: Time, io: &mut Io) {
    if io.channel(id).is_none_or(|channel| channel.dpid().is_some() || channel.concern().is_some()) {
        return;
    } else if io.now() < due {
        return io.wake_later(Timer::Channel(id), due);
    }
    let message = "the switch has not answered a FeaturesRequest, so this connection is relayed unverified";
    io.raise_about_channel("unidentified", id, message);
}
