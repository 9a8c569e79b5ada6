//! OpenFlow 1.3 frames.
//!
//! A [`Frame`] is a checked view of one message's bytes; a [`Message`] is its parsed value. The relay looks
//! at frames and parses only what it needs. Nothing here panics on any input, and whatever is not known is
//! kept as bytes, so that it can be written back as it came.

mod action;
pub(crate) mod bundle;
pub(crate) mod counters;
mod cursor;
pub(crate) mod description;
pub mod extension;
mod frame;
mod message;
mod multipart;
pub(crate) mod nicira;
mod oxm;
pub(crate) mod patch;
mod reason;
mod session;
mod table;
mod traffic;

pub use cursor::Error;
pub use frame::{Frame, HEADER_LEN, Kind, MAX_LEN, VERSION, set_xid};
pub(crate) use frame::{Opening, version_name};
pub use message::Message;
pub use multipart::{
    Aggregate, FlowStats, MULTIPART_LEN, Multipart, Reply, Request, TableStats, multipart_type,
};
pub(crate) use multipart::{flow_entry_len, missing_flow_bytes};
pub(crate) use reason::Reason;
pub use session::{AsyncConfig, ErrorMsg, Features, Hello, PortDesc, PortReason, Role, error_type};
pub use table::{FlowModHead, FlowRemoved, RemovedReason};
pub use traffic::{PacketIn, PacketInReason, PacketOut};
