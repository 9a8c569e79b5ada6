//! Something that the operator should know of for as long as it lasts, and that is no fault of a switch.

use std::time::Duration;

use super::event::Event;
use crate::model::Dpid;

/// Its owner logs [`raised`](Concern::raised) once, lists it in the status while it lasts, and then logs
/// [`ended`](Concern::ended).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Concern {
    /// A stable name for scripts, which is also its warning's.
    pub code: &'static str,
    /// A sentence for people, without the switch's name or a full stop.
    pub message: String,
    /// When it was raised.
    pub since: Duration,
}

impl Concern {
    pub fn new(code: &'static str, message: impl Into<String>, since: Duration) -> Self {
        Concern { code, message: message.into(), since }
    }

    pub fn raised(&self, dpid: Dpid) -> Event {
        Event::Warning { code: self.code, dpid: Some(dpid), channel: None, message: self.message.clone() }
    }

    /// `why` is a few words on what has ended it.
    pub fn ended(&self, dpid: impl Into<Option<Dpid>>, why: &str) -> Event {
        let message = format!("warning cleared ({why}): {}", self.message);
        Event::WarningCleared { code: self.code, dpid: dpid.into(), message }
    }
}
