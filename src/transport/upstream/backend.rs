//! One address of an upstream, with each worker's idle connections to it.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::FutureExt;
use h2::client::SendRequest;
use parking_lot::Mutex;
use rustls::ClientConfig;
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::{TlsConnector, TlsStream};

use super::stream::{Http2Slot, Protocol, UpstreamStream};
use crate::config::{Address, Upstream};
use crate::transport::error::UpstreamError;
use crate::transport::http2::stream_window;
use crate::transport::sink::MAX_QUEUED;
use crate::transport::stream::{BufferedStream, limit_unsent};

const DEAD_FOR: Duration = Duration::from_secs(5);

const MAX_IDLE_TIME: Duration = Duration::from_secs(50);

pub struct Dialer {
    /// For HTTP/1.1, and for HTTP/2.
    tls: Option<[TlsConnector; 2]>,
}

impl Dialer {
    pub fn new(upstream: &Upstream) -> Self {
        let offering = |base: &ClientConfig, protocol: &str| {
            let mut config = base.clone();
            config.alpn_protocols = vec![protocol.into()];
            TlsConnector::from(Arc::new(config))
        };
        let tls =
            upstream.tls.as_deref().map(|base| [offering(base, "http/1.1"), offering(base, "h2")]);
        Self { tls }
    }
}

pub struct Backend {
    pub address: Address,
    /// Unused if the address is a Unix socket.
    pub socket: SocketAddr,
    dialer: Arc<Dialer>,
    born: Instant,
    /// Milliseconds after `born`.
    dead_until: AtomicU64,
    idle: Box<[Mutex<Idle>]>,
}

/// Aligned to a cache line, so that two workers' lists do not share one.
#[derive(Default)]
#[repr(align(64))]
struct Idle {
    /// The most recently used comes last.
    http1: Vec<(Instant, BufferedStream)>,
    http2: Vec<Multiplexed>,
}

/// An HTTP/2 connection, which requests share.
struct Multiplexed {
    sender: SendRequest<Bytes>,
    /// Each request on it holds a clone.
    streams: Arc<()>,
    /// So does each upload that waits for the app's window.
    blocked: Arc<()>,
    last_taken: Instant,
}

impl Multiplexed {
    fn slot(&self) -> Http2Slot {
        Http2Slot {
            sender: self.sender.clone(),
            _stream: Arc::clone(&self.streams),
            blocked: Arc::downgrade(&self.blocked),
        }
    }

    fn is_open(&self) -> bool {
        !matches!(self.sender.clone().ready().now_or_never(), Some(Err(_)))
    }

    fn streams(&self) -> usize {
        Arc::strong_count(&self.streams) - 1
    }

    /// h2 queues a request beyond the app's limit, and sends it later even if it was cancelled
    /// meanwhile. So a revocation could not stop it, and it needs another connection.
    /// So it does behind a blocked upload, which may have used up the connection's window.
    fn has_room(&self) -> bool {
        self.streams() < self.sender.current_max_send_streams()
            && Arc::strong_count(&self.blocked) == 1
    }
}

impl Backend {
    pub fn new(address: Address, socket: SocketAddr, dialer: Arc<Dialer>, workers: usize) -> Self {
        let idle = (0..workers).map(|_| Mutex::default()).collect();
        Self { address, socket, dialer, born: Instant::now(), dead_until: AtomicU64::new(0), idle }
    }

    pub fn is_dead(&self, now: Instant) -> bool {
        let until = self.dead_until.load(Relaxed);
        until > 0 && now < self.born + Duration::from_millis(until)
    }

    pub fn idle_stream(
        &self,
        worker: usize,
        protocol: Protocol,
        max_idle: Duration,
        now: Instant,
    ) -> Option<UpstreamStream> {
        let mut idle = self.idle[worker].lock();
        if protocol == Protocol::Http2 {
            // Not every app says goodbye before it closes an idle connection.
            let fresh = |shared: &Multiplexed| match shared.streams() {
                0 => now.duration_since(shared.last_taken) < max_idle,
                _ => !max_idle.is_zero(),
            };
            let mut usable = idle.http2.iter_mut().filter(|shared| fresh(shared));
            let shared = usable.find(|shared| shared.has_room() && shared.is_open())?;
            shared.last_taken = now;
            return Some(UpstreamStream::http2(shared.slot(), true));
        }
        let fresh =
            |(since, _): &mut (Instant, BufferedStream)| now.duration_since(*since) < max_idle;
        let (_, stream) = std::iter::from_fn(|| idle.http1.pop_if(fresh))
            .find(|(_, stream)| stream.is_quiet())?;
        Some(UpstreamStream::http1(stream, true))
    }

    pub fn keep(&self, worker: usize, stream: BufferedStream, since: Instant, most: usize) {
        let mut idle = self.idle[worker].lock();
        if idle.http1.len() >= most.max(1) {
            idle.http1.remove(0);
        }
        idle.http1.push((since, stream));
    }

    /// Drops connections that the app has closed, or that have been idle for long.
    pub fn sweep(&self) {
        for idle in &self.idle {
            let mut idle = idle.lock();
            idle.http1
                .retain(|(since, stream)| since.elapsed() < MAX_IDLE_TIME && stream.is_quiet());
            // One unused connection is enough, however many a burst has opened.
            let mut has_spare = false;
            idle.http2.sort_by_key(|shared| std::cmp::Reverse(shared.last_taken));
            idle.http2.retain(|shared| {
                let is_spare = shared.streams() == 0;
                shared.is_open()
                    && !(is_spare && shared.last_taken.elapsed() >= MAX_IDLE_TIME)
                    && !(is_spare && std::mem::replace(&mut has_spare, true))
            });
        }
    }

    pub async fn connect(
        &self,
        worker: usize,
        protocol: Protocol,
        timeout: Duration,
    ) -> Result<UpstreamStream, UpstreamError> {
        let opened = tokio::time::timeout(timeout, self.open(worker, protocol)).await;
        let opened = opened.unwrap_or(Err(UpstreamError::ConnectTimeout));
        let dead_until =
            if opened.is_ok() { 0 } else { (self.born.elapsed() + DEAD_FOR).as_millis() as u64 };
        self.dead_until.store(dead_until, Relaxed);
        opened
    }

    async fn open(
        &self,
        worker: usize,
        protocol: Protocol,
    ) -> Result<UpstreamStream, UpstreamError> {
        let stream = self.dial(protocol).await.map_err(UpstreamError::Connect)?;
        if protocol == Protocol::Http1 {
            stream.set_waiting(false);
            return Ok(UpstreamStream::http1(stream, false));
        }
        // The connection's window is many streams' worth, so one slow client stalls no other.
        let mut options = h2::client::Builder::new();
        options
            .enable_push(false)
            // Until the app has said how many it takes.
            .initial_max_send_streams(1)
            .max_send_buffer_size(MAX_QUEUED)
            .initial_window_size(stream_window())
            .initial_connection_window_size(1 << 30);
        let (sender, connection) = options.handshake(stream).await?;
        tokio::spawn(connection);
        let shared = Multiplexed {
            sender: sender.ready().await?,
            streams: Arc::default(),
            blocked: Arc::default(),
            last_taken: Instant::now(),
        };
        let slot = shared.slot();
        self.idle[worker].lock().http2.push(shared);
        Ok(UpstreamStream::http2(slot, false))
    }

    async fn dial(&self, protocol: Protocol) -> io::Result<BufferedStream> {
        if let Some(file) = &self.address.socket_file {
            return Ok(BufferedStream::new(connect_unix(file).await?));
        }
        let socket = TcpStream::connect(self.socket).await?;
        socket.set_nodelay(true)?;
        limit_unsent((&socket).into());
        // Finds a server that vanished without a word, which HTTP/2 would otherwise keep using.
        let probes = socket2::TcpKeepalive::new()
            .with_time(Duration::from_secs(30))
            .with_interval(Duration::from_secs(5));
        socket2::SockRef::from(&socket).set_tcp_keepalive(&probes)?;
        let Some(tls) = self.dialer.tls.as_ref().filter(|_| self.address.tls) else {
            return Ok(BufferedStream::new(socket));
        };
        let name = self.address.host.clone().try_into().map_err(io::Error::other)?;
        let socket = tls[usize::from(protocol == Protocol::Http2)].connect(name, socket).await?;
        Ok(BufferedStream::new(TlsStream::from(socket)))
    }
}

/// Where TCP would wait for room in the listener's queue, a Unix socket fails at once.
async fn connect_unix(file: &std::path::Path) -> io::Result<UnixStream> {
    loop {
        match UnixStream::connect(file).await {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                tokio::time::sleep(Duration::from_millis(5)).await
            }
            connected => return connected,
        }
    }
}
