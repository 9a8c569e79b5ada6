//! The controller and the switch see each other as they would with no proxy, and the shadow follows along.

use flowproof::formats::ofctl::{parse_group, parse_match};
use flowproof::model::{Command, Filter, FlowMod, GroupId, GroupMod, PortNo, Rule, TableId, Xid, flow_flags};
use flowproof::proxy::{Evidence, Settings};
use flowproof::sim::{Network, Profile};
use flowproof::wire::{AsyncConfig, Kind, Message, Reply, Request};

use crate::checks::{HOST, NEXT, honest, traffic};
use crate::testbed::{Testbed, ms, routes, rule, secs};

/// What controller 0 hears after a script, checked to be the same with the proxy and without.
#[track_caller]
fn same_both_ways(script: impl Fn(&mut Testbed)) -> Vec<Message> {
    let [direct, proxied] = [None, Some(Settings::default())].map(|settings| {
        let mut bed = Testbed::new(1, Network::ring(1, honest()), settings).started();
        script(&mut bed);
        bed.run(secs(3));
        bed.assert_quiet();
        bed.controller(0).inbox.drain(..).map(|received| (received.xid, received.message)).collect::<Vec<_>>()
    });
    assert_eq!(proxied, direct);
    direct.into_iter().map(|(_, message)| message).collect()
}

#[test]
fn any_xid_comes_back_as_it_was_sent_even_if_it_is_reused() {
    let heard = same_both_ways(|bed| {
        for xid in [0, 1, 1, 1, 0xff_ffff].map(Xid) {
            bed.controller(0).send_as(xid, &Message::EchoRequest(vec![1]));
            bed.controller(0).send_as(xid, &Message::GetConfigRequest);
            bed.controller(0).send_as(xid, &Message::BarrierRequest);
        }
    });
    assert_eq!(heard.len(), 15);

    let mut bed = Testbed::ring(honest());
    for xid in (0..32).flat_map(|bit| [Xid(1 << bit), Xid(u32::MAX << bit)]) {
        bed.controller(0).send_as(xid, &Message::BarrierRequest);
        assert_eq!(bed.answer(0, xid), Message::BarrierReply);
    }
}

#[test]
fn an_error_quotes_the_request_as_the_controller_sent_it() {
    let heard = same_both_ways(|bed| {
        bed.controller(0).add(&rule("ip,actions=group:9"));
        bed.controller(0).send(&Message::Other { kind: Kind(200), body: vec![1, 2, 3] });
        bed.controller(0).send(&Message::Other { kind: Kind::FLOW_MOD, body: vec![0xff; 5] });
        bed.controller(0).send(&Message::Experimenter { experimenter: 7, kind: 7, data: vec![7; 100] });
    });
    assert!(heard.len() == 4 && heard.iter().all(|message| matches!(message, Message::Error(_))));
}

#[test]
fn messages_may_be_split_at_every_byte() {
    let mut bed = Testbed::new(1, Network::ring(1, honest()), Some(Settings::default()));
    bed.chunk = 1;
    let (mut bed, rules) = (bed.started(), routes(0..5, 2));
    bed.install(0, &rules);
    assert!(rules.iter().all(|rule| bed.evidence(0, rule) == Evidence::Wire));
    bed.assert_quiet();
}

#[test]
fn a_dump_past_64_kb_has_just_the_controllers_rules() {
    let (mut bed, rules) = (Testbed::ring(honest()), routes(0..1500, 2));
    bed.install(0, &rules);
    assert!(!bed.catch_rules(0).is_empty());
    let parts = bed.statistics(0, Request::Flow(Filter::default()));
    assert!(parts.len() > 1);
    let flows =
        parts.into_iter().flat_map(|part| if let Reply::Flow(flows) = part { flows } else { panic!() });
    let mut dumped: Vec<_> = flows.map(|flow| flow.rule).collect();
    dumped.sort_by(Rule::precedence);
    assert!(dumped == rules);
}

#[test]
fn no_statistics_count_the_catch_rules() {
    let mut bed = Testbed::ring(honest());
    let to_controller = Filter { out_port: PortNo::CONTROLLER, ..Filter::default() };
    assert_eq!(bed.statistics(0, Request::Flow(Filter::default())), [Reply::Flow(Vec::new())]);
    bed.install(0, &routes(0..7, 2));
    assert_eq!(bed.statistics(0, Request::Flow(to_controller.clone())), [Reply::Flow(Vec::new())]);
    assert_eq!(bed.statistics(0, Request::Aggregate(to_controller)), [Reply::Aggregate(Default::default())]);
    let all = bed.statistics(0, Request::Aggregate(Filter::default()));
    assert!(matches!(all[..], [Reply::Aggregate(sum)] if sum.flows == 7), "{all:?}");
    let tables = bed.statistics(0, Request::Table);
    assert!(matches!(&tables[..], [Reply::Table(tables)] if tables[0].active == 7), "{tables:?}");
}

#[test]
fn the_controllers_packet_ins_and_its_own_lldp_pass_unchanged() {
    let heard = same_both_ways(|bed| {
        bed.install(
            0,
            [
                &rule("priority=0,actions=CONTROLLER:96"),
                &rule("priority=65535,dl_type=0x88cc,actions=CONTROLLER"),
            ],
        );
        bed.run(secs(1));
        bed.switch(0).arrive(HOST, &traffic(&Rule::default()));
        bed.switch(0).arrive(NEXT, &traffic(&rule("dl_type=0x88cc,dl_dst=01:80:c2:00:00:0e,actions=drop")));
    });
    assert_eq!(heard.len(), 2);
}

#[test]
fn the_controllers_async_and_switch_configuration_hold_while_probes_return() {
    let silent = AsyncConfig { packet_in: [0; 2], port_status: [0; 2], flow_removed: [0; 2] };
    let script = |bed: &mut Testbed| {
        for session in 0..3 {
            bed.controller(session).send(&Message::SetConfig { flags: 0, miss_send_len: 0 });
            bed.controller(session).send(&Message::SetAsync(silent));
        }
        bed.install(0, routes(0..1, 2).iter().chain([&rule("priority=1,actions=CONTROLLER")]));
        bed.switch(0).arrive(HOST, &traffic(&Rule::default()));
        bed.network.set_carrier((0, HOST), false);
        bed.controller(0).send(&Message::GetAsyncRequest);
        bed.controller(0).send(&Message::GetConfigRequest);
    };
    let heard = same_both_ways(script);
    assert_eq!(
        heard,
        [Message::GetAsyncReply(silent), Message::GetConfigReply { flags: 0, miss_send_len: 0 }]
    );

    let mut bed = Testbed::ring(honest());
    script(&mut bed);
    bed.run(secs(1));
    assert_eq!(bed.evidence(0, &routes(0..1, 2)[0]), Evidence::Wire);
}

#[test]
fn an_overlap_check_is_not_failed_by_a_catch_rule() {
    let heard = same_both_ways(|bed| {
        let top = Rule { flags: flow_flags::CHECK_OVERLAP, ..rule("priority=65535,in_port=1,actions=drop") };
        bed.install(0, [&top]);
        bed.run(secs(1));
        bed.install(0, [&Rule { matches: parse_match("in_port=2,arp").unwrap(), ..top.clone() }]);
        bed.install(0, [&Rule { matches: parse_match("in_port=1,arp").unwrap(), ..top }]);
    });
    assert_eq!(heard.len(), 1);
}

#[test]
fn rules_already_in_a_switch_are_read_and_proved() {
    let mut bed = Testbed::new(1, Network::ring(1, honest()), Some(Settings::default()));
    let rules = routes(0..900, 2);
    for rule in &rules {
        bed.inject(0, flowproof::sim::Fault::Stray(rule.clone()), flowproof::sim::Visibility::Listed);
    }
    let mut bed = bed.started();
    bed.run(secs(2));
    bed.assert_shadowed(0);
    assert_eq!(bed.status(0).evidence, [0, 0, 0, 0, 900]);
    bed.assert_quiet();
}

#[test]
fn a_rule_with_parts_that_are_not_modelled_is_read_back() {
    let mut bed = Testbed::ring(honest());
    let mut odd = rule("priority=200,ip,nw_dst=10.0.0.1,actions=output:3");
    odd.matches.push_opaque(flowproof::model::Opaque::Wire([0, 1, 0, 4, 0, 0, 0, 9].into()));
    bed.install(0, routes(0..2, 2).iter().chain([&odd]));
    bed.run(secs(5));
    let status = bed.rule_status(0, &odd);
    assert!(status.evidence == Evidence::Readback && status.reason.is_some(), "{status:?}");
    assert_eq!(bed.evidence(0, &routes(1..2, 2)[0]), Evidence::Wire);
    bed.assert_quiet();
}

#[test]
fn the_shadow_follows_random_requests_and_their_rejections() {
    for seed in 0..20 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let picky = Profile {
            top_priority: if seed % 2 == 0 { u16::MAX } else { 2 },
            capacity: 30,
            ..Profile::honest()
        };
        let mut bed =
            Testbed::new(seed, Network::ring(seed, [picky, Profile::honest()]), Some(Settings::default()))
                .started();
        for _ in 0..300 {
            let request = random_request(&mut rng);
            bed.controller(0).send(&request);
            match rng.u8(..20) {
                0 => _ = bed.controller(0).barrier(),
                1..5 => bed.run(ms(rng.u64(..3))),
                _ => {}
            }
        }
        bed.barrier(0);
        bed.run(secs(5));
        bed.assert_shadowed(0);
        assert!(bed.faults().is_empty() && bed.unconfirmed() == 0, "seed {seed}\n{}", bed.log());
        bed.assert_invisible();
    }
}

pub fn random_request(rng: &mut fastrand::Rng) -> Message {
    if rng.u8(..8) == 0 {
        let group =
            parse_group(&format!("group_id={},type=all,bucket=output:{}", rng.u8(1..3), rng.u8(2..4)))
                .unwrap();
        let requests = [GroupMod::Delete(group.id), GroupMod::Modify(group.clone()), GroupMod::Add(group)];
        return Message::GroupMod(rng.choice(requests).unwrap());
    }
    let priority = rng.u8(..4);
    let matches = format!("ip,nw_dst=10.0.0.{}/{}", rng.u8(..8), 32 - priority);
    let actions = rng.choice(["drop", "output:2", "output:3", "group:1", "group:2", "goto_table:1"]).unwrap();
    let mut rule = rule(&format!("priority={priority},cookie={},{matches},actions={actions}", rng.u8(..4)));
    rule.table = TableId(rng.u8(..2));
    let others = [Command::Modify, Command::ModifyStrict, Command::Delete, Command::DeleteStrict];
    let command = if rng.u8(..3) == 0 { rng.choice(others).unwrap() } else { Command::Add };
    let mut request = FlowMod { cookie_mask: rng.u64(..4), ..FlowMod::new(command, rule) };
    match rng.u8(..8) {
        0 => request.out_port = PortNo(2),
        1 => request.out_group = GroupId(1),
        2 => request.rule.table = TableId::ALL,
        3 => request.rule.flags = flow_flags::CHECK_OVERLAP,
        _ => {}
    }
    Message::FlowMod(request)
}

#[test]
fn a_bundle_causes_a_fresh_read_and_no_alarm() {
    let onf = |kind, data| Message::Experimenter { experimenter: 0x4f4e_4600, kind, data };
    let (mut bed, rules) = (Testbed::ring(honest()), routes(0..4, 2));
    bed.install(0, &rules[..2]);
    bed.ask(0, &onf(2300, vec![0, 0, 0, 1, 0, 0, 0, 1]));
    for (command, rule) in
        [(Command::DeleteStrict, &rules[0]), (Command::Add, &rules[2]), (Command::Add, &rules[3])]
    {
        let inner = Message::FlowMod(FlowMod::new(command, rule.clone())).to_bytes(Xid(77));
        bed.controller(0).send_as(Xid(77), &onf(2301, [&[0, 0, 0, 1, 0, 0, 0, 1][..], &inner].concat()));
    }
    bed.ask(0, &onf(2300, vec![0, 0, 0, 1, 0, 4, 0, 1]));
    bed.barrier(0);
    bed.run(secs(5));
    bed.assert_shadowed(0);
    assert_eq!(bed.status(0).evidence, [0, 0, 0, 0, 3]);
    bed.assert_quiet();
}

#[test]
fn past_the_rule_limit_relaying_goes_on_unverified() {
    let mut bed = Testbed::ring_with(honest(), |settings| settings.limits.rules = 50);
    let rules = routes(0..100, 2);
    bed.install(0, &rules);
    bed.install(1, &rules[..10]);
    bed.run(secs(5));
    assert!(rules.iter().all(|rule| bed.forwards(0, rule)));
    assert!(bed.status(0).unverified.is_some() && bed.warnings().len() == 1, "{}", bed.log());
    assert_eq!(bed.status(1).evidence, [0, 0, 0, 10, 0]);
    assert!(bed.faults().is_empty());
    bed.assert_invisible();
}

#[test]
fn observing_injects_nothing_and_holds_nothing_but_still_reads_back() {
    let mut bed = Testbed::ring_with(vec![Profile::early(); 3], |settings| {
        (settings.observe_only, settings.repair) = (true, true)
    });
    let rules = routes(0..10, 2);
    assert!(bed.install(0, &rules) < ms(1));
    bed.run(secs(5));
    assert_eq!(bed.status(0).evidence, [0, 10, 0, 0, 0]);
    bed.inject(0, flowproof::sim::Fault::Lose(rules[0].clone()), flowproof::sim::Visibility::Listed);
    bed.expect_fault(0, flowproof::proxy::FaultKind::Missing, &rules[0]);
    let counts: Vec<_> =
        bed.network.switches().iter().map(|s| (s.counts().flow_mods, s.counts().packet_outs)).collect();
    assert_eq!(counts, [(10, 0), (0, 0), (0, 0)]);
}
