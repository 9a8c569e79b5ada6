//! The proxy's behaviour, judged in virtual time against what the embedded data plane really does.

#[path = "../support/corpus.rs"]
mod corpus;
#[path = "../support/counters.rs"]
mod counters;
#[path = "../support/testbed.rs"]
mod testbed;

mod barriers;
mod bundles;
mod bursts;
mod cache;
mod chaos;
mod checks;
mod concerns;
mod cookies;
mod corners;
mod evidence;
mod faults;
mod first_table;
mod habits;
mod harm;
mod links;
mod listings;
mod meters;
mod nicira;
mod ordering;
mod partial;
mod peers;
mod reconnects;
mod relay;
mod room;
mod seeded;
mod statistics;
mod topology;
mod traffic;
mod variety;
