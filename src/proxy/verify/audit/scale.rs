//! Making one weighing: sending a burst just after a read-back, and adding up the read-backs until it has been counted.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::ports::PortRise;
use super::weighing::Weighing;
use crate::model::{PortNo, Rule};
use crate::probe::Entry;
use crate::proxy::ledger::Account;
use crate::proxy::subject::Packed;
use crate::proxy::time::Time;
use crate::proxy::verify::env::Env;
use crate::proxy::verify::expected::Expected;
use crate::proxy::verify::outbox::Outbox;
use crate::proxy::verify::predict::{Aim, Prediction, predict};
use crate::proxy::verify::prober::{Measured, Mode, Prober, Urgency};
use crate::proxy::verify::readback::Listing;
use crate::proxy::verify::route::Route;
use crate::proxy::verify::timing::{self, WEIGHED_PROBES};

/// What a weighing of this probe would be, if it may be made now and could tell anything.
pub fn predict_weighing(
    rule: &Arc<Rule>,
    probe: &Packed,
    may_leave: bool,
    expected: &Expected,
    env: &Env<'_>,
) -> Option<(Aim, Prediction)> {
    let header = probe.header();
    let aim = if may_leave { Aim::Trace(Arc::clone(rule)) } else { Aim::Weigh(Arc::clone(rule)) };
    let mut prediction = predict(&header, &aim, expected, env).ok()?;
    // Open vSwitch counts at once only what is sent to `TABLE`.
    prediction.skips_link = env.abilities.has_flow_cache() && prediction.entry == Entry::Wire;
    let is_metered = prediction.path.iter().any(|hit| hit.instructions.meter.is_some());
    (!is_metered
        && !prediction.relies_on_fault(expected)
        && edge_exits(&prediction, expected, env).count() <= 1)
        .then_some((aim, prediction))
}

fn edge_exits<'a>(
    prediction: &'a Prediction,
    expected: &'a Expected,
    env: &'a Env<'_>,
) -> impl Iterator<Item = PortNo> + 'a {
    prediction.route.charges().filter_map(|(dpid, account, _)| match *account {
        Account::Sent(port) if dpid == env.dpid && !expected.surroundings().port(port).catch => Some(port),
        _ => None,
    })
}

/// A weighing that is under way.
pub struct Scale {
    weighing: Weighing,
    route: Route,
    /// A read-back that begins after this time has counted the burst. It is not known until that has been sent.
    counted_by: Option<Time>,
    is_void: bool,
}

impl Scale {
    pub fn of_probe(
        rule: Arc<Rule>,
        (aim, prediction): (Aim, Prediction),
        expected: &Expected,
        prober: &mut Prober,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) -> Scale {
        let path = prediction.path.iter().map(|hit| (Arc::clone(hit), 0)).collect();
        let exit = edge_exits(&prediction, expected, env).next().map(|port| (port, 0));
        let weighing = Weighing { rule, probe: Packed::new(&prediction.header), path, exit };
        let route = prediction.route.clone();
        prober.start(aim, prediction, Mode::Burst, Urgency::Urgent, out);
        Scale { weighing, route, counted_by: None, is_void: false }
    }

    /// Sends as many frames out of a weighing's port without any rule, to show that the port would send and count them.
    /// They are discovery frames, which its hosts get anyway.
    pub fn of_port(like: &Weighing, port: PortNo, env: &Env<'_>, out: &mut Outbox<'_>) -> Scale {
        let token = out.issue_token();
        let frame = env.links.hail(env.dpid, out.marker(token, 1));
        out.retire_token(token);
        std::iter::repeat_n(frame, WEIGHED_PROBES.into())
            .for_each(|frame| out.send_over_link(env.end(port), frame));
        let weighing = Weighing { path: Vec::new(), exit: Some((port, 0)), ..like.clone() };
        Scale {
            weighing,
            route: Route::default(),
            counted_by: Some(counted_by(env) + timing::TICK),
            is_void: false,
        }
    }

    pub fn is_of_port(&self) -> bool {
        self.weighing.path.is_empty()
    }

    pub fn take_measured(&mut self, measured: &Measured, env: &Env<'_>) {
        if self.counted_by.is_none() && measured.mode == Mode::Burst {
            (self.counted_by, self.is_void) = (Some(counted_by(env)), self.is_void || measured.is_void());
        }
    }

    pub fn counted_by(&self) -> Option<Time> {
        self.counted_by
    }

    /// Adds a read-back. `ports` is `None` if that does not follow on from the last. Returns whether it is the last.
    pub fn add(&mut self, listing: &Listing, ports: Option<&BTreeMap<PortNo, PortRise>>) -> bool {
        for (hit, sum) in &mut self.weighing.path {
            self.is_void |= listing.partly_counted.contains(&hit.table);
            *sum +=
                listing.counted.iter().find(|(rule, _)| rule.same_entry(hit)).map_or(0, |(_, rise)| rise.all);
        }
        if let Some((port, sum)) = &mut self.weighing.exit {
            let rise = ports.and_then(|ports| ports.get(port));
            self.is_void |= rise.is_none();
            *sum += rise.map_or(0, |rise| rise.sent.all + rise.unsent);
        }
        self.is_void |= ports.is_none();
        self.counted_by.is_some_and(|by| listing.started >= by)
    }

    pub fn finish(self, out: &mut Outbox<'_>) -> Option<Weighing> {
        if self.weighing.stop().is_some() {
            out.write_off(&self.route);
        }
        (!self.is_void).then_some(self.weighing)
    }
}

fn counted_by(env: &Env<'_>) -> Time {
    env.now + if env.abilities.has_flow_cache() { Time::ZERO } else { timing::COUNTER_LAG }
}
