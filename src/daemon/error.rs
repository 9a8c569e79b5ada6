//! Why the daemon cannot start, or cannot answer.

use std::io;

use super::address::Address;
use crate::formats;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    File(#[from] formats::Error),
    #[error("cannot listen on {address}: {cause}")]
    Listen { address: Address, cause: io::Error },
    #[error("cannot start: {0}")]
    Start(#[from] io::Error),
    #[error("the state directory {} is in use by another flowproof; give each its own", .0.display())]
    StateInUse(std::path::PathBuf),
    #[error("the relay has stopped")]
    Stopped,
}
