//! A concern in the log, the JSON, the metrics and `flowproof status`.

use flowproof::formats::ofctl::parse_rule;
use flowproof::wire::Hello;

use crate::peer::{self, Pair};
use crate::process::Process;
use crate::rig::{Rig, route};

/// What `flowproof status` prints. It must exit 0.
async fn printed(proxy: &Process) -> String {
    let output = proxy.ask(&["status"]).await;
    assert_eq!(output.status.code(), Some(0));
    String::from_utf8(output.stdout).unwrap()
}

#[tokio::test]
async fn a_concern_is_shown_everywhere_while_it_lasts_and_leaves_the_exit_status_alone() {
    let mut rig = Rig::new("").await;
    rig.install([route(1)]).await;
    assert!(!printed(&rig.proxy).await.to_lowercase().contains("concern"));

    rig.install([parse_rule("priority=7,arp,actions=group:9").unwrap()]).await;
    let warning = rig.proxy.next("change_refused").await;
    assert_eq!((&warning["event"], &warning["level"]), (&"warning".into(), &"WARN".into()));
    let concern = &rig.proxy.json("/api/status").await["switches"][0]["concerns"][0];
    let message = concern["message"].as_str().unwrap();
    assert_eq!(warning["message"], format!("switch 0000000000000001: {message}"));
    let (text, series) = (
        printed(&rig.proxy).await,
        "flowproof_concerns{dpid=\"0000000000000001\",code=\"change_refused\"} 1\n",
    );
    assert!(
        text.contains("CONCERN on 0000000000000001 (change_refused, for ") && text.contains(message),
        "{text}"
    );
    assert!(text.ends_with("0 open faults, 1 concern\n"), "{text}");
    assert!(rig.proxy.get("/metrics").await.unwrap().contains(series));

    rig.install([parse_rule("priority=7,arp,actions=drop").unwrap()]).await;
    let end = rig.proxy.next("warning_cleared").await;
    assert_eq!((&end["code"], &end["level"]), (&"change_refused".into(), &"INFO".into()));
    assert!(!printed(&rig.proxy).await.to_lowercase().contains("concern"));
    assert!(!rig.proxy.get("/metrics").await.unwrap().contains("flowproof_concerns{"));
}

#[tokio::test]
async fn a_switch_on_another_version_is_shown_with_its_dpid() {
    let (mut proxy, listener) = peer::proxy("").await;
    let mut pair = Pair::silent(proxy.address(), &listener).await;
    let openflow_1_0 = Hello { version: 1, bitmap: None };
    pair.exchange_hellos(openflow_1_0, openflow_1_0).await;
    assert!(
        proxy
            .get("/metrics")
            .await
            .unwrap()
            .contains("flowproof_concerns{dpid=\"\",code=\"other_version\"} 1\n")
    );

    let features = hex::decode("0106002000000002000000000000002a00000000000000000000000000000000").unwrap();
    pair.switch.write(&features).await;
    assert_eq!(pair.controller.next().await.unwrap(), features);
    let listed = &proxy.json("/api/status").await["unverified_connections"][0];
    assert_eq!((&listed["dpid"], &listed["version"]), (&"000000000000002a".into(), &"1.0".into()));
    assert_eq!(listed["peer"], proxy.next("other_version").await["peer"]);
    let text = printed(&proxy).await;
    assert!(
        text.contains("the connection of 000000000000002a from 127.0.0.1:") && text.contains("OpenFlow 1.0"),
        "{text}"
    );
    assert!(text.ends_with("1 concern; 1 connection relayed unverified\n"), "{text}");
    assert!(proxy.get("/metrics").await.unwrap().contains("flowproof_unverified_connections 1\n"));

    drop(pair);
    assert_eq!(proxy.next("warning_cleared").await["dpid"], "000000000000002a");
    assert!(printed(&proxy).await.ends_with("0 open faults\n"));
}
