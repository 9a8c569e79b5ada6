//! `flowproof probes` as a user runs it.

use std::io::Write;
use std::process::{Command, Output, Stdio};

use flowproof::model::{Field, PortNo};
use flowproof::packet;
use serde_json::{Value, json};

use crate::ovs::Ovs;
use crate::{follow, ruleset};

const FLOWS: &str = "# An access list.
priority=9,tcp,tp_dst=22 actions=drop
priority=8,tcp,tp_dst=22,nw_src=10.0.0.1 actions=output:2
priority=7,udp actions=output:1
priority=6,ipv6 actions=output:3
priority=5,ip actions=output:1
priority=6,ipv6 actions=ct(table=1)
";

fn run(args: &[&str], input: &str) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_flowproof"));
    command.arg("probes").args(args).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    // A command that refuses its arguments never reads.
    let _ = child.stdin.take().unwrap().write_all(input.as_bytes());
    child.wait_with_output().unwrap()
}

fn report(args: &[&str], input: &str) -> Value {
    let output = run(&[&["-", "--json"], args].concat(), input);
    assert_eq!((output.status.code(), &output.stderr[..]), (Some(0), &b""[..]), "{output:?}");
    serde_json::from_slice(&output.stdout).unwrap()
}

fn column(list: &Value, key: &str) -> Value {
    list.as_array().unwrap().iter().map(|entry| entry[key].clone()).collect()
}

#[test]
fn json_has_one_entry_for_each_rule() {
    let rules = &report(&[], FLOWS)["rules"];
    assert_eq!(column(rules, "line"), json!([2, 3, 4, 5, 6, 7]));
    assert_eq!(column(rules, "priority"), json!([9, 8, 7, 6, 5, 6]));
    let statuses =
        ["distinguishable", "unreachable", "reachable", "unreachable", "distinguishable", "unsupported"];
    assert_eq!(column(rules, "status"), json!(statuses));
    assert_eq!((&rules[1]["shadowed_by"], &rules[2]["beneath"]), (&json!([2]), &json!(6)));
    assert!(rules[1].get("probe").is_none() && rules[5]["reason"].as_str().unwrap().contains("ct("));
    for entry in [&rules[0], &rules[2], &rules[4]] {
        let frame = hex::decode(entry["probe"]["packet"].as_str().unwrap()).unwrap();
        let port = PortNo(entry["probe"]["in_port"].as_u64().unwrap() as u32);
        let header = packet::parse(&frame).unwrap().0.arriving_on(port);
        assert_eq!(json!(follow(&ruleset(FLOWS), &[], &header).path[0].priority), entry["priority"]);
        assert_eq!(header.get(Field::IpTtl), 64);
    }
    assert_eq!(report(&[], ""), json!({"rules": []}));
}

#[test]
fn the_summary_counts_and_explains() {
    let expected = "standard input: a probe shows the loss of 2 of 6 rules (33.3%)

table    rules  distinguishable  reachable  unreachable  unsupported
    0        6                2          1            2            1

Reachable, but their loss would not show:
  line 4: same outcome as line 6 beneath it

Unreachable:
  line 3: shadowed by line 2
  line 5: replaced or deleted by a later line

Unsupported:
  line 7: \"ct(table=1)\" is not modelled
";
    assert_eq!(String::from_utf8(run(&["-"], FLOWS).stdout).unwrap(), expected);
}

#[test]
fn the_capture_holds_the_same_frames_stamped_with_their_lines() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let rules = &report(&["--pcap", file.path().to_str().unwrap()], FLOWS)["rules"];
    let capture = std::fs::read(&file).unwrap();
    let mut rest = &capture[24..];
    for entry in rules.as_array().unwrap().iter().filter(|entry| entry.get("probe").is_some()) {
        let word = |at: usize| u32::from_le_bytes(rest[at..at + 4].try_into().unwrap()) as usize;
        assert_eq!(json!(word(0)), entry["line"]);
        assert_eq!(json!(hex::encode(&rest[16..16 + word(8)])), entry["probe"]["packet"]);
        rest = &rest[16 + word(8)..];
    }
    assert!(rest.is_empty());
}

const ROUTER: &str = "group_id=7,type=select,bucket=output:2,bucket=output:3
priority=9,in_port=1,vlan_tci=0 actions=push_vlan:0x8100,set_field:4196->vlan_vid,goto_table:1
priority=9,in_port=2 actions=goto_table:1
table=1,priority=30,tcp,nw_dst=10.1.0.0/16,tp_dst=22 actions=drop
table=1,priority=20,ip,nw_dst=10.1.2.0/24 actions=set_field:0a:00:00:00:00:01->eth_dst,output:3
table=1,priority=15,in_port=1,ip,nw_dst=10.7.0.0/16 actions=group:7
table=1,priority=10,ip,nw_dst=10.1.0.0/16 actions=dec_ttl,output:4";

fn items(list: &Value) -> &[Value] {
    list.as_array().unwrap()
}

fn bytes(entry: &Value) -> Vec<u8> {
    hex::decode(entry["packet"].as_str().unwrap()).unwrap()
}

#[test]
fn a_cover_lists_members_and_near_misses_and_the_capture_has_them_too() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let rules = &report(&["--cover", "--pcap", file.path().to_str().unwrap()], ROUTER)["rules"];
    let route = &rules[3]["cover"];
    let near_misses =
        json!({"kind": "near_misses", "name": "ipv4_dst", "tried": 24, "untried": 0, "cannot": 0});
    assert!(items(&route["facets"]).contains(&near_misses) && route["capped"] == false, "{route}");
    for entry in items(&route["packets"]) {
        let off_by = (packet::parse(&bytes(entry)).unwrap().0.get(Field::Ipv4Dst) ^ 0x0a01_0200) & !0xff;
        if entry["kind"] != "near_miss" {
            assert_eq!((off_by, column(&entry["outcomes"][0], "port")), (0, json!([3])), "{entry}");
        } else if entry["field"] == "ipv4_dst" {
            assert_eq!(off_by, 1 << entry["bit"].as_u64().unwrap(), "{entry}");
        }
    }

    let capture = std::fs::read(&file).unwrap();
    let mut rest = &capture[24..];
    for rule in items(rules) {
        for (place, entry) in [&rule["probe"]].into_iter().chain(items(&rule["cover"]["packets"])).enumerate()
        {
            let word = |at: usize| u32::from_le_bytes(rest[at..at + 4].try_into().unwrap()) as usize;
            assert_eq!(
                (&json!(word(0)), word(4), &rest[16..16 + word(8)]),
                (&rule["line"], place, &bytes(entry)[..])
            );
            rest = &rest[16 + word(8)..];
        }
    }
    assert!(rest.is_empty());
    assert!(String::from_utf8_lossy(&capture).contains("flowproof line=6 in_port=1 expect=2|3"));
    assert!(report(&[], ROUTER)["rules"][3].get("cover").is_none());
}

#[test]
#[cfg_attr(not(ovs), ignore = "needs FLOWPROOF_OVS=1")]
fn open_vswitch_does_with_each_covering_packet_what_the_report_says() {
    let mut ovs = Ovs::start_recording((1..=5).map(PortNo));
    ovs.load(ROUTER);
    let rules = &report(&["--cover"], ROUTER)["rules"];
    let packets: Vec<_> = items(rules).iter().flat_map(|rule| items(&rule["cover"]["packets"])).collect();
    assert!(packets.len() > 150, "{}", packets.len());
    for entry in packets {
        let port = |number: &Value| PortNo(number.as_u64().unwrap() as u32);
        let copy = |copy: &Value| (port(&copy["port"]), packet::parse(&bytes(copy)).unwrap().0);
        let outcomes: Vec<Vec<_>> =
            items(&entry["outcomes"]).iter().map(|copies| items(copies).iter().map(copy).collect()).collect();
        let sent = ovs.send(port(&entry["in_port"]), &bytes(entry));
        assert!(outcomes.contains(&sent), "{entry}: {sent:?}");
    }
}

#[test]
fn priorities_give_the_dependency_graph() {
    let flows =
        "priority=3,tcp actions=output:1\npriority=2,ip actions=output:2\npriority=1 actions=output:3";
    let rules = &report(&["--priorities"], flows)["rules"];
    assert_eq!(column(&rules[0]["overrides"], "line"), json!([2, 3]));
    assert_eq!(column(&rules[0]["overrides"], "depends"), json!([true, false]));
    assert_eq!(rules[2]["overrides"], json!([]));
}

#[test]
fn changes_since_an_older_ruleset_get_probes() {
    let old = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&old, "tcp actions=output:1\nudp actions=output:1\nsctp actions=output:1").unwrap();
    let new = "tcp actions=output:1\nudp actions=output:2\narp actions=output:1\nicmp actions=drop";
    let changes = &report(&["--since", old.path().to_str().unwrap()], new)["changes"];
    assert_eq!(column(changes, "change"), json!(["modified", "added", "added", "deleted"]));
    assert_eq!(column(changes, "line"), json!([2, 3, 4, null]));
    let probed: Vec<_> =
        changes.as_array().unwrap().iter().map(|change| change.get("probe").is_some()).collect();
    assert_eq!(probed, [true, true, false, true]);
}

#[test]
fn ports_may_be_named_and_taken_down() {
    let flows = "group_id=1,type=ff,bucket=watch_port:eth1,output:eth1,bucket=watch_port:2,output:2
                 priority=2,in_port=eth0 actions=group:1
                 priority=1 actions=output:eth1";
    assert_eq!(report(&[], flows)["rules"][0]["status"], "reachable");
    let entry = &report(&["--down", "eth1"], flows)["rules"][0];
    assert_eq!(
        (&entry["status"], &entry["probe"]["in_port_name"]),
        (&json!("distinguishable"), &json!("eth0"))
    );
}

#[test]
fn bad_input_exits_2_and_loses_nothing() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, FLOWS).unwrap();
    let path = file.path().to_str().unwrap();
    let beneath_a_file = format!("{path}/out.pcap");
    let cases: [(&[&str], &str); 5] = [
        (&["-"], "standard input:2"),
        (&[path, "--pcap", path], "would overwrite"),
        (&[path, "--pcap", &beneath_a_file], "out.pcap"),
        (&[path, "--down", "eth9"], "eth9"),
        (&["-", "--since", "-"], "only one"),
    ];
    for (args, message) in cases {
        let output = run(args, "ip actions=drop\nnw_dst=bad actions=drop");
        assert_eq!((output.status.code(), &output.stdout[..]), (Some(2), &b""[..]), "{args:?}");
        assert!(String::from_utf8_lossy(&output.stderr).contains(message), "{output:?}");
    }
    assert_eq!(std::fs::read_to_string(path).unwrap(), FLOWS);
}
