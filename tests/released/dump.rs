//! The text of `flowproof dump`, which people keep as references and as backups.

use flowproof::formats::{self, ofctl};
use flowproof::model::{GroupMod, MeterMod};
use flowproof::wire::Message;

use crate::rig::Rig;

/// What the first release printed for a switch with meters, groups and most kinds of match and action.
const DUMP: &str = include_str!("fixtures/dump.flows");

#[test]
fn a_released_dump_reads_back_whole() {
    let document = formats::read("dump.flows", DUMP.as_bytes()).unwrap();
    assert_eq!(document.meters.len() + document.groups.len() + document.rules.len(), DUMP.lines().count());
    assert!(document.rules.iter().all(|entry| entry.rule.is_modelled()));
    assert_eq!(ofctl::ruleset_text(&document.ruleset()), DUMP);
}

#[tokio::test]
async fn a_switch_that_is_given_a_released_dump_is_dumped_the_same() {
    let document = formats::read("dump.flows", DUMP.as_bytes()).unwrap();
    let rig = Rig::new("observe_only = true").await;
    rig.controllers[0].with(|controller| {
        for meter in document.meters.values() {
            controller.send(&Message::MeterMod(MeterMod::Add((**meter).clone())));
        }
        for group in document.groups.values() {
            controller.send(&Message::GroupMod(GroupMod::Add((**group).clone())));
        }
    });
    rig.install(document.rules.iter().map(|entry| (*entry.rule).clone())).await;
    let has_all = |status: &serde_json::Value| status["switches"][0]["rules"] == document.rules.len();
    rig.proxy.status_when("every rule", has_all).await;
    assert_eq!(String::from_utf8(rig.proxy.ask(&["dump", "1"]).await.stdout).unwrap(), DUMP);
}
