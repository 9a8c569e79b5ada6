//! The signed marker in every frame of ours.
//!
//! A marker is a magic number, a token that names one measurement or link check, a step within it, and a keyed hash of both.
//! A host cannot make one up, and one that it has seen is worthless once its token is retired.

use rustc_hash::FxHashMap;
use siphasher::sip::SipHasher24;

use super::ids::End;
use crate::model::Dpid;

pub const MARKER_LEN: usize = 16;
const MAGIC: [u8; 4] = [0xf1, 0x0b, 0x50, 0x52];
/// No frame of ours has more headers than this before its marker.
const SEARCHED: usize = 224;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Token(u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Marker {
    pub token: Token,
    pub step: u16,
}

/// Who is waiting for the frames with a token.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Owner {
    Switch(Dpid),
    Port(End),
}

pub struct Markers {
    hasher: SipHasher24,
    magic: memchr::memmem::Finder<'static>,
    owners: FxHashMap<Token, Owner>,
    issued: u64,
}

impl Markers {
    pub fn new(key: [u8; 16]) -> Self {
        let (hasher, magic) = (SipHasher24::new_with_key(&key), memchr::memmem::Finder::new(&MAGIC));
        Markers { hasher, magic, owners: FxHashMap::default(), issued: 0 }
    }

    pub fn issue(&mut self, owner: Owner) -> Token {
        self.issued = (self.issued + 1) % (1 << 40);
        self.owners.insert(Token(self.issued), owner);
        Token(self.issued)
    }

    pub fn retire(&mut self, token: Token) {
        self.owners.remove(&token);
    }

    /// Retires every token of a switch and of its ports.
    pub fn retire_all(&mut self, dpid: Dpid) {
        self.owners.retain(|_, (Owner::Switch(owner) | Owner::Port(End { dpid: owner, .. }))| *owner != dpid);
    }

    pub fn owner(&self, token: Token) -> Option<Owner> {
        self.owners.get(&token).copied()
    }

    pub fn write(&self, marker: Marker) -> [u8; MARKER_LEN] {
        let name = marker.token.0 << 16 | u64::from(marker.step);
        let signature = self.hasher.hash(&name.to_be_bytes()) >> 24;
        let magic = u128::from(u32::from_be_bytes(MAGIC));
        (magic << 96 | u128::from(name) << 40 | u128::from(signature)).to_be_bytes()
    }

    /// The genuine marker in some bytes, if they have one.
    pub fn find(&self, bytes: &[u8]) -> Option<Marker> {
        self.magic.find_iter(bytes).find_map(|at| {
            let written = *bytes[at..].first_chunk::<MARKER_LEN>()?;
            let name = (u128::from_be_bytes(written) >> 40) as u64 % (1 << 56);
            let marker = Marker { token: Token(name >> 16), step: name as u16 };
            (self.write(marker) == written).then_some(marker)
        })
    }

    /// Whether a frame looks marked, by us or by an earlier process. This is the relay's quick test.
    #[inline]
    pub fn resembles(&self, frame: &[u8]) -> bool {
        self.first_semblance(&frame[..frame.len().min(SEARCHED)]).is_some()
    }

    /// Where the first thing that looks like a marker starts.
    #[inline]
    pub fn first_semblance(&self, bytes: &[u8]) -> Option<usize> {
        self.magic.find(bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_unchanged_marker_with_our_key_is_genuine() {
        let mut markers = Markers::new([1; 16]);
        let marker = Marker { token: markers.issue(Owner::Switch(Dpid(1))), step: 0xbeef };
        let frame = [&MAGIC[..], &[0; 30], &markers.write(marker)].concat();
        assert_eq!(markers.find(&frame), Some(marker));
        assert_eq!(Markers::new([2; 16]).find(&frame), None);
        for bit in 0..MARKER_LEN * 8 {
            let mut changed = frame.clone();
            changed[34 + bit / 8] ^= 1 << (bit % 8);
            assert_eq!(markers.find(&changed), None, "bit {bit}");
        }
    }
}
