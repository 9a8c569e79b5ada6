//! The embedded switch misbehaves as its profile says, and in no other way. There is no proxy here.

use flowproof::model::{Field, Header, PortNo, Rule, flow_flags};
use flowproof::packet;
use flowproof::sim::{Fault, Make, Network, Profile, Visibility};
use flowproof::wire::{ErrorMsg, Message, PacketInReason, RemovedReason, Role};

use crate::testbed::{Testbed, ms, routes, rule, secs};

/// One switch, with hosts on ports 1 to 3.
pub fn lone(make: impl Into<Make>) -> Testbed {
    Testbed::new(1, Network::ring_of(1, [make]), None).started()
}

/// A frame that matches a rule.
pub fn frame(rule: &Rule) -> Vec<u8> {
    let mut header = Header::default().with(Field::EthType, 0x88b5u16);
    rule.matches.impose(&mut header);
    packet::build(&header, &[7; 100]).unwrap()
}

/// Sends a frame that matches a rule into port 1, and returns the ports that it leaves by.
pub fn exits(bed: &mut Testbed, rule: &Rule) -> Vec<u32> {
    bed.switch(0).arrive(PortNo(1), &frame(rule));
    bed.run(ms(1));
    let mut got = |&port: &u32| bed.network.host_mut((0, PortNo(port))).unwrap().received.pop().is_some();
    (1..=3).filter(&mut got).collect()
}

#[test]
fn only_an_honest_barrier_waits_for_the_data_plane() {
    let slow = Profile { lag: ms(100)..=ms(200), ..Profile::honest() };
    for (profile, waits) in [(slow, true), (Profile::batching(), true), (Profile::early(), false)] {
        let (mut bed, rules) = (lone(profile), routes(0..1, 2));
        assert_eq!(bed.install(0, &rules) > ms(50), waits);
        assert_eq!(bed.switch(0).listed().len(), 1);
        assert_eq!(exits(&mut bed, &rules[0]).len(), usize::from(waits));
        bed.run(ms(250));
        assert_eq!(exits(&mut bed, &rules[0]), [2]);
    }
}

#[test]
fn changes_overtake_each_other_only_where_the_profile_says_and_end_as_listed() {
    for profile in [Profile::early(), Profile::reordering()] {
        let (mut bed, rules) = (lone(profile.clone()), routes(0..20, 2));
        bed.install(0, routes(0..20, 3).iter().chain(&rules));
        let overtaken = |bed: &mut Testbed| {
            rules.windows(2).any(|two| bed.forwards(0, &two[1]) && !bed.forwards(0, &two[0]))
        };
        assert_eq!(bed.run_until(secs(1), overtaken), profile.reorders);
        bed.run(secs(1));
        assert!(rules.iter().all(|rule| bed.forwards(0, rule)));
    }
}

#[test]
fn a_hidden_fault_changes_forwarding_but_not_the_listing_until_the_rule_is_sent_again() {
    let [upper, lower] = ["priority=2,ip,actions=output:2", "priority=1,actions=output:3"].map(rule);
    let rewired = Fault::Rewire(upper.clone(), (*lower.instructions).clone());
    for fault in [Fault::Lose(upper.clone()), Fault::Swap(upper.clone(), lower.clone()), rewired] {
        let mut bed = lone(Profile::honest());
        bed.install(0, [&upper, &lower]);
        bed.inject(0, fault, Visibility::Hidden);
        assert_eq!(exits(&mut bed, &upper), [3]);
        assert!(bed.switch(0).listed().sorted().into_iter().map(|rule| &**rule).eq([&upper, &lower]));
        bed.install(0, [&upper, &lower]);
        assert_eq!((exits(&mut bed, &upper), bed.switch(0).forwarding().len()), (vec![2], 2));
    }
}

#[test]
fn traffic_is_counted_and_puts_off_only_an_idle_timeout() {
    let mut bed = lone(Profile { counter_lag: ms(400), ..Profile::honest() });
    let rules = ["idle_timeout=2,ip,actions=output:2", "hard_timeout=2,arp,actions=output:2"];
    let rules = rules.map(|text| Rule { flags: flow_flags::SEND_FLOW_REM, ..rule(text) });
    bed.install(0, &rules);
    bed.run(secs(1));
    rules.iter().for_each(|rule| assert_eq!(exits(&mut bed, rule), [2]));
    assert_eq!(bed.switch(0).stats(&rules[0]).unwrap().packets, 0);
    bed.run(secs(5));
    let removals = bed.controller(0).inbox.iter().map(|received| match &received.message {
        Message::FlowRemoved(removed) => (removed.reason, removed.duration.as_secs(), removed.packets),
        other => panic!("{other:?}"),
    });
    assert_eq!(
        removals.collect::<Vec<_>>(),
        [(RemovedReason::HARD_TIMEOUT, 2, 1), (RemovedReason::IDLE_TIMEOUT, 3, 1)]
    );
}

#[test]
fn packet_ins_are_cut_short_limited_in_rate_and_kept_from_slaves() {
    let mut bed = lone(Profile { packet_in_rate: Some(50), ..Profile::honest() });
    let slave = bed.connect(0, 1, 0);
    bed.run(ms(5));
    bed.ask(slave, &Message::RoleRequest { role: Role::SLAVE, generation: 1 });
    let refused = bed.controller(slave).add(&Rule::default());
    assert!(
        matches!(bed.answer(slave, refused), Message::Error(e) if (e.kind, e.code) == ErrorMsg::IS_SLAVE)
    );

    bed.install(0, [&rule("priority=0,cookie=9,actions=CONTROLLER:40")]);
    (0..1000).for_each(|_| _ = exits(&mut bed, &routes(0..1, 2)[0]));
    let heard = bed.controller(0).inbox.clone();
    assert!((50..=55).contains(&heard.len()) && bed.controller(slave).inbox.is_empty(), "{}", heard.len());
    let Message::PacketIn(packet) = &heard[0].message else { panic!() };
    assert_eq!(
        (packet.reason, packet.cookie, packet.data.len(), packet.total_len),
        (PacketInReason::NO_MATCH, 9, 40, 134)
    );
}
