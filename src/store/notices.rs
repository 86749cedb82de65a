//! Events that only webhooks get, each at most once.

use serde_json::Value as Json;

use super::sql::{Value, json, sql};
use super::tokens::{KNOWN_KIND, TOKEN_COLUMNS, token};
use super::{Db, Result, Store};
use crate::directory::RecordId;
use crate::string_types::words;
use crate::time::Timestamp;
use crate::token::Token;

words! {
    NoticeType {
        TokenExpiring = "token.expiring",
        QuotaExhausted = "quota.exhausted",
    }
}

#[derive(Clone)]
pub struct Notice {
    pub kind: NoticeType,
    /// What it is about. A second notice of that kind and subject is dropped.
    pub subject: String,
    pub data: Json,
    /// When the subject can no longer come up.
    pub keep_until: Option<Timestamp>,
}

impl Db {
    pub async fn add_notices(&mut self, notices: Vec<Notice>) -> Result<()> {
        let rows =
            notices.into_iter().map(|Notice { kind, subject, data, keep_until }| -> [Value; 7] {
                let (subject, id) =
                    (format!("{kind}:{subject}").into(), (&RecordId::generate()).into());
                [
                    subject,
                    id,
                    Timestamp::now().into(),
                    (&kind).into(),
                    json(&data).into(),
                    keep_until.into(),
                    false.into(),
                ]
            });
        let insert = "INSERT INTO tollgate_notices (subject, id, at, type, data, keep_until, queued) VALUES ";
        self.run_rows(insert, rows.collect(), " ON CONFLICT DO NOTHING").await
    }

    /// Some of the working tokens that end by `end`, were not rotated, and have had no notice.
    pub async fn unannounced_expiries(
        &mut self,
        now: Timestamp,
        end: Timestamp,
    ) -> Result<Vec<Token>> {
        let due = " AND revoked_at IS NULL AND COALESCE(successor_id, id) = id AND expires_at > ? AND expires_at <= ?
            AND NOT EXISTS (SELECT 1 FROM tollgate_notices WHERE subject = 'token.expiring:' || t.id) LIMIT 1000";
        let select = sql!("SELECT ").then(TOKEN_COLUMNS).then(" FROM tollgate_tokens t WHERE ");
        let mut tokens =
            self.each(select.then(KNOWN_KIND).join(sql!(due, now, end)), token).await?;
        self.drop_lost_boards(&mut tokens).await?;
        Ok(tokens)
    }
}

impl Store {
    /// The serving role may add a notice, but may not touch the queue.
    pub async fn queue_notices(&self) -> Result<()> {
        let waiting = "SELECT id FROM tollgate_notices WHERE queued = 0 LIMIT 1000";
        let ids: Vec<String> = self.read().await?.each(sql!(waiting), |row| row.get("id")).await?;
        if ids.is_empty() {
            return Ok(());
        }
        let mut transaction = self.write_aside().await?;
        let take = sql!("UPDATE tollgate_notices SET queued = 1 WHERE queued = 0 AND id IN ");
        let ids: Vec<String> =
            transaction.each_in(take, &ids, " RETURNING id", |row| row.get("id")).await?;
        let queue = "INSERT INTO tollgate_webhook_queue (webhook, event_id, at, attempts, due_at)
            SELECT w.name, n.id, n.at, 0, 0 FROM tollgate_webhooks w, tollgate_notices n WHERE w.gone IS NULL AND n.id IN ";
        transaction.run_in(sql!(queue), &ids).await?;
        transaction.commit_aside().await
    }
}
