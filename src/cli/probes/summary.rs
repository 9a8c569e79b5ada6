//! The report for people: how much is covered, and what is not.

use std::collections::BTreeMap;
use std::io::{self, Write};

use super::{Findings, Update};
use crate::formats::ofctl::rule_text;
use crate::model::Change;

const STATUSES: [&str; 4] = ["distinguishable", "reachable", "unreachable", "unsupported"];

/// How many rules of each kind are listed, unless all are asked for.
const EXAMPLES: usize = 5;

/// Text from the file, with nothing in it that a terminal would act on.
fn plain(text: String) -> String {
    text.replace(char::is_control, "\u{fffd}")
}

fn examples(
    out: &mut dyn Write,
    title: &str,
    lines: impl ExactSizeIterator<Item = String>,
    all: bool,
) -> io::Result<()> {
    let (count, limit) = (lines.len(), if all { usize::MAX } else { EXAMPLES });
    if count > 0 {
        writeln!(out, "\n{title}:")?;
    }
    lines.take(limit).try_for_each(|line| writeln!(out, "  {}", plain(line)))?;
    if count > limit { writeln!(out, "  and {} more; --all lists them", count - limit) } else { Ok(()) }
}

fn coverage(out: &mut dyn Write, findings: &Findings) -> io::Result<()> {
    let (mut tables, mut total) = (BTreeMap::<_, [usize; 4]>::new(), [0; 4]);
    for finding in &findings.rules {
        let column = STATUSES.iter().take_while(|&&status| status != finding.status()).count();
        tables.entry(finding.entry.rule.table).or_default()[column] += 1;
        total[column] += 1;
    }
    let (name, count) = (plain(findings.document.name.clone()), findings.rules.len());
    if count == 0 {
        return writeln!(out, "{name}: no rules");
    }
    let share = (total[0] * 1000 / count) as f64 / 10.0;
    writeln!(out, "{name}: a probe shows the loss of {} of {count} rules ({share}%)\n", total[0])?;
    writeln!(out, "table    rules  {}", STATUSES.join("  "))?;
    let rows = tables.iter().map(|(table, counts)| (table.to_string(), counts));
    for (label, counts) in rows.chain((tables.len() > 1).then(|| ("all".into(), &total))) {
        write!(out, "{label:>5} {:>8}", counts.iter().sum::<usize>())?;
        for (count, status) in counts.iter().zip(STATUSES) {
            write!(out, "  {count:>width$}", width = status.len())?;
        }
        writeln!(out)?;
    }
    Ok(())
}

fn describe(findings: &Findings, update: &Update) -> String {
    let subject = match &update.change {
        Change::Rule { after: Some(rule), .. } => format!("line {}", findings.line(rule).unwrap_or(0)),
        Change::Rule { before: Some(rule), .. } => findings.document.ports.restore(rule_text(rule)),
        Change::Group { before: Some(group), .. } | Change::Group { after: Some(group), .. } => {
            format!("group {}", group.id)
        }
        _ => String::new(),
    };
    let why = update.probe.as_ref().err().map(ToString::to_string).unwrap_or_default();
    format!("{} {subject}: {why}", update.kind())
}

pub fn write(out: &mut dyn Write, findings: &Findings, all: bool) -> io::Result<()> {
    coverage(out, findings)?;
    let titles = ["Reachable, but their loss would not show", "Unreachable", "Unsupported"];
    for (status, title) in STATUSES[1..].iter().zip(titles) {
        let rules: Vec<_> = findings.rules.iter().filter(|finding| finding.status() == *status).collect();
        let lines = rules.into_iter().map(|finding| {
            format!("line {}: {}", finding.entry.line, findings.reason(finding).unwrap_or_default())
        });
        examples(out, title, lines, all)?;
    }
    let disputed: Vec<_> = findings.rules.iter().filter(|finding| finding.is_disputed()).collect();
    let lines = disputed.into_iter().map(|finding| format!("line {}", finding.entry.line));
    examples(out, "Distinguishable by the specification, but not on every switch", lines, all)?;
    if findings.priorities {
        let relations = || findings.rules.iter().flat_map(|finding| &finding.relations);
        let probed = relations().filter(|relation| relation.probe.is_ok()).count();
        let edges = relations().filter(|relation| relation.depends).count();
        writeln!(
            out,
            "\nPriority relations with a probe: {probed}, undecided: {}",
            relations().count() - probed
        )?;
        writeln!(out, "Edges in the dependency graph: {edges}")?;
    }
    let covers: Vec<_> = findings.rules.iter().filter_map(|finding| finding.cover.as_ref()).collect();
    if !covers.is_empty() {
        let packets = || covers.iter().flat_map(|cover| &cover.packets);
        let near = packets().filter(|packet| packet.flipped.is_some()).count();
        let capped = covers.iter().filter(|cover| cover.is_capped).count();
        writeln!(out, "\nCovering packets: {} members and {near} near misses", packets().count() - near)?;
        writeln!(out, "Probe sets past the cap, and so only partly known: {capped}")?;
    }
    if let Some(updates) = &findings.updates {
        let unseen: Vec<_> = updates.iter().filter(|update| update.probe.is_err()).collect();
        writeln!(out, "\nChanges with a probe: {} of {}", updates.len() - unseen.len(), updates.len())?;
        examples(out, "Changes with none", unseen.into_iter().map(|update| describe(findings, update)), all)?;
    }
    Ok(())
}
