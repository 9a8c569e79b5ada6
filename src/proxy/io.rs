//! All that passes between the proxy's parts and the world: channels, events, jobs, timers and the time.

use std::collections::{BTreeSet, VecDeque};

use rustc_hash::FxHashMap;

use super::channel::{Channel, ChannelId, Own};
use super::marker::Markers;
use super::{Event, Job, Time};
use crate::model::{Dpid, PortNo, Xid};
use crate::wire::{Message, PacketOut};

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

pub struct Io {
    pub now: Time,
    /// Counts the calls to the proxy.
    pub turn: u64,
    pub channels: FxHashMap<ChannelId, Channel>,
    /// The channel that carries our own messages to each verified switch.
    pub active: FxHashMap<Dpid, ChannelId>,
    pub markers: Markers,
    pub events: VecDeque<Event>,
    pub jobs: VecDeque<Job>,
    /// The rules in all shadows together, which sets the pace of read-backs.
    pub total_rules: usize,
    /// The bytes in all backlogs together.
    pub backlog_bytes: usize,
    pub stopping: bool,
    changed: VecDeque<ChannelId>,
    /// The timers that run before the present call returns, and those that are set for a time.
    woken: BTreeSet<Timer>,
    timers: BTreeSet<(Time, Timer)>,
    timer_at: FxHashMap<Timer, Time>,
    serial: u64,
}

impl Io {
    pub fn new(key: [u8; 16]) -> Self {
        Io {
            now: Time::ZERO,
            turn: 0,
            channels: FxHashMap::default(),
            active: FxHashMap::default(),
            markers: Markers::new(key),
            events: VecDeque::new(),
            jobs: VecDeque::new(),
            total_rules: 0,
            backlog_bytes: 0,
            stopping: false,
            changed: VecDeque::new(),
            woken: BTreeSet::new(),
            timers: BTreeSet::new(),
            timer_at: FxHashMap::default(),
            serial: 0,
        }
    }

    pub fn advance(&mut self, now: Time) {
        self.now = self.now.max(now);
        self.turn += 1;
    }

    /// A number greater than any given before.
    pub fn serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    /// A channel, to change. The caller of the proxy will be told to look at it.
    #[inline]
    pub fn channel(&mut self, id: ChannelId) -> Option<&mut Channel> {
        let channel = self.channels.get_mut(&id)?;
        if !std::mem::replace(&mut channel.changed, true) {
            self.changed.push_back(id);
        }
        Some(channel)
    }

    pub fn poll_channel(&mut self) -> Option<ChannelId> {
        loop {
            let id = self.changed.pop_front()?;
            if let Some(channel) = self.channels.get_mut(&id) {
                channel.changed = false;
                return Some(id);
            }
        }
    }

    /// Sends a switch a message of our own.
    pub fn send(&mut self, dpid: Dpid, purpose: Own, message: &Message) -> Option<Xid> {
        let id = *self.active.get(&dpid)?;
        Some(self.channel(id)?.send_own(purpose, message))
    }

    /// Has a switch send a frame. Like any probe it may be lost: here, if the switch is not reading.
    pub fn send_frame(&mut self, dpid: Dpid, in_port: PortNo, to: PortNo, frame: Vec<u8>) {
        if self.active_channel(dpid).is_some_and(|channel| !channel.is_backed_up()) {
            self.send(dpid, Own::Probe, &Message::PacketOut(PacketOut::new(in_port, to, frame)));
        }
    }

    pub fn active_channel(&self, dpid: Dpid) -> Option<&Channel> {
        self.channels.get(self.active.get(&dpid)?)
    }

    pub fn warn(&mut self, code: &'static str, dpid: Dpid, message: impl Into<String>) {
        self.events.push_back(Event::Warning {
            code,
            dpid: Some(dpid),
            channel: None,
            message: message.into(),
        });
    }

    pub fn warn_about_channel(&mut self, code: &'static str, id: ChannelId, message: impl Into<String>) {
        let dpid = self.channels.get(&id).and_then(|channel| channel.dpid);
        self.events.push_back(Event::Warning { code, dpid, channel: Some(id), message: message.into() });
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

    /// Sets a timer from its own turn. It runs in a later call, so that no timer can spin.
    pub fn wake_later(&mut self, timer: Timer, at: Time) {
        if at < Time::MAX {
            self.wake(timer, at.max(self.now + Time::from_micros(50)));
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
