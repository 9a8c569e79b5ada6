//! Matches, as lists of OXM entries.

use bytes::BufMut;

use super::cursor::{Cursor, Result, pad, sized};
use crate::model::{Field, Match, Opaque};

const BASIC_CLASS: u16 = 0x8000;
const MATCH_TYPE_OXM: u16 = 1;

pub(super) enum Entry<'a> {
    Known { field: Field, value: u128, mask: Option<u128> },
    Unknown(&'a [u8]),
}

pub(super) fn read_entry<'a>(from: &mut Cursor<'a>) -> Result<Entry<'a>> {
    let whole = from.rest();
    let (class, code, len) = (from.u16()?, from.u8()?, usize::from(from.u8()?));
    let mut payload = from.part(len)?;
    let masked = code & 1 == 1;
    let size = if masked { len / 2 } else { len };
    match Field::from_oxm(code >> 1) {
        Some(field) if class == BASIC_CLASS && len == field.wire_bytes() << u8::from(masked) => {
            let value = payload.number(size)?;
            Ok(Entry::Known { field, value, mask: masked.then(|| payload.number(size)).transpose()? })
        }
        _ => Ok(Entry::Unknown(&whole[..4 + len])),
    }
}

pub(super) fn write_entry(out: &mut Vec<u8>, field: Field, value: u128, mask: u128) {
    let Some(number) = field.oxm() else { return };
    let (size, masked) = (field.wire_bytes(), u8::from(mask != field.full_mask()));
    out.put_u16(BASIC_CLASS);
    out.put_u8(number << 1 | masked);
    out.put_u8((size as u8) << masked);
    for part in [value, mask].iter().take(1 + usize::from(masked)) {
        out.put_slice(&part.to_be_bytes()[16 - size..]);
    }
}

/// Splits off a match's entries, and passes over its padding.
#[inline]
pub(super) fn entries<'a>(from: &mut Cursor<'a>) -> Result<Cursor<'a>> {
    let mut whole = from.sized(2, 4)?;
    let len = whole.rest().len();
    from.skip(len.next_multiple_of(8) - len)?;
    if whole.u16()? != MATCH_TYPE_OXM {
        return whole.fail("the match is not of the OXM type");
    }
    whole.skip(2)?;
    Ok(whole)
}

pub(super) fn read_match(from: &mut Cursor<'_>) -> Result<Match> {
    let mut entries = entries(from)?;
    let mut matches = Match::any();
    while !entries.is_empty() {
        match read_entry(&mut entries)? {
            Entry::Known { field, value, mask } => matches.set(field, value, mask.unwrap_or(u128::MAX)),
            // No switch has this many fields, and sorting them is quadratic.
            Entry::Unknown(_) if matches.opaque().len() == 256 => {
                return entries.fail("too many match fields");
            }
            Entry::Unknown(bytes) => matches.push_opaque(Opaque::Wire(bytes.into())),
        }
    }
    Ok(matches)
}

pub(super) fn write_match(out: &mut Vec<u8>, matches: &Match) {
    let start = out.len();
    sized(out, 2, |out| {
        out.put_u16(MATCH_TYPE_OXM);
        out.put_u16(0);
        matches.fields().for_each(|(field, value, mask)| write_entry(out, field, value, mask));
        matches.opaque().iter().for_each(|part| write_opaque(out, part));
    });
    pad(out, start);
}

/// Text from a file has no wire form. It is written as an entry that no switch accepts, so that it is
/// refused and not silently left out.
pub(super) fn write_opaque(out: &mut Vec<u8>, part: &Opaque) {
    match part {
        Opaque::Wire(bytes) => out.put_slice(bytes),
        Opaque::Text(_) => out.put_slice(&[0xff, 0xff, 0, 8, 0xff, 0xff, 0xff, 0xff]),
    }
}
