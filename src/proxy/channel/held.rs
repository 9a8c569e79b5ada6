//! The controller's messages that are waiting to be passed on.

use crate::proxy::time::{PerTurn, Turn};
use crate::wire::Frame;

/// How many bytes are released in one turn, so that other switches get theirs.
const BYTES_A_TURN: usize = 128 << 10;

#[derive(Default)]
pub struct Held {
    /// Whole messages. Those before `start` have been released.
    bytes: Vec<u8>,
    start: usize,
    released: PerTurn,
}

impl Held {
    pub fn len(&self) -> usize {
        self.bytes.len() - self.start
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn push(&mut self, frame: Frame<'_>) {
        self.bytes.extend_from_slice(frame.bytes());
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes[self.start..]
    }

    /// How many more bytes may be released in this turn.
    pub fn allowance(&self, turn: Turn) -> usize {
        BYTES_A_TURN.saturating_sub(self.released.get(turn))
    }

    /// Drops the first `length` bytes, which have been passed on.
    pub fn release(&mut self, length: usize, turn: Turn) {
        self.released.add(turn, length);
        self.start += length;
        // The rest is moved down only once that is cheaper than what was released.
        if self.start >= self.len() {
            self.bytes = self.bytes.split_off(std::mem::take(&mut self.start));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Xid;
    use crate::wire::{HEADER_LEN, Message};

    #[test]
    fn messages_leave_in_order_and_use_up_only_their_own_turn() {
        let (mut held, turn) = (Held::default(), Turn::default());
        for xid in 1..=3 {
            Frame::all(&Message::BarrierRequest.to_bytes(Xid(xid))).for_each(|frame| held.push(frame));
        }
        for next in [Some(Xid(2)), Some(Xid(3)), None] {
            held.release(HEADER_LEN, turn);
            assert_eq!(Frame::all(held.bytes()).next().map(Frame::xid), next);
        }
        assert!(held.is_empty());
        assert_eq!(held.allowance(turn) + 3 * HEADER_LEN, held.allowance(turn.next()));
    }
}
