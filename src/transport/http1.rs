//! An HTTP/1 connection: one request after another.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::Poll;
use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};
use http::Version;
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::protocols::http::ServerSession;
use pingora::protocols::http::date::get_cached_date;
use pingora::protocols::http::v1::server::HttpSession;
use tokio::io::AsyncWriteExt;
use tokio::time::{sleep, timeout, timeout_at};

use super::connection::{Connection, IDLE, LINGER};
use super::downstream::{Completion, WRITE_TIMEOUT};
use super::error::InvalidRequest;
use super::request::{COPIES_OF_HEAD, MAX_HEAD_BYTES, SMALL_HEAD_BYTES};
use super::service::{Service, serve_request};
use super::stream::BufferedStream;
use super::timer::Timer;
use super::workarounds::request_line::line_ends;
use super::workarounds::{asks_to_close, has_too_many_headers};
use crate::room::Seat;

/// How long a client that has its answer may pause in sending.
const LINGER_SILENCE: Duration = Duration::from_secs(5);
/// A head over the limit is read a little further, since its refusal needs its `Origin`.
const MAX_REFUSED_HEAD_BYTES: usize = 4 * MAX_HEAD_BYTES;
const REFUSED_HEAD_TIMEOUT: Duration = Duration::from_millis(500);

pub async fn serve(service: &impl Service, connection: &Connection, mut stream: BufferedStream) {
    let timer = Timer::new();
    let mut pipelined: Option<BytesMut> = None;
    loop {
        let mut session = HttpSession::new(stream.boxed());
        // Pingora's timeouts are per read, and so no bound on a client that sends a byte at a time.
        session.set_read_timeout(None);
        session.set_pipelining_enabled(true);
        stream.expect_request(pipelined.as_mut());
        let begun = pipelined.take().map(|prefix| session.set_pipelined_prefix(prefix)).is_some();
        let mut bytes = 0;
        let refusal =
            match read_head(service, connection, &mut session, &stream, &timer, begun).await {
                Ok(None) => return stream.sent_out().await,
                Ok(Some(size)) => {
                    bytes = size.saturating_sub(SMALL_HEAD_BYTES) * COPIES_OF_HEAD;
                    check_head(session.req_header(), size, &stream).err().map(|error| {
                        service.refuse_head(connection, error, Some(session.req_header()))
                    })
                }
                Err(error) => Some(service.refuse_head(connection, error, None)),
            };
        if let Some(refusal) = refusal {
            let _ = Box::pin(timeout(LINGER_SILENCE, stream.write_all(&serialize(refusal)))).await;
            break;
        }
        if asks_to_close(session.req_header()) {
            session.set_server_keepalive(None);
        }

        let mut session = ServerSession::H1(session);
        if serve_request(service, connection, &mut session, &timer, bytes).await
            == Completion::CutShort
        {
            // Closing before the body's end says that an answer is not whole. In HTTP/1.0, closing
            // can be the end.
            let _ = futures_util::FutureExt::now_or_never(stream.flush());
            if session.req_header().version == Version::HTTP_10 {
                stream.abort();
            }
            return;
        }
        let unread = !session.is_body_done();
        if !unread && session.get_keepalive().is_none() {
            stream.sent_out().await;
        }
        let limit = if unread { LINGER_SILENCE } else { WRITE_TIMEOUT };
        // `ServerSession::finish` does the same, in a future of 4 KB that would be copied twice.
        let ServerSession::H1(mut session) = session else { return };
        let finished = timer.within(limit, pin!(session.finish_body())).await;
        let reused = match finished {
            Some(Ok(_)) => timer.within(limit, pin!(session.reuse())).await,
            _ => None,
        };
        match reused {
            Some(Ok(Some(reusable))) => {
                // Some clients end a body with an empty line, which begins no request.
                pipelined = reusable.into_parts().1.filter(|rest| line_ends(rest) < rest.len());
            }
            _ if unread || !stream.is_quiet() => break,
            _ => return,
        }
    }
    Box::pin(stream.linger(LINGER_SILENCE, LINGER)).await;
}

/// After a bad head Pingora has no session to write with, so we write the answer ourselves.
fn serialize((head, body): (ResponseHeader, Bytes)) -> Vec<u8> {
    let (date, length) = (get_cached_date(), body.len());
    let date = date.to_str().unwrap_or_default();
    let mut start = format!("HTTP/1.1 {}\r\nDate: {date}\r\n", head.status);
    start += &format!("Content-Length: {length}\r\nConnection: close\r\n");
    let mut bytes = start.into_bytes();
    head.header_to_h1_wire(&mut bytes);
    [&bytes, &b"\r\n"[..], &body].concat()
}

fn check_head(
    head: &RequestHeader,
    size: usize,
    stream: &BufferedStream,
) -> Result<(), InvalidRequest> {
    if size > MAX_HEAD_BYTES {
        return Err(InvalidRequest::HeadTooLarge);
    }
    let parsed = head.method.as_str().len() + head.raw_path().len() + "  HTTP/1.1".len();
    if stream.request_line_length() != Some(parsed) {
        return Err(InvalidRequest::MalformedTarget);
    }
    Ok(())
}

/// Returns the head's size, or nothing when the connection ends between requests.
async fn read_head(
    service: &impl Service,
    connection: &Connection,
    session: &mut HttpSession,
    stream: &BufferedStream,
    timer: &Timer,
    begun: bool,
) -> Result<Option<usize>, InvalidRequest> {
    let before = stream.received();
    let received = || stream.received().wrapping_sub(before);
    let read = {
        let mut reading = pin!(session.read_request());
        let small = read_past(reading.as_mut(), received, SMALL_HEAD_BYTES);
        let small = timer.briefly(Instant::now(), pin!(small)).await;
        match small.flatten() {
            Some(read) => read,
            None => {
                let received = || received() + usize::from(begun);
                Box::pin(read_slowly(service, connection, reading, received)).await?
            }
        }
    };
    match read {
        Ok(size) => Ok(size),
        Err(error) if *error.etype() != pingora::ErrorType::InvalidHTTPHeader => Ok(None),
        Err(error) if received() > MAX_HEAD_BYTES || has_too_many_headers(&error) => {
            Err(InvalidRequest::HeadTooLarge)
        }
        Err(_) => Err(InvalidRequest::Malformed),
    }
}

/// Returns `None` as soon as more than `limit` has come, and the head is still not whole.
fn read_past<F: Future>(
    mut reading: Pin<&mut F>,
    received: impl Fn() -> usize,
    limit: usize,
) -> impl Future<Output = Option<F::Output>> {
    poll_fn(move |cx| match reading.as_mut().poll(cx) {
        Poll::Pending if received() > limit => Poll::Ready(None),
        polled => polled.map(Some),
    })
}

/// Waits for a first byte while the connection may idle, then for the rest within one deadline.
async fn read_slowly<F>(
    service: &impl Service,
    connection: &Connection,
    mut reading: Pin<&mut F>,
    received: impl Fn() -> usize,
) -> Result<F::Output, InvalidRequest>
where
    F: Future<Output = pingora::Result<Option<usize>>>,
{
    let whole = tokio::select! {
        biased;
        whole = read_past(reading.as_mut(), &received, 0) => whole,
        () = connection.told_to_close() => Some(Ok(None)),
        () = sleep(IDLE) => Some(Ok(None)),
    };
    if let Some(read) = whole {
        return Ok(read);
    }
    let (seat, deadline) =
        (Seat::new(connection.place.as_ref()), Instant::now() + service.options().header_timeout);
    let small =
        timeout_at(deadline.into(), read_past(reading.as_mut(), &received, SMALL_HEAD_BYTES));
    if let Some(read) = small.await.map_err(|_| InvalidRequest::HeadTooSlow)? {
        return Ok(read);
    }
    // Each step is counted before it is read, and Pingora's buffer grows by doubling. An unfinished
    // head shows no credential, so it counts toward its peer.
    let held = seat.take_as_stranger(Some(connection.peer));
    held.and_then(|()| seat.hold(2 * MAX_HEAD_BYTES)).map_err(|_| InvalidRequest::Overloaded)?;
    let large = tokio::select! {
        biased;
        read = timeout_at(deadline.into(), read_past(reading.as_mut(), &received, MAX_HEAD_BYTES)) => read,
        _ = seat.shed() => return Err(InvalidRequest::Overloaded),
    };
    if let Some(read) = large.map_err(|_| InvalidRequest::HeadTooSlow)? {
        return Ok(read);
    }
    seat.hold(2 * MAX_REFUSED_HEAD_BYTES).map_err(|_| InvalidRequest::HeadTooLarge)?;
    let read =
        timeout(REFUSED_HEAD_TIMEOUT, read_past(reading, &received, MAX_REFUSED_HEAD_BYTES)).await;
    read.ok().flatten().ok_or(InvalidRequest::HeadTooLarge)
}
