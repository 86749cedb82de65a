//! Where a body goes, to the app or to the client. Writing to a sink never waits; the relay asks
//! for room before each chunk, and for a flush after the last, so neither direction holds up the
//! other and no byte counts as sent while it is still in a queue of ours.

use std::sync::{Arc, Weak};
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use h2::SendStream;
use http::HeaderMap;
use tokio::sync::watch;

use super::stream::BufferedStream;

/// What h2 may queue for one stream.
pub const MAX_QUEUED: usize = 64 << 10;
/// An HTTP/2 body up to this size is not followed through h2's queue, which takes allocations.
const MAX_UNFOLLOWED: usize = 16 << 10;

/// The peer takes no more.
pub struct Closed;

pub enum Sink {
    /// An HTTP/2 stream whose head has not been sent.
    Unopened,
    /// Pingora's session frames the body, and writes it to the stream.
    Http1(BufferedStream),
    Http2(StreamSink),
}

impl Sink {
    pub fn poll_room(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Closed>> {
        match self {
            Self::Unopened => Poll::Ready(Ok(())),
            Self::Http1(stream) => stream.poll_room(cx).map_err(|_| Closed),
            Self::Http2(stream) => stream.poll_room(cx),
        }
    }

    /// Call it once the body has been written to its end.
    pub fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Closed>> {
        match self {
            Self::Unopened => Poll::Ready(Ok(())),
            Self::Http1(stream) => stream.poll_flushed(cx).map_err(|_| Closed),
            Self::Http2(stream) => stream.poll_flush(cx),
        }
    }

    /// Between chunks, this sends what has gathered, and notices a peer that has left.
    pub fn poll_closed(&mut self, cx: &mut Context<'_>) -> Poll<Closed> {
        let closed = match self {
            Self::Unopened => false,
            Self::Http1(stream) => matches!(stream.poll_flushed(cx), Poll::Ready(Err(_))),
            Self::Http2(stream) => stream.stream.poll_reset(cx).is_ready(),
        };
        if closed { Poll::Ready(Closed) } else { Poll::Pending }
    }

    /// Whether the peer has taken anything since this was last asked.
    pub fn has_moved(&mut self) -> bool {
        match self {
            Self::Unopened => false,
            Self::Http1(stream) => stream.has_moved(),
            Self::Http2(stream) => std::mem::take(&mut stream.moved),
        }
    }

    pub fn stream(&self) -> Option<&BufferedStream> {
        if let Self::Http1(stream) = self { Some(stream) } else { None }
    }
}

enum End {
    Plain,
    Trailers(Box<HeaderMap>),
}

pub struct StreamSink {
    stream: SendStream<Bytes>,
    /// What the peer's window has no room for yet.
    held: Bytes,
    /// Held back until the queue is empty: h2 tells nothing of a stream that has ended.
    end: Option<End>,
    written: usize,
    moved: bool,
    /// Each followed piece in h2's queue holds a receiver.
    queued: Option<watch::Sender<()>>,
    emptied: Option<BoxFuture<'static, ()>>,
    /// Counts this stream among those of its connection that wait for the peer's window.
    blocked: (Weak<()>, Option<Arc<()>>),
}

/// h2 drops it once it is written to the stream, or when its stream is reset.
struct Followed {
    piece: Bytes,
    _queued: watch::Receiver<()>,
}

impl AsRef<[u8]> for Followed {
    fn as_ref(&self) -> &[u8] {
        &self.piece
    }
}

impl StreamSink {
    pub fn new(stream: SendStream<Bytes>, blocked: Weak<()>) -> Self {
        Self {
            stream,
            held: Bytes::new(),
            end: None,
            written: 0,
            moved: false,
            queued: None,
            emptied: None,
            blocked: (blocked, None),
        }
    }

    /// There must be room.
    pub fn write(&mut self, data: Bytes, end: bool) {
        self.written = self.written.saturating_add(data.len());
        (self.held, self.end) = (data, end.then_some(End::Plain));
    }

    pub fn write_trailers(&mut self, trailers: HeaderMap) {
        self.end = Some(End::Trailers(trailers.into()));
    }

    /// Ends the stream before its time, with trailers if that is possible. Returns whether it was.
    pub fn cut(mut self, trailers: Option<HeaderMap>) -> bool {
        // Trailers after half a message would be taken for a broken one.
        let told = trailers
            .filter(|_| self.held.is_empty())
            .is_some_and(|trailers| self.stream.send_trailers(trailers).is_ok());
        if !told {
            self.stream.send_reset(h2::Reason::INTERNAL_ERROR);
        }
        told
    }

    fn poll_room(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Closed>> {
        while !self.held.is_empty() {
            self.stream.reserve_capacity(self.held.len().min(MAX_QUEUED));
            let mut room = self.stream.capacity();
            if room == 0 {
                self.blocked.1 = self.blocked.0.upgrade();
                room = ready!(self.stream.poll_capacity(cx)).and_then(Result::ok).ok_or(Closed)?;
            }
            let mut piece = match room < self.held.len() {
                true => self.held.split_to(room),
                false => std::mem::take(&mut self.held),
            };
            let mut end = false;
            if self.written > MAX_UNFOLLOWED {
                let queued = self.queued.get_or_insert_with(|| watch::Sender::new(()));
                piece = Bytes::from_owner(Followed { piece, _queued: queued.subscribe() });
            } else if self.held.is_empty() {
                end = self.end.take_if(|end| matches!(end, End::Plain)).is_some();
            }
            self.stream.send_data(piece, end).map_err(|_| Closed)?;
            self.moved = true;
        }
        self.blocked.1 = None;
        Poll::Ready(Ok(()))
    }

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Closed>> {
        ready!(self.poll_room(cx))?;
        if let Some(queued) = self.queued.take() {
            self.emptied = Some(async move { queued.closed().await }.boxed());
        }
        if let Some(emptied) = &mut self.emptied {
            if self.stream.poll_reset(cx).is_ready() {
                return Poll::Ready(Err(Closed));
            }
            ready!(emptied.poll_unpin(cx));
            self.emptied = None;
        }
        let ended = match self.end.take() {
            None => Ok(()),
            Some(End::Plain) => self.stream.send_data(Bytes::new(), true),
            Some(End::Trailers(trailers)) => self.stream.send_trailers(*trailers),
        };
        Poll::Ready(ended.map_err(|_| Closed))
    }
}
