//! Each fault gives one alert, of the right kind, for the right rule.

use flowproof::formats::ofctl::parse_group;
use flowproof::model::{Command, GroupMod, Instructions, Rule};
use flowproof::proxy::{Event, Evidence, FaultKind, Rounds};
use flowproof::sim::Fault::{Lose, Rewire, Stray, Swap};
use flowproof::sim::Visibility::{Hidden, Listed};
use flowproof::sim::{self, Profile};
use flowproof::wire::Message;

use crate::checks::{honest, triangle};
use crate::testbed::{Testbed, ms, routes, rule, secs};

fn doing(actions: &str) -> Instructions {
    Instructions::clone(&rule(&format!("ip,actions={actions}")).instructions)
}

/// Three nested rules, highest first. The outer two act alike.
fn nested() -> [Rule; 3] {
    [
        rule("priority=30,ip,nw_dst=10.9.0.1,actions=output:2"),
        rule("priority=20,ip,nw_dst=10.9.0.0/28,actions=output:3"),
        rule("priority=10,ip,nw_dst=10.9.0.0/24,actions=output:2"),
    ]
}

/// Two rules that overlap in part. Were one inside the other, a swap would look just like its loss.
fn crossing() -> [Rule; 2] {
    [
        rule("priority=41,udp,nw_dst=10.7.0.0/16,tp_src=7,actions=output:2"),
        rule("priority=40,udp,nw_dst=10.7.0.0/16,tp_dst=7,actions=output:3"),
    ]
}

/// Switch 0 of a triangle has held these rules and some routes for a while, with no alarm.
fn watching(rules: &[Rule], repair: bool) -> Testbed {
    let mut bed = Testbed::ring_with(honest(), |settings| settings.repair = repair);
    bed.install(0, rules.iter().chain(&crossing()).chain(&routes(0..20, 2)));
    bed.run(secs(3));
    bed.assert_quiet();
    bed
}

/// One fault of each kind that can be mended, with its kind and the rule that it names.
fn mendable() -> [(sim::Fault, FaultKind, Rule); 5] {
    let ([_, middle, _], [upper, lower]) = (nested(), crossing());
    [
        (Lose(middle.clone()), FaultKind::Missing, middle.clone()),
        (Lose(routes(3..4, 2).remove(0)), FaultKind::Missing, routes(3..4, 2).remove(0)),
        (Swap(upper.clone(), lower), FaultKind::Priority, upper),
        (Rewire(middle.clone(), doing("mod_nw_tos:8,output:3")), FaultKind::Action, middle),
        (Rewire(routes(3..4, 2).remove(0), doing("output:3")), FaultKind::Action, routes(3..4, 2).remove(0)),
    ]
}

#[test]
fn each_kind_is_named_whether_or_not_the_switch_admits_it() {
    for visibility in [Listed, Hidden] {
        for (fault, kind, named) in mendable() {
            let mut bed = watching(&nested(), false);
            bed.inject(0, fault, visibility);
            let alert = bed.expect_fault(0, kind, &named);
            assert_eq!(alert.other.is_some(), kind == FaultKind::Priority);
            assert!(visibility == Listed || alert.evidence == Evidence::Wire, "{alert:?}");
            assert_eq!((bed.status(0).faults.len(), bed.cleared()), (1, 0));
        }
    }
}

#[test]
fn a_lost_rule_among_a_thousand_is_named_within_three_seconds_and_cleared_when_it_returns() {
    let (mut bed, rules) = (Testbed::ring(honest()), routes(0..1000, 2));
    bed.install(0, &rules);
    for (round, lost) in [0, 500, 999].into_iter().enumerate() {
        bed.run(ms(700));
        bed.inject(0, Lose(rules[lost].clone()), Hidden);
        assert!(bed.run_until(secs(3), |bed| bed.faults().len() > round), "{}", bed.log());
        assert!(bed.faults()[round].rule.same_entry(&rules[lost]) && bed.rule_status(0, &rules[lost]).faulty);
        bed.switch(0).heal();
        assert!(bed.run_until(secs(3), |bed| bed.cleared() > round), "{}", bed.log());
    }
    assert_eq!((bed.faults().len(), bed.cleared()), (3, 3));
}

#[test]
fn a_rule_that_the_controller_never_sent_is_unexpected_and_is_not_repaired_away() {
    // The second takes a good rule's probes, which is no fault of that rule's.
    for stray in
        ["priority=5,arp,actions=output:2", "priority=500,ip,nw_dst=10.0.0.3,actions=output:3"].map(rule)
    {
        let mut bed = watching(&[], true);
        bed.inject(0, Stray(stray.clone()), Listed);
        bed.expect_fault(0, FaultKind::Unexpected, &stray);
        bed.inject(0, Lose(stray), Listed);
        bed.run(secs(6));
        assert_eq!((bed.faults().len(), bed.cleared()), (1, 1));
    }
}

#[test]
fn a_fault_ends_when_the_controller_deletes_or_resends_the_rule() {
    for command in [Command::DeleteStrict, Command::Add] {
        let (mut bed, lost) = (watching(&[], false), &routes(3..4, 2)[0]);
        bed.inject(0, Lose(lost.clone()), Hidden);
        bed.expect_fault(0, FaultKind::Missing, lost);
        bed.controller(0).flow_mod(command, lost);
        bed.run(secs(5));
        assert_eq!((bed.faults().len(), bed.cleared(), bed.status(0).faults.len()), (1, 1, 0));
    }
}

#[test]
fn repair_mends_what_was_lost_or_changed() {
    for visibility in [Listed, Hidden] {
        for (fault, kind, named) in mendable() {
            let mut bed = watching(&nested(), true);
            bed.inject(0, fault, visibility);
            bed.expect_fault(0, kind, &named);
            assert_eq!(bed.cleared(), 1, "{}", bed.log());
            bed.assert_shadowed(0);
            let switch = bed.network.switch(0);
            assert!(switch.forwarding().sorted() == switch.listed().sorted(), "{}", bed.log());
        }
    }
}

#[test]
fn repair_backs_off_from_a_rule_that_keeps_failing() {
    let (mut bed, lost) = (watching(&[], true), &routes(3..4, 2)[0]);
    bed.switch(0).jam(lost);
    bed.inject(0, Lose(lost.clone()), Hidden);
    bed.run(secs(60));
    let tries: Vec<_> =
        bed.events.iter().filter(|(_, e)| matches!(e, Event::Repair { .. })).map(|&(when, _)| when).collect();
    assert!((3..10).contains(&tries.len()), "{}", bed.log());
    assert!(tries.windows(3).all(|three| three[2] - three[1] > three[1] - three[0]), "{tries:?}");
    assert_eq!((bed.faults().len(), bed.cleared()), (1, 0));
}

#[test]
fn a_rule_whose_loss_is_masked_by_the_loss_beneath_it_is_not_passed_as_good() {
    for rounds in [Rounds::Aggressive, Rounds::Conservative] {
        for repair in [false, true] {
            let mut bed = Testbed::ring_with(honest(), |settings| {
                (settings.probes.rounds, settings.repair) = (rounds, repair)
            });
            let [top, middle, bottom] = nested();
            bed.install(0, [&top, &middle, &bottom]);
            bed.run(secs(1));
            bed.inject(0, Lose(top.clone()), Hidden);
            bed.inject(0, Lose(middle.clone()), Hidden);
            bed.run(secs(10));
            let named = |rule: &Rule| bed.faults().iter().filter(|fault| fault.rule.same_entry(rule)).count();
            assert_eq!((named(&middle), named(&bottom)), (1, 0), "{}", bed.log());
            if repair {
                assert!(bed.forwards(0, &top) && bed.forwards(0, &middle), "{}", bed.log());
            } else if named(&top) == 0 {
                // Its probe leaves by the right port, but that now proves nothing.
                let status = bed.rule_status(0, &top);
                assert!(status.evidence < Evidence::Pipeline || status.age > Some(secs(5)), "{status:?}");
            }
        }
    }
}

/// Admission, an ACL, source learning and forwarding, as Faucet lays them out.
fn pipeline() -> Vec<Rule> {
    let mut rules = vec![
        rule("table=0,priority=9,in_port=3,dl_vlan=100,actions=goto_table:1"),
        rule("table=1,priority=9,tcp,tp_dst=23,actions=drop"),
        rule("table=1,priority=1,actions=goto_table:2"),
        rule("table=2,priority=1,dl_vlan=100,actions=goto_table:3"),
    ];
    rules.extend((1..30).map(|n| {
        rule(&format!("table=3,priority=9,dl_vlan=100,dl_dst=0e:00:00:00:00:{n:02x},actions=output:2"))
    }));
    rules
}

#[test]
fn one_lost_rule_in_a_pipeline_gives_one_alert_for_that_rule() {
    for visibility in [Listed, Hidden] {
        for lost in &pipeline()[..5] {
            let mut bed = Testbed::ring(honest());
            bed.install(0, &pipeline());
            bed.run(secs(3));
            bed.assert_quiet();
            bed.inject(0, Lose(lost.clone()), visibility);
            bed.expect_fault(0, FaultKind::Missing, lost);
        }
    }
}

#[test]
fn a_lost_drop_rule_is_named() {
    let [block, beneath] =
        ["priority=9,ip,nw_dst=10.9.0.1,actions=drop", "priority=1,ip,actions=output:2"].map(rule);
    let mut bed = watching(&[block.clone(), beneath], false);
    bed.inject(0, Lose(block.clone()), Hidden);
    bed.expect_fault(0, FaultKind::Missing, &block);
}

#[test]
fn a_lost_rule_that_no_probe_can_show_is_found_by_reading_back() {
    for profiles in [honest().to_vec(), vec![Profile::honest()]] {
        let (mut bed, rules) = (Testbed::ring(profiles), routes(0..5, 1));
        bed.install(0, &rules);
        bed.run(secs(3));
        bed.inject(0, Lose(rules[2].clone()), Listed);
        assert_eq!(bed.expect_fault(0, FaultKind::Missing, &rules[2]).evidence, Evidence::Readback);
    }
}

#[test]
fn a_lost_rule_to_a_host_is_seen_where_the_rule_beneath_shows() {
    let [to_host, beneath] =
        ["priority=9,ip,nw_dst=10.9.0.1,actions=output:1", "priority=1,ip,actions=output:2"].map(rule);
    let mut bed =
        Testbed::ring_with(honest(), |settings| settings.probes.leak = flowproof::probe::Leak::Always);
    bed.install(0, [&to_host, &beneath]);
    bed.run(secs(1));
    bed.inject(0, Lose(to_host.clone()), Hidden);
    bed.expect_fault(0, FaultKind::Missing, &to_host);
}

#[test]
fn a_group_that_ignores_a_change_is_one_fault_however_many_rules_use_it() {
    let mut bed = Testbed::ring(honest());
    let group = |port| parse_group(&format!("group_id=7,type=all,bucket=output:{port}")).unwrap();
    bed.controller(0).send(&Message::GroupMod(GroupMod::Add(group(2))));
    let users: Vec<_> =
        (1..10).map(|n| rule(&format!("in_port=1,ip,nw_dst=10.0.0.{n},actions=group:7"))).collect();
    bed.install(0, &users);
    bed.run(secs(1));
    // A second controller, which does not go through the proxy, changes the group.
    let direct = bed.switch(0).connect(0);
    for message in
        [Message::Hello(flowproof::wire::Hello::ONLY_1_3), Message::GroupMod(GroupMod::Modify(group(3)))]
    {
        bed.switch(0).receive(direct, &message.to_bytes(Default::default()));
    }
    bed.run(secs(8));
    let faults = bed.faults();
    assert!(
        faults.len() == 1 && faults[0].kind == FaultKind::Action && faults[0].group.is_some(),
        "{}",
        bed.log()
    );
}

#[test]
fn faults_are_found_on_switches_that_lie_about_barriers() {
    for profile in [
        Profile::reordering(),
        Profile::caching(),
        Profile::batching(),
        Profile { counts: false, ..Profile::early() },
    ] {
        let (mut bed, rules) = (Testbed::ring(triangle(profile)), routes(0..20, 2));
        bed.install(0, &rules);
        bed.run(secs(3));
        bed.inject(0, Lose(rules[7].clone()), Hidden);
        bed.expect_fault(0, FaultKind::Missing, &rules[7]);
    }
}

#[test]
fn a_lost_rule_whose_loss_only_adds_a_late_copy_is_missing() {
    let rules = [
        rule("priority=9,ip,actions=CONTROLLER"),
        rule("priority=5,ip,nw_dst=10.0.0.0/8,actions=CONTROLLER,output:2"),
        rule("priority=1,actions=CONTROLLER,output:2"),
    ];
    let mut bed = Testbed::ring(honest());
    bed.network.links_mut().iter_mut().for_each(|link| link.delay = ms(2)..=ms(2));
    bed.install(0, &rules);
    bed.run(secs(3));
    bed.inject(0, Lose(rules[0].clone()), Hidden);
    bed.expect_fault(0, FaultKind::Missing, &rules[0]);
}

#[test]
fn a_fault_stays_open_when_a_newer_rule_takes_the_probe_that_showed_it() {
    let ([_, middle, _], mut bed) = (nested(), watching(&nested(), false));
    bed.inject(0, Rewire(middle.clone(), doing("mod_nw_tos:8,output:3")), Hidden);
    bed.expect_fault(0, FaultKind::Action, &middle);
    // These act as the faulty rule should, and take all of its packets but those to one address.
    let newer = (0..16).filter(|&host| host != 1 && host != 9);
    let newer: Vec<_> =
        newer.map(|host| rule(&format!("priority=25,ip,nw_dst=10.9.0.{host},actions=output:3"))).collect();
    bed.install(0, &newer);
    bed.run(secs(5));
    assert_eq!((bed.faults().len(), bed.cleared()), (1, 0), "{}", bed.log());
}
