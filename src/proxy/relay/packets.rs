//! Runs of PacketIns and PacketOuts, which are most of what a busy channel carries. A run is passed on in one
//! piece, and where it starts a read, without being copied.

use std::ops::Range;

use crate::proxy::channel::{Channel, Phase};
use crate::proxy::marker::Markers;
use crate::proxy::tags::COOKIE;
use crate::proxy::{ChannelId, Proxy, Side};
use crate::wire::{Frame, Kind, PacketIn, PacketInReason, VERSION, set_xid};

/// The most PacketIns that are searched for a marker at once. Those after a find are looked at again.
const SEARCHED: usize = 32;

fn run_of(kind: Kind, stream: &[u8]) -> impl Iterator<Item = Frame<'_>> {
    Frame::all(stream).take_while(move |frame| frame.kind() == kind && frame.version() == VERSION)
}

fn length<'a>(frames: impl Iterator<Item = Frame<'a>>) -> usize {
    frames.map(|frame| frame.bytes().len()).sum()
}

/// The length of the PacketIns that are the controller's at a glance: whole, unmarked, and not from a rule of ours.
fn plainly_theirs(stream: &[u8], channel: &Channel, markers: &Markers) -> usize {
    let wants_actions = channel.wants_action_packet_ins();
    let is_plain = |&frame: &Frame<'_>| {
        PacketIn::peek(frame).is_ok_and(|(reason, cookie, data)| {
            (wants_actions || reason != PacketInReason::ACTION)
                && cookie != COOKIE
                && !PacketIn::is_cut_short(frame, data)
        })
    };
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

/// Gives the PacketOuts that a stream starts with their new xids, and returns their length.
fn renumber(stream: &mut [u8], channel: &mut Channel) -> usize {
    let mut end = 0;
    while let Some((xid, size)) =
        { run_of(Kind::PACKET_OUT, &stream[end..]).next() }.map(|frame| (frame.xid(), frame.bytes().len()))
    {
        set_xid(&mut stream[end..], channel.xids.map_plain(xid));
        end += size;
    }
    if end > 0 {
        channel.owed = channel.xids.position();
    }
    end
}

impl Proxy {
    /// Passes on the run that a stream starts with, if any, and returns its length.
    #[inline]
    pub(super) fn pass_packets(&mut self, id: ChannelId, from: Side, kind: Kind, stream: &[u8]) -> usize {
        match (from, kind) {
            (Side::Switch, Kind::PACKET_IN) => {
                let Some(channel) = self.io.channels.get_mut(&id) else { return 0 };
                let length = plainly_theirs(stream, channel, &self.io.markers);
                channel.output(Side::Controller).extend_from_slice(&stream[..length]);
                length
            }
            (Side::Controller, Kind::PACKET_OUT) if !self.must_wait(id) => {
                let Some(channel) = self.io.channels.get_mut(&id) else { return 0 };
                let mut output = std::mem::take(channel.output(Side::Switch));
                let start = output.len();
                output.extend_from_slice(&stream[..length(run_of(kind, stream))]);
                let length = renumber(&mut output[start..], channel);
                *channel.output(Side::Switch) = output;
                length
            }
            _ => 0,
        }
    }

    /// Makes the run at `start` ready where it lies, with the part of its first message that came earlier, and
    /// returns where it is. The bytes after it have yet to be dealt with.
    pub(in crate::proxy) fn pass_in_place(
        &mut self,
        id: ChannelId,
        from: Side,
        buffer: &mut [u8],
        start: usize,
    ) -> Range<usize> {
        let waits = from == Side::Controller && self.must_wait(id);
        let Some(channel) = self.io.channels.get_mut(&id) else { return start..start };
        let is_clear = !waits && channel.phase == Phase::Relaying && channel.output(from.other()).is_empty();
        let partial = &mut channel.partial[from as usize];
        let Some(first) = start.checked_sub(partial.len()).filter(|_| is_clear) else { return start..start };
        buffer[first..start].copy_from_slice(partial);
        partial.clear();
        first
            ..first
                + match from {
                    Side::Switch => plainly_theirs(&buffer[first..], channel, &self.io.markers),
                    Side::Controller => renumber(&mut buffer[first..], channel),
                }
    }
}
