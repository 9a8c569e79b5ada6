//! One switch of the topology.

use std::collections::BTreeMap;

use super::allowance::Allowance;
use super::catch::Catch;
use super::layout::Layout;
use super::port::PortState;
use super::presence::Presence;
use crate::model::{Dpid, Field, Header, Match, PortNo, ethertype};
use crate::proxy::io::Io;
use crate::proxy::settings::Tags;
use crate::proxy::tags::{Carrier, Source};
use crate::proxy::time::{Time, earliest};

/// Goes up whenever a switch's surroundings may have changed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Revision(u64);

impl Revision {
    #[must_use]
    pub(super) fn next(self) -> Revision {
        Revision(self.0 + 1)
    }
}

#[derive(Default)]
pub struct Node {
    pub ports: BTreeMap<PortNo, PortState>,
    pub marks_live_ports: bool,
    pub colour: u8,
    pub layout: Layout,
    pub presence: Presence,
    pub catch: Catch,
    /// How many rules of ours table 0 has room for, if that is few.
    most_rules: Option<usize>,
    /// The layout whose rules were last installed, unless they are out.
    installed: Option<Layout>,
    /// How far its data plane lags, once the first sentinel has shown that.
    pub lag: Option<Time>,
    /// When its catch rules may next be sent again on suspicion alone.
    pub next_refresh: Time,
    /// How many frames have been given back to it since our rules were last narrowed.
    pub readmitted: u8,
    /// The controller's rules that share the catch priority, and so may take a probe first.
    pub colliding: Vec<Match>,
    /// Our share of its PacketIn meter, if it has one.
    pub allowance: Option<Allowance>,
    pub revision: Revision,
}

impl Node {
    pub fn new(layout: Layout) -> Self {
        Node { layout, ..Node::default() }
    }

    /// Whether it has a rule for discovery frames that may be relied on.
    pub fn is_listening(&self, tags: &Tags) -> bool {
        self.presence.is_relied_on() && self.catch.has(&self.layout.discovery(tags))
    }

    /// The address and EtherType of a cable check that it catches, from a neighbour with this colour on this port.
    ///
    /// The last resort is the address of the discovery frames. Both ends send those, so a bridge that caches its
    /// decisions, as Open vSwitch does, may have it on the wrong side and let the check through.
    pub fn cable_check(&self, port: PortNo, colour: u8, tags: &Tags) -> (u128, u16) {
        let own = tags.cable_source(colour);
        let lldp = Header::default().with(Field::EthSrc, own).with(Field::EthType, ethertype::LLDP);
        let tag = tags.tag(Carrier::EtherType, colour).filter(|tag| self.catches(port, tag.clone()));
        match tag.and_then(|tag| tag.exact(Field::EthType)) {
            _ if self.layout.discovery(tags).matches(&lldp) => (own, ethertype::LLDP),
            Some(kind) => (own, kind as u16),
            None => (tags.source(Source::Discovery), ethertype::LLDP),
        }
    }

    /// Whether its data plane should hold all of our rules.
    pub fn is_live(&self) -> bool {
        self.presence.is_relied_on() && self.catch.is_live()
    }

    /// Whether it has a rule of ours for such frames from a neighbour on this port.
    pub fn catches(&self, port: PortNo, frames: Match) -> bool {
        self.catch.has(&self.layout.at_port(port, frames))
    }

    pub fn set_most_rules(&mut self, most: Option<usize>) {
        self.most_rules = most;
        self.catch.note_gap();
    }

    /// Makes the switch hold the rules of its layout, or none, and returns when to look again.
    pub fn install(&mut self, dpid: Dpid, tags: &Tags, io: &mut Io) -> Option<Time> {
        let now = io.now();
        let wanted = self.presence.holds_rules(self.installed.is_some(), now).then_some(&self.layout);
        if wanted != self.installed.as_ref() || self.catch.due(now).is_some_and(|due| due <= now) {
            if self.installed.is_none() {
                self.catch.forget_refusals();
            }
            let mut rules = wanted.map_or_else(Vec::new, |layout| layout.rules(tags));
            // To add one of these would replace the controller's own rule.
            rules.retain(|rule| !self.colliding.contains(&rule.matches));
            // A full table may evict a rule of the controller's for each that we add.
            if self.most_rules.is_some_and(|most| rules.len() > most) {
                rules.retain(|rule| self.catch.has(&rule.matches));
            }
            self.catch.install(dpid, rules, io);
            self.installed = wanted.cloned();
        }
        earliest([self.catch.due(now), self.catch.warm_up(self.lag, now), self.presence.due(now)])
    }
}
