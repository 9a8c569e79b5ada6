//! The names and numbers by which the proxy's parts refer to things.

use crate::model::{Dpid, PortNo};

/// One switch connection together with its controller connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ChannelId(pub u64);

/// One end of a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct End {
    pub dpid: Dpid,
    pub port: PortNo,
}

/// A request's place in the order in which changes were sent to the switches. The default is before them all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Seq(u64);

impl Seq {
    pub const BEFORE_ALL: Seq = Seq(0);
    pub const AFTER_ALL: Seq = Seq(u64::MAX);

    /// The place that is at most this many requests earlier.
    #[must_use]
    pub fn back(self, requests: usize) -> Seq {
        Seq(self.0.saturating_sub(requests as u64))
    }
}

/// Pairs a query to the planner with its answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct QueryId(u64);

/// One spell of verification of one switch. A late answer from the planner to an earlier spell is ignored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct VerifierId {
    pub dpid: Dpid,
    serial: u64,
}

impl VerifierId {
    /// A number from 0 to 1 that differs among switches that connect together, to keep them out of step.
    pub fn stagger(self) -> f64 {
        const STEPS: u64 = 61;
        (self.serial % STEPS) as f64 / STEPS as f64
    }
}

/// Gives out those numbers, each greater than any before.
#[derive(Default)]
pub struct Serials {
    last: u64,
    reads: u32,
}

impl Serials {
    fn next(&mut self) -> u64 {
        self.last += 1;
        self.last
    }

    pub fn channel(&mut self) -> ChannelId {
        ChannelId(self.next())
    }

    pub fn seq(&mut self) -> Seq {
        Seq(self.next())
    }

    pub fn query(&mut self) -> QueryId {
        QueryId(self.next())
    }

    pub fn verifier(&mut self, dpid: Dpid) -> VerifierId {
        VerifierId { dpid, serial: self.next() }
    }

    /// Numbers the requests of read-backs. These go into xids, which have few bits, so they are counted apart.
    pub fn read_request(&mut self) -> u32 {
        self.reads = self.reads.wrapping_add(1);
        self.reads
    }
}
