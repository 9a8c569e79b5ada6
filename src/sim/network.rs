//! Switches, links and hosts, in seeded virtual time.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::RangeInclusive;
use std::time::Duration;

use super::profile::sample;
use super::{Bridge, BridgePort, Connection, Make, Output, Profile, Switch};
use crate::model::{Dpid, Header, PortNo};
use crate::packet;

/// How many frames a link holds. More are lost, which also bounds a broadcast storm.
const LINK_CAPACITY: usize = 4096;

/// A switch, by the order in which it was added, from zero.
pub type SwitchId = usize;

/// A port of a switch. A link is named by either end, and a host by the port that it is on.
pub type End = (SwitchId, PortNo);

#[derive(Clone, Debug)]
pub struct Link {
    pub delay: RangeInclusive<Duration>,
    /// The share of frames lost. At 1, the link is dead although its ports are up.
    pub loss: f64,
    /// The key of the tunnel that the link is, which frames have as their tunnel id when they arrive.
    pub tunnel_id: Option<u64>,
    /// The kind of frame that the link never carries.
    pub drops: Option<fn(&Header) -> bool>,
    bridge: Option<Bridge>,
    ends: [End; 2],
    load: usize,
}

impl Link {
    /// Puts a new learning bridge in the middle, or makes the link a cable again. No port goes down.
    pub fn set_bridged(&mut self, bridged: bool) {
        if bridged != self.bridge.is_some() {
            self.bridge = bridged.then(|| Bridge::between(self.ends));
        }
    }

    pub fn bridge(&self) -> Option<&Bridge> {
        self.bridge.as_ref()
    }

    fn filters(&self, frame: &[u8]) -> bool {
        self.drops.is_some_and(|drops| packet::parse(frame).is_some_and(|(header, _)| drops(&header)))
    }
}

#[derive(Clone, Debug, Default)]
pub struct Host {
    /// Every frame that came, with its time.
    pub received: Vec<(Duration, Vec<u8>)>,
    pub sent: u64,
    /// The frames that it sends in turn, and the time between two.
    stream: Option<(Vec<Vec<u8>>, Duration)>,
}

enum Attachment {
    Link(usize),
    Host(Host),
}

enum Event {
    Arrival { link: usize, at: End, frame: Vec<u8> },
    Stream(End),
}

/// What a switch wrote to a control connection. No bytes means that it closed the connection.
pub type Written = (SwitchId, Connection, Vec<u8>);

/// A data plane. Its control connections are left to the caller: see [`Network::poll`].
pub struct Network {
    now: Duration,
    rng: fastrand::Rng,
    switches: Vec<Switch>,
    links: Vec<Link>,
    attachments: BTreeMap<End, Attachment>,
    events: BTreeMap<(Duration, u64), Event>,
    serial: u64,
    timers: BTreeSet<(Duration, SwitchId)>,
    /// Switches that may have output or a new deadline.
    touched: Vec<SwitchId>,
    written: VecDeque<Written>,
}

impl Network {
    pub fn new(seed: u64) -> Self {
        Network {
            now: Duration::ZERO,
            rng: fastrand::Rng::with_seed(seed),
            switches: Vec::new(),
            links: Vec::new(),
            attachments: BTreeMap::new(),
            events: BTreeMap::new(),
            serial: 0,
            timers: BTreeSet::new(),
            touched: Vec::new(),
            written: VecDeque::new(),
        }
    }

    /// Switches in a ring, one for each profile. Each has a host on port 1, the next switch on port 2 and the
    /// one before on port 3. A lone switch has hosts on all three.
    pub fn ring(seed: u64, profiles: impl IntoIterator<Item = Profile>) -> Self {
        Self::ring_of(seed, profiles)
    }

    /// A [ring](Network::ring) with one switch of each make.
    pub fn ring_of(seed: u64, makes: impl IntoIterator<Item = impl Into<Make>>) -> Self {
        let mut network = Network::new(seed);
        for Make { profile, habits } in makes.into_iter().map(Into::into) {
            let switch = network.add_switch(profile);
            network.switches[switch].habits = habits;
        }
        let count = network.switches.len();
        for switch in 0..count {
            network.add_host((switch, PortNo(1)));
            if count == 1 {
                [2, 3].into_iter().for_each(|port| network.add_host((switch, PortNo(port))));
            } else {
                network.add_link((switch, PortNo(2)), ((switch + 1) % count, PortNo(3)));
            }
        }
        network
    }

    pub fn now(&self) -> Duration {
        self.now
    }

    /// Adds a switch whose datapath id is one more than its own id.
    pub fn add_switch(&mut self, profile: Profile) -> SwitchId {
        self.add_switch_as(Dpid(self.switches.len() as u64 + 1), profile)
    }

    pub fn add_switch_as(&mut self, dpid: Dpid, profile: Profile) -> SwitchId {
        self.switches.push(Switch::new(dpid, profile, self.rng.u64(..)));
        self.switches.len() - 1
    }

    /// Joins two ports, in place of whatever they were joined to.
    pub fn add_link(&mut self, one: End, other: End) {
        for end in [one, other] {
            self.attach(end, Attachment::Link(self.links.len()));
        }
        let delay = Duration::from_micros(50)..=Duration::from_micros(150);
        self.links.push(Link {
            delay,
            loss: 0.0,
            tunnel_id: None,
            drops: None,
            bridge: None,
            ends: [one, other],
            load: 0,
        });
    }

    pub fn add_host(&mut self, at: End) {
        self.attach(at, Attachment::Host(Host::default()));
    }

    fn attach(&mut self, end: End, attachment: Attachment) {
        if let Some(old) = self.link_mut(end) {
            old.loss = 1.0;
        }
        self.attachments.insert(end, attachment);
        self.switch_mut(end.0).set_port(end.1, true);
    }

    pub fn switches(&self) -> &[Switch] {
        &self.switches
    }

    pub fn switch(&self, id: SwitchId) -> &Switch {
        &self.switches[id]
    }

    pub fn switch_mut(&mut self, id: SwitchId) -> &mut Switch {
        self.touched.push(id);
        self.switches[id].advance(self.now);
        &mut self.switches[id]
    }

    pub fn links_mut(&mut self) -> &mut [Link] {
        &mut self.links
    }

    pub fn link_mut(&mut self, end: End) -> Option<&mut Link> {
        match self.attachments.get(&end)? {
            Attachment::Link(link) => self.links.get_mut(*link),
            Attachment::Host(_) => None,
        }
    }

    /// Plugs a cable in or pulls it out. The switches at both ends notice.
    pub fn set_carrier(&mut self, end: End, carrier: bool) {
        let ends = self.link_mut(end).map_or(vec![end], |link| link.ends.to_vec());
        ends.into_iter().for_each(|(switch, port)| self.switch_mut(switch).set_port(port, carrier));
    }

    pub fn hosts(&self) -> impl Iterator<Item = (End, &Host)> {
        self.attachments.iter().filter_map(|(&end, attachment)| match attachment {
            Attachment::Host(host) => Some((end, host)),
            Attachment::Link(_) => None,
        })
    }

    pub fn host_mut(&mut self, at: End) -> Option<&mut Host> {
        match self.attachments.get_mut(&at)? {
            Attachment::Host(host) => Some(host),
            Attachment::Link(_) => None,
        }
    }

    /// Has a host send these frames in turn, one each `interval`, until it is given none.
    pub fn stream(&mut self, from: End, frames: Vec<Vec<u8>>, interval: Duration) {
        self.events.retain(|_, event| !matches!(event, Event::Stream(host) if *host == from));
        if let Some(host) = self.host_mut(from) {
            host.stream = (!frames.is_empty() && !interval.is_zero()).then_some((frames, interval));
            self.schedule(self.now, Event::Stream(from));
        }
    }

    /// Sends a frame from the host on a link's bridge. It does nothing if the link is a cable.
    pub fn send_from_bridge_host(&mut self, link: End, frame: &[u8]) {
        if let Some(&Attachment::Link(id)) = self.attachments.get(&link) {
            self.cross_bridge(id, BridgePort::Host, frame);
        }
    }

    fn schedule(&mut self, when: Duration, event: Event) {
        self.serial += 1;
        self.events.insert((when, self.serial), event);
    }

    /// When [`Network::advance`] next has work to do.
    pub fn deadline(&mut self) -> Option<Duration> {
        self.collect();
        let event = self.events.first_key_value().map(|(&(when, _), _)| when);
        event.into_iter().chain(self.timers.first().map(|&(when, _)| when)).min()
    }

    /// Plays out everything up to `now`, each thing at its own time.
    pub fn advance(&mut self, now: Duration) {
        while let Some(next) = self.deadline().filter(|&next| next <= now) {
            self.now = self.now.max(next);
            if let Some(&(_, switch)) = self.timers.first().filter(|&&(when, _)| when == next) {
                self.timers.pop_first();
                self.switch_mut(switch);
            } else if let Some((_, event)) = self.events.pop_first() {
                self.happen(event);
            }
        }
        self.now = self.now.max(now);
    }

    pub fn poll(&mut self) -> Option<Written> {
        self.collect();
        self.written.pop_front()
    }

    fn happen(&mut self, event: Event) {
        match event {
            Event::Arrival { link, at: (switch, port), frame } => {
                self.links[link].load -= 1;
                let tunnel_id = self.links[link].tunnel_id.unwrap_or(0);
                self.switch_mut(switch).arrive_by_tunnel(port, tunnel_id, &frame);
            }
            Event::Stream(from) => {
                let Some(Host { stream: Some((frames, interval)), sent, .. }) = self.host_mut(from) else {
                    return;
                };
                let (frame, interval) = (frames[*sent as usize % frames.len()].clone(), *interval);
                *sent += 1;
                self.switch_mut(from.0).arrive(from.1, &frame);
                self.schedule(self.now + interval, Event::Stream(from));
            }
        }
    }

    fn collect(&mut self) {
        while let Some(id) = self.touched.pop() {
            while let Some(output) = self.switches[id].poll() {
                match output {
                    Output::Control(connection, bytes) => self.written.push_back((id, connection, bytes)),
                    Output::Closed(connection) => self.written.push_back((id, connection, Vec::new())),
                    Output::Frame(port, frame) => self.transmit((id, port), frame),
                }
            }
            self.timers.extend(self.switches[id].deadline().map(|when| (when, id)));
        }
    }

    fn transmit(&mut self, from: End, frame: Vec<u8>) {
        match self.attachments.get_mut(&from) {
            Some(Attachment::Host(host)) => host.received.push((self.now, frame)),
            Some(&mut Attachment::Link(id)) => {
                let link = &self.links[id];
                if link.load >= LINK_CAPACITY || self.rng.f64() < link.loss || link.filters(&frame) {
                    return;
                }
                match link.bridge {
                    Some(_) => self.cross_bridge(id, BridgePort::Switch(from), &frame),
                    None => self.carry(id, link.ends[usize::from(link.ends[0] == from)], frame),
                }
            }
            None => {}
        }
    }

    fn cross_bridge(&mut self, link: usize, from: BridgePort, frame: &[u8]) {
        let Some(bridge) = &mut self.links[link].bridge else { return };
        for at in bridge.forward(from, frame, self.now) {
            self.carry(link, at, frame.to_vec());
        }
    }

    fn carry(&mut self, link: usize, at: End, frame: Vec<u8>) {
        self.links[link].load += 1;
        let when = self.now + sample(&self.links[link].delay, &mut self.rng);
        self.schedule(when, Event::Arrival { link, at, frame });
    }
}
