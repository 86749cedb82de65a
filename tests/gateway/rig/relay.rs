//! A TCP relay on loopback that can cut or stall the link to a server.

use std::sync::Arc;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

use super::{RUNTIME, eventually};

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

/// The stages of a statement that is made to land late.
#[derive(Clone, Copy, PartialEq)]
enum Late {
    None,
    /// The next one that contains this text.
    Wanted(&'static str),
    Caught,
    Released,
}

pub struct Relay {
    /// The server's URL, by way of the relay.
    pub url: String,
    flow: watch::Sender<Flow>,
    held: watch::Receiver<usize>,
    late: Arc<watch::Sender<Late>>,
}

impl Relay {
    pub fn to(url: &str) -> Self {
        let mut url = url::Url::parse(url).unwrap();
        let server = (url.host_str().unwrap().to_owned(), url.port().unwrap_or(5432));
        let listener = RUNTIME.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        url.set_port(Some(listener.local_addr().unwrap().port())).unwrap();
        url.set_host(Some("127.0.0.1")).unwrap();
        let ((flow, orders), (holding, held)) = (watch::channel(Flow::Open), watch::channel(0));
        let late = Arc::new(watch::Sender::new(Late::None));
        let trap = Arc::clone(&late);
        RUNTIME.spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                let trap = Arc::clone(&trap);
                tokio::spawn(join(client, server.clone(), orders.clone(), holding.clone(), trap));
            }
        });
        Self { url: url.into(), flow, held, late }
    }

    pub fn set(&self, flow: Flow) {
        self.flow.send_replace(flow);
    }

    /// Breaks the connection that next sends `text`, and delivers that after `meanwhile`.
    pub fn land_late(&self, text: &'static str, meanwhile: impl FnOnce()) {
        self.late.send_replace(Late::Wanted(text));
        eventually("it is sent", || *self.late.borrow() == Late::Caught);
        meanwhile();
        self.late.send_replace(Late::Released);
        eventually("it has landed", || *self.late.borrow() == Late::None);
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
    late: Arc<watch::Sender<Late>>,
) {
    let born = std::time::Instant::now();
    let Ok(mut server) = TcpStream::connect(server).await else { return };
    let _ = (client.set_nodelay(true), server.set_nodelay(true));
    let ((from_client, to_client), (from_server, to_server)) = (client.split(), server.split());
    let pump = async |mut from: ReadHalf<'_>,
                      mut to: WriteHalf<'_>,
                      mut orders: watch::Receiver<Flow>| {
        let mut buffer = vec![0; 1 << 16];
        loop {
            let count = from.read(&mut buffer).await.unwrap_or(0);
            let piece = &buffer[..count];
            let holds = |text: &str| piece.windows(text.len()).any(|part| part == text.as_bytes());
            let catch = |stage: &mut Late| {
                let wanted = matches!(*stage, Late::Wanted(text) if holds(text));
                wanted.then(|| *stage = Late::Caught).is_some()
            };
            if late.send_if_modified(catch) {
                return Some(piece.to_vec());
            }
            let passes = |flow: &Flow| match flow {
                Flow::Open => true,
                Flow::Cut | Flow::Stalled => false,
                Flow::Holding(text) => !holds(text),
                Flow::Forgotten(before) => born > *before,
            };
            if !passes(&orders.borrow()) {
                held.send_modify(|count| *count += 1);
            }
            if orders.wait_for(passes).await.is_err()
                || piece.is_empty()
                || to.write_all(piece).await.is_err()
            {
                return None;
            }
        }
    };
    let (up, down) = (
        pump(from_client, to_server, orders.clone()),
        pump(from_server, to_client, orders.clone()),
    );
    let caught = tokio::select! {
        caught = up => caught,
        _ = down => None,
        () = async { drop(orders.wait_for(|flow| *flow == Flow::Cut).await) } => None,
    };
    drop(client);
    if let Some(statement) = caught {
        drop(late.subscribe().wait_for(|stage| *stage == Late::Released).await);
        let _ = server.write_all(&statement).await;
        let _ = server.read(&mut [0]).await;
        late.send_replace(Late::None);
    }
}
