//! The signature in a TLS handshake, with each form of certificate and with flowproof at either end.

use std::sync::Arc;

use rustls::sign::{CertifiedKey, Signer, SigningKey, SingleCertAndKey};
use rustls::version::{TLS12, TLS13};
use rustls::{SignatureAlgorithm, SignatureScheme, SupportedProtocolVersion};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::certificates::{Form, Identity};
use crate::peer::{self, Peer};
use crate::process::{Process, soon};

const HELLO: [u8; 8] = [4, 0, 0, 8, 0, 0, 0, 1];

#[derive(Clone, Copy, Debug)]
enum Signature {
    Good,
    /// One bit is wrong.
    Damaged,
    /// A good Ed25519 signature that claims to be ECDSA.
    Mislabelled,
}

#[derive(Clone, Debug)]
struct Key(Arc<dyn SigningKey>, Signature);

impl SigningKey for Key {
    fn choose_scheme(&self, _: &[SignatureScheme]) -> Option<Box<dyn Signer>> {
        Some(Box::new(self.clone()))
    }

    fn algorithm(&self) -> SignatureAlgorithm {
        self.0.algorithm()
    }
}

impl Signer for Key {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, rustls::Error> {
        let mut signature = self.0.choose_scheme(&[SignatureScheme::ED25519]).unwrap().sign(message)?;
        signature[0] ^= u8::from(matches!(self.1, Signature::Damaged));
        Ok(signature)
    }

    fn scheme(&self) -> SignatureScheme {
        match self.1 {
            Signature::Mislabelled => SignatureScheme::ECDSA_NISTP256_SHA256,
            _ => SignatureScheme::ED25519,
        }
    }
}

/// A peer whose certificate is in flowproof's CA file, so that only its signature is in question.
struct Trusted {
    identity: Identity,
    shown: Arc<SingleCertAndKey>,
    version: &'static SupportedProtocolVersion,
}

async fn refusal(proxy: &mut Process, code: &str) -> String {
    proxy.next(code).await["message"].as_str().unwrap().into()
}

#[allow(deprecated, reason = "the tests use ring, as flowproof does")]
impl Trusted {
    /// Calls flowproof. The error is the reason that it logs for refusing.
    async fn as_switch(&self, flowproof: &Identity) -> Result<(), String> {
        let (mut proxy, controller) = peer::proxy(&flowproof.section("switch", &self.identity)).await;
        let mut roots = rustls::RootCertStore::empty();
        roots.add(flowproof.certificate.clone()).unwrap();
        let config = rustls::ClientConfig::builder_with_protocol_versions(&[self.version])
            .with_root_certificates(roots)
            .with_client_cert_resolver(self.shown.clone());
        let socket = TcpStream::connect(proxy.address()).await.unwrap();
        let connecting =
            TlsConnector::from(Arc::new(config)).connect("localhost".try_into().unwrap(), socket);
        // Under TLS 1.3 a client's handshake ends before the server has judged it, so success proves nothing.
        let mut stream = soon("the handshake", connecting).await;
        tokio::select! {
            reason = refusal(&mut proxy, "tls_failed") => Err(reason),
            mut controller = Peer::accept(&controller) => {
                stream.as_mut().unwrap().write_all(&HELLO).await.unwrap();
                assert_eq!(controller.next().await.unwrap(), HELLO);
                Ok(())
            }
        }
    }

    /// Takes flowproof's call. The error is the reason that it logs for refusing.
    async fn as_controller(&self, flowproof: &Identity) -> Result<(), String> {
        let (mut proxy, controller) = peer::proxy(&flowproof.section("controller", &self.identity)).await;
        let config = rustls::ServerConfig::builder_with_protocol_versions(&[self.version])
            .with_no_client_auth()
            .with_cert_resolver(self.shown.clone());
        let mut switch = Peer::connect(proxy.address()).await;
        let (socket, _) = soon("a call", controller.accept()).await.unwrap();
        let Ok(mut stream) = soon("the handshake", TlsAcceptor::from(Arc::new(config)).accept(socket)).await
        else {
            return Err(refusal(&mut proxy, "controller_unreachable").await);
        };
        switch.write(&HELLO).await;
        let mut relayed = [0; 8];
        soon("the hello", stream.read_exact(&mut relayed)).await.unwrap();
        assert_eq!(relayed, HELLO);
        Ok(())
    }
}

/// Tries each signature at both ends. Each is accepted, or else refused with these words in the reason.
async fn check(
    version: &'static SupportedProtocolVersion,
    form: Form,
    cases: [(Signature, Option<&str>); 3],
) {
    let directory = tempfile::tempdir().unwrap();
    let flowproof = Identity::new(directory.path(), "localhost", Form::Leaf, None);
    for (signature, words) in cases {
        let identity = Identity::new(directory.path(), "peer", form, None);
        let key = Arc::new(Key(Arc::clone(&identity.key), signature));
        let shown = Arc::new(CertifiedKey::new(vec![identity.certificate.clone()], key).into());
        let peer = Trusted { identity, shown, version };
        for outcome in [peer.as_switch(&flowproof).await, peer.as_controller(&flowproof).await] {
            match words {
                None => assert_eq!(outcome, Ok(()), "{signature:?}"),
                Some(words) => assert!(
                    outcome.as_ref().is_err_and(|reason| reason.contains(words)),
                    "{signature:?}: {outcome:?}"
                ),
            }
        }
    }
}

const GOOD: (Signature, Option<&str>) = (Signature::Good, None);
const DAMAGED: (Signature, Option<&str>) = (Signature::Damaged, Some("BadSignature"));
/// Only rustls tells a scheme that does not suit the key from a bad signature, so this shows who checked.
const MISLABELLED_SAYS_RUSTLS: (Signature, Option<&str>) =
    (Signature::Mislabelled, Some("UnsupportedSignatureAlgorithmForPublicKey"));

#[tokio::test]
async fn rustls_checks_a_version_3_certificate_under_tls_1_2() {
    check(&TLS12, Form::Leaf, [GOOD, DAMAGED, MISLABELLED_SAYS_RUSTLS]).await;
}

#[tokio::test]
async fn flowproof_checks_a_version_1_certificate_under_tls_1_2() {
    check(&TLS12, Form::Version1, [GOOD, DAMAGED, (Signature::Mislabelled, Some("BadSignature"))]).await;
}

#[tokio::test]
async fn a_listed_certificate_that_rustls_cannot_read_works_under_tls_1_2() {
    let mislabelled =
        (Signature::Mislabelled, Some("cannot be used with ECDSA_NISTP256_SHA256 under TLS 1.2"));
    check(&TLS12, Form::UnknownExtension, [GOOD, DAMAGED, mislabelled]).await;
}

#[tokio::test]
async fn rustls_checks_every_certificate_under_tls_1_3() {
    for form in [Form::Leaf, Form::Version1, Form::UnknownExtension] {
        check(&TLS13, form, [GOOD, DAMAGED, MISLABELLED_SAYS_RUSTLS]).await;
    }
}
