//! The header that every version of OpenFlow shares.

use super::cursor::{Cursor, Error};
use crate::model::Xid;

/// The version number of OpenFlow 1.3.
pub const VERSION: u8 = 4;
pub const HEADER_LEN: usize = 8;
pub const MAX_LEN: usize = 0xffff;

/// What people call the version with this number.
pub(crate) fn version_name(version: u8) -> String {
    match version {
        1..=6 => format!("1.{}", version - 1),
        _ => format!("version {version:#04x}"),
    }
}

/// A message type of OpenFlow 1.3.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Kind(pub u8);

impl Kind {
    pub const HELLO: Kind = Kind(0);
    pub const ERROR: Kind = Kind(1);
    pub const ECHO_REQUEST: Kind = Kind(2);
    pub const ECHO_REPLY: Kind = Kind(3);
    pub const EXPERIMENTER: Kind = Kind(4);
    pub const FEATURES_REQUEST: Kind = Kind(5);
    pub const FEATURES_REPLY: Kind = Kind(6);
    pub const GET_CONFIG_REQUEST: Kind = Kind(7);
    pub const GET_CONFIG_REPLY: Kind = Kind(8);
    pub const SET_CONFIG: Kind = Kind(9);
    pub const PACKET_IN: Kind = Kind(10);
    pub const FLOW_REMOVED: Kind = Kind(11);
    pub const PORT_STATUS: Kind = Kind(12);
    pub const PACKET_OUT: Kind = Kind(13);
    pub const FLOW_MOD: Kind = Kind(14);
    pub const GROUP_MOD: Kind = Kind(15);
    pub const PORT_MOD: Kind = Kind(16);
    pub const TABLE_MOD: Kind = Kind(17);
    pub const MULTIPART_REQUEST: Kind = Kind(18);
    pub const MULTIPART_REPLY: Kind = Kind(19);
    pub const BARRIER_REQUEST: Kind = Kind(20);
    pub const BARRIER_REPLY: Kind = Kind(21);
    pub const ROLE_REQUEST: Kind = Kind(24);
    pub const ROLE_REPLY: Kind = Kind(25);
    pub const GET_ASYNC_REQUEST: Kind = Kind(26);
    pub const GET_ASYNC_REPLY: Kind = Kind(27);
    pub const SET_ASYNC: Kind = Kind(28);
    pub const METER_MOD: Kind = Kind(29);
}

/// What a stream's first bytes look like.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Opening {
    /// OpenFlow of some version, or too little to tell.
    Plausible,
    Tls,
    Other,
}

impl Opening {
    pub fn of(stream: &[u8]) -> Opening {
        const TLS_HANDSHAKE: u8 = 0x16;
        match *stream {
            [TLS_HANDSHAKE, 3, ..] => Opening::Tls,
            [version, ..] if version == 0 || version > TLS_HANDSHAKE => Opening::Other,
            _ => Opening::Plausible,
        }
    }
}

/// The bytes of exactly one message, of any version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame<'a>(&'a [u8]);

impl<'a> Frame<'a> {
    /// The first message in a stream, or `None` if it has not all arrived. After an error the stream cannot
    /// be divided into messages any more.
    #[inline]
    pub fn first(stream: &'a [u8]) -> Result<Option<Self>, Error> {
        let [_, _, high, low, ..] = *stream else { return Ok(None) };
        match usize::from(u16::from_be_bytes([high, low])) {
            ..HEADER_LEN => Err(Error { offset: 2, problem: "a message's length is under 8" }),
            len => Ok(stream.get(..len).map(Frame)),
        }
    }

    /// How many more bytes an incomplete message needs, or needs at least while its length is not yet known.
    pub(crate) fn missing(start: &[u8]) -> usize {
        let length = match *start {
            [_, _, high, low, ..] => u16::from_be_bytes([high, low]).into(),
            _ => HEADER_LEN / 2,
        };
        length.saturating_sub(start.len())
    }

    /// The whole messages at the start of a stream.
    pub fn all(mut stream: &'a [u8]) -> impl Iterator<Item = Frame<'a>> {
        std::iter::from_fn(move || {
            let frame = Frame::first(stream).ok()??;
            stream = &stream[frame.0.len()..];
            Some(frame)
        })
    }

    pub fn bytes(self) -> &'a [u8] {
        self.0
    }

    pub fn version(self) -> u8 {
        self.0[0]
    }

    pub fn kind(self) -> Kind {
        Kind(self.0[1])
    }

    pub fn xid(self) -> Xid {
        Xid(u32::from_be_bytes([self.0[4], self.0[5], self.0[6], self.0[7]]))
    }

    pub fn body(self) -> &'a [u8] {
        &self.0[HEADER_LEN..]
    }

    pub(super) fn cursor(self) -> Cursor<'a> {
        Cursor::new(self.body(), HEADER_LEN)
    }

    /// An experimenter message's experimenter id and type.
    pub fn experimenter(self) -> Option<(u32, u32)> {
        let mut body = self.cursor();
        (self.kind() == Kind::EXPERIMENTER).then(|| body.u32().ok().zip(body.u32().ok()))?
    }
}

/// Overwrites the xid of the message that starts `message`, if that much of it is there.
#[inline]
pub fn set_xid(message: &mut [u8], xid: Xid) {
    if let Some(place) = message.get_mut(4..HEADER_LEN) {
        place.copy_from_slice(&xid.0.to_be_bytes());
    }
}
