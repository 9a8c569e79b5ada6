//! Probe sets against brute force, and kept sets against fresh ones.

use std::sync::Arc;

use flowproof::model::{Change, Field, Header, PortNo, Rule, Ruleset};
use flowproof::pipeline::{Effect, Overlay, Trace, forms, trace};
use flowproof::probe::{Analysis, Caps, Engine, ProbeSet};

use crate::live::{Trial, engine, random_site, tagged_packets};
use crate::small::{Generator, packets};
use crate::{hits, seeds};

/// The small space of packets, with the TTLs and the single tag that sets take packets to have.
fn everyday_packets() -> Vec<Header> {
    let mut packets = packets();
    packets.retain(|header| header.get(Field::Vlan2Vid) == 0);
    for header in &mut packets {
        for ttl in [Field::IpTtl, Field::MplsTtl] {
            header.set(ttl, if header.has(ttl) { 64 } else { 0 });
        }
    }
    packets
}

/// The definition: the packet hits the rule, and has another outcome without it, whichever buckets are picked.
fn is_probe(rules: &Ruleset, rule: &Arc<Rule>, present: &Trace, header: &Header) -> bool {
    let changes = [Change::removed(Arc::clone(rule))];
    let differ =
        |ours: &[Effect<Header>], theirs: &[Effect<Header>]| match (forms(ours, 256), forms(theirs, 256)) {
            (Ok(ours), Ok(theirs)) => !ours.iter().any(|form| theirs.contains(form)),
            _ => false,
        };
    let without =
        || trace(&Overlay { base: rules, changes: &changes, live: &|_| Some(true) }, header).outcome;
    hits(present, rule) && differ(&present.outcome, &without())
}

fn members<'a>(set: &ProbeSet, packets: &'a [Header]) -> Vec<&'a Header> {
    packets.iter().filter(|header| set.contains(header)).collect()
}

fn live_set(engine: &mut Engine, rule: &Arc<Rule>) -> ProbeSet {
    std::iter::repeat_with(|| engine.probe_set(rule)).flatten().next().unwrap()
}

/// Checks every rule's set. Returns how many are whole and have members, and how many are only subsets.
fn check_against_brute_force(seed: u64, caps: Caps, packets: &[Header]) -> (usize, usize) {
    let rules = Generator::new(seed).ruleset();
    let mut analysis = Analysis::new(rules.clone());
    analysis.set_caps(caps);
    let traces: Vec<Trace> = packets.iter().map(|header| crate::follow(&rules, &[], header)).collect();
    let (mut whole, mut partial) = (0, 0);
    for rule in rules.rules() {
        let set = analysis.probe_set(rule);
        for (header, present) in packets.iter().zip(&traces) {
            let (has, should) = (set.contains(header), is_probe(&rules, rule, present, header));
            assert!(
                has == should || should && !set.is_whole(),
                "seed {seed}: {rule:?}: {header:?} is in: {has}"
            );
        }
        whole += usize::from(set.is_whole() && !members(&set, packets).is_empty());
        partial += usize::from(!set.is_whole());
    }
    (whole, partial)
}

#[test]
fn a_set_is_just_the_packets_that_show_its_rules_loss() {
    let packets = everyday_packets();
    let counts: Vec<_> =
        seeds(60).map(|seed| check_against_brute_force(seed, Caps::OFFLINE, &packets)).collect();
    let (whole, partial) = counts.iter().fold((0, 0), |sum, it| (sum.0 + it.0, sum.1 + it.1));
    assert!(whole > 200 && partial < whole / 20, "{whole} whole, {partial} partial");
}

#[test]
fn past_a_cap_a_set_is_a_subset_and_says_so() {
    let packets = everyday_packets();
    let tight = [
        Caps { nodes: 60, ..Caps::OFFLINE },
        Caps { work: 2000, ..Caps::OFFLINE },
        Caps { room: 100, ..Caps::OFFLINE },
    ];
    for caps in tight {
        let partial: usize = seeds(10).map(|seed| check_against_brute_force(seed, caps, &packets).1).sum();
        assert!(partial > 5, "{caps:?}: {partial}");
    }
}

#[test]
fn kept_sets_equal_fresh_ones_after_any_updates() {
    let (packets, mut compared) = (everyday_packets(), 0);
    for seed in seeds(30) {
        let mut generator = Generator::new(seed);
        generator.ties = seed % 4 == 0;
        let (mut kept, mut down) = (Analysis::new(generator.ruleset()), [false; 4]);
        for step in 0..10 {
            for _ in 0..generator.rng.u8(..4) {
                kept.apply(&generator.change(kept.rules()));
            }
            let port = generator.rng.usize(1..=3);
            down[port] ^= generator.rng.u8(..4) == 0;
            kept.set_port(PortNo(port as u32), !down[port]);
            let mut fresh = Analysis::new(kept.rules().clone());
            (1..=3).for_each(|port| fresh.set_port(PortNo(port), !down[port as usize]));
            // Some sets are left for several steps, so that they have several differences to catch up with.
            for rule in kept.rules().clone().rules().filter(|_| generator.rng.bool()) {
                let (ours, theirs) = (kept.probe_set(rule), fresh.probe_set(rule));
                if ours.is_whole() && theirs.is_whole() {
                    assert!(
                        members(&ours, &packets) == members(&theirs, &packets),
                        "seed {seed}, step {step}: {rule:?}"
                    );
                    compared += 1;
                }
            }
        }
    }
    assert!(compared > 1500, "{compared}");
}

#[test]
fn a_live_set_has_every_probe_that_may_be_sent_and_follows_changes_made_while_it_is_built() {
    let (packets, mut probes) = (tagged_packets(), 0);
    let packets: Vec<Header> = packets.into_iter().filter(|header| !header.has(Field::MplsTtl)).collect();
    for seed in seeds(20) {
        let mut generator = Generator::new(seed);
        let mut site = random_site(&mut generator.rng);
        let mut kept = engine(&generator.ruleset(), &site);
        for step in 0..6 {
            // So little work is allowed that the reach sets are left half done.
            kept.set_caps(Caps { work: 3000, ..Caps::LIVE });
            generator.pick(kept.rules()).into_iter().for_each(|rule| _ = kept.probe_set(&rule));
            kept.apply(&generator.change(kept.rules()));
            if step % 2 == 0 {
                site = flowproof::probe::Site { leak: site.leak, ..random_site(&mut generator.rng) };
                kept.set_surroundings(site.clone());
            }
            kept.set_caps(Caps::LIVE);
            let (rules, mut fresh) = (kept.rules().clone(), engine(kept.rules(), &site));
            for rule in rules.rules() {
                let (ours, theirs) = (live_set(&mut kept, rule), live_set(&mut fresh, rule));
                if ours.is_whole() && theirs.is_whole() {
                    assert!(
                        members(&ours, &packets) == members(&theirs, &packets),
                        "seed {seed}, step {step}: {rule:?}"
                    );
                }
                let trial = Trial::without(&rules, &site, rule);
                for probe in packets.iter().step_by(7).filter(|it| step == 5 && trial.proves(it).is_some()) {
                    assert!(ours.contains(probe) || !ours.is_whole(), "seed {seed}: {rule:?}: {probe:?}");
                    probes += 1;
                }
            }
        }
    }
    assert!(probes > 100, "{probes}");
}
