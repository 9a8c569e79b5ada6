//! How a multipart reply is divided into messages, and how long a listing of rules takes to write.

use std::collections::VecDeque;
use std::time::Duration;

use super::Connection;
use crate::model::Xid;
use crate::wire::{Frame, MAX_LEN, MULTIPART_LEN, Message, Reply};

/// A reply of a type that [`Reply`] does not know, in as many messages as its entries need.
pub(super) fn in_parts(kind: u16, entries: Vec<Vec<u8>>, xid: Xid) -> Vec<u8> {
    let part = |body, more| Message::MultipartReply { reply: Reply::Other { kind, body }, more };
    let (mut out, mut body) = (Vec::new(), Vec::new());
    for entry in entries {
        if MULTIPART_LEN + body.len() + entry.len() > MAX_LEN {
            part(std::mem::take(&mut body), true).encode(xid, &mut out);
        }
        body.extend(entry);
    }
    part(body, false).encode(xid, &mut out);
    out
}

/// The parts of a reply as one message. Past 64 KB its length wraps, and the stream makes no sense from there on.
pub(super) fn unsplit(parts: &[u8]) -> Vec<u8> {
    let mut whole = parts[..MULTIPART_LEN].to_vec();
    Frame::all(parts).for_each(|part| whole.extend_from_slice(&part.bytes()[MULTIPART_LEN..]));
    let length = whole.len() as u16;
    whole[2..4].copy_from_slice(&length.to_be_bytes());
    // No more parts follow.
    whole[11] = 0;
    whole
}

/// The messages of a slow listing that are still to be written, each with the time at which it is ready.
#[derive(Default)]
pub(super) struct SlowListing(VecDeque<(Duration, Connection, Vec<u8>)>);

impl SlowListing {
    /// Spreads the messages over the time that the listing `takes`, by their length.
    pub fn start(&mut self, connection: Connection, messages: Vec<Vec<u8>>, now: Duration, takes: Duration) {
        let (total, mut written) = (messages.iter().map(Vec::len).sum::<usize>(), 0);
        for message in messages {
            written += message.len();
            self.0.push_back((now + takes.mul_f64(written as f64 / total as f64), connection, message));
        }
    }

    /// When the next message is ready, if a listing is under way.
    pub fn deadline(&self) -> Option<Duration> {
        self.0.front().map(|&(when, ..)| when)
    }

    pub fn poll(&mut self, now: Duration) -> Option<(Connection, Vec<u8>)> {
        self.deadline().filter(|&when| when <= now)?;
        self.0.pop_front().map(|(_, connection, message)| (connection, message))
    }
}
