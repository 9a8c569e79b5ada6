//! One junction's recent readings, and what they show.
//!
//! Counters are late, and not all by the same time, so any one reading may fall short. But lateness can hide only
//! so many packets: those that pass while a counter lags. A loss goes on growing. So every stretch of readings that
//! ends now is looked at, and one counts only if it is short in several readings, in both its halves, and by more than
//! lateness explains.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use super::junction::{Flow, Junction};
use crate::model::{Rule, TableId};
use crate::proxy::time::Time;
use crate::proxy::verify::timing::{self, CLOSE_MATCH, ROUGH_MATCH};

/// How many packets a count may be out by, whatever its size.
const ROUNDING: f64 = 2.0;
/// How many readings before a stretch show what was usual.
const BEFORE: usize = 2;

struct Reading {
    seconds: f64,
    flow: Flow,
    /// If not, something else may explain it, and it shows only how much traffic there was.
    is_judged: bool,
}

/// Some readings that end now, and that fall short by more than late counters explain.
pub struct Shortfall {
    pub seconds: f64,
    pub flow: Flow,
    /// The packets that are missing, and those of them that nothing else could explain.
    pub missing: f64,
    surely_missing: f64,
    /// The most that late counters could hide.
    lateness: f64,
    /// Whether the junction was in balance before, and now takes less by about as much as is missing. Neither a full
    /// queue nor new traffic that is dropped by right does that.
    has_fallen: bool,
    /// Whether packets have lately gone missing here by right.
    is_habit: bool,
    /// Whether its halves lack about as much as each other. If not, the loss began within it, and is larger than it seems.
    is_even: bool,
    /// Whether the last two readings fall short.
    is_ongoing: bool,
    /// Whether something other than a fault could give it. Bursts that overflow a port's receive queue can look like a
    /// fall, but not in every reading and not without more being offered.
    could_be_bursts: bool,
    /// Whether packets go on being lost at a rate that is too low to overflow any queue.
    is_trickle: bool,
}

impl Shortfall {
    /// The rules whose whole traffic is about what is missing, the closest first.
    fn matching(&self, tolerance: impl Fn(f64) -> f64) -> Vec<Arc<Rule>> {
        let error = |packets: f64| (packets - self.missing).abs();
        let mut rules: Vec<_> =
            self.flow.rules.iter().filter(|&&(_, packets)| error(packets) <= tolerance(packets)).collect();
        rules.sort_by(|a, b| error(a.1).total_cmp(&error(b.1)));
        rules.into_iter().map(|(rule, _)| Arc::clone(rule)).collect()
    }

    fn is_total(&self) -> bool {
        self.flow.taken <= ROUNDING
    }

    /// Whether it is enough for an inquest.
    pub fn is_suspicious(&self) -> bool {
        self.has_fallen || self.surely_missing >= timing::LOST_TO_SUSPECT.max(self.lateness + 1.0)
    }

    /// Whether nothing but a fault explains it, so that a probe may leave by an edge port.
    pub fn is_strong(&self) -> bool {
        self.is_suspicious() && !self.could_be_bursts && self.missing >= timing::TRACER_MARGIN * self.lateness
    }

    pub fn is_trickle(&self) -> bool {
        self.is_trickle
    }

    pub fn is_ongoing(&self) -> bool {
        self.is_ongoing
    }

    pub fn is_habit(&self) -> bool {
        self.is_habit
    }

    pub fn has_fallen(&self) -> bool {
        self.has_fallen
    }

    /// The rules that may be losing their packets.
    pub fn suspects(&self) -> Vec<Arc<Rule>> {
        self.matching(|packets| if self.is_total() { f64::MAX } else { ROUNDING + ROUGH_MATCH * packets })
    }

    /// All the rules that offered packets, the likeliest to be losing them first.
    pub fn senders(&self) -> Vec<Arc<Rule>> {
        self.matching(|_| f64::MAX)
    }

    /// Whether it is long and large enough for an alarm with no probe.
    pub fn is_lasting(&self) -> bool {
        self.is_even
            && self.seconds >= timing::LOSS_TO_ALARM.as_secs_f64()
            && self.missing >= timing::LOST_TO_ALARM.max(timing::LAG_MARGIN * self.lateness)
    }

    /// The rules that are surely losing their packets, or of which one is. What is left must be just the other
    /// rules' traffic, so a queue that lets some of each through matches none.
    pub fn losers(&self) -> Vec<Arc<Rule>> {
        let least = timing::LOST_TO_ALARM.max(timing::LAG_MARGIN * self.lateness);
        if !self.is_lasting() || self.surely_missing < least || !self.has_fallen && !self.is_total() {
            return Vec::new();
        }
        let others = |packets: f64| self.flow.offered - packets;
        let close = self.matching(|packets| ROUNDING + CLOSE_MATCH * packets.min(others(packets)));
        if close.is_empty() && self.is_total() { self.suspects() } else { close }
    }
}

#[derive(Default)]
pub struct Balance {
    readings: VecDeque<Reading>,
    is_offered_by_ports: bool,
    /// For how many more seconds it is remembered that packets go missing here by right, as they do where two hosts
    /// behind one port talk to each other. Only a sure loss counts meanwhile.
    excusable_for: f64,
}

impl Balance {
    pub fn of(junction: Junction) -> Balance {
        Balance { is_offered_by_ports: junction.table() == Some(TableId(0)), ..Balance::default() }
    }

    pub fn push(&mut self, mut flow: Flow, seconds: f64, is_judged: bool) {
        self.excusable_for -= seconds;
        if !is_judged {
            flow = Flow {
                offered: flow.offered.min(flow.taken),
                taken: flow.taken,
                taken_for_ours: flow.taken_for_ours,
                unsure: flow.unsure,
                ..Flow::default()
            };
        }
        match self.readings.back_mut().filter(|last| last.seconds < timing::LEAST_READING.as_secs_f64()) {
            Some(last) => {
                last.flow.add(&flow);
                (last.seconds, last.is_judged) = (last.seconds + seconds, last.is_judged && is_judged);
            }
            None => self.readings.push_back(Reading { seconds, flow, is_judged }),
        }
        if self.readings.len() > timing::READINGS_KEPT {
            self.readings.pop_front();
        }
    }

    /// Takes its present shortfalls. If nothing about them is suspicious, they are its habit.
    pub fn note_habit(&mut self, shortfalls: &[Shortfall]) {
        if shortfalls.iter().any(Shortfall::is_ongoing)
            && !shortfalls.iter().any(Shortfall::is_suspicious)
            && !self.could_have_fallen()
        {
            self.excusable_for = timing::HABIT_MEMORY.as_secs_f64();
        }
    }

    /// Whether a loss that has just begun could still turn out to be a fall.
    fn could_have_fallen(&self) -> bool {
        let latest = self.readings.iter().rev().take(2 * timing::SHORT_READINGS);
        latest.clone().any(|reading| reading.flow.missing() <= 0.0)
            && latest.count() == 2 * timing::SHORT_READINGS
    }

    /// Puts the readings so far down to a fault that is now known.
    pub fn excuse(&mut self) {
        self.excusable_for = 0.0;
        for reading in &mut self.readings {
            (reading.flow.offered, reading.is_judged) = (reading.flow.offered.min(reading.flow.taken), false);
        }
    }

    /// Whether there are enough readings, since the last that was not judged, for a loss to show again.
    pub fn is_judged(&self) -> bool {
        self.readings.iter().rev().take_while(|reading| reading.is_judged).count()
            >= 2 * timing::SHORT_READINGS
    }

    pub fn is_idle(&self) -> bool {
        self.readings.iter().all(|reading| reading.flow.offered + reading.flow.taken == 0.0)
    }

    /// The stretches that end now, shortest first, each with the place of its first reading and its length.
    fn stretches(&self) -> impl Iterator<Item = (usize, f64, Flow)> {
        let judged = self.readings.iter().enumerate().rev().take_while(|(_, reading)| reading.is_judged);
        judged.scan((0.0, Flow::default()), |(seconds, sum), (at, reading)| {
            *seconds += reading.seconds;
            sum.add(&reading.flow);
            Some((at, *seconds, sum.clone()))
        })
    }

    /// Those that fall short, on a switch whose counters may be `lag` late.
    pub fn shortfalls(&self, lag: Time) -> Vec<Shortfall> {
        let short = self.readings.iter().filter(|reading| reading.flow.missing() > 0.0);
        if short.count() < timing::SHORT_READINGS {
            return Vec::new();
        }
        // How much was still uncounted before the oldest reading is no longer known.
        let oldest = usize::from(self.readings.len() == timing::READINGS_KEPT);
        self.stretches()
            .filter(|&(first, ..)| first >= oldest)
            .filter_map(|(first, seconds, flow)| self.shortfall(first, seconds, flow, lag))
            .collect()
    }

    fn shortfall(&self, first: usize, seconds: f64, flow: Flow, lag: Time) -> Option<Shortfall> {
        let (end, middle) = (self.readings.len(), first.midpoint(self.readings.len()));
        let [earlier, later] = [first..middle, middle..end].map(|half| self.rate(half, Flow::missing));
        let mut losses: Vec<f64> =
            self.readings.range(first..).map(|reading| reading.flow.missing()).collect();
        losses.sort_by(|a, b| b.total_cmp(a));
        // One burst can be late by its whole size, and the odd packet is short in any reading.
        let is_spread = losses
            .get(timing::SHORT_READINGS - 1)
            .is_some_and(|&it| it > 0.0 && it >= timing::SPREAD_LOSS * losses[0]);
        let is_steady = is_spread && earlier.min(later) > 0.0;
        let is_ongoing = self.rate(end.saturating_sub(2)..end, Flow::missing) > 0.0;
        let is_even = earlier.min(later) >= timing::EVEN_LOSS * earlier.max(later);
        let missing = flow.missing() - flow.catch_up.max(0.0) - self.counted_early(first);

        let before = first.saturating_sub(BEFORE)..first;
        let took_before = self.rate(before.clone(), |flow| flow.taken);
        let offered_last = self.rate(end - 1..end, |flow| flow.offered);
        let took_last = self.rate(first.saturating_sub(1)..first, |flow| flow.taken);
        let busiest =
            [took_before, took_last, flow.offered / seconds, offered_last].into_iter().fold(0.0, f64::max);
        let lateness = lag.as_secs_f64() * busiest;
        if !is_steady || missing < timing::LOST_TO_SUSPECT.max(lateness + 1.0) {
            return None;
        }
        let is_habit = self.excusable_for > 0.0;
        let (loss, taken, offered) = (missing / seconds, flow.taken / seconds, flow.offered / seconds);
        let is_fall_from =
            |usual: &Flow| usual.taken - taken >= loss / 2.0 && usual.imbalance() <= loss / 3.0;
        // The readings just before may hold the end of another fault, so any will do that had the same traffic.
        let earlier = (1..=first).flat_map(|end| (0..end).map(move |start| start..end));
        let took_the_same = earlier
            .map(|readings| self.rates(readings))
            .any(|usual| is_fall_from(&usual) && (usual.taken - offered).abs() <= loss / 2.0);
        let has_fallen = !is_habit && (took_the_same || is_fall_from(&self.rates(before)));
        let could_be_bursts = self.is_offered_by_ports && !(took_the_same && self.is_losing_steadily());
        let latest = end.saturating_sub(timing::SHORT_READINGS)..end;
        let is_trickle = self.is_losing_steadily() && self.rates(latest).offered <= timing::MOST_BACKGROUND;
        let surely_missing = missing - flow.may_drop - flow.from_anywhere.min(flow.came_in.max(0.0));
        Some(Shortfall {
            seconds,
            flow,
            missing,
            surely_missing,
            lateness,
            has_fallen,
            is_habit,
            is_even,
            is_ongoing,
            could_be_bursts,
            is_trickle,
        })
    }

    /// Whether each of the last readings falls short, and none by much less than the others.
    fn is_losing_steadily(&self) -> bool {
        let latest = self.readings.iter().rev().take(timing::SHORT_READINGS);
        let mut losses = latest.map(|reading| reading.flow.missing());
        let worst = losses.clone().fold(0.0, f64::max);
        losses.all(|loss| loss > 0.0 && loss >= timing::SPREAD_LOSS * worst)
    }

    /// What was offered, taken and unsure in a second, over some of the readings.
    fn rates(&self, readings: Range<usize>) -> Flow {
        let rate = |of: fn(&Flow) -> f64| self.rate(readings.clone(), of);
        let (offered, taken, unsure) = (rate(|it| it.offered), rate(|it| it.taken), rate(|it| it.unsure));
        Flow { offered, taken, unsure, ..Flow::default() }
    }

    /// Packets a second, over some of the readings.
    fn rate(&self, readings: Range<usize>, of: impl Fn(&Flow) -> f64) -> f64 {
        let sums = self
            .readings
            .range(readings)
            .fold((0.0, 0.0), |sums, it| (sums.0 + of(&it.flow), sums.1 + it.seconds));
        if sums.1 > 0.0 { sums.0 / sums.1 } else { 0.0 }
    }

    /// Where a port offers the packets and rules take them, a pause in the traffic shows late as a loss. It is first
    /// seen as a surplus, and this is the largest that ends just before a reading.
    fn counted_early(&self, before: usize) -> f64 {
        let earlier =
            self.readings.range(..before).rev().take_while(|it| it.is_judged && self.is_offered_by_ports);
        let surpluses = earlier.scan(0.0, |sum, reading| {
            *sum -= reading.flow.missing();
            Some(*sum)
        });
        surpluses.fold(0.0, f64::max)
    }

    /// For table 0: how long its counters have just been seen to run on after the ports' had stopped.
    pub fn overrun(&self) -> Option<Time> {
        let is_over = |Reading { flow, .. }: &&Reading| {
            -flow.missing() - flow.taken_for_ours >= ROUNDING.max(flow.taken / 4.0)
        };
        let run = self.readings.iter().rev().take_while(is_over).count();
        let (first, end) = (self.readings.len() - run, self.readings.len());
        let offered = |readings| self.rate(readings, |flow| flow.offered);
        let fall = offered(first.saturating_sub(BEFORE)..first) - offered(first..end);
        // Prompt counters can run on into two readings.
        let is_late = run >= timing::SHORT_READINGS && fall >= -self.rate(first..end, Flow::missing) / 2.0;
        is_late
            .then(|| Time::from_secs_f64(self.readings.range(first..).map(|reading| reading.seconds).sum()))
    }

    /// The rules whose traffic has just been taken: had a rule's been lost, the counts would not agree so well.
    pub fn delivered(&self) -> Vec<Arc<Rule>> {
        let long_enough =
            self.stretches().filter(|(first, ..)| first + timing::SHORT_READINGS <= self.readings.len());
        let is_busy = |rule: &Arc<Rule>| {
            let last = self.readings.back().into_iter().flat_map(|last| &last.flow.rules);
            last.into_iter().any(|(busy, _)| Arc::ptr_eq(busy, rule))
        };
        let mut rules: Vec<Arc<Rule>> = Vec::new();
        for (_, _, flow) in long_enough {
            for (rule, packets) in &flow.rules {
                let is_shown = *packets >= timing::LOST_TO_SUSPECT && flow.missing().abs() < packets / 4.0;
                if is_shown && is_busy(rule) && !rules.iter().any(|known| Arc::ptr_eq(known, rule)) {
                    rules.push(Arc::clone(rule));
                }
            }
        }
        rules
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proxy::time::ms;
    use crate::proxy::verify::fixture::route;

    /// One reading a second, each with what two rules counted and what their port sent.
    fn balance(readings: &[(f64, f64, f64)]) -> (Balance, [Arc<Rule>; 2]) {
        let (mut balance, rules) = (Balance::default(), [route(1, "output:2"), route(2, "output:2")]);
        for &(first, second, taken) in readings {
            let counts = rules.iter().cloned().zip([first, second]).filter(|(_, packets)| *packets > 0.0);
            let flow = Flow { offered: first + second, taken, rules: counts.collect(), ..Flow::default() };
            balance.push(flow, 1.0, true);
        }
        (balance, rules)
    }

    fn losers(readings: &[(f64, f64, f64)]) -> Vec<usize> {
        let (balance, rules) = balance(readings);
        let losers =
            balance.shortfalls(ms(600)).iter().map(Shortfall::losers).find(|losers| !losers.is_empty());
        losers.iter().flatten().map(|loser| rules.iter().position(|rule| rule == loser).unwrap()).collect()
    }

    #[test]
    fn a_loss_is_put_down_to_the_rule_whose_traffic_it_equals() {
        let after = |sound, faulty| [vec![sound; 3], vec![faulty; 8]].concat();
        assert_eq!(losers(&after((20.0, 50.0, 70.0), (20.0, 50.0, 20.0))), [1]);
        assert_eq!(losers(&after((20.0, 20.0, 40.0), (20.0, 20.0, 20.0))), [0, 1]);
        assert_eq!(losers(&[(5.0, 0.0, 0.0); 4]), [0]);
    }

    #[test]
    fn readings_that_were_excused_do_not_hide_the_next_loss() {
        let mut balance = Balance::of(Junction::Entry(crate::model::PortNo(1)));
        let push = |balance: &mut Balance, taken| {
            balance.push(Flow { offered: 10.0, taken, ..Flow::default() }, 1.0, true)
        };
        [6.0, 14.0].repeat(4).into_iter().for_each(|taken| push(&mut balance, taken));
        balance.excuse();
        [5.0; 3].into_iter().for_each(|taken| push(&mut balance, taken));
        assert!(!balance.shortfalls(ms(600)).is_empty());
    }

    /// Whether a port that receives and passes on these packets, a second at a time, gives grounds for tracers.
    fn is_strong(readings: &[(f64, f64)]) -> bool {
        let mut balance = Balance::of(Junction::Entry(crate::model::PortNo(1)));
        readings.iter().any(|&(offered, taken)| {
            balance.push(Flow { offered, taken, may_drop: offered, ..Flow::default() }, 1.0, true);
            balance.shortfalls(ms(600)).iter().any(Shortfall::is_strong)
        })
    }

    #[test]
    fn bursts_that_overflow_a_receive_queue_are_no_grounds_for_tracers() {
        let (transfer, flood, lull) = ((900.0, 900.0), (700.0, 250.0), (6.0, 6.0));
        assert!(!is_strong(&[transfer, transfer, flood, lull, flood, lull, flood, flood]));
        assert!(!is_strong(&[vec![(300.0, 300.0); 4], vec![(3000.0, 100.0); 6]].concat()));
        assert!(is_strong(&[vec![(10.0, 10.0); 4], vec![(10.0, 5.0); 3]].concat()));
    }

    #[test]
    fn rule_counters_that_catch_up_a_little_late_are_no_grounds_for_tracers() {
        let is_strong = |readings: &[(f64, f64, f64)]| {
            balance(readings).0.shortfalls(ms(600)).iter().any(Shortfall::is_strong)
        };
        let (sound, short) = ((18.0, 6.0, 24.0), (18.0, 6.0, 18.0));
        assert!(!is_strong(&[[sound; 3], [short; 3]].concat()));
        assert!(is_strong(&[vec![sound; 3], vec![short; 4]].concat()));
    }

    #[test]
    fn a_fall_is_seen_from_readings_in_which_the_rule_was_new_or_faulty() {
        let mut balance = Balance::default();
        let flow = |offered, taken, unsure| Flow { offered, taken, unsure, may_drop: 9.0, ..Flow::default() };
        [flow(0.0, 5.0, 5.0), flow(5.0, 0.0, 0.0)]
            .iter()
            .for_each(|flow| (0..3).for_each(|_| balance.push(flow.clone(), 1.0, true)));
        assert!(balance.shortfalls(ms(600)).iter().any(Shortfall::has_fallen));
    }

    #[test]
    fn one_late_burst_among_odd_packets_is_no_loss() {
        let (odd, burst) = ((6.0, 0.0, 5.0), (500.0, 0.0, 0.0));
        for readings in [[odd, odd, odd, burst], [burst, odd, odd, odd]] {
            assert!(balance(&readings).0.shortfalls(ms(600)).is_empty());
        }
    }

    #[test]
    fn a_queue_that_overflows_names_no_rule() {
        assert_eq!(losers(&[vec![(20.0, 0.0, 20.0); 3], vec![(900.0, 0.0, 20.0); 8]].concat()), [0; 0]);
        assert_eq!(losers(&[vec![(900.0, 0.0, 900.0); 3], vec![(900.0, 0.0, 20.0); 8]].concat()), [0; 0]);
    }

    #[test]
    fn counters_that_are_late_by_a_changing_time_never_fall_short() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut balance, mut rate, mut uncounted) = (Balance::default(), 0.0, 0.0);
        for _ in 0..20_000 {
            if rng.u8(..4) == 0 {
                rate = [0.0, 1.0, 5.0, 300.0, 90_000.0][rng.usize(..5)];
            }
            let late = (rate * rng.f64() / 2.0).floor();
            let offered = rate - late + std::mem::replace(&mut uncounted, late);
            balance.push(Flow { offered, taken: rate, ..Flow::default() }, 1.0, true);
            assert!(balance.shortfalls(ms(600)).is_empty());
        }
    }

    #[test]
    fn counters_that_run_on_after_the_ports_have_stopped_are_late() {
        let overrun = |readings: &[(f64, f64, f64)]| balance(readings).0.overrun();
        let (steady, stopped) = ((50.0, 0.0, 50.0), (0.0, 0.0, 50.0));
        assert_eq!(overrun(&[steady, steady, stopped, stopped, stopped]), Some(ms(3000)));
        assert_eq!(overrun(&[steady, steady, stopped, stopped]), None);
        // Here the controller has begun to send packets through the tables.
        assert_eq!(overrun(&[[steady; 3], [(50.0, 0.0, 99.0); 3]].concat()), None);
    }

    #[test]
    fn a_rule_is_delivered_only_if_its_loss_would_have_shown() {
        let (balance, rules) = balance(&[(90.0, 1.0, 93.0); 4]);
        assert_eq!(balance.delivered(), [Arc::clone(&rules[0])]);
    }
}
