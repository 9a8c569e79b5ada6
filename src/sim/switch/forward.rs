//! The data plane: frames in, frames and PacketIns out.

use std::sync::Arc;
use std::time::Duration;

use super::counters::Passage;
use super::groups::Choices;
use super::rewrite::rewrite;
use super::tables::is_table_miss;
use super::{Output, Switch};
use crate::model::{
    Action, Band, Field, FlowMod, GroupId, Header, Match, Meter, MeterId, PortNo, Rule, RuleKey, Ruleset,
    TableId,
};
use crate::packet;
use crate::pipeline::{Effect, Emit, State, Step, concrete, steps};
use crate::wire::{PacketIn, PacketInReason, PacketOut, PortDesc};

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
        rewrite(&self.header, header, self.payload)
    }
}

/// One table's part in a packet's fate, or that of a PacketOut's action.
#[derive(Clone, Default)]
pub(super) struct Stage {
    table: Option<TableId>,
    /// `None` for a table miss too.
    rule: Option<Arc<Rule>>,
    metadata: u64,
    /// How much of the packet the controller gets.
    max_len: u16,
    effects: Vec<Effect<Header>>,
    /// The groups passed, each with the places of the buckets taken.
    groups: Vec<(GroupId, Vec<usize>)>,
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
        self.arrive_by_tunnel(port, 0, frame);
    }

    /// Takes a frame from a port that is the end of a tunnel.
    pub fn arrive_by_tunnel(&mut self, port: PortNo, tunnel_id: u64, frame: &[u8]) {
        if self.is_open(port, PortDesc::CONFIG_NO_RECEIVE)
            && let Some(mut packet) = Packet::new(frame, port)
        {
            self.counters.received(port, frame.len());
            packet.header.set(Field::TunnelId, tunnel_id.into());
            let mut stages = self.stages(self.forwarding(), &packet.header);
            if self.habits.revision_time.is_some() {
                stages = self.flow_cache.hit(&packet.header, stages, self.rng.f64(), self.now);
            }
            let path = stages.iter().filter_map(|stage| stage.rule.as_ref().map(RuleKey::of));
            if self.counted_drops.swallows(path.clone(), self.now) {
                let counted = stages.into_iter().map(|stage| Stage { effects: Vec::new(), ..stage });
                self.carry_out(&packet, counted.collect(), self.profile.counter_lag);
            } else if !self.stale_drops.swallows(path, self.now) {
                self.carry_out(&packet, stages, self.profile.counter_lag);
            }
        }
    }

    /// Has the flow cache revised, if there is one.
    pub(super) fn note_change(&mut self) {
        if self.habits.revision_time.is_some() {
            self.flow_cache.note_change(self.now);
        }
    }

    pub(super) fn revise_cache(&mut self) {
        while let Some(header) = self.flow_cache.poll(self.habits.revision_time.unwrap_or_default(), self.now)
        {
            self.flow_cache.revise(&header, self.stages(self.forwarding(), &header));
        }
    }

    /// The frames that the flow cache would not yet send as the tables do.
    pub fn stale_flows(&self) -> Vec<Header> {
        let effects =
            |stages: &[Stage]| stages.iter().flat_map(|stage| stage.effects.clone()).collect::<Vec<_>>();
        let flows = self.flow_cache.flows();
        let stale = flows
            .filter(|(header, cached)| effects(cached) != effects(&self.stages(self.forwarding(), header)));
        stale.map(|(header, _)| header.clone()).collect()
    }

    /// Fails if the data is no frame.
    pub(super) fn packet_out(&mut self, request: &PacketOut) -> Option<()> {
        let packet = Packet::new(&request.data, request.in_port)?;
        let tables = self.choices(self.forwarding(), &packet.header);
        let (mut state, mut stages) = (State::default(), Vec::new());
        for action in &request.actions {
            if let Action::Output { port: PortNo::TABLE, .. } = action {
                let rules = if self.profile.software_table { self.listed() } else { self.forwarding() };
                stages.extend(self.stages(rules, &state.packet.apply(&packet.header)));
            } else {
                let mut effects = Vec::new();
                state.execute(std::slice::from_ref(action), &tables, &mut &packet.header, &mut effects);
                let (effects, groups) = (concrete(&effects, &packet.header), tables.taken([action]));
                stages.push(Stage { max_len: max_len([action]), effects, groups, ..Stage::default() });
            }
        }
        self.carry_out(&packet, stages, Duration::ZERO);
        Some(())
    }

    fn is_open(&self, port: PortNo, barred_by: u32) -> bool {
        self.ports.get(&port).is_some_and(|port| port.is_up() && port.config & barred_by == 0)
    }

    fn choices<'a>(&self, rules: &'a Ruleset, input: &Header) -> Choices<'a> {
        Choices::new(rules, input, &self.habits, &|port| {
            self.is_open(port, 0) && !self.not_live.contains(&port)
        })
    }

    /// One stage for each table that the packet meets, because a PacketIn names the rule that sent it.
    fn stages(&self, rules: &Ruleset, input: &Header) -> Vec<Stage> {
        let tables = self.choices(rules, input);
        let stage = |mut step: Step| {
            let table = Some(step.table);
            let Some(rule) = step.rule else { return Stage { table, ..Stage::default() } };
            let instructions = &*rule.instructions;
            let max_len = max_len(instructions.actions().chain(&step.state.action_set));
            step.state.update_action_set(instructions);
            let action_set = step.state.action_set.iter().filter(|_| instructions.goto.is_none());
            let groups = tables.taken(instructions.apply.iter().chain(action_set));
            let effects = concrete(&step.effects, input);
            Stage { table, rule: Some(rule), metadata: step.state.metadata, max_len, effects, groups }
        };
        steps(&tables, input).map(stage).collect()
    }

    fn carry_out(&mut self, packet: &Packet<'_>, stages: Vec<Stage>, counter_lag: Duration) {
        let (now, bytes) = (self.now, packet.frame.len());
        let counted_at = self.habits.counted_at(now + counter_lag);
        for mut stage in stages {
            if let Some(table) = stage.table {
                self.counters.pass(Passage::Table { table, matched: stage.rule.is_some() }, now, counted_at);
            }
            if let Some(rule) = &stage.rule {
                let in_software = rule.instructions.outputs_to(PortNo::CONTROLLER);
                self.tables.hit(
                    rule,
                    bytes as u64,
                    now,
                    if in_software { now + counter_lag } else { counted_at },
                );
                if rule.instructions.meter.is_some_and(|meter| !self.meter_admits(meter, packet.frame)) {
                    return;
                }
            }
            for (group, buckets) in stage.groups.drain(..) {
                self.counters.pass(Passage::Group { group, buckets, bytes }, now, counted_at);
            }
            // Every bucket is chosen already, so any other effect is something not modelled, which is dropped.
            for effect in &stage.effects {
                if let Effect::Emit(copy) = effect {
                    self.emit(packet, &stage, copy);
                }
            }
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

    fn emit(&mut self, packet: &Packet<'_>, stage: &Stage, copy: &Emit<Header>) {
        let Some(frame) = packet.rewritten(&copy.packet) else { return };
        let ingress = packet.header.in_port();
        let open = |&port: &PortNo| self.is_open(port, PortDesc::CONFIG_NO_FORWARD);
        match copy.port {
            PortNo::CONTROLLER => self.packet_in(ingress, copy.packet.get(Field::TunnelId), stage, frame),
            PortNo::FLOOD | PortNo::ALL | PortNo::NORMAL => {
                let ports: Vec<_> =
                    self.ports.keys().copied().filter(|&port| port != ingress).filter(open).collect();
                ports.into_iter().for_each(|port| self.transmit(port, frame.clone()));
            }
            port if open(&port) => self.transmit(port, frame),
            _ => {}
        }
    }

    fn transmit(&mut self, port: PortNo, frame: Vec<u8>) {
        self.counters.sent(port, frame.len());
        self.output.push_back(Output::Frame(port, frame));
    }

    fn packet_in(&mut self, ingress: PortNo, tunnel_id: u128, stage: &Stage, mut data: Vec<u8>) {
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
        let missed = stage.rule.as_deref().is_some_and(is_table_miss);
        let reason = if missed { PacketInReason::NO_MATCH } else { PacketInReason::ACTION };
        let (table, cookie) =
            stage.rule.as_ref().map_or((TableId(0), u64::MAX), |rule| (rule.table, rule.cookie));
        let mut context = Match::any().with(Field::InPort, ingress.0);
        if stage.metadata != 0 {
            context = context.with(Field::Metadata, stage.metadata);
        }
        if tunnel_id != 0 {
            context = context.with(Field::TunnelId, tunnel_id);
        }
        let total_len = data.len() as u16;
        // The second limit leaves room for the message's own header.
        data.truncate(stage.max_len.min(0xff00).into());
        let packet =
            PacketIn { buffer_id: FlowMod::NO_BUFFER, total_len, reason, table, cookie, context, data };
        self.announce(|config| config.packet_in, reason.0, |session| session.nicira.packet_in(&packet));
    }
}
