//! Warnings that last: dead ports, refusals, ties, switches that are only relayed, and unanswered barriers.

use flowproof::model::{
    Action, Command, Dpid, Field, FlowMod, GroupId, GroupMod, Meter, MeterId, MeterMod, PortNo, Rule, Xid,
};
use flowproof::proxy::{Event, FaultKind, Proxy, Settings, Side};
use flowproof::sim::{self, Barriers, Make, Profile, Visibility};
use flowproof::wire::extension::{BUNDLE_ADD, BUNDLE_COMMIT, BUNDLE_CONTROL, ONF};
use flowproof::wire::{Hello, Message, PortDesc, Role};

use crate::checks::{HOST, among_honest, honest};
use crate::testbed::{Testbed, add_group, ms, routes, rule, secs};

/// A ring, a lone switch, and a lone switch that is only observed.
fn networks() -> [Testbed; 3] {
    [
        Testbed::ring(honest()),
        Testbed::ring([Make::open_vswitch()]),
        Testbed::ring_with([Make::honest()], |settings| settings.observe_only = true),
    ]
}

/// The messages of switch 0's concerns with a code.
fn open(bed: &mut Testbed, code: &str) -> Vec<String> {
    bed.status(0).concerns.into_iter().filter(|it| it.code == code).map(|it| it.message).collect()
}

fn ended(bed: &Testbed, wanted: &str) -> usize {
    bed.count(|event| matches!(event, Event::WarningCleared { code, .. } if *code == wanted))
}

/// After time for a second warning to come, there has been one with this code, and it is still open.
#[track_caller]
fn expect_one(bed: &mut Testbed, code: &str, words: &str) {
    bed.run(secs(20));
    let found = open(bed, code);
    assert!(matches!(&found[..], [message] if message.contains(words)), "{found:?}\n{}", bed.log());
    assert_eq!(bed.warned(code), ended(bed, code) + 1, "{}", bed.log());
}

#[track_caller]
fn expect_end(bed: &mut Testbed, code: &str) {
    assert!(bed.run_until(secs(12), |bed| open(bed, code).is_empty()), "{}", bed.log());
    assert_eq!((bed.warned(code), ended(bed, code)), (1, 1), "{}", bed.log());
}

#[track_caller]
fn expect_no_warning(bed: &mut Testbed) {
    bed.run(secs(20));
    assert!(bed.warnings().is_empty() && bed.status(0).concerns.is_empty(), "{}", bed.log());
}

#[test]
fn the_rules_to_an_unplugged_host_are_one_concern_until_it_is_back() {
    for mut bed in networks() {
        bed.install(0, &routes(0..30, 1));
        bed.switch(0).set_port(HOST, false);
        expect_one(&mut bed, "dead_output_port", "30 rules output only to port 1, which has no link");
        bed.switch(0).set_port(HOST, true);
        expect_end(&mut bed, "dead_output_port");
        bed.assert_quiet();
    }
}

#[test]
fn a_port_that_the_controller_stops_is_noticed() {
    for mut bed in networks() {
        bed.controller(0).send(&add_group("group_id=1,type=indirect,bucket=output:1"));
        bed.install(0, [&rule("ip,actions=group:1")]);
        let config = PortDesc::CONFIG_NO_FORWARD;
        bed.controller(0).send(&Message::PortMod {
            port: HOST,
            address: [0; 6],
            config,
            mask: config,
            advertise: 0,
        });
        expect_one(&mut bed, "dead_output_port", "port 1, which is set not to forward");
        bed.controller(0).send(&Message::GroupMod(GroupMod::Delete(GroupId(1))));
        expect_end(&mut bed, "dead_output_port");
    }
}

#[test]
fn a_controller_that_deals_with_a_dead_port_causes_no_warning() {
    for mut bed in networks() {
        let (learned, failover) =
            (routes(0..5, 1), "group_id=1,type=ff,bucket=watch_port:1,output:1,bucket=watch_port:2,output:2");
        bed.controller(0).send(&add_group(failover));
        let others = [rule("priority=1,actions=output:1,output:2"), rule("priority=2,arp,actions=group:1")];
        bed.install(0, learned.iter().chain(&others));
        bed.switch(0).set_port(HOST, false);
        bed.run(secs(3));
        learned.iter().for_each(|rule| _ = bed.controller(0).flow_mod(Command::DeleteStrict, rule));
        expect_no_warning(&mut bed);
    }
}

#[test]
fn a_refused_rule_is_named_until_the_switch_takes_it() {
    for mut bed in networks() {
        let wanted = rule("priority=7,ip,actions=group:9");
        (0..3).for_each(|_| _ = bed.install(0, [&wanted]));
        let words = "add the rule [table=0,priority=7,ip actions=group:9]: it uses a group that is invalid";
        expect_one(&mut bed, "change_refused", words);
        bed.controller(0).send(&add_group("group_id=9,type=all,bucket=output:2"));
        bed.controller(0).add(&wanted);
        expect_end(&mut bed, "change_refused");
        bed.assert_quiet();
    }
}

#[test]
fn a_refused_group_or_meter_is_named_until_it_is_deleted() {
    let meter = Meter { id: MeterId(4), flags: 1, bands: Vec::new() };
    for (requests, words, deletion) in [
        (
            [1, 2].map(|port| add_group(&format!("group_id=4,type=all,bucket=output:{port}"))).to_vec(),
            "output:2]: the group exists already",
            Message::GroupMod(GroupMod::Delete(GroupId::ALL)),
        ),
        (
            vec![Message::MeterMod(MeterMod::Modify(meter))],
            "the meter does not exist",
            Message::MeterMod(MeterMod::Delete(MeterId(4))),
        ),
    ] {
        let mut bed = Testbed::ring([Make::honest()]);
        requests.iter().for_each(|request| _ = bed.controller(0).send(request));
        expect_one(&mut bed, "change_refused", words);
        bed.controller(0).send(&deletion);
        expect_end(&mut bed, "change_refused");
    }
}

#[test]
fn a_rule_that_is_refused_in_a_bundle_is_named() {
    for mut bed in networks() {
        let onf = |kind, data| Message::Experimenter { experimenter: ONF, kind, data };
        let control = |step| onf(BUNDLE_CONTROL, vec![0, 0, 0, 1, 0, step, 0, 1]);
        bed.ask(0, &control(0));
        for text in
            ["priority=6,arp,actions=drop", "priority=7,ip,actions=group:9", "priority=8,ipv6,actions=drop"]
        {
            let inner = Message::FlowMod(FlowMod::new(Command::Add, rule(text))).to_bytes(Xid(77));
            let addition = onf(BUNDLE_ADD, [&[0, 0, 0, 1, 0, 0, 0, 1][..], &inner].concat());
            bed.controller(0).send_as(Xid(77), &addition);
        }
        bed.ask(0, &control(BUNDLE_COMMIT));
        expect_one(
            &mut bed,
            "change_refused",
            "[table=0,priority=7,ip actions=group:9] in a bundle: it uses a group",
        );
        bed.install(0, [&rule("priority=7,ip,actions=drop")]);
        expect_end(&mut bed, "change_refused");
    }
}

#[test]
fn errors_that_leave_the_switch_as_the_controller_wants_it_cause_no_warning() {
    for mut bed in networks() {
        let group = add_group("group_id=4,type=all,bucket=output:2");
        (0..2).for_each(|_| _ = bed.controller(0).send(&group));
        // A controller that does not know whether a group is there may try both commands.
        let Message::GroupMod(GroupMod::Add(other)) = add_group("group_id=5,type=all") else {
            unreachable!()
        };
        bed.controller(0).send(&Message::GroupMod(GroupMod::Modify(other.clone())));
        bed.controller(0).send(&Message::GroupMod(GroupMod::Add(other)));
        let buffered = FlowMod { buffer_id: 7, ..FlowMod::new(Command::Add, rule("ip,actions=output:2")) };
        bed.controller(0).send(&Message::FlowMod(buffered));
        expect_no_warning(&mut bed);
        assert!(bed.switch(0).counts().errors >= 2);
    }
}

#[test]
fn only_the_rules_that_would_not_have_fitted_are_named_and_a_flood_is_summed_up() {
    let mut bed = Testbed::ring(among_honest(Make::honest().with(|habits| habits.first_table_capacity = 20)));
    bed.install(0, &routes(0..20, 2));
    bed.run(secs(20));
    assert_eq!(bed.warned("change_refused"), 0, "{}", bed.log());
    bed.install(0, &routes(20..3020, 2));
    bed.run(secs(20));
    let found = open(&mut bed, "change_refused");
    assert!(found[0].contains("the table is full") && found[16].contains("2984 more"), "{found:?}");
    bed.run(secs(600));
    assert_eq!((bed.warned("change_refused"), ended(&bed, "change_refused")), (17, 17), "{}", bed.log());
}

#[test]
fn a_tie_is_a_concern_unless_an_update_only_passes_through_it() {
    for mut bed in networks() {
        let (old, new) = (rule("priority=9,tcp,actions=drop"), rule("priority=9,in_port=1,actions=output:2"));
        bed.install(0, [&old, &new]);
        bed.run(secs(3));
        bed.controller(0).flow_mod(Command::DeleteStrict, &old);
        expect_no_warning(&mut bed);
        bed.install(0, [&old]);
        expect_one(&mut bed, "tied_rules", "[table=0,priority=9,tcp actions=drop]");
        bed.install(0, [&Rule { priority: 10, ..old }]);
        expect_end(&mut bed, "tied_rules");
    }
}

#[test]
#[cfg_attr(not(corpus), ignore = "needs FLOWPROOF_CORPUS")]
fn a_production_faucet_network_has_no_concern() {
    for path in crate::corpus::files(&crate::corpus::required().join("faucet"), "flows") {
        let rules: Vec<Rule> =
            crate::corpus::document(&path).rules.iter().map(|it| Rule::clone(&it.rule)).collect();
        let mut bed = Testbed::ring_with([Make::honest()], |settings| settings.observe_only = true);
        for rule in &rules {
            let output =
                |action: &Action| if let Action::Output { port, .. } = *action { Some(port) } else { None };
            let ingress = rule.matches.exact(Field::InPort).map(|port| PortNo(port as u32));
            let ports = rule.instructions.actions().filter_map(output).chain(ingress);
            ports.filter(|port| port.is_physical()).for_each(|port| bed.switch(0).set_port(port, true));
        }
        bed.install(0, &rules);
        bed.run(secs(12));
        assert!(bed.warnings().is_empty(), "{}\n{}", path.display(), bed.log());
    }
}

#[test]
fn a_switchs_concerns_end_when_it_disconnects() {
    let mut bed = Testbed::ring([Make::honest()]);
    bed.install(0, &routes(0..1, 9));
    expect_one(&mut bed, "dead_output_port", "port 9, which the switch does not have");
    bed.hang_up(0, Side::Switch);
    assert_eq!(ended(&bed, "dead_output_port"), 1);
}

#[test]
fn a_switch_with_only_a_slave_is_a_concern_unless_that_is_a_handover() {
    let mut bed = Testbed::ring([Make::honest()]);
    let take = |bed: &mut Testbed, role| bed.ask(0, &Message::RoleRequest { role, generation: 1 });
    take(&mut bed, Role::SLAVE);
    bed.run(secs(2));
    take(&mut bed, Role::MASTER);
    expect_no_warning(&mut bed);
    take(&mut bed, Role::SLAVE);
    expect_one(&mut bed, "no_writer", "relayed unverified");
    take(&mut bed, Role::MASTER);
    expect_end(&mut bed, "no_writer");
}

#[test]
fn a_switch_past_the_rule_limit_stays_a_concern() {
    let mut bed = Testbed::ring_with([Make::honest()], |settings| settings.limits.rules = 10);
    bed.install(0, &routes(0..30, 2));
    expect_one(&mut bed, "rule_limit", "relayed unverified");
    bed.hang_up(0, Side::Switch);
    assert_eq!(ended(&bed, "rule_limit"), 1);
}

#[test]
fn the_older_of_two_connections_with_one_dpid_is_listed_until_it_is_verified_again() {
    let mut bed = Testbed::ring([Make::honest()]);
    let listed = |bed: &mut Testbed| {
        let now = bed.now();
        let connections = bed.proxy().status(now).unverified_connections;
        connections.iter().map(|it| (it.dpid, it.concern.code)).collect::<Vec<_>>()
    };
    let newer = bed.connect(0, 0, 0);
    bed.run(secs(1));
    assert_eq!(listed(&mut bed), [(Some(Dpid(1)), "duplicate_dpid")]);
    bed.hang_up(newer, Side::Switch);
    assert_eq!((listed(&mut bed), ended(&bed, "duplicate_dpid")), (vec![], 1));
}

#[test]
fn a_connection_that_belongs_to_no_switch_is_listed_while_it_lasts() {
    let old_features =
        hex::decode("0106002000000002000000000000002a00000000000000000000000000000000").unwrap();
    for (version, reply, dpid, code) in
        [(1, &old_features[..], Some(Dpid(42)), "other_version"), (4, &[], None, "unidentified")]
    {
        let mut proxy = Proxy::new(Settings::default(), [7; 16]);
        let (channel, hello) =
            (proxy.open(0, ms(0)), Message::Hello(Hello { version, bitmap: None }).to_bytes(Xid(1)));
        // The start of the reply comes before the version is settled.
        let (start, rest) = reply.split_at(reply.len().min(5));
        proxy.handle_bytes(channel, Side::Switch, &[&hello, start].concat(), ms(0));
        proxy.handle_bytes(channel, Side::Controller, &hello, ms(0));
        proxy.handle_bytes(channel, Side::Switch, rest, ms(0));
        (0..60).for_each(|second| proxy.handle_timeout(secs(second)));
        let [listed] = &proxy.status(secs(60)).unverified_connections[..] else {
            panic!("{code} is not listed")
        };
        assert_eq!((listed.dpid, listed.version, listed.concern.code), (dpid, version, code));

        proxy.remove(channel, secs(60));
        assert!(proxy.status(secs(60)).unverified_connections.is_empty());
        let events: Vec<_> = std::iter::from_fn(|| proxy.poll_event()).collect();
        assert!(matches!(events[..], [Event::Warning { .. }, Event::WarningCleared { .. }]), "{events:?}");
    }
}

#[test]
fn a_switch_that_stops_answering_barriers_is_still_monitored_and_no_reply_is_made_up() {
    for mut bed in networks() {
        let (rules, brief) = (routes(0..3, 1), rule("priority=5,hard_timeout=4,arp,actions=output:1"));
        bed.install(0, &rules[..1]);
        bed.switch(0).profile.barriers = Barriers::Never;
        bed.controller(0).add(&rules[1]);
        let mut barriers = vec![bed.controller(0).barrier()];
        assert!(bed.run_until(secs(6), |bed| bed.warned("no_barrier_replies") == 1), "{}", bed.log());

        for rule in [&rules[2], &brief] {
            bed.controller(0).add(rule);
            barriers.push(bed.controller(0).barrier());
        }
        expect_one(&mut bed, "no_barrier_replies", "still monitored");
        bed.assert_shadowed(0);
        assert!(bed.status(0).unconfirmed == 0 && bed.unconfirmed() <= 1, "{}", bed.log());
        bed.inject(0, sim::Fault::Lose(rules[2].clone()), Visibility::Listed);
        bed.run(secs(8));
        bed.expect_fault(0, FaultKind::Missing, &rules[2]);
        assert!(barriers.iter().all(|&xid| bed.controller(0).reply(xid).is_none()));

        bed.switch(0).profile.barriers = Barriers::Honest;
        expect_end(&mut bed, "no_barrier_replies");
    }
}

#[test]
fn a_switch_that_is_only_slow_to_answer_barriers_is_not_called_silent() {
    let slow = Profile { barriers: Barriers::Honest, lag: secs(8)..=secs(9), ..Profile::honest() };
    let mut bed = Testbed::ring(honest());
    bed.switch(0).profile = slow;
    bed.install(0, &routes(0..3, 2));
    bed.run(secs(30));
    assert_eq!(bed.warned("no_barrier_replies"), 0, "{}", bed.log());
}
