//! How abilities are shown in the JSON and by `flowproof status`.

use std::time::Duration;

use flowproof::daemon::http::api;
use flowproof::proxy::{Abilities, Listings, Medium};
use flowproof::sim::Make;
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};

use crate::peer;
use crate::process::{flowproof, soon};
use crate::records::{able, link};
use crate::rig::{Rig, route};

fn to_json(abilities: &Abilities) -> Value {
    serde_json::to_value(api::Abilities::from(abilities)).unwrap()
}

/// A real daemon's status, with a switch for each of these records in place of its own.
async fn status_of(records: &[Abilities]) -> Value {
    let mut status = Rig::new("").await.proxy.json("/api/status").await;
    let switch = |(at, abilities)| {
        let mut switch = status["switches"][0].clone();
        (switch["dpid"], switch["abilities"]) = (json!(format!("{:016x}", at + 1)), to_json(abilities));
        switch
    };
    status["switches"] = records.iter().enumerate().map(switch).collect();
    status
}

/// What `flowproof status` prints when a daemon gives this answer.
async fn printed(status: &Value, flags: &[&str]) -> String {
    let (listener, address) = peer::listener().await;
    let mut command = flowproof();
    command.args(["status", "--http", &address.to_string()]).args(flags);
    let output = tokio::task::spawn_blocking(move || command.output().unwrap());
    let (mut socket, _) = soon("a request", listener.accept()).await.unwrap();
    let mut request = BufReader::new(&mut socket).lines();
    while request.next_line().await.unwrap().is_some_and(|line| !line.is_empty()) {}
    socket.write_all(format!("HTTP/1.0 200 OK\r\n\r\n{status}").as_bytes()).await.unwrap();
    drop(socket);
    let output = output.await.unwrap();
    assert_eq!(output.status.code(), Some(0), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn the_json_gives_times_in_seconds_and_null_for_what_is_unknown() {
    let known = to_json(&able());
    assert_eq!(
        json!([known["room"], known["counter_lag"], known["lag"], known["listing_time"], known["links"]]),
        json!([2000, 0.5, 0.04, 1.5, [{
            "port": 2, "peer_dpid": "0000000000000002", "peer_port": 3,
            "medium": "cable", "adds_metadata": false, "filters_frames": false,
        }]])
    );
    let unknown = to_json(&Abilities::default());
    assert_eq!(
        json!([unknown["keeps_cookies"], unknown["lag"], unknown["findings"]]),
        json!([null, null, []])
    );
}

#[test]
fn each_lack_is_one_limit_that_comes_first() {
    type Lack = fn(&mut Abilities);
    let lacks: [(Lack, &str, Value, &str); 13] = [
        (|it| it.keeps_cookies = Some(false), "/keeps_cookies", json!(false), "no cookies"),
        (|it| it.keeps_counters = Some(false), "/keeps_counters", json!(false), "not count"),
        (|it| it.counter_lag = Some(Duration::from_secs(20)), "/counter_lag", json!(20.0), "20 s"),
        (|it| it.lists_table_miss = Some(false), "/lists_table_miss", json!(false), "table-miss"),
        (|it| it.reports_liveness = Some(false), "/reports_liveness", json!(false), "live"),
        (|it| it.splits_listings = Some(false), "/splits_listings", json!(false), "Cannot split"),
        (|it| it.listings = Listings::ShortPieces, "/listings", json!("short_pieces"), "Cannot split"),
        (|it| it.listings = Listings::SlowPieces, "/listings", json!("slow_pieces"), "slowly"),
        (|it| it.hears_packet_ins = Some(false), "/hears_packet_ins", json!(false), "no PacketIns"),
        (|it| it.links = vec![link(Medium::Shared)], "/links/0/medium", json!("shared"), "shared segment"),
        (|it| it.links = vec![link(Medium::Unknown)], "/links/0/medium", json!("unknown"), "not yet known"),
        (|it| it.links[0].adds_metadata = true, "/links/0/adds_metadata", json!(true), "tunnel id"),
        (|it| it.links[0].filters_frames = true, "/links/0/filters_frames", json!(true), "drops"),
    ];
    let limits = |record: &Abilities| {
        api::Abilities::from(record).findings.iter().filter(|finding| finding.limit.is_some()).count()
    };
    assert_eq!(limits(&able()), 0);
    for (lack, field, value, words) in lacks {
        let mut record = able();
        lack(&mut record);
        let first = &api::Abilities::from(&record).findings[0];
        assert!(
            limits(&record) == 1 && first.limit.is_some() && first.text.contains(words),
            "{field}: {first:?}"
        );
        assert_eq!(to_json(&record).pointer(field), Some(&value));
    }
}

#[tokio::test]
async fn status_gives_limits_once_for_switches_that_are_alike_and_everything_on_request() {
    let mut records = vec![Abilities { links: vec![link(Medium::Shared)], ..able() }; 7];
    (records[0], records[1]) = (able(), Abilities::default());
    let status = status_of(&records).await;
    let brief = printed(&status, &[]).await;
    let expected = r#"

0000000000000003, 0000000000000004, 0000000000000005 and 2 more: "Acme 9000"
  LIMIT: The link from port 2 to switch 0000000000000002 port 3 is a shared segment, which may have hosts. No probe crosses it.

0000000000000001: "Acme 9000"

7 switches"#;
    assert!(brief.contains(expected), "{brief}");

    let full = printed(&status, &["--abilities"]).await;
    let counts =
        ["  LIMIT: ", "  Has room for 2000 rules in table 0.\n", "0000000000000002\n  Nothing is known"]
            .map(|text| full.matches(text).count());
    assert_eq!(counts, [5, 6, 1], "{full}");
}

#[tokio::test]
async fn status_stays_short_with_many_kinds_of_switch_and_still_shows_the_limited_one() {
    let mut records: Vec<_> =
        (0..30).map(|number| Abilities { description: Some(format!("Acme {number}")), ..able() }).collect();
    records[29].keeps_cookies = Some(false);
    let text = printed(&status_of(&records).await, &[]).await;
    assert_eq!(text.matches("Acme").count(), 10, "{text}");
    assert!(
        text.contains("\"Acme 29\"\n  LIMIT: Keeps no cookies.") && text.contains("\n20 more; "),
        "{text}"
    );
}

#[tokio::test]
async fn a_description_cannot_steer_the_terminal() {
    let description = "é\"\x1b[2J\u{9b}2J\x7f\u{202e}\r\nFAULT on 1";
    let status = status_of(&[Abilities { description: Some(description.into()), ..able() }]).await;
    for flags in [&[][..], &["--abilities"], &["--json"]] {
        let text = printed(&status, flags).await;
        assert!(text.chars().all(|c| matches!(c, ' '..='~' | '\n' | 'é')), "{text:?}");
        if flags == ["--json"] {
            assert_eq!(serde_json::from_str::<Value>(&text).unwrap(), status);
        } else {
            assert!(text.contains(r#": "é\"\u{1b}[2J\u{9b}2J\u{7f}\u{202e}\r\nFAULT on 1""#), "{text}");
        }
    }
}

#[tokio::test]
async fn readers_and_daemons_with_and_without_abilities_understand_each_other() {
    let mut status = status_of(&[able()]).await;
    assert_eq!(serde_json::from_value::<api::Status>(status.clone()).unwrap().switches.len(), 1);
    status["switches"][0].as_object_mut().unwrap().remove("abilities");
    assert!(printed(&status, &[]).await.contains("\n1 switch, "));
}

#[tokio::test]
async fn what_a_live_switch_lacks_and_says_of_itself_reaches_the_terminal() {
    let make = Make::honest()
        .with(|habits| (habits.keeps_cookies, habits.maker) = (false, Some("Acme\x1b[2J".into())));
    let rig = Rig::of(make, "").await;
    rig.install((0..3).map(route)).await;
    let is_known = |status: &Value| {
        let of = |switch: usize| &status["switches"][switch]["abilities"];
        of(0)["description"].is_string() && of(0)["keeps_cookies"] == false && of(1)["keeps_cookies"] == true
    };
    rig.proxy.status_when("abilities", is_known).await;
    let text = String::from_utf8(rig.proxy.ask(&["status"]).await.stdout).unwrap();
    assert!(text.contains("0000000000000001: \"Acme") && !text.contains('\x1b'), "{text}");
    assert_eq!(text.matches("LIMIT: Keeps no cookies.").count(), 1, "{text}");
}
