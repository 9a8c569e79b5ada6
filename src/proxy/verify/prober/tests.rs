use super::*;
use crate::model::Change;
use crate::proxy::subject::Subject;
use crate::proxy::verify::expected::Fact;
use crate::proxy::verify::fixture::{Fixture, probe, route};
use crate::proxy::verify::predict::predict;

/// A measurement of a rule that sends its probe to the controller.
fn measuring(mode: Mode) -> (Fixture, Expected, Prober) {
    let rule = route(1, "CONTROLLER");
    let ((mut fixture, expected), mut prober) = (Fixture::holding(&[&rule]), Prober::default());
    let aim = Aim::Present(rule);
    fixture.call(|env, out| {
        prober.start(
            aim.clone(),
            predict(&probe(1), &aim, &expected, env).unwrap(),
            mode,
            Urgency::Urgent,
            out,
        )
    });
    (fixture, expected, prober)
}

/// Runs the measurement to its end, on a switch that returns its probes or not, and its path checks or not.
fn run(
    fixture: &mut Fixture,
    expected: &Expected,
    prober: &mut Prober,
    [probes, checks]: [bool; 2],
) -> Measured {
    loop {
        fixture.call(|env, out| {
            while prober.time_out_one(expected, env, out) {}
            prober.send_urgent(expected, env, out)
        });
        let sent = fixture.take_frames();
        for arrival in sent.0.into_iter().filter(|_| probes).chain(sent.1.into_iter().filter(|_| checks)) {
            fixture.call(|env, out| prober.arrival(arrival, expected, env, out));
        }
        if let Some(measured) = prober.poll_ended() {
            assert_eq!(prober.under_way(), 0);
            return measured;
        }
        fixture.now = prober.next_deadline().expect("it is stuck");
    }
}

#[test]
fn one_round_is_enough_when_the_probe_comes_back() {
    let (mut fixture, expected, mut prober) = measuring(Mode::UntilPassed);
    let measured = run(&mut fixture, &expected, &mut prober, [true, true]);
    assert!(measured.is_as_expected() && !measured.is_void());
    assert_eq!(prober.counts(), Counts { sent: 2, seen: 2, lost: 0 });
}

#[test]
fn silence_is_a_result_only_after_many_probes_whose_path_checks_came_back() {
    let (mut fixture, expected, mut prober) = measuring(Mode::UntilPassed);
    let started = fixture.now;
    let measured = run(&mut fixture, &expected, &mut prober, [false, true]);
    assert!(!measured.is_as_expected() && !measured.is_void());
    assert!(
        measured.samples >= 13 && fixture.now >= started + 3 * timing::ROUND_SPACING,
        "{}",
        measured.samples
    );
}

#[test]
fn silence_without_path_checks_is_no_result() {
    let (mut fixture, expected, mut prober) = measuring(Mode::UntilPassed);
    let measured = run(&mut fixture, &expected, &mut prober, [false, false]);
    assert!(measured.is_void() && measured.samples == 0);
    assert_eq!(prober.counts().lost, u64::from(timing::SPOILED_TO_GIVE_UP));
}

#[test]
fn a_probe_is_not_sent_once_its_rule_is_no_longer_expected() {
    let (mut fixture, mut expected, mut prober) = measuring(Mode::Single);
    let rule = route(1, "CONTROLLER");
    expected.open_fault(Subject::of(&rule), vec![Change::removed(rule)]);
    assert!(run(&mut fixture, &expected, &mut prober, [true, true]).is_void());
    assert_eq!(prober.counts().sent, 0);
}

#[test]
fn a_change_elsewhere_leaves_a_measurement_standing() {
    let (mut fixture, mut expected, mut prober) = measuring(Mode::Single);
    expected.accept(Fact::Change(Change::added(route(2, "drop"))), fixture.now);
    let measured = run(&mut fixture, &expected, &mut prober, [true, true]);
    assert!(measured.is_as_expected() && !measured.is_void());
}
