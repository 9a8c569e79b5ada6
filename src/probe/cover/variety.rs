//! The kinds of packet that a cover should have, and values for their free bits that are as harmless as a first probe's.

use std::sync::{Arc, LazyLock};

use fastrand::Rng;

use crate::model::{Action, Field, Header, Match, Rule, VLAN_PRESENT, ethertype, ip_proto};
use crate::probe::preference;
use crate::probe::sample::realise;
use crate::probe::sets::is_variable;
use crate::probe::surroundings::link_local;

/// An EtherType that nobody has been given, with the bits that the well-known ones lack.
const UNASSIGNED_TYPE: u128 = 0x7f4a;
/// Ethernet flow control, which a port acts on before any rule sees it.
const PAUSE: u128 = 0x8808;
/// Switches may hand well-known ports to their own software, or look inside them. None is this high.
const FIRST_QUIET_PORT: u128 = 0x2000;
const GROUP_BIT: u128 = 1 << 40;
/// No station has an address under this prefix.
const OUR_SOURCES: u128 = 0x0246_5000_0000;
const SOURCES: [Field; 2] = [Field::Ipv4Src, Field::Ipv6Src];

pub const ADDRESSES: [Field; 4] = [Field::Ipv4Src, Field::Ipv4Dst, Field::Ipv6Src, Field::Ipv6Dst];

/// The kinds of frame that a cover has one of, where the rule takes them, each with its name.
pub fn protocols() -> &'static [(&'static str, Match)] {
    static PROTOCOLS: LazyLock<Vec<(&str, Match)>> = LazyLock::new(|| {
        let of_type = |kind: u16| Match::any().with(Field::EthType, kind);
        let over = |kind, protocol: u8| of_type(kind).with(Field::IpProto, protocol);
        vec![
            ("tcp", over(ethertype::IPV4, ip_proto::TCP)),
            ("udp", over(ethertype::IPV4, ip_proto::UDP)),
            ("icmp", over(ethertype::IPV4, ip_proto::ICMP)),
            ("tcp6", over(ethertype::IPV6, ip_proto::TCP)),
            ("udp6", over(ethertype::IPV6, ip_proto::UDP)),
            ("icmp6", over(ethertype::IPV6, ip_proto::ICMPV6)),
            ("arp", of_type(ethertype::ARP)),
        ]
    });
    &PROTOCOLS
}

/// For a field that names a protocol or a message: values that nothing acts on, and that give each bit both ways.
pub fn safe_values(field: Field) -> Option<&'static [u128]> {
    Some(match field {
        Field::EthType => &[0x0800, 0x86dd, 0x0806, 0x88b5, UNASSIGNED_TYPE],
        Field::IpProto => &[6, 17, 253, 254],
        Field::ArpOp => &[24, 0xffe7],
        Field::Icmpv4Type => &[0, 253, 254],
        Field::Icmpv6Type => &[129, 127, 100, 200],
        _ => return None,
    })
}

/// The fields that a packet has and that a cover varies bit by bit.
pub fn varied_fields(packet: &Header) -> impl Iterator<Item = Field> {
    let is_varied = |&field: &Field| {
        is_variable(field) && !matches!(field, Field::InPort | Field::TunnelId) && packet.has(field)
    };
    Field::MATCHABLE.iter().copied().filter(is_varied)
}

/// The bits of one of those that can be flipped without changing what kind of packet it is.
pub fn flippable(field: Field, packet: &Header) -> u128 {
    match field {
        Field::EthSrc => field.full_mask() & !GROUP_BIT,
        Field::VlanVid if packet.get(field) == 0 => 0,
        Field::VlanVid => field.full_mask() & !VLAN_PRESENT,
        _ => field.full_mask(),
    }
}

/// A packet with a value in every field, so that it stays sound whichever protocol it is then given.
pub fn filled(packet: &Header) -> Header {
    let present = Field::ALL.iter().filter(|&&field| packet.has(field));
    let mut full = present.fold(preference::preferred(), |full, &field| full.with(field, packet.get(field)));
    full.set(Field::VlanVid, packet.get(Field::VlanVid).max(1));
    full.with(Field::ArpOp, if packet.has(Field::ArpOp) { packet.get(Field::ArpOp) } else { 24 })
}

/// The packet that a header with a value in every field stands for.
pub fn settled(full: &Header) -> Header {
    let is_tagged = full.get(Field::VlanVid) & VLAN_PRESENT != 0;
    realise(&if is_tagged { full.clone() } else { full.clone().with(Field::VlanVid, 0u8) })
}

/// The packet in a match that is nearest to another.
pub fn moved_into(packet: &Header, set: &Match) -> Header {
    let mut full = filled(packet);
    set.impose(&mut full);
    settled(&full)
}

fn is_quiet(field: Field, value: u128) -> bool {
    use Field::*;
    match field {
        EthSrc | ArpSha => value & GROUP_BIT == 0,
        TcpSrc | TcpDst | UdpSrc | UdpDst | SctpSrc | SctpDst => value >= FIRST_QUIET_PORT,
        Ipv4Src => !matches!(value >> 24, 0 | 127 | 224..),
        Ipv4Dst => !matches!(value >> 24, 0 | 127),
        Ipv6Src => value >> 120 != 0xff,
        VlanVid => !matches!(value & 0xfff, 0 | 0xfff),
        _ => true,
    }
}

/// A header like `base` with fresh values in every varied field. It has the bits of `hint` where that is harmless.
pub fn scrambled(base: &Header, hint: &Match, rng: &mut Rng) -> Header {
    const TRIES: usize = 8;
    let mut full = filled(base);
    for &field in Field::MATCHABLE.iter().filter(|&&field| is_variable(field)) {
        let (wanted, mask) = hint.get(field).unwrap_or_default();
        let value = match safe_values(field) {
            _ if matches!(field, Field::InPort | Field::TunnelId) => None,
            Some(values) => rng.choice(values).copied(),
            None => (0..TRIES)
                .map(|tried| {
                    let kept = if tried == 0 { mask } else { mask & rng.u128(..) };
                    (rng.u128(..) & !kept | wanted & kept) & field.full_mask()
                })
                .find(|&value| is_quiet(field, value)),
        };
        value.into_iter().for_each(|value| full.set(field, value));
    }
    full
}

/// Whether a switch or its ports may deal with a packet whatever the rules say, and would not do so with `base`. Many
/// drop a frame from a group address, which does not matter if it `is_dropped` anyway.
pub fn is_odder(packet: &Header, base: &Header, is_dropped: bool) -> bool {
    let oddities = |packet: &Header| {
        let vid = packet.get(Field::VlanVid);
        [
            packet.get(Field::EthSrc) & GROUP_BIT != 0 && !is_dropped,
            link_local(packet).is_some(),
            packet.get(Field::EthType) == PAUSE,
            vid != 0 && !is_quiet(Field::VlanVid, vid),
            preference::unusual(packet).is_some(),
        ]
    };
    oddities(packet).into_iter().zip(oddities(base)).any(|(ours, theirs)| ours && !theirs)
}

/// Whether a host might take in a leaked copy of a packet, on whose way these rules may be. Hosts ignore any other
/// destination than a group address or their own, and a rule has to name that.
pub fn may_be_received<'a>(packet: &Header, mut rules: impl Iterator<Item = &'a Arc<Rule>>) -> bool {
    let redirects = |action: &Action| matches!(action, Action::SetField(Field::EthDst, _) | Action::Group(_));
    packet.get(Field::EthDst) & GROUP_BIT != 0
        || rules.any(|rule| {
            rule.matches.exact(Field::EthDst).is_some() || rule.instructions.actions().any(redirects)
        })
}

/// Whether a host that took in a packet could answer or route it to a stranger: it has an IP address that neither
/// `base`, a first probe's default nor `named` accounts for. A TCP probe is a reset, so its source gets no answer.
pub fn has_strange_address(packet: &Header, base: &Header, named: impl Fn(Field) -> bool) -> bool {
    let usual = [base, &preference::preferred()].map(|usual| ADDRESSES.map(|field| usual.get(field)));
    let is_strange = |(at, field): (usize, Field)| {
        let is_unanswered = SOURCES.contains(&field) && packet.has(Field::TcpSrc);
        packet.has(field)
            && !is_unanswered
            && !named(field)
            && usual.iter().all(|it| it[at] != packet.get(field))
    };
    ADDRESSES.into_iter().enumerate().any(is_strange)
}

/// The ways in which a scrambled header can be made fit to leak, each of which leaves some bits free.
#[derive(Clone, Copy)]
pub enum Caution {
    None,
    /// No host has its destination.
    ToNobody,
    /// The same, and no bridge learns its source, however that was scrambled.
    FromGroup,
    /// It is a TCP reset to no stranger.
    Reset,
    /// It has no address of a stranger.
    Familiar,
}

impl Caution {
    pub const ALL: [Caution; 5] = [Self::None, Self::ToNobody, Self::Familiar, Self::Reset, Self::FromGroup];

    /// An address that is `named` may vary in any case.
    pub fn apply(self, full: &mut Header, base: &Header, named: impl Fn(Field) -> bool) {
        let base = filled(base);
        let is_kept = |field: &Field| match self {
            Caution::Reset => !SOURCES.contains(field) && !named(*field),
            Caution::Familiar => !named(*field),
            _ => false,
        };
        ADDRESSES.into_iter().filter(is_kept).for_each(|field| full.set(field, base.get(field)));
        match self {
            Caution::None => return,
            Caution::FromGroup => full.set(Field::EthSrc, full.get(Field::EthSrc) | GROUP_BIT),
            _ => full.set(Field::EthSrc, full.get(Field::EthSrc) & 0xff_ffff | OUR_SOURCES),
        }
        match self {
            Caution::Reset => full.set(Field::IpProto, ip_proto::TCP.into()),
            Caution::Familiar => {}
            _ => full.set(Field::EthDst, full.get(Field::EthDst) & !GROUP_BIT),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::probe::is_inert;

    #[test]
    fn the_safe_values_give_each_bit_both_ways() {
        for (field, values) in Field::ALL.iter().filter_map(|&field| Some((field, safe_values(field)?))) {
            let (ones, zeros) =
                values.iter().fold((0, 0), |(ones, zeros), value| (ones | value, zeros | !value));
            assert_eq!(ones & zeros, field.full_mask(), "{field}");
        }
    }

    #[test]
    fn scrambled_packets_are_inert_and_ordinary() {
        let (base, mut rng) = (settled(&preference::preferred()), Rng::with_seed(1));
        for (_, protocol) in protocols().iter().cycle().take(700) {
            let mut full = scrambled(&base, &Match::any(), &mut rng);
            protocol.impose(&mut full);
            let packet = settled(&full);
            assert!(is_inert(&packet) && !is_odder(&packet, &base, false), "{packet:?}");
            assert!(crate::packet::build(&packet, b"").is_ok(), "{packet:?}");
        }
    }
}
