//! What is known of one client connection.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use tokio::sync::watch;

/// It is longer than the 60 s of common load balancers, so that they close first.
pub const IDLE: Duration = Duration::from_secs(75);
/// How long a client that has its answer may go on sending. Many read only when they have finished.
pub const LINGER: Duration = Duration::from_secs(30);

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
    closing: watch::Receiver<bool>,
}

impl Connection {
    pub(super) fn new(
        listener: ListenerKind,
        worker: usize,
        peer: SocketAddr,
        closing: watch::Receiver<bool>,
    ) -> Self {
        let peer = peer.ip().to_canonical();
        Self { listener, worker, peer, peer_text: peer.to_string(), secure: false, closing }
    }

    pub(super) async fn told_to_close(&self) {
        let _ = self.closing.clone().wait_for(|closing| *closing).await;
    }
}
