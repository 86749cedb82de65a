//! Queued is not delivered, and neither direction waits for the other.

use std::io::{Read, Write};
use std::net::SocketAddr;
use std::sync::mpsc;
use std::time::Duration;

use bytes::Bytes;
use h2::client::SendRequest;
use nix::sys::signal::Signal;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{sleep, timeout};

use crate::relaying::ends::send_all;
use crate::rig::{Connection, RUNTIME, Request, Rig, eventually, scripted_app};

const PATIENCE: Duration = Duration::from_secs(30);

/// A client with wide windows, behind a link that carries 16 KiB to it after each `pause`.
async fn http2_client(to: SocketAddr, pause: Duration) -> SendRequest<Bytes> {
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(32 << 10).unwrap();
    let (mut down, mut up) = socket.connect(to).await.unwrap().into_split();
    let (near, far) = tokio::io::duplex(16 << 10);
    let (mut sent, mut received) = tokio::io::split(far);
    tokio::spawn(async move { tokio::io::copy(&mut sent, &mut up).await });
    tokio::spawn(async move {
        let mut buffer = vec![0; 16 << 10];
        while let Ok(count @ 1..) = down.read(&mut buffer).await
            && received.write_all(&buffer[..count]).await.is_ok()
        {
            sleep(pause).await;
        }
        received.shutdown().await
    });
    let mut options = h2::client::Builder::new();
    options.initial_window_size(6 << 20).initial_connection_window_size(6 << 20);
    let (sender, connection) = options.handshake(near).await.unwrap();
    tokio::spawn(connection);
    sender.ready().await.unwrap()
}

fn http2_request(method: &str, asks: &str) -> http::Request<()> {
    let request = http::Request::builder().method(method).uri("http://gate.example/public/x");
    request.header("x-app", asks).body(()).unwrap()
}

async fn length_of(mut body: h2::RecvStream) -> usize {
    let mut length = 0;
    while let Some(data) = body.data().await {
        let count = data.unwrap().len();
        body.flow_control().release_capacity(count).unwrap();
        length += count;
    }
    length
}

/// Answers 202 at once, and then reports how much of the body came.
fn accepting_app() -> (String, mpsc::Receiver<u64>) {
    let (report, reports) = mpsc::channel();
    let app = scripted_app(move |mut connection| {
        let length = connection.head().unwrap().header("content-length").unwrap().parse().unwrap();
        connection.write(b"HTTP/1.1 202 Accepted\r\nContent-Length: 0\r\n\r\n");
        let _ = report.send(discard(connection.0.take(length)));
    });
    (app, reports)
}

fn discard(from: impl Read) -> u64 {
    let (mut from, mut buffer, mut length) = (from, vec![0; 1 << 16], 0);
    while let Ok(count @ 1..) = from.read(&mut buffer) {
        length += count as u64;
    }
    length
}

fn upload(request: Request, length: usize) -> Connection {
    let client = request.header("Content-Length", &length.to_string()).open();
    client.0.get_ref().set_write_timeout(Some(PATIENCE)).unwrap();
    client
}

#[test]
fn a_slow_http2_download_is_logged_at_its_end_and_outlasts_sigterm() {
    let rig = Rig::sqlite("server.h2c = true");
    let mut gateway = rig.serve();
    let length = RUNTIME.block_on(async {
        let mut client = http2_client(gateway.address, Duration::from_millis(20)).await;
        let (answer, _) = client.send_request(http2_request("GET", "mebibytes 2"), true).unwrap();
        let body = answer.await.unwrap().into_body();
        sleep(Duration::from_millis(500)).await;
        assert!(!gateway.process.log().contains("/public/x"));
        gateway.process.signal(Signal::SIGTERM);
        length_of(body).await
    });
    assert_eq!((length, gateway.process.exit_code()), (2 << 20, Some(0)));
    assert!(gateway.process.log().contains("forwarded"));
}

#[test]
fn a_client_that_stops_reading_is_not_logged_as_served() {
    let rig = Rig::sqlite("server.h2c = true\nupstreams.app.idle_timeout = \"1s\"");
    let gateway = rig.serve();
    let _http1 = gateway.request("GET /public/x").header("X-App", "mebibytes 1").open();
    let mut http2 = RUNTIME.block_on(http2_client(gateway.address, PATIENCE));
    let _stream = http2.send_request(http2_request("GET", "mebibytes 1"), true).unwrap();
    eventually("both end", || gateway.metric("tollgate_requests_total") == 2.0);
    gateway.comes_to_count(r#"tollgate_requests_total{outcome="client_gone""#, 2.0);
}

#[test]
fn a_slow_reader_is_no_standstill() {
    let rig = Rig::sqlite("upstreams.app.idle_timeout = \"2s\"");
    let gateway = rig.serve();
    let mut client = gateway.request("GET /public/x").header("X-App", "mebibytes 100").open();
    for _ in 0..40 {
        std::thread::sleep(Duration::from_millis(100));
        client.0.read_exact(&mut [0; 32 << 10]).unwrap();
    }
    assert_eq!(gateway.metric("tollgate_requests_total"), 0.0);
}

#[test]
fn an_upload_goes_on_after_the_answer_until_it_is_revoked() {
    let (app, reports) = accepting_app();
    let rig = Rig::sqlite(&app);
    let (gateway, token) = (rig.serve(), rig.board_token("b1"));
    let begin = || {
        let mut client = upload(gateway.request("PUT /boards/b1").bearer(&token), 300_000);
        client.write(&[7; 30_000]);
        assert_eq!(client.reply().unwrap().is(202).header("connection"), Some("keep-alive"));
        client
    };
    begin().write(&[7; 270_000]);
    assert_eq!(reports.recv_timeout(PATIENCE), Ok(300_000));

    let _revoked = begin();
    rig.revoke(&token);
    assert_eq!(reports.recv_timeout(PATIENCE), Ok(30_000));
    eventually("it is counted", || {
        gateway.metric(r#"tollgate_requests_total{outcome="ended""#) == 1.0
    });
}

#[test]
fn an_upload_does_not_wait_for_the_answer_to_be_read() {
    const SIZE: usize = 30 << 20;
    let rig = Rig::sqlite(&scripted_app(|mut connection| {
        connection.head().unwrap();
        let mut writer = connection.0.get_ref().try_clone().unwrap();
        std::thread::spawn(move || {
            write!(writer, "HTTP/1.1 200 OK\r\nContent-Length: {SIZE}\r\n\r\n")?;
            writer.write_all(&vec![1; SIZE])
        });
        discard(connection.0);
    }));
    let gateway = rig.serve();
    let mut client = upload(gateway.request("POST /public/x"), SIZE);
    client.write(&vec![2; SIZE]);
    assert_eq!(client.reply().unwrap().body.len(), SIZE);
}

#[test]
fn a_client_that_sends_everything_first_gets_its_refusal() {
    let rig = Rig::sqlite(&scripted_app(|mut connection| {
        connection.head().unwrap();
        connection.write(b"HTTP/1.1 413 Too Large\r\nContent-Length: 0\r\n\r\n");
    }));
    let gateway = rig.serve();
    for (line, status) in [("PUT /boards/b1", 401), ("PUT /public/x", 413)] {
        let mut client = upload(gateway.request(line), 30 << 20);
        client.write(&vec![0; 15 << 20]);
        std::thread::sleep(Duration::from_millis(1200));
        client.write(&vec![0; 15 << 20]);
        client.reply().unwrap().is(status);
    }
}

#[test]
fn stalled_uploads_leave_room_for_others_and_end_when_cancelled() {
    let rig = Rig::sqlite("server.h2c = true");
    let gateway = rig.serve();
    RUNTIME.block_on(async {
        let mut client = http2_client(gateway.address, Duration::ZERO).await;
        let stall = async |mut client: SendRequest<Bytes>| {
            let (_, mut body) = client.send_request(http2_request("PUT", "hold"), false).unwrap();
            let piece = Bytes::from(vec![0; 64 << 10]);
            let second = Duration::from_secs(1);
            while let Ok(sent) = timeout(second, send_all(&mut body, piece.clone())).await {
                sent.unwrap();
            }
            body
        };
        let stalled = futures_util::future::join_all((0..24).map(|_| stall(client.clone()))).await;
        let (answer, mut body) =
            client.send_request(http2_request("POST", "mirror"), false).unwrap();
        body.send_data("ok".into(), true).unwrap();
        let echoed = async { length_of(answer.await.unwrap().into_body()).await };
        assert_eq!(timeout(PATIENCE, echoed).await, Ok(2));
        drop(stalled);
        eventually("they end", || gateway.metric("tollgate_requests_total") == 25.0);
    });
}
