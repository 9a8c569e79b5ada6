//! Gathering the evidence to blame one rule for a probe that surely fails.
//!
//! A probe passes several rules, and one lost rule fails many probes. So a failure is only a symptom. The tables
//! are read first, since what the switch admits to is the best explanation. If that leaves the symptom
//! unexplained, more probes are sent: those of the rules on its way and beneath them, and for each of those
//! rules, ones that keep clear of each of the others. `blame` then weighs the results.

use std::sync::Arc;

use rustc_hash::FxHashSet;

use super::blame::{Case, failing};
use super::counts::{Counting, Counts};
use super::narrow::{self, Narrowing};
use super::observed::{Observation, Observed, observe};
use super::partial::{self, Taker};
use super::progress::Progress;
use super::vigil::Vigil;
use super::whole::beneath;
use crate::model::{Change, Header, Rule};
use crate::probe::{Query, cut_short};
use crate::proxy::ids::QueryId;
use crate::proxy::marker::Token;
use crate::proxy::subject::Packed;
use crate::proxy::time::Time;
use crate::proxy::verify::env::Env;
use crate::proxy::verify::expected::Expected;
use crate::proxy::verify::notice::Symptom;
use crate::proxy::verify::outbox::Outbox;
use crate::proxy::verify::plans::Plans;
use crate::proxy::verify::predict::{Aim, Obstacle, Prediction, passage, passage_without, predict};
use crate::proxy::verify::prober::{Measured, Prober};
use crate::proxy::verify::timing::{DIAGNOSIS_PATIENCE, DIAGNOSIS_READ_PATIENCE, LINK_POLL};

/// The most queries in one diagnosis.
const QUERIES: usize = 128;
/// The most measurements that are made again because they came to nothing.
const RETRIES: usize = 16;
/// The most rounds of probes that test the parts which seem to fail.
const CROSS_CHECKS: usize = 2;
/// How many other ingress ports a symptom's probe is sent from, and how many are tried to find those.
const OTHER_PORTS: usize = 3;
const PORTS_TRIED: usize = 64;
/// How many planned probes are sent to show that a rule passes packets to its next table, and how many are tried on
/// each side of the next rule to find those. Several rules there may be lost together.
const WITNESSES: usize = 8;
const NEIGHBOURS: usize = 16;

/// | From | When | To |
/// |---|---|---|
/// | `Reading` | A listing has been judged, and the symptom's rule and probe still stand | `Probing` |
/// | `Probing` | Every query and measurement is back, cross-checks included, and the symptom's probe still fails | `Rereading` |
/// | `Rereading` | Another listing has been judged, the symptom's probe has failed once more, and any counting is over | blame |
///
/// Each also ends at a deadline. Where the symptom has gone, the diagnosis is dropped.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// Waiting for a read-back that began after this time.
    Reading(Time),
    Probing,
    Rereading(Time),
}

pub struct Diagnosis {
    symptom: Symptom,
    phase: Phase,
    deadline: Time,
    queries: FxHashSet<QueryId>,
    /// The probes that have yet to be sent, and all that have been offered.
    to_send: Vec<Packed>,
    offered: FxHashSet<Packed>,
    measurements: FxHashSet<Token>,
    retries: usize,
    observations: Vec<Observation>,
    vigil: Vigil,
    counting: Option<Counting>,
    counts: Option<Counts>,
    narrowing: Option<Narrowing>,
    /// How many of the observations have been followed up.
    followed: usize,
    /// The rules that may be taking the symptom's probe.
    takers: Vec<Taker>,
    /// How many more times the parts that seem to fail may be put to the test.
    cross_checks: usize,
}

impl Diagnosis {
    pub fn new(symptom: Symptom, now: Time) -> Self {
        let (phase, deadline) = (Phase::Reading(symptom.at), now.max(symptom.at) + DIAGNOSIS_READ_PATIENCE);
        let (queries, to_send, offered, measurements, observations, counting, counts) = Default::default();
        Diagnosis {
            symptom,
            phase,
            deadline,
            queries,
            to_send,
            offered,
            measurements,
            retries: 0,
            observations,
            vigil: Vigil::default(),
            counting,
            counts,
            narrowing: None,
            followed: 0,
            takers: Vec::new(),
            cross_checks: CROSS_CHECKS,
        }
    }

    /// Goes on with a complete case, for which the counters of some rules are needed.
    pub fn counting(case: Case, rules: &[Arc<Rule>], now: Time) -> Self {
        let Case { symptom, observations, takers, .. } = case;
        let (phase, counting) = (Phase::Rereading(Time::ZERO), Some(Counting::new(rules, now)));
        Diagnosis { phase, observations, takers, counting, ..Diagnosis::new(symptom, now) }
    }

    fn offer(&mut self, probe: &Packed) {
        if self.offered.insert(probe.clone()) {
            self.to_send.push(probe.clone());
        }
    }

    pub fn take_answer(&mut self, query: QueryId, probe: Option<&Packed>) {
        if self.queries.remove(&query) {
            probe.into_iter().for_each(|probe| self.offer(probe));
        }
    }

    pub fn take_measured(&mut self, measured: Measured, now: Time) {
        if let Some(counting) = &mut self.counting {
            return counting.take_measured(measured, now);
        } else if self.vigil.take(&measured, &mut self.symptom) || !self.measurements.remove(&measured.token)
        {
            return;
        } else if measured.strays_late
            && Packed::new(&measured.prediction.header) == self.symptom.probe
            && self.retries == 0
        {
            // The fault may have begun, or begun again, only after other probes had passed. So all are sent afresh.
            (self.retries, self.followed) = (1, 0);
            self.observations.clear();
            self.measurements.clear();
            return self.to_send = self.offered.iter().cloned().collect();
        } else if !measured.is_void() {
            return self.observations.push(measured.into());
        }
        // With one observation short, a second lost rule can pass for a wrong action of the first.
        if self.retries < RETRIES {
            self.retries += 1;
            self.to_send.push(Packed::new(&measured.prediction.header));
        }
    }

    /// Goes as far as it can. Every difference that the switch listed at the time `judged` has been dealt with.
    pub fn tend(
        &mut self,
        judged: Time,
        plans: &Plans,
        expected: &Expected,
        prober: &mut Prober,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) -> Progress<Case> {
        if let Some(counting) = &mut self.counting {
            self.counts = match counting.tend(&self.symptom, judged, expected, prober, env, out) {
                Progress::Waiting { until, read_after } => return Progress::Waiting { until, read_after },
                Progress::Dropped => return Progress::Dropped,
                Progress::Done(counts) => Some(counts),
            };
            (self.counting, self.deadline) = (None, env.now + DIAGNOSIS_READ_PATIENCE);
        }
        loop {
            let has_more = self.phase == Phase::Probing && self.follow_up(plans, expected, env, out);
            for probe in std::mem::take(&mut self.to_send) {
                // Without it, the wrong rule could be blamed, so it waits for a link that is being checked.
                if env.links.is_settling_near(env.dpid, env.now)
                    && predict(&probe.header(), &Aim::Diagnose, expected, env).err() == Some(Obstacle::Later)
                {
                    self.to_send.push(probe);
                    continue;
                }
                self.measurements.extend(observe(&probe, &self.symptom, expected, prober, env, out));
            }
            if self.phase == Phase::Probing {
                self.vigil.keep(&self.symptom, expected, prober, env, out);
            }
            let (is_ready, read_after) = match self.phase {
                _ if self.vigil.has_passed() => {
                    return Progress::Dropped;
                }
                Phase::Rereading(after) if judged >= after => (self.vigil.is_idle(), None),
                Phase::Reading(after) | Phase::Rereading(after) => (judged >= after, Some(after)),
                Phase::Probing if has_more && env.now < self.deadline => {
                    return Progress::Waiting { until: env.now, read_after: None };
                }
                Phase::Probing => {
                    (self.queries.is_empty() && self.measurements.is_empty() && self.to_send.is_empty(), None)
                }
            };
            if !is_ready && env.now < self.deadline {
                let until = if self.to_send.is_empty() { self.deadline } else { env.now + LINK_POLL };
                return Progress::Waiting { until, read_after };
            }
            match self.phase {
                Phase::Reading(_) => {
                    let rule_stands =
                        self.symptom.rule.as_ref().is_none_or(|rule| expected.rules().get(rule).is_some());
                    let prediction =
                        predict(&self.symptom.probe.header(), &Aim::Diagnose, expected, env).ok();
                    let Some(prediction) = prediction.filter(|_| rule_stands) else {
                        return Progress::Dropped;
                    };
                    (self.phase, self.deadline) = (Phase::Probing, env.now + DIAGNOSIS_PATIENCE);
                    self.narrowing = Some(Narrowing::new(&prediction, expected, env));
                    self.choose_probes(&prediction, plans, expected, env, out);
                    self.vigil.try_link(&self.symptom, prediction, prober, out);
                }
                Phase::Probing => {
                    self.to_send.clear();
                    self.measurements.drain().for_each(|token| prober.cancel(token, out));
                    let Some(main) = failing(&self.symptom, &self.observations, expected, env) else {
                        return Progress::Dropped;
                    };
                    if env.now < self.deadline && self.cross_check(main, expected, env, out) {
                        continue;
                    }
                    if !self.vigil.look_last(&self.symptom, expected, prober, env, out) {
                        return Progress::Dropped;
                    }
                    (self.phase, self.deadline) =
                        (Phase::Rereading(env.now), env.now + DIAGNOSIS_READ_PATIENCE);
                }
                // An observation counts only if its probe could be sent again, which it cannot while its link is checked.
                Phase::Rereading(_)
                    if env.now < self.deadline && env.links.is_settling_near(env.dpid, env.now) =>
                {
                    return Progress::Waiting { until: env.now + LINK_POLL, read_after: None };
                }
                Phase::Rereading(_) => {
                    return Progress::Done(Case {
                        symptom: self.symptom.clone(),
                        observations: std::mem::take(&mut self.observations),
                        takers: std::mem::take(&mut self.takers),
                        counts: self.counts.take(),
                    });
                }
            }
        }
    }

    /// Asks for probes that tell whose part it is that fails, and returns whether there are any.
    fn cross_check(&mut self, main: usize, expected: &Expected, env: &Env<'_>, out: &mut Outbox<'_>) -> bool {
        let Some(left) = self.cross_checks.checked_sub(1) else { return false };
        self.cross_checks = left;
        let queries = partial::cross_checks(&Observed::new(&self.observations, main, expected, env));
        self.queries
            .extend(queries.into_iter().take(QUERIES).map(|(query, among)| out.ask_among(query, among)));
        !self.queries.is_empty()
    }

    /// Offers the probes that the observations so far call for, and returns whether there are more for another turn.
    fn follow_up(&mut self, plans: &Plans, expected: &Expected, env: &Env<'_>, out: &mut Outbox<'_>) -> bool {
        let Some(mut narrowing) = self.narrowing.take() else { return false };
        for at in std::mem::replace(&mut self.followed, self.observations.len())..self.followed {
            let observation = &self.observations[at];
            narrowing.take(observation, expected, env);
            if !observation.has_passed() && Packed::new(&observation.prediction.header) == self.symptom.probe
            {
                self.vigil.begin(observation);
                self.try_takers(at, plans, expected, env, out);
            }
        }
        while narrowing.has_work() {
            narrowing.step(expected, env).into_iter().for_each(|variant| self.offer(&variant));
            if env.effort.is_spent() {
                break;
            }
        }
        self.narrowing.insert(narrowing).has_work()
    }

    /// Finds the takers of the symptom's probe, whose observation is `at`. Asks for probes that tell each from the
    /// others, and from a fault in a rule on its way.
    fn try_takers(
        &mut self,
        at: usize,
        plans: &Plans,
        expected: &Expected,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) {
        let failed = &self.observations[at];
        let takers = Taker::all(failed, expected, env);
        let (path, may_refresh) = (&failed.prediction.path, failed.prediction.idle_rule());
        let mut ask = |change: Change, avoid: Vec<Arc<Rule>>| {
            let query = Query { alternative: vec![change], avoid, may_refresh: may_refresh.cloned() };
            self.queries.insert(out.ask(query, None));
        };
        for taker in &takers {
            let others = takers.iter().filter(|other| other.flipped != taker.flipped);
            let others: Vec<_> = others.map(|other| Arc::clone(&other.flipped)).collect();
            if !others.is_empty() {
                ask(taker.change(), others);
            }
            for rule in path {
                ask(taker.change(), vec![Arc::clone(rule)]);
                if rule.table == taker.rule.table {
                    ask(Change::removed(Arc::clone(rule)), vec![Arc::clone(&taker.flipped)]);
                }
            }
        }
        takers.iter().filter_map(|taker| plans.probe(&taker.rule)).for_each(|probe| self.offer(probe));
        self.takers = takers;
    }

    /// Offers the probes that are at hand, and asks the planner for the rest. `failed` is the symptom's prediction.
    fn choose_probes(
        &mut self,
        failed: &Prediction,
        plans: &Plans,
        expected: &Expected,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) {
        let header = &failed.header;
        self.offer(&Packed::new(header));
        // A rule that wrongly outputs to the port that the probe came in by looks just like one that is missing.
        let mut ports: Vec<_> =
            expected.surroundings().ports.iter().filter(|&(&number, _)| number != header.in_port()).collect();
        ports.sort_by_key(|(_, port)| !port.inject);
        let elsewhere =
            ports.into_iter().take(PORTS_TRIED).map(|(&number, _)| header.clone().arriving_on(number));
        let goes_the_same_way = |other: &Header| {
            predict(other, &Aim::Diagnose, expected, env).is_ok_and(|other| other.path == failed.path)
        };
        elsewhere
            .filter(goes_the_same_way)
            .take(OTHER_PORTS)
            .for_each(|other| self.offer(&Packed::new(&other)));

        let mut queries = Vec::new();
        let idle = failed.idle_rule();
        let mut ask = |change: Change, avoid: &Arc<Rule>| {
            queries.push(Query {
                alternative: vec![change],
                avoid: vec![Arc::clone(avoid)],
                may_refresh: idle.cloned(),
            });
        };
        for rule in &failed.path {
            let (lower, without) =
                (beneath(rule, failed, expected), passage_without(header, rule, expected, env).path);
            let involved = [rule].into_iter().chain(&lower).chain(&without);
            involved.filter_map(|rule| plans.probe(rule)).for_each(|probe| self.offer(probe));
            for other in failed.path.iter().filter(|other| !other.same_entry(rule)).chain(&lower) {
                ask(Change::removed(Arc::clone(rule)), other);
            }
            if let Some(cut) = cut_short(rule).filter(|_| failed.path.len() > 1) {
                let next = failed.path.iter().find(|other| other.table > rule.table);
                let nearby = next.into_iter().flat_map(|next| plans.near(next, NEIGHBOURS));
                let view = |probe: &Packed, changes: &[Change]| {
                    passage(&probe.header(), changes, expected, env).view
                };
                let gets_past = |probe: &&Packed| {
                    view(probe, &[]) != view(probe, std::slice::from_ref(&cut))
                        && predict(&probe.header(), &Aim::Diagnose, expected, env).is_ok()
                };
                let at_hand = plans.hitting(rule).chain(nearby).chain(plans.all_idle().take(2 * NEIGHBOURS));
                at_hand.filter(gets_past).take(WITNESSES).for_each(|probe| self.offer(probe));
                failed
                    .path
                    .iter()
                    .filter(|other| !other.same_entry(rule))
                    .for_each(|other| ask(cut.clone(), other));
            }
            // Had a lower rule taken this one's priority, it would also take the packets of those between.
            for other in &lower {
                let raised = Rule { priority: rule.priority, ..Rule::clone(other) };
                if expected.rules().get(&raised).is_none() {
                    ask(Change::added(Arc::new(raised)), rule);
                }
            }
        }
        self.queries.extend(queries.into_iter().take(QUERIES).map(|query| out.ask(query, None)));
        self.queries
            .extend(narrow::detours(failed).take(QUERIES).map(|(query, among)| out.ask_among(query, among)));
    }
}
