//! Links that are not plain cables, and what `link_down` means.

use std::time::Duration;

use flowproof::model::{Field, Header, Rule, ethertype};
use flowproof::packet;
use flowproof::probe::Leak;
use flowproof::proxy::{Evidence, LinkAbilities, Medium, Settings, Side};
use flowproof::sim::{Bridge, BridgePort, Link, Network};

use crate::checks::{HOST, NEXT, PREVIOUS, honest, is_traffic, traffic};
use crate::testbed::{Testbed, ms, routes, rule, secs};

const BRIDGE_HOST: u64 = 0x0a00_0000_0099;

/// A triangle whose link from switch 0 to switch 1 has been changed before anything connects.
fn with_link(leak: Leak, change: impl FnOnce(&mut Link)) -> Testbed {
    let (mut network, mut settings) = (Network::ring(1, honest()), Settings::default());
    change(network.link_mut((0, NEXT)).unwrap());
    settings.probes.leak = leak;
    Testbed::new(1, network, Some(settings)).started()
}

fn link(bed: &mut Testbed) -> &mut Link {
    bed.network.link_mut((0, NEXT)).unwrap()
}

fn bridge(bed: &mut Testbed) -> &Bridge {
    link(bed).bridge().unwrap()
}

/// What the proxy has learned of that link, at switch 0 and at switch 1.
fn ends(bed: &mut Testbed) -> [LinkAbilities; 2] {
    [(0, NEXT), (1, PREVIOUS)].map(|(switch, port)| {
        let found = bed.status(switch).abilities.links.into_iter().find(|link| link.port == port);
        found.unwrap_or_else(|| panic!("switch {switch} has no record of port {port}\n{}", bed.log()))
    })
}

fn media(bed: &mut Testbed) -> [Medium; 2] {
    ends(bed).map(|end| end.medium)
}

/// Rules as a learning controller writes them for the bridge's host, and routes over the same link.
fn learn_bridge_host(bed: &mut Testbed) {
    for (switch, near, far) in [(0, 2, 3), (1, 3, 2)] {
        let rules = [
            format!("priority=200,in_port={near},dl_src=0a:00:00:00:00:99,actions=output:{far}"),
            format!("priority=150,dl_dst=0a:00:00:00:00:99,actions=output:{near}"),
            format!("priority=120,dl_src=0a:00:00:00:00:0{},actions=output:{near}", switch + 1),
        ];
        bed.install(switch, rules.map(|text| rule(&text)).iter().chain(&routes(0..5, near)));
    }
}

/// From a time on, the bridge's host has had nothing of the proxy's but link-local LLDP.
#[track_caller]
fn assert_host_undisturbed(bed: &mut Testbed, since: Duration) {
    let frames = bridge(bed).received.iter().filter(|(when, frame)| *when >= since && !is_traffic(frame));
    for header in frames.map(|(_, frame)| packet::parse(frame).unwrap().0) {
        let kind = (header.get(Field::EthDst), header.get(Field::EthType));
        assert_eq!(kind, (0x0180_c200_000e, 0x88cc), "the bridge's host got {header:?}");
    }
}

fn speak_as_bridge_host(bed: &mut Testbed) {
    let frame = traffic(&rule("dl_src=0a:00:00:00:00:99,ip,nw_dst=10.9.9.9,actions=drop"));
    bed.network.send_from_bridge_host((0, NEXT), &frame);
}

/// The addresses that the bridge has learned, outside the block that is reserved for probes.
fn real_addresses(bed: &mut Testbed) -> Vec<(u64, BridgePort)> {
    let reserved = Settings::default().tags.mac;
    bridge(bed).learned().filter(|(address, _)| address & !0xff != reserved).collect()
}

#[test]
fn a_shared_segment_gets_one_warning_and_no_probe_and_its_bridge_learns_no_real_address() {
    for leak in [Leak::Never, Leak::OnFault] {
        let mut bed = with_link(leak, |link| link.set_bridged(true));
        speak_as_bridge_host(&mut bed);
        learn_bridge_host(&mut bed);
        bed.run(secs(2));
        assert_host_undisturbed(&mut bed, Duration::ZERO);
        assert_eq!((bed.links_up(), bed.warnings()), (3, vec!["shared_port"]), "{}", bed.log());
        assert_eq!(media(&mut bed), [Medium::Shared; 2]);

        let elsewhere = routes(10..13, 3);
        bed.install(2, &elsewhere);
        bed.run(secs(8));
        assert_host_undisturbed(&mut bed, Duration::ZERO);
        assert_eq!(real_addresses(&mut bed), [(BRIDGE_HOST, BridgePort::Host)]);
        assert_eq!((bed.warned("shared_port"), bed.links_down()), (1, 0), "{}", bed.log());
        bed.assert_quiet();
        bed.assert_finds_loss(2, &elsewhere[0]);
    }
}

#[test]
fn a_cable_is_known_for_one() {
    let mut bed = Testbed::ring(honest());
    bed.install(0, &routes(0..3, 2));
    bed.run(secs(3));
    assert!(
        ends(&mut bed)
            .iter()
            .all(|end| end.medium == Medium::Cable && !end.adds_metadata && !end.filters_frames)
    );
    assert_eq!(bed.warnings(), [""; 0]);
    bed.assert_proved(0, &routes(0..3, 2));
}

#[test]
fn a_cable_that_silently_turns_into_a_bridge_is_soon_distrusted_and_is_trusted_again_as_a_cable() {
    let mut bed = Testbed::ring(honest());
    learn_bridge_host(&mut bed);
    bed.run(secs(3));
    link(&mut bed).set_bridged(true);
    bed.run(ms(1500));
    let distrusted = bed.now();
    speak_as_bridge_host(&mut bed);
    bed.run(secs(5));
    assert_host_undisturbed(&mut bed, distrusted);
    assert!(real_addresses(&mut bed).contains(&(BRIDGE_HOST, BridgePort::Host)));
    assert_eq!((media(&mut bed), bed.warned("shared_port")), ([Medium::Shared; 2], 1));

    link(&mut bed).set_bridged(false);
    assert!(bed.run_until(secs(70), |bed| media(bed) == [Medium::Cable; 2]), "{}", bed.log());
    bed.run(secs(3));
    bed.assert_proved(0, &routes(0..5, 2));
    bed.assert_quiet();
}

#[test]
fn a_cable_that_comes_back_up_as_a_bridge_is_never_trusted() {
    for outage in [ms(20), secs(3)] {
        let mut bed = Testbed::ring(honest());
        learn_bridge_host(&mut bed);
        bed.run(secs(2));
        bed.network.set_carrier((0, NEXT), false);
        bed.run(outage);
        link(&mut bed).set_bridged(true);
        bed.network.set_carrier((0, NEXT), true);
        bed.run(secs(5));
        assert_host_undisturbed(&mut bed, Duration::ZERO);
        assert_eq!((real_addresses(&mut bed), media(&mut bed)), (vec![], [Medium::Shared; 2]));
        bed.assert_quiet();
    }
}

#[test]
fn a_rule_for_link_local_frames_is_no_fault_behind_a_bridge() {
    let mut bed = with_link(Leak::OnFault, |link| link.set_bridged(true));
    let rules = [
        "priority=9,in_port=2,dl_dst=01:80:c2:00:00:00,actions=output:3",
        "priority=8,dl_dst=01:80:c2:00:00:00/ff:ff:ff:ff:ff:f0,actions=output:2",
    ];
    bed.install(0, &rules.map(rule));
    bed.run(secs(8));
    bed.assert_quiet();
}

#[test]
fn frames_that_arrive_with_a_tunnel_id_are_no_fault_and_no_leak() {
    let mut bed = with_link(Leak::OnFault, |link| link.tunnel_id = Some(5));
    let rules =
        ["priority=200,tun_id=5,actions=output:1", "priority=50,in_port=2,actions=output:3"].map(rule);
    let onward = routes(0..3, 2);
    bed.install(0, rules.iter().chain(&onward));
    bed.run(secs(6));
    bed.assert_quiet();
    assert!(ends(&mut bed).iter().all(|end| end.adds_metadata));
    assert_eq!(bed.links_down(), 0);
    bed.assert_finds_loss(0, &onward[0]);
}

#[test]
fn a_link_that_drops_one_kind_of_frame_is_no_fault_of_the_rules_at_either_end() {
    type Drops = fn(&Header) -> bool;
    let filters: [(Drops, _); 2] = [
        (|header| header.get(Field::VlanVid) != 0, "dl_vlan=5"),
        (|header| header.get(Field::EthType) == ethertype::ARP.into(), "arp"),
    ];
    for (drops, kind) in filters {
        let mut bed = with_link(Leak::OnFault, |link| link.drops = Some(drops));
        let [inward, outward]: [Rule; 2] = [(2, 3), (3, 2)]
            .map(|(from, to)| rule(&format!("priority=200,in_port={from},{kind},actions=output:{to}")));
        let plain = routes(0..3, 3);
        bed.install(0, &plain);
        bed.install(0, [&inward, &outward]);
        bed.run(secs(10));
        bed.assert_quiet();
        assert_eq!(bed.links_down(), 0);
        assert!(ends(&mut bed)[0].filters_frames);
        assert_ne!(bed.evidence(0, &inward), Evidence::None);
        bed.assert_finds_loss(0, &plain[0]);
    }
}

#[test]
fn a_switch_that_reconnects_takes_no_link_down() {
    for side in [Side::Switch, Side::Controller] {
        let mut bed = Testbed::ring(honest());
        bed.install(0, &routes(0..3, 2));
        for (sessions, away) in [(1..2, ms(100)), (1..2, secs(8)), (0..3, secs(1))] {
            sessions.clone().for_each(|session| bed.hang_up(session, side));
            bed.run(away);
            sessions.for_each(|session| bed.reconnect(session));
            bed.run(secs(4));
            assert_eq!(bed.links_down(), 0, "{}", bed.log());
        }
        bed.assert_proved(0, &routes(0..3, 2));
        bed.assert_quiet();
    }
}

#[test]
fn a_link_to_a_switch_that_is_away_goes_down_with_its_neighbours_port() {
    let mut bed = Testbed::ring(honest());
    bed.hang_up(1, Side::Switch);
    bed.run(secs(2));
    assert_eq!(bed.links_down(), 0, "{}", bed.log());
    bed.network.set_carrier((0, HOST), false);
    bed.network.set_carrier((0, NEXT), false);
    bed.run(secs(2));
    assert_eq!(bed.links_down(), 1, "{}", bed.log());
}

#[test]
fn a_link_that_dies_while_its_switch_is_away_goes_down_once_both_are_back() {
    let mut bed = Testbed::ring(honest());
    bed.hang_up(1, Side::Controller);
    link(&mut bed).loss = 1.0;
    bed.run(secs(20));
    assert_eq!(bed.links_down(), 0, "{}", bed.log());
    bed.reconnect(1);
    bed.run(secs(20));
    let now = bed.now();
    let down = bed.proxy().status(now).links.iter().filter(|link| !link.up).count();
    assert_eq!((bed.links_down(), down), (1, 1), "{}", bed.log());
}
