//! All that verification does to the world outside it. It is written down here, and done after the call. Only tokens,
//! serial numbers and charges to the ledgers take effect at once.

use std::collections::VecDeque;
use std::sync::Arc;

use super::env::Env;
use super::notice::Notice;
use super::route::Route;
use crate::model::{Dpid, Match, PortNo, Rule, Xid};
use crate::probe::Query;
use crate::proxy::abilities::Abilities;
use crate::proxy::channel::{Own, XidPosition};
use crate::proxy::event::Event;
use crate::proxy::ids::{ChannelId, End, QueryId, Seq, Serials};
use crate::proxy::ledger::{Ledger, Ledgers};
use crate::proxy::marker::{MARKER_LEN, Marker, Markers, Owner, Token};
use crate::proxy::planner::{Job, Task};
use crate::proxy::time::Time;
use crate::proxy::topology::{self, Allowance};
use crate::wire::{self, Message};

/// Why verification of a switch has to stop.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Setback {
    #[error("verification has panicked, which is a bug in flowproof")]
    Panic,
    #[error("it holds more than the limit of {0} rules")]
    TooManyRules(u32),
    #[error("it does not list its rules")]
    Unreadable,
}

impl Setback {
    pub fn code(self) -> &'static str {
        match self {
            Setback::Panic => "panic",
            Setback::TooManyRules(_) => "rule_limit",
            Setback::Unreadable => "unreadable",
        }
    }
}

/// One thing to do. They are done in order, so messages reach the switch in the order in which they were put here.
pub enum Output {
    Send(Own, Message),
    /// A request whose answers will have this xid.
    Ask(Xid, Message),
    /// A PacketOut to this switch or to a neighbour.
    Frame {
        from: Dpid,
        in_port: PortNo,
        to: PortNo,
        frame: Vec<u8>,
        /// Whether it is for the controller's rules. If not, one of ours is to catch it.
        is_probe: bool,
    },
    /// A change of our own to one of the controller's rules, which is shadowed and fenced like the controller's.
    Amend(ChannelId, Seq, Message),
    ToController(ChannelId, Xid, Message),
    /// No probe can show that this request succeeded, so a barrier after it needs the switch's own reply.
    AwaitSwitch(ChannelId, Seq, XidPosition),
    Links(topology::Request),
    /// A change to the record of the switch's abilities.
    Learn(Box<dyn FnOnce(&mut Abilities)>),
    Job(Job),
    Log(Event),
    /// The verifier is to be tended again: before the present turn ends, or in a later one.
    WakeNow,
    Wake(Time),
}

pub struct Outbox<'a> {
    dpid: Dpid,
    now: Time,
    markers: &'a mut Markers,
    serials: &'a mut Serials,
    ledgers: &'a mut Ledgers,
    outputs: &'a mut Vec<Output>,
    /// The PacketIn allowances that have been drawn on in this call.
    borrowed: Vec<(Dpid, Allowance)>,
    /// These two are for the verifier itself, which passes them on before the call ends.
    notices: VecDeque<Notice>,
    queries: Vec<Task>,
    setback: Option<Setback>,
}

impl<'a> Outbox<'a> {
    pub fn new(
        &Env { dpid, now, .. }: &Env<'_>,
        markers: &'a mut Markers,
        serials: &'a mut Serials,
        ledgers: &'a mut Ledgers,
        outputs: &'a mut Vec<Output>,
    ) -> Self {
        let (borrowed, notices, queries) = Default::default();
        Outbox { dpid, now, markers, serials, ledgers, outputs, borrowed, notices, queries, setback: None }
    }

    /// Ends the call, and says whether verification has to stop.
    pub fn finish(self) -> Option<Setback> {
        for (dpid, left) in self.borrowed {
            self.outputs.push(Output::Links(topology::Request::Return(dpid, left)));
        }
        self.setback
    }

    pub(super) fn push(&mut self, output: Output) {
        self.outputs.push(output);
    }

    pub(super) fn give_up(&mut self, setback: Setback) {
        self.setback = Some(setback);
    }

    pub(super) fn log(&mut self, event: Event) {
        self.push(Output::Log(event));
    }

    pub(super) fn warn(&mut self, code: &'static str, message: impl Into<String>) {
        self.log(Event::Warning { code, dpid: Some(self.dpid), channel: None, message: message.into() });
    }

    pub(super) fn links(&mut self, request: topology::Request) {
        self.push(Output::Links(request));
    }

    /// Whether the topology has yet to hear something, so that the links in the [`Env`] may be out of date.
    pub(super) fn has_news_for_links(&self) -> bool {
        self.outputs.iter().any(|output| matches!(output, Output::Links(_)))
    }

    pub(super) fn read(&mut self, request: wire::Request) -> Xid {
        self.request(Own::Read, Message::MultipartRequest(request))
    }

    pub(super) fn request(&mut self, purpose: Own, message: Message) -> Xid {
        let xid = purpose.xid(self.serials.read_request());
        self.push(Output::Ask(xid, message));
        xid
    }

    pub(super) fn learn(&mut self, lesson: impl FnOnce(&mut Abilities) + 'static) {
        self.push(Output::Learn(Box::new(lesson)));
    }

    /// Whether the abilities in the [`Env`] are about to change.
    pub(super) fn has_lessons(&self) -> bool {
        self.outputs.iter().any(|output| matches!(output, Output::Learn(_)))
    }

    pub(super) fn ledger(&mut self) -> &mut Ledger {
        self.ledgers.open(self.dpid)
    }

    /// Charges probes of one size to the counters on their route. A negative number takes a charge back.
    pub(super) fn charge(&mut self, route: &Route, probes: i32, size: usize) {
        for (dpid, account, growth) in route.charges().filter(|_| probes != 0) {
            self.ledgers.charge(dpid, account, probes, size.saturating_add_signed(growth), self.now);
        }
    }

    /// Notes that some probes have surely failed, so that this switch's counters on their route may never show them.
    pub(super) fn write_off(&mut self, route: &Route) {
        let own = self.dpid;
        route
            .charges()
            .filter(|&(dpid, ..)| dpid == own)
            .for_each(|(_, account, _)| self.ledger().write_off(account));
    }

    /// The place of a change of our own among the requests.
    pub(super) fn next_seq(&mut self) -> Seq {
        self.serials.seq()
    }

    /// Has a switch, this one or a neighbour, send a frame out of one of its ports, for a rule of ours to catch.
    pub(super) fn send_over_link(&mut self, from: End, frame: Vec<u8>) {
        self.send_in(Some(from), PortNo::CONTROLLER, frame, false);
    }

    /// Sends a frame into this switch at a port: from the neighbour's end of its link, or else through `TABLE`.
    pub(super) fn send_in(
        &mut self,
        neighbour: Option<End>,
        in_port: PortNo,
        frame: Vec<u8>,
        is_probe: bool,
    ) {
        let (from, in_port, to) = neighbour
            .map_or((self.dpid, in_port, PortNo::TABLE), |end| (end.dpid, PortNo::CONTROLLER, end.port));
        self.push(Output::Frame { from, in_port, to, frame, is_probe });
    }

    /// A new token. Frames that are marked with it come back to this switch's verifier until it is retired.
    pub(super) fn issue_token(&mut self) -> Token {
        self.markers.issue(Owner::Switch(self.dpid))
    }

    pub(super) fn retire_token(&mut self, token: Token) {
        self.markers.retire(token);
    }

    pub(super) fn marker(&self, token: Token, step: u16) -> [u8; MARKER_LEN] {
        self.markers.write(Marker { token, step })
    }

    fn allowance(&mut self, dpid: Dpid, env: &Env<'_>) -> Option<&mut Allowance> {
        let allowance = env.links.allowance(dpid)?;
        let at = self.borrowed.iter().position(|&(owner, _)| owner == dpid).unwrap_or_else(|| {
            self.borrowed.push((dpid, allowance.clone()));
            self.borrowed.len() - 1
        });
        Some(&mut self.borrowed[at].1)
    }

    /// When a switch's PacketIn meter will have room for `wanted` more of ours.
    pub(super) fn meter_ready_at(&mut self, dpid: Dpid, wanted: f64, env: &Env<'_>) -> Time {
        self.allowance(dpid, env).map_or(env.now, |allowance| allowance.ready_at(wanted, env.now))
    }

    pub(super) fn spend_meter(&mut self, dpid: Dpid, packet_ins: f64, env: &Env<'_>) {
        if let Some(allowance) = self.allowance(dpid, env) {
            allowance.spend(packet_ins);
        }
    }

    /// Asks the planner for a probe. If there is none, it looks for a counter probe for the rule `or_count`.
    pub(super) fn ask(&mut self, query: Query, or_count: Option<Arc<Rule>>) -> QueryId {
        let id = self.serials.query();
        self.queries.push(Task::Answer { id, query, or_count });
        id
    }

    /// Asks the planner for a probe that is in a match.
    pub(super) fn ask_among(&mut self, query: Query, among: Match) -> QueryId {
        let id = self.serials.query();
        self.queries.push(Task::AnswerAmong { id, query, among });
        id
    }

    /// Asks the planner for a tracer for a rule, which can leave by `exit`.
    pub(super) fn ask_for_tracer(&mut self, rule: Arc<Rule>, exit: Option<PortNo>) -> QueryId {
        let id = self.serials.query();
        self.queries.push(Task::Trace { id, rule, exit });
        id
    }

    pub(super) fn take_queries(&mut self) -> Vec<Task> {
        std::mem::take(&mut self.queries)
    }

    pub(super) fn notify(&mut self, notice: Notice) {
        self.notices.push_back(notice);
    }

    pub(super) fn poll_notice(&mut self) -> Option<Notice> {
        self.notices.pop_front()
    }
}
