//! Making the shadow what the switch lists, apart from the faults that are known: at connect, and after
//! anything that could not be followed. A long list takes many turns, during which the shadow is still loading.

use std::sync::Arc;

use rustc_hash::FxHashSet;

use super::changes::Cause;
use super::readback::Reading;
use super::{Context, Switch, effort};
use crate::model::{Change, RuleKey};
use crate::proxy::Time;
use crate::proxy::subject::Subject;
use crate::proxy::tags::CATCH_PRIORITY;

pub struct Adoption {
    number: u32,
    listed_at: Time,
    /// The differences that are left, each taken from the end: the rules that are listed, with their age and
    /// counter, and all else.
    found: Vec<(RuleKey, (Time, u64))>,
    others: Vec<Change>,
    /// What the list may be out of date about.
    pub unsettled: FxHashSet<Subject>,
}

impl Switch {
    pub(super) fn begin_adoption(&mut self, reading: Reading, cx: &mut Context<'_>) {
        let mut others = self.group_differences(&reading);
        others.extend(reading.meters.all().into_iter().flatten().map(|meter| Change::Meter {
            before: self.shadow.rules.meter(meter.id).cloned(),
            after: Some(Arc::new(meter.clone())),
        }));
        others.extend(self.unlisted(&reading).into_iter().map(Change::removed));
        // Neighbours must soon know of the rules that could take their probes.
        let (rivals, mut found): (Vec<_>, Vec<_>) =
            reading.extra.into_iter().partition(|(rule, _)| rule.priority == CATCH_PRIORITY);
        found.extend(rivals);
        self.reader.adoption = Some(Adoption {
            number: reading.number,
            listed_at: cx.io.now,
            found,
            others,
            unsettled: reading.unsettled,
        });
    }

    /// Does a turn's work, and returns when there is more to do.
    pub(super) fn tend_adoption(&mut self, cx: &mut Context<'_>) -> Time {
        let Some(mut adoption) = self.reader.adoption.take() else { return Time::MAX };
        while !self.effort.is_spent() {
            self.effort.spend(2 * effort::CHANGE);
            // What is gone comes out first, so that the rule limit is not passed on the way.
            if let Some(change) = adoption.others.pop() {
                self.adopt(change, &adoption, cx);
            } else if let Some((listed, (age, packets))) = adoption.found.pop() {
                let mut rule = Arc::unwrap_or_clone(listed.0);
                self.shadow.share(&mut rule.instructions);
                let (before, rule) = (self.shadow.rules.get(&rule).cloned(), Arc::new(rule));
                if self.adopt(Change::Rule { before, after: Some(Arc::clone(&rule)) }, &adoption, cx) {
                    self.note_found(
                        &rule,
                        age + (cx.io.now - adoption.listed_at),
                        packets,
                        adoption.number,
                        cx.io.now,
                    );
                }
            } else {
                let is_first = !self.shadow.is_loaded();
                self.finish_load(true, cx);
                if is_first {
                    self.send_sentinel(cx);
                    self.finish_postponed_drops(cx);
                }
                return Time::MAX;
            }
        }
        self.reader.adoption = Some(adoption);
        self.pending.note_progress(Time::ZERO, cx);
        cx.io.now
    }

    /// Returns whether the shadow has taken the change.
    fn adopt(&mut self, change: Change, adoption: &Adoption, cx: &mut Context<'_>) -> bool {
        let is_news = Subject::split(&change).is_none_or(|(subject, _, listed)| {
            !adoption.unsettled.contains(&subject)
                && !self.belief.deviation(&subject).is_some_and(|(known, _)| known.acts_like(&listed))
        });
        if is_news {
            self.shadow.rules.apply(&change);
            self.follow(&[change], self.shadow.load_cause().map_or(Cause::Fact, Cause::Request), cx);
        }
        is_news
    }

    pub(super) fn finish_load(&mut self, succeeded: bool, cx: &mut Context<'_>) {
        for (seq, changes) in self.shadow.finish_load(succeeded) {
            self.follow(&changes, Cause::Request(seq), cx);
        }
    }
}
