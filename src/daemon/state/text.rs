//! What a switch's file says. `docs/restarts.md` has the format.
//!
//! The first batch has all that the switch should hold, and each later one what has changed. Every batch has the whole
//! summary.

use std::io::BufRead;
use std::sync::Arc;
use std::time::Duration;

use rustc_hash::FxHashSet;

use super::clock::Clock;
use super::spelling::{read_item, read_subject, write_item, write_subject};
use super::{batches, fault};
use crate::model::{Dpid, Instructions};
use crate::proxy::recollection::{Absence, Entry, Item, Note, Recollection, ShownBy, Source, Summary};
use crate::proxy::{Fault, Subject};

const SOURCES: [(Source, &str); 3] =
    [(Source::Sent, "sent"), (Source::OnDemand, "on-demand"), (Source::Found, "found")];
/// A batch has at most this many lines for each rule of the limit, and this many more.
const LINES_A_RULE: usize = 8;
const SPARE_LINES: usize = 1 << 18;

fn write_entry(entry: &Entry, clock: Clock) -> String {
    let (item, note) = match entry {
        Entry::Gone(subject) => return format!("gone {}", write_subject(subject)),
        Entry::Held(item, note) => (item, note),
    };
    let mut line: String = SOURCES.iter().filter(|it| it.0 == note.lineage.source).map(|it| it.1).collect();
    line.extend(note.lineage.is_doubted.then_some(",doubted"));
    if let Item::Rule(rule) = item {
        line.extend((rule.hard_timeout != 0).then(|| format!(",hard_end={}", clock.write(note.hard_end))));
        line.extend((rule.idle_timeout != 0).then(|| format!(",idle_end={}", clock.write(note.idle_end))));
    }
    format!("{line} {}", write_item(item))
}

pub fn lines(dpid: Dpid, entries: &[Entry], summary: &Summary, clock: Clock) -> impl Iterator<Item = String> {
    let Summary { faults, in_flight, may_be_outdated, absence } = summary;
    std::iter::once(format!("switch {dpid}"))
        .chain(entries.iter().map(move |entry| write_entry(entry, clock)))
        .chain(faults.iter().map(move |it| format!("fault {}", fault::write(it, clock))))
        .chain(in_flight.iter().map(|subject| format!("in-flight {}", write_subject(subject))))
        .chain(may_be_outdated.then(|| "outdated".into()))
        .chain(absence.map(|it| format!("disconnected {}", clock.write_before(it.at, it.length))))
}

enum Line {
    Switch,
    Entry(Entry),
    Fault(Box<(Fault, ShownBy)>),
    InFlight(Subject),
    Outdated,
    Disconnected(Absence),
}

struct Parser {
    dpid: Dpid,
    clock: Clock,
    /// Most rules act as some other does.
    instructions: FxHashSet<Arc<Instructions>>,
}

impl Parser {
    fn line(&mut self, line: &str) -> Result<Line, String> {
        let (word, rest) = line.split_once(' ').unwrap_or((line, ""));
        Ok(match word {
            "switch" if rest == self.dpid.to_string() => Line::Switch,
            "switch" => return Err("it is of another switch".into()),
            "gone" => Line::Entry(Entry::Gone(read_subject(rest)?)),
            "fault" => Line::Fault(Box::new(fault::read(rest, self.dpid, self.clock)?)),
            "in-flight" => Line::InFlight(read_subject(rest)?),
            "outdated" => Line::Outdated,
            "disconnected" => {
                Line::Disconnected(Absence { at: self.clock.proxy, length: self.clock.read_age(rest)? })
            }
            terms => Line::Entry(self.held(terms, rest)?),
        })
    }

    fn held(&mut self, terms: &str, text: &str) -> Result<Entry, String> {
        let (mut terms, mut note) = (terms.split(','), Note::default());
        let first = terms.next();
        note.lineage.source =
            SOURCES.iter().find(|it| Some(it.1) == first).ok_or("its first word is unknown")?.0;
        for term in terms {
            match term.split_once('=') {
                None if term == "doubted" => note.lineage.is_doubted = true,
                Some(("hard_end", time)) => note.hard_end = self.clock.read(time)?,
                Some(("idle_end", time)) => note.idle_end = self.clock.read(time)?,
                _ => return Err("its first word has an unknown term".into()),
            }
        }
        let mut item = read_item(text)?;
        if let Item::Rule(rule) = &mut item {
            // The wall clock may have been set back.
            let latest = |timeout: u16| self.clock.proxy + Duration::from_secs(timeout.into());
            note.hard_end = note.hard_end.min(latest(rule.hard_timeout));
            note.idle_end = note.idle_end.min(latest(rule.idle_timeout));
            match self.instructions.get(&rule.instructions) {
                Some(shared) => Arc::make_mut(rule).instructions = Arc::clone(shared),
                None => _ = self.instructions.insert(Arc::clone(&rule.instructions)),
            }
        }
        Ok(Entry::Held(item, note))
    }
}

/// Reads the file of a switch that may have at `most` so many rules.
pub fn read(from: impl BufRead, dpid: Dpid, most: usize, clock: Clock) -> Result<Recollection, String> {
    let (mut past, mut parser) =
        (Recollection::default(), Parser { dpid, clock, instructions: FxHashSet::default() });
    let take = |lines: Vec<Line>| {
        past.summary = Summary::default();
        for line in lines {
            match line {
                Line::Switch => {}
                Line::Entry(entry) => past.apply(entry),
                Line::Fault(fault) => past.summary.faults.push(*fault),
                Line::InFlight(subject) => past.summary.in_flight.push(subject),
                Line::Outdated => past.summary.may_be_outdated = true,
                Line::Disconnected(absence) => past.summary.absence = Some(absence),
            }
        }
        // A batch may be written while rules are on their way out, so the limit is not held to exactly.
        if past.rules().len() > 2 * most { Err("it is past the limit on rules".into()) } else { Ok(()) }
    };
    let is_whole = batches::read(from, LINES_A_RULE * most + SPARE_LINES, |line| parser.line(line), take)?;
    past.summary.may_be_outdated |= !is_whole;
    Ok(past)
}
