//! TLS towards switches and towards controllers, each optional and each with client certificates.

mod certificate;
mod provider;
mod signature;
mod trust;

use std::io;
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{PrivateKeyDer, ServerName};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{AlertDescription, CertificateError, ClientConfig, ServerConfig};
use serde::{Deserialize, Deserializer, de};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::small_file::{bad_file, read_small};
use super::stream::Stream;
use crate::formats::Error;
use certificate::Certificate;
use provider::provider;
use trust::Trust;

/// The files for one route. A side with none speaks plain TCP.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct TlsFiles {
    pub switch: Option<SwitchTls>,
    pub controller: Option<ControllerTls>,
}

/// Towards switches flowproof is the server, and stands in for the controller.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SwitchTls {
    pub certificate: PathBuf,
    pub key: PathBuf,
    /// What a switch's certificate must be signed by. Without it, switches are asked for none.
    pub ca: Option<PathBuf>,
}

/// Towards a controller flowproof is the client, and stands in for the switches.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ControllerTls {
    pub certificate: Option<PathBuf>,
    pub key: Option<PathBuf>,
    /// What the controller's certificate must be signed by.
    pub ca: PathBuf,
    /// The name that its certificate must have. Without one, as in Open vSwitch, any will do.
    #[serde(default, deserialize_with = "server_name")]
    pub name: Option<ServerName<'static>>,
}

fn server_name<'de, D: Deserializer<'de>>(from: D) -> Result<Option<ServerName<'static>>, D::Error> {
    let name = String::deserialize(from)?;
    let bad = |_| de::Error::custom(format!("{name:?} is neither a host name nor an IP address"));
    ServerName::try_from(name.clone()).map(Some).map_err(bad)
}

impl TlsFiles {
    pub(super) fn relative_to(mut self, directory: &Path) -> Self {
        let switch = self
            .switch
            .iter_mut()
            .flat_map(|tls| [Some(&mut tls.certificate), Some(&mut tls.key), tls.ca.as_mut()]);
        let controller = self
            .controller
            .iter_mut()
            .flat_map(|tls| [tls.certificate.as_mut(), tls.key.as_mut(), Some(&mut tls.ca)]);
        switch.chain(controller).flatten().for_each(|path| *path = directory.join(&path));
        self
    }

    pub(super) fn load(&self) -> Result<Tls, Error> {
        Ok(Tls {
            acceptor: self.switch.as_ref().map(SwitchTls::load).transpose()?,
            connector: self.controller.as_ref().map(ControllerTls::load).transpose()?,
        })
    }
}

impl SwitchTls {
    fn load(&self) -> Result<TlsAcceptor, Error> {
        let builder = ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
        let builder = builder.map_err(|cause| bad_file(&self.certificate, cause))?;
        let builder = match &self.ca {
            Some(ca) => builder.with_client_cert_verifier(Arc::new(Trust::read(ca, None)?)),
            None => builder.with_no_client_auth(),
        };
        let mut config = builder.with_cert_resolver(identity(&self.certificate, &self.key)?);
        // Connections are few and long, so resuming one saves nothing, and would skip a check.
        config.session_storage = Arc::new(rustls::server::NoServerSessionStorage {});
        config.send_tls13_tickets = 0;
        Ok(Arc::new(config).into())
    }
}

impl ControllerTls {
    fn load(&self) -> Result<(TlsConnector, ServerName<'static>), Error> {
        let trust = Arc::new(Trust::read(&self.ca, self.name.clone())?);
        let builder = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
        let builder = builder
            .map_err(|cause| bad_file(&self.ca, cause))?
            .dangerous()
            .with_custom_certificate_verifier(trust);
        let mut config = match (&self.certificate, &self.key) {
            (Some(certificate), Some(key)) => builder.with_client_cert_resolver(identity(certificate, key)?),
            (None, None) => builder.with_no_client_auth(),
            (Some(path), None) | (None, Some(path)) => {
                return Err(bad_file(
                    path,
                    "[tls.controller] needs both `certificate` and `key`, or neither",
                ));
            }
        };
        config.resumption = rustls::client::Resumption::disabled();
        // An address in place of a name keeps rustls from announcing one.
        Ok((Arc::new(config).into(), self.name.clone().unwrap_or(Ipv4Addr::UNSPECIFIED.into())))
    }
}

/// Our own certificate and key. rustls would check that they belong together, but not for version 1.
fn identity(certificate_path: &Path, key_path: &Path) -> Result<Arc<SingleCertAndKey>, Error> {
    let chain = Certificate::read_all(certificate_path)?;
    let pem = read_small(key_path)?;
    let key = PrivateKeyDer::from_pem_slice(&pem).map_err(|_| {
        let encrypted = memchr::memmem::find(&pem, b"ENCRYPTED").is_some();
        let cause = match encrypted {
            true => "the key has a passphrase; remove it with `openssl pkey -in OLD -out NEW`",
            false => "no RSA, ECDSA or Ed25519 private key in PEM form is here",
        };
        bad_file(key_path, cause)
    })?;
    let key = rustls::crypto::ring::sign::any_supported_type(&key).map_err(|_| {
        bad_file(key_path, "the key is not RSA of 2048 to 4096 bits, ECDSA on P-256 or P-384, or Ed25519")
    })?;
    if key.public_key().is_some_and(|public| public != chain[0].public_key_info) {
        return Err(bad_file(key_path, format!("this is not the key of {}", certificate_path.display())));
    }
    chain[0]
        .check_dates(rustls::pki_types::UnixTime::now())
        .map_err(|cause| bad_file(certificate_path, format!("the certificate {cause}")))?;
    let chain = chain.into_iter().map(|certificate| certificate.der).collect();
    Ok(Arc::new(CertifiedKey::new(chain, key).into()))
}

/// One route's keys, ready for use.
#[derive(Clone)]
pub(super) struct Tls {
    acceptor: Option<TlsAcceptor>,
    connector: Option<(TlsConnector, ServerName<'static>)>,
}

impl Tls {
    pub async fn accept(&self, socket: TcpStream) -> io::Result<Stream> {
        Ok(match &self.acceptor {
            Some(acceptor) => Box::new(acceptor.accept(socket).await?),
            None => Box::new(socket),
        })
    }

    pub async fn connect(&self, socket: TcpStream) -> io::Result<Stream> {
        Ok(match &self.connector {
            Some((connector, name)) => Box::new(connector.connect(name.clone(), socket).await?),
            None => Box::new(socket),
        })
    }
}

/// Says what went wrong with a peer in terms that the operator can act on.
pub(super) fn explain(error: &io::Error) -> String {
    use AlertDescription as Alert;
    use rustls::Error as Tls;
    let Some(cause) = error.get_ref().and_then(|inner| inner.downcast_ref::<Tls>()) else {
        return match error.kind() {
            io::ErrorKind::UnexpectedEof => "it hung up during the TLS handshake".into(),
            _ => error.to_string(),
        };
    };
    match cause {
        Tls::InvalidCertificate(CertificateError::Other(reason)) => reason.to_string(),
        Tls::InvalidMessage(rustls::InvalidMessage::InvalidContentType) => {
            "it does not speak TLS; one side is set to tcp and the other to ssl".into()
        }
        Tls::NoCertificatesPresented => "it sent no certificate, and [tls.switch] has a `ca`".into(),
        Tls::AlertReceived(Alert::UnknownCA) => {
            "it does not trust the CA that signed flowproof's certificate".into()
        }
        Tls::AlertReceived(Alert::CertificateRequired) => {
            "it requires a certificate; give [tls.controller] a `certificate` and a `key`".into()
        }
        Tls::AlertReceived(
            alert @ (Alert::BadCertificate
            | Alert::CertificateExpired
            | Alert::CertificateUnknown
            | Alert::UnsupportedCertificate
            | Alert::DecryptError),
        ) => format!("it refused flowproof's certificate ({alert:?})"),
        Tls::PeerIncompatible(_) | Tls::AlertReceived(Alert::ProtocolVersion | Alert::HandshakeFailure) => {
            format!("{cause}; flowproof needs TLS 1.2 or 1.3, with ECDHE and AES-GCM or ChaCha20")
        }
        _ => cause.to_string(),
    }
}
