//! The relay thread: the proxy, its clock, and what the thread's tasks share.
//!
//! There is a task for each listener, one for each connection, and one for timers, reports and commands. A
//! task borrows the [`Relay`], calls the proxy, and calls [`Relay::settle`] to pass on what came of it. Each
//! does a bounded amount of work and then yields, so a busy peer delays a quiet one by one turn at most.

use std::cell::RefCell;
use std::io;
use std::net::{IpAddr, SocketAddr, TcpListener};
use std::rc::Rc;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use rustc_hash::FxHashMap;
use tokio::sync::{Notify, mpsc};
use tokio::task::{spawn_local, yield_now};
use tokio::time::Instant;

use super::listener::{self, RouteState};
use super::planners::Planners;
use super::{Notice, Notifier};
use crate::model::Dpid;
use crate::proxy::{ChannelId, Event, Limits, Proxy, Reference, Report, Settings};

/// How long an exit waits for switches to confirm that the catch rules are gone.
const EXIT_LIMIT: Duration = Duration::from_secs(3);
/// About how long a task may keep the proxy busy before it yields.
pub(super) const TURN: Duration = Duration::from_micros(400);
/// How often one kind of trouble with one address is logged, and how many such pairs are remembered.
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(60);
const COMPLAINTS: usize = 4096;

pub(super) type Command = Box<dyn FnOnce(&mut Relay) + Send>;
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
    planners: Planners,
    /// When the clock task will next wake by itself, and how to wake it sooner.
    alarm: Duration,
    clock: Rc<Notify>,
    exit_by: Option<Duration>,
    complaints: std::collections::HashMap<(&'static str, IpAddr), Duration>,
}

impl Relay {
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
    fn keep_time(&mut self) -> Option<Instant> {
        let now = self.now();
        while self.now() < now + TURN / 2 && self.proxy.handle_next_timer(self.now()) {}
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
        self.alarm = next.unwrap_or(now + Duration::from_secs(3600));
        Some(self.epoch + self.alarm)
    }

    fn take_reports(&mut self, first: Report, more: &mut mpsc::Receiver<Report>) {
        let start = self.now();
        self.proxy.handle_report(first, start);
        while self.now() < start + TURN
            && let Ok(report) = more.try_recv()
        {
            self.proxy.handle_report(report, self.now());
        }
    }
}

/// Starts the thread. It has ended when the returned queue is closed.
pub(super) fn spawn(
    settings: Settings,
    routes: Vec<RouteState>,
    listeners: Vec<TcpListener>,
    references: Vec<(Dpid, Arc<Reference>)>,
    notifier: Notifier,
) -> io::Result<mpsc::UnboundedSender<Command>> {
    let mut key = [0; 16];
    getrandom::fill(&mut key).map_err(|cause| io::Error::other(format!("no random numbers: {cause}")))?;
    let (planners, reports) = Planners::spawn()?;
    let (to_relay, commands) = mpsc::unbounded_channel();
    let (started, start) = std::sync::mpsc::channel();
    let run = move || {
        // Name lookups are the only blocking work.
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .max_blocking_threads(4)
            .build_local(Default::default())?;
        let listeners: Vec<_> = {
            let _inside = runtime.enter();
            listeners.into_iter().map(tokio::net::TcpListener::from_std).collect::<io::Result<_>>()?
        };
        let mut relay = Relay {
            limits: settings.limits.clone(),
            proxy: Proxy::new(settings, key),
            routes,
            channels: FxHashMap::default(),
            notifier,
            buffer: vec![0; super::connection::BUFFER].into(),
            planners,
            epoch: Instant::now(),
            alarm: Duration::ZERO,
            clock: Rc::default(),
            exit_by: None,
            complaints: Default::default(),
        };
        for (dpid, reference) in references {
            relay.proxy.set_reference(dpid, Some(reference), Duration::ZERO);
        }
        io::Result::Ok((runtime, Rc::new(RefCell::new(relay)), listeners))
    };
    std::thread::Builder::new().name("relay".into()).stack_size(8 << 20).spawn(move || match run() {
        Err(cause) => drop(started.send(Err(cause))),
        Ok((runtime, relay, listeners)) => {
            let _ = started.send(Ok(()));
            // A panic here has been logged, and closes the queue as an exit does.
            let commands = runtime.block_on(runtime.spawn_local(serve(relay, listeners, commands, reports)));
            runtime.shutdown_background();
            drop(commands);
        }
    })?;
    start.recv().map_err(io::Error::other)?.map(|()| to_relay)
}

/// Returns the queue of commands, for the caller to close once the sockets are closed.
async fn serve(
    relay: Shared,
    listeners: Vec<tokio::net::TcpListener>,
    mut commands: mpsc::UnboundedReceiver<Command>,
    mut reports: mpsc::Receiver<Report>,
) -> mpsc::UnboundedReceiver<Command> {
    for (route, socket) in listeners.into_iter().enumerate() {
        spawn_local(listener::accept(Rc::clone(&relay), route, socket));
    }
    let clock = Rc::clone(&relay.borrow().clock);
    let mut alarm = std::pin::pin!(tokio::time::sleep(Duration::ZERO));
    loop {
        let Some(next) = relay.borrow_mut().keep_time() else { return commands };
        yield_now().await;
        // The runtime's timers round up to a millisecond, which work that is done in slices cannot spare.
        let is_due = next <= Instant::now();
        if !is_due && next != alarm.deadline() {
            alarm.as_mut().reset(next);
        }
        tokio::select! {
            () = std::future::ready(()), if is_due => {}
            () = &mut alarm, if !is_due => {}
            () = clock.notified() => {}
            Some(report) = reports.recv() => relay.borrow_mut().take_reports(report, &mut reports),
            Some(command) = commands.recv() => command(&mut relay.borrow_mut()),
        }
    }
}
