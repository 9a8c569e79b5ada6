//! The parts of an X.509 certificate that rustls does not show.

use std::path::Path;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, SignatureVerificationAlgorithm, SubjectPublicKeyInfoDer, UnixTime};
use rustls::{CertificateError, OtherError};
use x509_cert::certificate::{TbsCertificate, Version};
use x509_cert::der::asn1::AnyRef;
use x509_cert::der::oid::db::rfc5912;
use x509_cert::der::{Decode, Encode, Reader, SliceReader};
use x509_cert::ext::pkix::BasicConstraints;
use x509_cert::spki::AlgorithmIdentifierOwned;

use crate::daemon::small_file::{bad_file, read_small};
use crate::formats::Error;

/// ring verifies no signature by a shorter RSA key. Checking first lets the refusal say so.
pub(super) const LEAST_RSA_BITS: usize = 2048;

pub(super) type Algorithm = &'static dyn SignatureVerificationAlgorithm;

#[derive(Debug)]
pub(super) struct Certificate {
    pub der: CertificateDer<'static>,
    pub public_key_info: SubjectPublicKeyInfoDer<'static>,
    parsed: x509_cert::Certificate,
}

/// Whether an identifier is the one that rustls knows by these bytes, which lack the outer SEQUENCE.
fn is_named(identifier: &AlgorithmIdentifierOwned, content: &[u8]) -> bool {
    identifier.to_der().is_ok_and(|der| AnyRef::from_der(&der).is_ok_and(|any| any.value() == content))
}

/// Ends a handshake over the peer's certificate. The reason is logged as it is.
pub(super) fn refusal(reason: String) -> rustls::Error {
    let reason: Box<dyn std::error::Error + Send + Sync> = reason.into();
    CertificateError::Other(OtherError(reason.into())).into()
}

impl Certificate {
    fn parse(der: &CertificateDer<'_>) -> Result<Self, x509_cert::der::Error> {
        let parsed = x509_cert::Certificate::from_der(der)?;
        let public_key_info = parsed.tbs_certificate().subject_public_key_info().to_der()?.into();
        Ok(Certificate { der: der.clone().into_owned(), public_key_info, parsed })
    }

    /// The certificate that a peer showed in its handshake.
    pub fn of_peer(der: &CertificateDer<'_>) -> Result<Self, rustls::Error> {
        Certificate::parse(der).map_err(|cause| refusal(format!("its certificate is damaged: {cause}")))
    }

    /// The certificates in a PEM file, of which there is at least one.
    pub fn read_all(path: &Path) -> Result<Vec<Self>, Error> {
        let mut all = Vec::new();
        for der in CertificateDer::pem_slice_iter(&read_small(path)?) {
            let damaged =
                |cause: String| bad_file(path, format!("certificate {} is damaged: {cause}", all.len() + 1));
            let der = der.map_err(|_| damaged("its PEM text is cut short or garbled".into()))?;
            all.push(Certificate::parse(&der).map_err(|cause| damaged(cause.to_string()))?);
        }
        if all.is_empty() { Err(bad_file(path, "no certificate in PEM form is here")) } else { Ok(all) }
    }

    fn body(&self) -> &TbsCertificate {
        self.parsed.tbs_certificate()
    }

    pub fn subject(&self) -> String {
        self.body().subject().to_string()
    }

    pub fn issuer(&self) -> String {
        self.body().issuer().to_string()
    }

    pub fn is_version_1(&self) -> bool {
        self.body().version() == Version::V1 && self.body().extensions().is_none()
    }

    /// Whether it may vouch for others. One from before basic constraints may if it signed itself.
    pub fn is_authority(&self) -> bool {
        match self.body().get_extension::<BasicConstraints>() {
            Ok(Some((_, constraints))) => constraints.ca,
            Ok(None) => self.is_version_1() && self.names_as_issuer(self),
            Err(_) => false,
        }
    }

    pub fn names_as_issuer(&self, other: &Certificate) -> bool {
        self.body().issuer() == other.body().subject()
    }

    /// The error completes a sentence about the certificate.
    pub fn check_dates(&self, now: UnixTime) -> Result<(), String> {
        let (from, until) = (self.body().validity().not_before, self.body().validity().not_after);
        match now.as_secs() {
            now if now < from.to_unix_duration().as_secs() => Err(format!("is not valid until {from}")),
            now if now > until.to_unix_duration().as_secs() => Err(format!("expired at {until}")),
            _ => Ok(()),
        }
    }

    /// The hash in its signature, if that is one which can be forged.
    pub fn broken_hash(&self) -> Option<&'static str> {
        match self.parsed.signature_algorithm().oid {
            rfc5912::MD_5_WITH_RSA_ENCRYPTION => Some("MD5"),
            rfc5912::SHA_1_WITH_RSA_ENCRYPTION | rfc5912::DSA_WITH_SHA_1 => Some("SHA-1"),
            _ => None,
        }
    }

    /// The size of its key, if that is RSA and too short to be accepted.
    pub fn short_rsa_bits(&self) -> Option<usize> {
        let key = self.body().subject_public_key_info();
        // Beside the modulus, the encoding has the exponent and a few bytes of lengths.
        let bits = key.subject_public_key.raw_bytes().len().saturating_sub(8) / 16 * 128;
        (key.algorithm.oid == rfc5912::RSA_ENCRYPTION && bits < LEAST_RSA_BITS).then_some(bits)
    }

    /// Whether its key made `signature` by one of these algorithms.
    pub fn signed(&self, message: &[u8], signature: &[u8], algorithms: &[Algorithm]) -> bool {
        let key = self.body().subject_public_key_info();
        algorithms.iter().any(|algorithm| {
            is_named(&key.algorithm, &algorithm.public_key_alg_id())
                && algorithm.verify_signature(key.subject_public_key.raw_bytes(), message, signature).is_ok()
        })
    }

    pub fn is_signed_by(&self, issuer: &Certificate, algorithms: &[Algorithm]) -> bool {
        let stated = |algorithm: &Algorithm| is_named(self.body().signature(), &algorithm.signature_alg_id());
        let algorithms: Vec<_> = algorithms.iter().copied().filter(stated).collect();
        let signature = self.parsed.signature().raw_bytes();
        let body = AnyRef::from_der(&self.der).and_then(|whole| SliceReader::new(whole.value())?.tlv_bytes());
        self.names_as_issuer(issuer) && body.is_ok_and(|body| issuer.signed(body, signature, &algorithms))
    }
}
