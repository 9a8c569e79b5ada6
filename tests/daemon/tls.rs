//! TLS on both sides. Most tests chain two proxies, so that one's client meets the other's server.

use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;

use flowproof::daemon::Config;
use flowproof::model::Xid;
use flowproof::wire::{Kind, Message};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::certificates::{Form, Identity};
use crate::peer::{self, Pair, Peer, packet_in};
use crate::process::{Owned, Process, soon};

struct Chain {
    client: Process,
    server: Process,
    controller: TcpListener,
}

impl Chain {
    async fn new(client: &str, server: &str) -> Chain {
        let (server, controller) = peer::proxy(&format!("observe_only = true\n{server}")).await;
        let client = Process::start(server.address(), &format!("observe_only = true\n{client}")).await;
        Chain { client, server, controller }
    }

    async fn assert_relays(&self) -> Pair {
        let mut pair = Pair::open(self.client.address(), &self.controller, 1).await;
        pair.ping().await;
        pair
    }

    /// What the client and the server say about a connection that fails.
    async fn complaints(&mut self) -> (String, String) {
        assert_eq!(Peer::connect(self.client.address()).await.closed().await, b"");
        (message(&mut self.client).await, message(&mut self.server).await)
    }
}

async fn message(proxy: &mut Process) -> String {
    loop {
        // The scripted switch never lists its rules, which a slow run has time to warn of.
        let warning = proxy.next("warning").await;
        if warning["code"] != "unreadable" {
            return warning["message"].as_str().unwrap().into();
        }
    }
}

#[tokio::test]
async fn certificates_of_every_form_in_use_are_accepted() {
    let directory = tempfile::tempdir().unwrap();
    let new = |name, form, issuer: Option<&Identity>| Identity::new(directory.path(), name, form, issuer);
    for (root, leaf) in
        [(Form::Authority, Form::Leaf), (Form::Authority, Form::Version1), (Form::Version1, Form::Version1)]
    {
        let (switch_ca, controller_ca) = (new("switchca", root, None), new("controllerca", root, None));
        let switch = new("sc id:04f1c9a9", leaf, Some(&switch_ca));
        let controller = new("ctl id:2c1daa13", leaf, Some(&controller_ca));
        Chain::new(&switch.section("controller", &controller_ca), &controller.section("switch", &switch_ca))
            .await
            .assert_relays()
            .await;
    }
    for form in [Form::Authority, Form::Leaf, Form::Version1] {
        let (switch, controller) = (new("sc", form, None), new("ctl", form, None));
        let chain =
            Chain::new(&switch.section("controller", &controller), &controller.section("switch", &switch))
                .await;
        chain.assert_relays().await;
    }
}

#[tokio::test]
async fn a_bad_certificate_is_refused_on_either_side_and_the_reason_named() {
    let directory = tempfile::tempdir().unwrap();
    let new = |name, form, issuer: Option<&Identity>| Identity::new(directory.path(), name, form, issuer);
    let (ca, other_ca, twin_ca) = (
        new("ca", Form::Authority, None),
        new("other", Form::Authority, None),
        new("ca", Form::Authority, None),
    );
    let good = new("good", Form::Leaf, Some(&ca));
    for (bad, trusted, reason) in [
        (
            new("a", Form::Leaf, Some(&other_ca)),
            &ca,
            "\"CN=a\" was issued by \"CN=other\", which is not a CA in",
        ),
        (
            new("b", Form::Version1, Some(&other_ca)),
            &ca,
            "\"CN=b\" was issued by \"CN=other\", which is not a CA in",
        ),
        (new("c", Form::Leaf, Some(&twin_ca)), &ca, "did not sign it"),
        (new("d", Form::Version1, Some(&twin_ca)), &ca, "did not sign it"),
        (new("e", Form::Version1, None), &ca, "is self-signed, and is not in"),
        // Trusting one peer's certificate does not let that peer vouch for others.
        (new("f", Form::Version1, Some(&good)), &good, "which is not a CA in"),
        (new("g", Form::Leaf, Some(&good)), &good, "which is not a CA in"),
    ] {
        let mut chain = Chain::new(&bad.section("controller", &ca), &good.section("switch", trusted)).await;
        let (client, server) = chain.complaints().await;
        assert!(
            server.contains(reason) && client.contains("refused flowproof's certificate"),
            "{client}\n{server}"
        );

        let mut chain = Chain::new(&good.section("controller", trusted), &bad.section("switch", &ca)).await;
        let (client, _) = chain.complaints().await;
        assert!(client.contains(reason), "{client}");
    }
}

#[tokio::test]
async fn a_name_or_a_client_certificate_is_required_only_where_configured() {
    let directory = tempfile::tempdir().unwrap();
    let ca = Identity::new(directory.path(), "ca", Form::Authority, None);
    let us = Identity::new(directory.path(), "ctl.example.net", Form::Leaf, Some(&ca));
    let (client, server) = (us.section("controller", &ca), us.section("switch", &ca));
    Chain::new(&format!("{client}name = 'ctl.example.net'"), &server).await.assert_relays().await;
    let (said, _) =
        Chain::new(&format!("{client}name = 'other.example.net'"), &server).await.complaints().await;
    assert!(said.contains("does not have other.example.net as a subject alternative name"), "{said}");

    let anonymous = format!("[tls.controller]\nca = {:?}", ca.certificate_file);
    Chain::new(&anonymous, server.split("ca = ").next().unwrap()).await.assert_relays().await;
    let (client, server) = Chain::new(&anonymous, &server).await.complaints().await;
    assert!(
        client.contains("it requires a certificate") && server.contains("it sent no certificate"),
        "{client}\n{server}"
    );
}

#[tokio::test]
async fn a_certificate_is_no_use_without_its_key_or_after_its_time() {
    let directory = tempfile::tempdir().unwrap();
    let ca = Identity::new(directory.path(), "ca", Form::Authority, None);
    let new = |form| Identity::new(directory.path(), "localhost", form, Some(&ca));
    let (us, current, old, expired) =
        (new(Form::Leaf), new(Form::Leaf), new(Form::Version1), new(Form::Expired));
    for version in [&rustls::version::TLS12, &rustls::version::TLS13] {
        for (shown, key, refusal) in [
            (&current, &current, None),
            (&old, &old, None),
            (&current, &old, Some("BadSignature")),
            (&old, &current, Some("BadSignature")),
            (&expired, &expired, Some("expired at 2001-01-01")),
        ] {
            let (mut proxy, controller) = peer::proxy(&us.section("switch", &ca)).await;
            let mut roots = rustls::RootCertStore::empty();
            roots.add(ca.certificate.clone()).unwrap();
            let identity = CertifiedKey::new(vec![shown.certificate.clone()], Arc::clone(&key.key));
            #[allow(deprecated)]
            let config = rustls::ClientConfig::builder_with_protocol_versions(&[version])
                .with_root_certificates(roots)
                .with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity)));
            let socket = TcpStream::connect(proxy.address()).await.unwrap();
            let connector = tokio_rustls::TlsConnector::from(Arc::new(config));
            let stream = connector.connect("localhost".try_into().unwrap(), socket).await;
            if let Some(refusal) = refusal {
                let said = message(&mut proxy).await;
                assert!(said.contains(refusal), "{said}");
            } else {
                let (mut stream, hello) = (stream.unwrap(), [4, 0, 0, 8, 0, 0, 0, 1]);
                stream.write_all(&hello).await.unwrap();
                assert_eq!(Peer::accept(&controller).await.next().await.unwrap(), hello);
                soon("the close", stream.read_to_end(&mut Vec::new())).await.unwrap();
            }
        }
    }
}

#[tokio::test]
async fn a_plain_or_silent_switch_never_reaches_the_controller() {
    let directory = tempfile::tempdir().unwrap();
    let us = Identity::new(directory.path(), "ctl", Form::Authority, None);
    for (bytes, reason) in
        [(&[4, 0, 0, 8, 0, 0, 0, 1][..], "it does not speak TLS"), (&[], "no answer in 300 ms")]
    {
        let limit = if bytes.is_empty() { 300 } else { 10_000 };
        let (mut proxy, controller) =
            peer::proxy(&format!("limits.handshake_ms = {limit}\n{}", us.section("switch", &us))).await;
        let mut switch = Peer::connect(proxy.address()).await;
        switch.write(bytes).await;
        switch.closed().await;
        let said = message(&mut proxy).await;
        assert!(said.contains(reason), "{said}");
        assert!(controller.into_std().unwrap().accept().is_err());
    }
}

#[tokio::test]
async fn sighup_takes_new_keys_and_keeps_connections() {
    let directory = tempfile::tempdir().unwrap();
    let [first, second] =
        ["first", "second"].map(|name| Identity::new(directory.path(), name, Form::Leaf, None));
    let mut chain = Chain::new(&first.section("controller", &first), &first.section("switch", &first)).await;
    let mut pair = chain.assert_relays().await;

    std::fs::copy(&second.key_file, &first.key_file).unwrap();
    chain.server.child.signal("HUP");
    assert!(message(&mut chain.server).await.contains("keeping the old keys"));
    std::fs::copy(&second.certificate_file, &first.certificate_file).unwrap();
    chain.server.child.signal("HUP");
    chain.server.next("tls_reloaded").await;
    assert!(chain.complaints().await.0.contains("\"CN=second\" is self-signed"));

    // More than the sockets hold, so that TLS is left with bytes to flush.
    let message = packet_in(vec![7; 60_000]).to_bytes(Xid(0));
    let burst = [message.repeat(200), Message::EchoRequest(Vec::new()).to_bytes(Xid(1))].concat();
    let reading = async {
        for _ in 0..200 {
            assert!(pair.controller.expect(Kind::PACKET_IN).await == message);
        }
        pair.controller.expect(Kind::ECHO_REQUEST).await
    };
    tokio::join!(pair.switch.write(&burst), reading);
}

fn check_files(certificate: &Path, key: &Path) -> String {
    let text = format!("[tls.switch]\ncertificate = {certificate:?}\nkey = {key:?}");
    Config::parse(Path::new("it.toml"), text.as_bytes(), Default::default())
        .unwrap()
        .check_files()
        .unwrap_err()
        .to_string()
}

#[test]
fn unusable_files_are_named_with_what_is_wrong() {
    let directory = tempfile::tempdir().unwrap();
    let [good, expired] =
        [Form::Version1, Form::Expired].map(|form| Identity::new(directory.path(), "a", form, None));
    let file = |name: &str, text: &str| {
        std::fs::write(directory.path().join(name), text).unwrap();
        directory.path().join(name)
    };
    let locked = file(
        "locked.pem",
        "-----BEGIN ENCRYPTED PRIVATE KEY-----\nAAAA\n-----END ENCRYPTED PRIVATE KEY-----\n",
    );
    let damaged = file("damaged.pem", "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n");
    for (certificate, key, cause) in [
        (&good.certificate_file, &expired.key_file, "3-key.pem: this is not the key of"),
        (&good.key_file, &good.key_file, "1-key.pem: no certificate in PEM form"),
        (&good.certificate_file, &good.certificate_file, "1-cert.pem: no RSA, ECDSA or Ed25519 private key"),
        (&good.certificate_file, &locked, "locked.pem: the key has a passphrase"),
        (&damaged, &good.key_file, "damaged.pem: certificate 1 is damaged"),
        (&expired.certificate_file, &expired.key_file, "3-cert.pem: the certificate expired at 2001-01-01"),
        (&directory.path().join("absent.pem"), &good.key_file, "absent.pem: No such file"),
    ] {
        let error = check_files(certificate, key);
        assert!(error.contains(cause), "{error}");
    }
}

/// OpenSSL is the peer, with what `ovs-pki` makes today and with what its older releases made.
#[tokio::test]
#[cfg_attr(not(ovs), ignore = "needs FLOWPROOF_OVS=1")]
async fn ovs_pki_keys_work_with_openssl_or_are_explained() {
    let directory = tempfile::tempdir().unwrap();
    let script = r#"
        pki="ovs-pki --dir=$PWD/pki --log=$PWD/log --batch"
        $pki init && $pki req+sign ctl controller && $pki req+sign sc switch
        sign() {
            openssl req -new -key $2 -subj /CN=$1 |
                openssl x509 -req -$3 -CA pki/switchca/cacert.pem -CAkey pki/switchca/private/cakey.pem -set_serial 9 -out $1.pem
        }
        openssl genrsa -out short-key.pem 1024
        sign plain sc-privkey.pem sha512 && sign sha1 sc-privkey.pem sha1 && sign short short-key.pem sha256"#;
    let made = Command::new("sh").args(["-ec", script]).current_dir(&directory).output().unwrap();
    assert!(made.status.success(), "{made:?}");
    let path = |name: &str| directory.path().join(name);
    assert!(check_files(&path("short.pem"), &path("short-key.pem")).contains("not RSA of 2048 to 4096 bits"));

    let (certificate, key, ca) =
        (path("ctl-cert.pem"), path("ctl-privkey.pem"), path("pki/switchca/cacert.pem"));
    let config = format!("[tls.switch]\ncertificate = {certificate:?}\nkey = {key:?}\nca = {ca:?}");
    for (flags, refusal) in [
        ("-tls1_3 -cert sc-cert.pem -key sc-privkey.pem", None),
        ("-tls1_2 -cert sc-cert.pem -key sc-privkey.pem", None),
        ("-tls1_3 -cert plain.pem -key sc-privkey.pem", None),
        ("-tls1_2 -cert plain.pem -key sc-privkey.pem", None),
        ("-cert sha1.pem -key sc-privkey.pem", Some("is signed with SHA-1")),
        ("-cert short.pem -key short-key.pem", Some("has a 1024-bit RSA key")),
        ("-cert ctl-cert.pem -key ctl-privkey.pem", Some("OVS controllerca CA Certificate")),
        ("-tls1_1", Some("needs TLS 1.2 or 1.3")),
    ] {
        let (mut proxy, controller) = peer::proxy(&config).await;
        let mut client = Command::new("openssl");
        client.args("s_client -quiet -verify_return_error -CAfile pki/controllerca/cacert.pem".split(' '));
        client
            .args(["-cipher", "DEFAULT@SECLEVEL=0", "-connect", &proxy.address().to_string()])
            .args(flags.split(' '));
        client.current_dir(&directory).stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        let mut client = Owned(client.spawn().unwrap());
        if let Some(refusal) = refusal {
            let said = message(&mut proxy).await;
            assert!(said.contains(refusal), "{flags}: {said}");
        } else {
            let hello = [4, 0, 0, 8, 0, 0, 0, 1];
            std::io::Write::write_all(client.0.stdin.as_mut().unwrap(), &hello).unwrap();
            assert_eq!(Peer::accept(&controller).await.next().await.unwrap(), hello, "{flags}");
        }
    }
}
