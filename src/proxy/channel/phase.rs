//! The sides of a channel, and the phases of its life.

use crate::proxy::time::Time;
use crate::wire::Hello;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Side {
    Switch,
    Controller,
}

impl Side {
    #[must_use]
    pub fn other(self) -> Side {
        if self == Side::Switch { Side::Controller } else { Side::Switch }
    }

    pub(in crate::proxy) fn name(self) -> &'static str {
        if self == Side::Switch { "switch" } else { "controller" }
    }
}

/// | From | When | To |
/// |---|---|---|
/// | `Greeting` | Both hellos are in, and settle on 1.3 | `Relaying` |
/// | `Greeting` | They settle on another version | `Foreign` |
/// | `Relaying` | It ends, the switch is still there, and no other channel can write to it | `Draining` |
/// | `Draining` | Its time is up | `Leaving`, or `Closing` if the switch is back on another channel |
/// | `Leaving` | The switch answers, or its time is up | `Closing` |
/// | Any | It ends in any other way | `Closing` |
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// With the hellos seen so far, by side.
    Greeting {
        hellos: [Option<Hello>; 2],
        since: Time,
    },
    Relaying {
        since: Time,
    },
    /// Another version of OpenFlow: bytes pass as they are.
    Foreign {
        version: u8,
    },
    /// Probes in flight are landing, before the rules that catch them are removed.
    Draining {
        until: Time,
    },
    /// Our rules are being removed.
    Leaving {
        until: Time,
    },
    Closing,
}

impl Phase {
    pub fn is_relaying(self) -> bool {
        matches!(self, Phase::Relaying { .. })
    }

    /// Whether the controller has gone, and only our own rules are left to see to.
    pub fn is_tidying(self) -> bool {
        matches!(self, Phase::Draining { .. } | Phase::Leaving { .. })
    }
}
