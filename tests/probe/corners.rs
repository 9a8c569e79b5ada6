//! Where switches differ, a rule gets no live probe and its packets' outcome is unknown. Its neighbours keep theirs.

use flowproof::model::{Field, Header, PortNo, VLAN_PRESENT};
use flowproof::pipeline::{Overlay, Unmodelled, forms, trace, trace_cautiously};
use flowproof::probe::{Analysis, Entry, NoProbe, Plan, Site, Verdict};

use crate::datapath::{PORTS, departure};
use crate::live::{engine, plans};
use crate::ovs::Ovs;
use crate::site::site;
use crate::{ruleset, verdicts};

/// The priority of the rule that each case is about, which is that of a rule that names none.
const SUBJECT: u16 = 0x8000;

fn linked() -> Site {
    site(PORTS, &PORTS)
}

fn plan_at(site: &Site, text: &str) -> Plan {
    let mut plans = plans(&mut engine(&ruleset(text), site)).into_iter();
    plans.find(|(rule, _)| rule.priority == SUBJECT).unwrap().1
}

fn probe(text: &str) -> Header {
    plan_at(&linked(), text).probe.unwrap_or_else(|why| panic!("{text}: {why}"))
}

/// The planner refuses the rule. Offline it has a probe, whose outcome the proxy would take for unknown.
fn assert_disputed(text: &str) {
    assert_eq!(plan_at(&linked(), text).probe, Err(NoProbe::Disputed), "{text}");
    let rules = ruleset(text);
    let mut verdicts = verdicts(&mut Analysis::new(rules.clone())).into_iter();
    let verdict = verdicts.find(|(rule, _)| rule.priority == SUBJECT).unwrap().1;
    let Verdict::Distinguishable { probe, .. } = verdict else { panic!("{text}: {verdict:?}") };
    let tables = Overlay { base: &rules, changes: &[], live: &|_| Some(true) };
    assert!(forms(&trace(&tables, &probe).outcome, 16).is_ok(), "{text}");
    assert_eq!(forms(&trace_cautiously(&tables, &probe).outcome, 16), Err(Unmodelled::disputed()), "{text}");
}

/// Defines a test for each corner, with rulesets that meet it and rulesets that come near, and lists the latter.
macro_rules! corners {
    ($($name:ident: disputed $disputed:expr, healthy $healthy:expr;)*) => {
        $(#[test]
        fn $name() {
            $disputed.into_iter().for_each(assert_disputed);
            for text in $healthy {
                assert_eq!(linked().entry(&probe(text)), Some(Entry::Wire), "{text}");
            }
        })*
        const HEALTHY: &[&[&str]] = &[$(&$healthy),*];
    };
}

corners! {
    a_select_group_needs_a_weight:
        disputed [
            "group_id=1,type=select,bucket=weight:0,output:1,bucket=weight:0,output:2\nip actions=group:1",
            "group_id=1,type=select,bucket=weight:0,output:2\n\
             group_id=2,type=all,bucket=group:1\nip actions=group:2",
        ],
        healthy ["group_id=1,type=select,bucket=weight:0,output:1,bucket=weight:1,output:2\nip actions=group:1"];
    a_bucket_must_watch_a_numbered_port_or_a_group:
        disputed [
            "group_id=1,type=ff,bucket=watch_port:CONTROLLER,output:2\nip actions=group:1",
            "group_id=1,type=ff,bucket=watch_port:LOCAL,output:2,bucket=watch_port:3,output:3\nip actions=group:1",
            "group_id=1,type=ff,bucket=output:2\nip actions=group:1",
            "group_id=1,type=select,bucket=weight:1,watch_port:CONTROLLER,output:2,bucket=weight:1,output:3\n\
             ip actions=group:1",
            "group_id=1,type=ff,bucket=watch_port:CONTROLLER,output:2\n\
             group_id=2,type=ff,bucket=watch_group:1,output:2,bucket=watch_port:3,output:3\nip actions=group:2",
        ],
        healthy ["group_id=1,type=ff,bucket=watch_port:2,output:2,bucket=watch_port:CONTROLLER,output:3\n\
                  ip actions=group:1"];
    an_ip_header_with_protocol_zero_may_not_be_rewritten:
        disputed [
            "ip,nw_proto=0 actions=set_field:10.0.0.1->ip_dst,output:2",
            "ip,nw_proto=0 actions=dec_ttl,output:2",
            "ip,nw_proto=0 actions=write_actions(set_field:9->ip_dscp,output:2)",
        ],
        healthy [
            "ip,nw_proto=0 actions=set_field:02:00:00:00:00:07->eth_dst,output:2",
            "ip actions=set_field:10.0.0.1->ip_dst,dec_ttl,output:2",
        ];
    an_arp_operation_must_fit_a_byte_and_not_be_zero_for_a_rewrite:
        disputed [
            "arp,arp_op=0 actions=set_field:10.0.0.1->arp_tpa,output:2",
            "arp actions=set_field:0->arp_op,output:2",
            "arp,arp_op=256 actions=output:2",
        ],
        healthy ["arp,arp_op=0 actions=output:2", "arp,arp_op=1 actions=set_field:2->arp_op,output:2"];
    an_absent_discovery_option_may_not_be_set:
        disputed [
            "icmp6,icmp_type=135,nd_sll=00:00:00:00:00:00 actions=set_field:02:00:00:00:00:07->nd_sll,output:2",
            "icmp6,icmp_type=136,nd_tll=00:00:00:00:00:00 actions=set_field:02:00:00:00:00:07->nd_tll,output:2",
        ],
        healthy [
            "icmp6,icmp_type=135 actions=set_field:02:00:00:00:00:07->nd_sll,output:2",
            "icmp6,icmp_type=135,nd_sll=00:00:00:00:00:00 actions=set_field:fc00::1->nd_target,output:2",
        ];
    a_rewrite_may_not_turn_a_payload_into_a_header:
        disputed [
            "icmp6,icmp_type=128 actions=set_field:135->icmpv6_type,output:2",
            "icmp6,icmp_type=135 actions=set_field:1->icmpv6_code,output:2",
            "ip actions=push_mpls:0x8847,pop_mpls:0x86dd,output:2",
            "mpls,mpls_bos=0 actions=pop_mpls:0x0800,output:2",
        ],
        healthy [
            "icmp6,icmp_type=128 actions=set_field:129->icmpv6_type,output:2",
            "icmp6 actions=set_field:135->icmpv6_type,output:2",
            "mpls actions=pop_mpls:0x86dd,output:2",
        ];
    three_labels_are_the_most:
        disputed ["mpls,mpls_bos=0 actions=push_mpls:0x8847,push_mpls:0x8847,output:2"],
        healthy ["mpls actions=push_mpls:0x8847,push_mpls:0x8847,output:2"];
    a_label_stack_may_not_change_its_type:
        disputed ["mpls actions=push_mpls:0x8848,output:2", "mpls,mpls_bos=0 actions=pop_mpls:0x8848,output:2"],
        healthy ["ip actions=push_mpls:0x8848,output:2", "mpls,mpls_bos=0 actions=pop_mpls:0x8847,output:2"];
    a_probe_comes_in_with_one_tag_at_most:
        disputed ["priority=1,dl_vlan=5 actions=pop_vlan,goto_table:1\ntable=1,dl_vlan=7 actions=output:2"],
        healthy ["priority=1,dl_vlan=5 actions=pop_vlan,goto_table:1\ntable=1,ip actions=output:2"];
    two_tags_are_the_most_and_are_not_parsed_again:
        disputed [
            "dl_vlan=5 actions=push_vlan:0x8100,push_vlan:0x88a8,output:2",
            "mpls,dl_vlan=5 actions=push_vlan:0x88a8,pop_mpls:0x0800,output:2",
            "group_id=1,type=select,bucket=weight:1,dec_ttl,output:2\n\
             ip,dl_vlan=5 actions=push_vlan:0x88a8,group:1",
        ],
        healthy [
            "dl_vlan=5 actions=push_vlan:0x88a8,output:2",
            "ip actions=push_vlan:0x8100,push_vlan:0x88a8,output:2",
        ];
    a_packet_with_an_action_set_is_not_parsed_again:
        disputed [
            "mpls actions=pop_mpls:0x0800,write_actions(output:2),goto_table:1\ntable=1,priority=1 actions=drop",
            "priority=1 actions=write_actions(output:2),goto_table:1\ntable=1,mpls actions=pop_mpls:0x0800",
            "group_id=1,type=select,bucket=weight:1,output:3\n\
             priority=1 actions=write_actions(output:2),goto_table:1\ntable=1,ip actions=group:1",
        ],
        healthy [
            "mpls actions=pop_mpls:0x0800,goto_table:1\ntable=1,priority=1 actions=write_actions(output:2)",
            "mpls actions=write_actions(pop_mpls:0x0800,output:2)",
            "group_id=1,type=select,bucket=weight:1,output:3\nip actions=write_actions(group:1)",
        ];
    a_label_must_be_there_for_its_ttl_to_fall:
        disputed ["group_id=1,type=all,bucket=dec_mpls_ttl,output:2\nip actions=group:1"],
        healthy ["group_id=1,type=all,bucket=dec_mpls_ttl,output:2\nactions=group:1"];
    a_ttl_may_not_run_out:
        disputed ["ip actions=output:2,mod_nw_ttl:1,dec_ttl,output:3"],
        healthy ["ip actions=output:2,mod_nw_ttl:2,dec_ttl,output:3"];
    a_table_may_not_be_missed_with_an_action_set:
        disputed ["ip actions=output:2,write_actions(output:3),goto_table:1"],
        healthy ["ip actions=output:2,goto_table:1"];
}

#[test]
#[cfg_attr(not(ovs), ignore = "needs FLOWPROOF_OVS=1")]
fn open_vswitch_agrees_with_the_model_beside_each_corner() {
    let mut ovs = Ovs::start_recording(PORTS);
    for text in HEALTHY.concat() {
        ovs.load(text);
        assert_eq!(departure(&mut ovs, &ruleset(text), &probe(text)), None);
    }
}

#[test]
fn a_corner_in_the_rule_beneath_is_avoided_too() {
    let beneath = "priority=1,ip actions=dec_ttl,output:3";
    assert_eq!(
        plan_at(&linked(), &format!("ip,nw_proto=0 actions=output:2\n{beneath}")).probe,
        Err(NoProbe::Disputed)
    );
    assert_ne!(probe(&format!("ip actions=output:2\n{beneath}")).get(Field::IpProto), 0);
}

#[test]
fn a_corner_is_not_blamed_for_a_rule_that_has_no_probe_anyway() {
    let text = "ip actions=dec_ttl,set_queue:1,output:2\npriority=1,ip actions=dec_ttl,output:2";
    assert_eq!(plan_at(&linked(), text).probe, Err(NoProbe::Unseen));
}

#[test]
fn a_select_group_whose_weights_are_all_on_dead_ports_is_disputed() {
    let text = "group_id=1,type=select,bucket=weight:1,watch_port:3,output:2,bucket=weight:0,output:2\n\
                ip actions=group:1";
    let mut site = linked();
    assert!(plan_at(&site, text).probe.is_ok());
    site.ports.get_mut(&PortNo(3)).unwrap().live = false;
    assert_eq!(plan_at(&site, text).probe, Err(NoProbe::Disputed));
}

#[test]
fn a_probe_to_an_address_that_bridges_keep_does_not_come_in_over_a_link() {
    let entry = |address| linked().entry(&probe(&format!("in_port=1,dl_dst={address} actions=CONTROLLER")));
    for kept in ["01:80:c2:00:00:00", "01:80:c2:00:00:0f", "01:00:0c:cc:cc:cd", "00:e0:2b:00:00:04"] {
        assert_eq!(entry(kept), Some(Entry::Table), "{kept}");
    }
    for forwarded in ["01:00:5e:00:00:01", "ff:ff:ff:ff:ff:ff", "01:80:c2:00:00:00/ff:ff:ff:00:00:00"] {
        assert_eq!(entry(forwarded), Some(Entry::Wire), "{forwarded}");
    }
}

#[test]
fn no_probe_comes_in_with_a_tunnel_id() {
    let plan = plan_at(&linked(), "tun_id=5 actions=output:2");
    assert_eq!(plan, Plan { probe: Err(NoProbe::NoPort), counter: None, order: Vec::new() });
    let later = "priority=1 actions=goto_table:1\ntable=1,tun_id=4/4 actions=output:2";
    assert_eq!(plan_at(&linked(), later).probe, Err(NoProbe::NoPort));

    let written =
        probe("priority=1 actions=set_field:5->tun_id,goto_table:1\ntable=1,tun_id=5 actions=output:2");
    assert_eq!(linked().entry(&written), Some(Entry::Wire));
    assert_eq!(linked().entry(&written.with(Field::TunnelId, 5u8)), None);
    assert_eq!(probe("tun_id=0,dl_vlan=5 actions=output:2").get(Field::VlanVid), VLAN_PRESENT | 5);
}
