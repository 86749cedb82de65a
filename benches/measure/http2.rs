//! Load over HTTP/2 and TLS. It is our own, since h2load cannot vary a header.

use std::net::SocketAddr;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::join_all;
use h2::client::SendRequest;
use rcgen::{CertifiedKey, KeyPair};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

const CONNECTIONS: usize = 8;
const STREAMS: usize = 8;

static CERTIFIED: LazyLock<CertifiedKey<KeyPair>> =
    LazyLock::new(|| rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap());

/// The certificate that the load trusts, and its key.
pub fn certificate() -> String {
    CERTIFIED.cert.pem() + &CERTIFIED.signing_key.serialize_pem()
}

/// Sends the bearers in turn. Returns how many requests were sent, and how many refused.
pub fn load(
    address: SocketAddr,
    path: &'static str,
    bearers: &[String],
    seconds: u64,
) -> (f64, f64) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async {
        let senders = join_all((0..CONNECTIONS).map(|_| connect(address))).await;
        let end = Instant::now() + Duration::from_secs(seconds);
        let bearers: Arc<[_]> = bearers.iter().map(|it| it.parse().unwrap()).collect();
        let start = rand::random_range(0..bearers.len());
        let lanes = (0..CONNECTIONS * STREAMS).map(|lane| {
            let (sender, bearers) = (senders[lane % CONNECTIONS].clone(), Arc::clone(&bearers));
            tokio::spawn(send_until(end, sender, path, bearers, start + lane))
        });
        let counts = join_all(lanes).await.into_iter().map(Result::unwrap);
        counts.fold((0.0, 0.0), |sum, lane| (sum.0 + lane.0, sum.1 + lane.1))
    })
}

async fn connect(address: SocketAddr) -> SendRequest<Bytes> {
    let mut roots = rustls::RootCertStore::empty();
    roots.add(CERTIFIED.cert.der().clone()).unwrap();
    #[allow(deprecated, reason = "the gateway is built on ring, and so its benchmark is too")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let config = rustls::ClientConfig::builder_with_provider(provider);
    let config = config.with_safe_default_protocol_versions().unwrap();
    let mut config = config.with_root_certificates(roots).with_no_client_auth();
    config.alpn_protocols = vec!["h2".into()];
    let socket = TcpStream::connect(address).await.unwrap();
    socket.set_nodelay(true).unwrap();
    let tls = TlsConnector::from(Arc::new(config)).connect("localhost".try_into().unwrap(), socket);
    let (sender, connection) = h2::client::handshake(tls.await.unwrap()).await.unwrap();
    tokio::spawn(connection);
    sender
}

async fn send_until(
    end: Instant,
    mut sender: SendRequest<Bytes>,
    path: &'static str,
    bearers: Arc<[http::HeaderValue]>,
    first: usize,
) -> (f64, f64) {
    let uri: http::Uri = format!("https://localhost{path}").parse().unwrap();
    let (mut requests, mut refused) = (0.0, 0.0);
    for turn in (first..).step_by(CONNECTIONS * STREAMS).take_while(|_| Instant::now() < end) {
        let request = http::Request::get(&uri)
            .header(http::header::AUTHORIZATION, &bearers[turn % bearers.len()]);
        sender = sender.ready().await.unwrap();
        let (answer, _) = sender.send_request(request.body(()).unwrap(), true).unwrap();
        let (head, mut body) = answer.await.unwrap().into_parts();
        while let Some(chunk) = body.data().await {
            body.flow_control().release_capacity(chunk.unwrap().len()).unwrap();
        }
        requests += 1.0;
        refused += f64::from(head.status != 200);
    }
    (requests, refused)
}
