//! Small rulesets whose answers are known.

use std::sync::Arc;

use flowproof::formats::ofctl::parse_rule;
use flowproof::model::{Change, Field, Header, PortNo, Rule, Ruleset};
use flowproof::probe::{Analysis, Entry, Leak, NoProbe, Plan, Proof, Question, Site, Verdict};

use crate::live::{Trial, check_plan, engine, plans};
use crate::site::site;
use crate::{ruleset, verdicts};

/// The verdicts in lookup order.
fn judged(text: &str) -> Vec<Verdict> {
    verdicts(&mut Analysis::new(ruleset(text))).into_values().collect()
}

/// The first letters of the statuses, with `?` for unsupported.
fn statuses(text: &str) -> String {
    let letter =
        |verdict: Verdict| if let Verdict::Unsupported(_) = verdict { "?" } else { &verdict.status()[..1] };
    judged(text).into_iter().map(letter).collect()
}

fn first_probe(text: &str) -> Header {
    let Verdict::Distinguishable { probe, .. } = judged(text).remove(0) else { panic!("no probe: {text}") };
    probe
}

fn rule(text: &str) -> Arc<Rule> {
    Arc::new(parse_rule(text).unwrap())
}

#[test]
fn a_rule_may_act_like_the_default_if_one_between_does_not() {
    let text = "priority=3,ip,nw_src=10.0.0.1,nw_dst=10.0.0.2 actions=output:1
                priority=2,ip,nw_src=10.0.0.1 actions=output:2
                priority=1 actions=output:1";
    assert_eq!(statuses(text), "ddd");
}

#[test]
fn a_shadow_names_every_rule_that_it_needs() {
    let text = "priority=4,ip,nw_dst=10.0.0.0/9 actions=output:1
                priority=3,ip,nw_dst=10.128.0.0/9 actions=output:2
                priority=2,ip,nw_dst=11.0.0.0/8 actions=output:2
                priority=1,ip,nw_dst=10.0.0.0/8 actions=output:3";
    let Verdict::Unreachable(NoProbe::Shadowed(above)) = &judged(text)[3] else { panic!() };
    assert_eq!(above.iter().map(|rule| rule.priority).collect::<Vec<_>>(), [4, 3]);
}

#[test]
fn a_rewrite_shows_only_on_a_packet_that_it_changes() {
    let over = |top: &str| format!("priority=2,{top},output:1\npriority=1 actions=output:1");
    assert_ne!(first_probe(&over("ip actions=set_field:0->ip_dscp")).get(Field::IpDscp), 0);
    assert_ne!(first_probe(&over("ip actions=mod_nw_ttl:64")).get(Field::IpTtl), 64);
    assert_eq!(statuses(&over("ip,ip_dscp=5 actions=set_field:5->ip_dscp")), "rd");
    assert_eq!(statuses(&over("ip actions=push_vlan:0x8100,pop_vlan")), "rd");
    assert_eq!(statuses(&over("ip,vlan_tci=0 actions=push_pbb:0x88e7,pop_pbb")), "rd");
}

#[test]
fn the_ingress_port_is_part_of_the_outcome() {
    assert_eq!(statuses("in_port=1 actions=output:1"), "r");
    assert_eq!(statuses("priority=2,in_port=1 actions=output:1,output:2\npriority=1 actions=output:2"), "rd");
    assert_eq!(statuses("priority=2,in_port=1 actions=IN_PORT\npriority=1 actions=output:1"), "dd");
    assert_eq!(statuses("priority=2 actions=output:1,output:2\npriority=1 actions=output:2,output:1"), "ru");
}

#[test]
fn only_packets_that_can_exist_count() {
    assert_eq!(statuses("metadata=1 actions=output:1"), "u");
    assert_eq!(statuses("dl_type=0x8100 actions=output:1"), "u");
    let tags = "priority=3,vlan_tci=0 actions=drop\npriority=2,vlan_tci=0x1000/0x1000 actions=drop";
    assert_eq!(statuses(&format!("{tags}\npriority=1 actions=output:1")), "ddu");
}

#[test]
fn an_unusual_frame_is_a_last_resort() {
    let text = "priority=2,dl_vlan=5 actions=pop_vlan,goto_table:1\ntable=1,dl_vlan=6 actions=output:1";
    assert_eq!(first_probe(text).get(Field::Vlan2Vid), 0x1006);
    let other_way = format!("{text}\ntable=1,priority=1,tcp,vlan_tci=0 actions=output:1");
    assert_eq!(first_probe(&other_way).get(Field::Vlan2Vid), 0);
    assert_eq!(first_probe("tun_id=7 actions=output:1").get(Field::TunnelId), 7);
}

#[test]
fn a_select_group_may_take_any_bucket() {
    let over = |port| {
        let group = "group_id=1,type=select,bucket=output:1,bucket=output:2";
        judged(&format!("{group}\npriority=2,in_port=9,ip actions=group:1\npriority=1 actions=output:{port}"))
            .remove(0)
    };
    assert_eq!(over(2).reason(), Some(&NoProbe::Chance));
    assert_eq!(over(3).status(), "distinguishable");
}

#[test]
fn fast_failover_follows_port_state() {
    let mut analysis = Analysis::new(ruleset(
        "group_id=1,type=ff,bucket=watch_port:1,output:1,bucket=watch_port:2,output:2
         priority=2,ip actions=group:1
         priority=1 actions=output:1",
    ));
    assert_eq!(verdicts(&mut analysis).pop_first().unwrap().1.status(), "reachable");
    analysis.set_port(PortNo(1), false);
    assert_eq!(verdicts(&mut analysis).pop_first().unwrap().1.status(), "distinguishable");
}

#[test]
fn a_tie_is_avoided_or_reported() {
    let text = "priority=5,ip,nw_dst=10.0.0.0/8 actions=output:1\npriority=5,ip actions=output:2";
    let verdicts = judged(text);
    assert_ne!(verdicts[0].probe().unwrap().get(Field::Ipv4Dst) >> 24, 10);
    assert!(matches!(verdicts[1], Verdict::Unsupported(NoProbe::Tie(_))), "{verdicts:?}");
    assert_eq!(statuses(&text.replace("output:2", "output:1")), "dr");
}

#[test]
fn what_is_not_modelled_is_never_guessed() {
    assert_eq!(statuses("priority=2,tcp actions=ct(commit),output:1\npriority=1,ip actions=output:2"), "?d");
    assert_eq!(statuses("priority=2,ip,ct_state=+trk actions=drop\npriority=1,tcp actions=output:2"), "??");
    assert_eq!(statuses("priority=2,tcp actions=output:1\npriority=1,ip actions=ct(commit)"), "??");
    assert_eq!(statuses("ip actions=ct(table=1)\ntable=1 actions=output:1"), "??");
    assert_eq!(statuses("priority=2,ip actions=output:1\npriority=1,tcp actions=ct(commit)"), "du");
    assert_eq!(statuses("actions=group:7"), "?");
}

/// Rules that together say that `pigeons` cannot each have their own of one hole fewer.
fn pigeonhole(pigeons: u32) -> Ruleset {
    let bit = |pigeon: u32, hole: u32| 1u128 << (pigeon * (pigeons - 1) + hole);
    let homeless = (0..pigeons).map(|pigeon| (0, (0..pigeons - 1).map(|hole| bit(pigeon, hole)).sum()));
    let pairs = (0..pigeons)
        .flat_map(|a| (0..a).flat_map(move |b| (0..pigeons - 1).map(move |h| bit(a, h) | bit(b, h))));
    let bottom = rule("priority=0,ipv6 actions=output:1");
    let above = homeless.chain(pairs.map(|both| (both, both))).map(|(value, mask)| {
        let matches = bottom.matches.clone().with_masked(Field::Ipv6Dst, value, mask);
        Arc::new(Rule { priority: 1, matches, ..Rule::clone(&rule("actions=drop")) })
    });
    above.chain([Arc::clone(&bottom)]).collect()
}

#[test]
fn running_out_of_budget_is_reported_as_such() {
    let bottom = rule("priority=0,ipv6 actions=output:1");
    let verdict = |pigeons| Analysis::new(pigeonhole(pigeons)).with_budget(20_000).verdict(&bottom).unwrap();
    assert_eq!(verdict(4).status(), "unreachable");
    assert_eq!(verdict(11), Verdict::Unsupported(NoProbe::OutOfBudget));
    assert_eq!(engine(&pigeonhole(11), &linked()).plan(&bottom).probe, Err(NoProbe::OutOfBudget));
}

#[test]
fn ways_that_meet_again_are_not_multiplied() {
    // There are 2^40 ways to the last table, and none is of any use.
    let tables = (0..40).map(|table| {
        let (mask, next) = (std::net::Ipv6Addr::from(1u128 << table), table + 1);
        format!(
            "table={table},priority=2,ipv6,ipv6_dst={mask}/{mask} actions=goto_table:{next}
             table={table},priority=1,ipv6 actions=goto_table:{next}\n"
        )
    });
    let last = "table=40,priority=2,metadata=1 actions=output:1\ntable=40,priority=1 actions=drop";
    assert_eq!(statuses(&(tables.collect::<String>() + last)), "r".repeat(80) + "ur");
}

#[test]
fn the_longest_pipeline_needs_no_deep_stack() {
    let tables = (0..254).map(|table| format!("table={table} actions=goto_table:{}\n", table + 1));
    assert_eq!(statuses(&(tables.collect::<String>() + "table=254 actions=output:1")), "d".repeat(255));
}

/// Ports 1 and 2 lead to neighbours, and 3 and 4 to hosts.
fn linked() -> Site {
    site((1..=4).map(PortNo), &[PortNo(1), PortNo(2)])
}

/// The plan for the first rule, and how its probe enters and what it proves.
fn planned(text: &str) -> (Plan, Option<(Entry, Proof)>) {
    let (rules, site) = (ruleset(text), linked());
    let (rule, plan) = plans(&mut engine(&rules, &site)).pop_first().unwrap();
    check_plan(&rules, &site, &rule.0, &plan, text);
    let sent = plan.probe.as_ref().ok().and_then(|probe| Trial::without(&rules, &site, &rule.0).send(probe));
    (plan, sent.map(|(entry, _, proof)| (entry, proof.unwrap())))
}

#[test]
fn a_live_probe_takes_the_best_way_in_and_the_best_tag() {
    let (plan, how) = planned("ip actions=output:1");
    assert_eq!(how, Some((Entry::Wire, Proof::Arrival)));
    assert!(linked().tags[0].matches(&plan.probe.unwrap()));
    assert_eq!(planned("in_port=3 actions=output:1").1, Some((Entry::Table, Proof::Arrival)));
    assert_eq!(
        planned("priority=2,ip actions=drop\npriority=1 actions=output:1").1,
        Some((Entry::Wire, Proof::Silence))
    );
    let routed = planned("ip actions=set_field:0e:00:00:00:00:01->eth_src,output:1").0;
    assert!(linked().tags[2].matches(&routed.probe.unwrap()));
}

#[test]
fn a_rule_to_a_host_gets_a_counter_packet_that_stays_inside() {
    let plan = planned("dl_dst=02:00:00:00:00:01 actions=output:3").0;
    assert_eq!(plan.probe, Err(NoProbe::Leak));
    assert_eq!(plan.counter.unwrap().in_port(), PortNo(3));
}

#[test]
fn each_live_refusal_has_its_reason() {
    let why = |text| planned(text).0.probe.unwrap_err();
    assert_eq!(why("actions=output:3,output:4"), NoProbe::Leak);
    assert_eq!(why("arp,dl_src=02:00:00:00:00:01 actions=output:1"), NoProbe::NoCarrier);
    assert_eq!(why("in_port=9 actions=output:1"), NoProbe::NoPort);
    assert_eq!(why("table=1 actions=output:1"), NoProbe::NeverReached);
    assert_eq!(why("actions=goto_table:1\ntable=1,idle_timeout=5 actions=output:1"), NoProbe::IdleTimeout);
    assert_eq!(why("priority=2 actions=set_queue:1,output:1\npriority=1 actions=output:1"), NoProbe::Unseen);
    assert_eq!(why("actions=CONTROLLER,write_actions(output:1),goto_table:1"), NoProbe::Disputed);
    assert!(matches!(why("actions=NORMAL"), NoProbe::Unmodelled(_)));
}

#[test]
fn a_probe_that_may_leak_is_inert() {
    let over_flood =
        |top| planned(&format!("priority=2,{top} actions=output:1\npriority=1 actions=FLOOD")).0.probe;
    let solicit = "icmp6,icmp_type=135,in_port=2 actions=output:1,CONTROLLER\npriority=1 actions=FLOOD";
    assert_ne!(planned(&format!("priority=2,{solicit}")).0.probe.unwrap().get(Field::IpTtl), 255);
    assert!(over_flood("arp,arp_op=1").is_err());
    assert!(over_flood("arp").is_ok());
}

#[test]
fn a_probe_that_may_leak_never_has_a_stations_source_address() {
    const STATION: &str = "priority=2,ip,dl_src=02:00:00:00:00:01";
    let plan_under = |leak, text: &str| {
        let site = Site { leak, ..linked() };
        plans(&mut engine(&ruleset(text), &site)).pop_first().unwrap().1
    };
    let leaks_anyway = plan_under(Leak::Always, &format!("{STATION} actions=output:1,output:3,output:4"));
    assert_eq!((leaks_anyway.probe, leaks_anyway.counter), (Err(NoProbe::Leak), None));
    for leak in [Leak::OnFault, Leak::Always] {
        let over = |top: &str, beneath| {
            plan_under(leak, &format!("{top} actions=output:1\npriority=1 actions={beneath}")).probe
        };
        assert_eq!(over(STATION, "output:3,output:4"), Err(NoProbe::Leak));
        assert!(over(STATION, "output:2").is_ok());
        assert!(over("priority=2,ip", "output:3,output:4").is_ok());
        // No bridge learns a group address.
        assert!(over("priority=2,dl_src=ff:ff:ff:ff:ff:ff", "output:3,output:4").is_ok());
    }
}

#[test]
fn order_probes_cover_the_lower_rules_that_the_probe_does_not() {
    let plan = planned(
        "priority=4,ip actions=output:1
         priority=3,tcp actions=output:2
         priority=2,udp actions=output:1
         priority=1 actions=drop",
    )
    .0;
    assert_eq!(plan.order.iter().map(|(lower, _)| lower.priority).collect::<Vec<_>>(), [3]);
}

#[test]
fn an_update_leaves_unrelated_plans_alone() {
    let hosts =
        (1..=50).map(|host| format!("priority=1,dl_dst=02:00:00:00:00:{host:02x} actions=output:1\n"));
    let mut engine = engine(&ruleset(&hosts.collect::<String>()), &linked());
    assert_eq!(plans(&mut engine).len(), 50);
    let above = rule("priority=2,dl_dst=02:00:00:00:00:07 actions=output:2");
    engine.apply(&Change::added(Arc::clone(&above)));
    let question = Question { rival: vec![Change::removed(above)], ..Question::default() };
    assert!(engine.ask(&question).is_ok());
    assert_eq!(plans(&mut engine).values().map(|plan| plan.probe.is_ok()).collect::<Vec<_>>(), [true, false]);
}
