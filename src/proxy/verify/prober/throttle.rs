//! The rate of a switch's urgent probes.
//!
//! It rises while frames come back and it is what holds them up. A switch that queues frames fills the window first, so
//! the rate stops rising before any is lost. One that polices its PacketIns gives no such sign, and the rate is halved
//! when it loses path checks.

use std::collections::VecDeque;

use super::step::{Role, RoundNo};
use crate::proxy::marker::Token;
use crate::proxy::time::Time;
use crate::proxy::verify::timing;

type Check = (Token, RoundNo, Role);

pub struct Throttle {
    rate: f64,
    /// How many frames it has held up that have yet to earn a rise.
    held_up: f64,
    /// The rate that last lost frames, and when it was cut for that.
    lossy: Option<(f64, Time)>,
    /// The path checks on their way, oldest first, and a bit for each of the last that was lost.
    checks: VecDeque<(Check, Time)>,
    fates: u16,
}

impl Default for Throttle {
    fn default() -> Self {
        Throttle {
            rate: timing::FIRST_URGENT_RATE,
            held_up: 0.0,
            lossy: None,
            checks: VecDeque::new(),
            fates: 0,
        }
    }
}

impl Throttle {
    pub fn rate(&mut self, ceiling: u32) -> f64 {
        self.rate = self.rate.min(ceiling.into());
        self.rate
    }

    /// Notes that a probe has had to wait for the rate, with room for this many in the window.
    pub fn note_wait(&mut self, room: usize) {
        self.held_up = room as f64;
    }

    /// Notes that the switch has dealt with some frames. The rate at most doubles in its quickest round trip.
    pub fn note_returned(&mut self, frames: usize, quickest: Time, now: Time) {
        let earned = self.held_up.min(frames as f64);
        self.held_up -= earned;
        let is_near = |(rate, cut): (f64, Time)| {
            self.rate >= timing::NEAR_LOSS * rate && now < cut + timing::LOSS_MEMORY
        };
        let gain = if self.lossy.is_some_and(is_near) { timing::SLOW_GAIN } else { timing::QUICK_GAIN };
        self.rate += earned * gain.min(quickest.as_secs_f64().recip());
    }

    pub fn note_check_sent(&mut self, check: Check, now: Time) {
        self.checks.push_back((check, now));
    }

    pub fn note_check_back(&mut self, check: Check) {
        if let Some(at) = self.checks.iter().position(|&(sent, _)| sent == check) {
            self.checks.remove(at);
            self.fates <<= 1;
        }
    }

    /// Takes the checks that are out of time to be lost, on a network that loses this share of frames anyway. One whose
    /// measurement is no longer `under_way` may have come back unheard.
    pub fn judge(&mut self, timeout: Time, loss: f64, under_way: impl Fn(Token) -> bool, now: Time) {
        while let Some(&((token, ..), _)) = self.checks.front().filter(|&&(_, sent)| now >= sent + timeout) {
            self.checks.pop_front();
            self.fates = if under_way(token) { self.fates << 1 | 1 } else { self.fates };
            if self.fates.count_ones() >= timing::checks_to_cut(loss) {
                (self.lossy, self.fates) = (Some((self.rate, now)), 0);
                self.rate = (self.rate / 2.0).max(timing::LEAST_URGENT_RATE);
                self.checks.clear();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proxy::marker::{Markers, Owner};
    use crate::proxy::time::ms;

    fn rate_after(throttle: &mut Throttle, is_held_up: bool) -> f64 {
        if is_held_up {
            throttle.note_wait(20);
        }
        throttle.note_returned(20, ms(1), ms(100));
        throttle.rate(4000)
    }

    #[test]
    fn it_rises_only_while_it_holds_probes_up_and_never_past_the_ceiling() {
        let mut throttle = Throttle::default();
        assert_eq!(
            [false, true, false, true].map(|it| rate_after(&mut throttle, it)),
            [2000.0, 3200.0, 3200.0, 4000.0]
        );
    }

    #[test]
    fn lost_checks_halve_it_and_it_then_rises_slowly() {
        for (is_heard, rate) in [(true, 1010.0), (false, 3200.0)] {
            let (mut throttle, mut markers) = (Throttle::default(), Markers::new([0; 16]));
            let owner = Owner::Switch(Default::default());
            (0..3).for_each(|_| {
                throttle.note_check_sent((markers.issue(owner), RoundNo::FIRST, Role::CheckIn), ms(0))
            });
            throttle.judge(ms(25), 0.0, |_| is_heard, ms(25));
            assert_eq!(rate_after(&mut throttle, true), rate);
        }
    }
}
