//! Moves a request's body to the app and its answer to the client, a chunk at a time. Neither
//! direction waits for the other, and the request lasts until both have ended. Pingora's general
//! proxy loop does this with two channels per request; this is cheaper.

use std::pin::pin;

use futures_util::future::{Either, select};
use pingora::protocols::http::ServerSession;

use super::Trip;
use super::download::{Download, Event as Down};
use super::pace::Awaiting;
use super::upload::{Event as Up, Upload};
use crate::proxy::exchange::Failure;
use crate::proxy::upstream::{AppError, Link, Part};
use crate::proxy::wire::Wire;

pub enum Fault {
    App(AppError),
    Client(Failure),
}

impl Fault {
    pub const CLIENT_GONE: Self = Self::Client(Failure::ClientGone);
}

impl From<AppError> for Fault {
    fn from(error: AppError) -> Self {
        Self::App(error)
    }
}

pub struct Relay<'a> {
    trip: &'a Trip<'a>,
    session: &'a mut ServerSession,
    upload: Upload,
    download: Download<'a>,
}

impl<'a> Relay<'a> {
    pub(super) fn new(trip: &'a Trip<'a>, session: &'a mut ServerSession) -> Self {
        Self { trip, upload: Upload::new(trip), download: Download::new(trip, session), session }
    }

    /// Whether [`Self::run`] can be called again, with another link.
    pub fn can_start_over(&self) -> bool {
        !self.download.has_begun() && self.upload.can_start_over()
    }

    /// Gives whether the link can carry another request.
    pub async fn run(&mut self, link: &mut Link) -> Result<bool, Fault> {
        let trip = self.trip;
        let (head, additions) = trip
            .request_head(link.address())
            .map_err(|_| AppError::Broke("the request cannot be written"))?;
        link.send_head(head, additions, !trip.exchange.has_body).await?;
        self.upload.begin(trip, self.session, link).await?;
        let mut client_first = false;
        loop {
            let event = self.next_event(link, client_first).await;
            // While both sides talk they take turns, so that a flood from one starves no other.
            client_first = !self.upload.is_over() && matches!(event, Either::Right(_));
            let handled = match event {
                Either::Left(event) => self.upload.handle(event, self.session, link).await,
                Either::Right(event) => self.pass_down(event, link).await,
            };
            if let Err(fault) = handled {
                return self.break_off(fault, link);
            }
            if self.download.is_done() && self.upload.is_over() {
                if !self.upload.is_done() {
                    self.session.set_keepalive(None);
                }
                return Ok(self.upload.is_done() && self.download.leaves_app_open());
            }
            trip.pace.moved();
        }
    }

    async fn next_event(&mut self, link: &mut Link, client_first: bool) -> Either<Up, Down> {
        let (outlet, inlet) = link.sides();
        let (pace, outlook) = (&self.trip.pace, self.download.outlook());
        pace.wait_for(Awaiting::App);
        let up = pin!(self.upload.next(self.session, outlet, pace, outlook));
        let down = pin!(self.download.next(inlet));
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

    async fn pass_down(&mut self, event: Down, link: &mut Link) -> Result<(), Fault> {
        match event {
            Down::Part(Ok(Part::Head(head, _))) if head.status == 101 => {
                if !self.trip.websocket || !link.upgrade() {
                    return Err(AppError::Broke("it switched protocols unasked").into());
                }
                self.upload.reopen();
                self.download.pass(Part::Head(head, false), self.session).await
            }
            Down::Part(part) => {
                self.download.pass(part?, self.session).await?;
                self.download.finish_at_once(self.upload.is_over())
            }
            Down::Delivered => {
                self.download.delivered(self.upload.is_over());
                Ok(())
            }
            Down::AppClosed { cleanly } => {
                // An app may close its sending side and read on, but not after a refusal.
                if !cleanly || self.download.is_refusal() {
                    self.upload.handle(Up::Refused, self.session, link).await?;
                }
                self.download.pass_on_close(self.session);
                Ok(())
            }
            Down::ClientGone => Err(Fault::CLIENT_GONE),
        }
    }

    fn break_off(&mut self, fault: Fault, link: &mut Link) -> Result<bool, Fault> {
        // Closing is how a WebSocket's bytes end, so one side's failure resets the other.
        if link.is_upgraded() {
            let client = self.session.stream().and_then(Wire::of);
            link.sides().0.wire().into_iter().chain(client).for_each(Wire::abort);
        }
        // A client that has its whole answer may give up the rest of its upload.
        if self.download.is_done() && matches!(fault, Fault::Client(Failure::ClientGone)) {
            self.session.set_keepalive(None);
            return Ok(false);
        }
        Err(fault)
    }
}
