//! Looking at an entry between two changes that undo each other.
//!
//! After A, B, A, a probe that sees A may be seeing the first, with B still to come. Holding the second A until B is seen
//! would lengthen B's life, which for a rule that is deleted and added again is an outage. So a probe is sent between
//! the two, and delays neither. If it sees B, any later A is the second. If not, the switch is behind with this entry,
//! and is given half of the deadline to get through both.

use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use crate::model::{Command, FlowMod};
use crate::proxy::marker::Token;
use crate::proxy::subject::{Packed, Subject, Version};
use crate::proxy::time::Time;
use crate::proxy::verify::env::Env;
use crate::proxy::verify::expected::{Expected, PendingId};
use crate::proxy::verify::outbox::Outbox;
use crate::proxy::verify::predict::{Aim, Prediction, predict};
use crate::proxy::verify::prober::{Measured, Mode, Prober, Urgency};
use crate::proxy::verify::timing;

/// The most that are under way. They are sent outside the rate.
const AT_ONCE: usize = 8;

#[derive(Default)]
pub struct Glimpses {
    under_way: FxHashMap<Token, PendingId>,
    /// The changes whose entries the switch is behind with.
    behind: FxHashSet<PendingId>,
}

/// The pending change that a request would undo.
pub fn undone_by(request: &FlowMod, expected: &Expected) -> Option<PendingId> {
    let rule = Arc::new(request.rule.clone());
    let id = expected.pending().id_of(&Subject::of(&rule))?;
    let is_deletion = matches!(request.command, Command::Delete | Command::DeleteStrict);
    let version = if is_deletion { Version::Absent } else { Version::Rule(rule) };
    expected.pending().get(id)?.older().iter().any(|older| older.acts_like(&version)).then_some(id)
}

impl Glimpses {
    /// Sends a probe for a change that is about to be undone.
    pub fn look(
        &mut self,
        id: PendingId,
        probe: &Packed,
        expected: &Expected,
        prober: &mut Prober,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) {
        let aim = Aim::Confirm(id);
        if self.under_way.len() < AT_ONCE
            && let Ok(probe) = predict(&probe.header(), &aim, expected, env)
        {
            let token = prober.start(
                aim,
                Prediction { skips_link: true, ..probe },
                Mode::Round,
                Urgency::Urgent,
                out,
            );
            self.under_way.insert(token, id);
            prober.send_newest(Urgency::Urgent, expected, env, out);
        }
    }

    /// Takes a measurement if it is one of its own, and returns whether it was.
    pub fn take(&mut self, measured: &Measured, expected: &Expected) -> bool {
        let Some(id) = self.under_way.remove(&measured.token) else { return false };
        self.behind.retain(|&id| expected.pending().get(id).is_some());
        self.behind.extend((measured.samples == 0 || !measured.is_as_expected()).then_some(id));
        true
    }

    /// Whether a change that was last sent at `sent` has to wait.
    pub fn holds(&self, id: PendingId, sent: Time, env: &Env<'_>) -> bool {
        self.under_way.values().any(|&awaited| awaited == id)
            || self.behind.contains(&id)
                && env.now < sent + timing::one_method(env.settings.barriers.deadline)
    }
}
