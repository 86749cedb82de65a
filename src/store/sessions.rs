//! Embed sessions.

use super::sql::{Row, sql};
use super::{ChangedRecord, Db, Result, Transaction};
use crate::directory::{BoardId, RecordId, UserId};
use crate::time::Timestamp;
use crate::token::{Creator, Digest, EmbedSession};

const SELECT: &str =
    "SELECT id, board_id, maker_user_id, maker_token_id, external_user_id, profile,
    created_at, expires_at, revoked_at FROM tollgate_embed_sessions WHERE ";
const REVOKE: &str =
    "UPDATE tollgate_embed_sessions SET revoked_at = ? WHERE revoked_at IS NULL AND ";

fn session(row: &Row) -> Result<EmbedSession> {
    Ok(EmbedSession {
        id: row.parse("id")?,
        board: row.parse("board_id")?,
        creator: match row.maybe("maker_token_id")? {
            Some(token) => Creator::Token(token),
            None => Creator::Person(row.parse("maker_user_id")?),
        },
        external_user: row.parse("external_user_id")?,
        profile: row.get("profile")?,
        created_at: row.time("created_at")?,
        expires_at: row.time("expires_at")?,
        revoked_at: row.maybe_time("revoked_at")?,
    })
}

impl Db {
    pub async fn session(&mut self, id: &RecordId) -> Result<Option<EmbedSession>> {
        let select = sql!(SELECT).then("id = ?").bind(id);
        Ok(self.each(select, session).await?.pop())
    }

    pub(super) async fn session_by_digest(
        &mut self,
        digest: Digest,
    ) -> Result<Option<EmbedSession>> {
        let select = sql!(SELECT).then("digest = ?").bind(digest);
        Ok(self.each(select, session).await?.pop())
    }
}

impl Transaction {
    pub async fn insert_session(&mut self, session: &EmbedSession, digest: Digest) -> Result<()> {
        let (user, token) = match &session.creator {
            Creator::Person(user) => (Some(user), None),
            Creator::Token(token) => (None, Some(token)),
        };
        let EmbedSession { id, board, external_user, profile, .. } = session;
        let insert = "INSERT INTO tollgate_embed_sessions (id, digest, board_id, maker_user_id, maker_token_id,
            external_user_id, profile, created_at, expires_at) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)";
        let insert = sql!(insert, id, digest, board, user, token, external_user, profile);
        self.run(insert.bind(session.created_at).bind(session.expires_at)).await
    }

    pub async fn revoke_session(&mut self, id: &RecordId, now: Timestamp) -> Result<()> {
        self.touch(ChangedRecord::Credential(id.clone()));
        self.run(sql!(REVOKE, now).then("id = ?").bind(id)).await
    }

    /// For users and boards that are being deleted, which also evicts their sessions.
    pub async fn revoke_sessions_of(
        &mut self,
        users: &[UserId],
        boards: &[BoardId],
        now: Timestamp,
    ) -> Result<()> {
        self.run_in(sql!(REVOKE, now).then("maker_user_id IN "), users).await?;
        self.run_in(sql!(REVOKE, now).then("board_id IN "), boards).await
    }
}
