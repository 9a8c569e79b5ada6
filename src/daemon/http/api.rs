//! The JSON that the daemon serves and `flowproof status` reads. Times are in seconds.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use super::abilities::{Abilities, LinkAbilities};
pub use super::concerns::{Concern, UnverifiedConnection};
pub use super::findings::Finding;
use crate::daemon::log::describe;
use crate::daemon::route_state::RouteState;
use crate::formats::ofctl::{instructions_text, match_text, rule_text};
use crate::model::{self, Dpid};
use crate::proxy::{self, ChannelId, RuleStatus, SwitchStatus};

/// Words of a search past this many are ignored, since each costs a pass over the text of every rule.
const SEARCH_WORDS: usize = 32;

/// What the relay hands over.
pub(super) struct Snapshot {
    pub status: proxy::Status,
    /// The switch's address for each of the status's unverified connections.
    pub peers: BTreeMap<ChannelId, SocketAddr>,
    pub routes: Vec<RouteState>,
    pub now: Duration,
    pub observe_only: bool,
    pub lost_lines: u64,
    pub state_problem: Option<String>,
}

pub(super) fn seconds(time: Duration) -> f64 {
    time.as_millis() as f64 / 1000.0
}

/// The whole of `/api/status`.
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Overview {
    pub version: String,
    pub uptime: f64,
    pub observe_only: bool,
    pub controllers: Vec<Controller>,
    pub switches: Vec<SwitchOverview>,
    pub links: Vec<Link>,
    #[serde(default)]
    pub unverified_connections: Vec<UnverifiedConnection>,
    /// Why the state directory cannot be written at present.
    #[serde(default)]
    pub state_problem: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SwitchOverview {
    #[serde(flatten)]
    pub state: Switch,
    #[serde(default)]
    pub abilities: Abilities,
    #[serde(default)]
    pub concerns: Vec<Concern>,
    /// How many rules have had their traffic found in the counters of an output port or the next table.
    #[serde(default)]
    pub delivered: usize,
    /// How long it has been disconnected, if it is.
    #[serde(default)]
    pub disconnected: Option<f64>,
}

/// An [`Overview`] with only the first release's fields. Programs build this and [`Switch`] field by field, so neither
/// may gain one.
#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    pub version: String,
    pub uptime: f64,
    pub observe_only: bool,
    pub controllers: Vec<Controller>,
    pub switches: Vec<Switch>,
    pub links: Vec<Link>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Controller {
    pub listen: String,
    pub controller: String,
    pub connections: usize,
    /// Why the last attempt to reach it failed.
    pub problem: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Switch {
    pub dpid: String,
    pub rules: usize,
    pub evidence: Evidence,
    pub faults: Vec<Fault>,
    pub drift: Option<Drift>,
    pub connections: usize,
    pub unverified: Option<String>,
    pub unconfirmed: usize,
    pub colour: u8,
    pub sweep_age: Option<f64>,
    pub probe_rate: f64,
    pub probes_sent: u64,
    pub probes_seen: u64,
    pub probes_lost: u64,
    pub readbacks: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Evidence {
    pub wire: usize,
    pub pipeline: usize,
    pub counter: usize,
    pub readback: usize,
    pub none: usize,
}

/// A rule, spelled as ovs-ofctl would.
#[derive(Debug, Serialize, Deserialize)]
pub struct Flow {
    pub table: u8,
    pub priority: u16,
    #[serde(rename = "match")]
    pub matches: String,
    pub actions: String,
    pub cookie: String,
    pub idle_timeout: u16,
    pub hard_timeout: u16,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Fault {
    pub kind: String,
    #[serde(flatten)]
    pub flow: Flow,
    pub evidence: String,
    pub summary: String,
    pub expected: String,
    pub seen: String,
    pub other: Option<String>,
    pub group: Option<u32>,
    #[serde(default)]
    pub meter: Option<u32>,
    #[serde(default)]
    pub part: Option<String>,
    #[serde(default)]
    pub count: Option<usize>,
    pub age: f64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Drift {
    pub in_port: u32,
    pub packet: String,
    pub expected: String,
    pub seen: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Link {
    pub dpid: String,
    pub port: u32,
    pub peer_dpid: String,
    pub peer_port: u32,
    pub up: bool,
}

impl Overview {
    pub(super) fn of(snapshot: &Snapshot) -> Self {
        let controller = |route: &RouteState| Controller {
            listen: route.address.to_string(),
            controller: route.controller.to_string(),
            connections: route.connections,
            problem: route.problem.clone(),
        };
        let link = |&proxy::LinkStatus { ends: (end, peer), up }: &proxy::LinkStatus| Link {
            dpid: end.dpid.to_string(),
            port: end.port.0,
            peer_dpid: peer.dpid.to_string(),
            peer_port: peer.port.0,
            up,
        };
        let switch = |switch: &SwitchStatus| SwitchOverview {
            state: Switch::of(switch, snapshot.now),
            abilities: Abilities::from(&switch.abilities),
            concerns: switch.concerns.iter().map(|concern| Concern::of(concern, snapshot.now)).collect(),
            delivered: switch.delivered,
            disconnected: switch.away.map(seconds),
        };
        let connection = |connection: &proxy::ConnectionStatus| {
            UnverifiedConnection::of(connection, snapshot.peers.get(&connection.channel), snapshot.now)
        };
        Overview {
            version: env!("CARGO_PKG_VERSION").into(),
            uptime: seconds(snapshot.now),
            observe_only: snapshot.observe_only,
            controllers: snapshot.routes.iter().map(controller).collect(),
            switches: snapshot.status.switches.iter().map(switch).collect(),
            links: snapshot.status.links.iter().map(link).collect(),
            unverified_connections: snapshot.status.unverified_connections.iter().map(connection).collect(),
            state_problem: snapshot.state_problem.clone(),
        }
    }
}

impl Switch {
    fn of(switch: &SwitchStatus, now: Duration) -> Self {
        let [none, readback, counter, pipeline, wire] = switch.evidence;
        let fault = |fault: &proxy::Fault| Fault {
            kind: fault.kind.name().into(),
            flow: Flow::of(&fault.rule),
            evidence: fault.evidence.name().into(),
            summary: describe(fault),
            expected: fault.expected.clone(),
            seen: fault.seen.clone(),
            other: fault.other.as_deref().map(rule_text),
            group: fault.group.map(|group| group.0),
            meter: fault.meter.map(|meter| meter.0),
            part: fault.part.clone(),
            count: fault.count,
            age: seconds(now.saturating_sub(fault.since)),
        };
        let drift = |drift: &proxy::Drift| Drift {
            in_port: drift.in_port.0,
            packet: hex::encode(&drift.packet),
            expected: drift.expected.clone(),
            seen: drift.seen.clone(),
        };
        Switch {
            dpid: switch.dpid.to_string(),
            rules: switch.rules,
            evidence: Evidence { wire, pipeline, counter, readback, none },
            faults: switch.faults.iter().map(fault).collect(),
            drift: switch.drift.as_ref().map(drift),
            connections: switch.connections,
            unverified: switch.unverified.clone(),
            unconfirmed: switch.unconfirmed,
            colour: switch.colour,
            sweep_age: switch.sweep_age.map(seconds),
            probe_rate: switch.probe_rate,
            probes_sent: switch.counters.probes_sent,
            probes_seen: switch.counters.probes_seen,
            probes_lost: switch.counters.probes_lost,
            readbacks: switch.counters.readbacks,
        }
    }
}

impl Flow {
    fn of(rule: &model::Rule) -> Self {
        Flow {
            table: rule.table.0,
            priority: rule.priority,
            matches: match_text(&rule.matches),
            actions: instructions_text(&rule.instructions),
            cookie: format!("{:#x}", rule.cookie),
            idle_timeout: rule.idle_timeout,
            hard_timeout: rule.hard_timeout,
        }
    }
}

#[derive(Debug, Serialize)]
pub(super) struct Rules {
    dpid: String,
    /// The number of rules in the switch, and of those that the search takes, before `offset` and `limit`.
    total: usize,
    matching: usize,
    rules: Vec<Rule>,
}

#[derive(Debug, Serialize)]
struct Rule {
    #[serde(flatten)]
    flow: Flow,
    evidence: &'static str,
    age: Option<f64>,
    reason: Option<String>,
    faulty: bool,
    delivered: Option<f64>,
    coverage: Option<Arc<proxy::Coverage>>,
    source: &'static str,
}

/// The query string of a request for rules.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(super) struct Search {
    /// Words that must all occur in the rule's text or in its reason.
    q: String,
    /// A level of evidence, `faulty` or `delivered`.
    evidence: String,
    offset: usize,
    limit: Option<usize>,
}

impl Search {
    pub fn run(&self, dpid: Dpid, mut rules: Vec<RuleStatus>) -> Result<Rules, String> {
        let total = rules.len();
        match (
            self.evidence.as_str(),
            proxy::Evidence::ALL.iter().find(|level| level.name() == self.evidence),
        ) {
            ("", _) => {}
            ("faulty", _) => rules.retain(|status| status.faulty),
            ("delivered", _) => rules.retain(|status| status.delivered.is_some()),
            (_, Some(&level)) => rules.retain(|status| status.evidence == level),
            _ => {
                return Err(
                    "evidence must be wire, pipeline, counter, readback, none, faulty or delivered".into()
                );
            }
        }
        let query = self.q.to_lowercase();
        let words: Vec<_> =
            query.split([' ', ',']).filter(|word| !word.is_empty()).take(SEARCH_WORDS).collect();
        if !words.is_empty() {
            rules.retain(|status| {
                let Flow { table, priority, matches, actions, cookie, .. } = Flow::of(&status.rule);
                let reason = status.reason.as_deref().unwrap_or_default();
                let text = format!(
                    "table={table} priority={priority} cookie={cookie} {matches} actions={actions} {reason}"
                );
                let text = text.to_lowercase();
                words.iter().all(|word| has_word(&text, word))
            });
        }
        rules.sort_by(|a, b| a.rule.precedence(&b.rule));
        let matching = rules.len();
        let shown =
            rules.into_iter().skip(self.offset).take(self.limit.unwrap_or(usize::MAX)).map(|status| Rule {
                flow: Flow::of(&status.rule),
                evidence: status.evidence.name(),
                age: status.age.map(seconds),
                reason: status.reason,
                faulty: status.faulty,
                delivered: status.delivered.map(seconds),
                coverage: status.coverage,
                source: status.source,
            });
        Ok(Rules { dpid: dpid.to_string(), total, matching, rules: shown.collect() })
    }
}

/// A number that is given with its key must be whole, so that `table=1` does not find table 10.
fn has_word(text: &str, word: &str) -> bool {
    let is_keyed_number = word.rsplit_once('=').is_some_and(|(_, value)| value.parse::<u64>().is_ok());
    text.match_indices(word).any(|(at, _)| {
        !is_keyed_number || !text[at + word.len()..].starts_with(|next: char| next.is_ascii_digit())
    })
}
