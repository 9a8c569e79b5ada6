//! A snapshot of what is proved and what is not.

use std::sync::Arc;
use std::time::Duration;

use super::abilities::Abilities;
use super::concern::Concern;
use super::event::{Drift, Evidence, Fault};
use super::ids::{ChannelId, End};
use crate::model::{Dpid, Rule};
use crate::probe::Covered;

#[derive(Clone, Debug, Default)]
pub struct Status {
    /// In order of dpid.
    pub switches: Vec<SwitchStatus>,
    pub links: Vec<LinkStatus>,
    /// Oldest first.
    pub unverified_connections: Vec<ConnectionStatus>,
}

/// A connection that is only relayed, and belongs to none of the switches.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ConnectionStatus {
    pub channel: ChannelId,
    pub dpid: Option<Dpid>,
    /// The number on the wire of its version of OpenFlow.
    pub version: u8,
    pub concern: Concern,
}

#[derive(Clone, Debug, Default)]
pub struct SwitchStatus {
    pub dpid: Dpid,
    pub connections: usize,
    /// How long it has been disconnected, if it is.
    pub away: Option<Duration>,
    /// Why the switch is only being relayed at present, if it is.
    pub unverified: Option<String>,
    pub colour: u8,
    pub rules: usize,
    /// The number of rules at each level, in the order of [`Evidence::ALL`].
    pub evidence: [usize; 5],
    /// How many rules have [`RuleStatus::delivered`].
    pub delivered: usize,
    pub faults: Vec<Fault>,
    pub drift: Option<Drift>,
    pub concerns: Vec<Concern>,
    /// Changes sent to the switch and not yet confirmed.
    pub unconfirmed: usize,
    /// The time since the last whole sweep began, and so the most by which a probe's evidence is out of date.
    pub sweep_age: Option<Duration>,
    /// The monitoring probes a second that the switch may get now, after any backing off.
    pub probe_rate: f64,
    pub counters: Counters,
    pub abilities: Abilities,
}

#[derive(Clone, Debug)]
pub struct LinkStatus {
    pub ends: (End, End),
    pub up: bool,
}

#[derive(Clone, Debug)]
pub struct RuleStatus {
    pub rule: Arc<Rule>,
    pub evidence: Evidence,
    /// The time since the evidence was seen.
    pub age: Option<Duration>,
    /// Why the rule has no probe, if it has none.
    pub reason: Option<String>,
    pub faulty: bool,
    /// The time since the rule's traffic was last found in the counters beyond it: those of its output ports, or of
    /// its next table. `None` if that has not been seen lately.
    pub delivered: Option<Duration>,
    /// `None` until its first turn.
    pub coverage: Option<Arc<Coverage>>,
    /// `sent` by a controller, `found` in the switch, or `remembered` from before a crash and not seen since.
    pub source: &'static str,
}

/// Which of a rule's packets, and of those just outside it, have been tried.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, serde::Serialize)]
pub struct Coverage {
    pub facets: Vec<Covered>,
    /// Whether its probe set is too large to keep whole, so that some packets may have been overlooked.
    #[serde(rename = "capped")]
    pub is_capped: bool,
}

/// The weakest evidence among the changes that a barrier's reply answers for, weakest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Assurance {
    /// Only the switch's own reply and listing.
    Switch,
    /// Those, and a later change of the sentinel at work.
    Sentinel,
    Counter,
    Pipeline,
    Wire,
}

impl Assurance {
    pub const ALL: [Assurance; 5] = [Self::Switch, Self::Sentinel, Self::Counter, Self::Pipeline, Self::Wire];

    pub fn name(self) -> &'static str {
        ["switch", "sentinel", "counter", "pipeline", "wire"][self as usize]
    }
}

/// Totals since the switch connected.
#[derive(Clone, Debug, Default)]
pub struct Counters {
    /// Probes and path checks.
    pub probes_sent: u64,
    /// Copies of them that came back.
    pub probes_seen: u64,
    /// Those that should have come back and did not, with no fault to explain it.
    pub probes_lost: u64,
    pub readbacks: u64,
    /// Faults raised, in the order of [`FaultKind::ALL`](super::event::FaultKind::ALL).
    pub faults: [u64; 4],
    pub repairs: u64,
    pub barriers_unconfirmed: u64,
    /// The other barriers that followed changes, in the order of [`Assurance::ALL`].
    pub barriers: [u64; Assurance::ALL.len()],
    /// How long barriers with changes before them took, from request to reply.
    pub barrier_delay: Histogram,
}

#[derive(Clone, Debug, Default)]
pub struct Histogram {
    /// How many fell in each bucket alone; the last is for those past every bound.
    pub counts: [u64; Histogram::BOUNDS.len() + 1],
    pub sum: Duration,
}

impl Histogram {
    /// The upper bounds of the buckets, in seconds.
    pub const BOUNDS: [f64; 10] = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1.0, 2.5, 10.0];

    pub(super) fn record(&mut self, delay: Duration) {
        self.counts[Self::BOUNDS.partition_point(|&bound| bound < delay.as_secs_f64())] += 1;
        self.sum += delay;
    }
}
