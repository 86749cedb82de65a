//! The queue of each webhook, and whose turn it is to deliver. Times are the store's.

use std::time::Duration;

use serde_json::Value as Json;

use super::sql::{Row, sql};
use super::{AnyEvent, AuditEvent, Db, Event, Result};
use crate::directory::RecordId;
use crate::time::{DAY, Timestamp, millis};

pub const GIVE_UP_AFTER: Duration = DAY.saturating_mul(3);

pub struct Backlog {
    /// The age of the oldest event that waits.
    pub lag: Duration,
    pub is_due: bool,
    pub is_gone: bool,
}

pub struct Queued {
    pub id: RecordId,
    pub attempts: i64,
    /// It is `None` if the event has been pruned.
    pub content: Option<Content>,
}

pub enum Content {
    Event(Box<AnyEvent>),
    Notice { kind: String, at: Timestamp, data: Json },
}

impl Db {
    /// A new name gets events from now on, and one that was gone gets them again at another URL.
    pub async fn register_webhook(&mut self, name: &str, url_digest: &str) -> Result<()> {
        let upsert = "INSERT INTO tollgate_webhooks AS w (name, seen_at, holder, held_until) SELECT ?, now, 0, 0 FROM clock WHERE TRUE
            ON CONFLICT (name) DO UPDATE SET seen_at = excluded.seen_at, gone = CASE WHEN w.gone = ? THEN w.gone END";
        self.run(self.with_clock().join(sql!(upsert, name, url_digest)).idempotent()).await
    }

    pub async fn webhook_backlog(&mut self, name: &str) -> Result<Backlog> {
        let select =
            "SELECT now, (SELECT MIN(at) FROM tollgate_webhook_queue WHERE webhook = ?) AS oldest,
            (SELECT MIN(due_at) FROM tollgate_webhook_queue WHERE webhook = ?) AS due_at,
            (SELECT gone FROM tollgate_webhooks WHERE name = ?) AS gone FROM clock";
        let rows =
            self.each(self.with_clock().join(sql!(select, name, name, name)).idempotent(), |row| {
                let now = row.time("now")?;
                Ok(Backlog {
                    lag: now.since(row.maybe_time("oldest")?.unwrap_or(now)),
                    is_due: row.maybe_time("due_at")?.is_some_and(|due| due <= now),
                    is_gone: row.get::<Option<&str>>("gone")?.is_some(),
                })
            });
        Ok(rows.await?.pop().unwrap_or(Backlog {
            lag: Duration::ZERO,
            is_due: false,
            is_gone: false,
        }))
    }

    /// Takes or keeps the turn for `hold` from now, unless another gateway has it. Zero ends it.
    pub async fn hold_webhook(&mut self, name: &str, holder: i64, hold: Duration) -> Result<bool> {
        let update =
            "UPDATE tollgate_webhooks SET holder = ?, held_until = clock.now + ? FROM clock
            WHERE name = ? AND (holder = ? OR held_until <= clock.now) RETURNING holder";
        let claim = self.with_clock().join(sql!(update, holder, millis(hold), name, holder));
        Ok(!self.all(claim.idempotent()).await?.is_empty())
    }

    /// New events first, oldest first, so that one which always fails holds up no other.
    pub async fn due_events(&mut self, name: &str, most: i64) -> Result<Vec<Queued>> {
        let select = "SELECT event_id, attempts FROM tollgate_webhook_queue
            WHERE webhook = ? AND due_at <= (SELECT now FROM clock) ORDER BY due_at, event_id LIMIT ?";
        let read = |row: &Row| {
            Ok(Queued { id: row.parse("event_id")?, attempts: row.get("attempts")?, content: None })
        };
        let mut due =
            self.each(self.with_clock().join(sql!(select, name, most)).idempotent(), read).await?;
        let ids = Vec::from_iter(due.iter().map(|it| it.id.clone()));
        for (id, content) in self.contents(&ids).await? {
            if let Some(queued) = due.iter_mut().find(|it| it.id == id) {
                queued.content = Some(content);
            }
        }
        Ok(due)
    }

    async fn contents(&mut self, ids: &[RecordId]) -> Result<Vec<(RecordId, Content)>> {
        let event = |row: &Row, event| Ok((row.parse("id")?, Content::Event(Box::new(event))));
        let of_tokens = sql!(AuditEvent::SELECT).then(" WHERE id IN ");
        let mut all = self
            .each_in(of_tokens, ids, "", |row| event(row, AnyEvent::Token(AuditEvent::read(row)?)))
            .await?;
        let of_access = sql!(Event::SELECT).then(" WHERE id IN ");
        all.extend(
            self.each_in(of_access, ids, "", |row| event(row, AnyEvent::Access(Event::read(row)?)))
                .await?,
        );
        let notices = sql!("SELECT id, at, type, data FROM tollgate_notices WHERE id IN ");
        let notice = |row: &Row| {
            let (kind, at, data) = (row.get("type")?, row.time("at")?, row.json("data")?);
            Ok((row.parse("id")?, Content::Notice { kind, at, data }))
        };
        all.extend(self.each_in(notices, ids, "", notice).await?);
        Ok(all)
    }

    pub async fn dequeue(&mut self, name: &str, ids: &[RecordId]) -> Result<()> {
        let delete = "DELETE FROM tollgate_webhook_queue WHERE webhook = ? AND event_id IN ";
        self.run_in(sql!(delete, name).idempotent(), ids).await
    }

    pub async fn retry_later(&mut self, name: &str, id: &RecordId, wait: Duration) -> Result<()> {
        let update =
            "UPDATE tollgate_webhook_queue SET attempts = attempts + 1, due_at = clock.now + ?
            FROM clock WHERE webhook = ? AND event_id = ?";
        self.run(self.with_clock().join(sql!(update, millis(wait), name, id))).await
    }

    /// Drops some of the events that have been tried and are too old, and returns their ids.
    pub async fn give_up_events(&mut self, name: &str) -> Result<Vec<RecordId>> {
        let delete = "DELETE FROM tollgate_webhook_queue WHERE webhook = ? AND event_id IN
            (SELECT event_id FROM tollgate_webhook_queue WHERE webhook = ? AND attempts > 0
                AND at < (SELECT now FROM clock) - ? LIMIT 1000) RETURNING event_id";
        let delete = self.with_clock().join(sql!(delete, name, name, millis(GIVE_UP_AFTER)));
        self.each(delete, |row| row.parse("event_id")).await
    }

    pub async fn switch_off_webhook(&mut self, name: &str, url_digest: &str) -> Result<()> {
        self.run(sql!("UPDATE tollgate_webhooks SET gone = ? WHERE name = ?", url_digest, name))
            .await?;
        self.run(sql!("DELETE FROM tollgate_webhook_queue WHERE webhook = ?", name)).await
    }

    /// Forgets the names that no gateway has had for as long as an event is kept, and old notices.
    pub(super) async fn prune_webhooks(&mut self) -> Result<()> {
        for delete in [
            "DELETE FROM tollgate_webhooks WHERE seen_at < (SELECT now FROM clock) - ?",
            "DELETE FROM tollgate_notices WHERE subject IN
                (SELECT subject FROM tollgate_notices WHERE keep_until < (SELECT now FROM clock) - ? LIMIT 50000)",
        ] {
            self.run(self.with_clock().join(sql!(delete, millis(GIVE_UP_AFTER))).idempotent()).await?;
        }
        let orphans = "DELETE FROM tollgate_webhook_queue WHERE (webhook, event_id) IN (SELECT webhook, event_id
            FROM tollgate_webhook_queue WHERE webhook NOT IN (SELECT name FROM tollgate_webhooks) LIMIT 50000)";
        self.run(sql!(orphans).idempotent()).await
    }
}
