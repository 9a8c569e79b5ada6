//! Changes inside a bundle are followed like any others.

use flowproof::model::{Command, FlowMod, Rule, TableId, Xid};
use flowproof::probe::Leak;
use flowproof::sim::{Make, Profile};
use flowproof::wire::Message;
use flowproof::wire::extension::{BUNDLE_ADD, BUNDLE_COMMIT, BUNDLE_CONTROL, BUNDLE_DISCARD, ONF};

use crate::checks::{honest, triangle};
use crate::testbed::{Testbed, ms, routes, rule, secs};

/// Opens a bundle, fills it, and ends it with a commit or a discard.
fn bundle(bed: &mut Testbed, session: usize, changes: &[(Command, &Rule)], end: u8) {
    let onf = |kind, data| Message::Experimenter { experimenter: ONF, kind, data };
    let control = |step| onf(BUNDLE_CONTROL, vec![0, 0, 0, 1, 0, step, 0, 1]);
    bed.ask(session, &control(0));
    for &(command, rule) in changes {
        let inner = Message::FlowMod(FlowMod::new(command, rule.clone())).to_bytes(Xid(77));
        bed.controller(session)
            .send_as(Xid(77), &onf(BUNDLE_ADD, [&[0, 0, 0, 1, 0, 0, 0, 1][..], &inner].concat()));
    }
    bed.ask(session, &control(end));
}

#[test]
fn no_probe_leaks_after_a_bundle_deletes_the_catch_rules() {
    let (everything, to_host) =
        (Rule { table: TableId::ALL, ..Rule::default() }, rule("priority=1,actions=output:1"));
    for neighbour in [Make::honest(), Make::open_vswitch()] {
        let makes = [Make::honest(), neighbour, Make::honest()];
        let mut bed = Testbed::ring_with(makes, |settings| settings.probes.leak = Leak::Never);
        let rules = routes(0..30, 2);
        bed.install(0, &rules);
        for pause in [1000, 1013, 1047] {
            bed.run(ms(pause));
            bundle(&mut bed, 1, &[(Command::Delete, &everything), (Command::Add, &to_host)], BUNDLE_COMMIT);
        }
        bed.run(secs(4));
        bed.assert_quiet();
        bed.assert_shadowed(1);
        bed.assert_proved(0, &rules);
        bed.assert_finds_loss(0, &rules[0]);
    }
}

#[test]
fn a_barrier_after_a_bundle_waits_for_its_rules() {
    let (mut bed, rules) = (Testbed::ring(triangle(Profile::early())), routes(0..5, 2));
    bundle(&mut bed, 0, &rules.iter().map(|rule| (Command::Add, rule)).collect::<Vec<_>>(), BUNDLE_COMMIT);
    bed.barrier(0);
    assert!(rules.iter().all(|rule| bed.forwards(0, rule)));
    bed.assert_quiet();
}

#[test]
fn a_discarded_bundle_changes_nothing() {
    let (mut bed, rules) = (Testbed::ring(honest()), routes(0..4, 2));
    bed.install(0, &rules[..3]);
    bundle(&mut bed, 0, &[(Command::Delete, &Rule::default()), (Command::Add, &rules[3])], BUNDLE_DISCARD);
    bed.barrier(0);
    bed.assert_shadowed(0);
    bed.run(secs(3));
    bed.assert_proved(0, &rules[..3]);
    bed.assert_quiet();
}

#[test]
fn a_bundle_that_the_switch_refuses_is_no_fault() {
    let mut bed = Testbed::ring(honest());
    let (rules, unusable) = (routes(0..4, 2), rule("priority=7,ip,actions=group:9"));
    bed.install(0, &rules[..3]);
    bundle(&mut bed, 0, &[(Command::Add, &rules[3]), (Command::Add, &unusable)], BUNDLE_COMMIT);
    bed.barrier(0);
    bed.run(secs(5));
    bed.assert_shadowed(0);
    bed.assert_proved(0, &rules[..3]);
    assert!(bed.faults().is_empty() && bed.unconfirmed() == 0, "{}", bed.log());
}
