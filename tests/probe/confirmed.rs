//! Open vSwitch confirms the probes: each does as predicted, and does otherwise without its rule.

use std::collections::BTreeSet;
use std::sync::Arc;

use flowproof::formats::ofctl::parse_rule;
use flowproof::model::{Change, GroupKind, PortNo, Rule, RuleKey, Ruleset};
use flowproof::packet;
use flowproof::probe::{Analysis, Verdict};

use crate::ovs::{Ovs, ports_of};
use crate::small::Generator;
use crate::{corpus, follow, ruleset, seeds, thorough, verdicts};

/// Checks the verdicts on a ruleset that the switch holds, and counts the probes that tell a difference.
fn confirm(ovs: &mut Ovs, rules: &Ruleset, verdicts: &[(RuleKey, Verdict)], context: &str) -> usize {
    let selects = rules.groups().any(|group| group.kind == GroupKind::Select);
    let observe = |ovs: &mut Ovs, rule: &Arc<Rule>, verdict: &Verdict, changes: &[Change]| {
        let Some(probe) = verdict.probe() else { return BTreeSet::new() };
        let frame = packet::build(probe, b"").unwrap();
        let expected = ovs.expected(probe.in_port(), &follow(rules, changes, probe).outcome);
        let hashes = 1..=if selects { 4 } else { 1 };
        let seen: BTreeSet<_> =
            hashes.map(|hash| ovs.trace_with_hash(probe.in_port(), &frame, hash)).collect();
        let text = ovs.trace_text(probe.in_port(), &frame, 1);
        // Without such a rule the packet misses its table, and Open vSwitch then runs the action set.
        let departs =
            !changes.is_empty() && matches!(verdict, Verdict::Distinguishable { disputed: true, .. });
        assert!(
            departs || seen.iter().all(|copies| expected.contains(copies)),
            "{context}: {rule:?}\n{expected:?}\n{text}"
        );
        let hit = |line: &str| {
            line.trim_start().starts_with(&format!("{}. ", rule.table))
                && line.split("priority ").nth(1).and_then(|rest| rest.split(',').next())
                    == Some(&rule.priority.to_string())
        };
        assert!(!changes.is_empty() || text.lines().any(hit), "{context}: {rule:?} was not hit\n{text}");
        seen
    };
    // These come first, while the switch still holds its own reading of every rule.
    let present: Vec<_> =
        verdicts.iter().map(|(rule, verdict)| observe(ovs, &rule.0, verdict, &[])).collect();
    let mut confirmed = 0;
    for ((key, verdict), present) in verdicts.iter().zip(present) {
        let rule = &key.0;
        if verdict.probe().is_none() {
            continue;
        }
        ovs.remove(rule);
        let rival = observe(ovs, rule, verdict, &[Change::removed(Arc::clone(rule))]);
        ovs.add(rule);
        if matches!(verdict, Verdict::Distinguishable { .. }) {
            assert!(present.is_disjoint(&rival), "{context}: {rule:?}: {verdict:?}: {present:?}");
            confirmed += 1;
        } else {
            assert!(selects || present == rival, "{context}: {rule:?}: {verdict:?}");
        }
    }
    confirmed
}

fn all_verdicts(rules: &Ruleset) -> Vec<(RuleKey, Verdict)> {
    verdicts(&mut Analysis::new(rules.clone())).into_iter().collect()
}

#[test]
#[cfg_attr(not(all(corpus, ovs)), ignore = "needs FLOWPROOF_CORPUS and FLOWPROOF_OVS=1")]
fn real_rulesets() {
    let root = corpus::required();
    let paths =
        ["faucet", "stanford", "fitting"].map(|name| corpus::files(&root.join(name), "flows")).concat();
    let rulesets: Vec<_> = paths.iter().map(|path| corpus::document(path).ruleset()).collect();
    let mut ovs = Ovs::start(rulesets.iter().flat_map(ports_of).collect::<BTreeSet<_>>());
    for (path, rules) in paths.iter().zip(&rulesets) {
        let mut verdicts = all_verdicts(rules);
        let unsupported = verdicts.iter().find(|(_, verdict)| matches!(verdict, Verdict::Unsupported(_)));
        assert_eq!(unsupported, None, "{}", path.display());
        if !thorough() {
            fastrand::Rng::with_seed(3).shuffle(&mut verdicts);
            verdicts.truncate(60);
        }
        ovs.load(&std::fs::read_to_string(path).unwrap());
        let confirmed = confirm(&mut ovs, rules, &verdicts, &path.display().to_string());
        println!("{}: {confirmed} probes confirmed among {} rules", path.display(), verdicts.len());
        assert!(confirmed > 0);
    }
}

#[test]
#[cfg_attr(not(ovs), ignore = "needs FLOWPROOF_OVS=1")]
fn every_protocol_and_kind_of_action() {
    let text = include_str!("protocols.flows");
    let rules = ruleset(text);
    let mut ovs = Ovs::start(ports_of(&rules));
    ovs.load(text);
    let mut verdicts = all_verdicts(&rules);
    assert!(matches!(verdicts.pop(), Some((_, Verdict::Distinguishable { disputed: true, .. }))));
    assert_eq!(confirm(&mut ovs, &rules, &verdicts, "protocols"), rules.len() - 1);
}

#[test]
#[cfg_attr(not(ovs), ignore = "needs FLOWPROOF_OVS=1")]
fn random_pipelines_with_groups() {
    let mut ovs = Ovs::start((1..=5).map(PortNo));
    let mut confirmed = 0;
    for seed in seeds(15) {
        let mut generator = Generator::new(seed);
        generator.portable = true;
        let mut rules = generator.ruleset();
        // Open vSwitch runs the action set after a table miss, and the specification does not.
        for table in ["table=1", "table=2"] {
            rules.insert(parse_rule(&format!("{table},priority=0 actions=clear_actions")).unwrap());
        }
        ovs.load_ruleset(&rules);
        let mut verdicts = all_verdicts(&rules);
        verdicts.retain(|(rule, _)| rule.priority != 0);
        confirmed += confirm(&mut ovs, &rules, &verdicts, &format!("seed {seed}"));
    }
    assert!(confirmed > 50, "{confirmed}");
}
