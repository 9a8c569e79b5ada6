//! Every header field, declared once.
//!
//! The first 40 are the match fields of OpenFlow 1.3, in OXM order. The rest cannot be matched, but
//! actions change them or bring them to the surface: TTLs, inner tags, and the frame inside PBB.

/// The bit of `vlan_vid` that says that the tag exists.
pub const VLAN_PRESENT: u128 = 0x1000;

/// EtherTypes that the model gives a meaning.
pub mod ethertype {
    pub const IPV4: u16 = 0x0800;
    pub const ARP: u16 = 0x0806;
    pub const VLAN: u16 = 0x8100;
    pub const IPV6: u16 = 0x86dd;
    pub const MPLS: u16 = 0x8847;
    pub const MPLS_MULTICAST: u16 = 0x8848;
    pub const SERVICE_VLAN: u16 = 0x88a8;
    pub const LLDP: u16 = 0x88cc;
    pub const PBB: u16 = 0x88e7;
    /// What a switch reports for an 802.3 frame, which has a length in this place.
    pub const NONE: u16 = 0x05ff;
}

/// IP protocol numbers that the model gives a meaning.
pub mod ip_proto {
    pub const ICMP: u8 = 1;
    pub const TCP: u8 = 6;
    pub const UDP: u8 = 17;
    pub const ICMPV6: u8 = 58;
    pub const SCTP: u8 = 132;
}

/// How people write a field's value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Notation {
    Decimal,
    Hex,
    Port,
    Mac,
    Ipv4,
    Ipv6,
}

/// A field exists only where `field & mask` is one of `values`, and `field` exists itself.
#[derive(Clone, Copy, Debug)]
pub struct Prerequisite {
    pub field: Field,
    pub mask: u128,
    pub values: &'static [u128],
}

const fn when(field: Field, mask: u128, values: &'static [u128]) -> Option<Prerequisite> {
    Some(Prerequisite { field, mask, values })
}

const ALWAYS: Option<Prerequisite> = None;
const IP: Option<Prerequisite> = when(Field::EthType, 0xffff, &[0x0800, 0x86dd]);
const IPV4: Option<Prerequisite> = when(Field::EthType, 0xffff, &[0x0800]);
const IPV6: Option<Prerequisite> = when(Field::EthType, 0xffff, &[0x86dd]);
const ARP: Option<Prerequisite> = when(Field::EthType, 0xffff, &[0x0806]);
const MPLS: Option<Prerequisite> = when(Field::EthType, 0xffff, &[0x8847, 0x8848]);
const PBB: Option<Prerequisite> = when(Field::EthType, 0xffff, &[0x88e7]);
const TCP: Option<Prerequisite> = when(Field::IpProto, 0xff, &[6]);
const UDP: Option<Prerequisite> = when(Field::IpProto, 0xff, &[17]);
const SCTP: Option<Prerequisite> = when(Field::IpProto, 0xff, &[132]);
const ICMPV4: Option<Prerequisite> = when(Field::IpProto, 0xff, &[1]);
const ICMPV6: Option<Prerequisite> = when(Field::IpProto, 0xff, &[58]);
const ND: Option<Prerequisite> = when(Field::Icmpv6Type, 0xff, &[135, 136]);
const ND_SOLICIT: Option<Prerequisite> = when(Field::Icmpv6Type, 0xff, &[135]);
const ND_ADVERT: Option<Prerequisite> = when(Field::Icmpv6Type, 0xff, &[136]);

const fn tagged(vid: Field) -> Option<Prerequisite> {
    when(vid, VLAN_PRESENT, &[VLAN_PRESENT])
}

const fn beneath(bos: Field) -> Option<Prerequisite> {
    when(bos, 1, &[0])
}

struct Declaration {
    name: &'static str,
    bits: u32,
    maskable: bool,
    notation: Notation,
    prerequisite: Option<Prerequisite>,
}

macro_rules! fields {
    ($($variant:ident $name:literal $bits:literal $maskable:literal $notation:ident $needs:expr;)*) => {
        /// A header field. The discriminant of a matchable one is its OXM number.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[repr(u8)]
        pub enum Field { $($variant),* }

        impl Field {
            /// Every field, the matchable ones first.
            pub const ALL: &'static [Field] = &[$(Field::$variant),*];
        }

        const DECLARATIONS: &[Declaration] = &[$(Declaration {
            name: $name,
            bits: $bits,
            maskable: $maskable,
            notation: Notation::$notation,
            prerequisite: $needs,
        }),*];
    };
}

// Variant, name, bits, whether OpenFlow 1.3 allows a mask, notation, prerequisite.
fields! {
    InPort       "in_port"         32 false Port    ALWAYS;
    InPhyPort    "in_phy_port"     32 false Port    ALWAYS;
    Metadata     "metadata"        64 true  Hex     ALWAYS;
    EthDst       "eth_dst"         48 true  Mac     ALWAYS;
    EthSrc       "eth_src"         48 true  Mac     ALWAYS;
    EthType      "eth_type"        16 false Hex     ALWAYS;
    VlanVid      "vlan_vid"        13 true  Decimal ALWAYS;
    VlanPcp      "vlan_pcp"         3 false Decimal tagged(Field::VlanVid);
    IpDscp       "ip_dscp"          6 false Decimal IP;
    IpEcn        "ip_ecn"           2 false Decimal IP;
    IpProto      "ip_proto"         8 false Decimal IP;
    Ipv4Src      "ipv4_src"        32 true  Ipv4    IPV4;
    Ipv4Dst      "ipv4_dst"        32 true  Ipv4    IPV4;
    TcpSrc       "tcp_src"         16 false Decimal TCP;
    TcpDst       "tcp_dst"         16 false Decimal TCP;
    UdpSrc       "udp_src"         16 false Decimal UDP;
    UdpDst       "udp_dst"         16 false Decimal UDP;
    SctpSrc      "sctp_src"        16 false Decimal SCTP;
    SctpDst      "sctp_dst"        16 false Decimal SCTP;
    Icmpv4Type   "icmpv4_type"      8 false Decimal ICMPV4;
    Icmpv4Code   "icmpv4_code"      8 false Decimal ICMPV4;
    ArpOp        "arp_op"          16 false Decimal ARP;
    ArpSpa       "arp_spa"         32 true  Ipv4    ARP;
    ArpTpa       "arp_tpa"         32 true  Ipv4    ARP;
    ArpSha       "arp_sha"         48 true  Mac     ARP;
    ArpTha       "arp_tha"         48 true  Mac     ARP;
    Ipv6Src      "ipv6_src"       128 true  Ipv6    IPV6;
    Ipv6Dst      "ipv6_dst"       128 true  Ipv6    IPV6;
    Ipv6Flabel   "ipv6_flabel"     20 true  Hex     IPV6;
    Icmpv6Type   "icmpv6_type"      8 false Decimal ICMPV6;
    Icmpv6Code   "icmpv6_code"      8 false Decimal ICMPV6;
    Ipv6NdTarget "ipv6_nd_target" 128 false Ipv6    ND;
    Ipv6NdSll    "ipv6_nd_sll"     48 false Mac     ND_SOLICIT;
    Ipv6NdTll    "ipv6_nd_tll"     48 false Mac     ND_ADVERT;
    MplsLabel    "mpls_label"      20 false Decimal MPLS;
    MplsTc       "mpls_tc"          3 false Decimal MPLS;
    MplsBos      "mpls_bos"         1 false Decimal MPLS;
    PbbIsid      "pbb_isid"        24 true  Decimal PBB;
    TunnelId     "tunnel_id"       64 true  Hex     ALWAYS;
    Ipv6Exthdr   "ipv6_exthdr"      9 true  Hex     IPV6;

    IpTtl        "ip_ttl"           8 false Decimal IP;
    VlanStag     "vlan_stag"        1 false Decimal tagged(Field::VlanVid);
    Vlan2Vid     "vlan2_vid"       13 false Decimal tagged(Field::VlanVid);
    Vlan2Pcp     "vlan2_pcp"        3 false Decimal tagged(Field::Vlan2Vid);
    Vlan2Stag    "vlan2_stag"       1 false Decimal tagged(Field::Vlan2Vid);
    Vlan3Vid     "vlan3_vid"       13 false Decimal tagged(Field::Vlan2Vid);
    Vlan3Pcp     "vlan3_pcp"        3 false Decimal tagged(Field::Vlan3Vid);
    Vlan3Stag    "vlan3_stag"       1 false Decimal tagged(Field::Vlan3Vid);
    Vlan4Vid     "vlan4_vid"       13 false Decimal tagged(Field::Vlan3Vid);
    Vlan4Pcp     "vlan4_pcp"        3 false Decimal tagged(Field::Vlan4Vid);
    Vlan4Stag    "vlan4_stag"       1 false Decimal tagged(Field::Vlan4Vid);
    MplsTtl      "mpls_ttl"         8 false Decimal MPLS;
    Mpls2Label   "mpls2_label"     20 false Decimal beneath(Field::MplsBos);
    Mpls2Tc      "mpls2_tc"         3 false Decimal beneath(Field::MplsBos);
    Mpls2Bos     "mpls2_bos"        1 false Decimal beneath(Field::MplsBos);
    Mpls2Ttl     "mpls2_ttl"        8 false Decimal beneath(Field::MplsBos);
    Mpls3Label   "mpls3_label"     20 false Decimal beneath(Field::Mpls2Bos);
    Mpls3Tc      "mpls3_tc"         3 false Decimal beneath(Field::Mpls2Bos);
    Mpls3Bos     "mpls3_bos"        1 false Decimal beneath(Field::Mpls2Bos);
    Mpls3Ttl     "mpls3_ttl"        8 false Decimal beneath(Field::Mpls2Bos);
    Mpls4Label   "mpls4_label"     20 false Decimal beneath(Field::Mpls3Bos);
    Mpls4Tc      "mpls4_tc"         3 false Decimal beneath(Field::Mpls3Bos);
    Mpls4Bos     "mpls4_bos"        1 false Decimal beneath(Field::Mpls3Bos);
    Mpls4Ttl     "mpls4_ttl"        8 false Decimal beneath(Field::Mpls3Bos);
    MplsPayload  "mpls_payload"    16 false Hex     MPLS;
    PbbPcp       "pbb_pcp"          3 false Decimal PBB;
    PbbDst       "pbb_dst"         48 false Mac     PBB;
    PbbSrc       "pbb_src"         48 false Mac     PBB;
    PbbType      "pbb_type"        16 false Hex     PBB;
    PbbVlanVid   "pbb_vlan_vid"    13 false Decimal PBB;
    PbbVlanPcp   "pbb_vlan_pcp"     3 false Decimal tagged(Field::PbbVlanVid);
    PbbVlanStag  "pbb_vlan_stag"    1 false Decimal tagged(Field::PbbVlanVid);
}

const COUNT: usize = DECLARATIONS.len();

/// Each field's word and the shift of its lowest bit, then the number of words. Fields are packed in
/// order from the top of each word, and only a 128-bit field spans two.
const LAYOUT: ([(u8, u8); COUNT], usize) = {
    let mut places = [(0, 0); COUNT];
    let (mut word, mut free, mut i) = (0, 64, 0);
    while i < COUNT {
        let bits = DECLARATIONS[i].bits;
        if bits > free && free < 64 {
            word += 1;
            free = 64;
        }
        if bits == 128 {
            places[i] = (word, 0);
            word += 2;
        } else {
            free -= bits;
            places[i] = (word, free as u8);
        }
        i += 1;
    }
    (places, word as usize + 1)
};

pub(super) const WORDS: usize = LAYOUT.1;
const PLACES: &[(u8, u8); COUNT] = &LAYOUT.0;

impl Field {
    /// The 40 fields that a rule can match.
    pub const MATCHABLE: &'static [Field] = Field::ALL.split_at(40).0;

    /// The VLAN stack from the outside in: id with the present bit, priority, and whether the TPID is 0x88a8.
    pub const VLAN_STACK: [[Field; 3]; 4] = [
        [Field::VlanVid, Field::VlanPcp, Field::VlanStag],
        [Field::Vlan2Vid, Field::Vlan2Pcp, Field::Vlan2Stag],
        [Field::Vlan3Vid, Field::Vlan3Pcp, Field::Vlan3Stag],
        [Field::Vlan4Vid, Field::Vlan4Pcp, Field::Vlan4Stag],
    ];

    /// The MPLS stack from the outside in: label, traffic class, bottom of stack, TTL.
    pub const MPLS_STACK: [[Field; 4]; 4] = [
        [Field::MplsLabel, Field::MplsTc, Field::MplsBos, Field::MplsTtl],
        [Field::Mpls2Label, Field::Mpls2Tc, Field::Mpls2Bos, Field::Mpls2Ttl],
        [Field::Mpls3Label, Field::Mpls3Tc, Field::Mpls3Bos, Field::Mpls3Ttl],
        [Field::Mpls4Label, Field::Mpls4Tc, Field::Mpls4Bos, Field::Mpls4Ttl],
    ];

    /// The field with this number in the OpenFlow basic class.
    pub fn from_oxm(number: u8) -> Option<Field> {
        Self::MATCHABLE.get(usize::from(number)).copied()
    }

    /// The field's OXM number, if a rule can match it.
    pub fn oxm(self) -> Option<u8> {
        ((self as usize) < Self::MATCHABLE.len()).then_some(self as u8)
    }

    /// The specification's name in lower case, which Ryu uses too.
    pub const fn name(self) -> &'static str {
        DECLARATIONS[self as usize].name
    }

    pub const fn bits(self) -> u32 {
        DECLARATIONS[self as usize].bits
    }

    /// The size of the value in an OXM entry.
    pub const fn wire_bytes(self) -> usize {
        match self {
            Field::Ipv6Flabel | Field::MplsLabel => 4,
            _ => self.bits().div_ceil(8) as usize,
        }
    }

    /// The mask of an exact match.
    pub const fn full_mask(self) -> u128 {
        u128::MAX >> (128 - self.bits())
    }

    /// Whether the specification allows a mask. Open vSwitch allows more, and so does the model.
    #[deprecated(note = "flowproof takes a mask on any field, so this says nothing about what it accepts")]
    pub const fn maskable(self) -> bool {
        DECLARATIONS[self as usize].maskable
    }

    pub const fn notation(self) -> Notation {
        DECLARATIONS[self as usize].notation
    }

    pub const fn prerequisite(self) -> Option<Prerequisite> {
        DECLARATIONS[self as usize].prerequisite
    }

    /// The whole chain of prerequisites, nearest first. It ties each ICMP to its own IP version.
    pub fn prerequisites(self) -> impl Iterator<Item = Prerequisite> {
        std::iter::successors(self.prerequisite(), |need| match (need.field, need.values) {
            (Field::IpProto, [1]) => IPV4,
            (Field::IpProto, [58]) => IPV6,
            (field, _) => field.prerequisite(),
        })
    }

    /// Where the field lies in a [`Header`](super::Header): its word, and the shift of its lowest bit.
    /// A 128-bit field has its high half in that word and its low half in the next.
    #[inline]
    pub const fn place(self) -> (usize, u32) {
        let (word, shift) = PLACES[self as usize];
        (word as usize, shift as u32)
    }
}

impl std::fmt::Display for Field {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(self.name())
    }
}
