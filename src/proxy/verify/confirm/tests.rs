use std::sync::Arc;

use super::*;
use crate::model::{Command, Field, Rule, RuleKey};
use crate::proxy::event::{Event, Evidence};
use crate::proxy::planner::Task;
use crate::proxy::subject::Packed;
use crate::proxy::time::{ms, secs};
use crate::proxy::topology;
use crate::proxy::verify::expected::{Method, ReadNo};
use crate::proxy::verify::fixture::{CHANNEL, Fixture, probe, route};
use crate::proxy::verify::notice::Notice;
use crate::proxy::verify::outbox::Output;
use crate::proxy::verify::readback::Purpose;
use crate::wire::Message;

/// A confirmer with the parts beneath it. The test plays the switch and the planner.
struct Rig {
    fixture: Fixture,
    expected: Expected,
    prober: Prober,
    reader: Reader,
    confirmer: Confirmer,
    last: Seq,
}

impl Rig {
    fn holding(rules: &[&Arc<Rule>]) -> Rig {
        let (fixture, expected) = Fixture::holding(rules);
        Rig {
            fixture,
            expected,
            prober: Prober::default(),
            reader: Reader::default(),
            confirmer: Confirmer::default(),
            last: Seq::BEFORE_ALL,
        }
    }

    /// The controller adds a rule and sends a barrier, which the switch answers.
    fn add(&mut self, rule: &Rule) {
        let (seq, mut changed) = self.fixture.request(Command::Add, rule, &mut self.expected);
        self.confirmer.expect_ack(seq, CHANNEL, Xid(5));
        let transition = changed.remove(0).transition.unwrap();
        self.fixture.call(|env, out| {
            self.confirmer.begin(transition, &mut self.expected, &mut self.prober, env, out)
        });
        self.expected.acknowledge(CHANNEL, seq);
        self.last = seq;
    }

    fn tend(&mut self) {
        let Rig { expected, prober, reader, confirmer, .. } = self;
        self.fixture.call(|env, out| {
            while prober.time_out_one(expected, env, out) {}
            while let Some(measured) = prober.poll_ended() {
                confirmer.take_measured(&measured, expected, prober, env, out);
            }
            confirmer.tend_probes(&Plans::default(), expected, prober, env, out);
            confirmer.tend_fallback(expected, prober, reader, env, out);
            confirmer.tend_sentinel(expected, prober, env, out);
            prober.send_urgent(expected, env, out);
            confirmer.send_acks(expected, out);
        });
    }

    /// Answers the query that is out with the probe to this host, or with none.
    fn answer(&mut self, host: Option<u8>) {
        self.tend();
        let Some(Task::Answer { id, .. }) = self.fixture.queries.pop() else { panic!("nothing was asked") };
        let answer =
            Answer { query: id, probe: host.map(|host| Packed::new(&probe(host))), counter_probe: None };
        self.fixture.call(|env, out| {
            self.confirmer.take_answer(answer, &mut self.expected, &mut self.prober, env, out)
        });
        self.tend();
    }

    fn return_probes(&mut self) {
        for arrival in self.fixture.take_frames().0 {
            self.fixture.call(|env, out| self.prober.arrival(arrival, &self.expected, env, out));
        }
        self.tend();
    }

    /// Returns the sentinel's last probe, with the `nth` serial number that it was given written into it.
    fn return_sentinel(&mut self, nth: u32) {
        let given = self.fixture.outputs.iter().find_map(|output| match *output {
            Output::Links(topology::Request::Sentinel(serial)) => Some(serial),
            _ => None,
        });
        let serial = given.unwrap().wrapping_add(nth - 1);
        let arrival = self.fixture.take_frames().1.pop().unwrap();
        let header = arrival.header.clone().with(Field::EthDst, 0x0246 << 32 | u64::from(serial));
        let arrival = Arrival { header, ..arrival };
        self.fixture.call(|env, out| self.confirmer.sentinel_arrival(&arrival, &mut self.prober, env, out));
        self.fixture.now += ms(1);
        self.tend();
    }

    fn list(&mut self, rule: &Arc<Rule>) {
        let listing = Listing {
            number: ReadNo::default().next(),
            purpose: Purpose::ConfirmFew,
            started: self.fixture.now,
            ..Listing::default()
        };
        self.expected.records_mut().note_listed(&RuleKey::of(rule), listing.number, |_| true);
        self.confirmer.take_listing(Some(&listing), &self.expected, self.fixture.now);
        self.tend();
    }

    fn standing(&mut self) -> Standing {
        self.fixture.call(|env, out| {
            self.confirmer.standing(
                Seq::BEFORE_ALL,
                self.last,
                (&self.expected, &self.prober, &self.reader),
                env,
                out,
            )
        })
    }

    fn stage(&self) -> Option<Stage> {
        let (id, _) = self.expected.pending().iter().next()?;
        self.confirmer.tracker.attempts().state(id).map(State::stage)
    }

    /// The acknowledgements so far: whether each was confirmed, and its evidence.
    fn acks(&self) -> Vec<(bool, Evidence)> {
        let read = |output: &Output| match output {
            Output::ToController(_, _, Message::Experimenter { data, .. }) => {
                Some((data[0] == 1, Evidence::ALL[usize::from(data[1])]))
            }
            _ => None,
        };
        self.fixture.outputs.iter().filter_map(read).collect()
    }
}

#[test]
fn a_change_is_confirmed_when_its_probe_comes_back_and_not_before() {
    let mut rig = Rig::holding(&[]);
    rig.add(&route(1, "CONTROLLER"));
    assert_eq!(rig.stage(), Some(Stage::Queued));
    rig.answer(Some(1));
    assert_eq!(rig.stage(), Some(Stage::Probing));
    assert!(matches!(rig.standing(), Standing::Waiting { .. }) && rig.acks().is_empty());
    rig.return_probes();
    assert_eq!((rig.standing(), rig.acks()), (Standing::Confirmed, vec![(true, Evidence::Pipeline)]));
    assert!(matches!(rig.fixture.notices[..], [Notice::Confirmed(..)]));
}

#[test]
fn a_probe_for_an_earlier_version_confirms_nothing() {
    let mut rig = Rig::holding(&[]);
    rig.add(&route(1, "CONTROLLER"));
    rig.answer(Some(1));
    rig.add(&route(1, "drop"));
    rig.return_probes();
    assert!(matches!(rig.standing(), Standing::Waiting { .. }));
    assert_eq!(rig.prober.under_way(), 0);
}

#[test]
fn a_change_that_never_shows_fails_at_the_deadline_and_leaves_a_symptom() {
    let mut rig = Rig::holding(&[]);
    rig.add(&route(1, "CONTROLLER"));
    rig.answer(Some(1));
    rig.fixture.now += secs(3);
    rig.tend();
    let reason = "the rule table=0,priority=9,ip,nw_dst=10.0.0.1 was not seen to take effect";
    assert_eq!(
        (rig.standing(), rig.acks()),
        (Standing::Failed(reason.into()), vec![(false, Evidence::None)])
    );
    assert!(matches!(rig.fixture.notices[..], [Notice::Symptom(_), Notice::Unconfirmed(..)]));

    // The same rule again is no change to the shadow, but the switch has still not been seen to hold it.
    rig.add(&route(1, "CONTROLLER"));
    assert_eq!(rig.stage(), Some(Stage::Queued));
}

#[test]
fn a_change_without_a_probe_needs_both_the_listing_and_the_sentinels_new_number() {
    let (mut rig, rule) = (Rig::holding(&[]), route(1, "output:2"));
    rig.add(&rule);
    rig.answer(None);
    rig.list(&rule);
    rig.return_sentinel(1);
    assert_eq!(rig.stage(), Some(Stage::Unprobeable));
    rig.return_sentinel(2);
    assert_eq!((rig.standing(), rig.acks()), (Standing::Confirmed, vec![(true, Evidence::Readback)]));
}

#[test]
fn after_a_change_and_its_undoing_a_probe_is_tried_only_once_the_sentinel_has_vouched() {
    let rule = route(1, "CONTROLLER");
    let mut rig = Rig::holding(&[&rule]);
    rig.add(&route(1, "drop"));
    rig.add(&rule);
    rig.tend();
    assert!(rig.stage() == Some(Stage::Unprobeable) && rig.fixture.queries.is_empty());
    rig.list(&rule);
    rig.return_sentinel(1);
    assert_eq!(
        rig.expected.pending().iter().next().unwrap().1.method(),
        Method::OneByOne(Evidence::Readback)
    );
    rig.answer(Some(1));
    rig.return_probes();
    assert_eq!(rig.standing(), Standing::Confirmed);
}

#[test]
fn a_sentinel_that_never_comes_back_is_given_up_on_with_one_warning() {
    let (mut rig, rule) = (Rig::holding(&[]), route(1, "output:2"));
    rig.add(&rule);
    rig.answer(None);
    rig.list(&rule);
    rig.fixture.now += ms(1500);
    (0..3).for_each(|_| rig.tend());
    assert_eq!(rig.standing(), Standing::Confirmed);
    assert!(matches!(rig.fixture.take_events()[..], [Event::Warning { code: "no_sentinel", .. }]));
}
