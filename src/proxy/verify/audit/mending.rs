//! Seeing that a rule which lost its packets is at work again.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::junction::{Flow, Junction};
use crate::model::{Rule, TableId};
use crate::proxy::subject::Packed;
use crate::proxy::time::Time;
use crate::proxy::verify::expected::Packets;
use crate::proxy::verify::readback::Listing;
use crate::proxy::verify::timing::LOST_TO_SUSPECT;

/// What would show it.
pub enum Sign {
    /// This rule's counter, which stood still, rises along with the faulty rule's.
    Counts(Arc<Rule>),
    /// The junction takes the rule's traffic on top of all else. This has the surplus so far.
    Delivers(Junction, f64),
}

pub struct Mending {
    pub rule: Arc<Rule>,
    /// A probe that raises the counters without leaving the switch, for a rule that has no traffic.
    pub probe: Option<Packed>,
    sign: Sign,
    /// Counters may show packets from before the fault until this time.
    from: Time,
}

impl Mending {
    pub fn new(rule: Arc<Rule>, probe: Option<Packed>, sign: Sign, from: Time) -> Self {
        Mending { rule, probe, sign, from }
    }

    /// The table of the rule whose counter is waited for.
    pub fn table(&self) -> TableId {
        if let Sign::Counts(still) = &self.sign { still.table } else { self.rule.table }
    }

    /// Takes a read-back that covers this many seconds, and returns whether the rule has been seen at work. `flows`
    /// has only the junctions that can be judged, and leaves out the traffic of rules with faults.
    pub fn is_mended(
        &mut self,
        listing: &Listing,
        flows: &BTreeMap<Junction, Flow>,
        seconds: f64,
        lag: Time,
    ) -> bool {
        let rise = |wanted: &Rule| {
            let counted = listing.counted.iter().find(|(rule, _)| rule.same_entry(wanted));
            counted.map_or(Packets::default(), |&(_, rise)| rise)
        };
        match &mut self.sign {
            _ if listing.last_read < self.from => false,
            Sign::Counts(still) => rise(still).all > 0 && rise(&self.rule).all > 0,
            Sign::Delivers(junction, surplus) => {
                let (Some(flow), packets) = (flows.get(junction), rise(&self.rule).real as f64) else {
                    return false;
                };
                // This drifts down while the packets are lost, and up once they are not. Floods could raise it
                // without end, so one reading adds no more than late counters and the rule's traffic could.
                let lateness = lag.as_secs_f64() * flow.offered / seconds.max(lag.as_secs_f64());
                *surplus = (*surplus + (-flow.missing()).min(packets + lateness) - packets / 2.0).max(0.0);
                packets > 0.0 && *surplus >= LOST_TO_SUSPECT + lateness
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::PortNo;
    use crate::proxy::time::ms;
    use crate::proxy::verify::fixture::route;

    #[test]
    fn a_rule_is_mended_when_its_port_sends_its_traffic_on_top_of_the_others() {
        let (rule, exit) = (route(1, "output:2"), Junction::Exit(PortNo(2)));
        let mut mending = Mending::new(Arc::clone(&rule), None, Sign::Delivers(exit, 0.0), Time::ZERO);
        let listing = Listing { counted: vec![(rule, Packets { all: 10, real: 10 })], ..Listing::default() };
        let mended = [10.0, 14.0, 6.0, 10.0, 20.0, 20.0].map(|taken| {
            let flows = [(exit, Flow { offered: 10.0, taken, ..Flow::default() })].into();
            mending.is_mended(&listing, &flows, 1.0, ms(600))
        });
        assert_eq!(mended, [false, false, false, false, false, true]);
    }
}
