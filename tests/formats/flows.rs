//! Single lines of ovs-ofctl text.

use flowproof::formats::ofctl::{
    actions_text, instructions_text, match_text, parse_group, parse_match, parse_rule, rule_text,
};
use flowproof::model::{Action, Field, Match};

use crate::ovs::Ovs;
use crate::respell;

/// Pairs of a typed line and what Open vSwitch prints for it.
fn spellings() -> impl Iterator<Item = (&'static str, &'static str)> {
    include_str!("spellings.txt").split("\n\n").skip(1).map(|pair| pair.trim_end().split_once('\n').unwrap())
}

#[test]
fn typed_lines_are_read_and_written_as_open_vswitch_does() {
    for (typed, printed) in spellings() {
        assert_eq!(respell(typed).trim_end(), printed);
        assert_eq!(respell(printed).trim_end(), printed);
    }
}

#[test]
#[cfg_attr(not(ovs), ignore = "needs FLOWPROOF_OVS=1")]
fn open_vswitch_still_prints_the_recorded_spellings() {
    let ovs = Ovs::start([]);
    for (typed, printed) in spellings() {
        let dump = if typed.starts_with("group_id") {
            ovs.ofctl("add-group", &[typed]);
            ovs.ofctl("dump-groups", &[])
        } else {
            ovs.ofctl("del-flows", &[]);
            ovs.ofctl("add-flow", &[typed]);
            ovs.ofctl("dump-flows", &["--no-stats"])
        };
        assert!(dump.lines().any(|line| line.trim() == printed), "{printed}\n{dump}");
    }
}

#[test]
fn every_field_survives_writing_and_reading() {
    let mut random = fastrand::Rng::with_seed(1);
    for &field in Field::MATCHABLE.iter().cycle().take(40 * 50) {
        let needs = field
            .prerequisites()
            .fold(Match::any(), |all, need| all.with_masked(need.field, need.values[0], need.mask));
        let value = random.u128(..) >> random.u32(..128) & field.full_mask();
        #[allow(deprecated, reason = "only the masks that OpenFlow 1.3 allows are sure to have a spelling")]
        let mask = if field.maskable() && random.bool() { random.u128(..) } else { u128::MAX };
        // OpenFlow 1.0's reserved port numbers are read as the reserved ports.
        if field.bits() == 32 && (0xfff8..=0xffff).contains(&value) {
            continue;
        }
        let matches = needs.with_masked(field, value, mask);
        assert_eq!(parse_match(&match_text(&matches)).as_ref(), Ok(&matches));
        let set = [Action::SetField(field, if field == Field::VlanVid { value | 0x1000 } else { value })];
        assert_eq!(parse_rule(&format!("actions={}", actions_text(&set))).unwrap().instructions.apply, set);
    }
}

#[test]
fn extensions_that_equal_standard_actions_become_them() {
    for (line, standard) in [
        ("actions=load:0xa->NXM_OF_ETH_SRC[]", "set_field:00:00:00:00:00:0a->eth_src"),
        ("ip actions=load:0x0a000001->OXM_OF_IPV4_DST[0..31]", "set_field:10.0.0.1->ip_dst"),
        ("ip,nw_dst=10.1.2.0/24 actions=load:7->NXM_OF_IP_DST[0..7]", "set_field:10.1.2.7->ip_dst"),
        (
            "ip actions=load:0x5->NXM_OF_IP_TOS[2..7],load:9->NXM_NX_IP_TTL[]",
            "set_field:5->ip_dscp,mod_nw_ttl:9",
        ),
        ("dl_vlan=1 actions=load:0x5->NXM_OF_VLAN_TCI[0..11]", "set_field:4101->vlan_vid"),
        ("dl_vlan=1 actions=set_field:0x3005->vlan_tci", "set_field:4101->vlan_vid,set_field:1->vlan_pcp"),
        (
            "dl_dst=0:0:0:0:0:1 actions=move:NXM_OF_ETH_DST[]->NXM_OF_ETH_SRC[]",
            "set_field:00:00:00:00:00:01->eth_src",
        ),
        ("actions=load:1->OXM_OF_METADATA[4],resubmit(,2)", "write_metadata:0x10/0x10,goto_table:2"),
        ("actions=enqueue:1:2,enqueue(3,4)", "set_queue:2,output:1,set_queue:4,output:3"),
        ("actions=note:01.02,output:1", "output:1"),
    ] {
        assert_eq!(instructions_text(&parse_rule(line).unwrap().instructions), standard);
    }
}

#[test]
fn other_extensions_are_kept_as_written_and_marked() {
    for line in [
        "ip,ct_state=+trk-new actions=drop",
        "reg3=0x1/0x1 actions=drop",
        "tcp,tcp_flags=+syn actions=drop",
        "rarp,arp_op=3 actions=drop",
        "ip actions=ct(commit,exec(set_field:0x1->ct_mark)),output:1",
        "actions=learn(table=1,NXM_OF_ETH_DST[]=NXM_OF_ETH_SRC[],output:NXM_OF_IN_PORT[])",
        "actions=move:NXM_OF_ETH_DST[]->NXM_OF_ETH_SRC[]",
        "dl_dst=00:00:00:00:00:01 actions=resubmit(,1),move:NXM_OF_ETH_DST[]->NXM_OF_ETH_SRC[]",
        "actions=load:0x1->NXM_NX_REG0[0..3]",
        "actions=load:0x5->NXM_OF_VLAN_TCI[0..11]",
        "ip actions=load:7->NXM_OF_IP_DST[0..7]",
        "actions=output:NXM_NX_REG0[]",
        "actions=output(port=1,max_len=100)",
        "actions=controller(reason=no_match,id=3)",
        "actions=resubmit(,1),output:1",
        "actions=resubmit(3,1)",
        "table=2, actions=resubmit(,1)",
    ] {
        let rule = parse_rule(line).unwrap();
        assert!(!rule.is_modelled(), "{line}");
        assert_eq!(rule_text(&rule), line);
    }
    let hashed =
        parse_group("group_id=1,type=select,selection_method=hash,fields(ip_src,ip_dst),bucket=output:1")
            .unwrap();
    assert!(matches!(hashed.buckets[0].actions[..], [_, Action::Opaque(_)]));
}

#[test]
fn mistakes_are_errors_that_name_the_cause() {
    for (line, cause) in [
        ("nw_dts=1.1.1.1 actions=drop", "unknown field \"nw_dts\"; did you mean \"nw_dst\"?"),
        ("actions=dorp", "unknown action \"dorp\""),
        ("actions=set_field:1->rge0", "unknown field \"rge0\""),
        ("nw_dst=1.1.1.1 actions=drop", "needs ip in the match"),
        ("ip,tp_dst=80 actions=drop", "needs tcp, udp or sctp"),
        ("ip,nw_dst=1.1.1 actions=drop", "expected an IPv4 address"),
        ("ip,nw_dst=1.1.1.256 actions=drop", "expected an IPv4 address"),
        ("ip,nw_dst=1.1.1.1/33 actions=drop", "the mask is not valid"),
        ("dl_dst=1:2:3:4:5:6:7 actions=drop", "expected an Ethernet address"),
        ("tcp,tp_dst=65536 actions=drop", "from 0 to 65535"),
        ("icmp,tp_dst=256 actions=drop", "out of range"),
        ("priority=65536 actions=drop", "out of range"),
        ("dl_vlan=4096 actions=drop", "out of range"),
        ("table=255 actions=drop", "from 0 to 254"),
        ("table=1 actions=goto_table:1", "must lead to a table after 1"),
        ("actions=goto_table:1,output:1", "cannot come after goto_table"),
        ("actions=output:1,drop", "cannot go with other actions"),
        ("actions=output:", "not a port"),
        ("actions=ct(commit", "unclosed ("),
        ("actions=write_actions(goto_table:1)", "unknown action"),
        ("priority=1,ip", "no actions="),
        ("ip actions=drop ip actions=drop", "unknown action \"ip\""),
        ("group_id=1,type=indirect", "exactly one bucket"),
    ] {
        let message = respell(format!("\n{line}"));
        assert!(message.starts_with("f:2: ") && message.contains(cause), "{line}: {message}");
    }
}

#[test]
fn no_damage_to_a_line_causes_a_panic() {
    let mut random = fastrand::Rng::with_seed(2);
    let lines: Vec<_> = spellings().map(|(typed, _)| typed).chain(crate::ryu::SAMPLES).collect();
    let refused = (0..20_000).filter(|_| {
        let mut bytes = lines[random.usize(..lines.len())].as_bytes().to_vec();
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..bytes.len());
            let end = bytes.len().min(at + random.usize(..3));
            bytes.splice(at..end, [random.choice(*b"(),:=/\"\\[]>-#0 9x\n\xc3").unwrap()]);
        }
        respell(bytes).starts_with("f:")
    });
    assert!((10_000..20_000).contains(&refused.count()));
}
