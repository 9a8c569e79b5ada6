//! `flowproof fit`: a ruleset rewritten for a fixed-function pipeline, or checked against it.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use serde_json::json;

use super::diff::{Effort, advise};
use super::input::{self, Input, blame};
use super::{Failure, note, report};
use crate::equiv::Unflattenable;
use crate::fit::{self, Checker, Ending, Fit, NoFit, Obstacle, Options, Stage, Standing};
use crate::formats::ofctl::{group_text, meter_text, rule_text};
use crate::formats::ttp::{self, Pattern};
use crate::formats::{Document, Error};
use crate::model::{Action, GroupId, Ruleset};

/// How long past the time limit a proof that has begun may run.
const GRACE: Duration = Duration::from_secs(1);
/// The search recurses through as many as 255 tables, and proofs through every header bit.
const STACK: usize = 64 << 20;

#[derive(clap::Args)]
#[command(after_help = "Exits 0 with a fit, 1 if it finds none, and 2 on bad input.\n\
    With --check, exits 0 if the pipeline accepts every rule, and 1 if not.")]
pub struct Args {
    /// A ruleset, as ovs-ofctl text or Ryu JSON; - is standard input
    file: PathBuf,
    /// The pipeline, as a Table Type Pattern in JSON
    ttp: PathBuf,
    /// Change nothing: say which rules the pipeline accepts as they are, and why not the others
    #[arg(long)]
    check: bool,
    /// With --check, print one JSON object
    #[arg(long, requires = "check")]
    json: bool,
    /// Give up after this long
    #[arg(long, visible_alias = "timeout", value_name = "SECONDS", default_value = "60", value_parser = seconds)]
    time_limit: Duration,
    /// Write the result's meters and groups to this file, so that standard output has only flows
    #[arg(long, value_name = "FILE", conflicts_with = "check")]
    groups_out: Option<PathBuf>,
    #[command(flatten)]
    effort: Effort,
    #[command(flatten)]
    input: Input,
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.0..=1e7).contains(seconds) && *seconds > 0.0);
    seconds.map(Duration::from_secs_f64).ok_or("expected a number of seconds, above 0 and up to 10000000")
}

pub fn run(args: Args) -> Result<ExitCode, Failure> {
    if args.file == Path::new("-") && args.ttp == Path::new("-") {
        return Err(Failure::new("only one of the ruleset and the pattern can be standard input"));
    }
    let document = args.input.load(&args.file)?;
    let pattern = ttp::read(&input::name(&args.ttp), &input::bytes(&args.ttp)?)?;
    pattern.notes.iter().for_each(note);
    if args.check {
        return check(&document, &pattern, args.json);
    }
    match search(document.ruleset(), pattern.clone(), &args)? {
        Ok(fit) => print(&document, &pattern, &fit, args.groups_out.as_deref()).map(|()| ExitCode::SUCCESS),
        Err(NoFit::Unflattenable(Unflattenable::Unknown(undecided))) => Err(Failure::new(blame(
            &document,
            undecided.rules().map_or(&[], |(_, rules)| rules),
            advise(&undecided),
        ))),
        Err(NoFit::Unflattenable(why)) => {
            note(format_args!(
                "no fit: the search starts from one table, and {}",
                blame(&document, why.rules(), &why)
            ));
            Ok(ExitCode::FAILURE)
        }
        Err(NoFit::Stopped { ending, obstacles }) => {
            obstacles.iter().for_each(|obstacle| note(describe(&document, obstacle)));
            note(match ending {
                Ending::Exhausted => "no fit: the search was exhausted".into(),
                Ending::TimedOut => format!(
                    "no fit: the search timed out after {:?}; --time-limit allows longer",
                    args.time_limit
                ),
                Ending::TooLarge => {
                    "no fit: the search was stopped unfinished, at its limit on memory".into()
                }
                Ending::Unproved(undecided) => {
                    format!("no fit: a candidate could not be proved: {}", advise(&undecided))
                }
            });
            Ok(ExitCode::FAILURE)
        }
    }
}

/// Runs the fit on a thread of its own, which is left behind if a proof outlasts the time limit.
fn search(ruleset: Ruleset, pattern: Pattern, args: &Args) -> Result<Result<Fit, NoFit>, Failure> {
    enum News {
        Progress(Stage, usize, usize),
        Done(Result<Fit, NoFit>),
    }
    let (sender, news) = mpsc::channel();
    let (time_limit, limits, started) = (args.time_limit, args.effort.limits(), Instant::now());
    std::thread::Builder::new().stack_size(STACK).spawn(move || {
        let progress = |stage, done, total| drop(sender.send(News::Progress(stage, done, total)));
        drop(sender.send(News::Done(fit::fit(
            &ruleset,
            &pattern,
            &Options { time_limit, limits, progress: &progress },
        ))));
    })?;
    let (mut bar, mut latest) = (None, (Stage::Flattening, 0, 1));
    let result = loop {
        match news.recv_timeout(Duration::from_millis(200)) {
            Ok(News::Done(result)) => break Ok(result),
            Ok(News::Progress(stage, done, total)) => latest = (stage, done, total),
            Err(RecvTimeoutError::Disconnected) => break Err(Failure::new("the search failed")),
            Err(RecvTimeoutError::Timeout) => {}
        }
        // Pruning starts from a proved fit, which is worth the wait.
        if started.elapsed() > time_limit + GRACE && latest.0 != Stage::Pruning {
            break Ok(Err(NoFit::Stopped { ending: Ending::TimedOut, obstacles: Vec::new() }));
        }
        if started.elapsed() > Duration::from_millis(500) {
            show(bar.get_or_insert_with(|| ProgressBar::new(1)), latest);
        }
    };
    bar.iter().for_each(ProgressBar::finish_and_clear);
    result
}

fn show(bar: &ProgressBar, (stage, done, total): (Stage, usize, usize)) {
    if let Ok(style) = ProgressStyle::with_template("{msg} {wide_bar} {percent}% of test packets right") {
        bar.set_style(style);
    }
    bar.set_length(total as u64);
    bar.set_position(done as u64);
    bar.set_message(match stage {
        Stage::Flattening => "flattening",
        Stage::Compressed => "fitting the compressed rules",
        Stage::Whole => "fitting all rules",
        Stage::Pruning => "removing needless rules",
    });
}

fn describe(document: &Document, obstacle: &Obstacle) -> String {
    let mut rules: Vec<_> =
        obstacle.rules.iter().filter_map(|rule| Some((document.line_of(rule)?, rule))).collect();
    rules.sort_by_key(|&(line, _)| line);
    let mut text =
        Error::new(&document.name, rules.first().map(|&(line, _)| line), &obstacle.cause).to_string();
    text.extend(rules.iter().map(|(line, rule)| format!("\n    line {line}: {}", rule_text(rule))));
    text.extend(obstacle.examples.iter().map(|example| format!("\n    packet {example}")));
    document.ports.restore(text)
}

/// The groups, each after those that it uses, which is the order that a switch needs.
fn group_lines(ruleset: &Ruleset) -> Vec<String> {
    let (mut lines, mut seen) = (Vec::new(), BTreeSet::new());
    let mut stack: Vec<(GroupId, bool)> = ruleset.groups().map(|group| (group.id, false)).collect();
    stack.reverse();
    while let Some((id, ready)) = stack.pop() {
        let Some(group) = ruleset.group(id) else { continue };
        if ready {
            lines.push(group_text(group));
        } else if seen.insert(id) {
            stack.push((id, true));
            for action in group.buckets.iter().flat_map(|bucket| &bucket.actions) {
                stack.extend(if let Action::Group(used) = *action { Some((used, false)) } else { None });
            }
        }
    }
    lines
}

fn print(
    document: &Document,
    pattern: &Pattern,
    fit: &Fit,
    groups_out: Option<&Path>,
) -> Result<(), Failure> {
    let ruleset = &fit.ruleset;
    let text =
        |lines: Vec<String>| document.ports.restore(lines.into_iter().map(|line| line + "\n").collect());
    let mut groups =
        text(ruleset.meters().map(|meter| meter_text(meter)).chain(group_lines(ruleset)).collect());
    if let Some(path) = groups_out {
        std::fs::write(path, std::mem::take(&mut groups))
            .map_err(|cause| Error::new(&input::name(path), None, cause))?;
    }
    let flows = text(ruleset.sorted().into_iter().map(|rule| rule_text(rule)).collect());
    report(|out| write!(out, "{groups}{flows}"))?;
    note(format_args!(
        "proved equivalent: rules {} (built in {}), groups {}",
        ruleset.len(),
        pattern.built_in.len(),
        ruleset.groups().count()
    ));
    if !groups.is_empty() {
        note(
            "the first lines are groups and meters, which ovs-ofctl loads separately; --groups-out moves them to a file",
        );
    }
    if !fit.portable {
        note("the fit needs a table miss to drop the action set, as OpenFlow says; Open vSwitch runs it");
    }
    if document.rules.iter().any(|entry| entry.rule.has_timeout())
        && !ruleset.rules().any(|rule| rule.has_timeout())
    {
        note("the input's timeouts are not carried over");
    }
    Ok(())
}

fn check(document: &Document, pattern: &Pattern, json: bool) -> Result<ExitCode, Failure> {
    let ruleset = document.ruleset();
    let checker = Checker::new(pattern, &ruleset);
    let standings: Vec<_> =
        document.rules.iter().map(|entry| (entry, checker.standing(&entry.rule))).collect();
    let refused = standings.iter().filter(|(_, standing)| matches!(standing, Standing::Refused(_))).count();
    report(|out| {
        if json {
            let rules = standings.iter().map(|(entry, standing)| {
                let (status, kind, reason) = match standing {
                    Standing::BuiltIn => ("built_in", None, None),
                    Standing::Accepted(kind) => ("accepted", Some(kind), None),
                    Standing::Refused(reason) => {
                        ("refused", None, Some(document.ports.restore(reason.clone())))
                    }
                };
                let rule = &entry.rule;
                json!({"line": entry.line, "table": rule.table.0, "priority": rule.priority,
                       "status": status, "type": kind, "reason": reason})
            });
            return writeln!(out, "{}", json!({"fits": refused == 0, "rules": rules.collect::<Vec<_>>()}));
        }
        for (entry, standing) in &standings {
            let verdict = match standing {
                Standing::BuiltIn => "built in".into(),
                Standing::Accepted(kind) => format!("accepted as {kind:?}"),
                Standing::Refused(reason) => format!("does not fit: {reason}"),
            };
            writeln!(out, "line {}: {}", entry.line, document.ports.restore(verdict))?;
        }
        writeln!(out, "accepted: {} of {}", standings.len() - refused, standings.len())
    })?;
    Ok(if refused == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
