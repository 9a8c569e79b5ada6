//! Sending again the controller's rules that lost their place to ours.
//!
//! Such a rule stays in the shadow, pending, so a barrier after it waits. If the switch refuses it again, the rule is
//! taken back and the controller gets the first error after all.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use crate::model::{Command, FlowMod, Rule, TableId, Xid};
use crate::proxy::channel::Own;
use crate::proxy::ids::{ChannelId, Seq};
use crate::proxy::time::Time;
use crate::proxy::verify::expected::{Changed, Expected};
use crate::proxy::verify::notice::Notice;
use crate::proxy::verify::outbox::{Outbox, Output};
use crate::wire::{ErrorMsg, Frame, Kind, Message};

/// The most rules that are tried again each time that ours come out. No switch holds so many of ours.
const MOST: usize = 4096;

/// A switch's error about one of the controller's changes, as the controller would get it.
pub struct Refusal {
    pub seq: Seq,
    pub channel: ChannelId,
    pub xid: Xid,
    pub error: ErrorMsg,
}

struct Retry {
    rule: Arc<Rule>,
    /// A rule that was evicted has none.
    refusal: Option<Refusal>,
}

/// What became of the rules that had been refused.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Results {
    pub fitted: usize,
    pub failed: usize,
    pub is_only_about_later_tables: bool,
    pub fitted_later_table: bool,
}

#[derive(Default)]
pub struct Retries {
    unsent: Vec<Retry>,
    unanswered: FxHashMap<Xid, Retry>,
    /// The barrier after the last that was sent.
    fence: Option<Xid>,
    /// `None` until a rule has been refused.
    results: Option<Results>,
    taken: usize,
}

impl Retries {
    /// Whether some rule is waiting to be sent, or for the switch's answer.
    pub fn is_busy(&self) -> bool {
        !self.unsent.is_empty() || self.fence.is_some()
    }

    /// Whether any has been added since the last [`Retries::finish`].
    pub fn has_any(&self) -> bool {
        self.taken > 0
    }

    /// Gives the refusal back if there is no point in another try.
    pub fn add_refused(&mut self, rule: Arc<Rule>, refusal: Refusal) -> Option<Refusal> {
        if self.taken >= MOST {
            return Some(refusal);
        }
        let results =
            self.results.get_or_insert(Results { is_only_about_later_tables: true, ..Results::default() });
        results.is_only_about_later_tables &= rule.table != TableId(0);
        self.taken += 1;
        self.unsent.push(Retry { rule, refusal: Some(refusal) });
        None
    }

    pub fn add_evicted(&mut self, rule: Arc<Rule>) {
        self.taken += 1;
        self.unsent.push(Retry { rule, refusal: None });
    }

    /// Sends each rule as the shadow now has it. Later requests may have changed it, or removed it.
    pub fn send(&mut self, expected: &mut Expected, now: Time, out: &mut Outbox<'_>) {
        if self.unsent.is_empty() || !expected.backlog().is_empty() && !expected.is_resyncing() {
            return;
        }
        // Without it, the switch could take these first and the deletion of our rules after.
        out.push(Output::Send(Own::Mend, Message::BarrierRequest));
        for retry in self.unsent.drain(..) {
            let as_sent =
                expected.is_resyncing().then(|| FlowMod::new(Command::Add, Rule::clone(&retry.rule)));
            if let Some(request) = as_sent.or_else(|| expected.renew(&retry.rule, now)) {
                self.unanswered.insert(out.request(Own::Room, Message::FlowMod(request)), retry);
            }
        }
        self.fence = Some(out.request(Own::Room, Message::BarrierRequest));
    }

    /// Takes an answer, if it is to one of these. Returns what has changed in the shadow.
    pub fn take_answer(
        &mut self,
        frame: Frame<'_>,
        expected: &mut Expected,
        now: Time,
        out: &mut Outbox<'_>,
    ) -> Option<Changed> {
        if self.fence.take_if(|fence| *fence == frame.xid()).is_some() {
            self.count_the_rest_as_fitted();
            return None;
        }
        let Retry { rule, refusal } =
            self.unanswered.remove(&frame.xid()).filter(|_| frame.kind() == Kind::ERROR)?;
        let seq = refusal.as_ref().map_or(Seq::BEFORE_ALL, |refusal| refusal.seq);
        if let Some((Refusal { channel, xid, error, .. }, results)) = refusal.zip(self.results.as_mut()) {
            results.failed += 1;
            out.push(Output::ToController(channel, xid, Message::Error(error)));
            out.notify(Notice::Refused(seq));
        }
        if expected.is_resyncing() {
            expected.lose_track();
        }
        expected.take_back(&rule, seq, now)
    }

    fn count_the_rest_as_fitted(&mut self) {
        for (_, retry) in self.unanswered.drain().filter(|(_, retry)| retry.refusal.is_some()) {
            if let Some(results) = &mut self.results {
                results.fitted += 1;
                results.fitted_later_table |= retry.rule.table != TableId(0);
            }
        }
    }

    /// Stops waiting for answers, unless some rule is still to be sent. Returns what became of those that were refused.
    pub fn finish(&mut self) -> Option<Results> {
        if !self.unsent.is_empty() {
            return None;
        }
        self.count_the_rest_as_fitted();
        std::mem::take(self).results
    }
}
