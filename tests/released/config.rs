//! The configuration file: its keys, the words that they take, and what they mean.

use std::path::{Path, PathBuf};

use flowproof::daemon::{Config, LogFormat, Overrides};
use flowproof::model::{Dpid, PortNo};
use flowproof::probe::Leak;
use flowproof::proxy::{End, Link, OnDeadline, Rounds};
use toml::{Table, Value};

use crate::certificates::{Form, Identity};
use crate::pinned::{Lines, assert_listed};
use crate::process::flowproof;

const VERSION_1: &str = include_str!("fixtures/config-v1.toml");

fn parse(text: &str) -> Result<Config, String> {
    Config::parse(Path::new("etc/it.toml"), text.as_bytes(), Overrides::default())
        .map_err(|error| error.cause)
}

#[test]
fn a_version_1_file_opens_with_its_values() {
    let config = parse(VERSION_1).unwrap();
    let addresses: Vec<_> =
        config.routes.iter().map(|it| format!("{} {}", it.listen, it.controller)).collect();
    assert_eq!(
        addresses,
        [7001, 7004, 7006, 7008].map(|port| format!("127.0.0.1:{port} 127.0.0.1:{}", port + 1))
    );
    assert_eq!((config.http.unwrap().as_str(), config.log_format), ("127.0.0.1:7003", LogFormat::Json));

    let files =
        |owner| ["cert", "key", "ca"].map(|kind| Some(PathBuf::from(format!("etc/{owner}-{kind}.pem"))));
    for (route, owners) in config.routes.iter().zip([["a", "b"], ["c", "d"], ["a", "b"]]) {
        let (switch, controller) = (route.tls.switch.clone().unwrap(), route.tls.controller.clone().unwrap());
        assert_eq!([Some(switch.certificate), Some(switch.key), switch.ca], files(owners[0]));
        assert_eq!([controller.certificate, controller.key, Some(controller.ca)], files(owners[1]));
        assert_eq!(controller.name.unwrap().to_str(), format!("{}.example.net", owners[1]));
    }
    assert_eq!(config.routes[3].tls, Default::default());

    let [reference] = &config.references[..] else { panic!("{:?}", config.references) };
    assert_eq!((reference.dpid, &*reference.file), (Dpid(10), Path::new("etc/a.flows")));
    assert_eq!((&reference.ignore_tables[..], reference.ignore_timeouts), (&[4, 5][..], true));
    assert_eq!(reference.ignore_cookies, [(0x5a00, 0xff00), (7, u64::MAX)]);

    let (settings, end) = (config.settings, |dpid, port| End { dpid: Dpid(dpid), port: PortNo(port) });
    assert_eq!([settings.observe_only, settings.repair, settings.force_1_3], [false, true, true]);
    assert_eq!(settings.links, [Link(end(1, 2), end(10, 3))]);

    let probes = settings.probes;
    assert_eq!([probes.rate, probes.total_rate], [11, 12]);
    assert_eq!([probes.min_sweep, probes.readback].map(|time| time.as_millis()), [13, 14]);
    assert_eq!((probes.leak, probes.rounds), (Leak::Never, Rounds::Conservative));

    let barriers = settings.barriers;
    assert_eq!(
        [barriers.deadline, barriers.max_hold, barriers.settle].map(|time| time.as_millis()),
        [21, 22, 24]
    );
    assert_eq!(
        (barriers.on_deadline, barriers.probe_rate, barriers.enforce_order),
        (OnDeadline::Error, 23, false)
    );
    assert!(
        barriers.answer_early
            && barriers.await_cache
            && barriers.acknowledge_rules
            && barriers.postpone_drops
    );

    let tags = settings.tags;
    assert_eq!((tags.mac, tags.ethertype), (0x0200_0000_0100, 0xa000));
    assert_eq!([tags.ipv4.to_string(), tags.ipv6.to_string()], ["192.0.2.32", "2001:db8::20"]);
    assert_eq!([tags.dscp, tags.pcp], [[31, 32], [3, 4]]);

    let limits = settings.limits;
    assert_eq!(
        [limits.connections, limits.rules, limits.pending_barriers, limits.held_bytes],
        [41, 43, 44, 45]
    );
    assert_eq!(limits.handshake.as_millis(), 42);

    // This one cannot be on together with `repair`.
    assert!(parse("observe_only = true").unwrap().settings.observe_only);
}

#[test]
fn the_binary_accepts_a_version_1_file() {
    let directory = tempfile::tempdir().unwrap();
    let identity = Identity::new(directory.path(), "localhost", Form::Authority, None);
    for owner in ["a", "b", "c", "d"] {
        for (kind, file) in [
            ("cert", &identity.certificate_file),
            ("key", &identity.key_file),
            ("ca", &identity.certificate_file),
        ] {
            std::fs::copy(file, directory.path().join(format!("{owner}-{kind}.pem"))).unwrap();
        }
    }
    std::fs::write(directory.path().join("a.flows"), "actions=drop").unwrap();
    std::fs::write(directory.path().join("it.toml"), VERSION_1).unwrap();
    let output = flowproof().args(["check-config", "it.toml"]).current_dir(&directory).output().unwrap();
    assert!(output.status.success(), "{output:?}");
}

#[test]
fn the_defaults_are_as_released() {
    assert_eq!(parse(include_str!("fixtures/defaults.toml")), parse(""));
}

/// What the reader says that it would take in place of an unknown key or word. `None` for any other outcome.
fn expected(file: &Value, unknown: &str) -> Option<Vec<String>> {
    let error = parse(&toml::to_string(file).unwrap()).err().filter(|error| error.starts_with(unknown))?;
    Some(error.split_once("expected")?.1.split('`').skip(1).step_by(2).map(String::from).collect())
}

/// Finds what a key takes, by giving it a wrong word, a table with a wrong key, and a list of such a table.
/// `file_with` makes a whole file in which the key has a given value.
fn explore(path: &str, file_with: &dyn Fn(Value) -> Value, found: &mut Lines) {
    let table = |key: &str, value| Value::Table(Table::from_iter([(key.to_owned(), value)]));
    if !path.is_empty() {
        found.insert(path.into());
        let words = expected(&file_with("unknown".into()), "unknown value");
        found.extend(words.iter().flatten().map(|word| format!("{path} may be {word}")));
    }
    let forms: &[bool] = if path.is_empty() { &[false] } else { &[false, true] };
    for &is_list in forms {
        let file_with_key = |key: &str, value| {
            file_with(if is_list { Value::Array(vec![table(key, value)]) } else { table(key, value) })
        };
        if let Some(keys) = expected(&file_with_key("unknown", 0.into()), "unknown key") {
            for key in keys {
                let path = format!("{path}{}.{key}", if is_list { "[]" } else { "" });
                explore(&path, &|value| file_with_key(&key, value), found);
            }
            return;
        }
    }
}

#[test]
fn every_key_and_word_is_pinned() {
    let mut found = Lines::new();
    explore("", &|file| file, &mut found);
    assert_listed("config.txt", &found);
}
