//! Passing over the rest of a listing whose length has wrapped.
//!
//! A switch that cannot divide a listing may write it as one message, with only the low 16 bits of its length. The
//! rest would be taken for more messages, and the connection would be lost over a request of ours. But that rest is a
//! multiple of 64 KB long, and each entry has its own length, so its end can be found.

use crate::wire::{Frame, MAX_LEN, Multipart, flow_entry_len, missing_flow_bytes, multipart_type};

/// A message this close to the longest was cut short, and nothing of it follows.
const NEARLY_FULL: usize = MAX_LEN - 1024;

pub struct Overflow {
    /// What is left of the entry that is being passed over.
    left: usize,
    skipped: usize,
    /// The first byte of the next entry, if a read ended there.
    half_length: Option<u8>,
}

/// What some bytes came to.
#[derive(Debug, PartialEq, Eq)]
pub struct Skipped {
    pub bytes: usize,
    /// Whether they are the first that show the length to have wrapped.
    pub is_news: bool,
    pub is_over: bool,
}

impl Overflow {
    /// For a message that may be the start of such a listing.
    pub fn after(frame: Frame<'_>) -> Option<Self> {
        let part =
            Multipart::read(frame).ok().filter(|part| part.kind == multipart_type::FLOW && !part.more)?;
        let left = missing_flow_bytes(part.body).filter(|_| frame.bytes().len() < NEARLY_FULL)?;
        Some(Overflow { left, skipped: 0, half_length: None })
    }

    /// Takes the stream's next bytes, of which there is at least one.
    pub fn skip(&mut self, bytes: &[u8]) -> Result<Skipped, &'static str> {
        let (before, mut rest) = (self.skipped, bytes);
        loop {
            let (_, after) = rest.split_at(self.left.min(rest.len()));
            self.left -= rest.len() - after.len();
            (self.skipped, rest) = (before + bytes.len() - after.len(), after);
            // A message starts with its version, which is never zero. An entry of under 256 bytes does start so.
            let may_end =
                self.left == 0 && self.half_length.is_none() && self.skipped.is_multiple_of(MAX_LEN + 1);
            let is_over = may_end && rest.first().is_some_and(|&first| first != 0);
            let Some((&byte, after)) = rest.split_first().filter(|_| !is_over) else {
                return Ok(Skipped {
                    bytes: self.skipped - before,
                    is_news: before == 0 && self.skipped > 0,
                    is_over,
                });
            };
            rest = after;
            match self.half_length.take() {
                None => self.half_length = Some(byte),
                Some(high) => {
                    self.left = flow_entry_len([high, byte]).ok_or("a listing of its rules is malformed")? - 2
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Xid;
    use crate::wire::{Message, Reply};

    #[test]
    fn the_next_message_is_found_wherever_the_length_wraps_and_the_reads_end() {
        for (size, entries, read) in
            [(96, 10, 7), (96, 800, 1), (96, 2500, 4097), (128, 600, 33), (128, 1200, 1 << 20)]
        {
            let entry = [&[0, size][..], &vec![4; usize::from(size) - 2]].concat();
            let empty =
                Message::MultipartReply { reply: Reply::Flow(Vec::new()), more: false }.to_bytes(Xid(1));
            let mut stream = [empty, entry.repeat(entries)].concat();
            let length = stream.len() as u16;
            stream[2..4].copy_from_slice(&length.to_be_bytes());
            let listing = stream.len();
            stream.extend(Message::BarrierReply.to_bytes(Xid(2)));

            let mut overflow = Overflow::after(Frame::all(&stream).next().unwrap()).unwrap();
            let (mut at, mut news) = (usize::from(length), 0);
            loop {
                let skipped = overflow.skip(&stream[at..stream.len().min(at + read)]).unwrap();
                (at, news) = (at + skipped.bytes, news + usize::from(skipped.is_news));
                if skipped.is_over {
                    break;
                }
            }
            assert_eq!((at, news), (listing, usize::from(entries > 10)));
        }
    }
}
