//! The proxy's rules never take room that the controller needs.

use flowproof::model::{Command, Rule, TableId, Xid};
use flowproof::sim::{Make, Profile};
use flowproof::wire::Message;

use crate::checks::among_honest;
use crate::testbed::{Testbed, ms, routes, secs};

const ROOM: usize = 20;

/// Rules with a timeout, which lets a switch evict them.
fn timed(numbers: std::ops::Range<u32>) -> Vec<Rule> {
    routes(numbers, 2).into_iter().map(|rule| Rule { hard_timeout: 600, ..rule }).collect()
}

/// The requests that the controller of switch 0 has had refused.
fn refused(bed: &mut Testbed) -> Vec<Xid> {
    let errors =
        bed.controller(0).inbox.iter().filter(|received| matches!(received.message, Message::Error(_)));
    errors.map(|received| received.xid).collect()
}

fn refusing() -> [Make; 4] {
    [
        Make::honest().with(|habits| habits.first_table_capacity = ROOM),
        Make::from(Profile { capacity: ROOM, ..Profile::honest() }),
        Make::from(Profile::early()).with(|habits| habits.first_table_capacity = ROOM),
        Make::open_vswitch().with(|habits| habits.first_table_capacity = ROOM),
    ]
}

#[test]
fn every_rule_that_would_have_fitted_goes_in_with_no_error() {
    for make in refusing() {
        for batch in [ROOM, 1] {
            let (mut bed, rules) = (Testbed::ring(among_honest(make.clone())), timed(0..20));
            rules.chunks(batch).for_each(|batch| _ = bed.install(0, batch));
            assert_eq!((refused(&mut bed), bed.controllers_rules(0)), (vec![], ROOM), "{make:?}");
            bed.run(secs(4));
            assert!(rules.iter().all(|rule| bed.forwards(0, rule)));
            assert_eq!(bed.warned("table_full"), 1, "{}", bed.log());
            bed.assert_shadowed(0);
            bed.assert_quiet();
        }
    }
}

#[test]
fn a_rule_that_would_not_have_fitted_gets_its_error_before_the_barriers_reply() {
    for make in refusing() {
        let mut bed = Testbed::ring(among_honest(make));
        let xids: Vec<_> = timed(0..23).iter().map(|rule| bed.controller(0).add(rule)).collect();
        bed.barrier(0);
        assert_eq!(refused(&mut bed), xids[ROOM..]);
        bed.run(secs(4));
        assert_eq!(refused(&mut bed), xids[ROOM..]);
        assert!(timed(0..20).iter().all(|rule| bed.forwards(0, rule)));
        bed.assert_shadowed(0);
        bed.assert_quiet();
    }
}

#[test]
fn room_that_the_tables_share_is_given_back_for_a_later_table() {
    let mut bed = Testbed::ring(among_honest(Make::from(Profile { capacity: ROOM, ..Profile::honest() })));
    let rules: Vec<_> = timed(0..20).into_iter().map(|rule| Rule { table: TableId(1), ..rule }).collect();
    bed.install(0, &rules);
    assert_eq!((refused(&mut bed), bed.controllers_rules(0)), (vec![], ROOM));
    bed.run(secs(4));
    bed.assert_quiet();
}

#[test]
fn a_table_with_room_to_spare_keeps_its_catch_rules() {
    let make = Make::open_vswitch().with(|habits| (habits.first_table_capacity, habits.evicts) = (100, true));
    let (mut bed, rules) = (Testbed::ring(among_honest(make)), timed(0..5));
    bed.install(0, &rules);
    bed.run(secs(3));
    assert_eq!(bed.warnings(), [""; 0]);
    bed.assert_proved(0, &rules);
    bed.assert_finds_loss(0, &rules[0]);
}

#[test]
fn nothing_is_evicted_from_a_table_whose_size_was_known() {
    let make =
        Make::open_vswitch().with(|habits| (habits.first_table_capacity, habits.evicts) = (ROOM, true));
    let mut bed = Testbed::ring(among_honest(make));
    bed.install(0, &timed(0..20));
    bed.run(secs(4));
    assert_eq!((bed.switch(0).burden().evictions, bed.controllers_rules(0)), (0, ROOM));
    assert_eq!(refused(&mut bed), []);
    bed.assert_quiet();
}

#[test]
fn rules_evicted_from_a_table_that_was_limited_later_are_put_back() {
    let mut bed = Testbed::ring(among_honest(Make::open_vswitch().with(|habits| habits.evicts = true)));
    bed.switch(0).habits.first_table_capacity = ROOM;
    let (rules, start) = (timed(0..20), bed.now());
    bed.install(0, &rules);
    bed.run((start + ms(4500)).saturating_sub(bed.now()));
    assert_eq!(rules.iter().filter(|rule| bed.forwards(0, rule)).count(), ROOM, "{}", bed.log());
    bed.run(secs(5));
    assert_eq!((refused(&mut bed), bed.controllers_rules(0)), (vec![], ROOM));
    assert!(bed.faults().is_empty(), "{}", bed.log());
    // A rule that was put back has what was left of its timeout.
    assert!(bed.switch(0).listed().rules().all(|rule| (595..=600).contains(&rule.hard_timeout)));
    assert_eq!(bed.status(0).rules, ROOM);
    bed.assert_invisible();
}

#[test]
fn the_catch_rules_come_back_when_the_controller_has_made_room() {
    for profile in refusing() {
        let (mut bed, rules) = (Testbed::ring(among_honest(profile)), timed(0..20));
        bed.install(0, &rules);
        bed.run(secs(15));
        assert_eq!(bed.catch_rules(0), []);
        rules[3..].iter().for_each(|rule| _ = bed.controller(0).flow_mod(Command::DeleteStrict, rule));
        bed.run(secs(6));
        bed.assert_proved(0, &rules[..3]);
        bed.install(0, &rules[3..]);
        assert_eq!((refused(&mut bed), bed.controllers_rules(0)), (vec![], ROOM));
        bed.assert_quiet();
    }
}
