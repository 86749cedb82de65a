//! A connection as Pingora's sessions see it, with a handle that stays outside them.
//!
//! Small writes are gathered, so a head and a short body leave in one system call. They go out at
//! the latest when the connection is next read, which is whenever its task is about to wait.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use parking_lot::Mutex;
use pingora::protocols::raw_connect::ProxyDigest;
use pingora::protocols::{
    GetProxyDigest, GetSocketDigest, GetTimingDigest, Peek, Shutdown, SocketDigest, Ssl, Stream,
    TimingDigest, UniqueID, UniqueIDType,
};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::TlsStream;

use super::request_line::LineMeter;

/// A write this large is worth a system call of its own.
const SMALL: usize = 8 << 10;
/// Writers wait past this. It is more than one body chunk on top of [`SMALL`].
const MOST_BACKLOG: usize = 256 << 10;

pub trait Socket: AsyncRead + AsyncWrite + Send + Unpin + 'static {
    fn tcp(&self) -> &TcpStream;
}

impl Socket for TcpStream {
    fn tcp(&self) -> &TcpStream {
        self
    }
}

impl Socket for TlsStream<TcpStream> {
    fn tcp(&self) -> &TcpStream {
        self.get_ref().0
    }
}

#[derive(Clone)]
pub struct Wire(Arc<Mutex<State>>);

struct State {
    socket: Box<dyn Socket>,
    /// Read ahead by [`Wire::starts_with`].
    unread: BytesMut,
    received: usize,
    line: LineMeter,
    backlog: BytesMut,
    /// Lines for the next head that is written.
    additions: Option<Vec<u8>>,
    unflushed: bool,
    broken: bool,
    flush_waits: bool,
}

impl Wire {
    pub fn new(socket: impl Socket) -> Self {
        let (unread, backlog) = Default::default();
        let socket = Box::new(socket);
        Self(Arc::new(Mutex::new(State {
            socket,
            unread,
            received: 0,
            line: LineMeter::Off,
            backlog,
            additions: None,
            unflushed: false,
            broken: false,
            flush_waits: true,
        })))
    }

    /// Makes a flush return at once. With [`Self::room`] awaited before each chunk, no write waits,
    /// so an app that answers while it still reads cannot deadlock with us.
    pub fn without_waiting(self) -> Self {
        self.0.lock().flush_waits = false;
        self
    }

    pub fn stream(&self) -> Stream {
        Box::new(self.clone())
    }

    /// The wire under one of Pingora's streams.
    pub fn of(stream: &Stream) -> Option<&Self> {
        (**stream).as_any().downcast_ref()
    }

    /// The next write must be a whole head, which is how Pingora writes one.
    pub fn add_to_head(&self, additions: super::additions::Additions) {
        self.0.lock().additions = Some(additions.into_lines());
    }

    pub fn received(&self) -> usize {
        self.0.lock().received
    }

    /// Starts measuring a request's first line, of which `begun` was read already.
    pub fn expect_request(&self, begun: &[u8]) {
        self.0.lock().line = LineMeter::starting_with(begun);
    }

    pub fn request_line_length(&self) -> Option<usize> {
        self.0.lock().line.length()
    }

    /// A failure shows at the next write.
    pub fn send_gathered(&self, cx: &mut Context<'_>) {
        let state = &mut *self.0.lock();
        if state.unflushed {
            let _ = state.poll_drain(cx);
        }
    }

    /// Makes its closing a reset, which no peer takes for the proper end of a body.
    pub fn abort(&self) {
        let _ = socket2::SockRef::from(self.0.lock().socket.tcp()).set_linger(Some(Duration::ZERO));
    }

    pub fn has_room(&self) -> bool {
        self.0.lock().backlog.len() < SMALL
    }

    pub async fn room(&self) {
        poll_fn(|cx| match self.has_room() {
            true => Poll::Ready(()),
            false => self.0.lock().poll_drain(cx).map(drop),
        })
        .await;
    }

    /// Whether the peer has neither closed it nor sent anything, and nothing is left to send.
    pub fn is_quiet(&self) -> bool {
        let state = &mut *self.0.lock();
        let (mut cx, mut byte) = (Context::from_waker(Waker::noop()), [0]);
        !state.broken
            && !state.unflushed
            && Pin::new(&mut state.socket)
                .poll_read(&mut cx, &mut ReadBuf::new(&mut byte))
                .is_pending()
    }

    /// Looks at the first bytes, and leaves them to be read again.
    pub async fn starts_with(&mut self, preface: &[u8]) -> io::Result<bool> {
        let mut seen = BytesMut::new();
        while seen.len() < preface.len()
            && preface.starts_with(&seen)
            && self.read_buf(&mut seen).await? > 0
        {}
        let matches = seen.starts_with(preface);
        self.0.lock().unread = seen;
        Ok(matches)
    }

    /// Closes without a reset: unread input would make the kernel discard our last answer.
    pub async fn linger(mut self) {
        let _ = AsyncWriteExt::shutdown(&mut self).await;
        let _ = tokio::io::copy(&mut self.take(4 << 20), &mut tokio::io::sink()).await;
    }
}

impl State {
    fn poll_drain(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let drained = ready!(self.poll_send(cx));
        (self.unflushed, self.broken) = (false, self.broken || drained.is_err());
        // An idle connection keeps no large buffer.
        if self.broken || self.backlog.try_reclaim(2 * SMALL) {
            self.backlog = BytesMut::new();
        }
        Poll::Ready(drained)
    }

    fn poll_send(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.backlog.is_empty() {
            match ready!(Pin::new(&mut self.socket).poll_write(cx, &self.backlog))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                sent => self.backlog.advance(sent),
            }
        }
        Pin::new(&mut self.socket).poll_flush(cx)
    }
}

impl AsyncRead for Wire {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let state = &mut *self.0.lock();
        if state.unflushed {
            // A peer that stopped reading may still have an answer for us.
            let _ = state.poll_drain(cx);
        }
        let before = buffer.filled().len();
        match state.unread.len().min(buffer.remaining()) {
            0 => ready!(Pin::new(&mut state.socket).poll_read(cx, buffer))?,
            count => buffer.put_slice(&state.unread.split_to(count)),
        }
        state.line.feed(&buffer.filled()[before..]);
        state.received = state.received.wrapping_add(buffer.filled().len() - before);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Wire {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let state = &mut *self.0.lock();
        if state.broken {
            return Poll::Ready(Err(io::ErrorKind::BrokenPipe.into()));
        }
        if state.backlog.len() >= SMALL
            && state.poll_drain(cx)?.is_pending()
            && state.backlog.len() >= MOST_BACKLOG
        {
            return Poll::Pending;
        }
        state.unflushed = true;
        if let Some(lines) = state.additions.take() {
            let head = bytes.strip_suffix(b"\r\n\r\n").ok_or(io::ErrorKind::InvalidInput)?;
            [head, b"\r\n", &lines, b"\r\n"]
                .iter()
                .for_each(|part| state.backlog.extend_from_slice(part));
            return Poll::Ready(Ok(bytes.len()));
        }
        if bytes.len() >= SMALL
            && state.backlog.is_empty()
            && let Poll::Ready(sent) = Pin::new(&mut state.socket).poll_write(cx, bytes)
        {
            return Poll::Ready(sent);
        }
        let taken = &bytes[..bytes.len().min(MOST_BACKLOG)];
        state.backlog.extend_from_slice(taken);
        Poll::Ready(Ok(taken.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let state = &mut *self.0.lock();
        let drained = if state.unflushed { state.poll_drain(cx) } else { Poll::Ready(Ok(())) };
        if drained.is_pending() && !state.flush_waits { Poll::Ready(Ok(())) } else { drained }
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.as_mut().poll_flush(cx))?;
        Pin::new(&mut self.0.lock().socket).poll_shutdown(cx)
    }
}

// What Pingora asks of a stream besides reading and writing. We track peers and TLS ourselves.

#[async_trait::async_trait]
impl Shutdown for Wire {
    async fn shutdown(&mut self) {
        let _ = AsyncWriteExt::shutdown(self).await;
    }
}

impl UniqueID for Wire {
    fn id(&self) -> UniqueIDType {
        0
    }
}

impl GetTimingDigest for Wire {
    fn get_timing_digest(&self) -> Vec<Option<TimingDigest>> {
        Vec::new()
    }
}

impl GetProxyDigest for Wire {
    fn get_proxy_digest(&self) -> Option<Arc<ProxyDigest>> {
        None
    }
}

impl GetSocketDigest for Wire {
    fn get_socket_digest(&self) -> Option<Arc<SocketDigest>> {
        None
    }
}

impl Ssl for Wire {}
impl Peek for Wire {}

impl std::fmt::Debug for Wire {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Wire")
    }
}
