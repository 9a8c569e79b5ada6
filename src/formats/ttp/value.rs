//! Numbers, addresses, ranges and variables.

use std::collections::HashMap;
use std::net::{Ipv4Addr, Ipv6Addr};

use super::json::{Node, Parsed, fold, quote};
use super::members::choices;
use super::pattern::Values;
use crate::model::{PortNo, VLAN_PRESENT};

/// The most ranges that one value may list.
const MAX_RANGES: usize = 256;

/// A number in any spelling that has one reading.
fn number(text: &str) -> Option<u128> {
    let text = text.trim().to_ascii_lowercase();
    let digits = |digits: &str, radix| u128::from_str_radix(&digits.replace('_', ""), radix).ok();
    let mac = [(':', 6), ('-', 6), ('.', 3)].into_iter().find_map(|(separator, count)| {
        let (parts, width) = (text.split(separator), 12 / count);
        let fits = |part: &str| part.len() == width || (count == 6 && part.len() == 1);
        (parts.clone().count() == count && parts.clone().all(fits)).then_some(())?;
        parts.into_iter().try_fold(0, |value, part| Some(value << (4 * width) | digits(part, 16)?))
    });
    let name = fold(&text);
    let port = PortNo::RESERVED.iter().find(|(_, port)| fold(port) == name.trim_start_matches("ofpp"));
    match &*name {
        "ofpvidnone" => Some(0),
        "ofpvidpresent" => Some(VLAN_PRESENT),
        _ if text.starts_with("0x") => digits(&text[2..], 16),
        // C would read it as octal, and a person may mean hex: 0800.
        _ if text.starts_with('0') && digits(&text, 10).is_some_and(|value| value > 7) => None,
        _ => mac
            .or_else(|| digits(text.strip_suffix(".0").unwrap_or(&text), 10))
            .or_else(|| digits(text.strip_prefix("0b")?, 2))
            .or_else(|| text.parse().ok().map(|address: Ipv4Addr| address.to_bits().into()))
            .or_else(|| text.parse().ok().map(Ipv6Addr::to_bits))
            .or(port.map(|(port, _)| port.0.into())),
    }
}

/// One number, up to `max`.
pub fn constant(node: &Node, max: u128) -> Parsed<u128> {
    bounded(node, node.text()?, max)
}

fn bounded(node: &Node, text: &str, max: u128) -> Parsed<u128> {
    // An expression such as `OFPVID_PRESENT|10`.
    match text.split('|').try_fold(0, |all, part| Some(all | number(part)?)) {
        Some(value) if value <= max => Ok(value),
        Some(_) => Err(node.flaw(format_args!("{} is out of range: the most is {max:#x}", quote(text)))),
        None => Err(node.flaw(format_args!(
            "cannot read {} as a number or an address; hex needs 0x, and decimal no leading 0",
            quote(text)
        ))),
    }
}

/// A name without the angle brackets of a variable.
pub fn bare(name: &str) -> &str {
    name.trim_matches(['<', '>', ' '])
}

/// The variables that a pattern declares, each with its range if it has one.
#[derive(Default)]
pub struct Variables<'a>(HashMap<String, Option<&'a Node>>);

impl<'a> Variables<'a> {
    pub fn declare(&mut self, name: &str, range: Option<&'a Node>) {
        self.0.insert(fold(bare(name)), range);
    }

    /// Constants, ranges and variables, up to `max`. An absent member allows any value.
    pub fn values(&self, node: Option<&Node>, max: u128) -> Parsed<Values> {
        let mut ranges = Vec::new();
        for choice in node.map(choices).unwrap_or_default() {
            let text = choice.text()?;
            let declared = self.0.get(&fold(bare(text))).filter(|_| number(text).is_none());
            let (sources, limit) = match declared {
                Some(Some(range)) => (choices(range), u128::MAX),
                _ if declared.is_some() || text.contains('<') => return Ok(Values::default()),
                _ => (vec![choice], max),
            };
            for source in sources {
                for part in source.text()?.split(',') {
                    let dashed = part.split_once('-').filter(|_| number(part).is_none());
                    let (low, high) = part.split_once("..").or(dashed).unwrap_or((part, part));
                    // One variable may serve fields of several widths.
                    let range = bounded(source, low, max)?..=bounded(source, high, limit)?.min(max);
                    if range.is_empty() {
                        return Err(source.flaw(format_args!("the range {} is empty", quote(part))));
                    }
                    if ranges.len() == MAX_RANGES {
                        return Err(source.flaw(format_args!("more than {MAX_RANGES} values are listed")));
                    }
                    ranges.push(range);
                }
            }
        }
        Ok(Values(ranges))
    }
}
