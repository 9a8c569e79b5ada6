//! Trying a probe's own frame on its links, without the rule.
//!
//! Path checks show that a link works, but a link may drop or change one kind of frame, such as those of a VLAN. The
//! probe would then fail on a healthy switch, or seem to be dropped by a rule that it never met. So before that counts,
//! a *twin* of the frame is sent over the link, with an address that a catch rule takes at the other end. If path
//! checks keep arriving and the twins beside them never do, the link is at fault.

use super::step::{self, Leg, Role, RoundNo};
use crate::model::{Header, PortNo};
use crate::packet;
use crate::probe::Entry;
use crate::proxy::ids::End;
use crate::proxy::marker::Token;
use crate::proxy::verify::env::Env;
use crate::proxy::verify::outbox::Outbox;
use crate::proxy::verify::predict::Prediction;
use crate::proxy::verify::timing::TWINS_A_ROUND;

/// | From | When | To |
/// |---|---|---|
/// | `Untried` | A twin is sent | `Awaited` |
/// | `Untried` | There is no such link, or no rule to catch a twin | `Settled` |
/// | `Awaited` | A twin arrives unchanged | `Settled` |
#[derive(Default)]
enum State {
    #[default]
    Untried,
    /// With how many path checks have arrived without a twin.
    Awaited {
        from: End,
        twin: Box<Header>,
        checks: u16,
    },
    Settled,
}

#[derive(Default)]
pub struct Twins([State; 2]);

fn first_twin(leg: Leg, prediction: &Prediction, env: &Env<'_>) -> Option<(End, Header)> {
    let Prediction { header, telltale, view, .. } = prediction;
    match leg {
        Leg::In if prediction.way_in() == Entry::Wire => Some((
            env.peer(header.in_port())?,
            packet::visible(&env.links.twin(env.end(header.in_port()), header)?),
        )),
        Leg::In => None,
        // A copy is tagged for the neighbour as it is.
        Leg::Out => {
            let copy = telltale
                .iter()
                .chain(view.forms.iter().flatten())
                .find(|copy| copy.port != PortNo::CONTROLLER)?;
            Some((env.end(copy.port), copy.header.clone()))
        }
    }
}

impl Twins {
    /// Whether a twin has been sent over a link and has yet to arrive.
    pub fn is_awaited(&self, leg: Leg) -> bool {
        matches!(self.0[leg as usize], State::Awaited { .. })
    }

    /// Sends a round's twins over one link, unless that is settled. Returns how many frames that took.
    pub fn send(
        &mut self,
        leg: Leg,
        (token, round): (Token, RoundNo),
        prediction: &Prediction,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) -> usize {
        let state = &mut self.0[leg as usize];
        // The first usually arrives, and so needs no path check.
        let is_first = matches!(state, State::Untried);
        if is_first {
            let awaited = |(from, twin)| State::Awaited { from, twin: Box::new(twin), checks: 0 };
            *state = first_twin(leg, prediction, env).map_or(State::Settled, awaited);
        }
        let State::Awaited { from, twin, .. } = state else { return 0 };
        let (from, marker) = (*from, |role| out.marker(token, step::write(round, role)));
        let Ok(twin) = packet::build(twin, &marker(Role::Twin(leg))) else {
            *state = State::Settled;
            return 0;
        };
        let check = env.links.hail(env.links.peer(from).unwrap_or(from).dpid, marker(Role::TwinCheck(leg)));
        // A PacketIn meter drops the second of two frames more often than the first, so the order alternates.
        let pairs = [&twin, &check, &check, &twin].into_iter().cycle();
        let frames = if is_first { 1 } else { 2 * TWINS_A_ROUND };
        pairs.take(frames).for_each(|frame| out.send_over_link(from, frame.clone()));
        if let Some(peer) = env.links.peer(from) {
            out.spend_meter(peer.dpid, frames as f64, env);
        }
        frames
    }

    pub fn note_twin(&mut self, leg: Leg, header: &Header) {
        if matches!(&self.0[leg as usize], State::Awaited { twin, .. } if **twin == *header) {
            self.0[leg as usize] = State::Settled;
        }
    }

    /// Takes a path check. Returns the link's near end once more than `silences` have arrived without a twin.
    pub fn note_check(&mut self, leg: Leg, silences: u16) -> Option<End> {
        let State::Awaited { from, checks, .. } = &mut self.0[leg as usize] else { return None };
        *checks += 1;
        (*checks > silences).then_some(*from)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Dpid;
    use crate::proxy::verify::fixture::probe;

    #[test]
    fn a_twin_that_arrives_changed_does_not_clear_the_link() {
        let from = End { dpid: Dpid(2), port: PortNo(1) };
        for (arrived, blamed) in [(probe(1), None), (probe(2), Some(from))] {
            let mut twins =
                Twins([State::Awaited { from, twin: Box::new(probe(1)), checks: 0 }, State::Untried]);
            twins.note_twin(Leg::In, &arrived);
            assert_eq!([0, 1, 2].map(|_| twins.note_check(Leg::In, 2)), [None, None, blamed]);
        }
    }
}
