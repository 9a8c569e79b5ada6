//! Notices as lines on standard error: sentences for people, or flat JSON for scripts.

use std::io::{self, Write};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use tokio::sync::mpsc;
use tracing::{Level, info, warn};
use tracing_subscriber::fmt::format::debug_fn;

use super::notice::Notice;
use crate::formats::ofctl::{instructions_text, match_text, rule_text};
use crate::proxy::{Event, Fault, FaultKind};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

/// Writes notices until there are no more senders. `dropped` counts those that found the queue full. It blocks
/// whenever `out` does.
pub fn write_log(
    format: LogFormat,
    mut notices: mpsc::Receiver<Notice>,
    dropped: &AtomicU64,
    out: impl Write + Send + 'static,
) {
    let lines = tracing_subscriber::fmt().with_writer(Mutex::new(Unfailing(out))).with_target(false);
    let _subscriber = match format {
        LogFormat::Json => tracing::subscriber::set_default(lines.json().flatten_event(true).finish()),
        // The message says all that the other fields do.
        LogFormat::Text => tracing::subscriber::set_default(
            lines
                .fmt_fields(debug_fn(|line, field, value| match field.name() {
                    "message" => line.write_str(&one_line(&format!("{value:?}"))),
                    _ => Ok(()),
                }))
                .finish(),
        ),
    };
    let mut reported = 0;
    while let Some(notice) = notices.blocking_recv() {
        write(&notice);
        let lost = dropped.load(Ordering::Relaxed) - reported;
        if lost > 0 && notices.is_empty() {
            warn!(
                event = "warning",
                code = "log_overflow",
                lost,
                "{lost} lines were lost while the log was blocked"
            );
            reported += lost;
        }
    }
}

/// Ignores failures to write. A closed log is no reason to stop relaying, and there is nowhere to report it.
struct Unfailing<W>(W);

impl<W: Write> Write for Unfailing<W> {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let _ = self.0.write_all(line);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Whether a character moves the cursor, starts an escape sequence, or turns the direction of the text after it.
pub(crate) fn steers_terminal(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Keeps text that a peer or a file supplied from starting a line of its own or steering a terminal.
pub fn one_line(text: &str) -> String {
    let mut line = String::with_capacity(text.len());
    text.chars()
        .for_each(|c| if steers_terminal(c) { line.extend(c.escape_default()) } else { line.push(c) });
    line
}

fn write(notice: &Notice) {
    match notice {
        Notice::Listening { address, controller } => {
            info!(event = "listening", %address, %controller, "listening on {address} for the controller at {controller}");
        }
        Notice::HttpListening(address) => {
            info!(event = "http_listening", %address, "status page at http://{address}/");
        }
        Notice::Event(event) => write_event(event),
        Notice::Warning { code, dpid, peer, message } => {
            let (dpid, peer) = (dpid.map(|dpid| dpid.to_string()), peer.map(|peer| peer.to_string()));
            let subject = match (&dpid, &peer) {
                (Some(dpid), _) => format!("switch {dpid}: "),
                (None, Some(peer)) => format!("connection from {peer}: "),
                (None, None) => String::new(),
            };
            warn!(event = "warning", code, dpid, peer, "{subject}{message}");
        }
        Notice::ControllerReachable(controller) => {
            info!(event = "controller_reachable", %controller, "the controller at {controller} is reachable again");
        }
        Notice::ReferenceReloaded { dpid, rules } => {
            info!(event = "reference_reloaded", %dpid, rules, "switch {dpid}: reference read again (rules: {rules})");
        }
        Notice::TlsReloaded => info!(event = "tls_reloaded", "keys and certificates read again"),
        Notice::Requested { request, dpid, user } => {
            info!(event = "requested", request, %dpid, user, "switch {dpid}: user {user} has asked to {request} it");
        }
        Notice::Stopping => info!(event = "stopping", "stopping"),
    }
}

/// A level is a constant in `tracing`, so the fields that all events about faults share take a macro.
macro_rules! about_fault {
    ($level:expr, $event:literal, $fault:ident, $($rest:tt)*) => {
        tracing::event!(
            $level,
            event = $event,
            dpid = %$fault.dpid,
            kind = $fault.kind.name(),
            table = $fault.rule.table.0,
            priority = $fault.rule.priority,
            "match" = match_text(&$fault.rule.matches),
            evidence = $fault.evidence.name(),
            actions = instructions_text(&$fault.rule.instructions),
            cookie = format!("{:#x}", $fault.rule.cookie),
            other = $fault.other.as_deref().map(rule_text),
            group = $fault.group.map(|group| group.0),
            meter = $fault.meter.map(|meter| meter.0),
            part = $fault.part.as_deref(),
            count = $fault.count,
            $($rest)*
        )
    };
}

macro_rules! about_link {
    ($level:expr, $event:literal, $state:literal, $end:ident, $peer:ident) => {
        tracing::event!(
            $level,
            event = $event,
            dpid = %$end.dpid,
            port = $end.port.0,
            peer_dpid = %$peer.dpid,
            peer_port = $peer.port.0,
            "link {}: switch {} port {} to switch {} port {}",
            $state, $end.dpid, $end.port, $peer.dpid, $peer.port
        )
    };
}

fn write_event(event: &Event) {
    match event {
        Event::SwitchConnected(dpid) => info!(event = "switch_connected", %dpid, "switch {dpid} connected"),
        Event::SwitchDisconnected(dpid) => {
            info!(event = "switch_disconnected", %dpid, "switch {dpid} disconnected");
        }
        Event::SwitchForgotten(dpid) => info!(event = "switch_forgotten", %dpid, "switch {dpid} forgotten"),
        Event::LinkUp(end, peer) => about_link!(Level::INFO, "link_up", "up", end, peer),
        Event::LinkDown(end, peer) => about_link!(Level::WARN, "link_down", "down", end, peer),
        Event::Fault(fault) => {
            let Fault { dpid, expected, seen, evidence, .. } = fault;
            about_fault! { Level::ERROR, "fault", fault, expected, seen,
                "switch {dpid}: FAULT, {}; expected: {expected}; seen: {seen} (evidence: {evidence})", describe(fault)
            }
        }
        Event::FaultCleared(fault) => about_fault! { Level::INFO, "fault_cleared", fault,
            "switch {}: fault cleared ({}): {}", fault.dpid, fault.kind, name_rule(fault)
        },
        Event::Repair { fault, attempt } => about_fault! { Level::WARN, "repair", fault, attempt,
            "switch {}: repairing {} (attempt {attempt})", fault.dpid, name_rule(fault)
        },
        Event::BarrierUnconfirmed { dpid, xid, reason } => warn! {
            event = "barrier_unconfirmed", %dpid, xid = xid.0, reason,
            "switch {dpid}: barrier {xid} is unconfirmed: {reason}"
        },
        Event::Drift(drift) => {
            let (dpid, in_port, packet) = (drift.dpid, drift.in_port, hex::encode(&drift.packet));
            let (expected, seen) = (&drift.expected, &drift.seen);
            warn! {
                event = "drift", %dpid, in_port = in_port.0, packet, expected, seen,
                "switch {dpid}: DRIFT from its reference; expected: {expected}; now: {seen}; \
                 for the packet {packet} on port {in_port}"
            }
        }
        Event::DriftCleared(dpid) => {
            info!(event = "drift_cleared", %dpid, "switch {dpid}: forwards as its reference does again");
        }
        Event::Warning { code, dpid, message, .. } => {
            write(&Notice::Warning { code, dpid: *dpid, peer: None, message: message.clone() });
        }
        Event::WarningCleared { code, dpid, message } => {
            let dpid = dpid.map(|dpid| dpid.to_string());
            let subject = dpid.as_ref().map_or(String::new(), |dpid| format!("switch {dpid}: "));
            info!(event = "warning_cleared", code, dpid, "{subject}{message}");
        }
    }
}

fn name_rule(fault: &Fault) -> String {
    let rule = &fault.rule;
    let matches =
        if rule.matches.is_any() { String::new() } else { format!(",{}", match_text(&rule.matches)) };
    let actions = instructions_text(&rule.instructions);
    let name = format!("[table={},priority={}{matches} actions={actions}]", rule.table, rule.priority);
    match fault.count {
        Some(count @ 2..) => format!("{name} and {} more", count - 1),
        _ => name,
    }
}

/// What is wrong, and with which rule.
pub fn describe(fault: &Fault) -> String {
    let rule = name_rule(fault);
    match fault.count {
        Some(1) => return "1 rule is missing since it reconnected".into(),
        Some(count) => return format!("{count} rules are missing since it reconnected"),
        None => {}
    }
    match (&fault.part, fault.group) {
        (Some(part), Some(_)) => return format!("{part}, for rule {rule}"),
        (Some(part), None) => return format!("rule {rule} {part}"),
        (None, _) => {}
    }
    let group = fault.group.map(|group| format!("group {group}"));
    match (fault.kind, &fault.other, group.or(fault.meter.map(|meter| format!("meter {meter}")))) {
        (FaultKind::Missing, _, Some(cause)) => format!("{cause}, used by rule {rule}, is missing"),
        (FaultKind::Missing, _, None) => format!("rule {rule} is missing"),
        (FaultKind::Priority, Some(other), _) => {
            format!("rule {rule} has changed places with [{}]", rule_text(other))
        }
        (FaultKind::Priority, None, _) => format!("rule {rule} has the wrong priority"),
        (FaultKind::Action, _, Some(cause)) => format!("{cause}, used by rule {rule}, acts wrongly"),
        (FaultKind::Action, _, None) => format!("rule {rule} acts wrongly"),
        (FaultKind::Unexpected, ..) => format!("rule {rule} is unexpected"),
    }
}
