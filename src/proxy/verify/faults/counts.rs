//! Seeing how far a failed probe gets, by sending it alone between two read-backs.
//!
//! Routine probes keep clear of the rules that are counted meanwhile. Real traffic can only add to a counter, so one that
//! rises by too little was not reached.

use std::sync::Arc;

use super::observed::{Observation, observe};
use super::progress::Progress;
use crate::model::Rule;
use crate::proxy::marker::Token;
use crate::proxy::time::Time;
use crate::proxy::verify::env::Env;
use crate::proxy::verify::expected::Expected;
use crate::proxy::verify::notice::Symptom;
use crate::proxy::verify::outbox::Outbox;
use crate::proxy::verify::prober::{Measured, Prober};
use crate::proxy::verify::timing::{
    COUNTER_LAG, DIAGNOSIS_PATIENCE, DIAGNOSIS_READ_PATIENCE, QUIET_AFTER_STRAYS,
};

/// How a rule's counter rose, beside the number of probes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Count {
    Still,
    Short,
    Matching,
    /// Real traffic hides whether the probes got there.
    Busy,
}

impl Count {
    fn of(rise: u64, probes: u64) -> Count {
        match rise {
            0 => Count::Still,
            _ if 2 * rise < probes => Count::Short,
            _ if rise <= 3 * probes => Count::Matching,
            _ => Count::Busy,
        }
    }

    pub fn is_short(self) -> bool {
        matches!(self, Count::Still | Count::Short)
    }
}

#[derive(Default)]
pub struct Counts(Vec<(Arc<Rule>, Count)>);

impl FromIterator<(Arc<Rule>, Count)> for Counts {
    fn from_iter<I: IntoIterator<Item = (Arc<Rule>, Count)>>(counts: I) -> Self {
        Counts(counts.into_iter().collect())
    }
}

impl Counts {
    pub fn of(&self, rule: &Rule) -> Option<Count> {
        self.0.iter().find(|(counted, _)| counted.same_entry(rule)).map(|&(_, count)| count)
    }

    pub fn matching(&self) -> impl Iterator<Item = &Arc<Rule>> {
        self.0.iter().filter(|(_, count)| *count == Count::Matching).map(|(rule, _)| rule)
    }

    /// Whether some counter has shown the probes. Until one has, all may be merely late.
    pub fn are_prompt(&self) -> bool {
        self.matching().next().is_some()
    }
}

/// All but `Sending` wait for a read-back that begins after their time.
#[derive(Clone, Copy)]
enum Phase {
    /// The counters have to catch up with the probes that were sent so far.
    Before(Time),
    Sending(Token),
    /// With the number of probes.
    After(Time, u64),
    /// A rule that is not on the probe's way seems to have counted it. Real traffic would go on raising its counter.
    Quiet(Time),
    Passed,
}

pub struct Counting {
    phase: Phase,
    deadline: Time,
    /// Each rule with its counter at the last read-back that mattered.
    rules: Vec<(Arc<Rule>, Option<u64>)>,
    path: Vec<Arc<Rule>>,
    counts: Counts,
}

impl Counting {
    pub fn new(rules: &[Arc<Rule>], now: Time) -> Self {
        Counting {
            phase: Phase::Before(now + COUNTER_LAG),
            deadline: now + COUNTER_LAG + DIAGNOSIS_READ_PATIENCE,
            rules: rules.iter().map(|rule| (Arc::clone(rule), None)).collect(),
            path: Vec::new(),
            counts: Counts::default(),
        }
    }

    pub fn take_measured(&mut self, measured: Measured, now: Time) {
        if !matches!(self.phase, Phase::Sending(token) if token == measured.token) {
            return;
        }
        // A switch with a flow cache counts at once what is sent to `TABLE`.
        let after = if measured.prediction.skips_link { now } else { now + COUNTER_LAG };
        let failure =
            (!measured.is_void()).then(|| Observation::from(measured)).filter(|it| !it.has_passed());
        self.phase = failure.as_ref().map_or(Phase::Passed, |it| Phase::After(after, it.samples.into()));
        self.path = failure.map(|it| it.prediction.path).unwrap_or_default();
        self.deadline = after + DIAGNOSIS_READ_PATIENCE;
    }

    /// How far each counter has risen since this was last called.
    fn rises(&mut self, expected: &Expected) -> Vec<(Arc<Rule>, u64)> {
        let rise = |(rule, last): &mut (Arc<Rule>, Option<u64>)| {
            let packets = expected.records().get(rule).map(|record| record.counter().packets());
            let before = std::mem::replace(last, packets)?;
            Some((Arc::clone(rule), packets?.checked_sub(before)?))
        };
        self.rules.iter_mut().filter_map(rise).collect()
    }

    /// Goes as far as it can. `judged` is when the last read-back began. It gives no counts if the tables could not be
    /// read in time.
    pub fn tend(
        &mut self,
        symptom: &Symptom,
        judged: Time,
        expected: &Expected,
        prober: &mut Prober,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) -> Progress<Counts> {
        loop {
            let read_after = match self.phase {
                Phase::Before(after) | Phase::After(after, _) | Phase::Quiet(after) => Some(after),
                Phase::Sending(_) => None,
                Phase::Passed => return Progress::Dropped,
            };
            let is_read = read_after.is_some_and(|after| judged >= after);
            match self.phase {
                _ if !is_read && env.now < self.deadline => {
                    return Progress::Waiting { until: self.deadline, read_after };
                }
                Phase::Sending(token) => {
                    prober.cancel(token, out);
                    return Progress::Dropped;
                }
                Phase::Before(_) if is_read => {
                    self.rises(expected);
                    let Some(token) = observe(&symptom.probe, symptom, expected, prober, env, out) else {
                        return Progress::Dropped;
                    };
                    (self.phase, self.deadline) = (Phase::Sending(token), env.now + DIAGNOSIS_PATIENCE);
                }
                Phase::After(_, probes) if is_read => {
                    let rises = self.rises(expected).into_iter();
                    self.counts = rises.map(|(rule, rise)| (rule, Count::of(rise, probes))).collect();
                    if self.counts.matching().all(|rule| self.path.contains(rule)) {
                        return Progress::Done(std::mem::take(&mut self.counts));
                    }
                    let after = env.now + QUIET_AFTER_STRAYS;
                    (self.phase, self.deadline) = (Phase::Quiet(after), after + DIAGNOSIS_READ_PATIENCE);
                }
                Phase::Quiet(_) if is_read => {
                    let rises = self.rises(expected);
                    let is_busy = |rule: &Arc<Rule>| rises.iter().any(|(it, rise)| it == rule && *rise > 0);
                    let revised = self.counts.0.drain(..).map(|(rule, count)| {
                        let count =
                            if count == Count::Matching && is_busy(&rule) { Count::Busy } else { count };
                        (rule, count)
                    });
                    return Progress::Done(revised.collect());
                }
                _ => return Progress::Done(Counts::default()),
            }
        }
    }
}
