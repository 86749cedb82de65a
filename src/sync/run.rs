//! One run: read, plan, and write what differs.

use std::collections::HashSet;

use tokio::task::block_in_place;

use super::headroom::Headroom;
use super::plan::{Plan, Stored};
use super::snapshot::Snapshot;
use super::{Report, SyncError};
use crate::config::sync::SyncSettings;
use crate::directory::{RecordKind, UserId};
use crate::manage::{DirectoryWrite, Manager};
use crate::room::LIMITS;
use crate::store::{Cursor, Db, EventSource, StoredRecord, Transaction};

/// Records that are made and written at a time.
const STEP: usize = 1000;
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
    let (mut overtaken, mut may_restart) = (0, true);
    while overtaken < ATTEMPTS {
        match attempt(manager, settings, options, may_restart).await? {
            Attempt::Overtaken => overtaken += 1,
            Attempt::Outdated => may_restart = false,
            Attempt::Done(report) => {
                if report.is_whole() && !options.dry_run {
                    manager.store.read().await?.record_whole_sync().await?;
                }
                return Ok(*report);
            }
        }
    }
    Err(SyncError::Overtaken)
}

enum Attempt {
    Done(Box<Report>),
    /// Another run ended meanwhile, whose snapshot may be the newer one.
    Overtaken,
    /// A record that it would write has changed since the snapshot began.
    Outdated,
}

async fn attempt(
    Manager { store, config, .. }: &Manager,
    settings: &SyncSettings,
    options: RunOptions,
    may_restart: bool,
) -> Result<Attempt, SyncError> {
    let mut db = store.read().await?;
    let version = db.sync_state().await?.version;
    let (cursor, _) = db.changes_since(Cursor::NOWHERE).await?;
    let awaited = db.awaited_users().await?;
    drop(db);
    let snapshot = Snapshot::read(settings, &config.rules).await?;
    let mut stored = compare(&mut store.read().await?, &snapshot, &awaited).await?;
    let mut plan = block_in_place(|| Plan::new(&stored, options.force));
    if plan.is_empty() {
        // A run that someone waits for must still overtake a slower one, whose snapshot may be older.
        let stands = options.dry_run
            || !options.confirm
            || store.read().await?.raise_sync_version(version).await?;
        return Ok(if stands { Attempt::Done(plan.report(0).into()) } else { Attempt::Overtaken });
    }

    let mut transaction = store.write_directory().await?;
    if transaction.sync_state().await?.version != version {
        return Ok(Attempt::Overtaken);
    }
    // Or writing a user's new name could undo a suspension of a moment ago.
    if plan.is_outdated_by(&transaction.changes_since(cursor).await?.1) {
        // The app may have made that change in its own database too, which a new snapshot shows.
        // Only one is taken, or a busy directory would never be synced.
        if may_restart {
            return Ok(Attempt::Outdated);
        }
        drop(plan);
        drop(stored);
        stored = compare(&mut transaction, &snapshot, &awaited).await?;
        plan = block_in_place(|| Plan::new(&stored, options.force));
    }
    let tokens_revoked = write(&mut transaction, &plan).await?;
    if !transaction.raise_sync_version(version).await? {
        return Ok(Attempt::Overtaken);
    }
    match options {
        RunOptions { dry_run: true, .. } => {}
        RunOptions { confirm: true, .. } => transaction.commit_everywhere().await?,
        _ => transaction.commit_unconfirmed().await?,
    }
    Ok(Attempt::Done(plan.report(tokens_revoked).into()))
}

/// `awaited` are the users who were so before the snapshot began.
async fn compare<'a>(
    db: &mut Db,
    snapshot: &'a Snapshot,
    awaited: &HashSet<UserId>,
) -> Result<Stored<'a>, SyncError> {
    let (mut stored, mut headroom) = (Stored::beside(snapshot), Headroom::default());
    db.scan_directory(|mut record| {
        if let StoredRecord::User(user) = &mut record {
            // The snapshot is older than these accounts, and so says nothing of them.
            user.mark.take_if(|mark| mark.awaited && !awaited.contains(&user.record.id));
        }
        stored.add(record);
        headroom.row("the store")
    })
    .await?;
    Headroom::reserve(Plan::bytes_for(&stored), "planning", "the changes")?;
    Ok(stored)
}

/// Returns the number of tokens revoked.
async fn write(transaction: &mut Transaction, plan: &Plan<'_>) -> Result<usize, SyncError> {
    for marks in steps(plan.user_marks()) {
        transaction.put_marks(RecordKind::User, &marks?.into_iter().collect()).await?;
    }
    for marks in steps(plan.organization_marks()) {
        transaction.put_marks(RecordKind::Organization, &marks?.into_iter().collect()).await?;
    }
    for marks in steps(plan.board_marks()) {
        transaction.put_marks(RecordKind::Board, &marks?.into_iter().collect()).await?;
    }
    for members in steps(plan.member_marks()) {
        transaction.mark_members(&members?).await?;
    }

    let deletion = plan.deletion();
    let mut write = DirectoryWrite::deleting(transaction, EventSource::Sync, &deletion).await?;
    for changes in steps(plan.user_changes()) {
        write.put_users(&Vec::from_iter(&changes?)).await?;
    }
    for changes in steps(plan.organization_changes()) {
        write.put_organizations(&Vec::from_iter(&changes?)).await?;
    }
    for changes in steps(plan.board_changes()) {
        write.put_boards(&Vec::from_iter(&changes?)).await?;
    }
    for changes in steps(plan.member_changes()) {
        write.change_members(&changes?).await?;
    }
    Ok(write.finish().await?)
}

/// Boxed, since the compiler cannot tell that a future which holds these closures is `Send`.
fn steps<'a, T>(
    mut items: impl Iterator<Item = T> + Send + 'a,
) -> Box<dyn Iterator<Item = Result<Vec<T>, SyncError>> + Send + 'a> {
    Box::new(std::iter::from_fn(move || {
        let step = Vec::from_iter(items.by_ref().take(LIMITS.rows_at_once(STEP)));
        (!step.is_empty()).then(|| Headroom::reserve(0, "writing", "the changes").map(|()| step))
    }))
}
