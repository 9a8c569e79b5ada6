//! Bounds-checked reading, and writing of length-prefixed structures.

use bytes::BufMut;

/// What is wrong with a message, and where.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{problem} at byte {offset}")]
pub struct Error {
    pub offset: usize,
    pub problem: &'static str,
}

pub(super) type Result<T> = std::result::Result<T, Error>;

#[derive(Clone)]
pub(super) struct Cursor<'a> {
    rest: &'a [u8],
    offset: usize,
}

impl<'a> Cursor<'a> {
    /// Reads `bytes`, which start at `offset` in their message.
    pub fn new(bytes: &'a [u8], offset: usize) -> Self {
        Cursor { rest: bytes, offset }
    }

    pub fn fail<T>(&self, problem: &'static str) -> Result<T> {
        Err(Error { offset: self.offset, problem })
    }

    pub fn is_empty(&self) -> bool {
        self.rest.is_empty()
    }

    pub fn rest(&self) -> &'a [u8] {
        self.rest
    }

    pub fn take(&mut self, len: usize) -> Result<&'a [u8]> {
        let Some((taken, rest)) = self.rest.split_at_checked(len) else {
            return self.fail("the data ends early");
        };
        (self.rest, self.offset) = (rest, self.offset + len);
        Ok(taken)
    }

    pub fn skip(&mut self, len: usize) -> Result<&mut Self> {
        self.take(len)?;
        Ok(self)
    }

    /// Splits off the next `len` bytes.
    pub fn part(&mut self, len: usize) -> Result<Cursor<'a>> {
        let offset = self.offset;
        Ok(Cursor::new(self.take(len)?, offset))
    }

    /// Splits off a structure whose own 16-bit length lies `at` bytes into it and is at least `least`.
    #[inline]
    pub fn sized(&mut self, at: usize, least: usize) -> Result<Cursor<'a>> {
        let len = usize::from(self.clone().skip(at)?.u16()?);
        if len < least {
            return self.fail("a length is too small");
        }
        self.part(len)
    }

    /// Reads items until nothing is left.
    pub fn each<T>(&mut self, mut read: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = Vec::new();
        while !self.is_empty() {
            items.push(read(self)?);
        }
        Ok(items)
    }

    /// A big-endian number of up to 16 bytes.
    pub fn number(&mut self, len: usize) -> Result<u128> {
        Ok(self.take(len)?.iter().fold(0, |number, &byte| number << 8 | u128::from(byte)))
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let mut array = [0; N];
        array.copy_from_slice(self.take(N)?);
        Ok(array)
    }

    pub fn u8(&mut self) -> Result<u8> {
        self.array().map(u8::from_be_bytes)
    }

    pub fn u16(&mut self) -> Result<u16> {
        self.array().map(u16::from_be_bytes)
    }

    pub fn u32(&mut self) -> Result<u32> {
        self.array().map(u32::from_be_bytes)
    }

    pub fn u64(&mut self) -> Result<u64> {
        self.array().map(u64::from_be_bytes)
    }
}

/// Writes a structure whose own 16-bit length lies `at` bytes into it. `write` leaves room for that.
pub(super) fn sized(out: &mut Vec<u8>, at: usize, write: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    write(out);
    let len = u16::try_from(out.len() - start).unwrap_or(u16::MAX);
    out[start + at..start + at + 2].copy_from_slice(&len.to_be_bytes());
}

/// Pads what was written from `start` to a multiple of eight bytes.
pub(super) fn pad(out: &mut Vec<u8>, start: usize) {
    let len = out.len() - start;
    out.put_bytes(0, len.next_multiple_of(8) - len);
}
