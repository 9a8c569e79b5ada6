//! What the tasks of the relay thread share: the proxy, its clock and the state of each route.
//!
//! A task borrows the [`Relay`], calls the proxy, and calls [`Relay::settle`] to pass on what came of it.

use std::cell::RefCell;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::task::Waker;
use std::time::Duration;

use rustc_hash::FxHashMap;
use tokio::sync::{Notify, mpsc};
use tokio::time::Instant;

use super::notice::{Notice, Notifier};
use super::planners::Planners;
use super::route_state::RouteState;
use crate::proxy::{ChannelId, Event, Limits, Proxy, Report};

/// How long an exit waits for switches to confirm that the catch rules are gone.
const EXIT_LIMIT: Duration = Duration::from_secs(3);
/// About how long a task may keep the proxy busy before it yields.
pub(super) const TURN: Duration = Duration::from_micros(400);
/// A task starts no further step once it has been busy this long, since that step may itself take a whole turn.
pub(super) const HALF_TURN: Duration = TURN.checked_div(2).unwrap();
/// How long the clock task sleeps when no timer is set. Any long time will do, since a new timer wakes it.
const IDLE_SLEEP: Duration = Duration::from_secs(3600);
/// How often one kind of trouble with one address is logged, and how many such pairs are remembered.
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(60);
const COMPLAINTS: usize = 4096;

pub(super) type Shared = Rc<RefCell<Relay>>;

/// The task that serves a channel.
pub(super) struct Served {
    pub waker: Waker,
    pub peer: SocketAddr,
}

pub(super) struct Relay {
    pub proxy: Proxy,
    pub limits: Limits,
    pub routes: Vec<RouteState>,
    pub channels: FxHashMap<ChannelId, Served>,
    pub notifier: Notifier,
    /// Every connection reads into this, so an idle one holds no buffer.
    pub buffer: Box<[u8]>,
    pub epoch: Instant,
    /// Why the state cannot be saved at present.
    pub state_problem: Option<String>,
    planners: Planners,
    /// When the clock task will next wake by itself, and how to wake it sooner.
    alarm: Duration,
    clock: Rc<Notify>,
    exit_by: Option<Duration>,
    complaints: std::collections::HashMap<(&'static str, IpAddr), Duration>,
}

impl Relay {
    pub fn new(
        proxy: Proxy,
        limits: Limits,
        routes: Vec<RouteState>,
        notifier: Notifier,
        planners: Planners,
        buffer_size: usize,
    ) -> Self {
        Relay {
            proxy,
            limits,
            routes,
            channels: FxHashMap::default(),
            notifier,
            buffer: vec![0; buffer_size].into(),
            epoch: Instant::now(),
            state_problem: None,
            planners,
            alarm: Duration::ZERO,
            clock: Rc::default(),
            exit_by: None,
            complaints: Default::default(),
        }
    }

    /// Is notified when [`Relay::keep_time`] must be called sooner than it last asked for.
    pub fn clock(&self) -> Rc<Notify> {
        Rc::clone(&self.clock)
    }

    pub fn now(&self) -> Duration {
        self.epoch.elapsed()
    }

    /// Passes on all that the proxy has produced. `current` is a channel whose task needs no waking.
    pub fn settle(&mut self, current: Option<ChannelId>) {
        while let Some(channel) = self.proxy.poll_channel() {
            if Some(channel) != current
                && let Some(served) = self.channels.get(&channel)
            {
                served.waker.wake_by_ref();
            }
        }
        while let Some(job) = self.proxy.poll_job() {
            self.planners.give(job);
        }
        while let Some(event) = self.proxy.poll_event() {
            self.notifier.send(match event {
                Event::Warning { code, dpid, channel, message } => {
                    let peer =
                        channel.and_then(|channel| self.channels.get(&channel)).map(|served| served.peer);
                    Notice::Warning { code, dpid, peer, message }
                }
                event => Notice::Event(event),
            });
        }
        if let Some(due) = self.proxy.poll_timeout().filter(|&due| due < self.alarm) {
            self.alarm = due;
            self.clock.notify_one();
        }
    }

    /// Warns, unless the same was said of the same host a moment ago: a switch that is refused tries again.
    pub fn complain(&mut self, code: &'static str, peer: SocketAddr, message: String) {
        let now = self.now();
        if self.complaints.len() >= COMPLAINTS {
            self.complaints.clear();
        }
        let quiet_until = self.complaints.entry((code, peer.ip())).or_default();
        if now >= *quiet_until {
            *quiet_until = now + COMPLAINT_INTERVAL;
            self.notifier.send(Notice::Warning { code, dpid: None, peer: Some(peer), message });
        }
    }

    pub fn connections(&self) -> usize {
        self.routes.iter().map(|route| route.connections).sum()
    }

    pub fn connection_ended(&mut self, route: usize) {
        self.routes[route].connections -= 1;
        if self.is_stopping() {
            self.clock.notify_one();
        }
    }

    pub fn is_stopping(&self) -> bool {
        self.exit_by.is_some()
    }

    pub fn shut_down(&mut self) {
        if !self.is_stopping() {
            self.notifier.send(Notice::Stopping);
            self.exit_by = Some(self.now() + EXIT_LIMIT);
            self.proxy.shut_down(self.now());
        }
    }

    /// Gives the timers that are due a turn. Returns when to do so next, or `None` when it is time to exit.
    pub fn keep_time(&mut self) -> Option<Instant> {
        let now = self.now();
        while self.now() < now + HALF_TURN && self.proxy.handle_next_timer(self.now()) {}
        self.alarm = Duration::ZERO;
        self.settle(None);
        if self.exit_by.is_some_and(|limit| now >= limit || self.connections() == 0) {
            if self.proxy.channel_count() > 0 {
                let message =
                    "some switches did not answer in time, and may keep catch rules until the next start";
                self.notifier.warn("exit_timeout", message.into());
            }
            return None;
        }
        let next = self.proxy.poll_timeout().into_iter().chain(self.exit_by).min();
        self.alarm = next.unwrap_or(now + IDLE_SLEEP);
        Some(self.epoch + self.alarm)
    }

    /// Gives the proxy the planners' reports that are waiting, for one turn at most.
    pub fn take_reports(&mut self, first: Report, more: &mut mpsc::Receiver<Report>) {
        let start = self.now();
        self.proxy.handle_report(first, start);
        while self.now() < start + TURN
            && let Ok(report) = more.try_recv()
        {
            self.proxy.handle_report(report, self.now());
        }
    }
}
