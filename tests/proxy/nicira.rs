//! Controllers that use Nicira's extensions on their connections.

use flowproof::model::Rule;
use flowproof::proxy::PacketInFormat;
use flowproof::sim::{Make, Network};
use flowproof::wire::Message;

use crate::checks::{HOST, traffic};
use crate::testbed::{Testbed, ms, nicira, routes, rule, secs};

/// A among_honest whose controllers all send this message, just after the handshake or once the links are found.
fn after(message: &Message, early: bool) -> Testbed {
    let mut bed =
        Testbed::new(1, Network::ring_of(1, vec![Make::open_vswitch(); 3]), Some(Default::default()));
    (0..3).for_each(|switch| _ = bed.connect(switch, 0, 0));
    assert!(bed.run_until(secs(1), |bed| (0..3).all(|session| bed.controller(session).dpid().is_some())));
    bed.run(if early { ms(0) } else { secs(2) });
    (0..3).for_each(|session| _ = bed.controller(session).send(message));
    bed.run(if early { secs(2) } else { ms(10) });
    bed.install(0, [&rule("priority=0,actions=CONTROLLER")]);
    bed.install(0, &routes(0..3, 2));
    bed.run(secs(5));
    bed
}

/// What the controller hears of a host's frame that hits the table-miss rule.
fn hears(bed: &mut Testbed) -> Vec<Message> {
    bed.switch(0).arrive(HOST, &traffic(&Rule::default()));
    bed.run(ms(50));
    bed.controller(0).inbox.iter().map(|received| received.message.clone()).collect()
}

#[test]
fn probes_are_seen_and_hidden_in_either_packet_in_format() {
    for (number, subtype, format) in [(1, 17, PacketInFormat::Nicira), (2, 30, PacketInFormat::Nicira2)] {
        for early in [false, true] {
            let mut bed = after(&nicira(16, &[0, 0, 0, number]), early);
            bed.assert_quiet();
            bed.assert_proved(0, &routes(0..3, 2));
            assert_eq!((bed.links_up(), bed.links_down()), (3, 0));
            assert_eq!(bed.status(0).abilities.packet_in_format, format);
            let heard = hears(&mut bed);
            assert!(
                matches!(heard[..], [Message::Experimenter { kind, .. }] if kind == subtype),
                "{heard:?}"
            );
            bed.assert_finds_loss(0, &routes(0..1, 2)[0]);
        }
    }
}

#[test]
fn packet_ins_that_the_controller_turns_off_are_no_fault_and_stay_off() {
    for packet_ins in [0b110u32, 0] {
        let masks = [packet_ins, 0, 7, 7, 15, 0].map(u32::to_be_bytes);
        let mut bed = after(&nicira(19, masks.as_flattened()), false);
        bed.assert_quiet();
        bed.assert_proved(0, &routes(0..3, 2));
        assert_eq!(hears(&mut bed), []);
        bed.assert_finds_loss(0, &routes(0..1, 2)[0]);
    }
}

#[test]
fn a_connection_with_a_controller_id_gets_a_warning_and_none_of_our_rules() {
    for early in [false, true] {
        let mut bed = after(&nicira(20, &[0, 0, 0, 0, 0, 0, 0, 7]), early);
        bed.assert_quiet();
        assert_eq!((bed.warned("no_packet_ins"), bed.links_down()), (3, 0), "{}", bed.log());
        assert!((0..3).all(|switch| bed.catch_rules(switch).is_empty()));
        assert_eq!(bed.status(0).abilities.hears_packet_ins, Some(false));

        (0..3).for_each(|session| _ = bed.controller(session).send(&nicira(20, &[0; 8])));
        bed.run(secs(12));
        bed.assert_proved(0, &routes(0..3, 2));
        bed.assert_quiet();
    }
}
