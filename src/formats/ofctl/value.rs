//! Numbers, addresses and ports.

use std::net::Ipv6Addr;

use super::lex::{Item, quote};
use crate::formats::ports::PortNames;
use crate::model::{Field, Notation, PortNo};

fn digits(text: &str, radix: u32) -> Option<u128> {
    if text.len() > 15 {
        return u128::from_str_radix(text, radix).ok();
    }
    u64::from_str_radix(text, radix).ok().map(u128::from)
}

/// A number as C reads it: hex after `0x`, and octal after `0`.
pub fn integer(text: &str) -> Option<u128> {
    match text.as_bytes() {
        [b'0', b'x' | b'X', ..] => digits(&text[2..], 16),
        [b'0', _, ..] => digits(text, 8),
        _ => digits(text, 10),
    }
}

/// An item's value as a number that fits `T`.
pub fn number<T: TryFrom<u128>>(item: Item) -> Result<T, String> {
    let value = integer(item.value).ok_or_else(|| format!("{}: expected a number", quote(item.text)))?;
    T::try_from(value).map_err(|_| out_of_range(item))
}

/// An item's value as a number no larger than `max`.
pub fn up_to(item: Item, max: u128) -> Result<u128, String> {
    number(item).and_then(|value| if value <= max { Ok(value) } else { Err(out_of_range(item)) })
}

fn out_of_range(item: Item) -> String {
    format!("{}: the value is out of range", quote(item.text))
}

/// `count` bytes, each written in `radix`, between separators.
fn octets(text: &str, separator: u8, radix: u32, count: u32) -> Option<u128> {
    let (mut value, mut octet, mut seen) = (0u64, None, 1);
    for byte in text.bytes() {
        if byte == separator && seen < count {
            value = value << 8 | u64::from(octet.take()?);
            seen += 1;
        } else {
            let digit = char::from(byte).to_digit(radix)?;
            octet = Some(u8::try_from(u32::from(octet.unwrap_or(0u8)) * radix + digit).ok()?);
        }
    }
    (seen == count).then_some(u128::from(value << 8 | u64::from(octet?)))
}

fn plain(notation: Notation, text: &str) -> Option<u128> {
    match notation {
        Notation::Mac => octets(text, b':', 16, 6),
        Notation::Ipv4 => octets(text, b'.', 10, 4),
        Notation::Ipv6 => text.parse::<Ipv6Addr>().ok().map(u128::from),
        Notation::Decimal | Notation::Hex | Notation::Port => integer(text),
    }
}

/// `value` or `value/mask`, within `bits` bits. An IP address also takes a prefix length.
pub fn masked(notation: Notation, bits: u32, text: &str) -> Result<(u128, u128), String> {
    let full = u128::MAX >> (128 - bits);
    let slash = text.bytes().position(|byte| byte == b'/');
    let mask = slash.map_or(Some(full), |at| match (notation, digits(&text[at + 1..], 10)) {
        (Notation::Ipv4 | Notation::Ipv6, Some(length)) => {
            (length <= bits.into()).then(|| full ^ full.checked_shr(length as u32).unwrap_or(0))
        }
        _ => plain(notation, &text[at + 1..]),
    });
    match (plain(notation, &text[..slash.unwrap_or(text.len())]), mask) {
        (Some(value), Some(mask)) if value <= full => Ok((value & mask, mask & full)),
        (Some(_), None) => Err("the mask is not valid".into()),
        _ => Err(match notation {
            Notation::Mac => "expected an Ethernet address".into(),
            Notation::Ipv4 => "expected an IPv4 address".into(),
            Notation::Ipv6 => "expected an IPv6 address".into(),
            _ => format!("expected a number from 0 to {full}"),
        }),
    }
}

/// A field's value and mask.
pub fn field(field: Field, text: &str, ports: &mut PortNames) -> Result<(u128, u128), String> {
    match field.notation() {
        Notation::Port => Ok((port(text, ports)?.0.into(), field.full_mask())),
        notation => masked(notation, field.bits(), text),
    }
}

/// A port given by number, or by the name of a reserved one.
pub fn fixed_port(text: &str) -> Option<PortNo> {
    let number = if text.starts_with("0x") { integer(text) } else { digits(text, 10) };
    match number.map(u32::try_from) {
        // OpenFlow 1.0's numbers for the reserved ports.
        Some(Ok(short @ 0xfff8..=0xffff)) => Some(PortNo(0xffff_0000 | short)),
        Some(number) => number.ok().map(PortNo),
        None if text.eq_ignore_ascii_case("none") => Some(PortNo::ANY),
        None => {
            PortNo::RESERVED.iter().find(|(_, name)| name.eq_ignore_ascii_case(text)).map(|&(port, _)| port)
        }
    }
}

/// A port given by number or by name.
pub fn port(text: &str, ports: &mut PortNames) -> Result<PortNo, String> {
    if let Some(port) = fixed_port(text) {
        return Ok(port);
    }
    let bare = text.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte));
    match serde_json::from_str::<String>(text) {
        Ok(name) => ports.number(&name),
        Err(_) if bare => ports.number(text),
        Err(_) => Err(format!("{} is not a port number or name", quote(text))),
    }
}
