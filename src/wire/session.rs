//! The messages about the connection and the switch itself.

use bytes::BufMut;

use super::cursor::{Cursor, Result};
use super::{Frame, PacketInReason, VERSION};
use crate::model::{Dpid, PortNo};

/// What a peer offers. Hellos have one layout in every version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hello {
    /// The highest version.
    pub version: u8,
    /// A bit for each version under 32, if the peer lists them.
    pub bitmap: Option<u32>,
}

impl Hello {
    /// Offers OpenFlow 1.3 and nothing else.
    pub const ONLY_1_3: Hello = Hello { version: VERSION, bitmap: Some(1 << VERSION) };

    /// A malformed list of elements counts as none, as the specification asks.
    pub fn read(frame: Frame<'_>) -> Hello {
        let bitmap = |mut from: Cursor<'_>| loop {
            let mut element = from.sized(2, 4).ok()?;
            let len = element.rest().len();
            if element.u16().ok()? == 1 {
                return element.skip(2).and_then(Cursor::u32).ok();
            }
            from.skip(len.next_multiple_of(8) - len).ok()?;
        };
        Hello { version: frame.version(), bitmap: bitmap(frame.cursor()) }
    }

    pub fn offers(self, version: u8) -> bool {
        self.bitmap.map_or(version <= self.version, |bitmap| version < 32 && bitmap >> version & 1 == 1)
    }

    /// The version that two peers settle on.
    pub fn negotiate(self, other: Hello) -> u8 {
        let common = self.bitmap.zip(other.bitmap).and_then(|(ours, theirs)| (ours & theirs).checked_ilog2());
        common.map_or(self.version.min(other.version), |version| version as u8)
    }

    pub(super) fn write(self, out: &mut Vec<u8>) {
        if let Some(bitmap) = self.bitmap {
            out.put_slice(&[0, 1, 0, 8]);
            out.put_u32(bitmap);
        }
    }
}

/// The values of [`ErrorMsg::kind`].
pub mod error_type {
    pub const HELLO_FAILED: u16 = 0;
    pub const BAD_REQUEST: u16 = 1;
    pub const BAD_ACTION: u16 = 2;
    pub const BAD_INSTRUCTION: u16 = 3;
    pub const BAD_MATCH: u16 = 4;
    pub const FLOW_MOD_FAILED: u16 = 5;
    pub const GROUP_MOD_FAILED: u16 = 6;
    pub const ROLE_REQUEST_FAILED: u16 = 11;
    pub const METER_MOD_FAILED: u16 = 12;
    pub const EXPERIMENTER: u16 = 0xffff;
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ErrorMsg {
    pub kind: u16,
    pub code: u16,
    pub data: Vec<u8>,
}

impl ErrorMsg {
    /// The type and code with which a switch refuses a slave's request.
    pub const IS_SLAVE: (u16, u16) = (error_type::BAD_REQUEST, 10);
    /// The type and code with which it refuses a rule that it has no room for.
    pub(crate) const TABLE_FULL: (u16, u16) = (error_type::FLOW_MOD_FAILED, 1);

    /// Whether it says that the packet buffer which a request named is gone.
    pub(crate) fn is_about_buffer(&self) -> bool {
        const EMPTY: u16 = 7;
        const UNKNOWN: u16 = 8;
        matches!((self.kind, self.code), (error_type::BAD_REQUEST, EMPTY | UNKNOWN))
    }

    /// An error that quotes the start of the request.
    pub fn about(request: &[u8], kind: u16, code: u16) -> Self {
        ErrorMsg { kind, code, data: request[..request.len().min(64)].to_vec() }
    }

    /// Where the quoted request starts in an error message. An experimenter's id comes before it.
    pub fn request_offset(frame: Frame<'_>) -> usize {
        if frame.cursor().u16() == Ok(error_type::EXPERIMENTER) { 16 } else { 12 }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Features {
    pub dpid: Dpid,
    pub buffers: u32,
    pub tables: u8,
    /// Zero on a main connection.
    pub auxiliary_id: u8,
    pub capabilities: u32,
}

impl Features {
    pub(super) fn read(from: &mut Cursor<'_>) -> Result<Self> {
        let (dpid, buffers, tables, auxiliary_id) = (Dpid(from.u64()?), from.u32()?, from.u8()?, from.u8()?);
        Ok(Features { dpid, buffers, tables, auxiliary_id, capabilities: from.skip(2)?.u32()? })
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        out.put_u64(self.dpid.0);
        out.put_u32(self.buffers);
        out.put_slice(&[self.tables, self.auxiliary_id, 0, 0]);
        out.put_u32(self.capabilities);
        out.put_u32(0);
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Role(pub u32);

impl Role {
    pub const NO_CHANGE: Role = Role(0);
    pub const EQUAL: Role = Role(1);
    pub const MASTER: Role = Role(2);
    pub const SLAVE: Role = Role(3);
}

/// Which asynchronous messages a connection gets: a bit per reason, as master or equal and then as slave.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AsyncConfig {
    pub packet_in: [u32; 2],
    pub port_status: [u32; 2],
    pub flow_removed: [u32; 2],
}

impl Default for AsyncConfig {
    fn default() -> Self {
        AsyncConfig { packet_in: [0b11, 0], port_status: [0b111; 2], flow_removed: [0b1111, 0] }
    }
}

impl AsyncConfig {
    pub fn wants_packet_in(&self, role: Role, reason: PacketInReason) -> bool {
        Self::wants(self.packet_in, role, reason.0)
    }

    /// Whether one of the three pairs of masks lets a reason through.
    pub fn wants(masks: [u32; 2], role: Role, reason: u8) -> bool {
        masks[usize::from(role == Role::SLAVE)].checked_shr(reason.into()).is_some_and(|mask| mask & 1 == 1)
    }

    pub(super) fn read(from: &mut Cursor<'_>) -> Result<Self> {
        let mut pair = || Ok([from.u32()?, from.u32()?]);
        Ok(AsyncConfig { packet_in: pair()?, port_status: pair()?, flow_removed: pair()? })
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        [self.packet_in, self.port_status, self.flow_removed]
            .as_flattened()
            .iter()
            .for_each(|&mask| out.put_u32(mask));
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PortReason(pub u8);

impl PortReason {
    pub const ADD: Self = Self(0);
    pub const DELETE: Self = Self(1);
    pub const MODIFY: Self = Self(2);
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PortDesc {
    pub number: PortNo,
    pub address: [u8; 6],
    /// Text from the switch; bytes that are not UTF-8 are replaced.
    pub name: String,
    pub config: u32,
    pub state: u32,
    /// The four feature sets and the two speeds.
    pub abilities: [u32; 6],
}

impl PortDesc {
    pub const CONFIG_DOWN: u32 = 1;
    pub const CONFIG_NO_RECEIVE: u32 = 1 << 2;
    pub const CONFIG_NO_FORWARD: u32 = 1 << 5;
    pub const CONFIG_NO_PACKET_IN: u32 = 1 << 6;
    pub const STATE_LINK_DOWN: u32 = 1;
    pub const STATE_BLOCKED: u32 = 1 << 1;
    pub const STATE_LIVE: u32 = 1 << 2;

    pub fn is_up(&self) -> bool {
        self.config & Self::CONFIG_DOWN == 0 && self.state & Self::STATE_LINK_DOWN == 0
    }

    pub(super) fn read(from: &mut Cursor<'_>) -> Result<Self> {
        let mut port = PortDesc { number: PortNo(from.u32()?), ..Self::default() };
        port.address.copy_from_slice(from.skip(4)?.take(6)?);
        let name = from.skip(2)?.take(16)?.split(|&byte| byte == 0).next().unwrap_or_default();
        port.name = String::from_utf8_lossy(name).into_owned();
        (port.config, port.state) = (from.u32()?, from.u32()?);
        for ability in &mut port.abilities {
            *ability = from.u32()?;
        }
        Ok(port)
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        out.put_u32(self.number.0);
        out.put_u32(0);
        out.put_slice(&self.address);
        out.put_u16(0);
        out.extend(self.name.bytes().take(15).chain(std::iter::repeat(0)).take(16));
        [self.config, self.state].iter().chain(&self.abilities).for_each(|&part| out.put_u32(part));
    }
}
