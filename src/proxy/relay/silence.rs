//! Going on with verification on a switch that leaves barriers unanswered.

use crate::model::Xid;
use crate::proxy::ids::ChannelId;
use crate::proxy::io::{Io, Timer};
use crate::proxy::settings::Settings;
use crate::proxy::switches::Switches;

/// Sends a verified switch a roll call, where a fence is long overdue or none is answered.
pub fn call_if_due(id: ChannelId, settings: &Settings, switches: &Switches, io: &mut Io) {
    let now = io.now();
    let Some(due) = io.channel(id).and_then(|channel| channel.roll_call_due(settings)) else { return };
    if now < due {
        io.wake_later(Timer::Channel(id), due);
    } else if switches.shadowed_dpid(id, io).is_some()
        && let Some(channel) = io.channel_mut(id)
    {
        channel.send_roll_call(now);
    }
}

/// Takes the switch's answer to a roll call.
pub fn note_answer(id: ChannelId, xid: Xid, switches: &mut Switches, io: &mut Io) {
    let now = io.now();
    io.wake_now(Timer::Channel(id));
    let Some(channel) = io.channel_mut(id) else { return };
    let was_silent = channel.silence().is_some();
    let (Some(through), Some(dpid)) = (channel.pass_roll_call(xid, now), channel.dpid()) else { return };
    if let Some(raised) = channel.silence().filter(|_| !was_silent).map(|concern| concern.raised(dpid)) {
        io.log(raised);
    }
    switches.tell(dpid, io, |verifier, env, _| verifier.acknowledge(id, through, env));
}

pub fn end(id: ChannelId, why: &str, io: &mut Io) {
    let ended =
        io.channel_quietly(id).and_then(|channel| Some(channel.end_silence()?.ended(channel.dpid(), why)));
    ended.into_iter().for_each(|event| io.log(event));
}
