//! The probe engine and `flowproof probes`, against brute force and against Open vSwitch.

#[path = "../support/corpus.rs"]
mod corpus;
#[path = "../support/one_bit.rs"]
mod one_bit;
#[path = "../support/ovs.rs"]
mod ovs;
#[path = "../support/site.rs"]
mod site;

mod cases;
mod command;
mod confirmed;
mod corners;
mod cover;
mod datapath;
mod exact;
mod live;
mod real;
mod sets;
mod small;

use std::collections::BTreeMap;

use flowproof::model::{Change, Header, Rule, RuleKey, Ruleset};
use flowproof::pipeline::{Overlay, Trace, trace};
use flowproof::probe::{Analysis, Verdict};

fn ruleset(text: &str) -> Ruleset {
    flowproof::formats::read("test", text.as_bytes()).unwrap().ruleset()
}

fn verdicts(analysis: &mut Analysis) -> BTreeMap<RuleKey, Verdict> {
    std::iter::from_fn(|| analysis.refresh()).map(|(rule, verdict)| (RuleKey::of(&rule), verdict)).collect()
}

/// A packet's way through a ruleset after some changes, with every port up.
fn follow(base: &Ruleset, changes: &[Change], header: &Header) -> Trace {
    trace(&Overlay { base, changes, live: &|_| Some(true) }, header)
}

fn hits(trace: &Trace, rule: &Rule) -> bool {
    trace.path.iter().any(|hit| hit.same_entry(rule))
}

/// Whether to run everything, and not the sample that keeps the suite quick.
fn thorough() -> bool {
    std::env::var_os("FLOWPROOF_THOROUGH").is_some()
}

/// The seeds for a property test.
fn seeds(quick: u64) -> std::ops::Range<u64> {
    0..if thorough() { 10 * quick } else { quick }
}
