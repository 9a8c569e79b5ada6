//! The proxy itself, with no sockets and no clock.
//!
//! A module uses only those in the rows below its own.
//!
//! | Module | Its job |
//! |---|---|
//! | `relay` | Moves messages between the two sides of each channel, and holds barriers. |
//! | `switches` | Knows which channels lead to which switch, and runs each switch's verification. |
//! | `verify` | Shadows and verifies one switch, beside the relay and never in its way. |
//! | `pasts` | Keeps what a switch was told while it has no shadow, and lists the switches that have gone. |
//! | `topology`, `survey`, `unverified` | Keeps the links, colours and catch rules that probes travel by. Asks a switch what it is. Says what is only relayed. |
//! | `io` | Holds the channels, events, jobs and timers, and the parts in the next row. |
//! | `memory`, `ledger`, `demands`, `stillness`, `updating` | What each switch has been shown to do, and our packets in its counters, which both outlast a connection. The addresses in recent PacketIns. The last changes and barriers of any switch. |
//! | `channel`, `planner` | One pair of connections. The slow work, which goes out as a [`Job`] for a [`Planner`]. |
//! | The other files | Plain values: settings, events, ids, tags and times. |

mod abilities;
mod bucket;
mod channel;
mod concern;
mod demands;
mod describe;
mod drift;
mod event;
mod ids;
mod io;
mod ledger;
mod marker;
mod memory;
mod pasts;
mod planner;
pub(crate) mod recollection;
mod relay;
mod settings;
mod snug;
mod status;
mod stillness;
mod subject;
mod survey;
mod switches;
mod tags;
mod time;
mod topology;
mod unverified;
mod updating;
mod verify;

use std::sync::Arc;

pub use abilities::{Abilities, LinkAbilities, Listings, Medium, PacketInFormat};
pub use channel::Side;
pub use concern::Concern;
pub use drift::{Ignore, Reference};
pub use event::{Drift, Event, Evidence, Fault, FaultKind};
pub use ids::{ChannelId, End};
pub use planner::{Job, Planner, Report};
pub use settings::{Barriers, Limits, Link, OnDeadline, Probes, Reconnect, Rounds, Settings, Tags};
pub use status::{
    Assurance, ConnectionStatus, Counters, Coverage, Histogram, LinkStatus, RuleStatus, Status, SwitchStatus,
};
pub(crate) use subject::Subject;
pub use tags::{COOKIE, EXPERIMENTER};
pub use topology::colour_graph;

use crate::model::{Dpid, Ruleset};
use channel::Channel;
use io::{Io, Timer};
use recollection::{Recollection, Unsaved};
use switches::Switches;
use time::Time;

/// Every connection and switch of one flowproof process.
///
/// Give it input with `open`, the `handle_*` methods and `remove`. After each call, drain `poll_channel`,
/// `poll_event` and `poll_job`, and arrange to call `handle_timeout` at `poll_timeout`. For each channel that
/// `poll_channel` names, look at `take_output`, `wants_input` and `is_closing`.
pub struct Proxy {
    settings: Settings,
    io: Io,
    switches: Switches,
}

impl Proxy {
    /// `key` signs the probes, and must be secret for them to be unforgeable.
    pub fn new(settings: Settings, key: [u8; 16]) -> Self {
        Proxy { io: Io::new(key), switches: Switches::new(settings.clone()), settings }
    }

    /// Starts a channel between a switch and the controller of listener number `controller`.
    pub fn open(&mut self, controller: usize, now: Time) -> ChannelId {
        self.io.advance(now);
        let id = self.io.open_channel(controller);
        self.io.wake(Timer::Channel(id), now + self.settings.limits.handshake);
        id
    }

    /// Takes the next bytes of one side's stream, split anywhere.
    pub fn handle_bytes(&mut self, channel: ChannelId, from: Side, bytes: &[u8], now: Time) {
        self.io.advance(now);
        relay::receive(channel, from, bytes, &self.settings, &mut self.switches, &mut self.io);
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
        let ready = relay::pass_in_place(channel, from, buffer, start, &self.settings, &mut self.io);
        if from == Side::Switch {
            self.io.demands.note_run(&buffer[ready.clone()], now);
        }
        self.handle_bytes(channel, from, &buffer[ready.end..], now);
        &buffer[ready]
    }

    /// One side has ended or failed.
    pub fn handle_close(&mut self, channel: ChannelId, from: Side, now: Time) {
        self.io.advance(now);
        relay::close(channel, from == Side::Controller, &self.settings, &mut self.switches, &mut self.io);
        self.run_timers();
    }

    pub fn handle_report(&mut self, report: Report, now: Time) {
        self.io.advance(now);
        self.switches.handle_report(report, &mut self.io);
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
        self.switches.set_reference(dpid, reference, &mut self.io);
        self.run_timers();
    }

    /// Takes what a switch lists now as intended, or forgets one that has gone. Either result is a phrase for people.
    pub fn accept(&mut self, dpid: Dpid, now: Time) -> Result<&'static str, &'static str> {
        self.io.advance(now);
        let result = self.switches.accept(dpid, &mut self.io);
        self.run_timers();
        result
    }

    /// Sends a switch once more what a controller sent and it has lost, even if that may be out of date.
    pub fn repair(&mut self, dpid: Dpid, now: Time) -> Result<&'static str, &'static str> {
        self.io.advance(now);
        let result = self.switches.repair(dpid, &mut self.io);
        self.run_timers();
        result
    }

    /// From now on, [`take_unsaved`](Proxy::take_unsaved) has to be called now and then.
    pub(crate) fn start_saving(&mut self) {
        self.switches.start_saving();
    }

    /// Takes what an earlier process saved of a switch. This must come before any connection.
    pub(crate) fn load(&mut self, dpid: Dpid, past: Recollection, now: Time) {
        self.io.advance(now);
        self.switches.load(dpid, past, &mut self.io);
    }

    /// What is to be saved of the next switch that has anything, in order of dpid.
    pub(crate) fn take_unsaved(&mut self, after: Option<Dpid>) -> Option<Unsaved> {
        self.switches.take_unsaved(after)
    }

    /// Saving a switch has failed, so all of it is unsaved again.
    pub(crate) fn save_again(&mut self, dpid: Dpid) {
        self.switches.save_again(dpid);
    }

    /// Takes our rules out of every switch, and then closes every channel.
    pub fn shut_down(&mut self, now: Time) {
        self.io.advance(now);
        for id in self.io.stop() {
            relay::close(id, true, &self.settings, &mut self.switches, &mut self.io);
        }
        self.run_timers();
    }

    /// Forgets a channel whose sockets are closed.
    pub fn remove(&mut self, channel: ChannelId, now: Time) {
        self.io.advance(now);
        self.switches.detach(channel, &mut self.io);
        self.io.remove_channel(channel);
        self.run_timers();
    }

    /// A channel whose output, appetite or state may have changed.
    pub fn poll_channel(&mut self) -> Option<ChannelId> {
        self.io.poll_channel()
    }

    /// Swaps the bytes waiting for one side into an empty buffer.
    pub fn take_output(&mut self, channel: ChannelId, to: Side, buffer: &mut Vec<u8>) {
        self.io.take_output(channel, to, buffer);
    }

    /// Whether there is room for more from one side.
    pub fn wants_input(&self, channel: ChannelId, from: Side) -> bool {
        self.io.channel(channel).is_some_and(|state| state.wants_input(from, &self.settings.limits))
    }

    /// Whether the channel is over, apart from writing what is left.
    pub fn is_closing(&self, channel: ChannelId) -> bool {
        self.io.channel(channel).is_none_or(Channel::is_closing)
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.io.poll_event()
    }

    pub fn poll_job(&mut self) -> Option<Job> {
        self.io.poll_job()
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        self.io.next_timer()
    }

    pub fn channel_count(&self) -> usize {
        self.io.channel_count()
    }

    pub fn status(&self, now: Time) -> Status {
        self.switches.status(&self.io, now)
    }

    /// A switch's rules in no particular order, each with its evidence.
    pub fn rules(&self, dpid: Dpid, now: Time) -> Option<Vec<RuleStatus>> {
        self.switches.verifier(dpid).map(|it| it.rules(now)).or_else(|| self.switches.pasts().rules(dpid))
    }

    /// What the controller has told a switch.
    pub fn shadow(&self, dpid: Dpid) -> Option<&Ruleset> {
        let past = || Some(self.switches.pasts().get(dpid)?.rules());
        self.switches.verifier(dpid).and_then(|verifier| verifier.shadow()).or_else(past)
    }

    fn run_timers(&mut self) {
        while let Some(timer) = self.io.poll_woken() {
            match timer {
                Timer::Channel(id) => relay::tend(id, &self.settings, &mut self.switches, &mut self.io),
                Timer::Switch(dpid) => self.switches.tend(dpid, &mut self.io),
                Timer::Node(dpid) => self.switches.tend_node(dpid, &mut self.io),
            }
        }
    }
}
