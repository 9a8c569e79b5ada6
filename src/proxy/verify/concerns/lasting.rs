//! What reviews of the rules have found, of which only what outlasts the grace time becomes a concern.

use std::collections::BTreeMap;

use super::board::{Board, Matter};
use super::timing::GRACE;
use crate::proxy::concern::Concern;
use crate::proxy::time::Time;
use crate::proxy::verify::env::Env;
use crate::proxy::verify::outbox::Outbox;

struct Found<M> {
    matter: M,
    /// When it will have lasted long enough. `None` once it has.
    due: Option<Time>,
}

pub struct Lasting<M: Matter> {
    found: BTreeMap<M::Key, Found<M>>,
    board: Board<M>,
    /// The earliest time in `found`.
    due: Option<Time>,
}

impl<M: Matter> Default for Lasting<M> {
    fn default() -> Self {
        Lasting { found: BTreeMap::new(), board: Board::default(), due: None }
    }
}

impl<M: Matter> Lasting<M> {
    pub fn list(&self) -> impl Iterator<Item = &Concern> {
        self.board.list()
    }

    pub fn matters(&self) -> impl Iterator<Item = &M> {
        self.found.values().map(|found| &found.matter)
    }

    /// When the next will have lasted long enough.
    pub fn due(&self) -> Option<Time> {
        self.due
    }

    /// Starts the grace time again, for something that has been interrupted between two reviews.
    pub fn interrupt(&mut self, key: &M::Key) {
        if self.found.get(key).is_some_and(|found| found.due.is_some()) {
            self.found.remove(key);
        }
    }

    /// Takes all that a review has found. [`Lasting::publish`] comes next.
    pub fn replace(&mut self, matters: BTreeMap<M::Key, M>, now: Time) {
        let with_due = |(key, matter)| {
            let due = self.found.get(&key).map_or(Some(now + GRACE), |found| found.due);
            (key, Found { matter, due })
        };
        self.found = matters.into_iter().map(with_due).collect();
    }

    /// Raises and ends concerns, given that what was found still held at `known_at`.
    pub fn publish(&mut self, known_at: Time, why: &str, env: &Env<'_>, out: &mut Outbox<'_>) {
        self.found.values_mut().for_each(|found| _ = found.due.take_if(|due| *due <= known_at));
        self.due = self.found.values().filter_map(|found| found.due).min();
        let sure = self.found.iter().filter(|(_, found)| found.due.is_none());
        self.board.show(&sure.map(|(key, found)| (key, &found.matter)).collect(), 0, why, env, out);
    }
}
