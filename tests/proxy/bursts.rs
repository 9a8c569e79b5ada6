//! More changes at once than the shadow takes in one turn. They are relayed first, and nothing is the worse for it.

use flowproof::model::{Command, FlowMod, Rule, TableId, Xid, flow_flags};
use flowproof::proxy::{EXPERIMENTER, Evidence, FaultKind, Settings, Side};
use flowproof::sim::Fault::{Lose, Stray};
use flowproof::sim::Visibility::{Hidden, Listed};
use flowproof::sim::{Network, Profile};
use flowproof::wire::{Message, PacketOut};

use crate::checks::{HOST, NEXT, honest, traffic, triangle};
use crate::relay::random_request;
use crate::testbed::{Testbed, ms, routes, rule, secs};

/// Sends rules to switch 0 in one write, and returns once the switch has them all.
fn burst(bed: &mut Testbed, rules: &[Rule]) {
    rules.iter().for_each(|rule| _ = bed.controller(0).add(rule));
    let last = rules.last().unwrap();
    assert!(bed.run_until(ms(1), |bed| bed.switch(0).listed().get(last).is_some()));
}

fn is_behind(bed: &mut Testbed, rules: usize) -> bool {
    bed.status(0).rules < rules
}

#[test]
fn what_follows_a_burst_does_not_wait_for_the_shadow_but_a_barrier_does() {
    let (mut bed, rules) = (Testbed::ring(triangle(Profile::early())), routes(0..1500, 2));
    burst(&mut bed, &rules);
    let packet = PacketOut::new(flowproof::model::PortNo::CONTROLLER, HOST, traffic(&rules[0]));
    bed.controller(0).send(&Message::PacketOut(packet));
    assert!(bed.run_until(ms(1), |bed| bed.delivered(0) == 1));
    assert!(is_behind(&mut bed, 1500));
    assert_eq!(bed.status(0).unconfirmed, 1500);

    bed.barrier(0);
    assert!(rules.iter().all(|rule| bed.forwards(0, rule)));
    assert_eq!(bed.status(0).evidence, [0, 0, 0, 0, 1500]);
    bed.assert_shadowed(0);
    bed.assert_quiet();
}

#[test]
fn no_probe_follows_a_change_that_the_shadow_has_yet_to_take_in() {
    let mut bed = Testbed::ring_with(honest(), |settings| settings.probes.rate = 5000);
    bed.install(0, &routes(0..600, 2));
    bed.run(ms(300));

    // The change that matters comes last, behind many that change nothing.
    let mut rules = vec![rule("table=1,actions=drop"); 8000];
    rules.push(rule("priority=200,ip,actions=output:1"));
    rules.iter().for_each(|rule| _ = bed.controller(0).add(rule));
    bed.run(secs(1));
    bed.assert_shadowed(0);
    bed.assert_quiet();
}

#[test]
fn a_change_waits_only_a_round_trip_for_probes_that_are_silent_by_right() {
    let mut bed = Testbed::ring_with(honest(), |settings| settings.probes.rate = 2000);
    bed.install(0, [&rule("priority=1,ip,actions=output:2")]);
    let drops = routes(0..400, 2).into_iter().map(|rule| Rule { instructions: Default::default(), ..rule });
    bed.install(0, &drops.collect::<Vec<_>>());
    bed.run(secs(2));
    let mut waits = Vec::new();
    for cookie in 1..=20 {
        let (over_all, start) = (Rule { cookie, ..rule("priority=1,ip,actions=output:2") }, bed.now());
        bed.controller(0).add(&over_all);
        bed.run_until(secs(1), |bed| bed.switch(0).listed().get(&over_all).unwrap().cookie == cookie);
        waits.push(bed.now() - start);
        bed.run(ms(17));
    }
    let longest = *waits.iter().max().unwrap();
    assert!(*bed.latency.end() < longest && longest < ms(2), "{waits:?}");
    bed.assert_quiet();
}

#[test]
fn the_shadow_follows_bursts_of_random_requests_and_their_rejections() {
    for seed in 0..6 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let top_priority = if seed % 2 == 0 { u16::MAX } else { 2 };
        let picky = Profile { top_priority, capacity: 30, ..Profile::honest() };
        let network = Network::ring(seed, [picky, Profile::honest()]);
        let mut bed = Testbed::new(seed, network, Some(Settings::default())).started();

        for _ in 0..3 {
            (0..rng.usize(200..1500)).for_each(|_| _ = bed.controller(0).send(&random_request(&mut rng)));
            bed.run(ms(rng.u64(..20)));
        }
        bed.barrier(0);
        bed.run(secs(3));
        bed.assert_shadowed(0);
        assert!(bed.faults().is_empty() && bed.unconfirmed() == 0, "seed {seed}\n{}", bed.log());
        bed.assert_invisible();
    }
}

#[test]
fn a_request_refused_before_it_is_shadowed_leaves_no_trace() {
    let picky = Profile { top_priority: 100, ..Profile::honest() };
    let mut bed = Testbed::ring_with([picky], |settings| settings.barriers.acknowledge_rules = true);

    let too_high = rule("priority=101,arp,actions=output:1");
    routes(0..1500, 1).iter().for_each(|rule| _ = bed.controller(0).add(rule));
    let refused = bed.controller(0).add(&too_high);
    assert!(matches!(bed.answer(0, refused), Message::Error(_)));
    assert!(is_behind(&mut bed, 1500));
    bed.barrier(0);
    let inbox = &bed.controller(0).inbox;
    let is_receipt =
        |message: &Message| matches!(message, Message::Experimenter { experimenter: EXPERIMENTER, .. });
    assert!(inbox.iter().all(|received| is_receipt(&received.message) && received.xid != refused));
    assert_eq!(inbox.len(), 1500);
    bed.assert_shadowed(0);
}

#[test]
fn a_burst_can_be_answered_for_but_no_answer_overtakes_an_error_at_its_end() {
    for has_error in [false, true] {
        let mut bed = Testbed::ring_with(triangle(Profile::batching()), |settings| {
            settings.barriers.answer_early = true
        });
        // The switch's next replies are now 300 ms away.
        bed.barrier(0);
        routes(0..300, 2).iter().for_each(|rule| _ = bed.controller(0).add(rule));
        if has_error {
            bed.controller(0).add(&Rule { table: TableId::ALL, ..rule("actions=drop") });
        }
        // Only the switch's own reply shows that no more errors are coming.
        let took = bed.barrier(0);
        assert_eq!(took > ms(290), has_error, "{took:?}");
    }
}

#[test]
fn rules_that_expire_before_they_are_shadowed_are_no_fault() {
    let mut bed = Testbed::ring(honest());
    let timed = |rule| Rule { hard_timeout: 1, flags: flow_flags::SEND_FLOW_REM, ..rule };
    burst(&mut bed, &routes(0..1000, 2).into_iter().map(timed).collect::<Vec<_>>());
    assert!(is_behind(&mut bed, 500));
    // The proxy gets no turn until they have all gone.
    let later = bed.now() + ms(1500);
    bed.network.advance(later);
    bed.run(secs(5));
    assert_eq!(bed.status(0).rules, 0);
    bed.assert_quiet();
}

#[test]
fn a_second_controller_that_leaves_in_mid_burst_leaves_the_shadow_right() {
    let mut bed = Testbed::ring(triangle(Profile { capacity: 600, ..Profile::honest() }));

    let second = bed.connect(0, 1, 0);
    bed.run(ms(50));
    routes(0..800, 2).iter().for_each(|rule| _ = bed.controller(second).add(rule));
    // The errors for the last rules are never seen.
    bed.hang_up(second, Side::Controller);
    bed.run(secs(3));
    bed.assert_shadowed(0);
    bed.assert_quiet();
}

#[test]
fn a_wildcard_delete_of_many_rules_is_followed_in_turns() {
    let (mut bed, rules) = (Testbed::ring(triangle(Profile::early())), routes(0..600, 2));
    bed.install(0, &rules);
    bed.controller(0).flow_mod(Command::Delete, &rule("ip,actions=drop"));
    bed.controller(0).add(&rules[0]);
    assert!(bed.run_until(secs(1), |bed| (2..600).contains(&bed.status(0).rules)));
    bed.barrier(0);
    assert!(bed.forwards(0, &rules[0]) && !rules[1..].iter().any(|rule| bed.forwards(0, rule)));
    bed.assert_shadowed(0);
    bed.assert_quiet();
}

#[test]
fn changes_sent_while_a_long_list_is_being_adopted_are_applied_to_it() {
    let mut bed = Testbed::new(1, Network::ring(1, honest()), Some(Settings::default()));
    routes(0..1200, 2).into_iter().for_each(|rule| bed.inject(0, Stray(rule), Listed));
    (0..3).for_each(|switch| _ = bed.connect(switch, 0, 0));
    let is_part_way = |bed: &mut Testbed| bed.controller(0).dpid().is_some() && bed.status(0).rules > 0;
    assert!(bed.run_until(secs(1), is_part_way) && is_behind(&mut bed, 1200));
    for rule in routes(0..1000, 2) {
        bed.controller(0).flow_mod(Command::DeleteStrict, &rule);
    }
    bed.install(0, &routes(1100..1300, 3));
    bed.assert_shadowed(0);
    bed.run(secs(3));
    assert_eq!(bed.evidence(0, &routes(1099..1100, 2)[0]), Evidence::Wire);
    bed.assert_quiet();
}

#[test]
fn past_the_limit_on_the_backlog_changes_are_shadowed_as_they_come() {
    let mut bed = Testbed::ring([Profile::honest()]);
    bed.sessions[0].severed = true;
    // A FlowMod that cannot be decoded is the cheapest way to fill the backlog.
    let mut large = Message::FlowMod(FlowMod::new(Command::Add, Rule::default())).to_bytes(Xid(1));
    large.resize(0xfff8, 0);
    large[2..4].copy_from_slice(&0xfff8u16.to_be_bytes());
    bed.speak(0, &large.repeat(700));
    assert!((500..=512).contains(&bed.status(0).unconfirmed), "{}", bed.status(0).unconfirmed);
    bed.run(ms(10));
    assert_eq!(bed.status(0).unconfirmed, 0);
}

#[test]
fn a_port_that_comes_up_while_a_long_list_is_being_read_is_not_taken_to_be_down() {
    for steps in 0..12 {
        let mut bed = Testbed::new(1, Network::ring(1, honest()), Some(Settings::default()));
        bed.latency = ms(1) / 10..=ms(1) / 10;
        routes(0..600, 1).into_iter().for_each(|rule| bed.inject(0, Stray(rule), Listed));
        bed.switch(0).set_port(NEXT, false);
        (0..3).for_each(|switch| _ = bed.connect(switch, 0, 0));
        bed.run(ms(steps) / 20);
        bed.switch(0).set_port(NEXT, true);
        assert!(bed.run_until(ms(300), |bed| bed.links_up() == 3), "after {steps} steps:\n{}", bed.log());
    }
}

#[test]
fn monitoring_goes_on_between_bursts() {
    let (mut bed, rules) = (Testbed::ring(honest()), routes(0..20, 2));
    bed.install(0, &rules);
    bed.inject(0, Lose(rules[3].clone()), Hidden);
    let same = rule("table=1,actions=drop");
    for _ in 0..150 {
        (0..100).for_each(|_| _ = bed.controller(0).add(&same));
        bed.run(ms(10));
    }
    assert_eq!(bed.faults().len(), 1);
    bed.expect_fault(0, FaultKind::Missing, &rules[3]);
}
