//! The rounds that are on their way.
//!
//! A rate alone would let probes pile up in front of a switch that is busy, and crowd out other frames. So only
//! so many are in flight at once. A frame that comes back from the far end of a way shows that everything sent
//! that way before it has been dealt with.

use std::collections::VecDeque;

use super::step::RoundNo;
use crate::model::PortNo;
use crate::probe::Entry;
use crate::proxy::marker::Token;
use crate::proxy::time::Time;
use crate::proxy::verify::predict::Prediction;
use crate::proxy::verify::timing::{LONGEST_TIMEOUT, STALL_DOUBLINGS, UNCHECKED_FRAMES};

/// The links that a probe crosses: on the way in, unless it is sent to `TABLE`, and one on the way out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Way {
    pub entrance: Option<PortNo>,
    pub exit: Option<PortNo>,
}

impl Way {
    pub fn of(prediction: &Prediction) -> Way {
        let mut ports =
            prediction.telltale.iter().chain(prediction.view.forms.iter().flatten()).map(|copy| copy.port);
        Way {
            entrance: (prediction.way_in() == Entry::Wire).then(|| prediction.header.in_port()),
            exit: ports.find(|&port| port != PortNo::CONTROLLER),
        }
    }
}

/// What will come back of a round, to show that the switch has dealt with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sign {
    /// Perhaps nothing, since its probe may be silent by right.
    None,
    Probe,
    PathCheck,
}

pub struct Round {
    pub token: Token,
    pub number: RoundNo,
    pub way: Way,
    pub frames: usize,
    pub sign: Sign,
    pub sent: Time,
}

struct InFlight {
    round: Round,
    /// Whether it may have yet to come in at its entrance.
    is_inbound: bool,
}

#[derive(Default)]
pub struct Window {
    rounds: VecDeque<InFlight>,
    frames: usize,
    /// How often a full window has timed out since anything came back.
    stalls: u32,
}

impl Window {
    /// When there will be room for more than the `most` frames allowed, if nothing comes back.
    pub fn ready_at(&mut self, most: usize, timeout: Time, now: Time) -> Time {
        let timeout = (timeout * (1 << self.stalls.min(STALL_DOUBLINGS))).min(LONGEST_TIMEOUT);
        let was_full = self.frames >= most;
        let overdue = self.rounds.partition_point(|flight| flight.round.sent + timeout <= now);
        self.frames -= self.rounds.drain(..overdue).map(|flight| flight.round.frames).sum::<usize>();
        self.stalls = self.stalls.saturating_add((was_full && self.frames < most).into());
        self.rounds.front().filter(|_| self.frames >= most).map_or(now, |oldest| oldest.round.sent + timeout)
    }

    /// Whether the latest round was sent to `TABLE`.
    pub fn is_direct(&self) -> bool {
        self.rounds.back().is_some_and(|flight| flight.round.way.entrance.is_none())
    }

    pub fn frames(&self) -> usize {
        self.frames
    }

    /// Whether so many rounds have gone one way with no sign due that the next should have a path check.
    pub fn wants_path_check(&self, way: Way) -> bool {
        let same_way = self.rounds.iter().rev().filter(|flight| flight.round.way == way);
        same_way.take_while(|flight| flight.round.sign == Sign::None).count() + 1 >= UNCHECKED_FRAMES
    }

    pub fn add(&mut self, round: Round) {
        self.frames += round.frames;
        // A probe sent to `TABLE` is ahead of any later request on the same connection, so it is as good as in.
        self.rounds.push_back(InFlight { is_inbound: round.way.entrance.is_some(), round });
    }

    fn position(&self, token: Token, number: RoundNo) -> Option<usize> {
        self.rounds.iter().position(|flight| (flight.round.token, flight.round.number) == (token, number))
    }

    /// Counts a path check that is sent after a round has gone.
    pub fn add_path_check(&mut self, token: Token, number: RoundNo) {
        if let Some(InFlight { round, .. }) = self.position(token, number).map(|at| &mut self.rounds[at]) {
            (round.sign, round.frames) = (Sign::PathCheck, round.frames + 1);
            self.frames += 1;
        }
    }

    /// The rounds that may have yet to meet the switch's tables, newest first, as far as they are not overdue.
    pub fn inbound(&self, timeout: Time, now: Time) -> impl Iterator<Item = &Round> {
        let recent = self.rounds.iter().rev().take_while(move |flight| now < flight.round.sent + timeout);
        recent.filter(|flight| flight.is_inbound).map(|flight| &flight.round)
    }

    /// Notes that a round has been through the tables, as has all that came in that way before it.
    pub fn note_entered(&mut self, token: Token, number: RoundNo) {
        let Some(at) = self.position(token, number) else { return };
        let entrance = self.rounds[at].round.way.entrance;
        let earlier = self.rounds.range_mut(..=at).filter(|flight| flight.round.way.entrance == entrance);
        earlier.for_each(|flight| flight.is_inbound = false);
    }

    /// Notes that something of a round has come back from the far end of its way, and returns how long that took.
    pub fn note_returned(&mut self, token: Token, number: RoundNo, now: Time) -> Option<Time> {
        self.stalls = 0;
        let at = self.position(token, number)?;
        let Round { way, sent, .. } = self.rounds[at].round;
        let mut places = 0..;
        self.rounds.retain(|flight| places.next() > Some(at) || flight.round.way != way);
        self.frames = self.rounds.iter().map(|flight| flight.round.frames).sum();
        Some(now - sent)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proxy::marker::{Markers, Owner};
    use crate::proxy::time::ms;

    /// A window with one frame each millisecond, coming in at these ports.
    fn window(entrances: &[u32]) -> (Window, Vec<Token>) {
        let (mut window, mut markers, mut tokens) = (Window::default(), Markers::new([0; 16]), Vec::new());
        for (at, &port) in (0..).zip(entrances) {
            let (token, way) = (
                markers.issue(Owner::Switch(Default::default())),
                Way { entrance: Some(PortNo(port)), exit: None },
            );
            window.add(Round {
                token,
                number: RoundNo::FIRST,
                way,
                frames: 1,
                sign: Sign::None,
                sent: ms(at),
            });
            tokens.push(token);
        }
        (window, tokens)
    }

    #[test]
    fn a_return_frees_what_went_the_same_way_before_it() {
        let (mut window, tokens) = window(&[1, 2, 1, 1]);
        assert_eq!(window.ready_at(3, ms(25), ms(4)), ms(25));
        assert_eq!(window.note_returned(tokens[2], RoundNo::FIRST, ms(5)), Some(ms(3)));
        assert_eq!(window.ready_at(3, ms(25), ms(5)), ms(5));
        let left: Vec<Token> = window.inbound(ms(25), ms(5)).map(|round| round.token).collect();
        assert_eq!(left, [tokens[3], tokens[1]]);
    }

    #[test]
    fn a_path_check_that_is_sent_later_takes_room_too() {
        let (mut window, tokens) = window(&[1]);
        assert_eq!(window.ready_at(2, ms(25), ms(1)), ms(1));
        window.add_path_check(tokens[0], RoundNo::FIRST);
        assert_eq!(window.ready_at(2, ms(25), ms(1)), ms(25));
    }
}
