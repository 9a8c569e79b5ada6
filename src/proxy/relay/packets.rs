//! PacketIns and PacketOuts, which are most of what a busy channel carries. A run of them is passed on in one
//! piece, and where it starts a read, without being copied.

use std::ops::Range;

use crate::model::{Field, TableId};
use crate::packet;
use crate::proxy::channel::{Channel, Session, Side};
use crate::proxy::ids::{ChannelId, End};
use crate::proxy::io::Io;
use crate::proxy::marker::Markers;
use crate::proxy::settings::Settings;
use crate::proxy::switches::Switches;
use crate::proxy::tags::COOKIE;
use crate::proxy::topology::{Arrival, charge_if_discovery};
use crate::wire::{Frame, Kind, Message, PacketIn, PacketInReason, VERSION, set_xid};

/// The most PacketIns that are searched for a marker at once. Those after a find are looked at again.
const SEARCHED: usize = 32;
/// The cookie in a PacketIn from a switch that cannot tell which rule sent it.
const NO_COOKIE: u64 = u64::MAX;

/// As much of a PacketIn as can be read without decoding it.
struct Peeked<'a> {
    reason: PacketInReason,
    cookie: u64,
    packet: &'a [u8],
    is_cut_short: bool,
}

impl<'a> Peeked<'a> {
    #[inline]
    fn of(frame: Frame<'a>) -> Option<Self> {
        let (reason, cookie, packet) = PacketIn::peek(frame).ok()?;
        Some(Peeked { reason, cookie, packet, is_cut_short: PacketIn::is_cut_short(frame, packet) })
    }

    /// Whether it is the controller's, provided that it has no marker. A probe may have been cut short before its
    /// marker, so such a packet needs a closer look.
    #[inline]
    fn is_theirs_if_unmarked(&self, session: &Session) -> bool {
        self.cookie != COOKIE && !self.is_cut_short && session.wants_packet_in(self.reason)
    }
}

/// Whether a rule of ours sent a PacketIn, if the switch says.
fn is_caught(packet: &PacketIn, loses_cookies: bool) -> Option<bool> {
    let may_be = packet.reason == PacketInReason::ACTION
        && (packet.cookie == NO_COOKIE || loses_cookies && packet.table == TableId(0));
    (!may_be).then_some(packet.cookie == COOKIE)
}

fn run_of(kind: Kind, stream: &[u8]) -> impl Iterator<Item = Frame<'_>> {
    Frame::all(stream).take_while(move |frame| frame.kind() == kind && frame.version() == VERSION)
}

fn length<'a>(frames: impl Iterator<Item = Frame<'a>>) -> usize {
    frames.map(|frame| frame.bytes().len()).sum()
}

/// The length of the PacketIns at the start of a stream that are the controller's at a glance.
fn plainly_theirs(stream: &[u8], session: &Session, markers: &Markers) -> usize {
    let is_plain =
        |&frame: &Frame<'_>| Peeked::of(frame).is_some_and(|peeked| peeked.is_theirs_if_unmarked(session));
    let mut end = 0;
    loop {
        let rest = &stream[end..];
        let lot = &rest[..length(run_of(Kind::PACKET_IN, rest).take(SEARCHED).take_while(is_plain))];
        match markers.first_semblance(lot) {
            Some(at) => return end + length(Frame::all(&lot[..at])),
            None if lot.is_empty() => return end,
            None => end += lot.len(),
        }
    }
}

/// Deals with `first`, the PacketIn that `stream` starts with. If that is plainly the controller's, so is the run
/// that it starts. Returns how many bytes were dealt with.
pub fn packet_ins(
    id: ChannelId,
    first: Frame<'_>,
    stream: &[u8],
    switches: &mut Switches,
    io: &mut Io,
) -> usize {
    let mut length = first.bytes().len();
    let Some((channel, markers)) = io.channel_and_markers(id) else { return length };
    let session = channel.session();
    match Peeked::of(first) {
        Some(peeked) if peeked.is_theirs_if_unmarked(session) && !markers.resembles(peeked.packet) => {
            length += plainly_theirs(&stream[length..], session, markers);
        }
        _ => {
            if let Ok(Message::PacketIn(packet)) = Message::decode(first)
                && !is_theirs(id, &packet, switches, io)
            {
                return length;
            }
        }
    }
    let now = io.now();
    io.demands.note_run(&stream[..length], now);
    if let Some(channel) = io.channel_mut(id) {
        channel.output(Side::Controller).extend_from_slice(&stream[..length]);
    }
    length
}

/// Looks closely at a PacketIn, and returns whether the controller is to get it. One of ours goes to its owner.
pub fn is_theirs(id: ChannelId, packet: &PacketIn, switches: &mut Switches, io: &mut Io) -> bool {
    let Some(session) = io.channel_quietly(id).map(Channel::session_mut) else { return true };
    if usize::from(packet.total_len) > packet.data.len() {
        session.note_cut_packet_in();
    }
    let is_wanted = session.wants_packet_in(packet.reason) && packet.cookie != COOKIE;
    let Some((header, _)) = packet::parse(&packet.data) else { return is_wanted };
    let at = switches.shadowed_dpid(id, io).zip(packet.in_port()).map(|(dpid, port)| End { dpid, port });
    let Some(marker) = io.markers.find(&packet.data) else {
        // A probe that was cut short, or that an earlier process sent, can only be known by its tag.
        let is_ours = switches.topology().is_tagged(&header);
        // Every connection may get the PacketIn, and the frame is to be given back once.
        if let Some(at) =
            at.filter(|at| packet.cookie == COOKIE && !is_ours && io.active(at.dpid) == Some(id))
        {
            switches
                .tell_topology(at.dpid, io, |topology, io| topology.readmit(at, &header, &packet.data, io));
        }
        return is_wanted && !is_ours;
    };
    if let Some(dpid) = switches.attached_dpid(id, io).filter(|&dpid| io.active(dpid) == Some(id)) {
        charge_if_discovery(dpid, marker, packet.total_len.into(), io);
    }
    let Some(at) = at else { return false };
    // Only our own rule stamps the sentinel's probe, so that shows whether the switch names cookies.
    if switches.topology().is_stamped(&header) && packet.cookie != NO_COOKIE {
        io.memories.learn(at.dpid, |known| known.note_cookie(packet.cookie == COOKIE));
    }
    let caught = is_caught(packet, io.memories.abilities(at.dpid).loses_cookies());
    let has_metadata = [Field::TunnelId, Field::Metadata]
        .into_iter()
        .any(|field| packet.context.exact(field).is_some_and(|value| value != 0));
    switches.arrival(Arrival { at, marker, header, caught, has_metadata, size: packet.total_len.into() }, io);
    false
}

/// Gives the PacketOuts that a stream starts with their new xids, and returns their length.
fn renumber(stream: &mut [u8], channel: &mut Channel) -> usize {
    let mut end = 0;
    while let Some((xid, size)) =
        { run_of(Kind::PACKET_OUT, &stream[end..]).next() }.map(|frame| (frame.xid(), frame.bytes().len()))
    {
        set_xid(&mut stream[end..], channel.xids().map_plain(xid));
        end += size;
    }
    if end > 0 {
        channel.await_last_request();
    }
    end
}

/// Passes on the PacketOuts that a stream starts with, and returns their length.
pub fn packet_outs(channel: &mut Channel, stream: &[u8]) -> usize {
    let mut output = std::mem::take(channel.output(Side::Switch));
    let start = output.len();
    output.extend_from_slice(&stream[..length(run_of(Kind::PACKET_OUT, stream))]);
    let length = renumber(&mut output[start..], channel);
    *channel.output(Side::Switch) = output;
    length
}

/// Makes the run at `start` ready where it lies, with the part of its first message that came earlier, and
/// returns where it is. The bytes after it have yet to be dealt with.
pub fn pass_in_place(
    id: ChannelId,
    from: Side,
    buffer: &mut [u8],
    start: usize,
    settings: &Settings,
    io: &mut Io,
) -> Range<usize> {
    let Some((channel, markers)) = io.channel_and_markers(id) else { return start..start };
    let waits = if from == Side::Controller {
        channel.must_wait(Kind::PACKET_OUT, settings)
    } else {
        channel.overflow().is_some()
    };
    let is_clear = !waits && channel.phase().is_relaying() && channel.output(from.other()).is_empty();
    let partial = channel.partial(from);
    let Some(first) = start.checked_sub(partial.len()).filter(|_| is_clear) else { return start..start };
    buffer[first..start].copy_from_slice(partial);
    partial.clear();
    let length = match from {
        Side::Switch => plainly_theirs(&buffer[first..], channel.session(), markers),
        Side::Controller => renumber(&mut buffer[first..], channel),
    };
    first..first + length
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Match, Xid};
    use crate::proxy::marker::{Marker, Owner};

    fn packet_in(cookie: u64, data: &[u8], total_len: u16) -> Vec<u8> {
        let (reason, table, context) = (PacketInReason::ACTION, TableId(0), Match::any());
        Message::PacketIn(PacketIn {
            buffer_id: 0,
            total_len,
            reason,
            table,
            cookie,
            context,
            data: data.to_vec(),
        })
        .to_bytes(Xid(0))
    }

    #[test]
    fn a_run_ends_before_anything_that_may_be_ours() {
        let mut markers = Markers::new([0; 16]);
        let token = markers.issue(Owner::Switch(Default::default()));
        let marked = markers.write(Marker { token, step: 0 });
        let plain = packet_in(1, &[0; 16], 16).repeat(SEARCHED + 3);
        for odd in [packet_in(COOKIE, &[0; 16], 16), packet_in(1, &marked, 16), packet_in(1, &[0; 16], 17)] {
            let stream = [&plain[..], &odd, &plain].concat();
            assert_eq!(plainly_theirs(&stream, &Session::default(), &markers), plain.len());
        }
    }
}
