//! Keeping our rules and settings out of the controller's sight.

use crate::model::{GroupId, PortNo, TableId, Xid};
use crate::proxy::Side;
use crate::proxy::channel::{Channel, Purpose, Sent};
use crate::proxy::tags::COOKIE;
use crate::wire::extension::BUNDLED;
use crate::wire::{
    AsyncConfig, FlowStats, Frame, HEADER_LEN, Kind, MULTIPART_LEN, Message, Multipart, PacketInReason,
    Reply, Request, multipart_type, set_xid,
};

/// What we need of the asynchronous messages: our catch rules' PacketIns, and every change to a port.
const OUR_PACKET_INS: u8 = 1 << PacketInReason::ACTION.0;
const OUR_PORT_STATUS: u8 = 0b111;
/// Where the lowest byte of each of those masks lies in a message, for a master or an equal.
const PACKET_IN_MASK: usize = HEADER_LEN + 3;
const PORT_STATUS_MASK: usize = HEADER_LEN + 11;
/// The most aggregate replies that may be part-way through at once.
const SUMS: usize = 256;

/// Whether this is an aggregate request that could count rules of ours.
pub fn sums_our_rules(frame: Frame<'_>) -> bool {
    matches!(Message::decode(frame), Ok(Message::MultipartRequest(Request::Aggregate(filter)))
        if matches!(filter.table, TableId(0) | TableId::ALL)
            && matches!(filter.out_port, PortNo::ANY | PortNo::CONTROLLER)
            && filter.out_group == GroupId::ANY
            && (filter.cookie ^ COOKIE) & filter.cookie_mask == 0)
}

pub fn set_multipart_type(message: &mut [u8], kind: u16) {
    if let Some(place) = message.get_mut(HEADER_LEN..HEADER_LEN + 2) {
        place.copy_from_slice(&kind.to_be_bytes());
    }
}

/// Gives the request that an error quotes its own xid back, and likewise a message bundled inside it.
pub fn restore_quoted(quoted: &mut [u8], ours: Xid, original: Xid) {
    let starts = if quoted.get(1) == Some(&Kind::EXPERIMENTER.0) { &[0, BUNDLED][..] } else { &[0] };
    for &start in starts {
        if quoted.get(start + 4..start + HEADER_LEN) == Some(&ours.0.to_be_bytes()) {
            set_xid(&mut quoted[start..], original);
        }
    }
}

/// Passes on a reply without our rules, of which table 0 holds `ours`.
pub fn pass_multipart_reply(channel: &mut Channel, frame: Frame<'_>, sent: Sent, ours: usize) {
    let part = Multipart::read(frame).ok();
    if let Some(part) = part.filter(|part| part.kind == multipart_type::FLOW)
        && let Ok(entries) = part.flow_entries()
    {
        let theirs = entries.into_iter().filter_map(|entry| Some((entry, FlowStats::peek(entry).ok()?)));
        let theirs = theirs.filter(|&(_, (cookie, ..))| cookie != COOKIE);
        if sent.purpose == Purpose::Aggregate {
            return add_up(
                channel,
                frame.xid(),
                sent.original,
                theirs.map(|(_, (_, packets, bytes))| (packets, bytes)),
                part.more,
            );
        }
        let mut reply = frame.bytes()[..MULTIPART_LEN].to_vec();
        theirs.for_each(|(entry, _)| reply.extend_from_slice(entry));
        let len = reply.len() as u16;
        reply[2..4].copy_from_slice(&len.to_be_bytes());
        // A part that held only our rules is left out, unless it is the one that ends the reply.
        if !part.more || reply.len() > MULTIPART_LEN || part.body.is_empty() {
            channel.forward(Side::Controller, &reply, sent.original);
        }
        return;
    }
    let copy = channel.forward(Side::Controller, frame.bytes(), sent.original);
    if part.is_some_and(|part| part.kind == multipart_type::TABLE) {
        for table in copy[MULTIPART_LEN..].chunks_exact_mut(24).filter(|table| table[0] == 0) {
            let active = u32::from_be_bytes([table[4], table[5], table[6], table[7]]);
            table[4..8].copy_from_slice(&active.saturating_sub(ours as u32).to_be_bytes());
        }
    }
}

/// Adds one part of a flow reply to the aggregate reply that the controller asked for.
fn add_up(
    channel: &mut Channel,
    xid: Xid,
    original: Xid,
    counts: impl Iterator<Item = (u64, u64)>,
    more: bool,
) {
    let mut sum = channel.sums.remove(&xid).unwrap_or_default();
    for (packets, bytes) in counts {
        // A counter that is not kept reads as the maximum, and so then does the sum.
        sum.packets = sum.packets.saturating_add(packets);
        sum.bytes = sum.bytes.saturating_add(bytes);
        sum.flows = sum.flows.saturating_add(1);
    }
    if !more {
        Message::MultipartReply { reply: Reply::Aggregate(sum), more }
            .encode(original, channel.output(Side::Controller));
    } else if channel.sums.len() < SUMS {
        channel.sums.insert(xid, sum);
    }
}

/// Sets the controller's asynchronous configuration, plus what we need. The relay filters out the rest.
pub fn pass_set_async(channel: &mut Channel, frame: Frame<'_>) {
    let (_, copy) = channel.forward_request(frame, Purpose::Plain);
    if let Ok(Message::SetAsync(wanted)) = Message::decode(frame) {
        copy[PACKET_IN_MASK] |= OUR_PACKET_INS;
        copy[PORT_STATUS_MASK] |= OUR_PORT_STATUS;
        channel.wanted = wanted;
    }
}

pub fn async_additions(wanted: &AsyncConfig) -> Purpose {
    Purpose::GetAsync {
        packet_in: OUR_PACKET_INS & !wanted.packet_in[0] as u8,
        port_status: OUR_PORT_STATUS & !wanted.port_status[0] as u8,
    }
}

pub fn pass_async_reply(channel: &mut Channel, frame: Frame<'_>, sent: Sent) {
    let copy = channel.forward(Side::Controller, frame.bytes(), sent.original);
    if let (Purpose::GetAsync { packet_in, port_status }, true) =
        (sent.purpose, copy.len() > PORT_STATUS_MASK)
    {
        copy[PACKET_IN_MASK] &= !packet_in;
        copy[PORT_STATUS_MASK] &= !port_status;
    }
}
