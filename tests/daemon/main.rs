//! The daemon as a process, over real loopback sockets.

mod abilities;
mod bad_peers;
mod certificates;
mod concerns;
mod config;
mod hellos;
mod http;
mod lifecycle;
mod peer;
#[path = "../support/process.rs"]
mod process;
#[path = "../support/abilities.rs"]
mod records;
mod relaying;
mod rig;
mod signatures;
mod state;
mod tls;

/// Says that the calling test is skipped, past the harness's capture of output.
fn skip(reason: &str) {
    use std::io::Write;
    let _ =
        writeln!(std::io::stderr(), "skipped {}: {reason}", std::thread::current().name().unwrap_or("test"));
}
