//! An HTTP/1 connection: one request after another.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::Poll;
use std::time::Instant;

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
        match read_head(connection, &mut session, &wire, &mut timer, begun).await {
            Ok(true) => {}
            Ok(false) => return,
            Err(problem) => {
                let _ =
                    Box::pin(timeout(LINGER, wire.write_all(&refuse_unread(connection, &problem))))
                        .await;
                break;
            }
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
        match timer.within(if unread { 5 * LINGER } else { WRITE_TIMEOUT }, session.finish()).await
        {
            Some(Ok(Some(reusable))) => {
                // Some clients end a body with an empty line, which begins no request.
                pipelined = reusable.into_parts().1.filter(|rest| line_ends(rest) < rest.len());
            }
            _ if unread || !wire.is_quiet() => break,
            _ => return,
        }
    }
    let _ = Box::pin(timeout(LINGER, wire.linger())).await;
}

/// Pingora reads only the first `Connection` line.
fn asks_to_close(head: &RequestHeader) -> bool {
    let later = head.headers.get_all(CONNECTION).iter().skip(1);
    let mut options = later.flat_map(|line| line.as_bytes().split(|byte| *byte == b','));
    options.any(|option| option.trim_ascii().eq_ignore_ascii_case(b"close"))
}

fn is_as_sent(head: &RequestHeader, wire: &Wire) -> bool {
    let parsed = head.method.as_str().len() + head.raw_path().len() + "  HTTP/1.1".len();
    wire.request_line_length() == Some(parsed)
}

/// False when the connection ends between requests.
async fn read_head(
    connection: &Connection,
    session: &mut HttpSession,
    wire: &Wire,
    timer: &mut Timer,
    begun: bool,
) -> Result<bool, Problem> {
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
        Ok(Some(size)) if size > MOST_HEAD_BYTES => Err(Problem::head_too_large()),
        Ok(Some(_)) if !is_as_sent(session.req_header(), wire) => Err(Problem::bad_request(
            "The target must start with /, and hold no space, # or control character",
        )),
        Ok(size) => Ok(size.is_some()),
        Err(error) if *error.etype() != pingora::ErrorType::InvalidHTTPHeader => Ok(false),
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
            Ok(read) => read.ok_or_else(Problem::head_too_large),
            Err(_) => Err(Problem::new(
                StatusCode::REQUEST_TIMEOUT,
                "The request's head took too long to arrive",
            )),
        },
    }
}
