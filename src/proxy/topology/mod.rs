//! What probes travel by: links, colours and catch rules.
//!
//! Each verified switch is a node with a colour that no neighbour shares. A probe carries the colour of the
//! switch under test, and every neighbour holds catch rules for that colour. Nothing about this is taken
//! on trust: `links` checks, over each link, that each of those rules really catches.
//!
//! | Part | It owns |
//! |---|---|
//! | `links`, `upkeep` | What involves several switches: checking links, and colouring and keeping rules in place. |
//! | `node` | One switch, with the parts in the next two rows. |
//! | `layout`, `forms`, `presence`, `catch` | Which rules of ours it should hold. In which forms it takes them. Whether it should. Those that it does. |
//! | `port`, `medium`, `allowance` | One port. Whether its link is a cable. Our share of the PacketIn meter. |
//! | `dormant` | The links of switches that are away. |

mod allowance;
mod catch;
mod colour;
mod dormant;
mod forms;
mod layout;
mod links;
mod medium;
mod node;
mod port;
mod presence;
mod timing;
mod upkeep;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use allowance::Allowance;
pub use catch::remove_leftovers;
pub use colour::colour_graph;
pub use links::charge_if_discovery;
pub use node::Revision;
pub use presence::Room;
pub use timing::DRAIN;

use super::abilities::LinkAbilities;
use super::ids::End;
use super::io::{Io, Timer};
use super::marker::{MARKER_LEN, Marker};
use super::settings::{Settings, Tags};
use super::status::LinkStatus;
use super::tags::{COOKIE, Carrier, Carriers, Hail, Stamp};
use super::time::Time;
use crate::model::{Dpid, Field, Header, Match, PortNo, Rule, VLAN_PRESENT};
use crate::probe::{Leak, Port, Surroundings};
use crate::wire::PortDesc;
use dormant::Dormant;
use node::Node;
use port::{CABLE, PortState};

/// What a switch's verification asks of the topology, or tells it.
pub enum Request {
    /// Its tables have been read for the first time. An earlier process or connection may have left rules in them.
    Join {
        leftovers: Vec<Rule>,
        room: Room,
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
    Room(Room),
    /// How many rules of ours its table 0 has room for, if that is few.
    MostRules(Option<usize>),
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
    /// The link from this port drops or changes some frame, while it carries path checks.
    Filters(End),
}

/// A frame of ours that has come back in a PacketIn.
pub struct Arrival {
    pub at: End,
    pub marker: Marker,
    pub header: Header,
    /// Whether a rule of ours sent it, if the switch says.
    pub caught: Option<bool>,
    /// Whether it came with a tunnel id or metadata.
    pub has_metadata: bool,
    pub size: usize,
}

pub struct Topology {
    nodes: BTreeMap<Dpid, Node>,
    dormant: Dormant,
    tags: Tags,
    leak: Leak,
    postpone_drops: bool,
    /// Both directions of each configured link. Empty where links are discovered.
    configured: BTreeMap<End, End>,
    /// The carriers that real traffic has not turned out to use.
    carriers: Carriers,
    /// Those that are used only once some switch has turned out to need them.
    spare_carriers: Carriers,
}

impl Topology {
    pub fn new(settings: &Settings) -> Self {
        Topology {
            nodes: BTreeMap::new(),
            dormant: Dormant::default(),
            tags: settings.tags.clone(),
            leak: settings.probes.leak,
            postpone_drops: settings.barriers.postpone_drops,
            configured: settings.links.iter().flat_map(|link| [(link.0, link.1), (link.1, link.0)]).collect(),
            carriers: if settings.observe_only { 0 } else { !CABLE & !Carrier::Destination.bit() },
            spare_carriers: Carrier::Destination.bit(),
        }
    }

    pub fn apply(&mut self, dpid: Dpid, request: Request, io: &mut Io) {
        match request {
            Request::Join { leftovers, room } => self.add(dpid, &leftovers, room, io),
            Request::Listed { ours, asked } => self.reconcile(dpid, &ours, asked, io),
            Request::Ports(ports) => self.set_ports(dpid, &ports, io),
            Request::Rule { rule, is_present } => self.note_rule(dpid, &rule, is_present, io),
            Request::Meter(rate) => self.set_meter(dpid, rate),
            Request::Return(owner, left) => {
                if let Some(allowance) = self.nodes.get_mut(&owner).and_then(|node| node.allowance.as_mut()) {
                    *allowance = left;
                }
            }
            Request::Room(room) => self.set_room(dpid, room, io),
            Request::MostRules(most) => {
                self.nodes.get_mut(&dpid).into_iter().for_each(|node| node.set_most_rules(most));
                io.wake_now(Timer::Node(dpid));
            }
            Request::Refresh => self.refresh(dpid, io),
            Request::Sentinel(serial) => self.set_sentinel(dpid, serial, io),
            Request::Lag(lag) => self.set_lag(dpid, lag, io),
            Request::Crossed(from) => self.note_crossing(from),
            Request::Recheck(from) => self.recheck(from, io),
            Request::Filters(from) => self.note_filter(from, io),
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
            node.revision = node.revision.next();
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

    /// How many rules of ours a switch would hold, if it had the room.
    pub fn rules_wanted(&self, dpid: Dpid) -> usize {
        self.nodes.get(&dpid).map_or(0, |node| node.layout.rules(&self.tags).len())
    }

    /// Whether a rule that a switch lists is ours. Where cookies may not be kept, it is known by its shape.
    pub fn is_ours(&self, dpid: Dpid, rule: &Rule, keeps_cookies: Option<bool>) -> bool {
        let is_theirs = |node: &Node| node.colliding.contains(&rule.matches);
        rule.cookie == COOKIE
            || keeps_cookies != Some(true)
                && self.tags.has_our_shape(rule)
                && !self.nodes.get(&dpid).is_some_and(is_theirs)
    }

    /// Whether a frame has a value that only ours have.
    pub fn is_tagged(&self, header: &Header) -> bool {
        self.carriers != 0 && self.tags.marks(self.carriers, header)
    }

    /// Whether a frame is the sentinel's probe, as the sentinel sends it back.
    pub fn is_stamped(&self, header: &Header) -> bool {
        self.tags.sentinel_match(Stamp::Source, 0).matches(header)
            && Tags::sentinel_serial(Stamp::Source, header).is_some()
    }

    /// A path check that a switch catches, or a discovery frame.
    pub fn hail(&self, to: Dpid, marker: [u8; MARKER_LEN]) -> Vec<u8> {
        self.tags.hail(self.nodes.get(&to).map_or(Hail::SourceAlone, |node| node.layout.hail()), marker)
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
        let is_unlinked = |end: End| self.port(end).is_some_and(|state| state.peer.is_none());
        let lost = self.dormant.lost().filter(|&(a, b)| is_unlinked(a) && is_unlinked(b));
        ports.filter_map(link).chain(lost.map(|ends| LinkStatus { ends, up: false })).collect()
    }

    /// What has been shown of the link on each of a switch's ports.
    pub fn link_abilities(&self, dpid: Dpid) -> Vec<LinkAbilities> {
        let abilities = |(&port, near): (&PortNo, &PortState)| {
            let peer = near.peer.filter(|_| near.announced)?;
            let far = self.port(peer)?;
            let filters_frames = near.filters_until.or(far.filters_until).is_some();
            Some(LinkAbilities {
                port,
                peer,
                medium: near.trial.medium(),
                adds_metadata: far.gains_metadata,
                filters_frames,
            })
        };
        self.nodes.get(&dpid).into_iter().flat_map(|node| &node.ports).filter_map(abilities).collect()
    }

    /// The carriers in which there is a rule at `to` to catch the probes of `from`.
    fn catchable(&self, from: Dpid, to: End) -> Carriers {
        let (colour, Some(node)) = (self.colour(from), self.nodes.get(&to.dpid)) else { return 0 };
        let installed = |carrier: &Carrier| {
            node.layout.tag(*carrier, colour, &self.tags).is_some_and(|tag| node.catches(to.port, tag))
        };
        Carrier::among(self.carriers).filter(installed).map(Carrier::bit).sum()
    }

    /// The neighbour's end of the link by which frames come in at a port just as they were sent.
    fn way_in(&self, end: End) -> Option<&PortState> {
        self.port(self.peer(end)?).filter(|peer| peer.carries_probes() && !peer.gains_metadata)
    }

    /// A switch's surroundings as the planner should see them. A link that is being checked again still counts
    /// here, since each change costs a new plan for every rule. [`Topology::can_catch`] and its like are exact.
    pub fn surroundings(&self, dpid: Dpid) -> Surroundings {
        let Some(node) = self.nodes.get(&dpid) else { return Surroundings::default() };
        let mut carriers = self.carriers & self.tags.carriers(node.colour);
        let mut ports = BTreeMap::new();
        for (&number, state) in &node.ports {
            let catch = state.carries_probes() && state.proven & carriers != 0;
            carriers &= if catch { state.proven } else { Carriers::MAX };
            let inject = self.way_in(End { dpid, port: number }).is_some_and(|peer| peer.proven & CABLE != 0);
            ports
                .insert(number, Port { live: state.condition.is_live(node.marks_live_ports), inject, catch });
        }
        // Switches do not look past a second VLAN tag, so only the Ethernet addresses are sure to be seen there.
        let shallow = |carrier, tag: Match| match carrier {
            Carrier::Mac | Carrier::Destination => tag,
            _ => tag.with_masked(Field::Vlan2Vid, 0, VLAN_PRESENT),
        };
        let tags = Carrier::among(carriers)
            .filter_map(|carrier| Some(shallow(carrier, self.tags.tag(carrier, node.colour)?)));
        Surroundings { ports, tags: tags.collect(), caught: node.layout.caught(&self.tags), leak: self.leak }
    }

    /// Whether a probe that leaves by this port is sure to be caught, as things stand.
    pub fn can_catch(&self, end: End) -> bool {
        self.port(end)
            .is_some_and(|state| state.carries_probes() && state.is_verified() && state.proven & !CABLE != 0)
    }

    /// Whether the neighbour on this port drops what a postponed drop rule sends it.
    pub fn can_doom(&self, end: End) -> bool {
        let dooms = |peer: End| {
            let node = self.nodes.get(&peer.dpid);
            node.is_some_and(|node| {
                node.colliding.is_empty() && node.catches(peer.port, self.tags.doom_rule().matches)
            })
        };
        self.can_catch(end) && self.peer(end).is_some_and(dooms)
    }

    /// Whether a probe, and a path check behind it, can be sent into this port from its neighbour.
    pub fn can_inject(&self, end: End) -> bool {
        self.way_in(end).is_some_and(|peer| peer.verified & CABLE != 0)
    }

    /// A frame like this one, but for its source address, that a rule of ours is sure to catch as it comes in here.
    pub fn twin(&self, at: End, header: &Header) -> Option<Header> {
        let peer = self
            .peer(at)
            .filter(|_| self.way_in(at).is_some_and(|peer| peer.verified & Carrier::Mac.bit() != 0))?;
        let mut twin = header.clone();
        self.tags.tag(Carrier::Mac, self.colour(peer.dpid))?.impose(&mut twin);
        self.would_report(at, Some(&twin)).then_some(twin)
    }

    /// Whether a path check sent to a switch's `TABLE` has a rule to catch it.
    pub fn can_check_path(&self, dpid: Dpid) -> bool {
        self.nodes.get(&dpid).is_some_and(|node| node.catch.is_settled() && node.is_listening(&self.tags))
    }

    /// Whether a switch's data plane may still hold rules of ours that have been deleted.
    pub fn is_warming(&self, dpid: Dpid) -> bool {
        self.nodes.get(&dpid).is_some_and(|node| !node.catch.is_live())
    }

    /// Whether our rules are out of a switch, and not just for a moment.
    pub fn is_withdrawn(&self, dpid: Dpid) -> bool {
        self.nodes.get(&dpid).is_some_and(|node| node.presence.is_withdrawn())
    }

    /// Whether they are out, or about to be sent.
    pub fn is_absent(&self, dpid: Dpid) -> bool {
        self.nodes.get(&dpid).is_some_and(|node| !node.presence.is_relied_on())
    }

    /// Whether they are out for just a moment.
    pub fn is_returning(&self, dpid: Dpid) -> bool {
        self.is_absent(dpid) && !self.is_withdrawn(dpid)
    }

    /// Whether a frame that comes in at this port can get to us, and no rule of the controller's can take it first.
    pub fn would_report(&self, at: End, header: Option<&Header>) -> bool {
        let Some(node) = self.nodes.get(&at.dpid) else { return false };
        let contested = |header: &Header| {
            let header = header.clone().arriving_on(at.port);
            node.colliding.iter().any(|theirs| theirs.matches(&header))
        };
        node.ports.get(&at.port).is_some_and(|port| port.condition.reports)
            && !header.filter(|_| !node.colliding.is_empty()).is_some_and(contested)
    }

    /// Whether a link of this switch has been found but not yet checked, or our rules are about to be sent to it.
    pub fn is_settling(&self, dpid: Dpid, now: Time) -> bool {
        self.is_returning(dpid)
            || self.nodes.get(&dpid).is_some_and(|node| node.ports.values().any(|port| port.is_settling(now)))
    }

    /// Whether any link of this switch is being checked, in either direction.
    pub fn is_settling_near(&self, dpid: Dpid, now: Time) -> bool {
        let ports = self.nodes.get(&dpid).into_iter().flat_map(|node| node.ports.values());
        self.is_settling(dpid, now)
            || ports.filter_map(|port| self.port(port.peer?)).any(|peer| peer.is_settling(now))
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
