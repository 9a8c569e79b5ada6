//! Steady monitoring: probing every rule in turn.
//!
//! The main sweep goes from the last table and the lowest priority upwards, so that a rule is probed after
//! those that its probe relies on. A side sweep, with the probes that it can spare, checks priorities
//! and makes counters rise.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::assess::{Aim, Check, Obstacle};
use super::changes::packet_rate;
use super::inquiry::Symptom;
use super::ledger::Reason;
use super::trial::{Ending, Mode, TICK, Trial};
use super::{Context, Switch};
use crate::model::{Rule, RuleKey};
use crate::probe::Proof;
use crate::proxy::bucket::Bucket;
use crate::proxy::planner::Planned;
use crate::proxy::subject::{Packed, Subject};
use crate::proxy::{Evidence, Rounds, Time, ms};

/// The side sweep gets what a main sweep of this length leaves over, within these shares of the probes.
const MAIN_SWEEP_SECONDS: f64 = 2.0;
const SIDE_SHARES: (f64, f64) = (0.1, 0.5);
/// The share of a rule's meter that probes may use.
const METER_SHARE: f64 = 0.02;
const METER_PATIENCE: Time = ms(100);
/// The least time for one side sweep.
const SIDE_SWEEP: Time = ms(1000);
/// The most rules that one turn passes over before other work gets a look in.
const SKIPS: usize = 32;
/// The sweep waits while this many trials are under way.
const TRIALS: usize = 4096;

/// A pass over some probes, from the last to the first.
struct Cursor<T> {
    probes: BTreeMap<RuleKey, T>,
    /// The last one taken in this pass.
    at: Option<RuleKey>,
    /// Whether there is none after it.
    is_over: bool,
    /// When this pass began, and the one before it.
    began: [Option<Time>; 2],
}

impl<T> Default for Cursor<T> {
    fn default() -> Self {
        Cursor { probes: BTreeMap::new(), at: None, is_over: false, began: [None; 2] }
    }
}

impl<T> Cursor<T> {
    fn insert(&mut self, key: RuleKey, probe: T) {
        self.probes.insert(key, probe);
        self.move_to(self.at.clone());
    }

    fn remove(&mut self, key: &RuleKey) {
        if self.probes.remove(key).is_some() {
            self.move_to(self.at.clone());
        }
    }

    fn move_to(&mut self, at: Option<RuleKey>) {
        self.is_over =
            at.as_ref().zip(self.probes.first_key_value()).is_some_and(|(at, (first, _))| at <= first);
        self.at = at;
    }

    fn due(&self, least: Time) -> Time {
        match self.began[0] {
            _ if self.probes.is_empty() => Time::MAX,
            Some(began) if self.is_over => began + least,
            _ => Time::ZERO,
        }
    }

    /// The next probe, starting a new pass if need be.
    fn next(&mut self, now: Time) -> Option<(RuleKey, &T)> {
        if self.at.is_none() || self.is_over {
            (self.at, self.is_over, self.began) = (None, false, [Some(now), self.began[0]]);
        }
        let end = self.at.as_ref().map_or(Bound::Unbounded, Bound::Excluded);
        self.probes.range((Bound::Unbounded, end)).next_back().map(|(key, probe)| (key.clone(), probe))
    }
}

/// A header, with the lower rule whose priority it checks, or none if it is for the counter.
type SideProbe = (Option<Arc<Rule>>, Packed);

#[derive(Default)]
pub struct Sweep {
    main: Cursor<Packed>,
    side: Cursor<Box<[SideProbe]>>,
    /// How many of the next rule's side probes have been sent.
    side_sent: usize,
    /// The turns that the side sweep is owed.
    side_credit: f64,
    rests_until: Time,
    /// Since when the next probe has waited for room in a PacketIn meter.
    waiting_since: Option<Time>,
    /// Paces the probes that pass a rule's meter.
    metered: Bucket,
    /// How many trials each rule has under way.
    busy: FxHashMap<RuleKey, u8>,
}

impl Sweep {
    pub fn probe(&self, rule: &Arc<Rule>) -> Option<&Packed> {
        self.main.probes.get(&RuleKey::of(rule))
    }

    pub fn forget(&mut self, rule: &RuleKey) {
        self.main.remove(rule);
        self.side.remove(rule);
    }

    pub fn due(&self, cx: &Context<'_>) -> Time {
        self.main.due(cx.settings.probes.min_sweep).min(self.side.due(SIDE_SWEEP)).max(self.rests_until)
    }

    pub fn rest_until(&mut self, until: Time) {
        self.rests_until = self.rests_until.max(until);
    }

    pub fn age(&self, now: Time) -> Option<Time> {
        let began = self.main.began[1].or(self.main.began[0]).filter(|_| !self.main.probes.is_empty());
        began.map(|began| now.saturating_sub(began))
    }
}

impl Switch {
    pub(super) fn take_plan(&mut self, plan: Planned) {
        let Some(record) = self.ledger.get_mut(&plan.rule) else { return };
        let key = RuleKey::of(&record.rule);
        self.sweep.forget(&key);
        record.reason = match plan.probe {
            Ok(probe) => {
                self.sweep.main.insert(key.clone(), probe);
                None
            }
            Err(why) => Some(Box::new(Reason::Planner(why))),
        };
        // A rule with an idle timeout is probed only as it is added, and that evidence stands, with its age.
        if record.reason.is_some() && key.idle_timeout == 0 {
            self.ledger.discredit(&key.0, Evidence::Counter);
        }
        let order = plan.order.into_iter().map(|(lower, probe)| (Some(lower), probe));
        let side: Box<[SideProbe]> = order.chain(plan.counter.map(|probe| (None, probe))).collect();
        if !side.is_empty() {
            self.sweep.side.insert(key, side);
        }
    }

    /// Starts the next monitoring trial, and returns whether there was one to start.
    pub(super) fn sweep_on(&mut self, cx: &mut Context<'_>) -> bool {
        let now = cx.io.now;
        for _ in 0..if self.trials.len() < TRIALS { SKIPS } else { 0 } {
            let sweep = &mut self.sweep;
            let (main, side) =
                (sweep.main.due(cx.settings.probes.min_sweep) <= now, sweep.side.due(SIDE_SWEEP) <= now);
            let on_side = side && (!main || sweep.side_credit >= 1.0);
            let next = if on_side {
                sweep.side.next(now).map(|(key, probes)| {
                    (key, probes[sweep.side_sent.min(probes.len() - 1)].clone(), probes.len())
                })
            } else {
                main.then(|| sweep.main.next(now))
                    .flatten()
                    .map(|(key, probe)| (key, (None, probe.clone()), 0))
            };
            let Some((key, (lower, probe), count)) = next else { return false };
            let started = match self.start_watch(&key, lower, on_side, &probe, cx) {
                Ok(started) => started,
                Err(until) => {
                    self.sweep.rests_until = until;
                    return false;
                }
            };
            let sweep = &mut self.sweep;
            let spare = 1.0 - sweep.main.probes.len() as f64 / (self.pace.rate * MAIN_SWEEP_SECONDS);
            let earned = spare.clamp(SIDE_SHARES.0, SIDE_SHARES.1) - f64::from(u8::from(on_side));
            sweep.side_credit = (sweep.side_credit + earned).clamp(0.0, 2.0);
            if !on_side {
                sweep.main.move_to(Some(key));
            } else if sweep.side_sent + 1 < count {
                sweep.side_sent += 1;
            } else {
                sweep.side.move_to(Some(key));
                sweep.side_sent = 0;
            }
            if started {
                return true;
            } else if self.effort.is_spent() {
                self.sweep.rests_until = now + ms(1);
                return false;
            }
        }
        self.sweep.rests_until = now + TICK;
        false
    }

    /// Starts a trial for a rule, passes over it, or says until when the sweep should wait at it.
    fn start_watch(
        &mut self,
        key: &RuleKey,
        lower: Option<Arc<Rule>>,
        on_side: bool,
        probe: &Packed,
        cx: &mut Context<'_>,
    ) -> Result<bool, Time> {
        let Some(rule) = self.believed().get(key).cloned() else { return Ok(false) };
        if !on_side && self.sweep.busy.contains_key(key)
            || self.inquiry.suspects(key)
            || self.pending.id_of(&Subject::Rule(key.clone())).is_some()
            || self.belief.deviation(&Subject::Rule(key.clone())).is_some()
        {
            return Ok(false);
        }
        let aim = match lower.map(|lower| self.believed().get(&lower).cloned()) {
            Some(None) => return Ok(false),
            Some(Some(lower)) => Aim::Above(Arc::clone(&rule), lower),
            None if on_side => Aim::Count(Arc::clone(&rule)),
            None => Aim::Present(Arc::clone(&rule)),
        };
        let check = match self.assess(&probe.header(), &aim, cx) {
            Ok(check) => check,
            Err(Obstacle::Never(why)) if !on_side => {
                self.ledger.discredit(&rule, Evidence::Counter);
                if let Some(record) = self.ledger.get_mut(&rule) {
                    record.reason = Some(Box::new(Reason::Unsafe(why)));
                }
                return Ok(false);
            }
            Err(_) => return Ok(false),
        };
        if cx.settings.probes.rounds == Rounds::Conservative
            && let Some(beneath) = check.beneath.as_ref().map(RuleKey::of)
        {
            if self.inquiry.suspects(&beneath) {
                return Ok(false);
            } else if !on_side && self.sweep.busy.contains_key(&beneath) {
                return Err(cx.io.now + TICK);
            }
        }
        if !self.meters_allow(&rule, &check, on_side, cx.io.now) {
            return Ok(false);
        }
        // Asking for more room than a trial needs leaves a busy meter to the trials that are under way. But a probe
        // that needs several meters would then lose to the neighbours' sweeps for ever.
        let overdue = *self.sweep.waiting_since.get_or_insert(cx.io.now) + METER_PATIENCE;
        let is_overdue = cx.io.now >= overdue;
        let ready = self.meters_ready_at(&check, if is_overdue { 1.0 } else { 2.0 }, 0.0, cx);
        if ready > cx.io.now {
            return Err(if is_overdue { ready } else { ready.min(overdue) });
        }
        self.sweep.waiting_since = None;
        // Silence becomes evidence only with controls. One round will do, since every later sweep looks again.
        let is_first = self.ledger.get(&rule).is_some_and(|record| record.evidence() < Evidence::Pipeline);
        let mode = if !on_side && is_first && check.proof == Some(Proof::Silence) {
            Mode::Measure { thorough: false }
        } else {
            Mode::Glance
        };
        *self.sweep.busy.entry(key.clone()).or_default() += 1;
        self.start_trial(aim, check, mode, false, cx);
        Ok(true)
    }

    /// Whether the meters on a probe's way can spare it. They are there for real traffic, which may need it all.
    fn meters_allow(&mut self, rule: &Arc<Rule>, check: &Check, on_side: bool, now: Time) -> bool {
        let meters = check.path.iter().filter_map(|hit| self.shadow.rules.meter(hit.instructions.meter?));
        let Some(rate) = meters.filter_map(|meter| packet_rate(meter)).reduce(f64::min) else { return true };
        let rate = (rate * METER_SHARE).max(0.1);
        // Those that were probed lately leave the few turns to the others.
        let rest = Time::from_secs_f64((self.ledger.len() as f64 / rate).min(3600.0) / 2.0);
        let is_recent = self.ledger.get(rule).is_some_and(|record| {
            record.evidence() >= if on_side { Evidence::Counter } else { Evidence::Pipeline }
                && now < record.seen() + rest
        });
        let allowed = !is_recent && self.sweep.metered.ready_at(now, 1.0, rate, 1.0) <= now;
        self.sweep.metered.take(f64::from(u8::from(allowed)));
        allowed
    }

    pub(super) fn watch_ended(
        &mut self,
        rule: &Arc<Rule>,
        trial: Trial,
        ending: Ending,
        cx: &mut Context<'_>,
    ) {
        let (now, key) = (cx.io.now, RuleKey::of(rule));
        let passed = trial.is_as_expected();
        if ending == Ending::Done
            && !passed
            && trial.mode == Mode::Glance
            && self.sweep.busy.get(&key).is_some_and(|&trials| trials < 8)
        {
            return self.measure(trial, cx);
        }
        if let Some(trials) = self.sweep.busy.get_mut(&key) {
            *trials -= 1;
            if *trials == 0 {
                self.sweep.busy.remove(&key);
            }
        }
        if ending == Ending::Void || !passed && trial.mode == Mode::Glance {
            return;
        }
        if !passed {
            let probe = Packed::new(&trial.check.header);
            // On a switch that lags, a change that only the sentinel vouched for may still be on its way.
            let lag = self.pace.lag(now);
            let wait = (10 * lag).min(ms(750)).max(3 * lag).min(cx.settings.barriers.deadline);
            return self.inquiry.report(Symptom::new(probe, Some(Arc::clone(rule)), now + wait));
        }
        let lost = trial.after_loss.is_some();
        if lost || !trial.seen.is_empty() {
            self.pace.note(lost, trial.after_loss.unwrap_or(trial.sent), now);
            self.counters.probes_lost += u64::from(lost);
        }
        // A probe proves a rule only if the rule beneath it is sound: were both missing, it might look the same.
        let is_sound =
            trial.check.beneath.as_ref().is_none_or(|beneath| !self.inquiry.suspects(&RuleKey::of(beneath)));
        let told = trial.check.proof == Some(Proof::Silence)
            || trial.check.telltale.iter().any(|copy| trial.seen.contains(copy));
        let Some(record) = self.ledger.get_mut(rule) else { return };
        match trial.aim {
            Aim::Present(_) if is_sound && told => {
                record.reason = None;
                self.ledger.credit(rule, trial.evidence(), now);
                self.rule_proved(&Subject::Rule(key), cx);
            }
            Aim::Count(_) => record.counter.nudged = true,
            _ => {}
        }
    }
}
