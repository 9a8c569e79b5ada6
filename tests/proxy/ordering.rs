//! Barriers on Open vSwitch: its cache is awaited, and changes go ahead only where they cannot overtake.

use std::time::Duration;

use flowproof::model::{Command, Field, PortNo, Rule, Xid};
use flowproof::proxy::{Assurance, FaultKind, Settings};
use flowproof::sim::{Fault, Make, Network, Profile, Visibility};
use flowproof::wire::{Message, PacketOut};

use crate::checks::{HOST, among_honest, honest, traffic, triangle};
use crate::testbed::{Testbed, ms, routes, rule, secs};

pub fn revising(time: Duration) -> Make {
    Make::open_vswitch().with(|habits| habits.revision_time = Some(time))
}

/// How many of the hosts' flows the cache has yet to revise.
pub fn stale_flows(bed: &Testbed) -> usize {
    let flows = bed.network.switch(0).stale_flows();
    flows.iter().filter(|flow| flow.get(Field::EthSrc) == 0x0a00_0000_0001).count()
}

/// Turns 50 cached flows to and fro. Returns how many replies left one stale, and the median time to a reply.
fn turn_flows(bed: &mut Testbed, ports: [u32; 2], after_another: bool) -> (usize, Duration) {
    bed.install(0, &routes(0..1, ports[0]));
    let flows =
        (0..50).map(|port| traffic(&rule(&format!("udp,nw_dst=10.0.0.1,tp_src={port},actions=drop"))));
    bed.network.stream((0, HOST), flows.collect(), ms(2));
    bed.run(secs(5));
    let (mut stale, mut times) = (0, Vec::new());
    for trial in 1..=20 {
        bed.run(ms(300 + 7 * trial));
        if after_another {
            bed.controller(0).add(&routes(trial as u32..trial as u32 + 1, 2)[0]);
            bed.run(ms(1));
        }
        times.push(bed.install(0, &routes(0..1, ports[trial as usize % 2])));
        stale += usize::from(stale_flows(bed) > 0);
    }
    times.sort();
    (stale, times[10])
}

#[test]
fn no_cached_flow_is_stale_at_a_reply_unless_the_wait_is_turned_off() {
    for (time, after_another) in [(1, false), (4, true), (40, false), (40, true), (300, true)] {
        let stale = |choice| {
            let choose = |it: &mut Settings| it.barriers.await_cache_choice = choice;
            let mut bed = Testbed::ring_with(among_honest(revising(ms(time))), choose);
            let (stale, _) = turn_flows(&mut bed, [2, 3], after_another);
            assert_eq!(bed.unconfirmed() + bed.warnings().len(), 0, "{}", bed.log());
            stale
        };
        assert_eq!([None, Some(true)].map(stale), [0, 0], "{time} ms");
        assert!(time < 4 || stale(Some(false)) > 0, "{time} ms");
    }
}

#[test]
fn an_idle_switch_is_answered_for_after_two_passes() {
    let mut bed = Testbed::ring(among_honest(revising(ms(1) / 10)));
    let (stale, median) = turn_flows(&mut bed, [2, 3], false);
    assert!(stale == 0 && (ms(5)..ms(8)).contains(&median), "{stale} {median:?}");
}

#[test]
fn a_lone_switch_gets_a_fixed_time_for_its_cache() {
    let mut bed = Testbed::ring([revising(ms(40))]);
    assert_eq!(turn_flows(&mut bed, [2, 3], true).0, 0);
}

/// Sends each rule with a barrier behind it, and waits for none of the replies.
fn pipeline(bed: &mut Testbed, rules: &[Rule]) -> Vec<Xid> {
    let mut send = |rule| {
        bed.controller(0).add(rule);
        bed.controller(0).barrier()
    };
    rules.iter().map(&mut send).collect()
}

#[test]
fn one_wait_serves_many_barriers_and_each_is_answered_in_its_turn() {
    let (mut bed, rules) = (Testbed::ring(among_honest(revising(ms(20)))), routes(0..500, 2));
    let (xids, start) = (pipeline(&mut bed, &rules), bed.now());
    let is_done = bed.run_until(secs(1), |bed| {
        let answered = bed.controller(0).inbox.len();
        assert!(answered == 0 || bed.forwards(0, &rules[answered - 1]));
        answered == rules.len()
    });
    assert!(is_done && bed.now() - start < ms(250), "{:?}", bed.now() - start);
    assert_eq!(bed.controller(0).inbox.iter().map(|it| it.xid).collect::<Vec<_>>(), xids);
    bed.assert_quiet();
}

#[test]
fn nothing_overtakes_on_an_open_vswitch_that_has_only_just_begun_to_reorder() {
    let mut bed = Testbed::ring(among_honest(revising(ms(1))));
    pipeline(&mut bed, &routes(100..200, 2));
    bed.run(secs(1));
    bed.switch(0).profile = Profile::reordering();
    let rules = routes(0..10, 2);
    pipeline(&mut bed, &rules);
    let is_overtaken =
        |bed: &mut Testbed| rules.windows(2).any(|two| bed.forwards(0, &two[1]) && !bed.forwards(0, &two[0]));
    assert!(!bed.run_until(secs(10), is_overtaken) && bed.controller(0).inbox.len() == 110);
    bed.assert_quiet();
}

#[test]
fn errors_answers_and_packets_keep_their_place_among_the_barriers() {
    let mut bed = Testbed::ring(among_honest(revising(ms(20))));
    bed.install(1, &routes(0..1, 1));
    let mut xids = pipeline(&mut bed, &routes(0..20, 2));
    xids.push(bed.controller(0).add(&rule("ip,actions=group:9")));
    xids.extend(pipeline(&mut bed, &routes(20..40, 2)));
    let packet = PacketOut::new(HOST, PortNo::TABLE, traffic(&routes(0..1, 2)[0]));
    bed.controller(0).send(&Message::PacketOut(packet));
    xids.push(bed.controller(0).send(&Message::GetConfigRequest));
    assert!(bed.run_until(secs(1), |bed| bed.delivered(1) == 1));
    assert!(bed.controller(0).inbox.len() >= 41);
    bed.run(secs(1));
    assert_eq!(bed.controller(0).inbox.iter().map(|it| it.xid).collect::<Vec<_>>(), xids);
}

#[test]
fn a_change_and_its_undoing_are_awaited_on_a_switch_that_is_late_for_the_first_time() {
    for between in [Command::ModifyStrict, Command::DeleteStrict] {
        let (mut bed, route) = (Testbed::ring(honest()), &routes(0..1, 2)[0]);
        bed.install(0, [route]);
        bed.run(secs(1));
        let undo = |bed: &mut Testbed| {
            bed.controller(0).flow_mod(between, &routes(0..1, 3)[0]);
            bed.controller(0).add(route);
            bed.controller(0).barrier()
        };
        let (xid, start) = (undo(&mut bed), bed.now());
        bed.answer(0, xid);
        assert!(bed.now() - start < ms(20), "a prompt switch took {:?}", bed.now() - start);

        // Only these two changes are late, so the sentinel overtakes them.
        bed.run(secs(1));
        bed.switch(0).profile = Profile { lag: ms(300)..=ms(900), ..Profile::reordering() };
        let (xid, before) = (undo(&mut bed), bed.switch(0).counts().flow_mods);
        bed.run_until(secs(1), |bed| bed.switch(0).counts().flow_mods >= before + 2);
        bed.switch(0).profile.lag = ms(0)..=ms(0);
        assert_eq!(bed.answer(0, xid), Message::BarrierReply);
        assert!(bed.switch(0).is_settled() && bed.forwards(0, route), "{between:?}");
        bed.assert_quiet();
    }
}

#[test]
fn each_reply_is_counted_under_its_weakest_evidence_and_a_bare_word_is_warned_of_once() {
    let counts = |profile| {
        let mut bed = Testbed::ring(triangle(profile));
        bed.install(0, &routes(0..2, 2));
        bed.install(0, routes(2..3, 2).iter().chain(&routes(3..4, 1)));
        let counts = bed.status(0).counters.barriers;
        let levels =
            Assurance::ALL.into_iter().flat_map(|level| vec![level; counts[level as usize] as usize]);
        (levels.collect::<Vec<_>>(), bed.warned("barriers_unproved"))
    };
    assert_eq!(counts(Profile::honest()), (vec![Assurance::Sentinel, Assurance::Wire], 0));
    assert_eq!(counts(Profile { top_priority: 1000, ..Profile::honest() }), (vec![Assurance::Switch; 2], 1));
}

#[test]
fn the_rate_rises_to_what_a_switch_takes_and_stops_at_the_ceiling() {
    let time = |ceiling| {
        let mut bed = Testbed::ring_with(honest(), |settings| settings.barriers.probe_rate = ceiling);
        bed.install(0, &routes(0..3000, 2))
    };
    let (free, capped) = (time(Settings::default().barriers.probe_rate), time(5000));
    assert!(free < ms(200) && capped > ms(580), "{free:?} {capped:?}");
}

#[test]
fn a_switch_that_polices_its_packet_ins_is_not_flooded() {
    let slow = Profile { packet_in_rate: Some(400), ..Profile::honest() };
    let mut bed = Testbed::new(1, Network::ring(1, vec![slow; 3]), Some(Settings::default())).started();
    routes(0..2000, 2).iter().for_each(|rule| _ = bed.controller(0).add(rule));
    bed.controller(0).barrier();
    // Its bucket is full at first, and hides the limit.
    bed.run(secs(1));
    let at_first = bed.switch(1).counts().packet_ins_dropped;
    assert!(bed.run_until(secs(10), |bed| !bed.controller(0).inbox.is_empty()));
    let lost = bed.switch(1).counts().packet_ins_dropped - at_first;
    assert!(lost < 400, "{lost} lost");
    assert_eq!(bed.links_down(), 0, "{}", bed.log());
    bed.assert_quiet();
}

#[test]
fn monitoring_slows_down_during_an_update_and_meanwhile_finds_only_what_the_tables_lose() {
    let (mut bed, rules) = (Testbed::ring(among_honest(revising(ms(1)))), routes(0..300, 2));
    bed.install(0, &rules);
    bed.run(secs(2));
    let mut turns = (2..4).cycle();
    let mut probes_in = |bed: &mut Testbed, steps, is_updating: bool| {
        let before = bed.status(0).counters.probes_sent;
        for _ in 0..steps {
            if is_updating {
                bed.install(1, &routes(0..1, turns.next().unwrap()));
            }
            bed.run(ms(25));
        }
        bed.status(0).counters.probes_sent - before
    };
    let (usual, slowed) = (probes_in(&mut bed, 80, false), probes_in(&mut bed, 80, true));
    assert!(slowed > 0 && 2 * slowed < usual, "{slowed} {usual}");
    bed.assert_quiet();
    bed.inject(0, Fault::Lose(rules[7].clone()), Visibility::Hidden);
    probes_in(&mut bed, 200, true);
    assert!(bed.faults().is_empty(), "a probe to TABLE cannot meet this loss");
    bed.expect_fault(0, FaultKind::Missing, &rules[7]);

    bed.switch(0).profile.software_table = false;
    bed.inject(0, Fault::Lose(rules[9].clone()), Visibility::Hidden);
    probes_in(&mut bed, 400, true);
    assert!(bed.faults().len() == 2 && bed.faults()[1].rule.same_entry(&rules[9]), "{}", bed.log());
}
