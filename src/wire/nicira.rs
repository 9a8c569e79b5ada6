//! Open vSwitch's own messages about PacketIns: two other formats for them, and the requests that say which
//! a connection gets.

use super::cursor::{Cursor, Result};
use super::extension::NICIRA;
use super::oxm::{Entry, read_entry};
use super::{AsyncConfig, Frame, PacketIn, PacketInReason};
use crate::model::{Field, FlowMod, Match, TableId};

const FLOW_MOD: u32 = 13;
const SET_PACKET_IN_FORMAT: u32 = 16;
const PACKET_IN: u32 = 17;
const SET_ASYNC: u32 = 19;
const SET_CONTROLLER_ID: u32 = 20;
const SET_ASYNC_2: u32 = 27;
const PACKET_IN_2: u32 = 30;

/// A Nicira message's subtype, and what follows it.
fn open(frame: Frame<'_>) -> Option<(u32, Cursor<'_>)> {
    let (NICIRA, subtype) = frame.experimenter()? else { return None };
    Some((subtype, frame.cursor().skip(8).ok()?.clone()))
}

/// Splits off the next property, and returns its type and its value.
fn property<'a>(from: &mut Cursor<'a>) -> Result<(u16, Cursor<'a>)> {
    let mut whole = from.sized(2, 4)?;
    let len = whole.rest().len();
    from.skip((len.next_multiple_of(8) - len).min(from.rest().len()))?;
    let kind = whole.u16()?;
    whole.skip(2)?;
    Ok((kind, whole))
}

/// The ingress port, tunnel id and metadata among some match entries, in either spelling.
fn context(mut entries: Cursor<'_>) -> Result<Match> {
    let mut context = Match::any();
    while !entries.is_empty() {
        let (field, value) = match read_entry(&mut entries)? {
            Entry::Known { field, value, .. } => (field, value),
            // Port numbers have 16 bits here, and the reserved ones are at the top of either range.
            Entry::Unknown(&[0, 0, 0, 2, high, low]) => (
                Field::InPort,
                u128::from(u16::from_be_bytes([high, low])) | if high == 0xff { 0xffff_0000 } else { 0 },
            ),
            Entry::Unknown([0, 1, 32, 8, id @ ..]) => (Field::TunnelId, Cursor::new(id, 0).number(8)?),
            Entry::Unknown(_) => continue,
        };
        context.set(field, value, u128::MAX);
    }
    Ok(context)
}

fn read_packet_in(from: &mut Cursor<'_>) -> Result<PacketIn> {
    let (buffer_id, total_len, reason, table) =
        (from.u32()?, from.u16()?, PacketInReason(from.u8()?), TableId(from.u8()?));
    let (cookie, len) = (from.u64()?, usize::from(from.u16()?));
    let context = context(from.skip(6)?.part(len)?)?;
    let data = from.skip(len.next_multiple_of(8) - len + 2)?.rest().to_vec();
    Ok(PacketIn { buffer_id, total_len, reason, table, cookie, context, data })
}

fn read_packet_in_2(from: &mut Cursor<'_>) -> Result<PacketIn> {
    let mut packet = PacketIn {
        buffer_id: FlowMod::NO_BUFFER,
        total_len: 0,
        reason: PacketInReason::NO_MATCH,
        table: TableId(0),
        cookie: u64::MAX,
        context: Match::any(),
        data: Vec::new(),
    };
    while !from.is_empty() {
        match property(from)? {
            (0, value) => packet.data = value.rest().to_vec(),
            (1, mut value) => packet.total_len = value.u32()?.try_into().unwrap_or(u16::MAX),
            (2, mut value) => packet.buffer_id = value.u32()?,
            (3, mut value) => packet.table = TableId(value.u8()?),
            (4, mut value) => packet.cookie = value.skip(4)?.u64()?,
            (5, mut value) => packet.reason = PacketInReason(value.u8()?),
            (6, value) => packet.context = context(value)?,
            _ => {}
        }
    }
    packet.total_len = packet.total_len.max(packet.data.len() as u16);
    Ok(packet)
}

/// A PacketIn in either of Nicira's formats.
pub fn packet_in(frame: Frame<'_>) -> Option<PacketIn> {
    match open(frame)? {
        (PACKET_IN, mut from) => read_packet_in(&mut from).ok(),
        (PACKET_IN_2, mut from) => read_packet_in_2(&mut from).ok(),
        _ => None,
    }
}

/// A request that changes what a connection is sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Setting {
    /// 0 is the standard format, and 1 and 2 are Nicira's.
    Format(u32),
    /// With any id but 0, a connection gets no PacketIn from an ordinary output to the controller.
    ControllerId(u16),
    /// With where in the message the last bytes are of the master's masks for PacketIns and for ports. A request may
    /// leave either as it was.
    Async { config: AsyncConfig, places: [Option<usize>; 2] },
}

/// What a request sets, on a connection whose asynchronous configuration is `config` so far.
pub fn setting(frame: Frame<'_>, mut config: AsyncConfig) -> Option<Setting> {
    let (subtype, mut from) = open(frame)?;
    let place = |from: &Cursor<'_>| frame.bytes().len() - from.rest().len();
    match subtype {
        SET_PACKET_IN_FORMAT => from.u32().ok().map(Setting::Format),
        SET_CONTROLLER_ID => from.skip(6).and_then(Cursor::u16).ok().map(Setting::ControllerId),
        SET_ASYNC => {
            let places = [3, 11].map(|at| Some(place(&from) + at));
            Some(Setting::Async { config: AsyncConfig::read(&mut from).ok()?, places })
        }
        SET_ASYNC_2 => {
            let mut places = [None; 2];
            while !from.is_empty() {
                let (start, (kind, mut value)) = (place(&from), property(&mut from).ok()?);
                // Each kind of message has a property for a slave, and then one for a master.
                let (message, is_master) = (usize::from(kind / 2), kind % 2 == 1);
                let masks = [&mut config.packet_in, &mut config.port_status, &mut config.flow_removed];
                if let Some(masks) = masks.into_iter().nth(message) {
                    masks[usize::from(!is_master)] = value.u32().ok()?;
                }
                if let Some(place) = places.get_mut(message).filter(|_| is_master) {
                    *place = Some(start + 7);
                }
            }
            Some(Setting::Async { config, places })
        }
        _ => None,
    }
}

/// Whether this is Nicira's FlowMod, and only adds a rule.
pub fn adds_rule(frame: Frame<'_>) -> bool {
    open(frame)
        .is_some_and(|(subtype, mut from)| subtype == FLOW_MOD && from.skip(9).and_then(Cursor::u8) == Ok(0))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{PortNo, Xid};
    use crate::wire::Message;

    fn with<T>(kind: u32, hex: &str, read: impl Fn(Frame<'_>) -> T) -> T {
        let data = hex::decode(hex.replace(' ', "")).unwrap();
        read(
            Frame::all(&Message::Experimenter { experimenter: NICIRA, kind, data }.to_bytes(Xid(0)))
                .next()
                .unwrap(),
        )
    }

    #[test]
    fn both_formats_give_the_same_packet_in() {
        let context = "00000002 0003 00012008 0000000000000005";
        let first = format!(
            "ffffffff 0002 01 04 0000000000000009 0012 000000000000 {context} 000000000000 0000 abcd"
        );
        let second = format!(
            "00000006 abcd0000 00030005 04000000 00040010 00000000 0000000000000009 00050005 01000000 00060016 {context} 0000"
        );
        let packet = with(PACKET_IN, &first, packet_in).unwrap();
        assert_eq!(with(PACKET_IN_2, &second, packet_in).as_ref(), Some(&packet));
        assert_eq!((packet.in_port(), packet.context.exact(Field::TunnelId)), (Some(PortNo(3)), Some(5)));
        assert_eq!((packet.cookie, packet.table, packet.data), (9, TableId(4), vec![0xab, 0xcd]));
        assert_eq!(with(PACKET_IN, &first[..36], packet_in), None);
    }

    #[test]
    fn the_second_form_of_the_configuration_changes_only_what_it_names() {
        let read = |frame: Frame<'_>| setting(frame, AsyncConfig::default());
        let config = AsyncConfig { packet_in: [4, 1], ..AsyncConfig::default() };
        assert_eq!(
            with(SET_ASYNC_2, "00000008 00000001 00010008 00000004 00070008 00000001", read),
            Some(Setting::Async { config, places: [Some(31), None] })
        );
    }
}
