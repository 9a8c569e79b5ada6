//! What a switch does with each message from a controller.

use super::description::TABLES;
use super::tables::removal;
use super::{Connection, Switch};
use crate::model::{Action, Change, Command, FlowMod, PortNo, Refusal, Rule, Xid};
use crate::sim::habits::next_period;
use crate::sim::{Barriers, StaleBuffer};
use crate::wire::error_type::{
    BAD_ACTION, BAD_INSTRUCTION, BAD_MATCH, BAD_REQUEST, FLOW_MOD_FAILED, GROUP_MOD_FAILED, HELLO_FAILED,
    METER_MOD_FAILED, ROLE_REQUEST_FAILED,
};
use crate::wire::extension::{BUNDLE_ADD, BUNDLE_COMMIT, BUNDLE_CONTROL, BUNDLE_DISCARD, NICIRA, ONF};
use crate::wire::{ErrorMsg, Features, Frame, Kind, Message, PortReason, RemovedReason, Role, VERSION};

/// An error's type and code.
pub(super) type Failure = (u16, u16);

const INCOMPATIBLE: Failure = (HELLO_FAILED, 0);
const BAD_VERSION: Failure = (BAD_REQUEST, 0);
const BAD_TYPE: Failure = (BAD_REQUEST, 1);
const BAD_EXPERIMENTER: Failure = (BAD_REQUEST, 3);
pub(super) const BAD_LENGTH: Failure = (BAD_REQUEST, 6);
const UNKNOWN_BUFFER: Failure = (BAD_REQUEST, 8);
pub(super) const BAD_PORT: Failure = (BAD_REQUEST, 11);
const BAD_PACKET: Failure = (BAD_REQUEST, 12);
const BAD_OUT_GROUP: Failure = (BAD_ACTION, 9);
const BAD_GOTO: Failure = (BAD_INSTRUCTION, 2);
const BAD_FIELD: Failure = (BAD_MATCH, 6);
const BAD_SET_TYPE: Failure = (BAD_ACTION, 13);
const BAD_PREREQUISITE: Failure = (BAD_MATCH, 9);
const TABLE_FULL: Failure = (FLOW_MOD_FAILED, 1);
const NOT_PERMITTED: Failure = (FLOW_MOD_FAILED, 4);
const NO_SUCH_PORT: Failure = (7, 0);
const STALE_GENERATION: Failure = (ROLE_REQUEST_FAILED, 0);
const BAD_ROLE: Failure = (ROLE_REQUEST_FAILED, 2);

/// OpenFlow 1.4 added this reason, so the default masks of a 1.3 connection do not let it through.
const EVICTION: RemovedReason = RemovedReason(5);

fn refused(refusal: Refusal) -> Failure {
    match refusal {
        Refusal::BadTable => (FLOW_MOD_FAILED, 2),
        Refusal::Overlap => (FLOW_MOD_FAILED, 3),
        Refusal::GroupExists => (GROUP_MOD_FAILED, 0),
        Refusal::UnknownGroup => (GROUP_MOD_FAILED, 8),
        Refusal::MeterExists => (METER_MOD_FAILED, 1),
        Refusal::UnknownMeter => (METER_MOD_FAILED, 3),
    }
}

impl Switch {
    pub(super) fn serve(&mut self, connection: Connection, frame: Frame<'_>) {
        let answer = match Message::decode(frame) {
            Ok(request) => self.answer(connection, frame.xid(), request),
            Err(_) if frame.version() == VERSION => Err(BAD_LENGTH),
            Err(_) => Err(BAD_VERSION),
        };
        match answer {
            Ok(Some(reply)) => self.send(connection, frame.xid(), &reply),
            Ok(None) => {}
            Err((kind, code)) => {
                self.counts.errors += 1;
                self.send(
                    connection,
                    frame.xid(),
                    &Message::Error(ErrorMsg::about(frame.bytes(), kind, code)),
                );
                if kind == HELLO_FAILED {
                    self.close(connection);
                }
            }
        }
    }

    fn answer(
        &mut self,
        connection: Connection,
        xid: Xid,
        request: Message,
    ) -> Result<Option<Message>, Failure> {
        let Some(session) = self.sessions.get_mut(&connection) else { return Ok(None) };
        let writes = [Kind::FLOW_MOD, Kind::GROUP_MOD, Kind::METER_MOD, Kind::PORT_MOD, Kind::PACKET_OUT];
        if session.role == Role::SLAVE && writes.contains(&request.kind()) {
            return Err(ErrorMsg::IS_SLAVE);
        }
        match request {
            Message::Hello(theirs) if self.profile.hello.negotiate(theirs) == VERSION => {
                session.greeted = true
            }
            Message::Hello(_) => return Err(INCOMPATIBLE),
            _ if !session.greeted => return Err(INCOMPATIBLE),
            Message::EchoRequest(data) => return Ok(Some(Message::EchoReply(data))),
            Message::EchoReply(_) | Message::Error(_) => {}
            Message::FeaturesRequest => {
                // Flow, table, port and group statistics.
                let (dpid, auxiliary_id, capabilities) = (self.dpid, session.auxiliary_id, 0b1111);
                let features = Features { dpid, buffers: 0, tables: TABLES, auxiliary_id, capabilities };
                return Ok(Some(Message::FeaturesReply(features)));
            }
            Message::GetConfigRequest => {
                let (flags, miss_send_len) = (self.fragment_flags, session.miss_send_len);
                return Ok(Some(Message::GetConfigReply { flags, miss_send_len }));
            }
            Message::SetConfig { flags, miss_send_len } => {
                (self.fragment_flags, session.miss_send_len) = (flags, miss_send_len);
            }
            Message::GetAsyncRequest => return Ok(Some(Message::GetAsyncReply(session.asynchronous))),
            Message::SetAsync(config) => session.asynchronous = config,
            Message::RoleRequest { role, generation } => {
                return self.set_role(connection, role, generation).map(Some);
            }
            Message::BarrierRequest => {
                let settled = self.tables.settles_at().unwrap_or(self.now);
                let due = match self.profile.barriers {
                    Barriers::Never => return Ok(None),
                    Barriers::Early => self.now,
                    Barriers::Honest => settled,
                    Barriers::Batched(period) => next_period(settled, period),
                };
                if due <= self.now {
                    return Ok(Some(Message::BarrierReply));
                }
                session.owed.push_back((due, xid));
            }
            Message::MultipartRequest(request) => self.statistics(connection, xid, &request)?,
            Message::FlowMod(request) => self.flow_mod(request)?,
            Message::GroupMod(request) => {
                let changes = self.tables.listed.group_mod(&request).map_err(refused)?;
                self.commit(changes, false, RemovedReason::GROUP_DELETE);
            }
            Message::MeterMod(request) => {
                let changes = self.tables.listed.meter_mod(&request).map_err(refused)?;
                self.commit(changes, false, RemovedReason::DELETE);
            }
            Message::PortMod { port, config, mask, .. } => {
                let port = self.ports.get_mut(&port).ok_or(NO_SUCH_PORT)?;
                port.config = port.config & !mask | config & mask;
                let port = port.clone();
                self.announce_port(PortReason::MODIFY, port);
            }
            Message::PacketOut(packet) if packet.buffer_id != FlowMod::NO_BUFFER => {
                return Err(UNKNOWN_BUFFER);
            }
            Message::PacketOut(packet) => {
                let special = [PortNo::CONTROLLER, PortNo::LOCAL, PortNo::ANY];
                if !packet.in_port.is_physical() && !special.contains(&packet.in_port) {
                    return Err(BAD_PORT);
                }
                self.counts.packet_outs += 1;
                self.packet_out(&packet).ok_or(BAD_PACKET)?;
            }
            Message::Experimenter { experimenter: ONF, kind: BUNDLE_ADD, data } => {
                session.bundle.extend_from_slice(data.get(8..).ok_or(BAD_LENGTH)?);
            }
            Message::Experimenter { experimenter: ONF, kind: BUNDLE_CONTROL, mut data } => {
                let step = data.get_mut(5).ok_or(BAD_LENGTH)?;
                let ends = matches!(*step, BUNDLE_COMMIT | BUNDLE_DISCARD);
                let bundle = if ends { std::mem::take(&mut session.bundle) } else { Vec::new() };
                if *step == BUNDLE_COMMIT {
                    let changes = Frame::all(&bundle).filter(|frame| writes.contains(&frame.kind()));
                    changes.for_each(|frame| self.serve(connection, frame));
                }
                *step |= 1;
                return Ok(Some(Message::Experimenter { experimenter: ONF, kind: BUNDLE_CONTROL, data }));
            }
            Message::Experimenter { experimenter: NICIRA, kind, data } if self.habits.nicira => {
                session.nicira.handle(kind, &data, &mut session.asynchronous)?;
            }
            Message::Experimenter { .. } => return Err(BAD_EXPERIMENTER),
            Message::Other { kind: Kind::TABLE_MOD, .. } => {}
            _ => return Err(BAD_TYPE),
        }
        Ok(None)
    }

    fn set_role(&mut self, connection: Connection, role: Role, generation: u64) -> Result<Message, Failure> {
        match role {
            Role::NO_CHANGE | Role::EQUAL => {}
            Role::MASTER | Role::SLAVE => {
                if self.generation.is_some_and(|last| (generation.wrapping_sub(last) as i64) < 0) {
                    return Err(STALE_GENERATION);
                }
                self.generation = Some(generation);
            }
            _ => return Err(BAD_ROLE),
        }
        // OpenFlow 1.3 does not tell a master that it has been deposed.
        for (&other, session) in &mut self.sessions {
            if other == connection && role != Role::NO_CHANGE {
                session.role = role;
            } else if (role, session.role) == (Role::MASTER, Role::MASTER) {
                session.role = Role::SLAVE;
            }
        }
        let role = self.sessions.get(&connection).map_or(role, |session| session.role);
        Ok(Message::RoleReply { role, generation: self.generation.unwrap_or(u64::MAX) })
    }

    fn flow_mod(&mut self, mut request: FlowMod) -> Result<(), Failure> {
        self.counts.flow_mods += 1;
        self.burden.loose_deletes += u64::from(request.command == Command::Delete);
        let cookie = request.rule.cookie;
        if !self.habits.keeps_cookies {
            (request.rule.cookie, request.cookie_mask) = (0, 0);
        }
        let (rule, listed) = (&request.rule, &self.tables.listed);
        let adds = request.command == Command::Add;
        let deletes = matches!(request.command, Command::Delete | Command::DeleteStrict);
        let buffer =
            (!deletes && request.buffer_id != FlowMod::NO_BUFFER).then_some(self.habits.stale_buffer);
        if buffer == Some(StaleBuffer::Refused) {
            return Err(UNKNOWN_BUFFER);
        }
        if rule.matches.unmet_prerequisite().is_some() {
            return Err(BAD_PREREQUISITE);
        }
        if !deletes {
            let instructions = &rule.instructions;
            if instructions.goto.is_some_and(|next| next <= rule.table) {
                return Err(BAD_GOTO);
            }
            if instructions
                .actions()
                .any(|action| matches!(action, Action::Group(id) if listed.group(*id).is_none()))
            {
                return Err(BAD_OUT_GROUP);
            }
            if instructions.meter.is_some_and(|id| listed.meter(id).is_none()) {
                return Err(refused(Refusal::UnknownMeter));
            }
        }
        if let Some((matched, set)) =
            self.habits.first_table_fields.as_ref().filter(|_| adds && rule.table.0 == 0)
        {
            if rule.matches.fields().any(|(field, ..)| !matched.contains(&field)) {
                return Err(BAD_FIELD);
            } else if rule
                .instructions
                .actions()
                .any(|it| matches!(it, Action::SetField(field, _) if !set.contains(field)))
            {
                return Err(BAD_SET_TYPE);
            }
        }
        if adds && rule.priority > self.profile.top_priority {
            return Err(NOT_PERMITTED);
        }
        if adds {
            self.make_room(rule)?;
        }
        let changes = self.tables.listed.flow_mod(&request).map_err(refused)?;
        self.commit(changes, adds, RemovedReason::DELETE);
        if adds && !self.habits.keeps_cookies {
            self.tables.lose_cookie(rule, cookie);
        }
        if buffer == Some(StaleBuffer::Reported) { Err(UNKNOWN_BUFFER) } else { Ok(()) }
    }

    fn make_room(&mut self, rule: &Rule) -> Result<(), Failure> {
        while let Some(full) =
            self.tables.full_for(rule, self.habits.first_table_capacity, self.profile.capacity)
        {
            let victim =
                self.habits.evicts.then(|| self.tables.next_to_expire(full)).flatten().ok_or(TABLE_FULL)?;
            self.burden.evictions += 1;
            self.tables.listed.remove(&victim);
            self.commit(vec![Change::removed(victim)], false, EVICTION);
        }
        Ok(())
    }

    fn commit(&mut self, changes: Vec<Change>, adds: bool, reason: RemovedReason) {
        for change in &changes {
            self.counters.follow(change, self.now);
            if let Change::Rule { after: Some(rule), .. } = change
                && self.habits.open_vswitch
            {
                self.tables.renew(rule, self.now);
            }
        }
        self.note_change();
        for last in self.tables.commit(changes, adds, self.now, &self.profile, &mut self.rng) {
            self.announce_removal(removal(last, reason));
        }
    }
}
