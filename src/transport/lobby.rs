//! Connections past the cap. Each stays for one answer, and the oldest makes way for the next.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use tokio::time::{Instant, timeout_at};

use super::connection::ListenerKind;

const LEAST_STAY: Duration = Duration::from_millis(25);
/// A probe sends its request at once, and must pass a full queue of the kernel's within a second.
const LEAST_ADMIN_STAY: Duration = Duration::from_millis(2);

pub struct Lobby {
    free: Arc<Semaphore>,
    /// A connection has this long to send its request, however many come after it.
    stay: Duration,
    waiting: VecDeque<(Instant, oneshot::Sender<()>)>,
}

pub struct Ticket {
    _permit: OwnedSemaphorePermit,
    pub told_to_go: oneshot::Receiver<()>,
}

impl Lobby {
    pub fn new(size: usize, kind: ListenerKind) -> Self {
        let stay = if kind == ListenerKind::Admin { LEAST_ADMIN_STAY } else { LEAST_STAY };
        Self { free: Semaphore::new(size).into(), stay, waiting: VecDeque::new() }
    }

    /// While this waits, further connections stay in the kernel's queue.
    pub async fn enter(&mut self) -> Ticket {
        while self.waiting.pop_front_if(|(_, ticket)| ticket.is_closed()).is_some() {}
        let mut earliest = Instant::now();
        loop {
            let oldest = self.waiting.front().map_or(earliest, |(since, _)| *since) + self.stay;
            let freed = timeout_at(oldest.max(earliest), Arc::clone(&self.free).acquire_owned());
            if let Ok(Ok(_permit)) = freed.await {
                let (tell, told_to_go) = oneshot::channel();
                self.waiting.push_back((Instant::now(), tell));
                return Ticket { _permit, told_to_go };
            }
            // Dropping its sender tells it. One that is being served stays all the same.
            self.waiting.pop_front();
            earliest = Instant::now() + Duration::from_millis(1);
        }
    }
}
