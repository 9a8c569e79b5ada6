//! A difference is raised as a fault only once the switch has listed it twice running.

use rustc_hash::FxHashMap;

use crate::proxy::subject::Subject;
use crate::proxy::verify::finding::Finding;
use crate::proxy::verify::timing::LOOKS;

#[derive(Default)]
pub struct SecondLook {
    /// The new differences in the last listing, and how many listings in a row have had some.
    waiting: Vec<Finding>,
    looks: u8,
}

impl SecondLook {
    /// Whether some difference has been listed once, so that the tables are to be read again.
    pub fn is_needed(&self) -> bool {
        !self.waiting.is_empty()
    }

    /// Takes a listing's new differences, and returns those that are sure.
    ///
    /// Someone who changes the rules by hand does so in several steps, and only the result should be reported. So
    /// nothing is sure while the differences keep changing, up to a limit.
    pub fn take(&mut self, findings: Vec<Finding>) -> Vec<Finding> {
        let previous = std::mem::replace(&mut self.waiting, findings);
        self.looks = if self.waiting.is_empty() { 0 } else { self.looks.saturating_add(1) };
        if self.waiting != previous && self.looks <= LOOKS {
            return Vec::new();
        }
        self.looks = 0;
        let previous: FxHashMap<Subject, &Finding> =
            previous.iter().map(|finding| (finding.subject(), finding)).collect();
        self.waiting
            .extract_if(.., |finding| previous.get(&finding.subject()).is_some_and(|old| *old == finding))
            .collect()
    }
}
