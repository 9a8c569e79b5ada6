//! Production rulesets, and labelled changes to them.

use std::path::{Path, PathBuf};
use std::process::Command;

use flowproof::equiv::{Difference, Limits, Verdict, compare, flatten};
use flowproof::formats::Document;
use flowproof::formats::ofctl::ruleset_text;
use flowproof::model::{PortNo, TableId};

use crate::ovs::{Ovs, ports_of};
use crate::switch::confirm;
use crate::{corpus, read};

/// Each labelled pair's name and two texts, and whether they are equivalent.
fn pairs(root: &Path) -> Vec<(String, [String; 2], bool)> {
    let scratch = tempfile::tempdir().unwrap();
    assert!(Command::new(root.join("pairs/materialise")).arg(scratch.path()).status().unwrap().success());
    let labels = std::fs::read_to_string(root.join("pairs/expected.tsv")).unwrap();
    let pair = |row: &str| {
        let cells: Vec<_> = row.split('\t').collect();
        let text = |side| {
            std::fs::read_to_string(scratch.path().join(format!("{}.{side}.flows", cells[0]))).unwrap()
        };
        (cells[0].to_owned(), ["a", "b"].map(text), cells[1] == "equivalent")
    };
    labels.lines().skip(1).map(pair).collect()
}

/// Checks the verdict on each labelled pair, and passes on the differences of those that have some.
fn compare_pairs(mut different: impl FnMut(&[String; 2], &[Difference])) {
    let pairs = pairs(&corpus::required());
    assert_eq!(pairs.len(), 34);
    for (name, texts, equivalent) in pairs {
        match compare(&read(&texts[0]), &read(&texts[1]), &Limits::default()) {
            Verdict::Equivalent if equivalent => {}
            Verdict::Different { differences, .. } if !equivalent => different(&texts, &differences),
            other => panic!("{name}: {other:?}"),
        }
    }
}

#[test]
#[cfg_attr(not(corpus), ignore = "needs FLOWPROOF_CORPUS")]
fn every_labelled_pair_is_right() {
    compare_pairs(|_, _| {});
}

#[test]
#[cfg_attr(not(all(corpus, ovs)), ignore = "needs FLOWPROOF_CORPUS and FLOWPROOF_OVS=1")]
fn open_vswitch_confirms_every_witness_of_the_labelled_pairs() {
    let mut ovs = Ovs::start((1..=64).map(PortNo));
    compare_pairs(|texts, differences| confirm(&mut ovs, texts, differences));
}

fn backbone_router(form: &str) -> String {
    std::fs::read_to_string(corpus::required().join(format!("stanford/yoza_{form}.flows"))).unwrap()
}

#[test]
#[cfg_attr(not(corpus), ignore = "needs FLOWPROOF_CORPUS")]
fn the_backbone_router_is_the_same_in_one_table_and_two_but_not_in_three() {
    crate::assert_equivalent(&backbone_router("fwd_out_1table"), &backbone_router("fwd_out_2table"));
    assert!(!crate::differences(&backbone_router("flat"), &backbone_router("cascade")).is_empty());
}

#[test]
#[cfg_attr(not(all(corpus, ovs)), ignore = "needs FLOWPROOF_CORPUS and FLOWPROOF_OVS=1")]
fn open_vswitch_confirms_the_backbone_routers_differences() {
    let texts = ["flat", "cascade"].map(backbone_router);
    let differences = crate::differences(&texts[0], &texts[1]);
    let mut ovs = Ovs::start(ports_of(&read(&texts.concat()).ruleset()));
    confirm(&mut ovs, &texts, &differences);
}

/// Each Faucet pipeline's file, its rules, and the text of its flattening.
fn faucet_flattenings() -> impl Iterator<Item = (PathBuf, Document, String)> {
    corpus::files(&corpus::required().join("faucet"), "flows").into_iter().map(|path| {
        let document = corpus::document(&path);
        let text = ruleset_text(&flatten(&document, &Limits::default()).unwrap());
        (path, document, text)
    })
}

#[test]
#[cfg_attr(not(corpus), ignore = "needs FLOWPROOF_CORPUS")]
fn every_faucet_pipeline_equals_its_flattening() {
    for (path, document, text) in faucet_flattenings() {
        let flat = read(&text);
        assert!(flat.rules.iter().all(|entry| entry.rule.table == TableId(0)));
        assert!(matches!(compare(&document, &flat, &Limits::default()), Verdict::Equivalent), "{path:?}");
    }
}

/// `load` fails the test if Open vSwitch refuses a line.
#[test]
#[cfg_attr(not(all(corpus, ovs)), ignore = "needs FLOWPROOF_CORPUS and FLOWPROOF_OVS=1")]
fn open_vswitch_accepts_the_flattening_of_every_faucet_pipeline() {
    let ovs = Ovs::start([]);
    for (path, _, text) in faucet_flattenings() {
        ovs.load(&text);
        assert_eq!(
            ovs.ofctl("dump-flows", &[]).matches("actions=").count(),
            read(&text).rules.len(),
            "{path:?}"
        );
    }
}

#[test]
#[cfg_attr(not(corpus), ignore = "needs FLOWPROOF_CORPUS")]
fn an_access_list_too_large_for_a_diagram_is_compared_where_it_changed() {
    let root = corpus::required();
    let text = std::fs::read_to_string(root.join("classbench/fw1_1k.flows")).unwrap();
    let limits = Limits { nodes: 150_000, ..Limits::default() };
    let against = |other: String| compare(&read(&text), &read(&other), &limits);
    assert!(matches!(
        against(text.replace("output:", "output:1")),
        Verdict::Unknown(flowproof::equiv::Doubt::Limit)
    ));
    let renumbered = text.replace(",ip,", "0,ip,");
    assert!(matches!(
        against(renumbered.replacen("actions=", "actions=mod_nw_tos:4,mod_nw_tos:8,", 1)),
        Verdict::Different { .. }
    ));
    assert!(matches!(
        against(renumbered.replacen("actions=", "actions=push_vlan:0x8100,pop_vlan,", 1)),
        Verdict::Equivalent
    ));
}
