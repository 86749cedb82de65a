//! Receiving a request's body.

use std::time::Duration;

use bytes::{Bytes, BytesMut};
use http::header::{CONTENT_LENGTH, EXPECT};
use http::{StatusCode, Version};
use pingora::protocols::http::ServerSession;

use super::exchange::{Exchange, Failure};
use super::timer::Timer;
use crate::api::Problem;

/// For a body that is read whole.
const READ_TIMEOUT: Duration = Duration::from_secs(30);

impl Exchange<'_> {
    /// Tells a client that is waiting for leave to send its body that it may.
    pub async fn invite_body(&self, session: &mut ServerSession) -> Result<(), Failure> {
        let expects = self
            .head
            .headers
            .get(EXPECT)
            .is_some_and(|value| value.as_bytes().eq_ignore_ascii_case(b"100-continue"));
        if !self.has_body || !expects || self.head.version != Version::HTTP_11 {
            return Ok(());
        }
        // Pingora would take an answer before the body's end as a reason to close.
        session.set_close_on_response_before_downstream_finish(false);
        let sent = session.write_continue_response().await;
        session.set_close_on_response_before_downstream_finish(true);
        sent.map_err(|_| Failure::ClientGone)
    }

    /// Reads a body whole, and stops as soon as it is known to be longer than `most`.
    pub async fn read_body(
        &self,
        session: &mut ServerSession,
        timer: &mut Timer,
        most: usize,
    ) -> Result<Bytes, Failure> {
        let too_large = || {
            Problem::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                format!("The body is larger than the limit of {} MiB", most >> 20),
            )
        };
        if self.content_length().is_some_and(|length| length > most as u64) {
            return Err(too_large().into());
        }
        let read = async {
            self.invite_body(session).await?;
            let mut body = BytesMut::new();
            while self.has_body
                && let Some(chunk) = session
                    .read_request_body()
                    .await
                    .map_err(|error| body_failure(session, &error))?
            {
                body.extend_from_slice(&chunk);
                if body.len() > most {
                    return Err(too_large().into());
                }
            }
            Ok(body.freeze())
        };
        timer
            .within(READ_TIMEOUT, read)
            .await
            .unwrap_or_else(|| Err(Problem::body_too_slow().into()))
    }

    /// Pingora has checked that repeated lengths agree.
    pub fn content_length(&self) -> Option<u64> {
        self.head.headers.get(CONTENT_LENGTH)?.to_str().ok()?.split(',').next()?.trim().parse().ok()
    }
}

/// A client that breaks off is gone; one that frames its body wrongly is told so.
pub fn body_failure(session: &mut ServerSession, error: &pingora::Error) -> Failure {
    // Pingora now counts the body as read, and would take the rest of it for a new request.
    session.set_keepalive(None);
    match error.etype() {
        pingora::ErrorType::Custom(_) => {
            Problem::bad_request("The request's chunked body is malformed").into()
        }
        _ => Failure::ClientGone,
    }
}
