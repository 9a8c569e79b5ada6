//! One request that a switch has refused: the entry that it was about, whether that matters, and what to call it.

use std::sync::Arc;

use super::board::Matter;
use super::words;
use crate::formats::ofctl::{group_text, meter_text};
use crate::model::{Command, GroupId, GroupMod, MeterId, MeterMod, RuleKey, Ruleset};
use crate::proxy::describe;
use crate::proxy::verify::expected::Request;
use crate::wire::Reason;

/// Groups and meters sort first, since a rule is often refused for want of one.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Entry {
    Group(GroupId),
    Meter(MeterId),
    Rule(RuleKey),
    /// We know only what sort of request it was, which this says.
    Unknown(&'static str, Reason),
}

impl Entry {
    pub fn of(request: &Request) -> Option<Entry> {
        Some(match request {
            Request::Flow(request) => Entry::Rule(RuleKey::of(&Arc::new(request.rule.clone()))),
            Request::Group(GroupMod::Add(group) | GroupMod::Modify(group)) => Entry::Group(group.id),
            Request::Group(GroupMod::Delete(id)) => Entry::Group(*id),
            Request::Meter(MeterMod::Add(meter) | MeterMod::Modify(meter)) => Entry::Meter(meter.id),
            Request::Meter(MeterMod::Delete(id)) => Entry::Meter(*id),
            Request::Unknown => return None,
        })
    }
}

pub struct Refused {
    pub request: Request,
    pub reason: Reason,
    pub is_bundled: bool,
}

impl Refused {
    /// About the memory that it takes up, counted in actions.
    pub fn size(&self) -> usize {
        match &self.request {
            Request::Flow(request) => request.rule.instructions.actions().count(),
            Request::Group(GroupMod::Add(group) | GroupMod::Modify(group)) => {
                group.buckets.iter().map(|bucket| 1 + bucket.actions.len()).sum()
            }
            Request::Meter(MeterMod::Add(meter) | MeterMod::Modify(meter)) => meter.bands.len(),
            _ => 0,
        }
    }

    /// Whether [`Refused::is_moot`] may have to look at every rule.
    pub fn is_wide(&self) -> bool {
        self.request.flow().is_some_and(|request| request.command == Command::Delete)
    }

    /// Whether the switch holds what the controller wanted all the same. Controllers add groups that are there
    /// already, and clear the meters of switches that can have none.
    pub fn is_moot(&self, held: &Ruleset) -> bool {
        match &self.request {
            Request::Flow(request) if matches!(request.command, Command::Delete | Command::DeleteStrict) => {
                held.select(&request.filter()).is_empty()
            }
            Request::Flow(request) => {
                held.get(&request.rule).is_some_and(|rule| rule.instructions == request.rule.instructions)
            }
            Request::Group(GroupMod::Add(group) | GroupMod::Modify(group)) => {
                held.group(group.id).is_some_and(|held| **held == *group)
            }
            Request::Group(GroupMod::Delete(GroupId::ALL)) => held.groups().next().is_none(),
            Request::Group(GroupMod::Delete(id)) => held.group(*id).is_none(),
            Request::Meter(MeterMod::Add(meter) | MeterMod::Modify(meter)) => {
                held.meter(meter.id).is_some_and(|held| **held == *meter)
            }
            Request::Meter(MeterMod::Delete(MeterId::ALL)) => held.meters().next().is_none(),
            Request::Meter(MeterMod::Delete(id)) => held.meter(*id).is_none(),
            Request::Unknown => false,
        }
    }

    fn deed(&self) -> Option<String> {
        Some(match &self.request {
            Request::Flow(request) => {
                let (rule, entry) =
                    (words::rule(&request.rule), words::clipped(describe::entry(&request.rule)));
                match request.command {
                    Command::Add => format!("add the rule {rule}"),
                    Command::ModifyStrict => format!("modify the rule {rule}"),
                    Command::Modify => format!("modify the rules within {rule}"),
                    Command::DeleteStrict => format!("delete the rule [{entry}]"),
                    Command::Delete => format!("delete the rules within [{entry}]"),
                }
            }
            Request::Group(GroupMod::Add(group)) => {
                format!("add the group [{}]", words::clipped(group_text(group)))
            }
            Request::Group(GroupMod::Modify(group)) => {
                format!("modify the group [{}]", words::clipped(group_text(group)))
            }
            Request::Group(GroupMod::Delete(GroupId::ALL)) => "delete all groups".into(),
            Request::Group(GroupMod::Delete(id)) => format!("delete group {id}"),
            Request::Meter(MeterMod::Add(meter)) => {
                format!("add the meter [{}]", words::clipped(meter_text(meter)))
            }
            Request::Meter(MeterMod::Modify(meter)) => {
                format!("modify the meter [{}]", words::clipped(meter_text(meter)))
            }
            Request::Meter(MeterMod::Delete(MeterId::ALL)) => "delete all meters".into(),
            Request::Meter(MeterMod::Delete(id)) => format!("delete meter {id}"),
            Request::Unknown => return None,
        })
    }
}

impl Matter for Refused {
    type Key = Entry;
    const CODE: &'static str = "change_refused";

    fn message(&self, entry: &Entry) -> String {
        let what = match entry {
            Entry::Unknown(sort, _) => (*sort).into(),
            _ => format!("to {}", self.deed().unwrap_or_default()),
        };
        let place = if self.is_bundled { " in a bundle" } else { "" };
        format!("the switch refused {what}{place}: {}", self.reason)
    }

    fn others(count: usize) -> String {
        format!("the switch refused {}", words::count(count, "more change", "more changes"))
    }
}
