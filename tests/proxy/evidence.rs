//! Every rule gets the best evidence open to it, and no more than was seen.

use flowproof::formats::ofctl::parse_group;
use flowproof::model::{Dpid, GroupMod, PortNo, Rule};
use flowproof::proxy::{End, Evidence, Link, Settings};
use flowproof::sim::{Network, Profile};
use flowproof::wire::Message;

use crate::checks::{HOST, NEXT, honest, traffic, triangle};
use crate::testbed::{Testbed, ms, routes, rule, secs};

/// Installs the rules in switch 0, and checks the evidence that each has after a while.
#[track_caller]
fn expect(mut bed: Testbed, ladder: &[(&str, Evidence)]) {
    let rules: Vec<Rule> = ladder.iter().map(|(text, _)| rule(text)).collect();
    bed.install(0, &rules);
    bed.run(secs(8));
    for (rule, (text, wanted)) in rules.iter().zip(ladder) {
        let status = bed.rule_status(0, rule);
        assert_eq!(status.evidence, *wanted, "{text}: {:?}", status.reason);
        assert!(status.age.is_some_and(|age| age < secs(5)), "{text}: {:?}", status.age);
        assert!(*wanted > Evidence::Readback || status.reason.is_some(), "{text} has no probe and no reason");
    }
    bed.assert_quiet();
}

#[test]
fn each_rule_climbs_as_high_as_it_can() {
    expect(
        Testbed::ring(honest()),
        &[
            ("priority=9,ip,nw_dst=10.0.0.1,actions=output:2", Evidence::Wire),
            ("priority=9,ip,nw_dst=10.0.0.2,actions=CONTROLLER:96", Evidence::Wire),
            ("priority=9,in_port=1,ip,nw_dst=10.0.0.3,actions=output:2", Evidence::Pipeline),
            ("priority=9,ip,nw_dst=10.0.0.4,actions=drop", Evidence::Counter),
            ("priority=9,ip,nw_dst=10.0.0.5,actions=output:1", Evidence::Counter),
            ("priority=9,in_port=2,ip,nw_dst=10.0.0.6,actions=output:1", Evidence::Readback),
            ("priority=8,ip,nw_dst=10.0.0.1,actions=output:3", Evidence::Readback),
        ],
    );
}

#[test]
fn a_rule_that_acts_like_the_one_beneath_it_is_shown_by_its_counter() {
    let ladder = |backup| {
        [
            ("priority=9,ip,nw_dst=10.0.0.1,actions=output:2", backup),
            ("priority=1,ip,actions=output:2", Evidence::Wire),
        ]
    };
    expect(Testbed::ring(honest()), &ladder(Evidence::Counter));
    expect(
        Testbed::ring(triangle(Profile { counts: false, ..Profile::honest() })),
        &ladder(Evidence::Readback),
    );
}

#[test]
fn a_lone_switch_gets_what_evidence_it_can() {
    expect(
        Testbed::ring([Profile::honest()]),
        &[
            ("priority=9,arp,actions=CONTROLLER", Evidence::Pipeline),
            ("priority=9,ip,nw_dst=10.0.0.4,actions=drop", Evidence::Counter),
            ("priority=9,ip,nw_dst=10.0.0.5,actions=output:2", Evidence::Counter),
            ("priority=9,in_port=1,ip,nw_dst=10.0.0.6,actions=output:2", Evidence::Readback),
        ],
    );
}

#[test]
fn live_traffic_raises_a_rule_to_counter_evidence() {
    let mut bed = Testbed::ring(honest());
    let rules = [1, 2].map(|n| rule(&format!("in_port=2,ip,nw_dst=10.0.0.{n},actions=output:1")));
    bed.install(0, &rules);
    bed.run(secs(3));
    bed.switch(0).arrive(NEXT, &traffic(&rules[0]));
    bed.run(secs(3));
    assert_eq!(
        [bed.evidence(0, &rules[0]), bed.evidence(0, &rules[1])],
        [Evidence::Counter, Evidence::Readback]
    );
}

#[test]
fn the_carrier_is_chosen_to_suit_the_rule() {
    let wire = [
        "dl_src=0a:00:00:00:00:01,dl_dst=0a:00:00:00:00:02,actions=output:2",
        "dl_src=0a:00:00:00:00:02,ip,actions=output:2",
        "dl_src=0a:00:00:00:00:03,ipv6,actions=output:2",
        "priority=7,ip,nw_dst=10.0.0.0/8,actions=mod_dl_src:0e:00:00:00:00:01,dec_ttl,output:2",
        "priority=7,ipv6,ipv6_dst=fc00::/7,actions=mod_dl_src:0e:00:00:00:00:01,dec_ttl,output:2",
        "priority=8,ip,nw_src=1.2.3.4,actions=push_mpls:0x8847,output:2",
        "priority=8,dl_vlan=7,arp,actions=pop_vlan,output:2",
        "priority=8,icmp6,icmp_type=135,nd_target=fe80::1,actions=output:2",
    ];
    expect(Testbed::ring(honest()), &wire.map(|text| (text, Evidence::Wire)));
}

#[test]
fn a_reserved_dscp_carries_the_tag_where_nothing_else_can() {
    let exact = "dl_src=0a:00:00:00:00:01,ip,nw_src=1.2.3.4,actions=output:2";
    expect(Testbed::ring(honest()), &[(exact, Evidence::Readback)]);
    expect(
        Testbed::ring_with(honest(), |settings| settings.tags.dscp = vec![3, 7, 11]),
        &[(exact, Evidence::Wire)],
    );
}

#[test]
fn rules_through_groups_are_probed_and_a_failover_is_no_fault() {
    let mut bed = Testbed::ring(honest());
    let groups = [
        "group_id=1,type=all,bucket=output:2,bucket=output:3",
        "group_id=2,type=select,bucket=weight:1,output:2,bucket=weight:1,output:3",
        "group_id=3,type=ff,bucket=watch_port:2,output:2,bucket=watch_port:3,output:3",
    ];
    groups.iter().for_each(|text| {
        _ = bed.controller(0).send(&Message::GroupMod(GroupMod::Add(parse_group(text).unwrap())))
    });
    let users: Vec<_> =
        (1..4).map(|n| rule(&format!("in_port=1,ip,nw_dst=10.0.0.{n},actions=group:{n}"))).collect();
    bed.install(0, &users);
    for carrier in [true, false, true] {
        bed.network.set_carrier((0, NEXT), carrier);
        bed.run(secs(3));
        // Only the failover group keeps off a port that is down, where a copy would count as a leak.
        let probed: Vec<bool> =
            users.iter().map(|user| bed.evidence(0, user) == Evidence::Pipeline).collect();
        assert_eq!(probed, [carrier, carrier, true], "{:?}", bed.rules(0));
    }
    bed.assert_quiet();
}

#[test]
fn configured_links_turn_discovery_off() {
    let end = |dpid, port| End { dpid: Dpid(dpid), port: PortNo(port) };
    let links = vec![Link(end(1, 2), end(2, 3)), Link(end(2, 2), end(3, 3)), Link(end(3, 2), end(1, 3))];
    let mut bed = Testbed::ring_with(honest(), |settings| settings.links = links);
    bed.install(0, &routes(0..1, 2));
    bed.run(secs(30));
    assert_eq!(bed.status(0).evidence, [0, 0, 0, 0, 1]);
    assert!(bed.network.hosts().all(|(_, host)| host.received.is_empty()));
}

#[test]
fn evidence_grows_old_or_weak_once_it_cannot_be_renewed() {
    let (mut bed, rules) = (Testbed::ring(honest()), routes(0..1, 2));
    bed.install(0, &rules);
    bed.network.link_mut((0, NEXT)).unwrap().loss = 1.0;
    bed.run(secs(20));
    let status = bed.rule_status(0, &rules[0]);
    assert!(status.evidence < Evidence::Pipeline || status.age > Some(secs(19)), "{status:?}");
}

/// A production Faucet switch between two neighbours, then with one rule of each table lost in turn.
#[test]
#[cfg_attr(not(corpus), ignore = "needs FLOWPROOF_CORPUS")]
fn a_real_pipeline_is_accounted_for_with_no_false_alarm() {
    let root = crate::corpus::required();
    for path in crate::corpus::files(&root.join("faucet"), "flows") {
        let document = crate::corpus::document(&path);
        let rules: Vec<Rule> = document.rules.iter().map(|entry| Rule::clone(&entry.rule)).collect();
        let mut ports: Vec<_> =
            rules.iter().filter_map(|rule| rule.matches.exact(flowproof::model::Field::InPort)).collect();
        ports.sort();
        // Trunks are the ports with the most rules.
        let mut ports: Vec<_> =
            ports.chunk_by(|a, b| a == b).map(|same| (same.len(), PortNo(same[0] as u32))).collect();
        ports.sort();
        let mut network = Network::new(1);
        network.add_switch(Profile::honest());
        for (rank, &(_, port)) in ports.iter().rev().enumerate() {
            if rank < 2 {
                let neighbour = network.add_switch(Profile::honest());
                network.add_link((0, port), (neighbour, HOST));
            } else {
                network.add_host((0, port));
            }
        }
        let mut bed = Testbed::new(1, network, Some(Settings::default())).started();
        let permanent: Vec<_> =
            rules.into_iter().map(|rule| Rule { idle_timeout: 0, hard_timeout: 0, ..rule }).collect();
        bed.install(0, &permanent);
        bed.run(ms(6000));
        bed.assert_quiet();
        assert_eq!(bed.status(0).evidence[Evidence::None as usize], 0, "{}", path.display());

        let mut probed: Vec<_> =
            bed.rules(0).into_iter().filter(|status| status.evidence >= Evidence::Pipeline).collect();
        // The lowest rules are those that most other probes pass through.
        probed.sort_by(|a, b| b.rule.precedence(&a.rule));
        probed.dedup_by_key(|status| status.rule.table);
        for (round, lost) in probed.iter().enumerate() {
            bed.inject(
                0,
                flowproof::sim::Fault::Lose(Rule::clone(&lost.rule)),
                flowproof::sim::Visibility::Hidden,
            );
            bed.run_until(secs(30), |bed| bed.faults().len() > round);
            bed.run(secs(1));
            bed.switch(0).heal();
            bed.run_until(secs(10), |bed| bed.cleared() > round);
            let faults = bed.faults();
            let is_right = faults.len() == round + 1 && faults[round].rule.same_entry(&lost.rule);
            assert!(is_right, "{}: lost {:?}\n{}", path.display(), lost.rule, bed.log());
        }
    }
}
