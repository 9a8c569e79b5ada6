//! Which peers to believe.
//!
//! rustls follows the rules of the web, and the certificates of OpenFlow networks often do not: those from
//! `ovs-pki` have no usable host name, older ones are X.509 version 1, and many are self-signed. So a peer is
//! accepted, within its dates and having proved that it holds the key, in any of three ways:
//!
//! - its certificate is itself in the CA file;
//! - its certificate is version 1, and an authority in the file signed it directly;
//! - rustls finds a path from its certificate to an authority in the file.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::WebPkiSupportedAlgorithms;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, RootCertStore, SignatureScheme,
};

use super::certificate::{Certificate, LEAST_RSA_BITS, refusal};
use super::provider::provider;
use super::signature;
use crate::daemon::small_file::bad_file;
use crate::formats;

#[derive(Debug)]
pub(super) struct Trust {
    file: PathBuf,
    listed: Vec<Certificate>,
    roots: Arc<RootCertStore>,
    name: Option<ServerName<'static>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Trust {
    pub fn read(file: &Path, name: Option<ServerName<'static>>) -> Result<Self, formats::Error> {
        let listed = Certificate::read_all(file)?;
        let mut roots = RootCertStore::empty();
        for authority in listed.iter().filter(|certificate| certificate.is_authority()) {
            let unusable =
                |cause| bad_file(file, format!("\"{}\" cannot serve as a CA: {cause}", authority.subject()));
            roots.add(authority.der.clone()).map_err(unusable)?;
        }
        let algorithms = provider().signature_verification_algorithms;
        Ok(Trust { file: file.into(), listed, roots: roots.into(), name, algorithms })
    }

    fn authorities(&self) -> impl Iterator<Item = &Certificate> {
        self.listed.iter().filter(|certificate| certificate.is_authority())
    }

    /// `find_path` is rustls's own check for the peer's role.
    fn check(
        &self,
        der: &CertificateDer<'_>,
        now: UnixTime,
        find_path: impl FnOnce() -> Result<(), Error>,
    ) -> Result<(), Error> {
        let peer = Certificate::of_peer(der)?;
        let refuse = |why: String| refusal(format!("its certificate \"{}\" {why}", peer.subject()));
        peer.check_dates(now).map_err(refuse)?;
        if let Some(bits) = peer.short_rsa_bits() {
            return Err(refuse(format!(
                "has a {bits}-bit RSA key, and {LEAST_RSA_BITS} bits is the least accepted"
            )));
        }
        if self.listed.iter().any(|listed| listed.der == peer.der) {
            return Ok(());
        }
        let outcome = if peer.is_version_1() { self.check_version_1(&peer) } else { find_path() };
        outcome.map_err(|cause| refuse(self.diagnose(&peer, &cause)))
    }

    fn check_version_1(&self, peer: &Certificate) -> Result<(), Error> {
        // A certificate with no extensions cannot be held to an authority's name constraints.
        let mut free =
            self.authorities().zip(&self.roots.roots).filter(|(_, root)| root.name_constraints.is_none());
        match free.any(|(authority, _)| peer.is_signed_by(authority, self.algorithms.all)) {
            true => Ok(()),
            false => Err(CertificateError::BadSignature.into()),
        }
    }

    fn diagnose(&self, peer: &Certificate, cause: &Error) -> String {
        let (file, issuer) = (self.file.display(), peer.issuer());
        let authority = self.authorities().find(|authority| peer.names_as_issuer(authority));
        let is_about_signer = matches!(
            cause,
            Error::InvalidCertificate(CertificateError::UnknownIssuer | CertificateError::BadSignature)
        );
        match (peer.broken_hash(), authority.map(Certificate::short_rsa_bits)) {
            (_, None) if peer.names_as_issuer(peer) => format!("is self-signed, and is not in {file}"),
            (_, None) if is_about_signer || self.roots.is_empty() => {
                format!("was issued by \"{issuer}\", which is not a CA in {file}")
            }
            (Some(hash), _) => {
                format!(
                    "is signed with {hash}, which can be forged; sign it again, or add the certificate itself to {file}"
                )
            }
            (_, Some(Some(bits))) => {
                format!("was issued by a CA with a {bits}-bit RSA key, under the {LEAST_RSA_BITS} needed")
            }
            _ if is_about_signer => {
                format!("names \"{issuer}\" as its issuer, but the CA of that name in {file} did not sign it")
            }
            _ => format!("is refused: {cause}"),
        }
    }
}

/// The methods that both of rustls's verifier traits have.
macro_rules! handshake_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            der: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            signature::check_tls12(message, der, signed, &self.algorithms)
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            der: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            signature::check_tls13(message, der, signed, &self.algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.algorithms.supported_schemes()
        }
    };
}

impl ServerCertVerifier for Trust {
    fn verify_server_cert(
        &self,
        der: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.check(der, now, || {
            let peer = ParsedCertificate::try_from(der)?;
            verify_server_cert_signed_by_trust_anchor(&peer, &self.roots, chain, now, self.algorithms.all)
        })?;
        if let Some(name) = &self.name {
            ParsedCertificate::try_from(der).and_then(|peer| verify_server_name(&peer, name)).map_err(
                |_| {
                    refusal(format!(
                        "its certificate does not have {} as a subject alternative name",
                        name.to_str()
                    ))
                },
            )?;
        }
        Ok(ServerCertVerified::assertion())
    }

    handshake_signatures!();
}

impl ClientCertVerifier for Trust {
    /// A switch has one certificate, so it needs no help in choosing.
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        der: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.check(der, now, || {
            let verifier =
                WebPkiClientVerifier::builder_with_provider(Arc::clone(&self.roots), provider()).build();
            verifier
                .map_err(|_| CertificateError::UnknownIssuer)?
                .verify_client_cert(der, chain, now)
                .map(drop)
        })?;
        Ok(ClientCertVerified::assertion())
    }

    handshake_signatures!();
}
