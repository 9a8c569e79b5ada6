//! Probes, and their upkeep as rules change.
//!
//! A probe is a packet that the present ruleset and an *alternative* treat differently. The alternative is
//! usually the same ruleset without one rule, the *subject*. These two rulesets are the *sides* of a search.
//!
//! [`Analysis`] finds probes for a ruleset alone. [`Engine`] finds them for a switch in a live network, where a
//! probe also needs a tag, a way in, and a neighbour to see it: the switch's [`Surroundings`] say which there
//! are. Both are thin layers over the same parts:
//!
//! | Part | Its job |
//! |---|---|
//! | `cover` | Draws packets that test the whole of a rule, and its edges. |
//! | `sets` | Keeps each rule's probe set, and what reaches each table, as BDDs. |
//! | `finder`, `review`, `likeness` | Find a live rule's packets, and see whether a change can better them. |
//! | `context`, `side` | Hold the two sides, and start searches on them. |
//! | `search` | Walks a packet through the pipeline on both sides, and backtracks. |
//! | `region` | The packets that take one way, held as the rules that they hit. |
//! | `solver`, `sample` | Find one packet in a region, or prove that there is none. |
//! | `preference` | Says which of the packets that can exist make good probes. |
//! | `judge` | Says whether two outcomes make a probe. |
//! | `upkeep`, `dependencies` | Say which answers an update may have touched. |

mod context;
mod cover;
mod dependencies;
mod finder;
mod judge;
mod layout;
mod likeness;
mod live;
mod offline;
mod preference;
mod reason;
mod region;
mod released;
mod review;
mod sample;
mod search;
mod sets;
mod side;
mod solver;
mod surroundings;
mod upkeep;

pub(crate) use context::cut_short;
pub use context::swap;
pub(crate) use cover::variety;
pub use cover::{Aims, Bit, Case, Cover, Covered, Facet, Order, Stage};
pub use finder::{Plan, Query};
pub use live::Engine;
pub use offline::{Analysis, Relation, Verdict};
pub use reason::NoProbe;
pub use released::{Question, Site};
pub use sets::{Caps, ProbeSet};
pub use surroundings::{Entry, Leak, Port, Proof, Sighting, Surroundings, View, is_inert};
