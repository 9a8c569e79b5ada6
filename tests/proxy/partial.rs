//! Rules that fail for only some of their packets, or take too many, while the switch lists them as they were sent.

use flowproof::formats::ofctl::parse_group;
use flowproof::model::{Field, GroupId, PortNo, Rule};
use flowproof::probe::Facet;
use flowproof::proxy::{Fault, FaultKind, Settings};
use flowproof::sim::{self, Make, Network, Profile, Visibility};

use crate::checks::traffic;
use crate::testbed::{Testbed, add_group, ms, rule, secs};

/// Switch 0 has neighbours on ports 1 to 3, and a host on port 9.
fn star(make: Make, rules: &[&str], change: impl FnOnce(&mut Settings)) -> Testbed {
    let (mut network, mut settings) = (Network::new(1), Settings::default());
    network.add_switch(make.profile);
    network.switch_mut(0).habits = make.habits;
    for port in 1..=3 {
        let spoke = network.add_switch(Profile::honest());
        network.add_link((0, PortNo(port)), (spoke, PortNo(1)));
    }
    network.add_host((0, PortNo(9)));
    change(&mut settings);
    let mut bed = Testbed::new(1, network, Some(settings)).started();
    bed.install(0, &rules.iter().map(|text| rule(text)).collect::<Vec<_>>());
    bed
}

/// Sees that a fault is named once, stays open, and ends when it is healed.
#[track_caller]
fn only_fault(bed: &mut Testbed) -> Fault {
    let (before, cleared) = (bed.faults().len(), bed.cleared());
    assert!(bed.run_until(secs(30), |bed| bed.faults().len() > before), "missed\n{}", bed.log());
    bed.run(secs(20));
    assert_eq!((bed.faults().len(), bed.cleared()), (before + 1, cleared), "{}", bed.log());
    bed.switch(0).heal();
    assert!(bed.run_until(secs(3), |bed| bed.cleared() > cleared), "not cleared\n{}", bed.log());
    bed.run(secs(5));
    assert_eq!(bed.faults().len(), before + 1, "{}", bed.log());
    bed.faults().remove(before)
}

#[track_caller]
fn assert_told(bed: &mut Testbed, text: &str, kind: FaultKind, part: &str) {
    let fault = only_fault(bed);
    assert!(fault.rule.same_entry(&rule(text)), "{}", bed.log());
    assert_eq!((fault.kind, fault.part.as_deref()), (kind, Some(part)), "{}", bed.log());
}

fn corrupt(bed: &mut Testbed, text: &str, matches: &str) {
    assert!(bed.switch(0).corrupt(&rule(text), rule(&format!("{matches},actions=drop")).matches));
}

const ROUTE: &str = "priority=100,ip,nw_dst=10.2.0.0/24,actions=output:1";
const BENEATH: &str = "priority=10,ip,nw_dst=10.2.0.0/16,actions=output:2";

#[test]
fn the_part_that_is_dropped_is_named_in_an_operators_words() {
    let parts = [
        ("ip,nw_dst=10.2.0.128/25", "fails for nw_dst=10.2.0.128/25"),
        ("ip,nw_dst=10.2.0.0/25", "fails for nw_dst=10.2.0.0/25"),
        ("ip,in_port=3,nw_dst=10.2.0.0/24", "fails from port 3"),
        ("ip,in_port=9,nw_dst=10.2.0.0/24", "fails from port 9"),
        ("udp,nw_dst=10.2.0.0/24", "fails for udp"),
        ("tcp,in_port=3,nw_dst=10.2.0.0/24", "fails for tcp from port 3"),
    ];
    let mut bed = star(Make::honest(), &[ROUTE, BENEATH], |_| {});
    bed.run(secs(20));
    bed.assert_quiet();
    for (matches, words) in parts {
        bed.inject(
            0,
            sim::Fault::Stray(rule(&format!("priority=101,{matches},actions=drop"))),
            Visibility::Hidden,
        );
        assert_told(&mut bed, ROUTE, FaultKind::Action, words);
    }
}

#[test]
fn each_kind_of_wrong_bit_is_one_fault_of_its_own_rule() {
    let mut bed = star(Make::honest(), &[ROUTE, BENEATH], |_| {});
    corrupt(&mut bed, ROUTE, "ip,nw_dst=10.2.0.0/25");
    assert_told(&mut bed, ROUTE, FaultKind::Missing, "fails for nw_dst=10.2.0.128/25");
    corrupt(&mut bed, ROUTE, "ip,nw_dst=10.2.0.0/23");
    assert_told(&mut bed, ROUTE, FaultKind::Action, "also takes nw_dst=10.2.1.0/24");
    corrupt(&mut bed, ROUTE, "ip,nw_dst=10.2.4.0/24");
    assert!(only_fault(&mut bed).rule.same_entry(&rule(ROUTE)));
    assert_eq!(bed.leaked().len(), 0);
}

#[test]
fn a_rule_that_takes_all_of_another_is_told_from_that_ones_loss_by_the_counters() {
    let (thief, victim) =
        ("priority=9,ip,nw_dst=10.0.0.2,actions=drop", "priority=8,ip,nw_dst=10.0.0.3,actions=output:1");
    let mut bed = star(Make::honest(), &[thief, victim], |_| {});
    bed.run(secs(5));
    corrupt(&mut bed, thief, "ip,nw_dst=10.0.0.2/31");
    assert_told(&mut bed, thief, FaultKind::Action, "also takes nw_dst=10.0.0.3");
    bed.inject(0, sim::Fault::Lose(rule(victim)), Visibility::Hidden);
    let fault = only_fault(&mut bed);
    assert_eq!((&*fault.rule, fault.kind, fault.part), (&rule(victim), FaultKind::Missing, None));
}

#[test]
fn a_busy_rule_is_not_blamed_for_the_loss_of_one_that_differs_from_it_by_a_bit() {
    let (busy, lost) =
        ("priority=9,ip,nw_dst=10.0.0.2,actions=drop", "priority=8,ip,nw_dst=10.0.0.3,actions=output:1");
    for pause in [50, 100, 200, 400] {
        let mut bed = star(Make::honest(), &[busy, lost], |_| {});
        bed.network.stream((0, PortNo(9)), vec![traffic(&rule(busy))], ms(pause));
        bed.run(secs(5));
        bed.inject(0, sim::Fault::Lose(rule(lost)), Visibility::Hidden);
        let fault = only_fault(&mut bed);
        assert!(fault.rule.same_entry(&rule(lost)) && fault.seen.contains("10.0.0.2 would"), "{}", bed.log());
    }
}

#[test]
fn in_a_pipeline_the_part_is_put_down_to_the_right_table() {
    let rules = [
        "priority=9,in_port=2,actions=goto_table:1",
        "priority=9,in_port=3,actions=goto_table:1",
        "table=1,priority=9,ip,nw_dst=10.1.0.0/16,actions=output:1",
        "table=1,priority=9,ip,nw_dst=10.2.0.0/16,actions=output:1",
    ];
    let mut bed = star(Make::honest(), &rules, |_| {});
    corrupt(&mut bed, rules[1], "in_port=3,dl_dst=00:00:00:00:00:00/00:00:00:00:01:00");
    assert_told(
        &mut bed,
        rules[1],
        FaultKind::Missing,
        "fails for dl_dst=00:00:00:00:01:00/00:00:00:00:01:00",
    );
    corrupt(&mut bed, rules[3], "ip,nw_dst=10.2.128.0/17");
    assert_told(&mut bed, rules[3], FaultKind::Missing, "fails for nw_dst=10.2.0.0/17");
}

#[test]
fn the_probe_of_an_open_fault_is_not_taken_for_traffic_that_a_later_rule_loses() {
    let rules = [
        "priority=9,ip,nw_dst=10.0.0.2,actions=set_field:0a:00:00:00:00:09->eth_dst,goto_table:1",
        "priority=1,ip,actions=CONTROLLER",
        "table=1,priority=9,dl_dst=0a:00:00:00:00:09,actions=output:9",
        "table=1,priority=0,actions=drop",
    ];
    let mut bed = star(Make::honest(), &rules, |_| {});
    corrupt(&mut bed, rules[0], "ip,nw_dst=10.0.0.2/31");
    assert!(only_fault(&mut bed).rule.same_entry(&rule(rules[0])));
    assert!(!bed.log().contains("Warning"), "{}", bed.log());
}

#[test]
fn a_dead_bucket_is_named_and_repaired() {
    let group = |dead: u32| {
        let bucket =
            |port| if port == dead { ",bucket=drop".into() } else { format!(",bucket=output:{port}") };
        format!("group_id=7,type=select{}", (1..=3).map(bucket).collect::<String>())
    };
    let user = rule("ip,nw_dst=10.7.0.0/16,actions=group:7");
    for repair in [false, true] {
        let mut bed = star(Make::honest(), &[], |settings| settings.repair = repair);
        bed.controller(0).send(&add_group(&group(0)));
        bed.install(0, [&user]);
        bed.run(secs(10));
        bed.assert_quiet();
        let coverage = bed.rule_status(0, &user).coverage.unwrap();
        assert_eq!(coverage.facets.iter().find(|it| it.facet == Facet::Buckets).map(|it| it.tried), Some(3));
        for dead in 1..=3 {
            bed.switch(0).corrupt_group(parse_group(&group(dead)).unwrap());
            let fault = if repair {
                assert!(bed.run_until(secs(15), |bed| bed.cleared() == dead as usize), "{}", bed.log());
                bed.faults().pop().unwrap()
            } else {
                only_fault(&mut bed)
            };
            let words = format!("bucket {} of group 7 drops", dead - 1);
            assert_eq!((fault.group, fault.part), (Some(GroupId(7)), Some(words)), "{}", bed.log());
        }
    }
}

#[test]
fn repair_mends_a_wrong_bit() {
    let mut bed = star(Make::honest(), &[ROUTE, BENEATH], |settings| settings.repair = true);
    for (count, matches) in (1..).zip(["ip,nw_dst=10.2.0.0/25", "ip,nw_dst=10.2.0.0/23"]) {
        corrupt(&mut bed, ROUTE, matches);
        assert!(bed.run_until(secs(30), |bed| bed.cleared() == count), "{}", bed.log());
    }
    assert!(bed.forwards(0, &rule(ROUTE)) && bed.forwards(0, &rule(BENEATH)) && bed.faults().len() == 2);
}

#[test]
fn coverage_is_shown_for_each_rule_and_starts_again_when_it_is_modified() {
    let mut bed = star(Make::open_vswitch(), &[ROUTE, BENEATH], |_| {});
    bed.run(secs(15));
    bed.assert_quiet();
    let coverage = bed.rule_status(0, &rule(ROUTE)).coverage.unwrap();
    let of = |facet| {
        coverage.facets.iter().find(|it| it.facet == facet).map(|it| [it.tried, it.untried, it.cannot])
    };
    assert_eq!([2, 3, 9].map(|port| of(Facet::Port(PortNo(port)))), [Some([1, 0, 0]); 3]);
    assert_eq!(of(Facet::FreeBits(Field::Ipv4Dst)), Some([8, 0, 0]));
    assert_eq!(of(Facet::NearMisses(Field::Ipv4Dst)), Some([24, 0, 0]));
    assert_eq!(of(Facet::Carrier(Field::Ipv4Src)), Some([1, 0, 0]));

    let modified = Rule { instructions: rule("actions=output:3").instructions, ..rule(ROUTE) };
    bed.install(0, [&modified]);
    assert!(bed.rule_status(0, &modified).coverage.is_none());
}

#[test]
fn covering_can_be_turned_off() {
    let mut bed = star(Make::honest(), &[ROUTE, BENEATH], |settings| settings.probes.cover = false);
    bed.run(secs(15));
    assert!(bed.rule_status(0, &rule(ROUTE)).coverage.is_none());
}

/// Like Faucet's: an ACL, a VLAN table, a table that drops a spoofed source, and one that forwards.
const ACL_PIPELINE: [&str; 11] = [
    "priority=9,in_port=2,ipv6,ipv6_src=2001:db8:1::/48,actions=goto_table:1",
    "priority=8,in_port=2,ipv6,ipv6_src=2001:db8:2::/48,actions=goto_table:1",
    "priority=7,in_port=2,ipv6,actions=drop",
    "priority=6,in_port=2,actions=goto_table:1",
    "priority=6,in_port=3,actions=goto_table:1",
    "table=1,priority=9,in_port=2,actions=goto_table:2",
    "table=1,priority=9,in_port=3,actions=goto_table:2",
    "table=2,priority=9,dl_src=00:0d:88:00:00:10,actions=drop",
    "table=2,priority=1,actions=goto_table:3",
    "table=3,priority=9,dl_dst=00:19:b9:00:00:05,actions=output:1",
    "table=3,priority=1,actions=output:9",
];

#[test]
fn counters_tell_a_rule_that_fails_for_one_protocol_from_a_swap_in_the_table_before() {
    let mut bed = star(Make::honest(), &ACL_PIPELINE, |_| {});
    let mut matches = rule(ACL_PIPELINE[5]).matches;
    matches.set(Field::EthType, 0, 1 << 10);
    for phase in 0..6 {
        bed.run(ms(700 * phase));
        assert!(bed.switch(0).corrupt(&rule(ACL_PIPELINE[5]), matches.clone()));
        assert!(only_fault(&mut bed).rule.same_entry(&rule(ACL_PIPELINE[5])), "{}", bed.log());
    }
}

#[test]
fn a_drop_rule_that_takes_one_more_station_is_named_and_not_the_rules_on_that_stations_way() {
    let mut bed = star(Make::honest(), &ACL_PIPELINE, |_| {});
    for bit in 0..4 {
        corrupt(
            &mut bed,
            ACL_PIPELINE[7],
            &format!("dl_src=00:0d:88:00:00:10/ff:ff:ff:ff:ff:{:x}", 0xff ^ 1 << bit),
        );
        let words = format!("also takes dl_src=00:0d:88:00:00:{:x}", 0x10 | 1 << bit);
        assert_told(&mut bed, ACL_PIPELINE[7], FaultKind::Action, &words);
    }
}

#[test]
fn a_wrong_output_is_not_called_a_loss_because_some_packets_would_go_there_anyway() {
    let beneath = "priority=50,ip,nw_dst=10.2.0.0/25,actions=output:3";
    let mut bed = star(Make::honest(), &[ROUTE, beneath, BENEATH], |_| {});
    let instead = (*rule(beneath).instructions).clone();
    bed.inject(0, sim::Fault::Rewire(rule(ROUTE), instead), Visibility::Hidden);
    let fault = only_fault(&mut bed);
    assert_eq!((&*fault.rule, fault.kind), (&rule(ROUTE), FaultKind::Action), "{}", bed.log());
}

#[test]
fn a_loss_that_ends_during_its_diagnosis_is_put_down_to_no_other_rule_or_part() {
    let mut bed = star(Make::honest(), &[ROUTE, BENEATH], |_| {});
    bed.planning = ms(10)..=ms(20);
    for lasting in (0..80).map(|step| ms(50 + 5 * step)) {
        bed.inject(0, sim::Fault::Lose(rule(ROUTE)), Visibility::Hidden);
        bed.run(lasting);
        bed.switch(0).heal();
        bed.run(secs(2));
    }
    let is_right = |fault: &Fault| *fault.rule == rule(ROUTE) && fault.part.is_none();
    assert!(!bed.faults().is_empty() && bed.faults().iter().all(is_right), "{}", bed.log());
}
