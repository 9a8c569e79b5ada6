//! Something that looks wrong with a switch. A listing or a diagnosis gives it, and it may be raised as a fault.

use std::sync::Arc;

use crate::model::{Change, Group, GroupKind, Instructions, Opaque, Rule};
use crate::proxy::event::FaultKind;
use crate::proxy::subject::Subject;

#[derive(Clone, Debug, PartialEq)]
pub struct Finding {
    pub kind: FaultKind,
    pub rule: Arc<Rule>,
    pub other: Option<Arc<Rule>>,
    /// The group or meter that is at fault, if it is not the rule itself.
    pub cause: Option<Subject>,
    /// From the shadow to what the switch seems to hold.
    pub changes: Vec<Change>,
    /// The changes of other faults that would look the same. A repair undoes those too.
    pub lookalikes: Vec<Change>,
    /// Which packets it concerns, if that is not just all of the rule's.
    pub part: Option<String>,
    pub expected: String,
    pub seen: String,
}

impl Finding {
    pub fn new(
        kind: FaultKind,
        rule: Arc<Rule>,
        changes: Vec<Change>,
        expected: String,
        seen: String,
    ) -> Self {
        Finding {
            kind,
            rule,
            other: None,
            cause: None,
            changes,
            lookalikes: Vec::new(),
            part: None,
            expected,
            seen,
        }
    }

    /// What the fault is named by.
    pub fn subject(&self) -> Subject {
        self.cause.clone().unwrap_or_else(|| Subject::of(&self.rule))
    }
}

/// A rule like this one that does something unknown. No other probe may then rely on it.
pub fn unknown_rule(rule: &Rule) -> Arc<Rule> {
    let opaque = vec![Opaque::Text("a faulty rule on its way".into())];
    Arc::new(Rule { instructions: Instructions { opaque, ..Instructions::default() }.into(), ..rule.clone() })
}

pub fn unknown_action(rule: &Arc<Rule>) -> Change {
    Change::Rule { before: Some(Arc::clone(rule)), after: Some(unknown_rule(rule)) }
}

/// The same for a group.
pub fn unknown_group(group: &Arc<Group>) -> Change {
    let after = Group { kind: GroupKind::Other(u8::MAX), ..Group::clone(group) };
    Change::Group { before: Some(Arc::clone(group)), after: Some(Arc::new(after)) }
}
