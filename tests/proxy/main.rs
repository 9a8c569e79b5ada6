//! The proxy's behaviour, judged in virtual time against what the embedded data plane really does.

#[path = "../support/corpus.rs"]
mod corpus;
#[path = "../support/testbed.rs"]
mod testbed;

mod barriers;
mod bursts;
mod chaos;
mod checks;
mod corners;
mod evidence;
mod faults;
mod harm;
mod peers;
mod relay;
mod seeded;
mod topology;
