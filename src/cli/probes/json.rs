//! The report for scripts: one JSON object, with a rule on each line.

use std::io::{self, Write};

use serde::Serialize;

use super::cover::{Covering, RuleCover};
use super::{Finding, Findings, Update, frame};
use crate::formats::ofctl::match_text;
use crate::model::{Change, Field, Header, PortNo};
use crate::probe::{Covered, NoProbe, Verdict};

#[derive(Serialize)]
struct Probe<'a> {
    in_port: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    in_port_name: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    tunnel_id: Option<u128>,
    packet: String,
}

/// A probe, or the reason for having none, or both.
#[derive(Serialize)]
struct Answer<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    probe: Option<Probe<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<String>,
}

#[derive(Serialize)]
struct RuleEntry<'a> {
    line: usize,
    table: u8,
    priority: u16,
    status: &'static str,
    #[serde(flatten)]
    answer: Answer<'a>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    disputed: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    beneath: Option<usize>,
    #[serde(rename = "shadowed_by", skip_serializing_if = "Vec::is_empty")]
    covered_by: Vec<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    overrides: Option<Vec<Override<'a>>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    cover: Option<CoverEntry<'a>>,
}

#[derive(Serialize)]
struct CoverEntry<'a> {
    capped: bool,
    facets: Vec<Covered>,
    packets: Vec<CoveringEntry<'a>>,
}

#[derive(Serialize)]
struct CoveringEntry<'a> {
    kind: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    field: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    bit: Option<u8>,
    #[serde(flatten)]
    probe: Probe<'a>,
    outcomes: Vec<Vec<Copy<'a>>>,
}

#[derive(Serialize)]
struct Copy<'a> {
    port: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    port_name: Option<&'a str>,
    packet: String,
}

#[derive(Serialize)]
struct Override<'a> {
    line: Option<usize>,
    depends: bool,
    #[serde(flatten)]
    answer: Answer<'a>,
}

#[derive(Serialize)]
#[serde(untagged)]
enum Subject {
    Rule {
        line: Option<usize>,
        table: u8,
        priority: u16,
        #[serde(rename = "match")]
        matches: String,
    },
    Group {
        group: u32,
    },
}

#[derive(Serialize)]
struct UpdateEntry<'a> {
    change: &'static str,
    #[serde(flatten)]
    subject: Option<Subject>,
    #[serde(flatten)]
    answer: Answer<'a>,
}

impl Findings<'_> {
    fn probe(&self, probe: &Header, frame: Vec<u8>) -> Probe<'_> {
        Probe {
            in_port: probe.in_port().0,
            in_port_name: self.document.ports.name(probe.in_port()),
            tunnel_id: Some(probe.get(Field::TunnelId)).filter(|&id| id != 0),
            packet: hex::encode(frame),
        }
    }

    fn answer(&self, probe: Option<&Header>, reason: Option<String>) -> io::Result<Answer<'_>> {
        let probe = probe.map(|probe| frame(probe).map(|frame| self.probe(probe, frame)));
        Ok(Answer { probe: probe.transpose()?, reason })
    }

    fn cover_entry(&self, cover: &RuleCover, line: usize) -> io::Result<CoverEntry<'_>> {
        let entry = |covering: &Covering| {
            let copy = |(port, header): &(PortNo, Header)| {
                let (port_name, packet) =
                    (self.document.ports.name(*port), hex::encode(covering.frame(header, line)?));
                Ok(Copy { port: port.0, port_name, packet })
            };
            let outcomes = covering.outcomes.iter().map(|copies| copies.iter().map(copy).collect());
            Ok(CoveringEntry {
                kind: covering.kind(),
                field: covering.flipped.map(|bit| bit.field.name()),
                bit: covering.flipped.map(|bit| bit.index),
                probe: self.probe(&covering.packet, covering.frame(&covering.packet, line)?),
                outcomes: outcomes.collect::<io::Result<_>>()?,
            })
        };
        let packets = cover.packets.iter().map(entry).collect::<io::Result<_>>()?;
        Ok(CoverEntry { capped: cover.is_capped, facets: cover.facets.clone(), packets })
    }

    fn either(&self, probe: &Result<Header, NoProbe>) -> io::Result<Answer<'_>> {
        self.answer(probe.as_ref().ok(), probe.as_ref().err().map(NoProbe::to_string))
    }

    fn rule_entry(&self, finding: &Finding) -> io::Result<RuleEntry<'_>> {
        let (beneath, above) = match &finding.verdict {
            Some(
                Verdict::Distinguishable { beneath, .. }
                | Verdict::Reachable { why: NoProbe::SameOutcome(beneath), .. },
            ) => (beneath.as_ref(), &[][..]),
            Some(Verdict::Unreachable(NoProbe::Shadowed(above))) => (None, &above[..]),
            _ => (None, &[][..]),
        };
        let overrides = finding.relations.iter().map(|relation| -> io::Result<_> {
            let answer = self.either(&relation.probe)?;
            Ok(Override { line: self.line(&relation.lower), depends: relation.depends, answer })
        });
        Ok(RuleEntry {
            line: finding.entry.line,
            table: finding.entry.rule.table.0,
            priority: finding.entry.rule.priority,
            status: finding.status(),
            answer: self.answer(finding.verdict.as_ref().and_then(Verdict::probe), self.reason(finding))?,
            disputed: finding.is_disputed(),
            beneath: beneath.and_then(|rule| self.line(rule)),
            covered_by: above.iter().filter_map(|rule| self.line(rule)).collect(),
            overrides: self.priorities.then(|| overrides.collect()).transpose()?,
            cover: finding.cover.as_ref().map(|it| self.cover_entry(it, finding.entry.line)).transpose()?,
        })
    }

    fn update_entry(&self, update: &Update) -> io::Result<UpdateEntry<'_>> {
        let subject = match &update.change {
            Change::Rule { before, after } => after.as_ref().or(before.as_ref()).map(|rule| Subject::Rule {
                line: self.line(rule),
                table: rule.table.0,
                priority: rule.priority,
                matches: self.document.ports.restore(match_text(&rule.matches)),
            }),
            Change::Group { before, after } => {
                after.as_ref().or(before.as_ref()).map(|group| Subject::Group { group: group.id.0 })
            }
            Change::Meter { .. } => None,
        };
        Ok(UpdateEntry { change: update.kind(), subject, answer: self.either(&update.probe)? })
    }
}

fn list(
    out: &mut dyn Write,
    name: &str,
    items: impl Iterator<Item = io::Result<impl Serialize>>,
) -> io::Result<()> {
    write!(out, "\"{name}\": [")?;
    let mut line = Vec::new();
    for (at, item) in items.enumerate() {
        line.clear();
        line.extend_from_slice(if at == 0 { b"\n" } else { b",\n" });
        serde_json::to_writer(&mut line, &item?)?;
        out.write_all(&line)?;
    }
    write!(out, "\n]")
}

pub fn write(out: &mut dyn Write, findings: &Findings) -> io::Result<()> {
    write!(out, "{{")?;
    list(out, "rules", findings.rules.iter().map(|finding| findings.rule_entry(finding)))?;
    if let Some(updates) = &findings.updates {
        write!(out, ", ")?;
        list(out, "changes", updates.iter().map(|update| findings.update_entry(update)))?;
    }
    writeln!(out, "}}")
}
