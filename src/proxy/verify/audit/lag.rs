//! How late a switch's counters may be for real traffic, going by what it has lately shown.

use crate::proxy::time::Time;
use crate::proxy::verify::env::Env;
use crate::proxy::verify::timing::{CACHE_COUNTER_LAG, COUNTER_LAG, HABIT_MEMORY};

#[derive(Default)]
pub struct Lag {
    /// The longest that a probe has gone uncounted, as the switch's abilities last had it.
    longest: Time,
    /// When a probe was last counted late, unless the counters have been prompt for long enough since.
    slow_at: Option<Time>,
    /// How long the rules' counters have run on after the ports' had stopped, and when.
    overrun: Option<(Time, Time)>,
}

fn prompt(env: &Env<'_>) -> Time {
    if env.abilities.has_flow_cache() { CACHE_COUNTER_LAG } else { COUNTER_LAG }
}

impl Lag {
    /// Takes what a read-back shows: how late a probe was counted, and how long the rules' counters ran on.
    pub fn note(&mut self, delay: Option<Time>, overrun: Option<Time>, env: &Env<'_>) {
        let longest = env.abilities.counter_lag.unwrap_or_default();
        let news = (std::mem::replace(&mut self.longest, longest) < longest).then_some(longest);
        if delay.max(news) > Some(prompt(env)) {
            self.slow_at = Some(env.now);
        } else if delay.is_some() {
            // A fault that nobody named also keeps a probe uncounted, and must not end the audit for good.
            self.slow_at = self.slow_at.filter(|&at| env.now < at + HABIT_MEMORY);
        }
        if let Some(overrun) = overrun {
            self.overrun = Some((overrun.max(self.overrun(env.now)), env.now));
        }
    }

    fn overrun(&self, now: Time) -> Time {
        self.overrun.filter(|&(_, seen)| now < seen + HABIT_MEMORY).map_or(Time::ZERO, |(overrun, _)| overrun)
    }

    /// `None` unless the counters are known to be prompt.
    pub fn at_most(&self, env: &Env<'_>) -> Option<Time> {
        let is_prompt = env.abilities.counter_lag.is_some() && self.slow_at.is_none();
        is_prompt.then(|| prompt(env) + self.overrun(env.now))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proxy::time::secs;
    use crate::proxy::verify::fixture::Fixture;

    #[test]
    fn counters_that_were_late_are_trusted_again_only_once_they_are_seen_to_be_prompt() {
        let (mut fixture, _) = Fixture::holding(&[]);
        fixture.abilities.counter_lag = Some(secs(8));
        let mut lag = Lag::default();
        let mut after = |pause, delay| {
            fixture.now += pause;
            fixture.call(|env, _| {
                lag.note(delay, None, env);
                lag.at_most(env)
            })
        };
        assert_eq!([after(secs(0), None), after(secs(9), Some(Time::ZERO))], [None; 2]);
        assert_eq!([after(HABIT_MEMORY, None), after(secs(1), Some(Time::ZERO))], [None, Some(COUNTER_LAG)]);
        assert_eq!(after(secs(1), Some(secs(3))), None);
    }
}
