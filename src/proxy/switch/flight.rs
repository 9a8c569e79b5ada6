//! The probes that are on their way.
//!
//! A rate alone would let probes pile up in front of a switch that is busy, and crowd out other frames. So only
//! so many are in flight at once. A frame that comes back from the far end of a way shows that everything sent
//! that way before it has been dealt with.

use std::collections::VecDeque;

use super::assess::Check;
use crate::model::PortNo;
use crate::probe::Entry;
use crate::proxy::marker::Token;
use crate::proxy::{Time, ms};

/// After this many frames with no sign of life, a control follows, since they may all be silent by right.
const UNCONTROLLED: usize = 8;
const LONGEST_WAIT: Time = ms(1000);

/// The links that a probe crosses: on the way in, unless it is sent to `TABLE`, and one on the way out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Way {
    pub entrance: Option<PortNo>,
    pub exit: Option<PortNo>,
}

impl Way {
    pub fn of(check: &Check) -> Way {
        let mut ports =
            check.telltale.iter().chain(check.expected.forms.iter().flatten()).map(|copy| copy.port);
        Way {
            entrance: (check.entry == Entry::Wire).then(|| check.header.in_port()),
            exit: ports.find(|&port| port != PortNo::CONTROLLER),
        }
    }
}

/// One round of one trial.
pub struct Flight {
    pub token: Token,
    pub round: u16,
    pub way: Way,
    pub frames: usize,
    pub is_controlled: bool,
    /// Whether its probe should come back, and so be a sign of life without a control.
    pub is_answered: bool,
    /// Whether it may have yet to come in at its entrance.
    pub is_inbound: bool,
    pub sent: Time,
}

#[derive(Default)]
pub struct Flights {
    flights: VecDeque<Flight>,
    frames: usize,
    /// How often a full window has timed out since anything came back.
    stalls: u32,
}

impl Flights {
    /// Those that may have yet to meet the switch's tables and are `recent`, newest first.
    pub fn inbound(&mut self, recent: impl Fn(Time) -> bool) -> impl Iterator<Item = &mut Flight> {
        self.flights
            .iter_mut()
            .rev()
            .take_while(move |flight| recent(flight.sent))
            .filter(|flight| flight.is_inbound)
    }

    /// Notes that a frame of a round has been through the tables, as has all that came in that way before it.
    pub fn enter(&mut self, token: Token, round: u16) {
        let mut flights = self
            .flights
            .iter_mut()
            .rev()
            .skip_while(|flight| (flight.token, flight.round) != (token, round))
            .peekable();
        let entrance = flights.peek().and_then(|flight| flight.way.entrance);
        flights.filter(|flight| flight.way.entrance == entrance).for_each(|flight| flight.is_inbound = false);
    }

    /// When there will be room for more, if nothing comes back.
    pub fn ready_at(&mut self, most: usize, timeout: Time, now: Time) -> Time {
        let timeout = (timeout * (1 << self.stalls.min(6))).min(LONGEST_WAIT);
        let was_full = self.frames >= most;
        let overdue = self.flights.partition_point(|flight| flight.sent + timeout <= now);
        self.frames -= self.flights.drain(..overdue).map(|flight| flight.frames).sum::<usize>();
        self.stalls = self.stalls.saturating_add((was_full && self.frames < most).into());
        self.flights.front().filter(|_| self.frames >= most).map_or(now, |oldest| oldest.sent + timeout)
    }

    pub fn wants_control(&self, way: Way) -> bool {
        let same_way = self.flights.iter().rev().filter(|flight| flight.way == way);
        same_way.take_while(|flight| !flight.is_controlled && !flight.is_answered).count() + 1 >= UNCONTROLLED
    }

    pub fn take_off(&mut self, flight: Flight) {
        self.frames += flight.frames;
        self.flights.push_back(flight);
    }

    /// Notes that something has come back of a round, and returns how long that took.
    pub fn land(&mut self, token: Token, round: u16, now: Time) -> Option<Time> {
        self.stalls = 0;
        let at = self.flights.iter().position(|flight| (flight.token, flight.round) == (token, round))?;
        let (way, sent) = (self.flights[at].way, self.flights[at].sent);
        let mut places = 0..;
        self.flights.retain(|flight| places.next() > Some(at) || flight.way != way);
        self.frames = self.flights.iter().map(|flight| flight.frames).sum();
        Some(now - sent)
    }
}
