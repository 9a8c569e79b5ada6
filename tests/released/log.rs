//! Each event of the JSON log, with its level and its fields.

use std::io::{Read, Seek};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use flowproof::daemon::{Address, LogFormat, Notice, write_log};
use flowproof::model::{Dpid, GroupId, MeterId, PortNo, Xid};
use flowproof::proxy::{Drift, End, Event, Evidence, Fault, FaultKind};
use serde_json::Value;

use crate::pinned::{self, Lines, assert_listed};
use crate::rig::{Rig, route};
use crate::{shape, source};

/// One of each, with every optional part filled in.
fn samples() -> Vec<Notice> {
    let (dpid, text) = (Dpid(1), || String::from("text"));
    let (address, controller) = (([127, 0, 0, 1], 1).into(), Address::loopback(2));
    let end = End { dpid, port: PortNo(1) };
    let fault = Fault {
        dpid,
        kind: FaultKind::Priority,
        rule: Arc::new(route(1)),
        other: Some(Arc::new(route(2))),
        group: Some(GroupId(1)),
        meter: Some(MeterId(1)),
        part: Some(text()),
        count: Some(2),
        evidence: Evidence::Wire,
        expected: text(),
        seen: text(),
        since: Duration::ZERO,
    };
    let events = [
        Event::SwitchConnected(dpid),
        Event::SwitchDisconnected(dpid),
        Event::SwitchForgotten(dpid),
        Event::LinkUp(end, end),
        Event::LinkDown(end, end),
        Event::Fault(fault.clone()),
        Event::FaultCleared(fault.clone()),
        Event::Repair { fault, attempt: 1 },
        Event::BarrierUnconfirmed { dpid, xid: Xid(1), reason: text() },
        Event::Drift(Drift { dpid, in_port: PortNo(1), packet: vec![0; 60], expected: text(), seen: text() }),
        Event::DriftCleared(dpid),
        Event::Warning { code: "sample", dpid: Some(dpid), channel: None, message: text() },
        Event::WarningCleared { code: "sample", dpid: Some(dpid), message: text() },
    ];
    let notices = [
        Notice::Listening { address, controller: controller.clone() },
        Notice::HttpListening(address),
        Notice::Warning { code: "sample", dpid: Some(dpid), peer: Some(address), message: text() },
        Notice::ControllerReachable(controller),
        Notice::ReferenceReloaded { dpid, rules: 1 },
        Notice::TlsReloaded,
        Notice::Requested { request: "accept", dpid, user: 0 },
        Notice::Stopping,
    ];
    notices.into_iter().chain(events.map(Notice::Event)).collect()
}

/// This stops compiling when there is a new kind of notice or event. Add it here, and to `samples`.
const _: fn(Notice) = |notice| match notice {
    Notice::Listening { .. }
    | Notice::HttpListening(_)
    | Notice::Warning { .. }
    | Notice::ControllerReachable(_)
    | Notice::ReferenceReloaded { .. }
    | Notice::TlsReloaded
    | Notice::Requested { .. }
    | Notice::Stopping
    | Notice::Event(
        Event::SwitchConnected(_)
        | Event::SwitchDisconnected(_)
        | Event::SwitchForgotten(_)
        | Event::LinkUp(..)
        | Event::LinkDown(..)
        | Event::Fault(_)
        | Event::FaultCleared(_)
        | Event::Repair { .. }
        | Event::BarrierUnconfirmed { .. }
        | Event::Drift(_)
        | Event::DriftCleared(_)
        | Event::Warning { .. }
        | Event::WarningCleared { .. },
    ) => {}
};

fn describe(line: &Value, found: &mut Lines) {
    let event = line["event"].as_str().unwrap();
    found.insert(format!("{event} has level {}", line["level"].as_str().unwrap()));
    shape::describe(&format!("{event} "), line, found);
}

#[test]
fn every_event_and_field_is_pinned() {
    let samples = samples();
    let (queue, notices) = tokio::sync::mpsc::channel(samples.len());
    samples.into_iter().for_each(|notice| queue.try_send(notice).unwrap());
    drop(queue);
    let (mut file, mut log) = (tempfile::tempfile().unwrap(), String::new());
    // One notice is said to have been dropped, so that the log ends with its warning about that.
    write_log(LogFormat::Json, notices, &AtomicU64::new(1), file.try_clone().unwrap());
    file.rewind().unwrap();
    file.read_to_string(&mut log).unwrap();

    let lines: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let mut found = Lines::new();
    lines.iter().for_each(|line| describe(line, &mut found));
    assert_listed("log.txt", &found);
    assert_eq!(lines.last().unwrap()["code"], "log_overflow");

    for event in source::daemon_strings_after(&["event", "="]) {
        assert!(lines.iter().any(|line| line["event"] == *event), "add a notice for {event:?} to `samples`");
    }
}

#[tokio::test]
async fn the_running_daemon_writes_the_same_lines() {
    let mut rig = Rig::new("repair = true").await;
    rig.install((0..3).map(route)).await;
    rig.proved(3).await;
    rig.lose(route(1));
    let mut found = Lines::new();
    for event in ["listening", "switch_connected", "fault", "repair", "fault_cleared"] {
        describe(&rig.proxy.next(event).await, &mut found);
    }
    rig.proxy.stop().await;
    describe(&rig.proxy.next("stopping").await, &mut found);
    let pinned = pinned::list("log.txt");
    pinned::assert_same("log.txt", &(&pinned & &found), &found);
}
