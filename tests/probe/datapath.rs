//! Live probes of random pipelines, sent through the datapath of an Open vSwitch with default settings.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use fastrand::Rng;
use flowproof::formats::ofctl::{group_text, parse_rule, rule_text};
use flowproof::model::{Header, PortNo, Ruleset};
use flowproof::packet;
use flowproof::pipeline::{Overlay, forms, trace_cautiously};
use flowproof::probe::Leak;

use crate::live::{engine, plans};
use crate::ovs::Ovs;
use crate::site::site;
use crate::{ruleset, seeds};

pub const PORTS: [PortNo; 3] = [PortNo(1), PortNo(2), PortNo(3)];
/// About as long as the proxy's marker, and no header of any kind.
pub const PAYLOAD: [u8; 16] = [0xf1; 16];

const ANY: &str = "set_field:02:00:00:00:00:07->eth_dst push_vlan:0x8100 push_vlan:0x88a8 push_mpls:0x8847 \
    push_vlan:0x8100,set_field:4103->vlan_vid push_mpls:0x8848,set_field:9->mpls_label set_field:5->tun_id \
    set_queue:1 output:3 group:1 group:2";
const VLAN: &str =
    "pop_vlan pop_vlan set_field:4101->vlan_vid set_field:4096->vlan_vid set_field:5->vlan_pcp";
const IP: &str = "dec_ttl mod_nw_ttl:1 mod_nw_ttl:9 set_field:11->ip_dscp set_field:2->ip_ecn";
const IPV4: &str = "set_field:10.0.0.9->ip_src set_field:10.0.0.1->ip_dst";
const IPV6: &str = "set_field:fc00::9->ipv6_src set_field:fc00::1->ipv6_dst set_field:7->ipv6_label";
const ICMPV6: &str = "set_field:129->icmpv6_type set_field:135->icmpv6_type set_field:136->icmpv6_type \
    set_field:1->icmpv6_code set_field:0->icmpv6_code";
const ARP: &str = "set_field:0->arp_op set_field:2->arp_op set_field:10.0.0.9->arp_spa \
    set_field:10.0.0.1->arp_tpa set_field:02:00:00:00:00:07->arp_sha set_field:02:00:00:00:00:07->arp_tha";
const MPLS: &str = "pop_mpls:0x0800 pop_mpls:0x86dd pop_mpls:0x0806 pop_mpls:0x8847 pop_mpls:0x8847 dec_mpls_ttl \
    set_mpls_ttl:1 set_mpls_ttl:9 set_field:7->mpls_label set_field:3->mpls_tc push_mpls:0x8847";

/// Each protocol, what else a rule for it may match, and the actions that it allows.
const KINDS: &[(&str, &str, &[&str])] = &[
    ("", "dl_dst=02:00:00:00:00:07 dl_type=0x05ff dl_type=0x88cc tun_id=5", &[]),
    ("ip", "nw_proto=0 nw_proto=58 nw_proto=44 nw_dst=10.0.0.1 ip_dscp=11 nw_ecn=2", &[IP, IPV4]),
    ("ipv6", "nw_proto=1 nw_proto=44 nw_proto=50 nw_proto=59 ipv6_label=7 ip_dscp=11", &[IP, IPV6]),
    ("tcp", "tp_dst=0 tp_src=0,tp_dst=0 tp_dst=7", &[IP, IPV4, "set_field:7->tcp_dst set_field:0->tcp_src"]),
    ("udp6", "tp_dst=0 tp_dst=7", &[IP, IPV6, "set_field:7->udp_dst set_field:0->udp_src"]),
    ("sctp", "tp_dst=0 tp_dst=7", &[IP, IPV4, "set_field:7->sctp_dst set_field:0->sctp_src"]),
    ("icmp", "icmp_type=3 icmp_code=1", &[IP, IPV4, "set_field:3->icmp_type set_field:1->icmp_code"]),
    ("icmp6", "icmp_type=128 icmp_type=136 icmp_code=1", &[IP, IPV6, ICMPV6]),
    (
        "icmp6,icmp_type=135",
        "nd_sll=00:00:00:00:00:00 nd_sll=02:00:00:00:00:07 nd_target=fc00::1",
        &[IPV6, ICMPV6, "set_field:fc00::1->nd_target set_field:02:00:00:00:00:07->nd_sll"],
    ),
    (
        "icmp6,icmp_type=136",
        "nd_tll=00:00:00:00:00:00 nd_target=fc00::1",
        &[ICMPV6, "set_field:fc00::1->nd_target set_field:02:00:00:00:00:07->nd_tll"],
    ),
    ("arp", "arp_op=0 arp_op=2 arp_op=24 arp_tpa=10.0.0.1", &[ARP]),
    ("mpls", "mpls_bos=0 mpls_bos=1 mpls_label=7 mpls_tc=3", &[MPLS]),
    ("mpls", "mpls_bos=0 mpls_bos=1 mpls_label=9", &[MPLS]),
];

fn word<'a>(rng: &mut Rng, words: &'a str) -> &'a str {
    rng.choice(words.split_whitespace().collect::<Vec<_>>()).unwrap()
}

fn edits(rng: &mut Rng, lists: &[&str], most: usize) -> String {
    let edit = |_| {
        let list = lists[rng.usize(..lists.len())];
        format!("{},", word(rng, list))
    };
    (0..most).map(edit).collect()
}

fn random_groups(rng: &mut Rng) -> String {
    let mut bucket = |port| {
        let lists = [VLAN, IP, IPV4, MPLS, "push_vlan:0x8100 push_mpls:0x8847"];
        let count = rng.usize(..3);
        (rng.u8(..3), format!("actions={}output:{port}", edits(rng, &lists, count)))
    };
    let [(one, first), (two, second), (_, third), (_, fourth)] = [2, 3, 2, 3].map(&mut bucket);
    format!(
        "group_id=1,type=select,bucket=weight:{one},{first},bucket=weight:{two},{second}\n\
         group_id=2,type=all,bucket={third},bucket={fourth}"
    )
}

fn random_rule(rng: &mut Rng, table: u8, priority: u16) -> String {
    let (protocol, narrower, own) = KINDS[rng.usize(..KINDS.len())];
    let narrower = if rng.bool() { word(rng, narrower) } else { "" };
    let tag = ["", "", "vlan_tci=0", "dl_vlan=5", "dl_vlan=7", "vlan_tci=0x1000/0x1000"][rng.usize(..6)];
    let mut lists = [&[ANY], own].concat();
    lists.extend((!tag.is_empty() && tag != "vlan_tci=0").then_some(VLAN));
    let [applied, written] = [rng.usize(..4), rng.usize(1..4)].map(|count| edits(rng, &lists, count));
    let next = format!("goto_table:{}", table + 1);
    let end = match rng.u8(..if table < 2 { 6 } else { 2 }) {
        0 => "output:2".to_owned(),
        1 => format!("write_actions({written}output:2)"),
        2 => format!("write_actions({written}output:2),{next}"),
        _ => next,
    };
    format!("table={table},priority={priority},{protocol},{narrower},{tag} actions={applied}{end}")
}

/// What Open vSwitch does with a packet and what the model allows, if they differ. An unknown outcome allows all.
pub fn departure(ovs: &mut Ovs, rules: &Ruleset, header: &Header) -> Option<String> {
    let tables = Overlay { base: rules, changes: &[], live: &|_| Some(true) };
    let trace = trace_cautiously(&tables, header);
    assert!(forms(&trace.outcome, 4096).is_ok(), "the outcome of {header:?} is unknown");
    let expected = ovs.expected(header.in_port(), &trace.outcome);
    let path = trace.path.iter().map(|rule| rule_text(rule));
    let path: Vec<_> = path.chain(rules.groups().map(|group| group_text(group))).collect();
    let case = format!("{}\nsent {header:?}", path.join("\n"));
    let frame = packet::build(header, &PAYLOAD).unwrap();
    let seen = catch_unwind(AssertUnwindSafe(|| ovs.send(header.in_port(), &frame)))
        .unwrap_or_else(|_| panic!("Open vSwitch did not survive this:\n{case}"));
    (!expected.contains(&seen)).then(|| format!("{case}\nseen {seen:?}\nexpected {expected:?}"))
}

#[test]
#[cfg_attr(not(ovs), ignore = "needs FLOWPROOF_OVS=1")]
fn live_probes_do_as_predicted_for_every_kind_of_match_and_action() {
    let mut ovs = Ovs::start_recording(PORTS);
    let mut site = site(PORTS, &PORTS);
    site.leak = Leak::Always;
    let (mut sent, mut departures) = (0, Vec::new());
    for seed in seeds(40) {
        let mut rng = Rng::with_seed(seed);
        let groups = random_groups(&mut rng);
        ovs.load(&groups);
        let mut rules = ruleset(&groups);
        for priority in 1..30 {
            let rule = Arc::new(parse_rule(&random_rule(&mut rng, priority as u8 % 3, priority)).unwrap());
            // Open vSwitch refuses an action whose header an earlier one has covered or removed.
            if ovs.offer(&rule) {
                rules.insert(rule);
            }
        }
        for plan in plans(&mut engine(&rules, &site)).into_values() {
            let order = plan.order.into_iter().map(|(_, header)| header);
            for header in plan.probe.into_iter().chain(plan.counter).chain(order) {
                departures
                    .extend(departure(&mut ovs, &rules, &header).map(|text| format!("seed {seed}:\n{text}")));
                sent += 1;
            }
        }
    }
    assert!(departures.is_empty(), "{} of {sent}:\n{}", departures.len(), departures.join("\n\n"));
    assert!(sent > 400, "{sent}");
}
