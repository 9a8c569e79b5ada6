//! What the step in a measurement's marker says: the frame's round, and its role in that round.

const ROLE_BITS: u16 = 4;
const ROUNDS: u16 = 1 << (16 - ROLE_BITS);
/// Frames from rounds longer ago than this are ignored. Their numbers could otherwise be taken for new ones.
const ROUNDS_HEARD: u16 = 256;
/// The most ways out that one round checks.
pub const WAYS_OUT: u8 = 8;

/// A measurement's rounds count from one, and wrap. The default is before the first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct RoundNo(u16);

impl RoundNo {
    pub const FIRST: RoundNo = RoundNo(1);

    #[must_use]
    pub fn next(self) -> RoundNo {
        RoundNo((self.0 + 1) % ROUNDS)
    }

    /// How many rounds ago `earlier` was, unless that is too many to be sure.
    pub fn since(self, earlier: RoundNo) -> Option<u16> {
        Some(self.0.wrapping_sub(earlier.0) % ROUNDS).filter(|&age| age <= ROUNDS_HEARD)
    }

    /// How many rounds came before it.
    pub fn earlier_rounds(self) -> u16 {
        self.0.saturating_sub(1)
    }
}

/// One of the two links that a probe relies on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Leg {
    In,
    Out,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Probe,
    /// The path check that follows the probes by the same way in.
    CheckIn,
    /// A path check that takes the place of a missing copy, on one of the ways out.
    CheckOut(u8),
    /// A frame like the probe, or like its copy, that is sent over one link and caught there.
    Twin(Leg),
    /// The path check that follows it over that link.
    TwinCheck(Leg),
    /// A path check that only shows that the way out has drained, which makes room in the window.
    Drain,
}

impl Role {
    fn number(self) -> u16 {
        match self {
            Role::Probe => 0,
            Role::CheckIn => 1,
            Role::CheckOut(way) => 2 + u16::from(way),
            Role::Twin(leg) => 10 + leg as u16,
            Role::TwinCheck(leg) => 12 + leg as u16,
            Role::Drain => 15,
        }
    }

    /// Its bit in a set of roles.
    pub fn bit(self) -> u16 {
        1 << self.number()
    }
}

pub fn write(round: RoundNo, role: Role) -> u16 {
    round.0 << ROLE_BITS | role.number()
}

pub fn read(step: u16) -> (RoundNo, Role) {
    let role = match step % (1 << ROLE_BITS) {
        0 => Role::Probe,
        1 => Role::CheckIn,
        10 => Role::Twin(Leg::In),
        11 => Role::Twin(Leg::Out),
        12 => Role::TwinCheck(Leg::In),
        13 => Role::TwinCheck(Leg::Out),
        14 | 15 => Role::Drain,
        number => Role::CheckOut(number as u8 - 2),
    };
    (RoundNo(step >> ROLE_BITS), role)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_role_is_read_back_and_ages_are_right_across_the_wrap() {
        let last = RoundNo(ROUNDS - 1);
        let twins = [Leg::In, Leg::Out].map(|leg| [Role::Twin(leg), Role::TwinCheck(leg)]);
        let others =
            [Role::Probe, Role::CheckIn, Role::CheckOut(0), Role::CheckOut(WAYS_OUT - 1), Role::Drain];
        for role in twins.into_iter().flatten().chain(others) {
            assert_eq!(read(write(last, role)), (last, role));
        }
        assert_eq!((last.next().next().since(last), last.since(last.next())), (Some(2), None));
    }
}
