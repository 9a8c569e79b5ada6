//! The messages in a channel's bundles, kept until they are committed and no error can come for them.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use crate::model::Xid;
use crate::wire::Frame;

/// The most open bundles, and the most bytes in them all, that are kept for one channel. Ended ones get as much again.
const BUNDLES: usize = 256;
const BYTES: usize = 16 << 20;

#[derive(Default)]
struct Bundle {
    messages: Arc<Vec<u8>>,
    /// The xid under which each message went to the switch, and where it starts.
    starts: Vec<(Xid, u32)>,
    /// Whether the switch may hold other messages than these.
    is_lost: bool,
}

#[derive(Default)]
pub struct Bundles {
    open: BTreeMap<u32, Bundle>,
    bytes: usize,
    /// Oldest first.
    ended: VecDeque<Bundle>,
    /// Set once a bundle could not even be noted. Any bundle may then hold messages that we have not kept.
    has_overflowed: bool,
}

impl Bundles {
    /// Notes a bundle, if there is room. Its first message does that too.
    pub fn open(&mut self, id: u32) {
        if self.open.len() < BUNDLES {
            self.open.entry(id).or_default();
        }
        self.has_overflowed |= !self.is_open(id);
    }

    /// Keeps a message that has gone to the switch under `xid`. `None` is one that cannot be read.
    pub fn add(&mut self, id: u32, xid: Xid, message: Option<Frame<'_>>) {
        self.open(id);
        let Some(bundle) = self.open.get_mut(&id) else { return };
        match message.map(Frame::bytes) {
            Some(message) if self.bytes + message.len() <= BYTES => {
                bundle.starts.push((xid, bundle.messages.len() as u32));
                Arc::make_mut(&mut bundle.messages).extend_from_slice(message);
                self.bytes += message.len();
            }
            _ => {
                self.bytes -= bundle.messages.len();
                *bundle = Bundle { is_lost: true, ..Bundle::default() };
            }
        }
    }

    /// Notes that the switch may hold other messages than were kept. Nothing is noted of a bundle that has ended.
    pub fn lose(&mut self, id: u32) {
        self.open.get_mut(&id).into_iter().for_each(|bundle| bundle.is_lost = true);
    }

    pub fn is_open(&self, id: u32) -> bool {
        self.open.contains_key(&id)
    }

    /// A bundle's messages, one after another, if they are known.
    pub fn messages(&self, id: u32) -> Option<Arc<Vec<u8>>> {
        let bundle = self.open.get(&id).filter(|bundle| !bundle.is_lost && !self.has_overflowed)?;
        Some(Arc::clone(&bundle.messages))
    }

    /// Ends a bundle, and returns the same.
    pub fn end(&mut self, id: u32) -> Option<Arc<Vec<u8>>> {
        let (messages, bundle) = (self.messages(id), self.open.remove(&id)?);
        self.bytes -= bundle.messages.len();
        self.ended.push_back(bundle);
        while self.ended.len() > BUNDLES
            || self.ended.iter().map(|it| it.messages.len()).sum::<usize>() > BYTES
        {
            self.ended.pop_front();
        }
        messages
    }

    /// The message that went to the switch under an xid, in any bundle that is still kept.
    pub fn find(&self, xid: Xid) -> Option<Frame<'_>> {
        self.open.values().chain(&self.ended).find_map(|bundle| {
            let at = bundle.starts.binary_search_by_key(&xid, |&(xid, _)| xid).ok()?;
            Frame::all(&bundle.messages[bundle.starts[at].1 as usize..]).next()
        })
    }

    /// No more errors can come for the bundles that have ended.
    pub fn forget_ended(&mut self) {
        self.ended.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Xid;
    use crate::wire::Message;

    #[test]
    fn a_bundle_that_is_too_large_is_unknown_and_frees_its_room() {
        let (mut bundles, message) =
            (Bundles::default(), Message::EchoRequest(vec![0; 60_000]).to_bytes(Xid(1)));
        let frame = Frame::all(&message).next();
        (0..BYTES / 60_000 + 2).for_each(|_| bundles.add(1, Xid(1), frame));
        bundles.add(2, Xid(2), frame);
        assert_eq!((bundles.end(1), bundles.end(2).as_deref()), (None, Some(&message)));
        assert_eq!((bundles.bytes, bundles.is_open(1)), (0, false));
    }

    #[test]
    fn a_message_can_be_found_until_no_error_can_come_for_it() {
        let (mut bundles, messages) =
            (Bundles::default(), [1, 2].map(|size| Message::EchoRequest(vec![0; size]).to_bytes(Xid(7))));
        for (xid, message) in [Xid(10), Xid(11)].into_iter().zip(&messages) {
            bundles.add(1, xid, Frame::all(message).next());
        }
        bundles.lose(1);
        assert_eq!(bundles.end(1), None);
        assert_eq!(bundles.find(Xid(11)).map(Frame::bytes), Some(&messages[1][..]));
        bundles.forget_ended();
        assert_eq!(bundles.find(Xid(11)), None);
    }
}
