//! What can go wrong with a client or an upstream. The messages are our own, because Pingora's can
//! quote what was sent, secrets and all.

use h2::Reason;
use http::StatusCode;

use crate::room::Full;

/// The message is what the client is told.
#[derive(Debug, Clone, Copy, thiserror::Error)]
pub enum InvalidRequest {
    #[error(
        "The request is not well-formed HTTP/1.1, or its target holds a character that must be percent-encoded"
    )]
    Malformed,
    #[error("The target must start with /, and hold no space, # or control character")]
    MalformedTarget,
    #[error("The target is longer than the limit of 16 KiB")]
    TargetTooLong,
    #[error("The request's head is over the limit of 64 KiB or 256 headers")]
    HeadTooLarge,
    #[error("The request's head took too long to arrive")]
    HeadTooSlow,
    #[error("The Connection header is over the limit of 64 names")]
    TooManyConnectionOptions,
    #[error("The only transfer coding accepted is chunked")]
    TransferCoding,
    #[error("The request's chunked body is malformed")]
    MalformedBody,
    #[error("The body is larger than the limit of {}", crate::input::Size(*limit))]
    BodyTooLarge { limit: usize },
    #[error("The request's body took too long to arrive")]
    BodyTooSlow,
    #[error("The gateway has no room for this request; try again shortly")]
    Overloaded,
}

impl InvalidRequest {
    pub fn status(self) -> StatusCode {
        match self {
            Self::TargetTooLong => StatusCode::URI_TOO_LONG,
            Self::HeadTooLarge => StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
            Self::HeadTooSlow | Self::BodyTooSlow => StatusCode::REQUEST_TIMEOUT,
            Self::BodyTooLarge { .. } => StatusCode::PAYLOAD_TOO_LARGE,
            Self::Overloaded => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::BAD_REQUEST,
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum ClientError {
    #[error("the client has left")]
    Gone,
    #[error(transparent)]
    Invalid(#[from] InvalidRequest),
}

#[derive(Debug, thiserror::Error)]
pub enum RelayError {
    #[error(transparent)]
    Client(#[from] ClientError),
    #[error(transparent)]
    Upstream(#[from] UpstreamError),
}

impl From<Full> for ClientError {
    fn from(_: Full) -> Self {
        InvalidRequest::Overloaded.into()
    }
}

impl From<Full> for RelayError {
    fn from(full: Full) -> Self {
        Self::Client(full.into())
    }
}

impl RelayError {
    pub(super) const CLIENT_GONE: Self = Self::Client(ClientError::Gone);
}

#[derive(Debug, thiserror::Error)]
pub enum UpstreamError {
    #[error("its name does not resolve")]
    NoAddress,
    #[error("cannot connect: {0}")]
    Connect(std::io::Error),
    #[error("connecting took too long")]
    ConnectTimeout,
    #[error("nothing moved within its timeout")]
    IdleTimeout,
    #[error("{0}")]
    Broke(&'static str),
    #[error("{0}")]
    Http2(#[from] h2::Error),
}

impl UpstreamError {
    /// Whether the app says that it never began the request (RFC 9113, 8.7).
    pub fn was_not_begun(&self) -> bool {
        let Self::Http2(error) = self else { return false };
        // h2 gives a GOAWAY, whatever its code, only to the streams past the last one it names.
        error.is_remote() && (error.is_go_away() || error.reason() == Some(Reason::REFUSED_STREAM))
    }
}

impl From<Box<pingora::Error>> for UpstreamError {
    fn from(error: Box<pingora::Error>) -> Self {
        use pingora::ErrorType::{ConnectionClosed, ReadError, WriteError};
        Self::Broke(match error.etype() {
            ConnectionClosed | ReadError | WriteError => {
                "it closed the connection before its answer was complete"
            }
            _ => "its answer is not well-formed HTTP",
        })
    }
}
