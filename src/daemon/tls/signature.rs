//! Checks the handshake's signature, by which a peer proves that it holds its certificate's key.
//!
//! rustls does the check, with one exception: it cannot read an X.509 version 1 certificate, and for TLS 1.2 it
//! has no check that takes a bare public key.

use rustls::client::danger::HandshakeSignatureValid;
use rustls::crypto::{
    WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature_with_raw_key,
};
use rustls::pki_types::CertificateDer;
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error};

use super::certificate::{Certificate, refusal};

pub(super) fn check_tls12(
    message: &[u8],
    der: &CertificateDer<'_>,
    signed: &DigitallySignedStruct,
    algorithms: &WebPkiSupportedAlgorithms,
) -> Result<HandshakeSignatureValid, Error> {
    let Err(unreadable) = ParsedCertificate::try_from(der) else {
        return verify_tls12_signature(message, der, signed, algorithms);
    };
    let peer = Certificate::of_peer(der)?;
    if peer.is_version_1() {
        return check_version_1(message, &peer, signed, algorithms);
    }
    // rustls cannot read this certificate either, perhaps for an unknown critical extension, but the operator
    // has put it in the CA file. The bare-key check serves for the signature schemes that TLS 1.3 also has.
    verify_tls13_signature_with_raw_key(message, &peer.public_key_info, signed, algorithms).map_err(|cause| {
        match cause {
            Error::InvalidCertificate(CertificateError::BadSignature) => cause,
            _ => refusal(format!(
                "its certificate \"{}\" cannot be used with {:?} under TLS 1.2: {unreadable}",
                peer.subject(),
                signed.scheme
            )),
        }
    })
}

fn check_version_1(
    message: &[u8],
    peer: &Certificate,
    signed: &DigitallySignedStruct,
    algorithms: &WebPkiSupportedAlgorithms,
) -> Result<HandshakeSignatureValid, Error> {
    let scheme = algorithms.mapping.iter().find(|(scheme, _)| *scheme == signed.scheme);
    match peer.signed(message, signed.signature(), scheme.map_or(&[], |(_, algorithms)| algorithms)) {
        true => Ok(HandshakeSignatureValid::assertion()),
        false => Err(CertificateError::BadSignature.into()),
    }
}

/// For TLS 1.3, rustls checks a bare public key just as it does a certificate's, so every version is alike.
pub(super) fn check_tls13(
    message: &[u8],
    der: &CertificateDer<'_>,
    signed: &DigitallySignedStruct,
    algorithms: &WebPkiSupportedAlgorithms,
) -> Result<HandshakeSignatureValid, Error> {
    verify_tls13_signature_with_raw_key(
        message,
        &Certificate::of_peer(der)?.public_key_info,
        signed,
        algorithms,
    )
}
