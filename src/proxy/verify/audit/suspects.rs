//! The rules that a junction's shortfalls point to. Nothing here changes anything.

use std::sync::Arc;

use super::balance::Shortfall;
use super::junction::Junction;
use crate::model::Rule;
use crate::proxy::event::Evidence;
use crate::proxy::subject::Subject;
use crate::proxy::time::Time;
use crate::proxy::verify::expected::Expected;
use crate::proxy::verify::timing::{LEAST_READING, MOST_BACKGROUND, STOPPED_WITH_LOSS};

/// The most suspects in one inquest.
pub const SUSPECTS: usize = 12;

/// What a junction's shortfalls give an inquest to go on.
pub struct Grounds<'a> {
    /// The likeliest first.
    pub suspects: Vec<Arc<Rule>>,
    pub shortfall: &'a Shortfall,
    /// Whether nothing but a fault explains the loss, so that a probe may leave by an edge port.
    pub is_strong: bool,
}

/// `stalled` has the rules whose counters have just ignored a probe.
pub fn grounds<'a>(
    junction: Junction,
    shortfalls: &'a [Shortfall],
    stalled: &[Arc<Rule>],
    expected: &Expected,
    now: Time,
) -> Option<Grounds<'a>> {
    let can_tell = |shortfall: &&Shortfall| match junction {
        _ if !shortfall.is_ongoing() => false,
        // What leaves by a link is seen by the rules' own probes.
        Junction::Exit(port) if expected.surroundings().port(port).catch => false,
        Junction::Exit(_) => shortfall.flow.taken <= MOST_BACKGROUND * shortfall.seconds,
        _ => true,
    };
    // Between two tables few packets are dropped by right, and planned probes can look without leaving the switch.
    let is_inside = junction.is_between_tables();
    let shortfall =
        shortfalls.iter().filter(can_tell).min_by_key(|it| (!it.is_strong(), !it.is_suspicious()))?;
    if !shortfall.is_suspicious() && !is_inside && shortfall.is_habit() {
        return None;
    }
    let stopped = stopped(junction, shortfalls, LEAST_READING, expected, now);
    // A rule that fails as soon as it has been learned leaves no sound readings to fall from.
    let is_strong = shortfall.is_strong() || !is_inside && shortfall.is_trickle() && !stopped.is_empty();
    let stalled = stalled.iter().filter(|rule| junction.is_taken_by(rule)).take(SUSPECTS / 4).cloned();
    let matching =
        shortfalls.iter().filter(can_tell).filter(|it| it.is_suspicious()).flat_map(Shortfall::suspects);
    // Our own probes that a faulty rule loses hide real packets from the next table, so the loss may not equal its traffic.
    let others = if is_inside { shortfall.senders() } else { Vec::new() };
    let mut suspects: Vec<Arc<Rule>> = Vec::new();
    for rule in stalled.chain(stopped.into_iter().take(SUSPECTS / 2)).chain(matching).chain(others) {
        if suspects.len() < SUSPECTS && !suspects.iter().any(|known| known.same_entry(&rule)) {
            suspects.push(rule);
        }
    }
    ((is_strong || is_inside) && !suspects.is_empty()).then_some(Grounds { suspects, shortfall, is_strong })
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
            let stopped =
                stopped(junction, std::slice::from_ref(shortfall), STOPPED_WITH_LOSS, expected, now);
            let may_be_cleared = junction.is_between_tables() && !rules.is_empty();
            rules.extend(
                stopped.into_iter().filter(|rule| !may_be_cleared || !still_takes_probes(rule, expected)),
            );
        }
        (!rules.is_empty()).then_some((rules, shortfall))
    })
}

/// Whether a rule whose traffic has stopped has gone on counting our probes, so that the loss is before it.
fn still_takes_probes(rule: &Arc<Rule>, expected: &Expected) -> bool {
    expected.records().get(rule).is_some_and(|record| {
        record.evidence() >= Evidence::Counter
            && Some(record.seen()) > record.counter().last_busy().map(|busy| busy + LEAST_READING)
            && !record.counter().is_stalled()
    })
}

/// The rules that used to take a junction's packets, and whose counters stopped as it fell short, at least `ago`.
fn stopped(
    junction: Junction,
    shortfalls: &[Shortfall],
    ago: Time,
    expected: &Expected,
    now: Time,
) -> Vec<Arc<Rule>> {
    let began = |shortfall: &Shortfall| now.saturating_sub(Time::from_secs_f64(shortfall.seconds));
    let Some((shortest, longest)) = shortfalls.first().zip(shortfalls.last()) else { return Vec::new() };
    let around = began(longest).saturating_sub(STOPPED_WITH_LOSS)..began(shortest) + STOPPED_WITH_LOSS;
    let has_stopped = |rule: &&Arc<Rule>| {
        let busy = expected.records().get(rule).and_then(|record| record.counter().last_busy());
        busy.is_some_and(|busy| around.contains(&busy) && busy + ago < now)
            && !expected.faults().is_open(&Subject::of(rule))
    };
    let table = junction.table().and_then(|table| expected.shadow().table(table));
    let rules = table.into_iter().flat_map(|table| table.iter()).filter(|rule| junction.is_taken_by(rule));
    rules.filter(has_stopped).take(SUSPECTS).cloned().collect()
}
