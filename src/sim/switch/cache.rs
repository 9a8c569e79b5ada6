//! Drops that a flow cache goes on applying after the tables have changed.

use std::time::Duration;

use rustc_hash::FxHashMap;

use crate::model::RuleKey;

/// How long a cached flow outlives its last frame. This is Open vSwitch's `max-idle`.
const MAX_IDLE: Duration = Duration::from_secs(10);

/// The rules whose frames the cache drops, each with the time of its last frame.
#[derive(Default)]
pub(super) struct StaleDrops(FxHashMap<RuleKey, Duration>);

impl StaleDrops {
    pub fn insert(&mut self, rule: RuleKey, now: Duration) {
        self.0.insert(rule, now);
    }

    /// Whether a frame that should pass these rules is dropped. That keeps the drop in the cache.
    pub fn swallows(&mut self, mut path: impl Iterator<Item = RuleKey>, now: Duration) -> bool {
        self.0.retain(|_, last_hit| now < *last_hit + MAX_IDLE);
        !self.0.is_empty() && path.any(|rule| self.0.get_mut(&rule).map(|last_hit| *last_hit = now).is_some())
    }
}
