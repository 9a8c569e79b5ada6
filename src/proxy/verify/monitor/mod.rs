//! Steady monitoring: probing every rule in turn, and turning each result into evidence or a symptom.

mod busy;
mod covering;
mod stale;

use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::env::Env;
use super::expected::{Expected, Leave, Reason};
use super::notice::{Notice, Suspects, Symptom};
use super::outbox::Outbox;
use super::plans::{Plans, Shows, Sweep};
use super::predict::{Aim, Obstacle, Prediction, predict};
use super::prober::{self, Measured, Mode, Prober, Urgency};
use super::readback::Listing;
use super::timing::{self, SIDE_SHARES, TICK};
use crate::model::{Header, Rule, RuleKey};
use crate::probe::{Entry, NoProbe, Order, Proof};
use crate::proxy::bucket::Bucket;
use crate::proxy::event::Evidence;
use crate::proxy::planner::{Drawn, Planned};
use crate::proxy::settings::Rounds;
use crate::proxy::subject::{Packed, Subject};
use crate::proxy::time::{Time, earliest};
use crate::proxy::updating::Restraint;
use busy::BusyRules;
use covering::Covering;
use stale::{Reviewed, StaleFlows};

/// The most rules that are passed over before other work gets a look in.
const SKIPS: usize = 32;
/// The sweeps wait while this many measurements are under way.
const MEASUREMENTS: usize = 4096;
/// A failed probe is not followed up while its rule has this many under way.
const MEASUREMENTS_A_RULE: u8 = 8;

/// What to do about the probe that a sweep has come to.
enum Choice {
    Send(Aim, Box<Prediction>, Mode),
    Skip,
    WaitUntil(Time),
}

#[derive(Default)]
pub struct Monitor {
    plans: Plans,
    /// The turns that the side sweep is owed.
    side_credit: f64,
    /// Whether the last routine probe was a sweep's, and not a round of a longer measurement.
    swept_last: bool,
    rests_until: Time,
    /// Until when the sweeps wait for an inquest.
    held_until: Time,
    /// Since when the next probe has waited for room in a PacketIn meter.
    waiting_since: Option<Time>,
    /// Paces the probes that pass a rule's meter.
    metered: Bucket,
    /// Whether a read-back is about to begin, or under way.
    is_read_near: bool,
    stale: StaleFlows,
    covering: Covering,
    busy: BusyRules,
    /// Whether the last measurement was for one of those, which take turns with the sweeps.
    was_busy_last: bool,
    /// How many measurements each rule has under way.
    under_way: FxHashMap<RuleKey, u8>,
}

impl Monitor {
    pub fn plans(&self) -> &Plans {
        &self.plans
    }

    pub fn forget(&mut self, rule: &RuleKey) {
        self.plans.forget(rule);
    }

    pub fn set_read_near(&mut self, is_near: bool) {
        self.is_read_near = is_near;
    }

    pub fn hold_sweeps(&mut self, until: Option<Time>) {
        self.held_until = until.unwrap_or_default();
    }

    pub fn take_plan(&mut self, plan: Planned, expected: &mut Expected) {
        let records = expected.records_mut();
        let Some(key) = records.get(&plan.rule).map(|record| RuleKey::of(record.rule())) else { return };
        let waits = (key.idle_timeout != 0).then_some(NoProbe::IdleTimeout);
        records.set_reason(&key.0, plan.probe.as_ref().err().cloned().or(waits).map(Reason::Planner));
        if plan.probe.is_err() {
            records.discredit(&key.0, Evidence::Counter);
        }
        self.plans.set(&key, plan);
    }

    /// Takes a read-back of all rules, from a switch whose counters are at most `lag` late if that is known. Returns when
    /// the next is needed, if it is by some time.
    pub fn take_listing(
        &mut self,
        listing: &Listing,
        lag: Option<Time>,
        expected: &mut Expected,
        env: &Env<'_>,
    ) -> Option<Time> {
        self.busy.take_listing(listing, lag, env.abilities.has_flow_cache(), expected.records_mut())
    }

    /// The cover that the planner is to draw now, if any, and when the next is due. Each rule's own probe comes first.
    pub fn next_order(&mut self, expected: &Expected, env: &Env<'_>) -> (Option<Order>, Option<Time>) {
        let is_wanted = env.settings.probes.cover && !env.settings.observe_only;
        if !is_wanted || !self.plans.has_swept() || expected.records().len() == 0 {
            return (None, None);
        }
        let order = self.covering.next_order(&self.plans, expected, env);
        (order, self.covering.order_due().map(timing::on_tick))
    }

    pub fn take_drawn(&mut self, drawn: Option<Drawn>, spent: u64, expected: &mut Expected, env: &Env<'_>) {
        self.covering.take_drawn(drawn, spent, expected, env);
    }

    fn sweeps_due(&self, env: &Env<'_>) -> Option<Time> {
        earliest([Sweep::Main, Sweep::Side].map(|sweep| self.plans.due(sweep, env.settings.probes.min_sweep)))
    }

    fn due(&self, env: &Env<'_>) -> Option<Time> {
        earliest([self.sweeps_due(env), self.busy.due(env.now), self.covering.probe_due()])
            .map(|due| due.max(self.rests_until).max(self.held_until))
    }

    /// Sends the routine probes that the rate allows, and returns when there are more. The sweeps take turns with
    /// the measurements that are under way, so that neither starves the other.
    pub fn tend(
        &mut self,
        suspects: &Suspects,
        expected: &mut Expected,
        prober: &mut Prober,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) -> Option<Time> {
        loop {
            let (due, has_queued) = (self.due(env), prober.has_queued(Urgency::Routine));
            let is_due = due.is_some_and(|due| due <= env.now);
            if !is_due && !has_queued {
                return due.map(timing::on_tick);
            }
            let ready = prober.ready_at(Urgency::Routine, expected, env);
            if ready > env.now {
                self.rests_until = self.rests_until.max(prober.next_batch(env).unwrap_or_default());
                let next = if has_queued { Some(ready) } else { self.due(env).map(|due| due.max(ready)) };
                return next.map(timing::on_tick);
            }
            self.swept_last = is_due && !(has_queued && self.swept_last);
            if !self.swept_last {
                prober.send_next(Urgency::Routine, expected, env, out);
            } else if self.start_next(suspects, expected, prober, env, out) {
                // It goes at once, so that a sweep never builds a queue.
                prober.send_newest(Urgency::Routine, expected, env, out);
            }
            if env.effort.is_overspent() {
                return Some(env.now);
            }
        }
    }

    /// Starts the sweeps' next measurement, and returns whether there was one to start.
    fn start_next(
        &mut self,
        suspects: &Suspects,
        expected: &mut Expected,
        prober: &mut Prober,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) -> bool {
        let tries = if prober.under_way() < MEASUREMENTS { SKIPS } else { 0 };
        for _ in 0..tries {
            if let Some((aim, packet)) = self.covering.peek(env.now)
                && self.start_covering((aim, packet), suspects, expected, prober, env, out)
            {
                return true;
            }
            let are_sweeps_due = self.sweeps_due(env).is_some_and(|due| due <= env.now);
            let next = match self.busy.peek(env.now).filter(|_| !are_sweeps_due || !self.was_busy_last) {
                Some(key) => Some((None, key.clone(), self.plans.idle(key).cloned())),
                None => self.next_in_sweep(env).map(|(sweep, key, probe)| (Some(sweep), key, Some(probe))),
            };
            let Some((sweep, key, probe)) = next else {
                if env.effort.is_spent() {
                    self.rests_until = env.now + timing::SWEEP_YIELD;
                }
                return false;
            };
            let choice =
                probe.map_or(Choice::Skip, |probe| self.choose(&key, probe, suspects, expected, env, out));
            let is_started = match choice {
                Choice::WaitUntil(until) => {
                    self.rests_until = until;
                    return false;
                }
                Choice::Skip => false,
                Choice::Send(aim, prediction, mode) => {
                    *self.under_way.entry(key.clone()).or_default() += 1;
                    prober.start(aim, *prediction, mode, Urgency::Routine, out);
                    true
                }
            };
            self.was_busy_last = sweep.is_none();
            match sweep {
                Some(sweep) => self.pass_in_sweep(sweep, key, prober),
                None => self.busy.pass(),
            }
            if is_started {
                return true;
            } else if env.effort.is_spent() {
                self.rests_until = env.now + timing::SWEEP_YIELD;
                return false;
            }
        }
        self.rests_until = env.now + TICK;
        false
    }

    /// Starts to measure a packet of a rule's cover, if it may go now. Those that pass a rule's meter never do, since
    /// the few probes that it can spare are the sweep's.
    fn start_covering(
        &mut self,
        (aim, packet): (Aim, Header),
        suspects: &Suspects,
        expected: &mut Expected,
        prober: &mut Prober,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) -> bool {
        let prediction = predict(&packet, &aim, expected, env).ok().filter(|it| {
            !it.relies_on_fault(expected) && it.path.iter().all(|hit| hit.instructions.meter.is_none())
        });
        let ready = prediction.as_ref().map(|it| match suspects.are_counted_on(&it.path) {
            true => env.now + timing::COVER_PAUSE,
            false => prober::meters_ready_at(it, timing::COVER_METER_ROOM, env, out),
        });
        if let Some(ready) = ready.filter(|&ready| ready > env.now) {
            self.covering.put_off(ready);
            return false;
        }
        self.covering.pass(prediction.is_some(), prober.pace().rate(), expected, env.now);
        let Some(prediction) = prediction else { return false };
        // From a link, each would leave a flow in the cache, and the tables behind that are the same either way.
        let skips_link = env.abilities.has_flow_cache() && prediction.entry == Entry::Wire;
        prober.start(aim, Prediction { skips_link, ..prediction }, Mode::Single, Urgency::Routine, out);
        true
    }

    fn next_in_sweep(&mut self, env: &Env<'_>) -> Option<(Sweep, RuleKey, (Shows, Packed))> {
        let is_due =
            |sweep| self.plans.due(sweep, env.settings.probes.min_sweep).is_some_and(|due| due <= env.now);
        let sweep = match (is_due(Sweep::Main), is_due(Sweep::Side)) {
            (false, false) => return None,
            (is_main_due, true) if !is_main_due || self.side_credit >= 1.0 => Sweep::Side,
            _ => Sweep::Main,
        };
        self.plans.peek(sweep, env.now).map(|(key, shows, probe)| (sweep, key, (shows, probe)))
    }

    fn pass_in_sweep(&mut self, sweep: Sweep, key: RuleKey, prober: &Prober) {
        self.plans.pass(sweep, key);
        let spare = 1.0 - self.plans.len() as f64 / (prober.pace().rate() * timing::MAIN_SWEEP_SECONDS);
        let earned = spare.clamp(SIDE_SHARES.0, SIDE_SHARES.1) - f64::from(u8::from(sweep == Sweep::Side));
        self.side_credit = (self.side_credit + earned).clamp(0.0, timing::MOST_SIDE_CREDIT);
    }

    fn choose(
        &mut self,
        key: &RuleKey,
        (shows, probe): (Shows, Packed),
        suspects: &Suspects,
        expected: &mut Expected,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) -> Choice {
        let (subject, is_own) = (Subject::Rule(key.clone()), shows == Shows::Presence);
        let Some(rule) = expected.rules().get(key).cloned() else { return Choice::Skip };
        if is_own && self.under_way.contains_key(key)
            || suspects.contains(key)
            || expected.pending().id_of(&subject).is_some()
            || expected.faults().held(&subject).is_some()
        {
            return Choice::Skip;
        }
        let aim = match shows {
            Shows::Presence => Aim::Present(Arc::clone(&rule)),
            Shows::Counter => Aim::Count(Arc::clone(&rule)),
            Shows::RankAbove(lower) => match expected.rules().get(&lower) {
                Some(lower) => Aim::Above(Arc::clone(&rule), Arc::clone(lower)),
                None => return Choice::Skip,
            },
        };
        let mut prediction = match predict(&probe.header(), &aim, expected, env) {
            Ok(prediction) if suspects.are_counted_on(&prediction.path) => return Choice::Skip,
            Ok(prediction) => prediction,
            Err(Obstacle::Never(why)) if is_own => {
                expected.records_mut().discredit(&rule, Evidence::Counter);
                expected.records_mut().set_reason(&rule, Some(Reason::Unsafe(why)));
                return Choice::Skip;
            }
            Err(Obstacle::Idle) if is_own => {
                expected.records_mut().set_reason(&rule, Some(Reason::Planner(NoProbe::IdleTimeout)));
                return Choice::Skip;
            }
            Err(_) => return Choice::Skip,
        };
        if env.settings.probes.rounds == Rounds::Conservative
            && let Some(beneath) = prediction.beneath.as_ref().map(RuleKey::of)
        {
            if suspects.contains(&beneath) {
                return Choice::Skip;
            } else if is_own && self.under_way.contains_key(&beneath) {
                return Choice::WaitUntil(env.now + TICK);
            }
        }
        if !self.take_turn_at_meters(&rule, &prediction, is_own, expected, env.now) {
            return Choice::Skip;
        } else if let Some(until) = self.wait_for_packet_ins(&prediction, env, out) {
            return Choice::WaitUntil(until);
        }
        prediction.skips_link = self.is_read_near
            && env.abilities.has_flow_cache()
            && prediction.entry == Entry::Wire
            && expected.records().get(&rule).is_some_and(|record| {
                !is_own
                    || !prediction.shows_action
                    || prediction.path.iter().any(|hit| hit.idle_timeout != 0)
                    || record.evidence() == Evidence::Wire && env.now < record.seen() + timing::RECENT_PROOF
            });
        prediction.skips_link |= env.restraint != Restraint::None
            && env.abilities.has_flow_cache()
            && prediction.entry == Entry::Wire;
        prediction.skips_link |= self.stale.is_resting(&prediction.header, env.now);
        // Where nothing that comes back can show the rule at work, its counter has to.
        if matches!(aim, Aim::Count(_)) || is_own && !prediction.shows_action {
            if prediction.relies_on_fault(expected) {
                return Choice::Skip;
            }
            let is_counted_at_once = env.abilities.has_flow_cache() && prediction.way_in() == Entry::Table;
            let lag = if is_counted_at_once { Time::ZERO } else { timing::COUNTER_LAG };
            expected.records_mut().expect_probe(&rule, env.now + lag);
        }
        // Silence becomes evidence only with path checks. One round will do, since every later sweep looks again.
        let is_first_silence = is_own
            && prediction.shows_action
            && prediction.proof == Some(Proof::Silence)
            && expected.records().get(&rule).is_some_and(|record| record.evidence() < Evidence::Pipeline);
        Choice::Send(
            aim,
            Box::new(prediction),
            if is_first_silence { Mode::UntilPassed } else { Mode::Single },
        )
    }

    /// Whether the meters on a probe's way can spare it. They are there for real traffic, which may need it all.
    fn take_turn_at_meters(
        &mut self,
        rule: &Arc<Rule>,
        prediction: &Prediction,
        is_own: bool,
        expected: &Expected,
        now: Time,
    ) -> bool {
        let rates = prediction.path.iter().filter_map(|hit| expected.meter_rate(hit.instructions.meter?));
        let Some(rate) = rates.reduce(f64::min).map(timing::metered_rate) else { return true };
        // Those that were probed lately leave the few turns to the others.
        let rest = timing::metered_rest(expected.records().len(), rate);
        let sought = if is_own { Evidence::Pipeline } else { Evidence::Counter };
        let is_recent = expected
            .records()
            .get(rule)
            .is_some_and(|record| record.evidence() >= sought && now < record.seen() + rest);
        let is_allowed = !is_recent && self.metered.ready_at(now, 1.0, rate, 1.0) <= now;
        self.metered.take(f64::from(u8::from(is_allowed)));
        is_allowed
    }

    /// Until when a probe has to wait for the PacketIn meters that its copies pass.
    ///
    /// It first asks for room for two, which leaves a busy meter to the measurements that are under way. After a
    /// while it asks for one, or a probe that needs several meters would lose to the neighbours' sweeps for ever.
    fn wait_for_packet_ins(
        &mut self,
        prediction: &Prediction,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) -> Option<Time> {
        let overdue = *self.waiting_since.get_or_insert(env.now) + timing::METER_PATIENCE;
        let ready = if env.now >= overdue {
            prober::meters_ready_at(prediction, 1.0, env, out)
        } else {
            prober::meters_ready_at(prediction, 2.0, env, out).min(overdue)
        };
        if ready <= env.now {
            self.waiting_since = None;
        }
        (ready > env.now).then_some(ready)
    }

    pub fn take_measured(
        &mut self,
        measured: Measured,
        suspects: &Suspects,
        expected: &mut Expected,
        prober: &mut Prober,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) {
        let Some(Reviewed { measured, fails_in_tables }) =
            self.stale.review(measured, expected, prober, env, out)
        else {
            return;
        };
        if let Aim::Cover(..) = measured.aim {
            return self.take_covering(Reviewed { measured, fails_in_tables }, expected, prober, env, out);
        }
        let (Aim::Present(rule) | Aim::Above(rule, _) | Aim::Count(rule)) = &measured.aim else { return };
        let (key, has_passed) = (RuleKey::of(rule), measured.is_as_expected());
        let is_unsure = !has_passed && measured.mode == Mode::Single;
        let Some(under_way) = self.under_way.get_mut(&key) else { return };
        if is_unsure && !measured.is_void() && *under_way < MEASUREMENTS_A_RULE {
            allow_probes(&measured.prediction, env.now + timing::AFTER_A_FAILED_PROBE, expected);
            return prober.follow_up(measured, out);
        }
        *under_way -= 1;
        if *under_way == 0 {
            self.under_way.remove(&key);
        }
        if is_unsure || measured.is_void() {
            return;
        }
        let Prediction { proof, telltale, beneath, .. } = &measured.prediction;
        if !has_passed {
            return report(&measured.prediction, fails_in_tables, Some(key.0), expected, prober, env, out);
        }
        prober.note_passed(&measured, env.now);
        // A probe proves a rule only if the rule beneath it is sound: were both missing, it might look the same.
        let is_sound = beneath.as_ref().is_none_or(|beneath| !suspects.contains(&RuleKey::of(beneath)));
        let has_told =
            *proof == Some(Proof::Silence) || telltale.iter().any(|copy| measured.seen.contains(copy));
        let (Aim::Present(_), Some(record)) = (&measured.aim, expected.records().get(rule)) else { return };
        // A recent proof over the link is better evidence, and stands with its own age.
        let has_better = measured.prediction.skips_link
            && record.evidence() == Evidence::Wire
            && env.now < record.seen() + timing::RECENT_PROOF;
        if !measured.prediction.shows_action {
            let why = "its probe shows that packets meet it, but not where it sends them";
            expected.records_mut().discredit(rule, Evidence::Counter);
            expected.records_mut().set_reason(rule, Some(Reason::Unsafe(why)));
        } else if is_sound && has_told && !has_better {
            expected.records_mut().prove(&key, measured.evidence(), env.now);
        }
        if is_sound && has_told && (!measured.prediction.skips_link || !measured.prediction.shows_action) {
            out.notify(Notice::RuleProved(Subject::Rule(key)));
        }
    }

    fn take_covering(
        &mut self,
        Reviewed { measured, fails_in_tables }: Reviewed,
        expected: &mut Expected,
        prober: &mut Prober,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) {
        let Aim::Cover(rule, wider) = &measured.aim else { return };
        match (measured.is_void(), measured.is_as_expected()) {
            (true, _) => {}
            (false, true) => prober.note_passed(&measured, env.now),
            (false, false) if measured.mode == Mode::Single => {
                allow_probes(&measured.prediction, env.now + timing::AFTER_A_FAILED_PROBE, expected);
                return prober.follow_up(measured, out);
            }
            (false, false) => {
                let own = wider.is_none().then(|| Arc::clone(rule));
                report(&measured.prediction, fails_in_tables, own, expected, prober, env, out);
            }
        }
        self.covering.take_measured(rule, &measured, expected);
    }
}

/// Reports a probe that has surely failed, with the rule that it was for.
fn report(
    failed: &Prediction,
    fails_in_tables: bool,
    rule: Option<Arc<Rule>>,
    expected: &mut Expected,
    prober: &Prober,
    env: &Env<'_>,
    out: &mut Outbox<'_>,
) {
    let delay = timing::symptom_delay(prober.pace().lag(env.now), env.settings.barriers.deadline);
    allow_probes(failed, env.now + delay + timing::AFTER_A_SYMPTOM, expected);
    let symptom = Symptom::new(Packed::new(&failed.header), rule, env.now + delay);
    let symptom = Symptom { skips_link: fails_in_tables, evidence: failed.way_in().into(), ..symptom };
    out.notify(Notice::Symptom(symptom));
}

/// Lets probes pass the rules with idle timeouts on a failed probe's way, for long enough to look into it.
fn allow_probes(failed: &Prediction, until: Time, expected: &mut Expected) {
    failed.path.iter().for_each(|rule| expected.records_mut().allow_probes(rule, Leave::Failure(until)));
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proxy::time::secs;
    use crate::proxy::verify::fixture::{Fixture, probe, route};

    /// Monitors a rule for a second, on a switch that returns every path check, and every probe after the first
    /// few. Returns the rule's evidence, and what was sent and reported.
    fn monitor(mut lost: usize, suspects: &Suspects) -> (Evidence, u64, Vec<Notice>) {
        let rule = route(1, "CONTROLLER");
        let (mut fixture, mut expected) = Fixture::holding(&[&rule]);
        let (mut monitor, mut prober) = (Monitor::default(), Prober::default());
        let plan = Planned {
            rule: Arc::clone(&rule),
            probe: Ok(Packed::new(&probe(1))),
            counter: None,
            order: vec![],
        };
        monitor.take_plan(plan, &mut expected);
        let end = fixture.now + secs(1);
        while fixture.now < end {
            fixture.call(|env, out| {
                while prober.time_out_one(&expected, env, out) {}
                while let Some(measured) = prober.poll_ended() {
                    monitor.take_measured(measured, suspects, &mut expected, &mut prober, env, out);
                }
                monitor.tend(suspects, &mut expected, &mut prober, env, out)
            });
            let (mut probes, checks) = fixture.take_frames();
            lost -= probes.drain(..lost.min(probes.len())).count();
            for arrival in probes.into_iter().chain(checks) {
                fixture.call(|env, out| prober.arrival(arrival, &expected, env, out));
            }
            fixture.now += TICK;
        }
        (expected.records().get(&rule).unwrap().evidence(), prober.counts().sent, fixture.notices)
    }

    #[test]
    fn a_rule_is_proved_in_each_sweep_and_no_more_often_than_allowed() {
        let (evidence, sent, notices) = monitor(0, &Suspects::default());
        assert_eq!((evidence, sent, notices.len()), (Evidence::Pipeline, 10, 10));
    }

    #[test]
    fn a_few_lost_probes_are_no_symptom_but_silence_is() {
        let (evidence, _, notices) = monitor(3, &Suspects::default());
        assert!(
            evidence == Evidence::Pipeline
                && notices.iter().all(|notice| matches!(notice, Notice::RuleProved(_)))
        );
        let (evidence, _, notices) = monitor(usize::MAX, &Suspects::default());
        assert!(evidence == Evidence::Readback && matches!(notices[..], [Notice::Symptom(_), ..]));
    }

    #[test]
    fn a_rule_that_is_being_diagnosed_is_passed_over() {
        let mut suspects = Suspects::default();
        suspects.add(&Symptom::new(Packed::new(&probe(1)), Some(route(1, "CONTROLLER")), Time::ZERO));
        assert_eq!(monitor(0, &suspects).1, 0);
    }
}
