//! An app that speaks HTTP/2, and limits or sheds its streams.

use std::io::Read;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use bytes::Bytes;
use h2::RecvStream;
use h2::server::SendResponse;
use http::{Request, Response};

use crate::rig::{RUNTIME, Ran, Rig, in_parallel, scripted_app};

/// Gives the overlay that uses it. Each connection takes two streams at once, and says goodbye
/// after `per_connection` requests. `/refuse` is turned away every other time.
fn http2_app(per_connection: usize) -> String {
    let listener = RUNTIME.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
    let (address, refusals) = (listener.local_addr().unwrap(), Arc::new(AtomicUsize::new(0)));
    let serve = move |socket: tokio::net::TcpStream, refusals: Arc<AtomicUsize>| async move {
        socket.set_nodelay(true).unwrap();
        let handshake = h2::server::Builder::new().max_concurrent_streams(2).handshake(socket);
        let (Ok(mut connection), mut accepted) = (handshake.await, 0) else { return };
        while let Some(Ok((request, respond))) = connection.accept().await {
            let refuse = request.uri().path().ends_with("/refuse")
                && refusals.fetch_add(1, SeqCst).is_multiple_of(2);
            tokio::spawn(answer(request, respond, refuse));
            accepted += 1;
            if accepted == per_connection {
                connection.graceful_shutdown();
            }
        }
    };
    RUNTIME.spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            tokio::spawn(serve(socket, Arc::clone(&refusals)));
        }
    });
    format!("server.threads = 1\nupstreams.app = {{ url = \"http://{address}\", http2 = true }}")
}

/// Echoes the body, or keeps a stream open.
async fn answer(request: Request<RecvStream>, mut respond: SendResponse<Bytes>, refuse: bool) {
    let (head, mut body) = request.into_parts();
    let mut echo = Vec::new();
    while let Some(Ok(chunk)) = body.data().await {
        body.flow_control().release_capacity(chunk.len()).unwrap();
        echo.extend(chunk);
    }
    if refuse {
        return respond.send_reset(h2::Reason::REFUSED_STREAM);
    }
    let mut stream = respond.send_response(Response::new(()), false).unwrap();
    if head.headers.contains_key("x-app") {
        stream.send_data("event".into(), false).unwrap();
        let _ = std::future::poll_fn(|cx| stream.poll_reset(cx)).await;
    } else {
        stream.send_data(echo.into(), true).unwrap();
    }
}

/// A request that waited in line could reach the app after its token was revoked.
#[test]
fn no_request_waits_behind_the_apps_limit_on_streams() {
    let rig = Rig::sqlite(&http2_app(usize::MAX));
    let gateway = rig.serve();
    let _held = [(); 5].map(|()| gateway.request("GET /public/x").stream());
    assert_eq!(gateway.request("PUT /public/x").body("next").send().is(200).text(), "next");
}

#[test]
fn a_write_that_the_app_never_began_is_sent_again() {
    let rig = Rig::sqlite(&http2_app(3));
    let gateway = rig.serve();
    for body in [String::new(), "small".into(), "x".repeat(60_000)] {
        let reply = gateway.request("POST /public/refuse").body(&*body).send();
        assert!(reply.is(200).text() == body);
    }
    gateway.request("POST /public/refuse").body("x".repeat(70_000)).send().is(502);
    in_parallel(8, |client| {
        for body in (0..25).map(|number| format!("{client} {number}")) {
            assert_eq!(gateway.request("POST /public/x").body(&*body).send().is(200).text(), body);
        }
    });
}

enum Reaction {
    Answer,
    /// With an error code, and the last stream that it began.
    GoAway(u32),
    Close,
}

/// An app that writes its own frames. `react` is given each request's stream, and how long its
/// connection had been idle.
fn framing_app(react: impl Fn(u32, Duration) -> Reaction + Send + Sync + 'static) -> String {
    const HEADERS: u8 = 1;
    const SETTINGS: u8 = 4;
    const GOAWAY: u8 = 7;
    let frame = |kind: u8, flags: u8, stream: u32, payload: &[u8]| {
        [&[0, 0, payload.len() as u8, kind, flags][..], &stream.to_be_bytes(), payload].concat()
    };
    let app = scripted_app(move |mut connection| {
        connection.0.read_exact(&mut [0; 24]).unwrap();
        connection.write(&frame(SETTINGS, 0, 0, &[]));
        let (mut head, mut last_used) = ([0; 9], None::<Instant>);
        while connection.0.read_exact(&mut head).is_ok() {
            let length = u32::from_be_bytes([0, head[0], head[1], head[2]]);
            connection.0.read_exact(&mut vec![0; length as usize]).unwrap();
            let stream = u32::from_be_bytes([head[5], head[6], head[7], head[8]]);
            if head[3] != HEADERS {
                continue;
            }
            match react(stream, last_used.map(|time| time.elapsed()).unwrap_or_default()) {
                // The end of the head and of the stream, and `:status: 200` from the static table.
                Reaction::Answer => connection.write(&frame(HEADERS, 5, stream, &[0x88])),
                Reaction::GoAway(last) => {
                    let payload = [last, h2::Reason::INTERNAL_ERROR.into()].map(u32::to_be_bytes);
                    connection.write(&frame(GOAWAY, 0, 0, &payload.concat()));
                    let _ = connection.0.get_ref().shutdown(std::net::Shutdown::Write);
                }
                Reaction::Close => return,
            }
            last_used = Some(Instant::now());
        }
    });
    app + "upstreams.app.http2 = true\nserver.threads = 1"
}

#[test]
fn a_goaway_with_an_error_repeats_only_what_was_never_begun() {
    let seen = Arc::new(AtomicUsize::new(0));
    let counter = Arc::clone(&seen);
    let rig = Rig::sqlite(&framing_app(move |stream, _| match counter.fetch_add(1, SeqCst) {
        0 => Reaction::GoAway(0),
        2 => Reaction::GoAway(stream),
        _ => Reaction::Answer,
    }));
    let gateway = rig.serve();
    for (status, requests) in [(200, 2), (502, 3)] {
        gateway.request("POST /public/x").body("once").send().is(status);
        assert_eq!(seen.load(SeqCst), requests);
    }
}

#[test]
fn a_write_is_kept_off_a_connection_that_the_app_may_be_closing() {
    let rig = Rig::sqlite(&framing_app(|_, idle| match idle.as_millis() {
        0..900 => Reaction::Answer,
        _ => Reaction::Close,
    }));
    let gateway = rig.serve();
    gateway.request("POST /public/x").body("first").send().is(200);
    std::thread::sleep(Duration::from_secs(1));
    gateway.request("POST /public/x").body("second").send().is(200);
}

#[test]
#[ignore = "needs curl"]
fn curl_sees_the_refusal_of_a_large_upload() {
    let rig = Rig::sqlite("server.h2c = true");
    let gateway = rig.serve();
    rig.write("large", vec![0; 5 << 20]);
    let mut curl = Command::new("curl");
    curl.args(["--silent", "--noproxy", "*", "--http2-prior-knowledge", "--upload-file"]);
    curl.arg(rig.path("large")).arg(format!("{}/boards/b1", gateway.url()));
    assert!(Ran::of(&mut curl, b"").stdout.contains("UNAUTHENTICATED"));
}
