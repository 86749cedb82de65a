//! An HTTP/2 connection: a task for each stream.

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use pingora::protocols::http::ServerSession;
use pingora::protocols::http::v2::server::{H2Accept, HttpSession, default_h2_options, handshake};
use tokio::time::{sleep, timeout};

use super::connection::{Connection, IDLE, LINGER};
use super::downstream::Completion;
use super::request::{COPIES_OF_HEAD, MAX_HEAD_BYTES};
use super::service::{Service, serve_request};
use super::sink::MAX_QUEUED;
use super::stream::BufferedStream;
use super::timer::Timer;
use crate::room::LIMITS;

const MAX_STREAMS: u32 = 256;
/// A stream's task and state.
const STREAM_BYTES: usize = 12 << 10;
/// A request can outlive its stream, while the app takes the last of its body.
const MAX_REQUESTS: usize = 2 * MAX_STREAMS as usize;
/// How long a client has to heed our goodbye, if it has nothing left to read.
const GOODBYE_TIMEOUT: Duration = Duration::from_millis(500);
/// How long a client that has its answer may pause in sending.
const LINGER_SILENCE: Duration = Duration::from_secs(1);

/// How much of a body a peer may send that we have not read yet.
pub(super) fn stream_window() -> u32 {
    LIMITS.scaled(256 << 10).max(64 << 10) as u32
}

pub async fn serve(
    service: Arc<impl Service>,
    connection: Arc<Connection>,
    stream: BufferedStream,
) {
    let mut options = default_h2_options();
    options
        .max_header_list_size(MAX_HEAD_BYTES as u32)
        .max_concurrent_streams(MAX_STREAMS)
        .max_send_buffer_size(MAX_QUEUED)
        .initial_window_size(stream_window())
        // Room for every stream's window, so that stalled uploads hold up no other.
        .initial_connection_window_size(MAX_STREAMS * stream_window());
    let Ok(Ok(mut client)) =
        timeout(service.options().header_timeout, handshake(stream.boxed(), Some(options))).await
    else {
        return;
    };
    let digest = Arc::default();
    // Each stream's task holds the connection.
    let requests = || Arc::strong_count(&connection) - 1;
    let (mut closing, mut last_moved) = (false, Instant::now());
    // The goodbye ends with a ping. If that followed every answer, its echo shows them all read.
    let mut goodbye_came_last = false;
    // A client that got only a goodbye would connect again, and might never have a request served.
    let mut is_owed_a_request = connection.is_leaving();
    // These two outlive a turn of the loop, since setting them up for each request is costly.
    let mut going = pin!(time_to_go(&connection, is_owed_a_request));
    let mut quiet = pin!(sleep(IDLE));
    loop {
        quiet
            .as_mut()
            .reset((Instant::now() + if closing { GOODBYE_TIMEOUT } else { IDLE }).into());
        let accepted = tokio::select! {
            accepted = HttpSession::from_h2_conn(&mut client, Arc::clone(&digest)) => accepted,
            () = &mut going, if !closing => {
                (closing, goodbye_came_last) = (true, !client.has_streams());
                client.graceful_shutdown();
                continue;
            }
            () = &mut quiet => {
                if stream.has_moved() {
                    last_moved = Instant::now();
                }
                let has_queued = client.has_streams() || !stream.is_flushed();
                if requests() > 0 || (has_queued && last_moved.elapsed() < IDLE) {
                    continue;
                }
                if !closing {
                    (closing, goodbye_came_last) = (true, !client.has_streams());
                    client.graceful_shutdown();
                } else if stream.reading_time().is_zero() {
                    return;
                }
                continue;
            }
        };
        match accepted {
            Ok(Some(H2Accept::Session(mut stream))) if requests() >= MAX_REQUESTS => {
                stream.shutdown_with_reason(h2::Reason::REFUSED_STREAM);
            }
            Ok(Some(H2Accept::Session(stream))) => {
                goodbye_came_last = false;
                if std::mem::take(&mut is_owed_a_request) {
                    going.set(time_to_go(&connection, false));
                }
                // In a box, because spawning copies a future several times, and this one is large.
                let (service, connection) = (Arc::clone(&service), Arc::clone(&connection));
                tokio::spawn(Box::pin(serve_stream(service, connection, stream)));
            }
            Ok(Some(H2Accept::Rejected)) => {}
            Ok(None) if !goodbye_came_last => break,
            Ok(None) | Err(_) => return,
        }
    }
    drop(client);
    // A client that is still reading sends window updates, which a closed socket would answer with
    // a reset.
    let silence = stream.reading_time().max(GOODBYE_TIMEOUT);
    stream.linger(silence, silence).await;
}

async fn time_to_go(connection: &Connection, is_owed_a_request: bool) {
    if is_owed_a_request {
        connection.told_to_close().await
    } else {
        connection.told_to_leave().await
    }
}

/// What a stream holds, or may be sent at any moment.
fn bytes_of(stream: &mut HttpSession) -> usize {
    let (has_body, head) = (!stream.is_body_done(), stream.req_header());
    let fields: usize =
        head.headers.iter().map(|(name, value)| name.as_str().len() + value.len()).sum();
    let length = || head.headers.get(http::header::CONTENT_LENGTH)?.to_str().ok()?.parse().ok();
    let body = if has_body { length().unwrap_or(u32::MAX).min(stream_window()) } else { 0 };
    STREAM_BYTES + (fields + head.raw_path().len()) * COPIES_OF_HEAD + body as usize
}

async fn serve_stream(
    service: Arc<impl Service>,
    connection: Arc<Connection>,
    mut stream: HttpSession,
) {
    let bytes = bytes_of(&mut stream);
    let mut session = ServerSession::new_http2(stream);
    if serve_request(&*service, &connection, &mut session, &Timer::new(), bytes).await
        == Completion::CutShort
    {
        return session.shutdown().await;
    }
    if let ServerSession::H2(stream) = &mut session
        && stream.finish().is_ok()
        && !stream.is_body_done()
    {
        // A reset at once is allowed, but makes some clients drop the answer that came before it.
        let discard = async {
            while let Ok(Ok(Some(_))) = timeout(LINGER_SILENCE, stream.read_body_bytes()).await {}
        };
        let _ = timeout(LINGER, discard).await;
    }
}
