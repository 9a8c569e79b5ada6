//! Random abilities for the switches, connections and links of a seeded test.

use std::fmt;
use std::time::Duration;

use fastrand::Rng;
use flowproof::model::{Field, PortNo, ethertype};
use flowproof::sim::{Habits, Link, StaleBuffer, SwitchId};

use crate::checks::NEXT;
use crate::testbed::{Testbed, nicira, secs};

/// A named change to a switch or a link.
type Variation<T> = (&'static str, fn(&mut T));

/// The tables of the seeded tests stay far under these capacities and under 64 KB. What a switch does at those
/// limits is tested in `room` and `listings`.
const SWITCHES: [Variation<Habits>; 10] = [
    ("keeps no cookies", |habits| habits.keeps_cookies = false),
    ("is Open vSwitch", |habits| (habits.open_vswitch, habits.flow_cache) = (true, true)),
    ("takes Nicira's messages", |habits| habits.nicira = true),
    ("evicts", |habits| (habits.evicts, habits.first_table_capacity) = (true, 500)),
    ("counts every 20 s", |habits| habits.counter_period = Some(secs(20))),
    ("lists no table-miss rule", |habits| habits.lists_table_miss = false),
    ("cannot split a listing", |habits| habits.splits_listings = false),
    ("lists slowly", |habits| habits.listing_time = Duration::from_micros(500)),
    ("reports stale buffers", |habits| habits.stale_buffer = StaleBuffer::Reported),
    ("never sets OFPPS_LIVE", |habits| habits.reports_liveness = false),
];

const LINKS: [Variation<Link>; 4] = [
    ("has a bridge", |link| link.set_bridged(true)),
    ("is a tunnel", |link| link.tunnel_id = Some(5)),
    ("drops tagged frames", |link| link.drops = Some(|header| header.get(Field::VlanVid) != 0)),
    ("drops IPv6", |link| link.drops = Some(|header| header.get(Field::EthType) == ethertype::IPV6.into())),
];

/// Draws from a generator of its own, and prints as what it drew.
pub struct Variety {
    rng: Rng,
    story: String,
}

impl Variety {
    pub fn new(seed: u64) -> Self {
        Variety { rng: Rng::with_seed(!seed), story: String::new() }
    }

    /// To be called before the switches connect.
    pub fn vary_switches(&mut self, bed: &mut Testbed) {
        for switch in 0..bed.network.switches().len() {
            for (name, change) in SWITCHES.into_iter().filter(|_| self.rng.u8(..4) == 0) {
                change(&mut bed.switch(switch).habits);
                self.story += &format!("switch {switch} {name}\n");
            }
            // A port takes its state from the habits when its carrier comes.
            (1..=3).for_each(|port| bed.switch(switch).set_port(PortNo(port), true));
        }
    }

    /// Varies the link from a switch to the next.
    pub fn vary_link(&mut self, bed: &mut Testbed, switch: SwitchId) {
        if let Some((name, change)) = LINKS.get(self.rng.usize(..2 * LINKS.len())) {
            change(bed.network.link_mut((switch, NEXT)).unwrap());
            self.story += &format!("the link after switch {switch} {name}\n");
        }
    }

    /// Has controllers ask for one of Nicira's PacketIn formats, where their switch offers them.
    pub fn vary_sessions(&mut self, bed: &mut Testbed) {
        for switch in 0..bed.network.switches().len() {
            if bed.switch(switch).habits.nicira {
                let format = self.rng.u8(1..=2);
                bed.controller(switch).send(&nicira(16, &[0, 0, 0, format]));
                self.story += &format!("session {switch} has PacketIn format {format}\n");
            }
        }
    }

    /// Changes a port's liveness, or puts a bridge into the link after a switch or takes it out.
    pub fn upset(&mut self, bed: &mut Testbed, switch: SwitchId) {
        let (now, set) = (bed.now(), self.rng.bool());
        if self.rng.bool() {
            bed.network.link_mut((switch, NEXT)).unwrap().set_bridged(set);
            self.story += &format!("{now:.4?} the link after switch {switch} has a bridge: {set}\n");
        } else if bed.switch(switch).habits.reports_liveness {
            bed.switch(switch).set_live(NEXT, set);
            self.story += &format!("{now:.4?} port {NEXT} of switch {switch} is live: {set}\n");
        }
    }
}

impl fmt::Display for Variety {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.story)
    }
}
