//! The `code` of each warning.

use flowproof::wire::Hello;

use crate::certificates::{Form, Identity};
use crate::peer::{self, Pair, Peer};
use crate::pinned::{self, Lines, assert_listed};
use crate::process::Process;
use crate::rig::{Rig, route};
use crate::source;

fn looks_like_a_code(text: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_lowercase())
        && text.chars().all(|c| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '_')
}

/// Some warnings take a broken switch or a bug to cause. So every string literal in the proxy and the daemon that
/// looks like a code is taken to be one, unless it names a metric or an event, or is listed as something else.
#[test]
fn every_code_in_the_source_is_pinned() {
    let mut others = pinned::list("not-warnings.txt");
    let first_word = |line: &String| line.split([' ', '{']).next().unwrap().to_owned();
    others.extend(pinned::list("log.txt").iter().map(first_word));
    others.extend(
        pinned::list("metrics.txt").iter().map(|line| first_word(line).replacen("flowproof_", "", 1)),
    );

    let codes = pinned::list("warnings.txt");
    let literals = &source::strings_in("proxy") | &source::strings_in("daemon");
    let is_code = |text: &String| codes.contains(text) || looks_like_a_code(text) && !others.contains(text);
    let found: Lines = literals.into_iter().filter(is_code).collect();
    println!("A new word that is not a warning's code belongs in tests/released/pinned/not-warnings.txt.");
    assert_listed("warnings.txt", &found);
}

async fn assert_warns(proxy: &mut Process, code: &str) {
    assert!(pinned::list("warnings.txt").contains(code), "{code} is not pinned");
    assert_eq!(proxy.next(code).await["event"], "warning");
}

#[tokio::test]
async fn peers_cause_their_released_warnings() {
    let (mut proxy, controller) = peer::proxy("").await;
    let mut pair = Pair::open(proxy.address(), &controller, 1).await;
    let _twin = Pair::open(proxy.address(), &controller, 1).await;
    assert_warns(&mut proxy, "duplicate_dpid").await;
    // The length is less than that of a header.
    pair.switch.write(&[4, 2, 0, 4, 0, 0, 0, 0]).await;
    assert_warns(&mut proxy, "bad_stream").await;

    let mut old = Pair::silent(proxy.address(), &controller).await;
    let openflow_1_0 = Hello { version: 1, bitmap: None };
    old.exchange_hellos(openflow_1_0, openflow_1_0).await;
    assert_warns(&mut proxy, "other_version").await;
}

#[tokio::test]
async fn limits_cause_their_released_warnings() {
    let (mut proxy, controller) = peer::proxy("limits.connections = 1").await;
    let _first = Pair::open(proxy.address(), &controller, 1).await;
    let _second = Peer::connect(proxy.address()).await;
    assert_warns(&mut proxy, "connection_limit").await;

    let (mut proxy, controller) = peer::proxy("limits.handshake_ms = 300").await;
    let _silent = Pair::silent(proxy.address(), &controller).await;
    assert_warns(&mut proxy, "handshake_timeout").await;

    let mut rig = Rig::new("limits.rules = 10").await;
    rig.install((0..30).map(route)).await;
    assert_warns(&mut rig.proxy, "rule_limit").await;
}

#[tokio::test]
async fn a_wrong_set_up_causes_its_released_warnings() {
    // Bound and not listening, so that calls are refused and no other test can take the port.
    let closed = tokio::net::TcpSocket::new_v4().unwrap();
    closed.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let mut proxy = Process::start(closed.local_addr().unwrap(), "").await;
    let _switch = Peer::connect(proxy.address()).await;
    assert_warns(&mut proxy, "controller_unreachable").await;

    let directory = tempfile::tempdir().unwrap();
    let us = Identity::new(directory.path(), "localhost", Form::Leaf, None);
    let reference = directory.path().join("s1.flows");
    std::fs::write(&reference, "actions=drop").unwrap();
    let config = format!("{}[[references]]\ndpid = '1'\nfile = {reference:?}", us.section("switch", &us));
    let (mut proxy, _controller) = peer::proxy(&config).await;
    Peer::connect(proxy.address()).await.write(&[4, 0, 0, 8, 0, 0, 0, 1]).await;
    assert_warns(&mut proxy, "tls_failed").await;
    directory.close().unwrap();
    proxy.child.signal("HUP");
    assert_warns(&mut proxy, "bad_reference").await;
    assert_warns(&mut proxy, "bad_tls").await;
}
