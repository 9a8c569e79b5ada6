//! The daemon as a process: its log, its signals and its exit.

use std::sync::Arc;
use std::time::Duration;

use tokio::signal::unix::{SignalKind, signal};

use super::config::Config;
use super::error::Error;
use super::handle::Handle;
use super::notice::Notice;
use super::running::Daemon;
use super::tls::TlsFiles;
use super::{http, log};

/// How long the last lines have to reach a log that may be blocked.
const LOG_LIMIT: Duration = Duration::from_secs(1);
/// A relayed connection has one socket to the switch and one to the controller.
const FILES_PER_CONNECTION: u64 = 2;
/// Open files set aside for the listeners, the runtimes, name lookups and files that are being read.
const SPARE_FILES: u64 = 64;

/// Runs the daemon until SIGTERM or SIGINT. SIGHUP rereads references, keys and certificates.
pub fn serve(config: Config) -> Result<(), Error> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(run(Arc::new(config)));
    // A reload may be stuck on a slow file.
    runtime.shutdown_background();
    outcome
}

async fn run(config: Arc<Config>) -> Result<(), Error> {
    // Before anything is logged, so that whoever sees `listening` may send a signal.
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut hang_up = signal(SignalKind::hangup())?;

    let needed = FILES_PER_CONNECTION * u64::from(config.settings.limits.connections)
        + http::CONNECTIONS as u64
        + SPARE_FILES;
    let open_files = rlimit::increase_nofile_limit(needed).unwrap_or(needed);
    let (daemon, notices) = Daemon::start(&config)?;
    let handle = daemon.handle().clone();
    if open_files < needed {
        let switches = open_files.saturating_sub(SPARE_FILES) / FILES_PER_CONNECTION;
        let message =
            format!("the limit of {open_files} open files allows only about {switches} connections");
        handle.notifier.warn("open_files", message);
    }

    let (logged, log_ended) = tokio::sync::oneshot::channel::<()>();
    let (format, dropped) = (config.log_format, Arc::clone(handle.notifier.dropped()));
    std::thread::Builder::new().name("log".into()).spawn(move || {
        log::write_log(format, notices, &dropped, std::io::stderr());
        drop(logged);
    })?;
    // The default hook would write to standard error from the relay, which could block it.
    let notifier = handle.notifier.clone();
    std::panic::set_hook(Box::new(move |panic| notifier.warn("panic", format!("internal error: {panic}"))));

    let reloads = async {
        while hang_up.recv().await.is_some() {
            let (config, handle) = (Arc::clone(&config), handle.clone());
            let _ = tokio::task::spawn_blocking(move || reload(&config, &handle)).await;
        }
    };
    let outcome = tokio::select! {
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
        () = reloads => Ok(()),
        () = handle.ended() => Err(Error::Stopped),
    };
    daemon.stop().await;

    // The log ends when its last sender has gone.
    drop((handle, std::panic::take_hook()));
    let _ = tokio::time::timeout(LOG_LIMIT, log_ended).await;
    outcome
}

/// Reads each file again. One that is now bad leaves what it replaces in force.
fn reload(config: &Config, handle: &Handle) {
    for file in &config.references {
        let dpid = file.dpid;
        match file.load() {
            Ok(reference) => handle.tell(move |relay| {
                relay.notifier.send(Notice::ReferenceReloaded { dpid, rules: reference.rules.len() });
                relay.proxy.set_reference(dpid, Some(reference), relay.now());
            }),
            Err(cause) => {
                let message = format!("keeping the old reference: {cause}");
                handle.notifier.send(Notice::Warning {
                    code: "bad_reference",
                    dpid: Some(dpid),
                    peer: None,
                    message,
                });
            }
        }
    }
    if config.routes.iter().any(|route| route.tls != TlsFiles::default()) {
        match config.load_tls() {
            Ok(loaded) => handle.tell(move |relay| {
                relay.routes.iter_mut().zip(loaded).for_each(|(route, tls)| route.tls = tls);
                relay.notifier.send(Notice::TlsReloaded);
            }),
            Err(cause) => {
                handle.notifier.warn("bad_tls", format!("keeping the old keys and certificates: {cause}"))
            }
        }
    }
}
