//! How many faults of one bit are named: `cargo bench --bench one_bit [-- FAULTS [RULESET [SEED]]]`, with `FLOWPROOF_CORPUS` set.
//!
//! Time is virtual. The main sweep is slowed, so that the run spends its time on the covering probes. The faults are listed
//! in `target/tmp/one-bit-faults.tsv`, from which `integration/bench/bench_one_bit.py` replays some on Open vSwitch.

#[path = "../tests/support/corpus.rs"]
mod corpus;
#[path = "../tests/support/one_bit.rs"]
mod one_bit;
#[path = "../tests/support/site.rs"]
mod site;
#[path = "../tests/support/testbed.rs"]
mod testbed;

use std::fs::File;
use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use flowproof::formats::ofctl::rule_text;
use flowproof::model::{Change, PortNo, Rule, Ruleset};
use flowproof::probe::{Engine, Site};
use flowproof::proxy::{Event, Settings};
use flowproof::sim::{Network, Profile};
use one_bit::{KINDS, Planted};
use testbed::{Testbed, secs};

/// Each with how many faults are planted at once, in rules that do not overlap, and how long they are waited for.
const RULESETS: [(&str, usize, Duration); 4] = [
    ("classbench/acl1_1k", 10, secs(400)),
    ("stanford/yoza_flat", 10, secs(600)),
    ("faucet/at-x210-4", 1, secs(200)),
    ("faucet/ovs-redcables", 1, secs(300)),
];

/// A flat table has a neighbour on every port, and a Faucet switch on its trunks.
fn surroundings(name: &str, rules: &Ruleset) -> Site {
    let trunks = site::trunks_linked(rules);
    let ports: Vec<PortNo> = trunks.ports.keys().copied().collect();
    if name.starts_with("faucet") { trunks } else { site::site(ports.clone(), &ports) }
}

fn started(rules: &Ruleset, site: &Site) -> Testbed {
    let mut network = Network::new(1);
    let hub = network.add_switch(Profile::honest());
    for (&number, port) in &site.ports {
        if port.catch {
            let spoke = network.add_switch(Profile::honest());
            network.add_link((hub, number), (spoke, PortNo(1)));
        } else {
            network.add_host((hub, number));
        }
    }
    let mut settings = Settings::default();
    (settings.probes.rate, settings.probes.min_sweep) = (5000, secs(10));
    let mut bed = Testbed::new(1, network, Some(settings)).started();
    bed.install(hub, rules.sorted().into_iter().map(Arc::as_ref));
    bed.run(secs(25));
    assert!(bed.faults().is_empty(), "false alarm:\n{}", bed.log());
    bed
}

#[derive(Default)]
struct Tally {
    hidden: usize,
    planted: usize,
    wrong: usize,
    times: Vec<Duration>,
}

/// Plants some faults that a probe could show, in rules that are apart.
fn plant(bed: &mut Testbed, engine: &Engine, count: usize, rng: &mut Rng, tally: &mut Tally) -> Vec<Planted> {
    let (rules, mut planted) = (engine.rules().sorted(), Vec::<Planted>::new());
    while planted.len() < count {
        let kind = KINDS[(tally.planted + planted.len()) % KINDS.len()];
        let Some(fault) = Planted::random(rules[rng.usize(..rules.len())], kind, rng) else { continue };
        let meets = |other: &Planted| {
            let (ours, theirs) =
                ([&fault.matches, &fault.rule.matches], [&other.matches, &other.rule.matches]);
            ours.iter().any(|a| theirs.iter().any(|b| a.overlaps(b)))
        };
        if !fault.can_be_shown(engine) {
            tally.hidden += 1;
        } else if !planted.iter().any(meets) && bed.switch(0).corrupt(&fault.rule, fault.matches.clone()) {
            planted.push(fault);
        }
    }
    tally.planted += count;
    planted
}

fn judge(bed: &mut Testbed, planted: &[Planted], patience: Duration, tally: &mut Tally) {
    let start = bed.now();
    let named_at = |bed: &Testbed, fault: &Planted| {
        let names_it = |event: &Event| matches!(event, Event::Fault(it) if it.rule.same_entry(&fault.rule));
        bed.events.iter().find(|(_, event)| names_it(event)).map(|&(when, _)| when - start)
    };
    while bed.now() < start + patience && !planted.iter().all(|fault| named_at(bed, fault).is_some()) {
        bed.run(secs(1));
    }
    // A second alarm has its chance.
    bed.run(secs(12));
    let named: Vec<Duration> = planted.iter().filter_map(|fault| named_at(bed, fault)).collect();
    let wrong = bed.faults().len() - named.len();
    if wrong > 0 || named.len() < planted.len() {
        for Planted { rule, kind, field, bit, .. } in
            planted.iter().filter(|it| wrong > 0 || named_at(bed, it).is_none())
        {
            eprintln!("  planted {kind:?} at {field} bit {bit} of {}", rule_text(rule));
        }
        eprint!("{}", if wrong > 0 { bed.log() } else { String::new() });
    }
    tally.wrong += wrong;
    tally.times.extend(named);
    bed.switch(0).heal();
    let is_cleared = |event: &Event| matches!(event, Event::FaultCleared(_));
    assert!(
        bed.run_until(secs(60), |bed| bed.count(is_cleared) >= bed.faults().len()),
        "still open:\n{}",
        bed.log()
    );
    bed.run(secs(2));
    bed.events.clear();
}

fn main() {
    let Some(root) = corpus::root() else { return };
    let words: Vec<String> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    let faults: usize = words.first().map_or(150, |count| count.parse().expect("a number of faults"));
    let seed: u64 = words.get(2).map_or(1, |seed| seed.parse().expect("a seed"));
    let mut list = File::create(concat!(env!("CARGO_TARGET_TMPDIR"), "/one-bit-faults.tsv")).unwrap();
    for (name, at_once, patience) in
        RULESETS.into_iter().filter(|it| words.get(1).is_none_or(|word| it.0.contains(word)))
    {
        let permanent =
            |rule: &Arc<Rule>| Arc::new(Rule { idle_timeout: 0, hard_timeout: 0, ..Rule::clone(rule) });
        let rules: Ruleset =
            corpus::document(&root.join(format!("{name}.flows"))).ruleset().rules().map(permanent).collect();
        let site = surroundings(name, &rules);
        let (mut bed, mut engine) = (started(&rules, &site), Engine::live(site));
        rules.rules().for_each(|rule| engine.apply(&Change::added(Arc::clone(rule))));
        let (mut rng, mut tally) = (Rng::with_seed(seed), Tally::default());
        while tally.planted < faults {
            let planted = plant(&mut bed, &engine, at_once, &mut rng, &mut tally);
            for fault in &planted {
                let [sound, corrupt] = [&*fault.rule, &fault.corrupt()].map(rule_text);
                writeln!(list, "{name}\t{}\t{sound}\t{corrupt}", tally.planted / at_once).unwrap();
            }
            judge(&mut bed, &planted, patience, &mut tally);
        }
        let Tally { hidden, planted, wrong, mut times } = tally;
        times.sort();
        let at =
            |share: usize| times.get((times.len().max(1) - 1) * share / 100).copied().unwrap_or_default();
        println!(
            "{name}: {} of {planted} named, {wrong} other alarms; median {:.1?}, longest {:.1?}; {hidden} more that no probe shows",
            times.len(),
            at(50),
            at(100)
        );
    }
}
