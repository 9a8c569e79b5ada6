//! Links, switches, controllers and the proxy itself come and go, with no false alarm.

use flowproof::model::{Command, Dpid, PortNo, Rule, TableId};
use flowproof::proxy::{Event, Evidence, FaultKind, Settings, Side};
use flowproof::sim::{Fault, Network, Profile, Visibility};
use flowproof::wire::{ErrorMsg, Message, Role};

use crate::checks::{HOST, NEXT, honest, triangle};
use crate::testbed::{Testbed, ms, routes, rule, secs};

/// A triangle in which every switch has routes to the next.
fn busy(profiles: [Profile; 3]) -> Testbed {
    let mut bed = Testbed::ring(profiles);
    (0..3).for_each(|switch| _ = bed.install(switch, &routes(0..20, 2)));
    bed.run(secs(1));
    bed
}

/// Switch 0's routes are freshly proved over the wire, and there has been no alarm.
#[track_caller]
fn assert_recovers(bed: &mut Testbed) {
    bed.run(secs(5));
    let rules = bed.rules(0);
    let proved =
        rules.iter().filter(|status| status.evidence == Evidence::Wire && status.age < Some(secs(1)));
    assert_eq!(proved.count(), 20, "{:?}\n{}", rules.first(), bed.log());
    bed.assert_quiet();
}

#[test]
fn links_are_found_once_each_and_neighbours_differ_in_colour() {
    let mut bed = Testbed::ring(vec![Profile::reordering(); 5]);
    assert_eq!(bed.links_up(), 5);
    assert!((0..5).all(|switch| bed.status(switch).colour != bed.status((switch + 1) % 5).colour));
    bed.run(secs(30));
    assert_eq!((bed.links_up(), bed.links_down()), (5, 0));
    bed.assert_quiet();
}

#[test]
fn a_dead_link_is_one_event_and_no_fault() {
    for silent in [false, true] {
        let mut bed = busy(honest());
        for (round, loss) in [1.0, 0.0, 1.0, 0.0].into_iter().enumerate() {
            if silent {
                bed.network.link_mut((0, NEXT)).unwrap().loss = loss
            } else {
                bed.network.set_carrier((0, NEXT), loss == 0.0)
            }
            bed.run(secs(12));
            assert_eq!(
                (bed.links_down(), bed.links_up()),
                (round / 2 + 1, 3 + round.div_ceil(2)),
                "{}",
                bed.log()
            );
        }
        assert_recovers(&mut bed);
    }
}

#[test]
fn a_flapping_link_raises_no_fault() {
    for silent in [false, true] {
        let mut bed = busy(honest());
        for step in 0..40 {
            let up = step % 2 == 1;
            if silent {
                bed.network.link_mut((0, NEXT)).unwrap().loss = f64::from(!up)
            } else {
                bed.network.set_carrier((0, NEXT), up)
            }
            bed.run(ms(5 + step * 23));
        }
        bed.run(secs(10));
        assert_recovers(&mut bed);
    }
}

#[test]
fn new_links_change_colours_under_monitoring() {
    let mut bed = Testbed::ring(vec![Profile::early(); 6]);
    (0..6).for_each(|switch| {
        _ = bed.install(switch, routes(0..20, 2).iter().chain([&rule("priority=1,actions=output:1")]))
    });
    bed.network
        .hosts()
        .map(|(end, _)| end)
        .collect::<Vec<_>>()
        .into_iter()
        .for_each(|end| bed.network.host_mut(end).unwrap().received.clear());
    for (one, other) in (0..6).flat_map(|one| (one + 2..6).map(move |other| (one, other))) {
        bed.network.add_link((one, PortNo(10 + other as u32)), (other, PortNo(10 + one as u32)));
        bed.run(ms(400));
    }
    assert_recovers(&mut bed);
    let colours: std::collections::BTreeSet<_> = (0..6).map(|switch| bed.status(switch).colour).collect();
    assert_eq!(colours.len(), 6);
}

#[test]
fn a_cable_that_is_moved_is_followed() {
    let mut bed = busy(honest());
    let newcomer = bed.network.add_switch(Profile::honest());
    bed.connect(newcomer, 0, 0);
    bed.network.set_carrier((0, NEXT), false);
    bed.run(secs(1));
    bed.network.add_link((0, NEXT), (newcomer, HOST));
    assert_recovers(&mut bed);
}

#[test]
fn catch_rules_come_back_after_the_controller_deletes_or_modifies_them() {
    let everything = Rule { table: TableId::ALL, ..Rule::default() };
    for (command, request) in [(Command::Delete, everything), (Command::Modify, rule("actions=output:1"))] {
        for profile in [Profile::honest(), Profile::reordering()] {
            let mut bed = busy([Profile::honest(), profile, Profile::honest()]);
            let before = bed.catch_rules(1).len();
            bed.controller(1).flow_mod(command, &request);
            bed.barrier(1);
            assert_recovers(&mut bed);
            assert_eq!(bed.catch_rules(1).len(), before);
        }
    }
}

#[test]
fn a_lost_catch_rule_is_put_back_and_blamed_on_no_rule_of_the_controllers() {
    for visibility in [Visibility::Listed, Visibility::Hidden] {
        for lost in 0..busy(honest()).catch_rules(1).len() {
            let mut bed = busy(honest());
            let lost = bed.catch_rules(1).remove(lost);
            bed.inject(1, Fault::Lose(lost), visibility);
            bed.run(secs(5));
            assert_recovers(&mut bed);
        }
    }
}

#[test]
fn a_clean_exit_leaves_only_the_controllers_rules() {
    let mut bed = busy(triangle(Profile::early()));
    let now = bed.now();
    bed.proxy().shut_down(now);
    bed.run(secs(1));
    assert!(bed.sessions.iter().all(|session| !session.open) && bed.proxy().channel_count() == 0);
    assert!(bed.network.switches().iter().all(|switch| switch.forwarding().len() == 20));
    bed.assert_quiet();
}

#[test]
fn a_close_on_either_side_is_passed_on_and_a_reconnection_recovers() {
    for (side, session) in
        [(Side::Switch, 0), (Side::Controller, 0), (Side::Switch, 1), (Side::Controller, 1)]
    {
        let mut bed = busy(honest());
        let before = bed.catch_rules(session).len();
        bed.hang_up(session, side);
        assert_eq!(bed.count(|event| matches!(event, Event::SwitchDisconnected(_))), 1);
        bed.run(secs(3));
        bed.reconnect(session);
        assert_recovers(&mut bed);
        assert!(bed.catch_rules(session).len() <= before);
    }
}

#[test]
fn a_switch_that_reboots_empty_has_lost_nothing_that_it_was_told_since() {
    let mut bed = busy(honest());
    bed.switch(0).reboot();
    bed.run(secs(1));
    bed.reconnect(0);
    bed.run(ms(5));
    bed.controller(0).flow_mod(Command::Delete, &Rule::default());
    bed.install(0, &routes(100..120, 2));
    assert_recovers(&mut bed);
}

#[test]
fn a_proxy_killed_in_mid_update_leaves_no_second_set_of_catch_rules() {
    let mut bed = busy(triangle(Profile::early()));
    let before: usize = (0..3).map(|switch| bed.catch_rules(switch).len()).sum();
    for _ in 0..3 {
        routes(0..20, 3).iter().chain(&routes(0..20, 2)).for_each(|rule| _ = bed.controller(0).add(rule));
        bed.controller(0).barrier();
        bed.run(ms(60));
        bed.kill_proxy();
        bed.run(ms(10));
        (0..3).rev().for_each(|session| bed.reconnect(session));
        assert_recovers(&mut bed);
        assert!((0..3).map(|switch| bed.catch_rules(switch).len()).sum::<usize>() <= before);
    }
}

#[test]
fn a_half_open_connection_is_no_fault_and_gives_way_to_a_new_one() {
    let mut bed = busy(honest());
    bed.sessions[0].severed = true;
    bed.run(secs(20));
    bed.assert_quiet();
    assert!(bed.install(1, &routes(20..30, 2)) < secs(1));
    let fresh = bed.connect(0, 0, 0);
    assert_recovers(&mut bed);
    bed.hang_up(0, Side::Controller);
    assert!(bed.install(fresh, &routes(0..20, 3)) < ms(100));
    assert_recovers(&mut bed);
}

#[test]
fn two_switches_with_one_dpid_are_both_relayed() {
    let mut network = Network::ring(1, honest());
    let twin = network.add_switch_as(Dpid(1), Profile::honest());
    let mut bed = Testbed::new(1, network, Some(Settings::default())).started();
    bed.install(0, &routes(0..5, 2));
    bed.install(twin, &routes(5..10, 2));
    bed.run(secs(10));
    assert!(bed.forwards(0, &routes(0..1, 2)[0]) && bed.forwards(twin, &routes(5..6, 2)[0]));
    assert!(bed.warnings().contains(&"duplicate_dpid") && bed.faults().is_empty(), "{}", bed.log());
    bed.assert_invisible();
}

#[test]
fn two_controllers_share_one_shadow() {
    let mut bed = busy(triangle(Profile::early()));
    let second = bed.connect(0, 1, 0);
    bed.connect(1, 1, 0);
    bed.run(ms(10));
    let rules = routes(0..20, 3);
    bed.install(second, &rules);
    assert!(rules.iter().all(|rule| bed.forwards(0, rule)));
    assert_recovers(&mut bed);
    bed.hang_up(0, Side::Controller);
    assert_recovers(&mut bed);
    bed.inject(0, Fault::Lose(rules[3].clone()), Visibility::Hidden);
    bed.expect_fault(0, FaultKind::Missing, &rules[3]);
}

#[test]
fn a_slaves_changes_count_for_nothing_and_probes_follow_the_master() {
    let mut bed = busy(honest());
    let others = [0, 1, 2].map(|switch| bed.connect(switch, 1, 0));
    bed.run(ms(10));
    for (generation, masters, slaves) in [(1, [0, 1, 2], others), (2, others, [0, 1, 2])] {
        for (master, slave) in masters.into_iter().zip(slaves) {
            // A master that is deposed is not told, and asks for nothing.
            if generation == 1 {
                bed.ask(slave, &Message::RoleRequest { role: Role::SLAVE, generation });
            }
            bed.ask(master, &Message::RoleRequest { role: Role::MASTER, generation });
        }
        let refused = bed.controller(slaves[0]).flow_mod(Command::Delete, &Rule::default());
        assert!(bed.barrier(slaves[0]) < ms(10));
        assert!(
            matches!(bed.answer(slaves[0], refused), Message::Error(e) if (e.kind, e.code) == ErrorMsg::IS_SLAVE)
        );
        assert_recovers(&mut bed);
        bed.assert_shadowed(0);
        assert!((0..6).all(|session| bed.controller(session).inbox.is_empty()));
    }
}

#[test]
fn an_auxiliary_connection_resets_nothing() {
    let mut bed = busy(honest());
    bed.inject(0, Fault::Lose(routes(0..1, 2).remove(0)), Visibility::Listed);
    bed.run(secs(5));
    let auxiliary = bed.connect(0, 0, 1);
    bed.run(secs(1));
    bed.hang_up(auxiliary, Side::Switch);
    bed.expect_fault(0, FaultKind::Missing, &routes(0..1, 2)[0]);
    assert_eq!((bed.status(0).faults.len(), bed.links_down(), bed.warnings().len()), (1, 0, 0));
}

#[test]
#[cfg_attr(not(corpus), ignore = "needs FLOWPROOF_CORPUS")]
fn every_real_topology_is_coloured_with_at_most_nine_values() {
    let root = crate::corpus::required();
    let text = std::fs::read_to_string(root.join("topology_zoo.edges")).unwrap();
    let mut needed = Vec::new();
    for line in text.lines().filter(|line| !line.starts_with('#')) {
        let mut words = line.split_whitespace();
        let (name, nodes) = (words.next().unwrap(), words.next().unwrap().parse().unwrap());
        let mut neighbours = vec![Vec::new(); nodes];
        for (a, b) in words.map(|edge| edge.split_once('-').unwrap()) {
            let (a, b): (usize, usize) = (a.parse().unwrap(), b.parse().unwrap());
            neighbours[a].push(b);
            neighbours[b].push(a);
        }
        let colours = flowproof::proxy::colour_graph(&neighbours);
        let is_proper = |node: usize| neighbours[node].iter().all(|&other| colours[other] != colours[node]);
        assert!((0..nodes).all(is_proper), "{name}");
        needed.push((colours.iter().max().map_or(0, |last| last + 1), name));
    }
    assert_eq!(needed.len(), 276);
    needed.sort();
    println!("the most colours: {:?}", &needed[272..]);
    assert!(needed[275].0 <= 9, "{:?}", needed[275]);
}
