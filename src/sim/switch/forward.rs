//! The data plane: frames in, frames and PacketIns out.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::Duration;

use rustc_hash::FxBuildHasher;

use super::{Output, Switch};
use crate::model::{
    Action, Band, Field, FlowMod, Header, Match, Meter, MeterId, PortNo, Rule, Ruleset, TableId,
};
use crate::packet;
use crate::pipeline::{Effect, Emit, Overlay, State, Step, concrete, steps};
use crate::wire::{Message, PacketIn, PacketInReason, PacketOut, PortDesc};

/// How much of a meter's burst is spent, and when that was worked out.
#[derive(Default)]
pub(super) struct TokenBucket {
    spent: f64,
    at: Duration,
}

impl TokenBucket {
    fn admits(&mut self, now: Duration, cost: f64, rate: u32, burst: u32) -> bool {
        let burst = if burst == 0 { rate } else { burst };
        self.spent = (self.spent - (now - self.at).as_secs_f64() * f64::from(rate)).max(0.0);
        self.at = now;
        let fits = self.spent + cost <= f64::from(burst);
        self.spent += if fits { cost } else { 0.0 };
        fits
    }
}

/// A frame in the switch.
struct Packet<'a> {
    header: Header,
    payload: &'a [u8],
    frame: &'a [u8],
}

impl<'a> Packet<'a> {
    fn new(frame: &'a [u8], port: PortNo) -> Option<Self> {
        packet::parse(frame).map(|(header, payload)| Packet {
            header: header.arriving_on(port),
            payload,
            frame,
        })
    }

    /// The frame with another header, if there can be one.
    fn rewritten(&self, header: &Header) -> Option<Vec<u8>> {
        if header.clone().frame_only() == self.header.clone().frame_only() {
            return Some(self.frame.to_vec());
        }
        packet::build(header, self.payload).ok()
    }
}

/// One rule's part in a packet's fate, or a PacketOut's.
struct Stage {
    rule: Option<Arc<Rule>>,
    metadata: u64,
    /// How much of the packet the controller gets.
    max_len: u16,
    effects: Vec<Effect<Header>>,
}

fn max_len<'a>(actions: impl IntoIterator<Item = &'a Action>) -> u16 {
    let asked = actions.into_iter().find_map(|action| match *action {
        Action::Output { port: PortNo::CONTROLLER, max_len } => Some(max_len),
        _ => None,
    });
    asked.unwrap_or(u16::MAX)
}

impl Switch {
    /// Takes a frame from a port.
    pub fn arrive(&mut self, port: PortNo, frame: &[u8]) {
        if self.is_open(port, PortDesc::CONFIG_NO_RECEIVE)
            && let Some(packet) = Packet::new(frame, port)
        {
            let stages = self.stages(self.forwarding(), &packet.header);
            self.carry_out(&packet, stages, self.profile.counter_lag);
        }
    }

    /// Fails if the data is no frame.
    pub(super) fn packet_out(&mut self, request: &PacketOut) -> Option<()> {
        let packet = Packet::new(&request.data, request.in_port)?;
        let live = |port| Some(self.is_open(port, 0));
        let tables = Overlay { base: self.forwarding(), changes: &[], live: &live };
        let (mut state, mut stages) = (State::default(), Vec::new());
        for action in &request.actions {
            if let Action::Output { port: PortNo::TABLE, .. } = action {
                let rules = if self.profile.software_table { self.listed() } else { self.forwarding() };
                stages.extend(self.stages(rules, &state.packet.apply(&packet.header)));
            } else {
                let mut effects = Vec::new();
                state.execute(std::slice::from_ref(action), &tables, &mut &packet.header, &mut effects);
                let effects = concrete(&effects, &packet.header);
                stages.push(Stage { rule: None, metadata: 0, max_len: max_len([action]), effects });
            }
        }
        self.carry_out(&packet, stages, Duration::ZERO);
        Some(())
    }

    fn is_open(&self, port: PortNo, barred_by: u32) -> bool {
        self.ports.get(&port).is_some_and(|port| port.is_up() && port.config & barred_by == 0)
    }

    /// One stage for each rule that the packet hits, because a PacketIn names the rule that sent it.
    fn stages(&self, rules: &Ruleset, input: &Header) -> Vec<Stage> {
        let live = |port| Some(self.is_open(port, 0));
        let tables = Overlay { base: rules, changes: &[], live: &live };
        let stage = |step: Step| {
            let rule = step.rule?;
            Some(Stage {
                metadata: step.state.metadata,
                max_len: max_len(rule.instructions.actions().chain(&step.state.action_set)),
                effects: concrete(&step.effects, input),
                rule: Some(rule),
            })
        };
        steps(&tables, input).filter_map(stage).collect()
    }

    fn carry_out(&mut self, packet: &Packet<'_>, stages: Vec<Stage>, counter_lag: Duration) {
        for stage in stages {
            if let Some(rule) = &stage.rule {
                self.tables.hit(rule, packet.frame.len() as u64, self.now, self.now + counter_lag);
                if rule.instructions.meter.is_some_and(|meter| !self.meter_admits(meter, packet.frame)) {
                    return;
                }
            }
            self.take_effect(packet, &stage, &stage.effects);
        }
    }

    fn meter_admits(&mut self, id: MeterId, frame: &[u8]) -> bool {
        let Some(meter) = self.tables.forwarding.meter(id) else { return true };
        let Some(&Band::Drop { rate, burst }) =
            meter.bands.iter().find(|band| matches!(band, Band::Drop { .. }))
        else {
            return true;
        };
        let cost =
            if meter.flags & Meter::PACKETS_PER_SECOND == 0 { frame.len() as f64 * 0.008 } else { 1.0 };
        self.buckets.entry(Some(id)).or_default().admits(self.now, cost, rate, burst)
    }

    fn take_effect(&mut self, packet: &Packet<'_>, stage: &Stage, effects: &[Effect<Header>]) {
        for effect in effects {
            match effect {
                Effect::Emit(copy) => self.emit(packet, stage, copy),
                Effect::Select(buckets) => {
                    let shares = buckets.iter().flat_map(|(weight, effects)| {
                        std::iter::repeat_n(effects, usize::from(*weight).max(1))
                    });
                    let pick =
                        (FxBuildHasher.hash_one(&packet.header) as usize).checked_rem(shares.clone().count());
                    if let Some(effects) = pick.and_then(|pick| shares.clone().nth(pick)) {
                        self.take_effect(packet, stage, effects);
                    }
                }
                // Port state is known here, so no failover is left open. What is not modelled is dropped.
                Effect::Failover(_) | Effect::Unknown(_) => {}
            }
        }
    }

    fn emit(&mut self, packet: &Packet<'_>, stage: &Stage, copy: &Emit<Header>) {
        let Some(frame) = packet.rewritten(&copy.packet) else { return };
        let ingress = packet.header.in_port();
        let open = |&port: &PortNo| self.is_open(port, PortDesc::CONFIG_NO_FORWARD);
        match copy.port {
            PortNo::CONTROLLER => self.packet_in(ingress, stage, frame),
            PortNo::FLOOD | PortNo::ALL | PortNo::NORMAL => {
                let ports: Vec<_> =
                    self.ports.keys().copied().filter(|&port| port != ingress).filter(open).collect();
                self.output.extend(ports.into_iter().map(|port| Output::Frame(port, frame.clone())));
            }
            port if open(&port) => self.output.push_back(Output::Frame(port, frame)),
            _ => {}
        }
    }

    fn packet_in(&mut self, ingress: PortNo, stage: &Stage, mut data: Vec<u8>) {
        if self.ports.get(&ingress).is_some_and(|port| port.config & PortDesc::CONFIG_NO_PACKET_IN != 0) {
            return;
        }
        let admitted = self.meter_admits(MeterId::CONTROLLER, &data)
            && self.profile.packet_in_rate.is_none_or(|rate| {
                self.buckets.entry(None).or_default().admits(self.now, 1.0, rate, rate.div_ceil(10))
            });
        if !admitted {
            self.counts.packet_ins_dropped += 1;
            return;
        }
        self.counts.packet_ins += 1;
        let missed = stage.rule.as_ref().is_some_and(|rule| rule.priority == 0 && rule.matches.is_any());
        let reason = if missed { PacketInReason::NO_MATCH } else { PacketInReason::ACTION };
        let (table, cookie) =
            stage.rule.as_ref().map_or((TableId(0), u64::MAX), |rule| (rule.table, rule.cookie));
        let mut context = Match::any().with(Field::InPort, ingress.0);
        if stage.metadata != 0 {
            context = context.with(Field::Metadata, stage.metadata);
        }
        let total_len = data.len() as u16;
        // The second limit leaves room for the message's own header.
        data.truncate(stage.max_len.min(0xff00).into());
        let packet =
            PacketIn { buffer_id: FlowMod::NO_BUFFER, total_len, reason, table, cookie, context, data };
        self.announce(|config| config.packet_in, reason.0, &Message::PacketIn(packet));
    }
}
