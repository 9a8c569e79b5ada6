//! `flowproof status`: what a running daemon has proved, and what it has found wrong.

mod abilities;
mod concerns;

use std::io::{self, Write};
use std::process::ExitCode;

use super::remote::Remote;
use super::{Failure, report};
use crate::daemon::http::api::{Overview, Switch, SwitchOverview};
use crate::daemon::{one_line, steers_terminal};

/// The faults, and the concerns, that are spelled out for one switch.
const SHOWN: usize = 10;

#[derive(clap::Args)]
#[command(after_help = "\
Exits 1 while a fault or a drift is open, 2 if the proxy cannot be reached, and otherwise 0.
A concern, which is a warning that still holds, does not change that, and nor does a disconnected switch.

Example:
    flowproof status --http 127.0.0.1:9654")]
pub struct Args {
    #[command(flatten)]
    remote: Remote,
    /// Print the JSON of /api/status
    #[arg(long)]
    json: bool,
    /// List all that each switch has been shown to do, and not only what limits flowproof
    #[arg(long, conflicts_with = "json")]
    abilities: bool,
}

pub fn run(args: Args) -> Result<ExitCode, Failure> {
    let json = args.remote.get("/api/status")?;
    let status: Overview = serde_json::from_str(&json).map_err(|cause| {
        Failure::new(format_args!("the answer from {} is not flowproof's status: {cause}", args.remote.http))
    })?;
    report(|out| {
        if args.json { writeln!(out, "{}", inert(&json)) } else { write_status(out, &status, args.abilities) }
    })?;
    let is_troubled = states(&status).any(|switch| !switch.faults.is_empty() || switch.drift.is_some());
    Ok(ExitCode::from(u8::from(is_troubled)))
}

/// The same JSON, with escapes for the characters that JSON allows in a string and a terminal acts on.
fn inert(json: &str) -> String {
    let mut text = String::with_capacity(json.len());
    for c in json.chars() {
        // Outside strings these are white space, and inside them they are escaped already.
        if steers_terminal(c) && !matches!(c, '\n' | '\r' | '\t') {
            text += &format!("\\u{:04x}", u32::from(c));
        } else {
            text.push(c);
        }
    }
    text
}

fn states(status: &Overview) -> impl Iterator<Item = &Switch> {
    status.switches.iter().map(|switch| &switch.state)
}

fn count(number: usize, one: &str, many: &str) -> String {
    format!("{number} {}", if number == 1 { one } else { many })
}

fn span(seconds: f64) -> String {
    match seconds as u64 {
        0..10 => format!("{seconds:.1} s"),
        whole @ 10..120 => format!("{whole} s"),
        whole @ 120..7200 => format!("{} min", whole / 60),
        whole @ 7200..172_800 => format!("{} h", whole / 3600),
        whole => format!("{} days", whole / 86400),
    }
}

fn write_status(out: &mut dyn Write, status: &Overview, all_abilities: bool) -> io::Result<()> {
    let mut lines = Vec::new();
    let mode = if status.observe_only { ", observing only" } else { "" };
    lines.push(format!("flowproof {}, up {}{mode}", status.version, span(status.uptime)));
    for route in &status.controllers {
        let state = match &route.problem {
            Some(problem) => format!("UNREACHABLE: {problem}"),
            None => count(route.connections, "connection", "connections"),
        };
        lines.push(format!("{} to the controller at {}: {state}", route.listen, route.controller));
    }
    lines.extend(status.state_problem.iter().map(|problem| format!("STATE NOT SAVED: {problem}")));
    if !status.switches.is_empty() {
        lines.push(String::new());
        lines.push(
            "SWITCH              RULES     WIRE PIPELINE  COUNTER READBACK     NONE    SWEEP  STATE".into(),
        );
        lines.extend(status.switches.iter().map(row));
    }
    lines.extend(if all_abilities {
        abilities::in_full(&status.switches)
    } else {
        abilities::in_brief(&status.switches)
    });
    lines.extend(states(status).flat_map(troubles));
    lines.extend(status.switches.iter().flat_map(concerns::of_switch));
    lines.extend(concerns::of_connections(&status.unverified_connections));

    let sum = |of: fn(&Switch) -> usize| states(status).map(of).sum::<usize>();
    let drifting = sum(|switch| usize::from(switch.drift.is_some()));
    let delivered: usize = status.switches.iter().map(|switch| switch.delivered).sum();
    let unverified = status.unverified_connections.len();
    let concerns = unverified + status.switches.iter().map(|switch| switch.concerns.len()).sum::<usize>();
    let gone = status.switches.iter().filter(|switch| switch.disconnected.is_some()).count();
    let more = [
        (gone > 0).then(|| format!(", {gone} disconnected")),
        (drifting > 0).then(|| format!(", {drifting} drifting")),
        (concerns > 0).then(|| format!(", {}", count(concerns, "concern", "concerns"))),
        (unverified > 0)
            .then(|| format!("; {} relayed unverified", count(unverified, "connection", "connections"))),
    ];
    lines.push(String::new());
    if delivered > 0 {
        let rules = count(delivered, "rule", "rules");
        lines.push(format!(
            "The traffic of {rules} was lately found in the counters of an output port or the next table."
        ));
    }
    lines.push(format!(
        "{}, {} up; {} of {} proved by probes; {}{}",
        count(status.switches.len(), "switch", "switches"),
        count(status.links.iter().filter(|link| link.up).count(), "link", "links"),
        sum(|switch| switch.evidence.wire + switch.evidence.pipeline),
        count(sum(|switch| switch.rules), "rule", "rules"),
        count(sum(|switch| switch.faults.len()), "open fault", "open faults"),
        more.into_iter().flatten().collect::<String>(),
    ));
    lines.iter().try_for_each(|line| writeln!(out, "{}", one_line(line)))
}

fn row(SwitchOverview { state: switch, concerns, disconnected, .. }: &SwitchOverview) -> String {
    let seen = &switch.evidence;
    let numbers = [switch.rules, seen.wire, seen.pipeline, seen.counter, seen.readback, seen.none];
    let numbers: String = numbers.iter().map(|number| format!(" {number:>8}")).collect();
    let states = [
        (!switch.faults.is_empty()).then(|| count(switch.faults.len(), "FAULT", "FAULTS")),
        switch.drift.as_ref().map(|_| "DRIFT".into()),
        (!concerns.is_empty()).then(|| count(concerns.len(), "concern", "concerns")),
        disconnected.map(|seconds| format!("disconnected for {}", span(seconds))),
        switch.unverified.as_ref().map(|reason| format!("unverified: {reason}")),
        (switch.unconfirmed > 0).then(|| format!("{} unconfirmed", switch.unconfirmed)),
    ];
    let state = states.into_iter().flatten().reduce(|all, next| all + ", " + &next).unwrap_or("ok".into());
    format!("{}{numbers} {:>8}  {state}", switch.dpid, switch.sweep_age.map_or("-".into(), span))
}

fn troubles(switch: &Switch) -> Vec<String> {
    let (dpid, mut lines) = (&switch.dpid, Vec::new());
    let mut entry = |title: String, expected: &str, seen: String| {
        lines.extend([
            String::new(),
            title,
            format!("  expected: {expected}"),
            format!("  seen:     {seen}"),
        ]);
    };
    for fault in switch.faults.iter().take(SHOWN) {
        let seen = format!("{} (evidence: {}, {} ago)", fault.seen, fault.evidence, span(fault.age));
        entry(format!("FAULT on {dpid}: {}", fault.summary), &fault.expected, seen);
    }
    if let Some(drift) = &switch.drift {
        let title = format!("DRIFT on {dpid}: in_port={} packet={}", drift.in_port, drift.packet);
        entry(title, &drift.expected, drift.seen.clone());
    }
    if switch.faults.len() > SHOWN {
        lines.extend([
            String::new(),
            format!("{} more on {dpid}; --json lists all", switch.faults.len() - SHOWN),
        ]);
    }
    lines
}
