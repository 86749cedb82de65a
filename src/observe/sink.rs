//! Standard error behind a buffer, so that a slow reader of the log never holds up a request.

use std::io::Write;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::Mutex;

use super::METRICS;
use crate::room::LIMITS;

const MAX_BUFFERED: u64 = 4 << 20;
const LEAST_BUFFERED: usize = 512 << 10;

/// A buffer per thread, give or take, so that threads do not wait on each other.
static BUFFERS: [Mutex<Vec<u8>>; 64] = [const { Mutex::new(Vec::new()) }; 64];
/// The buffer that is being written out. Its lock also keeps two flushes in order.
static OUTGOING: Mutex<Vec<u8>> = Mutex::new(Vec::new());
static THREADS: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static SLOT: usize = THREADS.fetch_add(1, Ordering::Relaxed) % BUFFERS.len();
}

/// Lets `write` add one line, or counts it as dropped when the reader has fallen far behind.
pub(super) fn add_line(write: impl FnOnce(&mut Vec<u8>)) {
    let mut buffer = BUFFERS[SLOT.with(|slot| *slot)].lock();
    if buffer.len() < LEAST_BUFFERED || (buffer.len() as u64) < LIMITS.scaled(MAX_BUFFERED) {
        write(&mut buffer)
    } else {
        METRICS.log_dropped.inc()
    }
}

pub(super) fn start() {
    std::thread::spawn(|| {
        loop {
            std::thread::sleep(Duration::from_millis(25));
            write_out();
        }
    });
}

/// Writes what is left, but does not let a stuck reader keep the process from exiting.
pub fn flush_log() {
    let (done, wait) = std::sync::mpsc::channel();
    std::thread::spawn(move || {
        write_out();
        done.send(())
    });
    let _ = wait.recv_timeout(Duration::from_secs(1));
}

fn write_out() {
    let mut outgoing = OUTGOING.lock();
    for buffer in BUFFERS.iter().take(THREADS.load(Ordering::Relaxed)) {
        {
            let mut buffer = buffer.lock();
            if buffer.is_empty() {
                continue;
            }
            std::mem::swap(&mut *buffer, &mut *outgoing);
        }
        // With the log's reader gone there is nobody left to tell.
        let _ = std::io::stderr().write_all(&outgoing);
        outgoing.clear();
    }
}

pub(super) struct Sink;

impl Write for Sink {
    fn write(&mut self, line: &[u8]) -> std::io::Result<usize> {
        add_line(|buffer| buffer.extend_from_slice(line));
        Ok(line.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}
