//! Ending a connection without losing what is still on its way.
//!
//! A closed socket answers any input with a reset, and a reset discards what was not yet read.

use std::io;
use std::time::{Duration, Instant};

use socket2::SockRef;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::BufferedStream;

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
fn set_unsent_limit(socket: &socket2::Socket, bytes: u32) -> io::Result<()> {
    socket.set_tcp_notsent_lowat(bytes)
}

#[cfg(not(target_os = "linux"))]
fn set_unsent_limit(_: &socket2::Socket, _: u32) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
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

    fn left(&self) -> Duration {
        self.0.map_or(Duration::ZERO, |time| time.saturating_duration_since(Instant::now()))
    }
}

impl BufferedStream {
    /// For how much longer a slow peer may be reading what it was sent.
    pub fn reading_time(&self) -> Duration {
        self.0.lock().read_by.left()
    }

    /// Makes its closing a reset, which no peer takes for the proper end of a body.
    pub fn abort(&self) {
        let _ = SockRef::from(self.0.lock().socket.tcp()).set_linger(Some(Duration::ZERO));
    }

    /// Waits until the kernel has sent everything, since its queue may not outlive the process.
    /// Nothing can be written afterwards.
    pub async fn sent_out(&self) {
        let limit = self.reading_time();
        if !limit.is_zero()
            && let Ok(probe) = self.writable_when_empty()
        {
            let _ = Box::pin(timeout(limit, probe.writable())).await;
        }
    }

    /// A second handle, because Tokio remembers that the first was writable.
    fn writable_when_empty(&self) -> io::Result<TcpStream> {
        let socket = SockRef::from(self.0.lock().socket.tcp()).try_clone()?;
        set_unsent_limit(&socket, 1)?;
        TcpStream::from_std(socket.into())
    }

    /// Ends our side, then drops what the peer sends until it closes too, is silent for `silence`
    /// or has had `limit` in all.
    pub async fn linger(mut self, silence: Duration, limit: Duration) {
        let discard = async {
            let _ = self.shutdown().await;
            let mut buffer = vec![0; 16 << 10];
            while let Ok(Ok(1..)) = timeout(silence, self.read(&mut buffer)).await {}
        };
        let _ = timeout(limit, discard).await;
    }
}
