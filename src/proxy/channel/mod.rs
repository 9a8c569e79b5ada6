//! One switch connection and its controller connection: buffers, xids and what each side has agreed.

mod xid;

use std::collections::VecDeque;

use rustc_hash::FxHashMap;
pub use xid::{Own, Purpose, Sent, Xids};

use super::{Limits, Time};
use crate::model::{Dpid, Xid};
use crate::wire::{Aggregate, AsyncConfig, Features, Frame, Hello, Message, PacketInReason, Role, set_xid};

/// Past this many bytes waiting for one side, the other side is not read.
const OUTPUT_LIMIT: usize = 1 << 20;
/// Past this many, a switch is too far behind for a probe to be worth sending.
const BACKLOG: usize = 256 << 10;
/// The most barriers remembered for a switch that answers none.
const FENCES: usize = 1 << 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ChannelId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Side {
    Switch,
    Controller,
}

impl Side {
    #[must_use]
    pub fn other(self) -> Side {
        if self == Side::Switch { Side::Controller } else { Side::Switch }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// The hellos seen so far, by side.
    Greeting([Option<Hello>; 2]),
    Relaying,
    /// Another version of OpenFlow: bytes pass as they are.
    Foreign,
    /// Probes in flight are landing. Our rules come out of the switch at this time.
    Draining(Time),
    /// Our rules are being removed. The channel closes when the switch says so, or at this time.
    Leaving(Time),
    Closing,
}

/// A barrier on its way to the switch, ours or the controller's.
#[derive(Clone, Copy, Debug)]
pub struct Fence {
    pub xid: Xid,
    /// The last change sent before it.
    pub through: u64,
    /// The xid map's position when it was sent.
    pub position: u64,
}

/// A controller's barrier whose reply waits for confirmation.
#[derive(Clone, Debug)]
pub struct Barrier {
    pub xid: Xid,
    pub original: Xid,
    /// It vouches for the changes numbered after `after`, up to `through`.
    pub after: u64,
    pub through: u64,
    pub since: Time,
    /// The switch's reply, with its xid restored.
    pub reply: Option<Vec<u8>>,
    /// Whether the switch may still owe an answer to something before it.
    pub owed: bool,
    pub confirmed: Option<Time>,
    /// Whether its deadline has passed and been logged.
    pub overdue: bool,
}

pub struct Channel {
    pub id: ChannelId,
    /// The listener that it came in on.
    pub controller: usize,
    pub opened: Time,
    pub phase: Phase,
    /// Whether the proxy's caller has yet to look at it.
    pub changed: bool,
    /// The start of an incomplete message, by side.
    pub partial: [Vec<u8>; 2],
    output: [Vec<u8>; 2],

    pub dpid: Option<Dpid>,
    pub features: Features,
    /// When the switch was first asked for its features, by the controller or by us.
    pub asked: Option<Time>,
    pub role: Role,
    /// Whether a role request may have changed the role without our knowing yet.
    pub role_in_doubt: bool,
    /// The asynchronous configuration that the controller last asked for.
    pub wanted: AsyncConfig,
    /// Whether the switch has been seen to cut a PacketIn short.
    pub truncates: bool,

    pub xids: Xids,
    /// The original and mapped xid of a multipart request that has more parts to come.
    pub continuing: Option<(Xid, Xid)>,
    /// Whether errors may come long after their request, as they do when a bundle is committed.
    pub late_errors: bool,
    pub sums: FxHashMap<Xid, Aggregate>,

    pub fences: VecDeque<Fence>,
    /// When the last was sent.
    pub fenced_at: Time,
    /// The last change sent on this channel, and when the first since the last fence was.
    pub last_change: u64,
    pub unfenced_since: Option<Time>,
    /// The xid map's position at the last fence sent, at the last one answered, and after the last message
    /// whose fate only the switch can tell.
    pub fenced: u64,
    pub answered: u64,
    pub owed: u64,

    pub barriers: VecDeque<Barrier>,
    /// The last change that one of the controller's barriers covered.
    pub covered: u64,
    /// Whether the switch left a barrier unanswered. Nothing waits behind barriers until it answers one.
    pub mute: bool,
    /// The controller's messages that are waiting, from `held_from` on.
    pub held: Vec<u8>,
    pub held_from: usize,
    /// The last of the proxy's turns in which some were released, and how many bytes those were.
    pub released: (u64, usize),
}

impl Channel {
    pub fn new(id: ChannelId, controller: usize, now: Time) -> Self {
        Channel {
            id,
            controller,
            opened: now,
            phase: Phase::Greeting([None; 2]),
            changed: false,
            partial: Default::default(),
            output: Default::default(),
            dpid: None,
            features: Features::default(),
            asked: None,
            role: Role::EQUAL,
            role_in_doubt: false,
            wanted: AsyncConfig::default(),
            truncates: false,
            xids: Xids::default(),
            continuing: None,
            late_errors: false,
            sums: FxHashMap::default(),
            fences: VecDeque::new(),
            fenced_at: now,
            last_change: 0,
            unfenced_since: None,
            fenced: 0,
            answered: 0,
            owed: 0,
            barriers: VecDeque::new(),
            covered: 0,
            mute: false,
            held: Vec::new(),
            held_from: 0,
            released: (0, 0),
        }
    }

    #[inline]
    pub fn output(&mut self, to: Side) -> &mut Vec<u8> {
        &mut self.output[to as usize]
    }

    /// Whether the controller would get the PacketIns of output actions, had we not asked for them.
    pub fn wants_action_packet_ins(&self) -> bool {
        self.role == Role::SLAVE || self.wanted.wants_packet_in(self.role, PacketInReason::ACTION)
    }

    /// Passes on a message under another xid, and returns the copy for any further change.
    #[inline]
    pub fn forward(&mut self, to: Side, message: &[u8], xid: Xid) -> &mut [u8] {
        let output = self.output(to);
        let start = output.len();
        output.extend_from_slice(message);
        set_xid(&mut output[start..], xid);
        &mut output[start..]
    }

    /// Passes on one of the controller's requests.
    #[inline]
    pub fn forward_request(&mut self, frame: Frame<'_>, purpose: Purpose) -> (Xid, &mut [u8]) {
        let xid = self.xids.map(frame.xid(), purpose);
        (xid, self.forward(Side::Switch, frame.bytes(), xid))
    }

    pub fn send_own(&mut self, purpose: Own, message: &Message) -> Xid {
        let xid = self.xids.own(purpose);
        message.encode(xid, self.output(Side::Switch));
        xid
    }

    pub fn note_change(&mut self, seq: u64, now: Time) {
        self.last_change = seq;
        self.unfenced_since.get_or_insert(now);
    }

    /// Notes that only the switch can tell the fate of a change, which came at `position` in the xid map.
    pub fn note_owed(&mut self, seq: u64, position: u64) {
        self.owed = self.owed.max(position);
        let behind = self.barriers.iter_mut().rev().take_while(|barrier| seq <= barrier.through);
        behind.for_each(|barrier| barrier.owed |= position > self.answered);
    }

    /// Notes a barrier that has just been sent to the switch.
    pub fn note_fence(&mut self, xid: Xid, now: Time) {
        if self.fences.len() == FENCES {
            self.fences.pop_front();
        }
        (self.fenced, self.fenced_at) = (self.xids.position(), now);
        self.unfenced_since = None;
        self.fences.push_back(Fence { xid, through: self.last_change, position: self.fenced });
    }

    /// Notes a barrier's reply, and returns the last change that the switch has now dealt with.
    pub fn pass_fence(&mut self, xid: Xid) -> Option<u64> {
        let at = self.fences.iter().position(|fence| fence.xid == xid)?;
        let fence = self.fences.drain(..=at).next_back()?;
        self.answered = fence.position;
        self.mute = false;
        // Switches that break the barrier's promise answer a little late, so a margin is kept.
        self.xids.forget_before(fence.position.saturating_sub(if self.late_errors { 1 << 18 } else { 512 }));
        Some(fence.through)
    }

    pub fn is_full(&self, to: Side) -> bool {
        self.output[to as usize].len() >= OUTPUT_LIMIT
    }

    pub fn is_backed_up(&self) -> bool {
        self.output[Side::Switch as usize].len() >= BACKLOG
    }

    pub fn wants_input(&self, from: Side, limits: &Limits) -> bool {
        // Either side's messages can make us write to both.
        !self.is_closing()
            && !self.is_full(from.other())
            && self.output[from as usize].len() < 32 * OUTPUT_LIMIT
            && (from == Side::Switch || self.held.len() - self.held_from < limits.held_bytes as usize)
    }

    pub fn is_closing(&self) -> bool {
        self.phase == Phase::Closing
    }

    /// Whether messages of ours may change the switch through this channel. In a handover, the old master may
    /// hear that it has lost its place before the new one hears that it has it.
    pub fn may_write(&self) -> bool {
        (self.role != Role::SLAVE || self.role_in_doubt) && self.features.auxiliary_id == 0
    }
}
