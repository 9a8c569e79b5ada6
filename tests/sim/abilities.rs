//! Each ability that the embedded switch can lack or have. There is no proxy here.

use std::collections::BTreeSet;

use flowproof::model::{Command, Field, Filter, FlowMod, Header, PortNo, Rule, TableId, Xid};
use flowproof::packet;
use flowproof::sim::{Make, StaleBuffer};
use flowproof::wire::{FlowStats, Hello, Message, PacketOut, PortDesc, Reply, Request};

use crate::switch::{exits, frame, lone};
use crate::testbed::{Testbed, add_group, ms, nicira, routes, rule, secs};

fn reply(bed: &mut Testbed, request: Request) -> Reply {
    match bed.ask(0, &Message::MultipartRequest(request)) {
        Message::MultipartReply { reply, more: false } => reply,
        other => panic!("{other:?}"),
    }
}

fn flows(bed: &mut Testbed, filter: Filter) -> Vec<FlowStats> {
    let Reply::Flow(flows) = reply(bed, Request::Flow(filter)) else { panic!() };
    flows
}

fn errors(bed: &mut Testbed) -> Vec<(u16, u16)> {
    let errors = bed.controller(0).inbox.drain(..).map(|received| match received.message {
        Message::Error(error) => (error.kind, error.code),
        other => panic!("{other:?}"),
    });
    errors.collect()
}

#[test]
fn without_cookies_zero_is_listed_and_a_filter_takes_every_rule() {
    let mut bed = lone(Make::honest().with(|habits| habits.keeps_cookies = false));
    let marked = rule("cookie=7,ip,actions=output:2");
    bed.install(0, [&marked]);
    let listed = flows(&mut bed, Filter { cookie: 9, cookie_mask: u64::MAX, ..Filter::default() });
    assert_eq!((listed[0].rule.cookie, bed.switch(0).cookie_given(&marked)), (0, Some(7)));
    let delete = FlowMod::new(Command::Delete, Rule { cookie: 9, ..Rule::default() });
    bed.controller(0).send(&Message::FlowMod(FlowMod { cookie_mask: u64::MAX, ..delete }));
    assert_eq!((flows(&mut bed, Filter::default()), bed.switch(0).burden().loose_deletes), (vec![], 1));
}

#[test]
fn open_vswitch_says_so_gives_its_capacity_and_restarts_a_hard_timeout_on_a_modify() {
    let mut bed = lone(Make::open_vswitch().with(|habits| habits.first_table_capacity = 20));
    let [description, features] =
        [0, 12].map(|kind| match reply(&mut bed, Request::Other { kind, more: false, body: Vec::new() }) {
            Reply::Other { body, .. } => body,
            other => panic!("{other:?}"),
        });
    assert!(description.starts_with(b"Nicira, Inc.\0") && description[256..].starts_with(b"Open vSwitch\0"));
    assert_eq!((description.len(), features.len()), (1056, 254 * usize::from(features[1])));
    assert_eq!((features[2], &features[60..64]), (0, &[0, 0, 0, 20][..]));

    let timed = rule("hard_timeout=3,ip,actions=output:2");
    bed.install(0, [&timed]);
    bed.run(secs(2));
    bed.controller(0).flow_mod(Command::ModifyStrict, &timed);
    bed.run(secs(2));
    assert_eq!(bed.switch(0).stats(&timed).unwrap().duration.as_secs(), 4);
    bed.run(ms(1100));
    assert!(!bed.forwards(0, &timed));
}

#[test]
fn a_full_first_table_refuses_or_evicts_the_rule_that_ends_soonest() {
    for evicts in [false, true] {
        let mut bed =
            lone(Make::honest().with(|habits| (habits.first_table_capacity, habits.evicts) = (3, evicts)));
        let mut rules = routes(0..7, 2);
        (rules[1].hard_timeout, rules[2].idle_timeout, rules[3].table) = (90, 60, TableId(1));
        bed.install(0, &rules[..5]);
        let held: Vec<_> = rules[..5].iter().map(|rule| bed.forwards(0, rule)).collect();
        assert_eq!(held, [true, true, !evicts, true, evicts]);
        bed.install(0, &rules[5..]);
        assert_eq!(errors(&mut bed), vec![(5, 1); if evicts { 1 } else { 3 }]);
    }
}

#[test]
fn polled_counters_move_once_in_a_period() {
    let (mut bed, route) =
        (lone(Make::honest().with(|habits| habits.counter_period = Some(secs(20)))), &routes(0..1, 2)[0]);
    bed.install(0, [route]);
    let seen = [10, 10, 10, 10].map(|pause| {
        exits(&mut bed, route);
        bed.run(secs(pause));
        flows(&mut bed, Filter::default())[0].packets
    });
    assert_eq!(seen, [0, 2, 2, 4]);
}

#[test]
fn an_unlisted_table_miss_rule_forwards() {
    let (mut bed, miss) = (
        lone(Make::honest().with(|habits| habits.lists_table_miss = false)),
        rule("priority=0,actions=output:2"),
    );
    bed.install(0, [&miss]);
    assert_eq!((flows(&mut bed, Filter::default()), exits(&mut bed, &miss)), (vec![], vec![2]));
}

#[test]
fn a_stale_buffer_is_ignored_reported_or_a_reason_to_refuse() {
    for (stale_buffer, installed, reported) in
        [(StaleBuffer::Ignored, 1, 0), (StaleBuffer::Reported, 1, 1), (StaleBuffer::Refused, 0, 1)]
    {
        let mut bed = lone(Make::honest().with(|habits| habits.stale_buffer = stale_buffer));
        bed.controller(0)
            .send(&Message::FlowMod(FlowMod { buffer_id: 9, ..FlowMod::new(Command::Add, Rule::default()) }));
        bed.barrier(0);
        assert_eq!((bed.switch(0).listed().len(), errors(&mut bed)), (installed, vec![(1, 8); reported]));
    }
}

#[test]
fn the_length_of_an_unsplit_listing_wraps() {
    let mut bed = lone(Make::honest().with(|habits| habits.splits_listings = false));
    bed.install(0, &routes(0..800, 2));
    let tap = bed.switch(0).connect(0);
    bed.switch(0).receive(tap, &Message::Hello(Hello::ONLY_1_3).to_bytes(Xid(1)));
    bed.run(ms(1));
    bed.overheard.clear();
    bed.switch(0).receive(tap, &Message::MultipartRequest(Request::Flow(Filter::default())).to_bytes(Xid(2)));
    bed.run(ms(1));
    let written = &bed.overheard;
    assert_eq!(usize::from(u16::from_be_bytes([written[2], written[3]])) + 0x10000, written.len());
    assert_eq!(written[8..12], [0, 1, 0, 0]);
}

#[test]
fn a_slow_listing_holds_up_every_connection() {
    let mut bed = lone(Make::honest().with(|habits| habits.listing_time = ms(10)));
    let other = bed.connect(0, 1, 0);
    bed.install(0, &routes(0..50, 2));
    let xid = bed.controller(0).send(&Message::MultipartRequest(Request::Flow(Filter::default())));
    bed.run(ms(100));
    assert_eq!(bed.controller(0).reply(xid), None);
    assert!((ms(399)..ms(402)).contains(&bed.barrier(other)));
    assert!(
        matches!(bed.answer(0, xid), Message::MultipartReply { reply: Reply::Flow(flows), .. } if flows.len() == 50)
    );
}

#[test]
fn failover_follows_liveness_whether_or_not_it_is_reported() {
    for reports_liveness in [true, false] {
        let (mut bed, user) = (
            lone(Make::honest().with(|habits| habits.reports_liveness = reports_liveness)),
            rule("ip,actions=group:1"),
        );
        bed.controller(0)
            .send(&add_group("group_id=1,type=ff,bucket=watch_port:2,output:2,bucket=watch_port:3,output:3"));
        bed.install(0, [&user]);
        for (live, exit) in [(true, 2), (false, 3), (true, 2)] {
            bed.switch(0).set_live(PortNo(2), live);
            let Reply::PortDesc(ports) = reply(&mut bed, Request::PortDesc) else { panic!() };
            assert_eq!(ports[1].state, if live && reports_liveness { PortDesc::STATE_LIVE } else { 0 });
            assert_eq!(exits(&mut bed, &user), [exit]);
        }
        assert_eq!(bed.controller(0).inbox.len(), if reports_liveness { 2 } else { 0 });
    }
}

#[test]
fn nicira_messages_change_what_a_connection_hears() {
    let (mut bed, miss) = (lone(Make::open_vswitch()), rule("priority=0,cookie=9,actions=CONTROLLER:14"));
    bed.install(0, [&miss]);
    let (packet, length) = (&frame(&miss)[..14], frame(&miss).len() as u8);
    let mut hears = |request: Message| {
        bed.controller(0).send(&request);
        bed.barrier(0);
        exits(&mut bed, &miss);
        bed.controller(0).inbox.pop().map(|received| received.message)
    };
    let cookie = &9u64.to_be_bytes()[..];
    let first = [
        &[255, 255, 255, 255, 0, length, 0, 0],
        cookie,
        &[0, 6, 0, 0, 0, 0, 0, 0],
        &[0, 0, 0, 2, 0, 1, 0, 0, 0, 0],
        packet,
    ];
    assert_eq!(hears(nicira(16, &[0, 0, 0, 1])), Some(nicira(17, &first.concat())));
    let second = [
        &[&[0, 0, 0, 18], packet, &[0; 6]].concat()[..],
        &[0, 1, 0, 8, 0, 0, 0, length],
        &[0, 3, 0, 5, 0, 0, 0, 0],
        &[&[0, 4, 0, 16, 0, 0, 0, 0], cookie].concat(),
        &[0, 5, 0, 5, 0, 0, 0, 0],
        &[0, 6, 0, 12, 0x80, 0, 0, 4, 0, 0, 0, 1, 0, 0, 0, 0],
    ];
    assert_eq!(hears(nicira(16, &[0, 0, 0, 2])), Some(nicira(30, &second.concat())));
    assert_eq!(hears(nicira(20, &[0, 0, 0, 0, 0, 0, 0, 1])), None);
    assert!(hears(nicira(20, &[0; 8])).is_some());
    assert_eq!(hears(nicira(19, &[0; 24])), None);
}

#[test]
fn a_stale_drop_spares_packet_outs_and_lasts_while_frames_hit_it() {
    let (mut bed, route) = (lone(Make::open_vswitch()), &routes(0..1, 2)[0]);
    bed.install(0, [route]);
    assert!(bed.switch(0).cache_drop(route) && !lone(Make::honest()).switch(0).cache_drop(route));
    for _ in 0..3 {
        bed.run(secs(9));
        assert_eq!(exits(&mut bed, route), [0; 0]);
    }
    bed.run(secs(5));
    bed.controller(0).send(&Message::PacketOut(PacketOut::new(PortNo(1), PortNo::TABLE, frame(route))));
    bed.run(secs(5));
    assert!(bed.network.host_mut((0, PortNo(2))).unwrap().received.pop().is_some());
    assert_eq!(exits(&mut bed, route), [2]);
}

#[test]
fn tables_ports_groups_and_buckets_count_what_passes_them() {
    let mut bed = lone(Make::honest());
    bed.controller(0)
        .send(&add_group("group_id=2,type=ff,bucket=watch_port:9,output:3,bucket=watch_port:2,output:2"));
    bed.controller(0).send(&add_group("group_id=1,type=all,bucket=group:2,bucket=output:3"));
    let rules = ["ip,actions=write_actions(group:1),goto_table:1", "table=1,udp,actions=drop"].map(rule);
    bed.install(0, &rules);
    let sent = ["udp", "tcp", "arp"].map(|kind| rule(&format!("{kind},actions=drop")));
    assert_eq!(sent.each_ref().map(|kind| exits(&mut bed, kind).len()), [2, 0, 0]);
    let (udp, all) = (frame(&sent[0]).len() as u64, sent.iter().map(|kind| frame(kind).len() as u64).sum());

    let Reply::Table(tables) = reply(&mut bed, Request::Table) else { panic!() };
    assert_eq!(
        tables.iter().map(|table| (table.lookups, table.matched)).collect::<Vec<_>>(),
        [(3, 2), (2, 1)]
    );
    assert_eq!([1, 2].map(|port| bed.port_counters(0, port)), [[3, 0, all, 0], [0, 1, 0, udp]]);
    assert_eq!(
        [1, 2].map(|group| bed.group_counters(0, group)),
        [[1, udp, 1, udp, 1, udp], [1, udp, 0, 0, 1, udp]]
    );
}

#[test]
fn a_select_group_with_no_weights_shares_packets_except_on_open_vswitch() {
    for (make, wanted) in [(Make::honest(), vec![2, 3]), (Make::open_vswitch(), vec![])] {
        let mut bed = lone(make);
        bed.controller(0)
            .send(&add_group("group_id=1,type=select,bucket=weight:0,output:2,bucket=weight:0,output:3"));
        bed.install(0, [&rule("ip,actions=group:1")]);
        let used: BTreeSet<_> = routes(0..32, 2).iter().flat_map(|route| exits(&mut bed, route)).collect();
        assert_eq!(Vec::from_iter(used), wanted);
    }
}

#[test]
fn a_new_icmpv6_type_moves_no_bytes_and_keeps_the_checksum_right() {
    let (mut bed, echo) =
        (lone(Make::honest()), rule("icmp6,icmp_type=128,actions=set_field:135->icmpv6_type,output:2"));
    bed.install(0, [&echo]);
    let mut header = Header::default();
    echo.matches.impose(&mut header);
    bed.switch(0).arrive(PortNo(1), &packet::build(&header, &[7; 16]).unwrap());
    bed.run(ms(1));
    let header =
        header.with(Field::Icmpv6Type, 135u8).with(Field::Ipv6NdTarget, u128::from_be_bytes([7; 16]));
    let (_, left) = bed.network.host_mut((0, PortNo(2))).unwrap().received.pop().unwrap();
    assert_eq!(left, packet::build(&header, &[]).unwrap());
}
