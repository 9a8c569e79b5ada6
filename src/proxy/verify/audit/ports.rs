//! The ports' counters, from one read-back to the next.

use std::collections::BTreeMap;

use crate::model::PortNo;
use crate::proxy::ledger::Ledger;
use crate::proxy::time::Time;
use crate::proxy::verify::expected::Packets;
use crate::wire::PortDesc;
use crate::wire::counters::PortCounts;

/// What a port has done since the last read-back.
#[derive(Clone, Copy, Debug, Default)]
pub struct PortRise {
    pub received: Packets,
    pub sent: Packets,
    pub unsent: u64,
}

#[derive(Default)]
pub struct Ports {
    /// What each has received, sent and failed to send.
    last: BTreeMap<PortNo, [Packets; 3]>,
    /// The ports that passed traffic both ways, in the last read-back and the one before.
    working: [Vec<PortNo>; 2],
}

impl Ports {
    pub fn note_states(&mut self, ports: &[PortDesc]) {
        let works = |port: &&PortDesc| {
            port.is_up()
                && port.state & PortDesc::STATE_BLOCKED == 0
                && port.config & (PortDesc::CONFIG_NO_FORWARD | PortDesc::CONFIG_NO_RECEIVE) == 0
        };
        self.working.swap(0, 1);
        self.working[0] = ports.iter().filter(works).map(|port| port.number).collect();
        self.working[0].sort_unstable();
    }

    /// A port has changed, so its counters say nothing until it has been seen to work twice more.
    pub fn note_change(&mut self, port: PortNo) {
        self.working.iter_mut().for_each(|ports| ports.retain(|&other| other != port));
    }

    pub fn is_working(&self, port: PortNo) -> bool {
        self.working.iter().all(|ports| ports.binary_search(&port).is_ok())
    }

    /// Takes a read-back's counters. A port is left out if it is new, or its counters are not kept or have started again.
    pub fn read(
        &mut self,
        counts: &[PortCounts],
        ledger: &mut Ledger,
        now: Time,
    ) -> BTreeMap<PortNo, PortRise> {
        let is_kept = |port: &&PortCounts| port.received.packets.max(port.sent.packets) != u64::MAX;
        let reading = |port: &PortCounts| {
            let real = ledger.observe_port(port.port, [port.received, port.sent], now);
            let counts = [(port.received.packets, real[0]), (port.sent.packets, real[1]), (port.unsent, 0)];
            (port.port, counts.map(|(all, real)| Packets { all, real }))
        };
        let before = std::mem::replace(&mut self.last, counts.iter().filter(is_kept).map(reading).collect());
        let rise = |(&port, now): (&PortNo, &[Packets; 3])| {
            let then = before.get(&port).filter(|then| then.iter().zip(now).all(|(a, b)| a.all <= b.all))?;
            let [received, sent, unsent] = [0, 1, 2].map(|at| now[at].since(then[at]));
            Some((port, PortRise { received, sent, unsent: unsent.all }))
        };
        self.last.iter().filter_map(rise).collect()
    }
}
