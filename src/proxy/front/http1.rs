//! An HTTP/1 connection: one request after another.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::Poll;
use std::time::{Duration, Instant};

use bytes::BytesMut;
use http::header::CONNECTION;
use http::{StatusCode, Version};
use pingora::http::RequestHeader;
use pingora::protocols::http::ServerSession;
use pingora::protocols::http::v1::server::HttpSession;
use tokio::io::AsyncWriteExt;
use tokio::time::{sleep, timeout};

use super::Connection;
use super::connection::{IDLE, LINGER};
use crate::api::Problem;
use crate::proxy::answer::WRITE_TIMEOUT;
use crate::proxy::exchange::{Exchange, MOST_HEAD_BYTES, refuse_unread};
use crate::proxy::request_line::line_ends;
use crate::proxy::timer::Timer;
use crate::proxy::wire::Wire;

/// How long a client that has its answer may pause in sending.
const LINGER_SILENCE: Duration = Duration::from_secs(5);
/// A head over the limit is read a little further, since its refusal needs its `Origin`.
const MAX_REFUSED_HEAD_BYTES: usize = 4 * MOST_HEAD_BYTES;
const REFUSED_HEAD_TIMEOUT: Duration = Duration::from_millis(500);

pub async fn serve(connection: &Connection, mut wire: Wire) {
    let mut timer = Timer::new();
    let mut pipelined: Option<BytesMut> = None;
    loop {
        let mut session = HttpSession::new(wire.stream());
        // Pingora's timeouts are per read, and so no bound on a client that sends a byte at a time.
        session.set_read_timeout(None);
        session.set_pipelining_enabled(true);
        wire.expect_request(pipelined.as_deref().unwrap_or_default());
        let begun = pipelined.take().map(|prefix| session.set_pipelined_prefix(prefix)).is_some();
        let refusal = match read_head(connection, &mut session, &wire, &mut timer, begun).await {
            Ok(None) => return wire.sent_out().await,
            Ok(Some(size)) => check_head(session.req_header(), size, &wire)
                .err()
                .map(|problem| refuse_unread(connection, &problem, Some(session.req_header()))),
            Err(problem) => Some(refuse_unread(connection, &problem, None)),
        };
        if let Some(refusal) = refusal {
            let _ = Box::pin(timeout(LINGER_SILENCE, wire.write_all(&refusal))).await;
            break;
        }
        if asks_to_close(session.req_header()) {
            session.set_server_keepalive(None);
        }
        let mut session = ServerSession::H1(session);
        if !Exchange::run(connection, &mut session, &mut timer).await {
            // Closing before the body's end says that an answer is not whole. In HTTP/1.0, closing
            // can be the end.
            let _ = futures_util::FutureExt::now_or_never(wire.flush());
            if session.req_header().version == Version::HTTP_10 {
                wire.abort();
            }
            return;
        }
        let unread = !session.is_body_done();
        if !unread && session.get_keepalive().is_none() {
            wire.sent_out().await;
        }
        match timer
            .within(if unread { LINGER_SILENCE } else { WRITE_TIMEOUT }, session.finish())
            .await
        {
            Some(Ok(Some(reusable))) => {
                // Some clients end a body with an empty line, which begins no request.
                pipelined = reusable.into_parts().1.filter(|rest| line_ends(rest) < rest.len());
            }
            _ if unread || !wire.is_quiet() => break,
            _ => return,
        }
    }
    Box::pin(wire.linger(LINGER_SILENCE, LINGER)).await;
}

/// Pingora reads only the start of the first `Connection` line.
fn asks_to_close(head: &RequestHeader) -> bool {
    let lines = head.headers.get_all(CONNECTION).iter();
    let mut options = lines.flat_map(|line| line.as_bytes().split(|byte| *byte == b','));
    options.any(|option| option.trim_ascii().eq_ignore_ascii_case(b"close"))
}

fn check_head(head: &RequestHeader, size: usize, wire: &Wire) -> Result<(), Problem> {
    if size > MOST_HEAD_BYTES {
        return Err(Problem::head_too_large());
    }
    let parsed = head.method.as_str().len() + head.raw_path().len() + "  HTTP/1.1".len();
    if wire.request_line_length() != Some(parsed) {
        return Err(Problem::bad_request(
            "The target must start with /, and hold no space, # or control character",
        ));
    }
    Ok(())
}

/// Gives the head's size, or nothing when the connection ends between requests.
async fn read_head(
    connection: &Connection,
    session: &mut HttpSession,
    wire: &Wire,
    timer: &mut Timer,
    begun: bool,
) -> Result<Option<usize>, Problem> {
    let before = wire.received();
    let received = || wire.received().wrapping_sub(before);
    let read = {
        let mut reading = pin!(session.read_request());
        match timer.briefly(Instant::now(), reading.as_mut()).await {
            Some(read) => read,
            None => {
                let received = || received() + usize::from(begun);
                Box::pin(read_slowly(connection, reading, received)).await?
            }
        }
    };
    match read {
        Ok(size) => Ok(size),
        Err(error) if *error.etype() != pingora::ErrorType::InvalidHTTPHeader => Ok(None),
        Err(error)
            if received() > MOST_HEAD_BYTES
                || error.root_cause().to_string() == "too many headers" =>
        {
            Err(Problem::head_too_large())
        }
        // Pingora's message quotes the head, secrets and all.
        Err(_) => Err(Problem::bad_request(
            "The request is not well-formed HTTP/1.1, or its target holds a character that must be percent-encoded",
        )),
    }
}

/// Waits for a first byte while the connection may idle, then for the rest within one deadline.
async fn read_slowly<F>(
    connection: &Connection,
    mut reading: Pin<&mut F>,
    received: impl Fn() -> usize,
) -> Result<F::Output, Problem>
where
    F: Future<Output = pingora::Result<Option<usize>>>,
{
    let mut read_past = async |limit: usize| {
        poll_fn(|cx| match reading.as_mut().poll(cx) {
            Poll::Pending if received() > limit => Poll::Ready(None),
            polled => polled.map(Some),
        })
        .await
    };
    let whole = tokio::select! {
        biased;
        whole = read_past(0) => whole,
        () = connection.told_to_close() => Some(Ok(None)),
        () = sleep(IDLE) => Some(Ok(None)),
    };
    match whole {
        Some(read) => Ok(read),
        None => match timeout(connection.header_timeout(), read_past(MOST_HEAD_BYTES)).await {
            Ok(Some(read)) => Ok(read),
            Ok(None) => {
                let read = timeout(REFUSED_HEAD_TIMEOUT, read_past(MAX_REFUSED_HEAD_BYTES)).await;
                read.ok().flatten().ok_or_else(Problem::head_too_large)
            }
            Err(_) => Err(Problem::new(
                StatusCode::REQUEST_TIMEOUT,
                "The request's head took too long to arrive",
            )),
        },
    }
}
