//! What the unit tests of the parts stand on: a lone switch with two ports, and no network.

use std::sync::Arc;

use super::effort::Effort;
use super::env::{Connection, Env, Load};
use super::expected::{Changed, Expected, Fact, Origin, Passing, ReadNo, Shadowed};
use super::notice::Notice;
use super::outbox::{Outbox, Output, Setback};
use crate::formats::ofctl::parse_rule;
use crate::model::{Command, Dpid, Field, FlowMod, Header, PortNo, Rule, Xid, ethertype};
use crate::packet;
use crate::proxy::abilities::Abilities;
use crate::proxy::event::Event;
use crate::proxy::ids::{ChannelId, End, Seq};
use crate::proxy::io::Io;
use crate::proxy::planner::Task;
use crate::proxy::settings::{Settings, Tags};
use crate::proxy::time::{Time, secs};
use crate::proxy::topology::{Arrival, Request, Room, Topology};
use crate::proxy::updating::Restraint;
use crate::wire::{Frame, Message, PortDesc};

pub const DPID: Dpid = Dpid(1);
pub const CHANNEL: ChannelId = ChannelId(1);

pub fn rule(text: &str) -> Arc<Rule> {
    Arc::new(parse_rule(text).unwrap())
}

/// A rule for 10.0.0.`host`.
pub fn route(host: u8, actions: &str) -> Arc<Rule> {
    rule(&format!("priority=9,ip,nw_dst=10.0.0.{host},actions={actions}"))
}

/// A tagged packet to 10.0.0.`host`, from port 1.
pub fn probe(host: u8) -> Header {
    let header =
        Header::default().with(Field::EthSrc, Tags::default().mac).with(Field::EthType, ethertype::IPV4);
    let header = header.with(Field::Ipv4Dst, 0x0a00_0000 + u32::from(host)).with(Field::IpProto, 253u8);
    header.with(Field::IpTtl, 64u8).arriving_on(PortNo(1))
}

pub struct Fixture {
    pub now: Time,
    pub settings: Settings,
    pub abilities: Abilities,
    /// All that the calls so far have left in their outboxes. Tests take out what they have dealt with.
    pub outputs: Vec<Output>,
    pub notices: Vec<Notice>,
    pub queries: Vec<Task>,
    pub setback: Option<Setback>,
    links: Topology,
    io: Io,
}

impl Fixture {
    /// With the expected state of a switch that was found to hold these rules.
    pub fn holding(rules: &[&Arc<Rule>]) -> (Fixture, Expected) {
        let (settings, mut io, now) = (Settings::default(), Io::new([0; 16]), secs(100));
        let mut links = Topology::new(&settings);
        let ports = [1, 2].map(|number| PortDesc { number: PortNo(number), ..PortDesc::default() });
        links.apply(DPID, Request::Join { leftovers: Vec::new(), room: Room::Enough }, &mut io);
        links.apply(DPID, Request::Ports(ports.into()), &mut io);

        let mut expected = Expected::default();
        expected.set_surroundings(links.surroundings(DPID));
        expected.start_resync();
        for rule in rules {
            expected.accept(
                Fact::Found { rule: Rule::clone(rule), age: Time::ZERO, packets: 0, read: ReadNo::default() },
                now,
            );
        }
        expected.finish_resync(true, now);
        let (abilities, outputs, notices, queries, setback) = Default::default();
        (Fixture { now, settings, abilities, outputs, notices, queries, setback, links, io }, expected)
    }

    /// One turn.
    pub fn call<T>(&mut self, call: impl FnOnce(&Env<'_>, &mut Outbox<'_>) -> T) -> T {
        self.io.advance(self.now);
        let env = Env {
            dpid: DPID,
            now: self.now,
            turn: self.io.turn(),
            settings: &self.settings,
            links: &self.links,
            abilities: &self.abilities,
            demands: &self.io.demands,
            connection: Some(Connection {
                channel: CHANNEL,
                reports_table_misses: true,
                may_cut_packet_ins: false,
            }),
            load: Load { switches: 1, ..Load::default() },
            is_still: false,
            restraint: Restraint::None,
            effort: Effort::default(),
        };
        let mut out = Outbox::new(
            &env,
            &mut self.io.markers,
            &mut self.io.serials,
            &mut self.io.ledgers,
            &mut self.outputs,
        );
        let result = call(&env, &mut out);
        self.notices.extend(std::iter::from_fn(|| out.poll_notice()));
        self.queries.extend(out.take_queries());
        self.setback = out.finish().or(self.setback);
        result
    }

    /// Puts a request of the controller's in the backlog.
    pub fn enqueue(&mut self, command: Command, rule: &Rule, expected: &mut Expected) -> Seq {
        let origin = Origin { seq: self.io.serials.seq(), channel: CHANNEL, relayed: None, sent: self.now };
        let bytes = Message::FlowMod(FlowMod::new(command, rule.clone())).to_bytes(Xid(1));
        expected.enqueue(origin, Passing::new(Frame::all(&bytes).next().unwrap()).unwrap(), self.io.turn());
        origin.seq
    }

    /// Shadows a request, and returns its number and what it changed.
    pub fn request(&mut self, command: Command, rule: &Rule, expected: &mut Expected) -> (Seq, Vec<Changed>) {
        let seq = self.enqueue(command, rule, expected);
        let steps = std::iter::from_fn(|| expected.work_off_one(&self.io.demands, self.now));
        (
            seq,
            steps
                .filter_map(|step| if let Shadowed::Change(_, changed) = step { Some(changed) } else { None })
                .collect(),
        )
    }

    /// Takes out the frames that have been sent, each as it would come back if the switch sent it to us unchanged.
    /// The probes come first, and the path checks and the sentinel's probes second.
    pub fn take_frames(&mut self) -> (Vec<Arrival>, Vec<Arrival>) {
        let frames = self.outputs.extract_if(.., |output| matches!(output, Output::Frame { .. }));
        let arrivals = frames.map(|output| {
            let Output::Frame { in_port, frame, .. } = output else { unreachable!() };
            let (header, marker) = (packet::parse(&frame).unwrap().0, self.io.markers.find(&frame).unwrap());
            let caught = Some(header.get(Field::EthType) == ethertype::LLDP.into());
            Arrival {
                at: End { dpid: DPID, port: in_port },
                marker,
                header,
                caught,
                has_metadata: false,
                size: frame.len(),
            }
        });
        arrivals.partition(|arrival| arrival.caught == Some(false))
    }

    /// Passes on what the calls so far have had to tell the topology.
    pub fn tell_links(&mut self) {
        for output in self.outputs.extract_if(.., |output| matches!(output, Output::Links(_))) {
            let Output::Links(request) = output else { unreachable!() };
            self.links.apply(DPID, request, &mut self.io);
        }
    }

    pub fn take_events(&mut self) -> Vec<Event> {
        let logged = self.outputs.extract_if(.., |output| matches!(output, Output::Log(_)));
        logged.filter_map(|output| if let Output::Log(event) = output { Some(event) } else { None }).collect()
    }
}
