//! A connection as Pingora's sessions see it, with a handle that stays outside them.
//!
//! Small writes are gathered, so a head and a short body leave in one system call. They go out at
//! the latest when the connection is next read, which is whenever its task is about to wait.

mod closing;

use std::io::{self, IoSlice};
use std::os::fd::{AsFd, BorrowedFd};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::{Buf, BytesMut};
pub use closing::limit_unsent;
use closing::{ReadBy, cork, set_unsent_limit};
use parking_lot::Mutex;
use pingora::protocols::Stream;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::{TcpStream, UnixStream};
use tokio::time::timeout;
use tokio_rustls::TlsStream;

use super::extra_headers::ExtraHeaders;
use super::workarounds::request_line::LineMeter;
use super::workarounds::splice_head;

/// A write this large is worth a system call of its own.
const SMALL: usize = 8 << 10;
/// The most that one write adds to the backlog, where writers wait.
const MAX_WRITE: usize = 64 << 10;

pub trait Socket: AsyncRead + AsyncWrite + Send + Unpin + 'static {
    fn fd(&self) -> BorrowedFd<'_>;
}

impl Socket for TcpStream {
    fn fd(&self) -> BorrowedFd<'_> {
        self.as_fd()
    }
}

impl Socket for UnixStream {
    fn fd(&self) -> BorrowedFd<'_> {
        self.as_fd()
    }
}

impl Socket for TlsStream<TcpStream> {
    fn fd(&self) -> BorrowedFd<'_> {
        self.get_ref().0.as_fd()
    }
}

#[derive(Clone)]
pub struct BufferedStream(Arc<Mutex<State>>);

struct State {
    socket: Box<dyn Socket>,
    /// Read ahead by [`BufferedStream::starts_with`], or left over from a line that grew by escapes.
    unread: BytesMut,
    received: usize,
    line: LineMeter,
    backlog: BytesMut,
    /// Lines for the next head that is written.
    extra: Option<Vec<u8>>,
    unflushed: bool,
    broken: bool,
    /// A write was told of the peer's reset, which the kernel reports only once.
    was_reset: bool,
    moved: bool,
    read_by: ReadBy,
    sending: Sending,
    waits: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Sending {
    Open,
    /// Ends once the backlog has left.
    Ending,
    Ended,
}

impl BufferedStream {
    pub fn new(socket: impl Socket) -> Self {
        let (unread, backlog) = Default::default();
        let socket = Box::new(socket);
        Self(Arc::new(Mutex::new(State {
            socket,
            unread,
            received: 0,
            line: LineMeter::Off,
            backlog,
            extra: None,
            unflushed: false,
            broken: false,
            was_reset: false,
            moved: false,
            read_by: ReadBy::default(),
            sending: Sending::Open,
            waits: true,
        })))
    }

    /// Without waiting, writes and flushes return at once, so that the other direction can move.
    /// The writer then bounds the backlog, by [`Self::poll_room`] before each chunk.
    pub fn set_waiting(&self, waits: bool) {
        self.0.lock().waits = waits;
    }

    pub fn boxed(&self) -> Stream {
        Box::new(self.clone())
    }

    /// The next write must be a whole head.
    pub fn add_to_head(&self, extra: ExtraHeaders) {
        self.0.lock().extra = Some(extra.into_lines());
    }

    pub fn received(&self) -> usize {
        self.0.lock().received
    }

    /// Starts measuring a request's first line, of which `begun` was read already.
    pub fn expect_request(&self, begun: Option<&mut BytesMut>) {
        let begun = begun.map_or(&[][..], |begun| {
            if let Some(escaped) = LineMeter::starting_with(&[]).escape(begun) {
                *begun = escaped;
            }
            begun
        });
        self.0.lock().line = LineMeter::starting_with(begun);
    }

    pub fn request_line_length(&self) -> Option<usize> {
        self.0.lock().line.length()
    }

    pub fn poll_room(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let state = &mut *self.0.lock();
        if state.backlog.len() < SMALL { Poll::Ready(Ok(())) } else { state.poll_drain(cx) }
    }

    /// Ready when the kernel has all that was written.
    pub fn poll_flushed(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.0.lock().poll_flushed(cx)
    }

    pub fn is_flushed(&self) -> bool {
        !self.0.lock().unflushed
    }

    /// Whether the kernel has taken anything since this was last asked.
    pub fn has_moved(&self) -> bool {
        std::mem::take(&mut self.0.lock().moved)
    }

    /// For the last `bytes` before closing. If they are few, they leave in one packet with the close.
    pub fn hold_for_close(&self, bytes: usize) {
        let state = self.0.lock();
        if state.read_by.is_short(state.backlog.len() + bytes) {
            cork(&SockRef::from(&state.socket.fd()));
        }
    }

    /// Closes our direction alone, at the end of the next flush.
    pub fn end_sending(&self) {
        self.0.lock().end_sending();
    }

    /// Waits for a peer that has nothing more to say to close its side. A reset is an error.
    pub fn poll_closed(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0.lock().socket).poll_read(cx, &mut ReadBuf::new(&mut [0]))
    }

    /// Whether the peer has neither closed it nor sent anything, and nothing is left to send.
    pub fn is_quiet(&self) -> bool {
        let is_sound = matches!(*self.0.lock(), State { broken: false, unflushed: false, .. });
        is_sound && self.poll_closed(&mut Context::from_waker(Waker::noop())).is_pending()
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

    /// For how much longer a slow peer may be reading what it was sent.
    pub fn reading_time(&self) -> Duration {
        self.0.lock().read_by.left()
    }

    /// Makes its closing a reset, which no peer takes for the proper end of a body.
    pub fn abort(&self) {
        let _ = SockRef::from(&self.0.lock().socket.fd()).set_linger(Some(Duration::ZERO));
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
        let socket = SockRef::from(&self.0.lock().socket.fd()).try_clone()?;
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

impl State {
    fn end_sending(&mut self) {
        if self.sending == Sending::Open {
            (self.sending, self.unflushed) = (Sending::Ending, true);
        }
    }

    fn poll_flushed(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        match (self.broken, self.unflushed) {
            (true, _) => Poll::Ready(Err(io::ErrorKind::BrokenPipe.into())),
            (false, true) => self.poll_drain(cx),
            (false, false) => Poll::Ready(Ok(())),
        }
    }

    fn note(&mut self, written: io::Result<usize>) -> io::Result<usize> {
        match &written {
            Ok(bytes) => {
                self.moved = true;
                self.read_by.count(*bytes);
            }
            Err(error) => {
                self.broken = true;
                self.was_reset |= error.kind() == io::ErrorKind::ConnectionReset;
            }
        }
        written
    }

    /// Sends the backlog and `bytes` in one call, with no copy. Returns how many of `bytes` left.
    fn poll_write_through(
        &mut self,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let parts = [IoSlice::new(&self.backlog), IoSlice::new(bytes)];
        let written = ready!(Pin::new(&mut self.socket).poll_write_vectored(cx, &parts));
        let sent = self.note(written)?;
        let of_backlog = sent.min(self.backlog.len());
        self.backlog.advance(of_backlog);
        Poll::Ready(Ok(sent - of_backlog))
    }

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
            let written = ready!(Pin::new(&mut self.socket).poll_write(cx, &self.backlog));
            match self.note(written)? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                sent => self.backlog.advance(sent),
            }
        }
        if self.sending == Sending::Ending {
            ready!(Pin::new(&mut self.socket).poll_shutdown(cx))?;
            self.sending = Sending::Ended;
        }
        Pin::new(&mut self.socket).poll_flush(cx)
    }
}

impl AsyncRead for BufferedStream {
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
        if state.was_reset && buffer.filled().len() == before {
            return Poll::Ready(Err(io::ErrorKind::ConnectionReset.into()));
        }
        if let Some(mut escaped) = state.line.escape(&buffer.filled()[before..]) {
            buffer.set_filled(before);
            buffer.put_slice(&escaped.split_to(escaped.len().min(buffer.remaining())));
            escaped.extend_from_slice(&state.unread);
            state.unread = escaped;
        }
        state.line.feed(&buffer.filled()[before..]);
        state.received = state.received.wrapping_add(buffer.filled().len() - before);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for BufferedStream {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let state = &mut *self.0.lock();
        if state.broken {
            return Poll::Ready(Err(io::ErrorKind::BrokenPipe.into()));
        }
        if state.backlog.len() >= SMALL && state.poll_drain(cx)?.is_pending() && state.waits {
            return Poll::Pending;
        }
        state.unflushed = true;
        if let Some(lines) = state.extra.take() {
            splice_head(bytes, &lines, &mut state.backlog)?;
            return Poll::Ready(Ok(bytes.len()));
        }
        if bytes.len() >= SMALL
            && state.backlog.len() < SMALL
            && let Poll::Ready(sent @ 1..) = state.poll_write_through(cx, bytes)?
        {
            return Poll::Ready(Ok(sent));
        }
        let taken = if state.waits { &bytes[..bytes.len().min(MAX_WRITE)] } else { bytes };
        state.backlog.extend_from_slice(taken);
        Poll::Ready(Ok(taken.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let state = &mut *self.0.lock();
        let drained = if state.unflushed { state.poll_drain(cx) } else { Poll::Ready(Ok(())) };
        if drained.is_pending() && !state.waits { Poll::Ready(Ok(())) } else { drained }
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let state = &mut *self.0.lock();
        state.end_sending();
        state.poll_flushed(cx)
    }
}
