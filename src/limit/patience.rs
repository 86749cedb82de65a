//! A timeout that counts only the time in which this process could have heard the answer.

use std::io::ErrorKind::TimedOut;
use std::pin::pin;
use std::time::Duration;

use redis::RedisResult;
use tokio::time::timeout;

const SLICES: u32 = 10;

/// After a pause of our own, a single timer would be due before the answer that waits in the
/// socket is read. So `limit` is waited in slices, and a pause of any length uses up one.
pub(super) async fn within<T>(
    limit: Duration,
    call: impl Future<Output = RedisResult<T>>,
) -> RedisResult<T> {
    let mut call = pin!(call);
    for _ in 0..SLICES {
        if let Ok(outcome) = timeout(limit / SLICES, &mut call).await {
            return outcome;
        }
    }
    Err(std::io::Error::from(TimedOut).into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_stall_of_our_own_does_not_use_up_the_wait() {
        let limit = Duration::from_millis(100);
        let answered_after_a_stall = async {
            tokio::task::yield_now().await;
            std::thread::sleep(limit * 2);
            tokio::time::sleep(Duration::from_millis(1)).await;
            Ok(7)
        };
        assert_eq!(within(limit, answered_after_a_stall).await.unwrap(), 7);
        assert!(within::<()>(limit, std::future::pending()).await.unwrap_err().is_timeout());
    }
}
