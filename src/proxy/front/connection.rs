//! One client connection, from accepting it to knowing which protocol it speaks.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::sync::watch;

use super::{Door, http1, http2};
use crate::proxy::Gateway;
use crate::proxy::wire::Wire;

/// Longer than the 60 s of common load balancers, so that they close first.
pub(super) const IDLE: Duration = Duration::from_secs(75);
/// How long a client that has its answer may go on sending. Many read only when they have finished.
pub(super) const LINGER: Duration = Duration::from_secs(30);

pub struct Connection {
    pub gateway: Arc<Gateway>,
    pub door: Door,
    pub worker: usize,
    pub peer: IpAddr,
    pub peer_text: String,
    pub secure: bool,
    closing: watch::Receiver<bool>,
}

impl Connection {
    pub(super) fn new(
        gateway: Arc<Gateway>,
        door: Door,
        worker: usize,
        peer: SocketAddr,
        closing: watch::Receiver<bool>,
    ) -> Self {
        let peer = peer.ip().to_canonical();
        Self { gateway, door, worker, peer, peer_text: peer.to_string(), secure: false, closing }
    }

    pub(super) fn header_timeout(&self) -> Duration {
        self.gateway.settings.load().config().server.header_timeout
    }

    pub(super) async fn told_to_close(&self) {
        let _ = self.closing.clone().wait_for(|closing| *closing).await;
    }

    pub(super) async fn serve(mut self, socket: std::net::TcpStream) {
        let opening = Box::pin(tokio::time::timeout(self.header_timeout(), self.open(socket)));
        match opening.await {
            Ok(Ok((wire, false))) => http1::serve(&self, wire).await,
            Ok(Ok((wire, true))) => Box::pin(http2::serve(self.into(), wire)).await,
            Ok(Err(error)) => tracing::debug!(%error, peer = self.peer_text, "a handshake failed"),
            Err(_) => tracing::debug!(peer = self.peer_text, "a handshake took too long"),
        }
    }

    /// Also says whether the client speaks HTTP/2.
    async fn open(&mut self, socket: std::net::TcpStream) -> io::Result<(Wire, bool)> {
        socket.set_nonblocking(true)?;
        socket.set_nodelay(true)?;
        let socket = TcpStream::from_std(socket)?;
        let (tls, h2c) = {
            let settings = self.gateway.settings.load();
            let server = &settings.config().server;
            (server.tls.clone(), server.h2c)
        };
        if let Some(tls) = tls.filter(|_| self.door == Door::Main) {
            let socket = tokio_rustls::TlsAcceptor::from(tls).accept(socket).await?;
            let http2 = socket.get_ref().1.alpn_protocol() == Some(b"h2");
            self.secure = true;
            return Ok((Wire::new(tokio_rustls::TlsStream::from(socket)), http2));
        }
        let mut wire = Wire::new(socket);
        let http2 = h2c && wire.starts_with(b"PRI * HTTP/2.0\r\n").await?;
        Ok((wire, http2))
    }
}
