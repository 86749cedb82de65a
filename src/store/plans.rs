//! The rate limits of owners, and which owner a token counts toward.

use std::fmt::Display;

use super::sql::sql;
use super::{ChangedRecord, Db, Result, TokenCollection, Transaction};
use crate::directory::{RecordKind, UserId};
use crate::limit::Limit;
use crate::time::Timestamp;
use crate::token::{AuthorKind, Token};

/// A token that was rotated is on its way out, and its successor counts in its place.
const IS_ACTIVE: &str = " AND t.revoked_at IS NULL AND COALESCE(t.successor_id, t.id) = t.id AND (t.expires_at IS NULL OR t.expires_at > ?)";

impl Db {
    pub async fn plan(&mut self, kind: RecordKind, id: &str) -> Result<Option<Limit>> {
        let select =
            sql!("SELECT rate_limit FROM tollgate_plans WHERE kind = ? AND id = ?", &kind, id);
        Ok(self.each(select, |row| row.parse("rate_limit")).await?.pop())
    }

    /// The person who made a service token, or the one from which it descends. Whoever rotated it
    /// since does not count.
    pub async fn maker(&mut self, token: &Token) -> Result<Option<UserId>> {
        let select = "WITH RECURSIVE line (parent_id, budget_id) AS (
                SELECT parent_id, budget_id FROM tollgate_tokens WHERE id = ?
                UNION SELECT t.parent_id, t.budget_id FROM tollgate_tokens t JOIN line ON t.id = line.parent_id)
            SELECT created_by FROM line JOIN tollgate_tokens t ON t.id = line.budget_id WHERE line.parent_id IS NULL";
        let author = match token.parent.is_none() && token.budget == token.id {
            true => Some(token.created_by.clone()),
            false => self
                .each(sql!(select, &token.id).idempotent(), |row| row.json("created_by"))
                .await?
                .pop(),
        };
        Ok(author
            .filter(|author| author.kind == AuthorKind::User.into())
            .and_then(|author| author.id.parse().ok()))
    }

    /// A user's include the service tokens whose [`Self::maker`] they are.
    pub async fn count_active_tokens(
        &mut self,
        owner: &TokenCollection,
        now: Timestamp,
    ) -> Result<i64> {
        let own = TokenCollection::narrow(
            Some(owner),
            sql!("SELECT COUNT(*) AS n FROM tollgate_tokens t WHERE 1 = 1"),
        );
        let mut counts =
            self.each(own.then(IS_ACTIVE).bind(now), |row| row.get::<i64>("n")).await?;
        if let TokenCollection::User(user) = owner {
            let made = "WITH RECURSIVE made (id) AS (
                    SELECT t.id FROM tollgate_tokens t JOIN tollgate_tokens f ON f.id = t.budget_id
                        WHERE t.kind = 'service' AND t.parent_id IS NULL AND t.revoked_at IS NULL
                        AND SUBSTR(f.created_by, 1, LENGTH(?)) = ?
                    UNION SELECT t.id FROM tollgate_tokens t JOIN made ON t.parent_id = made.id)
                SELECT COUNT(*) AS n FROM tollgate_tokens t WHERE t.id IN (SELECT id FROM made)";
            // How the JSON of an `Author` begins. The engines have no JSON functions in common.
            let start = format!(r#"{{"kind":"user","id":{},"#, serde_json::json!(user));
            counts.extend(
                self.each(sql!(made, &start, &start).then(IS_ACTIVE).bind(now), |row| {
                    row.get::<i64>("n")
                })
                .await?,
            );
        }
        Ok(counts.into_iter().sum())
    }
}

impl Transaction {
    pub(super) async fn put_plans(
        &mut self,
        kind: RecordKind,
        plans: Vec<(&str, Option<&Limit>)>,
    ) -> Result<()> {
        let without =
            Vec::from_iter(plans.iter().filter(|(_, plan)| plan.is_none()).map(|(id, _)| *id));
        self.delete_plans(kind, &without).await?;
        let mut rows = Vec::new();
        for (id, plan) in plans.into_iter().filter(|(_, plan)| plan.is_some()) {
            self.touch(ChangedRecord::Plan(kind, id.into()));
            rows.push([(&kind).into(), id.into(), plan.into()]);
        }
        let update = " ON CONFLICT (kind, id) DO UPDATE SET rate_limit = excluded.rate_limit";
        self.run_rows("INSERT INTO tollgate_plans (kind, id, rate_limit) VALUES ", rows, update)
            .await
    }

    pub(super) async fn delete_plans(
        &mut self,
        kind: RecordKind,
        ids: &[impl Display],
    ) -> Result<()> {
        let delete = sql!("DELETE FROM tollgate_plans WHERE kind = ? AND id IN ", &kind);
        for id in self.each_in(delete, ids, " RETURNING id", |row| row.get("id")).await? {
            self.touch(ChangedRecord::Plan(kind, id));
        }
        Ok(())
    }
}
