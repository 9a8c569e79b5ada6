//! Prometheus's text format. Every label is a number, an address or a fixed word, so none needs escaping.

use std::collections::BTreeMap;
use std::fmt::Display;

use super::api::Snapshot;
use crate::daemon::route_state::RouteState;
use crate::proxy::{Assurance, Evidence, FaultKind, Histogram, LinkStatus, Status, SwitchStatus};

/// A metric's name, without the prefix, its help, and how to read it off a `T`.
type Metric<T> = (&'static str, &'static str, fn(&T) -> Option<f64>);

fn flag(set: bool) -> Option<f64> {
    Some(f64::from(u8::from(set)))
}

#[rustfmt::skip]
const OF_DAEMON: [Metric<Snapshot>; 6] = [
    ("uptime_seconds", "Time since the daemon started.", |all| Some(all.now.as_secs_f64())),
    ("observe_only", "1 if nothing is injected or held.", |all| flag(all.observe_only)),
    ("switches", "Switches that are connected.",
        |all| Some(all.status.switches.iter().filter(|switch| switch.connections > 0).count() as f64)),
    ("unverified_connections", "Connections that are only relayed, and belong to none of the switches.",
        |all| Some(all.status.unverified_connections.len() as f64)),
    ("log_lines_lost_total", "Lines dropped while the log was blocked.", |all| Some(all.lost_lines as f64)),
    ("state_unsaved", "1 if the state directory cannot be written.", |all| flag(all.state_problem.is_some())),
];

#[rustfmt::skip]
const OF_ROUTE: [Metric<RouteState>; 4] = [
    ("controller_up", "0 if the last attempt to reach the controller failed.", |route| flag(route.problem.is_none())),
    ("connections", "Open connections from switches.", |route| Some(route.connections as f64)),
    ("connections_accepted_total", "Connections accepted.", |route| Some(route.accepted as f64)),
    ("connections_refused_total", "Connections closed for a limit, for TLS or for want of the controller.",
        |route| Some(route.refused as f64)),
];

#[rustfmt::skip]
const OF_SWITCH: [Metric<SwitchStatus>; 13] = [
    ("switch_connections", "The switch's open connections.", |switch| Some(switch.connections as f64)),
    ("unverified", "1 if the switch is only being relayed.", |switch| flag(switch.unverified.is_some())),
    ("drift", "1 if the switch's rules differ from its reference.", |switch| flag(switch.drift.is_some())),
    ("rules_delivered", "Rules whose traffic was lately found in the counters of an output port or the next table.",
        |switch| Some(switch.delivered as f64)),
    ("unconfirmed_changes", "Changes sent and not yet confirmed.", |switch| Some(switch.unconfirmed as f64)),
    ("sweep_age_seconds", "Time since the last whole sweep of probes began.",
        |switch| switch.sweep_age.map(|age| age.as_secs_f64())),
    ("probe_rate", "Monitoring probes a second that the switch may get now.", |switch| Some(switch.probe_rate)),
    ("probes_sent_total", "Probes sent.", |switch| Some(switch.counters.probes_sent as f64)),
    ("probes_seen_total", "Copies of probes that came back.", |switch| Some(switch.counters.probes_seen as f64)),
    ("probes_lost_total", "Probes lost with no fault to explain it.", |switch| Some(switch.counters.probes_lost as f64)),
    ("readbacks_total", "Times that the tables were read back.", |switch| Some(switch.counters.readbacks as f64)),
    ("repairs_total", "Rules sent again after a fault.", |switch| Some(switch.counters.repairs as f64)),
    ("barriers_unconfirmed_total", "Barriers that reached their deadline.",
        |switch| Some(switch.counters.barriers_unconfirmed as f64)),
];

#[derive(Default)]
struct Text(String);

impl Text {
    fn declare(&mut self, name: &str, kind: &str, help: &str) {
        self.0 += &format!("# HELP flowproof_{name} {help}\n# TYPE flowproof_{name} {kind}\n");
    }

    fn sample(&mut self, name: &str, labels: &str, value: impl Display) {
        self.0 += &match labels {
            "" => format!("flowproof_{name} {value}\n"),
            _ => format!("flowproof_{name}{{{labels}}} {value}\n"),
        };
    }

    fn family(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (String, impl Display)>) {
        self.declare(name, if name.ends_with("_total") { "counter" } else { "gauge" }, help);
        samples.into_iter().for_each(|(labels, value)| self.sample(name, &labels, value));
    }

    fn table<'a, T: 'a>(
        &mut self,
        metrics: &[Metric<T>],
        subjects: impl IntoIterator<Item = &'a T> + Clone,
        labels: impl Fn(&T) -> String,
    ) {
        for (name, help, read) in metrics {
            self.family(
                name,
                help,
                subjects.clone().into_iter().filter_map(|one| Some((labels(one), read(one)?))),
            );
        }
    }

    fn histogram(&mut self, name: &str, labels: &str, histogram: &Histogram) {
        let bounds = Histogram::BOUNDS.iter().map(f64::to_string).chain(["+Inf".into()]);
        let mut total = 0;
        for (bound, count) in bounds.zip(histogram.counts) {
            total += count;
            self.sample(&format!("{name}_bucket"), &format!("{labels},le=\"{bound}\""), total);
        }
        self.sample(&format!("{name}_sum"), labels, histogram.sum.as_secs_f64());
        self.sample(&format!("{name}_count"), labels, total);
    }
}

/// How many concerns there are with each dpid and code. A connection that has not shown its dpid has an empty one.
fn concerns(status: &Status) -> BTreeMap<String, usize> {
    let of_switches =
        status.switches.iter().flat_map(|switch| switch.concerns.iter().map(|it| (Some(switch.dpid), it)));
    let of_connections = status.unverified_connections.iter().map(|it| (it.dpid, &it.concern));
    let mut counts = BTreeMap::new();
    for (dpid, concern) in of_switches.chain(of_connections) {
        let dpid = dpid.map_or(String::new(), |dpid| dpid.to_string());
        *counts.entry(format!("dpid=\"{dpid}\",code=\"{}\"", concern.code)).or_default() += 1;
    }
    counts
}

pub(super) fn render(snapshot: &Snapshot) -> String {
    let (mut text, switches) = (Text::default(), &snapshot.status.switches);
    let dpid = |switch: &SwitchStatus| format!("dpid=\"{}\"", switch.dpid);
    // Alert rules rely on a switch's own series ending when it goes.
    let connected = switches.iter().filter(|switch| switch.away.is_none());
    let version = format!("version=\"{}\"", env!("CARGO_PKG_VERSION"));
    text.family("build_info", "Always 1, with the version as a label.", [(version, 1)]);
    text.table(&OF_DAEMON, std::slice::from_ref(snapshot), |_| String::new());
    text.table(&OF_ROUTE, &snapshot.routes, |route| {
        format!("listen=\"{}\",controller=\"{}\"", route.address, route.controller)
    });
    let links = [("up", true), ("down", false)].map(|(state, up)| {
        (format!("state=\"{state}\""), snapshot.status.links.iter().filter(|link| link.up == up).count())
    });
    text.family("links", "Links between switches.", links);
    let each_link = snapshot.status.links.iter().map(|&LinkStatus { ends: (end, peer), up }| {
        let near = format!("dpid=\"{}\",port=\"{}\"", end.dpid, end.port.0);
        (format!("{near},peer_dpid=\"{}\",peer_port=\"{}\"", peer.dpid, peer.port.0), u8::from(up))
    });
    text.family("link_up", "1 if the link carries frames.", each_link);

    let rules = switches.iter().flat_map(|switch| {
        Evidence::ALL
            .map(|level| (format!("{},evidence=\"{level}\"", dpid(switch)), switch.evidence[level as usize]))
    });
    text.family("rules", "Rules, by the best evidence for each.", rules);
    let by_kind = |count: fn(&SwitchStatus, FaultKind) -> u64| {
        switches.iter().flat_map(move |switch| {
            FaultKind::ALL.map(|kind| (format!("{},kind=\"{kind}\"", dpid(switch)), count(switch, kind)))
        })
    };
    let open = by_kind(|switch, kind| switch.faults.iter().filter(|fault| fault.kind == kind).count() as u64);
    text.family("faults", "Faults that are open.", open);
    text.family(
        "faults_raised_total",
        "Faults raised.",
        by_kind(|switch, kind| switch.counters.faults[kind as usize]),
    );
    text.family("concerns", "Warnings that still hold.", concerns(&snapshot.status));
    let disconnected = switches.iter().map(|switch| (dpid(switch), u8::from(switch.away.is_some())));
    text.family("switch_disconnected", "1 if the switch has gone, and is not yet forgotten.", disconnected);
    text.table(&OF_SWITCH, connected.clone(), dpid);

    let barriers = connected.clone().flat_map(|switch| {
        let count = |level: Assurance| switch.counters.barriers[level as usize];
        Assurance::ALL.map(|level| (format!("{},evidence=\"{}\"", dpid(switch), level.name()), count(level)))
    });
    text.family(
        "barriers_total",
        "Barriers that followed changes and were answered, by their weakest evidence.",
        barriers,
    );
    let name = "barrier_delay_seconds";
    text.declare(name, "histogram", "Time from a barrier that follows changes to its reply.");
    connected.for_each(|switch| text.histogram(name, &dpid(switch), &switch.counters.barrier_delay));
    text.0
}
