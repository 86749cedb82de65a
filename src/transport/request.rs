//! A request's head, with what the connection knows of it.

use std::time::Instant;

use http::Version;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE, TRANSFER_ENCODING};
use pingora::http::RequestHeader;
use pingora::protocols::http::ServerSession;

use super::connection::Connection;
use super::error::InvalidRequest;
use super::workarounds;
use crate::room::Seat;

pub const MAX_HEAD_BYTES: usize = 64 << 10;
/// A head up to this size is part of what any connection is allowed.
pub const SMALL_HEAD_BYTES: usize = 4 << 10;
/// A head is held as it came, and twice more on its way to the app.
pub const COPIES_OF_HEAD: usize = 3;
const MAX_TARGET_BYTES: usize = 16 << 10;
const MAX_HEADERS: usize = 256;

pub struct Request<'a> {
    pub connection: &'a Connection,
    pub head: RequestHeader,
    pub has_body: bool,
    pub arrived: Instant,
    pub seat: Seat<'a>,
    /// Whether there was room for what it brought.
    pub(super) has_room: bool,
}

impl<'a> Request<'a> {
    pub fn new(
        connection: &'a Connection,
        head: RequestHeader,
        has_body: bool,
        arrived: Instant,
    ) -> Self {
        Self {
            connection,
            head,
            has_body,
            arrived,
            seat: Seat::new(connection.place.as_ref()),
            has_room: true,
        }
    }

    /// Moves the head out of a session that has read one.
    pub fn take(connection: &'a Connection, session: &mut ServerSession) -> Option<Self> {
        let (arrived, has_body) = (Instant::now(), !session.is_body_done());
        Some(Self::new(connection, workarounds::take_head(session)?, has_body, arrived))
    }

    pub fn check_limits(&self) -> Result<(), InvalidRequest> {
        let mut codings = self.head.headers.get_all(TRANSFER_ENCODING).iter();
        if self.head.raw_path().len() > MAX_TARGET_BYTES {
            Err(InvalidRequest::TargetTooLong)
        } else if self.head.headers.len() > MAX_HEADERS {
            Err(InvalidRequest::HeadTooLarge)
        } else if codings.next().is_some_and(|it| !it.as_bytes().eq_ignore_ascii_case(b"chunked"))
            || codings.next().is_some()
        {
            Err(InvalidRequest::TransferCoding)
        } else if !self.has_room {
            Err(InvalidRequest::Overloaded)
        } else {
            Ok(())
        }
    }

    /// Pingora has checked that repeated lengths agree.
    pub fn content_length(&self) -> Option<u64> {
        self.head.headers.get(CONTENT_LENGTH)?.to_str().ok()?.split(',').next()?.trim().parse().ok()
    }

    pub fn is_grpc(&self) -> bool {
        let rest =
            || self.head.headers.get(CONTENT_TYPE)?.as_bytes().strip_prefix(b"application/grpc");
        self.head.version == Version::HTTP_2 && rest().is_some_and(|rest| !rest.starts_with(b"-"))
    }
}
