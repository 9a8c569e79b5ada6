//! Port and group statistics, which the codec leaves as bytes.

use flowproof::wire::{Message, Reply, Request};

use crate::testbed::Testbed;

fn number(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte))
}

impl Testbed {
    /// The body of the reply to a multipart request about one port or group.
    fn counters_of(&mut self, session: usize, kind: u16, id: u32) -> Vec<u8> {
        let request = Request::Other { kind, more: false, body: [id.to_be_bytes(), [0; 4]].concat() };
        match self.ask(session, &Message::MultipartRequest(request)) {
            Message::MultipartReply { reply: Reply::Other { body, .. }, more: false } => body,
            other => panic!("{other:?}"),
        }
    }

    /// The packets received and sent, then the bytes received and sent.
    pub fn port_counters(&mut self, session: usize, port: u32) -> Vec<u64> {
        self.counters_of(session, 4, port)[8..40].chunks(8).map(number).collect()
    }

    /// The packets and bytes of a group, then those of each bucket.
    pub fn group_counters(&mut self, session: usize, group: u32) -> Vec<u64> {
        let entry = self.counters_of(session, 6, group);
        entry[16..32].chunks(8).chain(entry[40..].chunks(8)).map(number).collect()
    }
}
