//! The messages about rules, groups and meters.

use std::time::Duration;

use bytes::BufMut;

use super::action::{read_actions, read_instructions, write_actions, write_instructions};
use super::cursor::{Cursor, Result, sized};
use super::oxm::{read_match, write_match};
use super::{Frame, Kind};
use crate::model::{
    Band, Bucket, Command, FlowMod, Group, GroupId, GroupKind, GroupMod, Instructions, Meter, MeterId,
    MeterMod, PortNo, Rule, TableId,
};

/// Commands and group types, in the order of their numbers.
const COMMANDS: [Command; 5] =
    [Command::Add, Command::Modify, Command::ModifyStrict, Command::Delete, Command::DeleteStrict];
const GROUP_KINDS: [GroupKind; 4] =
    [GroupKind::All, GroupKind::Select, GroupKind::Indirect, GroupKind::FastFailover];

/// Some fixed fields of a FlowMod, without the cost of parsing the rest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FlowModHead {
    pub table: TableId,
    pub command: Command,
    pub priority: u16,
}

impl FlowModHead {
    #[inline]
    pub fn peek(frame: Frame<'_>) -> Option<Self> {
        let body = frame.body().first_chunk::<24>().filter(|_| frame.kind() == Kind::FLOW_MOD)?;
        Some(FlowModHead {
            table: TableId(body[16]),
            command: *COMMANDS.get(usize::from(body[17]))?,
            priority: u16::from_be_bytes([body[22], body[23]]),
        })
    }
}

pub(super) fn read_flow_mod(from: &mut Cursor<'_>) -> Result<FlowMod> {
    let (cookie, cookie_mask, table) = (from.u64()?, from.u64()?, TableId(from.u8()?));
    let Some(&command) = COMMANDS.get(usize::from(from.u8()?)) else {
        return from.fail("unknown FlowMod command");
    };
    let (idle_timeout, hard_timeout, priority) = (from.u16()?, from.u16()?, from.u16()?);
    let (buffer_id, out_port, out_group) = (from.u32()?, PortNo(from.u32()?), GroupId(from.u32()?));
    let flags = from.u16()?;
    let matches = read_match(from.skip(2)?)?;
    let instructions = read_instructions(from)?.into();
    let rule = Rule { table, priority, matches, instructions, cookie, idle_timeout, hard_timeout, flags };
    Ok(FlowMod { command, rule, cookie_mask, out_port, out_group, buffer_id })
}

pub(super) fn write_flow_mod(out: &mut Vec<u8>, request: &FlowMod) {
    let rule = &request.rule;
    out.put_u64(rule.cookie);
    out.put_u64(request.cookie_mask);
    out.put_u8(rule.table.0);
    out.put_u8(COMMANDS.iter().take_while(|&&command| command != request.command).count() as u8);
    [rule.idle_timeout, rule.hard_timeout, rule.priority].into_iter().for_each(|part| out.put_u16(part));
    [request.buffer_id, request.out_port.0, request.out_group.0]
        .into_iter()
        .for_each(|part| out.put_u32(part));
    out.put_u16(rule.flags);
    out.put_u16(0);
    write_match(out, &rule.matches);
    write_instructions(out, &rule.instructions);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RemovedReason(pub u8);

impl RemovedReason {
    pub const IDLE_TIMEOUT: Self = Self(0);
    pub const HARD_TIMEOUT: Self = Self(1);
    pub const DELETE: Self = Self(2);
    pub const GROUP_DELETE: Self = Self(3);
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FlowRemoved {
    /// The rule, without its instructions and flags.
    pub rule: Rule,
    pub reason: RemovedReason,
    pub duration: Duration,
    pub packets: u64,
    pub bytes: u64,
}

pub(super) fn read_duration(from: &mut Cursor<'_>) -> Result<Duration> {
    Ok(Duration::new(from.u32()?.into(), from.u32()?.min(999_999_999)))
}

pub(super) fn write_duration(out: &mut Vec<u8>, duration: Duration) {
    out.put_u32(duration.as_secs() as u32);
    out.put_u32(duration.subsec_nanos());
}

impl FlowRemoved {
    pub(super) fn read(from: &mut Cursor<'_>) -> Result<Self> {
        let (cookie, priority, reason, table) =
            (from.u64()?, from.u16()?, RemovedReason(from.u8()?), TableId(from.u8()?));
        let (duration, idle_timeout, hard_timeout) = (read_duration(from)?, from.u16()?, from.u16()?);
        let (packets, bytes) = (from.u64()?, from.u64()?);
        let plain = Rule::new(table, priority, read_match(from)?, Instructions::default());
        Ok(FlowRemoved {
            rule: Rule { cookie, idle_timeout, hard_timeout, ..plain },
            reason,
            duration,
            packets,
            bytes,
        })
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        out.put_u64(self.rule.cookie);
        out.put_u16(self.rule.priority);
        out.put_slice(&[self.reason.0, self.rule.table.0]);
        write_duration(out, self.duration);
        out.put_u16(self.rule.idle_timeout);
        out.put_u16(self.rule.hard_timeout);
        out.put_u64(self.packets);
        out.put_u64(self.bytes);
        write_match(out, &self.rule.matches);
    }
}

/// Reads a group from its type onwards, as both a GroupMod and a group description have it.
pub(super) fn read_group(from: &mut Cursor<'_>) -> Result<Group> {
    let number = from.u8()?;
    let kind = GROUP_KINDS.get(usize::from(number)).copied().unwrap_or(GroupKind::Other(number));
    let id = GroupId(from.skip(1)?.u32()?);
    let buckets = from.each(|from| {
        let mut bucket = from.sized(0, 16)?;
        let (weight, watch_port, watch_group) =
            (bucket.skip(2)?.u16()?, PortNo(bucket.u32()?), GroupId(bucket.u32()?));
        Ok(Bucket { weight, watch_port, watch_group, actions: read_actions(bucket.skip(4)?)? })
    })?;
    Ok(Group { id, kind, buckets })
}

pub(super) fn write_group(out: &mut Vec<u8>, group: &Group) {
    let number = match group.kind {
        GroupKind::Other(number) => number,
        known => GROUP_KINDS.iter().take_while(|&&kind| kind != known).count() as u8,
    };
    out.put_slice(&[number, 0]);
    out.put_u32(group.id.0);
    for bucket in &group.buckets {
        sized(out, 0, |out| {
            out.put_u16(0);
            out.put_u16(bucket.weight);
            [bucket.watch_port.0, bucket.watch_group.0, 0].into_iter().for_each(|part| out.put_u32(part));
            write_actions(out, &bucket.actions);
        });
    }
}

pub(super) fn read_group_mod(from: &mut Cursor<'_>) -> Result<GroupMod> {
    match (from.u16()?, read_group(from)?) {
        (0, group) => Ok(GroupMod::Add(group)),
        (1, group) => Ok(GroupMod::Modify(group)),
        (2, group) => Ok(GroupMod::Delete(group.id)),
        _ => from.fail("unknown GroupMod command"),
    }
}

pub(super) fn write_group_mod(out: &mut Vec<u8>, request: &GroupMod) {
    let (command, group) = match request {
        GroupMod::Add(group) => (0, group),
        GroupMod::Modify(group) => (1, group),
        GroupMod::Delete(id) => (2, &Group { id: *id, kind: GroupKind::All, buckets: Vec::new() }),
    };
    out.put_u16(command);
    write_group(out, group);
}

/// Reads a meter from its flags onwards, as both a MeterMod and a meter configuration have it.
pub(super) fn read_meter(from: &mut Cursor<'_>) -> Result<Meter> {
    let (flags, id) = (from.u16()?, MeterId(from.u32()?));
    let bands = from.each(|from| {
        let mut band = from.sized(2, 16)?;
        let whole = band.rest();
        Ok(match (band.u16()?, band.skip(2)?.u32()?, band.u32()?) {
            (1, rate, burst) => Band::Drop { rate, burst },
            (2, rate, burst) => Band::DscpRemark { rate, burst, precedence: band.u8()? },
            _ => Band::Opaque(whole.into()),
        })
    })?;
    Ok(Meter { id, flags, bands })
}

pub(super) fn write_meter(out: &mut Vec<u8>, meter: &Meter) {
    out.put_u16(meter.flags);
    out.put_u32(meter.id.0);
    for band in &meter.bands {
        let (kind, rate, burst, precedence) = match *band {
            Band::Drop { rate, burst } => (1, rate, burst, 0),
            Band::DscpRemark { rate, burst, precedence } => (2, rate, burst, precedence),
            Band::Opaque(ref bytes) => {
                out.put_slice(bytes);
                continue;
            }
        };
        out.put_slice(&[0, kind, 0, 16]);
        out.put_u32(rate);
        out.put_u32(burst);
        out.put_slice(&[precedence, 0, 0, 0]);
    }
}

pub(super) fn read_meter_mod(from: &mut Cursor<'_>) -> Result<MeterMod> {
    match (from.u16()?, read_meter(from)?) {
        (0, meter) => Ok(MeterMod::Add(meter)),
        (1, meter) => Ok(MeterMod::Modify(meter)),
        (2, meter) => Ok(MeterMod::Delete(meter.id)),
        _ => from.fail("unknown MeterMod command"),
    }
}

pub(super) fn write_meter_mod(out: &mut Vec<u8>, request: &MeterMod) {
    let (command, meter) = match request {
        MeterMod::Add(meter) => (0, meter),
        MeterMod::Modify(meter) => (1, meter),
        MeterMod::Delete(id) => (2, &Meter { id: *id, flags: 0, bands: Vec::new() }),
    };
    out.put_u16(command);
    write_meter(out, meter);
}
