//! The demo, and the embedded switch that it and the proxy's tests rest on.

#[path = "../support/counters.rs"]
mod counters;
#[path = "../support/process.rs"]
mod process;
#[path = "../support/testbed.rs"]
mod testbed;

mod abilities;
mod demo;
mod links;
mod switch;
