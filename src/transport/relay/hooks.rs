//! The points at which the relay's user has a say.

use bytes::Bytes;
use pingora::http::{RequestHeader, ResponseHeader};

use crate::config::Address;
use crate::transport::error::UpstreamError;
use crate::transport::extra_headers::ExtraHeaders;

pub trait Hooks: Sync {
    /// The head to send to this address, without the headers that frame its body. It is asked for
    /// again if the request is retried.
    fn request_head(&self, to: &Address) -> pingora::Result<(Box<RequestHeader>, ExtraHeaders)>;

    /// Whether the two below might look at this header of an answer. If they look at none that it
    /// has, the head that they get may lack all but its length.
    fn reads(&self, name: &str) -> bool;

    /// Called first, for a final answer that has a body.
    fn body_filter(
        &self,
        head: &mut ResponseHeader,
    ) -> Result<Option<Box<dyn BodyFilter + '_>>, UpstreamError>;

    /// Adapts a final answer's head, and adds headers to it.
    fn response_head(
        &self,
        head: &mut ResponseHeader,
        extra: &mut ExtraHeaders,
    ) -> pingora::Result<()>;
}

pub trait BodyFilter: Send + Sync {
    /// If so, the head is held back until the body's end, since the filter may yet refuse it.
    fn needs_whole_body(&self) -> bool;

    /// The most memory that it needs for what it has taken and not passed on.
    fn bytes_needed(&self) -> usize;
    /// Takes a chunk of the answer, and returns what may be sent on by now.
    fn filter(&mut self, chunk: &[u8], end: bool) -> Result<Bytes, UpstreamError>;
}
