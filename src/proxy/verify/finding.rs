//! Something that looks wrong with a switch. A listing or a diagnosis gives it, and it may be raised as a fault.

use std::sync::Arc;

use crate::model::{Change, Instructions, Opaque, Rule};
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
        Finding { kind, rule, other: None, cause: None, changes, lookalikes: Vec::new(), expected, seen }
    }

    /// What the fault is named by.
    pub fn subject(&self) -> Subject {
        self.cause.clone().unwrap_or_else(|| Subject::of(&self.rule))
    }
}

/// The change to a rule that does something unknown. No other probe may then rely on it.
pub fn unknown_action(rule: &Arc<Rule>) -> Change {
    let opaque = vec![Opaque::Text("a faulty rule on its way".into())];
    let instructions = Instructions { opaque, ..Instructions::default() }.into();
    Change::Rule {
        before: Some(Arc::clone(rule)),
        after: Some(Arc::new(Rule { instructions, ..Rule::clone(rule) })),
    }
}
