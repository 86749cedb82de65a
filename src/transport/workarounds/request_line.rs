//! A request's first line, on its way to Pingora.
//!
//! Pingora repairs a target without saying so: it escapes spaces and control characters, and drops
//! a fragment. A line of another length than the one it parsed gives that away.
//!
//! It also refuses a raw `"`, `<` or `>` in a query, which curl and others send as typed. Those are
//! percent-encoded before it sees them.

use bytes::BytesMut;
use memchr::{memchr, memchr2, memchr3};

pub enum LineMeter {
    Off,
    Counting { so_far: usize, in_query: bool },
    Ended(usize),
}

impl LineMeter {
    pub fn starting_with(bytes: &[u8]) -> Self {
        let mut meter = Self::Counting { so_far: 0, in_query: false };
        meter.feed(bytes);
        meter
    }

    /// What to feed and pass on in place of `bytes`, if they hold something to encode.
    pub fn escape(&self, bytes: &[u8]) -> Option<BytesMut> {
        let Self::Counting { so_far, in_query } = *self else { return None };
        let start = if so_far == 0 { line_ends(bytes) } else { 0 };
        let end =
            memchr2(b'\r', b'\n', &bytes[start..]).map_or(bytes.len(), |length| start + length);
        let query = if in_query { start } else { start + memchr(b'?', &bytes[start..end])? };
        let is_raw = |byte: &u8| matches!(byte, b'"' | b'<' | b'>');
        bytes[query..end].iter().any(is_raw).then(|| {
            let mut escaped = BytesMut::from(&bytes[..query]);
            for byte in &bytes[query..end] {
                let encoded = percent_encoding::percent_encode_byte(*byte).as_bytes();
                escaped.extend_from_slice(if is_raw(byte) {
                    encoded
                } else {
                    std::slice::from_ref(byte)
                });
            }
            escaped.extend_from_slice(&bytes[end..]);
            escaped
        })
    }

    pub fn feed(&mut self, bytes: &[u8]) {
        let Self::Counting { so_far, in_query } = *self else { return };
        // Empty lines may come before a request.
        let bytes = if so_far == 0 { &bytes[line_ends(bytes)..] } else { bytes };
        // Stopping at a fragment keeps its loss from making up for an escape's gain.
        *self = match memchr3(b'\r', b'\n', b'#', bytes) {
            Some(end) => Self::Ended(so_far + end),
            None => Self::Counting {
                so_far: so_far + bytes.len(),
                in_query: in_query || bytes.contains(&b'?'),
            },
        };
    }

    pub fn length(&self) -> Option<usize> {
        if let Self::Ended(length) = self { Some(*length) } else { None }
    }
}

/// How many of the first bytes only end lines.
pub fn line_ends(bytes: &[u8]) -> usize {
    bytes.iter().take_while(|byte| is_line_end(byte)).count()
}

fn is_line_end(byte: &u8) -> bool {
    matches!(byte, b'\r' | b'\n')
}

/// For the fuzzer: however the bytes are split into reads, they are escaped alike.
pub fn check_request_line(input: &[u8]) {
    let in_reads_of = |size: usize| {
        let mut meter = LineMeter::starting_with(&[]);
        let passed = input.chunks(size).flat_map(|read| {
            let passed = meter.escape(read).unwrap_or(read.into());
            meter.feed(&passed);
            passed
        });
        (Vec::from_iter(passed), meter.length())
    };
    // A line with a fragment is refused, whatever is done to the rest of it.
    assert!(input.contains(&b'#') || in_reads_of(3) == in_reads_of(usize::MAX));
}
