//! The requests that the switch has been sent, and the shadow has yet to take in.
//!
//! Passing a FlowMod on is far quicker than shadowing it. So the relay only leaves it here, and the backlog is
//! worked off a turn at a time. A few requests are done before the call that brought them returns; a burst takes
//! many turns, with other messages relayed in between. Until it is done the shadow is behind the switch, so no
//! rule is probed, no listing judged and no barrier confirmed.

use std::collections::VecDeque;

use super::request::{Origin, Passing, Request};
use crate::model::{Action, Change, Command};
use crate::proxy::ids::{ChannelId, Seq};
use crate::proxy::time::{PerTurn, Time, Turn};
use crate::proxy::verify::effort;
use crate::proxy::verify::timing::{BURST_DELAY, BURST_LULL};
use crate::wire::Frame;

/// A burst is more requests at once than one turn can take in and follow.
const BURST: usize = effort::A_TURN / (2 * effort::CHANGE);
/// The most that decoding enlarges a request by. The shortest action has 8 bytes on the wire.
const DECODED_GROWTH: usize = size_of::<Action>().div_ceil(8);

enum Body {
    Bytes(Box<[u8]>),
    /// With about the bytes that it takes up.
    Decoded(Box<Request>, u32),
    Refused,
}

struct Waiting {
    origin: Origin,
    body: Body,
}

impl Waiting {
    fn size(&self) -> usize {
        size_of::<Waiting>()
            + match &self.body {
                Body::Bytes(bytes) => bytes.len(),
                Body::Decoded(_, size) => *size as usize,
                Body::Refused => 0,
            }
    }
}

/// One piece of a backlog's work.
pub enum Item {
    /// A request to apply to the shadow. `is_acked` says that the switch has already dealt with it.
    Request { origin: Origin, request: Request, is_acked: bool },
    /// One change that such a request made. A wildcard command can make more than a turn can follow.
    /// A FlowMod's comes with its command and flags.
    Change { origin: Origin, change: Change, terms: Option<(Command, u16)> },
}

#[derive(Default)]
pub struct Backlog {
    requests: VecDeque<Waiting>,
    /// These come before any of the requests.
    changes: VecDeque<Item>,
    bytes: usize,
    /// For each channel, the last of its requests that the switch has dealt with.
    acked: Vec<(ChannelId, Seq)>,
    brought: PerTurn,
    /// When it was last empty.
    since: Time,
    /// Until when it waits for more of a burst.
    lull: Time,
}

impl Backlog {
    pub fn len(&self) -> usize {
        self.requests.len() + self.changes.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The memory that the requests take up.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Whether some change is in the shadow but has not been followed.
    pub fn has_changes(&self) -> bool {
        !self.changes.is_empty()
    }

    /// When to work on it. A burst is left until it pauses, unless its first request `is_awaited`.
    pub fn due(&self, is_awaited: impl Fn(Seq) -> bool, now: Time) -> Option<Time> {
        let is_urgent = self.requests.front().is_none_or(|waiting| is_awaited(waiting.origin.seq));
        (!self.is_empty()).then(|| if is_urgent { now } else { self.lull.max(now) })
    }

    pub(super) fn push(&mut self, origin: Origin, request: Passing<'_>, turn: Turn) {
        let bytes = request.frame().bytes();
        let body = match request.into_decoded() {
            Some(request) => {
                Body::Decoded(request, (size_of::<Request>() + DECODED_GROWTH * bytes.len()) as u32)
            }
            None => Body::Bytes(bytes.into()),
        };
        if self.is_empty() {
            (self.since, self.lull) = (origin.sent, Time::ZERO);
            self.acked.clear();
        }
        let waiting = Waiting { origin, body };
        self.bytes += waiting.size();
        self.requests.push_back(waiting);
        self.brought.add(turn, 1);
        if self.brought.get(turn) > BURST {
            self.lull = (origin.sent + BURST_LULL).min(self.since + BURST_DELAY);
        }
    }

    /// Puts the changes that a request has just made at the front.
    pub(super) fn push_changes(
        &mut self,
        origin: Origin,
        changes: Vec<Change>,
        terms: Option<(Command, u16)>,
    ) {
        self.changes.extend(changes.into_iter().map(|change| Item::Change { origin, change, terms }));
    }

    pub(super) fn pop(&mut self) -> Option<Item> {
        let item = self.changes.pop_front().or_else(|| self.pop_request());
        if self.is_empty() {
            self.requests.shrink_to(16);
            self.changes.shrink_to(4);
        }
        item
    }

    fn pop_request(&mut self) -> Option<Item> {
        loop {
            let waiting = self.requests.pop_front()?;
            self.bytes -= waiting.size();
            let request = match waiting.body {
                Body::Bytes(bytes) => Frame::all(&bytes).next().map_or(Request::Unknown, Request::read),
                Body::Decoded(request, _) => *request,
                Body::Refused => continue,
            };
            return Some(Item::Request {
                origin: waiting.origin,
                request,
                is_acked: self.is_acked(&waiting.origin),
            });
        }
    }

    fn find(&self, seq: Seq) -> Option<usize> {
        self.requests.binary_search_by_key(&seq, |waiting| waiting.origin.seq).ok()
    }

    pub(super) fn request(&self, seq: Seq) -> Option<Request> {
        match &self.requests[self.find(seq)?].body {
            Body::Bytes(bytes) => Frame::all(bytes).next().map(Request::read),
            Body::Decoded(request, _) => Some(Request::clone(request)),
            Body::Refused => None,
        }
    }

    /// Drops a request that the switch has refused. Returns whether it was here.
    pub(super) fn refuse(&mut self, seq: Seq) -> bool {
        let Some(waiting) = self.find(seq).map(|at| &mut self.requests[at]) else { return false };
        self.bytes -= waiting.size();
        waiting.body = Body::Refused;
        self.bytes += waiting.size();
        true
    }

    pub(super) fn acknowledge(&mut self, channel: ChannelId, through: Seq) {
        if !self.requests.is_empty() {
            self.acked.retain(|&(other, _)| other != channel);
            self.acked.push((channel, through));
        }
    }

    fn is_acked(&self, origin: &Origin) -> bool {
        self.acked.iter().any(|&(channel, through)| channel == origin.channel && origin.seq <= through)
    }

    /// Whether the switch has yet to deal with some request from a channel.
    pub(super) fn awaits(&self, channel: ChannelId) -> bool {
        let last = self.requests.iter().rfind(|waiting| waiting.origin.channel == channel);
        last.is_some_and(|waiting| !self.is_acked(&waiting.origin))
    }
}
