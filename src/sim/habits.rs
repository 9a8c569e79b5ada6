//! The abilities that one make of switch has and another lacks.

use std::time::Duration;

use super::Profile;
use crate::model::Field;

/// What a switch does with a FlowMod that names a packet buffer. It has none, so every buffer is stale.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StaleBuffer {
    /// It carries the FlowMod out and says nothing.
    Ignored,
    /// It carries the FlowMod out, and then sends an error.
    Reported,
    /// It sends the error and changes nothing.
    Refused,
}

/// Where a healthy switch departs from the specification, or goes beyond it. By default it does neither.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Habits {
    /// How often the hardware's counters are fetched, if they are not live. A rule that outputs to the controller
    /// is run in software, and does not wait for that. Nor do the counters of ports.
    pub counter_period: Option<Duration>,
    /// The most rules in table 0.
    pub first_table_capacity: usize,
    /// The only fields that table 0 can match, and the only ones that it can set.
    pub first_table_fields: Option<(Vec<Field>, Vec<Field>)>,
    /// Whether a full table makes room by evicting the rule whose timeout ends soonest. A rule with no timeout is
    /// never evicted.
    pub evicts: bool,
    /// Without cookies, it stores and reports zero, and ignores a request's cookie filter.
    pub keeps_cookies: bool,
    /// Whether it describes itself as Open vSwitch. A modify then restarts a rule's hard timeout, a select
    /// group with no weights drops, and table features give each table's capacity.
    pub open_vswitch: bool,
    /// What it gives as its maker, in place of the usual name.
    pub maker: Option<String>,
    /// Whether it takes Nicira's messages for the PacketIn format, the asynchronous masks and the controller id.
    pub nicira: bool,
    /// Whether frames from ports go through a cache, which can keep a [stale drop](super::Switch::cache_drop).
    pub flow_cache: bool,
    /// How long it takes to revise that cache after a change, if flows are kept in it and lag meanwhile.
    pub revision_time: Option<Duration>,
    /// Whether flow and aggregate statistics include table-miss rules.
    pub lists_table_miss: bool,
    /// Whether it divides a long listing of rules. If not, it writes one message, whose length wraps at 64 KB.
    pub splits_listings: bool,
    /// How long it takes to list one rule. It reads from no connection until the listing is written.
    pub listing_time: Duration,
    pub stale_buffer: StaleBuffer,
    /// Whether it sets `OFPPS_LIVE` on the ports that fast failover may use. A port takes this up when its
    /// carrier next changes.
    pub reports_liveness: bool,
}

impl Default for Habits {
    fn default() -> Self {
        Habits {
            counter_period: None,
            first_table_capacity: usize::MAX,
            first_table_fields: None,
            revision_time: None,
            evicts: false,
            keeps_cookies: true,
            open_vswitch: false,
            maker: None,
            nicira: false,
            flow_cache: false,
            lists_table_miss: true,
            splits_listings: true,
            listing_time: Duration::ZERO,
            stale_buffer: StaleBuffer::Ignored,
            reports_liveness: true,
        }
    }
}

impl Habits {
    /// When the counters show a packet that live counters would show at `when`.
    pub(super) fn counted_at(&self, when: Duration) -> Duration {
        self.counter_period.map_or(when, |period| next_period(when, period))
    }
}

/// The first multiple of `period` after a time.
pub(super) fn next_period(after: Duration, period: Duration) -> Duration {
    Duration::from_nanos((after.as_nanos() as u64 + 1).next_multiple_of((period.as_nanos() as u64).max(1)))
}

/// A make of switch: how soon and how truthfully it carries out changes, and which abilities it has.
#[derive(Clone, Debug)]
pub struct Make {
    pub profile: Profile,
    pub habits: Habits,
}

impl From<Profile> for Make {
    fn from(profile: Profile) -> Self {
        Make { profile, habits: Habits::default() }
    }
}

impl Make {
    pub fn honest() -> Self {
        Profile::honest().into()
    }

    /// Open vSwitch with little to do: it applies changes at once, and counts traffic from ports late.
    pub fn open_vswitch() -> Self {
        Make {
            profile: Profile {
                software_table: true,
                counter_lag: Duration::from_millis(400),
                ..Profile::honest()
            },
            habits: Habits {
                open_vswitch: true,
                nicira: true,
                flow_cache: true,
                stale_buffer: StaleBuffer::Reported,
                ..Habits::default()
            },
        }
    }

    /// The same make with some of its habits changed.
    #[must_use]
    pub fn with(mut self, change: impl FnOnce(&mut Habits)) -> Self {
        change(&mut self.habits);
        self
    }
}
