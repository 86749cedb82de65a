//! OAuth grants and their access tokens.

use super::chosen_boards::Marker;
use super::sql::{Row, Sql, Value, json, sql};
use super::usage::{LAST_USE, last_used_at};
use super::{ChangedRecord, Db, Page, Paging, Result, Transaction};
use crate::directory::{BoardId, OrganizationId, RecordId, UserId};
use crate::time::{DAY, Timestamp};
use crate::token::{AccessToken, Digest, Grant, Grantor, Owner};

/// A grant falls with any of its [`Marker`]s.
fn select() -> Sql {
    let rest = ", (SELECT MIN(revoked_at) FROM tollgate_embed_sessions WHERE maker_token_id = t.id) AS orphaned_at
        FROM tollgate_grants t WHERE ";
    let columns =
        "SELECT id, user_id, board_ids, organization_id, trust_terms, client_id, client_name,
        redirect_uri, code_challenge, scopes, resource, seed, generation, created_at, expires_at,
        revoked_at, last_used_at, ";
    sql!(columns).then(LAST_USE).then(rest)
}

fn grant(row: &Row) -> Result<Grant> {
    let boards: Option<Vec<BoardId>> = row.json("board_ids")?;
    let grantor = match row.maybe("user_id")? {
        Some(user) => Grantor::Person { user, boards },
        None => {
            let owner =
                match (boards.and_then(|mut boards| boards.pop()), row.maybe("organization_id")?) {
                    (Some(board), _) => Owner::Board(board),
                    (None, Some(id)) => Owner::Organization { id, boards: None },
                    (None, None) => {
                        Owner::Service { user: row.parse("client_id")?, everywhere: true }
                    }
                };
            Grantor::Trust { owner, terms: row.get("trust_terms")? }
        }
    };
    Ok(Grant {
        id: row.parse("id")?,
        client_kind: match grantor {
            Grantor::Person { .. } => row.maybe("trust_terms")?,
            Grantor::Trust { .. } => None,
        },
        grantor,
        client_id: row.get("client_id")?,
        client_name: row.get("client_name")?,
        redirect_uri: row.get("redirect_uri")?,
        code_challenge: row.get("code_challenge")?,
        scopes: row.get::<&str>("scopes")?.split_ascii_whitespace().collect(),
        resource: row.get("resource")?,
        seed: row.get::<String>("seed")?.into(),
        generation: row.get::<i64>("generation")? as u32,
        created_at: row.time("created_at")?,
        expires_at: row.time("expires_at")?,
        revoked_at: row.maybe_time("revoked_at")?.or(row.maybe_time("orphaned_at")?),
        last_used_at: last_used_at(row)?,
        last_used_from: row.maybe("last_used_from")?,
    })
}

/// A person's grant stays on their list for a while after its end. An unredeemed one does not.
fn delete_at(grant: &Grant, generation: u32) -> Timestamp {
    match (&grant.grantor, generation) {
        (Grantor::Trust { .. }, _) => grant.expires_at,
        (Grantor::Person { .. }, 0) => grant.created_at.plus(Grant::CODE_LIFE * 2),
        (Grantor::Person { .. }, _) => grant.expires_at.plus(DAY * 30),
    }
}

impl Db {
    pub async fn grant(&mut self, id: &RecordId) -> Result<Option<Grant>> {
        Ok(self.each(select().then("t.id = ?").bind(id), grant).await?.pop())
    }

    /// Those of people whose code was redeemed.
    pub async fn grants(&mut self, user: Option<&UserId>, paging: &Paging) -> Result<Page<Grant>> {
        let select = select().then("t.user_id IS NOT NULL AND t.generation > 0");
        self.page(select.when(" AND t.user_id = ?", user), paging, grant).await
    }

    /// A person's grants that still work, or else those that have ended.
    pub async fn grants_by_state(
        &mut self,
        user: &UserId,
        is_live: bool,
        paging: &Paging,
    ) -> Result<Page<Grant>> {
        let live = "(t.revoked_at IS NULL AND t.expires_at > ? AND NOT EXISTS (SELECT 1
            FROM tollgate_embed_sessions m WHERE m.maker_token_id = t.id AND m.revoked_at IS NOT NULL))";
        let select = select().join(sql!("t.generation > 0 AND t.user_id = ? AND ", user));
        let select =
            select.then(if is_live { "" } else { "NOT " }).join(sql!(live, Timestamp::now()));
        self.page(select, paging, grant).await
    }

    /// A person's latest grants to a client, and after those to others of its name: a client that
    /// registers itself may do so anew each time.
    pub async fn grants_to(
        &mut self,
        user: &UserId,
        client: &str,
        name: &str,
    ) -> Result<Vec<Grant>> {
        let theirs = "t.user_id = ? AND (t.client_id = ? OR t.client_name = ?)
            ORDER BY t.client_id <> ?, t.id DESC LIMIT 100";
        self.each(select().join(sql!(theirs, user, client, name, client)), grant).await
    }

    pub async fn access_token(
        &mut self,
        grant: &RecordId,
        generation: u32,
    ) -> Result<Option<AccessToken>> {
        let select = sql!(
            "SELECT scopes, created_at, expires_at FROM tollgate_access_tokens WHERE grant_id = ? AND generation = ?",
            grant,
            i64::from(generation)
        );
        let read = |row: &Row| {
            let scopes = row.get::<&str>("scopes")?.split_ascii_whitespace().collect();
            Ok(AccessToken {
                generation,
                scopes,
                created_at: row.time("created_at")?,
                expires_at: row.time("expires_at")?,
            })
        };
        Ok(self.each(select, read).await?.pop())
    }

    /// Of several that race to store one generation's token, the first stays. Returns whether this
    /// was it. Neither this nor [`Self::advance_grant`] needs a transaction, whose locks a frozen
    /// gateway could hold.
    pub async fn add_access_token(
        &mut self,
        grant: &RecordId,
        token: &AccessToken,
    ) -> Result<bool> {
        let insert = "INSERT INTO tollgate_access_tokens (grant_id, generation, scopes, created_at, expires_at)
            VALUES (?, ?, ?, ?, ?) ON CONFLICT DO NOTHING RETURNING generation";
        let insert = sql!(
            insert,
            grant,
            i64::from(token.generation),
            token.scopes.as_str(),
            token.created_at,
            token.expires_at
        );
        Ok(!self.all(insert.idempotent()).await?.is_empty())
    }

    pub async fn advance_grant(&mut self, grant: &Grant, generation: u32) -> Result<()> {
        let update = "UPDATE tollgate_grants SET generation = ?, delete_at = ? WHERE id = ? AND generation < ?";
        let (next, end) = (i64::from(generation), delete_at(grant, generation));
        self.run(sql!(update, next, end, &grant.id, next).idempotent()).await
    }

    /// Each step is bounded, so that a backlog is worked off over several rounds.
    pub(super) async fn prune_grants(&mut self, now: Timestamp) -> Result<()> {
        let due = || {
            sql!(
                "(SELECT id FROM tollgate_grants WHERE delete_at < ? ORDER BY delete_at, id LIMIT 20000)",
                now
            )
        };
        let ids: Vec<RecordId> = self
            .each(
                sql!("DELETE FROM tollgate_grants WHERE id IN ").join(due()).then(" RETURNING id"),
                |row| row.parse("id"),
            )
            .await?;
        // Second, since a grant that had lost these rows would no longer show as revoked.
        self.run_in(sql!("DELETE FROM tollgate_embed_sessions WHERE maker_token_id IN "), &ids)
            .await?;
        let tokens = "DELETE FROM tollgate_access_tokens WHERE (grant_id, generation) IN
            (SELECT grant_id, generation FROM tollgate_access_tokens WHERE expires_at < ? LIMIT 200000)";
        self.run(sql!(tokens, now.minus(Grant::REPEAT_WINDOW * 2)).idempotent()).await?;
        // With a margin for a gateway whose clock is behind, and which still takes the JWT.
        self.run(
            sql!("DELETE FROM tollgate_spent_jwts WHERE expires_at < ?", now.minus(DAY / 24))
                .idempotent(),
        )
        .await?;
        self.run(sql!("DELETE FROM tollgate_oauth_clients WHERE expires_at < ?", now).idempotent())
            .await
    }
}

impl Transaction {
    pub async fn insert_grants(&mut self, grants: &[Grant]) -> Result<()> {
        let insert = "INSERT INTO tollgate_grants (id, user_id, board_ids, organization_id, trust_terms,
            client_id, client_name, redirect_uri, code_challenge, scopes, resource, seed, generation,
            created_at, expires_at, delete_at) VALUES ";
        self.run_rows(insert, grants.iter().map(grant_row).collect(), "").await?;
        self.insert_markers(grants.iter().flat_map(markers).collect()).await
    }

    /// Returns false if it was revoked before.
    pub async fn revoke_grant(&mut self, id: &RecordId, now: Timestamp) -> Result<bool> {
        let update: Sql = sql!(
            "UPDATE tollgate_grants SET revoked_at = ? WHERE id = ? AND revoked_at IS NULL RETURNING id",
            now,
            id
        );
        let is_new = !self.all(update).await?.is_empty();
        if is_new {
            self.touch(ChangedRecord::Credential(id.clone()));
        }
        Ok(is_new)
    }

    /// For users and boards that are being deleted. Returns the people's grants that end with them.
    pub async fn revoke_grants_of(
        &mut self,
        users: &[UserId],
        boards: &[BoardId],
        now: Timestamp,
    ) -> Result<Vec<Grant>> {
        let live = || {
            select()
                .then("t.user_id IS NOT NULL AND t.revoked_at IS NULL AND t.expires_at > ?")
                .bind(now)
        };
        let mut grants = self.each_in(live().then(" AND t.user_id IN "), users, "", grant).await?;
        let on_boards =
            " AND t.id IN (SELECT maker_token_id FROM tollgate_embed_sessions WHERE board_id IN ";
        grants.extend(self.each_in(live().then(on_boards), boards, ")", grant).await?);
        grants.retain(|grant| grant.revoked_at.is_none());
        grants.sort_by(|one, other| one.id.cmp(&other.id));
        grants.dedup_by(|one, other| one.id == other.id);
        let ids = Vec::from_iter(grants.iter().map(|grant| &grant.id));
        self.run_in(sql!("UPDATE tollgate_grants SET revoked_at = ? WHERE id IN ", now), &ids)
            .await?;
        Ok(grants)
    }

    /// For organizations that are being deleted. A board's workloads fall with its embed sessions.
    pub async fn revoke_workloads_of(
        &mut self,
        organizations: &[OrganizationId],
        now: Timestamp,
    ) -> Result<()> {
        let update = sql!(
            "UPDATE tollgate_grants SET revoked_at = ? WHERE revoked_at IS NULL AND organization_id IN ",
            now
        );
        for id in
            self.each_in(update, organizations, " RETURNING id", |row| row.parse("id")).await?
        {
            self.touch(ChangedRecord::Credential(id));
        }
        Ok(())
    }

    /// Returns false if it was spent before.
    pub async fn spend_jwt(&mut self, digest: Digest, expires_at: Timestamp) -> Result<bool> {
        let insert = "INSERT INTO tollgate_spent_jwts (digest, expires_at) VALUES (?, ?) ON CONFLICT DO NOTHING RETURNING expires_at";
        Ok(!self.all(sql!(insert, digest, expires_at)).await?.is_empty())
    }
}

fn grant_row(grant: &Grant) -> [Value; 16] {
    let (boards, organization, terms) = match &grant.grantor {
        // Release 0.2 reads `trust_terms` only for a workload.
        Grantor::Person { boards, .. } => {
            (boards.as_ref().map(json), None, grant.client_kind.map(|kind| kind.to_string()))
        }
        Grantor::Trust { owner: Owner::Board(board), terms } => {
            (Some(json(&[board])), None, Some(terms.clone()))
        }
        Grantor::Trust { owner: Owner::Organization { id, .. }, terms } => {
            (None, Some(id), Some(terms.clone()))
        }
        Grantor::Trust { terms, .. } => (None, None, Some(terms.clone())),
    };
    [
        (&grant.id).into(),
        grant.user().into(),
        Value::Text(boards),
        organization.into(),
        Value::Text(terms),
        (&grant.client_id).into(),
        (&grant.client_name).into(),
        (&grant.redirect_uri).into(),
        (&grant.code_challenge).into(),
        grant.scopes.as_str().into(),
        grant.resource.as_ref().into(),
        grant.seed.expose().into(),
        i64::from(grant.generation).into(),
        grant.created_at.into(),
        grant.expires_at.into(),
        delete_at(grant, grant.generation).into(),
    ]
}

fn markers(grant: &Grant) -> Vec<Marker<'_>> {
    let boards = match &grant.grantor {
        Grantor::Person { boards: Some(boards), .. } => {
            boards.iter().map(BoardId::as_str).collect()
        }
        Grantor::Person { boards: None, .. } => vec![""],
        Grantor::Trust { owner: Owner::Board(board), .. } => vec![board.as_str()],
        Grantor::Trust { .. } => Vec::new(),
    };
    let Grant { id: ref of, created_at, expires_at, .. } = *grant;
    let row = |board| Marker { of, board, user: grant.user(), created_at, expires_at };
    boards.into_iter().map(row).collect()
}
