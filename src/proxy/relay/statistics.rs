//! Statistics as they would be without us: our rules are left out, and so are our packets.

use std::sync::Arc;

use crate::model::{Dpid, Filter, GroupId, PortNo, RuleKey, TableId, Xid};
use crate::proxy::abilities::Listings;
use crate::proxy::channel::{Channel, Purpose, Sent, Side};
use crate::proxy::ids::ChannelId;
use crate::proxy::io::Io;
use crate::proxy::switches::Switches;
use crate::proxy::tags::COOKIE;
use crate::wire::counters::{self, Count};
use crate::wire::{
    FlowRemoved, FlowStats, Frame, MULTIPART_LEN, Message, Multipart, RemovedReason, Reply, Request,
    multipart_type, patch,
};

/// Passes on a multipart request. An aggregate request is sent as a request for the rules themselves, which we add
/// up, unless the switch cannot list so many.
pub fn pass_request(id: ChannelId, frame: Frame<'_>, io: &mut Io) {
    let dpid = io.channel(id).and_then(Channel::dpid);
    let lists_whole = dpid.is_none_or(|dpid| io.memories.abilities(dpid).listings == Listings::Whole);
    let purpose = match Message::decode(frame) {
        Ok(Message::MultipartRequest(Request::Aggregate(_))) if lists_whole => Purpose::Aggregate,
        Ok(Message::MultipartRequest(Request::Aggregate(filter))) if takes_every_rule(&filter) => {
            Purpose::Total
        }
        _ => Purpose::Plain,
    };
    let Some(channel) = io.channel_mut(id) else { return };
    let (_, copy) = channel.forward_request(frame, purpose);
    if purpose == Purpose::Aggregate {
        patch::set_multipart_type(copy, multipart_type::FLOW);
    }
    channel.await_last_request();
}

fn takes_every_rule(filter: &Filter) -> bool {
    (filter.table, filter.out_port, filter.out_group, filter.cookie_mask)
        == (TableId::ALL, PortNo::ANY, GroupId::ANY, 0)
        && filter.matches.is_any()
}

/// Passes on one part of a reply.
pub fn pass_reply(id: ChannelId, frame: Frame<'_>, sent: Sent, switches: &Switches, io: &mut Io) {
    let (dpid, part) = (switches.attached_dpid(id, io), Multipart::read(frame).ok());
    let flows = part
        .filter(|part| part.kind == multipart_type::FLOW)
        .and_then(|part| Some((part, part.flow_entries().ok()?)));
    let Some((part, entries)) = flows else {
        let mut reply = frame.bytes().to_vec();
        if let Some((dpid, part)) = dpid.zip(part) {
            correct(&mut reply, part.kind, sent.purpose, dpid, switches, io);
        }
        return io
            .channel_mut(id)
            .into_iter()
            .for_each(|channel| _ = channel.forward(Side::Controller, &reply, sent.original));
    };
    if let Some(dpid) = dpid.filter(|_| part.more) {
        io.memories.learn(dpid, |known| known.splits_listings = Some(true));
    }
    let (mut kept, mut counts) = (Vec::new(), Vec::new());
    for entry in entries {
        let Some(count) = shown_count(entry, dpid, switches, io) else { continue };
        let start = kept.len();
        kept.extend_from_slice(entry);
        counters::set_flow(&mut kept[start..], count);
        counts.push(count);
    }
    let Some(channel) = io.channel_mut(id) else { return };
    if sent.purpose == Purpose::Aggregate {
        return add_up(channel, frame.xid(), sent.original, &counts, part.more);
    }
    let reply = patch::with_entries(frame, &kept);
    // A part that held only our rules is left out, unless it is the one that ends the reply.
    if !part.more || reply.len() > MULTIPART_LEN || part.body.is_empty() {
        channel.forward(Side::Controller, &reply, sent.original);
    }
}

/// The counters to show for one entry of a flow reply, unless its rule is ours.
fn shown_count(entry: &[u8], dpid: Option<Dpid>, switches: &Switches, io: &mut Io) -> Option<Count> {
    let (_, packets, bytes) = FlowStats::peek(entry).ok().filter(|&(cookie, ..)| cookie != COOKIE)?;
    let (read, now) = (Count { packets, bytes }, io.now());
    let Some((dpid, stats)) = dpid
        .filter(|_| !switches.only_observes())
        .and_then(|dpid| Some((dpid, FlowStats::read(entry).ok()?)))
    else {
        return Some(read);
    };
    if switches.topology().is_ours(dpid, &stats.rule, io.memories.abilities(dpid).keeps_cookies) {
        return None;
    }
    Some(
        io.ledgers
            .get(dpid)
            .map_or(read, |ledger| ledger.show_rule(&RuleKey::of(&Arc::new(stats.rule)), read, false, now)),
    )
}

/// Takes our share out of a reply of any other kind.
fn correct(reply: &mut [u8], kind: u16, purpose: Purpose, dpid: Dpid, switches: &Switches, io: &mut Io) {
    let (ours, now) = (switches.topology().rules_installed(dpid) as u32, io.now());
    let Some(ledger) = io.ledgers.get(dpid) else { return };
    match kind {
        multipart_type::AGGREGATE if purpose == Purpose::Total => {
            counters::aggregate(reply, ours, |read| ledger.show_total(read, now))
        }
        multipart_type::TABLE => {
            patch::discount_rules(reply, TableId(0), ours);
            counters::tables(reply, |table, read| ledger.show_table(table, read, now));
        }
        multipart_type::PORT => counters::ports(reply, |port, read| ledger.show_port(port, read, now)),
        multipart_type::GROUP => counters::groups(reply, |group, read| ledger.show_group(group, read, now)),
        _ => {}
    }
}

/// Passes on the notice that one of the controller's rules is gone.
pub fn pass_flow_removed(
    id: ChannelId,
    frame: Frame<'_>,
    removed: &FlowRemoved,
    switches: &Switches,
    io: &mut Io,
) {
    let (read, now) = (Count { packets: removed.packets, bytes: removed.bytes }, io.now());
    let was_deleted = !matches!(removed.reason, RemovedReason::IDLE_TIMEOUT | RemovedReason::HARD_TIMEOUT);
    let ledger = switches.attached_dpid(id, io).and_then(|dpid| io.ledgers.get(dpid));
    let shown = ledger.map_or(read, |ledger| {
        ledger.show_rule(&RuleKey::of(&Arc::new(removed.rule.clone())), read, was_deleted, now)
    });
    if let Some(channel) = io.channel_mut(id) {
        counters::set_flow_removed(channel.forward(Side::Controller, frame.bytes(), frame.xid()), shown);
    }
}

/// Adds one part of a flow reply to the aggregate reply that the controller asked for.
fn add_up(channel: &mut Channel, xid: Xid, original: Xid, counts: &[Count], more: bool) {
    let mut sum = channel.xids().take_sum(xid);
    for count in counts {
        // A counter that is not kept reads as the maximum, and so then does the sum.
        sum.packets = sum.packets.saturating_add(count.packets);
        sum.bytes = sum.bytes.saturating_add(count.bytes);
        sum.flows = sum.flows.saturating_add(1);
    }
    if more {
        channel.xids().keep_sum(xid, sum);
    } else {
        Message::MultipartReply { reply: Reply::Aggregate(sum), more }
            .encode(original, channel.output(Side::Controller));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Rule;
    use crate::proxy::settings::Settings;
    use crate::proxy::time::Time;
    use crate::wire::Aggregate;

    fn first(bytes: &[u8]) -> Frame<'_> {
        Frame::all(bytes).next().unwrap()
    }

    #[test]
    fn an_aggregate_is_summed_over_every_part_without_our_rules() {
        let (mut io, switches) = (Io::new([0; 16]), Switches::new(Settings::default()));
        let id = io.open_channel(0);
        let request = Message::MultipartRequest(Request::Aggregate(Filter::default())).to_bytes(Xid(50));
        pass_request(id, first(&request), &mut io);
        let channel = io.channel_mut(id).unwrap();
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
            pass_reply(id, first(&part.to_bytes(xid)), sent, &switches, &mut io);
        }
        let reply = Reply::Aggregate(Aggregate { packets: 6, bytes: 200, flows: 2 });
        assert_eq!(
            *io.channel_mut(id).unwrap().output(Side::Controller),
            Message::MultipartReply { reply, more: false }.to_bytes(Xid(50))
        );
    }
}
