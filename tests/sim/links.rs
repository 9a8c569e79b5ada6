//! The kinds of link in the embedded network. There is no proxy here.

use flowproof::model::{Field, PortNo};
use flowproof::sim::{BridgePort, End, Link, Network, Profile};
use flowproof::wire::{Message, PacketIn, PacketOut};

use crate::switch::frame;
use crate::testbed::{Testbed, ms, rule};

const NEAR: End = (0, PortNo(2));

/// Two switches that send everything to their controllers.
fn pair(change: impl FnOnce(&mut Link)) -> Testbed {
    let mut bed = Testbed::new(1, Network::ring(1, [Profile::honest(), Profile::honest()]), None).started();
    (0..2).for_each(|switch| _ = bed.install(switch, [&rule("priority=0,actions=CONTROLLER")]));
    change(bed.network.link_mut(NEAR).unwrap());
    bed
}

/// Sends a frame onto the link from switch 0, and returns what switch 1 makes of it.
fn cross(bed: &mut Testbed, fields: &str) -> Option<PacketIn> {
    let data = frame(&rule(&format!("{fields},actions=drop")));
    bed.controller(0).send(&Message::PacketOut(PacketOut::new(PortNo::CONTROLLER, NEAR.1, data)));
    bed.run(ms(5));
    match bed.controller(1).inbox.pop()?.message {
        Message::PacketIn(packet) => Some(packet),
        other => panic!("{other:?}"),
    }
}

#[test]
fn a_bridge_learns_filters_and_floods_until_it_is_a_cable_again() {
    let mut bed = pair(|link| link.set_bridged(true));
    bed.network.send_from_bridge_host(NEAR, &frame(&rule("ip,dl_src=0a:00:00:00:00:99,actions=drop")));
    bed.run(ms(5));
    assert!((0..2).all(|session| bed.controller(session).inbox.pop().is_some()));
    let cases = [
        ("0a:00:00:00:00:01", false, false),
        ("0a:00:00:00:00:02", true, true),
        ("0a:00:00:00:00:99", false, true),
        ("ff:ff:ff:ff:ff:ff", true, true),
        ("01:80:c2:00:00:0e", true, true),
        ("01:80:c2:00:00:00", false, false),
    ];
    let at_host = |bed: &mut Testbed| bed.network.link_mut(NEAR).unwrap().bridge().unwrap().received.len();
    let fields = |to| format!("dl_type=0x88cc,dl_src=0a:00:00:00:00:01,dl_dst={to}");
    for (to, crosses, reaches_host) in cases {
        let before = at_host(&mut bed);
        assert_eq!(
            (cross(&mut bed, &fields(to)).is_some(), at_host(&mut bed) > before),
            (crosses, reaches_host),
            "{to}"
        );
    }
    let link = bed.network.link_mut(NEAR).unwrap();
    assert!(link.bridge().unwrap().learned().any(|it| it == (0x0a00_0000_0001, BridgePort::Switch(NEAR))));
    link.set_bridged(false);
    assert!(cases.iter().all(|(to, ..)| cross(&mut bed, &fields(to)).is_some()));
}

#[test]
fn a_tunnels_id_is_matched_and_reported() {
    let mut bed = pair(|link| link.tunnel_id = Some(5));
    bed.install(1, [&rule("cookie=7,tun_id=5,actions=mod_dl_src:0a:00:00:00:00:07,CONTROLLER")]);
    let packet = cross(&mut bed, "ip").unwrap();
    assert_eq!((packet.cookie, packet.context.exact(Field::TunnelId)), (7, Some(5)));
}

#[test]
fn a_link_drops_one_kind_of_frame_and_carries_the_rest() {
    let mut bed = pair(|link| link.drops = Some(|header| header.get(Field::VlanVid) != 0));
    assert!(cross(&mut bed, "ip,dl_vlan=5").is_none() && cross(&mut bed, "ip").is_some());
}
