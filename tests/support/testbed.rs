//! The proxy between embedded controllers and an embedded network, in seeded virtual time.
//!
//! Session `n` is at first switch `n`'s connection. Controllers sit beside the proxy, so at the moment that
//! one hears something, a test can look at what the data plane is really doing. Set `FLOWPROOF_TRACE` to
//! print every event, and set it to `wire` to print the messages on the switches' connections too.

// Each test and benchmark uses its own part of this file.
#![allow(dead_code)]

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::Duration;

use flowproof::formats::ofctl::{parse_group, parse_rule, rule_text};
use flowproof::model::{Dpid, GroupMod, Rule, Xid};
use flowproof::proxy::{
    COOKIE, ChannelId, Event, Evidence, Fault, Job, Planner, Proxy, RuleStatus, Settings, Side, SwitchStatus,
};
use flowproof::sim::{self, Connection, Controller, Make, Network, SwitchId, Visibility};
use flowproof::wire::{Frame, Hello, Message};

pub const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// A rule in ovs-ofctl's words.
pub fn rule(text: &str) -> Rule {
    parse_rule(text).unwrap_or_else(|error| panic!("{text}: {error}"))
}

/// A request to add a group, in ovs-ofctl's words.
pub fn add_group(text: &str) -> Message {
    Message::GroupMod(GroupMod::Add(parse_group(text).unwrap_or_else(|error| panic!("{text}: {error}"))))
}

pub fn nicira(kind: u32, data: &[u8]) -> Message {
    Message::Experimenter { experimenter: flowproof::wire::extension::NICIRA, kind, data: data.to_vec() }
}

/// Rules that each send one address to a port.
pub fn routes(numbers: std::ops::Range<u32>, port: u32) -> Vec<Rule> {
    let address = |n| std::net::Ipv4Addr::from_bits(0x0a00_0001 + n);
    numbers.map(|n| rule(&format!("priority=100,ip,nw_dst={},actions=output:{port}", address(n)))).collect()
}

pub struct Session {
    pub switch: SwitchId,
    pub open: bool,
    /// While set, whatever is sent between the switch and the proxy vanishes, and neither is told.
    pub severed: bool,
    controller: Controller,
    listener: usize,
    connection: Connection,
    channel: Option<ChannelId>,
    /// When the last bytes to and from the switch arrive. A stream keeps its order.
    busy_until: [Duration; 2],
}

/// No bytes means that the stream ends.
enum Delivery {
    ToSwitch(SwitchId, Connection, Vec<u8>),
    FromSwitch(usize, Connection, Vec<u8>),
    Job(Job),
}

pub struct Testbed {
    pub network: Network,
    pub sessions: Vec<Session>,
    pub events: Vec<(Duration, Event)>,
    /// What switches wrote to connections that belong to no session.
    pub overheard: Vec<u8>,
    /// The one-way delay between a switch and the proxy.
    pub latency: RangeInclusive<Duration>,
    /// How long a job waits for the planner.
    pub planning: RangeInclusive<Duration>,
    /// The most bytes that the proxy is given at once.
    pub chunk: usize,
    settings: Option<Settings>,
    proxy: Option<Proxy>,
    planner: Planner,
    planner_busy_until: Duration,
    deliveries: BTreeMap<(Duration, u64), Delivery>,
    serial: u64,
    rng: fastrand::Rng,
    trace: Option<String>,
}

impl Testbed {
    /// With nothing connected yet. With no settings there is no proxy.
    pub fn new(seed: u64, network: Network, settings: Option<Settings>) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        Testbed {
            network,
            sessions: Vec::new(),
            events: Vec::new(),
            overheard: Vec::new(),
            latency: Duration::from_micros(100)..=Duration::from_micros(300),
            planning: Duration::from_micros(50)..=Duration::from_micros(200),
            chunk: usize::MAX,
            proxy: settings.clone().map(|settings| Proxy::new(settings, rng.u128(..).to_be_bytes())),
            settings,
            planner: Planner::default(),
            planner_busy_until: Duration::ZERO,
            deliveries: BTreeMap::new(),
            serial: 0,
            rng,
            trace: std::env::var("FLOWPROOF_TRACE").ok(),
        }
    }

    /// A running ring on default settings. Port 1 has a host, port 2 the next switch, port 3 the one before.
    pub fn ring(makes: impl IntoIterator<Item = impl Into<Make>>) -> Self {
        Self::ring_with(makes, |_| {})
    }

    pub fn ring_with(
        makes: impl IntoIterator<Item = impl Into<Make>>,
        change: impl FnOnce(&mut Settings),
    ) -> Self {
        let mut settings = Settings::default();
        change(&mut settings);
        Testbed::new(1, Network::ring_of(1, makes), Some(settings)).started()
    }

    /// Connects every switch, and gives links the time to be found.
    pub fn started(mut self) -> Self {
        for switch in 0..self.network.switches().len() {
            self.connect(switch, 0, 0);
        }
        self.run(secs(2));
        self
    }

    pub fn now(&self) -> Duration {
        self.network.now()
    }

    pub fn proxy(&mut self) -> &mut Proxy {
        self.proxy.as_mut().expect("there is no proxy")
    }

    pub fn controller(&mut self, session: usize) -> &mut Controller {
        &mut self.sessions[session].controller
    }

    pub fn switch(&mut self, switch: SwitchId) -> &mut sim::Switch {
        self.network.switch_mut(switch)
    }

    pub fn dpid(&self, switch: SwitchId) -> Dpid {
        self.network.switch(switch).dpid()
    }

    /// Opens a session from a switch to the controller of one listener, and returns its number.
    pub fn connect(&mut self, switch: SwitchId, listener: usize, auxiliary_id: u8) -> usize {
        let now = self.now();
        self.sessions.push(Session {
            switch,
            open: true,
            severed: false,
            controller: Controller::new(Hello::ONLY_1_3),
            listener,
            connection: self.network.switch_mut(switch).connect(auxiliary_id),
            channel: self.proxy.as_mut().map(|proxy| proxy.open(listener, now)),
            busy_until: [now; 2],
        });
        self.sessions.len() - 1
    }

    /// Puts a new connection, with a new controller, in the place of a closed one.
    pub fn reconnect(&mut self, session: usize) {
        let Session { switch, listener, open, .. } = self.sessions[session];
        assert!(!open, "session {session} is still open");
        self.connect(switch, listener, 0);
        self.sessions.swap_remove(session);
    }

    /// One side closes its connection to the proxy.
    pub fn hang_up(&mut self, session: usize, side: Side) {
        self.settle();
        let (Session { switch, connection, channel, .. }, now) = (&self.sessions[session], self.now());
        if side == Side::Switch {
            self.network.switch_mut(*switch).disconnect(*connection);
        }
        self.proxy.as_mut().unwrap().handle_close(channel.unwrap(), side, now);
        self.run_until(secs(2), |bed| !bed.sessions[session].open);
    }

    /// Replaces the proxy with a new one, giving the old no chance to tidy up. Every session is closed.
    pub fn kill_proxy(&mut self) {
        for session in 0..self.sessions.len() {
            self.close(session);
        }
        self.deliveries.retain(|_, delivery| matches!(delivery, Delivery::ToSwitch(..)));
        self.proxy =
            self.settings.clone().map(|settings| Proxy::new(settings, self.rng.u128(..).to_be_bytes()));
        self.planner = Planner::default();
    }

    pub fn run(&mut self, time: Duration) {
        self.run_until(time, |_| false);
    }

    /// Runs until the first moment at which `done` holds, or for `limit`. Returns whether it held.
    pub fn run_until(&mut self, limit: Duration, mut done: impl FnMut(&mut Self) -> bool) -> bool {
        let end = self.now() + limit;
        loop {
            self.settle();
            if done(self) {
                return true;
            }
            if self.now() >= end {
                return false;
            }
            self.settle();
            let delivery = self.deliveries.first_key_value().map(|(&(when, _), _)| when);
            let timer = self.proxy.as_ref().and_then(Proxy::poll_timeout);
            let next =
                [delivery, timer, self.network.deadline()].into_iter().flatten().fold(end, Duration::min);
            self.network.advance(next);
            let now = self.now();
            while let Some(due) = self.deliveries.first_entry().filter(|due| due.key().0 <= now) {
                let delivery = due.remove();
                self.deliver(delivery);
            }
            if let Some(proxy) = self.proxy.as_mut().filter(|_| timer.is_some_and(|timer| timer <= now)) {
                proxy.handle_timeout(now);
            }
        }
    }

    /// Does all that takes no time.
    fn settle(&mut self) {
        let now = self.now();
        while let Some((switch, connection, bytes)) = self.network.poll() {
            let session = self.sessions.iter().position(|s| (s.switch, s.connection) == (switch, connection));
            match session {
                Some(session) => self.transmit(session, Side::Controller, bytes),
                None => self.overheard.extend(bytes),
            }
        }
        (0..self.sessions.len()).for_each(|session| self.flush_controller(session));
        while let Some(channel) = self.proxy.as_mut().and_then(Proxy::poll_channel) {
            let Some(session) = self.sessions.iter().position(|s| s.channel == Some(channel)) else {
                continue;
            };
            let [mut down, mut up] = [Vec::new(), Vec::new()];
            self.proxy().take_output(channel, Side::Switch, &mut down);
            self.proxy().take_output(channel, Side::Controller, &mut up);
            if !down.is_empty() {
                self.transmit(session, Side::Switch, down);
            }
            self.controller(session).receive(now, &up).expect("the controller got a malformed message");
            self.flush_controller(session);
            if self.proxy().is_closing(channel) {
                self.proxy().remove(channel, now);
                self.close(session);
            }
        }
        while let Some(job) = self.proxy.as_mut().and_then(Proxy::poll_job) {
            self.planner_busy_until =
                self.planner_busy_until.max(now + sim::sample(&self.planning, &mut self.rng));
            self.schedule(self.planner_busy_until, Delivery::Job(job));
        }
        while let Some(event) = self.proxy.as_mut().and_then(Proxy::poll_event) {
            if self.trace.is_some() {
                eprintln!("{now:.4?} {}", tell(&event));
            }
            self.events.push((now, event));
        }
    }

    fn close(&mut self, session: usize) {
        self.sessions[session].channel = None;
        if std::mem::take(&mut self.sessions[session].open) {
            self.transmit(session, Side::Switch, Vec::new());
        }
    }

    fn flush_controller(&mut self, session: usize) {
        let Session { open, channel, .. } = self.sessions[session];
        if !open || channel.is_some_and(|channel| !self.proxy().wants_input(channel, Side::Controller)) {
            return;
        }
        let bytes = self.controller(session).take_output();
        match channel {
            _ if bytes.is_empty() => {}
            Some(channel) => self.feed(channel, Side::Controller, &bytes),
            None => self.transmit(session, Side::Switch, bytes),
        }
    }

    fn feed(&mut self, channel: ChannelId, from: Side, bytes: &[u8]) {
        let now = self.now();
        bytes.chunks(self.chunk).for_each(|chunk| self.proxy().handle_bytes(channel, from, chunk, now));
    }

    fn transmit(&mut self, session: usize, toward: Side, bytes: Vec<u8>) {
        let when = self.now() + sim::sample(&self.latency, &mut self.rng);
        let Session { switch, connection, severed, ref mut busy_until, .. } = self.sessions[session];
        let when = when.max(busy_until[toward as usize]);
        busy_until[toward as usize] = when;
        if self.trace.as_deref() == Some("wire") {
            let arrow = if toward == Side::Switch { "->" } else { "<-" };
            for frame in Frame::all(&bytes) {
                eprintln!("{:.4?} {arrow} {switch} {:#x} {}", self.now(), frame.xid().0, brief(frame));
            }
        }
        match toward {
            _ if severed => {}
            Side::Switch => self.schedule(when, Delivery::ToSwitch(switch, connection, bytes)),
            Side::Controller => self.schedule(when, Delivery::FromSwitch(session, connection, bytes)),
        }
    }

    fn schedule(&mut self, when: Duration, delivery: Delivery) {
        self.serial += 1;
        self.deliveries.insert((when, self.serial), delivery);
    }

    fn deliver(&mut self, delivery: Delivery) {
        let now = self.now();
        match delivery {
            Delivery::ToSwitch(switch, connection, bytes) if bytes.is_empty() => {
                self.switch(switch).disconnect(connection)
            }
            Delivery::ToSwitch(switch, connection, bytes) => self.switch(switch).receive(connection, &bytes),
            Delivery::FromSwitch(session, connection, _)
                if self.sessions[session].connection != connection => {}
            Delivery::FromSwitch(session, _, bytes) => match self.sessions[session].channel {
                Some(channel) if bytes.is_empty() => self.proxy().handle_close(channel, Side::Switch, now),
                Some(channel) => self.feed(channel, Side::Switch, &bytes),
                None if bytes.is_empty() => self.close(session),
                None if self.sessions[session].open => self.controller(session).receive(now, &bytes).unwrap(),
                None => {}
            },
            Delivery::Job(job) => {
                self.planner.handle_job(job);
                while let Some(report) = self.planner.poll_report() {
                    self.proxy().handle_report(report, now);
                }
            }
        }
    }
}

/// What tests do and ask.
impl Testbed {
    /// Waits for the first message under an xid, and takes it out of the inbox.
    #[track_caller]
    pub fn answer(&mut self, session: usize, xid: Xid) -> Message {
        let find =
            |bed: &mut Self| bed.controller(session).inbox.iter().position(|received| received.xid == xid);
        assert!(self.run_until(secs(60), |bed| find(bed).is_some()), "no answer to {xid}\n{}", self.log());
        let at = find(self).unwrap();
        self.controller(session).inbox.remove(at).message
    }

    #[track_caller]
    pub fn ask(&mut self, session: usize, request: &Message) -> Message {
        let xid = self.controller(session).send(request);
        self.answer(session, xid)
    }

    /// Gives the proxy raw bytes from a controller, and lets no time pass.
    pub fn speak(&mut self, session: usize, bytes: &[u8]) {
        self.feed(self.sessions[session].channel.unwrap(), Side::Controller, bytes);
    }

    /// Sends a barrier, runs to the moment of its reply, and returns how long that took.
    #[track_caller]
    pub fn barrier(&mut self, session: usize) -> Duration {
        let start = self.now();
        assert_eq!(self.ask(session, &Message::BarrierRequest), Message::BarrierReply);
        self.now() - start
    }

    /// Adds rules, then does as [`Testbed::barrier`].
    #[track_caller]
    pub fn install<'a>(&mut self, session: usize, rules: impl IntoIterator<Item = &'a Rule>) -> Duration {
        for rule in rules {
            self.controller(session).add(rule);
        }
        self.barrier(session)
    }

    #[track_caller]
    pub fn inject(&mut self, switch: SwitchId, fault: sim::Fault, visibility: Visibility) {
        assert!(self.switch(switch).inject(&fault, visibility), "{fault:?} names no rule");
    }

    /// Whether packets really meet this rule, with these instructions.
    pub fn forwards(&self, switch: SwitchId, rule: &Rule) -> bool {
        self.network
            .switch(switch)
            .forwarding()
            .get(rule)
            .is_some_and(|held| held.instructions == rule.instructions)
    }

    /// The proxy's own rules in a switch.
    pub fn catch_rules(&self, switch: SwitchId) -> Vec<Rule> {
        let switch = self.network.switch(switch);
        let listed = switch.listed().sorted().into_iter();
        listed
            .filter(|rule| switch.cookie_given(rule) == Some(COOKIE))
            .map(|rule| Rule::clone(rule))
            .collect()
    }

    pub fn status(&mut self, switch: SwitchId) -> SwitchStatus {
        let (dpid, now) = (self.dpid(switch), self.now());
        self.proxy()
            .status(now)
            .switches
            .into_iter()
            .find(|status| status.dpid == dpid)
            .expect("not connected")
    }

    pub fn rules(&mut self, switch: SwitchId) -> Vec<RuleStatus> {
        let (dpid, now) = (self.dpid(switch), self.now());
        self.proxy().rules(dpid, now).expect("not verified")
    }

    #[track_caller]
    pub fn rule_status(&mut self, switch: SwitchId, rule: &Rule) -> RuleStatus {
        self.rules(switch).into_iter().find(|status| status.rule.same_entry(rule)).expect("not in the shadow")
    }

    #[track_caller]
    pub fn evidence(&mut self, switch: SwitchId, rule: &Rule) -> Evidence {
        self.rule_status(switch, rule).evidence
    }

    pub fn count(&self, wanted: impl Fn(&Event) -> bool) -> usize {
        self.events.iter().filter(|(_, event)| wanted(event)).count()
    }

    /// Every fault raised so far.
    pub fn faults(&self) -> Vec<Fault> {
        let raised = |(_, event): &(_, Event)| {
            if let Event::Fault(fault) = event { Some(fault.clone()) } else { None }
        };
        self.events.iter().filter_map(raised).collect()
    }

    pub fn unconfirmed(&self) -> usize {
        self.count(|event| matches!(event, Event::BarrierUnconfirmed { .. }))
    }

    pub fn warnings(&self) -> Vec<&'static str> {
        let code = |(_, event): &(_, Event)| {
            if let Event::Warning { code, .. } = event { Some(*code) } else { None }
        };
        self.events.iter().filter_map(code).collect()
    }

    pub fn log(&self) -> String {
        self.events.iter().map(|(when, event)| format!("{when:.4?} {}\n", tell(event))).collect()
    }
}

fn tell(event: &Event) -> String {
    match event {
        Event::Fault(fault) | Event::FaultCleared(fault) | Event::Repair { fault, .. } => {
            let name = format!("{event:?}").split(['(', ' ']).next().unwrap().to_owned();
            let Fault { dpid, kind, evidence, expected, seen, .. } = fault;
            format!(
                "{name} {dpid} {kind} [{}] by {evidence}: expected {expected}; seen {seen}",
                rule_text(&fault.rule)
            )
        }
        other => format!("{other:?}"),
    }
}

fn brief(frame: Frame<'_>) -> String {
    let header = |data: &[u8]| flowproof::packet::parse(data).map(|(header, _)| header).unwrap_or_default();
    match Message::decode(frame) {
        Ok(Message::FlowMod(request)) => format!("{:?} {}", request.command, rule_text(&request.rule)),
        Ok(Message::PacketOut(out)) => {
            format!("PacketOut in {} {:?} {:?}", out.in_port, out.actions, header(&out.data))
        }
        Ok(Message::PacketIn(packet)) => format!("PacketIn {:?} {:?}", packet.context, header(&packet.data)),
        other => format!("{other:?}").chars().take(120).collect(),
    }
}
