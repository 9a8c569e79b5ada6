//! Certificates made to order, including kinds that no current library will issue.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use base64ct::{Base64, Encoding};
use rustls::SignatureScheme;
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer};
use rustls::sign::SigningKey;

const ED25519: &[u8] = &[0x30, 5, 6, 3, 0x2b, 0x65, 0x70];

fn der(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    let content = parts.concat();
    let length = match content.len() {
        size @ ..0x80 => vec![size as u8],
        size @ ..0x100 => vec![0x81, size as u8],
        size => vec![0x82, (size >> 8) as u8, size as u8],
    };
    [&[tag][..], &length, &content].concat()
}

fn name(common: &str) -> Vec<u8> {
    der(0x30, &[&der(0x31, &[&der(0x30, &[&[6, 3, 0x55, 4, 3], &der(0x0c, &[common.as_bytes()])])])])
}

fn extension(id: u8, value: &[u8]) -> Vec<u8> {
    der(0x30, &[&[6, 3, 0x55, 0x1d, id], &der(4, &[value])])
}

fn pem(label: &str, der: &[u8]) -> String {
    format!("-----BEGIN {label}-----\n{}\n-----END {label}-----\n", Base64::encode_string(der))
}

#[derive(Clone, Copy, PartialEq)]
pub enum Form {
    Authority,
    /// Version 3, with its common name as a DNS name, whether or not that is a valid one.
    Leaf,
    Version1,
    Expired,
    /// Version 3, with a critical extension that rustls does not know, and so refuses to read.
    UnknownExtension,
}

pub struct Identity {
    common_name: String,
    pub key: Arc<dyn SigningKey>,
    pub certificate: CertificateDer<'static>,
    pub certificate_file: PathBuf,
    pub key_file: PathBuf,
}

impl Identity {
    /// A new key and its certificate, in files. Without an issuer it signs itself.
    pub fn new(directory: &Path, common_name: &str, form: Form, issuer: Option<&Identity>) -> Identity {
        let serial = std::fs::read_dir(directory).unwrap().count() as u8 + 1;
        let pkcs8 = der(0x30, &[&[2, 1, 0], ED25519, &der(4, &[&der(4, &[&[serial; 32]])])]);
        let key = rustls::crypto::ring::sign::any_eddsa_type(&PrivatePkcs8KeyDer::from(&pkcs8[..])).unwrap();
        let (issuer_name, signer) = issuer.map_or((common_name, &key), |it| (&it.common_name, &it.key));

        let extensions = match form {
            Form::Authority => extension(19, &[0x30, 3, 1, 1, 0xff]),
            Form::UnknownExtension => der(0x30, &[&[6, 3, 0x2a, 3, 4], &[1, 1, 0xff], &der(4, &[&[5, 0]])]),
            _ => extension(17, &der(0x30, &[&der(0x82, &[common_name.as_bytes()])])),
        };
        let (version, extensions) = match form {
            Form::Version1 => (Vec::new(), Vec::new()),
            _ => (vec![0xa0, 3, 2, 1, 2], der(0xa3, &[&der(0x30, &[&extensions])])),
        };
        let until = if form == Form::Expired {
            der(0x17, &[b"010101000000Z"])
        } else {
            der(0x18, &[b"99991231235959Z"])
        };
        let validity = der(0x30, &[&der(0x17, &[b"000101000000Z"]), &until]);
        let (issuer_name, subject, public) =
            (name(issuer_name), name(common_name), key.public_key().unwrap());
        let body = der(
            0x30,
            &[&version, &[2, 1, serial], ED25519, &issuer_name, &validity, &subject, &public, &extensions],
        );
        let signature = signer.choose_scheme(&[SignatureScheme::ED25519]).unwrap().sign(&body).unwrap();
        let certificate = der(0x30, &[&body, ED25519, &der(3, &[&[0], &signature])]);

        let [certificate_file, key_file] =
            ["cert", "key"].map(|kind| directory.join(format!("{serial}-{kind}.pem")));
        std::fs::write(&certificate_file, pem("CERTIFICATE", &certificate)).unwrap();
        std::fs::write(&key_file, pem("PRIVATE KEY", &pkcs8)).unwrap();
        Identity {
            common_name: common_name.into(),
            key,
            certificate: certificate.into(),
            certificate_file,
            key_file,
        }
    }

    /// A section of the configuration that shows this identity and trusts `ca`.
    pub fn section(&self, side: &str, ca: &Identity) -> String {
        let (certificate, key, ca) = (&self.certificate_file, &self.key_file, &ca.certificate_file);
        format!("[tls.{side}]\ncertificate = {certificate:?}\nkey = {key:?}\nca = {ca:?}\n")
    }
}
