//! The app behind the gateway. It echoes what it received, unless `X-App` asks for something else.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::extract::{FromRequestParts, Request, State, WebSocketUpgrade};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use serde_json::json;
use tokio::sync::watch;

use super::{Connection, RUNTIME};

pub struct App {
    pub address: SocketAddr,
    shared: Arc<Shared>,
    task: tokio::task::AbortHandle,
}

struct Shared {
    hits: AtomicUsize,
    nudges: watch::Sender<()>,
}

impl App {
    pub fn start() -> Self {
        Self::at("127.0.0.1:0".parse().unwrap())
    }

    pub fn at(address: SocketAddr) -> Self {
        let shared = Arc::new(Shared { hits: AtomicUsize::new(0), nudges: watch::Sender::new(()) });
        let listener = RUNTIME.block_on(async {
            let socket = tokio::net::TcpSocket::new_v4()?;
            socket
                .set_nodelay(true)
                .and_then(|()| socket.bind(address))
                .and_then(|()| socket.listen(4096))
        });
        let listener = listener.unwrap();
        let address = listener.local_addr().unwrap();
        let router = axum::Router::new().fallback(answer).with_state(Arc::clone(&shared));
        Self {
            address,
            shared,
            task: RUNTIME.spawn(axum::serve(listener, router).into_future()).abort_handle(),
        }
    }

    pub fn hits(&self) -> usize {
        self.shared.hits.load(Ordering::SeqCst)
    }

    /// Sends an event on each open stream, and answers each held request.
    pub fn nudge(&self) {
        self.shared.nudges.send_replace(());
    }
}

impl Drop for App {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn answer(State(shared): State<Arc<Shared>>, request: Request) -> Response {
    let mut nudges = shared.nudges.subscribe();
    shared.hits.fetch_add(1, Ordering::SeqCst);
    let (mut head, body) = request.into_parts();
    if let Ok(upgrade) = WebSocketUpgrade::from_request_parts(&mut head, &()).await {
        return upgrade.read_buffer_size(4096).on_upgrade(async |mut socket| {
            while let Some(Ok(message)) = socket.recv().await {
                let _ = socket.send(message).await;
            }
        });
    }
    let event = || Ok::<_, Infallible>("data: event\n\n");
    let asked = head.headers.get("x-app").map_or("", |value| value.to_str().unwrap());
    match asked.split_once(' ').unwrap_or((asked, "")) {
        ("events", _) => {
            let later = stream::unfold(nudges, move |mut nudges| async move {
                nudges.changed().await.ok().map(|()| (event(), nudges))
            });
            return (
                [("content-type", "text/event-stream")],
                Body::from_stream(stream::iter([event()]).chain(later)),
            )
                .into_response();
        }
        ("mebibytes", count) => {
            let chunks = stream::repeat(Bytes::from(vec![b'x'; 1 << 16]))
                .take(count.parse::<usize>().unwrap() * 16);
            return Body::from_stream(chunks.map(Ok::<_, Infallible>)).into_response();
        }
        ("mirror", _) => return body.into_response(),
        ("hold", _) => drop(nudges.changed().await),
        ("sleep", millis) => {
            tokio::time::sleep(Duration::from_millis(millis.parse().unwrap())).await
        }
        _ => {}
    }
    let (mut chunks, mut length, mut start) = (body.into_data_stream(), 0, Vec::new());
    while let Some(Ok(chunk)) = chunks.next().await {
        length += chunk.len();
        start.extend(chunk.iter().take(1000 - start.len()));
    }
    let mut headers = BTreeMap::<&str, Vec<_>>::new();
    for (name, value) in &head.headers {
        headers.entry(name.as_str()).or_default().push(String::from_utf8_lossy(value.as_bytes()));
    }
    let echo = json!({ "method": head.method.as_str(), "target": head.uri.to_string(), "headers": headers, "length": length, "body": String::from_utf8_lossy(&start) });
    let mut response = axum::Json(echo).into_response();
    for line in head.headers.get_all("x-answer-with") {
        let (name, value) = str::from_utf8(line.as_bytes()).unwrap().split_once(": ").unwrap();
        response.headers_mut().append(
            name.parse::<http::HeaderName>().unwrap(),
            value.as_bytes().try_into().unwrap(),
        );
    }
    response
}

/// An app that misbehaves: `script` has each connection to itself. Gives the overlay that uses it.
pub fn scripted_app(script: impl Fn(Connection) + Send + Sync + 'static) -> String {
    let (listener, script) =
        (std::net::TcpListener::bind("127.0.0.1:0").unwrap(), Arc::new(script));
    let overlay = format!("upstreams.app.url = \"http://{}\"\n", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for socket in listener.incoming().flatten() {
            let script = Arc::clone(&script);
            std::thread::spawn(move || script(Connection(std::io::BufReader::new(socket))));
        }
    });
    overlay
}
