//! Checking with counters what no probe can show: that the packets which a rule counts go where it says.
//!
//! Packets are conserved. What a port receives, some rule of table 0 counts. What a rule counts, its next table counts
//! too, or its output port sends. Where real traffic falls short of that, or a counter probe goes uncounted, an
//! *inquest* follows bursts of probes through the counters to the rule at fault. Where no probe may be sent, or the
//! probes pass, a rule is named only if the loss goes on and equals that rule's traffic.
//!
//! | Part | Its job |
//! |---|---|
//! | `inquest`, `mending`, `verdict` | Finding where packets are lost. Seeing that they no longer are. The words for it. |
//! | `scale`, `weighing`, `suspects` | Sending one burst and counting it. What some bursts show. The rules that a loss points to. |
//! | `books`, `balance`, `lag` | Each junction's recent readings, and what they show. How late the counters are. |
//! | `junction`, `exits`, `ports` | What one read-back shows of each junction, rule and port. |

mod balance;
mod books;
mod exits;
mod inquest;
mod junction;
mod lag;
mod mending;
mod ports;
mod scale;
mod suspects;
mod verdict;
mod weighing;

use std::collections::BTreeMap;
use std::sync::Arc;

use super::env::Env;
use super::expected::{Epoch, Expected, Leave};
use super::finding::Finding;
use super::notice::{Notice, Suspects, Symptom};
use super::outbox::Outbox;
use super::plans::Plans;
use super::predict::{Aim, predict};
use super::prober::{Measured, Mode, Prober, Urgency};
use super::readback::{Listing, Reader};
use super::timing;
use crate::model::{PortNo, Rule, TableId};
use crate::pipeline::trace;
use crate::proxy::concern::Concern;
use crate::proxy::event::{Fault, FaultKind};
use crate::proxy::ids::QueryId;
use crate::proxy::subject::{Packed, Subject};
use crate::proxy::time::Time;
use crate::wire::PortDesc;
use balance::Shortfall;
use books::{Books, Entry};
use exits::Exits;
use inquest::{Inquest, Progress};
use junction::Junction;
use lag::Lag;
use mending::{Mending, Sign};
use suspects::SUSPECTS;
use weighing::{Culprit, Weighing};

/// The code of the warning about a loss that is put down to no one rule.
const PACKETS_LOST: &str = "packets_lost";
/// The code of the warning that tracers have reached hosts, and found nothing.
const TRACERS_PASSED: &str = "tracers_passed";
/// The most faults that the audit has open at once.
const FAULTS: usize = 256;

/// The pause after inquests that found nothing.
#[derive(Clone, Copy, Default)]
struct Rest {
    until: Time,
    doublings: u32,
}

/// The other parts, as the audit borrows them.
pub struct Parts<'a> {
    pub plans: &'a Plans,
    pub suspects: &'a Suspects,
    pub expected: &'a mut Expected,
    pub prober: &'a mut Prober,
    pub reader: &'a mut Reader,
}

#[derive(Default)]
pub struct Audit {
    books: Books,
    lag: Lag,
    /// With what the traffic showed, if that started it.
    inquest: Option<(Box<Inquest>, Option<String>)>,
    rests: BTreeMap<Option<Junction>, Rest>,
    mending: Vec<Mending>,
    losses: BTreeMap<Junction, Concern>,
    /// As of the last read-back: the epoch and the number of lost probes, and the number of open faults.
    probing: (Epoch, u64),
    faults: usize,
    /// The epoch in which a culprit was last referred to a diagnosis.
    referred: Option<Epoch>,
}

impl Audit {
    pub fn concerns(&self) -> impl Iterator<Item = Concern> {
        self.losses.values().cloned()
    }

    /// How late the switch's counters may be for real traffic, if they are prompt enough for that to be known.
    pub fn counter_lag(&self, env: &Env<'_>) -> Option<Time> {
        self.lag.at_most(env)
    }

    /// Until when routine probes should wait, since they would add to the counters that an inquest is reading.
    pub fn wants_quiet_until(&self, now: Time) -> Option<Time> {
        self.inquest.as_ref().and_then(|(inquest, _)| inquest.quiet_until()).filter(|&until| now < until)
    }

    /// Watches for the end of a fault that the counters showed on an earlier connection.
    pub fn await_mending(&mut self, fault: &Fault, expected: &Expected, now: Time) {
        let exits = Exits::of(&fault.rule, expected.shadow());
        let next = exits.ports.first().map(|&port| Junction::Exit(port)).or(exits.table.map(Junction::Table));
        let sign = match next.filter(|_| fault.kind != FaultKind::Missing) {
            Some(junction) => Sign::Delivers(junction, 0.0),
            None => Sign::Counts(Arc::clone(&fault.rule)),
        };
        self.mending.push(Mending::new(Arc::clone(&fault.rule), None, sign, now + timing::COUNTER_LAG));
    }

    pub fn note_ports(&mut self, ports: Option<&[PortDesc]>) {
        ports.into_iter().for_each(|ports| self.books.ports().note_states(ports));
    }

    pub fn note_port_change(&mut self, port: PortNo) {
        self.books.ports().note_change(port);
    }

    pub fn take_answer(&mut self, query: QueryId, probe: Option<&Packed>) {
        self.inquest.iter_mut().for_each(|(inquest, _)| inquest.take_answer(query, probe));
    }

    pub fn take_measured(&mut self, measured: &Measured, env: &Env<'_>) {
        self.inquest.iter_mut().for_each(|(inquest, _)| inquest.take_measured(measured, env));
    }

    /// Asks for the tracers and the read-back that an inquest waits for, and returns when that runs out of time.
    pub fn tend(&mut self, reader: &mut Reader, now: Time, out: &mut Outbox<'_>) -> Option<Time> {
        let (inquest, _) = self.inquest.as_mut()?;
        if now >= inquest.deadline() {
            self.give_up(now, out);
            return None;
        }
        inquest.ask_planner(out);
        inquest.wants_read(now).into_iter().for_each(|after| reader.read_since(after));
        Some(inquest.deadline())
    }

    /// Takes a read-back of everything.
    pub fn take_listing(
        &mut self,
        listing: &Listing,
        mut parts: Parts<'_>,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) {
        if listing.counted.iter().any(|(_, rise)| rise.real > 0) || self.inquest.is_some() {
            parts.reader.note_traffic(parts.expected, env);
        }
        self.allow_for_faults(&mut parts, env.now);
        let entry = self.books.enter(listing, &parts.prober.take_strays(), parts.expected, env, out);
        self.lag.note(listing.counter_lag, self.books.overrun(), env);
        let lag = self.counter_lag(env);
        self.look_for_mending(listing, &entry, lag.unwrap_or(timing::COUNTER_LAG), &mut parts, env, out);
        let shortfalls = lag.map(|lag| self.books.shortfalls(lag, env)).unwrap_or_default();
        let short: Vec<Junction> = shortfalls.iter().map(|&(junction, _)| junction).collect();
        self.end_losses(&short, env, out);
        // Between two tables a new loss is looked into at once, however the inquests into the last one ended.
        self.rests.retain(|cause, _| cause.is_none_or(|at| !at.is_between_tables() || short.contains(&at)));
        if lag.is_none() {
            self.inquest = None;
            return;
        }
        self.books.credit(&short, parts.expected, env.now);
        // A probe that has failed says more than counters can, so its diagnosis comes first.
        if !parts.suspects.is_empty() || self.mending.len() >= FAULTS {
            self.inquest = None;
            return;
        }
        if self.inquest.is_none() && !env.settings.observe_only {
            self.open_inquest(listing, &shortfalls, &mut parts, env);
        }
        if let Some((inquest, _)) = &mut self.inquest {
            let Parts { plans, expected, prober, .. } = parts;
            match inquest.take_listing(listing, entry.ports.as_ref(), plans, expected, prober, env, out) {
                Progress::Waiting => {}
                Progress::NothingFound => self.give_up(env.now, out),
                Progress::Found(culprit, weighing) => match self.referral(&culprit, plans, expected, env) {
                    Some(symptom) => out.notify(Notice::Symptom(symptom)),
                    None => self.conclude(culprit, &weighing, env, out),
                },
            }
        } else {
            shortfalls.iter().for_each(|(at, all)| self.judge_traffic(*at, all, parts.expected, env, out));
        }
    }

    /// Keeps known faults, and probes that were charged and never counted, from being taken for losses.
    fn allow_for_faults(&mut self, parts: &mut Parts<'_>, now: Time) {
        let probing = (parts.expected.epoch(), parts.prober.counts().lost);
        if std::mem::replace(&mut self.probing, probing) != probing {
            self.books.note_lost_probes(now);
        }
        let faults = parts.expected.faults().all().count();
        if std::mem::replace(&mut self.faults, faults) != faults {
            self.books.excuse();
            self.inquest = None;
        }
        if faults > 0 || !parts.suspects.is_empty() {
            // A probe that a fault sends astray is charged to the link that it turns up on, and not to the rules on the way.
            self.books.note_lost_probes(now);
            parts.expected.records_mut().excuse_stalls(now);
        }
    }

    fn look_for_mending(
        &mut self,
        listing: &Listing,
        entry: &Entry,
        lag: Time,
        parts: &mut Parts<'_>,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) {
        self.mending.retain_mut(|mending| {
            let subject = Subject::of(&mending.rule);
            if !parts.expected.faults().is_open(&subject) {
                return false;
            } else if mending.is_mended(listing, &entry.flows, entry.seconds, lag) {
                out.notify(Notice::Delivering(subject));
                return false;
            }
            let aim = Aim::Weigh(Arc::clone(&mending.rule));
            let probe = mending.probe.as_ref().filter(|_| self.inquest.is_none());
            if let Some(mut prediction) =
                probe.and_then(|probe| predict(&probe.header(), &aim, parts.expected, env).ok())
            {
                // It is unlikely to get further, and would hide real packets from the counters there.
                prediction.route = prediction.route.as_far_as(mending.table());
                parts.prober.start(aim, prediction, Mode::Single, Urgency::Routine, out);
            }
            true
        });
    }

    fn open_inquest(
        &mut self,
        listing: &Listing,
        shortfalls: &[(Junction, Vec<Shortfall>)],
        parts: &mut Parts<'_>,
        env: &Env<'_>,
    ) {
        let is_rested = |cause| self.rests.get(&cause).is_none_or(|rest| env.now >= rest.until);
        let is_sound = |rule: &&Arc<Rule>| !parts.expected.faults().is_open(&Subject::of(rule));
        let stalled: Vec<_> = listing.stalled.iter().filter(is_sound).take(SUSPECTS).cloned().collect();
        // Probes do not reach such a rule, or those behind it, so they cannot keep them alive.
        let probes =
            stalled.iter().flat_map(|rule| parts.plans.hitting(rule).map(move |probe| (rule, probe)));
        let behind = probes.filter(|_| env.abilities.has_flow_cache()).flat_map(|(rule, probe)| {
            trace(parts.expected.rules(), &probe.header())
                .path
                .into_iter()
                .filter(|hit| hit.table > rule.table)
        });
        for rule in behind.chain(stalled.iter().cloned()).collect::<Vec<_>>() {
            parts
                .expected
                .records_mut()
                .allow_probes(&rule, Leave::Unreached(env.now + timing::AFTER_A_FAILED_PROBE));
        }
        let rested = shortfalls.iter().filter(|&&(junction, _)| is_rested(Some(junction)));
        let mut by_traffic = rested.filter_map(|(junction, all)| {
            Some((*junction, suspects::grounds(*junction, all, &stalled, parts.expected, env.now)?))
        });
        let (junction, suspects, may_trace, loss) = match by_traffic.next() {
            Some((at, it)) => (Some(at), it.suspects, it.is_strong, Some(verdict::loss(at, it.shortfall))),
            None if is_rested(None) && !stalled.is_empty() => (None, stalled, false, None),
            None => return,
        };
        // The loss may be why real traffic no longer comes to these.
        for rule in suspects.iter().filter(|rule| junction.is_some_and(|junction| junction.is_taken_by(rule)))
        {
            parts.expected.records_mut().allow_probes(rule, Leave::StoppedWithLoss);
        }
        let inquest = Inquest::new(junction, suspects, may_trace, parts.plans, parts.expected, env);
        self.inquest = Some((Box::new(inquest), loss));
    }

    fn give_up(&mut self, now: Time, out: &mut Outbox<'_>) {
        let Some((inquest, loss)) = self.inquest.take() else { return };
        if let Some(loss) = loss.filter(|_| !inquest.traced_ports().is_empty()) {
            out.warn(TRACERS_PASSED, verdict::tracers_passed(&loss, inquest.traced_ports()));
        }
        let longest = timing::INQUEST_REST * (1 << timing::INQUEST_DOUBLINGS);
        self.rests.retain(|_, rest| now < rest.until + longest);
        let rest = self.rests.entry(inquest.junction()).or_default();
        rest.until = now + timing::INQUEST_REST * (1 << rest.doublings);
        rest.doublings = (rest.doublings + 1).min(timing::INQUEST_DOUBLINGS);
    }

    /// Ends the inquest with a symptom, if the culprit's own probe should fail. That says more than counters can, and the
    /// inquest has held up the sweep that would have sent it. If the diagnosis finds nothing, the next inquest has the
    /// last word. Where real traffic is being lost, the quicker answer matters more.
    fn referral(
        &mut self,
        culprit: &Culprit,
        plans: &Plans,
        expected: &Expected,
        env: &Env<'_>,
    ) -> Option<Symptom> {
        let has_time =
            self.inquest.as_ref()?.0.junction().is_none() && self.referred != Some(expected.epoch());
        let probe = plans.probe(&culprit.rule).filter(|_| has_time && culprit.kind == FaultKind::Missing)?;
        predict(&probe.header(), &Aim::Present(Arc::clone(&culprit.rule)), expected, env).ok()?;
        (self.inquest, self.referred) = (None, Some(expected.epoch()));
        let skips_link = env.abilities.has_flow_cache();
        Some(Symptom { skips_link, ..Symptom::new(probe.clone(), Some(Arc::clone(&culprit.rule)), env.now) })
    }

    fn conclude(&mut self, culprit: Culprit, weighing: &Weighing, env: &Env<'_>, out: &mut Outbox<'_>) {
        let Some((inquest, loss)) = self.inquest.take() else { return };
        self.rests.remove(&inquest.junction());
        let next = weighing.stop().and_then(|stop| weighing.path.get(stop)).map(|(next, _)| next);
        let sign = match (next, weighing.exit) {
            (Some(next), _) if culprit.kind == FaultKind::Missing || loss.is_none() => {
                Sign::Counts(Arc::clone(next))
            }
            (Some(next), _) => Sign::Delivers(Junction::Table(next.table), 0.0),
            (None, exit) => Sign::Delivers(Junction::Exit(exit.unwrap_or_default().0), 0.0),
        };
        let probe = matches!(sign, Sign::Counts(_)).then(|| weighing.probe.clone());
        self.raise(verdict::of_weighing(culprit, weighing, loss), probe, sign, env.now, out);
    }

    fn raise(
        &mut self,
        finding: Finding,
        probe: Option<Packed>,
        sign: Sign,
        now: Time,
        out: &mut Outbox<'_>,
    ) {
        self.mending.push(Mending::new(Arc::clone(&finding.rule), probe, sign, now));
        self.books.excuse();
        out.notify(Notice::Losing(Box::new(finding)));
    }

    /// Raises a fault or a warning on the counters of real traffic alone.
    fn judge_traffic(
        &mut self,
        junction: Junction,
        shortfalls: &[Shortfall],
        expected: &Expected,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) {
        let Some((mut rules, shortfall)) = suspects::losers(junction, shortfalls, expected, env.now) else {
            return;
        };
        // Between two tables, the last rule to count a packet and the first not to are both suspect, unless a fall
        // shows which rules have stopped and probes have cleared those.
        let is_sure = !junction.is_between_tables() || shortfall.has_fallen() && !env.settings.observe_only;
        // A rule there also stops when the packets that it answers are lost elsewhere, so it must have ignored a probe.
        let may_be_starved = |rule: &Arc<Rule>| {
            let is_stalled = expected.records().get(rule).is_some_and(|it| it.counter().is_stalled());
            junction.is_between_tables() && junction.is_taken_by(rule) && !is_stalled
        };
        match rules.len() {
            1 if is_sure && !may_be_starved(&rules[0]) && junction != Junction::Table(TableId(0)) => {
                let rule = rules.remove(0);
                let sign = if junction.is_taken_by(&rule) {
                    Sign::Counts(Arc::clone(&rule))
                } else {
                    Sign::Delivers(junction, 0.0)
                };
                self.raise(verdict::of_traffic(rule, junction, shortfall), None, sign, env.now, out);
            }
            _ if self.losses.contains_key(&junction) => {}
            _ => {
                let concern =
                    Concern::new(PACKETS_LOST, verdict::warning(junction, shortfall, &rules), env.now);
                out.log(concern.raised(env.dpid));
                self.losses.insert(junction, concern);
            }
        }
    }

    fn end_losses(&mut self, short: &[Junction], env: &Env<'_>, out: &mut Outbox<'_>) {
        self.losses.retain(|junction, concern| {
            let lasts = short.contains(junction) || !self.books.is_judged(*junction);
            if !lasts {
                out.log(concern.ended(env.dpid, "the counters agree again, or the traffic has stopped"));
            }
            lasts
        });
    }
}
