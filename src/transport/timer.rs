//! Most waits are over within a moment. Only those that are not pay for timeouts and for being
//! watched; until then they share one timer per connection, which is rarely touched.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::Poll;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::time::Sleep;

pub const MOMENT: Duration = Duration::from_millis(200);

pub struct Timer(Mutex<Pin<Box<Sleep>>>);

impl Timer {
    pub fn new() -> Self {
        Self(Box::pin(tokio::time::sleep(MOMENT)).into())
    }

    /// Returns `None` if `work` is not done a moment after `since`. It can then be awaited further.
    pub async fn briefly<F: Future>(
        &self,
        since: Instant,
        mut work: Pin<&mut F>,
    ) -> Option<F::Output> {
        let deadline = tokio::time::Instant::from_std(since + MOMENT);
        poll_fn(|cx| {
            // The timer first: work that never waits would use up the task's turn every time.
            let mut sleep = self.0.lock();
            while sleep.as_mut().poll(cx).is_ready() {
                if sleep.deadline() >= deadline {
                    return Poll::Ready(None);
                }
                sleep.as_mut().reset(deadline);
            }
            drop(sleep);
            work.as_mut().poll(cx).map(Some)
        })
        .await
    }

    /// Returns `None` if `work` takes longer than `limit`.
    pub async fn within<F: Future>(
        &self,
        limit: Duration,
        mut work: Pin<&mut F>,
    ) -> Option<F::Output> {
        if let Poll::Ready(done) = poll_fn(|cx| Poll::Ready(work.as_mut().poll(cx))).await {
            return Some(done);
        }
        match self.briefly(Instant::now(), work.as_mut()).await {
            None => Box::pin(tokio::time::timeout(limit, work)).await.ok(),
            done => done,
        }
    }
}
