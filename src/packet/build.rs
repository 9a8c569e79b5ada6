//! From a header to a frame.

use etherparse::checksum::Sum16BitWords;
use etherparse::{IpDscp, IpEcn, IpNumber, Ipv4Header, Ipv6FlowLabel, Ipv6Header, TcpHeader, UdpHeader};

use super::{ARP_PREAMBLE, ND_EXPERIMENT, SCTP_PADDING, extension, nd_address, parse};
use crate::model::{Field, Header, VLAN_PRESENT, ethertype, ip_proto};

const MIN_FRAME: usize = 60;
/// A jumbo frame's worth.
const MAX_PAYLOAD: usize = 9000;

/// Why there is no such frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("no frame with these other fields can have {field}={value:#x}")]
    Field { field: Field, value: u128 },
    #[error("the payload is too long for this kind of frame")]
    TooLong,
}

/// The frame with this header, with valid lengths and checksums, padded to 60 bytes.
///
/// Fields that the packet lacks are ignored. [`parse`] gives back [`visible`] of the header, and the
/// payload, perhaps with zeros after it. A TCP segment is a reset, which no host answers.
pub fn build(header: &Header, payload: &[u8]) -> Result<Vec<u8>, Error> {
    if payload.len() > MAX_PAYLOAD {
        return Err(Error::TooLong);
    }
    let header = visible(header);
    let mut writer = Writer { header: &header, payload, out: Vec::with_capacity(128 + payload.len()) };
    writer.ethernet()?;
    let mut frame = writer.out;
    frame.resize(frame.len().max(MIN_FRAME), 0);

    let seen = parse(&frame).map(|(seen, _)| seen).unwrap_or_default();
    if seen == header {
        return Ok(frame);
    }
    // A bad type or protocol spoils the fields after it, so those are blamed first.
    let suspects = [Field::EthType, Field::PbbType, Field::MplsPayload].iter().chain(Field::ALL);
    let field =
        suspects.copied().find(|&field| seen.get(field) != header.get(field)).unwrap_or(Field::EthType);
    Err(Error::Field { field, value: header.get(field) })
}

/// As much of a header as its frame shows. Compare a parsed frame with this.
///
/// MPLS does not name its payload, so only IP and ARP can be told beneath it.
pub fn visible(header: &Header) -> Header {
    let mut header = header.clone().frame_only();
    if !matches!(header.get(Field::MplsPayload) as u16, ethertype::IPV4 | ethertype::IPV6 | ethertype::ARP) {
        header.set(Field::MplsPayload, 0);
    }
    header.normalise();
    if header.get(Field::PbbVlanVid) & VLAN_PRESENT == 0 {
        header.set(Field::PbbVlanVid, 0);
    }
    header
}

struct Writer<'a> {
    header: &'a Header,
    payload: &'a [u8],
    out: Vec<u8>,
}

impl Writer<'_> {
    fn get(&self, field: Field) -> u128 {
        self.header.get(field)
    }

    fn put(&mut self, value: u128, bytes: usize) {
        self.out.extend_from_slice(&value.to_be_bytes()[16 - bytes..]);
    }

    fn fields(&mut self, fields: &[Field]) {
        fields.iter().for_each(|&field| self.put(self.get(field), field.wire_bytes()));
    }

    /// Writes the payload, then zeros until the bytes since `start` are a multiple of `unit`.
    fn payload(&mut self, start: usize, unit: usize) {
        self.out.extend_from_slice(self.payload);
        self.out.resize(start + (self.out.len() - start).next_multiple_of(unit), 0);
    }

    fn ethernet(&mut self) -> Result<(), Error> {
        self.fields(&[Field::EthDst, Field::EthSrc]);
        Field::VLAN_STACK.into_iter().for_each(|tag| self.tag(tag));
        let mut kind = self.get(Field::EthType) as u16;
        if kind == ethertype::PBB {
            self.put(kind.into(), 2);
            self.put(self.get(Field::PbbPcp) << 29 | self.get(Field::PbbIsid), 4);
            self.fields(&[Field::PbbDst, Field::PbbSrc]);
            self.tag([Field::PbbVlanVid, Field::PbbVlanPcp, Field::PbbVlanStag]);
            kind = self.get(Field::PbbType) as u16;
        }
        if kind == ethertype::NONE {
            // 802.3: a length, then an unnumbered LLC frame to the null service, which no host acts on.
            let length =
                Some(3 + self.payload.len()).filter(|&length| length <= 1500).ok_or(Error::TooLong)?;
            self.put(length as u128, 2);
            self.out.extend([0, 0, 3]);
        } else {
            self.put(kind.into(), 2);
        }
        if matches!(kind, ethertype::MPLS | ethertype::MPLS_MULTICAST) {
            for entry in Field::MPLS_STACK {
                let [label, class, bottom, ttl] = entry.map(|field| self.get(field));
                self.put(label << 12 | class << 9 | bottom << 8 | ttl, 4);
                if bottom == 1 {
                    break;
                }
            }
            kind = self.get(Field::MplsPayload) as u16;
        }
        match kind {
            ethertype::IPV4 => return self.ipv4(),
            ethertype::IPV6 => return self.ipv6(),
            ethertype::ARP => {
                self.out.extend(ARP_PREAMBLE);
                self.fields(&[Field::ArpOp, Field::ArpSha, Field::ArpSpa, Field::ArpTha, Field::ArpTpa]);
            }
            _ => {}
        }
        self.payload(0, 1);
        Ok(())
    }

    fn tag(&mut self, tag: [Field; 3]) {
        let [vid, pcp, service] = tag.map(|field| self.get(field));
        if vid & VLAN_PRESENT != 0 {
            self.put(if service == 1 { ethertype::SERVICE_VLAN } else { ethertype::VLAN }.into(), 2);
            self.put(pcp << 13 | vid & 0xfff, 2);
        }
    }

    fn ipv4(&mut self) -> Result<(), Error> {
        let mut ip = Ipv4Header {
            dscp: IpDscp::try_new(self.get(Field::IpDscp) as u8).unwrap_or_default(),
            ecn: IpEcn::try_new(self.get(Field::IpEcn) as u8).unwrap_or_default(),
            time_to_live: self.get(Field::IpTtl) as u8,
            protocol: IpNumber(self.get(Field::IpProto) as u8),
            source: (self.get(Field::Ipv4Src) as u32).to_be_bytes(),
            destination: (self.get(Field::Ipv4Dst) as u32).to_be_bytes(),
            ..Default::default()
        };
        let start = self.out.len();
        self.out.resize(start + Ipv4Header::MIN_LEN, 0);
        let addresses = Sum16BitWords::new().add_slice(&ip.source).add_slice(&ip.destination);
        let length = self.transport(addresses, ip_proto::ICMP)?;
        ip.set_payload_len(length).map_err(|_| Error::TooLong)?;
        ip.header_checksum = ip.calc_header_checksum();
        self.out[start..][..Ipv4Header::MIN_LEN].copy_from_slice(&ip.to_bytes());
        Ok(())
    }

    fn ipv6(&mut self) -> Result<(), Error> {
        let protocol = self.get(Field::IpProto) as u8;
        let chain = extension::chain(self.get(Field::Ipv6Exthdr) as u16, protocol);
        if extension::SKIPPED.iter().any(|&(kind, _)| kind == protocol)
            && (protocol, chain.last()) != (extension::FRAGMENT, Some(&extension::FRAGMENT))
        {
            return Err(Error::Field { field: Field::IpProto, value: protocol.into() });
        }
        let mut ip = Ipv6Header {
            traffic_class: (self.get(Field::IpDscp) << 2 | self.get(Field::IpEcn)) as u8,
            flow_label: Ipv6FlowLabel::try_new(self.get(Field::Ipv6Flabel) as u32).unwrap_or_default(),
            payload_length: 0,
            next_header: IpNumber(chain.first().copied().unwrap_or(protocol)),
            hop_limit: self.get(Field::IpTtl) as u8,
            source: self.get(Field::Ipv6Src).to_be_bytes(),
            destination: self.get(Field::Ipv6Dst).to_be_bytes(),
        };
        let (start, end) = (self.out.len(), self.out.len() + Ipv6Header::LEN);
        self.out.resize(end, 0);
        extension::write(&mut self.out, &chain, protocol);
        self.transport(
            Sum16BitWords::new().add_slice(&ip.source).add_slice(&ip.destination),
            ip_proto::ICMPV6,
        )?;
        ip.set_payload_length(self.out.len() - end).map_err(|_| Error::TooLong)?;
        self.out[start..end].copy_from_slice(&ip.to_bytes());
        Ok(())
    }

    /// Writes all that follows the IP headers, and returns its length. `icmp` is this IP version's own.
    fn transport(&mut self, addresses: Sum16BitWords, icmp: u8) -> Result<usize, Error> {
        let (start, protocol) = (self.out.len(), self.get(Field::IpProto) as u8);
        let checksum_at = match protocol {
            ip_proto::TCP => {
                let mut tcp =
                    TcpHeader::new(self.get(Field::TcpSrc) as u16, self.get(Field::TcpDst) as u16, 0, 0);
                tcp.rst = true;
                self.out.extend(tcp.to_bytes());
                self.payload(start, 1);
                Some(16)
            }
            ip_proto::UDP => {
                let (from, to) = (self.get(Field::UdpSrc) as u16, self.get(Field::UdpDst) as u16);
                let udp = UdpHeader::without_ipv4_checksum(from, to, self.payload.len());
                self.out.extend(udp.map_err(|_| Error::TooLong)?.to_bytes());
                self.payload(start, 1);
                Some(6)
            }
            ip_proto::SCTP => {
                self.sctp();
                None
            }
            _ if protocol == icmp => {
                self.icmp(icmp)?;
                Some(2)
            }
            _ => {
                self.payload(start, 1);
                None
            }
        };
        let segment = &mut self.out[start..];
        if let Some(at) = checksum_at {
            let sum = match protocol {
                ip_proto::ICMP => Sum16BitWords::new(),
                _ => addresses.add_2bytes([0, protocol]).add_2bytes((segment.len() as u16).to_be_bytes()),
            };
            let sum = sum.add_slice(segment);
            // In UDP, zero means that there is no checksum.
            let sum = if protocol == ip_proto::UDP {
                sum.to_ones_complement_with_no_zero()
            } else {
                sum.ones_complement()
            };
            segment[at..at + 2].copy_from_slice(&sum.to_ne_bytes());
        }
        Ok(segment.len())
    }

    fn sctp(&mut self) {
        let start = self.out.len();
        self.fields(&[Field::SctpSrc, Field::SctpDst]);
        self.put(0, 8);
        self.out.extend([SCTP_PADDING, 0]);
        self.put(4 + self.payload.len() as u128, 2);
        self.payload(start, 4);
        let crc32c = !self.out[start..].iter().fold(!0u32, |crc, &byte| {
            (0..8).fold(crc ^ u32::from(byte), |crc, _| crc >> 1 ^ (0x82f6_3b78 * (crc & 1)))
        });
        self.out[start + 8..start + 12].copy_from_slice(&crc32c.to_le_bytes());
    }

    fn icmp(&mut self, protocol: u8) -> Result<(), Error> {
        self.fields(&match protocol {
            ip_proto::ICMP => [Field::Icmpv4Type, Field::Icmpv4Code],
            _ => [Field::Icmpv6Type, Field::Icmpv6Code],
        });
        self.put(0, 6);
        let Some((option, address)) =
            nd_address(self.get(Field::Icmpv6Type) as u8, self.get(Field::Icmpv6Code) as u8)
        else {
            self.payload(0, 1);
            return Ok(());
        };
        self.fields(&[Field::Ipv6NdTarget]);
        if !self.payload.is_empty() {
            let start = self.out.len();
            let units = u8::try_from((2 + self.payload.len()).div_ceil(8)).map_err(|_| Error::TooLong)?;
            self.out.extend([ND_EXPERIMENT, units]);
            self.payload(start, 8);
        }
        if self.get(address) != 0 {
            self.out.extend([option, 1]);
            self.fields(&[address]);
        }
        Ok(())
    }
}
