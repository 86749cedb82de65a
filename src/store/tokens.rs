//! The tokens table.

use std::collections::HashSet;

use super::sql::{BATCH, Row, Sql, Value, containing, json, sql};
use super::usage::{LAST_USE, last_used_at};
use super::{ChangedRecord, Db, Page, Paging, Result, Transaction};
use crate::directory::{BoardId, OrganizationId, RecordId, UserId};
use crate::time::Timestamp;
use crate::token::{Author, Digest, Kind, Owner, Token};

/// What [`token`] reads, of a table with the alias `t`.
pub(super) const TOKEN_COLUMNS: &str = "t.id, t.kind, t.owner_id, t.board_ids, t.everywhere, t.name,
    t.hint, t.scopes, t.addresses, t.rate_limit, t.budget_id, t.parent_id, t.successor_id, t.version,
    t.created_at, t.created_by, t.modified_at, t.modified_by, t.expires_at, t.revoked_at, t.last_used_at,
    (SELECT quota FROM tollgate_quotas q WHERE q.kind = 'token' AND q.id = t.budget_id) AS token_quota";
/// A later release may store other kinds. Here they neither work nor show.
/// The CASE keeps planners from taking the index on the kind for a list that is sorted by id.
pub(super) const KNOWN_KIND: &str =
    "CASE WHEN t.kind IN ('pat', 'bat', 'eat', 'service') THEN TRUE END";

/// A collection of tokens, by whose they are.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum TokenCollection {
    User(UserId),
    Board(BoardId),
    Organization(OrganizationId),
    Services,
}

#[derive(Debug, Clone, Default)]
pub struct TokenFilter {
    pub collection: Option<TokenCollection>,
    pub parent: Option<RecordId>,
    pub unrevoked: bool,
    /// Only tokens that still work, and were neither made nor used since then.
    pub unused_since: Option<Timestamp>,
    /// Only tokens that still work, and end by then.
    pub expiring_by: Option<Timestamp>,
    /// Part of a name or a hint.
    pub search: Option<String>,
}

impl TokenCollection {
    pub fn of(owner: &Owner) -> Self {
        match owner {
            Owner::User(id, _) => Self::User(id.clone()),
            Owner::Board(id) => Self::Board(id.clone()),
            Owner::Organization { id, .. } => Self::Organization(id.clone()),
            Owner::Service { .. } => Self::Services,
        }
    }

    pub fn kind(&self) -> Kind {
        match self {
            Self::User(_) => Kind::Personal,
            Self::Board(_) => Kind::Board,
            Self::Organization(_) => Kind::Enterprise,
            Self::Services => Kind::Service,
        }
    }

    /// Narrows a query on tokens or audit events.
    pub(super) fn narrow(collection: Option<&Self>, sql: Sql) -> Sql {
        let (collection, id) = match collection {
            None => return sql,
            // Spelled out, or the partial index would not be used.
            Some(Self::Services) => return sql.then(" AND t.kind = 'service'"),
            Some(collection @ Self::User(id)) => (collection, id.as_str()),
            Some(collection @ Self::Board(id)) => (collection, id.as_str()),
            Some(collection @ Self::Organization(id)) => (collection, id.as_str()),
        };
        sql.then(" AND t.kind = ? AND t.owner_id = ?").bind(&collection.kind()).bind(id)
    }
}

pub(super) fn token(row: &Row) -> Result<Token> {
    let owner = match row.parse("kind")? {
        Kind::Personal => Owner::User(row.parse("owner_id")?, row.json("board_ids")?),
        Kind::Board => Owner::Board(row.parse("owner_id")?),
        Kind::Enterprise => {
            Owner::Organization { id: row.parse("owner_id")?, boards: row.json("board_ids")? }
        }
        Kind::Service => {
            Owner::Service { user: row.parse("owner_id")?, everywhere: row.flag("everywhere")? }
        }
    };
    let (id, budget): (RecordId, RecordId) = (row.parse("id")?, row.parse("budget_id")?);
    Ok(Token {
        // One string for both, unless the token came of a rotation.
        budget: if budget == id { id.clone() } else { budget },
        successor: row.maybe("successor_id")?.filter(|successor| *successor != id),
        id,
        owner,
        name: row.get("name")?,
        hint: row.get("hint")?,
        scopes: row.get::<&str>("scopes")?.split_ascii_whitespace().collect(),
        addresses: row.parse("addresses")?,
        limit: row.maybe("rate_limit")?,
        quota: row.maybe("token_quota")?,
        parent: row.maybe("parent_id")?,
        version: row.get("version")?,
        created_at: row.time("created_at")?,
        created_by: row.json("created_by")?,
        modified: row.maybe_time("modified_at")?.zip(row.json("modified_by")?).map(Box::new),
        expires_at: row.maybe_time("expires_at")?,
        revoked_at: row.maybe_time("revoked_at")?,
        last_used_at: row.maybe_time("last_used_at")?,
        last_used_from: None,
    })
}

fn select_listed() -> Sql {
    sql!("SELECT ")
        .then(TOKEN_COLUMNS)
        .then(", ")
        .then(LAST_USE)
        .then(" FROM tollgate_tokens t WHERE ")
}

fn listed_token(row: &Row) -> Result<Token> {
    Ok(Token {
        last_used_at: last_used_at(row)?,
        last_used_from: row.maybe("last_used_from")?,
        ..token(row)?
    })
}

impl Db {
    pub async fn token(&mut self, id: &RecordId) -> Result<Option<Token>> {
        let select = select_listed().then(KNOWN_KIND).then(" AND id = ?").bind(id);
        let mut found = self.each(select, listed_token).await?;
        self.drop_lost_boards(&mut found).await?;
        Ok(found.pop())
    }

    /// The tokens that have these digests, each with whether it is revoked.
    pub async fn tokens_with(&mut self, digests: &[Digest]) -> Result<Vec<(RecordId, bool)>> {
        let mut found = Vec::new();
        for batch in digests.chunks(BATCH) {
            let select = sql!("SELECT id, revoked_at FROM tollgate_tokens WHERE digest IN ");
            let read = |row: &Row| Ok((row.parse("id")?, row.maybe_time("revoked_at")?.is_some()));
            found.extend(self.each(select.list(batch.iter().copied()), read).await?);
        }
        Ok(found)
    }

    pub async fn hints(&mut self, ids: &[&RecordId]) -> Result<Vec<(RecordId, String)>> {
        let select = sql!("SELECT id, hint FROM tollgate_tokens WHERE id IN ");
        self.each_in(select, ids, "", |row| Ok((row.parse("id")?, row.get("hint")?))).await
    }

    /// Those of `digests` that a token has, in any state.
    pub async fn stored_digests(&mut self, digests: &[Digest]) -> Result<HashSet<Digest>> {
        let mut stored = HashSet::new();
        for batch in digests.chunks(BATCH) {
            let select = sql!("SELECT digest FROM tollgate_tokens WHERE digest IN ");
            let found =
                self.each(select.list(batch.iter().copied()), |row| row.get::<Vec<u8>>("digest"));
            stored.extend(found.await?.into_iter().flat_map(<[u8; 32]>::try_from).map(Digest));
        }
        Ok(stored)
    }

    /// The master keys of the revoked and rotated tokens whose hint starts so.
    pub async fn fingerprints_of_ended(&mut self, hint: &str) -> Result<Vec<String>> {
        let select = "SELECT DISTINCT key_fingerprint FROM tollgate_tokens
            WHERE (revoked_at IS NOT NULL OR successor_id IS NOT NULL) AND hint LIKE ?";
        self.each(sql!(select, format!("{hint}%")), |row| row.get("key_fingerprint")).await
    }

    pub async fn tokens(&mut self, filter: &TokenFilter, paging: &Paging) -> Result<Page<Token>> {
        let all = select_listed().then(KNOWN_KIND);
        let working_at = filter.unused_since.or(filter.expiring_by).map(|_| Timestamp::now());
        let mut select = TokenCollection::narrow(filter.collection.as_ref(), all)
            .when(" AND parent_id = ?", filter.parent.as_ref())
            .when(" AND expires_at <= ?", filter.expiring_by)
            .when(" AND COALESCE(last_used_at, created_at) <= ?", filter.unused_since)
.when(" AND NOT EXISTS (SELECT 1 FROM tollgate_usage WHERE credential_id = t.id AND last_at > ?)", filter.unused_since)
            .when(" AND (expires_at IS NULL OR expires_at > ?)", working_at);
        if filter.unrevoked || working_at.is_some() {
            select = select.then(" AND revoked_at IS NULL");
        }
        if let Some(search) = &filter.search {
            select = select
                .then(" AND search_name || ' ' || LOWER(hint) LIKE ? ESCAPE '!'")
                .bind(containing(&search.to_lowercase()));
        }
        let mut page = self.page(select, paging, listed_token).await?;
        self.drop_lost_boards(&mut page.items).await?;
        page.items.retain(|token| {
            token.revoked_at.is_none() || !(filter.unrevoked || working_at.is_some())
        });
        Ok(page)
    }
}

impl Transaction {
    pub async fn insert_tokens(
        &mut self,
        tokens: &[(&Token, Digest)],
        key_fingerprint: &str,
    ) -> Result<()> {
        let row = |(token, digest): &(&Token, Digest)| -> [Value; 19] {
            [
                (&token.id).into(),
                (*digest).into(),
                key_fingerprint.into(),
                (&token.owner.kind()).into(),
                token.owner.id().into(),
                Value::Text(token.owner.chosen_boards().map(|boards| json(&boards))),
                matches!(token.owner, Owner::Service { everywhere: true, .. }).into(),
                (&token.name).into(),
                token.name.to_lowercase().into(),
                (&token.hint).into(),
                token.scopes.as_str().into(),
                (&token.addresses).into(),
                token.limit.as_ref().into(),
                (&token.budget).into(),
                token.parent.as_ref().into(),
                token.version.into(),
                token.created_at.into(),
                json(&token.created_by).into(),
                token.expires_at.into(),
            ]
        };
        let insert = "INSERT INTO tollgate_tokens (id, digest, key_fingerprint, kind, owner_id,
            board_ids, everywhere, name, search_name, hint, scopes, addresses, rate_limit,
            budget_id, parent_id, version, created_at, created_by, expires_at) VALUES ";
        self.run_rows(insert, tokens.iter().map(row).collect(), "").await?;
        let tokens = tokens.iter().map(|(token, _)| *token);
        self.put_token_quotas(tokens.clone()).await?;
        self.mark_narrowed(tokens.filter(|token| token.owner.personal_boards().is_some()).collect())
            .await
    }

    /// Revokes the tokens and all that they minted, and gives those that were not revoked before.
    pub async fn revoke_tokens(
        &mut self,
        ids: &[RecordId],
        by: &Author,
        now: Timestamp,
    ) -> Result<Vec<Token>> {
        let mut revoked = self.revoke_where(" AND id IN ", ids, by, now).await?;
        let mut newly = 0;
        while newly < revoked.len() {
            // Only a service token mints others.
            let services =
                revoked[newly..].iter().filter(|token| token.owner.kind() == Kind::Service);
            let parents = Vec::from_iter(services.map(|token| token.id.clone()));
            newly = revoked.len();
            revoked.extend(self.revoke_where(" AND parent_id IN ", &parents, by, now).await?);
        }
        Ok(revoked)
    }

    /// Revokes every token of this kind that one of `owners` owns.
    pub async fn revoke_owned(
        &mut self,
        kind: Kind,
        owners: &[&str],
        by: &Author,
        now: Timestamp,
    ) -> Result<Vec<Token>> {
        let owned =
            "SELECT id FROM tollgate_tokens WHERE revoked_at IS NULL AND kind = ? AND owner_id IN ";
        let ids = self.each_in(sql!(owned, &kind), owners, "", |row| row.parse("id")).await?;
        self.revoke_tokens(&ids, by, now).await
    }

    async fn revoke_where(
        &mut self,
        among: &'static str,
        ids: &[RecordId],
        by: &Author,
        now: Timestamp,
    ) -> Result<Vec<Token>> {
        let update = "UPDATE tollgate_tokens SET revoked_at = ?, modified_at = ?, modified_by = ?,
            version = version + 1 WHERE revoked_at IS NULL";
        let revoke = sql!(update, now, now, json(by)).then(among);
        let ids: Vec<RecordId> =
            self.each_in(revoke, ids, " RETURNING id", |row| row.parse("id")).await?;
        ids.iter().for_each(|id| self.touch(ChangedRecord::Credential(id.clone())));
        let select = sql!("SELECT ").then(TOKEN_COLUMNS).then(" FROM tollgate_tokens t WHERE ");
        self.each_in(select.then(KNOWN_KIND).then(" AND id IN "), &ids, "", token).await
    }

    /// Marks `old` as rotated to `new`, and moves its end to `expires_at`.
    pub async fn mark_rotated(
        &mut self,
        old: &RecordId,
        new: &Token,
        expires_at: Option<Timestamp>,
    ) -> Result<()> {
        self.touch(ChangedRecord::Credential(old.clone()));
        let update = "UPDATE tollgate_tokens SET successor_id = ?, expires_at = ?, modified_at = ?,
            modified_by = ?, version = version + 1 WHERE id = ?";
        self.run(sql!(update, &new.id, expires_at, new.created_at, json(&new.created_by), old))
            .await
    }

    /// Passes the tokens and embed sessions that `old` made to `new`.
    pub async fn reassign_children(&mut self, old: &RecordId, new: &RecordId) -> Result<()> {
        let tokens = "UPDATE tollgate_tokens SET parent_id = ? WHERE parent_id = ?";
        let sessions =
            "UPDATE tollgate_embed_sessions SET maker_token_id = ? WHERE maker_token_id = ?";
        self.run(sql!(tokens, new, old)).await?;
        self.run(sql!(sessions, new, old)).await
    }
}
