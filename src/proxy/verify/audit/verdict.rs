//! Putting what the audit has found into words.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::balance::Shortfall;
use super::junction::Junction;
use super::weighing::{Culprit, Weighing};
use crate::equiv::packet_text;
use crate::model::{Change, PortNo, Rule};
use crate::proxy::describe;
use crate::proxy::event::FaultKind;
use crate::proxy::verify::finding::{Finding, unknown_action};
use crate::proxy::verify::timing::{FAILED_WEIGHINGS, WEIGHED_PROBES};

/// The most rules that a warning names.
const NAMED: usize = 3;
const STILL_LISTED: &str = "the switch still lists the rule as it was sent";

/// What the counters of real traffic show.
pub fn loss(junction: Junction, shortfall: &Shortfall) -> String {
    let (offered, taken, seconds) = (shortfall.flow.offered, shortfall.flow.taken, shortfall.seconds);
    match junction {
        Junction::Exit(_) => {
            format!(
                "in {seconds:.1} s, the rules that output to {junction} counted {offered} packets, and it sent {taken}"
            )
        }
        Junction::Table(table) if table.0 > 0 => {
            format!(
                "in {seconds:.1} s, the rules that go to {junction} counted {offered} packets, and its rules {taken}"
            )
        }
        _ => format!("in {seconds:.1} s, {junction} received {offered} packets, and rules counted {taken}"),
    }
}

pub fn of_traffic(rule: Arc<Rule>, junction: Junction, shortfall: &Shortfall) -> Finding {
    let (kind, wanted) = match junction {
        Junction::Exit(_) => (FaultKind::Action, format!("{junction} to send the packets that it counts")),
        _ if !junction.is_taken_by(&rule) => {
            (FaultKind::Action, format!("{junction} to get the packets that it counts"))
        }
        _ => (FaultKind::Missing, format!("it to go on counting the packets from {junction}")),
    };
    let seen = format!("{}; {STILL_LISTED}", loss(junction, shortfall));
    // No change is expected of the switch, since its probes may well pass: a stale cached flow drops only real traffic.
    Finding::new(kind, rule, Vec::new(), wanted, seen)
}

pub fn of_weighing(culprit: Culprit, weighing: &Weighing, loss: Option<String>) -> Finding {
    let Culprit { kind, rule, lookalike } = culprit;
    let (goal, rise) = match (weighing.stop().and_then(|stop| weighing.path.get(stop)), weighing.exit) {
        (Some((next, rise)), _) if next.same_entry(&rule) => ("raise its counter".into(), *rise),
        (Some((next, rise)), _) => (format!("raise the counter of {}", describe::entry(next)), *rise),
        (None, exit) => {
            let (port, sent) = exit.unwrap_or_default();
            (format!("be sent by port {port}"), sent)
        }
    };
    let wanted = format!("the probe {} to {goal}", packet_text(&weighing.probe.header()));
    let weighed = format!(
        "the count rose by {rise} for {WEIGHED_PROBES} probes, and fell short {FAILED_WEIGHINGS} times"
    );
    let also =
        lookalike.as_ref().map(|other| format!("a fault in {} would look the same", describe::entry(other)));
    let seen: Vec<String> = loss.into_iter().chain([weighed, STILL_LISTED.into()]).chain(also).collect();
    let lookalikes: Vec<Change> = lookalike.iter().map(unknown_action).collect();
    Finding {
        lookalikes,
        ..Finding::new(kind, Arc::clone(&rule), vec![unknown_action(&rule)], wanted, seen.join("; "))
    }
}

/// For a loss that is sure, where the counters cannot tell whose it is.
pub fn warning(junction: Junction, shortfall: &Shortfall, rules: &[Arc<Rule>]) -> String {
    let mut names: Vec<String> = rules.iter().take(NAMED).map(|rule| describe::entry(rule)).collect();
    names.extend((rules.len() > NAMED).then(|| format!("{} more", rules.len() - NAMED)));
    format!(
        "{}; the counters cannot tell which of these loses them: {}",
        loss(junction, shortfall),
        names.join("; ")
    )
}

pub fn tracers_passed(loss: &str, ports: &BTreeSet<PortNo>) -> String {
    let ports: Vec<String> = ports.iter().map(|port| format!("port {port}")).collect();
    format!(
        "{loss}; inert probes were sent to find the loss, and left by {} as they should",
        ports.join(" and ")
    )
}
