//! The requests that the switch has been sent, and the shadow has yet to take in.
//!
//! Passing a FlowMod on is far quicker than shadowing it. So the relay only leaves its bytes here, and they are
//! worked off a turn at a time. A few are done before the call that brought them returns; a burst takes many
//! turns, with other messages relayed in between. Until it is done the shadow is behind the switch, so no rule
//! is probed, no listing judged and no barrier confirmed.

use std::collections::VecDeque;

use super::changes::Cause;
use super::request::Request;
use super::{Context, Switch, effort};
use crate::model::{Change, Command, TableId};
use crate::proxy::io::Io;
use crate::proxy::{ChannelId, Time, ms};
use crate::wire::{FlowModHead, Frame};

/// Past this many bytes in all backlogs, requests are shadowed as they come, which slows their sender down.
const ALL_BYTES: usize = 32 << 20;
/// A burst is more requests at once than one turn can take in. It has ended when none has come for this long.
const LULL: Time = ms(2);

/// Where a request came from.
#[derive(Clone, Copy)]
pub struct Origin {
    pub seq: u64,
    pub channel: ChannelId,
    /// Its place in the channel's xid map, unless it is a request of our own.
    pub position: Option<u64>,
    pub sent: Time,
}

struct Waiting {
    origin: Origin,
    /// Empty once the switch has refused it.
    bytes: Box<[u8]>,
}

impl Waiting {
    fn size(&self) -> usize {
        size_of::<Waiting>() + self.bytes.len()
    }
}

#[derive(Default)]
pub struct Backlog {
    requests: VecDeque<Waiting>,
    /// What a request that is in the shadow has changed, as far as that has yet to be followed.
    changes: VecDeque<(Change, Origin, bool)>,
    /// For each channel, the last of its requests that the switch has dealt with.
    acked: Vec<(ChannelId, u64)>,
    /// The last turn that brought requests, and how many.
    brought: (u64, usize),
    /// When it was last empty, and until when it waits for more of a burst.
    since: Time,
    lull: Time,
}

impl Backlog {
    pub fn len(&self) -> usize {
        self.requests.len() + self.changes.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Stops counting it against the limit.
    pub fn discard(&self, io: &mut Io) {
        io.backlog_bytes -= self.requests.iter().map(Waiting::size).sum::<usize>();
    }

    /// Drops a request that the switch has refused, if it is here. Returns the table that it was for, if any.
    pub fn refuse(&mut self, seq: u64, io: &mut Io) -> Option<Option<TableId>> {
        let at = self.requests.binary_search_by_key(&seq, |waiting| waiting.origin.seq).ok()?;
        let bytes = std::mem::take(&mut self.requests[at].bytes);
        io.backlog_bytes -= bytes.len();
        Some(Frame::all(&bytes).next().and_then(FlowModHead::peek).map(|head| head.table))
    }

    pub fn acknowledge(&mut self, channel: ChannelId, through: u64) {
        if !self.requests.is_empty() {
            self.acked.retain(|&(other, _)| other != channel);
            self.acked.push((channel, through));
        }
    }

    fn is_acked(&self, origin: &Origin) -> bool {
        self.acked.iter().any(|&(channel, through)| channel == origin.channel && origin.seq <= through)
    }

    /// Whether the switch has yet to deal with some request from a channel.
    pub fn awaits(&self, channel: ChannelId) -> bool {
        let last = self.requests.iter().rfind(|waiting| waiting.origin.channel == channel);
        last.is_some_and(|waiting| !self.is_acked(&waiting.origin))
    }
}

impl Switch {
    pub(super) fn enqueue(&mut self, origin: Origin, frame: Frame<'_>, cx: &mut Context<'_>) {
        let waiting = Waiting { origin, bytes: frame.bytes().into() };
        let most = cx.io.backlog_bytes.max(ALL_BYTES);
        cx.io.backlog_bytes += waiting.size();
        if self.backlog.is_empty() {
            self.backlog.since = origin.sent;
        }
        self.backlog.requests.push_back(waiting);
        let (turn, count) = self.backlog.brought;
        self.backlog.brought = (cx.io.turn, if turn == cx.io.turn { count + 1 } else { 1 });
        if 2 * effort::CHANGE * self.backlog.brought.1 > effort::A_TURN {
            self.backlog.lull = (origin.sent + LULL).min(self.backlog.since + effort::DELAY);
        }
        while cx.io.backlog_bytes > most && self.work_off_one(cx) {}
    }

    /// Does a turn's work, and returns when there is more to do.
    pub(super) fn tend_backlog(&mut self, cx: &mut Context<'_>) -> Time {
        // While the tables are being read, there is nothing to apply a request to.
        if self.backlog.is_empty() || self.shadow.is_loading() {
            return Time::MAX;
        }
        let is_awaited =
            self.backlog.requests.front().is_none_or(|waiting| self.pending.is_awaited(waiting.origin.seq));
        if cx.io.now < self.backlog.lull && !is_awaited {
            return self.backlog.lull;
        }
        while !self.backlog.is_empty() && !self.effort.is_spent() {
            self.effort.spend(effort::CHANGE);
            self.work_off_one(cx);
        }
        if self.backlog.is_empty() {
            return Time::MAX;
        }
        // The time that we take is not the switch's doing.
        self.pending.note_progress(Time::ZERO, cx);
        cx.io.now
    }

    /// Brings the shadow up to date, however long that takes.
    pub(super) fn catch_up(&mut self, cx: &mut Context<'_>) {
        while self.work_off_one(cx) {}
    }

    /// Follows all that the requests in the shadow have changed.
    pub(super) fn finish_following(&mut self, cx: &mut Context<'_>) {
        while !self.backlog.changes.is_empty() {
            self.work_off_one(cx);
        }
    }

    /// Returns whether there was anything to do.
    fn work_off_one(&mut self, cx: &mut Context<'_>) -> bool {
        if let Some((change, origin, adds)) = self.backlog.changes.pop_front() {
            self.follow_request(change, origin, adds, cx);
        } else if let Some(waiting) = self.backlog.requests.pop_front() {
            cx.io.backlog_bytes -= waiting.size();
            if let Some(frame) = Frame::all(&waiting.bytes).next() {
                self.take_in(waiting.origin, frame, cx);
            }
        } else {
            return false;
        }
        if self.backlog.is_empty() {
            self.backlog.acked.clear();
            self.backlog.lull = Time::ZERO;
            self.backlog.requests.shrink_to(16);
            self.backlog.changes.shrink_to(4);
        }
        true
    }

    fn take_in(&mut self, origin: Origin, frame: Frame<'_>, cx: &mut Context<'_>) {
        let request = Request::read(frame);
        if let (Some(_), Request::Flow(_) | Request::Group(_)) = (origin.position, &request)
            && cx.settings.barriers.acknowledge_rules
            && !cx.settings.observe_only
        {
            self.receipts.expect(origin.seq, origin.channel, frame.xid());
            self.hurry(origin.seq);
        }
        let adds = matches!(&request, Request::Flow(request) if request.command == Command::Add);
        let changes = self.shadow.submit(origin, request, self.backlog.is_acked(&origin));
        if changes.is_empty() {
            note_unprovable(origin, cx.io);
        }
        self.backlog.changes.extend(changes.into_iter().map(|change| (change, origin, adds)));
    }

    fn follow_request(&mut self, change: Change, origin: Origin, adds: bool, cx: &mut Context<'_>) {
        if !self.follow(std::slice::from_ref(&change), Cause::Request(origin.seq), cx) {
            note_unprovable(origin, cx.io);
        }
        // Its timeouts began when the switch was sent it.
        if let (true, Change::Rule { after: Some(rule), .. }) = (adds, &change)
            && rule.has_timeout()
            && let Some(record) = self.ledger.get_mut(rule)
        {
            record.restart(origin.sent);
        }
    }
}

/// Notes that probes alone cannot show that a request has succeeded.
fn note_unprovable(origin: Origin, io: &mut Io) {
    if let (Some(channel), Some(position)) = (io.channels.get_mut(&origin.channel), origin.position) {
        channel.note_owed(origin.seq, position);
    }
}
