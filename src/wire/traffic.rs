//! The messages that carry packets.

use bytes::BufMut;

use super::action::{read_actions, write_actions};
use super::cursor::{Cursor, Result};
use super::{Frame, oxm};
use crate::model::{Action, Field, FlowMod, Match, PortNo, TableId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PacketInReason(pub u8);

impl PacketInReason {
    pub const NO_MATCH: Self = Self(0);
    pub const ACTION: Self = Self(1);
    pub const INVALID_TTL: Self = Self(2);
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PacketIn {
    pub buffer_id: u32,
    pub total_len: u16,
    pub reason: PacketInReason,
    pub table: TableId,
    pub cookie: u64,
    /// The ingress port, metadata and tunnel id.
    pub context: Match,
    pub data: Vec<u8>,
}

impl PacketIn {
    /// A PacketIn's reason, cookie and packet, without the cost of parsing the rest.
    #[inline]
    pub fn peek(frame: Frame<'_>) -> Result<(PacketInReason, u64, &[u8])> {
        let mut from = frame.cursor();
        let (reason, cookie) = (PacketInReason(from.skip(6)?.u8()?), from.skip(1)?.u64()?);
        oxm::entries(&mut from)?;
        Ok((reason, cookie, from.skip(2)?.rest()))
    }

    /// Whether the packet that [`PacketIn::peek`] gave is only the start of what the switch received.
    #[inline]
    pub fn is_cut_short(frame: Frame<'_>, data: &[u8]) -> bool {
        matches!(*frame.body(), [_, _, _, _, high, low, ..] if usize::from(u16::from_be_bytes([high, low])) > data.len())
    }

    pub fn in_port(&self) -> Option<PortNo> {
        self.context.exact(Field::InPort).map(|port| PortNo(port as u32))
    }

    pub(super) fn read(from: &mut Cursor<'_>) -> Result<Self> {
        Ok(PacketIn {
            buffer_id: from.u32()?,
            total_len: from.u16()?,
            reason: PacketInReason(from.u8()?),
            table: TableId(from.u8()?),
            cookie: from.u64()?,
            context: oxm::read_match(from)?,
            data: from.skip(2)?.rest().to_vec(),
        })
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        out.put_u32(self.buffer_id);
        out.put_u16(self.total_len);
        out.put_slice(&[self.reason.0, self.table.0]);
        out.put_u64(self.cookie);
        oxm::write_match(out, &self.context);
        out.put_u16(0);
        out.put_slice(&self.data);
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PacketOut {
    pub buffer_id: u32,
    pub in_port: PortNo,
    pub actions: Vec<Action>,
    pub data: Vec<u8>,
}

impl PacketOut {
    /// Sends a frame to one port, as if it had come in at `in_port`.
    pub fn new(in_port: PortNo, to: PortNo, data: Vec<u8>) -> Self {
        PacketOut { buffer_id: FlowMod::NO_BUFFER, in_port, actions: vec![Action::output(to)], data }
    }

    pub(super) fn read(from: &mut Cursor<'_>) -> Result<Self> {
        let (buffer_id, in_port, actions_len) = (from.u32()?, PortNo(from.u32()?), from.u16()?);
        let actions = read_actions(&mut from.skip(6)?.part(actions_len.into())?)?;
        Ok(PacketOut { buffer_id, in_port, actions, data: from.rest().to_vec() })
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        out.put_u32(self.buffer_id);
        out.put_u32(self.in_port.0);
        let length_at = out.len();
        out.put_u64(0);
        write_actions(out, &self.actions);
        let actions_len = (out.len() - length_at - 8) as u16;
        out[length_at..length_at + 2].copy_from_slice(&actions_len.to_be_bytes());
        out.put_slice(&self.data);
    }
}
