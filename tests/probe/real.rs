//! The public rulesets: counts from other tools, and live coverage of production pipelines.

use std::collections::BTreeSet;

use flowproof::model::{Field, Header};
use flowproof::probe::{Analysis, NoProbe, Verdict};

use crate::live::{Trial, check_plan, engine, plans};
use crate::{corpus, site, thorough, verdicts};

#[test]
#[cfg_attr(not(corpus), ignore = "needs FLOWPROOF_CORPUS")]
fn counts_match_those_of_independent_prototypes() {
    let root = corpus::required();
    let expected = [
        ("stanford/yoza_flat", 2775, Some(2083), 1662),
        ("classbench/acl1_1k", 1276, Some(1276), 976),
        ("classbench/fw1_1k", 2693, Some(2689), 2495),
        ("classbench/ipc1_1k", 1289, Some(1289), 1101),
        ("classbench/acl1_10k", 13207, Some(13180), 10004),
        ("classbench/ipc1_10k", 12724, Some(12719), 11410),
        ("classbench/fw1_10k", 31632, None, 30044),
    ];
    for (name, rules, reachable, distinguishable) in expected.into_iter().take(if thorough() { 7 } else { 6 })
    {
        let verdicts =
            verdicts(&mut Analysis::new(corpus::document(&root.join(format!("{name}.flows"))).ruleset()));
        let count =
            |wanted: fn(&Verdict) -> bool| verdicts.values().filter(|verdict| wanted(verdict)).count();
        assert_eq!(verdicts.len(), rules, "{name}");
        assert_eq!(count(|verdict| verdict.status() == "distinguishable"), distinguishable, "{name}");
        assert_eq!(count(|verdict| verdict.status() == "unsupported"), 0, "{name}");
        assert!(reachable.is_none_or(|reachable| reachable == count(|v| v.probe().is_some())), "{name}");
    }
}

/// No search may give up. As a second opinion on each refusal, the packets found for other rules are bent to
/// match the refused one, and tried with each tag on each port.
#[test]
#[cfg_attr(not(corpus), ignore = "needs FLOWPROOF_CORPUS")]
fn production_pipelines_get_every_live_probe_that_exists() {
    let root = corpus::required();
    let mut rng = fastrand::Rng::with_seed(1);
    for path in corpus::files(&root.join("faucet"), "flows") {
        let (rules, name) = (corpus::document(&path).ruleset(), path.display().to_string());
        let site = site::trunks_linked(&rules);
        let (plans, offline) =
            (plans(&mut engine(&rules, &site)), verdicts(&mut Analysis::new(rules.clone())));
        let found = plans.values().filter_map(|plan| plan.probe.as_ref().ok());
        let pool: Vec<&Header> = found.chain(offline.values().filter_map(Verdict::probe)).collect();
        let (ports, mut tried) = (Vec::from_iter(site.ports.keys().copied()), BTreeSet::new());
        for (key, plan) in &plans {
            let rule = &key.0;
            check_plan(&rules, &site, rule, plan, &name);
            let Err(why) = &plan.probe else { continue };
            assert_ne!(*why, NoProbe::OutOfBudget, "{name}: {rule:?}");
            if offline[key].status() != "distinguishable" {
                continue;
            }
            assert!(
                matches!(why, NoProbe::Leak | NoProbe::Unseen | NoProbe::NoCarrier),
                "{name}: {rule:?}: {why}"
            );
            let trial = Trial::without(&rules, &site, rule);
            for _ in 0..if thorough() { 5000 } else { 100 } {
                let mut header =
                    pool[rng.usize(..pool.len())].clone().arriving_on(ports[rng.usize(..ports.len())]);
                site.tags[rng.usize(..site.tags.len())].impose(&mut header);
                rule.matches.impose(&mut header);
                if rng.bool() {
                    header.set(Field::VlanVid, 0);
                }
                header.normalise();
                assert_eq!(trial.proves(&header), None, "{name}: {rule:?}: {why}, but {header:?}");
                tried.extend(trial.send(&header).is_some().then_some(key));
            }
        }
        assert!(!tried.is_empty(), "{name}");
    }
}
