//! The reserved values that mark probes, and the rules and frames of ours that use them.

use super::marker::MARKER_LEN;
use super::settings::Tags;
use crate::model::{
    Action, Field, Header, Instructions, Match, PortNo, Rule, TableId, VLAN_PRESENT, ethertype,
};

/// The cookie of our own rules: "flowprof".
pub const COOKIE: u64 = 0x666c_6f77_7072_6f66;
/// The experimenter id of our own messages to the controller: the locally administered OUI 02:46:50.
pub const EXPERIMENTER: u32 = 0x0002_4650;
pub const CATCH_PRIORITY: u16 = u16::MAX;

/// The colours that each block has room for.
const COLOURS: u8 = 32;
/// The last EtherType of the block is no colour's. It marks the sentinel's probes where their source does not.
const SENTINEL_TYPE: u8 = COLOURS - 1;
/// How many of the set bits of the MAC block a discovery rule begins with, on a switch with a flow cache.
const FEW_BITS: usize = 4;
/// The nearest-bridge address. No bridge forwards a frame sent to it.
const LINK_LOCAL: u64 = 0x0180_c200_000e;
/// No bridge forwards this one either, and no protocol has it. So a rule can tell our LLDP by it from all other.
const UNASSIGNED_LINK_LOCAL: u64 = 0x0180_c200_0009;
pub const EXPERIMENTAL_ETHERTYPE: u16 = 0x88b5;
/// The sentinel writes its serial number under this unicast prefix.
const SERIAL_PREFIX: u64 = 0x0246 << 32;
/// Where it cannot write, it matches its serial number under this one.
const MATCHED_SERIAL_PREFIX: u64 = 0x0a46 << 32;
/// The sentinel's probes vary their destination under this one.
const UNCACHED_PREFIX: u64 = 0x0646_5052_0000;

/// Where in the MAC block the cable checks' addresses start.
const CABLE_SOURCES: u64 = 0x80;

/// The source addresses at the top of the MAC block.
#[derive(Clone, Copy)]
pub enum Source {
    /// For a frame whose tag is in another carrier.
    Neutral = 0xfc,
    /// Traffic that a postponed drop rule has condemned.
    Doomed = 0xfd,
    Discovery = 0xfe,
    Sentinel = 0xff,
}

/// A field that can hold a switch's colour.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Carrier {
    Mac,
    EtherType,
    Ipv4,
    Ipv6,
    Dscp4,
    Dscp6,
    Pcp,
    /// Used only where some switch cannot match a source address.
    Destination,
}

/// A set of carriers, by their bits.
pub type Carriers = u16;

/// What a switch knows discovery frames and path checks by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hail {
    /// These bits of their source address, and their being LLDP.
    Source(u128),
    SourceAlone,
    /// They are LLDP to an address that no other LLDP has.
    Destination,
    /// They have the sentinel's EtherType.
    Type,
}

/// How a sentinel knows its probe, and shows its serial number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stamp {
    /// These two write the number into the probe.
    Source,
    Type,
    /// It takes only a probe that is sent to the number. A rule beneath it drops the others.
    Destination,
}

impl Carrier {
    /// Best first.
    pub const ALL: [Carrier; 8] = [
        Self::Mac,
        Self::EtherType,
        Self::Ipv4,
        Self::Ipv6,
        Self::Dscp4,
        Self::Dscp6,
        Self::Pcp,
        Self::Destination,
    ];

    /// Its bit in a set of carriers.
    pub fn bit(self) -> Carriers {
        1 << self as u8
    }

    pub fn among(set: Carriers) -> impl Iterator<Item = Carrier> {
        Self::ALL.into_iter().filter(move |carrier| set & carrier.bit() != 0)
    }

    pub fn field(self) -> Field {
        match self {
            Carrier::Mac => Field::EthSrc,
            Carrier::Destination => Field::EthDst,
            Carrier::EtherType => Field::EthType,
            Carrier::Ipv4 => Field::Ipv4Src,
            Carrier::Ipv6 => Field::Ipv6Src,
            Carrier::Dscp4 | Carrier::Dscp6 => Field::IpDscp,
            Carrier::Pcp => Field::VlanPcp,
        }
    }
}

fn own_rule(priority: u16, matches: Match, actions: impl IntoIterator<Item = Action>) -> Rule {
    Rule { cookie: COOKIE, ..Rule::new(TableId(0), priority, matches, Instructions::applying(actions)) }
}

pub fn catch_rule(matches: Match) -> Rule {
    own_rule(CATCH_PRIORITY, matches, [Action::output(PortNo::CONTROLLER)])
}

/// A frame with the body of an LLDP message, which holds the marker.
fn frame(destination: u64, source: u128, kind: u16, marker: [u8; MARKER_LEN]) -> Vec<u8> {
    let mut frame = Vec::with_capacity(64);
    frame.extend(&destination.to_be_bytes()[2..]);
    frame.extend(&source.to_be_bytes()[10..]);
    frame.extend(kind.to_be_bytes());
    frame.extend(b"\x02\x0a\x07flowproof\x04\x06\x07probe\x06\x02\0\0\xfe\x14");
    frame.extend(&EXPERIMENTER.to_be_bytes()[1..]);
    frame.push(1);
    frame.extend(marker);
    frame.extend([0, 0]);
    frame
}

impl Tags {
    fn value(&self, carrier: Carrier, colour: u8) -> Option<u128> {
        let first = match carrier {
            Carrier::Mac | Carrier::Destination => self.mac.into(),
            Carrier::EtherType if colour == SENTINEL_TYPE => return None,
            Carrier::EtherType => self.ethertype.into(),
            Carrier::Ipv4 => self.ipv4.to_bits().into(),
            Carrier::Ipv6 => self.ipv6.to_bits(),
            Carrier::Dscp4 | Carrier::Dscp6 => {
                return self.dscp.get(usize::from(colour)).map(|&value| value.into());
            }
            Carrier::Pcp => return self.pcp.get(usize::from(colour)).map(|&value| value.into()),
        };
        (colour < COLOURS).then(|| first + u128::from(colour))
    }

    /// What a catch rule matches for a colour, if the carrier has a value for it.
    pub(super) fn tag(&self, carrier: Carrier, colour: u8) -> Option<Match> {
        let base = match carrier {
            Carrier::Mac | Carrier::EtherType | Carrier::Destination => Match::any(),
            Carrier::Ipv4 | Carrier::Dscp4 => Match::any().with(Field::EthType, ethertype::IPV4),
            Carrier::Ipv6 | Carrier::Dscp6 => Match::any().with(Field::EthType, ethertype::IPV6),
            Carrier::Pcp => Match::any().with_masked(Field::VlanVid, VLAN_PRESENT, VLAN_PRESENT),
        };
        Some(base.with(carrier.field(), self.value(carrier, colour)?))
    }

    /// The leading bits of a carrier's default block, where no real traffic has them either: the OUI 02:46:50 with the
    /// bit that tells colours from our other sources, and 100::/8. Nothing is known of a block that was configured.
    fn coarse_bits(&self, carrier: Carrier) -> Option<u128> {
        let default = Tags::default();
        match carrier {
            Carrier::Mac if self.mac == default.mac => Some(0xffff_ff00_0080),
            Carrier::Ipv6 if self.ipv6 == default.ipv6 => Some(0xff << 120),
            _ => None,
        }
    }

    /// A match that takes a colour's tag and not that of the colour `own`, by as few bits as will do.
    pub(super) fn coarse_tag(&self, carrier: Carrier, colour: u8, own: u8) -> Option<Match> {
        let (tag, difference) = (self.tag(carrier, colour)?, colour ^ own);
        let Some(bits) = self.coarse_bits(carrier) else { return Some(tag) };
        let mask = bits | u128::from(difference & difference.wrapping_neg());
        Some(tag.with_masked(carrier.field(), self.value(carrier, colour)?, mask))
    }

    /// The carriers that have a value for a colour.
    pub(super) fn carriers(&self, colour: u8) -> Carriers {
        Carrier::ALL
            .iter()
            .filter(|&&carrier| self.value(carrier, colour).is_some())
            .map(|carrier| carrier.bit())
            .sum()
    }

    fn reserves(&self, carrier: Carrier, value: u128) -> bool {
        match carrier {
            Carrier::Dscp4 | Carrier::Dscp6 => self.dscp.iter().any(|&reserved| value == reserved.into()),
            Carrier::Pcp => self.pcp.iter().any(|&reserved| value == reserved.into()),
            _ => self.value(carrier, 0) == Some(value & !u128::from(COLOURS - 1)),
        }
    }

    /// The carriers whose reserved values a controller's rule singles out or writes. Real traffic has them.
    pub(super) fn used_by(&self, rule: &Rule) -> Carriers {
        let mut used = 0;
        for action in rule.instructions.actions() {
            if let Action::SetField(field, value) = *action {
                let written = Carrier::ALL
                    .into_iter()
                    .filter(|&carrier| carrier.field() == field && self.reserves(carrier, value));
                used |= written.map(Carrier::bit).sum::<Carriers>();
            }
        }
        // Every rule comes through here, so the fields in words that its match leaves free are not looked for.
        let words = rule.matches.words().iter().fold(0u64, |words, word| words | 1 << word.index);
        for carrier in Carrier::ALL {
            let field = carrier.field();
            // A match wider than a block of 256 says nothing about our few values in particular.
            let is_narrow = |mask: u128| {
                mask == field.full_mask() || field.bits() > 8 && mask | 0xff == field.full_mask()
            };
            let is_listed = match carrier {
                Carrier::Dscp4 | Carrier::Dscp6 => !self.dscp.is_empty(),
                Carrier::Pcp => !self.pcp.is_empty(),
                _ => true,
            };
            if is_listed
                && words >> field.place().0 & 1 == 1
                && rule
                    .matches
                    .get(field)
                    .is_some_and(|(value, mask)| is_narrow(mask) && self.reserves(carrier, value))
            {
                used |= carrier.bit();
            }
        }
        used
    }

    /// Whether a frame has a reserved value in one of `carriers`, or one of our own source addresses.
    pub(super) fn marks(&self, carriers: Carriers, header: &Header) -> bool {
        (self.cable_source(0)..=self.source(Source::Sentinel)).contains(&header.get(Field::EthSrc))
            || Carrier::among(carriers).any(|carrier| self.reserves(carrier, header.get(carrier.field())))
    }

    pub(super) fn is_our_source(&self, header: &Header) -> bool {
        header.get(Field::EthSrc) & !0xff == self.mac.into()
    }

    pub(super) fn source(&self, source: Source) -> u128 {
        (self.mac | source as u64).into()
    }

    pub(super) fn discovery_match(&self, hail: Hail) -> Match {
        let (lldp, source) =
            (Match::any().with(Field::EthType, ethertype::LLDP), self.source(Source::Discovery));
        match hail {
            Hail::Source(mask) => lldp.with_masked(Field::EthSrc, source, mask),
            Hail::SourceAlone => Match::any().with(Field::EthSrc, source),
            Hail::Destination => lldp.with(Field::EthDst, UNASSIGNED_LINK_LOCAL),
            Hail::Type => self.sentinel_match(Stamp::Type, 0),
        }
    }

    /// A few bits of the source address that few frames but our discovery frames have. Each bit that a rule looks at
    /// can double the flows in a cache.
    pub(super) fn few_source_bits(&self) -> u128 {
        let set =
            (8..Field::EthSrc.bits()).rev().map(|bit| 1 << bit).filter(|bit| u128::from(self.mac) & bit != 0);
        set.take(FEW_BITS).sum::<u128>() | u128::from(CABLE_SOURCES)
    }

    pub(super) fn sentinel_type(&self) -> u16 {
        self.ethertype + u16::from(SENTINEL_TYPE)
    }

    pub(super) fn sentinel_match(&self, stamp: Stamp, serial: u32) -> Match {
        match stamp {
            Stamp::Source => Match::any().with(Field::EthSrc, self.source(Source::Sentinel)),
            Stamp::Type => Match::any().with(Field::EthType, self.sentinel_type()),
            Stamp::Destination => Match::any().with(Field::EthDst, MATCHED_SERIAL_PREFIX | u64::from(serial)),
        }
    }

    /// What holds the match of every sentinel that goes by destination.
    pub(super) fn serial_destinations() -> Match {
        Match::any().with_masked(Field::EthDst, MATCHED_SERIAL_PREFIX.into(), 0xffff << 32)
    }

    /// The rule that shows how far a switch's data plane has got, by returning its probe with a serial number.
    pub(super) fn sentinel_rule(&self, stamp: Stamp, serial: u32) -> Rule {
        let write = Action::SetField(Field::EthDst, (SERIAL_PREFIX | u64::from(serial)).into());
        let actions = (stamp != Stamp::Destination).then_some(write).into_iter();
        own_rule(
            CATCH_PRIORITY,
            self.sentinel_match(stamp, serial),
            actions.chain([Action::output(PortNo::CONTROLLER)]),
        )
    }

    /// Keeps the probes for a number that is not yet live from the controller's rules.
    pub(super) fn sentinel_guard(&self) -> Rule {
        own_rule(CATCH_PRIORITY - 1, self.sentinel_match(Stamp::Type, 0), [])
    }

    /// Whether a rule is one that we could have installed, whatever its cookie.
    pub(super) fn has_our_shape(&self, rule: &Rule) -> bool {
        if rule.table != TableId(0) || rule.priority < CATCH_PRIORITY - 1 || rule.has_timeout() {
            return false;
        }
        let matches = rule.matches.clone().with_masked(Field::InPort, 0, 0);
        if rule.priority != CATCH_PRIORITY {
            let drops = [self.doom_rule(), self.sentinel_guard()];
            return drops.iter().any(|ours| ours.matches == matches)
                && rule.instructions.actions().next().is_none();
        }
        let source_bits = matches.get(Field::EthSrc).map_or(0, |(_, mask)| mask);
        let tags = Carrier::ALL.into_iter().flat_map(|carrier| {
            let exact = (0..=u8::MAX).map_while(move |colour| self.tag(carrier, colour));
            let bits = (0..COLOURS.ilog2()).flat_map(|bit| [(0, 1 << bit), (1 << bit, 0)]);
            exact.chain(bits.filter_map(move |(colour, own)| self.coarse_tag(carrier, colour, own)))
        });
        let hails =
            [Hail::Source(source_bits | self.few_source_bits()), Hail::SourceAlone, Hail::Destination];
        let serial = matches.exact(Field::EthDst).unwrap_or_default() as u32;
        let stamps = [Stamp::Source, Stamp::Type, Stamp::Destination];
        let others = hails.map(|it| self.discovery_match(it)).into_iter();
        let others = others.chain(stamps.map(|it| self.sentinel_match(it, serial)));
        // The notice of a rule's removal has no instructions.
        let acts_alike =
            rule.instructions.outputs_to(PortNo::CONTROLLER) || rule.instructions.actions().next().is_none();
        acts_alike && others.chain(tags).any(|ours| ours == matches)
    }

    /// The serial number on a probe that has come back from a sentinel of this kind.
    pub(super) fn sentinel_serial(stamp: Stamp, header: &Header) -> Option<u32> {
        let prefix = if stamp == Stamp::Destination { MATCHED_SERIAL_PREFIX } else { SERIAL_PREFIX };
        let destination = header.get(Field::EthDst) as u64;
        (destination >> 32 << 32 == prefix).then_some(destination as u32)
    }

    /// Drops what a neighbour's postponed drop rule sends here. Probes are caught just above it.
    pub(super) fn doom_rule(&self) -> Rule {
        own_rule(CATCH_PRIORITY - 1, Match::any().with(Field::EthSrc, self.source(Source::Doomed)), [])
    }

    /// A discovery frame or a path check. As LLDP it has a lifetime of zero, so that no agent remembers it.
    pub(super) fn hail(&self, hail: Hail, marker: [u8; MARKER_LEN]) -> Vec<u8> {
        let (destination, kind) = match hail {
            Hail::Source(_) | Hail::SourceAlone => (LINK_LOCAL, ethertype::LLDP),
            Hail::Destination => (UNASSIGNED_LINK_LOCAL, ethertype::LLDP),
            Hail::Type => (LINK_LOCAL, self.sentinel_type()),
        };
        frame(destination, self.source(Source::Discovery), kind, marker)
    }

    /// The source address of the cable checks of switches with this colour. No other frame has it, so a bridge never
    /// learns it on the neighbour's side.
    pub(super) fn cable_source(&self, colour: u8) -> u128 {
        (self.mac | CABLE_SOURCES | u64::from(colour % COLOURS)).into()
    }

    /// A frame that is sent to its own source address. A cable carries it. A bridge has learned that address on the
    /// port where the frame came in, and so drops it.
    pub(super) fn cable_check(&self, address: u128, kind: u16, marker: [u8; MARKER_LEN]) -> Vec<u8> {
        frame(address as u64, address, kind, marker)
    }

    /// The sentinel's probe. With a `variant`, it has a destination that no recent one had, so that the switch
    /// cannot answer it from its flow cache.
    pub(super) fn sentinel_probe(
        &self,
        (stamp, kind): (Stamp, u16),
        serial: u32,
        variant: Option<u16>,
        marker: [u8; MARKER_LEN],
    ) -> Vec<u8> {
        let destination = match stamp {
            Stamp::Destination => MATCHED_SERIAL_PREFIX | u64::from(serial),
            _ => variant.map_or(LINK_LOCAL, |variant| UNCACHED_PREFIX | u64::from(variant)),
        };
        frame(destination, self.source(Source::Sentinel), kind, marker)
    }

    /// A link-local header that only one catch rule takes.
    pub(super) fn specimen(&self, carrier: Carrier, colour: u8) -> Option<Header> {
        const EXPERIMENTAL_PROTOCOL: u8 = 253;
        let mut header = Header::default()
            .with(Field::EthDst, LINK_LOCAL)
            .with(Field::EthSrc, self.source(Source::Neutral))
            .with(Field::EthType, EXPERIMENTAL_ETHERTYPE)
            .with(Field::IpProto, EXPERIMENTAL_PROTOCOL)
            .with(Field::IpTtl, 1u8);
        self.tag(carrier, colour)?.impose(&mut header);
        header.normalise();
        Some(header)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::formats::ofctl::parse_rule;

    #[test]
    fn each_rule_of_ours_is_known_by_its_shape_and_a_controllers_is_not() {
        let tags = Tags { dscp: vec![9, 11], ..Tags::default() };
        let sources = [tags.few_source_bits(), u128::MAX].map(Hail::Source);
        let hails = sources.into_iter().chain([Hail::SourceAlone, Hail::Destination, Hail::Type]);
        let discovery = hails.map(|hail| tags.discovery_match(hail));
        let catches = Carrier::ALL
            .into_iter()
            .flat_map(|carrier| [tags.tag(carrier, 1), tags.coarse_tag(carrier, 7, 3)])
            .flatten()
            .chain(discovery);
        let sentinels = [Stamp::Source, Stamp::Type, Stamp::Destination].map(|it| tags.sentinel_rule(it, 3));
        let others = sentinels.into_iter().chain([tags.doom_rule(), tags.sentinel_guard()]);
        for rule in catches.map(catch_rule).chain(others) {
            let gated = Rule { matches: rule.matches.clone().with(Field::InPort, 2u8), ..rule.clone() };
            assert!(tags.has_our_shape(&rule) && tags.has_our_shape(&gated), "{rule:?}");
        }
        for theirs in
            ["dl_type=0x88cc", "dl_type=0x88cc,dl_dst=01:80:c2:00:00:0e", "ip,nw_src=10.0.0.1", "in_port=2"]
        {
            assert!(
                !tags.has_our_shape(
                    &parse_rule(&format!("priority=65535,{theirs},actions=CONTROLLER")).unwrap()
                )
            );
        }
    }
}
