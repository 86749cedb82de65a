//! Listeners, worker threads and client connections.
//!
//! Each worker is one thread with its own runtime and its own upstream connections, so a request
//! stays on one core and takes no lock that another worker wants.

mod connection;
mod http1;
mod http2;

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

pub(super) use connection::Connection;
use socket2::{Domain, Socket, Type};
use tokio::net::TcpListener;
use tokio::runtime::Handle;
use tokio::sync::watch;

use super::Gateway;
use super::wire::limit_unsent;

/// Which listener a connection came in by.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Door {
    Main,
    Admin,
}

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
        door: Door,
        gateway: &Arc<Gateway>,
    ) -> Infallible {
        let mut turn = 0;
        loop {
            match listener.accept().await.and_then(|(socket, peer)| Ok((socket.into_std()?, peer)))
            {
                Ok((socket, peer)) => self.hand_over(socket, peer, door, turn, gateway),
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
    pub async fn drain(&self, listener: TcpListener, door: Door, gateway: &Arc<Gateway>) {
        // The kernel has already accepted what is in its queue; closing now would reset those.
        if let Ok(listener) = listener.into_std() {
            for (socket, peer) in std::iter::from_fn(|| listener.accept().ok()).take(4096) {
                self.hand_over(socket, peer, door, 0, gateway);
            }
        }
        self.closing.send_replace(true);
        self.closing.closed().await;
    }

    fn hand_over(
        &self,
        socket: std::net::TcpStream,
        peer: SocketAddr,
        door: Door,
        worker: usize,
        gateway: &Arc<Gateway>,
    ) {
        let connection =
            Connection::new(Arc::clone(gateway), door, worker, peer, self.closing.subscribe());
        self.runtimes[worker].spawn(connection.serve(socket));
    }
}
