//! Keeping our rules, settings and xids out of the controller's sight.

use crate::model::{GroupId, PortNo, TableId, Xid};
use crate::proxy::channel::{Channel, Purpose, Sent, Side};
use crate::proxy::tags::COOKIE;
use crate::wire::patch::{self, AsyncReasons};
use crate::wire::{
    FlowStats, Frame, MULTIPART_LEN, Message, Multipart, PacketInReason, Reply, Request, multipart_type,
};

/// What we need of the asynchronous messages: our catch rules' PacketIns, and every change to a port.
const OUR_REASONS: AsyncReasons =
    AsyncReasons { packet_in: 1 << PacketInReason::ACTION.0, port_status: 0b111 };

/// Passes on a multipart request. An aggregate request that could count rules of ours is sent as a request for
/// the rules themselves, and we add up the controller's.
pub fn pass_multipart_request(channel: &mut Channel, frame: Frame<'_>) {
    let sums_ours = matches!(Message::decode(frame), Ok(Message::MultipartRequest(Request::Aggregate(filter)))
        if matches!(filter.table, TableId(0) | TableId::ALL)
            && matches!(filter.out_port, PortNo::ANY | PortNo::CONTROLLER)
            && filter.out_group == GroupId::ANY
            && (filter.cookie ^ COOKIE) & filter.cookie_mask == 0);
    let (_, copy) =
        channel.forward_request(frame, if sums_ours { Purpose::Aggregate } else { Purpose::Plain });
    if sums_ours {
        patch::set_multipart_type(copy, multipart_type::FLOW);
    }
}

/// Passes on an error, with the request that it quotes as the controller sent it.
pub fn pass_error(channel: &mut Channel, frame: Frame<'_>, sent: Sent) {
    channel.xids().take_sum(frame.xid());
    let quoted =
        patch::quoted_request(channel.forward(Side::Controller, frame.bytes(), sent.original), frame);
    patch::replace_quoted_xid(quoted, frame.xid(), sent.original);
    if sent.purpose == Purpose::Aggregate {
        patch::set_multipart_type(quoted, multipart_type::AGGREGATE);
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
            let counts = theirs.map(|(_, (_, packets, bytes))| (packets, bytes));
            return add_up(channel, frame.xid(), sent.original, counts, part.more);
        }
        let reply = patch::with_entries(frame, theirs.map(|(entry, _)| entry));
        // A part that held only our rules is left out, unless it is the one that ends the reply.
        if !part.more || reply.len() > MULTIPART_LEN || part.body.is_empty() {
            channel.forward(Side::Controller, &reply, sent.original);
        }
        return;
    }
    let copy = channel.forward(Side::Controller, frame.bytes(), sent.original);
    if part.is_some_and(|part| part.kind == multipart_type::TABLE) {
        patch::discount_rules(copy, TableId(0), ours as u32);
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
    let mut sum = channel.xids().take_sum(xid);
    for (packets, bytes) in counts {
        // A counter that is not kept reads as the maximum, and so then does the sum.
        sum.packets = sum.packets.saturating_add(packets);
        sum.bytes = sum.bytes.saturating_add(bytes);
        sum.flows = sum.flows.saturating_add(1);
    }
    if more {
        channel.xids().keep_sum(xid, sum);
    } else {
        Message::MultipartReply { reply: Reply::Aggregate(sum), more }
            .encode(original, channel.output(Side::Controller));
    }
}

/// Sets the controller's asynchronous configuration, plus what we need. The relay filters out the rest.
pub fn pass_set_async(channel: &mut Channel, frame: Frame<'_>) {
    let (_, copy) = channel.forward_request(frame, Purpose::Plain);
    if let Ok(Message::SetAsync(wanted)) = Message::decode(frame) {
        OUR_REASONS.add_to(copy);
        channel.session_mut().set_wanted(wanted);
    }
}

/// Asks for the asynchronous configuration, noting what we have added to it so that the reply can leave it out.
pub fn pass_get_async(channel: &mut Channel, frame: Frame<'_>) {
    let wanted = channel.session().wanted();
    let added = AsyncReasons {
        packet_in: OUR_REASONS.packet_in & !wanted.packet_in[0] as u8,
        port_status: OUR_REASONS.port_status & !wanted.port_status[0] as u8,
    };
    channel.forward_request(frame, Purpose::GetAsync(added));
}

pub fn pass_async_reply(channel: &mut Channel, frame: Frame<'_>, sent: Sent) {
    let copy = channel.forward(Side::Controller, frame.bytes(), sent.original);
    if let Purpose::GetAsync(added) = sent.purpose {
        added.remove_from(copy);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Filter, Rule};
    use crate::proxy::time::Time;
    use crate::wire::Aggregate;

    fn first(bytes: &[u8]) -> Frame<'_> {
        Frame::all(bytes).next().unwrap()
    }

    #[test]
    fn an_aggregate_is_summed_over_every_part_without_our_rules() {
        let mut channel = Channel::new(0, Time::ZERO);
        let request = Message::MultipartRequest(Request::Aggregate(Filter::default())).to_bytes(Xid(50));
        pass_multipart_request(&mut channel, first(&request));
        let asked = first(channel.output(Side::Switch));
        assert_eq!(
            Message::decode(asked).unwrap(),
            Message::MultipartRequest(Request::Flow(Filter::default()))
        );

        let xid = asked.xid();
        let sent = channel.xids().get(xid).unwrap();
        for more in [true, false] {
            let entry = |cookie| FlowStats {
                rule: Rule { cookie, ..Rule::default() },
                duration: Time::ZERO,
                packets: 3,
                bytes: 100,
            };
            let part = Message::MultipartReply { reply: Reply::Flow(vec![entry(COOKIE), entry(1)]), more };
            pass_multipart_reply(&mut channel, first(&part.to_bytes(xid)), sent, 1);
        }
        let reply = Reply::Aggregate(Aggregate { packets: 6, bytes: 200, flows: 2 });
        assert_eq!(
            *channel.output(Side::Controller),
            Message::MultipartReply { reply, more: false }.to_bytes(Xid(50))
        );
    }
}
