//! The names that Open vSwitch gives to fields, protocols and actions.

use super::lex::quote;
use crate::model::{Field, ethertype, ip_proto};

/// Each shorthand with its EtherType and IP protocol.
pub const PROTOCOLS: [(&str, u16, Option<u8>); 16] = [
    ("ip", ethertype::IPV4, None),
    ("tcp", ethertype::IPV4, Some(ip_proto::TCP)),
    ("udp", ethertype::IPV4, Some(ip_proto::UDP)),
    ("icmp", ethertype::IPV4, Some(ip_proto::ICMP)),
    ("sctp", ethertype::IPV4, Some(ip_proto::SCTP)),
    ("ipv6", ethertype::IPV6, None),
    ("tcp6", ethertype::IPV6, Some(ip_proto::TCP)),
    ("udp6", ethertype::IPV6, Some(ip_proto::UDP)),
    ("icmp6", ethertype::IPV6, Some(ip_proto::ICMPV6)),
    ("sctp6", ethertype::IPV6, Some(ip_proto::SCTP)),
    ("arp", ethertype::ARP, None),
    ("rarp", RARP, None),
    ("mpls", ethertype::MPLS, None),
    ("mplsm", ethertype::MPLS_MULTICAST, None),
    ("ipv4", ethertype::IPV4, None),
    ("ip6", ethertype::IPV6, None),
];

pub const RARP: u16 = 0x8035;

/// The flow flags, in the order of their bits.
pub const FLAGS: [&str; 5] =
    ["send_flow_rem", "check_overlap", "reset_counts", "no_packet_counts", "no_byte_counts"];

/// The meter flags, in the order of their bits.
pub const METER_FLAGS: [&str; 4] = ["kbps", "pktps", "burst", "stats"];

/// A field's name in a match, and its name in a `set_field`.
pub fn spellings(field: Field) -> (&'static str, &'static str) {
    use Field::*;
    match field {
        EthDst => ("dl_dst", "eth_dst"),
        EthSrc => ("dl_src", "eth_src"),
        EthType => ("dl_type", "eth_type"),
        IpEcn => ("nw_ecn", "nw_ecn"),
        IpProto => ("nw_proto", "nw_proto"),
        IpTtl => ("nw_ttl", "nw_ttl"),
        Ipv4Src => ("nw_src", "ip_src"),
        Ipv4Dst => ("nw_dst", "ip_dst"),
        TcpSrc | UdpSrc | SctpSrc => ("tp_src", field.name()),
        TcpDst | UdpDst | SctpDst => ("tp_dst", field.name()),
        Icmpv4Type => ("icmp_type", "icmp_type"),
        Icmpv4Code => ("icmp_code", "icmp_code"),
        Icmpv6Type => ("icmp_type", field.name()),
        Icmpv6Code => ("icmp_code", field.name()),
        Ipv6Flabel => ("ipv6_label", "ipv6_label"),
        Ipv6NdTarget => ("nd_target", "nd_target"),
        Ipv6NdSll => ("nd_sll", "nd_sll"),
        Ipv6NdTll => ("nd_tll", "nd_tll"),
        TunnelId => ("tun_id", "tun_id"),
        _ => (field.name(), field.name()),
    }
}

/// The matchable field with this name. A name that several protocols share gives the IPv4 or TCP one.
pub fn field(name: &str) -> Option<Field> {
    // The names that fill large files come first, to spare them the search.
    Some(match name {
        "nw_dst" => Field::Ipv4Dst,
        "nw_src" => Field::Ipv4Src,
        "tp_dst" => Field::TcpDst,
        "tp_src" => Field::TcpSrc,
        "nw_proto" => Field::IpProto,
        "in_port" | "in_port_oxm" => Field::InPort,
        "dl_dst" => Field::EthDst,
        "dl_src" => Field::EthSrc,
        _ => *Field::MATCHABLE.iter().find(|&&field| {
            let (matched, set) = spellings(field);
            [matched, set, field.name()].contains(&name)
        })?,
    })
}

/// The field that a shared name means, given the EtherType and the IP protocol. For example, `tp_dst` is the UDP
/// port in a match on UDP, and `nw_src` is the sender's address in a match on ARP.
pub fn resolve(field: Field, kind: Option<u16>, proto: Option<u8>) -> Field {
    use Field::*;
    let arp = matches!(kind, Some(ethertype::ARP | RARP));
    let transport = match proto {
        Some(ip_proto::TCP) => Some([TcpSrc, TcpDst]),
        Some(ip_proto::UDP) => Some([UdpSrc, UdpDst]),
        Some(ip_proto::SCTP) => Some([SctpSrc, SctpDst]),
        Some(ip_proto::ICMP) => Some([Icmpv4Type, Icmpv4Code]),
        Some(ip_proto::ICMPV6) => Some([Icmpv6Type, Icmpv6Code]),
        _ => None,
    };
    match (field, transport) {
        (Ipv4Src, _) if arp => ArpSpa,
        (Ipv4Dst, _) if arp => ArpTpa,
        (IpProto, _) if arp => ArpOp,
        (TcpSrc | UdpSrc | SctpSrc, Some([source, _])) => source,
        (TcpDst | UdpDst | SctpDst, Some([_, destination])) => destination,
        (Icmpv4Type | Icmpv6Type, Some([kind @ (Icmpv4Type | Icmpv6Type), _])) => kind,
        (Icmpv4Code | Icmpv6Code, Some([_, code @ (Icmpv4Code | Icmpv6Code)])) => code,
        _ => field,
    }
}

/// A field's ordinary name, given that or its NXM or OXM name.
pub fn ordinary(name: &str) -> String {
    let short = ["NXM_OF_", "NXM_NX_", "OXM_OF_"].iter().find_map(|prefix| name.strip_prefix(prefix));
    match short {
        Some("IP_TOS") => "nw_tos".into(),
        Some("IP_TTL") => "nw_ttl".into(),
        Some(short) => short.to_ascii_lowercase(),
        None => name.into(),
    }
}

/// Open vSwitch's fields that the model lacks, less any number at the end.
const EXTENSION_FIELDS: &str = "actset_output conj_id ct_ipv6_dst ct_ipv6_src ct_label ct_mark ct_nw_dst \
    ct_nw_proto ct_nw_src ct_state ct_tp_dst ct_tp_src ct_zone dp_hash extension ip_frag mpls_ttl nd_options_type \
    nd_reserved nsh_c nsh_flags nsh_mdtype nsh_np nsh_si nsh_spi nsh_ttl nshc nsi nsp nw_frag nw_ttl \
    packet_type pkt_mark pkt_reg recirc_id reg skb_priority tcp_flags tun_dst tun_erspan_dir tun_erspan_hwid \
    tun_erspan_idx tun_erspan_ver tun_flags tun_gbp_flags tun_gbp_id tun_gtpu_flags tun_gtpu_msgtype \
    tun_ipv4_dst tun_ipv4_src tun_ipv6_dst tun_ipv6_src tun_metadata tun_src tun_tos tun_ttl xreg xxreg";

/// Open vSwitch's actions that the model lacks, and `extension`, which wraps one that came in another form.
const EXTENSION_ACTIONS: &str = "bundle bundle_load check_pkt_larger clone conjunction ct ct_clear \
    debug_recirc debug_slow dec_nsh_ttl decap delete_field encap exit extension fin_timeout learn multipath nat pop \
    pop_queue push resubmit sample";

/// Other names, for suggestions only.
const COMMON_WORDS: &str = "actions priority table cookie idle_timeout hard_timeout dl_vlan dl_vlan_pcp \
    vlan_tci nw_tos";
const COMMON_ACTIONS: &str = "output drop controller normal flood group set_field set_queue push_vlan pop_vlan \
    strip_vlan push_mpls pop_mpls dec_ttl mod_vlan_vid mod_dl_src mod_dl_dst mod_nw_src mod_nw_dst goto_table \
    write_actions write_metadata clear_actions meter";

pub fn is_extension_field(name: &str) -> bool {
    let stem = name.trim_end_matches(|c: char| c.is_ascii_digit());
    !stem.is_empty() && EXTENSION_FIELDS.split(' ').any(|known| known == stem)
}

pub fn is_extension_action(name: &str) -> bool {
    EXTENSION_ACTIONS.split(' ').any(|known| known == name)
}

pub fn unknown_field(name: &str) -> String {
    let fields = Field::MATCHABLE.iter().flat_map(|&field| <[_; 2]>::from(spellings(field)));
    let words = COMMON_WORDS.split(' ').chain(PROTOCOLS.map(|(name, ..)| name));
    unknown("field", name, words.chain(fields).chain(EXTENSION_FIELDS.split(' ')))
}

pub fn unknown_action(name: &str) -> String {
    unknown("action", name, COMMON_ACTIONS.split(' ').chain(EXTENSION_ACTIONS.split(' ')))
}

fn unknown<'a>(kind: &str, name: &str, known: impl Iterator<Item = &'a str>) -> String {
    let typed: String = name.chars().take(32).map(|c| c.to_ascii_lowercase()).collect();
    match known.map(|word| (strsim::osa_distance(&typed, word), word)).min_by_key(|&(distance, _)| distance) {
        Some((distance, word)) if distance * 3 <= typed.len() => {
            format!("unknown {kind} {}; did you mean {word:?}?", quote(name))
        }
        _ => format!("unknown {kind} {}", quote(name)),
    }
}
