//! Embedded switches and an embedded controller, for the demo, the tests and the benchmarks.
//!
//! A [`Switch`] keeps the rules that it lists apart from the rules that it forwards by, so it can lie as real
//! ones do, and a test can see the truth. A [`Network`] joins switches and hosts. Neither has sockets or a
//! clock; time is a [`Duration`](std::time::Duration) since the start.

mod bridge;
mod controller;
mod habits;
mod loopback;
mod network;
mod profile;
mod switch;

pub use bridge::{Bridge, BridgePort};
pub use controller::{Controller, Received};
pub use habits::{Habits, Make, StaleBuffer};
pub use loopback::{LiveController, LiveNetwork};
pub use network::{End, Host, Link, Network, SwitchId, Written};
pub use profile::{Barriers, Profile, sample};
pub use switch::{Burden, Connection, Counts, Fault, Output, Switch, Visibility};
