//! What a ruleset does, to one packet and to a set of packets. This is the only copy of these semantics.
//!
//! The evaluator never holds a packet. It holds a [`Rewrite`], which says what each field has become in
//! terms of the packet that came in, and it asks an [`Oracle`] whenever an action depends on that packet.
//!
//! - For one packet, the oracle is the packet: see [`run`] and [`trace`].
//! - For a set, [`branches`] explores every answer, and [`Rewrite::pull_back`] turns a later table's match
//!   into a condition on the packet that came in. [`State::step`] is the unit of work for both.
//!
//! Where the specification and Open vSwitch disagree about the first values in a pushed header, the model
//! follows Open vSwitch: a new VLAN tag is zero, and a first MPLS label takes its class from the DSCP.
//! [`trace_cautiously`] is for packets that a real switch will handle, and leaves other such corners unknown.

mod disputed;
pub(crate) mod domain;
mod edit;
mod oracle;
mod outcome;
mod rewrite;
mod run;
mod state;
mod tables;

pub(crate) use disputed::misread;
pub use disputed::trace_cautiously;
pub use domain::impossible;
pub use oracle::{Condition, Oracle, branches};
/// The name of [`forms`] in release 0.1.
pub use outcome::forms as alternatives;
pub use outcome::{Effect, Emit, Unmodelled, concrete, forms};
pub use rewrite::{Rewrite, Value};
pub(crate) use run::steps;
pub use run::{Step, Trace, apply_actions, run, trace};
pub use state::State;
pub use tables::{Overlay, Tables};
