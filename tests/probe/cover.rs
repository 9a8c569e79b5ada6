//! Covering packets: each is sound and harmless, and between them they show every fault of one bit.

use std::sync::Arc;

use fastrand::Rng;
use flowproof::model::{Change, Field, Header, PortNo, Rule, Ruleset};
use flowproof::packet;
use flowproof::probe::{Caps, Case, Cover, Engine, Facet, Order, Site, Stage};

use crate::live::{Trial, engine, plans, random_site};
use crate::one_bit::{KINDS, Planted};
use crate::small::Generator;
use crate::{ruleset, seeds, site};

const STAGES: [Stage; 3] = [Stage::Members, Stage::NearMisses, Stage::Random];

fn cover(engine: &mut Engine, rule: &Arc<Rule>, stage: Stage) -> Cover {
    let plan = engine.plan(rule);
    let (has_probe, base) = (plan.probe.is_ok(), plan.probe.ok().or(plan.counter));
    let order = Order { rule: Arc::clone(rule), stage, base, has_probe, seed: 1 };
    std::iter::repeat_with(|| engine.cover(&order, &mut 0)).flatten().next().unwrap()
}

fn packets(engine: &mut Engine, rule: &Arc<Rule>) -> Vec<Header> {
    STAGES.into_iter().flat_map(|stage| cover(engine, rule, stage).cases).map(|case| case.packet).collect()
}

#[test]
fn every_packet_may_be_sent_and_shows_what_it_is_for() {
    let (mut members, mut near_misses) = (0, 0);
    for seed in seeds(40) {
        let mut generator = Generator::new(seed);
        let (rules, site) = (generator.ruleset(), random_site(&mut generator.rng));
        let mut engine = engine(&rules, &site);
        for (rule, stage) in plans(&mut engine).keys().flat_map(|rule| STAGES.map(|stage| (&rule.0, stage))) {
            for Case { packet, flipped } in cover(&mut engine, rule, stage).cases {
                let fault = flipped
                    .map_or(Change::removed(Arc::clone(rule)), |bit| Change::added(bit.flipped_in(rule)));
                let context = format!("seed {seed}: {rule:?}: {flipped:?}: {packet:?}");
                assert!(Trial::new(&rules, &site, vec![fault]).proves(&packet).is_some(), "{context}");
                let frame = packet::build(&packet, b"marker").expect(&context);
                assert_eq!(packet::parse(&frame).unwrap().0, packet.clone().frame_only(), "{context}");
                *if flipped.is_some() { &mut near_misses } else { &mut members } += 1;
            }
        }
    }
    assert!(members > 1000 && near_misses > 1000, "{members} members, {near_misses} near misses");
}

const ROUTER: &str = "
    priority=9,in_port=1,actions=goto_table:1
    priority=9,in_port=2,actions=goto_table:1
    priority=9,in_port=9,vlan_tci=0,actions=push_vlan:0x8100,set_field:4196->vlan_vid,goto_table:1
    table=1,priority=30,tcp,nw_dst=10.1.0.0/16,tp_dst=22,actions=drop
    table=1,priority=20,ip,nw_dst=10.1.2.0/24,actions=output:3
    table=1,priority=10,ip,nw_dst=10.1.0.0/16,actions=dec_ttl,output:4
    table=1,priority=5,dl_vlan=100,dl_dst=02:00:00:00:00:07,actions=pop_vlan,output:3
    table=1,priority=0,actions=CONTROLLER";

fn linked() -> Site {
    site::site([1, 2, 3, 4, 9].map(PortNo), &[1, 2, 3, 4].map(PortNo))
}

fn assert_shows_faults_of_one_bit(rules: &Ruleset, caps: Caps) {
    let (site, mut rng, mut shown) = (linked(), Rng::with_seed(1), 0);
    let mut engine = engine(rules, &site);
    engine.set_caps(caps);
    for rule in rules.rules() {
        let packets = packets(&mut engine, rule);
        for fault in KINDS.repeat(60).into_iter().filter_map(|kind| Planted::random(rule, kind, &mut rng)) {
            // A switch may drop a frame from a group address whatever its rules say, so no cover has one.
            if (fault.field, fault.bit) != (Field::EthSrc, 40) && fault.can_be_shown(&engine) {
                let trial = Trial::new(
                    rules,
                    &site,
                    vec![Change::removed(Arc::clone(rule)), Change::added(fault.corrupt())],
                );
                assert!(packets.iter().any(|packet| trial.proves(packet).is_some()), "{fault:?}");
                shown += 1;
            }
        }
    }
    assert!(shown > 700, "{shown}");
}

#[test]
fn a_cover_shows_each_fault_of_one_bit_that_any_probe_could() {
    assert_shows_faults_of_one_bit(&ruleset(ROUTER), Caps::LIVE);
}

#[test]
fn so_does_the_search_where_the_sets_are_past_the_cap() {
    assert_shows_faults_of_one_bit(&ruleset(ROUTER), Caps { nodes: 3, ..Caps::LIVE });
}

#[test]
fn coverage_says_what_no_packet_can_show() {
    let rules = ruleset("priority=9,ip,nw_dst=10.1.0.0/24,actions=output:3\npriority=10,udp,actions=drop");
    let (rule, mut engine) = (Arc::clone(rules.sorted()[1]), engine(&rules, &linked()));
    let Cover { cases, aims, is_capped } = cover(&mut engine, &rule, Stage::Members);
    let coverage = aims.coverage(cases.into_iter().map(|case| (case.packet, None, true)));
    let of = |facet| coverage.iter().find(|it| it.facet == facet).map(|it| (it.tried, it.cannot));
    assert_eq!([1, 3].map(|port| of(Facet::Port(PortNo(port)))), [Some((1, 0)), Some((0, 1))]);
    assert_eq!(
        ["tcp", "udp", "arp"].map(|name| of(Facet::Protocol(name))),
        [Some((1, 0)), Some((0, 1)), None]
    );
    assert_eq!((of(Facet::FreeBits(Field::Ipv4Dst)), is_capped), (Some((8, 0)), false));
}

#[test]
fn a_packet_that_a_host_could_answer_has_no_strangers_address() {
    let rules = ruleset(
        "priority=9,ip,nw_dst=10.1.0.0/24,actions=output:3\npriority=1,actions=set_field:0a:00:00:00:00:01->eth_dst,output:9",
    );
    let (rule, mut engine) = (Arc::clone(rules.sorted()[0]), engine(&rules, &linked()));
    let (first, packets) =
        (engine.plan(&rule).probe.unwrap(), cover(&mut engine, &rule, Stage::Members).cases);
    let may_leak: Vec<_> =
        packets.iter().map(|case| &case.packet).filter(|it| it.in_port() != PortNo(9)).collect();
    assert!(may_leak.len() > 3);
    for packet in may_leak {
        let source = packet.get(Field::Ipv4Src);
        let is_ours = source == first.get(Field::Ipv4Src) || source >> 8 == 0xfd_4650;
        assert!(is_ours || packet.has(Field::TcpSrc), "{packet:?}");
        assert_eq!(packet.get(Field::EthSrc) >> 24, 0x02_4650, "{packet:?}");
    }
}
