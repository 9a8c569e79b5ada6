//! The messages in a channel's open bundles, kept until they are committed.

use std::collections::BTreeMap;

use crate::wire::Frame;

/// The most bundles, and the most bytes in them all, that are kept for one channel.
const BUNDLES: usize = 256;
const BYTES: usize = 16 << 20;

#[derive(Default)]
pub struct Bundles {
    /// `None` for a bundle whose content we do not know.
    open: BTreeMap<u32, Option<Vec<u8>>>,
    bytes: usize,
    /// Set once a bundle could not even be noted. Any bundle may then hold messages that we have not kept.
    has_overflowed: bool,
}

impl Bundles {
    /// Notes a bundle, if there is room. Its first message does that too.
    pub fn open(&mut self, id: u32) {
        if self.open.len() < BUNDLES {
            self.open.entry(id).or_insert(Some(Vec::new()));
        }
        self.has_overflowed |= !self.is_open(id);
    }

    /// Keeps a message. `None` is one that cannot be read.
    pub fn add(&mut self, id: u32, message: Option<Frame<'_>>) {
        self.open(id);
        match (self.open.get_mut(&id).and_then(Option::as_mut), message.map(Frame::bytes)) {
            (Some(kept), Some(message)) if self.bytes + message.len() <= BYTES => {
                kept.extend_from_slice(message);
                self.bytes += message.len();
            }
            _ => self.lose(id),
        }
    }

    /// Notes that the switch may hold other messages than were kept. Nothing is noted of a bundle that has ended.
    pub fn lose(&mut self, id: u32) {
        self.bytes -= self.open.get_mut(&id).and_then(Option::take).map_or(0, |kept| kept.len());
    }

    pub fn is_open(&self, id: u32) -> bool {
        self.open.contains_key(&id)
    }

    /// A bundle's messages, one after another, if they are known.
    pub fn messages(&self, id: u32) -> Option<&[u8]> {
        self.open.get(&id).filter(|_| !self.has_overflowed)?.as_deref()
    }

    /// Ends a bundle, and returns the same.
    pub fn end(&mut self, id: u32) -> Option<Vec<u8>> {
        let kept = self.open.remove(&id)??;
        self.bytes -= kept.len();
        (!self.has_overflowed).then_some(kept)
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
        (0..BYTES / 60_000 + 2).for_each(|_| bundles.add(1, frame));
        bundles.add(2, frame);
        assert_eq!((bundles.end(1), bundles.end(2).as_ref()), (None, Some(&message)));
        assert_eq!((bundles.bytes, bundles.is_open(1)), (0, false));
    }
}
