//! What one read-back has found, and what it can be trusted about.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use crate::model::{Filter, Group, Meter, Rule, RuleKey, TableId};
use crate::proxy::subject::{Subject, Version};
use crate::proxy::time::Time;
use crate::proxy::verify::expected::{Expected, Packets, ReadNo};
use crate::proxy::verify::spelling::lists_group;
use crate::wire::PortDesc;
use crate::wire::counters::PortCounts;

/// Why the tables are being read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Purpose {
    /// To make the shadow what the switch lists.
    Resync,
    /// To compare them with the shadow.
    #[default]
    Monitor,
    /// The same, but it lists only a part of them.
    MonitorPiece,
    /// To confirm pending changes. It lists everything, and so serves to monitor too.
    Confirm,
    /// The same, but it lists only those changes.
    ConfirmFew,
}

impl Purpose {
    pub fn lists_everything(self) -> bool {
        !matches!(self, Purpose::ConfirmFew | Purpose::MonitorPiece)
    }

    pub fn confirms(self) -> bool {
        matches!(self, Purpose::Confirm | Purpose::ConfirmFew)
    }
}

/// A listed rule's age and counter.
#[derive(Clone, Copy, Default)]
pub struct Usage {
    pub age: Time,
    pub packets: u64,
}

/// The part of the tables that a piece is of.
#[derive(Clone, Default)]
pub struct Scope {
    pub filters: Vec<Filter>,
    /// The shadow's rules that they took when it began.
    pub rules: Vec<Arc<Rule>>,
    /// The entries that were wanted, and that no filter takes without taking too many others.
    pub out_of_reach: FxHashSet<Subject>,
}

#[derive(Default)]
pub struct Listing {
    pub number: ReadNo,
    pub purpose: Purpose,
    /// Set where the tables are read in pieces.
    pub scope: Option<Scope>,
    pub started: Time,
    /// No rule's counter was last read before this time.
    pub last_read: Time,
    /// How long the switch was busy with it.
    pub took: Time,
    /// Each is `None` unless it was asked for and the switch gave all of it.
    pub groups: Option<Vec<Group>>,
    pub meters: Option<Vec<Meter>>,
    pub asks_for_meters: bool,
    pub ports: Option<Vec<PortDesc>>,
    pub port_counts: Option<Vec<PortCounts>>,
    /// How many rules it has, and how many in table 0, ours included.
    pub rules: usize,
    pub first_table_rules: usize,
    /// Whether the rules came in several messages, and whether one of those had little room for more.
    pub is_split: bool,
    pub is_nearly_full: bool,
    /// Whether it has a table-miss rule, and whether the switch has ever listed one before.
    pub has_table_miss: bool,
    pub lists_table_miss: bool,
    pub has_counters: bool,
    /// Our own rules, and the sum of their counters.
    pub ours: Vec<Rule>,
    pub our_packets: u64,
    /// The rules that are not in the shadow. For a resync, also those that differ from it in any way.
    pub extra: FxHashMap<RuleKey, Usage>,
    /// The rules that are listed with other instructions: as sent, and as listed.
    pub altered: Vec<(Arc<Rule>, Arc<Rule>)>,
    /// The rules whose counters have not risen although they were probed, and by table, how many others' have.
    pub stalled: Vec<Arc<Rule>>,
    pub risen: BTreeMap<TableId, usize>,
    /// The latest that any of those has shown itself to be.
    pub counter_lag: Option<Time>,
    /// In a read of everything: the rules whose counters have risen since the last, and by how much.
    pub counted: Vec<(Arc<Rule>, Packets)>,
    /// The tables with a rule whose packets are not among those: it has no counter, or is not as it was sent.
    pub partly_counted: BTreeSet<TableId>,
    /// What changed or was confirmed while it was under way, and may be listed either way.
    pub unsettled: FxHashSet<Subject>,
}

pub fn is_table_miss(rule: &Rule) -> bool {
    rule.priority == 0 && rule.matches.is_any()
}

impl Listing {
    /// Whether it lists a group as `version`, or does not list a rule or group that should be absent.
    pub fn shows(&self, subject: &Subject, version: &Version) -> bool {
        match (subject, &self.groups) {
            (Subject::Rule(key), _) => !self.extra.contains_key(key),
            // A switch that does not describe its groups has at least not refused the change.
            (Subject::Group(_), None) | (Subject::Meter(_), _) => true,
            (Subject::Group(id), Some(groups)) => {
                match (version.group(), groups.iter().find(|group| group.id == *id)) {
                    (Some(sent), Some(listed)) => lists_group(sent, listed),
                    (sent, listed) => sent.is_none() && listed.is_none(),
                }
            }
        }
    }

    /// Whether it has some version of one of the shadow's entries. What the switch would not list anyway is taken to be
    /// there if any of the controller's rules is.
    pub fn has(&self, subject: &Subject, expected: &Expected) -> bool {
        let is_likely = self.rules > self.ours.len();
        match subject {
            Subject::Rule(key) => {
                expected.records().get(&key.0).is_some_and(|record| record.listed_in() == self.number)
                    || is_likely && self.may_omit(key)
            }
            Subject::Group(id) => {
                self.groups.as_ref().map_or(is_likely, |all| all.iter().any(|it| it.id == *id))
            }
            Subject::Meter(id) => {
                self.meters.as_ref().map_or(is_likely, |all| all.iter().any(|it| it.id == *id))
            }
        }
    }

    /// Whether it can be trusted about an entry: that has not changed meanwhile, and has no pending change.
    pub fn is_settled(&self, subject: &Subject, expected: &Expected) -> bool {
        !self.unsettled.contains(subject) && expected.pending().id_of(subject).is_none()
    }

    /// Whether an entry is within its scope.
    pub fn covers(&self, subject: &Subject) -> bool {
        match (subject, &self.scope) {
            (Subject::Rule(rule), Some(scope)) => scope.filters.iter().any(|filter| filter.takes(rule)),
            // With no meter left in the shadow, they are not asked for.
            (Subject::Meter(_), _) => self.meters.is_some() || !self.asks_for_meters,
            _ => true,
        }
    }

    pub fn cannot_show(&self, subject: &Subject) -> bool {
        self.scope.as_ref().is_some_and(|scope| scope.out_of_reach.contains(subject))
    }

    /// Whether a rule may be there although it is not listed. Some switches never list a table-miss rule.
    pub fn may_omit(&self, rule: &Rule) -> bool {
        is_table_miss(rule) && !self.has_table_miss && !self.lists_table_miss
    }
}
