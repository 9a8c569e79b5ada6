use super::*;
use crate::proxy::time::{ms, secs};
use crate::proxy::verify::fixture::{CHANNEL, Fixture, route, rule};
use crate::proxy::verify::timing;

/// Shadows a request, and makes its one change pending.
fn change(
    fixture: &mut Fixture,
    expected: &mut Expected,
    command: Command,
    rule: &Rule,
) -> Option<PendingId> {
    let changed = fixture.request(command, rule, expected).1.pop().unwrap();
    expected.await_transition(changed.transition.unwrap(), fixture.now)
}

#[test]
fn a_refusal_takes_a_request_back_and_applies_the_later_ones_again() {
    let (old, new) = (route(1, "output:1"), route(1, "output:2"));
    let (mut fixture, mut expected) = Fixture::holding(&[&old]);
    let (deletion, _) = fixture.request(Command::DeleteStrict, &old, &mut expected);
    assert!(fixture.request(Command::ModifyStrict, &new, &mut expected).1.is_empty());

    let changed = expected.refuse(deletion, fixture.now);
    assert_eq!(changed.len(), 1);
    assert_eq!(expected.shadow().get(&old).unwrap().instructions, new.instructions);
    assert_eq!(expected.records().len(), 1);
}

#[test]
fn a_request_that_is_refused_in_the_backlog_never_reaches_the_shadow() {
    let (mut fixture, mut expected) = Fixture::holding(&[]);
    let seq = fixture.enqueue(Command::Add, &rule("table=3,actions=drop"), &mut expected);
    assert!(!expected.is_certain());
    assert_eq!(expected.backlog().len(), 1);
    assert!(expected.refuse_unshadowed(seq));
    assert!(expected.work_off_one(&Demands::default(), fixture.now).is_none());
    assert!(expected.is_certain() && expected.shadow().is_empty());
    assert_eq!(expected.backlog().bytes(), 0);
}

#[test]
fn a_burst_waits_for_a_lull_unless_a_barrier_waits_for_it() {
    let (mut fixture, mut expected) = Fixture::holding(&[]);
    fixture.enqueue(Command::Add, &route(0, "drop"), &mut expected);
    assert_eq!(expected.backlog().due(|_| false, fixture.now), Some(fixture.now));
    (1..100).for_each(|host| _ = fixture.enqueue(Command::Add, &route(host, "drop"), &mut expected));
    assert_eq!(expected.backlog().due(|_| false, fixture.now), Some(fixture.now + timing::BURST_LULL));
    assert_eq!(expected.backlog().due(|_| true, fixture.now), Some(fixture.now));
}

#[test]
fn a_channel_that_closes_with_a_request_unanswered_calls_for_a_resync() {
    for is_answered in [true, false] {
        let (mut fixture, mut expected) = Fixture::holding(&[]);
        let (seq, _) = fixture.request(Command::Add, &route(1, "drop"), &mut expected);
        if is_answered {
            expected.acknowledge(CHANNEL, seq);
        }
        assert_eq!(expected.is_acked(seq), is_answered);
        expected.channel_closed(CHANNEL);
        assert_eq!(expected.wants_resync(), !is_answered);
    }
}

#[test]
fn an_entry_has_one_pending_change_which_is_ambiguous_once_it_returns_to_a_version() {
    let [a, b, c] = ["output:1", "output:2", "drop"].map(|actions| route(1, actions));
    let (mut fixture, mut expected) = Fixture::holding(&[&a]);
    let id = change(&mut fixture, &mut expected, Command::Add, &b).unwrap();
    assert_eq!(change(&mut fixture, &mut expected, Command::Add, &c), Some(id));
    let pending = expected.pending().get(id).unwrap();
    assert_eq!((pending.older().len(), pending.method()), (2, Method::AtOnce));

    assert_eq!(change(&mut fixture, &mut expected, Command::Add, &a), Some(id));
    let pending = expected.pending().get(id).unwrap();
    assert_eq!(
        (pending.older(), pending.method()),
        (&[Version::Rule(b), Version::Rule(c)][..], Method::Ambiguous)
    );
}

#[test]
fn a_rule_that_is_sent_again_is_pending_only_if_it_may_have_expired() {
    let timed = rule("hard_timeout=10,ip,actions=drop");
    for (wait, is_pending) in [(secs(5), false), (ms(9500), true)] {
        let (mut fixture, mut expected) = Fixture::holding(&[&timed]);
        fixture.now += wait;
        assert_eq!(change(&mut fixture, &mut expected, Command::Add, &timed).is_some(), is_pending);
        assert!(!expected.records().may_have_expired(&timed, fixture.now + secs(8)));
    }
}

#[test]
fn a_fault_is_expected_until_the_controller_changes_its_rule() {
    let lost = route(1, "output:1");
    let (mut fixture, mut expected) = Fixture::holding(&[&lost]);
    let (fault, before) = (Subject::of(&lost), expected.epoch());
    expected.open_fault(fault.clone(), vec![Change::removed(Arc::clone(&lost))]);
    assert!(expected.rules().is_empty() && expected.shadow().len() == 1 && expected.epoch() != before);
    assert_eq!(expected.records().get(&lost).unwrap().evidence(), Evidence::None);

    // Sending it again changes nothing in the shadow, but the switch has to go from not holding it.
    let id = change(&mut fixture, &mut expected, Command::Add, &lost).unwrap();
    assert!(expected.pending().get(id).unwrap().is_addition());
    assert!(expected.rules().len() == 1 && expected.faults().is_open(&fault));
}

#[test]
fn weaker_evidence_does_not_replace_a_probes_and_new_instructions_lose_it() {
    let rule = route(1, "output:1");
    let (mut fixture, mut expected) = Fixture::holding(&[&rule]);
    expected.records_mut().credit(&rule, Evidence::Wire, fixture.now);
    expected.records_mut().credit(&rule, Evidence::Counter, fixture.now);
    assert_eq!(expected.records().counts(), [0, 0, 0, 0, 1]);
    fixture.request(Command::ModifyStrict, &route(1, "output:2"), &mut expected);
    assert_eq!(expected.records().counts(), [1, 0, 0, 0, 0]);
}

#[test]
fn the_planner_is_told_only_an_entrys_last_version() {
    let (mut fixture, mut expected) = Fixture::holding(&[]);
    expected.take_update();
    fixture.request(Command::Add, &route(1, "output:1"), &mut expected);
    fixture.request(Command::DeleteStrict, &route(1, "output:1"), &mut expected);
    let Some(Task::Update { surroundings: None, versions }) = expected.take_update() else {
        panic!("no update")
    };
    assert_eq!(versions, [(Subject::of(&route(1, "drop")), Version::Absent)]);
    assert!(expected.take_update().is_none());
}
