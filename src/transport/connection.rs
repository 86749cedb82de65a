//! What is known of one client connection.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use tokio::sync::watch;

use crate::room::Place;

/// It is longer than the 60 s of common load balancers, so that they close first.
pub const IDLE: Duration = Duration::from_secs(75);
/// How long a client that has its answer may go on sending. Many read only when they have finished.
pub const LINGER: Duration = Duration::from_secs(30);

/// How long a connection may idle during a drain. A client that is using it learns of the drain
/// from its next answer, so closing it at once would only race with that request.
const DRAINING_IDLE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Phase {
    Serving,
    /// Clients are asked to leave, and still served.
    Draining,
    Closing,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ListenerKind {
    Main,
    Admin,
    ForwardAuth,
    /// One of another program's, which does the forwarding itself.
    Hosted,
}

pub struct Connection {
    pub listener: ListenerKind,
    pub(super) worker: usize,
    pub peer: IpAddr,
    pub peer_text: String,
    pub secure: bool,
    /// Another program's listener has none.
    pub place: Option<Place>,
    phase: watch::Receiver<Phase>,
}

impl Connection {
    pub(super) fn new(
        listener: ListenerKind,
        worker: usize,
        peer: SocketAddr,
        place: Option<Place>,
        phase: watch::Receiver<Phase>,
    ) -> Self {
        let peer = peer.ip().to_canonical();
        Self { listener, worker, peer, peer_text: peer.to_string(), secure: false, place, phase }
    }

    pub(super) fn is_past_cap(&self) -> bool {
        self.place.as_ref().is_some_and(|place| place.is_past_cap)
    }

    pub(super) fn is_leaving(&self) -> bool {
        self.is_past_cap() || *self.phase.borrow() > Phase::Serving
    }

    pub(super) async fn told_to_leave(&self) {
        if !self.is_past_cap() {
            self.reach(Phase::Draining).await;
        }
    }

    /// For a connection that is idle.
    pub(super) async fn told_to_close(&self) {
        self.told_to_leave().await;
        let _ = Box::pin(tokio::time::timeout(DRAINING_IDLE, self.reach(Phase::Closing))).await;
    }

    async fn reach(&self, wanted: Phase) {
        let _ = self.phase.clone().wait_for(|phase| *phase >= wanted).await;
    }
}
