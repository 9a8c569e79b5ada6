//! Runs of PacketIns and PacketOuts, which are most of what a busy channel carries. A run is copied in one piece.

use crate::proxy::channel::Channel;
use crate::proxy::marker::Markers;
use crate::proxy::tags::COOKIE;
use crate::proxy::{ChannelId, Proxy, Side};
use crate::wire::{Frame, Kind, PacketIn, PacketInReason, VERSION, set_xid};

/// The most PacketIns that are searched for a marker at once. Those after a find are looked at again.
const SEARCHED: usize = 32;

fn length<'a>(frames: impl Iterator<Item = Frame<'a>>) -> usize {
    frames.map(|frame| frame.bytes().len()).sum()
}

fn run_of(kind: Kind, stream: &[u8]) -> impl Iterator<Item = Frame<'_>> {
    Frame::all(stream).take_while(move |frame| frame.kind() == kind && frame.version() == VERSION)
}

/// The length of the PacketIns that are the controller's at a glance: whole, unmarked, and not from a rule of ours.
fn plainly_theirs(stream: &[u8], wants_actions: bool, markers: &Markers) -> usize {
    let is_plain = |&frame: &Frame<'_>| {
        PacketIn::peek(frame).is_ok_and(|(reason, cookie, data)| {
            (wants_actions || reason != PacketInReason::ACTION)
                && cookie != COOKIE
                && !PacketIn::is_cut_short(frame, data)
        })
    };
    let run = &stream[..length(run_of(Kind::PACKET_IN, stream).take(SEARCHED).take_while(is_plain))];
    markers.first_semblance(run).map_or(run.len(), |at| length(Frame::all(&run[..at])))
}

fn pass_packet_outs(channel: &mut Channel, stream: &[u8]) -> usize {
    let length = length(run_of(Kind::PACKET_OUT, stream));
    let (xids, output) = channel.requests();
    let mut at = output.len();
    output.extend_from_slice(&stream[..length]);
    for frame in Frame::all(&stream[..length]) {
        set_xid(&mut output[at..], xids.map_plain(frame.xid()));
        at += frame.bytes().len();
    }
    channel.owed = channel.xids.position();
    length
}

impl Proxy {
    /// Passes on the run that a stream starts with, and returns its length. `first` is its first message.
    #[inline]
    pub(super) fn pass_packets(
        &mut self,
        id: ChannelId,
        from: Side,
        first: Frame<'_>,
        stream: &[u8],
    ) -> usize {
        match (from, first.kind(), first.version()) {
            (Side::Switch, Kind::PACKET_IN, VERSION) => {
                let Some(channel) = self.io.channels.get_mut(&id) else { return 0 };
                let length = plainly_theirs(stream, channel.wants_action_packet_ins(), &self.io.markers);
                channel.output(Side::Controller).extend_from_slice(&stream[..length]);
                length
            }
            (Side::Controller, Kind::PACKET_OUT, VERSION) if !self.must_wait(id) => {
                self.io.channels.get_mut(&id).map_or(0, |channel| pass_packet_outs(channel, stream))
            }
            _ => 0,
        }
    }
}
