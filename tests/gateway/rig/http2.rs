//! One HTTP/2 connection without TLS, whose streams a test holds itself.

use std::net::SocketAddr;

use bytes::Bytes;
use h2::client::{ResponseFuture, SendRequest};
use tokio::task::JoinHandle;

use super::RUNTIME;

pub struct Http2 {
    sender: SendRequest<Bytes>,
    connection: JoinHandle<Result<(), h2::Error>>,
}

impl Http2 {
    pub fn to(address: SocketAddr) -> Self {
        RUNTIME.block_on(async {
            let socket = tokio::net::TcpStream::connect(address).await.unwrap();
            socket.set_nodelay(true).unwrap();
            let (sender, connection) = h2::client::handshake(socket).await.unwrap();
            Self { sender, connection: tokio::spawn(connection) }
        })
    }

    /// Sends a request with a JSON body, if any, and leaves the answer to be awaited.
    pub fn send(&mut self, line: &str, bearer: &str, asks: &str, body: Bytes) -> ResponseFuture {
        let (method, path) = line.split_once(' ').unwrap();
        let request = http::Request::builder().method(method).uri(format!("http://gateway{path}"));
        let request =
            request.header("authorization", format!("Bearer {bearer}")).header("x-app", asks);
        let request = request.header("content-type", "application/json").body(()).unwrap();
        RUNTIME.block_on(std::future::poll_fn(|cx| self.sender.poll_ready(cx))).unwrap();
        let (answer, mut stream) = self.sender.send_request(request, body.is_empty()).unwrap();
        if !body.is_empty() {
            let _ = stream.send_data(body, true);
        }
        answer
    }

    pub fn status(&mut self, line: &str, bearer: &str, asks: &str) -> Option<u16> {
        RUNTIME
            .block_on(self.send(line, bearer, asks, Bytes::new()))
            .ok()
            .map(|it| it.status().as_u16())
    }

    pub fn is_closed(&self) -> bool {
        self.connection.is_finished()
    }
}

impl Drop for Http2 {
    fn drop(&mut self) {
        self.connection.abort();
    }
}
