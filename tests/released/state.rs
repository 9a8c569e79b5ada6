//! The state directory, which a later release finds as an earlier one left it.

use std::fs;
use std::path::Path;

use serde_json::{Value, json};

use crate::peer;

/// Switch 1 holds the released dump. Switch 2 has a rule of each source and two open faults, and switch 3 has come back empty.
#[tokio::test]
async fn a_state_of_version_1_opens_whole() {
    let (saved, directory) = (
        Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/released/fixtures/state-v1"),
        tempfile::tempdir().unwrap(),
    );
    for file in fs::read_dir(saved).unwrap().map(Result::unwrap) {
        fs::copy(file.path(), directory.path().join(file.file_name())).unwrap();
    }
    let config = format!("state_dir = {:?}\n[reconnect]\nforget_after_s = 4294967295", directory.path());
    let (mut proxy, _listener) = peer::proxy(&config).await;
    assert_eq!(proxy.get("/api/dump/1").await.unwrap(), include_str!("fixtures/dump.flows"));

    let column = |rows: &Value, keys: &[&str]| -> Value {
        rows.as_array()
            .unwrap()
            .iter()
            .map(|row| keys.iter().map(|key| row[key].clone()).collect::<Value>())
            .collect()
    };
    let rules = json!([
        ["ip,nw_dst=10.0.0.0", "output:2", "sent"],
        ["ip,nw_dst=10.0.0.1", "output:2", "sent"],
        ["ip,nw_dst=10.0.0.9", "output:2", "found"],
        ["dl_dst=0a:00:00:00:00:01", "output:1", "sent"],
        ["", "CONTROLLER:65535", "sent"],
        ["", "extension(0xffff001000002320000efff805000000)", "sent"],
    ]);
    assert_eq!(column(&proxy.json("/api/rules/2").await["rules"], &["match", "actions", "source"]), rules);
    let status = proxy.json("/api/status").await;
    let faults = |switch: usize| {
        column(&status["switches"][switch]["faults"], &["kind", "match", "evidence", "count"])
    };
    assert_eq!(
        faults(1),
        json!([
            ["missing", "ip,nw_dst=10.0.0.1", "wire", null],
            ["unexpected", "ip,nw_dst=10.0.0.8", "readback", null]
        ])
    );
    assert_eq!(faults(2), json!([["missing", "ip,nw_dst=10.0.0.0", "readback", 3]]));
    proxy.stop().await;
    assert_eq!(proxy.unread("warning"), Vec::<Value>::new());
}
