//! Counts what one direction of a relay holds toward its request's seat.

use super::plan::Plan;
use crate::room::{Full, Seat};
use crate::transport::http2::stream_window;
use crate::transport::upstream::Protocol;

/// Pingora's buffer for a body, a chunk of it, and what waits for the peer.
const MOST: u64 = 144 << 10;
/// A body in smaller chunks holds no more than any connection is allowed.
const LARGE_CHUNK: usize = 8 << 10;

/// The count only rises, since Pingora keeps a buffer that it has filled until the body ends.
pub struct Buffers<'a> {
    seat: &'a Seat<'a>,
    /// What an HTTP/2 app may send unasked, or what may be queued for it.
    window: u64,
    counted: usize,
}

impl<'a> Buffers<'a> {
    pub fn new(plan: &Plan<'a>) -> Self {
        let window = if plan.protocol == Protocol::Http2 { stream_window().into() } else { 0 };
        Self { seat: &plan.request.seat, window, counted: 0 }
    }

    /// Before any of the body is passed on, so that a refusal can still be told.
    pub fn count_body(&mut self, length: u64) -> Result<(), Full> {
        self.count(length.saturating_mul(2).min(MOST + self.window) as usize)
    }

    /// A stream or a WebSocket has no length, and counts by its largest chunk so far.
    pub fn count_chunk(&mut self, length: usize, is_last: bool) -> Result<(), Full> {
        if length < LARGE_CHUNK {
            return Ok(());
        }
        let to_come = if is_last { 0 } else { 2 * LARGE_CHUNK as u64 + self.window };
        self.count((2 * length as u64 + to_come).min(MOST + self.window) as usize)
    }

    pub fn count(&mut self, bytes: usize) -> Result<(), Full> {
        if bytes > self.counted {
            self.seat.hold(bytes - self.counted)?;
            self.counted = bytes;
        }
        Ok(())
    }
}
