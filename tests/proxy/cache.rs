//! Open vSwitch's flow cache: our rules cost it little, and our probes keep nothing stale in it.

use flowproof::formats::ofctl::rule_text;
use flowproof::model::{Field, Rule, ethertype};
use flowproof::proxy::{Evidence, Settings};
use flowproof::sim::Make;
use flowproof::wire::Message;

use crate::checks::{HOST, NEXT, PREVIOUS, traffic};
use crate::testbed::{Testbed, ms, routes, rule, secs};

fn open_vswitches() -> Testbed {
    Testbed::ring(vec![Make::open_vswitch(); 3])
}

/// The one rule of ours that a frame from a host port is compared with.
#[track_caller]
fn discovery_rule(bed: &Testbed) -> Rule {
    let on_link = |rule: &Rule| {
        [NEXT, PREVIOUS].iter().any(|port| rule.matches.exact(Field::InPort) == Some(port.0.into()))
    };
    let is_lldp = |rule: &Rule| rule.matches.exact(Field::EthType) == Some(ethertype::LLDP.into());
    // A cache tells EtherTypes apart anyway, so a rule that looks at nothing else costs hosts nothing.
    let is_free = |rule: &Rule| rule.matches.fields().all(|(field, ..)| field == Field::EthType);
    let mut rules = bed.catch_rules(0);
    rules.retain(|rule| !on_link(rule) && !is_free(rule));
    let texts: Vec<_> = rules.iter().map(rule_text).collect();
    assert!(rules.len() == 1 && is_lldp(&rules[0]), "traffic from hosts meets {texts:#?}");
    rules.remove(0)
}

#[test]
fn catch_rules_look_only_at_link_ports_and_at_part_of_an_lldp_source() {
    let (mut bed, rules) = (open_vswitches(), routes(0..3, 2));
    bed.install(0, &rules);
    bed.run(secs(2));
    let (_, mask) = discovery_rule(&bed).matches.get(Field::EthSrc).unwrap();
    assert_ne!(mask, Field::EthSrc.full_mask());
    bed.assert_proved(0, &rules);
    bed.assert_quiet();
    bed.assert_finds_loss(0, &rules[0]);
}

#[test]
fn a_hosts_lldp_that_the_discovery_rule_takes_by_chance_goes_through_the_tables() {
    let mut bed = open_vswitches();
    bed.install(0, [&rule("in_port=1,dl_type=0x88cc,actions=output:2,CONTROLLER")]);
    bed.install(1, [&rule("in_port=3,dl_type=0x88cc,actions=output:1")]);
    bed.run(secs(1));
    let (value, mask) = discovery_rule(&bed).matches.get(Field::EthSrc).unwrap();
    let source = value | 0x0a11_2233_4455 & !mask;
    assert_ne!(source & !0xff, Settings::default().tags.mac.into());
    let mut lldp = rule("dl_type=0x88cc,dl_dst=01:80:c2:00:00:0e,actions=drop");
    lldp.matches.set(Field::EthSrc, source, u128::MAX);
    bed.switch(0).arrive(HOST, &traffic(&lldp));
    bed.run(secs(1));
    assert_eq!(bed.delivered(1), 1);
    let heard: Vec<_> = bed.controller(0).inbox.iter().map(|received| &received.message).collect();
    let is_right = matches!(heard[..], [Message::PacketIn(packet)] if packet.in_port() == Some(HOST) && packet.cookie == 0);
    assert!(is_right, "{heard:?}");
    bed.assert_quiet();
}

#[test]
fn a_fault_behind_a_stale_cached_drop_clears_after_the_rule_is_back() {
    let (mut bed, rules) = (open_vswitches(), routes(0..3, 2));
    bed.install(0, &rules);
    bed.run(secs(1));
    bed.assert_finds_loss(0, &rules[0]);
    bed.switch(0).heal();
    assert!(bed.switch(0).cache_drop(&rules[0]));
    let cleared = (0..260).any(|_| {
        bed.run(ms(100));
        bed.cleared() == 1
    });
    assert!(cleared, "{}", bed.log());
    bed.run(secs(12));
    assert_eq!((bed.faults().len(), bed.evidence(0, &rules[0])), (1, Evidence::Wire), "{}", bed.log());
}

#[test]
fn a_stale_drop_that_only_our_arp_probe_meets_is_a_fault_only_if_it_outlasts_a_rest() {
    let arp = rule(&format!("arp,in_port={PREVIOUS},arp_tpa=10.0.0.254,actions=CONTROLLER"));
    for is_renewed in [false, true] {
        let mut bed = Testbed::ring_with(vec![Make::open_vswitch(); 3], |it| it.probes.cover = false);
        bed.install(0, [&arp]);
        bed.run(secs(2));
        for second in 0..40 {
            assert!(second > 0 && !is_renewed || bed.switch(0).cache_drop(&arp));
            bed.run(secs(1));
        }
        assert_eq!(bed.faults().len(), usize::from(is_renewed), "{}", bed.log());
        assert!(is_renewed || bed.evidence(0, &arp) == Evidence::Wire);
    }
}

#[test]
fn a_rule_that_stays_lost_stays_a_fault_on_a_switch_with_a_cache() {
    let (mut bed, rules) = (open_vswitches(), routes(0..1, 2));
    bed.install(0, &rules);
    bed.run(secs(1));
    bed.assert_finds_loss(0, &rules[0]);
    bed.run(secs(30));
    assert_eq!((bed.faults().len(), bed.cleared()), (1, 0), "{}", bed.log());
}

#[test]
fn a_stations_frame_that_a_catch_rule_takes_by_chance_goes_through_the_tables() {
    let (mut bed, rules) = (open_vswitches(), routes(0..3, 2));
    bed.install(0, rules.iter().chain([&rule("priority=1,in_port=3,actions=output:1")]));
    bed.run(secs(1));
    let is_coarse = |rule: &&Rule| rule.matches.exact(Field::InPort) == Some(PREVIOUS.0.into());
    let (value, _) =
        bed.catch_rules(0).iter().filter(is_coarse).find_map(|rule| rule.matches.get(Field::EthSrc)).unwrap();
    let mut station = rule("ip,nw_dst=10.9.9.9,actions=drop");
    station.matches.set(Field::EthSrc, value | 0x77_7700, u128::MAX);
    for sent in 1..=3 {
        bed.switch(0).arrive(PREVIOUS, &traffic(&station));
        bed.run(secs(1));
        assert_eq!(bed.delivered(0), sent);
    }
    bed.assert_proved(0, &rules);
    bed.assert_quiet();
}

/// Just before a read-back, probes go to `TABLE`. A loss that one of those finds first is tried over the link too.
#[test]
fn a_loss_is_shown_on_the_wire_whichever_probe_finds_it() {
    for offset in (0..2000).step_by(250) {
        let (mut bed, rules) = (open_vswitches(), routes(0..3, 2));
        bed.install(0, &rules);
        bed.run(ms(1000 + offset));
        bed.assert_finds_loss(0, &rules[0]);
        assert_eq!(bed.faults()[0].evidence, Evidence::Wire, "at {offset} ms");
    }
}
