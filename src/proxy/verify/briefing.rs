//! Keeping the planner up to date, without letting its queue grow.

use super::env::Env;
use super::expected::Expected;
use super::outbox::{Outbox, Output};
use crate::proxy::ids::VerifierId;
use crate::proxy::planner::{Job, Work};

/// Past this many updates in the planner's queue, further changes are merged here, so a slow planner costs
/// no more memory than the tables do.
const UPDATES_OUT: usize = 2;

#[derive(Default)]
pub struct Briefing {
    /// The updates that the planner has been sent and has yet to take in.
    updates_out: usize,
    /// What the planner was last told of a rush.
    is_rushed: bool,
}

impl Briefing {
    pub fn note_taken_in(&mut self) {
        self.updates_out -= 1;
    }

    /// Sends the planner this turn's queries, after all that it needs to know to answer them.
    pub fn send(
        &mut self,
        verifier: VerifierId,
        is_rushed: bool,
        expected: &mut Expected,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) {
        let queries = out.take_queries();
        let is_due = !queries.is_empty() || self.updates_out < UPDATES_OUT && !is_rushed;
        let update = is_due.then(|| expected.take_update()).flatten().filter(|_| !env.settings.observe_only);
        self.updates_out += usize::from(update.is_some());
        for task in update.into_iter().chain(queries) {
            out.push(Output::Job(Job { verifier, work: Work::Engine(task) }));
        }
        if std::mem::replace(&mut self.is_rushed, is_rushed) != is_rushed {
            out.push(Output::Job(Job { verifier, work: Work::Rush(is_rushed) }));
        }
    }
}
