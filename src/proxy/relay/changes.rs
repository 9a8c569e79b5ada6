//! Passing on the requests that change a switch's tables, alone or in a bundle, and telling its verification.

use crate::model::Dpid;
use crate::proxy::channel::{Channel, Purpose};
use crate::proxy::ids::ChannelId;
use crate::proxy::io::Io;
use crate::proxy::switches::Switches;
use crate::proxy::time::Time;
use crate::proxy::verify::{Origin, Passing};
use crate::wire::bundle::{self, Step};
use crate::wire::{Frame, Kind, patch};

#[inline]
fn committed(frame: Frame<'_>) -> Option<u32> {
    if frame.kind() != Kind::EXPERIMENTER {
        return None;
    }
    bundle::step(frame).filter(|&(_, step)| step == Step::Commit).map(|(bundle, _)| bundle)
}

/// Until when a request has to wait, so that it does no harm together with our probes or our rules.
#[inline]
pub fn wait(
    id: ChannelId,
    dpid: Dpid,
    request: &Passing<'_>,
    switches: &mut Switches,
    io: &mut Io,
) -> Option<Time> {
    let bundled =
        committed(request.frame()).and_then(|bundle| io.channel_quietly(id)?.bundles().messages(bundle));
    match bundled {
        Some(messages) => {
            let changes: Vec<Passing<'_>> = Frame::all(&messages).filter_map(Passing::new).collect();
            switches.hold_bundle(dpid, request, &changes, io)
        }
        None => switches.hold(dpid, request, io),
    }
}

/// Passes on a change to a verified switch.
#[inline]
pub fn pass(id: ChannelId, dpid: Dpid, request: Passing<'_>, switches: &mut Switches, io: &mut Io) {
    if let Some(messages) =
        committed(request.frame()).and_then(|bundle| io.channel_quietly(id)?.bundles().end(bundle))
    {
        return pass_commit(id, dpid, request.frame(), &messages, switches, io);
    }
    let xid = request.frame().xid();
    switches.make_way(dpid, &request, io);
    let stand_in = switches.stand_in(dpid, &request, io).map(|message| message.to_bytes(xid));
    let request =
        stand_in.as_deref().and_then(|bytes| Passing::new(Frame::all(bytes).next()?)).unwrap_or(request);
    let (seq, now) = (io.serials.seq(), io.now());
    let Some(channel) = io.channel_mut(id) else { return };
    // No answer is awaited yet. The verifier says so later if no probe can show that the change succeeded.
    channel.forward_request(request.frame(), Purpose::Change(seq));
    channel.note_change(seq, now);
    let origin = Origin { seq, channel: id, relayed: Some((xid, channel.xids().position())), sent: now };
    switches.submit(dpid, origin, request, io);
}

/// Passes on the commit of a bundle, whose messages are then followed as if each had just been sent.
fn pass_commit(
    id: ChannelId,
    dpid: Dpid,
    commit: Frame<'_>,
    messages: &[u8],
    switches: &mut Switches,
    io: &mut Io,
) {
    Frame::all(messages).filter_map(Passing::new).for_each(|request| switches.make_way(dpid, &request, io));
    let Some(channel) = io.channel_mut(id) else { return };
    channel.forward_request(commit, Purpose::Commit);
    channel.await_last_request();
    let (position, now) = (channel.xids().position(), io.now());
    for request in Frame::all(messages).filter_map(Passing::new) {
        let seq = io.serials.seq();
        io.channel_quietly(id).into_iter().for_each(|channel| channel.note_change(seq, now));
        let origin = Origin { seq, channel: id, relayed: Some((request.frame().xid(), position)), sent: now };
        switches.submit(dpid, origin, request, io);
    }
    if Frame::all(messages).any(|message| message.kind() == Kind::PORT_MOD) {
        switches.tell(dpid, io, |verifier, env, _| verifier.read_soon(env.now));
    }
}

/// Passes on any other request about a bundle.
pub fn pass_bundle_step(channel: &mut Channel, frame: Frame<'_>, bundle: u32, step: Step<'_>) {
    let purpose = if matches!(step, Step::Add(_)) { Purpose::Bundled(bundle) } else { Purpose::Plain };
    let (xid, copy) = channel.forward_request(frame, purpose);
    match step {
        Step::Add(message) => {
            // The switch insists that a bundled message has the xid of its wrapper.
            patch::replace_bundled_xid(copy, frame.xid(), xid);
            channel.xids().note_bundle();
            channel.bundles().add(bundle, xid, message);
        }
        Step::Commit | Step::Discard => _ = channel.bundles().end(bundle),
        Step::Open => channel.bundles().open(bundle),
        Step::Other => {}
    }
}
