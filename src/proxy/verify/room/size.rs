//! Asking a switch how many rules table 0 can hold.

use crate::model::Xid;
use crate::proxy::channel::Own;
use crate::proxy::time::Time;
use crate::proxy::verify::outbox::Outbox;
use crate::proxy::verify::timing::ROOM_PATIENCE;
use crate::wire::description::first_table_size;
use crate::wire::{Frame, Kind, Message, Multipart, Request, multipart_type};

/// Open vSwitch gives this size, or a greater one, for a table with no limit.
const UNLIMITED: u32 = 1_000_000;

#[derive(Default)]
pub struct Size {
    awaited: Option<Xid>,
    asked: Option<Time>,
    /// The switch's last answer. While that stays the same, a smaller size that has been seen since stands.
    answer: Option<u32>,
}

impl Size {
    pub fn ask(&mut self, now: Time, out: &mut Outbox<'_>) {
        let request = Request::Other { kind: multipart_type::TABLE_FEATURES, more: false, body: Vec::new() };
        (self.awaited, self.asked) =
            (Some(out.request(Own::Room, Message::MultipartRequest(request))), Some(now));
    }

    pub fn last_asked(&self) -> Option<Time> {
        self.asked
    }

    /// Until when an answer is waited for, if one is. One that comes later still counts.
    pub fn deadline(&self, now: Time) -> Option<Time> {
        self.awaited.and(self.asked).map(|asked| asked + ROOM_PATIENCE).filter(|&deadline| now < deadline)
    }

    pub fn is_awaited(&self, now: Time) -> bool {
        self.deadline(now).is_some()
    }

    pub fn take_answer(&mut self, frame: Frame<'_>, out: &mut Outbox<'_>) {
        if self.awaited != Some(frame.xid()) {
            return;
        }
        let part = Multipart::read(frame).ok().filter(|_| frame.kind() == Kind::MULTIPART_REPLY);
        let size = part.and_then(first_table_size);
        self.awaited.take_if(|_| size.is_some() || part.is_none_or(|part| !part.more));
        if let Some(size) = size.filter(|&size| self.answer.replace(size) != Some(size)) {
            out.learn(move |known| known.room = (1..UNLIMITED).contains(&size).then_some(size as usize));
        }
    }
}
