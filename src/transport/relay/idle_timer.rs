//! Notices when a relay stands still for too long.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::timeout_at;

/// What a relay is waiting for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Awaiting {
    /// The client, to send more of its body.
    Sender,
    /// The client, to take more of the answer.
    Reader,
    App,
}

pub struct IdleTimer {
    wait: Mutex<Wait>,
    shortened: Notify,
}

#[derive(Clone, Copy)]
struct Wait {
    since: Instant,
    limit: Duration,
    awaiting: Awaiting,
}

impl IdleTimer {
    pub fn new(since: Instant, limit: Duration) -> Self {
        let wait = Wait { since, limit, awaiting: Awaiting::App };
        Self { wait: Mutex::new(wait), shortened: Notify::new() }
    }

    pub fn moved(&self) {
        self.wait.lock().since = Instant::now();
    }

    /// A client that does not read is the cause, whatever else stands still with it.
    pub fn wait_for(&self, awaiting: Awaiting) {
        let mut wait = self.wait.lock();
        if (wait.awaiting, awaiting) != (Awaiting::Reader, Awaiting::Sender) {
            wait.awaiting = awaiting;
        }
    }

    pub fn allow(&self, limit: Duration) {
        if std::mem::replace(&mut self.wait.lock().limit, limit) > limit {
            self.shortened.notify_one();
        }
    }

    pub async fn stalled(&self) -> Awaiting {
        loop {
            let Wait { since, limit, awaiting } = *self.wait.lock();
            if since.elapsed() >= limit {
                return awaiting;
            }
            let _ = timeout_at((since + limit).into(), self.shortened.notified()).await;
        }
    }
}
