//! Habits of healthy switches that are no fault.

use flowproof::model::{Command, FlowMod, Rule};
use flowproof::proxy::FaultKind;
use flowproof::sim::{Fault, Make, StaleBuffer, Visibility};
use flowproof::wire::Message;

use crate::checks::{NEXT, among_honest};
use crate::testbed::{Testbed, add_group, ms, routes, rule, secs};

/// Switch 0 has a rule whose group outputs to port 2 while that is live, and otherwise to port 3.
fn failing_over(make: Make) -> (Testbed, Rule) {
    let (mut bed, user) = (Testbed::ring(among_honest(make)), rule("ip,nw_dst=10.0.0.1,actions=group:7"));
    bed.controller(0)
        .send(&add_group("group_id=7,type=ff,bucket=watch_port:2,output:2,bucket=watch_port:3,output:3"));
    bed.install(0, [&user]);
    bed.run(secs(2));
    (bed, user)
}

#[test]
fn failover_from_a_port_that_is_up_but_not_live_is_no_fault() {
    let (mut bed, user) = failing_over(Make::open_vswitch());
    for live in [false, true, false] {
        bed.switch(0).set_live(NEXT, live);
        bed.run(secs(4));
        bed.assert_quiet();
    }
    assert_eq!(bed.status(0).abilities.reports_liveness, Some(true));
    bed.assert_finds_loss(0, &user);
}

#[test]
fn a_switch_that_never_marks_a_port_live_still_uses_those_that_are_up() {
    let (mut bed, user) = failing_over(Make::honest().with(|habits| habits.reports_liveness = false));
    for carrier in [false, true] {
        bed.network.set_carrier((0, NEXT), carrier);
        bed.run(secs(4));
        bed.assert_quiet();
    }
    assert_ne!(bed.status(0).abilities.reports_liveness, Some(true));
    bed.assert_finds_loss(0, &user);
}

#[test]
fn a_select_group_with_no_weights_is_no_fault() {
    let mut bed = Testbed::ring(among_honest(Make::open_vswitch()));
    bed.controller(0)
        .send(&add_group("group_id=8,type=select,bucket=weight:0,output:2,bucket=weight:0,output:3"));
    let plain = routes(0..1, 2);
    bed.install(0, [&rule("priority=9,arp,actions=group:8"), &plain[0]]);
    bed.run(secs(5));
    bed.assert_quiet();
    bed.assert_finds_loss(0, &plain[0]);
}

#[test]
fn a_rewrite_that_makes_the_payload_parse_as_a_header_is_no_fault() {
    let mut bed = Testbed::ring(among_honest(Make::open_vswitch()));
    let retyping = rule("icmp6,icmp_type=128,actions=set_field:135->icmpv6_type,output:2");
    bed.install(0, [&retyping]);
    bed.run(secs(5));
    bed.assert_quiet();
    bed.inject(0, Fault::Lose(retyping.clone()), Visibility::Listed);
    bed.expect_fault(0, FaultKind::Missing, &retyping);
}

#[test]
fn a_modify_may_restart_a_hard_timeout() {
    for (make, restarts) in [(Make::open_vswitch(), true), (Make::honest(), false)] {
        let mut bed = Testbed::ring(among_honest(make));
        let [old, new] = [2, 3].map(|port| rule(&format!("hard_timeout=12,ip,actions=output:{port}")));
        bed.install(0, [&old]);
        bed.run(secs(10));
        bed.controller(0).flow_mod(Command::ModifyStrict, &new);
        bed.run(secs(9));
        assert_eq!(bed.forwards(0, &new), restarts);
        bed.assert_shadowed(0);
        if restarts {
            bed.assert_proved(0, &[new]);
        }
        bed.run(secs(8));
        bed.assert_shadowed(0);
        bed.assert_quiet();
        assert_eq!(bed.status(0).abilities.is_open_vswitch, Some(restarts));
    }
}

#[test]
fn counters_that_are_refreshed_every_twenty_seconds_are_no_fault() {
    let make = Make::honest().with(|habits| habits.counter_period = Some(secs(20)));
    let mut bed = Testbed::ring_with(among_honest(make), |settings| settings.probes.min_sweep = ms(500));
    bed.install(0, routes(0..1, 1).iter().chain(&routes(1..2, 2)));
    bed.run(secs(65));
    for batch in 1..=10 {
        bed.install(0, &routes(batch * 10..batch * 10 + 9, 1));
        bed.run(secs(7));
    }
    bed.assert_quiet();
    bed.assert_finds_loss(0, &routes(1..2, 2)[0]);
}

#[test]
fn a_table_miss_rule_that_is_never_listed_is_no_fault() {
    for actions in ["CONTROLLER", "drop", "output:1"] {
        let mut bed =
            Testbed::ring(among_honest(Make::honest().with(|habits| habits.lists_table_miss = false)));
        let (miss, rules) = (rule(&format!("priority=0,actions={actions}")), routes(0..3, 2));
        bed.install(0, rules.iter().chain([&miss]));
        bed.run(secs(8));
        bed.assert_quiet();
        bed.assert_shadowed(0);
        assert_ne!(bed.status(0).abilities.lists_table_miss, Some(true));
        bed.inject(0, Fault::Lose(rules[0].clone()), Visibility::Listed);
        bed.expect_fault(0, FaultKind::Missing, &rules[0]);
    }
}

#[test]
fn a_lost_table_miss_rule_is_a_fault_on_a_switch_that_has_listed_it() {
    let (mut bed, miss) = (Testbed::ring(among_honest(Make::honest())), rule("priority=0,actions=output:1"));
    bed.install(0, [&miss]);
    bed.run(secs(4));
    bed.inject(0, Fault::Lose(miss.clone()), Visibility::Listed);
    bed.expect_fault(0, FaultKind::Missing, &miss);
}

#[test]
fn an_error_about_a_stale_buffer_is_no_fault_whether_or_not_the_rule_went_in() {
    for stale_buffer in [StaleBuffer::Reported, StaleBuffer::Refused] {
        let mut bed =
            Testbed::ring(among_honest(Make::honest().with(|habits| habits.stale_buffer = stale_buffer)));
        let rules = routes(0..3, 2);
        bed.install(0, &rules[..1]);
        for rule in &rules[1..] {
            let request = FlowMod { buffer_id: 9, ..FlowMod::new(Command::Add, rule.clone()) };
            let xid = bed.controller(0).send(&Message::FlowMod(request));
            bed.barrier(0);
            assert!(
                matches!(bed.answer(0, xid), Message::Error(error) if (error.kind, error.code) == (1, 8))
            );
            bed.run(secs(4));
        }
        bed.assert_quiet();
        bed.assert_shadowed(0);
        let installs = stale_buffer == StaleBuffer::Reported;
        assert_eq!(bed.status(0).abilities.installs_without_buffer, Some(installs));
        bed.assert_finds_loss(0, &rules[usize::from(installs)]);
    }
}
