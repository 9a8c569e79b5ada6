//! The rules that a junction's shortfalls point to. Nothing here changes anything.

use std::sync::Arc;

use super::balance::Shortfall;
use super::junction::Junction;
use crate::model::Rule;
use crate::proxy::subject::Subject;
use crate::proxy::time::Time;
use crate::proxy::verify::expected::Expected;
use crate::proxy::verify::timing::{LEAST_READING, MOST_BACKGROUND, STOPPED_WITH_LOSS};

/// The most suspects in one inquest.
pub const SUSPECTS: usize = 12;

/// The rules that an inquest is to weigh, the likeliest first, with the shortfall that is worth one. `stalled` has those
/// whose counters have just ignored a probe.
pub fn to_weigh<'a>(
    junction: Junction,
    shortfalls: &'a [Shortfall],
    stalled: &[Arc<Rule>],
    expected: &Expected,
    now: Time,
) -> Option<(Vec<Arc<Rule>>, &'a Shortfall)> {
    let can_tell = |shortfall: &Shortfall| match junction {
        // What leaves by a link is seen by the rules' own probes.
        Junction::Exit(port) if expected.surroundings().port(port).catch => false,
        Junction::Exit(_) => shortfall.flow.taken <= MOST_BACKGROUND * shortfall.seconds,
        _ => true,
    };
    // Between two tables few packets are dropped by right, and planned probes can look without leaving the switch.
    let is_inside = matches!(junction, Junction::Table(table) if table.0 > 0);
    let suspicious = || {
        shortfalls.iter().filter(|shortfall| (is_inside || shortfall.is_suspicious()) && can_tell(shortfall))
    };
    let first = suspicious().min_by_key(|shortfall| !shortfall.is_suspicious())?;
    let stalled = stalled.iter().filter(|rule| junction.is_taken_by(rule)).cloned();
    let stopped = stopped(junction, first, LEAST_READING, expected, now).into_iter().take(SUSPECTS / 2);
    // Our own probes that a faulty rule loses hide real packets from the next table, so the loss may not equal its traffic.
    let others = if is_inside { first.senders() } else { Vec::new() };
    let mut suspects: Vec<Arc<Rule>> = Vec::new();
    for rule in stalled
        .take(SUSPECTS / 4)
        .chain(stopped)
        .chain(suspicious().flat_map(Shortfall::suspects))
        .chain(others)
    {
        if suspects.len() < SUSPECTS && !suspects.iter().any(|known| known.same_entry(&rule)) {
            suspects.push(rule);
        }
    }
    (!suspects.is_empty()).then_some((suspects, first))
}

/// The rules of which one is surely losing its packets, going by real traffic alone, with the shortfall that shows it.
pub fn losers<'a>(
    junction: Junction,
    shortfalls: &'a [Shortfall],
    expected: &Expected,
    now: Time,
) -> Option<(Vec<Arc<Rule>>, &'a Shortfall)> {
    shortfalls.iter().filter(|shortfall| shortfall.is_lasting()).find_map(|shortfall| {
        let mut rules = shortfall.losers();
        if shortfall.has_fallen() {
            rules.extend(stopped(junction, shortfall, STOPPED_WITH_LOSS, expected, now));
        }
        (!rules.is_empty()).then_some((rules, shortfall))
    })
}

/// The rules that used to take a junction's packets, and whose counters stopped as it fell short, at least `ago`.
fn stopped(
    junction: Junction,
    shortfall: &Shortfall,
    ago: Time,
    expected: &Expected,
    now: Time,
) -> Vec<Arc<Rule>> {
    let began = now.saturating_sub(Time::from_secs_f64(shortfall.seconds));
    let around = began.saturating_sub(STOPPED_WITH_LOSS)..began + STOPPED_WITH_LOSS;
    let has_stopped = |rule: &&Arc<Rule>| {
        let busy = expected.records().get(rule).and_then(|record| record.counter().last_busy());
        busy.is_some_and(|busy| around.contains(&busy) && busy + ago < now)
            && !expected.faults().is_open(&Subject::of(rule))
    };
    let table = junction.table().and_then(|table| expected.shadow().table(table));
    let rules = table.into_iter().flat_map(|table| table.iter()).filter(|rule| junction.is_taken_by(rule));
    rules.filter(has_stopped).take(SUSPECTS).cloned().collect()
}
