//! Making the shadow what a switch was told before it reconnected, beside its first listing. A long list takes many turns.
//!
//! | The switch lists | Result |
//! |---|---|
//! | What it was told | Kept, with its lineage |
//! | Any version of an entry whose change was in flight | That version is taken as found |
//! | Nothing, for a rule whose timeout may have run out | Dropped |
//! | Nothing | Kept, as lacking |
//! | Something else, or more | Left for a later listing to name. After a crash, more is taken as found. |

use std::sync::Arc;

use rustc_hash::FxHashSet;

use super::listing::{Listing, Usage};
use crate::model::{Action, Change, MeterId, Rule, RuleKey};
use crate::proxy::event::FaultKind;
use crate::proxy::recollection::{Item, Recollection};
use crate::proxy::subject::Subject;
use crate::proxy::tags::CATCH_PRIORITY;
use crate::proxy::time::Time;
use crate::proxy::verify::expected::{Expected, Fact, Listed};
use crate::proxy::verify::spelling::{lists_group, lists_instructions};

pub struct Recall {
    past: Arc<Recollection>,
    /// Each rule is taken out of it as it is dealt with.
    listing: Listing,
    listed_at: Time,
    /// What is left to deal with, each taken from the end, and in this order.
    others: Vec<Fact>,
    remembered: Vec<Arc<Rule>>,
    strays: Option<Vec<(RuleKey, Usage)>>,
    in_flight: FxHashSet<Subject>,
    /// The entries that an open fault says are not in their places, and those that one says are unexpected.
    absent: FxHashSet<Subject>,
    unexpected: FxHashSet<Subject>,
    /// Whether it has kept none of its rules. What was in flight, or may go unlisted, has then gone too.
    is_wiped: bool,
}

impl Recall {
    pub fn new(listing: Listing, past: Arc<Recollection>, now: Time) -> Self {
        let in_flight: FxHashSet<_> = past.summary.in_flight.iter().cloned().collect();
        let should_last = |rule: &Arc<Rule>| {
            !rule.has_timeout() && !listing.may_omit(rule) && !in_flight.contains(&Subject::of(rule))
        };
        let is_wiped = listing.extra.keys().all(|key| past.rules().get(key).is_none())
            && past.rules().rules().any(should_last);
        let (mut absent, mut unexpected) = (FxHashSet::default(), FxHashSet::default());
        for (fault, _) in past.summary.faults.iter().filter(|(fault, _)| fault.count.is_none()) {
            let cause = fault.group.map(Subject::Group).or(fault.meter.map(Subject::Meter));
            match fault.kind {
                FaultKind::Unexpected => unexpected.extend([Subject::of(&fault.rule)]),
                FaultKind::Missing => absent.extend(cause.or(Some(Subject::of(&fault.rule)))),
                _ if is_wiped => {}
                FaultKind::Action => absent.extend(cause),
                FaultKind::Priority => {
                    absent.extend(fault.other.iter().chain([&fault.rule]).map(Subject::of))
                }
            }
        }
        // Rules at the catch priority are taken first, since they could take the neighbours' probes.
        let (colliding, mut remembered): (Vec<_>, Vec<_>) =
            past.rules().rules().cloned().partition(|rule| rule.priority == CATCH_PRIORITY);
        remembered.extend(colliding);
        let (others, strays, listed_at) = (Vec::new(), None, now);
        let mut recall = Recall {
            past,
            listing,
            listed_at,
            others,
            remembered,
            strays,
            in_flight,
            absent,
            unexpected,
            is_wiped,
        };
        recall.others = recall.groups_and_meters();
        recall
    }

    fn groups_and_meters(&mut self) -> Vec<Fact> {
        let (groups, meters) = (self.listing.groups.take(), self.listing.meters.take());
        let (lists_groups, lists_meters) = (groups.is_some(), meters.is_some());
        let groups = groups.into_iter().flatten().map(|group| Item::Group(Arc::new(group)));
        let listed = groups.chain(meters.into_iter().flatten().map(|meter| Item::Meter(Arc::new(meter))));
        let (mut facts, mut seen) = (Vec::new(), FxHashSet::default());
        for item in listed.filter(|item| seen.insert(item.subject())) {
            let (subject, rightly) = (item.subject(), self.rightly(Usage::default(), self.listed_at));
            facts.push(match (Item::named(&subject, self.past.rules()), &item) {
                (Some(Item::Group(sent)), Item::Group(group)) if !lists_group(&sent, group) => {
                    let change =
                        Change::Group { before: Some(Arc::clone(&sent)), after: Some(Arc::clone(group)) };
                    match self.in_flight.contains(&subject) {
                        true => Fact::Change(item.added()),
                        false => self.recalled(Item::Group(sent), Listed::Otherwise(change)),
                    }
                }
                (Some(sent), _) => self.recalled(sent, rightly),
                (None, _) => Fact::Change(item.added()),
            });
        }
        for item in Item::meters_and_groups(self.past.rules()).filter(|item| !seen.contains(&item.subject()))
        {
            let may_go_unlisted = match &item {
                Item::Meter(meter) => !lists_meters || meter.id == MeterId::CONTROLLER,
                _ => !lists_groups,
            };
            facts.extend(self.unlisted(item, may_go_unlisted));
        }
        facts
    }

    fn rightly(&self, Usage { age, packets }: Usage, now: Time) -> Listed {
        Listed::Rightly { age: age + (now - self.listed_at), packets, read: self.listing.number }
    }

    fn found(&self, key: RuleKey, Usage { age, packets }: Usage, now: Time) -> Fact {
        let (rule, age) = (Arc::unwrap_or_clone(key.0), age + (now - self.listed_at));
        Fact::Found { rule, age, packets, read: self.listing.number }
    }

    fn recalled(&self, item: Item, listed: Listed) -> Fact {
        let note = self.past.note(&item.subject());
        Fact::Recalled(item, note, listed)
    }

    fn unlisted(&self, item: Item, may_go_unlisted: bool) -> Option<Fact> {
        let mut causes = vec![item.subject()];
        if let Item::Rule(rule) = &item {
            let group = |action: &Action| {
                if let Action::Group(id) = *action { Some(Subject::Group(id)) } else { None }
            };
            causes.extend(
                rule.instructions
                    .actions()
                    .filter_map(group)
                    .chain(rule.instructions.meter.map(Subject::Meter)),
            );
        }
        let listed = if causes.iter().any(|cause| self.absent.contains(cause)) {
            Listed::Otherwise(item.removed())
        } else if self.is_wiped {
            Listed::Lacking
        } else if may_go_unlisted {
            Listed::Unknown
        } else if self.in_flight.contains(&causes[0]) {
            return None;
        } else {
            Listed::Lacking
        };
        Some(self.recalled(item, listed))
    }

    fn of_rule(&mut self, sent: Arc<Rule>, now: Time) -> Option<Fact> {
        let Some((key, usage)) = self.listing.extra.remove_entry(&RuleKey::of(&sent)) else {
            let note = self.past.note(&Subject::of(&sent));
            let has_ended = sent.hard_timeout != 0 && note.hard_end <= now
                || sent.idle_timeout != 0 && note.idle_end <= now;
            let may_go_unlisted = self.listing.may_omit(&sent);
            return if has_ended { None } else { self.unlisted(Item::Rule(sent), may_go_unlisted) };
        };
        Some(if lists_instructions(&sent.instructions, &key.instructions) {
            // Its age counts against the timeouts that it is listed with, which a repair shortens.
            let (idle_timeout, hard_timeout) = (key.idle_timeout, key.hard_timeout);
            let rule = match (sent.idle_timeout, sent.hard_timeout) == (idle_timeout, hard_timeout) {
                true => sent,
                false => Arc::new(Rule { idle_timeout, hard_timeout, ..Rule::clone(&sent) }),
            };
            self.recalled(Item::Rule(rule), self.rightly(usage, now))
        } else if self.in_flight.contains(&Subject::of(&sent)) {
            self.found(key, usage, now)
        } else {
            let change = Change::Rule { before: Some(Arc::clone(&sent)), after: Some(key.0) };
            self.recalled(Item::Rule(sent), Listed::Otherwise(change))
        })
    }

    pub fn next_fact(&mut self, expected: &Expected, now: Time) -> Option<Fact> {
        if let Some(fact) = self.others.pop() {
            return Some(fact);
        }
        while let Some(rule) = self.remembered.pop() {
            if let Some(fact) = self.of_rule(rule, now) {
                return Some(fact);
            }
        }
        let (key, usage) = self.strays.get_or_insert_with(|| self.listing.extra.drain().collect()).pop()?;
        let subject = Subject::Rule(key.clone());
        let may_be_wanted = self.in_flight.contains(&subject)
            || expected.records().switch_learns(key.table)
            || self.past.summary.may_be_outdated && !self.unexpected.contains(&subject);
        Some(if may_be_wanted { self.found(key, usage, now) } else { Fact::Stray(key.0) })
    }
}
