//! Rules that carry hosts' traffic: what is said of them, and what becomes of their timeouts.

use std::time::Duration;

use flowproof::model::{PortNo, Rule};
use flowproof::probe::Leak;
use flowproof::proxy::{Evidence, FaultKind, Settings};
use flowproof::sim::{self, Make, Profile, Visibility};

use crate::checks::{among_honest, traffic};
use crate::testbed::{Testbed, ms, rule, secs};

const MISS: &str = "priority=0,actions=CONTROLLER";

/// Open vSwitch, with its hidden faults in its tables and not only in its cache.
fn open_vswitch() -> Make {
    let make = Make::open_vswitch();
    Make { profile: Profile { software_table: false, ..make.profile }, ..make }
}

/// A lone switch with a host on each of ports 1 to 3.
fn lone(make: Make, rules: &[&str], change: impl FnOnce(&mut Settings)) -> Testbed {
    let mut bed = Testbed::ring_with([make], change);
    bed.install(0, &rules.iter().map(|text| rule(text)).collect::<Vec<_>>());
    bed
}

/// Has the host on a port of switch 0 send this many packets a second for each of some matches.
fn send(bed: &mut Testbed, port: u32, rate: u32, matches: &[&str]) {
    let frames: Vec<_> = matches.iter().map(|text| traffic(&rule(text))).collect();
    let interval = secs(1) / (rate * frames.len() as u32).max(1);
    bed.network.stream((0, PortNo(port)), frames, interval);
}

/// Makes a rule do something else while it is listed as it was. With `is_masked`, its counter stops too.
fn break_rule(bed: &mut Testbed, text: &str, instead: &str, is_masked: bool) {
    let (sent, instructions) = (rule(text), rule(&format!("actions={instead}")).instructions);
    let fault = if is_masked {
        sim::Fault::Stray(Rule { priority: sent.priority + 1, instructions, idle_timeout: 0, ..sent })
    } else {
        sim::Fault::Rewire(sent, (*instructions).clone())
    };
    bed.inject(0, fault, Visibility::Hidden);
}

/// Breaks a rule, sees that just it is named, once and in time, and sees the fault end when it is healed.
#[track_caller]
fn assert_named(bed: &mut Testbed, text: &str, instead: &str, is_masked: bool, within: Duration) {
    let (before, cleared) = (bed.faults().len(), bed.cleared());
    break_rule(bed, text, instead, is_masked);
    let case = format!("{text} with {instead}, masked: {is_masked}");
    assert!(bed.run_until(within, |bed| bed.faults().len() > before), "missed: {case}\n{}", bed.log());
    bed.run(secs(12));
    let named: Vec<bool> =
        bed.faults()[before..].iter().map(|fault| fault.rule.same_entry(&rule(text))).collect();
    assert_eq!((named, bed.cleared()), (vec![true], cleared), "{case}\n{}", bed.log());
    assert_eq!(bed.evidence(0, &rule(text)).max(Evidence::Counter), Evidence::Counter);
    bed.switch(0).heal();
    assert!(bed.run_until(secs(10), |bed| bed.cleared() > cleared), "not cleared: {case}\n{}", bed.log());
    bed.run(secs(4));
    assert_eq!(bed.faults().len(), before + 1, "{case}\n{}", bed.log());
}

fn assert_each_way_named(bed: &mut Testbed, text: &str, wrong_port: u32) {
    for is_masked in [false, true] {
        for instead in ["drop".into(), format!("output:{wrong_port}")] {
            assert_named(bed, text, &instead, is_masked, secs(5));
        }
    }
}

#[test]
fn a_learning_switchs_rules_are_named_although_two_share_a_port_at_one_rate() {
    let learned = |from: u32, to: u32| {
        format!(
            "priority=1,in_port={from},dl_src=0a:00:00:00:00:0{from},dl_dst=0a:00:00:00:00:0{to},actions=output:{to}"
        )
    };
    let rules = [learned(1, 2), learned(3, 2), learned(2, 1)];
    let mut bed = lone(open_vswitch(), &[MISS, &rules[0], &rules[1], &rules[2]], |_| {});
    [1, 3, 2].into_iter().zip(&rules).for_each(|(port, text)| send(&mut bed, port, 5, &[text]));
    bed.run(secs(30));
    bed.assert_quiet();
    assert!(rules.iter().all(|text| bed.rule_status(0, &rule(text)).delivered.is_some()));
    assert_eq!(bed.status(0).delivered, 3);
    for (text, wrong_port) in rules.iter().zip([3, 1, 3]) {
        assert_each_way_named(&mut bed, text, wrong_port);
    }
}

/// A pipeline like Faucet's, in which hosts 1 and 2 have been learned.
const BRIDGE: [&str; 9] = [
    "priority=9,in_port=1,actions=goto_table:1",
    "priority=9,in_port=2,actions=goto_table:1",
    "table=1,priority=9,in_port=1,dl_src=0a:00:00:00:00:01,actions=goto_table:2",
    "table=1,priority=9,in_port=2,dl_src=0a:00:00:00:00:02,actions=goto_table:2",
    "table=2,priority=9,idle_timeout=300,dl_dst=0a:00:00:00:00:01,actions=output:1",
    "table=2,priority=9,idle_timeout=300,dl_dst=0a:00:00:00:00:02,actions=output:2",
    "priority=0,actions=drop",
    "table=1,priority=0,actions=CONTROLLER,goto_table:2",
    "table=2,priority=0,actions=drop",
];

fn talking_bridge(change: impl FnOnce(&mut Settings)) -> Testbed {
    let mut bed = lone(open_vswitch(), &BRIDGE, change);
    for (from, to) in [(1, 2), (2, 1)] {
        send(
            &mut bed,
            from,
            5,
            &[&format!("dl_src=0a:00:00:00:00:0{from},dl_dst=0a:00:00:00:00:0{to},actions=drop")],
        );
    }
    bed.run(secs(20));
    bed
}

#[test]
fn each_rule_on_the_way_through_a_pipeline_is_named() {
    let mut bed = talking_bridge(|_| {});
    bed.assert_quiet();
    for text in &BRIDGE[..6] {
        assert_each_way_named(&mut bed, text, 3);
    }
}

#[test]
fn a_hidden_loss_is_named_by_its_probe_at_any_point_of_a_slow_sweep() {
    let slow_sweep = |settings: &mut Settings| {
        (settings.probes.min_sweep, settings.probes.readback, settings.probes.cover) =
            (secs(4), ms(400), false)
    };
    let rules = [BRIDGE[0], BRIDGE[1], BRIDGE[7], BRIDGE[8], "table=2,priority=9,arp,actions=drop"];
    let mut bed = lone(open_vswitch(), &rules, slow_sweep);
    for phase in 0..8 {
        bed.run(secs(10) + ms(500 * phase));
        bed.inject(0, sim::Fault::Lose(rule(BRIDGE[7])), Visibility::Hidden);
        assert!(bed.run_until(secs(10), |bed| bed.faults().len() > phase as usize), "{}", bed.log());
        let fault = bed.faults().pop().unwrap();
        assert_eq!((&*fault.rule, fault.evidence), (&rule(BRIDGE[7]), Evidence::Pipeline), "{}", bed.log());
        bed.switch(0).heal();
    }
}

/// A pipeline like that of a Faucet router, with a host on port 1 and a trunk on port 2.
const ROUTER: [&str; 15] = [
    "table=1,priority=9,ip,dl_dst=0e:00:00:00:00:fe,actions=goto_table:2",
    "table=1,priority=5,ip,actions=CONTROLLER,goto_table:3",
    "table=2,priority=9,ip,nw_dst=10.0.0.2,actions=set_field:0a:00:00:00:00:02->eth_dst,goto_table:3",
    "table=3,priority=9,idle_timeout=300,dl_dst=0a:00:00:00:00:02,actions=output:2",
    "table=2,priority=9,ip,nw_dst=10.0.0.3,actions=set_field:0a:00:00:00:00:02->eth_dst,goto_table:3",
    "table=2,priority=9,ip,nw_dst=10.0.0.254,actions=CONTROLLER",
    "table=2,priority=5,ip,nw_dst=10.0.0.0/24,actions=CONTROLLER",
    "priority=9,ip,in_port=1,actions=goto_table:1",
    "priority=9,ip,in_port=2,actions=goto_table:1",
    "table=3,priority=5,ip,actions=output:1,output:2",
    "table=3,priority=6,ip,dl_dst=ff:ff:ff:ff:ff:ff,actions=output:2",
    "priority=0,actions=drop",
    "table=1,priority=0,actions=goto_table:3",
    "table=2,priority=0,actions=drop",
    "table=3,priority=0,actions=drop",
];

#[test]
fn in_a_router_the_rule_at_fault_is_named_and_not_those_before_or_behind_it() {
    let mut bed = Testbed::ring(among_honest(open_vswitch()));
    bed.install(0, &ROUTER.map(rule));
    send(&mut bed, 1, 5, &["ip,dl_dst=0e:00:00:00:00:fe,nw_dst=10.0.0.2,actions=drop"]);
    bed.run(secs(20));
    bed.assert_quiet();
    assert_named(&mut bed, ROUTER[1], "CONTROLLER", false, secs(5));
    for text in &ROUTER[..4] {
        assert_named(&mut bed, text, "drop", false, secs(5));
        assert_named(&mut bed, text, "drop", true, secs(5));
    }
}

#[test]
fn an_output_to_the_only_link_is_proved_from_another_port() {
    let text = "table=1,priority=9,ip,nw_dst=10.0.0.1,actions=output:2";
    let mut bed = Testbed::ring(among_honest(Make::honest()));
    bed.install(0, &[ROUTER[7], ROUTER[8], "table=1,priority=0,actions=CONTROLLER", text].map(rule));
    bed.run(secs(10));
    assert_eq!(bed.evidence(0, &rule(text)), Evidence::Pipeline);
    assert_named(&mut bed, text, "drop", false, secs(3));
}

#[test]
fn without_probes_a_loss_is_named_if_it_equals_one_rules_traffic_and_else_is_a_warning() {
    let rules = ["ip,nw_dst=10.0.0.1,actions=output:2", "ip,nw_dst=10.0.0.2,actions=output:2"];
    let settings: [fn(&mut Settings); 2] = [|it| it.observe_only = true, |it| it.probes.leak = Leak::Never];
    for change in settings {
        let mut bed = lone(open_vswitch(), &[MISS, rules[0], rules[1]], change);
        send(&mut bed, 1, 20, &rules[..1]);
        send(&mut bed, 3, 7, &rules[1..]);
        bed.run(secs(10));
        assert_named(&mut bed, rules[0], "drop", false, secs(6));
        assert_eq!(bed.faults()[0].kind, FaultKind::Action);

        send(&mut bed, 3, 20, &rules[1..]);
        bed.run(secs(5));
        break_rule(&mut bed, rules[0], "drop", false);
        bed.run(secs(40));
        assert_eq!(
            (bed.faults().len(), bed.warnings(), bed.status(0).concerns.len()),
            (1, vec!["packets_lost"], 1)
        );
        bed.switch(0).heal();
        bed.run(secs(20));
        assert_eq!((bed.status(0).concerns.len(), bed.leaked().len()), (0, 0));
    }
}

#[test]
fn real_traffic_that_a_stale_cache_drops_is_named_although_probes_pass() {
    let text = "ip,nw_dst=10.0.0.1,actions=output:2";
    let mut bed = lone(open_vswitch(), &[MISS, text], |_| {});
    send(&mut bed, 1, 5, &[text]);
    bed.run(secs(10));
    bed.switch(0).cache_counted_drop(&rule(text));
    bed.expect_fault(0, FaultKind::Action, &rule(text));
}

#[test]
fn a_quiet_rule_to_a_host_is_never_called_proved_and_is_named_when_its_counter_stops() {
    let rules =
        ["priority=9,ip,nw_dst=10.0.0.1,actions=output:1", "priority=9,ip,nw_dst=10.0.0.2,actions=output:2"];
    for make in [open_vswitch(), Make::honest()] {
        let mut bed = lone(make, &[MISS, rules[0], rules[1]], |_| {});
        assert!(bed.evidence(0, &rule(rules[1])) <= Evidence::Counter);
        bed.run(secs(10));
        assert_eq!(bed.evidence(0, &rule(rules[1])), Evidence::Counter);
        assert_named(&mut bed, rules[1], "drop", true, secs(10));
        assert_eq!(bed.leaked().len(), 0);
    }
}

#[test]
fn a_busy_rule_with_an_idle_timeout_is_probed_and_named() {
    let text = "priority=9,idle_timeout=300,ip,nw_dst=10.0.0.1,actions=output:2";
    for make in [open_vswitch(), Make::honest()] {
        let mut bed = Testbed::ring(among_honest(make));
        bed.install(0, [&rule(text)]);
        send(&mut bed, 1, 5, &[text]);
        bed.run(secs(30));
        let status = bed.rule_status(0, &rule(text));
        assert!(status.evidence == Evidence::Wire && status.age < Some(secs(11)), "{status:?}");
        assert_named(&mut bed, text, "drop", true, secs(3));

        send(&mut bed, 1, 0, &[]);
        bed.run(secs(30));
        assert_eq!(bed.evidence(0, &rule(text)), Evidence::Readback);
    }
}

#[test]
fn a_learned_rule_to_a_host_is_named_if_it_fails_just_as_another_fault_is_raised() {
    let rules = [(1, 2), (2, 1)].map(|(host, port)| {
        format!("priority=9,idle_timeout=300,ip,nw_dst=10.0.0.{host},actions=output:{port}")
    });
    for step in 0..36 {
        let mut network = sim::Network::ring_of(1, among_honest(open_vswitch()));
        network.add_host((0, PortNo(4)));
        let mut bed = Testbed::new(1, network, Some(Settings::default())).started();
        // A counter that stands still says nothing unless another rises.
        bed.install(0, &[&rules[0], &rules[1], "ip,nw_dst=10.0.0.3,actions=output:2"].map(rule));
        send(&mut bed, 4, 2, &[&rules[0], &rules[1]]);
        bed.run(secs(10) + ms(25 * step));
        for (before, text) in rules.iter().enumerate() {
            break_rule(&mut bed, text, "drop", true);
            assert!(
                bed.run_until(secs(5), |bed| bed.faults().len() > before),
                "{step} {text}\n{}",
                bed.log()
            );
            assert!(bed.faults()[before].rule.same_entry(&rule(text)));
        }
    }
}

#[test]
fn probes_lengthen_a_rules_life_by_less_than_three_seconds_whenever_its_traffic_stops() {
    let late = Make::from(Profile { counter_lag: ms(400), ..Profile::honest() });
    let polled = Make::honest().with(|habits| habits.counter_period = Some(secs(5)));
    for make in [open_vswitch(), Make::honest(), late, polled] {
        for (port, pause) in
            [1, 2].into_iter().flat_map(|port| (0..6).map(move |step| (port, ms(170 * step))))
        {
            let text = format!("table=1,idle_timeout=8,ip,actions=output:{port}");
            let mut bed = Testbed::ring(among_honest(make.clone()));
            bed.install(0, [&rule("ip,actions=goto_table:1"), &rule(&text)]);
            send(&mut bed, 1, 20, &[&text]);
            bed.run(secs(10) + pause);
            send(&mut bed, 1, 0, &[]);
            let is_gone = |bed: &mut Testbed| !bed.forwards(0, &rule(&text));
            assert!(bed.run_until(secs(8) + ms(2900), is_gone), "{make:?} {port} {pause:?}");
            bed.run(secs(5));
            bed.assert_quiet();
        }
    }
}

#[test]
fn bursts_floods_meters_and_traffic_that_turns_back_raise_nothing_and_leak_nothing() {
    let rules = [
        MISS,
        "priority=9,ip,nw_dst=10.0.0.1,actions=output:1",
        "priority=9,idle_timeout=60,ip,nw_dst=10.0.0.2,actions=output:2",
        "priority=9,ip,nw_dst=10.0.0.3,actions=FLOOD",
        "priority=9,ip,nw_dst=10.0.0.4,actions=output:1,output:2,output:3",
        "priority=9,ip,nw_dst=10.0.0.5,actions=meter:1,output:3",
    ];
    let late =
        |lag| Make { profile: Profile { counter_lag: ms(lag), ..open_vswitch().profile }, ..open_vswitch() };
    let polled = Make::honest().with(|habits| habits.counter_period = Some(secs(20)));
    for (seed, make) in [late(400), late(1500), late(6000), Make::honest(), polled].into_iter().enumerate() {
        let (mut bed, mut rng) = (lone(make, &[], |_| {}), fastrand::Rng::with_seed(seed as u64));
        bed.controller(0).send(&crate::meters::add_meter(1, 3));
        bed.install(0, &rules.map(rule));
        // The host on port 1 has a neighbour behind the same port.
        send(&mut bed, 1, 10, &rules[1..2]);
        for _ in 0..150 {
            let port = rng.u32(2..=3);
            let others = rules[1..].iter().filter(|text| !text.ends_with(&format!("=output:{port}")));
            let matches: Vec<&str> = others.filter(|_| rng.u8(..3) == 0).copied().collect();
            send(&mut bed, port, [1, 5, 40, 200][rng.usize(..4)], &matches);
            bed.run(ms(rng.u64(100..4000)));
        }
        assert_eq!(
            (bed.faults().len(), bed.warnings(), bed.leaked().len()),
            (0, vec![], 0),
            "{seed}\n{}",
            bed.log()
        );
    }
}

#[test]
fn evidence_that_is_no_longer_renewed_loses_its_grade() {
    let text = "ip,nw_dst=10.0.0.1,actions=output:2";
    let mut bed = Testbed::ring(among_honest(Make::honest()));
    bed.install(0, [&rule(text)]);
    bed.run(secs(5));
    assert_eq!(bed.evidence(0, &rule(text)), Evidence::Wire);
    bed.sessions[0].severed = true;
    bed.run(secs(30));
    assert_eq!((bed.evidence(0, &rule(text)), bed.status(0).evidence[0]), (Evidence::None, 1));
}
