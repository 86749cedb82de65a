//! Reaching the app: its addresses, its connections, and one request on either protocol.

mod app;
mod link;
mod server;

pub use app::App;
use h2::Reason;
pub use link::{Inlet, Link, Part, Protocol};

/// Says what went wrong in words of our own: Pingora's messages can quote what was sent.
#[derive(Debug, thiserror::Error)]
pub enum AppError {
    #[error("its name does not resolve")]
    NoAddress,
    #[error("cannot connect: {0}")]
    Connect(std::io::Error),
    #[error("connecting took too long")]
    ConnectTimeout,
    #[error("{0}")]
    Broke(&'static str),
    #[error("{0}")]
    Http2(#[from] h2::Error),
}

impl AppError {
    /// Whether the app says that it never began the request (RFC 9113, 8.7).
    pub fn was_not_begun(&self) -> bool {
        let Self::Http2(error) = self else { return false };
        // h2 gives a GOAWAY, whatever its code, only to the streams past the last one it names.
        error.is_remote() && (error.is_go_away() || error.reason() == Some(Reason::REFUSED_STREAM))
    }
}

impl From<Box<pingora::Error>> for AppError {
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
