//! What the proxy has to tell the operator.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::ids::{ChannelId, End};
use crate::model::{Dpid, GroupId, MeterId, PortNo, Rule, Xid};
use crate::probe::Entry;

/// What was seen of a rule, weakest first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Evidence {
    #[default]
    None,
    Readback,
    Counter,
    Pipeline,
    Wire,
}

impl Evidence {
    /// Every level, weakest first. A level's place here is its discriminant.
    pub const ALL: [Evidence; 5] = [Self::None, Self::Readback, Self::Counter, Self::Pipeline, Self::Wire];

    pub fn name(self) -> &'static str {
        ["none", "readback", "counter", "pipeline", "wire"][self as usize]
    }
}

impl From<Entry> for Evidence {
    fn from(entry: Entry) -> Self {
        if entry == Entry::Wire { Evidence::Wire } else { Evidence::Pipeline }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum FaultKind {
    Missing,
    Priority,
    Action,
    Unexpected,
}

impl FaultKind {
    /// Every kind. A kind's place here is its discriminant.
    pub const ALL: [FaultKind; 4] = [Self::Missing, Self::Priority, Self::Action, Self::Unexpected];

    pub fn name(self) -> &'static str {
        ["missing", "priority", "action", "unexpected"][self as usize]
    }
}

impl fmt::Display for Evidence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl fmt::Display for FaultKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// A way in which a switch is not doing what it was told.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fault {
    pub dpid: Dpid,
    pub kind: FaultKind,
    /// The rule as the controller sent it; for `unexpected`, as the switch lists it.
    pub rule: Arc<Rule>,
    /// For `priority`, the rule that it has changed places with.
    pub other: Option<Arc<Rule>>,
    /// Where the cause is a group or a meter that the switch has lost or changed. `rule` is then one that uses it.
    pub group: Option<GroupId>,
    pub meter: Option<MeterId>,
    /// For a fault that is not of the whole rule, a phrase for people such as "fails from port 3".
    pub part: Option<String>,
    /// For a switch that has come back without its rules, how many it lacks. `rule` is then one of them.
    pub count: Option<usize>,
    pub evidence: Evidence,
    /// What should have been seen and what was, each as a phrase for people.
    pub expected: String,
    pub seen: String,
    /// When it was found.
    pub since: Duration,
}

/// A packet on which a switch's rules and its reference disagree.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Drift {
    pub dpid: Dpid,
    pub in_port: PortNo,
    /// A whole Ethernet frame.
    pub packet: Vec<u8>,
    /// What the reference and the controller's rules do with it, each as a phrase for people.
    pub expected: String,
    pub seen: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    SwitchConnected(Dpid),
    SwitchDisconnected(Dpid),
    /// One that had gone is no longer listed, and what it was told has been dropped.
    SwitchForgotten(Dpid),
    /// Once for each link, with the lower end first.
    LinkUp(End, End),
    LinkDown(End, End),
    Fault(Fault),
    FaultCleared(Fault),
    /// A fault's rule was sent to the switch again.
    Repair {
        fault: Fault,
        attempt: u32,
    },
    /// `xid` is the controller's own.
    BarrierUnconfirmed {
        dpid: Dpid,
        xid: Xid,
        reason: String,
    },
    Drift(Drift),
    DriftCleared(Dpid),
    /// Something that weakens verification, or a peer's misbehaviour. `code` is a stable name for scripts.
    Warning {
        code: &'static str,
        dpid: Option<Dpid>,
        channel: Option<ChannelId>,
        message: String,
    },
    /// The end of a [`Concern`](super::Concern), with the code of the warning that began it.
    WarningCleared {
        code: &'static str,
        dpid: Option<Dpid>,
        message: String,
    },
}
