//! Ending a connection without losing what is still on its way.
//!
//! A closed socket answers any input with a reset, and a reset discards what was not yet read.

use std::io;
use std::time::{Duration, Instant};

use socket2::SockRef;

/// What the kernel may hold unsent. Left alone it takes megabytes, which would all count as sent,
/// and a slow reader would seem to stand still while it worked through them.
const MAX_UNSENT: u32 = 64 << 10;
/// In bytes a second. A peer is given the time to read at this rate.
const SLOWEST_READER: f64 = 8192.0;
const MAX_READING_TIME: Duration = Duration::from_secs(300);
/// Smaller writes are not worth a look at the clock.
const MIN_COUNTED: usize = 4 << 10;

/// A listener's connections inherit it.
pub fn limit_unsent(socket: SockRef<'_>) {
    let _ = set_unsent_limit(&socket, MAX_UNSENT);
}

#[cfg(target_os = "linux")]
pub(super) fn set_unsent_limit(socket: &socket2::Socket, bytes: u32) -> io::Result<()> {
    socket.set_tcp_notsent_lowat(bytes)
}

#[cfg(not(target_os = "linux"))]
pub(super) fn set_unsent_limit(_: &socket2::Socket, _: u32) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

/// Keeps back a packet that is not full, until the socket closes or for 200 ms.
pub(super) fn cork(_socket: &socket2::Socket) {
    #[cfg(target_os = "linux")]
    let _ = _socket.set_tcp_cork(true);
}

/// The time by which a slow peer will have read what it was sent.
#[derive(Default)]
pub(super) struct ReadBy(Option<Instant>);

impl ReadBy {
    pub(super) fn count(&mut self, bytes: usize) {
        if bytes >= MIN_COUNTED {
            let more = Duration::from_secs_f64(bytes as f64 / SLOWEST_READER);
            self.0 = Some(Instant::now() + (self.left() + more).min(MAX_READING_TIME));
        }
    }

    /// Whether nothing will wait for the peer to read, after so many bytes more.
    pub(super) fn is_short(&self, bytes: usize) -> bool {
        bytes < MIN_COUNTED && self.left().is_zero()
    }

    pub(super) fn left(&self) -> Duration {
        self.0.map_or(Duration::ZERO, |time| time.saturating_duration_since(Instant::now()))
    }
}
