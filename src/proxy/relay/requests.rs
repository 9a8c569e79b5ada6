//! Messages from the controller to the switch.

use super::{barrier, changes, hide, statistics};
use crate::proxy::channel::{Channel, Purpose, Side};
use crate::proxy::ids::ChannelId;
use crate::proxy::io::{Io, Timer};
use crate::proxy::settings::Settings;
use crate::proxy::switches::Switches;
use crate::proxy::time::{Time, ms};
use crate::proxy::verify::Passing;
use crate::wire::extension::{NICIRA, NICIRA_ROLE};
use crate::wire::{Frame, Kind, VERSION, bundle, nicira};

/// How long the controller gets to ask a switch who it is before we do, and how long a change waits for the answer.
pub const IDENTIFY: Time = ms(1000);

/// Passes a message on, or holds it.
pub fn take(id: ChannelId, frame: Frame<'_>, settings: &Settings, switches: &mut Switches, io: &mut Io) {
    let is_echo = matches!(frame.kind(), Kind::ECHO_REQUEST | Kind::ECHO_REPLY);
    let waits = !is_echo && io.channel(id).is_some_and(|channel| channel.must_wait(frame.kind(), settings));
    if (waits || !pass(id, frame, true, settings, switches, io))
        && let Some(channel) = io.channel_mut(id)
    {
        channel.held().push(frame);
    }
}

/// Passes on what was held, as far as it may go. With `may_wait` false, that is all of it.
pub fn release_held(
    id: ChannelId,
    may_wait: bool,
    settings: &Settings,
    switches: &mut Switches,
    io: &mut Io,
) {
    let Some(held) = io.channel_quietly(id).map(Channel::held).filter(|held| !held.is_empty()) else {
        return;
    };
    let mut held = std::mem::take(held);
    let (allowance, mut released) = (held.allowance(io.turn()), 0);
    for frame in Frame::all(held.bytes()) {
        if may_wait && released >= allowance {
            io.wake_later(Timer::Channel(id), io.now());
            break;
        }
        let is_blocked =
            may_wait && io.channel(id).is_some_and(|channel| channel.is_blocked(frame.kind(), settings));
        if is_blocked || !pass(id, frame, may_wait, settings, switches, io) {
            break;
        }
        released += frame.bytes().len();
    }
    held.release(released, io.turn());
    if let Some(channel) = io.channel_quietly(id) {
        *channel.held() = held;
    }
}

/// Passes a message to the switch and returns true, unless it may wait and has to. A timer is then set for
/// another try.
fn pass(
    id: ChannelId,
    frame: Frame<'_>,
    may_wait: bool,
    settings: &Settings,
    switches: &mut Switches,
    io: &mut Io,
) -> bool {
    let now = io.now();
    let Some(channel) = io.channel_mut(id) else { return true };
    let dpid = channel.dpid();
    // These answer the switch's own xids.
    if frame.version() != VERSION || matches!(frame.kind(), Kind::ECHO_REPLY | Kind::ERROR) {
        channel.output(Side::Switch).extend_from_slice(frame.bytes());
    } else if let Some(request) = Passing::new(frame).filter(|_| channel.session().may_change()) {
        let wait = match dpid {
            _ if settings.observe_only || !may_wait => None,
            None if channel.phase().is_relaying() => Some(channel.identify(now) + IDENTIFY),
            None => Some(now + settings.limits.handshake),
            Some(dpid) => changes::wait(id, dpid, &request, switches, io),
        };
        if let Some(until) = wait.filter(|&until| until > now) {
            io.wake_later(Timer::Channel(id), until);
            return false;
        }
        match dpid {
            Some(dpid) if switches.is_shadowed(dpid, id) => changes::pass(id, dpid, request, switches, io),
            _ => {
                dpid.into_iter().for_each(|dpid| switches.note_unseen_change(dpid, io));
                io.channel_mut(id).into_iter().for_each(|channel| pass_plain(channel, frame, settings, now));
            }
        }
    } else if frame.kind() == Kind::BARRIER_REQUEST {
        barrier::pass(id, frame, settings, switches, io);
    } else if frame.kind() == Kind::MULTIPART_REQUEST && !settings.observe_only {
        statistics::pass_request(id, frame, io);
    } else if let Some(setting) =
        nicira::setting(frame, *channel.session().wanted()).filter(|_| !settings.observe_only)
    {
        hide::pass_setting(channel, frame, setting);
        channel.await_last_request();
        dpid.into_iter().for_each(|dpid| switches.choose_active(dpid, io));
    } else {
        pass_plain(channel, frame, settings, now);
        // Switches do not report a change to a port to the connection that made it.
        if let (Kind::PORT_MOD, Some(dpid)) = (frame.kind(), dpid) {
            switches.tell(dpid, io, |verifier, env, _| verifier.read_soon(env.now));
        }
    }
    true
}

/// Passes on a request that verification does not follow.
#[inline]
fn pass_plain(channel: &mut Channel, frame: Frame<'_>, settings: &Settings, now: Time) {
    match (frame.kind(), bundle::step(frame)) {
        (Kind::SET_ASYNC, _) if !settings.observe_only => hide::pass_set_async(channel, frame),
        (Kind::GET_ASYNC_REQUEST, _) => hide::pass_get_async(channel, frame),
        (_, Some((bundle, step))) => changes::pass_bundle_step(channel, frame, bundle, step),
        (kind, None) => {
            channel.forward_request(frame, Purpose::Plain);
            match (kind, frame.experimenter()) {
                (Kind::FEATURES_REQUEST, _) => _ = channel.session_mut().note_asked(now),
                (Kind::ROLE_REQUEST, _) | (_, Some((NICIRA, NICIRA_ROLE))) => {
                    channel.session_mut().note_role_request()
                }
                // An echo is not ordered by barriers, so none has to wait for its reply.
                (Kind::ECHO_REQUEST, _) => return,
                _ => {}
            }
        }
    }
    channel.await_last_request();
}
