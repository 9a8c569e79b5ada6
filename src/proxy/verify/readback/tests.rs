use std::sync::Arc;

use super::manner::FEW;
use super::*;
use crate::model::{Command, Rule, Xid};
use crate::proxy::event::{Evidence, FaultKind};
use crate::proxy::time::secs;
use crate::proxy::verify::fixture::{Fixture, route, rule};
use crate::wire::{FlowStats, Reply};

/// The requests for rules that have been sent since the last call.
fn asked(fixture: &mut Fixture) -> Vec<(Xid, Filter)> {
    let flows = |output| {
        if let Output::Ask(xid, Message::MultipartRequest(Request::Flow(filter))) = output {
            Some((xid, filter))
        } else {
            None
        }
    };
    fixture.outputs.drain(..).filter_map(flows).collect()
}

/// Starts a read, and answers it with these rules and their counters, one to a part.
fn read(
    fixture: &mut Fixture,
    reader: &mut Reader,
    expected: &mut Expected,
    listed: &[(&Arc<Rule>, u64)],
) -> Listing {
    fixture.now += secs(3);
    fixture.call(|env, out| reader.tend(expected, env, out));
    let xid = asked(fixture)[0].0;
    let stats = |&(rule, packets): &(&Arc<Rule>, u64)| {
        vec![FlowStats { rule: Rule::clone(rule), duration: Time::ZERO, packets, bytes: 0 }]
    };
    for (part, more) in listed.iter().map(|entry| (stats(entry), true)).chain([(Vec::new(), false)]) {
        let bytes = Message::MultipartReply { reply: Reply::Flow(part), more }.to_bytes(xid);
        reader.push_answer(Frame::all(&bytes).next().unwrap(), fixture.now);
    }
    fixture.call(|env, out| reader.take_answers(expected, env, out));
    let Some(Read::Listed(listing)) = reader.poll_ended() else { panic!("the read did not end") };
    *listing
}

/// What is wrong with a switch that was sent some rules and lists others, and how many differences are explained.
fn judged(sent: &[&Arc<Rule>], listed: &[&Arc<Rule>]) -> (Vec<FaultKind>, usize) {
    let (mut fixture, mut expected) = Fixture::holding(sent);
    let listed: Vec<_> = listed.iter().map(|&rule| (rule, 0)).collect();
    let listing = read(&mut fixture, &mut Reader::default(), &mut expected, &listed);
    let (facts, differences) = compare::explain(&listing, &expected, fixture.now);
    (compare::findings(differences).iter().map(|finding| finding.kind).collect(), facts.len())
}

#[test]
fn each_kind_of_difference_is_one_finding() {
    let (sent, moved) = (route(1, "output:1"), rule("priority=5,ip,nw_dst=10.0.0.1,actions=output:1"));
    assert_eq!(judged(&[&sent], &[&sent]), (vec![], 0));
    assert_eq!(judged(&[&sent], &[]), (vec![FaultKind::Missing], 0));
    assert_eq!(judged(&[], &[&sent]), (vec![FaultKind::Unexpected], 0));
    assert_eq!(judged(&[&sent], &[&route(1, "drop")]), (vec![FaultKind::Action], 0));
    assert_eq!(judged(&[&sent], &[&moved]), (vec![FaultKind::Priority], 0));
}

#[test]
fn a_timeout_or_another_max_len_is_no_finding() {
    assert_eq!(judged(&[&rule("hard_timeout=2,actions=drop")], &[]), (vec![], 1));
    assert_eq!(judged(&[&rule("hard_timeout=20,actions=drop")], &[]), (vec![FaultKind::Missing], 0));
    assert_eq!(judged(&[&route(1, "CONTROLLER:96")], &[&route(1, "CONTROLLER:128")]), (vec![], 0));
}

#[test]
fn a_rule_with_a_pending_change_may_be_listed_either_way() {
    let (mut fixture, mut expected) = Fixture::holding(&[]);
    let transition =
        fixture.request(Command::Add, &route(1, "drop"), &mut expected).1.remove(0).transition.unwrap();
    expected.await_transition(transition, fixture.now);
    let listing = read(&mut fixture, &mut Reader::default(), &mut expected, &[]);
    assert!(compare::explain(&listing, &expected, fixture.now).1.missing.is_empty());
}

#[test]
fn a_counter_that_rises_is_evidence_and_one_that_ignores_its_probe_is_a_stall() {
    let rule = route(1, "output:1");
    let ((mut fixture, mut expected), mut reader) = (Fixture::holding(&[&rule]), Reader::default());
    for (packets, evidence, stalls) in [(0, Evidence::Readback, 1), (1, Evidence::Counter, 0)] {
        expected.records_mut().expect_probe(&rule, Time::ZERO);
        let listing = read(&mut fixture, &mut reader, &mut expected, &[(&rule, packets)]);
        assert_eq!(
            (expected.records().get(&rule).unwrap().evidence(), listing.stalled.len()),
            (evidence, stalls)
        );
    }
}

#[test]
fn a_resync_makes_the_shadow_what_is_listed() {
    let [kept, gone, new] = [1, 2, 3].map(|host| route(host, "drop"));
    let ((mut fixture, mut expected), mut reader) = (Fixture::holding(&[&kept, &gone]), Reader::default());
    expected.lose_track();
    let listing = read(&mut fixture, &mut reader, &mut expected, &[(&kept, 0), (&new, 0)]);
    reader.begin_resync(listing, None, &expected, fixture.now);
    while let Some(fact) = reader.next_fact(&expected, fixture.now) {
        expected.accept(fact, fixture.now);
    }
    assert_eq!(expected.shadow().sorted(), [&kept, &new]);
    assert!(!reader.is_busy());
}

#[test]
fn a_few_changes_are_asked_for_one_by_one_and_many_all_at_once() {
    for (changes, requests) in [(FEW, FEW), (FEW + 1, 1)] {
        let ((mut fixture, mut expected), mut reader) = (Fixture::holding(&[]), Reader::default());
        reader.confirm((0..changes).map(|host| Subject::of(&route(host as u8, "drop"))).collect(), true);
        fixture.call(|env, out| reader.tend(&mut expected, env, out));
        assert_eq!(asked(&mut fixture).len(), requests);
    }
}

#[test]
fn only_a_resync_that_goes_unanswered_is_a_setback() {
    for (is_resync, setback) in [(false, None), (true, Some(Setback::Unreadable))] {
        let ((mut fixture, mut expected), mut reader) = (Fixture::holding(&[]), Reader::default());
        if is_resync {
            expected.lose_track();
        }
        fixture.now = fixture.call(|env, out| reader.tend(&mut expected, env, out)).unwrap();
        fixture.call(|env, out| reader.tend(&mut expected, env, out));
        assert!(matches!(reader.poll_ended(), Some(Read::Failed(_))));
        assert_eq!(fixture.setback, setback);
    }
}
