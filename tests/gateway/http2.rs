//! An app that speaks HTTP/2, and limits or sheds its streams.

use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use bytes::Bytes;
use h2::RecvStream;
use h2::server::SendResponse;
use http::{Request, Response};

use crate::rig::{RUNTIME, Ran, Rig, in_parallel};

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

#[test]
fn curl_sees_the_refusal_of_a_large_upload() {
    let rig = Rig::sqlite("server.h2c = true");
    let gateway = rig.serve();
    rig.write("large", vec![0; 5 << 20]);
    let mut curl = Command::new("curl");
    curl.args(["--silent", "--noproxy", "*", "--http2-prior-knowledge", "--upload-file"]);
    curl.arg(rig.path("large")).arg(format!("{}/boards/b1", gateway.url()));
    assert!(Ran::of(&mut curl, b"").stdout.contains("UNAUTHENTICATED"));
}
