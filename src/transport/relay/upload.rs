//! The relay's direction from the client to the app.

use std::future::{pending, poll_fn};
use std::pin::pin;
use std::task::Poll;

use bytes::Bytes;
use futures_util::FutureExt;
use pingora::protocols::http::ServerSession;

use super::buffers::Buffers;
use super::idle_timer::{Awaiting, IdleTimer};
use super::plan::Plan;
use crate::room::Full;
use crate::transport::downstream::Downstream;
use crate::transport::error::RelayError;
use crate::transport::sink::{Closed, Sink};
use crate::transport::upstream::{Protocol, UpstreamStream};
use crate::transport::workarounds::body_error;

/// A body up to this size is kept, in case an HTTP/2 app turns the request away unread.
const MAX_KEPT: usize = 64 << 10;
/// A body that was read whole is sent in such pieces, or what the app is slow to take would be copied.
const PIECE: usize = 64 << 10;

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Going,
    /// The last chunk is written, but the app has not taken it.
    Ending,
    Done,
    /// The app stopped reading. It may still have answered.
    Refused,
}

/// How much of its body the client has sent.
#[derive(Clone, Copy, PartialEq)]
enum Received {
    Nothing,
    Part,
    All,
}

/// Whether this direction is the one that must notice a client that leaves.
#[derive(Clone, Copy, PartialEq)]
pub enum Outlook {
    Watch,
    Ignore,
}

pub enum Event {
    Chunk(pingora::Result<Option<Bytes>>),
    /// The app has room for the next piece of what was read already.
    Room,
    Taken,
    Refused,
    ClientGone,
}

pub struct Upload<'a> {
    stage: Stage,
    received: Received,
    /// All that was received, for as long as it can be sent again.
    kept: Option<Vec<u8>>,
    unsent: Bytes,
    buffers: Buffers<'a>,
}

impl<'a> Upload<'a> {
    pub fn new(plan: &Plan<'a>) -> Result<Self, Full> {
        let (has_body, mut buffers) = (plan.request.has_body, Buffers::new(plan));
        if has_body && plan.body.is_none() {
            buffers.count_body(plan.request.content_length().unwrap_or(0))?;
        }
        Ok(Self {
            stage: Stage::Done,
            received: if has_body { Received::Nothing } else { Received::All },
            kept: (plan.protocol == Protocol::Http2 || !has_body).then(Vec::new),
            unsent: Bytes::new(),
            buffers,
        })
    }

    pub fn can_start_over(&self) -> bool {
        self.kept.is_some()
    }

    pub fn is_done(&self) -> bool {
        self.stage == Stage::Done
    }

    pub fn is_over(&self) -> bool {
        matches!(self.stage, Stage::Done | Stage::Refused)
    }

    /// After a 101, the client may send again.
    pub fn reopen(&mut self) {
        (self.stage, self.received, self.kept) = (Stage::Going, Received::Part, None);
    }

    /// Sends what has been received already, or asks for the body.
    pub async fn begin(
        &mut self,
        plan: &Plan<'_>,
        client: &mut Downstream<'_>,
        upstream: &mut UpstreamStream,
    ) -> Result<(), RelayError> {
        match plan.body.clone() {
            _ if !plan.request.has_body => {}
            Some(body) => {
                self.received = Received::All;
                self.send(upstream, body).await;
            }
            None if let Some(start) = client.read_ahead.take() => {
                let is_all = client.session.is_body_done();
                (self.received, self.kept) =
                    (if is_all { Received::All } else { Received::Part }, None);
                self.send(upstream, start).await;
            }
            None if self.received == Received::Nothing => {
                (self.stage, self.received) = (Stage::Going, Received::Part);
                client.send_continue().await?;
            }
            None => self.send(upstream, self.kept.clone().unwrap_or_default().into()).await,
        }
        Ok(())
    }

    /// Can be cancelled.
    pub async fn next(
        &self,
        session: &mut ServerSession,
        sink: &mut Sink,
        idle_timer: &IdleTimer,
        outlook: Outlook,
    ) -> Event {
        match self.stage {
            Stage::Going | Stage::Ending => {}
            // A client that sends everything before it reads would never come to the answer.
            Stage::Refused if self.received != Received::All => {
                return Event::Chunk(session.read_request_body().await);
            }
            _ if outlook == Outlook::Ignore => return pending().await,
            // With no body left to read, this only reports that the client has left.
            _ => return session.read_body_or_idle(true).map(|_| Event::ClientGone).await,
        }
        let interruption = poll_fn(|cx| {
            let ending = self.stage == Stage::Ending;
            match if ending { sink.poll_flush(cx) } else { sink.poll_room(cx) } {
                Poll::Ready(Ok(())) if !self.unsent.is_empty() => {
                    return Poll::Ready(Some(Event::Room));
                }
                Poll::Ready(Ok(())) => return Poll::Ready(ending.then_some(Event::Taken)),
                Poll::Ready(Err(Closed)) => return Poll::Ready(Some(Event::Refused)),
                Poll::Pending if sink.has_moved() => idle_timer.moved(),
                Poll::Pending => {}
            }
            // A cancelled stream must give its share of the connection's window back.
            match session {
                ServerSession::H2(stream) if outlook == Outlook::Watch => {
                    stream.idle().poll_unpin(cx).map(|_| Some(Event::ClientGone))
                }
                _ => Poll::Pending,
            }
        });
        if let Some(event) = interruption.await {
            return event;
        }
        idle_timer.wait_for(Awaiting::Sender);
        let mut chunk = pin!(session.read_request_body());
        poll_fn(|cx| match chunk.poll_unpin(cx) {
            Poll::Pending => sink.poll_closed(cx).map(|Closed| Event::Refused),
            chunk => chunk.map(Event::Chunk),
        })
        .await
    }

    pub async fn handle(
        &mut self,
        event: Event,
        session: &mut ServerSession,
        upstream: &mut UpstreamStream,
    ) -> Result<(), RelayError> {
        match event {
            Event::Room => {
                let rest = std::mem::take(&mut self.unsent);
                self.send(upstream, rest).await;
            }
            Event::Taken => self.stage = Stage::Done,
            Event::Refused => self.stage = Stage::Refused,
            Event::ClientGone => return Err(RelayError::CLIENT_GONE),
            Event::Chunk(chunk) => {
                let chunk = chunk.map_err(|error| body_error(session, &error))?;
                let end = chunk.is_none() || session.is_body_done();
                self.received = if end { Received::All } else { Received::Part };
                let chunk = chunk.unwrap_or_default();
                self.buffers.count_chunk(chunk.len(), end)?;
                self.kept.take_if(|kept| kept.len() + chunk.len() > MAX_KEPT);
                if let Some(kept) = &mut self.kept {
                    kept.extend_from_slice(&chunk);
                }
                if self.stage == Stage::Going {
                    self.send(upstream, chunk).await;
                }
            }
        }
        Ok(())
    }

    async fn send(&mut self, upstream: &mut UpstreamStream, mut chunk: Bytes) {
        self.unsent = if chunk.len() > PIECE { chunk.split_off(PIECE) } else { Bytes::new() };
        let end = self.received == Received::All && self.unsent.is_empty();
        self.stage = match upstream.send(chunk, end).await {
            Ok(()) if end => Stage::Ending,
            Ok(()) => Stage::Going,
            Err(_) => Stage::Refused,
        };
    }
}
