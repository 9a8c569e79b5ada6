//! Comparing what a switch lists with the shadow.
//!
//! A difference is a fault only if nothing else explains it: a change in flight, a timeout, the switch's own
//! spelling of a rule, or a rule that it learned. Even then it must be listed twice running.

use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::faults::Finding;
use super::ledger::ends_with_connection;
use super::readback::Reading;
use super::{Context, Switch};
use crate::formats::ofctl::{group_text, instructions_text};
use crate::model::{
    Action, Change, Field, Group, GroupId, GroupKind, Instructions, Rule, RuleKey, Ruleset, VLAN_PRESENT,
};
use crate::proxy::subject::{Subject, Version};
use crate::proxy::{Evidence, FaultKind, Time, describe};

/// An action without what switches list differently from how it was sent.
fn plain(action: &Action) -> Action {
    match *action {
        Action::Output { port, .. } => Action::output(port),
        Action::SetField(Field::VlanVid, vid) => Action::SetField(Field::VlanVid, vid | VLAN_PRESENT),
        ref other => other.clone(),
    }
}

fn same_set(sent: &[Action], listed: &[Action]) -> bool {
    let sorted = |actions: &[Action]| {
        let mut actions: Vec<Action> = actions.iter().map(plain).collect();
        actions.sort();
        actions
    };
    sent == listed || sorted(sent) == sorted(listed)
}

/// Whether `listed` is a fair listing of the instructions that were sent.
pub fn lists_instructions(sent: &Instructions, listed: &Instructions) -> bool {
    let rest = |all: &Instructions| {
        (
            all.meter,
            all.clear,
            all.goto,
            all.metadata.map(|(value, mask)| (value & mask, mask)).filter(|&(_, mask)| mask != 0),
        )
    };
    sent == listed
        || rest(sent) == rest(listed)
            && sent.opaque == listed.opaque
            && sent.apply.iter().map(plain).eq(listed.apply.iter().map(plain))
            && same_set(&sent.write, &listed.write)
}

pub fn lists_group(sent: &Group, listed: &Group) -> bool {
    let is_opaque = |action: &Action| matches!(action, Action::Opaque(_));
    sent.kind == listed.kind
        && sent.buckets.len() == listed.buckets.len()
        && sent.buckets.iter().zip(&listed.buckets).all(|(sent_bucket, bucket)| {
            (sent.kind != GroupKind::Select || sent_bucket.weight == bucket.weight)
                && (sent.kind != GroupKind::FastFailover
                    || (sent_bucket.watch_port, sent_bucket.watch_group)
                        == (bucket.watch_port, bucket.watch_group))
                && (same_set(&sent_bucket.actions, &bucket.actions)
                    || sent_bucket.actions.iter().chain(&bucket.actions).any(is_opaque))
        })
}

/// A rule that sends packets to a group, directly or through other groups.
fn user_of(rules: &Ruleset, group: GroupId) -> Option<Arc<Rule>> {
    let mut groups = vec![group];
    for at in 0..64 {
        let group = *groups.get(at)?;
        if let Some(rule) =
            rules.rules().filter(|rule| rule.instructions.uses_group(group)).min_by(|a, b| a.precedence(b))
        {
            return Some(Arc::clone(rule));
        }
        let parents = rules.groups().filter(|parent| {
            parent.buckets.iter().any(|bucket| bucket.actions.contains(&Action::Group(group)))
        });
        groups.extend(parents.map(|parent| parent.id).take(64));
    }
    None
}

impl Switch {
    pub(super) fn take_reading(&mut self, mut reading: Reading, cx: &mut Context<'_>) {
        if !self.shadow.is_loaded() && !cx.settings.observe_only {
            cx.topology.add(self.dpid, !reading.ours.is_empty(), cx.io);
        } else if reading.is_full {
            cx.topology.reconcile(self.dpid, &reading.ours, reading.started, cx.io);
        }
        if let Some(ports) = reading.ports() {
            cx.topology.set_ports(self.dpid, &ports, cx.io);
        }
        if reading.adopts {
            return self.begin_adoption(reading, cx);
        }
        if !self.is_certain() {
            return if reading.for_batch {
                self.batch_read(None, cx.io.now)
            };
        }
        self.respell(&mut reading, cx);
        if reading.for_batch {
            self.batch_read(Some(&reading), cx.io.now);
        }
        if reading.is_full {
            let findings = self.findings(&reading, cx);
            self.judge_listing(findings, &reading, cx);
        }
    }

    pub(super) fn unlisted(&self, reading: &Reading) -> Vec<Arc<Rule>> {
        let unlisted =
            self.ledger.records().filter(|record| reading.is_full && record.listed_in != reading.number);
        let mut rules: Vec<Arc<Rule>> = unlisted.map(|record| Arc::clone(&record.rule)).collect();
        rules.sort_unstable_by(|a, b| a.precedence(b));
        rules
    }

    pub(super) fn group_differences(&self, reading: &Reading) -> Vec<Change> {
        let Some(listed) = reading.groups.all() else { return Vec::new() };
        let mut listed: FxHashMap<GroupId, &Group> = listed.iter().map(|group| (group.id, group)).collect();
        let mut changes = Vec::new();
        for sent in self.shadow.rules.groups() {
            let group = listed.remove(&sent.id);
            if !group.is_some_and(|group| lists_group(sent, group)) {
                changes.push(Change::Group {
                    before: Some(Arc::clone(sent)),
                    after: group.cloned().map(Arc::new),
                });
            }
        }
        changes.extend(
            listed
                .into_values()
                .map(|group| Change::Group { before: None, after: Some(Arc::new(group.clone())) }),
        );
        changes
    }

    /// Fills in the record of a rule that was first seen in a listing.
    pub(super) fn note_found(&mut self, rule: &Arc<Rule>, age: Time, packets: u64, number: u32, now: Time) {
        let is_learned = self.ledger.switch_learns(rule.table);
        let Some(record) = self.ledger.get_mut(rule) else { return };
        record.set_age(age, now);
        (record.listed_in, record.listed, record.is_new) = (number, true, false);
        record.counter.packets = Some(packets);
        record.is_learned = is_learned;
        self.ledger.credit(rule, Evidence::Readback, now);
    }

    /// Takes the switch's spelling of new rules that have parts which we cannot compare.
    fn respell(&mut self, reading: &mut Reading, cx: &mut Context<'_>) {
        let is_new = |switch: &Switch, rule: &Arc<Rule>| {
            switch.ledger.get(rule).is_some_and(|record| record.is_new && Arc::ptr_eq(&record.rule, rule))
                && !reading.unsettled.contains(&Subject::of(rule))
        };
        let mut pairs = Vec::new();
        for (sent, listed) in std::mem::take(&mut reading.altered) {
            let is_opaque = |rule: &Rule| rule.instructions.opaque_parts().next().is_some();
            if is_new(self, &sent) && (is_opaque(&sent) || is_opaque(&listed)) {
                &mut pairs
            } else {
                &mut reading.altered
            }
            .push((sent, listed));
        }
        let unlisted = if reading.extra.is_empty() { Vec::new() } else { self.unlisted(reading) };
        let mut places: FxHashMap<_, Vec<Arc<Rule>>> = FxHashMap::default();
        for key in reading
            .extra
            .keys()
            .filter(|key| !unlisted.is_empty() && !reading.unsettled.contains(&Subject::Rule((*key).clone())))
        {
            places.entry((key.table, key.priority, key.cookie)).or_default().push(Arc::clone(&key.0));
        }
        for sent in unlisted.into_iter().filter(|rule| is_new(self, rule)) {
            let Some(listed) = places.get_mut(&(sent.table, sent.priority, sent.cookie)) else { continue };
            // Switches list an extension field as a standard one, drop one that means nothing, or widen a mask.
            let rank = |rule: &Arc<Rule>| {
                let alike = rule.matches.overlaps(&sent.matches);
                let is_opaque = !rule.is_modelled() || !sent.is_modelled();
                (alike && (is_opaque || lists_instructions(&sent.instructions, &rule.instructions)))
                    .then(|| lists_instructions(&sent.instructions, &rule.instructions))
            };
            let best = listed
                .iter()
                .enumerate()
                .rev()
                .take(256)
                .filter_map(|(at, rule)| Some((rank(rule)?, at)))
                .max();
            pairs.extend(best.map(|(_, at)| (sent, listed.swap_remove(at))));
        }
        for (sent, listed) in pairs {
            reading.extra.remove(&RuleKey::of(&listed));
            let times = self.ledger.get(&sent).map(|record| (record.hard_end, record.idle_end));
            let listed = Arc::new(Rule {
                matches: listed.matches.clone(),
                instructions: Arc::clone(&listed.instructions),
                ..Rule::clone(&sent)
            });
            if !sent.same_entry(&listed) {
                self.shadow.alias(&sent.matches, &listed.matches);
                self.note_fact(Change::removed(sent), cx);
            }
            self.note_fact(
                Subject::of(&listed).change_in(&self.shadow.rules, &Version::Rule(Arc::clone(&listed))),
                cx,
            );
            self.note_found(&listed, Default::default(), 0, reading.number, cx.io.now);
            if let (Some(record), Some(times)) = (self.ledger.get_mut(&listed), times) {
                (record.hard_end, record.idle_end) = times;
                record.is_learned = false;
            }
        }
    }

    pub(super) fn is_settled(&self, subject: &Subject, reading: &Reading) -> bool {
        !reading.unsettled.contains(subject) && self.pending.id_of(subject).is_none()
    }

    /// The differences that nothing explains. Those that are explained are taken into the shadow.
    fn findings(&mut self, reading: &Reading, cx: &mut Context<'_>) -> Vec<Finding> {
        let now = cx.io.now;

        let mut missing = self.unlisted(reading);
        missing.retain(|rule| self.is_settled(&Subject::of(rule), reading));
        missing.retain(|rule| {
            if let Some(record) = self.ledger.get_mut(rule) {
                record.listed = false;
            }
            let ended = self.ledger.may_have_expired(rule, now)
                || ends_with_connection(rule)
                || self.ledger.get(rule).is_some_and(|record| record.is_learned);
            if ended {
                self.note_fact(Change::removed(Arc::clone(rule)), cx);
            }
            !ended
        });
        let mut extra: Vec<Arc<Rule>> = reading.extra.keys().map(|key| Arc::clone(&key.0)).collect();
        extra.retain(|rule| self.is_settled(&Subject::of(rule), reading) && self.ledger.get(rule).is_none());
        extra.sort_unstable_by(|a, b| a.precedence(b));
        let mut altered = reading.altered.clone();
        altered.retain(|(sent, _)| self.is_settled(&Subject::of(sent), reading));
        altered.sort_unstable_by(|a, b| a.0.precedence(&b.0));
        let learns = |rule: &Rule| self.ledger.switch_learns(rule.table);
        let relearned = altered.extract_if(.., |(sent, _)| learns(sent)).map(|(_, listed)| listed);
        for rule in extra.extract_if(.., |rule| learns(rule)).chain(relearned).collect::<Vec<_>>() {
            self.note_fact(
                Change::Rule {
                    before: self.shadow.rules.get(&rule).cloned(),
                    after: Some(Arc::clone(&rule)),
                },
                cx,
            );
            let (age, packets) = reading.extra.get(&RuleKey::of(&rule)).copied().unwrap_or_default();
            self.note_found(&rule, age, packets, reading.number, now);
        }
        let mut findings = classify(missing, extra, altered);
        for change in self.group_differences(reading) {
            if let Change::Group { before: Some(sent), after: listed } = &change
                && self.is_settled(&Subject::Group(sent.id), reading)
                && let Some(rule) = user_of(&self.shadow.rules, sent.id)
            {
                let seen = listed.as_ref().map_or("the switch does not list that group".into(), |group| {
                    format!("the switch lists {}", group_text(group))
                });
                findings.push(Finding {
                    group: Some(sent.id),
                    ..Finding::new(FaultKind::Action, rule, vec![change.clone()], group_text(sent), seen)
                });
            }
        }
        findings
    }
}

/// Names what is wrong, pairing the rules that have only moved.
fn classify(
    missing: Vec<Arc<Rule>>,
    extra: Vec<Arc<Rule>>,
    altered: Vec<(Arc<Rule>, Arc<Rule>)>,
) -> Vec<Finding> {
    let actions = |rule: &Rule| format!("actions={}", instructions_text(&rule.instructions));
    let alter = |sent: &Arc<Rule>, listed: &Arc<Rule>| Change::Rule {
        before: Some(Arc::clone(sent)),
        after: Some(Arc::clone(listed)),
    };
    // What each entry now holds that it should not, and what it should hold and does not, by table and match.
    let mut strays: FxHashMap<_, Vec<&Arc<Rule>>> = FxHashMap::default();
    for rule in extra.iter().chain(altered.iter().map(|(_, listed)| listed)) {
        strays.entry((rule.table, &rule.matches)).or_default().push(rule);
    }
    let mut moves: FxHashMap<RuleKey, &Arc<Rule>> = FxHashMap::default();
    let absent = || missing.iter().chain(altered.iter().map(|(sent, _)| sent));
    for sent in absent() {
        let Some(listed) = strays.get_mut(&(sent.table, &sent.matches)) else { continue };
        let moved = listed.iter().position(|rule| {
            rule.priority != sent.priority && lists_instructions(&sent.instructions, &rule.instructions)
        });
        moves.extend(moved.map(|at| (RuleKey::of(sent), listed.swap_remove(at))));
    }
    let mut by_step: FxHashMap<_, Vec<&Arc<Rule>>> = FxHashMap::default();
    for sent in absent() {
        by_step
            .entry((sent.table, sent.priority, moves.get(&RuleKey::of(sent)).map(|to| to.priority)))
            .or_default()
            .push(sent);
    }

    let listed_at: FxHashMap<RuleKey, &Arc<Rule>> =
        altered.iter().map(|(sent, listed)| (RuleKey::of(sent), listed)).collect();
    let is_extra: FxHashSet<RuleKey> = extra.iter().map(RuleKey::of).collect();
    // The changes that take a rule from its place to the one where it is listed.
    let relocate = |sent: &Arc<Rule>, to: &Arc<Rule>| {
        let vacated = listed_at
            .get(&RuleKey::of(sent))
            .map_or(Change::removed(Arc::clone(sent)), |listed| alter(sent, listed));
        [Some(vacated), is_extra.contains(&RuleKey::of(to)).then(|| Change::added(Arc::clone(to)))]
            .into_iter()
            .flatten()
    };
    let (mut findings, mut named) = (Vec::new(), FxHashSet::default());
    let mut in_order: Vec<&Arc<Rule>> = absent().collect();
    in_order.sort_by(|a, b| a.precedence(b));
    for sent in in_order {
        let key = RuleKey::of(sent);
        if !named.insert(key.clone()) {
            continue;
        }
        findings.push(match (moves.get(&key), listed_at.get(&key)) {
            (Some(to), _) => {
                let partner =
                    by_step.get_mut(&(sent.table, to.priority, Some(sent.priority))).and_then(Vec::pop);
                let mut changes: Vec<Change> = relocate(sent, to).collect();
                let mut seen = format!("the switch lists it at priority {}", to.priority);
                if let Some((other, other_to)) =
                    partner.and_then(|other| Some((other, moves.get(&RuleKey::of(other))?)))
                {
                    named.insert(RuleKey::of(other));
                    changes.extend(relocate(other, other_to));
                    seen += &format!(", and {} at priority {}", describe::entry(other), sent.priority);
                }
                let finding = Finding::new(
                    FaultKind::Priority,
                    Arc::clone(sent),
                    changes,
                    format!("priority {}", sent.priority),
                    seen,
                );
                Finding { other: partner.cloned(), ..finding }
            }
            (None, Some(listed)) => Finding::new(
                FaultKind::Action,
                Arc::clone(sent),
                vec![alter(sent, listed)],
                actions(sent),
                format!("the switch lists {}", actions(listed)),
            ),
            (None, None) => {
                let changes = vec![Change::removed(Arc::clone(sent))];
                Finding::new(
                    FaultKind::Missing,
                    Arc::clone(sent),
                    changes,
                    format!("a rule with {}", actions(sent)),
                    "the switch does not list it".into(),
                )
            }
        });
    }
    let claimed: FxHashSet<RuleKey> = moves.values().map(|rule| RuleKey::of(rule)).collect();
    for rule in extra.iter().filter(|rule| !claimed.contains(&RuleKey::of(rule))) {
        let (expected, seen) =
            ("no such rule".into(), format!("the switch lists one with {}", actions(rule)));
        findings.push(Finding::new(
            FaultKind::Unexpected,
            Arc::clone(rule),
            vec![Change::added(Arc::clone(rule))],
            expected,
            seen,
        ));
    }
    findings
}
