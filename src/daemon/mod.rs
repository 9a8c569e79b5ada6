//! Sockets, TLS, HTTP, signals and configuration around the proxy.
//!
//! One thread, the relay, owns the [`Proxy`](crate::proxy::Proxy) and every OpenFlow socket, so a message is
//! read, examined and written with no lock and no hand-over. Whatever is slow or can block has a thread of its
//! own: the two planners, the HTTP server, the log and the saving of state. They reach the relay through queues, and it never waits
//! for them.
//!
//! Calls go one way: `service` → `running` → `relay_thread` → `listener` → `connection` → `relay`. The HTTP
//! server, `state` and the signal handlers reach `relay` through a `handle`.

mod address;
mod config;
mod connection;
pub(crate) mod control;
mod error;
mod handle;
pub mod http;
mod listener;
mod log;
mod notice;
mod planners;
mod reference;
mod relay;
mod relay_thread;
mod route_state;
mod running;
mod service;
mod small_file;
mod state;
mod stream;
mod tls;

pub use address::Address;
pub use config::{Config, Overrides, Route};
pub use error::Error;
pub(crate) use log::steers_terminal;
pub use log::{LogFormat, describe, one_line, write_log};
pub use notice::Notice;
pub use reference::ReferenceFile;
pub use running::Daemon;
pub use service::serve;
pub use tls::{ControllerTls, SwitchTls, TlsFiles};
