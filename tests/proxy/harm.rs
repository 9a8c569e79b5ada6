//! Probing does no harm, and what is not a fault raises no alarm.

use flowproof::model::{Band, Field, Meter, MeterId, MeterMod, Rule, flow_flags};
use flowproof::probe::{Leak, is_inert};
use flowproof::proxy::{Evidence, FaultKind};
use flowproof::sim::Fault::Lose;
use flowproof::sim::Profile;
use flowproof::sim::Visibility::Hidden;
use flowproof::wire::{AsyncConfig, Message};

use crate::checks::{HOST, NEXT, PREVIOUS, honest, is_traffic, traffic, triangle};
use crate::testbed::{Testbed, ms, routes, rule, secs};

#[test]
fn expiry_is_no_fault_and_comes_on_time_whether_or_not_it_is_reported() {
    for profile in [Profile::honest(), Profile::early(), Profile::caching()] {
        for (flags, muted) in
            [(0, false), (flow_flags::SEND_FLOW_REM, false), (flow_flags::SEND_FLOW_REM, true)]
        {
            let mut bed = Testbed::ring(triangle(profile.clone()));
            if muted {
                bed.controller(0)
                    .send(&Message::SetAsync(AsyncConfig { flow_removed: [0; 2], ..Default::default() }));
            }
            let rules = [
                "hard_timeout=3,ip,nw_dst=10.0.0.1,actions=output:2",
                "idle_timeout=3,ip,nw_dst=10.0.0.2,actions=output:2",
                // The only way to the rule in table 1 is through one that must be left to go idle.
                "idle_timeout=3,arp,actions=goto_table:1",
                "table=1,actions=output:2",
            ];
            bed.install(0, &rules.map(|text| Rule { flags, ..rule(text) }));
            bed.run(ms(3100) + profile.expiry_lag);
            assert_eq!(bed.switch(0).listed().len() - bed.catch_rules(0).len(), 1, "a rule was kept alive");
            bed.run(secs(6));
            assert_eq!(bed.controller(0).inbox.len(), if flags == 0 || muted { 0 } else { 3 });
            bed.assert_shadowed(0);
            bed.assert_quiet();
        }
    }
}

#[test]
fn a_neighbours_idle_rule_is_not_kept_alive_by_probes_or_discovery() {
    let mut bed = Testbed::ring(honest());
    let idle = rule("idle_timeout=3,priority=1,actions=drop");
    bed.install(0, &routes(0..20, 2));
    bed.install(1, [&idle]);
    bed.run(ms(3100));
    assert!(!bed.forwards(1, &idle));
}

#[test]
fn a_rule_lost_long_before_its_hard_timeout_is_a_fault() {
    let (mut bed, timed) = (Testbed::ring(honest()), rule("hard_timeout=300,ip,actions=output:2"));
    bed.install(0, [&timed]);
    bed.run(secs(3));
    bed.inject(0, Lose(timed.clone()), flowproof::sim::Visibility::Listed);
    bed.expect_fault(0, FaultKind::Missing, &timed);
}

#[test]
fn probes_reach_hosts_only_as_the_leak_policy_allows_and_are_inert() {
    for (leak, when_healthy, on_fault) in
        [(Leak::Never, false, false), (Leak::OnFault, false, true), (Leak::Always, true, true)]
    {
        let mut bed = Testbed::ring_with(honest(), |settings| settings.probes.leak = leak);
        let rules = [
            "priority=9,ip,nw_dst=10.0.0.1,actions=output:2",
            "priority=9,arp,arp_op=1,actions=output:2",
            "priority=9,icmp6,icmp_type=135,actions=FLOOD",
            "priority=1,actions=output:1",
        ];
        let rules = rules.map(rule);
        bed.install(0, &rules[..3]);
        bed.install(0, &rules[3..]);
        bed.run(secs(3));
        assert_eq!(!bed.leaked().is_empty(), when_healthy, "{leak:?}");
        rules[..2].iter().for_each(|lost| bed.inject(0, Lose(lost.clone()), Hidden));
        bed.run(secs(3));
        assert_eq!(!bed.leaked().is_empty(), on_fault, "{leak:?}");
        assert_eq!(bed.leaked().into_iter().find(|header| !is_inert(header)), None);
    }
}

#[test]
fn confirming_a_rule_on_a_slow_switch_leaks_nothing_under_the_strictest_policy() {
    let mut bed =
        Testbed::ring_with(triangle(Profile::early()), |settings| settings.probes.leak = Leak::Never);
    bed.install(0, [&rule("priority=1,ip,actions=output:1")]);
    bed.install(0, &routes(0..10, 2));
    bed.run(secs(2));
    bed.assert_quiet();
}

#[test]
fn no_probe_follows_a_rule_that_is_changing_to_a_host_port() {
    for profile in [Profile::honest(), Profile::reordering()] {
        let mut bed = Testbed::ring(triangle(profile));
        for round in 0..20 {
            bed.install(0, &routes(0..50, 2));
            bed.run(ms(300 + round));
            routes(0..50, 1).iter().for_each(|rule| _ = bed.controller(0).add(rule));
            bed.run(ms(300));
            bed.assert_quiet();
            // Until a barrier confirms the way back, its probes may meet the old rules.
            bed.install(0, &routes(0..50, 2));
            bed.network.host_mut((0, HOST)).unwrap().received.clear();
        }
    }
}

#[test]
fn a_learning_controller_sees_no_probe_and_neighbours_that_flood_pass_none_on() {
    let mut bed = Testbed::new(
        1,
        flowproof::sim::Network::ring(1, vec![Profile::reordering(); 3]),
        Some(Default::default()),
    );
    (0..3).for_each(|switch| _ = bed.connect(switch, 0, 0));
    bed.run(ms(2));
    for switch in 0..3 {
        bed.controller(switch).add(&rule("priority=0,actions=CONTROLLER:20"));
    }
    bed.run(secs(2));
    bed.install(1, [&rule("priority=1,ip,actions=output:1")]);
    bed.install(0, &routes(0..20, 2));
    bed.run(secs(3));
    bed.assert_quiet();
}

/// The probes that a switch gets in the next ten seconds.
fn spent(bed: &mut Testbed, switches: std::ops::Range<usize>) -> u64 {
    let sent = |bed: &mut Testbed| {
        switches.clone().map(|switch| bed.status(switch).counters.probes_sent).sum::<u64>()
    };
    let before = sent(bed);
    bed.run(secs(10));
    sent(bed) - before
}

#[test]
fn monitoring_keeps_to_its_rates() {
    let mut bed = Testbed::ring(honest());
    bed.install(0, &routes(0..300, 2));
    let probes = spent(&mut bed, 0..1);
    assert!((4500..5200).contains(&probes), "{probes}");

    let mut bed = Testbed::ring_with(honest(), |settings| settings.probes.total_rate = 300);
    (0..3).for_each(|switch| _ = bed.install(switch, &routes(0..300, 2)));
    let probes = spent(&mut bed, 0..3);
    assert!((2500..3200).contains(&probes), "{probes}");
}

#[test]
fn probing_backs_off_under_a_controller_meter_so_that_real_packet_ins_get_through() {
    let mut bed = Testbed::ring(honest());
    let bands = vec![Band::Drop { rate: 100, burst: 0 }];
    let meter = Meter { id: MeterId::CONTROLLER, flags: Meter::PACKETS_PER_SECOND, bands };
    bed.controller(1).send(&Message::MeterMod(MeterMod::Add(meter)));
    under_a_packet_in_limit(bed);
}

#[test]
fn probing_backs_off_under_a_limit_that_it_was_not_told_of() {
    under_a_packet_in_limit(Testbed::ring([
        Profile::honest(),
        Profile { packet_in_rate: Some(100), ..Profile::honest() },
        Profile::honest(),
    ]));
}

/// Switch 1 can send 100 PacketIns a second, and catches switch 0's probes.
#[track_caller]
fn under_a_packet_in_limit(mut bed: Testbed) {
    let rules = routes(0..200, 2);
    bed.install(1, [&rule("priority=1,in_port=1,actions=CONTROLLER")]);
    bed.install(0, &rules);
    bed.run(secs(10));
    bed.network.stream((1, HOST), vec![traffic(&Rule::default())], ms(50));
    bed.run(secs(20));
    let heard = bed.controller(1).inbox.len();
    assert!(heard >= 380, "the controller got {heard} of 400 PacketIns");
    assert!(bed.faults().is_empty() && bed.links_down() == 0, "{}", bed.log());
    bed.inject(0, Lose(rules[7].clone()), Hidden);
    bed.run(secs(20));
    bed.expect_fault(0, FaultKind::Missing, &rules[7]);
}

#[test]
fn heavy_loss_is_no_fault() {
    for loss in [0.1, 0.3, 0.6] {
        let mut bed = Testbed::ring(honest());
        bed.install(0, &routes(0..100, 2));
        bed.network.links_mut().iter_mut().for_each(|link| link.loss = loss);
        bed.run(secs(30));
        bed.assert_quiet();
    }
}

#[test]
fn a_slow_control_channel_is_no_fault() {
    let mut bed = Testbed::ring(honest());
    bed.install(0, &routes(0..100, 2));
    for delay in [50, 400, 1500, 0] {
        bed.latency = ms(delay / 2)..=ms(delay);
        bed.run(secs(10));
    }
    assert_eq!(bed.links_down(), 0, "{}", bed.log());
    bed.assert_quiet();
}

#[test]
fn a_replayed_or_forged_probe_confirms_nothing() {
    let mut bed = Testbed::ring(honest());
    let route = &routes(0..1, 2)[0];
    // A connection that bypasses the proxy hears what switch 1 catches.
    let tap = bed.switch(1).connect(0);
    bed.switch(1)
        .receive(tap, &Message::Hello(flowproof::wire::Hello::ONLY_1_3).to_bytes(Default::default()));
    bed.install(0, [route]);
    bed.run(secs(1));
    let overheard = std::mem::take(&mut bed.overheard);
    let probes = flowproof::wire::Frame::all(&overheard).filter_map(|frame| match Message::decode(frame) {
        Ok(Message::PacketIn(packet)) => Some(packet.data),
        _ => None,
    });
    let is_probe =
        |frame: &Vec<u8>| flowproof::packet::parse(frame).unwrap().0.get(Field::Ipv4Dst) == 0x0a00_0001;
    let mut probes: Vec<_> = probes.filter(is_probe).collect();
    assert!(!probes.is_empty() && !probes.iter().any(|frame| is_traffic(frame)));
    for at in 34..probes[0].len() {
        probes.push(probes[0].clone());
        probes.last_mut().unwrap()[at] ^= 1;
    }

    bed.controller(0).flow_mod(flowproof::model::Command::DeleteStrict, route);
    bed.barrier(0);
    bed.switch(0).jam(route);
    bed.controller(0).add(route);
    let xid = bed.controller(0).barrier();
    for _ in 0..100 {
        probes.iter().for_each(|probe| bed.switch(1).arrive(PREVIOUS, probe));
        bed.run(ms(20));
    }
    assert_eq!(bed.controller(0).reply(xid), None);
    assert!(bed.evidence(0, route) < Evidence::Pipeline);
    bed.assert_invisible();
}

#[test]
fn a_rule_that_uses_a_reserved_value_gets_a_warning_and_its_traffic() {
    let mut bed = Testbed::ring(honest());
    let rules: Vec<_> =
        (0..3).map(|colour| rule(&format!("dl_src=02:46:50:52:00:0{colour},actions=output:1"))).collect();
    bed.install(0, rules.iter().chain(&routes(0..5, 2)));
    bed.run(secs(3));
    assert_eq!(bed.warnings(), ["tag_collision"]);
    rules.iter().for_each(|rule| bed.switch(0).arrive(NEXT, &traffic(rule)));
    bed.run(secs(3));
    assert_eq!(bed.delivered(0), 3);
    assert_eq!(bed.evidence(0, &routes(0..1, 2)[0]), Evidence::Wire, "another carrier takes over");
    bed.assert_quiet();
}

#[test]
fn a_rule_at_the_catch_priority_gets_a_warning_and_no_probe() {
    let mut bed = Testbed::ring(honest());
    bed.install(0, &routes(0..5, 2));
    bed.install(1, [&rule("priority=65535,ip,actions=output:1")]);
    bed.run(secs(8));
    assert_eq!(bed.warnings(), ["priority_collision"]);
    assert_eq!(bed.status(0).evidence[Evidence::None as usize], 0);
    bed.assert_quiet();
}

#[test]
fn a_switch_that_refuses_catch_rules_gets_a_warning_and_weaker_evidence() {
    let mut bed = Testbed::ring([
        Profile::honest(),
        Profile { top_priority: 60_000, ..Profile::honest() },
        Profile::honest(),
    ]);
    bed.install(1, [&rule("priority=1,ip,actions=output:1")]);
    bed.install(0, &routes(0..5, 2));
    bed.run(secs(8));
    assert_eq!(bed.warnings(), ["catch_refused", "barriers_unproved"]);
    assert_eq!(bed.status(0).evidence, [0, 0, 5, 0, 0]);
    assert_eq!(bed.controller(1).inbox, []);
    bed.assert_quiet();
}

#[test]
fn a_probe_that_needs_several_meters_is_not_starved_by_the_neighbours() {
    let mut bed = Testbed::ring(honest());
    let bands = vec![Band::Drop { rate: 100, burst: 0 }];
    let meter = Meter { id: MeterId::CONTROLLER, flags: Meter::PACKETS_PER_SECOND, bands };
    for switch in 0..3 {
        bed.controller(switch).send(&Message::MeterMod(MeterMod::Add(meter.clone())));
    }
    let copier = rule("in_port=1,ip,actions=output:2,output:3,CONTROLLER");
    bed.install(0, [&copier]);
    for switch in 1..3 {
        bed.install(switch, routes(0..20, 2).iter().chain(&routes(20..40, 3)));
    }
    bed.run(secs(20));
    let status = bed.rule_status(0, &copier);
    assert!(status.age < Some(secs(2)), "{status:?}");
    bed.assert_quiet();
}

#[test]
fn a_probe_caught_by_a_neighbour_that_is_not_yet_relied_on_is_no_fault() {
    let mut settings = flowproof::proxy::Settings::default();
    settings.probes.leak = Leak::Always;
    // The mute switch's catch rules work long before they are known to.
    let network = flowproof::sim::Network::ring(1, [Profile::honest(), Profile::mute(), Profile::honest()]);
    let mut bed = Testbed::new(1, network, Some(settings));
    let onward = rule("in_port=1,actions=output:2");
    bed.inject(0, flowproof::sim::Fault::Stray(onward.clone()), flowproof::sim::Visibility::Listed);
    (0..3).for_each(|switch| _ = bed.connect(switch, 0, 0));
    bed.run(secs(5));
    assert!(bed.faults().is_empty(), "{}", bed.log());
    assert_eq!(bed.evidence(0, &onward), Evidence::Pipeline);
}
