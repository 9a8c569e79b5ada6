//! An open fault, as one line of JSON.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::clock::Clock;
use super::spelling::{read_packet, read_rule, write_packet, write_rule};
use crate::model::{Dpid, GroupId, Header, MeterId, PortNo};
use crate::probe::Sighting;
use crate::proxy::recollection::ShownBy;
use crate::proxy::{Evidence, Fault, FaultKind};

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Written {
    kind: String,
    rule: String,
    other: Option<String>,
    group: Option<u32>,
    meter: Option<u32>,
    part: Option<String>,
    count: Option<usize>,
    evidence: String,
    expected: String,
    seen: String,
    since: String,
    shown_by: Shown,
}

/// Each packet is a port and a frame.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Shown {
    Listing,
    Probe { sent: (u32, String), seen: Vec<(u32, String)> },
    SpentProbe,
    Counters,
}

fn write_probe(probe: &Header, seen: &[Sighting]) -> Option<Shown> {
    let seen = seen.iter().map(|copy| Some((copy.port.0, write_packet(&copy.header)?)));
    Some(Shown::Probe { sent: (probe.in_port().0, write_packet(probe)?), seen: seen.collect::<Option<_>>()? })
}

pub fn write((fault, shown_by): &(Fault, ShownBy), clock: Clock) -> String {
    let written = Written {
        kind: fault.kind.name().into(),
        rule: write_rule(&fault.rule),
        other: fault.other.as_deref().map(write_rule),
        group: fault.group.map(|id| id.0),
        meter: fault.meter.map(|id| id.0),
        part: fault.part.clone(),
        count: fault.count,
        evidence: fault.evidence.name().into(),
        expected: fault.expected.clone(),
        seen: fault.seen.clone(),
        since: clock.write(fault.since),
        shown_by: match shown_by {
            ShownBy::Listing => Shown::Listing,
            ShownBy::Probe(probe, seen) => write_probe(probe, seen).unwrap_or(Shown::SpentProbe),
            ShownBy::SpentProbe => Shown::SpentProbe,
            ShownBy::Counters => Shown::Counters,
        },
    };
    // Strings and numbers always serialise.
    serde_json::to_string(&written).unwrap_or_default()
}

pub fn read(text: &str, dpid: Dpid, clock: Clock) -> Result<(Fault, ShownBy), String> {
    let written: Written =
        serde_json::from_str(text).map_err(|cause| format!("a fault cannot be read: {cause}"))?;
    let rule = |text: &str| read_rule(text).map(Arc::new);
    let fault = Fault {
        dpid,
        kind: FaultKind::ALL
            .into_iter()
            .find(|it| it.name() == written.kind)
            .ok_or("a fault is of no known kind")?,
        rule: rule(&written.rule)?,
        other: written.other.as_deref().map(rule).transpose()?,
        group: written.group.map(GroupId),
        meter: written.meter.map(MeterId),
        part: written.part,
        count: written.count,
        evidence: Evidence::ALL
            .into_iter()
            .find(|it| it.name() == written.evidence)
            .ok_or("a fault has no known evidence")?,
        expected: written.expected,
        seen: written.seen,
        since: clock.read(&written.since)?,
    };
    let shown_by = match written.shown_by {
        Shown::Listing => ShownBy::Listing,
        Shown::Probe { sent: (port, frame), seen } => {
            let copy = |(port, frame): &(u32, String)| {
                read_packet(frame).map(|header| Sighting { port: PortNo(*port), header })
            };
            let probe = read_packet(&frame)?.arriving_on(PortNo(port));
            ShownBy::Probe(Box::new(probe), seen.iter().map(copy).collect::<Result<_, _>>()?)
        }
        Shown::SpentProbe => ShownBy::SpentProbe,
        Shown::Counters => ShownBy::Counters,
    };
    Ok((fault, shown_by))
}
