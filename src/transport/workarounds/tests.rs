//! Each test shows a behaviour of Pingora that a workaround is for, or that our code relies on.

use http::header::UPGRADE;
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::protocols::http::ServerSession;
use pingora::protocols::http::v1::client::HttpSession as ClientSession;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex};
use tokio::net::{TcpListener, TcpStream};

use super::request_line::LineMeter;
use super::*;
use crate::transport::error::{ClientError, InvalidRequest};
use crate::transport::extra_headers::ExtraHeaders;
use crate::transport::stream::BufferedStream;

const WEBSOCKET: &str = "GET / HTTP/1.1\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n";

async fn try_read(request: &str) -> pingora::Result<(ServerSession, DuplexStream)> {
    let (mut client, server) = duplex(1 << 16);
    client.write_all(request.as_bytes()).await.unwrap();
    let mut session = ServerSession::new_http1(Box::new(server));
    session.read_request().await.map(|_| (session, client))
}

async fn read(request: &str) -> (ServerSession, DuplexStream) {
    try_read(request).await.unwrap()
}

fn status(code: u16) -> Box<ResponseHeader> {
    ResponseHeader::build(code, None).unwrap().into()
}

#[tokio::test]
async fn a_target_is_repaired_in_silence_and_only_its_length_tells() {
    for (target, repaired) in [("/a%20b", false), ("/a b", true), ("/a#b", true)] {
        let line = format!("GET {target} HTTP/1.1\r\n\r\n");
        let (session, _client) = read(&line).await;
        let parsed = "GET  HTTP/1.1".len() + session.req_header().raw_path().len();
        assert_eq!(LineMeter::starting_with(line.as_bytes()).length() != Some(parsed), repaired);
    }
}

#[tokio::test]
async fn a_raw_quote_in_a_query_is_refused_until_it_is_escaped() {
    let line = "GET /?a=\"b\"&c>1 HTTP/1.1\r\nX: \"\r\n\r\n";
    assert!(try_read(line).await.is_err());
    let escaped = LineMeter::starting_with(&[]).escape(line.as_bytes()).unwrap();
    let (session, _client) = read(str::from_utf8(&escaped).unwrap()).await;
    assert_eq!(session.req_header().raw_path(), b"/?a=%22b%22&c%3E1");
    assert_eq!(session.req_header().headers["x"], "\"");
}

#[tokio::test]
async fn a_second_connection_line_is_not_read() {
    let (session, _client) =
        read("GET / HTTP/1.1\r\nConnection: a\r\nConnection: close\r\n\r\n").await;
    assert!(session.get_keepalive().is_some() && asks_to_close(session.req_header()));
}

#[tokio::test]
async fn too_many_headers_show_in_the_message() {
    let many = format!("GET / HTTP/1.1\r\n{}\r\n", "A: b\r\n".repeat(257));
    assert!(has_too_many_headers(&try_read(&many).await.err().unwrap()));
    assert!(!has_too_many_headers(&try_read("GET / HTTP/1.1\r\nA b\r\n\r\n").await.err().unwrap()));
}

#[tokio::test]
async fn lengths_that_disagree_are_refused_in_both_directions() {
    let lengths = "Content-Length: 1\r\nContent-Length: 2\r\n\r\n";
    assert!(try_read(&format!("PUT / HTTP/1.1\r\n{lengths}")).await.is_err());
    let (mut app, gateway) = duplex(1 << 16);
    app.write_all(format!("HTTP/1.1 200 OK\r\n{lengths}").as_bytes()).await.unwrap();
    assert!(ClientSession::new(Box::new(gateway)).read_response().await.is_err());
}

#[tokio::test]
async fn an_informational_head_would_end_keep_alive() {
    let upload = "PUT / HTTP/1.1\r\nContent-Length: 1\r\n\r\n";
    let ((mut plain, _first), (mut ours, _second)) = (read(upload).await, read(upload).await);
    plain.write_response_header(status(100)).await.unwrap();
    write_informational(&mut ours, status(100)).await.unwrap();
    assert!(plain.get_keepalive().is_none() && ours.get_keepalive().is_some());
}

#[tokio::test]
async fn a_malformed_body_counts_as_read_and_has_its_own_type_of_error() {
    let (mut session, _client) =
        read("PUT / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\nxyz\r\n").await;
    let error = session.read_request_body().await.unwrap_err();
    assert!(session.is_body_done());
    let error = body_error(&mut session, &error);
    assert!(matches!(error, ClientError::Invalid(InvalidRequest::MalformedBody)));
    assert!(session.get_keepalive().is_none());
}

#[tokio::test]
async fn a_session_without_its_head_still_reads_the_body_and_frames_the_answer() {
    let (mut session, _client) = read("PUT / HTTP/1.1\r\nContent-Length: 2\r\n\r\nhi").await;
    assert!(!session.is_body_done() && take_head(&mut session).is_some());
    assert_eq!(session.read_request_body().await.unwrap().unwrap(), "hi");

    let (mut session, mut client) = read("HEAD / HTTP/1.1\r\n\r\n").await;
    take_head(&mut session).unwrap();
    session.write_response_header(status(200)).await.unwrap();
    session.write_response_body("unsent".into(), true).await.unwrap();
    drop(session);
    let mut answer = String::new();
    client.read_to_string(&mut answer).await.unwrap();
    assert!(answer.ends_with("\r\n\r\n"), "{answer}");
}

/// That is why the relay ends one direction of a WebSocket on the stream, and not on the session.
#[tokio::test]
async fn finishing_one_direction_of_a_websocket_would_end_the_other() {
    let (mut session, _client) = read(WEBSOCKET).await;
    assert!(session.is_body_done() && take_head(&mut session).is_some());
    let mut switching = status(101);
    switching.insert_header(UPGRADE, "websocket").unwrap();
    session.write_response_header(switching).await.unwrap();
    assert!(!session.is_body_done());
    session.finish_body().await.unwrap();
    assert!(session.is_body_done());
}

#[tokio::test]
async fn a_head_is_one_write_to_a_stream_that_can_be_found_again() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let socket = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
    let mut session = ClientSession::new(BufferedStream::new(socket).boxed());
    let mut extra = ExtraHeaders::with_capacity(0);
    extra.add("Ours", "2");
    buffered_stream(session.stream()).unwrap().add_to_head(extra);
    let mut head = RequestHeader::build("GET", b"/", None).unwrap();
    head.insert_header("Theirs", "1").unwrap();
    session.write_request_header(head.into()).await.unwrap();
    drop(session);
    let mut sent = String::new();
    listener.accept().await.unwrap().0.read_to_string(&mut sent).await.unwrap();
    assert_eq!(sent, "GET / HTTP/1.1\r\nOurs: 2\r\nTheirs: 1\r\n\r\n");
}
