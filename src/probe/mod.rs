//! Probes, and their upkeep as rules change.
//!
//! A probe is a packet that two states of a switch treat differently, such as with a rule and without it.
//! [`Analysis`] finds them for a ruleset alone, and [`Engine`] for a switch in a live network, where a probe
//! also needs a tag, a way in, and a neighbour to see it. Both are thin layers over the same parts:
//!
//! | Part | Its job |
//! |---|---|
//! | `search` | Walks both states through the pipeline, and backtracks. |
//! | `region` | The packets that take one way, held as the rules that they hit. |
//! | `solver` | Finds one header in a region, or proves that there is none. |
//! | `judge` | Says whether two outcomes make a probe. |
//! | `upkeep`, `footprint` | Say which answers an update may have touched. |

mod footprint;
mod inquiry;
mod judge;
mod layout;
mod live;
mod offline;
mod preference;
mod reason;
mod region;
mod released;
mod sample;
mod search;
mod solver;
mod surroundings;
mod upkeep;
mod world;

pub use inquiry::swap;
pub use live::{Engine, Plan, Query};
pub use offline::{Analysis, Relation, Verdict};
pub use reason::NoProbe;
pub use released::{Question, Site};
pub use surroundings::{Entry, Leak, Port, Proof, Sighting, Surroundings, View, is_inert};
