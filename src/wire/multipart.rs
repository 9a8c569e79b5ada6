//! Multipart requests and replies.

use std::time::Duration;

use bytes::BufMut;

use super::action::{read_instructions, write_instructions};
use super::cursor::{Cursor, Result, sized};
use super::oxm::{read_match, write_match};
use super::table::{read_duration, read_group, read_meter, write_duration, write_group, write_meter};
use super::{Frame, HEADER_LEN, MAX_LEN, Message, PortDesc};
use crate::model::{Filter, Group, GroupId, Meter, MeterId, PortNo, Rule, TableId, Xid};

/// The length of a multipart message with an empty body.
pub const MULTIPART_LEN: usize = HEADER_LEN + 8;

/// The values of [`Multipart::kind`].
pub mod multipart_type {
    pub const DESC: u16 = 0;
    pub const FLOW: u16 = 1;
    pub const AGGREGATE: u16 = 2;
    pub const TABLE: u16 = 3;
    pub(crate) const PORT: u16 = 4;
    pub(crate) const GROUP: u16 = 6;
    pub const GROUP_DESC: u16 = 7;
    pub const METER_CONFIG: u16 = 10;
    pub const TABLE_FEATURES: u16 = 12;
    pub const PORT_DESC: u16 = 13;
}

/// A view of a multipart request or reply.
#[derive(Clone, Copy, Debug)]
pub struct Multipart<'a> {
    pub kind: u16,
    /// Whether more parts follow.
    pub more: bool,
    pub body: &'a [u8],
}

impl<'a> Multipart<'a> {
    pub fn read(frame: Frame<'a>) -> Result<Self> {
        let mut from = frame.cursor();
        Ok(Multipart { kind: from.u16()?, more: from.u16()? & 1 == 1, body: from.skip(4)?.rest() })
    }

    fn cursor(self) -> Cursor<'a> {
        Cursor::new(self.body, MULTIPART_LEN)
    }

    /// The entries of a flow reply, each as its bytes.
    pub fn flow_entries(self) -> Result<Vec<&'a [u8]>> {
        self.cursor().each(|from| Ok(from.sized(0, FlowStats::LEAST)?.rest()))
    }
}

/// How many bytes of its last entry a flow reply lacks. `None` if it is malformed in some other way.
pub(crate) fn missing_flow_bytes(mut body: &[u8]) -> Option<usize> {
    while let [high, low, ..] = *body {
        let len = flow_entry_len([high, low])?;
        let Some(rest) = body.get(len..) else { return Some(len - body.len()) };
        body = rest;
    }
    body.is_empty().then_some(0)
}

/// The length of the entry that starts with these bytes, if one can.
pub(crate) fn flow_entry_len(start: [u8; 2]) -> Option<usize> {
    Some(usize::from(u16::from_be_bytes(start))).filter(|&len| len >= FlowStats::LEAST && len % 8 == 0)
}

fn write_head(out: &mut Vec<u8>, kind: u16, more: bool) {
    out.put_u16(kind);
    out.put_u16(more.into());
    out.put_u32(0);
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Request {
    Flow(Filter),
    Aggregate(Filter),
    Table,
    GroupDesc,
    MeterConfig(MeterId),
    PortDesc,
    Other { kind: u16, more: bool, body: Vec<u8> },
}

fn read_filter(from: &mut Cursor<'_>) -> Result<Filter> {
    Ok(Filter {
        table: TableId(from.u8()?),
        out_port: PortNo(from.skip(3)?.u32()?),
        out_group: GroupId(from.u32()?),
        cookie: from.skip(4)?.u64()?,
        cookie_mask: from.u64()?,
        matches: read_match(from)?,
        strict_priority: None,
    })
}

impl Request {
    pub(super) fn read(part: Multipart<'_>) -> Result<Self> {
        let mut from = part.cursor();
        Ok(match part.kind {
            multipart_type::FLOW => Request::Flow(read_filter(&mut from)?),
            multipart_type::AGGREGATE => Request::Aggregate(read_filter(&mut from)?),
            multipart_type::TABLE => Request::Table,
            multipart_type::GROUP_DESC => Request::GroupDesc,
            multipart_type::METER_CONFIG => Request::MeterConfig(MeterId(from.u32()?)),
            multipart_type::PORT_DESC => Request::PortDesc,
            kind => Request::Other { kind, more: part.more, body: part.body.to_vec() },
        })
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        match self {
            Request::Flow(filter) | Request::Aggregate(filter) => {
                let flows = matches!(self, Request::Flow(_));
                write_head(out, if flows { multipart_type::FLOW } else { multipart_type::AGGREGATE }, false);
                out.put_slice(&[filter.table.0, 0, 0, 0]);
                [filter.out_port.0, filter.out_group.0, 0].into_iter().for_each(|part| out.put_u32(part));
                out.put_u64(filter.cookie);
                out.put_u64(filter.cookie_mask);
                write_match(out, &filter.matches);
            }
            Request::Table => write_head(out, multipart_type::TABLE, false),
            Request::GroupDesc => write_head(out, multipart_type::GROUP_DESC, false),
            Request::MeterConfig(meter) => {
                write_head(out, multipart_type::METER_CONFIG, false);
                out.put_u32(meter.0);
                out.put_u32(0);
            }
            Request::PortDesc => write_head(out, multipart_type::PORT_DESC, false),
            Request::Other { kind, more, body } => {
                write_head(out, *kind, *more);
                out.put_slice(body);
            }
        }
    }
}

/// One rule as a switch lists it. A counter that the switch does not keep is `u64::MAX`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FlowStats {
    pub rule: Rule,
    pub duration: Duration,
    pub packets: u64,
    pub bytes: u64,
}

impl FlowStats {
    const LEAST: usize = 56;
    /// The value of a counter that the switch does not keep.
    pub(crate) const NOT_COUNTED: u64 = u64::MAX;

    /// An entry's cookie, packets and bytes, without the cost of parsing the rest.
    pub fn peek(entry: &[u8]) -> Result<(u64, u64, u64)> {
        let mut from = Cursor::new(entry, 0);
        Ok((from.skip(24)?.u64()?, from.u64()?, from.u64()?))
    }

    /// Parses one of [`Multipart::flow_entries`].
    pub fn read(entry: &[u8]) -> Result<Self> {
        let from = &mut Cursor::new(entry, 0);
        let (table, duration) = (TableId(from.skip(2)?.u8()?), read_duration(from.skip(1)?)?);
        let (priority, idle_timeout, hard_timeout, flags) =
            (from.u16()?, from.u16()?, from.u16()?, from.u16()?);
        let (cookie, packets, bytes) = (from.skip(4)?.u64()?, from.u64()?, from.u64()?);
        let (matches, instructions) = (read_match(from)?, read_instructions(from)?.into());
        let rule = Rule { table, priority, matches, instructions, cookie, idle_timeout, hard_timeout, flags };
        Ok(FlowStats { rule, duration, packets, bytes })
    }

    fn write(&self, out: &mut Vec<u8>) {
        let rule = &self.rule;
        sized(out, 0, |out| {
            out.put_slice(&[0, 0, rule.table.0, 0]);
            write_duration(out, self.duration);
            [rule.priority, rule.idle_timeout, rule.hard_timeout, rule.flags, 0, 0]
                .into_iter()
                .for_each(|n| out.put_u16(n));
            [rule.cookie, self.packets, self.bytes].into_iter().for_each(|part| out.put_u64(part));
            write_match(out, &rule.matches);
            write_instructions(out, &rule.instructions);
        });
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Aggregate {
    pub packets: u64,
    pub bytes: u64,
    pub flows: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TableStats {
    pub table: TableId,
    pub active: u32,
    pub lookups: u64,
    pub matched: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    Flow(Vec<FlowStats>),
    Aggregate(Aggregate),
    Table(Vec<TableStats>),
    GroupDesc(Vec<Group>),
    MeterConfig(Vec<Meter>),
    PortDesc(Vec<PortDesc>),
    Other { kind: u16, body: Vec<u8> },
}

impl Reply {
    pub(super) fn read(part: Multipart<'_>) -> Result<Self> {
        let mut from = part.cursor();
        Ok(match part.kind {
            multipart_type::FLOW => {
                Reply::Flow(part.flow_entries()?.into_iter().map(FlowStats::read).collect::<Result<_>>()?)
            }
            multipart_type::AGGREGATE => {
                Reply::Aggregate(Aggregate { packets: from.u64()?, bytes: from.u64()?, flows: from.u32()? })
            }
            multipart_type::TABLE => Reply::Table(from.each(|from| {
                let (table, active) = (TableId(from.u8()?), from.skip(3)?.u32()?);
                Ok(TableStats { table, active, lookups: from.u64()?, matched: from.u64()? })
            })?),
            multipart_type::GROUP_DESC => {
                Reply::GroupDesc(from.each(|from| read_group(from.sized(0, 8)?.skip(2)?))?)
            }
            multipart_type::METER_CONFIG => {
                Reply::MeterConfig(from.each(|from| read_meter(from.sized(0, 8)?.skip(2)?))?)
            }
            multipart_type::PORT_DESC => Reply::PortDesc(from.each(PortDesc::read)?),
            kind => Reply::Other { kind, body: part.body.to_vec() },
        })
    }

    fn kind(&self) -> u16 {
        match self {
            Reply::Flow(_) => multipart_type::FLOW,
            Reply::Aggregate(_) => multipart_type::AGGREGATE,
            Reply::Table(_) => multipart_type::TABLE,
            Reply::GroupDesc(_) => multipart_type::GROUP_DESC,
            Reply::MeterConfig(_) => multipart_type::METER_CONFIG,
            Reply::PortDesc(_) => multipart_type::PORT_DESC,
            Reply::Other { kind, .. } => *kind,
        }
    }

    /// Writes the entries, and returns where each one ends.
    fn write_entries(&self, out: &mut Vec<u8>) -> Vec<usize> {
        fn each<T>(out: &mut Vec<u8>, entries: &[T], write: impl Fn(&T, &mut Vec<u8>)) -> Vec<usize> {
            let end = |entry| {
                write(entry, out);
                out.len()
            };
            entries.iter().map(end).collect()
        }
        fn with_length<T>(write: fn(&mut Vec<u8>, &T)) -> impl Fn(&T, &mut Vec<u8>) {
            move |entry, out| {
                sized(out, 0, |out| {
                    out.put_u16(0);
                    write(out, entry);
                });
            }
        }
        match self {
            Reply::Flow(flows) => each(out, flows, FlowStats::write),
            Reply::Aggregate(total) => each(out, &[total], |total, out| {
                [total.packets, total.bytes, u64::from(total.flows) << 32]
                    .into_iter()
                    .for_each(|n| out.put_u64(n));
            }),
            Reply::Table(tables) => each(out, tables, |table, out| {
                out.put_slice(&[table.table.0, 0, 0, 0]);
                out.put_u32(table.active);
                out.put_u64(table.lookups);
                out.put_u64(table.matched);
            }),
            Reply::GroupDesc(groups) => each(out, groups, with_length(write_group)),
            Reply::MeterConfig(meters) => each(out, meters, with_length(write_meter)),
            Reply::PortDesc(ports) => each(out, ports, PortDesc::write),
            Reply::Other { body, .. } => each(out, &[body], |body, out| out.put_slice(body)),
        }
    }

    pub(super) fn write(&self, more: bool, out: &mut Vec<u8>) {
        write_head(out, self.kind(), more);
        self.write_entries(out);
    }

    /// Writes a whole reply as messages of under 64 KB each.
    pub fn encode_parts(&self, xid: Xid, out: &mut Vec<u8>) {
        let mut entries = Vec::new();
        let ends = self.write_entries(&mut entries);
        let mut part = |body: &[u8], more| {
            Message::MultipartReply { reply: Reply::Other { kind: self.kind(), body: body.to_vec() }, more }
                .encode(xid, out);
        };
        let (mut start, mut last) = (0, 0);
        for end in ends {
            if end - start > MAX_LEN - MULTIPART_LEN {
                part(&entries[start..last], true);
                start = last;
            }
            last = end;
        }
        part(&entries[start..], false);
    }
}
