//! The rate limits and quotas of owners, and which owner a token counts toward.

use std::fmt::Display;

use super::sql::{Row, sql};
use super::{ChangedRecord, Db, Result, TokenCollection, Transaction};
use crate::directory::{Plan, RecordId, RecordKind, UserId};
use crate::limit::{Limit, Quotas};
use crate::time::Timestamp;
use crate::token::{Author, AuthorKind, Token};

/// A token that was rotated is on its way out, and its successor counts in its place.
const IS_ACTIVE: &str = " AND t.revoked_at IS NULL AND COALESCE(t.successor_id, t.id) = t.id AND (t.expires_at IS NULL OR t.expires_at > ?)";

/// The first token in a service token's line of parents and rotations.
pub(super) struct Origin {
    pub budget: RecordId,
    /// The person who made it. Whoever rotated it since does not count.
    pub maker: Option<UserId>,
    pub quota: Option<Quotas>,
}

fn user_of(author: &Author) -> Option<UserId> {
    (author.kind == AuthorKind::User.into()).then(|| author.id.parse().ok())?
}

pub(super) fn plan(row: &Row) -> Result<Plan> {
    Ok(Plan { rate_limit: row.maybe("plan")?, quota: row.maybe("quota")? })
}

/// A table that holds one part of a plan.
struct Part {
    table: &'static str,
    insert: &'static str,
    update: &'static str,
}

const RATE_LIMITS: Part = Part {
    table: "tollgate_plans",
    insert: "INSERT INTO tollgate_plans (kind, id, rate_limit) VALUES ",
    update: " ON CONFLICT (kind, id) DO UPDATE SET rate_limit = excluded.rate_limit",
};
const QUOTAS: Part = Part {
    table: "tollgate_quotas",
    insert: "INSERT INTO tollgate_quotas (kind, id, quota) VALUES ",
    update: " ON CONFLICT (kind, id) DO UPDATE SET quota = excluded.quota",
};

impl Db {
    pub(super) async fn plan(&mut self, kind: RecordKind, id: &str) -> Result<Plan> {
        let select =
            "SELECT (SELECT rate_limit FROM tollgate_plans WHERE kind = ? AND id = ?) AS plan,
            (SELECT quota FROM tollgate_quotas WHERE kind = ? AND id = ?) AS quota";
        Ok(self.each(sql!(select, &kind, id, &kind, id), plan).await?.pop().unwrap_or_default())
    }

    pub(super) async fn origin(&mut self, token: &Token) -> Result<Origin> {
        let select = "WITH RECURSIVE line (parent_id, budget_id) AS (
                SELECT parent_id, budget_id FROM tollgate_tokens WHERE id = ?
                UNION SELECT t.parent_id, t.budget_id FROM tollgate_tokens t JOIN line ON t.id = line.parent_id)
            SELECT t.id, created_by, (SELECT quota FROM tollgate_quotas q WHERE q.kind = 'token' AND q.id = t.id) AS quota
            FROM line JOIN tollgate_tokens t ON t.id = line.budget_id WHERE line.parent_id IS NULL";
        let own =
            |maker| Origin { budget: token.budget.clone(), maker, quota: token.quota.clone() };
        if token.parent.is_none() && token.budget == token.id {
            return Ok(own(user_of(&token.created_by)));
        }
        let found = self.each(sql!(select, &token.id).idempotent(), |row| {
            Ok(Origin {
                budget: row.parse("id")?,
                maker: user_of(&row.json("created_by")?),
                quota: row.maybe("quota")?,
            })
        });
        Ok(found.await?.pop().unwrap_or_else(|| own(None)))
    }

    /// A user's include the service tokens whose [`Origin::maker`] they are.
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
        plans: Vec<(&str, Option<&Limit>, Option<&Quotas>)>,
    ) -> Result<()> {
        self.put_part(
            &RATE_LIMITS,
            kind,
            plans.iter().map(|&(id, limit, _)| (id, limit)).collect(),
        )
        .await?;
        self.put_part(&QUOTAS, kind, plans.iter().map(|&(id, _, quota)| (id, quota)).collect())
            .await
    }

    pub(super) async fn delete_plans(
        &mut self,
        kind: RecordKind,
        ids: &[impl Display],
    ) -> Result<()> {
        self.delete_part(&RATE_LIMITS, kind, ids).await?;
        self.delete_part(&QUOTAS, kind, ids).await
    }

    pub(super) async fn put_token_quotas(
        &mut self,
        tokens: impl Iterator<Item = &Token>,
    ) -> Result<()> {
        let rows = tokens.filter_map(|it| {
            Some(["token".into(), (&it.budget).into(), it.quota.as_ref()?.into()])
        });
        self.run_rows(QUOTAS.insert, rows.collect(), QUOTAS.update).await
    }

    async fn put_part(
        &mut self,
        part: &Part,
        kind: RecordKind,
        values: Vec<(&str, Option<&impl Display>)>,
    ) -> Result<()> {
        let without =
            Vec::from_iter(values.iter().filter(|(_, value)| value.is_none()).map(|(id, _)| *id));
        self.delete_part(part, kind, &without).await?;
        let mut rows = Vec::new();
        for (id, value) in values.into_iter().filter(|(_, value)| value.is_some()) {
            self.touch(ChangedRecord::Plan(kind, id.into()));
            rows.push([(&kind).into(), id.into(), value.into()]);
        }
        self.run_rows(part.insert, rows, part.update).await
    }

    async fn delete_part(
        &mut self,
        part: &Part,
        kind: RecordKind,
        ids: &[impl Display],
    ) -> Result<()> {
        let delete =
            sql!("DELETE FROM ").then(part.table).then(" WHERE kind = ? AND id IN ").bind(&kind);
        for id in self.each_in(delete, ids, " RETURNING id", |row| row.get("id")).await? {
            self.touch(ChangedRecord::Plan(kind, id));
        }
        Ok(())
    }
}
