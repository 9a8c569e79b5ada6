//! Probes show in no counter that a controller reads.

use std::time::Duration;

use flowproof::model::{Command, Filter, Rule, Xid, flow_flags};
use flowproof::sim::{Make, Profile};
use flowproof::wire::{Message, Reply, Request};

use crate::checks::{HOST, among_honest, traffic};
use crate::testbed::{Testbed, add_group, ms, rule, secs};

/// Switch 0 sends 10.0.0.1 through two tables and a group to switch 1, which gives it to its host.
fn rules() -> [Rule; 5] {
    [
        "priority=9,ip,actions=goto_table:1",
        "table=1,priority=9,ip,nw_dst=10.0.0.1,actions=group:1",
        "table=1,priority=9,ip,nw_dst=10.0.0.2,actions=output:3",
        "table=1,priority=9,ip,nw_dst=10.0.0.3,actions=output:1",
        "table=1,priority=0,actions=CONTROLLER",
    ]
    .map(|text| Rule { flags: flow_flags::SEND_FLOW_REM, ..rule(text) })
}

fn loaded(make: Make) -> Testbed {
    let mut bed = Testbed::ring(among_honest(make));
    bed.controller(0)
        .send(&add_group("group_id=1,type=ff,bucket=watch_port:2,output:2,bucket=watch_port:3,output:3"));
    bed.install(0, &rules());
    bed.install(1, [&rule("in_port=3,ip,nw_dst=10.0.0.1,actions=output:1")]);
    bed
}

/// Every counter of switch 0, as the controller reads it.
#[derive(Clone, Debug, PartialEq)]
struct Reading {
    /// Packets and bytes, in the order of [`rules`].
    flows: Vec<u64>,
    aggregate: Vec<u64>,
    /// For tables 0 and 1.
    lookups: Vec<u64>,
    matched: Vec<u64>,
    group: Vec<u64>,
    /// Ports 1 to 3.
    ports: Vec<u64>,
}

impl Reading {
    fn of(bed: &mut Testbed) -> Self {
        let requests =
            [Request::Flow(Filter::default()), Request::Aggregate(Filter::default()), Request::Table];
        let replies = requests.map(|request| bed.statistics(0, request).remove(0));
        let [Reply::Flow(flows), Reply::Aggregate(sum), Reply::Table(tables)] = replies else {
            panic!("{replies:?}")
        };
        let listed = rules().map(|rule| flows.iter().find(|flow| flow.rule.same_entry(&rule)).unwrap());
        Reading {
            flows: listed.iter().flat_map(|flow| [flow.packets, flow.bytes]).collect(),
            aggregate: vec![sum.packets, sum.bytes],
            lookups: tables[..2].iter().map(|table| table.lookups).collect(),
            matched: tables[..2].iter().map(|table| table.matched).collect(),
            group: bed.group_counters(0, 1),
            ports: (1..=3).flat_map(|port| bed.port_counters(0, port)).collect(),
        }
    }

    /// What the counters are after the host has sent this many frames to 10.0.0.1.
    fn after(packets: u64) -> Self {
        let bytes = packets * traffic(&rules()[1]).len() as u64;
        Reading {
            flows: vec![packets, bytes, packets, bytes, 0, 0, 0, 0, 0, 0],
            aggregate: vec![2 * packets, 2 * bytes],
            lookups: vec![packets; 2],
            matched: vec![packets; 2],
            group: vec![packets, bytes, packets, bytes, 0, 0],
            ports: [[packets, 0, bytes, 0], [0, packets, 0, bytes], [0; 4]].concat(),
        }
    }

    fn all(&self) -> Vec<u64> {
        [&self.flows[..], &self.aggregate, &self.lookups, &self.matched, &self.group, &self.ports].concat()
    }
}

/// Polls the counters while the host sends and for `then` afterwards. Returns the last reading and what was sent.
fn poll_through_traffic(bed: &mut Testbed, then: Duration) -> (Reading, u64) {
    let mut last = Reading::of(bed);
    for (frames, time) in [(vec![traffic(&rules()[1])], secs(2)), (vec![], then)] {
        bed.network.stream((0, HOST), frames, ms(30));
        let end = bed.now() + time;
        while bed.now() < end {
            bed.run(ms(230));
            let next = Reading::of(bed);
            let rises = last.all().into_iter().zip(next.all()).all(|(before, after)| before <= after);
            assert!(rises, "a counter ran backwards, from {last:?} to {next:?}");
            last = next;
        }
    }
    (last, bed.network.host_mut((0, HOST)).unwrap().sent)
}

fn removals(bed: &mut Testbed) -> Vec<(u64, u64)> {
    rules().iter().for_each(|rule| _ = bed.controller(0).flow_mod(Command::DeleteStrict, rule));
    bed.barrier(0);
    bed.run(secs(1));
    let counts = bed.controller(0).inbox.iter().filter_map(|received| match &received.message {
        Message::FlowRemoved(removed) => Some((removed.packets, removed.bytes)),
        _ => None,
    });
    counts.collect()
}

#[test]
fn with_no_traffic_every_counter_stays_at_zero() {
    for make in [Make::honest(), Make::from(Profile::early()), Make::open_vswitch()] {
        let mut bed = loaded(make.clone());
        for _ in 0..15 {
            bed.run(ms(370));
            assert_eq!(Reading::of(&mut bed), Reading::after(0), "at {:?} on {make:?}", bed.now());
        }
        bed.assert_proved(0, &rules()[1..3]);
        assert_eq!(removals(&mut bed), [(0, 0); 5]);
        bed.assert_quiet();
    }
}

#[test]
fn a_rule_that_expires_is_reported_with_none_of_our_packets() {
    for make in [Make::honest(), Make::open_vswitch()] {
        let mut bed = Testbed::ring(among_honest(make));
        let timed = Rule { flags: flow_flags::SEND_FLOW_REM, ..rule("hard_timeout=4,ip,actions=output:2") };
        bed.install(0, [&timed]);
        let removed = bed.answer(0, Xid(0));
        assert!(
            matches!(&removed, Message::FlowRemoved(it) if (it.packets, it.bytes) == (0, 0)),
            "{removed:?}"
        );
    }
}

#[test]
fn prompt_counters_count_real_packets_exactly() {
    let mut bed = loaded(Make::honest());
    bed.run(secs(1));
    let (last, sent) = poll_through_traffic(&mut bed, ms(500));
    assert_eq!((last, bed.delivered(1)), (Reading::after(sent), sent));
    let bytes = Reading::after(sent).flows[1];
    assert_eq!(removals(&mut bed), [(sent, bytes), (sent, bytes), (0, 0), (0, 0), (0, 0)]);
    bed.assert_quiet();
}

#[test]
fn late_counters_come_to_the_exact_count_of_real_packets() {
    let mut bed = loaded(Make::open_vswitch());
    bed.run(secs(1));
    let (last, sent) = poll_through_traffic(&mut bed, secs(6));
    let exact = Reading::after(sent);
    assert_eq!((&last.flows, &last.aggregate), (&exact.flows, &exact.aggregate));
    assert!(last.matched.iter().all(|&matched| matched <= sent), "{last:?}");
    bed.assert_quiet();
    bed.assert_finds_loss(0, &rules()[2]);
}
