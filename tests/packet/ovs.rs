//! Frames as Open vSwitch's own parser reads them.

use std::io::Write;
use std::process::Command;

use flowproof::formats::ofctl::parse_match;
use flowproof::model::{Field, PortNo, Xid};
use flowproof::packet::build;
use flowproof::wire::{Message, PacketOut};

use super::{MARKER, headers};

#[test]
#[cfg_attr(not(ovs), ignore = "needs FLOWPROOF_OVS=1")]
fn open_vswitch_reads_the_same_fields() {
    // Open vSwitch looks past two tags at most, and reads only ARP opcodes under 256.
    let mut headers = headers(4, 3000);
    headers.retain(|header| header.get(Field::Vlan3Vid) == 0);
    headers.iter_mut().for_each(|header| header.set(Field::ArpOp, header.get(Field::ArpOp) & 0xff));

    let mut messages = tempfile::NamedTempFile::new().unwrap();
    for header in &headers {
        let packet = PacketOut::new(PortNo(1), PortNo(2), build(header, MARKER).unwrap());
        messages.write_all(&Message::PacketOut(packet).to_bytes(Xid(1))).unwrap();
    }
    let output = Command::new("ovs-ofctl").arg("ofp-parse").arg(messages.path()).output().unwrap();
    let printed = String::from_utf8(output.stdout).unwrap();
    let flows: Vec<_> = printed.lines().filter(|line| line.contains("dl_src=")).collect();
    assert_eq!(flows.len(), headers.len());

    let mut compared = std::collections::BTreeSet::new();
    for (header, flow) in headers.iter().zip(flows) {
        let unmatchable =
            ["nw_ttl", "nw_frag", "tcp_flags", "mpls_ttl", "mpls_lse", "vlan1", "pcp1", "tci1", "igmp_"];
        let parts = flow.split(' ').next().unwrap().split(',');
        let parts: Vec<_> =
            parts.filter(|part| !unmatchable.iter().any(|name| part.contains(name))).collect();
        // It prints ports for protocols that have none.
        let has_ports = [Field::TcpSrc, Field::UdpSrc, Field::SctpSrc].iter().any(|&field| header.has(field));
        let parts: Vec<_> = parts.into_iter().filter(|part| has_ports || !part.starts_with("tp_")).collect();
        let parts: Vec<_> =
            parts.into_iter().filter(|part| !part.ends_with("ll=00:00:00:00:00:00")).collect();
        let seen = parse_match(&parts.join(",")).unwrap_or_else(|error| panic!("{error}: {flow}"));
        assert!(seen.matches(header), "{flow}\n{header:?}");
        compared.extend(seen.fields().map(|(field, ..)| field));
    }
    let unseen: Vec<_> =
        Field::MATCHABLE.iter().filter(|field| !compared.contains(field)).map(|f| f.name()).collect();
    assert_eq!(unseen, ["in_port", "in_phy_port", "metadata", "pbb_isid", "tunnel_id", "ipv6_exthdr"]);
}
