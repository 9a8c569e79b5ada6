//! A connection to a switch or a controller, whether it is plain TCP or TLS.

use tokio::io::{AsyncRead, AsyncWrite};

pub(super) trait Duplex: AsyncRead + AsyncWrite + Unpin {}
impl<T: AsyncRead + AsyncWrite + Unpin> Duplex for T {}

pub(super) type Stream = Box<dyn Duplex>;
