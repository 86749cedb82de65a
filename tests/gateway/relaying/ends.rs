//! One end of a request, as a body to write and a body to read, whatever the protocol.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use h2::{RecvStream, SendStream};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Protocol {
    Http1,
    Http2,
    WebSocket,
}

/// Where an HTTP/1 body ends. A length is what is left of it.
#[derive(Clone, Copy, PartialEq)]
pub enum Framing {
    Length(usize),
    Chunked,
    Close,
}

pub enum Writer {
    /// With the head, until that is sent.
    Http1(OwnedWriteHalf, Option<String>, Framing),
    Http2Unanswered(h2::server::SendResponse<Bytes>, Option<usize>),
    Http2(SendStream<Bytes>),
}

pub enum Reader {
    /// With no framing until the head is read.
    Http1(BufReader<OwnedReadHalf>, Option<Framing>),
    Http2Unanswered(h2::client::ResponseFuture),
    Http2(RecvStream),
}

const UPGRADE: &str = "Connection: Upgrade\r\nUpgrade: websocket\r\n";

/// Writes an HTTP/1 message that starts with `start`.
fn http1_writer(half: OwnedWriteHalf, start: &str, length: Option<usize>) -> Writer {
    let (line, framing) = match length {
        Some(length) => (format!("Content-Length: {length}"), Framing::Length(length)),
        None => ("Transfer-Encoding: chunked".into(), Framing::Chunked),
    };
    Writer::Http1(half, Some(format!("{start}{line}\r\n\r\n")), framing)
}

async fn line(from: &mut BufReader<OwnedReadHalf>) -> io::Result<String> {
    let mut line = String::new();
    from.read_line(&mut line).await?;
    line.strip_suffix("\r\n").map(str::to_lowercase).ok_or(ErrorKind::UnexpectedEof.into())
}

/// Gives the second word of the first line: a target or a status.
async fn head(from: &mut BufReader<OwnedReadHalf>) -> io::Result<(String, Framing)> {
    let (first, mut framing) = (line(from).await?, Framing::Close);
    while let Some((name, value)) = line(from).await?.split_once(": ") {
        match name {
            "content-length" => framing = Framing::Length(value.parse().unwrap()),
            "transfer-encoding" => framing = Framing::Chunked,
            _ => {}
        }
    }
    Ok((first.split(' ').nth(1).unwrap().into(), framing))
}

/// The client's end of a new request.
pub async fn open(
    protocol: Protocol,
    to: SocketAddr,
    path: &str,
    length: Option<usize>,
) -> (Writer, Reader) {
    let socket = TcpStream::connect(to).await.unwrap();
    socket.set_nodelay(true).unwrap();
    if protocol == Protocol::Http2 {
        let (sender, connection) = h2::client::handshake(socket).await.unwrap();
        tokio::spawn(connection);
        let mut request = http::Request::put(format!("http://{to}{path}")).body(()).unwrap();
        request.headers_mut().extend(length.map(|n| (http::header::CONTENT_LENGTH, n.into())));
        let (answer, body) = sender.ready().await.unwrap().send_request(request, false).unwrap();
        return (Writer::Http2(body), Reader::Http2Unanswered(answer));
    }
    let (from, mut half) = socket.into_split();
    let (mut from, rest) = (BufReader::new(from), format!("{path} HTTP/1.1\r\nHost: {to}\r\n"));
    if protocol == Protocol::WebSocket {
        half.write_all(format!("GET {rest}{UPGRADE}\r\n").as_bytes()).await.unwrap();
        assert_eq!(head(&mut from).await.unwrap().0, "101");
        let framing = Framing::Close;
        return (Writer::Http1(half, None, framing), Reader::Http1(from, Some(framing)));
    }
    let mut writer = http1_writer(half, &format!("PUT {rest}"), length);
    writer.begin().await.unwrap();
    (writer, Reader::Http1(from, None))
}

/// The app's end of an HTTP/1 request, and its target. `length_for` gives the answer's length.
pub async fn accept(
    socket: TcpStream,
    length_for: impl Fn(&str) -> Option<usize>,
) -> io::Result<(String, Writer, Reader)> {
    let (from, mut half) = socket.into_split();
    let mut from = BufReader::new(from);
    let (target, framing) = head(&mut from).await?;
    let writer = if framing == Framing::Close {
        half.write_all(format!("HTTP/1.1 101 Switching\r\n{UPGRADE}\r\n").as_bytes()).await?;
        Writer::Http1(half, None, framing)
    } else {
        http1_writer(half, "HTTP/1.1 200 OK\r\nConnection: close\r\n", length_for(&target))
    };
    Ok((target, writer, Reader::Http1(from, Some(framing))))
}

pub async fn send_all(stream: &mut SendStream<Bytes>, mut data: Bytes) -> io::Result<()> {
    while !data.is_empty() {
        stream.reserve_capacity(data.len());
        let room = poll_fn(|cx| stream.poll_capacity(cx)).await.ok_or(ErrorKind::BrokenPipe)?;
        let piece = data.split_to(room.map_err(io::Error::other)?.min(data.len()));
        stream.send_data(piece, false).map_err(io::Error::other)?;
    }
    Ok(())
}

impl Writer {
    /// Sends the head, if that is still to do.
    pub async fn begin(&mut self) -> io::Result<()> {
        match self {
            Self::Http1(half, head, _) => {
                half.write_all(head.take().unwrap_or_default().as_bytes()).await?
            }
            Self::Http2Unanswered(respond, length) => {
                let mut head = http::Response::new(());
                head.headers_mut().extend(length.map(|n| (http::header::CONTENT_LENGTH, n.into())));
                *self = Self::Http2(respond.send_response(head, false).map_err(io::Error::other)?);
            }
            Self::Http2(_) => {}
        }
        Ok(())
    }

    pub async fn write(&mut self, data: Bytes) -> io::Result<()> {
        self.begin().await?;
        match self {
            Self::Http1(half, _, Framing::Chunked) => {
                let size = format!("{:x}\r\n", data.len());
                half.write_all(&[size.as_bytes(), &data, b"\r\n"].concat()).await
            }
            Self::Http1(half, ..) => half.write_all(&data).await,
            Self::Http2(stream) => send_all(stream, data).await,
            Self::Http2Unanswered(..) => unreachable!("it has begun"),
        }
    }

    pub async fn finish(&mut self) -> io::Result<()> {
        self.begin().await?;
        match self {
            Self::Http1(half, _, Framing::Chunked) => half.write_all(b"0\r\n\r\n").await,
            Self::Http1(half, _, Framing::Close) => half.shutdown().await,
            Self::Http2(stream) => stream.send_data(Bytes::new(), true).map_err(io::Error::other),
            _ => Ok(()),
        }
    }

    pub async fn half_close(&mut self) -> io::Result<()> {
        match self {
            Self::Http1(half, _, Framing::Chunked | Framing::Length(_)) => half.shutdown().await,
            _ => Ok(()),
        }
    }

    /// Takes effect when the reader is dropped too.
    pub fn reset(self) {
        match self {
            Self::Http1(half, ..) => {
                socket2::SockRef::from(half.as_ref()).set_linger(Some(Duration::ZERO)).unwrap();
                half.forget();
            }
            Self::Http2Unanswered(mut respond, _) => respond.send_reset(h2::Reason::CANCEL),
            Self::Http2(mut stream) => stream.send_reset(h2::Reason::CANCEL),
        }
    }
}

impl Reader {
    /// Nothing at the proper end of the body. An answer other than a 200 is a failure.
    pub async fn read(&mut self) -> io::Result<Option<Vec<u8>>> {
        let refused = |status: &str| io::Error::other(format!("status {status}"));
        match self {
            Self::Http1(from, framing @ None) => match head(from).await? {
                (status, found) if status == "200" => *framing = Some(found),
                (status, _) => return Err(refused(&status)),
            },
            Self::Http1(_, Some(Framing::Length(0))) => return Ok(None),
            Self::Http1(from, Some(Framing::Chunked)) => {
                let mut chunk = vec![0; usize::from_str_radix(&line(from).await?, 16).unwrap()];
                from.read_exact(&mut chunk).await?;
                line(from).await?;
                return Ok(Some(chunk).filter(|chunk| !chunk.is_empty()));
            }
            Self::Http1(from, Some(framing)) => {
                let mut data = Vec::with_capacity(32 << 10);
                match (from.read_buf(&mut data).await?, framing) {
                    (0, Framing::Close) => return Ok(None),
                    (0, _) => return Err(ErrorKind::UnexpectedEof.into()),
                    (count, Framing::Length(left)) => *left -= count,
                    _ => {}
                }
                return Ok(Some(data));
            }
            Self::Http2Unanswered(answer) => match answer.await.map_err(io::Error::other)? {
                answer if answer.status() == 200 => *self = Self::Http2(answer.into_body()),
                answer => return Err(refused(answer.status().as_str())),
            },
            Self::Http2(body) => {
                let data = body.data().await.transpose().map_err(io::Error::other)?;
                let _ = body.flow_control().release_capacity(data.as_ref().map_or(0, Bytes::len));
                return Ok(data.map(Vec::from));
            }
        }
        Ok(Some(Vec::new()))
    }
}
