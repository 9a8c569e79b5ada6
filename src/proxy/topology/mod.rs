//! What probes travel by: links, colours and catch rules.
//!
//! Each verified switch is a node with a colour that no neighbour shares. A probe carries the colour of the
//! switch under test, and every neighbour holds catch rules for that colour. Nothing about this is taken
//! on trust: `links` checks, over each link, that each of those rules really catches.

mod allowance;
mod catch;
mod colour;
mod links;
mod timing;
mod upkeep;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

pub use allowance::Allowance;
pub use catch::remove_all_ours;
pub use colour::colour_graph;

use super::ids::End;
use super::io::{Io, Timer};
use super::marker::Marker;
use super::settings::{Settings, Tags};
use super::status::LinkStatus;
use super::tags::{Carrier, catch_rule};
use super::time::Time;
use crate::model::{Dpid, Field, Header, Match, PortNo, Rule, VLAN_PRESENT};
use crate::probe::{Leak, Port, Surroundings};
use crate::wire::PortDesc;
use catch::Catch;
use links::{DISCOVERY, PortState};

/// What a switch's verification asks of the topology, or tells it.
pub enum Request {
    /// Its tables have been read for the first time. An earlier process may have left rules in them.
    Join {
        has_leftovers: bool,
    },
    /// It listed these rules of ours, when asked at this time.
    Listed {
        ours: Vec<Rule>,
        asked: Time,
    },
    Ports(Vec<PortDesc>),
    /// One of the controller's rules has come or gone. [`Topology::minds`] says which are worth telling.
    Rule {
        rule: Arc<Rule>,
        is_present: bool,
    },
    /// The limit on its PacketIns, a second, if a meter sets one.
    Meter(Option<f64>),
    /// What is left of a switch's allowance, which was lent for a turn.
    Return(Dpid, Allowance),
    /// It has refused a rule for want of room in table 0.
    TableFull,
    /// Its catch rules may not have arrived, and are to be sent again.
    Refresh,
    /// Its sentinel is to stamp this serial number.
    Sentinel(u32),
    /// How far its data plane has been seen to lag behind its answers.
    Lag(Time),
    /// A probe has crossed the link from this port.
    Crossed(End),
    /// A path check over the link from this port did not come back.
    Recheck(End),
}

/// Goes up whenever a switch's surroundings may have changed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Revision(u64);

/// A frame of ours that has come back in a PacketIn.
pub struct Arrival {
    pub at: End,
    pub marker: Marker,
    pub header: Header,
    /// Whether a rule of ours sent it, if the switch says.
    pub caught: Option<bool>,
}

#[derive(Default)]
struct Node {
    ports: BTreeMap<PortNo, PortState>,
    colour: u8,
    /// The colours that it catches. A neighbour's old colour stays, since probes with it may be in flight.
    catches: BTreeSet<u8>,
    catch: Catch,
    sentinel: u32,
    /// How far its data plane lags, once the first sentinel has shown that.
    lag: Option<Time>,
    /// Our rules stay out until this time, to leave room in a full table.
    withdrawn_until: Time,
    /// When its catch rules may next be sent again on suspicion alone.
    next_refresh: Time,
    /// The controller's rules that share the catch priority, and so may take a probe first.
    colliding: Vec<Match>,
    /// Our share of its PacketIn meter, if it has one.
    allowance: Option<Allowance>,
    revision: Revision,
}

pub struct Topology {
    nodes: BTreeMap<Dpid, Node>,
    tags: Tags,
    leak: Leak,
    postpone_drops: bool,
    /// Both directions of each configured link. Empty where links are discovered.
    configured: BTreeMap<End, End>,
    /// The carriers that real traffic has not turned out to use.
    carriers: u8,
}

impl Topology {
    pub fn new(settings: &Settings) -> Self {
        Topology {
            nodes: BTreeMap::new(),
            tags: settings.tags.clone(),
            leak: settings.probes.leak,
            postpone_drops: settings.barriers.postpone_drops,
            configured: settings.links.iter().flat_map(|link| [(link.0, link.1), (link.1, link.0)]).collect(),
            carriers: if settings.observe_only { 0 } else { !DISCOVERY },
        }
    }

    pub fn apply(&mut self, dpid: Dpid, request: Request, io: &mut Io) {
        match request {
            Request::Join { has_leftovers } => self.add(dpid, has_leftovers, io),
            Request::Listed { ours, asked } => self.reconcile(dpid, &ours, asked, io),
            Request::Ports(ports) => self.set_ports(dpid, &ports, io),
            Request::Rule { rule, is_present } => self.note_rule(dpid, &rule, is_present, io),
            Request::Meter(rate) => self.set_meter(dpid, rate),
            Request::Return(owner, left) => {
                if let Some(allowance) = self.nodes.get_mut(&owner).and_then(|node| node.allowance.as_mut()) {
                    *allowance = left;
                }
            }
            Request::TableFull => self.withdraw(dpid, io),
            Request::Refresh => self.refresh(dpid, io),
            Request::Sentinel(serial) => self.set_sentinel(dpid, serial, io),
            Request::Lag(lag) => self.set_lag(dpid, lag, io),
            Request::Crossed(from) => self.note_crossing(from),
            Request::Recheck(from) => self.recheck(from, io),
        }
    }

    fn port(&self, end: End) -> Option<&PortState> {
        self.nodes.get(&end.dpid)?.ports.get(&end.port)
    }

    fn port_mut(&mut self, end: End) -> Option<&mut PortState> {
        self.nodes.get_mut(&end.dpid)?.ports.get_mut(&end.port)
    }

    /// Has a node look at its links and rules again, and its switch at its surroundings.
    fn stir(&mut self, dpid: Dpid, io: &mut Io) {
        if let Some(node) = self.nodes.get_mut(&dpid) {
            node.revision.0 += 1;
            io.wake_now(Timer::Node(dpid));
            io.wake_now(Timer::Switch(dpid));
        }
    }

    pub fn colour(&self, dpid: Dpid) -> u8 {
        self.nodes.get(&dpid).map_or(0, |node| node.colour)
    }

    pub fn revision(&self, dpid: Dpid) -> Revision {
        self.nodes.get(&dpid).map(|node| node.revision).unwrap_or_default()
    }

    /// The lag that a switch's verification last told of.
    pub fn lag(&self, dpid: Dpid) -> Option<Time> {
        self.nodes.get(&dpid)?.lag
    }

    pub fn rules_installed(&self, dpid: Dpid) -> usize {
        self.nodes.get(&dpid).map_or(0, |node| node.catch.installed().len())
    }

    /// Whether a frame has a value that only ours have.
    pub fn is_tagged(&self, header: &Header) -> bool {
        self.carriers != 0 && self.tags.marks(self.carriers, header)
    }

    pub fn peer(&self, end: End) -> Option<End> {
        self.port(end)?.peer
    }

    pub fn links(&self) -> Vec<LinkStatus> {
        let ports = self.nodes.iter().flat_map(|(&dpid, node)| {
            node.ports.iter().map(move |(&port, state)| (End { dpid, port }, state))
        });
        let link = |(end, state): (End, &PortState)| {
            Some(LinkStatus { ends: (end, state.peer.filter(|&peer| end < peer)?), up: state.announced })
        };
        ports.filter_map(link).collect()
    }

    /// The carriers in which `to` has a rule to catch the probes of `from`.
    fn catchable(&self, from: Dpid, to: Dpid) -> u8 {
        let (colour, Some(node)) = (self.colour(from), self.nodes.get(&to)) else { return 0 };
        let installed =
            |carrier: &Carrier| self.tags.tag(*carrier, colour).is_some_and(|tag| node.catch.has(&tag));
        Carrier::among(self.carriers).filter(installed).map(Carrier::bit).sum()
    }

    /// A switch's surroundings as the planner should see them. A link that is being checked again still counts
    /// here, since each change costs a new plan for every rule. [`Topology::can_catch`] and its like are exact.
    pub fn surroundings(&self, dpid: Dpid) -> Surroundings {
        let Some(node) = self.nodes.get(&dpid) else { return Surroundings::default() };
        let mut carriers = self.carriers & self.tags.carriers(node.colour);
        let mut ports = BTreeMap::new();
        for (&number, state) in &node.ports {
            let catch = state.announced && state.proven & carriers != 0;
            carriers &= if catch { state.proven } else { u8::MAX };
            let inject = state.announced
                && state
                    .peer
                    .and_then(|peer| self.port(peer))
                    .is_some_and(|peer| peer.proven & DISCOVERY != 0);
            ports.insert(number, Port { live: state.up, inject, catch });
        }
        // Switches do not look past a second VLAN tag, so only the source address is sure to be seen there.
        let shallow = |carrier, tag: Match| match carrier {
            Carrier::Mac => tag,
            _ => tag.with_masked(Field::Vlan2Vid, 0, VLAN_PRESENT),
        };
        let tags = Carrier::among(carriers)
            .filter_map(|carrier| Some(shallow(carrier, self.tags.tag(carrier, node.colour)?)));
        let caught = self.wanted(node).into_iter().map(|rule| rule.matches);
        Surroundings { ports, tags: tags.collect(), caught: caught.collect(), leak: self.leak }
    }

    /// The rules of ours that a node should hold.
    fn wanted(&self, node: &Node) -> Vec<Rule> {
        let tags = node.catches.iter().flat_map(|&colour| {
            Carrier::among(self.carriers).filter_map(move |carrier| self.tags.tag(carrier, colour))
        });
        let own = [catch_rule(self.tags.discovery_match()), self.tags.sentinel_rule(node.sentinel)];
        tags.map(catch_rule).chain(own).chain(self.postpone_drops.then(|| self.tags.doom_rule())).collect()
    }

    /// Whether a probe that leaves by this port is sure to be caught, as things stand.
    pub fn can_catch(&self, end: End) -> bool {
        self.port(end).is_some_and(|state| state.is_verified() && state.proven & !DISCOVERY != 0)
    }

    /// Whether the neighbour on this port drops what a postponed drop rule sends it.
    pub fn can_doom(&self, end: End) -> bool {
        let neighbour = self.peer(end).and_then(|peer| self.nodes.get(&peer.dpid));
        self.can_catch(end)
            && neighbour.is_some_and(|node| {
                node.colliding.is_empty() && node.catch.has(&self.tags.doom_rule().matches)
            })
    }

    /// Whether a probe, and a path check behind it, can be sent into this port from its neighbour.
    pub fn can_inject(&self, end: End) -> bool {
        self.peer(end).and_then(|peer| self.port(peer)).is_some_and(|peer| peer.verified & DISCOVERY != 0)
    }

    /// Whether a path check sent to a switch's `TABLE` has a rule to catch it.
    pub fn can_check_path(&self, dpid: Dpid) -> bool {
        self.nodes
            .get(&dpid)
            .is_some_and(|node| node.catch.is_settled() && node.catch.has(&self.tags.discovery_match()))
    }

    /// Whether a frame that comes in at this port can get to us, and no rule of the controller's can take it first.
    pub fn would_report(&self, at: End, header: Option<&Header>) -> bool {
        let Some(node) = self.nodes.get(&at.dpid) else { return false };
        let contested = |header: &Header| {
            let header = header.clone().arriving_on(at.port);
            node.colliding.iter().any(|theirs| theirs.matches(&header))
        };
        node.ports.get(&at.port).is_some_and(|port| port.reports)
            && !header.filter(|_| !node.colliding.is_empty()).is_some_and(contested)
    }

    /// Whether a link of this switch has been found but not yet checked.
    pub fn is_settling(&self, dpid: Dpid, now: Time) -> bool {
        self.nodes.get(&dpid).is_some_and(|node| node.ports.values().any(|port| port.is_settling(now)))
    }

    fn set_meter(&mut self, dpid: Dpid, rate: Option<f64>) {
        let Some(node) = self.nodes.get_mut(&dpid) else { return };
        match rate {
            Some(rate) => node.allowance.get_or_insert_default().set_meter(rate),
            None => node.allowance = None,
        }
    }

    /// Our share of a switch's PacketIn meter, if it has one.
    pub fn allowance(&self, dpid: Dpid) -> Option<&Allowance> {
        self.nodes.get(&dpid)?.allowance.as_ref()
    }
}
