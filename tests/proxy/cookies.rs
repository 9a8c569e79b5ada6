//! A switch that keeps no cookies.

use flowproof::model::{Filter, Rule};
use flowproof::proxy::Side;
use flowproof::sim::Make;
use flowproof::wire::{Reply, Request};

use crate::testbed::{Testbed, ms, routes, secs};

fn rules() -> Vec<Rule> {
    routes(0..5, 2).into_iter().map(|rule| Rule { cookie: 7, ..rule }).collect()
}

fn loaded(keeps_cookies: bool) -> Testbed {
    let mut bed = Testbed::ring(vec![Make::honest().with(|habits| habits.keeps_cookies = keeps_cookies); 3]);
    bed.install(0, &rules());
    bed.run(secs(4));
    bed
}

#[track_caller]
fn assert_hidden(bed: &mut Testbed) {
    let requests = [Request::Flow(Filter::default()), Request::Aggregate(Filter::default()), Request::Table];
    let replies = requests.map(|request| bed.statistics(0, request).remove(0));
    let [Reply::Flow(flows), Reply::Aggregate(sum), Reply::Table(tables)] = replies else {
        panic!("{replies:?}")
    };
    assert_eq!((flows.len(), sum.flows, tables[0].active), (5, 5, 5));
}

#[test]
fn stopping_leaves_just_the_controllers_rules_and_deletes_only_strictly() {
    for keeps_cookies in [false, true] {
        let mut bed = loaded(keeps_cookies);
        let now = bed.now();
        bed.proxy().shut_down(now);
        bed.run(secs(1));
        assert!(rules().iter().all(|rule| bed.forwards(0, rule)), "the controller's rules were deleted");
        let left = bed
            .network
            .switches()
            .iter()
            .map(|switch| (switch.listed().len(), switch.burden().loose_deletes));
        assert_eq!(left.collect::<Vec<_>>(), [(5, 0), (0, 0), (0, 0)]);
    }
}

#[test]
fn our_rules_are_known_without_their_cookie() {
    let mut bed = loaded(false);
    assert_hidden(&mut bed);
    bed.assert_proved(0, &rules());
    bed.assert_quiet();
    assert_eq!(bed.status(0).abilities.keeps_cookies, Some(false));
    assert_eq!(loaded(true).status(0).abilities.keeps_cookies, Some(true));
    bed.assert_finds_loss(0, &rules()[0]);
}

#[test]
fn rules_left_by_an_earlier_connection_or_proxy_are_known_without_their_cookie() {
    for killed in [false, true] {
        let mut bed = loaded(false);
        let before: usize = (0..3).map(|switch| bed.catch_rules(switch).len()).sum();
        if killed {
            bed.kill_proxy();
        } else {
            (0..3).for_each(|session| bed.hang_up(session, Side::Controller));
        }
        bed.run(ms(10));
        (0..3).rev().for_each(|session| bed.reconnect(session));
        bed.run(secs(5));
        assert_hidden(&mut bed);
        assert_eq!(bed.status(0).rules, 5);
        assert!((0..3).map(|switch| bed.catch_rules(switch).len()).sum::<usize>() <= before);
        bed.assert_proved(0, &rules());
        bed.assert_quiet();
    }
}
