//! Finding a switch's dpid in a stream of another OpenFlow version, which is relayed as it is.
//!
//! Every version has the same header, and starts its FeaturesReply with the dpid.

use crate::model::Dpid;
use crate::wire::{HEADER_LEN, Kind};

const THROUGH_DPID: usize = HEADER_LEN + 8;

#[derive(Default)]
pub struct Skim {
    /// The start of the present message, or else how much of it is still to pass.
    start: Vec<u8>,
    to_pass: usize,
    dpid: Option<Dpid>,
    /// Set when the stream can no longer be divided into messages.
    is_lost: bool,
}

impl Skim {
    pub fn dpid(&self) -> Option<Dpid> {
        self.dpid
    }

    /// Takes the switch's next bytes, split anywhere.
    pub fn read(&mut self, mut bytes: &[u8]) {
        while self.dpid.is_none() && !self.is_lost {
            let passed = self.to_pass.min(bytes.len());
            self.to_pass -= passed;
            let Some((&byte, rest)) = bytes[passed..].split_first() else { return };
            bytes = rest;
            self.start.push(byte);
            let [_, kind, high, low, ..] = self.start[..] else { continue };
            let length = usize::from(u16::from_be_bytes([high, low]));
            if length < HEADER_LEN {
                self.is_lost = true;
            } else if Kind(kind) != Kind::FEATURES_REPLY || length < THROUGH_DPID {
                self.to_pass = length - self.start.len();
                self.start.clear();
            } else if self.start.len() == THROUGH_DPID {
                self.dpid = self.start.last_chunk().map(|&dpid| Dpid(u64::from_be_bytes(dpid)));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_dpid_is_found_however_the_stream_is_split() {
        // An echo whose data looks like a FeaturesReply, a FeaturesReply that is too short, and a real one.
        let text = "0102001800000001 0106002000000000 0000000000000bad 0106000800000002 \
                    0106002000000003 00000000000000a7 0000000000000000 0000000000000000";
        let stream = hex::decode(text.replace(' ', "")).unwrap();
        for size in 1..=stream.len() {
            let mut skim = Skim::default();
            stream.chunks(size).for_each(|bytes| skim.read(bytes));
            assert_eq!(skim.dpid(), Some(Dpid(0xa7)));
        }
    }

    #[test]
    fn nothing_is_read_after_an_impossible_length() {
        let mut skim = Skim::default();
        skim.read(&hex::decode("01020000010600200000000300000000000000a7").unwrap());
        assert_eq!(skim.dpid(), None);
    }
}
