//! The PROXY protocol, by which a TCP load balancer names the client.

use std::io;
use std::net::IpAddr;

use proxy_header::{Error, ParseConfig, ProxyHeader};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

/// Reads the header and not a byte more. It names no client for the balancer's own health check.
pub async fn read_client(socket: &mut TcpStream) -> io::Result<Option<IpAddr>> {
    let (mut header, mut chunk) = (Vec::new(), [0; 512]);
    loop {
        let (before, peeked) = (header.len(), socket.peek(&mut chunk).await?);
        header.extend_from_slice(&chunk[..peeked]);
        match ProxyHeader::parse(&header, ParseConfig { include_tlvs: false, ..Default::default() })
        {
            Ok((parsed, length)) => {
                socket.read_exact(&mut chunk[..length.saturating_sub(before)]).await?;
                return Ok(parsed.proxied_address().map(|address| address.source.ip()));
            }
            // All of it belongs to the header, since that is not complete yet.
            Err(Error::BufferTooShort) if peeked > 0 => {
                _ = socket.read_exact(&mut chunk[..peeked]).await?
            }
            Err(_) if header.is_empty() => return Err(io::ErrorKind::UnexpectedEof.into()),
            Err(_) => {
                static WARNED: std::sync::Once = std::sync::Once::new();
                WARNED.call_once(|| tracing::warn!("closed a connection from one of server.trusted_proxies: it sent no PROXY header, which server.proxy_protocol requires"));
                return Err(io::Error::other("it sent no PROXY header"));
            }
        }
    }
}
