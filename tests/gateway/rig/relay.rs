//! A TCP relay on loopback that can cut or stall the link to a server.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

use super::RUNTIME;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Flow {
    Open,
    /// Closes every connection, and each new one.
    Cut,
    /// Holds all bytes, in silence, until it is opened again.
    Stalled,
    /// Holds only the answers that contain this text.
    Holding(&'static str),
    /// Connections made before now stay silent for ever, as after a failover. New ones work.
    Forgotten(std::time::Instant),
}

pub struct Relay {
    /// The server's URL, by way of the relay.
    pub url: String,
    flow: watch::Sender<Flow>,
    held: watch::Receiver<usize>,
}

impl Relay {
    pub fn to(url: &str) -> Self {
        let mut url = url::Url::parse(url).unwrap();
        let server = (url.host_str().unwrap().to_owned(), url.port().unwrap_or(5432));
        let listener = RUNTIME.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        url.set_port(Some(listener.local_addr().unwrap().port())).unwrap();
        url.set_host(Some("127.0.0.1")).unwrap();
        let ((flow, orders), (holding, held)) = (watch::channel(Flow::Open), watch::channel(0));
        RUNTIME.spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(join(client, server.clone(), orders.clone(), holding.clone()));
            }
        });
        Self { url: url.into(), flow, held }
    }

    pub fn set(&self, flow: Flow) {
        self.flow.send_replace(flow);
    }

    /// How many pieces it has held back.
    pub fn held(&self) -> usize {
        *self.held.borrow()
    }
}

async fn join(
    mut client: TcpStream,
    server: (String, u16),
    mut orders: watch::Receiver<Flow>,
    held: watch::Sender<usize>,
) {
    let born = std::time::Instant::now();
    let Ok(mut server) = TcpStream::connect(server).await else { return };
    let _ = (client.set_nodelay(true), server.set_nodelay(true));
    let ((from_client, to_client), (from_server, to_server)) = (client.split(), server.split());
    let pump =
        async |mut from: ReadHalf<'_>, mut to: WriteHalf<'_>, mut orders: watch::Receiver<Flow>| {
            let mut buffer = vec![0; 1 << 16];
            loop {
                let count = from.read(&mut buffer).await.unwrap_or(0);
                let piece = &buffer[..count];
                let passes = |flow: &Flow| match flow {
                    Flow::Open => true,
                    Flow::Cut | Flow::Stalled => false,
                    Flow::Holding(text) => {
                        !piece.windows(text.len()).any(|part| part == text.as_bytes())
                    }
                    Flow::Forgotten(before) => born > *before,
                };
                if !passes(&orders.borrow()) {
                    held.send_modify(|count| *count += 1);
                }
                if orders.wait_for(passes).await.is_err()
                    || piece.is_empty()
                    || to.write_all(piece).await.is_err()
                {
                    return;
                }
            }
        };
    let (up, down) = (
        pump(from_client, to_server, orders.clone()),
        pump(from_server, to_client, orders.clone()),
    );
    tokio::select! {
        () = up => {}
        () = down => {}
        () = async { drop(orders.wait_for(|flow| *flow == Flow::Cut).await) } => {}
    }
}
