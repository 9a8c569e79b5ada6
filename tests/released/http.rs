//! The HTTP routes, and the JSON that they serve.

use std::net::SocketAddr;

use flowproof::daemon::http::api;
use flowproof::formats::ofctl::parse_rule;
use flowproof::proxy::{Abilities, Listings, Medium, PacketInFormat};
use flowproof::wire::Hello;
use serde_json::Value;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::peer::Pair;
use crate::pinned::{Lines, assert_listed};
use crate::process::{soon, until};
use crate::records::{able, link};
use crate::rig::{Rig, route};
use crate::{shape, source};

/// A daemon whose first switch has links, three rules, a finished sweep, an open fault and a drift.
pub async fn troubled() -> Rig {
    let reference = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/released/fixtures/plain.flows");
    let rig = Rig::new(&format!("[[references]]\ndpid = '1'\nfile = {reference:?}")).await;
    rig.install((0..3).map(route)).await;
    rig.proved(3).await;
    let coverage =
        async || rig.proxy.json("/api/rules/1").await["rules"][0]["coverage"].as_object().map(drop);
    until("a rule's coverage", coverage).await;
    rig.lose(route(1));
    let shows_all = |status: &Value| {
        let switch = &status["switches"][0];
        switch["faults"][0].is_object() && switch["drift"].is_object() && switch["sweep_age"].is_number()
    };
    rig.proxy.status_when("a fault, a drift and a sweep", shows_all).await;
    rig
}

/// Has a switch refuse a rule, and adds a connection on another version, which lasts as long as the pair.
pub async fn concerned(rig: &Rig) -> Pair {
    let (mut pair, old) =
        (Pair::silent(rig.proxy.address(), &rig.listener).await, Hello { version: 1, bitmap: None });
    pair.exchange_hellos(old, old).await;
    rig.install([parse_rule("arp,actions=group:9").unwrap()]).await;
    rig.proxy.status_when("a concern", |status| status["switches"][0]["concerns"][0].is_object()).await;
    pair
}

/// The status code and the media type of the answer to a GET.
async fn get(address: SocketAddr, path: &str) -> String {
    let (mut socket, mut answer) = (TcpStream::connect(address).await.unwrap(), String::new());
    socket.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes()).await.unwrap();
    soon("an answer", socket.read_to_string(&mut answer)).await.unwrap();
    let kind = answer.lines().find_map(|line| line.strip_prefix("content-type: ")).unwrap_or("nothing");
    format!("{} {kind}", answer.split(' ').nth(1).unwrap())
}

/// A server cannot be asked for its routes, so they are found in the source and then tried.
#[tokio::test]
async fn every_route_and_query_parameter_is_pinned() {
    let rig = troubled().await;
    let mut found = Lines::new();
    for method in ["route", "route_service", "nest", "nest_service"] {
        for route in source::daemon_strings_after(&[".", method, "("]) {
            let answer = get(rig.proxy.http, &route.replace("{dpid}", "0000000000000001")).await;
            found.insert(format!("GET {route} gives {answer}"));
        }
    }
    found.extend(source::query_fields().iter().map(|name| format!("query parameter {name}")));
    assert_listed("routes.txt", &found);

    for (query, shown) in
        [("", 3), ("q=10.0.0.2", 1), ("evidence=faulty", 1), ("offset=1", 2), ("limit=1", 1)]
    {
        let answer = rig.proxy.json(&format!("/api/rules/1?{query}")).await;
        assert_eq!(answer["rules"].as_array().unwrap().len(), shown, "{query}");
    }
    for level in ["wire", "pipeline", "counter", "readback", "none", "delivered"] {
        assert_eq!(
            get(rig.proxy.http, &format!("/api/rules/1?evidence={level}")).await,
            "200 application/json"
        );
    }
}

#[tokio::test]
async fn every_field_of_the_api_and_of_status_json_is_pinned() {
    let rig = troubled().await;
    let _old_switch = concerned(&rig).await;
    let mut others = Lines::new();
    for line in crate::pinned::list("routes.txt").iter().filter(|line| line.ends_with("application/json")) {
        let route = line.split(' ').nth(1).unwrap();
        if route != "/api/status" {
            shape::describe(
                &format!("{route} "),
                &rig.proxy.json(&route.replace("{dpid}", "1")).await,
                &mut others,
            );
        }
    }
    // No one network shows every ability and every word.
    for (listings, packet_in_format, medium) in [
        (Listings::Whole, PacketInFormat::Standard, Medium::Cable),
        (Listings::SlowPieces, PacketInFormat::Nicira, Medium::Shared),
        (Listings::ShortPieces, PacketInFormat::Nicira2, Medium::Unknown),
    ] {
        let record = Abilities { listings, packet_in_format, links: vec![link(medium)], ..able() };
        let json = serde_json::to_value(api::Abilities::from(&record)).unwrap();
        shape::describe("/api/status .switches[].abilities", &json, &mut others);
    }
    let printed = serde_json::from_slice(&rig.proxy.ask(&["status", "--json"]).await.stdout).unwrap();
    for status in [rig.proxy.json("/api/status").await, printed] {
        let mut found = others.clone();
        shape::describe("/api/status ", &status, &mut found);
        shape::assert_shaped("api.txt", &found);
    }
}
