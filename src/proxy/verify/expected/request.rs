//! The controller's messages that change the tables.

use std::cell::OnceCell;

use crate::model::{Command, FlowMod, GroupMod, MeterMod, TableId, Xid};
use crate::proxy::channel::XidPosition;
use crate::proxy::ids::{ChannelId, Seq};
use crate::proxy::tags::CATCH_PRIORITY;
use crate::proxy::time::Time;
use crate::wire::{FlowModHead, Frame, Kind, Message, Multipart, extension, multipart_type, nicira};

/// Where a request came from, and when it was sent to the switch.
#[derive(Clone, Copy)]
pub struct Origin {
    pub seq: Seq,
    pub channel: ChannelId,
    /// The controller's own xid for it, and where it ends among the channel's requests. One of ours has neither.
    pub relayed: Option<(Xid, XidPosition)>,
    pub sent: Time,
}

#[derive(Clone, Debug)]
pub enum Request {
    Flow(FlowMod),
    Group(GroupMod),
    Meter(MeterMod),
    /// One that may change the tables in a way that we cannot follow.
    Unknown,
}

impl Request {
    pub(super) fn read(frame: Frame<'_>) -> Request {
        match Message::decode(frame) {
            Ok(Message::FlowMod(request)) => Request::Flow(request),
            Ok(Message::GroupMod(request)) => Request::Group(request),
            Ok(Message::MeterMod(request)) => Request::Meter(request),
            _ => Request::Unknown,
        }
    }

    pub fn flow(&self) -> Option<&FlowMod> {
        if let Request::Flow(request) = self { Some(request) } else { None }
    }
}

/// A request on its way through the relay, which decodes it only if it has to.
pub struct Passing<'a> {
    frame: Frame<'a>,
    decoded: OnceCell<Box<Request>>,
}

impl<'a> Passing<'a> {
    /// `None` if the message cannot change the tables.
    #[inline]
    pub fn new(frame: Frame<'a>) -> Option<Self> {
        let changes_tables = match frame.kind() {
            Kind::FLOW_MOD | Kind::GROUP_MOD | Kind::METER_MOD => true,
            Kind::EXPERIMENTER => !extension::leaves_tables_alone(frame),
            // Setting the table features may empty the tables.
            Kind::MULTIPART_REQUEST => Multipart::read(frame).is_ok_and(|part| {
                part.kind == multipart_type::TABLE_FEATURES && !part.body.is_empty() && !part.more
            }),
            _ => false,
        };
        changes_tables.then(|| Passing { frame, decoded: OnceCell::new() })
    }

    pub fn frame(&self) -> Frame<'a> {
        self.frame
    }

    pub fn request(&self) -> &Request {
        self.decoded.get_or_init(|| Box::new(Request::read(self.frame)))
    }

    /// The request, if something has had it decoded.
    pub(super) fn into_decoded(self) -> Option<Box<Request>> {
        self.decoded.into_inner()
    }

    /// Whether it is one that we cannot read, and that may delete rules.
    #[inline]
    pub fn may_take_our_rules_unseen(&self) -> bool {
        matches!(self.frame.kind(), Kind::EXPERIMENTER | Kind::MULTIPART_REQUEST)
            && !nicira::adds_rule(self.frame)
    }

    /// The table that it adds a rule to, if it does.
    #[inline]
    pub fn adds_to(&self) -> Option<TableId> {
        FlowModHead::peek(self.frame).filter(|head| head.command == Command::Add).map(|head| head.table)
    }

    /// The FlowMod, unless it is an addition that can neither displace our rules nor collide with them.
    pub fn near_our_rules(&self) -> Option<&FlowMod> {
        let head = FlowModHead::peek(self.frame)?;
        if head.command == Command::Add && head.priority != CATCH_PRIORITY {
            return None;
        }
        self.request().flow()
    }
}
