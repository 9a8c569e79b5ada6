//! What each command exits with.

use crate::command::run;
use crate::rig::{Rig, route};

#[test]
fn offline_commands_exit_as_released() {
    for (line, code) in [
        ("--help", 0),
        ("--version", 0),
        ("", 2),
        ("unknown", 2),
        ("completions bash", 0),
        ("completions unknown", 2),
        ("demo --unknown", 2),
        ("proxy --config absent.toml", 2),
        ("proxy --repair --observe-only", 2),
        ("check-config --example", 0),
        ("check-config defaults.toml", 0),
        ("check-config --config defaults.toml", 0),
        ("check-config plain.flows", 2),
        ("probes plain.flows", 0),
        ("probes broken.flows", 2),
        ("diff plain.flows plain.flows", 0),
        ("diff plain.flows changed.flows", 1),
        ("diff plain.flows unmodelled.flows", 2),
        ("diff plain.flows broken.flows", 2),
        ("flatten plain.flows", 0),
        ("flatten unflattenable.flows", 1),
        ("flatten unmodelled.flows", 2),
        ("flatten broken.flows", 2),
        ("fit plain.flows pattern.json", 0),
        ("fit unfit.flows pattern.json", 1),
        ("fit broken.flows pattern.json", 2),
        ("fit --check plain.flows pattern.json", 0),
        ("fit --check unfit.flows pattern.json", 1),
    ] {
        let output = run(line);
        assert_eq!(output.status.code(), Some(code), "flowproof {line}: {output:?}");
    }
}

#[tokio::test]
async fn the_proxy_and_the_commands_that_ask_it_exit_as_released() {
    let mut rig = Rig::new("").await;
    let code = async |rig: &Rig, arguments: &[&str]| rig.proxy.ask(arguments).await.status.code();
    rig.install((0..3).map(route)).await;
    rig.proved(3).await;
    assert_eq!(code(&rig, &["status"]).await, Some(0));
    assert_eq!(code(&rig, &["dump", "1"]).await, Some(0));
    assert_eq!(code(&rig, &["dump", "ff"]).await, Some(2));
    rig.lose(route(1));
    rig.proxy.next("fault").await;
    assert_eq!(code(&rig, &["status"]).await, Some(1));
    rig.proxy.child.signal("TERM");
    assert_eq!(rig.proxy.child.exit().await.code(), Some(0));
}

#[tokio::test]
async fn asking_a_proxy_that_is_not_there_exits_2() {
    // Bound and not listening, so that calls are refused and no other test can take the port.
    let closed = tokio::net::TcpSocket::new_v4().unwrap();
    closed.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    for command in ["status", "dump 1"] {
        let output = run(&format!("{command} --http {}", closed.local_addr().unwrap()));
        assert_eq!(output.status.code(), Some(2), "{command}: {output:?}");
    }
}
