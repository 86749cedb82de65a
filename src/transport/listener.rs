//! Listeners, worker threads and client connections.
//!
//! Each worker is one thread with its own runtime and its own upstream connections, so a request
//! stays on one core and takes no lock that another worker wants.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Handle;
use tokio::sync::watch;

use super::connection::{Connection, ListenerKind};
use super::service::{ListenerOptions, Service};
use super::stream::{BufferedStream, limit_unsent};
use super::upstream::Protocol;
use super::{http1, http2, proxy_protocol};

pub fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    limit_unsent((&socket).into());
    socket.bind(&address.into())?;
    socket.listen(4096)?;
    TcpListener::from_std(socket.into())
}

pub struct Workers {
    runtimes: Vec<Handle>,
    /// Each connection holds a receiver: it hears when to close, and its end is seen here.
    closing: watch::Sender<bool>,
}

impl Workers {
    pub fn start(count: usize) -> io::Result<Self> {
        let start = |index| {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            let handle = runtime.handle().clone();
            let run = move || runtime.block_on(std::future::pending::<()>());
            std::thread::Builder::new().name(format!("worker-{index}")).spawn(run).map(|_| handle)
        };
        Ok(Self {
            runtimes: (0..count).map(start).collect::<io::Result<_>>()?,
            closing: watch::Sender::new(false),
        })
    }

    /// The admin listener's one worker is the caller's runtime, so a busy proxy fails no probe.
    pub fn here() -> Self {
        Self { runtimes: vec![Handle::current()], closing: watch::Sender::new(false) }
    }

    pub async fn accept(
        &self,
        listener: &TcpListener,
        kind: ListenerKind,
        service: &Arc<impl Service>,
    ) -> Infallible {
        let mut turn = 0;
        loop {
            match listener.accept().await.and_then(|(socket, peer)| Ok((socket.into_std()?, peer)))
            {
                Ok((socket, peer)) => self.hand_over(socket, peer, kind, turn, service),
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    tokio::time::sleep(Duration::from_millis(200)).await;
                }
            }
            turn = (turn + 1) % self.runtimes.len();
        }
    }

    /// Closes the listener, and returns when the last connection has finished.
    pub async fn drain(
        &self,
        listener: TcpListener,
        kind: ListenerKind,
        service: &Arc<impl Service>,
    ) {
        // The kernel has already accepted what is in its queue; closing now would reset those.
        if let Ok(listener) = listener.into_std() {
            for (socket, peer) in std::iter::from_fn(|| listener.accept().ok()).take(4096) {
                self.hand_over(socket, peer, kind, 0, service);
            }
        }
        self.closing.send_replace(true);
        self.closing.closed().await;
    }

    fn hand_over(
        &self,
        socket: std::net::TcpStream,
        peer: SocketAddr,
        kind: ListenerKind,
        worker: usize,
        service: &Arc<impl Service>,
    ) {
        let connection = Connection::new(kind, worker, peer, self.closing.subscribe());
        self.runtimes[worker].spawn(serve(Arc::clone(service), connection, socket));
    }
}

async fn serve(
    service: Arc<impl Service>,
    mut connection: Connection,
    socket: std::net::TcpStream,
) {
    let options = service.options();
    let is_proxied =
        connection.listener == ListenerKind::Main && service.expects_proxy_header(connection.peer);
    let opening = tokio::time::timeout(
        options.header_timeout,
        open(&mut connection, options, is_proxied, socket),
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
    socket: std::net::TcpStream,
) -> io::Result<(BufferedStream, Protocol)> {
    socket.set_nonblocking(true)?;
    socket.set_nodelay(true)?;
    let mut socket = TcpStream::from_std(socket)?;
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
