//! All that passes between the proxy's parts and the world: channels, events, jobs, timers and the time.

use std::collections::{BTreeSet, VecDeque};

use rustc_hash::FxHashMap;

use super::channel::{Channel, Own, Side};
use super::concern::Concern;
use super::demands::Demands;
use super::event::Event;
use super::ids::{ChannelId, Serials};
use super::ledger::{Account, Ledgers};
use super::marker::Markers;
use super::memory::Memories;
use super::planner::Job;
use super::stillness::Stillness;
use super::time::{Time, Turn};
use super::updating::Updating;
use crate::model::{Dpid, PortNo, Xid};
use crate::wire::{Message, PacketOut};

/// How soon a timer may run again when it sets itself. Any delay puts it in a later turn, so it cannot spin.
const NEXT_TURN: Time = Time::from_micros(50);

/// Whose turn it is. Each has at most one time set, and works out its next one whenever it runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Timer {
    /// A switch's links and catch rules.
    Node(Dpid),
    /// A switch's confirmations, monitoring and read-backs.
    Switch(Dpid),
    /// A channel's handshake, barriers, held messages and closing.
    Channel(ChannelId),
}

struct Slot {
    channel: Channel,
    /// Whether it is in the queue of channels that the proxy's caller has yet to look at.
    is_queued: bool,
}

pub struct Io {
    now: Time,
    turn: Turn,
    channels: FxHashMap<ChannelId, Slot>,
    changed: VecDeque<ChannelId>,
    /// The channel that carries our own messages to each verified switch.
    active: FxHashMap<Dpid, ChannelId>,
    pub markers: Markers,
    pub serials: Serials,
    pub memories: Memories,
    pub ledgers: Ledgers,
    pub demands: Demands,
    pub updating: Updating,
    stillness: Stillness,
    events: VecDeque<Event>,
    jobs: VecDeque<Job>,
    stopping: bool,
    /// The timers that run before the present call returns, and those that are set for a time.
    woken: BTreeSet<Timer>,
    timers: BTreeSet<(Time, Timer)>,
    timer_at: FxHashMap<Timer, Time>,
}

impl Io {
    pub fn new(key: [u8; 16]) -> Self {
        Io {
            now: Time::ZERO,
            turn: Turn::default(),
            channels: FxHashMap::default(),
            changed: VecDeque::new(),
            active: FxHashMap::default(),
            markers: Markers::new(key),
            serials: Serials::default(),
            memories: Memories::default(),
            ledgers: Ledgers::default(),
            demands: Demands::default(),
            updating: Updating::default(),
            stillness: Stillness::default(),
            events: VecDeque::new(),
            jobs: VecDeque::new(),
            stopping: false,
            woken: BTreeSet::new(),
            timers: BTreeSet::new(),
            timer_at: FxHashMap::default(),
        }
    }

    /// Begins a turn.
    pub fn advance(&mut self, now: Time) {
        self.now = self.now.max(now);
        self.turn = self.turn.next();
    }

    pub fn now(&self) -> Time {
        self.now
    }

    pub fn turn(&self) -> Turn {
        self.turn
    }

    /// Notes that the process is stopping, and returns the channels that are left to close.
    pub fn stop(&mut self) -> Vec<ChannelId> {
        self.stopping = true;
        self.channels.keys().copied().collect()
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping
    }

    pub fn open_channel(&mut self, listener: usize) -> ChannelId {
        let id = self.serials.channel();
        self.channels.insert(id, Slot { channel: Channel::new(listener, self.now), is_queued: false });
        id
    }

    pub fn remove_channel(&mut self, id: ChannelId) {
        self.clear_about_channel(id, "the connection has closed");
        self.channels.remove(&id);
        self.cancel(Timer::Channel(id));
    }

    pub fn channels(&self) -> impl Iterator<Item = (ChannelId, &Channel)> {
        self.channels.iter().map(|(&id, slot)| (id, &slot.channel))
    }

    pub fn channel_count(&self) -> usize {
        self.channels.len()
    }

    #[inline]
    pub fn channel(&self, id: ChannelId) -> Option<&Channel> {
        self.channels.get(&id).map(|slot| &slot.channel)
    }

    /// A channel, to change. The caller of the proxy will be told to look at it.
    #[inline]
    pub fn channel_mut(&mut self, id: ChannelId) -> Option<&mut Channel> {
        let slot = self.channels.get_mut(&id)?;
        if !std::mem::replace(&mut slot.is_queued, true) {
            self.changed.push_back(id);
        }
        Some(&mut slot.channel)
    }

    /// A channel, for a change that neither side can notice. The caller of the proxy is not told.
    #[inline]
    pub fn channel_quietly(&mut self, id: ChannelId) -> Option<&mut Channel> {
        self.channel_and_markers(id).map(|(channel, _)| channel)
    }

    /// The same, with the markers, for sorting our PacketIns from the controller's.
    #[inline]
    pub fn channel_and_markers(&mut self, id: ChannelId) -> Option<(&mut Channel, &Markers)> {
        self.channels.get_mut(&id).map(|slot| (&mut slot.channel, &self.markers))
    }

    pub fn poll_channel(&mut self) -> Option<ChannelId> {
        loop {
            let id = self.changed.pop_front()?;
            if let Some(slot) = self.channels.get_mut(&id) {
                slot.is_queued = false;
                return Some(id);
            }
        }
    }

    /// Swaps the bytes waiting for one side into an empty buffer.
    pub fn take_output(&mut self, id: ChannelId, to: Side, buffer: &mut Vec<u8>) {
        let Some(channel) = self.channel_quietly(id) else { return };
        let was_full = channel.is_full(to);
        std::mem::swap(channel.output(to), buffer);
        // The other side may now be read again, and the caller has to hear of that.
        if was_full {
            self.channel_mut(id);
        }
    }

    /// Starts to keep a switch's memory and ledger, or goes on with those from its last connection.
    pub fn note_arrival(&mut self, dpid: Dpid) {
        self.memories.arrive(dpid);
        self.ledgers.open(dpid);
    }

    pub fn note_departure(&mut self, dpid: Dpid) {
        let tallies = self.ledgers.open(dpid).len();
        self.memories.depart(dpid, tallies).into_iter().for_each(|forgotten| self.ledgers.close(forgotten));
    }

    /// The channel that carries our own messages to a switch.
    pub fn active(&self, dpid: Dpid) -> Option<ChannelId> {
        self.active.get(&dpid).copied()
    }

    pub fn set_active(&mut self, dpid: Dpid, id: Option<ChannelId>) {
        match id {
            Some(id) => self.active.insert(dpid, id),
            None => self.active.remove(&dpid),
        };
    }

    /// Notes that some switch has just been sent a change to its tables.
    pub fn note_change(&mut self) {
        self.stillness.note_change(self.turn, self.now);
    }

    pub fn is_still(&self) -> bool {
        self.stillness.is_still(self.turn, self.now)
    }

    /// Sends a switch a message of our own.
    pub fn send(&mut self, dpid: Dpid, purpose: Own, message: &Message) -> Option<Xid> {
        if matches!(message, Message::FlowMod(_)) {
            self.note_change();
        }
        Some(self.channel_mut(self.active(dpid)?)?.send_own(purpose, message))
    }

    /// Has a switch send a frame. Like any probe it may be lost: here, if the switch is not reading.
    pub fn send_frame(&mut self, dpid: Dpid, in_port: PortNo, to: PortNo, frame: Vec<u8>) {
        let (channel, size) = (self.active(dpid).and_then(|id| self.channel_mut(id)), frame.len());
        if let Some(channel) = channel.filter(|channel| !channel.is_backed_up()) {
            channel.send_own(Own::Probe, &Message::PacketOut(PacketOut::new(in_port, to, frame)));
            if to.is_physical() {
                self.ledgers.charge(dpid, &Account::Sent(to), 1, size, self.now);
            }
        }
    }

    pub fn log(&mut self, event: Event) {
        self.events.push_back(event);
    }

    pub fn warn(&mut self, code: &'static str, dpid: Dpid, message: impl Into<String>) {
        self.log(Event::Warning { code, dpid: Some(dpid), channel: None, message: message.into() });
    }

    pub fn warn_about_channel(&mut self, code: &'static str, id: ChannelId, message: impl Into<String>) {
        let dpid = self.channel(id).and_then(Channel::dpid);
        self.log(Event::Warning { code, dpid, channel: Some(id), message: message.into() });
    }

    /// Warns that a channel is only relayed, and keeps that as its concern.
    pub fn raise_about_channel(&mut self, code: &'static str, id: ChannelId, message: impl Into<String>) {
        let concern = Concern::new(code, message, self.now);
        self.warn_about_channel(code, id, concern.message.clone());
        self.channel_quietly(id)
            .into_iter()
            .for_each(|channel| _ = channel.set_concern(Some(concern.clone())));
    }

    pub fn clear_about_channel(&mut self, id: ChannelId, why: &str) {
        let ended = self
            .channel_quietly(id)
            .and_then(|channel| Some(channel.set_concern(None)?.ended(channel.seen_dpid(), why)));
        self.events.extend(ended);
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    pub fn push_job(&mut self, job: Job) {
        self.jobs.push_back(job);
    }

    pub fn poll_job(&mut self) -> Option<Job> {
        self.jobs.pop_front()
    }

    /// Has a timer run at `at`, unless it is to run sooner.
    pub fn wake(&mut self, timer: Timer, at: Time) {
        if self.timer_at.get(&timer).is_none_or(|&set| at < set) {
            self.unset(timer);
            self.timer_at.insert(timer, at);
            self.timers.insert((at, timer));
        }
    }

    /// Has a timer run before the present call returns.
    pub fn wake_now(&mut self, timer: Timer) {
        self.woken.insert(timer);
    }

    /// Has a timer run at `at`, if that is a time, but in a later turn even if it is due.
    pub fn wake_later(&mut self, timer: Timer, at: impl Into<Option<Time>>) {
        if let Some(at) = at.into() {
            self.wake(timer, at.max(self.now + NEXT_TURN));
        }
    }

    pub fn cancel(&mut self, timer: Timer) {
        self.woken.remove(&timer);
        self.unset(timer);
    }

    fn unset(&mut self, timer: Timer) {
        if let Some(at) = self.timer_at.remove(&timer) {
            self.timers.remove(&(at, timer));
        }
    }

    pub fn next_timer(&self) -> Option<Time> {
        self.timers.first().map(|&(at, _)| at)
    }

    /// Wakes the timer that is longest overdue, and returns whether there was one.
    pub fn wake_overdue(&mut self) -> bool {
        let Some(&(_, timer)) = self.timers.first().filter(|&&(at, _)| at <= self.now) else { return false };
        self.wake_now(timer);
        true
    }

    pub fn poll_woken(&mut self) -> Option<Timer> {
        let timer = self.woken.pop_first()?;
        self.unset(timer);
        Some(timer)
    }
}
