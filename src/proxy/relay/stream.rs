//! Dividing each side's stream into messages.

use super::{barrier, lifecycle, packets, requests, responses, silence};
use crate::proxy::channel::{Phase, Side};
use crate::proxy::ids::ChannelId;
use crate::proxy::io::Io;
use crate::proxy::settings::Settings;
use crate::proxy::switches::Switches;
use crate::wire::{Frame, Kind, Opening, VERSION};

/// Takes the next bytes of one side's stream, split anywhere.
pub fn receive(
    id: ChannelId,
    from: Side,
    mut bytes: &[u8],
    settings: &Settings,
    switches: &mut Switches,
    io: &mut Io,
) {
    // Only a message that was split is copied. The rest are dealt with where they lie.
    while let Some(partial) = io.channel_mut(id).map(|channel| channel.partial(from))
        && !partial.is_empty()
    {
        let Some((end, rest)) = bytes.split_at_checked(Frame::missing(partial)) else {
            return partial.extend_from_slice(bytes);
        };
        partial.extend_from_slice(end);
        let joined = std::mem::take(partial);
        take_or_close(id, from, &joined, settings, switches, io);
        bytes = rest;
    }
    take_or_close(id, from, bytes, settings, switches, io);
    if from == Side::Controller {
        barrier::fence_if_due(id, settings, io);
        silence::call_if_due(id, settings, switches, io);
    }
}

/// Closes a channel whose stream can no longer be followed, as its peer would.
fn take_or_close(
    id: ChannelId,
    from: Side,
    bytes: &[u8],
    settings: &Settings,
    switches: &mut Switches,
    io: &mut Io,
) {
    if let Err(why) = take_messages(id, from, bytes, settings, switches, io) {
        io.warn_about_channel(
            "bad_stream",
            id,
            format!("closing the connection of a {}: {why}", from.name()),
        );
        lifecycle::close(id, from == Side::Controller, settings, switches, io);
    }
}

fn take_messages(
    id: ChannelId,
    from: Side,
    mut rest: &[u8],
    settings: &Settings,
    switches: &mut Switches,
    io: &mut Io,
) -> Result<(), &'static str> {
    while let Some(channel) = io.channel_mut(id) {
        match channel.phase() {
            Phase::Closing => break,
            phase if phase.is_tidying() && from == Side::Controller => break,
            Phase::Foreign { .. } => {
                // The other side's incomplete message is no longer ours to wait for.
                let waiting = std::mem::take(channel.partial(from.other()));
                channel.pass_foreign(from.other(), &waiting);
                channel.pass_foreign(from, rest);
                break;
            }
            Phase::Greeting { hellos, .. } if hellos[from as usize].is_none() => match Opening::of(rest) {
                Opening::Tls => return Err("it began a TLS handshake, but TLS is not set up"),
                Opening::Other => return Err("it does not speak OpenFlow"),
                Opening::Plausible => {}
            },
            _ => {}
        }
        if from == Side::Switch
            && !rest.is_empty()
            && let Some(overflow) = channel.overflow()
        {
            let skipped = overflow.skip(rest)?;
            channel.overflow().take_if(|_| skipped.is_over);
            if let Some(dpid) = switches.shadowed_dpid(id, io).filter(|_| skipped.is_news) {
                switches.tell(dpid, io, |verifier, env, out| verifier.listing_overflowed(env, out));
            }
            rest = &rest[skipped.bytes..];
            continue;
        }
        let Some(frame) = Frame::first(rest).map_err(|error| error.problem)? else {
            *channel.partial(from) = rest.to_vec();
            break;
        };
        let mut taken = frame.bytes().len();
        match (from, frame.kind(), frame.version()) {
            (_, Kind::HELLO, _) => lifecycle::hello(id, from, frame, settings, io),
            (Side::Switch, Kind::PACKET_IN, VERSION) => {
                taken = packets::packet_ins(id, frame, rest, switches, io)
            }
            (Side::Controller, Kind::PACKET_OUT, VERSION)
                if !channel.must_wait(Kind::PACKET_OUT, settings) =>
            {
                taken = packets::packet_outs(channel, rest);
            }
            (Side::Switch, ..) => responses::take(id, frame, switches, io),
            (Side::Controller, ..) => requests::take(id, frame, settings, switches, io),
        }
        rest = &rest[taken..];
    }
    Ok(())
}
