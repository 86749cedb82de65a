//! Under load, a worker's writes leave in bursts.
//!
//! A write to a peer that sleeps costs the kernel a wake-up, and its TCP code pushes ours out of the
//! CPU's caches. So each request that is ready does its own work first, and then they all write.

use std::future::poll_fn;
use std::task::Poll;

/// How many tasks a worker polls before it looks for new input. Tokio's 61 would split a burst.
pub const EVENT_INTERVAL: u32 = 512;

/// Goes to the back of the worker's queue, so with nothing else to do it goes on at once. Tokio's
/// `yield_now` would also ask the kernel for new input.
pub async fn after_other_requests() {
    let mut has_waited = false;
    poll_fn(|cx| {
        if std::mem::replace(&mut has_waited, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}
