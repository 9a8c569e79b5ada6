//! How fast probes are sent, how long to wait for them, and how many silences make a certainty.

use crate::proxy::bucket::Bucket;
use crate::proxy::time::Time;
use crate::proxy::updating::Restraint;
use crate::proxy::verify::env::Env;
use crate::proxy::verify::timing::{self, BATCH, IN_FLIGHT, LEAST_SHARE, LIGHT_LOSS, NEAR_OVERLOAD};

/// Which of a switch's two rates a probe counts against.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Urgency {
    Routine,
    /// A barrier or a diagnosis is waiting for it.
    Urgent,
}

/// The frames since the rate was last reconsidered.
#[derive(Default)]
struct Sample {
    since: Time,
    frames: u32,
    losses: u32,
}

pub struct Pace {
    /// By urgency.
    buckets: [Bucket; 2],
    /// The share of the configured rates that is being used, and the routine rate that this comes to.
    share: f64,
    rate: f64,
    /// The share at which there was last heavy loss, or zero, and when it was cut for that.
    overload: f64,
    cut: Time,
    /// The loss that there is however slowly we probe.
    background: f64,
    /// The recent chance of losing a frame.
    loss: f64,
    sample: Sample,
    /// A slowly falling peak of the round trip.
    round_trip: Time,
    quickest: Option<Time>,
    /// The longest that a change was seen to take to reach the data plane, and when that was.
    lag: Time,
    lag_seen: Time,
    /// When a change was last missed by its first probe.
    missed: Option<Time>,
}

impl Default for Pace {
    fn default() -> Self {
        Pace {
            buckets: Default::default(),
            share: 1.0,
            rate: 0.0,
            overload: 0.0,
            cut: Time::ZERO,
            background: 0.0,
            loss: timing::FIRST_LOSS,
            sample: Sample::default(),
            round_trip: timing::FIRST_ROUND_TRIP,
            quickest: None,
            lag: Time::ZERO,
            lag_seen: Time::ZERO,
            missed: None,
        }
    }
}

impl Pace {
    /// The monitoring probes a second that the switch may get now.
    pub fn rate(&self) -> f64 {
        self.rate
    }

    pub fn loss(&self) -> f64 {
        self.loss
    }

    pub(super) fn background(&self) -> f64 {
        self.background
    }

    /// How far the data plane has lately been seen to lag behind the switch's answers.
    pub fn lag(&self, now: Time) -> Time {
        if now < self.lag_seen + self.lag * timing::LAG_MEMORY { self.lag } else { Time::ZERO }
    }

    /// Notes that a change sent `took` ago has only just gone live, after probes had found it not to be.
    pub(super) fn note_lag(&mut self, took: Time, now: Time) {
        (self.lag, self.lag_seen) = (took.max(self.lag(now)), now);
    }

    pub(super) fn note_miss(&mut self, now: Time) {
        self.missed = Some(now);
    }

    /// Whether a change can be expected to show at its first probe.
    pub(super) fn is_punctual(&self, now: Time) -> bool {
        self.lag(now).is_zero() && self.missed.is_none_or(|at| now >= at + timing::AFTER_A_MISS)
    }

    /// Whether the switch has been neither late nor lossy.
    pub(super) fn is_prompt(&self, now: Time) -> bool {
        self.lag(now).is_zero() && self.loss < LIGHT_LOSS
    }

    /// When a switch with this many rules may be sent its next probe, given the rate for urgent ones.
    pub(super) fn ready_at(
        &mut self,
        urgency: Urgency,
        rules: usize,
        urgent_rate: f64,
        env: &Env<'_>,
    ) -> Time {
        let probes = &env.settings.probes;
        // Half of the total is shared equally among the switches, and half by their rules.
        let part = (1.0 / env.load.switches.max(1) as f64
            + rules as f64 / env.load.rules.max(rules).max(1) as f64)
            / 2.0;
        self.rate = self.share * f64::from(probes.rate).min(f64::from(probes.total_rate) * part);
        let gives_way = urgency == Urgency::Routine
            && env.restraint == Restraint::SlowDown
            && env.abilities.has_flow_cache();
        let rate = match urgency {
            _ if gives_way => self.rate.min(f64::from(probes.total_rate) * part * timing::SHARE_IN_AN_UPDATE),
            Urgency::Routine => self.rate,
            Urgency::Urgent => urgent_rate,
        };
        let depth = self.depth(rate, env);
        let ready = self.buckets[urgency as usize].ready_at(env.now, 1.0, rate, depth);
        if gives_way { ready.min(env.now + timing::UPDATE_POLL) } else { ready }
    }

    fn batch(&self, env: &Env<'_>) -> f64 {
        // Heavy loss may have been the end of each batch, at a limiter with a short queue, so batching then stops.
        let most = if self.overload > 0.0 { 1.0 } else { timing::MOST_IN_A_BATCH };
        (f64::from(env.settings.probes.rate) * BATCH.as_secs_f64()).clamp(1.0, most)
    }

    fn depth(&self, rate: f64, env: &Env<'_>) -> f64 {
        timing::burst_depth(rate).max(self.batch(env) + 1.0)
    }

    /// When the sweep may send its next batch, if it has used up the last.
    pub(super) fn next_batch(&mut self, env: &Env<'_>) -> Option<Time> {
        let (batch, depth) = (self.batch(env), self.depth(self.rate, env));
        let mut ready_at =
            |wanted| self.buckets[Urgency::Routine as usize].ready_at(env.now, wanted, self.rate, depth);
        (ready_at(1.0) > env.now).then(|| ready_at(batch))
    }

    pub(super) fn spend(&mut self, urgency: Urgency, frames: usize) {
        self.buckets[urgency as usize].take(frames as f64);
    }

    /// Notes what became of a frame, sent at `sent`, that should have come back.
    pub(super) fn note_fate(&mut self, is_lost: bool, sent: Time, now: Time) {
        self.loss += (f64::from(u8::from(is_lost)) - self.loss) / timing::LOSS_FRAMES;
        // A loss can take long to be sure of, and one from before the last cut says nothing about the present rate.
        if sent < self.cut {
            return;
        }
        self.sample.frames += 1;
        self.sample.losses += u32::from(is_lost);
        if now >= self.sample.since + timing::LOSS_WINDOW && self.sample.frames >= timing::LOSS_WINDOW_FRAMES
        {
            self.reconsider_rate(now);
        }
    }

    fn reconsider_rate(&mut self, now: Time) {
        let Sample { frames, losses, .. } =
            std::mem::replace(&mut self.sample, Sample { since: now, ..Sample::default() });
        let loss = f64::from(losses) / f64::from(frames);
        let usual = self.background.min(timing::MOST_BACKGROUND_LOSS) * f64::from(frames);
        let is_heavy = losses >= timing::HEAVY_LOSS_FRAMES
            && loss > LIGHT_LOSS
            && f64::from(losses) > usual + timing::HEAVY_LOSS_DEVIATIONS * usual.sqrt();
        let near = NEAR_OVERLOAD.start * self.overload..NEAR_OVERLOAD.end * self.overload;
        // Slight loss that goes on after the rate has been cut is not of our making.
        if self.share < near.start && loss < timing::MOST_BACKGROUND_SAMPLE {
            self.background += (loss - self.background) * timing::BACKGROUND_GAIN;
        } else if losses == 0 {
            self.background *= 1.0 - timing::BACKGROUND_DECAY;
        }
        if is_heavy {
            (self.overload, self.share, self.cut) = (self.share, self.share / 2.0, now);
        } else {
            self.share += if near.contains(&self.share) {
                self.overload * timing::STEP_NEAR_OVERLOAD
            } else {
                LEAST_SHARE
            };
        }
        self.share = self.share.clamp(LEAST_SHARE, 1.0);
    }

    /// How many probes in a row must be missed, while their path checks come back, to be sure that none would come.
    pub(super) fn silences(&self) -> u16 {
        (timing::FALSE_SILENCE.ln() / timing::probe_loss(self.loss).ln()).ceil() as u16
    }

    pub(super) fn note_round_trip(&mut self, took: Time) {
        self.quickest = Some(self.quickest.map_or(took, |quickest| quickest.min(took)));
        self.round_trip = took.max(self.round_trip - self.round_trip / timing::ROUND_TRIP_DECAY);
    }

    pub(super) fn round_trip(&self) -> Time {
        self.round_trip
    }

    pub(super) fn timeout(&self) -> Time {
        timing::frame_timeout(self.round_trip)
    }

    pub(super) fn quickest(&self) -> Time {
        self.quickest.unwrap_or_default()
    }

    pub(super) fn most_in_flight(&self, urgent_rate: f64, is_direct: bool) -> usize {
        let rate = if self.share < 1.0 { self.rate } else { urgent_rate.max(self.rate) };
        let least = if is_direct && self.share == 1.0 { timing::DIRECTLY_IN_FLIGHT } else { IN_FLIGHT };
        least + (rate * self.quickest().as_secs_f64()).min(timing::MOST_IN_ROUND_TRIP) as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proxy::time::{ms, secs};

    /// Notes a frame each millisecond for this long, and loses one in `every`.
    fn run(pace: &mut Pace, millis: std::ops::Range<u64>, every: u64) {
        millis.for_each(|at| pace.note_fate(at % every == 0, ms(at), ms(at)));
    }

    #[test]
    fn heavy_loss_halves_the_rate_and_it_comes_back_when_the_loss_ends() {
        let mut pace = Pace::default();
        run(&mut pace, 1..251, 2);
        assert_eq!(pace.share, 0.5);
        run(&mut pace, 251..30_000, u64::MAX);
        assert_eq!(pace.share, 1.0);
    }

    #[test]
    fn more_loss_needs_more_silences() {
        let mut pace = Pace::default();
        run(&mut pace, 1..1000, u64::MAX);
        assert_eq!(pace.silences(), 6);
        run(&mut pace, 1000..2000, 2);
        assert_eq!(pace.silences(), 59);
    }

    #[test]
    fn a_short_lag_is_forgotten_sooner_than_a_long_one() {
        let lag_after_a_minute = |lag| {
            let mut pace = Pace::default();
            pace.note_lag(lag, secs(1));
            pace.lag(secs(61))
        };
        assert_eq!((lag_after_a_minute(ms(15)), lag_after_a_minute(ms(100))), (ms(0), ms(100)));
    }
}
