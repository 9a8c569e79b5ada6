//! The proxy itself, with no sockets and no clock.
//!
//! `relay` moves messages between the two sides of each `channel`. Beside it, and never in its way, a
//! `switch` shadows and verifies each datapath, and `topology` keeps the links, colours and catch rules that
//! probes travel by. Searching for probes is slow, so it goes out as a [`Job`] for a [`Planner`].

mod attach;
mod bucket;
mod channel;
mod describe;
mod drift;
mod event;
mod io;
mod marker;
mod planner;
mod relay;
mod settings;
mod status;
mod subject;
mod switch;
mod tags;
mod topology;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

pub use channel::{ChannelId, Side};
pub use drift::{Ignore, Reference};
pub use event::{Drift, End, Event, Evidence, Fault, FaultKind};
pub use planner::{Job, Planner, Report};
pub use settings::{Barriers, Limits, Link, OnDeadline, Probes, Rounds, Settings, Tags};
pub use status::{Counters, Histogram, LinkStatus, RuleStatus, Status, SwitchStatus};
pub use tags::{COOKIE, EXPERIMENTER};
pub use topology::colour_graph;

use crate::model::{Dpid, Ruleset};
use attach::Datapath;
use channel::Channel;
use io::{Io, Timer};
use topology::Topology;

/// A moment, as the time since any fixed start. It never goes backwards.
type Time = Duration;

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// Every connection and switch of one flowproof process.
///
/// Give it input with `open`, the `handle_*` methods and `remove`. After each call, drain `poll_channel`,
/// `poll_event` and `poll_job`, and arrange to call `handle_timeout` at `poll_timeout`. For each channel that
/// `poll_channel` names, look at `take_output`, `wants_input` and `is_closing`.
pub struct Proxy {
    settings: Settings,
    io: Io,
    topology: Topology,
    datapaths: BTreeMap<Dpid, Datapath>,
    references: BTreeMap<Dpid, Arc<Reference>>,
}

impl Proxy {
    /// `key` signs the probes, and must be secret for them to be unforgeable.
    pub fn new(settings: Settings, key: [u8; 16]) -> Self {
        let topology = Topology::new(&settings);
        Proxy {
            settings,
            io: Io::new(key),
            topology,
            datapaths: BTreeMap::new(),
            references: BTreeMap::new(),
        }
    }

    /// Starts a channel between a switch and the controller of listener number `controller`.
    pub fn open(&mut self, controller: usize, now: Time) -> ChannelId {
        self.io.advance(now);
        let id = ChannelId(self.io.serial());
        self.io.channels.insert(id, Channel::new(id, controller, now));
        self.io.wake(Timer::Channel(id), now + self.settings.limits.handshake);
        id
    }

    /// Takes the next bytes of one side's stream, split anywhere.
    pub fn handle_bytes(&mut self, channel: ChannelId, from: Side, bytes: &[u8], now: Time) {
        self.io.advance(now);
        self.receive(channel, from, bytes);
        self.run_timers();
    }

    /// The same for `buffer[start..]`, but spares packets a copy. Returns the part of `buffer` that is to be
    /// written to the other side, ahead of what `take_output` gives next. Room before `start` lets it begin with
    /// a message that the last bytes left unfinished.
    pub fn handle_bytes_in_place<'a>(
        &mut self,
        channel: ChannelId,
        from: Side,
        buffer: &'a mut [u8],
        start: usize,
        now: Time,
    ) -> &'a [u8] {
        let ready = self.pass_in_place(channel, from, buffer, start);
        self.handle_bytes(channel, from, &buffer[ready.end..], now);
        &buffer[ready]
    }

    /// One side has ended or failed.
    pub fn handle_close(&mut self, channel: ChannelId, from: Side, now: Time) {
        self.io.advance(now);
        self.wind_up(channel, from == Side::Controller);
        self.run_timers();
    }

    pub fn handle_report(&mut self, report: Report, now: Time) {
        self.io.advance(now);
        // Reports come in runs, and one turn for the switch does for them all.
        let dpid = report.dpid();
        if self.consult(dpid, |switch, cx| switch.handle_report(report, cx)).is_some() {
            self.io.wake(Timer::Switch(dpid), self.io.now);
        }
        self.run_timers();
    }

    /// Runs every timer that is due.
    pub fn handle_timeout(&mut self, now: Time) {
        while self.handle_next_timer(now) {}
    }

    /// Runs one timer, for a caller that has input to fit in between them. Returns whether one was due.
    pub fn handle_next_timer(&mut self, now: Time) -> bool {
        self.io.advance(now);
        let was_due = self.io.wake_overdue();
        self.run_timers();
        was_due
    }

    /// Sets or drops the ruleset that a switch's shadow should be equivalent to.
    pub fn set_reference(&mut self, dpid: Dpid, reference: Option<Arc<Reference>>, now: Time) {
        self.io.advance(now);
        match &reference {
            Some(reference) => self.references.insert(dpid, Arc::clone(reference)),
            None => self.references.remove(&dpid),
        };
        self.with_switch(dpid, |switch, cx| switch.set_reference(reference, cx));
        self.run_timers();
    }

    /// Takes our rules out of every switch, and then closes every channel.
    pub fn shut_down(&mut self, now: Time) {
        self.io.advance(now);
        self.io.stopping = true;
        for id in self.io.channels.keys().copied().collect::<Vec<_>>() {
            self.wind_up(id, true);
        }
        self.run_timers();
    }

    /// Forgets a channel whose sockets are closed.
    pub fn remove(&mut self, channel: ChannelId, now: Time) {
        self.io.advance(now);
        self.detach(channel);
        self.io.channels.remove(&channel);
        self.io.cancel(Timer::Channel(channel));
        self.run_timers();
    }

    /// A channel whose output, appetite or state may have changed.
    pub fn poll_channel(&mut self) -> Option<ChannelId> {
        self.io.poll_channel()
    }

    /// Swaps the bytes waiting for one side into an empty buffer.
    pub fn take_output(&mut self, channel: ChannelId, to: Side, buffer: &mut Vec<u8>) {
        let Some(state) = self.io.channels.get_mut(&channel) else { return };
        let was_full = state.is_full(to);
        std::mem::swap(state.output(to), buffer);
        if was_full {
            self.io.channel(channel);
        }
    }

    /// Whether there is room for more from one side.
    pub fn wants_input(&self, channel: ChannelId, from: Side) -> bool {
        self.io.channels.get(&channel).is_some_and(|state| state.wants_input(from, &self.settings.limits))
    }

    /// Whether the channel is over, apart from writing what is left.
    pub fn is_closing(&self, channel: ChannelId) -> bool {
        self.io.channels.get(&channel).is_none_or(Channel::is_closing)
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.io.events.pop_front()
    }

    pub fn poll_job(&mut self) -> Option<Job> {
        self.io.jobs.pop_front()
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        self.io.next_timer()
    }

    pub fn channel_count(&self) -> usize {
        self.io.channels.len()
    }

    pub fn status(&self, now: Time) -> Status {
        let switches = self.datapaths.iter().map(|(&dpid, datapath)| SwitchStatus {
            dpid,
            connections: datapath.connections(),
            colour: self.topology.colour(dpid),
            ..datapath.status(now)
        });
        Status { switches: switches.collect(), links: self.topology.links() }
    }

    /// A switch's rules in no particular order, each with its evidence.
    pub fn rules(&self, dpid: Dpid, now: Time) -> Option<Vec<RuleStatus>> {
        Some(self.datapaths.get(&dpid)?.switch()?.rules(now))
    }

    /// What the controller has told a switch.
    pub fn shadow(&self, dpid: Dpid) -> Option<&Ruleset> {
        self.datapaths.get(&dpid)?.switch()?.shadow()
    }

    fn run_timers(&mut self) {
        while let Some(timer) = self.io.poll_woken() {
            match timer {
                Timer::Channel(id) => self.tend_channel(id),
                Timer::Switch(dpid) => self.tend_datapath(dpid),
                Timer::Node(dpid) => self.tend_node(dpid),
            }
        }
    }
}
