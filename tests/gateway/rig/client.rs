//! An HTTP/1.1 client that sends exactly the bytes it is given.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use serde_json::Value;

#[derive(Clone)]
pub struct Request {
    to: SocketAddr,
    line: String,
    headers: Vec<(String, String)>,
    body: Vec<u8>,
}

impl Request {
    /// `line` is a method and a target, such as `GET /me`.
    pub fn new(to: SocketAddr, line: &str) -> Self {
        Self { to, line: line.into(), headers: Vec::new(), body: Vec::new() }
    }

    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.headers.push((name.into(), value.into()));
        self
    }

    /// The same request, for another gateway.
    pub fn at(self, to: SocketAddr) -> Self {
        Self { to, ..self }
    }

    pub fn bearer(self, secret: &str) -> Self {
        self.header("Authorization", &format!("Bearer {secret}"))
    }

    pub fn basic(self, user: &str, password: &str) -> Self {
        let pair =
            base64::Engine::encode(&base64::prelude::BASE64_STANDARD, format!("{user}:{password}"));
        self.header("Authorization", &format!("Basic {pair}"))
    }

    pub fn body(self, body: impl Into<Vec<u8>>) -> Self {
        let body = body.into();
        Self { body: body.clone(), ..self }.header("Content-Length", &body.len().to_string())
    }

    pub fn json(self, body: &Value) -> Self {
        self.header("Content-Type", "application/json").body(body.to_string())
    }

    pub fn bytes(&self) -> Vec<u8> {
        let host = self
            .headers
            .iter()
            .all(|(name, _)| name != "Host")
            .then(|| format!("Host: {}\r\n", self.to));
        let headers = host
            .into_iter()
            .chain(self.headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")));
        [
            format!("{} HTTP/1.1\r\n{}\r\n", self.line, String::from_iter(headers)).as_bytes(),
            &self.body,
        ]
        .concat()
    }

    /// Sends it, and leaves the answer to be read.
    pub fn open(&self) -> Connection {
        let mut connection = Connection::to(self.to).unwrap();
        connection.write(&self.bytes());
        connection
    }

    #[track_caller]
    pub fn send(&self) -> Reply {
        self.try_send().unwrap()
    }

    pub fn try_send(&self) -> io::Result<Reply> {
        Connection::to(self.to)?.ask(self)
    }

    /// Opens a stream of events, and reads as far as the first.
    #[track_caller]
    pub fn stream(&self) -> Connection {
        let mut stream = self.clone().header("X-App", "events").open();
        stream.head().unwrap().is(200);
        stream.chunk().unwrap();
        stream
    }
}

pub struct Connection(pub BufReader<TcpStream>);

impl Connection {
    pub fn to(address: SocketAddr) -> io::Result<Self> {
        let socket = TcpStream::connect(address)?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(Duration::from_secs(30)))?;
        Ok(Self(BufReader::new(socket)))
    }

    pub fn write(&mut self, bytes: &[u8]) {
        self.0.get_mut().write_all(bytes).unwrap();
    }

    pub fn ask(&mut self, request: &Request) -> io::Result<Reply> {
        // A refusal can come, and the connection close, before a large body is sent.
        let sent = self.0.get_mut().write_all(&request.bytes());
        if request.line.starts_with("HEAD") { self.head() } else { self.reply() }
            .map_err(|error| sent.err().unwrap_or(error))
    }

    pub fn line(&mut self) -> io::Result<String> {
        let mut line = Vec::new();
        match self.0.read_until(b'\n', &mut line)? {
            0 => Err(io::ErrorKind::UnexpectedEof.into()),
            _ => Ok(String::from_utf8_lossy(&line).trim_end().into()),
        }
    }

    /// Also reads a request's head, whose status is then 0.
    pub fn head(&mut self) -> io::Result<Reply> {
        let status =
            self.line()?.split(' ').nth(1).and_then(|status| status.parse().ok()).unwrap_or(0);
        let mut headers = Vec::new();
        while let Some((name, value)) = self.line()?.split_once(':') {
            headers.push((name.to_ascii_lowercase(), value.trim().into()));
        }
        Ok(Reply { status, headers, body: Vec::new() })
    }

    pub fn chunk(&mut self) -> io::Result<Vec<u8>> {
        let mut chunk =
            vec![0; usize::from_str_radix(&self.line()?, 16).map_err(io::Error::other)?];
        self.0.read_exact(&mut chunk)?;
        self.line().map(|_| chunk)
    }

    pub fn reply(&mut self) -> io::Result<Reply> {
        let mut reply = self.head()?;
        if let Some(length) = reply.header("content-length") {
            reply.body = vec![0; length.parse().unwrap()];
            self.0.read_exact(&mut reply.body)?;
        } else if reply.header("transfer-encoding").is_some() {
            while let Some(chunk) = Some(self.chunk()?).filter(|chunk| !chunk.is_empty()) {
                reply.body.extend(chunk);
            }
        } else if !matches!(reply.status, 0..200 | 204 | 304) {
            self.0.read_to_end(&mut reply.body)?;
        }
        Ok(reply)
    }

    /// Reads a stream to its end, which must be a cut and not a proper last chunk or a timeout.
    #[track_caller]
    pub fn is_cut(&mut self) {
        let began = std::time::Instant::now();
        loop {
            match self.chunk() {
                Ok(chunk) => assert!(
                    !chunk.is_empty() && began.elapsed().as_secs() < 30,
                    "the stream was not cut"
                ),
                Err(error) => {
                    return assert_ne!(
                        error.kind(),
                        io::ErrorKind::WouldBlock,
                        "the stream stayed open"
                    );
                }
            }
        }
    }
}

pub struct Reply {
    pub status: u16,
    pub headers: Vec<(String, String)>,
    pub body: Vec<u8>,
}

impl Reply {
    pub fn all(&self, name: &str) -> Vec<&str> {
        self.headers.iter().filter(|(found, _)| found == name).map(|(_, value)| &**value).collect()
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.all(name).pop()
    }

    /// The last cookie that it sets, as a browser would send it back.
    #[track_caller]
    pub fn cookie(&self) -> &str {
        self.header("set-cookie").and_then(|line| line.split(';').next()).unwrap()
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body)
            .unwrap_or_else(|_| panic!("{}: {}", self.status, self.text()))
    }

    #[track_caller]
    pub fn is(self, status: u16) -> Self {
        assert_eq!(self.status, status, "{}", self.text());
        self
    }

    #[track_caller]
    pub fn refused(self, status: u16, code: &str) -> Self {
        assert_eq!(
            (self.status, self.json()["code"].as_str()),
            (status, Some(code)),
            "{}",
            self.text()
        );
        self
    }

    #[track_caller]
    pub fn says(self, part: &str) -> Self {
        assert!(self.text().contains(part), "{part:?} is not in {}", self.text());
        self
    }

    /// The values of a header as the echoing app received it.
    #[track_caller]
    pub fn app_saw(&self, name: &str) -> Vec<String> {
        assert_eq!(self.status, 200, "{}", self.text());
        serde_json::from_value(self.json()["headers"][name].take()).unwrap_or_default()
    }
}
