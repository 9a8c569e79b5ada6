//! Files: ovs-ofctl text, Ryu JSON and Table Type Patterns.

mod document;
mod encoding;
mod error;
mod load;
pub mod ofctl;
mod ports;
mod ryu;
pub mod ttp;

pub use document::{Document, Entry};
pub use encoding::decode;
pub use error::Error;
pub use load::{MAX_BYTES, read, read_file, read_with_ports};
pub use ports::PortNames;
