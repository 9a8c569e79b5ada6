//! What the switch says of its ports.

use std::collections::BTreeMap;
use std::fmt;

use crate::model::PortNo;
use crate::wire::{PortDesc, PortReason};

/// The most ports of one switch that are followed. Past that, none is taken to be missing.
const MOST: usize = 1 << 16;

/// Why a port sends nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outage {
    Missing,
    SetDown,
    LinkDown,
    NoForward,
    Blocked,
}

impl fmt::Display for Outage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Outage::Missing => "the switch does not have",
            Outage::SetDown => "is administratively down",
            Outage::LinkDown => "has no link",
            Outage::NoForward => "is set not to forward",
            Outage::Blocked => "is blocked by a protocol such as spanning tree",
        })
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct State {
    outage: Option<Outage>,
    is_marked_live: bool,
}

impl State {
    fn of(port: &PortDesc) -> Self {
        let causes = [
            (port.config & PortDesc::CONFIG_DOWN, Outage::SetDown),
            (port.state & PortDesc::STATE_LINK_DOWN, Outage::LinkDown),
            (port.config & PortDesc::CONFIG_NO_FORWARD, Outage::NoForward),
            (port.state & PortDesc::STATE_BLOCKED, Outage::Blocked),
        ];
        State {
            outage: causes.into_iter().find(|&(bit, _)| bit != 0).map(|(_, outage)| outage),
            is_marked_live: port.state & PortDesc::STATE_LIVE != 0,
        }
    }
}

#[derive(Default)]
pub struct Ports {
    states: BTreeMap<PortNo, State>,
    /// Whether the switch has listed its ports, so that any other is missing.
    is_listed: bool,
}

impl Ports {
    /// Takes the switch's list of all its ports. Returns whether that is news.
    pub fn set_all(&mut self, ports: &[PortDesc]) -> bool {
        let states = ports.iter().take(MOST).map(|port| (port.number, State::of(port))).collect();
        let is_news = self.states != states;
        // A switch that lists no port at all more likely cannot list them.
        (self.states, self.is_listed) = (states, !ports.is_empty());
        is_news
    }

    pub fn set(&mut self, reason: PortReason, port: &PortDesc) {
        if reason == PortReason::DELETE {
            self.states.remove(&port.number);
        } else if self.states.len() < MOST || self.states.contains_key(&port.number) {
            self.states.insert(port.number, State::of(port));
        }
    }

    /// Why a port surely sends nothing. A reserved port has no outage, unless it is listed as `LOCAL` may be.
    pub fn outage(&self, port: PortNo) -> Option<Outage> {
        match self.states.get(&port) {
            Some(state) => state.outage,
            None => {
                (self.is_listed && self.states.len() < MOST && port.is_physical()).then_some(Outage::Missing)
            }
        }
    }

    /// Whether surely no packet comes in by a port.
    pub fn is_silent(&self, port: PortNo) -> bool {
        matches!(self.outage(port), Some(Outage::Missing | Outage::SetDown | Outage::LinkDown))
    }

    /// Whether fast failover may use a bucket that watches this port, where that is sure.
    pub fn is_live(&self, port: PortNo) -> Option<bool> {
        if self.is_silent(port) {
            return Some(false);
        }
        self.states.get(&port).filter(|state| state.is_marked_live).map(|_| true)
    }

    pub fn numbers(&self) -> impl Iterator<Item = PortNo> {
        self.states.keys().copied()
    }
}
