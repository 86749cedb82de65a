//! Clients that a metadata document describes. Its host is a server of the test's own, on loopback.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ServerConfig, ServerConnection, StreamOwned};
use serde_json::json;

use super::{MEETINGS, READ, rig, settings};
use crate::rig::oauth::{CALLBACK, authorize_path};
use crate::rig::{Engine, Gateway, Rig};
use crate::tls::Authority;

const TRUSTED: &str = "oauth.ca_file = 'ca.pem'\n";
const LOOPBACK: &str = "oauth.document_networks = ['127.0.0.1/32']\n";

struct Publisher {
    url: String,
    connections: Arc<AtomicUsize>,
}

impl Publisher {
    fn start(rig: &Rig) -> Self {
        let authority = Authority::new();
        rig.write("ca.pem", authority.pem());
        let (certificate, key) = authority.issue();
        let provider = Arc::clone(CryptoProvider::get_default().unwrap());
        let tls =
            ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
        let tls = tls.unwrap().with_no_client_auth().with_single_cert(
            vec![CertificateDer::from_pem_slice(certificate.as_bytes()).unwrap()],
            PrivateKeyDer::from_pem_slice(key.as_bytes()).unwrap(),
        );
        let (tls, listener) = (Arc::new(tls.unwrap()), TcpListener::bind("127.0.0.1:0").unwrap());
        let url = format!("https://localhost:{}", listener.local_addr().unwrap().port());
        let publisher = Self { url: url.clone(), connections: Arc::default() };
        let connections = Arc::clone(&publisher.connections);
        std::thread::spawn(move || {
            for socket in listener.incoming().flatten() {
                connections.fetch_add(1, Ordering::SeqCst);
                let session = ServerConnection::new(Arc::clone(&tls)).unwrap();
                let _ = answer(&url, StreamOwned::new(session, socket));
            }
        });
        publisher
    }

    fn connections(&self) -> usize {
        self.connections.load(Ordering::SeqCst)
    }
}

/// The path says what is wrong with the document.
fn answer(url: &str, mut stream: StreamOwned<ServerConnection, TcpStream>) -> std::io::Result<()> {
    let lines = BufReader::new(&mut stream).lines().map_while(Result::ok);
    let head = Vec::from_iter(lines.take_while(|line| !line.is_empty()));
    let path = head.first().and_then(|line| line.split(' ').nth(1)).unwrap_or_default();
    let mut document = json!({ "client_id": format!("{url}{path}"), "client_name": "Published", "redirect_uris": [CALLBACK] });
    let mut status = "200 OK";
    match path {
        "/uncached" => status = "200 OK\r\nCache-Control: no-store",
        "/moved" => status = "302 Found\r\nLocation: /good",
        "/borrowed" => document["client_id"] = format!("{url}/good").into(),
        "/large" => document["more"] = "x".repeat(17_000).into(),
        "/list" => document = json!([]),
        "/silent" => return stream.read(&mut [0]).map(drop),
        _ => {}
    }
    let body = document.to_string();
    write!(stream, "HTTP/1.1 {status}\r\nContent-Length: {}\r\n\r\n{body}", body.len())
}

fn start(overlay: &str) -> (Rig, Publisher, Gateway) {
    let rig = rig(Engine::Sqlite, "");
    let publisher = Publisher::start(&rig);
    rig.configure(&settings(overlay));
    let gateway = rig.serve();
    (rig, publisher, gateway)
}

#[test]
fn a_document_names_the_client_and_is_kept_as_its_host_says() {
    let (_rig, publisher, gateway) = start(&format!("{TRUSTED}{LOOPBACK}"));
    for (path, fetches) in [("/good", 1), ("/uncached", 4)] {
        let id = format!("{}{path}", publisher.url);
        let client = ("client_id", &*id);
        gateway.consent_page("member", &[client]).is(200).says("Published").says("localhost:");
        gateway.consent_page("member", &[client, ("redirect_uri", "https://a.example/")]).is(400);
        let tokens = gateway.grant("member", &[client], MEETINGS);
        let tokens = gateway.refresh(&tokens.refresh, &[client]).tokens();
        gateway.with_tokens(READ, &tokens).send().is(200);
        assert_eq!(publisher.connections(), fetches);
    }
}

#[test]
fn a_document_that_breaks_a_rule_names_no_client() {
    let (_rig, publisher, gateway) = start(&format!("{TRUSTED}{LOOPBACK}"));
    let page = |id: &str| gateway.consent_page("member", &[("client_id", id)]).is(400);
    let url = &publisher.url;
    for path in ["", "/", "/a/../good", "/good#part"] {
        page(&format!("{url}{path}")).says("plain https URL");
    }
    page(&format!("{url}/good").replace("://", "://user@")).says("plain https URL");
    page(&format!("{url}/good").replace("https", "http")).says("not known");
    let signed_out = format!("GET {}", authorize_path(&[("client_id", &format!("{url}/good"))]));
    gateway.request(&signed_out).send().is(401);
    assert_eq!(publisher.connections(), 0);
    let faults = [
        ("/moved", "302"),
        ("/borrowed", "not its own URL"),
        ("/large", "16 KiB"),
        ("/list", "not its own URL"),
        ("/silent", "cannot be used"),
    ];
    for (path, why) in faults {
        page(&format!("{url}{path}")).says(why);
    }
    assert_eq!(publisher.connections(), faults.len());
}

#[test]
fn an_inner_address_is_not_dialled_and_an_unknown_authority_is_not_believed() {
    let (rig, publisher, gateway) = start(TRUSTED);
    let id = format!("{}/good", publisher.url);
    let page = |id: &str| gateway.consent_page("member", &[("client_id", id)]).is(400);
    let with = |overlay: &str| {
        rig.configure(&settings(overlay));
        gateway.reload();
    };
    for host in ["localhost", "127.0.0.1", "[::ffff:7f00:1]"] {
        page(&id.replace("localhost", host)).says("no public address");
    }
    with(&format!("{TRUSTED}{LOOPBACK}oauth.client_documents = false"));
    page(&id).says("not known");
    assert_eq!(publisher.connections(), 0);
    with(LOOPBACK);
    page(&id).says("cannot be used");
}
