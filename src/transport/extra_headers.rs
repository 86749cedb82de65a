//! Headers that go with a head, and that Pingora need not read.
//!
//! Pingora keeps each header in two maps, to remember its spelling, which is costly for the dozen
//! that every request gets. So on HTTP/1 they go onto the stream as finished lines.

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue};
use memchr::memchr;
use pingora::http::ResponseHeader;

use crate::scan::all_bytes;

pub struct ExtraHeaders(Vec<u8>);

impl ExtraHeaders {
    pub fn with_capacity(bytes: usize) -> Self {
        Self(Vec::with_capacity(bytes))
    }

    #[inline]
    pub fn add(&mut self, name: &str, value: impl AsRef<[u8]>) {
        self.add_with(name, |line| {
            line.extend_from_slice(value.as_ref());
            Some(())
        });
    }

    /// `write` appends the value, or gives nothing to leave the header out. An empty one is left
    /// out too, and so is one with a line break, so that no value can become a second header.
    /// Returns whether it was added.
    #[inline]
    pub fn add_with(&mut self, name: &str, write: impl FnOnce(&mut Vec<u8>) -> Option<()>) -> bool {
        let start = self.0.len();
        self.0.extend_from_slice(name.as_bytes());
        self.0.extend_from_slice(b": ");
        let value_at = self.0.len();
        if write(&mut self.0).is_some()
            && self.0.len() > value_at
            && is_one_line(&self.0[value_at..])
        {
            self.0.extend_from_slice(b"\r\n");
        } else {
            self.0.truncate(start);
        }
        self.0.len() > start
    }

    /// For a header that came in a parsed head, and so has no line break. It may be empty.
    pub fn pass_on(&mut self, spelling: &[u8], value: &HeaderValue) {
        self.0.extend_from_slice(spelling);
        self.0.extend_from_slice(b": ");
        self.0.extend_from_slice(value.as_bytes());
        self.0.extend_from_slice(b"\r\n");
    }

    pub fn add_number(&mut self, name: &str, number: u64) {
        self.0.extend_from_slice(name.as_bytes());
        self.0.extend_from_slice(b": ");
        self.0.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
        self.0.extend_from_slice(b"\r\n");
    }

    pub fn add_empty(&mut self, name: &str) {
        self.0.extend_from_slice(name.as_bytes());
        self.0.extend_from_slice(b": \r\n");
    }

    pub fn into_lines(self) -> Vec<u8> {
        self.0
    }

    /// For an answer that does not go onto an HTTP/1 stream of ours.
    pub fn insert_into(self, head: &mut ResponseHeader) -> pingora::Result<()> {
        self.into_fields().try_for_each(|(spelling, value)| head.insert_header(spelling, value))
    }

    /// For HTTP/2, which has no lines.
    pub fn into_map(self) -> HeaderMap {
        let named =
            |(spelling, value): (Bytes, _)| Some((HeaderName::from_bytes(&spelling).ok()?, value));
        self.into_fields().filter_map(named).collect()
    }

    /// Each name as it is spelled, with its value.
    pub fn into_fields(self) -> impl Iterator<Item = (Bytes, HeaderValue)> {
        let mut rest = Bytes::from(self.0);
        let lines = std::iter::from_fn(move || Some(rest.split_to(memchr(b'\n', &rest)? + 1)));
        lines.filter_map(|mut line| {
            let spelling = line.split_to(memchr(b':', &line)?);
            let value = line.slice_ref(line.get(2..)?.trim_ascii_end());
            Some((spelling, HeaderValue::from_maybe_shared(value).ok()?))
        })
    }
}

fn is_one_line(value: &[u8]) -> bool {
    all_bytes(value, |byte| (byte != b'\r') & (byte != b'\n') & (byte != 0))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_value_becomes_a_second_header() {
        let mut extra = ExtraHeaders::with_capacity(0);
        for value in ["a\r\nX-Evil: 1", "a\nb", "", "kept: whole"] {
            extra.add("X-Name", value);
        }
        assert_eq!(extra.0, b"X-Name: kept: whole\r\n");
        assert_eq!(extra.into_map()["x-name"], "kept: whole");
    }
}
