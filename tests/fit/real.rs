//! The paper's rulesets and patterns, and Open vSwitch as the judge.

use std::collections::BTreeSet;

use flowproof::equiv::{Limits, flatten};
use flowproof::model::{PortNo, Ruleset};

use crate::judge::{CAMPUS, SWITCH, fitted, packets, pattern, rules};
use crate::ovs::{Ovs, ports_of};
use crate::{corpus, random};

/// Open vSwitch does the same with sampled packets under both rulesets. Returns how many outcomes it showed.
fn forwards_alike(ovs: &mut Ovs, before: &Ruleset, after: &Ruleset, count: usize) -> usize {
    let packets = packets([before, after], count);
    let [before, after] = [before, after].map(|ruleset| {
        ovs.load_ruleset(ruleset);
        packets.iter().map(|(header, frame)| ovs.trace(header.in_port(), frame)).collect::<Vec<_>>()
    });
    for ((packet, _), (before, after)) in packets.iter().zip(before.iter().zip(&after)) {
        assert_eq!(before, after, "{packet:?}");
    }
    before
        .iter()
        .map(|copies| copies.iter().map(|(port, _)| *port).collect::<Vec<_>>())
        .collect::<BTreeSet<_>>()
        .len()
}

/// Each of the paper's cases: its name, its ruleset, the fit, and the most rules that the fit may have.
fn the_papers_fits() -> [(&'static str, Ruleset, Ruleset, usize); 4] {
    let root = corpus::required();
    let path = |name: &str| root.join(format!("fitting/evaluation_{name}"));
    [
        ("ofdpa_forwarding", false, "contrast", 25),
        ("contrast_forwarding", false, "ofdpa", 20),
        ("ofdpa_gen_50", false, "ofdpa", 114),
        // As it stands it fits already, so its flat form is what puts the search to the test.
        ("ofdpa_gen_50", true, "ofdpa", 114),
    ]
    .map(|(flows, flat, pipeline, most)| {
        let input = corpus::document(&path(&format!("{flows}.flows"))).ruleset();
        let pattern =
            pattern(&std::fs::read_to_string(path(&format!("{pipeline}_forwarding.json"))).unwrap());
        let fit = fitted(
            &if flat { flatten(&input, &Limits::default()).unwrap() } else { input.clone() },
            &pattern,
        );
        (flows, input, fit, most)
    })
}

#[test]
#[cfg_attr(not(corpus), ignore = "needs FLOWPROOF_CORPUS")]
fn the_papers_rulesets_fit_within_their_sizes() {
    for (flows, _, fit, most) in the_papers_fits() {
        assert!(fit.len() <= most, "{flows}: {} rules", fit.len());
    }
}

#[test]
#[cfg_attr(not(all(corpus, ovs)), ignore = "needs FLOWPROOF_CORPUS and FLOWPROOF_OVS=1")]
fn open_vswitch_forwards_the_papers_fits_alike() {
    for (flows, input, fit, _) in the_papers_fits() {
        let ports: BTreeSet<_> = ports_of(&input).into_iter().chain((1..=5).map(PortNo)).collect();
        let mut ovs = Ovs::start(ports);
        assert!(forwards_alike(&mut ovs, &input, &fit, 300) >= 8, "{flows}");
    }
}

/// A Faucet switch's ruleset, and its fit to a switching chip.
fn the_faucet_fit() -> (Ruleset, Ruleset) {
    let input = corpus::document(&corpus::required().join("faucet/cisco-3850.flows")).ruleset();
    let fit = fitted(&input, &pattern(SWITCH));
    (input, fit)
}

#[test]
#[cfg_attr(not(corpus), ignore = "needs FLOWPROOF_CORPUS")]
fn a_faucet_switch_fits_a_switching_chip() {
    let (_, fit) = the_faucet_fit();
    assert!(fit.len() <= 60, "{} rules", fit.len());
}

#[test]
#[cfg_attr(not(all(corpus, ovs)), ignore = "needs FLOWPROOF_CORPUS and FLOWPROOF_OVS=1")]
fn open_vswitch_forwards_the_faucet_fit_alike() {
    let (input, fit) = the_faucet_fit();
    let mut ovs = Ovs::start(ports_of(&input));
    assert!(forwards_alike(&mut ovs, &input, &fit, 600) >= 8);
}

#[test]
#[cfg_attr(not(corpus), ignore = "needs FLOWPROOF_CORPUS")]
fn faucet_rulesets_compress() {
    let root = corpus::required();
    for (name, most) in [("at-x510-1", 94), ("ovs-redcables", 902)] {
        let flat = flatten(&corpus::document(&root.join(format!("faucet/{name}.flows"))), &Limits::default())
            .unwrap();
        let classes =
            flowproof::fit::compress(&flat.sorted().into_iter().cloned().collect::<Vec<_>>()).unwrap();
        println!("{name}: {} to {}", flat.len(), classes.len());
        assert_eq!(classes.iter().map(|class| class.members.len()).sum::<usize>(), flat.len());
        assert!(classes.len() <= most, "{name}: {}", classes.len());
    }
}

#[test]
#[cfg_attr(not(ovs), ignore = "needs FLOWPROOF_OVS=1")]
fn open_vswitch_forwards_our_own_fits_alike() {
    let mut ovs = Ovs::start((1..=5).map(PortNo));
    let campus = rules(CAMPUS);
    assert!(forwards_alike(&mut ovs, &campus, &fitted(&campus, &pattern(SWITCH)), 600) >= 8);
    for seed in 0..8 {
        let (flat, _, text) = random::problem(seed);
        forwards_alike(&mut ovs, &flat, &fitted(&flat, &pattern(&text)), 60);
    }
}
