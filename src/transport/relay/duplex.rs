//! The loop that moves both directions of one request.

use std::pin::pin;

use futures_util::future::{Either, select};

use super::download::{Download, Event as Down, Next};
use super::idle_timer::Awaiting;
use super::plan::Plan;
use super::upload::{Event as Up, Upload};
use crate::config::Address;
use crate::room::Full;
use crate::transport::batching::after_other_requests;
use crate::transport::downstream::Downstream;
use crate::transport::error::{ClientError, RelayError, UpstreamError};
use crate::transport::stream::BufferedStream;
use crate::transport::upstream::{ResponsePart, UpstreamStream};
use crate::transport::workarounds;

/// Reading from the app sends it what has gathered. So the client comes first for the chunk that was
/// read along with the head, and for the next, and a short POST leaves in one packet.
const FIRST_CHUNKS: u8 = 2;

/// Whether the connection to the app can carry another request.
#[derive(PartialEq)]
pub enum Reuse {
    Possible,
    Impossible,
}

pub struct Relay<'a, 'c> {
    plan: &'a Plan<'a>,
    client: &'a mut Downstream<'c>,
    upload: Upload<'a>,
    download: Download<'a>,
}

/// An interruption drops the relay. Whoever ends the answer takes over from here.
impl Drop for Relay<'_, '_> {
    fn drop(&mut self) {
        self.client.unfinished = self.download.release();
    }
}

impl<'a, 'c> Relay<'a, 'c> {
    pub fn new(plan: &'a Plan<'a>, client: &'a mut Downstream<'c>) -> Result<Self, Full> {
        let upload = Upload::new(plan)?;
        Ok(Self { plan, upload, download: Download::new(plan, client.session), client })
    }

    /// Whether [`Self::run`] can be called again, with another connection.
    pub fn can_start_over(&self) -> bool {
        !self.download.has_begun() && self.upload.can_start_over()
    }

    pub async fn run(
        &mut self,
        upstream: &mut UpstreamStream,
        to: &Address,
    ) -> Result<Reuse, RelayError> {
        let plan = self.plan;
        let unwritable = |_| UpstreamError::Broke("the request cannot be written");
        let (mut head, extra) = plan.hooks.request_head(to).map_err(unwritable)?;
        plan.frame(&mut head).map_err(unwritable)?;
        after_other_requests().await;
        upstream.send_head(head, extra, to, !plan.request.has_body).await?;
        self.upload.begin(plan, self.client, upstream).await?;
        let mut client_turns = FIRST_CHUNKS;
        loop {
            let event = self.next_event(upstream, client_turns > 0 && !self.upload.is_over()).await;
            // While both sides talk they take turns, so that a flood from one starves no other.
            client_turns = match event {
                Either::Left(_) => client_turns.saturating_sub(1),
                Either::Right(_) => 1,
            };
            let handled = match event {
                Either::Left(event) => {
                    self.upload.handle(event, self.client.session, upstream).await
                }
                Either::Right(Next::Event(event)) => self.pass_down(event, upstream).await,
                Either::Right(Next::Lent(piece)) => {
                    match self.download.pass_lent(piece, self.client).await {
                        // Now, since a half-close is no leaving once the whole answer is on its way.
                        Ok(()) if !upstream.sides().1.can_lend() => {
                            self.pass_down(Down::Part(Ok(ResponsePart::END)), upstream).await
                        }
                        passed => passed,
                    }
                }
            };
            if let Err(error) = handled {
                return self.break_off(error, upstream);
            }
            if self.download.is_done() && self.upload.is_over() {
                if !self.upload.is_done() {
                    self.client.session.set_keepalive(None);
                }
                let reusable = self.upload.is_done() && self.download.leaves_app_open();
                return Ok(if reusable { Reuse::Possible } else { Reuse::Impossible });
            }
            plan.idle_timer.moved();
        }
    }

    async fn next_event<'u>(
        &mut self,
        upstream: &'u mut UpstreamStream,
        client_first: bool,
    ) -> Either<Up, Next<'u>> {
        let (sink, reader) = upstream.sides();
        let (idle_timer, outlook) = (&self.plan.idle_timer, self.download.outlook());
        idle_timer.wait_for(Awaiting::App);
        let up = pin!(self.upload.next(self.client.session, sink, idle_timer, outlook));
        let down = pin!(self.download.next(reader));
        match client_first {
            true => match select(up, down).await {
                Either::Left((event, _)) => Either::Left(event),
                Either::Right((event, _)) => Either::Right(event),
            },
            false => match select(down, up).await {
                Either::Left((event, _)) => Either::Right(event),
                Either::Right((event, _)) => Either::Left(event),
            },
        }
    }

    async fn pass_down(
        &mut self,
        event: Down,
        upstream: &mut UpstreamStream,
    ) -> Result<(), RelayError> {
        match event {
            Down::Part(Ok(ResponsePart::Head(_))) if upstream.sides().1.head()?.status == 101 => {
                if !self.plan.websocket || !upstream.upgrade() {
                    return Err(UpstreamError::Broke("it switched protocols unasked").into());
                }
                self.upload.reopen();
                self.download.pass(ResponsePart::Head(false), upstream.sides().1, self.client).await
            }
            Down::Part(part) => {
                self.download.pass(part?, upstream.sides().1, self.client).await?;
                self.download.finish_at_once(self.upload.is_over())
            }
            Down::Delivered => {
                self.download.delivered(self.upload.is_over());
                Ok(())
            }
            Down::AppClosed { cleanly } => {
                // An app may close its sending side and read on, but not after a refusal.
                if !cleanly || self.download.is_refusal() {
                    self.upload.handle(Up::Refused, self.client.session, upstream).await?;
                }
                self.download.pass_on_close(self.client.session);
                Ok(())
            }
            Down::ClientGone => Err(RelayError::CLIENT_GONE),
        }
    }

    fn break_off(
        &mut self,
        error: RelayError,
        upstream: &mut UpstreamStream,
    ) -> Result<Reuse, RelayError> {
        // Closing is how a WebSocket's bytes end, so one side's failure resets the other.
        if upstream.is_upgraded() {
            let client = self.client.session.stream().and_then(workarounds::buffered_stream);
            upstream.sides().0.stream().into_iter().chain(client).for_each(BufferedStream::abort);
        }
        // A client that has its whole answer may give up the rest of its upload.
        if self.download.is_done() && matches!(error, RelayError::Client(ClientError::Gone)) {
            self.client.session.set_keepalive(None);
            return Ok(Reuse::Impossible);
        }
        Err(error)
    }
}
