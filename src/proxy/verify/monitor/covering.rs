//! Working through each rule's cover, so that a rule which fails for only some packets is found too.
//!
//! A cycle visits every rule for its members, then every rule for its near misses, then for random members. The planner
//! draws one visit's packets at a time, with fresh values in each cycle, so nothing is kept for a rule but its coverage.

use std::collections::VecDeque;
use std::sync::Arc;

use rustc_hash::FxHashSet;

use crate::model::{Header, PortNo, Rule};
use crate::probe::{Covered, Facet, Order, Sighting, Stage};
use crate::proxy::planner::Drawn;
use crate::proxy::status::Coverage;
use crate::proxy::subject::{Packed, Subject};
use crate::proxy::time::Time;
use crate::proxy::verify::env::Env;
use crate::proxy::verify::expected::Expected;
use crate::proxy::verify::plans::Plans;
use crate::proxy::verify::predict::Aim;
use crate::proxy::verify::prober::Measured;
use crate::proxy::verify::timing::{self, COVER_BURST, COVER_CYCLE, COVER_SHARE};

/// The most visits whose probes are under way, and the most rules that are passed over in one turn.
const VISITS: usize = 4;
const SKIPS: usize = 64;

struct Visit {
    rule: Arc<Rule>,
    stage: Stage,
    drawn: Drawn,
    /// How many of its packets have had their turn, and how many of those have yet to end.
    sent: usize,
    under_way: usize,
    passed: Vec<bool>,
    /// Where a select group chooses: each thing that may come back, and whether it has.
    forms: Vec<(Vec<PortNo>, bool)>,
}

impl Visit {
    fn has_more(&self) -> bool {
        self.sent < self.drawn.cases.len()
    }

    /// What is known of the rule after this visit. A later visit never takes back what an earlier one has tried, since
    /// its packets may only have been put off.
    fn coverage(&self, old: Option<&Coverage>) -> Coverage {
        let cases = self.drawn.cases.iter().zip(&self.passed);
        let mut facets =
            self.drawn.aims.coverage(cases.map(|((packet, bit), &passed)| (packet.header(), *bit, passed)));
        let (tried, all) =
            (self.forms.iter().filter(|(_, seen)| *seen).count() as u16, self.forms.len() as u16);
        let buckets = Covered { facet: Facet::Buckets, tried, untried: all - tried, cannot: 0 };
        facets.extend((all > 1 && self.stage == Stage::Members).then_some(buckets));
        for known in old.iter().flat_map(|old| &old.facets) {
            match facets.iter_mut().find(|new| new.facet == known.facet) {
                Some(new) => {
                    let tried = known.tried.clamp(new.tried, new.tried + new.untried);
                    (new.untried, new.tried) = (new.untried + new.tried - tried, tried);
                }
                None => facets.extend((known.facet.stage() != self.stage).then_some(*known)),
            }
        }
        facets.sort_unstable();
        Coverage { facets, is_capped: self.drawn.is_capped }
    }
}

#[derive(Default)]
pub struct Covering {
    stage: Stage,
    /// The place of the next rule among the records.
    next_rule: usize,
    cycle_began: Time,
    orders: u64,
    /// The rule that the planner is drawing for.
    asked: Option<(Arc<Rule>, Stage)>,
    /// When the planner may next be asked, and when the next probe may go.
    ask_at: Time,
    send_at: Time,
    visits: VecDeque<Visit>,
    /// Most rules have the same coverage as many others, and share it.
    coverages: FxHashSet<Arc<Coverage>>,
}

impl Covering {
    /// When the planner is next wanted.
    pub fn order_due(&self) -> Option<Time> {
        let is_ready = self.asked.is_none() && self.visits.len() < VISITS;
        (is_ready && self.visits.iter().filter(|visit| visit.has_more()).count() < 2).then_some(self.ask_at)
    }

    /// What the planner is to draw next, if anything is due.
    pub fn next_order(&mut self, plans: &Plans, expected: &Expected, env: &Env<'_>) -> Option<Order> {
        self.order_due().filter(|&due| due <= env.now)?;
        for _ in 0..SKIPS {
            let Some(record) = expected.records().at(self.next_rule) else {
                if self.end_stage(env.now) {
                    return None;
                }
                continue;
            };
            self.next_rule += 1;
            let (rule, stage) = (record.rule(), self.stage);
            let (own, subject) = (plans.probe(rule), Subject::of(rule));
            let has_packets = own.is_some() || stage == Stage::NearMisses && record.has_no_probe();
            let is_asleep = rule.idle_timeout != 0 && !expected.records().allows_probes(rule, env.now);
            if has_packets && !is_asleep && !expected.faults().is_open(&subject) {
                (self.asked, self.orders) = (Some((Arc::clone(rule), stage)), self.orders + 1);
                let base = own.or_else(|| plans.hitting(rule).next()).map(Packed::header);
                let seed = self.orders ^ env.dpid.0.rotate_left(32);
                return Some(Order { rule: Arc::clone(rule), stage, base, has_probe: own.is_some(), seed });
            }
        }
        self.ask_at = env.now + timing::cover_rest(SKIPS as u64, 1.0).max(timing::TICK);
        None
    }

    /// Returns whether that was the last stage of a cycle.
    fn end_stage(&mut self, now: Time) -> bool {
        (self.next_rule, self.stage) = match self.stage {
            Stage::Members => (0, Stage::NearMisses),
            Stage::NearMisses => (0, Stage::Random),
            Stage::Random => (0, Stage::Members),
        };
        if self.stage == Stage::Members {
            self.cycle_began = now.max(self.cycle_began + COVER_CYCLE);
            self.ask_at = self.cycle_began;
            self.coverages.retain(|coverage| Arc::strong_count(coverage) > 1);
        }
        self.stage == Stage::Members
    }

    /// Takes the planner's answer, which took it about `spent` microseconds. With no packets, it has more to do first.
    pub fn take_drawn(&mut self, drawn: Option<Drawn>, spent: u64, expected: &mut Expected, env: &Env<'_>) {
        let Some((rule, stage)) = self.asked.take() else { return };
        let share = expected.records().len().max(1) as f64 / env.load.rules.max(1) as f64;
        self.ask_at = self.ask_at.max(env.now.saturating_sub(COVER_BURST)) + timing::cover_rest(spent, share);
        let Some(drawn) = drawn else { return self.next_rule = self.next_rule.saturating_sub(1) };
        let passed = vec![false; drawn.cases.len()];
        self.visits.push_back(Visit { rule, stage, drawn, sent: 0, under_way: 0, passed, forms: Vec::new() });
        self.finish_visits(expected);
    }

    pub fn probe_due(&self) -> Option<Time> {
        self.visits.iter().any(Visit::has_more).then_some(self.send_at)
    }

    /// The next probe. It stays the next until it is [`pass`](Covering::pass)ed.
    pub fn peek(&self, now: Time) -> Option<(Aim, Header)> {
        let visit = self.visits.iter().find(|visit| visit.has_more()).filter(|_| self.send_at <= now)?;
        let (packet, bit) = visit.drawn.cases.get(visit.sent)?;
        Some((
            Aim::Cover(Arc::clone(&visit.rule), bit.map(|bit| bit.flipped_in(&visit.rule))),
            packet.header(),
        ))
    }

    pub fn put_off(&mut self, until: Time) {
        self.send_at = until;
    }

    /// Moves on from the next probe. Monitoring as a whole may send `rate` a second.
    pub fn pass(&mut self, is_sent: bool, rate: f64, expected: &mut Expected, now: Time) {
        if let Some(visit) = self.visits.iter_mut().find(|visit| visit.has_more()) {
            (visit.sent, visit.under_way) = (visit.sent + 1, visit.under_way + usize::from(is_sent));
        }
        let pause = Time::from_secs_f64(1.0 / (COVER_SHARE * rate).max(0.01));
        self.send_at =
            self.send_at.max(now.saturating_sub(COVER_BURST)) + if is_sent { pause } else { pause / 8 };
        self.finish_visits(expected);
    }

    /// Takes the last measurement of one of its probes.
    pub fn take_measured(&mut self, rule: &Arc<Rule>, measured: &Measured, expected: &mut Expected) {
        let packet = Packed::new(&measured.prediction.header);
        let place =
            |visit: &Visit| visit.drawn.cases[..visit.sent].iter().position(|(sent, _)| *sent == packet);
        let mut visits = self.visits.iter_mut().filter(|it| it.under_way > 0 && Arc::ptr_eq(&it.rule, rule));
        let Some((at, visit)) = visits.find_map(|visit| Some((place(visit)?, visit))) else { return };
        visit.under_way -= 1;
        visit.passed[at] = !measured.is_void() && measured.is_as_expected();
        if !measured.is_void() && !visit.passed[at] {
            // One symptom is enough.
            visit.sent = visit.drawn.cases.len();
        }
        let forms = &measured.prediction.view.forms;
        for form in forms.iter().filter(|form| forms.len() > 1 && visit.passed[at] && !form.is_empty()) {
            let ports: Vec<_> = form.iter().map(|copy| copy.port).collect();
            let has_come = form.iter().all(|copy: &Sighting| measured.seen.contains(copy));
            match visit.forms.iter_mut().find(|(known, _)| *known == ports) {
                Some((_, seen)) => *seen |= has_come,
                None => visit.forms.push((ports, has_come)),
            }
        }
        self.finish_visits(expected);
    }

    fn finish_visits(&mut self, expected: &mut Expected) {
        let coverages = &mut self.coverages;
        self.visits.retain(|visit| {
            let is_over = !visit.has_more() && visit.under_way == 0;
            let record = expected
                .records()
                .get(&visit.rule)
                .filter(|it| it.rule().instructions == visit.rule.instructions);
            if let Some(record) = record.filter(|_| is_over && visit.stage != Stage::Random) {
                let coverage = visit.coverage(record.coverage());
                let shared = coverages.get(&coverage).cloned().unwrap_or_else(|| Arc::new(coverage));
                coverages.insert(Arc::clone(&shared));
                expected.records_mut().set_coverage(&visit.rule, shared);
            }
            !is_over
        });
    }
}
