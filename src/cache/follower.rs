//! Follows the change log and renews the lease, for as long as the gateway runs.

use std::convert::Infallible;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::Lease;
use super::clock::BootTime;
use crate::store::{Cursor, Db, GatewayRow, StoreError};

const RETRY: Duration = Duration::from_millis(200);
/// Requests read the log as they need to; this is for streams, which must end within a second.
const SQLITE_POLL: Duration = Duration::from_millis(250);

impl Lease {
    pub async fn follow(&self) -> Infallible {
        if !self.store.is_postgres() {
            loop {
                self.note(self.read_again(BootTime::now()).await);
                sleep(SQLITE_POLL.min(self.settings.lease / 3)).await;
            }
        }
        let (notified, listener_stalled) = (Notify::new(), Notify::new());
        tokio::select! {
            never = self.poll(&notified, &listener_stalled) => never,
            never = self.listen(&notified, &listener_stalled) => never,
            never = self.announce_lapses() => never,
        }
    }

    /// Whether the store answered when it was last asked.
    pub fn is_following(&self) -> bool {
        !self.is_failing.load(Relaxed)
    }

    /// Logs an outage when it begins and when it ends, not at each try.
    fn note(&self, step: Result<(), StoreError>) {
        match (self.is_failing.swap(step.is_err(), Relaxed), step) {
            (false, Err(error)) => {
                tracing::warn!(%error, "cannot follow the store: protected routes answer 503 once the lease lapses")
            }
            (true, Ok(())) => tracing::info!("following the store again"),
            _ => {}
        }
    }

    async fn poll(&self, notified: &Notify, listener_stalled: &Notify) -> Infallible {
        let own = GatewayRow { id: self.id, lease: self.term, beat: 0 };
        let (acknowledged, renew_at) = (Cursor::NOWHERE, BootTime::now());
        let mut follower = Follower { lease: self, own, acknowledged, renew_at, watched: vec![] };
        let mut was_notified = true;
        let step_timeout =
            (own.lease / 2).clamp(Duration::from_millis(500), Duration::from_secs(5));
        loop {
            let before = follower.acknowledged;
            let mut step = follower.step(&mut self.store.urgent(step_timeout)).await;
            // An idle connection may have died. A renewal is never sent twice, so take a new step.
            if matches!(step, Err(StoreError::Failed(_))) && self.is_following() {
                step = follower.step(&mut self.store.urgent(step_timeout)).await;
            }
            let pause = match step {
                Ok(()) => follower.renew_at.since(BootTime::now()),
                Err(_) => RETRY,
            };
            // A change that no NOTIFY announced hints at a listening link that died silently.
            if step.is_err() || (follower.acknowledged != before && !was_notified) {
                listener_stalled.notify_waiters();
            }
            self.note(step);
            was_notified =
                timeout(pause.min(self.settings.poll_interval), notified.notified()).await.is_ok();
        }
    }

    async fn listen(&self, notified: &Notify, listener_stalled: &Notify) -> Infallible {
        loop {
            tokio::select! {
                _ = self.store.listen(|| notified.notify_one()) => sleep(RETRY * 2).await,
                () = async { sleep(Duration::from_secs(1)).await; listener_stalled.notified().await } => {}
            }
        }
    }
}

struct Follower<'a> {
    lease: &'a Lease,
    own: GatewayRow,
    acknowledged: Cursor,
    renew_at: BootTime,
    /// Other gateways' rows, each with the time since which it has been seen unchanged.
    watched: Vec<(GatewayRow, Instant)>,
}

impl Follower<'_> {
    /// The order is what keeps the promise: note the time, commit the row, *then* read the log.
    /// A writer that missed the row committed before it, so the read sees that writer's change.
    async fn step(&mut self, db: &mut Db) -> Result<(), StoreError> {
        let noted = BootTime::now();
        let mut neighbours = None;
        if noted >= self.renew_at {
            self.own.beat += 1;
            neighbours = Some(db.renew(self.own, self.acknowledged).await?);
        }
        let reached = self.lease.catch_up(db).await?;
        if neighbours.is_some() {
            self.lease.extend(noted);
            // Jittered, so that a fleet that started together does not renew together.
            self.renew_at = noted + self.own.lease.mul_f64(rand::random_range(0.2..0.3));
        }
        if reached != self.acknowledged {
            db.acknowledge(self.own.id, reached).await?;
            self.acknowledged = reached;
        }
        match neighbours {
            Some(rows) => self.reap_stale_rows(db, rows).await,
            None => Ok(()),
        }
    }

    /// Clears the rows of crashed gateways, which would make each writer wait.
    async fn reap_stale_rows(
        &mut self,
        db: &mut Db,
        rows: Vec<GatewayRow>,
    ) -> Result<(), StoreError> {
        let since =
            |row| self.watched.iter().find(|(seen, _)| *seen == row).map(|(_, since)| *since);
        self.watched =
            rows.into_iter().map(|row| (row, since(row).unwrap_or_else(Instant::now))).collect();
        for (row, _) in self.watched.iter().filter(|(row, since)| since.elapsed() >= row.lease) {
            db.reap(*row).await?;
        }
        Ok(())
    }
}
