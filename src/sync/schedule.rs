//! `sync.every`: gateways take turns. There is no standing leader to lose: each run goes to
//! whichever gateway asks first when it is due.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::{Report, RunOptions, SyncError, run};
use crate::manage::Manager;
use crate::observe::METRICS;
use crate::store::{StoreError, SyncState};

/// How long a turn outlasts a gateway that is killed during its run.
const HOLD: Duration = Duration::from_secs(5);
const RENEW_EVERY: Duration = Duration::from_secs(1);
/// The longest wait before the configuration and the last run's age are read again.
const LOOK_EVERY: Duration = Duration::from_secs(5);
/// The wait for a run that has outlasted `every`.
const BUSY_WAIT: Duration = Duration::from_millis(250);

/// `current` gives the manager of the configuration in use.
pub async fn keep_in_sync(current: impl Fn() -> Manager) -> Infallible {
    let mut schedule = Schedule { since: Instant::now(), logged: Vec::new() };
    loop {
        let wait = schedule.step(current()).await.unwrap_or_else(|error| {
            schedule.warn(vec![format!("sync failed: {error}")]);
            RENEW_EVERY
        });
        sleep(wait).await;
    }
}

struct Schedule {
    /// The age counts from here until a run has gone through whole.
    since: Instant,
    /// The last run's problems, so that the log names each only when it appears.
    logged: Vec<String>,
}

impl Schedule {
    /// Runs a sync if one is due, and says how long to wait before the next step.
    async fn step(&mut self, manager: Manager) -> Result<Duration, StoreError> {
        let Some(settings) = &manager.config.sync else {
            METRICS.set_sync_age(None);
            self.since = Instant::now();
            return Ok(RENEW_EVERY);
        };
        // Not by the queue: on SQLite a write that waits would keep a request from its turn.
        let db = || manager.store.urgent(HOLD);
        let state = db().sync_state().await?;
        let age = state.whole_at.map_or(self.since.elapsed(), |at| state.now.since(at));
        METRICS.set_sync_age(Some(age));
        let wait = settings.every.map_or(LOOK_EVERY, |every| until_due(&state, every));
        if !wait.is_zero() {
            return Ok(wait.min(LOOK_EVERY));
        }
        let Some(turn) = db().claim_sync_turn(&state, HOLD).await? else { return Ok(wait) };

        // A task of its own, so that planning holds up nothing else. It ends with this set.
        let mut running = JoinSet::new();
        running.spawn(run_once(manager.clone()));
        let outcome = loop {
            match timeout(RENEW_EVERY, running.join_next()).await {
                Ok(outcome) => break outcome,
                // If the turn is lost, the version still keeps two runs from undoing each other.
                Err(_) => drop(db().hold_sync_turn(turn, HOLD).await),
            }
        };
        match outcome {
            Some(Ok(Ok(report))) => self.log(&report),
            Some(Ok(Err(error))) => self.warn(vec![format!("sync failed: {error}")]),
            _ => self.warn(vec!["sync stopped unexpectedly".into()]),
        }
        db().hold_sync_turn(turn, Duration::ZERO).await?;
        Ok(Duration::ZERO)
    }

    fn log(&mut self, report: &Report) {
        let counts = report.applied.by_kind().map(|(_, counts)| counts);
        let created: usize = counts.iter().map(|it| it.created).sum();
        let updated: usize = counts.iter().map(|it| it.updated).sum();
        let deleted: usize = counts.iter().map(|it| it.deleted).sum();
        if created + updated + deleted > 0 {
            let revoked = report.applied.tokens_revoked;
            tracing::info!(created, updated, deleted, revoked, "synced the directory");
        }
        self.warn(report.problems());
    }

    fn warn(&mut self, problems: Vec<String>) {
        for problem in problems.iter().filter(|problem| !self.logged.contains(problem)) {
            tracing::warn!("{problem}");
        }
        self.logged = problems;
    }
}

async fn run_once(manager: Manager) -> Result<Report, SyncError> {
    match &manager.config.sync {
        Some(settings) => run(&manager, settings, RunOptions::default()).await,
        None => Ok(Report::default()),
    }
}

/// Runs start `every` apart, and never overlap.
fn until_due(state: &SyncState, every: Duration) -> Duration {
    let (next, busy) =
        (state.started_at.plus(every).since(state.now), state.busy_until.since(state.now));
    // Longer than anyone asked for means that the store's clock was set back.
    let unless_over = |wait, most| if wait > most { Duration::ZERO } else { wait };
    unless_over(next, every).max(unless_over(busy, HOLD).min(BUSY_WAIT))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::Timestamp;

    #[test]
    fn a_run_is_due_once_its_time_has_come_and_the_last_has_ended() {
        for (started, busy_until, wait) in [
            (0, 0, 0),
            (90_000, 0, 20_000),
            (60_000, 104_000, 250),
            (60_000, 99_000, 0),
            (500_000, 505_000, 0),
        ] {
            let [now, started_at, busy_until] =
                [100_000, started, busy_until].map(Timestamp::from_millis);
            let state =
                SyncState { now, started_at, busy_until, turn: 1, version: 1, whole_at: None };
            assert_eq!(until_due(&state, Duration::from_secs(30)).as_millis(), wait);
        }
    }
}
