//! Ryu's JSON, in the form of its REST API (`ofctl_rest`) and in that of `to_jsondict`.
//!
//! Both wrap their entries in lists and objects that vary with how they were saved. The reader goes down
//! through those without building a tree, parses one entry at a time, and spells it as a line of ovs-ofctl
//! text. So there is one parser for fields and actions, and one set of checks.

mod spell;

use std::collections::BTreeMap;

use serde_json::value::RawValue;

use super::document::Document;
use super::error::Error;
use super::ofctl;

/// How deep the wrappers may go.
const MAX_DEPTH: usize = 8;
/// How many values a file may hold, counted by its commas: about a million flows.
const MAX_VALUES: usize = 20 << 20;
/// The size of the largest flow, group or meter.
const MAX_ENTRY: usize = 4 << 20;

/// The keys that wrap one entry, or a reply with a `body` of them.
const ENTRIES: [&str; 6] =
    ["OFPFlowStats", "OFPFlowMod", "OFPGroupDescStats", "OFPGroupMod", "OFPMeterConfigStats", "OFPMeterMod"];
const REPLIES: [&str; 3] = ["OFPFlowStatsReply", "OFPGroupDescStatsReply", "OFPMeterConfigStatsReply"];

/// Where the JSON starts, if this is JSON. It may follow the `curl` command that fetched it.
pub fn start(text: &str) -> Option<usize> {
    let opens = |text: &str| {
        let inside = text.trim_start().strip_prefix('[').map(str::trim_start);
        inside.map_or(text.trim_start().starts_with('{'), |inside| {
            inside.is_empty() || inside.starts_with(['{', '[', ']'])
        })
    };
    let (first, rest) = text.trim_start().split_once('\n').unwrap_or_default();
    if opens(text) {
        Some(0)
    } else {
        (first.contains("curl ") && opens(rest)).then(|| text.len() - rest.len())
    }
}

pub fn read(text: &str, start: usize, document: &mut Document) -> Result<(), Error> {
    if memchr::memchr_iter(b',', text.as_bytes()).count() > MAX_VALUES {
        return Err(Error::new(&document.name, None, format_args!("more than {MAX_VALUES} JSON values")));
    }
    let mut reader = Reader { text, counted: (0, 1), switch: None, lines: Vec::new() };
    let skipped = text[..start].matches('\n').count();
    // Several replies may follow one another.
    for value in serde_json::Deserializer::from_str(&text[start..]).into_iter::<&RawValue>() {
        let value = value.map_err(|error| {
            let cause = error.to_string();
            let cause = cause.split(" at line ").next().unwrap_or_default();
            Error::new(
                &document.name,
                Some(error.line() + skipped),
                format_args!("not valid JSON at column {}: {cause}", error.column()),
            )
        })?;
        reader
            .wrapper(value, 0)
            .map_err(|cause| Error::new(&document.name, Some(reader.counted.1), cause))?;
    }
    ofctl::read_lines(reader.lines.iter().map(|(line, number)| (line.as_str(), *number)), document)
}

struct Reader<'a> {
    text: &'a str,
    /// An offset into the text, and its line.
    counted: (usize, usize),
    switch: Option<String>,
    /// Each entry as ovs-ofctl text, with the line on which it starts.
    lines: Vec<(String, usize)>,
}

fn parse<'a, T: serde::Deserialize<'a>>(value: &'a RawValue) -> Result<T, String> {
    serde_json::from_str(value.get()).map_err(|error| error.to_string())
}

impl<'a> Reader<'a> {
    fn move_to(&mut self, value: &RawValue) {
        let offset = value.get().as_ptr().addr() - self.text.as_ptr().addr();
        if let Some(passed) = self.text.as_bytes().get(self.counted.0..offset) {
            self.counted = (offset, self.counted.1 + memchr::memchr_iter(b'\n', passed).count());
        }
    }

    fn wrapper(&mut self, value: &'a RawValue, depth: usize) -> Result<(), String> {
        self.move_to(value);
        if depth == MAX_DEPTH || !value.get().starts_with(['[', '{']) {
            return Err("expected a flow, a group or a meter in one of Ryu's forms".into());
        }
        if value.get().starts_with('[') {
            return parse::<Vec<&RawValue>>(value)?
                .into_iter()
                .try_for_each(|item| self.wrapper(item, depth + 1));
        }
        let object: BTreeMap<String, &RawValue> = parse(value)?;
        let is_dpid = |key: &str| {
            !key.is_empty() && key.trim_start_matches("0x").bytes().all(|byte| byte.is_ascii_hexdigit())
        };
        match object.first_key_value() {
            Some((key, inner)) if object.len() == 1 && ENTRIES.contains(&key.as_str()) => self.entry(inner),
            Some((key, inner)) if object.len() == 1 && REPLIES.contains(&key.as_str()) => {
                let body = parse::<BTreeMap<String, &RawValue>>(inner)?.remove("body");
                self.wrapper(body.ok_or("the reply has no body")?, depth + 1)
            }
            Some(_) if object.keys().all(|key| is_dpid(key)) => {
                object.into_iter().try_for_each(|(dpid, entries)| {
                    match self.switch.get_or_insert_with(|| dpid.clone()) {
                        first if *first == dpid => self.wrapper(entries, depth + 1),
                        first => Err(format!(
                            "the file holds switches {first:.20} and {dpid:.20}; give each its own file"
                        )),
                    }
                })
            }
            _ => self.entry(value),
        }
    }

    fn entry(&mut self, value: &RawValue) -> Result<(), String> {
        if value.get().len() > MAX_ENTRY {
            return Err(format!("an entry is larger than {} MiB", MAX_ENTRY >> 20));
        }
        let line = spell::entry(&parse(value)?)
            .map_err(|cause| format!("entry {}: {cause}", self.lines.len() + 1))?;
        self.lines.push((line, self.counted.1));
        Ok(())
    }
}
