//! How fast probes are sent, how long to wait for them, and how many silences make a certainty.

use super::Context;
use crate::proxy::bucket::Bucket;
use crate::proxy::{Time, ms};

/// Silence is believed when loss alone would explain it less often than once in a thousand million times.
const DOUBT: f64 = 1e-9;

/// The rate is halved after a window with clearly more loss than the network has anyway, and creeps back up
/// after any other.
const WINDOW: Time = ms(250);
const LIGHT_LOSS: f64 = 0.02;
const MOST_BACKGROUND: f64 = 0.1;
const LEAST_SHARE: f64 = 0.05;
/// A lag is remembered for this many times its length, so that a hiccup is soon forgotten.
const LAG_MEMORY: u32 = 2000;
/// The most frames in flight, beyond what the quickest round trip holds. Open vSwitch's dummy links drop
/// what is past 64, and each carries the probes of two switches.
const IN_FLIGHT: usize = 24;
/// The sweep sends its probes in batches of this much of the configured rate, up to a limit. Each write and
/// wake-up costs far more than the probe in it, at both ends of the connection.
const BATCH: Time = ms(20);
const MOST_IN_A_BATCH: f64 = 10.0;

pub struct Pace {
    /// For monitoring, and for what a barrier or an inquiry waits on.
    buckets: [Bucket; 2],
    /// The share of the configured rates that is being used.
    share: f64,
    /// The share at which there was last heavy loss, and when it was cut for that.
    ceiling: f64,
    cut: Time,
    /// The loss that there is however slowly we probe.
    background: f64,
    /// The monitoring rate that this comes to.
    pub rate: f64,
    /// The recent chance of losing a frame. It starts high, until there is experience.
    loss: f64,
    window: (Time, u32, u32),
    /// A slowly falling peak of the round trip.
    round_trip: Time,
    quickest: Option<Time>,
    /// The longest that a change was seen to take to reach the data plane, and when.
    lag: (Time, Time),
}

impl Default for Pace {
    fn default() -> Self {
        Pace {
            buckets: Default::default(),
            share: 1.0,
            ceiling: 0.0,
            cut: Time::ZERO,
            background: 0.0,
            rate: 0.0,
            loss: 0.1,
            window: (Time::ZERO, 0, 0),
            round_trip: ms(2),
            quickest: None,
            lag: (Time::ZERO, Time::ZERO),
        }
    }
}

impl Pace {
    /// When a switch with this many rules may be sent its next probe.
    pub fn ready_at(&mut self, urgent: bool, rules: usize, cx: &Context<'_>) -> Time {
        let probes = &cx.settings.probes;
        // Half of the total is shared equally among the switches, and half by their rules.
        let part =
            (1.0 / cx.io.active.len().max(1) as f64 + rules as f64 / cx.io.total_rules.max(1) as f64) / 2.0;
        self.rate = self.share * f64::from(probes.rate).min(f64::from(probes.total_rate) * part);
        let rate =
            if urgent { self.share.max(0.2) * f64::from(cx.settings.barriers.probe_rate) } else { self.rate };
        let depth = self.depth(rate, cx);
        self.buckets[usize::from(urgent)].ready_at(cx.io.now, 1.0, rate, depth)
    }

    fn batch(&self, cx: &Context<'_>) -> f64 {
        // What was lost may have been the end of a batch, at a limiter with a short queue.
        let most = if self.ceiling > 0.0 { 1.0 } else { MOST_IN_A_BATCH };
        (f64::from(cx.settings.probes.rate) * BATCH.as_secs_f64()).clamp(1.0, most)
    }

    fn depth(&self, rate: f64, cx: &Context<'_>) -> f64 {
        (rate / 25.0).min(IN_FLIGHT as f64).max(rate / 100.0).max(self.batch(cx) + 1.0)
    }

    /// When the sweep may send its next batch, if it has used up the last.
    pub fn next_batch(&mut self, cx: &Context<'_>) -> Option<Time> {
        let (now, batch, depth) = (cx.io.now, self.batch(cx), self.depth(self.rate, cx));
        let mut ready_at = |wanted| self.buckets[0].ready_at(now, wanted, self.rate, depth);
        (ready_at(1.0) > now).then(|| ready_at(batch))
    }

    pub fn spend(&mut self, urgent: bool, probes: usize) {
        self.buckets[usize::from(urgent)].take(probes as f64);
    }

    /// Notes the fate of a frame, sent at `sent`, that should have come back.
    pub fn note(&mut self, lost: bool, sent: Time, now: Time) {
        self.loss += (f64::from(u8::from(lost)) - self.loss) / 64.0;
        // A loss can take long to be sure of, and one from before the last cut says nothing about the present rate.
        if sent < self.cut {
            return;
        }
        let (start, sent, losses) = &mut self.window;
        *sent += 1;
        *losses += u32::from(lost);
        if now >= *start + WINDOW && *sent >= 10 {
            let loss = f64::from(*losses) / f64::from(*sent);
            let usual = self.background.min(MOST_BACKGROUND) * f64::from(*sent);
            let heavy = *losses >= 2 && loss > LIGHT_LOSS && f64::from(*losses) > usual + 3.0 * usual.sqrt();
            // Slight loss that outlasts a cut is not of our making.
            if self.share < 0.6 * self.ceiling && loss < 2.5 * MOST_BACKGROUND {
                self.background += (loss - self.background) / 3.0;
            } else if *losses == 0 {
                self.background *= 0.9;
            }
            if heavy {
                (self.ceiling, self.share, self.cut) = (self.share, self.share / 2.0, now);
            } else {
                // Each overshoot costs the controller some PacketIns, so the last one is approached slowly.
                let is_near = (0.6 * self.ceiling..1.2 * self.ceiling).contains(&self.share);
                self.share += if is_near { self.ceiling / 160.0 } else { LEAST_SHARE };
            }
            self.share = self.share.clamp(LEAST_SHARE, 1.0);
            self.window = (now, 0, 0);
        }
    }

    pub fn loss(&self) -> f64 {
        self.loss
    }

    /// How many probes in a row must be missed, while their controls come back, to be sure that none would come.
    pub fn silences(&self) -> u16 {
        // A probe crosses two links where a control crosses one, and the estimate is itself uncertain.
        let chance = (2.0 * self.loss).clamp(0.03, 0.7);
        (DOUBT.ln() / chance.ln()).ceil() as u16
    }

    pub fn note_round_trip(&mut self, took: Time) {
        self.quickest = Some(self.quickest.map_or(took, |quickest| quickest.min(took)));
        self.round_trip = took.max(self.round_trip - self.round_trip / 32);
    }

    pub fn most_in_flight(&self, cx: &Context<'_>) -> usize {
        let rate =
            if self.share < 1.0 { self.rate } else { f64::from(cx.settings.barriers.probe_rate) / 4.0 };
        IN_FLIGHT + (rate * self.quickest.unwrap_or_default().as_secs_f64()).min(1000.0) as usize
    }

    /// How long a probe that has not come back may still be on its way into the switch.
    pub fn landing(&self) -> Time {
        (3 * self.round_trip).clamp(ms(5), ms(200))
    }

    pub fn round_trip(&self) -> Time {
        self.round_trip.min(ms(250))
    }

    pub fn timeout(&self) -> Time {
        (3 * self.round_trip).clamp(ms(25), ms(1000))
    }

    /// Notes that a change sent `took` ago has only just gone live, after probes had found it not to be.
    pub fn note_lag(&mut self, took: Time, now: Time) {
        self.lag = (took.max(self.lag(now)), now);
    }

    pub fn is_prompt(&self, now: Time) -> bool {
        self.lag(now).is_zero() && self.loss < LIGHT_LOSS
    }

    pub fn lag(&self, now: Time) -> Time {
        if now < self.lag.1 + self.lag.0 * LAG_MEMORY { self.lag.0 } else { Time::ZERO }
    }
}
