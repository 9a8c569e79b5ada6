//! A switch's place in a live network: where probes can enter, and what can be seen of their outcome.

use std::collections::BTreeMap;

use crate::model::{Field, Header, Match, PortNo, Rule, ethertype, ip_proto};
use crate::pipeline::{Effect, Unmodelled, forms};

/// The most forms that select groups may give one probe's outcome.
const FORMS: usize = 256;

/// The blocks of destination addresses that a bridge may keep for itself, each with its mask.
const LINK_LOCAL: [(u128, u128); 3] = [
    // IEEE 802.1: spanning tree, LACP, 802.1X and LLDP, then bridge management, MRP and CFM.
    (0x0180_c200_0000, 0xffff_ffff_ffc0),
    // Cisco: CDP, VTP, PVST+ and others.
    (0x0100_0c00_0000, 0xffff_ff00_0000),
    // Extreme: EDP and EAPS.
    (0x00e0_2b00_0000, 0xffff_ffff_fff8),
];

/// Source addresses that no station has, each with its mask: those under our own prefix, and group addresses.
const NO_STATION: [(u128, u128); 2] = [(0x0246_5000_0000, 0xffff_ff00_0000), (1 << 40, 1 << 40)];

/// If a bridge on a link may not forward this frame: the block of addresses that it is sent to.
pub(super) fn link_local(header: &Header) -> Option<Match> {
    let destination = header.get(Field::EthDst);
    let (block, mask) = LINK_LOCAL.into_iter().find(|(block, mask)| destination & mask == *block)?;
    Some(Match::any().with_masked(Field::EthDst, block, mask))
}

/// When a probe may leave by a port where nothing catches it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Leak {
    /// Not even if the rule is missing.
    Never,
    /// Only where the switch is not doing what it was told.
    #[default]
    OnFault,
    Always,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Port {
    /// Live for a bucket that watches it, as `OFPPS_LIVE` says. A port that is not live may still forward, or may
    /// come up before we hear of it, so a copy sent there counts as a leak.
    pub live: bool,
    /// A neighbour can send a probe into this port.
    pub inject: bool,
    /// The port forwards, and a neighbour catches the tagged probes that leave by it.
    pub catch: bool,
}

/// A switch's ports, neighbours, tags and leak policy.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Surroundings {
    /// Every port that the switch has, `LOCAL` included.
    pub ports: BTreeMap<PortNo, Port>,
    /// This switch's colour in each carrier, best first. A probe comes in with at least one of them, and
    /// is caught at a neighbour only if it leaves with at least one.
    pub tags: Vec<Match>,
    /// What this switch's own catch rules take. A probe matches none of them.
    pub caught: Vec<Match>,
    pub leak: Leak,
}

/// How a probe gets into the switch, at the port in its header.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Entry {
    /// A neighbour sends it over the link.
    Wire,
    /// By PacketOut to `TABLE`.
    Table,
}

/// How a probe tells the present ruleset from the alternative, best first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Proof {
    /// Something is seen that the alternative would never show.
    Arrival,
    /// The alternative would always show something that is not seen.
    Silence,
}

/// One copy of a probe that comes back: from the neighbour on `port`, or straight to `CONTROLLER`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Sighting {
    pub port: PortNo,
    /// As by [`Header::frame_only`].
    pub header: Header,
}

/// What can be seen of an outcome.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct View {
    /// The sorted sets of sightings that may come back; more than one where a select group chooses.
    pub forms: Vec<Vec<Sighting>>,
    /// Whether a copy may leave where nothing catches it.
    pub leaks: bool,
    /// Whether a copy passes a meter, which may drop or remark it.
    pub metered: bool,
}

impl View {
    /// Whether some form has this sighting.
    pub fn may_show(&self, sighting: &Sighting) -> bool {
        self.forms.iter().any(|form| form.contains(sighting))
    }

    fn always_shows_more_than(&self, other: &View) -> bool {
        self.forms.iter().all(|form| form.iter().any(|sighting| !other.may_show(sighting)))
    }

    /// How this view can be told from the alternative's, if it can.
    pub fn proof_against(&self, alternative: &View) -> Option<Proof> {
        if self.always_shows_more_than(alternative) {
            Some(Proof::Arrival)
        } else {
            (!alternative.metered && alternative.always_shows_more_than(self)).then_some(Proof::Silence)
        }
    }
}

impl Surroundings {
    pub fn port(&self, number: PortNo) -> Port {
        self.ports.get(&number).copied().unwrap_or_default()
    }

    /// Whether a packet carries this switch's colour.
    pub fn is_tagged(&self, header: &Header) -> bool {
        self.tags.iter().any(|tag| tag.matches(header))
    }

    /// The best way in for a probe, unless it cannot serve as one here.
    pub fn entry(&self, header: &Header) -> Option<Entry> {
        let port = self.ports.get(&header.in_port()).filter(|_| header.in_port().is_physical())?;
        let fit = self.is_tagged(header)
            && header.get(Field::TunnelId) == 0
            && !self.caught.iter().any(|rule| rule.matches(header));
        fit.then_some(if port.inject && link_local(header).is_none() { Entry::Wire } else { Entry::Table })
    }

    /// Whether a packet that leaves by a port is sure to be seen. Any other is a leak.
    pub fn shows(&self, port: PortNo, packet: &Header) -> bool {
        let Port { live, catch, .. } = self.port(port);
        port == PortNo::CONTROLLER || live && catch && self.is_tagged(packet)
    }

    /// What can be seen of the outcome of a probe that came in at `ingress`.
    pub fn view(&self, ingress: PortNo, outcome: &[Effect<Header>]) -> Result<View, Unmodelled> {
        let mut view = View::default();
        for copies in forms(outcome, FORMS)? {
            let mut form = Vec::new();
            for copy in copies {
                let (one, all) = match copy.port {
                    PortNo::NORMAL => return Err(Unmodelled::Output(copy.port)),
                    PortNo::FLOOD | PortNo::ALL => (None, Some(self.ports.keys())),
                    port => (
                        Some(port).filter(|it| *it == PortNo::CONTROLLER || self.ports.contains_key(it)),
                        None,
                    ),
                };
                for port in all.into_iter().flatten().copied().filter(|&port| port != ingress).chain(one) {
                    if self.shows(port, &copy.packet) {
                        form.push(Sighting { port, header: copy.packet.clone().frame_only() });
                        view.metered |= !copy.meters.is_empty();
                    } else {
                        view.leaks = true;
                    }
                }
            }
            form.sort();
            form.dedup();
            view.forms.push(form);
        }
        Ok(view)
    }

    /// Whether the leak policy allows a probe whose outcome should be `expected` and may be `alternative`.
    /// An alternative that the model cannot follow is `None`, and may leak.
    ///
    /// What may leak must be inert, and must not borrow a station's source address: a bridge behind the port would
    /// learn it there, and cut that station off.
    pub fn permits(&self, probe: &Header, expected: &View, alternative: Option<&View>) -> bool {
        let on_fault = alternative.is_none_or(|alternative| alternative.leaks);
        let allowed = match self.leak {
            Leak::Never => !expected.leaks && !on_fault,
            Leak::OnFault => !expected.leaks,
            Leak::Always => true,
        };
        allowed && (!expected.leaks && !on_fault || is_inert(probe) && !self.borrows_source(probe))
    }

    /// The same place for a *tracer*: a probe that follows a rule's real traffic to wherever that goes, edge ports
    /// included. If the rule names a source address, the tracer may have it. Frames from that address are taking this
    /// way already, so it teaches a bridge nothing.
    pub(crate) fn for_tracer(&self, rule: &Rule) -> Surroundings {
        let mut lenient = Surroundings { leak: Leak::Always, ..self.clone() };
        if let Some(source) = rule.matches.exact(Field::EthSrc) {
            let source = Match::any().with(Field::EthSrc, source);
            lenient.tags.extend(self.tags.iter().filter_map(|tag| tag.intersect(&source)));
        }
        lenient
    }

    /// The source addresses from which a bridge learns nothing about a real station.
    pub(super) fn harmless_sources(&self) -> impl Iterator<Item = Match> {
        let tags = self.tags.iter().filter_map(|tag| Some((tag.exact(Field::EthSrc)?, u128::MAX)));
        tags.chain(NO_STATION).map(|(block, mask)| Match::any().with_masked(Field::EthSrc, block, mask))
    }

    pub(super) fn borrows_source(&self, probe: &Header) -> bool {
        !self.harmless_sources().any(|set| set.matches(probe))
    }
}

/// Whether no host or legacy bridge would act on this frame, given that its payload is only a marker.
///
/// DHCP, LACP, STP and the like need a well-formed payload, which a probe never has. That leaves the
/// messages that are complete in their headers.
pub fn is_inert(header: &Header) -> bool {
    let get = |field| header.get(field);
    match (get(Field::EthType) as u16, get(Field::IpProto) as u8) {
        (ethertype::ARP, _) => !matches!(get(Field::ArpOp), 1..=4),
        // Receivers discard router and neighbour discovery whose hop limit is not 255.
        (ethertype::IPV6, ip_proto::ICMPV6) if matches!(get(Field::Icmpv6Type), 133..=137) => {
            get(Field::IpTtl) != 255
        }
        (ethertype::IPV6, ip_proto::ICMPV6) => get(Field::Icmpv6Type) != 128,
        (ethertype::IPV4, ip_proto::ICMP) => !matches!(get(Field::Icmpv4Type), 5 | 8),
        _ => true,
    }
}
