//! What Pingora asks of a stream besides reading and writing. We track peers and TLS ourselves.

use std::sync::Arc;

use pingora::protocols::raw_connect::ProxyDigest;
use pingora::protocols::{
    GetProxyDigest, GetSocketDigest, GetTimingDigest, Peek, Shutdown, SocketDigest, Ssl, Stream,
    TimingDigest, UniqueID, UniqueIDType,
};
use tokio::io::AsyncWriteExt;

use crate::transport::stream::BufferedStream;

/// Our own stream, from under one of Pingora's sessions.
pub fn buffered_stream(stream: &Stream) -> Option<&BufferedStream> {
    (**stream).as_any().downcast_ref()
}

#[async_trait::async_trait]
impl Shutdown for BufferedStream {
    async fn shutdown(&mut self) {
        let _ = AsyncWriteExt::shutdown(self).await;
    }
}

impl UniqueID for BufferedStream {
    fn id(&self) -> UniqueIDType {
        0
    }
}

impl GetTimingDigest for BufferedStream {
    fn get_timing_digest(&self) -> Vec<Option<TimingDigest>> {
        Vec::new()
    }
}

impl GetProxyDigest for BufferedStream {
    fn get_proxy_digest(&self) -> Option<Arc<ProxyDigest>> {
        None
    }
}

impl GetSocketDigest for BufferedStream {
    fn get_socket_digest(&self) -> Option<Arc<SocketDigest>> {
        None
    }
}

impl Ssl for BufferedStream {}
impl Peek for BufferedStream {}

impl std::fmt::Debug for BufferedStream {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("BufferedStream")
    }
}
