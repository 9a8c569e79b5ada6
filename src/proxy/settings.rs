//! What an operator can set. Each section reads from the table of the same name in the configuration file.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::num::NonZeroU32;
use std::time::Duration;

use serde::{Deserialize, Deserializer, de::Error};

use super::ids::End;
use crate::model::PortNo;
use crate::probe::Leak;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Settings {
    /// Change nothing in the switches and hold nothing back. Rules are only read back.
    pub observe_only: bool,
    /// Reinstall rules that are lost or changed.
    pub repair: bool,
    /// Rewrite hellos that offer 1.3 and more, so that both peers settle on 1.3.
    pub force_1_3: bool,
    /// The links between switches. Giving any turns discovery off.
    pub links: Vec<Link>,
    pub probes: Probes,
    pub barriers: Barriers,
    pub tags: Tags,
    pub limits: Limits,
    pub reconnect: Reconnect,
}

fn millis<'de, D: Deserializer<'de>>(from: D) -> Result<Duration, D::Error> {
    u32::deserialize(from).map(|ms| Duration::from_millis(ms.into()))
}

fn some_millis<'de, D: Deserializer<'de>>(from: D) -> Result<Duration, D::Error> {
    NonZeroU32::deserialize(from).map(|ms| Duration::from_millis(ms.get().into()))
}

fn seconds<'de, D: Deserializer<'de>>(from: D) -> Result<Duration, D::Error> {
    u32::deserialize(from).map(|seconds| Duration::from_secs(seconds.into()))
}

fn positive<'de, D: Deserializer<'de>>(from: D) -> Result<u32, D::Error> {
    NonZeroU32::deserialize(from).map(NonZeroU32::get)
}

/// A link, written `"DPID:PORT-DPID:PORT"` with the datapath ids in hex.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Link(pub End, pub End);

impl TryFrom<String> for Link {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let malformed =
            || format!("{text:?} is not a link: expected DPID:PORT-DPID:PORT, such as \"1:2-a:1\"");
        let end = |part: &str| {
            let (dpid, port) = part.trim().rsplit_once(':').ok_or_else(malformed)?;
            let port =
                port.parse().map(PortNo).ok().filter(|port| port.is_physical()).ok_or_else(malformed)?;
            Ok::<_, String>(End { dpid: dpid.parse()?, port })
        };
        let (a, b) = text.split_once('-').ok_or_else(malformed)?;
        match (end(a)?, end(b)?) {
            (a, b) if a.dpid == b.dpid => Err(format!("{text:?} joins a switch to itself")),
            (a, b) => Ok(Link(a, b)),
        }
    }
}

/// How a sweep treats rules whose probes rely on the rule beneath them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Rounds {
    /// Probe everything, and go round again after a fault.
    #[default]
    Aggressive,
    /// Probe a rule only after the one beneath it has been settled.
    Conservative,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Probes {
    /// Monitoring probes a second, for each switch.
    #[serde(deserialize_with = "positive")]
    pub rate: u32,
    /// Monitoring probes a second, for all switches together.
    #[serde(deserialize_with = "positive")]
    pub total_rate: u32,
    /// No rule is probed more often than this, however small its table.
    #[serde(rename = "min_sweep_ms", deserialize_with = "millis")]
    pub min_sweep: Duration,
    /// The time between read-backs. It stretches for large tables and large networks.
    #[serde(rename = "readback_ms", deserialize_with = "some_millis")]
    pub readback: Duration,
    pub leak: Leak,
    pub rounds: Rounds,
    /// Also probe the rest of each rule's packets, and those just outside it.
    pub cover: bool,
}

impl Default for Probes {
    fn default() -> Self {
        Probes {
            rate: 500,
            total_rate: 10_000,
            min_sweep: Duration::from_millis(100),
            readback: Duration::from_secs(2),
            leak: Leak::default(),
            rounds: Rounds::default(),
            cover: true,
        }
    }
}

/// What happens to a barrier that is still unconfirmed at its deadline.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum OnDeadline {
    /// Pass on the switch's reply.
    #[default]
    Release,
    /// Send the controller an error in place of the reply.
    Error,
    /// Go on waiting.
    Hold,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Barriers {
    /// How long a barrier waits with none of its changes being confirmed.
    #[serde(rename = "deadline_ms", deserialize_with = "some_millis")]
    pub deadline: Duration,
    /// How long a barrier waits in all, even while its changes are being confirmed.
    #[serde(rename = "max_hold_ms", deserialize_with = "some_millis")]
    pub max_hold: Duration,
    pub on_deadline: OnDeadline,
    /// Hold what follows a barrier until it is confirmed.
    pub enforce_order: bool,
    /// The most probes a second, for each switch, while a barrier waits or a fault is being located.
    #[serde(deserialize_with = "positive")]
    pub probe_rate: u32,
    /// Answer before the switch does, once probes have confirmed everything.
    pub answer_early: bool,
    /// An extra wait after confirmation, for switches with flow caches.
    #[serde(rename = "settle_ms", deserialize_with = "millis")]
    pub settle: Duration,
    /// After confirmation, wait on any switch until its flow cache is seen to have been revised.
    #[serde(skip)]
    pub await_cache: bool,
    /// What the file says of that. If it says nothing, only a switch that is known to have a cache is waited for.
    #[serde(rename = "await_cache")]
    pub await_cache_choice: Option<bool>,
    /// Acknowledge each FlowMod and GroupMod in an experimenter message.
    pub acknowledge_rules: bool,
    /// Install a drop rule first as one that a neighbour drops for it, so that a probe can confirm it.
    pub postpone_drops: bool,
}

impl Barriers {
    /// Whether the flow cache is awaited on every switch, or on none. `None` leaves it to each switch's abilities.
    pub(super) fn awaits_cache(&self) -> Option<bool> {
        if self.await_cache { Some(true) } else { self.await_cache_choice }
    }
}

impl Default for Barriers {
    fn default() -> Self {
        Barriers {
            deadline: Duration::from_secs(3),
            max_hold: Duration::from_secs(30),
            on_deadline: OnDeadline::default(),
            enforce_order: true,
            probe_rate: 100_000,
            answer_early: false,
            settle: Duration::ZERO,
            await_cache: false,
            await_cache_choice: None,
            acknowledge_rules: false,
            postpone_drops: false,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Reconnect {
    /// How long the controller gets to put a switch right after it reconnects, counted from the last step of that.
    #[serde(rename = "grace_ms", deserialize_with = "some_millis")]
    pub grace: Duration,
    /// How long a switch that has gone is still listed and remembered.
    #[serde(rename = "forget_after_s", deserialize_with = "seconds")]
    pub forget_after: Duration,
}

impl Default for Reconnect {
    fn default() -> Self {
        Reconnect { grace: Duration::from_secs(5), forget_after: Duration::from_secs(24 * 3600) }
    }
}

/// The values reserved for probes. A switch's tag is the first value of a block plus its colour.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Tags {
    /// The first of 256 source MAC addresses.
    #[serde(deserialize_with = "mac_block")]
    pub mac: u64,
    /// The first of 32 EtherTypes.
    #[serde(deserialize_with = "ethertype_block")]
    pub ethertype: u16,
    /// The first of 32 source addresses.
    #[serde(deserialize_with = "ipv4_block")]
    pub ipv4: Ipv4Addr,
    /// The first of 32 source addresses.
    #[serde(deserialize_with = "ipv6_block")]
    pub ipv6: Ipv6Addr,
    /// DSCP values that no real traffic has, one for each colour.
    #[serde(deserialize_with = "values_under::<64, _>")]
    pub dscp: Vec<u8>,
    /// VLAN priorities that no real traffic has, one for each colour.
    #[serde(deserialize_with = "values_under::<8, _>")]
    pub pcp: Vec<u8>,
}

impl Default for Tags {
    fn default() -> Self {
        Tags {
            mac: 0x0246_5052_0000,
            ethertype: 0xf0c0,
            ipv4: Ipv4Addr::new(253, 70, 80, 0),
            ipv6: Ipv6Addr::new(0x100, 0, 0, 0, 0, 0, 0x4650, 0),
            dscp: Vec::new(),
            pcp: Vec::new(),
        }
    }
}

fn require<T, E: Error>(value: T, holds: bool, expected: &str) -> Result<T, E> {
    if holds { Ok(value) } else { Err(E::custom(format!("expected {expected}"))) }
}

fn mac_block<'de, D: Deserializer<'de>>(from: D) -> Result<u64, D::Error> {
    let text = String::deserialize(from)?;
    let mac = Some(text.replace([':', '-'], "")).filter(|digits| digits.len() == 12);
    let mac = mac
        .and_then(|digits| u64::from_str_radix(&digits, 16).ok())
        .filter(|mac| mac & 0x0100_0000_00ff == 0);
    mac.ok_or_else(|| D::Error::custom("expected a unicast MAC address that ends in 00"))
}

fn ethertype_block<'de, D: Deserializer<'de>>(from: D) -> Result<u16, D::Error> {
    let first = u16::deserialize(from)?;
    // IPv4, ARP, VLAN, IPv6, MPLS, LLDP and the other types that switches act on all lie below this.
    require(first, first >= 0x9400 && first % 32 == 0, "a multiple of 32, from 0x9400 up")
}

fn ipv4_block<'de, D: Deserializer<'de>>(from: D) -> Result<Ipv4Addr, D::Error> {
    let first = Ipv4Addr::deserialize(from)?;
    require(
        first,
        first.to_bits() % 32 == 0 && !first.is_unspecified(),
        "the first address of a /27 other than 0.0.0.0",
    )
}

fn ipv6_block<'de, D: Deserializer<'de>>(from: D) -> Result<Ipv6Addr, D::Error> {
    let first = Ipv6Addr::deserialize(from)?;
    require(
        first,
        first.to_bits() % 32 == 0 && !first.is_unspecified(),
        "the first address of a /123 other than ::",
    )
}

fn values_under<'de, const END: u8, D: Deserializer<'de>>(from: D) -> Result<Vec<u8>, D::Error> {
    let values = Vec::<u8>::deserialize(from)?;
    let fit = values
        .iter()
        .enumerate()
        .all(|(at, value)| (1..END).contains(value) && !values[..at].contains(value));
    require(values, fit, &format!("different values from 1 to {}", END - 1))
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    /// Switch connections at once. The daemon enforces it.
    #[serde(deserialize_with = "positive")]
    pub connections: u32,
    /// How long a connection may take to exchange hellos.
    #[serde(rename = "handshake_ms", deserialize_with = "some_millis")]
    pub handshake: Duration,
    /// Rules and groups in one switch. Past it, that switch is relayed unverified.
    #[serde(deserialize_with = "positive")]
    pub rules: u32,
    /// Barriers waiting on one connection. Past it, what follows them waits too.
    #[serde(deserialize_with = "positive")]
    pub pending_barriers: u32,
    /// Bytes waiting behind a barrier on one connection. Past it, the controller is not read.
    #[serde(deserialize_with = "positive")]
    pub held_bytes: u32,
}

impl Default for Limits {
    fn default() -> Self {
        Limits {
            connections: 4096,
            handshake: Duration::from_secs(10),
            rules: 200_000,
            pending_barriers: 1024,
            held_bytes: 16 << 20,
        }
    }
}
