//! Finding out with weighings where packets are lost, and making sure of it.
//!
//! | From | When | To |
//! |---|---|---|
//! | `Searching` | A suspect's probe stops short | `Checking` |
//! | `Searching` | No probe is left | nothing found |
//! | `Checking` | It has stopped at one place often enough, and the counter there is known to be running | a culprit |
//! | `Checking` | It gets further twice, or the port does not send what it is given directly | nothing found |
//!
//! A counter may stand still only because the switch has stopped fetching it. So a port must count frames that are sent
//! straight out of it, and a rule's counter must stand still while another's rises.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use super::junction::Junction;
use super::ports::PortRise;
use super::scale::{Scale, predict_weighing};
use super::weighing::{Culprit, Weighing, culprit};
use crate::model::{PortNo, Rule};
use crate::proxy::ids::QueryId;
use crate::proxy::subject::Packed;
use crate::proxy::time::Time;
use crate::proxy::verify::env::Env;
use crate::proxy::verify::expected::{Expected, Leave};
use crate::proxy::verify::outbox::Outbox;
use crate::proxy::verify::plans::Plans;
use crate::proxy::verify::prober::{Measured, Prober};
use crate::proxy::verify::readback::Listing;
use crate::proxy::verify::timing::{self, LEAST_WEIGHT};

/// A probe to weigh, the rule that it is for, and whether it may leave by an edge port.
type Errand = (Arc<Rule>, Packed, bool);

struct Check {
    failed: Weighing,
    may_leave: bool,
    /// How often it has been weighed, and how often it stopped there and did not.
    weighings: u8,
    failures: u8,
    passes: u8,
    /// Whether its port is to be weighed next.
    owes_port: bool,
    /// Whether another rule's counter has risen while the one at the stop stood still.
    is_witnessed: bool,
    rests_until: Time,
}

enum Phase {
    Searching,
    Checking(Box<Check>),
}

pub enum Progress {
    Waiting,
    NothingFound,
    Found(Culprit, Weighing),
}

pub struct Inquest {
    /// Where real packets are being lost. There is none if it is about counter probes that went uncounted.
    junction: Option<Junction>,
    phase: Phase,
    began: Time,
    /// The suspects that need a tracer, each with its query once the planner has been asked.
    queries: Vec<(Option<QueryId>, Arc<Rule>)>,
    errands: VecDeque<Errand>,
    scale: Option<(Scale, bool)>,
    weighed: Vec<Weighing>,
    /// The edge ports that its tracers have left by.
    traced_ports: BTreeSet<PortNo>,
}

impl Inquest {
    /// Unless it `may_trace`, it uses only planned probes, and none leaves by an edge port.
    pub fn new(
        junction: Option<Junction>,
        suspects: Vec<Arc<Rule>>,
        may_trace: bool,
        plans: &Plans,
        expected: &Expected,
        env: &Env<'_>,
    ) -> Inquest {
        let (queries, errands, scale, weighed, traced_ports) = Default::default();
        let mut inquest = Inquest {
            junction,
            phase: Phase::Searching,
            began: env.now,
            queries,
            errands,
            scale,
            weighed,
            traced_ports,
        };
        for rule in suspects {
            // A planned probe stays inside the switch, so it cannot show an output to a host.
            let has_errand = inquest.exit().is_none() && inquest.add_planned(&rule, plans, expected, env);
            if !has_errand && may_trace {
                inquest.queries.push((None, rule));
            }
        }
        inquest
    }

    fn exit(&self) -> Option<PortNo> {
        if let Some(Junction::Exit(port)) = self.junction { Some(port) } else { None }
    }

    pub fn ask_planner(&mut self, out: &mut Outbox<'_>) {
        let exit = self.exit();
        for (query, rule) in &mut self.queries {
            query.get_or_insert_with(|| out.ask_for_tracer(Arc::clone(rule), exit));
        }
    }

    fn add_planned(&mut self, rule: &Arc<Rule>, plans: &Plans, expected: &Expected, env: &Env<'_>) -> bool {
        let mut probes = plans.hitting(rule);
        let probe = probes.find(|probe| predict_weighing(rule, probe, false, expected, env).is_some());
        self.errands.extend(probe.map(|probe| (Arc::clone(rule), probe.clone(), false)));
        probe.is_some()
    }

    pub fn junction(&self) -> Option<Junction> {
        self.junction
    }

    pub fn traced_ports(&self) -> &BTreeSet<PortNo> {
        &self.traced_ports
    }

    /// Until when it wants no routine probes. It does want them while it lacks only a counter that rises.
    pub fn quiet_until(&self) -> Option<Time> {
        let lacks_witness = matches!(&self.phase, Phase::Checking(check) if check.failures >= timing::FAILED_WEIGHINGS && !check.is_witnessed);
        (!lacks_witness).then(|| self.began + timing::INQUEST_QUIET)
    }

    pub fn deadline(&self) -> Time {
        self.began + timing::INQUEST_PATIENCE
    }

    pub fn take_answer(&mut self, query: QueryId, probe: Option<&Packed>) {
        if let Some(at) = self.queries.iter().position(|&(asked, _)| asked == Some(query)) {
            let (_, rule) = self.queries.remove(at);
            self.errands.extend(probe.map(|probe| (rule, probe.clone(), true)));
        }
    }

    pub fn take_measured(&mut self, measured: &Measured, env: &Env<'_>) {
        self.scale.iter_mut().for_each(|(scale, _)| scale.take_measured(measured, env));
    }

    /// The time after which it wants a read-back to begin, if it is waiting for one.
    pub fn wants_read(&self, now: Time) -> Option<Time> {
        match (&self.scale, &self.phase) {
            (Some((scale, _)), _) => scale.counted_by(),
            (None, _) if !self.errands.is_empty() => Some(now),
            (None, Phase::Checking(check)) => Some(check.rests_until),
            (None, Phase::Searching) => self.queries.is_empty().then_some(now),
        }
    }

    /// Takes a read-back of everything, and starts the next weighing from it.
    #[expect(clippy::too_many_arguments, reason = "it names each part that it borrows")]
    pub fn take_listing(
        &mut self,
        listing: &Listing,
        ports: Option<&BTreeMap<PortNo, PortRise>>,
        plans: &Plans,
        expected: &mut Expected,
        prober: &mut Prober,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) -> Progress {
        if let Phase::Checking(check) = &mut self.phase {
            check.look_for_witness(listing, expected, env.now);
        }
        if let Some((mut scale, may_leave)) = self.scale.take() {
            if !scale.add(listing, ports) {
                self.scale = Some((scale, may_leave));
                return Progress::Waiting;
            }
            let is_of_port = scale.is_of_port();
            let weighing = scale.finish(out);
            let left_by = weighing.as_ref().filter(|it| !is_of_port && it.stop().is_none());
            self.traced_ports.extend(left_by.and_then(|it| it.exit).map(|(port, _)| port));
            let ending = weighing.and_then(|weighing| match is_of_port {
                true => weighing.stop().map(|_| Progress::NothingFound),
                false => self.take_weighing(weighing, may_leave, plans, expected, env),
            });
            if let Some(ending) = ending {
                return ending;
            }
        }
        self.start_weighing(expected, prober, env, out)
    }

    fn take_weighing(
        &mut self,
        weighing: Weighing,
        may_leave: bool,
        plans: &Plans,
        expected: &Expected,
        env: &Env<'_>,
    ) -> Option<Progress> {
        match (&mut self.phase, weighing.stop()) {
            (Phase::Searching, Some(stop)) => {
                // The two rules at the stop are weighed with their own probes, which tells them apart.
                self.errands.clear();
                self.queries.clear();
                for (rule, _) in weighing.path.iter().take(stop + 1).skip(stop.saturating_sub(1)) {
                    if (1..weighing.path.len()).contains(&stop) {
                        self.add_planned(rule, plans, expected, env);
                    }
                }
                self.errands.retain(|(_, probe, _)| *probe != weighing.probe);
                self.phase = Phase::Checking(Box::new(Check::new(weighing, may_leave, env.now)));
            }
            (Phase::Checking(check), _) if weighing.probe == check.failed.probe => {
                if check.take(&weighing, env.now)? && check.may_trust_counter(expected, env) {
                    let culprit = culprit(&check.failed, &self.weighed);
                    return Some(culprit.map_or(Progress::NothingFound, |it| Progress::Found(it, weighing)));
                }
                return Some(Progress::NothingFound);
            }
            _ => self.weighed.push(weighing),
        }
        None
    }

    fn start_weighing(
        &mut self,
        expected: &mut Expected,
        prober: &mut Prober,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) -> Progress {
        if let Phase::Checking(check) = &self.phase {
            // The loss is why real traffic no longer comes to these, and the probes will not either.
            let unreached = check.failed.path.iter().skip(check.failed.stop().unwrap_or(usize::MAX));
            let until = env.now + timing::AFTER_A_FAILED_PROBE;
            unreached
                .for_each(|(rule, _)| expected.records_mut().allow_probes(rule, Leave::Unreached(until)));
        }
        let mut start = |(rule, probe, may_leave): Errand, out: &mut Outbox<'_>| {
            let predicted = predict_weighing(&rule, &probe, may_leave, expected, env)?;
            Some((Scale::of_probe(rule, predicted, expected, prober, env, out), may_leave))
        };
        self.scale = std::iter::from_fn(|| self.errands.pop_front()).find_map(|errand| start(errand, out));
        match &mut self.phase {
            _ if self.scale.is_some() => {}
            Phase::Searching if self.queries.is_empty() => return Progress::NothingFound,
            Phase::Searching => {}
            Phase::Checking(check) => {
                if let Some((port, _)) = check.failed.exit.filter(|_| std::mem::take(&mut check.owes_port)) {
                    self.scale = Some((Scale::of_port(&check.failed, port, env, out), false));
                } else if env.now >= check.rests_until {
                    let Weighing { rule, probe, .. } = check.failed.clone();
                    self.scale = start((rule, probe, check.may_leave), out);
                    check.weighings += 1;
                    if self.scale.is_none() || check.weighings > timing::MOST_WEIGHINGS {
                        return Progress::NothingFound;
                    }
                }
            }
        }
        Progress::Waiting
    }
}

impl Check {
    fn new(failed: Weighing, may_leave: bool, now: Time) -> Check {
        let rests_until = now + timing::WEIGHING_PAUSE;
        Check {
            failed,
            may_leave,
            weighings: 1,
            failures: 1,
            passes: 0,
            owes_port: true,
            is_witnessed: false,
            rests_until,
        }
    }

    fn stop_rule(&self) -> Option<&Arc<Rule>> {
        self.failed.path.get(self.failed.stop()?).map(|(rule, _)| rule)
    }

    fn look_for_witness(&mut self, listing: &Listing, expected: &Expected, now: Time) {
        let Some(still) = self.stop_rule() else { return };
        let has_jumped =
            listing.counted.iter().any(|(rule, rise)| rule.same_entry(still) && rise.all >= LEAST_WEIGHT);
        // What goes to the controller may be counted in software, and a new rule's first reading is always a rise.
        let is_witness = |rule: &Arc<Rule>| {
            !rule.instructions.outputs_to(PortNo::CONTROLLER)
                && expected.records().get(rule).is_some_and(|record| !record.is_young(now))
        };
        self.is_witnessed =
            !has_jumped && (self.is_witnessed || listing.counted.iter().any(|(rule, _)| is_witness(rule)));
    }

    /// Takes another weighing of the probe. Returns whether it surely stops there, once that is settled.
    fn take(&mut self, weighing: &Weighing, now: Time) -> Option<bool> {
        self.rests_until = now + timing::WEIGHING_PAUSE;
        if weighing.stop() != self.failed.stop() {
            // Once may be other traffic, which Open vSwitch counts in lots.
            self.passes += 1;
            return (self.passes > 1).then_some(false);
        }
        (self.failures, self.owes_port) = (self.failures + 1, true);
        let is_sure =
            self.failures >= timing::FAILED_WEIGHINGS && (self.is_witnessed || self.failed.exit.is_some());
        is_sure.then_some(true)
    }

    /// Hardware may not count what comes from the controller at all, so a rule's counter must have shown a probe before.
    fn may_trust_counter(&self, expected: &Expected, env: &Env<'_>) -> bool {
        let record = self.stop_rule().and_then(|rule| expected.records().get(rule));
        env.abilities.has_flow_cache()
            || self.failed.exit.is_some()
            || self.failed.stop() != Some(0)
            || record.is_some_and(|record| record.counter().has_counted_probes())
    }
}
