//! Actions and instructions.

use bytes::BufMut;

use super::cursor::{Cursor, Result, pad, sized};
use super::oxm::{self, Entry};
use crate::model::{Action, GroupId, Instructions, MeterId, Opaque, PortNo, TableId};

const OUTPUT: u16 = 0;
const COPY_TTL_OUT: u16 = 11;
const COPY_TTL_IN: u16 = 12;
const SET_MPLS_TTL: u16 = 15;
const DEC_MPLS_TTL: u16 = 16;
const PUSH_VLAN: u16 = 17;
const POP_VLAN: u16 = 18;
const PUSH_MPLS: u16 = 19;
const POP_MPLS: u16 = 20;
const SET_QUEUE: u16 = 21;
const GROUP: u16 = 22;
const SET_NW_TTL: u16 = 23;
const DEC_NW_TTL: u16 = 24;
const SET_FIELD: u16 = 25;
const PUSH_PBB: u16 = 26;
const POP_PBB: u16 = 27;

const GOTO_TABLE: u16 = 1;
const WRITE_METADATA: u16 = 2;
const WRITE_ACTIONS: u16 = 3;
const APPLY_ACTIONS: u16 = 4;
const CLEAR_ACTIONS: u16 = 5;
const METER: u16 = 6;

/// Splits off a type-length-value item: its type, its value, and the whole of it.
fn item<'a>(from: &mut Cursor<'a>) -> Result<(u16, Cursor<'a>, &'a [u8])> {
    let mut item = from.sized(2, 8)?;
    let whole = item.rest();
    if !whole.len().is_multiple_of(8) {
        return item.fail("the length of an action or instruction is not a multiple of 8");
    }
    let kind = item.u16()?;
    item.skip(2)?;
    Ok((kind, item, whole))
}

fn write_item(out: &mut Vec<u8>, kind: u16, value: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    sized(out, 2, |out| {
        out.put_u16(kind);
        out.put_u16(0);
        value(out);
        pad(out, start);
    });
}

fn read_action(from: &mut Cursor<'_>) -> Result<Action> {
    let (kind, mut value, whole) = item(from)?;
    let opaque = || Action::Opaque(Opaque::Wire(whole.into()));
    Ok(match kind {
        OUTPUT => {
            let (port, max_len) = (PortNo(value.u32()?), value.u16()?);
            // It means nothing on other ports, and switches do not give it back as it was sent.
            Action::Output { port, max_len: if port == PortNo::CONTROLLER { max_len } else { 0 } }
        }
        COPY_TTL_OUT => Action::CopyTtlOut,
        COPY_TTL_IN => Action::CopyTtlIn,
        SET_MPLS_TTL => Action::SetMplsTtl(value.u8()?),
        DEC_MPLS_TTL => Action::DecMplsTtl,
        PUSH_VLAN => Action::PushVlan(value.u16()?),
        POP_VLAN => Action::PopVlan,
        PUSH_MPLS => Action::PushMpls(value.u16()?),
        POP_MPLS => Action::PopMpls(value.u16()?),
        SET_QUEUE => Action::SetQueue(value.u32()?),
        GROUP => Action::Group(GroupId(value.u32()?)),
        SET_NW_TTL => Action::SetNwTtl(value.u8()?),
        DEC_NW_TTL => Action::DecNwTtl,
        SET_FIELD => match oxm::read_entry(&mut value) {
            Ok(Entry::Known { field, value, mask: None }) => {
                Action::SetField(field, value & field.full_mask())
            }
            _ => opaque(),
        },
        PUSH_PBB => Action::PushPbb(value.u16()?),
        POP_PBB => Action::PopPbb,
        _ => opaque(),
    })
}

pub(super) fn read_actions(from: &mut Cursor<'_>) -> Result<Vec<Action>> {
    let mut actions = from.each(read_action)?;
    actions.shrink_to_fit();
    Ok(actions)
}

pub(super) fn write_actions(out: &mut Vec<u8>, actions: &[Action]) {
    for action in actions {
        match *action {
            Action::Output { port, max_len } => write_item(out, OUTPUT, |out| {
                out.put_u32(port.0);
                out.put_u16(max_len);
            }),
            Action::CopyTtlOut => write_item(out, COPY_TTL_OUT, |_| ()),
            Action::CopyTtlIn => write_item(out, COPY_TTL_IN, |_| ()),
            Action::SetMplsTtl(ttl) => write_item(out, SET_MPLS_TTL, |out| out.put_u8(ttl)),
            Action::DecMplsTtl => write_item(out, DEC_MPLS_TTL, |_| ()),
            Action::PushVlan(kind) => write_item(out, PUSH_VLAN, |out| out.put_u16(kind)),
            Action::PopVlan => write_item(out, POP_VLAN, |_| ()),
            Action::PushMpls(kind) => write_item(out, PUSH_MPLS, |out| out.put_u16(kind)),
            Action::PopMpls(kind) => write_item(out, POP_MPLS, |out| out.put_u16(kind)),
            Action::SetQueue(queue) => write_item(out, SET_QUEUE, |out| out.put_u32(queue)),
            Action::Group(group) => write_item(out, GROUP, |out| out.put_u32(group.0)),
            Action::SetNwTtl(ttl) => write_item(out, SET_NW_TTL, |out| out.put_u8(ttl)),
            Action::DecNwTtl => write_item(out, DEC_NW_TTL, |_| ()),
            Action::SetField(field, value) => {
                write_item(out, SET_FIELD, |out| oxm::write_entry(out, field, value, field.full_mask()));
            }
            Action::PushPbb(kind) => write_item(out, PUSH_PBB, |out| out.put_u16(kind)),
            Action::PopPbb => write_item(out, POP_PBB, |_| ()),
            Action::Opaque(ref part) => oxm::write_opaque(out, part),
        }
    }
}

pub(super) fn read_instructions(from: &mut Cursor<'_>) -> Result<Instructions> {
    let mut all = Instructions::default();
    let mut seen = 0u8;
    while !from.is_empty() {
        let (kind, mut value, whole) = item(from)?;
        // Switches differ on what a repeated instruction means, so the model does not guess.
        let first = kind <= METER && seen >> kind & 1 == 0;
        seen |= if first { 1 << kind } else { 0 };
        match kind {
            GOTO_TABLE if first => all.goto = Some(TableId(value.u8()?)),
            WRITE_METADATA if first => all.metadata = Some((value.skip(4)?.u64()?, value.u64()?)),
            WRITE_ACTIONS if first => all.write = read_actions(value.skip(4)?)?,
            APPLY_ACTIONS if first => all.apply = read_actions(value.skip(4)?)?,
            CLEAR_ACTIONS if first => all.clear = true,
            METER if first => all.meter = Some(MeterId(value.u32()?)),
            _ => all.opaque.push(Opaque::Wire(whole.into())),
        }
    }
    Ok(all)
}

pub(super) fn write_instructions(out: &mut Vec<u8>, all: &Instructions) {
    let list = |out: &mut Vec<u8>, kind: u16, actions: &[Action]| {
        // A repeat of the instruction must stay a repeat, even after an empty one.
        let repeats =
            |part: &Opaque| matches!(part, Opaque::Wire(bytes) if bytes.starts_with(&kind.to_be_bytes()));
        if !actions.is_empty() || all.opaque.iter().any(repeats) {
            write_item(out, kind, |out| {
                out.put_u32(0);
                write_actions(out, actions);
            });
        }
    };
    if let Some(meter) = all.meter {
        write_item(out, METER, |out| out.put_u32(meter.0));
    }
    list(out, APPLY_ACTIONS, &all.apply);
    if all.clear {
        write_item(out, CLEAR_ACTIONS, |_| ());
    }
    list(out, WRITE_ACTIONS, &all.write);
    if let Some((value, mask)) = all.metadata {
        write_item(out, WRITE_METADATA, |out| {
            out.put_u32(0);
            out.put_u64(value);
            out.put_u64(mask);
        });
    }
    if let Some(table) = all.goto {
        write_item(out, GOTO_TABLE, |out| out.put_u8(table.0));
    }
    all.opaque.iter().for_each(|part| oxm::write_opaque(out, part));
}
