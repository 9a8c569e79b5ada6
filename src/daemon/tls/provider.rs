//! The cryptography that rustls is given.

use std::sync::Arc;

#[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds with only a C compiler")]
pub(super) fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}
