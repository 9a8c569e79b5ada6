//! The HTTP interface, and the commands that read it.

use flowproof::formats::{self, ofctl};
use flowproof::model::PortNo;
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::peer::{self, Pair};
use crate::process::{flowproof, soon};
use crate::rig::{Rig, route};

#[tokio::test]
async fn status_and_metrics_follow_a_fault() {
    let mut rig = Rig::new("").await;
    rig.install((0..12).map(route)).await;
    rig.proved(12).await;
    let status = rig.proxy.json("/api/status").await;
    let switch = &status["switches"][0];
    assert_eq!(
        json!([switch["dpid"], switch["rules"], switch["evidence"], switch["faults"]]),
        json!(["0000000000000001", 12, {"wire": 12, "pipeline": 0, "counter": 0, "readback": 0, "none": 0}, []])
    );
    let output = rig.proxy.ask(&["status"]).await;
    let text = String::from_utf8(output.stdout).unwrap();
    assert!(
        text.ends_with("3 switches, 3 links up; 12 of 12 rules proved by probes; 0 open faults\n"),
        "{text}"
    );
    assert_eq!(output.status.code(), Some(0));

    rig.lose(route(3));
    rig.proxy.next("fault").await;
    let output = rig.proxy.ask(&["status"]).await;
    let text = String::from_utf8(output.stdout).unwrap();
    assert!(
        text.contains("rule [table=0,priority=100,ip,nw_dst=10.0.0.3 actions=output:2] is missing"),
        "{text}"
    );
    assert_eq!(output.status.code(), Some(1));
    let faulty = rig.proxy.json("/api/rules/1?evidence=faulty").await;
    assert_eq!(json!([faulty["matching"], faulty["rules"][0]["match"]]), json!([1, "ip,nw_dst=10.0.0.3"]));
    let metrics = rig.proxy.get("/metrics").await.unwrap();
    for line in [
        "flowproof_switches 3",
        r#"flowproof_links{state="up"} 3"#,
        r#"flowproof_rules{dpid="0000000000000001",evidence="wire"} 11"#,
        r#"flowproof_faults{dpid="0000000000000001",kind="missing"} 1"#,
        r#"flowproof_faults{dpid="0000000000000002",kind="missing"} 0"#,
        r#"flowproof_faults_raised_total{dpid="0000000000000001",kind="missing"} 1"#,
        r#"flowproof_barrier_delay_seconds_bucket{dpid="0000000000000001",le="+Inf"} 1"#,
    ] {
        assert!(metrics.lines().any(|it| it == line), "no {line} in\n{metrics}");
    }
    let words =
        include_str!("../../config/alerts.yml").split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    for name in words.filter(|word| word.starts_with("flowproof_")) {
        // A healthy network has no sample of `flowproof_concerns`.
        let declaration = format!("# TYPE {name} gauge");
        assert!(
            metrics.lines().any(|line| line.split(['{', ' ']).next() == Some(name) || line == declaration),
            "an alert uses {name}"
        );
    }

    rig.network.with(|network| network.switch_mut(0).heal());
    rig.proxy.next("fault_cleared").await;
    assert_eq!(rig.proxy.ask(&["status", "--json"]).await.status.code(), Some(0));
}

#[tokio::test]
async fn a_link_that_goes_down_is_a_warning_and_is_named_in_the_metrics() {
    let mut rig = Rig::new("").await;
    let cut =
        r#"flowproof_link_up{dpid="0000000000000001",port="2",peer_dpid="0000000000000002",peer_port="3"}"#;
    for (carrier, event, level) in [(false, "link_down", "WARN"), (true, "link_up", "INFO")] {
        rig.network.with(|network| network.set_carrier((0, PortNo(2)), carrier));
        let line = rig.proxy.next(event).await;
        assert_eq!(json!([line["level"], line["port"], line["peer_port"]]), json!([level, 2, 3]));
        let metrics = rig.proxy.get("/metrics").await.unwrap();
        let (named, others): (Vec<_>, Vec<_>) = metrics
            .lines()
            .filter(|line| line.starts_with("flowproof_link_up{"))
            .partition(|line| line.starts_with(cut));
        assert_eq!(named, [format!("{cut} {}", u8::from(carrier))]);
        assert!(others.len() == 2 && others.iter().all(|line| line.ends_with(" 1")), "{metrics}");
    }
}

#[tokio::test]
async fn rules_can_be_searched_and_paged_and_a_dump_reads_back() {
    let rig = Rig::new("").await;
    let others =
        ["table=1,priority=5,arp actions=NORMAL", "table=10,priority=50,cookie=0x7,udp actions=drop"];
    let rules: Vec<_> =
        (0..30).map(route).chain(others.map(|text| ofctl::parse_rule(text).unwrap())).collect();
    rig.install(rules.clone()).await;
    rig.proved(30).await;
    for (query, matching, shown) in [
        ("", 32, 32),
        ("q=table%3D1", 1, 1),
        ("q=OUTPUT:2+10.0.0.2", 11, 11),
        ("offset=30&limit=5", 32, 2),
        ("q=%C3%A9", 0, 0),
    ] {
        let found = rig.proxy.json(&format!("/api/rules/0x1?{query}")).await;
        let sizes = json!([found["total"], found["matching"], found["rules"].as_array().unwrap().len()]);
        assert_eq!(sizes, json!([32, matching, shown]), "{query}");
    }
    let last = &rig.proxy.json("/api/rules/1?offset=31").await["rules"][0];
    assert_eq!(
        json!([last["table"], last["priority"], last["match"], last["actions"]]),
        json!([10, 50, "udp", "drop"])
    );

    let dump = formats::read("dump", &rig.proxy.ask(&["dump", "1"]).await.stdout).unwrap().ruleset();
    assert_eq!(dump.len(), rules.len());
    rules.iter().for_each(|rule| assert_eq!(dump.get(rule).map(|it| &**it), Some(rule)));
    let unknown = rig.proxy.ask(&["dump", "ff"]).await;
    assert!(
        String::from_utf8(unknown.stderr).unwrap().contains("no rules are known for switch 00000000000000ff")
    );
    assert_eq!((unknown.status.code(), unknown.stdout.len()), (Some(2), 0));
}

#[tokio::test]
async fn bad_requests_are_refused_and_idle_clients_block_nothing() {
    let (proxy, listener) = peer::proxy("").await;
    let mut pair = Pair::open(proxy.address(), &listener, 1).await;
    let mut idle = Vec::new();
    for _ in 0..50 {
        idle.push(TcpStream::connect(proxy.http).await.unwrap());
    }
    for (request, code) in [
        ("GET /", 200),
        ("POST /api/status", 405),
        ("DELETE /api/rules/1", 405),
        ("GET /nothing", 404),
        ("GET /api/rules/2", 404),
        ("GET /api/dump/%3Cb%3E", 400),
        ("GET /api/rules/1?limit=-1", 400),
        ("GET /api/rules/1?evidence=hearsay", 400),
    ] {
        let (mut socket, mut answer) = (TcpStream::connect(proxy.http).await.unwrap(), String::new());
        socket.write_all(format!("{request} HTTP/1.1\r\nHost: localhost\r\n\r\n").as_bytes()).await.unwrap();
        soon("an answer", socket.read_to_string(&mut answer)).await.unwrap();
        assert!(answer.starts_with(&format!("HTTP/1.1 {code} ")), "{request}: {answer}");
        assert!(
            answer.contains("nosniff") && answer.contains("text/html") == (code == 200),
            "{request}: {answer}"
        );
    }
    pair.ping().await;
}

#[tokio::test]
async fn status_explains_a_wrong_address() {
    let closed = tokio::net::TcpSocket::new_v4().unwrap();
    closed.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let (listener, openflow) = peer::listener().await;
    for (address, cause) in
        [(closed.local_addr().unwrap(), "running with --http"), (openflow, "does not speak HTTP")]
    {
        let mut command = flowproof();
        command.args(["status", "--http", &format!("http://{address}/")]);
        let status = tokio::task::spawn_blocking(move || command.output().unwrap());
        let mut controller = None;
        if address == openflow {
            controller.insert(peer::Peer::accept(&listener).await).write(&[4, 0, 0, 8, 0, 0, 0, 1]).await;
        }
        let output = status.await.unwrap();
        assert!(String::from_utf8_lossy(&output.stderr).contains(cause), "{output:?}");
        assert_eq!(output.status.code(), Some(2));
    }
}
