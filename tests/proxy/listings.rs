//! Reading back a switch that lists slowly, or cannot split a listing.

use std::time::Duration;

use flowproof::model::{Command, Rule, TableId};
use flowproof::proxy::{Event, FaultKind, Listings, Side};
use flowproof::sim::{Fault, Make, Visibility};

use crate::testbed::{Testbed, ms, routes, secs};

/// One switch, probed little so that large tables are quick to test.
fn lone(make: Make, observe_only: bool) -> Testbed {
    Testbed::ring_with([make], |settings| (settings.observe_only, settings.probes.rate) = (observe_only, 20))
}

fn unsplit() -> Make {
    Make::honest().with(|habits| habits.splits_listings = false)
}

/// Routes in a table. A listing of 800 is over 64 KB.
fn routes_in(table: u8, count: u32) -> Vec<Rule> {
    routes(0..count, 2).into_iter().map(|rule| Rule { table: TableId(table), ..rule }).collect()
}

/// Runs, and has the switch connect again whenever it is cut off, as a real one does.
fn run_reconnecting(bed: &mut Testbed, time: Duration) {
    let end = bed.now() + time;
    while bed.run_until(end.saturating_sub(bed.now()), |bed| !bed.sessions[0].open) {
        bed.run(ms(200));
        bed.reconnect(0);
    }
}

fn disconnections(bed: &Testbed) -> usize {
    bed.count(|event| matches!(event, Event::SwitchDisconnected(_)))
}

/// A listed rule is lost, and that is the one fault that is found.
#[track_caller]
fn assert_read_back(bed: &mut Testbed, lost: &Rule, within: Duration) {
    assert!(bed.faults().is_empty(), "{}", bed.log());
    bed.inject(0, Fault::Lose(lost.clone()), Visibility::Listed);
    bed.run_until(within, |bed| !bed.faults().is_empty());
    bed.expect_fault(0, FaultKind::Missing, lost);
}

#[test]
fn a_switch_that_cannot_split_a_listing_stays_connected() {
    for observe_only in [true, false] {
        let mut bed = lone(unsplit(), observe_only);
        routes_in(0, 800).iter().for_each(|rule| _ = bed.controller(0).add(rule));
        run_reconnecting(&mut bed, secs(30));
        assert_eq!((disconnections(&bed), bed.warnings()), (0, vec!["unsplit_listing"]), "{}", bed.log());
        assert!(bed.faults().is_empty() && bed.controllers_rules(0) == 800, "{}", bed.log());
        bed.barrier(0);
    }
}

#[test]
fn small_tables_of_a_switch_that_cannot_split_are_read_one_by_one() {
    let mut bed = lone(unsplit(), true);
    let rules: Vec<_> = (0..3).flat_map(|table| routes_in(table, 280)).collect();
    rules.iter().for_each(|rule| _ = bed.controller(0).add(rule));
    run_reconnecting(&mut bed, secs(15));
    let before = disconnections(&bed);
    assert!(before <= 1, "{}", bed.log());
    bed.hang_up(0, Side::Controller);
    run_reconnecting(&mut bed, secs(10));
    let status = bed.status(0);
    assert_eq!((status.unverified, status.rules), (None, rules.len()), "{}", bed.log());
    assert_eq!((status.abilities.listings, disconnections(&bed)), (Listings::ShortPieces, before + 1));
    assert_read_back(&mut bed, &rules[500], secs(30));
}

#[test]
fn a_table_too_large_for_one_message_is_unverified_after_a_reconnection_until_it_shrinks() {
    let (mut bed, rules) = (lone(unsplit(), true), routes_in(0, 800));
    rules.iter().for_each(|rule| _ = bed.controller(0).add(rule));
    run_reconnecting(&mut bed, secs(15));
    assert!(disconnections(&bed) <= 1, "{}", bed.log());
    bed.hang_up(0, Side::Controller);
    let before = disconnections(&bed);
    run_reconnecting(&mut bed, secs(10));
    assert!(bed.status(0).unverified.is_some() && bed.warned("unreadable") > 0, "{}", bed.log());

    rules[50..].iter().for_each(|rule| _ = bed.controller(0).flow_mod(Command::DeleteStrict, rule));
    bed.barrier(0);
    run_reconnecting(&mut bed, secs(70));
    assert_eq!((bed.status(0).unverified, disconnections(&bed)), (None, before), "{}", bed.log());
    assert_read_back(&mut bed, &rules[7], secs(30));
}

#[test]
fn a_slow_switch_is_read_in_pieces_and_kept_busy_for_a_small_share_of_the_time() {
    for observe_only in [true, false] {
        let each = ms(5);
        let (mut bed, rules) =
            (lone(Make::honest().with(|habits| habits.listing_time = each), observe_only), routes_in(0, 300));
        rules.iter().for_each(|rule| _ = bed.controller(0).add(rule));
        bed.run(secs(15));
        let (start, before, mut longest) = (bed.now(), bed.switch(0).burden().listed_rules, Duration::ZERO);
        while bed.now() < start + secs(40) {
            longest = longest.max(bed.barrier(0));
            bed.run(ms(100));
        }
        let busy = each * (bed.switch(0).burden().listed_rules - before) as u32;
        assert!(
            busy < secs(8) && longest < secs(1),
            "busy for {busy:?} of 40 s, and for {longest:?} at once"
        );
        assert_eq!((bed.warnings(), disconnections(&bed)), (vec!["slow_listing"], 0));
        assert_eq!(bed.status(0).abilities.listings, Listings::SlowPieces);
        assert_read_back(&mut bed, &rules[123], secs(120));
    }
}

#[test]
fn a_quick_switch_that_splits_its_listings_is_read_whole() {
    let (mut bed, rules) = (lone(Make::honest(), true), routes_in(0, 800));
    bed.install(0, &rules);
    bed.run(secs(6));
    assert_eq!((bed.warnings(), disconnections(&bed)), (vec![], 0));
    let abilities = bed.status(0).abilities;
    assert_eq!((abilities.listings, abilities.splits_listings), (Listings::Whole, Some(true)));
    assert_read_back(&mut bed, &rules[0], secs(5));
}

#[test]
fn changes_are_confirmed_on_a_switch_that_is_read_in_pieces() {
    let mut bed = lone(unsplit(), false);
    routes_in(0, 800).iter().for_each(|rule| _ = bed.controller(0).add(rule));
    bed.run(secs(10));
    let wide = crate::testbed::rule("priority=1,ip,actions=drop");
    bed.install(0, routes(800..1700, 2).iter().chain([&wide]));
    routes_in(0, 500).iter().for_each(|rule| _ = bed.controller(0).flow_mod(Command::DeleteStrict, rule));
    bed.barrier(0);
    bed.run(secs(5));
    assert_eq!((disconnections(&bed), bed.warnings()), (0, vec!["unsplit_listing"]));
    bed.assert_shadowed(0);
    bed.assert_quiet();
}

#[test]
fn a_switch_that_is_not_quite_slow_is_left_idle_most_of_the_time_while_rules_change() {
    let each = ms(2);
    let mut bed = lone(Make::honest().with(|habits| habits.listing_time = each), true);
    routes_in(0, 400).iter().for_each(|rule| _ = bed.controller(0).add(rule));
    bed.run(secs(15));
    let before = bed.switch(0).burden().listed_rules;
    for batch in 0..40 {
        routes(1000 + 10 * batch..1010 + 10 * batch, 2)
            .iter()
            .for_each(|rule| _ = bed.controller(0).add(rule));
        bed.run(ms(750));
    }
    let busy = each * (bed.switch(0).burden().listed_rules - before) as u32;
    assert!(busy < secs(6), "busy for {busy:?} of 30 s");
    bed.assert_quiet();
}

#[test]
fn a_switch_that_hangs_up_on_its_first_read_back_is_soon_asked_for_less() {
    let mut bed = lone(Make::honest(), true);
    routes_in(0, 500).iter().for_each(|rule| _ = bed.controller(0).add(rule));
    bed.barrier(0);
    bed.switch(0).habits.listing_time = ms(2);
    bed.kill_proxy();
    let mut hang_ups = 0;
    for _ in 0..5 {
        let before = bed.switch(0).burden().listed_rules;
        bed.reconnect(0);
        if !bed.run_until(secs(3), |bed| bed.switch(0).burden().listed_rules > before) {
            break;
        }
        bed.hang_up(0, Side::Switch);
        hang_ups += 1;
        bed.run(secs(2));
    }
    assert_eq!((hang_ups, bed.warnings()), (2, vec!["unsplit_listing", "unreadable"]), "{}", bed.log());
}
