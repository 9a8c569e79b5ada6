//! Making the shadow what the switch lists, apart from the faults that are known: at connect, and after
//! anything that could not be followed. A long list takes many turns.

use std::sync::Arc;

use rustc_hash::FxHashSet;

use super::compare;
use super::listing::{Listing, Usage};
use crate::model::{Change, RuleKey};
use crate::proxy::subject::{Subject, Version};
use crate::proxy::tags::CATCH_PRIORITY;
use crate::proxy::time::Time;
use crate::proxy::verify::expected::{Expected, Fact, ReadNo};

pub struct Resync {
    read: ReadNo,
    listed_at: Time,
    /// The differences that are left, each taken from the end: the rules that are listed, and all else.
    found: Vec<(RuleKey, Usage)>,
    others: Vec<Change>,
    /// What the listing may be out of date about.
    unsettled: FxHashSet<Subject>,
}

impl Resync {
    pub fn new(listing: Listing, expected: &Expected, now: Time) -> Self {
        let shadow = expected.shadow();
        let mut others = compare::group_changes(&listing, shadow);
        others.extend(listing.meters.iter().flatten().map(|meter| Change::Meter {
            before: shadow.meter(meter.id).cloned(),
            after: Some(Arc::new(meter.clone())),
        }));
        others.extend(compare::unlisted(&listing, expected).into_iter().map(Change::removed));
        // Rules at the catch priority are taken first, since they could take the neighbours' probes.
        let (colliding, mut found): (Vec<_>, Vec<_>) =
            listing.extra.into_iter().partition(|(rule, _)| rule.priority == CATCH_PRIORITY);
        found.extend(colliding);
        Resync { read: listing.number, listed_at: now, found, others, unsettled: listing.unsettled }
    }

    pub fn unsettle(&mut self, subject: &Subject) {
        self.unsettled.insert(subject.clone());
    }

    /// The next difference for the shadow to follow. What is gone comes first, so that the rule limit is not
    /// passed on the way.
    pub fn next_fact(&mut self, expected: &Expected, now: Time) -> Option<Fact> {
        let is_news = |subject: &Subject, listed: &Version| {
            !self.unsettled.contains(subject)
                && !expected.faults().held(subject).is_some_and(|known| known.acts_like(listed))
        };
        while let Some(change) = self.others.pop() {
            if Subject::split(&change).is_none_or(|(subject, _, listed)| is_news(&subject, &listed)) {
                return Some(Fact::Change(change));
            }
        }
        while let Some((key, Usage { age, packets })) = self.found.pop() {
            if is_news(&Subject::Rule(key.clone()), &Version::Rule(Arc::clone(&key.0))) {
                let age = age + (now - self.listed_at);
                return Some(Fact::Found {
                    rule: Arc::unwrap_or_clone(key.0),
                    age,
                    packets,
                    read: self.read,
                });
            }
        }
        None
    }
}
