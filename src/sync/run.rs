//! One run: read, plan, and write what differs.

use tokio::task::block_in_place;

use super::plan::Plan;
use super::snapshot::Snapshot;
use super::{Report, SyncError};
use crate::config::sync::SyncSettings;
use crate::directory::RecordKind;
use crate::manage::{DirectoryWrite, Manager};
use crate::store::{Cursor, EventSource, StoreError, Transaction};

const ATTEMPTS: usize = 3;

#[derive(Debug, Default, Clone, Copy)]
pub struct RunOptions {
    pub dry_run: bool,
    /// Also makes the deletions that would be held back.
    pub force: bool,
    /// Returns only once every gateway has the changes.
    pub confirm: bool,
}

pub async fn run(
    manager: &Manager,
    settings: &SyncSettings,
    options: RunOptions,
) -> Result<Report, SyncError> {
    for _ in 0..ATTEMPTS {
        let Some(report) = attempt(manager, settings, options).await? else { continue };
        if report.is_whole() && !options.dry_run {
            manager.store.read().await?.record_whole_sync().await?;
        }
        return Ok(report);
    }
    Err(SyncError::Overtaken)
}

/// None if another run ended meanwhile, whose snapshot may be the newer one.
async fn attempt(
    Manager { store, config, .. }: &Manager,
    settings: &SyncSettings,
    options: RunOptions,
) -> Result<Option<Report>, SyncError> {
    let mut db = store.read().await?;
    let version = db.sync_state().await?.version;
    let (cursor, _) = db.changes_since(Cursor::NOWHERE).await?;
    let stored = db.whole_directory().await?;
    drop(db);
    // Read last, so that it is as fresh as can be.
    let snapshot = Snapshot::read(settings, &config.rules).await?;
    let (planned_from, force) = (&snapshot, options.force);
    let plan_over = |stored| block_in_place(move || Plan::new(planned_from, &stored, force));
    let mut plan = plan_over(stored);
    if plan.is_empty() {
        // A run that someone waits for must still overtake a slower one, whose snapshot may be older.
        let stands = options.dry_run
            || !options.confirm
            || store.read().await?.raise_sync_version(version).await?;
        return Ok(stands.then(|| plan.report(0)));
    }

    let mut transaction = store.write_directory().await?;
    if transaction.sync_state().await?.version != version {
        return Ok(None);
    }
    // Or writing a user's new name could undo a suspension of a moment ago.
    if plan.is_outdated_by(&transaction.changes_since(cursor).await?.1) {
        let mut stored = transaction.whole_directory().await?;
        // The snapshot is older than these accounts, and so says nothing of them.
        for (_, user) in stored.users.iter_mut().filter(|(id, _)| !plan.users.deleted.contains(*id))
        {
            user.mark.take_if(|mark| mark.awaited);
        }
        plan = plan_over(stored);
    }
    let tokens_revoked = write(&mut transaction, &plan).await?;
    if !transaction.raise_sync_version(version).await? {
        return Ok(None);
    }
    match options {
        RunOptions { dry_run: true, .. } => {}
        RunOptions { confirm: true, .. } => transaction.commit_everywhere().await?,
        _ => transaction.commit_unconfirmed().await?,
    }
    Ok(Some(plan.report(tokens_revoked)))
}

/// Returns the number of tokens revoked.
async fn write(transaction: &mut Transaction, plan: &Plan) -> Result<usize, StoreError> {
    transaction.put_marks(RecordKind::User, &plan.users.marks).await?;
    transaction.put_marks(RecordKind::Organization, &plan.organizations.marks).await?;
    transaction.put_marks(RecordKind::Board, &plan.boards.marks).await?;
    transaction.mark_members(&plan.members.marks).await?;

    let deletion = plan.deletion();
    let mut write = DirectoryWrite::deleting(transaction, EventSource::Sync, &deletion).await?;
    write.put_users(&Vec::from_iter(plan.users.changes.values())).await?;
    write.put_organizations(&Vec::from_iter(plan.organizations.changes.values())).await?;
    write.put_boards(&Vec::from_iter(plan.boards.changes.values())).await?;
    write.change_members(&plan.members.changes).await?;
    write.finish().await
}
