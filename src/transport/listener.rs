//! Listeners, worker threads and client connections.
//!
//! Each worker is one thread with its own runtime and its own upstream connections, so a request
//! stays on one core and takes no lock that another worker wants.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use socket2::{Domain, Socket, Type};

use tokio::net::TcpStream;
use tokio::runtime::Handle;
use tokio::sync::watch;

use super::batching::EVENT_INTERVAL;
use super::connection::{Connection, ListenerKind, Phase};
use super::lobby::Lobby;
use super::service::{ListenerOptions, Service};
use super::stream::{BufferedStream, limit_unsent};
use super::upstream::Protocol;
use super::{http1, http2, proxy_protocol};
use crate::room::Place;

/// Its connections inherit its options, which saves each of them the system calls.
pub fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    socket.set_tcp_nodelay(true)?;
    limit_unsent((&socket).into());
    socket.bind(&address.into())?;
    socket.listen(4096)?;
    Ok(socket.into())
}

#[derive(Clone)]
pub struct Workers {
    runtimes: Arc<[Handle]>,
    /// Each listener and connection holds a receiver: it hears when to close, and its end is seen here.
    phase: watch::Sender<Phase>,
}

impl Workers {
    pub fn start(count: usize) -> io::Result<Self> {
        let start = |index| {
            let runtime = tokio::runtime::Builder::new_current_thread()
                .event_interval(EVENT_INTERVAL)
                .enable_all()
                .build()?;
            let handle = runtime.handle().clone();
            let run = move || runtime.block_on(std::future::pending::<()>());
            std::thread::Builder::new().name(format!("worker-{index}")).spawn(run).map(|_| handle)
        };
        Ok(Self {
            runtimes: (0..count).map(start).collect::<io::Result<_>>()?,
            phase: watch::Sender::new(Phase::Serving),
        })
    }

    /// The admin listener's one worker is the caller's runtime, so a busy proxy fails no probe.
    pub fn here() -> Self {
        Self { runtimes: [Handle::current()].into(), phase: watch::Sender::new(Phase::Serving) }
    }

    /// The first worker accepts for all, and deals the connections out in turn. A socket for each
    /// would spread them less evenly, and would let a second gateway share the port.
    pub fn listen(
        &self,
        listener: TcpListener,
        kind: ListenerKind,
        service: &Arc<impl Service>,
    ) -> io::Result<()> {
        let _runtime = self.runtimes[0].enter();
        let listener = tokio::net::TcpListener::from_std(listener)?;
        let (service, mut phase) = (Arc::clone(service), self.phase.subscribe());
        let lobby = Lobby::new(service.room(kind).caps.lobby(), kind);
        let mut door = Door { workers: self.clone(), kind, service, lobby };
        tokio::spawn(async move {
            tokio::select! {
                _ = phase.wait_for(|phase| *phase == Phase::Closing).map(drop) => {}
                () = door.accept(&listener) => {}
            }
            // The kernel has already accepted what is in its queue; closing now would reset those.
            let Ok(listener) = listener.into_std() else { return };
            for (socket, peer) in std::iter::from_fn(|| listener.accept().ok()).take(4096) {
                let socket =
                    move || socket.set_nonblocking(true).and_then(|()| TcpStream::from_std(socket));
                door.hand_over(socket, peer, 0).await;
            }
        });
        Ok(())
    }

    /// Asks every client to leave, and goes on listening and serving.
    pub fn drain(&self) {
        self.phase.send_if_modified(|phase| {
            let was_serving = *phase == Phase::Serving;
            *phase = if was_serving { Phase::Draining } else { *phase };
            was_serving
        });
    }

    /// Closes the listeners, and returns when the last connection has finished.
    pub async fn close(&self) {
        self.phase.send_replace(Phase::Closing);
        self.phase.closed().await;
    }
}

/// What one listener needs to let connections in.
struct Door<S> {
    workers: Workers,
    kind: ListenerKind,
    service: Arc<S>,
    lobby: Lobby,
}

impl<S: Service> Door<S> {
    async fn accept(&mut self, listener: &tokio::net::TcpListener) {
        for worker in (0..self.workers.runtimes.len()).cycle() {
            match listener.accept().await {
                Ok((socket, peer)) if worker == 0 => {
                    self.hand_over(|| Ok(socket), peer, worker).await
                }
                Ok((socket, peer)) => {
                    let moved = socket.into_std();
                    self.hand_over(|| TcpStream::from_std(moved?), peer, worker).await;
                }
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    tokio::time::sleep(Duration::from_millis(200)).await;
                }
            }
        }
    }

    /// `socket` is called on the worker, whose runtime is to watch it.
    async fn hand_over(
        &mut self,
        socket: impl FnOnce() -> io::Result<TcpStream> + Send + 'static,
        peer: SocketAddr,
        worker: usize,
    ) {
        let place = Some(Place::new(self.service.room(self.kind)));
        let connection =
            Connection::new(self.kind, worker, peer, place, self.workers.phase.subscribe());
        let (service, runtime) = (Arc::clone(&self.service), &self.workers.runtimes[worker]);
        if !connection.is_past_cap() {
            runtime.spawn(Box::pin(serve(service, connection, socket)));
            return;
        }
        let mut ticket = self.lobby.enter().await;
        let is_guest = connection.place.as_ref().map(Place::watch_guest);
        runtime.spawn(async move {
            let mut serving = Box::pin(serve(service, connection, socket));
            tokio::select! {
                biased;
                () = &mut serving => {}
                _ = &mut ticket.told_to_go => if is_guest.is_some_and(|is_guest| is_guest()) { serving.await },
            }
            drop(ticket);
        });
    }
}

async fn serve(
    service: Arc<impl Service>,
    mut connection: Connection,
    socket: impl FnOnce() -> io::Result<TcpStream>,
) {
    let options = service.options();
    let is_proxied =
        connection.listener == ListenerKind::Main && service.expects_proxy_header(connection.peer);
    let opening = tokio::time::timeout(
        options.header_timeout,
        open(&mut connection, options, is_proxied, socket()),
    );
    match Box::pin(opening).await {
        Ok(Ok((stream, Protocol::Http1))) => http1::serve(&*service, &connection, stream).await,
        Ok(Ok((stream, Protocol::Http2))) => {
            Box::pin(http2::serve(service, connection.into(), stream)).await
        }
        Ok(Err(error)) => {
            tracing::debug!(%error, peer = connection.peer_text, "a handshake failed")
        }
        Err(_) => tracing::debug!(peer = connection.peer_text, "a handshake took too long"),
    }
}

/// Makes the TLS handshake, if any, and finds out which protocol the client speaks.
async fn open(
    connection: &mut Connection,
    options: ListenerOptions,
    is_proxied: bool,
    socket: io::Result<TcpStream>,
) -> io::Result<(BufferedStream, Protocol)> {
    let mut socket = socket?;
    if is_proxied && let Some(client) = Box::pin(proxy_protocol::read_client(&mut socket)).await? {
        connection.peer = client.to_canonical();
        connection.peer_text = connection.peer.to_string();
    }
    let (stream, http2) = match options.tls.filter(|_| connection.listener == ListenerKind::Main) {
        Some(tls) => {
            let socket = tokio_rustls::TlsAcceptor::from(tls).accept(socket).await?;
            let http2 = socket.get_ref().1.alpn_protocol() == Some(b"h2");
            connection.secure = true;
            (BufferedStream::new(tokio_rustls::TlsStream::from(socket)), http2)
        }
        None => {
            let mut stream = BufferedStream::new(socket);
            let http2 = options.h2c && stream.starts_with(b"PRI * HTTP/2.0\r\n").await?;
            (stream, http2)
        }
    };
    Ok((stream, if http2 { Protocol::Http2 } else { Protocol::Http1 }))
}
