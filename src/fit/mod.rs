//! Fits a ruleset to a fixed-function pipeline, and proves the result.
//!
//! The method is that of Sanger, Luckie and Nelson, "Towards Transforming OpenFlow Rulesets to Fit Fixed-Function
//! Pipelines" (SOSR 2020), with its constraints stated per packet in place of per rule:
//!
//! 1. The input becomes one table with no unreachable rules (`source`), and a few rules are picked to stand for
//!    the rest (`compress`).
//! 2. For a `sample` packet, `propose` adds to the `pool` the placements that could carry it through the pipeline.
//!    Their matches come from `project`, and their instructions and groups from `instruct`, `send` and `edits`.
//! 3. `routes` finds where each placement takes each sample, and `select` has a SAT solver choose few placements
//!    that get all the samples right. `order` gives them priorities.
//! 4. `search` tries the candidate on `examples`, and then asks for a `proof`. Each packet that comes out wrong
//!    becomes a sample.
//! 5. The compressed table's fit is expanded: the whole table is fitted with rules of the same `shape`.
//! 6. `prune` removes what is not needed, and `accept` checks each rule against the pattern.

mod accept;
mod check;
mod compress;
mod edits;
mod examples;
mod explain;
mod instruct;
mod order;
mod pool;
mod project;
mod proof;
mod propose;
mod prune;
mod routes;
mod sample;
mod search;
mod select;
mod send;
mod shape;
mod source;
mod whole;

use std::sync::Arc;
use std::time::{Duration, Instant};

pub use check::{Checker, Standing};
pub use compress::{Class, compress};
pub use whole::fit;

use crate::equiv::{Limits, Undecided, Unflattenable};
use crate::model::{Rule, Ruleset};

#[derive(Clone, Copy)]
pub struct Options<'a> {
    /// A proof that has begun is not interrupted; `limits` bounds it.
    pub time_limit: Duration,
    pub limits: Limits,
    /// Told the stage, and how many of how many test packets the latest candidate gets right.
    pub progress: &'a (dyn Fn(Stage, usize, usize) + Sync),
}

impl Default for Options<'_> {
    fn default() -> Self {
        Options { time_limit: Duration::from_secs(60), limits: Limits::default(), progress: &|_, _, _| {} }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    Flattening,
    Compressed,
    Whole,
    Pruning,
}

/// A ruleset that the pattern accepts, proved equivalent to the input.
#[derive(Clone, Debug)]
pub struct Fit {
    /// It includes the built-in rules.
    pub ruleset: Ruleset,
    /// False if it is right only on a switch that drops the action set on a table miss, as OpenFlow says to.
    pub portable: bool,
}

#[derive(Clone, Debug)]
pub enum NoFit {
    /// The input has no form as one table, or what it does is not known.
    Unflattenable(Unflattenable),
    Stopped {
        ending: Ending,
        obstacles: Vec<Obstacle>,
    },
}

#[derive(Clone, Debug)]
pub enum Ending {
    /// No choice among all the placements that the search makes is right.
    Exhausted,
    TimedOut,
    /// There are more placements than memory is allowed for.
    TooLarge,
    /// A candidate could be neither proved nor refuted.
    Unproved(Undecided),
}

/// Rules of the input that found no place.
#[derive(Clone, Debug)]
pub struct Obstacle {
    pub rules: Vec<Arc<Rule>>,
    pub cause: String,
    /// Packets, each with the outcome that it should have.
    pub examples: Vec<String>,
}

struct TimedOut;

#[derive(Clone)]
struct Clock<'a> {
    deadline: Instant,
    progress: &'a dyn Fn(Stage, usize, usize),
}

impl Clock<'_> {
    fn check(&self) -> Result<(), TimedOut> {
        if Instant::now() < self.deadline { Ok(()) } else { Err(TimedOut) }
    }

    fn report(&self, stage: Stage, done: usize, total: usize) {
        (self.progress)(stage, done, total);
    }

    /// A clock for a step that may take one part in `parts` of the time that is left.
    fn share(&self, parts: u32) -> Self {
        let now = Instant::now();
        Clock { deadline: now + self.deadline.saturating_duration_since(now) / parts, ..*self }
    }
}
