//! Finding out whether each table of a switch can be listed in one message, before a resync asks for it.

use std::collections::BTreeMap;

use crate::model::{Filter, TableId, Xid};
use crate::proxy::time::Time;
use crate::proxy::verify::expected::Expected;
use crate::proxy::verify::outbox::Outbox;
use crate::proxy::verify::timing::READ_PATIENCE;
use crate::wire::{Frame, Message, Reply, Request};

pub struct Sizes {
    xid: Xid,
    deadline: Time,
    /// How many requests had been sent before it. Any later one may have added a rule.
    requests: u64,
    /// The tables that hold rules.
    tables: BTreeMap<TableId, usize>,
    is_complete: bool,
}

pub enum Verdict {
    /// With a request for each table that may hold rules.
    Fit(Vec<Filter>),
    /// Too many requests have passed since.
    Stale,
    /// A table is too large, or the switch has not said.
    Unreadable,
}

impl Sizes {
    pub fn ask(expected: &Expected, now: Time, out: &mut Outbox<'_>) -> Self {
        let (xid, deadline) = (out.read(Request::Table), now + READ_PATIENCE);
        Sizes { xid, deadline, requests: expected.requests(), tables: BTreeMap::new(), is_complete: false }
    }

    pub fn push(&mut self, frame: Frame<'_>) {
        if let Ok(Message::MultipartReply { reply: Reply::Table(tables), more }) = Message::decode(frame)
            && frame.xid() == self.xid
        {
            self.tables.extend(
                tables
                    .iter()
                    .filter(|table| table.active > 0)
                    .map(|table| (table.table, table.active as usize)),
            );
            self.is_complete = !more;
        }
    }

    /// When there is a verdict.
    pub fn due(&self, now: Time) -> Time {
        if self.is_complete { now } else { self.deadline }
    }

    pub fn verdict(mut self, most: usize, expected: &Expected) -> Verdict {
        let largest = self.tables.values().copied().max().unwrap_or_default();
        if !self.is_complete || largest > most {
            return Verdict::Unreadable;
        } else if (expected.requests() - self.requests) as usize > most - largest {
            return Verdict::Stale;
        }
        self.tables.extend(expected.shadow().tables().map(|(id, _)| (id, 0)).chain([(TableId(0), 0)]));
        Verdict::Fit(self.tables.into_keys().map(|table| Filter { table, ..Filter::default() }).collect())
    }
}
