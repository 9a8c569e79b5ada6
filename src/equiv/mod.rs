//! Whether two rulesets forward alike, and a ruleset as one table.
//!
//! The method is that of Sanger, Luckie and Nelson, "Identifying Equivalent SDN Forwarding Behaviour"
//! (SOSR 2019), without its product of tables:
//!
//! 1. `table` turns one table into a decision `diagram` from header bits to the instructions that run.
//! 2. `forwarding` joins the tables' diagrams into one, from incoming packets to `outcomes`.
//! 3. `compare` lays two of those over each other. Where the outcomes differ in form, `agreement` works out
//!    for which packets they differ in fact, and `sampler` picks one that can exist.
//! 4. `witness` runs that packet through [`pipeline::trace`](crate::pipeline::trace), and explains it.
//!
//! `paths` lists the ways through a pipeline. `flatten` makes one table of them, and `by_outcome` makes the
//! action-oriented form of Yang, Ng, Seah and Groves, "Equivalent Forwarding Set Evaluation in Software
//! Defined Networking".

mod agreement;
mod by_outcome;
mod changes;
mod compare;
mod describe;
mod diagram;
mod flatten;
mod forwarding;
mod listing;
mod numbering;
mod order;
mod outcomes;
mod paths;
mod sampler;
mod table;
mod verdict;
mod witness;

pub use by_outcome::{Class, Traffic, by_outcome};
pub use compare::compare;
pub use describe::{outcome_text, packet_text};
pub use flatten::{Unflattenable, flatten};
pub use listing::Listing;
pub use verdict::{Difference, Limits, Side, Undecided, Verdict};

/// The name of [`Undecided`] in release 0.1.
pub use verdict::Undecided as Doubt;
