//! The whole proxy, in virtual time, between two embedded switches and a controller, all of which may lie.
//!
//! The input is a stream of OpenFlow messages in which the version byte says what to do with each, so a
//! capture is a good seed. The last byte picks the settings. A panic that the proxy would contain still
//! counts as a finding, and all that it writes must be whole messages.

#![no_main]

use std::sync::Arc;
use std::time::Duration;

use flowproof::formats::ofctl::parse_rule;
use flowproof::model::{Command, Dpid, FlowMod, Ruleset, Xid};
use flowproof::proxy::{ChannelId, Ignore, OnDeadline, Planner, Proxy, Reference, Settings, Side};
use flowproof::sim::{Connection, Fault, Network, Profile, Visibility};
use flowproof::wire::{Frame, HEADER_LEN, Hello, Message, VERSION, set_xid};

const RULES: [&str; 4] = [
    "priority=9,ip,nw_dst=10.0.0.0/24 actions=output:2",
    "priority=5,in_port=3 actions=goto_table:1",
    "priority=0 actions=CONTROLLER:65535",
    "table=1,tcp actions=dec_ttl,output:2",
];
/// Two controllers have switch 0, and one has switch 1.
const SWITCH_OF: [usize; 3] = [0, 1, 0];

struct Channel {
    id: ChannelId,
    connection: Connection,
    /// The xid of the last request to the switch, for forging its reply.
    last_xid: Xid,
    /// A byte to change in the switch's next message.
    damage: Option<(usize, u8)>,
}

struct World {
    proxy: Proxy,
    planner: Planner,
    network: Network,
    channels: [Option<Channel>; 3],
}

impl World {
    fn new(choices: u8) -> World {
        let chosen = |bit: u8| choices >> bit & 1 == 1;
        let mut settings = Settings { repair: chosen(0), force_1_3: chosen(1), ..Settings::default() };
        settings.observe_only = choices == 0xfe;
        let barriers = &mut settings.barriers;
        (barriers.acknowledge_rules, barriers.postpone_drops) = (chosen(2), chosen(3));
        (barriers.answer_early, barriers.await_cache) = (chosen(4), chosen(1));
        barriers.on_deadline = if chosen(5) { OnDeadline::Error } else { OnDeadline::Release };
        barriers.deadline = Duration::from_millis(200);
        settings.probes.readback = Duration::from_millis(300);
        if chosen(6) {
            (settings.limits.rules, settings.limits.pending_barriers, settings.limits.held_bytes) =
                (8, 2, 200);
        }
        let mut world = World {
            proxy: Proxy::new(settings, [7; 16]),
            planner: Planner::default(),
            network: Network::ring(1, [Profile::honest(), Profile::honest()]),
            channels: [None, None, None],
        };
        let rules = RULES.map(|text| parse_rule(text).unwrap());
        if chosen(7) {
            let ignore = Ignore { tables: Vec::new(), cookies: Vec::new(), with_timeout: true };
            let reference = Reference { rules: Ruleset::from_iter(rules.clone()), ignore };
            world.proxy.set_reference(Dpid(1), Some(Arc::new(reference)), Duration::ZERO);
        }
        (0..2).for_each(|at| world.open(at, &Message::Hello(Hello::ONLY_1_3).to_bytes(Xid(1))));
        for rule in rules {
            world.feed(
                0,
                Side::Controller,
                &Message::FlowMod(FlowMod::new(Command::Add, rule)).to_bytes(Xid(3)),
            );
        }
        world.pass(Duration::from_millis(20));
        world
    }

    fn open(&mut self, at: usize, hello: &[u8]) {
        if self.channels[at].is_none() {
            let id = self.proxy.open(at / 2, self.network.now());
            let connection = self.network.switch_mut(SWITCH_OF[at]).connect(0);
            self.channels[at] = Some(Channel { id, connection, last_xid: Xid(0), damage: None });
            self.feed(at, Side::Controller, hello);
            self.feed(at, Side::Controller, &Message::FeaturesRequest.to_bytes(Xid(2)));
        }
    }

    fn feed(&mut self, at: usize, from: Side, bytes: &[u8]) {
        if let Some(channel) = &self.channels[at] {
            let (mut buffer, now) = ([&[0; 64], bytes].concat(), self.network.now());
            let ready = self.proxy.handle_bytes_in_place(channel.id, from, &mut buffer, 64, now);
            assert_eq!(Frame::all(ready).map(|frame| frame.bytes().len()).sum::<usize>(), ready.len());
            if from == Side::Controller {
                self.network.switch_mut(SWITCH_OF[at]).receive(channel.connection, ready);
            }
        }
    }

    /// Carries everything that is ready to where it is going.
    fn settle(&mut self) {
        let now = self.network.now();
        loop {
            while let Some(job) = self.proxy.poll_job() {
                self.planner.handle_job(job);
            }
            if let Some(report) = self.planner.poll_report() {
                self.proxy.handle_report(report, now);
            } else if let Some(id) = self.proxy.poll_channel() {
                self.write_out(id);
            } else if let Some((switch, connection, mut bytes)) = self.network.poll() {
                let mut channels = self.channels.iter_mut().zip(SWITCH_OF).filter(|(_, to)| *to == switch);
                let Some(channel) =
                    channels.find_map(|(it, _)| it.as_mut().filter(|it| it.connection == connection))
                else {
                    continue;
                };
                if bytes.is_empty() {
                    self.proxy.handle_close(channel.id, Side::Switch, now);
                    continue;
                }
                if let Some((place, value)) = channel.damage.take() {
                    let place = place % bytes.len();
                    bytes[place] = value;
                }
                self.proxy.handle_bytes(channel.id, Side::Switch, &bytes, now);
            } else if self.proxy.poll_event().is_none() {
                return;
            }
        }
    }

    fn write_out(&mut self, id: ChannelId) {
        let Some(at) = self.channels.iter().position(|it| it.as_ref().is_some_and(|it| it.id == id)) else {
            return;
        };
        let (channel, now) = (self.channels[at].as_mut().unwrap(), self.network.now());
        for to in [Side::Controller, Side::Switch] {
            let mut bytes = Vec::new();
            self.proxy.take_output(id, to, &mut bytes);
            assert_eq!(Frame::all(&bytes).map(|frame| frame.bytes().len()).sum::<usize>(), bytes.len());
            if let Some(last) = Frame::all(&bytes).last().filter(|_| to == Side::Switch) {
                channel.last_xid = last.xid();
                self.network.switch_mut(SWITCH_OF[at]).receive(channel.connection, &bytes);
            }
        }
        if self.proxy.is_closing(id) {
            self.network.switch_mut(SWITCH_OF[at]).disconnect(channel.connection);
            self.proxy.remove(id, now);
            self.channels[at] = None;
        }
        self.network.advance(now);
    }

    fn pass(&mut self, time: Duration) {
        let end = self.network.now() + time;
        // A rule can send a packet round the ring for ever, so the steps are counted too.
        for _ in 0..300 {
            self.settle();
            let now = self.network.now();
            let next =
                self.proxy.poll_timeout().into_iter().chain(self.network.deadline()).fold(end, Duration::min);
            self.network.advance(next.max(now));
            self.proxy.handle_timeout(self.network.now());
            if now >= end {
                return;
            }
        }
    }

    fn act(&mut self, order: u8, mut message: Vec<u8>) {
        let (at, now) = (usize::from(order >> 4) % 3, self.network.now());
        let (kind, place) = (message[1], usize::from(message[7]));
        match (order & 15, &mut self.channels[at]) {
            (0, Some(channel)) => {
                set_xid(&mut message, channel.last_xid);
                self.feed(at, Side::Switch, &message);
            }
            (1, _) => self.feed(at, Side::Switch, &message),
            (2, Some(channel)) => channel.damage = Some((place, kind)),
            (3, _) => self.pass(Duration::from_millis(2 * u64::from(kind))),
            (5, _) => {
                self.feed(at, if kind % 2 == 0 { Side::Switch } else { Side::Controller }, &message[4..])
            }
            (6, Some(channel)) => {
                self.proxy.handle_close(
                    channel.id,
                    if kind % 2 == 0 { Side::Switch } else { Side::Controller },
                    now,
                );
            }
            (7, _) => {
                (message[0], message[1]) = (kind, 0);
                self.open(at, &message);
            }
            // The switch is changed behind the proxy's back.
            (8, Some(channel)) => {
                self.network.switch_mut(SWITCH_OF[at]).receive(channel.connection, &message)
            }
            (9, _) => {
                let lose = Fault::Lose(parse_rule(RULES[place % RULES.len()]).unwrap());
                let visibility = if kind % 2 == 0 { Visibility::Hidden } else { Visibility::Listed };
                let _ = self.network.switch_mut(0).inject(&lose, visibility);
            }
            // Left unsettled, so that the next message finds this one still in flight.
            (10, _) => return self.feed(at, Side::Controller, &message),
            // More than the shadow takes in one turn, so that what follows finds a backlog.
            (11, _) if message.len() < 256 => {
                let mut burst = message.repeat(80);
                // In a FlowMod, this is the low byte of the priority.
                for (copy, number) in burst.chunks_mut(message.len()).zip(0..) {
                    copy.iter_mut().skip(31).take(1).for_each(|byte| *byte ^= number % 8);
                }
                return self.feed(at, Side::Controller, &burst);
            }
            _ => self.feed(at, Side::Controller, &message),
        }
        self.settle();
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&choices, mut rest)) = input.split_last() else { return };
    let mut world = World::new(choices);
    while let [order, _, high, low, _, _, _, _, ..] = *rest {
        let size = usize::from(u16::from_be_bytes([high, low])).clamp(HEADER_LEN, rest.len());
        let mut message = rest[..size].to_vec();
        message[0] = VERSION;
        message[2..4].copy_from_slice(&(size as u16).to_be_bytes());
        world.act(order, message);
        rest = &rest[size..];
    }
    world.pass(Duration::from_millis(30));
    let now = world.network.now();
    for switch in world.proxy.status(now).switches {
        if let Some(rules) = world.proxy.rules(switch.dpid, now) {
            assert_eq!((rules.len(), switch.evidence.iter().sum()), (switch.rules, switch.rules));
        }
    }
    world.proxy.shut_down(now);
    world.pass(Duration::from_millis(5));
});
