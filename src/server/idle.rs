//! `tokens.max_idle`: revokes the tokens that have gone unused.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use tokio::time::sleep;

use crate::proxy::Gateway;

const LOOK_EVERY: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(600);
/// Gateways write their usage within this, once the store answers.
const USAGE_TRAILS: Duration = Duration::from_secs(10);

pub async fn revoke_idle(gateway: &Gateway) -> Infallible {
    let (mut applied, mut next_sweep) = (None, Instant::now());
    loop {
        let manager = gateway.manager();
        let max_idle = manager.config.max_idle;
        if applied != Some(max_idle) {
            let noted = async {
                let mut db = manager.store.side_writer().await?;
                if max_idle.is_some() {
                    db.count_idleness().await.map(drop)
                } else {
                    db.stop_counting_idleness().await
                }
            };
            applied = noted.await.ok().map(|()| max_idle);
            next_sweep = Instant::now() + USAGE_TRAILS;
        }
        // After an outage, other gateways may have uses that they could not write.
        if !gateway.gate.authenticator.lease.is_held() {
            next_sweep = next_sweep.max(Instant::now() + USAGE_TRAILS);
        }
        if let Some(idle) = max_idle.filter(|_| Instant::now() >= next_sweep) {
            let pause = match manager.revoke_idle(idle.length, idle.slack()).await {
                Ok(0) => idle.slack().min(LONGEST_PAUSE),
                Ok(tokens) => {
                    tracing::info!(tokens, "revoked idle tokens");
                    Duration::ZERO
                }
                Err(error) => {
                    tracing::warn!(%error, "revoking idle tokens failed");
                    USAGE_TRAILS
                }
            };
            next_sweep = Instant::now() + pause;
        }
        sleep(LOOK_EVERY).await;
    }
}
