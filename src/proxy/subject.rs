//! Rules and groups, as things that have versions.

use std::sync::Arc;

use crate::model::{Change, Group, GroupId, Header, MeterId, Rule, RuleKey, Ruleset, WORDS};

/// A table entry, a group or a meter, whatever its present content. Rules sort last, since they need the others.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Subject {
    /// This only names a fault. A meter has no versions here, since no probe's way depends on it.
    Meter(MeterId),
    Group(GroupId),
    Rule(RuleKey),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Version {
    Absent,
    Rule(Arc<Rule>),
    Group(Arc<Group>),
}

impl Version {
    pub fn rule(&self) -> Option<&Arc<Rule>> {
        if let Version::Rule(rule) = self { Some(rule) } else { None }
    }

    pub fn group(&self) -> Option<&Arc<Group>> {
        if let Version::Group(group) = self { Some(group) } else { None }
    }

    /// Whether no packet could tell two versions of one subject apart.
    pub fn acts_like(&self, other: &Version) -> bool {
        match (self, other) {
            (Version::Rule(a), Version::Rule(b)) => a.instructions == b.instructions,
            _ => self == other,
        }
    }
}

impl Subject {
    pub fn of(rule: &Arc<Rule>) -> Subject {
        Subject::Rule(RuleKey::of(rule))
    }

    /// What a change is about, which may be a meter.
    pub fn of_change(change: &Change) -> Option<Subject> {
        match change {
            Change::Meter { before, after } => Some(Subject::Meter(after.as_ref().or(before.as_ref())?.id)),
            _ => Some(Subject::split(change)?.0),
        }
    }

    /// What a change is about, with its versions before and after. A meter's change has none.
    pub fn split(change: &Change) -> Option<(Subject, Version, Version)> {
        match change {
            Change::Rule { before, after } => {
                let version = |rule: &Option<Arc<Rule>>| rule.clone().map_or(Version::Absent, Version::Rule);
                Some((Subject::of(after.as_ref().or(before.as_ref())?), version(before), version(after)))
            }
            Change::Group { before, after } => {
                let version =
                    |group: &Option<Arc<Group>>| group.clone().map_or(Version::Absent, Version::Group);
                Some((
                    Subject::Group(after.as_ref().or(before.as_ref())?.id),
                    version(before),
                    version(after),
                ))
            }
            Change::Meter { .. } => None,
        }
    }

    pub fn change(&self, before: &Version, after: &Version) -> Change {
        match self {
            Subject::Rule(_) => Change::Rule { before: before.rule().cloned(), after: after.rule().cloned() },
            Subject::Meter(_) => Change::Meter { before: None, after: None },
            Subject::Group(_) => {
                Change::Group { before: before.group().cloned(), after: after.group().cloned() }
            }
        }
    }

    pub fn version_in(&self, rules: &Ruleset) -> Version {
        match self {
            Subject::Rule(key) => rules.get(key).cloned().map_or(Version::Absent, Version::Rule),
            Subject::Group(id) => rules.group(*id).cloned().map_or(Version::Absent, Version::Group),
            Subject::Meter(_) => Version::Absent,
        }
    }

    /// The change that gives this subject a version in `rules`.
    pub fn change_in(&self, rules: &Ruleset, after: &Version) -> Change {
        self.change(&self.version_in(rules), after)
    }
}

/// A header without its zero words, for keeping by the million. The first word says which are kept.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Packed(Box<[u64]>);

impl Packed {
    pub fn new(header: &Header) -> Packed {
        let kept = (0..WORDS).filter(|&at| header.0[at] != 0).fold(0, |kept, at| kept | 1 << at);
        let mut words = Vec::with_capacity(1 + u64::count_ones(kept) as usize);
        words.extend([kept].into_iter().chain(header.0.into_iter().filter(|&word| word != 0)));
        Packed(words.into())
    }

    pub fn header(&self) -> Header {
        let mut header = Header::default();
        for (at, &word) in (0..WORDS).filter(|at| self.0[0] >> at & 1 == 1).zip(&self.0[1..]) {
            header.0[at] = word;
        }
        header
    }
}
