//! The length of a request's first line as it was sent.
//!
//! Pingora repairs a target without saying so: it escapes spaces and control characters, and drops
//! a fragment. A line of another length than the one it parsed gives that away.

pub enum LineMeter {
    Off,
    Counting(usize),
    Ended(usize),
}

impl LineMeter {
    pub fn starting_with(bytes: &[u8]) -> Self {
        let mut meter = Self::Counting(0);
        meter.feed(bytes);
        meter
    }

    pub fn feed(&mut self, bytes: &[u8]) {
        let Self::Counting(so_far) = *self else { return };
        // Empty lines may come before a request.
        let bytes = if so_far == 0 { &bytes[line_ends(bytes)..] } else { bytes };
        // Stopping at a fragment keeps its loss from making up for an escape's gain.
        *self = match bytes.iter().position(|byte| is_line_end(byte) || *byte == b'#') {
            Some(end) => Self::Ended(so_far + end),
            None => Self::Counting(so_far + bytes.len()),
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
