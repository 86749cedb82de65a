//! An HTTP/2 connection: a task for each stream.

use std::sync::Arc;
use std::time::{Duration, Instant};

use pingora::protocols::http::ServerSession;
use pingora::protocols::http::v2::server::{H2Accept, HttpSession, default_h2_options, handshake};
use tokio::time::{sleep, timeout};

use super::Connection;
use super::connection::{IDLE, LINGER};
use crate::proxy::exchange::{Exchange, MOST_HEAD_BYTES};
use crate::proxy::sink::MAX_QUEUED;
use crate::proxy::timer::Timer;
use crate::proxy::wire::Wire;

const MAX_STREAMS: u32 = 256;
const STREAM_WINDOW: u32 = 256 << 10;
/// A request can outlive its stream, while the app takes the last of its body.
const MAX_REQUESTS: usize = 2 * MAX_STREAMS as usize;
/// How long a client has to heed our goodbye, if it has nothing left to read.
const GOODBYE_TIMEOUT: Duration = Duration::from_millis(500);
/// How long a client that has its answer may pause in sending.
const LINGER_SILENCE: Duration = Duration::from_secs(1);

pub async fn serve(connection: Arc<Connection>, wire: Wire) {
    let mut options = default_h2_options();
    options
        .max_header_list_size(MOST_HEAD_BYTES as u32)
        .max_concurrent_streams(MAX_STREAMS)
        .max_send_buffer_size(MAX_QUEUED)
        .initial_window_size(STREAM_WINDOW)
        // Room for every stream's window, so that stalled uploads hold up no other.
        .initial_connection_window_size(MAX_STREAMS * STREAM_WINDOW);
    let Ok(Ok(mut client)) =
        timeout(connection.header_timeout(), handshake(wire.stream(), Some(options))).await
    else {
        return;
    };
    let digest = Arc::default();
    // Each stream's task holds the connection.
    let requests = || Arc::strong_count(&connection) - 1;
    let (mut closing, mut last_moved) = (false, Instant::now());
    // The goodbye ends with a ping. If that followed every answer, its echo shows them all read.
    let mut goodbye_came_last = false;
    loop {
        tokio::select! {
            accepted = HttpSession::from_h2_conn(&mut client, Arc::clone(&digest)) => match accepted {
                Ok(Some(H2Accept::Session(mut stream))) if requests() >= MAX_REQUESTS => {
                    stream.shutdown_with_reason(h2::Reason::REFUSED_STREAM);
                }
                Ok(Some(H2Accept::Session(stream))) => {
                    goodbye_came_last = false;
                    tokio::spawn(serve_stream(Arc::clone(&connection), stream));
                }
                Ok(Some(H2Accept::Rejected)) => {}
                Ok(None) if !goodbye_came_last => break,
                Ok(None) | Err(_) => return,
            },
            () = connection.told_to_close(), if !closing => {
                (closing, goodbye_came_last) = (true, !client.has_streams());
                client.graceful_shutdown();
            }
            () = sleep(if closing { GOODBYE_TIMEOUT } else { IDLE }) => {
                if wire.has_moved() {
                    last_moved = Instant::now();
                }
                let has_queued = client.has_streams() || !wire.is_flushed();
                if requests() > 0 || (has_queued && last_moved.elapsed() < IDLE) {
                    continue;
                }
                if !closing {
                    (closing, goodbye_came_last) = (true, !client.has_streams());
                    client.graceful_shutdown();
                } else if wire.reading_time().is_zero() {
                    return;
                }
            }
        }
    }
    drop(client);
    // A client that is still reading sends window updates, which a closed socket would answer with
    // a reset.
    let patience = wire.reading_time().max(GOODBYE_TIMEOUT);
    wire.linger(patience, patience).await;
}

async fn serve_stream(connection: Arc<Connection>, stream: HttpSession) {
    let mut session = ServerSession::new_http2(stream);
    if !Exchange::run(&connection, &mut session, &mut Timer::new()).await {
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
