//! A learning bridge in the middle of a link, like a Linux bridge with spanning tree and `group_fwd_mask 0x4000`.

use std::time::Duration;

use rustc_hash::FxHashMap;

use super::End;

/// How long an address is remembered after its last frame.
const AGEING: Duration = Duration::from_secs(300);
/// The sixteen addresses that bridges keep to one link, and the one of them that this bridge forwards.
const LINK_LOCAL: std::ops::RangeInclusive<u64> = 0x0180_c200_0000..=0x0180_c200_000f;
const LLDP: u64 = 0x0180_c200_000e;
const MULTICAST: u64 = 1 << 40;

/// One of a bridge's three ports, named by what it leads to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BridgePort {
    Switch(End),
    Host,
}

#[derive(Clone, Debug)]
pub struct Bridge {
    /// Every frame that came to the bridge's host, with its time.
    pub received: Vec<(Duration, Vec<u8>)>,
    ports: [BridgePort; 3],
    /// Where each source address was last seen, and when.
    learned: FxHashMap<u64, (BridgePort, Duration)>,
}

fn address(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |address, &byte| address << 8 | u64::from(byte))
}

impl Bridge {
    pub(super) fn between([one, other]: [End; 2]) -> Self {
        let ports = [BridgePort::Switch(one), BridgePort::Switch(other), BridgePort::Host];
        Bridge { received: Vec::new(), ports, learned: FxHashMap::default() }
    }

    /// Every address that the bridge has learned, with the port where it was last seen.
    pub fn learned(&self) -> impl Iterator<Item = (u64, BridgePort)> {
        self.learned.iter().map(|(&address, &(port, _))| (address, port))
    }

    /// Takes a frame, and returns the switch ports that it goes on to.
    pub(super) fn forward(&mut self, from: BridgePort, frame: &[u8], now: Duration) -> Vec<End> {
        let Some(addresses) = frame.get(..12) else { return Vec::new() };
        let (destination, source) = (address(&addresses[..6]), address(&addresses[6..]));
        if source == 0 || source & MULTICAST != 0 {
            return Vec::new();
        }
        // Learning comes first, so a frame that is addressed to its own source goes nowhere.
        self.learned.insert(source, (from, now));
        if LINK_LOCAL.contains(&destination) && destination != LLDP {
            return Vec::new();
        }
        let known = self.learned.get(&destination).filter(|&&(_, seen)| now < seen + AGEING);
        let mut onward = Vec::new();
        for port in self.ports {
            match port {
                _ if port == from || known.is_some_and(|&(known, _)| known != port) => {}
                BridgePort::Switch(end) => onward.push(end),
                BridgePort::Host => self.received.push((now, frame.to_vec())),
            }
        }
        onward
    }
}
