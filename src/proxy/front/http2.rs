//! An HTTP/2 connection: a task for each stream.

use std::sync::Arc;

use pingora::protocols::http::ServerSession;
use pingora::protocols::http::v2::server::{H2Accept, HttpSession, default_h2_options, handshake};
use tokio::time::{sleep, timeout};

use super::Connection;
use super::connection::{IDLE, LINGER};
use crate::proxy::exchange::{Exchange, MOST_HEAD_BYTES};
use crate::proxy::timer::Timer;
use crate::proxy::wire::Wire;

pub async fn serve(connection: Arc<Connection>, wire: Wire) {
    let mut options = default_h2_options();
    options
        .max_header_list_size(MOST_HEAD_BYTES as u32)
        .max_concurrent_streams(256)
        .initial_window_size(512 << 10)
        .initial_connection_window_size(4 << 20);
    let Ok(Ok(mut client)) =
        timeout(connection.header_timeout(), handshake(wire.stream(), Some(options))).await
    else {
        return;
    };
    let digest = Arc::default();
    let mut closing = false;
    loop {
        // A client that ignores our goodbye is not waited for.
        let patience = if closing { std::time::Duration::from_millis(500) } else { IDLE };
        tokio::select! {
            accepted = HttpSession::from_h2_conn(&mut client, Arc::clone(&digest)) => match accepted {
                Ok(Some(H2Accept::Session(stream))) => {
                    tokio::spawn(serve_stream(Arc::clone(&connection), stream));
                }
                Ok(Some(H2Accept::Rejected)) => {}
                Ok(None) | Err(_) => return,
            },
            () = connection.told_to_close(), if !closing => {
                closing = true;
                client.graceful_shutdown();
            }
            // Each stream's task holds the connection.
            () = sleep(patience) => match (Arc::strong_count(&connection) == 1, closing) {
                (true, true) => return,
                (true, false) => {
                    closing = true;
                    client.graceful_shutdown();
                }
                (false, _) => {}
            },
        }
    }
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
        let _ = timeout(LINGER, stream.drain_request_body()).await;
    }
}
