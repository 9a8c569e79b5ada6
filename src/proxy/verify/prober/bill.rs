//! Charging a measurement's probes to the counters that they raise.
//!
//! A probe that looks for a change takes either its route or the one from before the change. It is charged to both,
//! so that neither counter is ever shown too high. What came back then tells which charges to take back.

use crate::probe::Entry;
use crate::proxy::time::Time;
use crate::proxy::verify::env::Env;
use crate::proxy::verify::outbox::Outbox;
use crate::proxy::verify::predict::Prediction;
use crate::proxy::verify::route::Route;

/// The probes that have been charged twice.
struct Open {
    route: Route,
    former: Route,
    size: usize,
    probes: i32,
    /// Whether they meet a flow cache in front of tables that have the change. When it is revised, it puts all that a
    /// flow has matched down to the new rules, whichever way the packets left.
    is_cached: bool,
}

#[derive(Default)]
pub struct Bill(Option<Box<Open>>);

/// Which way those probes went.
#[derive(Clone, Copy)]
pub enum Split {
    /// This many took the present route, and the rest the former.
    Present(i32),
    Former(i32),
    /// Both charges stand, until the counters show them to be too high.
    Unknown,
}

impl Bill {
    /// Charges some probes. If the routes have changed, the earlier probes are first settled as `so_far`.
    pub fn charge(
        &mut self,
        prediction: &Prediction,
        probes: u16,
        size: usize,
        so_far: Split,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) {
        let Prediction { route, former_route, .. } = prediction;
        if self
            .0
            .as_ref()
            .is_some_and(|open| open.route != *route || Some(&open.former) != former_route.as_ref())
        {
            self.settle(so_far, out);
        }
        out.charge(route, probes.into(), size);
        if let Some(former) = former_route.as_ref().filter(|&former| former != route) {
            out.charge(former, probes.into(), size);
            let is_cached = env.abilities.has_flow_cache()
                && prediction.way_in() == Entry::Wire
                && env.links.lag(env.dpid) == Some(Time::ZERO);
            let open = || {
                Box::new(Open { route: route.clone(), former: former.clone(), size, probes: 0, is_cached })
            };
            let open = self.0.get_or_insert_with(open);
            open.probes = open.probes.saturating_add(probes.into());
        }
    }

    pub fn settle(&mut self, split: Split, out: &mut Outbox<'_>) {
        let Some(open) = self.0.take() else { return };
        let present = match split {
            Split::Present(probes) => probes.min(open.probes),
            Split::Former(probes) => open.probes - probes.min(open.probes),
            Split::Unknown => return,
        };
        let took_former = open.probes - present;
        out.charge(&open.former, -present, open.size);
        out.charge(&open.route, -took_former, open.size);
        if open.is_cached && took_former > 0 {
            out.charge(&open.former.through_tables(), -took_former, open.size);
            out.charge(&open.route.through_tables(), took_former, open.size);
        }
    }
}
