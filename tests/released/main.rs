//! The released interface: every name that a script, a dashboard or a configuration file may rely on.
//!
//! Most tests turn what flowproof accepts or emits into lines, and compare those with a list in `pinned/`. A line
//! that has gone breaks a user. A new line must be added to the list, which protects it from then on.

#[path = "../daemon/certificates.rs"]
#[allow(dead_code, reason = "only one form of certificate is needed here")]
mod certificates;
#[path = "../daemon/peer.rs"]
#[allow(dead_code, reason = "the daemon's tests use the rest")]
mod peer;
#[path = "../support/process.rs"]
mod process;
#[path = "../support/abilities.rs"]
mod records;
#[path = "../daemon/rig.rs"]
#[allow(dead_code, reason = "the daemon's tests use the rest")]
mod rig;

mod command;
mod config;
mod dump;
mod exit_codes;
mod flags;
mod http;
mod library;
mod log;
mod metrics;
mod pinned;
mod reports;
mod shape;
mod source;
mod state;
mod warnings;
