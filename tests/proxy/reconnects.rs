//! What a switch was told, and its open faults, outlive its connection.

use flowproof::model::{Command, Dpid, GroupId, GroupMod, Meter, MeterId, MeterMod, PortNo, Rule, TableId};
use flowproof::proxy::{Event, Evidence, FaultKind, Settings, Side};
use flowproof::sim::{Fault, Make, Network, Profile, Visibility};
use flowproof::wire::Message;

use crate::checks::{HOST, honest, traffic};
use crate::testbed::{Testbed, add_group, ms, nicira, routes, rule, secs};

const DPID: Dpid = Dpid(1);
const MISS: &str = "priority=0,actions=CONTROLLER";
const STRAY: &str = "priority=300,ip,nw_dst=10.0.0.0/30,actions=drop";

fn holding(rules: &[Rule], change: impl FnOnce(&mut Settings)) -> Testbed {
    let mut bed = Testbed::ring_with(honest(), change);
    bed.install(0, rules);
    bed.run(secs(3));
    bed
}

fn repairing(settings: &mut Settings) {
    settings.repair = true;
}

/// Drops the connection of switch 0, does something meanwhile, and connects it again.
fn away(bed: &mut Testbed, meanwhile: impl FnOnce(&mut Testbed)) {
    bed.hang_up(0, Side::Switch);
    meanwhile(bed);
    bed.reconnect(0);
    bed.run(ms(20));
}

fn blip(bed: &mut Testbed) {
    away(bed, |bed| bed.run(ms(500)));
}

fn restart(bed: &mut Testbed) {
    away(bed, |bed| bed.switch(0).reboot());
}

/// As an operator would, behind the controller's back.
fn by_hand(bed: &mut Testbed, fault: Fault) {
    bed.inject(0, fault, Visibility::Listed);
}

fn wipe(bed: &mut Testbed) {
    bed.controller(0).flow_mod(Command::Delete, &Rule { table: TableId::ALL, ..rule("actions=drop") });
}

fn repairs(bed: &Testbed) -> usize {
    bed.count(|event| matches!(event, Event::Repair { .. }))
}

/// The counts of the faults that have been logged, and how many have been cleared.
fn alerts(bed: &Testbed) -> (Vec<Option<usize>>, usize) {
    (bed.faults().iter().map(|fault| fault.count).collect(), bed.cleared())
}

#[test]
fn a_switch_that_comes_back_empty_gives_one_alert_until_each_rule_is_sent_deleted_or_expired() {
    let mut rules = routes(0..20, 2);
    rules[19].hard_timeout = 30;
    let mut bed = holding(&rules, |_| {});
    restart(&mut bed);
    bed.run(secs(4));
    assert_eq!(alerts(&bed), (vec![], 0));
    bed.run(secs(3));
    assert_eq!(alerts(&bed), (vec![Some(20)], 0), "{}", bed.log());
    assert!(
        bed.faults()[0].seen.contains("without 20 of them, such as table=0,priority=100,ip,nw_dst=10.0.0.1;")
    );

    bed.install(0, &rules[..10]);
    rules[10..19].iter().for_each(|rule| _ = bed.controller(0).flow_mod(Command::DeleteStrict, rule));
    assert!(bed.barrier(0) < ms(100));
    assert_eq!(bed.status(0).faults.iter().map(|fault| fault.count).collect::<Vec<_>>(), [Some(1)]);
    bed.run(secs(25));
    assert_eq!((alerts(&bed), bed.unconfirmed()), ((vec![Some(20)], 1), 0), "{}", bed.log());
    bed.assert_proved(0, &rules[..10]);
    bed.assert_shadowed(0);
    assert_eq!(bed.leaked(), []);
}

#[test]
fn a_controller_that_wipes_resends_or_reconciles_slowly_raises_nothing() {
    let rules = routes(0..20, 2);
    for make in [Make::honest(), Make::open_vswitch(), Profile::early().into()] {
        let mut bed = Testbed::ring_with([make, Make::honest(), Make::honest()], repairing);
        bed.controller(0).send(&add_group("group_id=1,type=all,bucket=output:2"));
        bed.install(0, rules.iter().chain([&rule("arp,actions=group:1")]));
        bed.run(secs(3));
        restart(&mut bed);
        wipe(&mut bed);
        bed.controller(0).send(&add_group("group_id=1,type=all,bucket=output:3"));
        bed.install(0, rules[5..].iter().chain([&rule("arp,actions=group:1")]));
        bed.run(secs(10));
        restart(&mut bed);
        bed.controller(0).send(&Message::GroupMod(GroupMod::Delete(GroupId::ALL)));
        for some in rules[5..].chunks(5) {
            bed.run(secs(4));
            bed.install(0, some);
        }
        bed.run(secs(10));
        bed.assert_quiet();
        bed.assert_shadowed(0);
        assert_eq!((repairs(&bed), bed.controllers_rules(0)), (0, 15));
    }
}

#[test]
fn rules_that_ran_out_meanwhile_and_changes_in_flight_are_no_fault() {
    let mut rules = routes(0..8, 2);
    (rules[0].hard_timeout, rules[1].idle_timeout) = (10, 10);
    for has_arrived in [false, true] {
        let mut bed = holding(&rules[..7], repairing);
        (bed.latency, bed.sessions[0].severed) = (ms(50)..=ms(50), !has_arrived);
        bed.controller(0).flow_mod(Command::DeleteStrict, &rules[2]);
        bed.controller(0).flow_mod(Command::ModifyStrict, &routes(3..4, 3)[0]);
        bed.controller(0).add(&rules[7]);
        bed.run(ms(if has_arrived { 90 } else { 1500 }));
        assert_eq!(bed.forwards(0, &rules[7]), has_arrived);
        away(&mut bed, |bed| bed.run(secs(10)));
        bed.run(secs(20));
        assert_eq!((bed.faults(), repairs(&bed)), (vec![], 0), "{}", bed.log());
        bed.assert_shadowed(0);
    }
}

#[test]
fn what_is_changed_while_a_switch_is_away_is_named_after_the_grace() {
    let rules = routes(0..20, 2);
    let mut bed = holding(&rules, |_| {});
    away(&mut bed, |bed| {
        by_hand(bed, Fault::Stray(rule(STRAY)));
        by_hand(bed, Fault::Rewire(rules[9].clone(), (*routes(0..1, 3)[0].instructions).clone()));
    });
    bed.run(secs(4));
    assert_eq!(bed.faults(), []);
    bed.run(secs(10));
    let mut kinds: Vec<_> = bed.faults().iter().map(|fault| fault.kind).collect();
    kinds.sort();
    assert_eq!((kinds, bed.cleared()), (vec![FaultKind::Action, FaultKind::Unexpected], 0), "{}", bed.log());
}

#[test]
fn an_open_fault_of_each_kind_outlasts_a_blip_and_clears_when_it_ends() {
    let rules = [routes(0..8, 2), vec![rule("priority=50,ip,nw_dst=10.0.0.0/24,actions=output:3")]].concat();
    let faults = [
        Fault::Lose(rules[5].clone()),
        Fault::Rewire(rules[5].clone(), (*rule("actions=CONTROLLER").instructions).clone()),
        Fault::Stray(rule("priority=300,udp,nw_dst=10.0.0.6,actions=drop")),
    ];
    for (fault, visibility) in
        faults.iter().flat_map(|it| [(it, Visibility::Listed), (it, Visibility::Hidden)])
    {
        let mut bed = holding(&rules, |_| {});
        bed.inject(0, fault.clone(), visibility);
        bed.run(secs(10));
        let open = bed.faults();
        for _ in 0..2 {
            away(&mut bed, |bed| assert_eq!(bed.status(0).faults, open));
            bed.run(secs(15));
            assert_eq!(
                (bed.faults().len(), bed.cleared(), bed.status(0).faults),
                (1, 0, open.clone()),
                "{}",
                bed.log()
            );
        }
        away(&mut bed, |bed| bed.switch(0).reboot());
        bed.install(0, &rules);
        bed.run(secs(15));
        assert_eq!((bed.faults().len(), bed.cleared()), (1, 1), "{fault:?} {visibility:?}\n{}", bed.log());
    }
}

#[test]
fn a_fault_that_only_counters_show_outlasts_a_blip() {
    let to_host = rule("priority=9,ip,nw_dst=10.0.0.9,actions=output:2");
    let mut bed = Testbed::ring([Make::open_vswitch()]);
    bed.install(0, [&to_host, &rule(MISS)]);
    bed.network.stream((0, HOST), vec![traffic(&to_host)], ms(100));
    bed.run(secs(10));
    bed.inject(0, Fault::Rewire(to_host.clone(), Default::default()), Visibility::Hidden);
    assert_eq!(bed.expect_fault(0, FaultKind::Action, &to_host).evidence, Evidence::Counter);
    blip(&mut bed);
    bed.run(secs(20));
    assert_eq!(alerts(&bed), (vec![None], 0), "{}", bed.log());
    bed.switch(0).heal();
    bed.run(secs(15));
    assert_eq!(alerts(&bed), (vec![None], 1), "{}", bed.log());
}

#[test]
fn repair_brings_back_meters_groups_and_rules_but_none_that_was_only_found() {
    let mut bed =
        Testbed::new(1, Network::ring(1, honest()), Some(Settings { repair: true, ..Settings::default() }));
    by_hand(&mut bed, Fault::Stray(rule("priority=5,arp,actions=output:2")));
    let mut bed = bed.started();
    let users =
        ["table=1,ip,nw_dst=10.9.0.1,actions=group:1", "ip,nw_dst=10.9.0.0/24,actions=meter:1,goto_table:1"];
    let rules = [routes(0..200, 2), users.map(rule).into()].concat();
    bed.controller(0).send(&Message::MeterMod(MeterMod::Add(Meter {
        id: MeterId(1),
        flags: 1,
        bands: Vec::new(),
    })));
    bed.controller(0).send(&add_group("group_id=1,type=all,bucket=output:2"));
    bed.install(0, &rules);
    bed.run(secs(3));
    restart(&mut bed);
    bed.run(secs(30));
    assert_eq!((alerts(&bed), repairs(&bed)), ((vec![Some(203)], 0), 1), "{}", bed.log());
    assert!(bed.faults()[0].seen.contains("for 1, no controller was seen"), "{}", bed.log());
    assert!(rules.iter().all(|rule| bed.forwards(0, rule)) && bed.controllers_rules(0) == rules.len());
    assert_eq!(bed.status(0).faults[0].count, Some(1));
    assert_eq!(bed.leaked(), []);
}

#[test]
fn a_stray_rule_stays_unexpected_and_is_never_put_back() {
    let fresh_reads: [fn(&mut Testbed); 2] = [blip, |bed| _ = bed.controller(0).send(&nicira(9999, &[]))];
    for (read_afresh, is_named_first) in fresh_reads.into_iter().flat_map(|it| [(it, true), (it, false)]) {
        let mut bed = holding(&routes(0..8, 2), repairing);
        by_hand(&mut bed, Fault::Stray(rule(STRAY)));
        bed.run(secs(if is_named_first { 5 } else { 0 }));
        read_afresh(&mut bed);
        bed.run(secs(10));
        assert!(!is_named_first || bed.faults().len() == 1 && bed.cleared() == 0, "{}", bed.log());
        by_hand(&mut bed, Fault::Lose(rule(STRAY)));
        bed.run(secs(20));
        assert_eq!((repairs(&bed), bed.controllers_rules(0)), (0, 8), "{}", bed.log());
    }
}

#[test]
fn a_found_rule_is_repaired_only_once_the_controller_has_sent_it() {
    let found = routes(0..1, 2).remove(0);
    let mut bed =
        Testbed::new(1, Network::ring(1, honest()), Some(Settings { repair: true, ..Settings::default() }));
    by_hand(&mut bed, Fault::Stray(found.clone()));
    let mut bed = bed.started();
    blip(&mut bed);
    bed.run(secs(1));
    assert_eq!(bed.rule_status(0, &found).source, "found");
    for is_sent in [false, true] {
        by_hand(&mut bed, Fault::Lose(found.clone()));
        bed.run(secs(10));
        assert_eq!(
            (bed.faults().len(), bed.forwards(0, &found)),
            (1 + usize::from(is_sent), is_sent),
            "{}",
            bed.log()
        );
        bed.install(0, [&found]);
        bed.run(secs(5));
    }
}

#[test]
fn a_modify_does_not_bring_back_a_rule_that_the_switch_lacks() {
    let mut bed = holding(&routes(0..3, 2), repairing);
    restart(&mut bed);
    bed.controller(0).flow_mod(Command::Modify, &rule("ip,actions=output:3"));
    assert!(bed.barrier(0) < ms(100));
    bed.run(secs(10));
    assert_eq!((alerts(&bed), bed.unconfirmed()), ((vec![Some(3)], 1), 0), "{}", bed.log());
    bed.assert_proved(0, &routes(0..3, 3));
}

#[test]
fn rules_that_were_sent_on_demand_stop_being_missed_and_those_sent_unasked_do_not() {
    let learned =
        |host: u8| rule(&format!("priority=1,in_port=1,dl_dst=0a:00:00:00:00:0{host},actions=output:2"));
    for (has_route, repair) in [(false, false), (true, false), (true, true)] {
        let mut bed = holding(&[rule(MISS)], |settings| settings.repair = repair);
        for host in 1..=3 {
            bed.switch(0).arrive(HOST, &traffic(&learned(host)));
            bed.run(ms(10));
            bed.install(0, [&learned(host)]);
        }
        bed.install(0, &routes(0..has_route.into(), 2));
        bed.run(secs(3));
        restart(&mut bed);
        bed.install(0, [&rule(MISS)]);
        bed.run(secs(60));
        let is_left = has_route && !repair;
        assert_eq!(
            alerts(&bed),
            (vec![Some(3 + usize::from(has_route))], usize::from(!is_left)),
            "{}",
            bed.log()
        );
        assert_eq!(bed.status(0).faults.first().and_then(|fault| fault.count), is_left.then_some(1));
        assert_eq!(bed.controllers_rules(0), 1 + usize::from(repair));
    }
}

#[test]
fn accepting_a_switch_ends_what_its_listing_shows_and_not_what_probes_do() {
    let rules = routes(0..20, 2);
    let mut bed = holding(&rules, |_| {});
    away(&mut bed, |bed| rules[10..].iter().for_each(|rule| by_hand(bed, Fault::Lose(rule.clone()))));
    by_hand(&mut bed, Fault::Stray(rule(STRAY)));
    bed.inject(0, Fault::Lose(rules[7].clone()), Visibility::Hidden);
    bed.run(secs(15));
    assert_eq!(bed.status(0).faults.len(), 3, "{}", bed.log());
    let now = bed.now();
    assert!(bed.proxy().accept(DPID, now).is_ok() && bed.proxy().accept(Dpid(9), now).is_err());
    bed.run(secs(15));
    assert_eq!((bed.faults().len(), bed.cleared()), (3, 2), "{}", bed.log());
    assert!(bed.status(0).faults[0].rule.same_entry(&rules[7]));
    assert_eq!(bed.rule_status(0, &rule(STRAY)).source, "found");
    bed.assert_shadowed(0);
}

#[test]
fn the_operator_can_have_one_repair_without_the_setting() {
    let rules = routes(0..5, 2);
    let mut bed = holding(&rules, |_| {});
    let losses: [&dyn Fn(&mut Testbed); 2] = [&restart, &|bed| by_hand(bed, Fault::Lose(rules[0].clone()))];
    for (lose, round) in losses.into_iter().zip(1..) {
        lose(&mut bed);
        bed.run(secs(10));
        assert!(!bed.forwards(0, &rules[0]));
        let now = bed.now();
        assert!(bed.proxy().repair(DPID, now).is_ok());
        bed.run(secs(3));
        assert_eq!(
            (bed.faults().len(), bed.cleared(), repairs(&bed)),
            (round, round, round),
            "{}",
            bed.log()
        );
    }
}

#[test]
fn a_switch_that_has_gone_is_listed_with_its_faults_until_it_is_forgotten() {
    let rules = routes(0..5, 2);
    let mut bed = holding(&rules, |settings| settings.reconnect.forget_after = secs(60));
    bed.assert_finds_loss(0, &rules[0]);
    away(&mut bed, |bed| {
        bed.run(secs(50));
        let status = bed.status(0);
        assert_eq!((status.connections, status.rules, status.faults.len()), (0, 5, 1));
        assert!(status.away >= Some(secs(50)) && bed.rule_status(0, &rules[0]).faulty);
        bed.run(secs(20));
        let now = bed.now();
        assert_eq!((bed.proxy().status(now).switches.len(), bed.cleared()), (2, 1), "{}", bed.log());
        bed.switch(0).reboot();
    });
    bed.run(secs(20));
    assert_eq!((bed.faults().len(), bed.status(0).rules), (1, 0));
}

#[test]
fn a_switch_that_restarts_behind_a_half_open_connection_is_missed_and_a_twin_is_not() {
    for is_twin in [false, true] {
        let mut network = Network::ring(1, honest());
        let other = network.add_switch_as(DPID, Profile::honest());
        network.add_host((other, PortNo(1)));
        let mut bed = Testbed::new(1, network, Some(Settings { repair: true, ..Settings::default() }));
        (0..3).for_each(|switch| _ = bed.connect(switch, 0, 0));
        bed.run(secs(2));
        bed.install(0, &routes(0..5, 2));
        bed.run(secs(1));
        bed.sessions[0].severed = !is_twin;
        bed.connect(other, 0, 0);
        bed.run(secs(20));
        assert_eq!(
            (bed.faults().len(), bed.controllers_rules(other)),
            if is_twin { (0, 0) } else { (1, 5) },
            "{}",
            bed.log()
        );
    }
}

#[test]
fn any_order_of_restarts_and_updates_ends_with_the_switch_as_it_was_told() {
    for seed in 0..24 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let make =
            [Make::honest(), Make::open_vswitch(), Profile::reordering().into()][seed as usize % 3].clone();
        let (mut bed, mut told) =
            (Testbed::ring_with([make, Make::honest(), Make::honest()], repairing), [None; 12]);
        for _ in 0..25 {
            let (at, port) = (rng.u32(..12), rng.u32(2..4));
            let (route, entry) = (routes(at..at + 1, port).remove(0), &mut told[at as usize]);
            match rng.u8(..8) {
                0 => restart(&mut bed),
                1 => blip(&mut bed),
                2 => bed.run(ms(rng.u64(..8000))),
                3 => (*entry, _) = (None, bed.controller(0).flow_mod(Command::DeleteStrict, &route)),
                4 => {
                    (*entry, _) =
                        (entry.and(Some(port)), bed.controller(0).flow_mod(Command::ModifyStrict, &route))
                }
                _ => (*entry, _) = (Some(port), bed.controller(0).add(&route)),
            }
            bed.barrier(0);
        }
        bed.run(secs(40));
        let told: Vec<_> = (0..)
            .zip(told)
            .flat_map(|(at, port)| port.into_iter().flat_map(move |it| routes(at..at + 1, it)))
            .collect();
        let is_as_told =
            told.iter().all(|rule| bed.forwards(0, rule)) && bed.controllers_rules(0) == told.len();
        let are_all_true = bed.faults().iter().all(|fault| fault.count.is_some()) && bed.unconfirmed() == 0;
        assert!(is_as_told && are_all_true && bed.status(0).faults.is_empty(), "seed {seed}\n{}", bed.log());
    }
}
