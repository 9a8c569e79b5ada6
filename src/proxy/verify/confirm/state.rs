//! How far the confirmation of each pending change has got.
//!
//! | From | When | To |
//! |---|---|---|
//! | `Queued` | The monitor's probe for the rule will do, or one can be guessed | `Ready` |
//! | `Ready` | The guess will not do | `Asking` |
//! | `Queued` | The planner is asked for one | `Asking` |
//! | `Queued` | No probe can tell yet, or none may be sent | `Unprobeable` |
//! | `Asking` | The planner has a probe | `Ready` |
//! | `Asking` | It has none, or no detour | `Unprobeable`, or `Blocked` with the first probe |
//! | `Ready`, `Blocked` | The probe may be sent, and would tell | `Probing` |
//! | `Ready`, `Blocked` | Other pending changes are in its way for the first time | `Asking` for a detour |
//! | `Ready`, `Blocked` | They are again, or a link is being checked | `Blocked` |
//! | `Ready`, `Blocked` | The probe will never do, or its blockers only wait for each other | `Unprobeable` |
//! | `Probing` | The measurement is void | `Blocked` |
//! | `Probing` | It is done | confirmed, or `Queued` for the next older version |
//! | `Unprobeable` | The sentinel has passed, and a read-back shows the change | confirmed, or `Queued` to rule out each older version |
//! | Any but `Probing` | The surroundings change | `Queued` |
//! | Any | The entry changes again | `Queued` |
//! | Any | The deadline passes | unconfirmed |

use std::collections::BTreeSet;

use indexmap::IndexMap;
use rustc_hash::FxBuildHasher;

use crate::proxy::ids::QueryId;
use crate::proxy::marker::Token;
use crate::proxy::subject::Packed;
use crate::proxy::time::Time;
use crate::proxy::verify::expected::PendingId;

/// A probe for a pending change.
#[derive(Clone, Debug, PartialEq)]
pub enum Probe {
    /// One that was at hand, and has yet to be judged.
    Guessed(Packed),
    /// The first that was found.
    First(Packed),
    /// Other pending changes were in the way of the first, so a detour has been asked for. This is that detour,
    /// or the first again if there is none.
    Second(Packed),
}

impl Probe {
    pub fn packed(&self) -> &Packed {
        let (Probe::Guessed(packed) | Probe::First(packed) | Probe::Second(packed)) = self;
        packed
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub enum State {
    /// It needs a probe.
    #[default]
    Queued,
    /// If a detour is being asked for, this has the first probe and what blocks that.
    Asking {
        query: QueryId,
        first: Option<(Packed, Box<[PendingId]>)>,
    },
    /// It has a probe, to be sent once the switch has had its chance.
    Ready(Probe),
    Probing(Probe, Token),
    /// Its probe will tell only when these changes are settled or, with none, when a link has been checked.
    Blocked(Probe, Box<[PendingId]>),
    /// It is left to the sentinel and a read-back. This has the probe that would not do, if there was one.
    Unprobeable {
        probe: Option<Probe>,
        sentinel_has_passed: bool,
    },
}

/// A [`State`] without its data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    Queued,
    Asking,
    Ready,
    Probing,
    Blocked,
    Unprobeable,
}

impl State {
    pub fn unprobeable(probe: Option<Probe>) -> State {
        State::Unprobeable { probe, sentinel_has_passed: false }
    }

    pub fn stage(&self) -> Stage {
        match self {
            State::Queued => Stage::Queued,
            State::Asking { .. } => Stage::Asking,
            State::Ready(_) => Stage::Ready,
            State::Probing(..) => Stage::Probing,
            State::Blocked(..) => Stage::Blocked,
            State::Unprobeable { .. } => Stage::Unprobeable,
        }
    }

    pub fn probe(&self) -> Option<&Probe> {
        match self {
            State::Queued | State::Asking { .. } => None,
            State::Ready(probe) | State::Probing(probe, _) | State::Blocked(probe, _) => Some(probe),
            State::Unprobeable { probe, .. } => probe.as_ref(),
        }
    }
}

/// One pending change's state, and the things about it that outlast a state.
#[derive(Default)]
pub struct Attempt {
    state: State,
    /// When we first looked for it in the switch. Its deadline runs from then.
    pub first_look: Option<Time>,
    /// A packet that makes the new rule's counter rise.
    pub counter_probe: Option<Packed>,
    /// The probe that monitoring had for the rule that is being deleted.
    pub last_probe: Option<Packed>,
}

impl Attempt {
    pub fn state(&self) -> &State {
        &self.state
    }
}

/// The attempts, indexed by stage.
#[derive(Default)]
pub struct Attempts {
    /// A plain hash map would move every entry when it grew, and stall the relay.
    all: IndexMap<PendingId, Attempt, FxBuildHasher>,
    stages: [BTreeSet<PendingId>; Stage::Unprobeable as usize + 1],
}

impl Attempts {
    pub fn get(&self, id: PendingId) -> Option<&Attempt> {
        self.all.get(&id)
    }

    pub fn get_mut(&mut self, id: PendingId) -> Option<&mut Attempt> {
        self.all.get_mut(&id)
    }

    pub fn state(&self, id: PendingId) -> Option<&State> {
        self.get(id).map(Attempt::state)
    }

    /// Oldest first.
    pub fn at(&self, stage: Stage) -> &BTreeSet<PendingId> {
        &self.stages[stage as usize]
    }

    pub fn add(&mut self, id: PendingId) {
        self.all.insert(id, Attempt::default());
        self.stages[Stage::Queued as usize].insert(id);
    }

    pub fn remove(&mut self, id: PendingId) -> Option<State> {
        let state = self.all.swap_remove(&id)?.state;
        self.stages[state.stage() as usize].remove(&id);
        if self.all.is_empty() {
            self.all.shrink_to(4);
        }
        Some(state)
    }

    /// Returns the state that it was in.
    pub fn set(&mut self, id: PendingId, state: State) -> Option<State> {
        let stage = state.stage();
        let old = std::mem::replace(&mut self.all.get_mut(&id)?.state, state);
        self.stages[old.stage() as usize].remove(&id);
        self.stages[stage as usize].insert(id);
        Some(old)
    }
}
