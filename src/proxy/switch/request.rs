//! The controller's messages that change the tables.

use std::cell::OnceCell;

use crate::model::{Command, FlowMod, GroupMod, MeterMod};
use crate::proxy::tags::CATCH_PRIORITY;
use crate::wire::extension::{BUNDLE_ADD, BUNDLE_COMMIT, BUNDLE_CONTROL, NICIRA, NICIRA_ROLE, ONF};
use crate::wire::{FlowModHead, Frame, Kind, Message, Multipart, multipart_type};

#[derive(Clone, Debug)]
pub enum Request {
    Flow(FlowMod),
    Group(GroupMod),
    Meter(MeterMod),
    /// One that may change the tables in a way that we cannot follow.
    Unknown,
}

impl Request {
    pub fn read(frame: Frame<'_>) -> Request {
        match Message::decode(frame) {
            Ok(Message::FlowMod(request)) => Request::Flow(request),
            Ok(Message::GroupMod(request)) => Request::Group(request),
            Ok(Message::MeterMod(request)) => Request::Meter(request),
            _ => Request::Unknown,
        }
    }
}

/// A request on its way through the relay, which decodes it only if it has to.
pub struct Passing<'a> {
    pub frame: Frame<'a>,
    decoded: OnceCell<Box<Request>>,
}

impl<'a> Passing<'a> {
    /// `None` if the message cannot change the tables.
    #[inline]
    pub fn new(frame: Frame<'a>) -> Option<Self> {
        let changes_tables = match frame.kind() {
            Kind::FLOW_MOD | Kind::GROUP_MOD | Kind::METER_MOD => true,
            Kind::EXPERIMENTER => !is_harmless_extension(frame),
            // Setting the table features may empty the tables.
            Kind::MULTIPART_REQUEST => Multipart::read(frame).is_ok_and(|part| {
                part.kind == multipart_type::TABLE_FEATURES && !part.body.is_empty() && !part.more
            }),
            _ => false,
        };
        changes_tables.then(|| Passing { frame, decoded: OnceCell::new() })
    }

    pub fn request(&self) -> &Request {
        self.decoded.get_or_init(|| Box::new(Request::read(self.frame)))
    }

    /// The FlowMod, unless it is an addition that can neither displace our rules nor collide with them.
    pub fn near_our_rules(&self) -> Option<&FlowMod> {
        let head = FlowModHead::peek(self.frame)?;
        if head.command == Command::Add && head.priority != CATCH_PRIORITY {
            return None;
        }
        if let Request::Flow(request) = self.request() { Some(request) } else { None }
    }
}

/// Whether an experimenter message is known not to change the tables.
fn is_harmless_extension(frame: Frame<'_>) -> bool {
    match frame.experimenter() {
        Some((ONF, BUNDLE_CONTROL)) => frame.body().get(12..14) != Some(&[0, BUNDLE_COMMIT]),
        Some((ONF, BUNDLE_ADD)) | None => true,
        // Roles, formats, the controller id, asynchronous configuration, flow monitors, TLV tables and resuming.
        Some((NICIRA, NICIRA_ROLE | 12 | 15 | 16 | 19..=21 | 24..=29)) => true,
        Some(_) => false,
    }
}
