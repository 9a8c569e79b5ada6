//! The state directory, and the operator's requests.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Output;
use std::time::Duration;

use flowproof::model::Command;
use flowproof::sim::{Fault, LiveNetwork, Network, Profile, Visibility};
use serde_json::Value;

use crate::peer;
use crate::process::{Process, flowproof, until};
use crate::rig::{Rig, connect, route};

const FIRST: &str = "0000000000000001.state";

fn config(directory: &Path, more: &str) -> String {
    format!("state_dir = {directory:?}\n{more}\n[reconnect]\ngrace_ms = 300\n[probes]\nreadback_ms = 100")
}

async fn request(proxy: &Process, word: &str, dpid: &str) -> Output {
    let mut command = flowproof();
    command.args([word, dpid, "--listen", &proxy.address().to_string()]);
    tokio::task::spawn_blocking(move || command.output().unwrap()).await.unwrap()
}

async fn saved(directory: &Path, words: &str) {
    let has_them = || {
        fs::read_to_string(directory.join(FIRST)).is_ok_and(|text| {
            text.contains(words) && text.lines().last().is_some_and(|line| line.starts_with("end "))
        })
    };
    until(words, async || has_them().then_some(())).await;
}

/// Three switches, the first with five rules that have been saved.
async fn saved_rig(directory: &Path, more: &str) -> Rig {
    let rig = Rig::new(&config(directory, more)).await;
    rig.install((0..5).map(route)).await;
    saved(directory, "sent rule priority=100,ip,nw_dst=10.0.0.4 actions=output:2").await;
    rig
}

async fn end(rig: &mut Rig, signal: &str) {
    rig.proxy.child.signal(signal);
    rig.proxy.child.exit().await;
}

async fn start_again(rig: &mut Rig, config: &str) {
    rig.proxy = Process::start(rig.listener.local_addr().unwrap(), config).await;
}

/// Gives a false alarm or a repair its chance.
async fn watch(proxy: &Process) {
    let reads = |status: &Value| status["switches"][0]["readbacks"].as_u64().unwrap();
    let before = reads(&proxy.json("/api/status").await);
    proxy.status_when("more read-backs", |status| reads(status) > before + 8).await;
}

fn files(directory: &Path) -> Vec<(PathBuf, Vec<u8>)> {
    let mut paths: Vec<_> = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    paths.into_iter().map(|path| (path.clone(), fs::read(path).unwrap())).collect()
}

#[tokio::test]
async fn rules_lost_during_a_restart_are_repaired_after_a_clean_exit_and_after_a_crash_only_if_asked() {
    for signal in ["TERM", "KILL"] {
        let directory = tempfile::tempdir().unwrap();
        let mut rig = saved_rig(directory.path(), "repair = true").await;
        end(&mut rig, signal).await;
        rig.network.with(|network| network.switch_mut(0).reboot());
        start_again(&mut rig, &config(directory.path(), "repair = true")).await;
        let status = rig.proxy.json("/api/status").await;
        assert!(
            status["switches"][0]["rules"] == 5 && status["switches"][0]["disconnected"].is_number(),
            "{status}"
        );
        rig.connect().await;
        let alert = rig.proxy.next("fault").await;
        assert_eq!(
            (&alert["count"], alert["seen"].to_string().contains("crash")),
            (&5.into(), signal == "KILL"),
            "{alert}"
        );
        if signal == "KILL" {
            // Neither time nor a clean exit makes them sure.
            rig.proxy.stop().await;
            start_again(&mut rig, &config(directory.path(), "repair = true")).await;
            rig.connect().await;
            watch(&rig.proxy).await;
            assert_eq!(
                (rig.proxy.ask(&["status"]).await.status.code(), rig.proxy.unread("repair")),
                (Some(1), vec![])
            );
            assert!(request(&rig.proxy, "repair", "1").await.status.success());
        }
        rig.proxy.next("fault_cleared").await;
        rig.proved(5).await;
        rig.proxy.stop().await;
        assert_eq!(
            [rig.proxy.unread("fault"), rig.proxy.unread("warning")].concat(),
            [(); 0].map(|()| Value::Null)
        );
    }
}

#[tokio::test]
async fn a_fault_that_only_a_probe_shows_outlasts_a_crash_and_is_not_logged_again() {
    let directory = tempfile::tempdir().unwrap();
    let mut rig = saved_rig(directory.path(), "").await;
    rig.lose(route(3));
    saved(directory.path(), r#""shown_by":{"probe""#).await;
    end(&mut rig, "KILL").await;
    start_again(&mut rig, &config(directory.path(), "")).await;
    assert_eq!(rig.proxy.ask(&["status"]).await.status.code(), Some(1));
    rig.connect().await;
    rig.proved(4).await;
    watch(&rig.proxy).await;
    assert!(rig.proxy.unread("fault").is_empty() && rig.proxy.unread("fault_cleared").is_empty());
    rig.network.with(|network| network.switch_mut(0).heal());
    assert_eq!(rig.proxy.next("fault_cleared").await["match"], "ip,nw_dst=10.0.0.3");
}

#[tokio::test]
async fn accept_needs_no_state_directory_and_the_page_cannot_do_it() {
    let mut rig = Rig::new("[probes]\nreadback_ms = 100").await;
    rig.network.with(|network| network.switch_mut(0).inject(&Fault::Stray(route(9)), Visibility::Listed));
    rig.proxy.next("fault").await;
    assert!(rig.proxy.get("/api/accept/1").await.is_err());
    let unknown = request(&rig.proxy, "accept", "f").await;
    assert_eq!(unknown.status.code(), Some(2));
    assert!(String::from_utf8_lossy(&unknown.stderr).contains("000000000000000f: no such switch"));
    assert!(request(&rig.proxy, "accept", "1").await.status.success());
    assert_eq!(rig.proxy.next("requested").await["request"], "accept");
    rig.proxy.next("fault_cleared").await;
    rig.proved(1).await;
    assert_eq!(rig.proxy.json("/api/rules/1").await["rules"][0]["source"], "found");
    rig.proxy.stop().await;
    assert_eq!(request(&rig.proxy, "accept", "1").await.status.code(), Some(2));
}

#[tokio::test]
async fn a_switch_that_is_forgotten_leaves_no_file() {
    let directory = tempfile::tempdir().unwrap();
    let mut rig = saved_rig(directory.path(), "").await;
    rig.network.with(|network| network.switch_mut(0).reboot());
    saved(directory.path(), "disconnected").await;
    let metrics = rig.proxy.get("/metrics").await.unwrap();
    assert!(metrics.contains("flowproof_switch_disconnected{dpid=\"0000000000000001\"} 1"));
    assert!(!metrics.contains("flowproof_switch_connections{dpid=\"0000000000000001\"}"));
    assert!(String::from_utf8_lossy(&rig.proxy.ask(&["status"]).await.stdout).contains("disconnected for"));
    assert!(request(&rig.proxy, "accept", "1").await.status.success());
    rig.proxy.stop().await;
    assert!(!directory.path().join(FIRST).exists());
    start_again(&mut rig, &config(directory.path(), "")).await;
    assert_eq!(rig.proxy.json("/api/status").await["switches"].as_array().unwrap().len(), 2);
    assert!(rig.proxy.unread("warning").is_empty());
}

#[tokio::test]
async fn files_that_cannot_be_read_give_one_warning_and_are_left_as_they_are() {
    let damages: [fn(Vec<u8>) -> Vec<u8>; 4] = [
        |_| Vec::new(),
        |bytes| bytes[..25].into(),
        |bytes| bytes.iter().map(|byte| byte ^ 0x80).collect(),
        |bytes| String::from_utf8(bytes).unwrap().replacen("state 1", "state 2", 1).into(),
    ];
    for damage in damages {
        let directory = tempfile::tempdir().unwrap();
        let mut rig = saved_rig(directory.path(), "").await;
        rig.proxy.stop().await;
        files(directory.path()).into_iter().for_each(|(path, bytes)| fs::write(path, damage(bytes)).unwrap());
        let before = files(directory.path());
        start_again(&mut rig, &config(directory.path(), "")).await;
        rig.connect().await;
        rig.install([route(5)]).await;
        rig.proved(6).await;
        rig.proxy.stop().await;
        let warnings = rig.proxy.unread("warning");
        assert!(
            matches!(&warnings[..], [only] if only["code"] == "state_unread" && only["message"].to_string().contains(FIRST)),
            "{warnings:?}"
        );
        assert_eq!(files(directory.path()), before);
    }
}

#[tokio::test]
async fn a_missing_file_gives_one_warning_and_is_written_again() {
    let directory = tempfile::tempdir().unwrap();
    let mut rig = saved_rig(directory.path(), "").await;
    rig.proxy.stop().await;
    fs::remove_file(directory.path().join(FIRST)).unwrap();
    start_again(&mut rig, &config(directory.path(), "")).await;
    assert!(rig.proxy.next("state_unread").await["message"].to_string().contains("it is missing"));
    rig.connect().await;
    saved(directory.path(), "found rule").await;
    assert!(rig.proxy.unread("warning").is_empty());
}

#[tokio::test]
async fn a_directory_that_cannot_be_written_gives_one_warning_and_is_caught_up_with_later() {
    let parent = tempfile::tempdir().unwrap();
    let (obstacle, directory) = (parent.path().join("file"), parent.path().join("file/state"));
    fs::write(&obstacle, "").unwrap();
    let mut rig = Rig::new(&config(&directory, "")).await;
    rig.proxy.next("state_unsaved").await;
    rig.install((0..5).map(route)).await;
    rig.proved(5).await;
    assert!(String::from_utf8_lossy(&rig.proxy.ask(&["status"]).await.stdout).contains("STATE NOT SAVED"));
    fs::remove_file(&obstacle).unwrap();
    assert_eq!(rig.proxy.next("warning_cleared").await["code"], "state_unsaved");
    saved(&directory, "10.0.0.4").await;
    assert!(rig.proxy.unread("warning").is_empty());
}

#[tokio::test]
async fn two_processes_cannot_share_a_directory() {
    let directory = tempfile::tempdir().unwrap();
    let (_first, _listener) = peer::proxy(&config(directory.path(), "")).await;
    let second = flowproof()
        .args(["proxy", "--listen", "127.0.0.1:0", "--state-dir"])
        .arg(directory.path())
        .output()
        .unwrap();
    assert_eq!(second.status.code(), Some(2));
    assert!(String::from_utf8_lossy(&second.stderr).contains("is in use by another flowproof"));
}

/// The rules that a process has loaded must be a run of routes, as they were at every step of the updates. Returns how many.
async fn assert_opened(proxy: &mut Process, what: &str) -> usize {
    let dump = proxy.get("/api/dump/1").await.unwrap_or_default();
    let number = |line: &str| {
        line.split(['.', ' ']).skip(2).take(2).fold(0, |all, part| 256 * all + part.parse::<usize>().unwrap())
    };
    let mut numbers: Vec<usize> = dump.lines().map(number).collect();
    numbers.sort_unstable();
    assert!(numbers.windows(2).all(|pair| pair[1] == pair[0] + 1), "{what}: {numbers:?}");
    // The log is in order, so any warning about the files has come by then.
    proxy.child.signal("HUP");
    proxy.next("reference_reloaded").await;
    assert_eq!(proxy.unread("warning"), [(); 0].map(|()| Value::Null), "{what}");
    numbers.len()
}

/// Kills a process during updates again and again. Returns how often the next found some rules.
async fn kill_repeatedly(seed: u64, times: usize) -> usize {
    const HELD: usize = 300;
    let (parent, mut rng, mut with_rules) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(seed), 0);
    let (directory, reference) = (parent.path().join("state"), parent.path().join("reference"));
    fs::write(&reference, "actions=drop").unwrap();
    let config = format!(
        "state_dir = {directory:?}\nobserve_only = true\n[[references]]\ndpid = '9'\nfile = {reference:?}"
    );
    for life in 0.. {
        let (mut proxy, listener) = peer::proxy(&config).await;
        with_rules += usize::from(assert_opened(&mut proxy, &format!("seed {seed}, life {life}")).await > 0);
        if life == times {
            break;
        }
        let network = LiveNetwork::start(Network::ring(1, [Profile::honest()]));
        let controller = connect(&network, 0, proxy.address(), &listener).await;
        controller.with(|it| it.flow_mod(Command::Delete, &flowproof::model::Rule::default()));
        let update = async {
            for lot in 0.. {
                controller.with(|controller| {
                    for number in 40 * lot..40 * (lot + 1) {
                        controller.add(&route(number));
                        number
                            .checked_sub(HELD)
                            .map(|old| controller.flow_mod(Command::DeleteStrict, &route(old)));
                    }
                });
                controller.barrier().await.unwrap();
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
        };
        // Half of the kills wait for a write to begin, which a moment by the clock would seldom meet.
        let sizes =
            || [FIRST, "draft"].map(|name| fs::metadata(directory.join(name)).map(|it| it.len()).ok());
        let moment = async {
            tokio::time::sleep(Duration::from_millis(rng.u64(..600))).await;
            let (before, waits) = (sizes(), rng.bool());
            while waits && sizes() == before {
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
        };
        tokio::select! {
            () = update => unreachable!(),
            () = crate::process::soon("a write", moment) => proxy.child.0.kill().unwrap(),
        }
        proxy.child.exit().await;
    }
    with_rules
}

#[test]
fn two_hundred_kills_during_updates_each_leave_a_state_that_opens() {
    let run = |seed| {
        move || {
            tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()
                .unwrap()
                .block_on(kill_repeatedly(seed, 50))
        }
    };
    let threads: Vec<_> = (0..4).map(|seed| std::thread::spawn(run(seed))).collect();
    assert!(threads.into_iter().map(|thread| thread.join().unwrap()).sum::<usize>() > 100);
}
