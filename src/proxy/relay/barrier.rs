//! Holding a barrier's reply until the changes before it are confirmed.

use super::silence;
use crate::model::{Dpid, Xid};
use crate::proxy::channel::{Barrier, Fate, Purpose, Side, Standing};
use crate::proxy::event::Event;
use crate::proxy::ids::ChannelId;
use crate::proxy::io::{Io, Timer};
use crate::proxy::settings::{OnDeadline, Settings};
use crate::proxy::switches::Switches;
use crate::proxy::tags::EXPERIMENTER;
use crate::wire::{ErrorMsg, Frame, Message, error_type};

/// The subtype of our error that takes the place of a barrier's reply.
const BARRIER_UNCONFIRMED: u16 = 1;

/// Passes one of the controller's barriers to the switch.
pub fn pass(id: ChannelId, frame: Frame<'_>, settings: &Settings, switches: &mut Switches, io: &mut Io) {
    let now = io.now();
    let Some(channel) = io.channel_mut(id) else { return };
    let Some(through) = channel.forward_barrier(frame, !settings.observe_only, now) else { return };
    if let Some(dpid) = channel.dpid() {
        io.updating.note_barrier(now);
        switches.tell(dpid, io, |verifier, _, _| verifier.hurry(through));
    }
    io.wake_now(Timer::Channel(id));
}

/// Takes the switch's reply to a barrier, ours or the controller's.
pub fn note_reply(id: ChannelId, xid: Xid, switches: &mut Switches, io: &mut Io) {
    let now = io.now();
    let Some(channel) = io.channel_mut(id) else { return };
    if let (Some(through), Some(dpid)) = (channel.pass_fence(xid, now), channel.dpid()) {
        silence::end(id, "it has answered one", io);
        switches.tell(dpid, io, |verifier, env, _| verifier.acknowledge(id, through, env));
    }
    io.wake_now(Timer::Channel(id));
}

/// Sends a barrier of our own where the controller's changes or xids have gone too long without one.
pub fn fence_if_due(id: ChannelId, settings: &Settings, io: &mut Io) {
    let now = io.now();
    let Some(due) = io.channel(id).and_then(|channel| channel.fence_due(settings)) else { return };
    if now < due {
        io.wake_later(Timer::Channel(id), due);
    } else if let Some(channel) = io.channel_mut(id) {
        channel.send_fence(now);
        let next = channel.fence_due(settings);
        io.wake_later(Timer::Channel(id), next);
    }
}

fn oldest(id: ChannelId, io: &mut Io) -> Option<&mut Barrier> {
    io.channel_quietly(id)?.barriers().oldest()
}

/// Answers or gives up on a channel's barriers, oldest first, until one has to wait.
pub fn tend(id: ChannelId, settings: &Settings, switches: &mut Switches, io: &mut Io) {
    let now = io.now();
    let Some(dpid) = io.channel(id).and_then(|channel| channel.dpid()) else { return };
    if oldest(id, io).is_some() {
        let outlook = switches.consult(dpid, io, |verifier, env, _| verifier.outlook(env)).flatten();
        io.channel_quietly(id).into_iter().for_each(|channel| channel.barriers().follow(outlook));
    }
    while let Some((after, through)) = oldest(id, io).map(|barrier| barrier.covers()) {
        let standing =
            switches.consult(dpid, io, |verifier, env, out| verifier.standing(after, through, env, out));
        let Some(barrier) = oldest(id, io) else { return };
        let reason = match barrier.fate(standing.unwrap_or(Standing::Unverified), &settings.barriers, now) {
            Fate::Wait(until) => return io.wake_later(Timer::Channel(id), until),
            Fate::Answer => {
                switches.consult(dpid, io, |verifier, _, out| verifier.count_barrier(after, through, out));
                answer(id, dpid, None, switches, io);
                continue;
            }
            Fate::Unconfirmed(reason) => Some(reason),
            // That the switch answers none has been said once.
            Fate::Unanswered(_) if io.channel(id).is_some_and(|channel| channel.silence().is_some()) => None,
            Fate::Unanswered(time) => Some(format!("the switch has not answered it in {time:.1?}")),
            Fate::OutOfTime => Some(
                switches
                    .consult(dpid, io, |verifier, _, _| verifier.outstanding(through))
                    .unwrap_or_default(),
            ),
        };
        give_up(id, dpid, reason, settings.barriers.on_deadline, switches, io);
    }
}

/// Logs the oldest barrier as unconfirmed if there is a `reason` to give, and does with it what the operator has chosen.
fn give_up(
    id: ChannelId,
    dpid: Dpid,
    reason: Option<String>,
    policy: OnDeadline,
    switches: &mut Switches,
    io: &mut Io,
) {
    let Some(barrier) = oldest(id, io) else { return };
    let (xid, has_reply) = (barrier.original(), barrier.reply().is_some());
    reason.into_iter().for_each(|reason| io.log(Event::BarrierUnconfirmed { dpid, xid, reason }));
    let is_verified =
        switches.consult(dpid, io, |verifier, _, _| verifier.count_unconfirmed_barrier()).is_some();
    let Some(channel) = io.channel_mut(id) else { return };
    match policy {
        OnDeadline::Hold if is_verified => {
            channel.barriers().oldest().into_iter().for_each(Barrier::mark_overdue)
        }
        OnDeadline::Error => {
            channel.barriers().set_mute(!has_reply);
            let data = [&EXPERIMENTER.to_be_bytes()[..], &Message::BarrierRequest.to_bytes(xid)].concat();
            let error = ErrorMsg { kind: error_type::EXPERIMENTER, code: BARRIER_UNCONFIRMED, data };
            answer(id, dpid, Some(Message::Error(error)), switches, io);
        }
        _ if has_reply => answer(id, dpid, None, switches, io),
        // We make up no reply for a switch that may still have errors to send. Its own passes when it comes.
        _ => {
            channel.barriers().set_mute(true);
            let barrier = channel.barriers().pop();
            channel.output(Side::Controller).extend(barrier.iter().flat_map(Barrier::errors_behind));
            channel.await_last_request();
        }
    }
}

/// Answers the oldest barrier: with `instead`, or else the switch's reply, or else one of our own.
fn answer(id: ChannelId, dpid: Dpid, instead: Option<Message>, switches: &mut Switches, io: &mut Io) {
    let Some(channel) = io.channel_mut(id) else { return };
    let Some(barrier) = channel.barriers().pop() else { return };
    channel.xids().set_purpose(barrier.xid(), Purpose::Answered);
    let output = channel.output(Side::Controller);
    match (instead, barrier.reply()) {
        (None, Some(reply)) => output.extend_from_slice(reply),
        (message, _) => message.unwrap_or(Message::BarrierReply).encode(barrier.original(), output),
    }
    output.extend_from_slice(barrier.errors_behind());
    switches.consult(dpid, io, |verifier, env, _| verifier.count_barrier_delay(env.now - barrier.since()));
}

/// Stops waiting, on a channel that is closing. If it is we who are stopping, the controller is still there, and
/// gets the replies that the switch has given.
pub fn abandon(id: ChannelId, io: &mut Io) {
    let is_stopping = io.is_stopping();
    while let Some(channel) = io.channel_mut(id)
        && let (Some(dpid), Some(barrier)) = (channel.dpid(), channel.barriers().pop())
    {
        if is_stopping {
            channel.output(Side::Controller).extend_from_slice(barrier.reply().unwrap_or_default());
            channel.output(Side::Controller).extend_from_slice(barrier.errors_behind());
            io.log(Event::BarrierUnconfirmed {
                dpid,
                xid: barrier.original(),
                reason: "flowproof is stopping".into(),
            });
        }
    }
}
