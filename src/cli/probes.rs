//! `flowproof probes`: a packet that tests each rule of a ruleset.

mod cover;
mod json;
mod summary;

use std::fs::File;
use std::io::{self, BufWriter};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use rustc_hash::FxHashMap;

use self::cover::RuleCover;
use super::input::Input;
use super::{Failure, report};
use crate::formats::{Document, Entry};
use crate::model::{Change, Header, PortNo, Rule, Ruleset};
use crate::packet::{self, PcapWriter};
use crate::probe::{Analysis, NoProbe, Relation, Verdict};

#[derive(clap::Args)]
pub struct Args {
    /// The ruleset: ovs-ofctl text or Ryu JSON, or - for standard input
    file: PathBuf,
    #[command(flatten)]
    input: Input,
    /// Print every rule's status and probe as JSON
    #[arg(long)]
    json: bool,
    /// Write the probes to a capture file; each frame's timestamp is its rule's line
    #[arg(long, value_name = "OUT")]
    pcap: Option<PathBuf>,
    /// List every rule that has no probe, not just the first few
    #[arg(long, conflicts_with = "json")]
    all: bool,
    /// Also find a probe for each pair of rules whose order matters, and the dependency graph
    #[arg(long)]
    priorities: bool,
    /// Also find packets that cover the whole of each rule and its edges, each with its expected outcome
    #[arg(long)]
    cover: bool,
    /// Also find a probe for each rule or group that was added, modified or deleted since this ruleset
    #[arg(long, value_name = "OLD")]
    since: Option<PathBuf>,
    /// Take a port to be down, for fast-failover and select groups (may be repeated)
    #[arg(long, value_name = "PORT")]
    down: Vec<String>,
    /// The most search steps to spend on one probe
    #[arg(long, value_name = "STEPS", default_value_t = Analysis::DEFAULT_BUDGET)]
    budget: u64,
}

/// What was found for one rule of the file.
struct Finding<'a> {
    entry: &'a Entry,
    /// `None` for a rule that a later line replaces or deletes.
    verdict: Option<Verdict>,
    relations: Vec<Relation>,
    cover: Option<Box<RuleCover>>,
}

/// A difference from the older ruleset, and a packet that shows it.
struct Update {
    change: Change,
    probe: Result<Header, NoProbe>,
}

struct Findings<'a> {
    document: &'a Document,
    /// In file order.
    rules: Vec<Finding<'a>>,
    priorities: bool,
    updates: Option<Vec<Update>>,
    lines: FxHashMap<*const Rule, usize>,
}

impl Finding<'_> {
    fn is_disputed(&self) -> bool {
        matches!(self.verdict, Some(Verdict::Distinguishable { disputed: true, .. }))
    }

    fn status(&self) -> &'static str {
        self.verdict.as_ref().map_or("unreachable", Verdict::status)
    }
}

impl Update {
    fn kind(&self) -> &'static str {
        match self.change {
            Change::Rule { before: None, .. } | Change::Group { before: None, .. } => "added",
            Change::Rule { after: None, .. } | Change::Group { after: None, .. } => "deleted",
            _ => "modified",
        }
    }
}

impl Findings<'_> {
    fn line(&self, rule: &Arc<Rule>) -> Option<usize> {
        self.lines.get(&Arc::as_ptr(rule)).copied()
    }

    /// Why a rule has no probe, with the other rules named by their lines.
    fn reason(&self, finding: &Finding) -> Option<String> {
        let Some(verdict) = &finding.verdict else {
            return Some("replaced or deleted by a later line".into());
        };
        let line = |rule| self.line(rule).unwrap_or(0).to_string();
        Some(match verdict.reason()? {
            NoProbe::Shadowed(above) => {
                let lines = above.iter().take(5).map(line).collect::<Vec<_>>().join(", ");
                match above.len() {
                    1 => format!("shadowed by line {lines}"),
                    ..=5 => format!("shadowed by lines {lines}"),
                    count => format!("shadowed by lines {lines} and {} more", count - 5),
                }
            }
            NoProbe::SameOutcome(Some(beneath)) => {
                format!("same outcome as line {} beneath it", line(beneath))
            }
            why @ NoProbe::Tie(other) => format!("{why}; see line {}", line(other)),
            why @ NoProbe::OutOfBudget => format!("{why}; raise --budget"),
            why => why.to_string(),
        })
    }
}

/// Every probe is a frame, since the engine samples no header that the builder refuses.
fn frame(probe: &Header) -> io::Result<Vec<u8>> {
    packet::build(probe, b"flowproof").map_err(io::Error::other)
}

/// A bar on standard error, if that is a terminal and the work turns out to be long.
struct Progress {
    started: Instant,
    total: u64,
    done: u64,
    bar: Option<ProgressBar>,
}

impl Progress {
    fn step(&mut self) {
        self.done += 1;
        if self.bar.is_none() && self.started.elapsed() > Duration::from_millis(500) {
            let style = ProgressStyle::with_template("finding probes {wide_bar} {percent}%, {eta} left");
            self.bar = style.ok().map(|style| ProgressBar::new(self.total).with_style(style));
        }
        self.bar.iter().for_each(|bar| bar.set_position(self.done));
    }
}

/// The changes that turn `old` into `new`. Cookies, timeouts and flags change no outcome, and do not count.
fn changes(old: &Document, new: &Document, rules: &Ruleset) -> Vec<Change> {
    let held = old.ruleset();
    let mut changes = Vec::new();
    for Entry { rule, .. } in &new.rules {
        let before = held.get(rule).cloned();
        if before.as_ref().is_none_or(|before| before.instructions != rule.instructions) {
            changes.push(Change::Rule { before, after: Some(Arc::clone(rule)) });
        }
    }
    let deleted = old.rules.iter().filter(|entry| rules.get(&entry.rule).is_none());
    changes.extend(deleted.map(|entry| Change::removed(Arc::clone(&entry.rule))));
    for id in new.groups.keys().chain(old.groups.keys().filter(|id| !new.groups.contains_key(id))) {
        let [before, after] = [old, new].map(|document| document.groups.get(id).cloned());
        changes.extend((before != after).then_some(Change::Group { before, after }));
    }
    changes
}

fn find<'a>(args: &Args, document: &'a Document, old: Option<&Document>, down: &[PortNo]) -> Findings<'a> {
    let mut analysis = Analysis::new(document.ruleset()).with_budget(args.budget);
    down.iter().for_each(|&port| analysis.set_port(port, false));
    let changes = old.map(|old| changes(old, document, analysis.rules()));
    let total = (document.rules.len() + changes.as_ref().map_or(0, Vec::len)) as u64;
    let mut progress = Progress { started: Instant::now(), total, done: 0, bar: None };

    let ports = args.cover.then(|| cover::ingress_ports(analysis.rules()));
    let mut rules = Vec::with_capacity(document.rules.len() + document.replaced.len());
    for entry in &document.rules {
        let relations = if args.priorities { analysis.relations(&entry.rule) } else { Vec::new() };
        let verdict = analysis.verdict(&entry.rule);
        let cover = ports.as_ref().zip(verdict.as_ref()).map(|(ports, verdict)| {
            Box::new(cover::find(&mut analysis, &entry.rule, verdict, ports, entry.line as u64))
        });
        rules.push(Finding { entry, verdict, relations, cover });
        progress.step();
    }
    rules.extend(document.replaced.iter().map(|entry| Finding {
        entry,
        verdict: None,
        relations: Vec::new(),
        cover: None,
    }));
    rules.sort_by_key(|finding| finding.entry.line);

    let update = |change: Change| {
        progress.step();
        Update { probe: analysis.answer(&[change.reversed()]), change }
    };
    let updates = changes.map(|changes| changes.into_iter().map(update).collect());
    progress.bar.iter().for_each(ProgressBar::finish_and_clear);
    let lines = document.rules.iter().map(|entry| (Arc::as_ptr(&entry.rule), entry.line)).collect();
    Findings { document, rules, priorities: args.priorities, updates, lines }
}

fn write_pcap(path: &Path, findings: &Findings) -> io::Result<()> {
    let mut pcap = PcapWriter::new(BufWriter::new(File::create(path)?))?;
    for finding in &findings.rules {
        let own = finding.verdict.as_ref().and_then(Verdict::probe);
        let swaps = finding.relations.iter().filter_map(|relation| relation.probe.as_ref().ok());
        for probe in own.into_iter().chain(swaps) {
            pcap.write(Duration::from_secs(finding.entry.line as u64), &frame(probe)?)?;
        }
        for (place, covering) in (1..).zip(finding.cover.iter().flat_map(|cover| &cover.packets)) {
            let time = Duration::from_secs(finding.entry.line as u64) + Duration::from_micros(place);
            pcap.write(time, &covering.frame(&covering.packet, finding.entry.line)?)?;
        }
    }
    for probe in findings.updates.iter().flatten().filter_map(|update| update.probe.as_ref().ok()) {
        pcap.write(Duration::ZERO, &frame(probe)?)?;
    }
    pcap.finish().map(drop)
}

pub fn run(args: Args) -> Result<ExitCode, Failure> {
    if args.since.as_ref().is_some_and(|old| *old == args.file && old == Path::new("-")) {
        return Err(Failure::new("only one ruleset can come from standard input"));
    }
    let document = args.input.load(&args.file)?;
    let old = args.since.as_ref().map(|path| args.input.load(path)).transpose()?;
    let port = |text: &String| {
        // Looking a name up makes it known, so a typing mistake shows as one more unresolved name.
        let mut names = document.ports.clone();
        let port = text.parse().map(PortNo).or_else(|_| names.number(text)).ok();
        let known = port.filter(|_| names == document.ports);
        known.ok_or_else(|| Failure::new(format_args!("--down: {} has no port {text:?}", document.name)))
    };
    let down = args.down.iter().map(port).collect::<Result<Vec<_>, _>>()?;
    if let Some(path) = &args.pcap {
        let real = |path: &PathBuf| path.canonicalize().ok();
        let mut inputs = args.input.groups.iter().chain(&args.since).chain([&args.file]);
        if real(path).is_some_and(|out| inputs.any(|input| real(input).as_ref() == Some(&out))) {
            return Err(Failure::new(format_args!("{}: --pcap would overwrite an input", path.display())));
        }
    }

    let findings = find(&args, &document, old.as_ref(), &down);
    if let Some(path) = &args.pcap {
        write_pcap(path, &findings)
            .map_err(|cause| Failure::new(format_args!("{}: {cause}", path.display())))?;
    }
    report(
        |out| if args.json { json::write(out, &findings) } else { summary::write(out, &findings, args.all) },
    )?;
    Ok(ExitCode::SUCCESS)
}
