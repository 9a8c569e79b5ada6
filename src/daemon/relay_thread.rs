//! Starts the relay thread, and runs its tasks.
//!
//! There are two tasks for each listener, one for each connection, and one for timers, reports and commands. Each
//! does a bounded amount of work and then yields, so a busy peer delays a quiet one by one turn at most.

use std::cell::RefCell;
use std::io;
use std::net::TcpListener;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use tokio::task::{spawn_local, yield_now};
use tokio::time::Instant;

use super::handle::{Command, Handle};
use super::notice::Notifier;
use super::planners::Planners;
use super::relay::{Relay, Shared};
use super::route_state::RouteState;
use super::state::{self, Directory};
use super::{connection, control, listener};
use crate::model::Dpid;
use crate::proxy::{Proxy, Reference, Report, Settings};

/// Looking up a controller's name is the only blocking work. When many switches call at once, their lookups
/// queue for this many threads instead of starting one each.
const LOOKUP_THREADS: usize = 4;
/// The proxy gets the stack that a main thread has on Linux, since the default for other threads is only 2 MiB.
const STACK: usize = 8 << 20;

/// Starts the thread, and returns once it is ready to accept switches. The sender with the state directory is dropped when
/// the last of the state has been saved.
pub(super) fn spawn(
    settings: Settings,
    routes: Vec<RouteState>,
    listeners: Vec<TcpListener>,
    references: Vec<(Dpid, Arc<Reference>)>,
    directory: Option<(Directory, oneshot::Sender<()>)>,
    notifier: Notifier,
) -> io::Result<Handle> {
    let mut key = [0; 16];
    getrandom::fill(&mut key).map_err(|cause| io::Error::other(format!("no random numbers: {cause}")))?;
    let (planners, reports) = Planners::spawn()?;
    let (to_relay, commands) = mpsc::unbounded_channel();
    let handle = Handle::new(to_relay, notifier.clone());
    let (started, start) = std::sync::mpsc::channel();
    let for_saver = handle.clone();
    let run = move || {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .max_blocking_threads(LOOKUP_THREADS)
            .build_local(Default::default())?;
        let listeners: Vec<_> = {
            let _inside = runtime.enter();
            listeners.into_iter().map(tokio::net::TcpListener::from_std).collect::<io::Result<_>>()?
        };
        let limits = settings.limits.clone();
        let mut relay =
            Relay::new(Proxy::new(settings, key), limits, routes, notifier, planners, connection::BUFFER);
        for (dpid, reference) in references {
            relay.proxy.set_reference(dpid, Some(reference), Duration::ZERO);
        }
        let saver = directory.map(|(directory, ended)| state::start(directory, &mut relay, for_saver, ended));
        io::Result::Ok((runtime, Rc::new(RefCell::new(relay)), listeners, saver.transpose()?))
    };
    std::thread::Builder::new().name("relay".into()).stack_size(STACK).spawn(move || match run() {
        Err(cause) => drop(started.send(Err(cause))),
        Ok((runtime, relay, listeners, saver)) => {
            let _ = started.send(Ok(()));
            // If the task panics, the panic hook logs it and the queue of commands is dropped, so other threads see
            // the same thing as after a clean exit.
            let commands =
                runtime.block_on(runtime.spawn_local(serve(Rc::clone(&relay), listeners, commands, reports)));
            saver
                .filter(|_| commands.is_ok())
                .into_iter()
                .for_each(|it| it.finish(&mut relay.borrow_mut().proxy));
            drop(relay);
            runtime.shutdown_background();
            drop(commands);
        }
    })?;
    start.recv().map_err(io::Error::other)?.map(|()| handle)
}

/// Runs timers, reports and commands until it is time to exit. It returns the queue of commands still open: other
/// threads take its closing to mean that the sockets are closed, so the caller closes those first.
async fn serve(
    relay: Shared,
    listeners: Vec<tokio::net::TcpListener>,
    mut commands: mpsc::UnboundedReceiver<Command>,
    mut reports: mpsc::Receiver<Report>,
) -> mpsc::UnboundedReceiver<Command> {
    for (route, socket) in listeners.into_iter().enumerate() {
        spawn_local(control::serve(Rc::clone(&relay), route));
        spawn_local(listener::accept(Rc::clone(&relay), route, socket));
    }
    let clock = relay.borrow().clock();
    let mut alarm = std::pin::pin!(tokio::time::sleep(Duration::ZERO));
    loop {
        let Some(next) = relay.borrow_mut().keep_time() else { return commands };
        yield_now().await;
        // Tokio rounds a sleep up to a whole millisecond. A timer that is already due must not wait for that, or work
        // that the proxy does in many short slices would pause after each one.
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
