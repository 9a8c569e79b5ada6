//! How long one fault takes to be named, and the probes spent on the way: `cargo bench --bench detection`.
//!
//! Time is virtual, so the figures show the effect of the probe rate and do not depend on the machine.
//! The baseline is the same proxy in observe-only mode, which can only read tables back.

#[path = "../tests/support/corpus.rs"]
mod corpus;
#[path = "../tests/support/testbed.rs"]
mod testbed;

use flowproof::model::{PortNo, Rule};
use flowproof::proxy::{Event, Evidence, Settings};
use flowproof::sim::{Fault, Network, Profile, Visibility};
use testbed::{Testbed, ms, routes, secs};

/// Where a loss falls in a short sweep decides most of its time, so a small ruleset gets five times as many.
const TRIALS: usize = 21;

/// Switch 0 holds the rules, and has a neighbour on each of ports 1 to 4.
fn star(rules: &[Rule], settings: Settings) -> Testbed {
    let mut network = Network::new(1);
    let hub = network.add_switch(Profile::honest());
    for port in 1..=4 {
        let spoke = network.add_switch(Profile::honest());
        network.add_link((hub, PortNo(port)), (spoke, PortNo(1)));
    }
    let mut bed = Testbed::new(1, network, Some(settings)).started();
    bed.install(hub, rules);
    bed.run(secs(30));
    bed
}

/// Loses one rule at a time, and prints how the alerts came.
fn measure(name: &str, bed: &mut Testbed, victims: &[Rule], visibility: Visibility) {
    let mut rng = fastrand::Rng::with_seed(1);
    let (mut times, mut probes, before) = (Vec::new(), Vec::new(), bed.faults().len());
    let trials = if victims.len() <= 1000 { 5 * TRIALS } else { TRIALS };
    for _ in 0..trials {
        let victim = &victims[rng.usize(..victims.len())];
        bed.run(ms(rng.u64(..2000)));
        let (start, sent) = (bed.now(), bed.status(0).counters.probes_sent);
        bed.events.retain(|(_, event)| matches!(event, Event::Fault(_)));
        let seen = bed.events.len();
        bed.inject(0, Fault::Lose(victim.clone()), visibility);
        let names_it =
            |(_, event): &(_, Event)| matches!(event, Event::Fault(fault) if fault.rule.same_entry(victim));
        if bed.run_until(secs(90), |bed| bed.events[seen..].iter().any(names_it)) {
            times.push(bed.now() - start);
            probes.push(bed.status(0).counters.probes_sent - sent);
        }
        bed.install(0, [victim]);
    }
    times.sort();
    probes.sort();
    let (found, wrong) = (times.len(), bed.faults().len() - before - times.len());
    print!("{name:<44} {:>8} {found:>3}/{trials} {wrong:>6}", format!("{visibility:?}"));
    match times.last() {
        Some(longest) => println!(
            "{:>9.2}{:>9.2}{:>8}",
            times[found / 2].as_secs_f64(),
            longest.as_secs_f64(),
            probes[found / 2]
        ),
        None => println!(),
    }
}

fn main() {
    let mut rulesets = vec![
        ("1,000 routes".to_owned(), routes(0..1000, 2)),
        ("10,000 routes".to_owned(), routes(0..10_000, 2)),
    ];
    for name in corpus::root().iter().flat_map(|root| ["acl1_1k", "acl1_10k"].map(|name| (root, name))) {
        let document = corpus::document(&name.0.join(format!("classbench/{}.flows", name.1)));
        rulesets
            .push((name.1.to_owned(), document.rules.iter().map(|entry| Rule::clone(&entry.rule)).collect()));
    }
    println!(
        "{:<44} {:>8} {:>6} {:>6}{:>9}{:>9}{:>8}",
        "", "fault", "found", "wrong", "median s", "worst s", "probes"
    );
    for (name, rules) in &rulesets {
        let mut victims = Vec::new();
        for rate in [500, 5000] {
            let mut settings = Settings::default();
            settings.probes.rate = rate;
            let mut bed = star(rules, settings);
            let probed = bed.rules(0).into_iter().filter(|status| status.evidence >= Evidence::Pipeline);
            victims = probed.map(|status| Rule::clone(&status.rule)).collect();
            let name = format!("{name} ({} probed), {rate}/s", victims.len());
            for visibility in
                [Visibility::Hidden, Visibility::Listed].into_iter().take(if rate == 500 { 2 } else { 1 })
            {
                measure(&name, &mut bed, &victims, visibility);
            }
        }
        let mut bed = star(rules, Settings { observe_only: true, ..Settings::default() });
        for visibility in [Visibility::Hidden, Visibility::Listed] {
            measure(&format!("{name}, read-back only"), &mut bed, &victims, visibility);
        }
    }
}
