use super::observed::Observation;
use super::*;
use crate::model::{Change, Command, Header, PortNo, Rule};
use crate::packet;
use crate::probe::Sighting;
use crate::proxy::event::Event;
use crate::proxy::time::{ms, secs};
use crate::proxy::verify::fixture::{Fixture, probe, route, rule};
use crate::proxy::verify::outbox::Output;
use crate::proxy::verify::predict::predict;
use crate::wire::Message;

/// Blames the failure of the first of some probes, each given with whether it came back unchanged.
fn blamed(rules: &[&Arc<Rule>], probes: &[(Header, bool)]) -> Blame {
    let (mut fixture, expected) = Fixture::holding(rules);
    fixture.call(|env, _| {
        let observe = |(header, came_back): &(Header, bool)| {
            let copy =
                Sighting { port: PortNo::CONTROLLER, header: packet::visible(&header.clone().frame_only()) };
            let prediction = predict(header, &Aim::Diagnose, &expected, env).unwrap();
            Observation { prediction, seen: came_back.then_some(copy).into_iter().collect(), samples: 9 }
        };
        let symptom = Symptom::new(Packed::new(&probes[0].0), None, env.now);
        let observations = probes.iter().map(observe).collect();
        let case = Case { symptom, observations, takers: Vec::new(), counts: None };
        blame::blame(&case, &FxHashSet::default(), &expected, env)
    })
}

fn fault(blame: Blame) -> Option<(FaultKind, Arc<Rule>)> {
    if let Blame::Fault(finding, ..) = blame { Some((finding.kind, finding.rule)) } else { None }
}

#[test]
fn other_probes_tell_which_of_the_rules_on_the_way_is_missing() {
    let first = rule("ip,actions=goto_table:1");
    let [one, two] = [1, 2].map(|host| rule(&format!("table=1,ip,nw_dst=10.0.0.{host},actions=CONTROLLER")));
    let rules = [&first, &one, &two];
    assert!(matches!(blamed(&rules, &[(probe(1), true)]), Blame::Nothing));
    assert!(matches!(blamed(&rules, &[(probe(1), false)]), Blame::NeedsCounters(_)));
    assert_eq!(
        fault(blamed(&rules, &[(probe(1), false), (probe(2), true)])),
        Some((FaultKind::Missing, Arc::clone(&one)))
    );
}

#[test]
fn an_action_is_blamed_only_where_no_loss_explains_the_probe() {
    let (upper, lower) = (route(1, "CONTROLLER"), rule("priority=1,actions=CONTROLLER"));
    let fault = |rules: &[&Arc<Rule>]| fault(blamed(rules, &[(probe(1), false)]));
    assert_eq!(fault(&[&upper]), Some((FaultKind::Missing, Arc::clone(&upper))));
    assert_eq!(fault(&[&upper, &lower]), Some((FaultKind::Action, Arc::clone(&upper))));
}

/// Judges a listing that lacks these rules, and returns what was logged.
fn lacking(
    rules: &[&Arc<Rule>],
    faults: &mut Faults,
    fixture: &mut Fixture,
    expected: &mut Expected,
) -> Vec<Event> {
    let missing = |&rule: &&Arc<Rule>| {
        Finding::new(
            FaultKind::Missing,
            Arc::clone(rule),
            vec![Change::removed(Arc::clone(rule))],
            String::new(),
            String::new(),
        )
    };
    let listing = Listing { started: fixture.now, ..Listing::default() };
    fixture.call(|env, out| {
        faults.judge_listing(
            rules.iter().map(missing).collect(),
            &listing,
            &Plans::default(),
            expected,
            env,
            out,
        )
    });
    fixture.take_events()
}

#[test]
fn a_difference_is_raised_once_when_it_repeats_and_its_end_has_to_be_confirmed() {
    let lost = route(1, "drop");
    let ((mut fixture, mut expected), mut faults) = (Fixture::holding(&[&lost]), Faults::default());
    let mut list = |rules: &[&Arc<Rule>]| lacking(rules, &mut faults, &mut fixture, &mut expected);
    assert_eq!((list(&[&lost]), list(&[])), (vec![], vec![]));
    assert_eq!(list(&[&lost]), []);
    assert!(matches!(list(&[&lost])[..], [Event::Fault(_)]));
    assert_eq!((list(&[&lost]), list(&[&lost])), (vec![], vec![]));
    assert!(matches!(list(&[])[..], [Event::FaultCleared(_)]));
    assert!(
        fixture
            .notices
            .iter()
            .any(|notice| matches!(notice, Notice::Restored(change) if change.before == [Version::Absent]))
    );
    assert_eq!(expected.rules().len(), 1);
}

#[test]
fn differences_that_keep_changing_hold_back_one_that_stays_only_for_a_while() {
    let rules: Vec<_> = (0..=timing::LOOKS + 1).map(|host| route(host, "drop")).collect();
    let ((mut fixture, mut expected), mut faults) =
        (Fixture::holding(&rules.iter().collect::<Vec<_>>()), Faults::default());
    let raised = |other| lacking(&[&rules[0], other], &mut faults, &mut fixture, &mut expected).len();
    assert_eq!(rules[1..].iter().map(raised).collect::<Vec<_>>(), [0, 0, 0, 0, 0, 0, 0, 0, 1]);
}

#[test]
fn a_missing_rule_is_no_fault_once_the_controller_deletes_it() {
    let lost = route(1, "drop");
    let ((mut fixture, mut expected), mut faults) = (Fixture::holding(&[&lost]), Faults::default());
    (0..2).for_each(|_| _ = lacking(&[&lost], &mut faults, &mut fixture, &mut expected));
    let transition =
        fixture.request(Command::DeleteStrict, &lost, &mut expected).1.remove(0).transition.unwrap();
    assert!(fixture.call(|_, out| faults.note_change(&transition, &mut expected, out)));
    assert!(faults.list().is_empty() && !expected.faults().is_open(&transition.subject));
}

#[test]
fn repairs_back_off_and_keep_the_end_of_a_hard_timeout() {
    let lost = rule("hard_timeout=60,ip,actions=drop");
    let ((mut fixture, mut expected), mut faults) = (Fixture::holding(&[&lost]), Faults::default());
    fixture.settings.repair = true;
    fixture.request(Command::Add, &lost, &mut expected);
    (0..2).for_each(|_| _ = lacking(&[&lost], &mut faults, &mut fixture, &mut expected));
    let end = fixture.now + secs(10);
    while fixture.now < end {
        fixture.call(|env, out| {
            faults.tend_open(&mut expected, &mut Prober::default(), &mut Reader::default(), env, out)
        });
        fixture.now += ms(250);
    }
    let timeout = |output: &Output| {
        if let Output::Send(_, Message::FlowMod(request)) = output {
            Some(request.rule.hard_timeout)
        } else {
            None
        }
    };
    assert_eq!(fixture.outputs.iter().filter_map(timeout).collect::<Vec<_>>(), [60, 59, 57, 53]);
}

#[test]
fn a_diagnosis_reads_the_tables_before_it_sends_any_probe() {
    let suspect = route(1, "CONTROLLER");
    let ((mut fixture, mut expected), mut faults) = (Fixture::holding(&[&suspect]), Faults::default());
    let (mut prober, mut reader) = (Prober::default(), Reader::default());
    faults.report(Symptom::new(Packed::new(&probe(1)), Some(Arc::clone(&suspect)), fixture.now));
    for has_read in [false, true] {
        fixture.call(|env, out| {
            faults.diagnose(&Plans::default(), &mut expected, &mut prober, &mut reader, env, out)
        });
        assert_eq!(prober.under_way() > 0, has_read);
        lacking(&[], &mut faults, &mut fixture, &mut expected);
    }
}
