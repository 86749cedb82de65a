//! Which of its chosen boards a personal token or a grant still has.
//!
//! Each has a marker row among the embed sessions. Every release revokes those with their board or
//! their user, so what one release takes away stays away for the others.

use std::collections::BTreeMap;

use super::sql::{Value, sql};
use super::{Db, Result, Transaction};
use crate::directory::{BoardId, RecordId, UserId};
use crate::time::Timestamp;
use crate::token::{Digest, Owner, Token};

pub(super) struct Marker<'a> {
    pub of: &'a RecordId,
    pub board: &'a str,
    pub user: Option<&'a UserId>,
    pub created_at: Timestamp,
    pub expires_at: Timestamp,
}

impl Db {
    /// A token that has none left counts as revoked from the time that it lost the last.
    pub(super) async fn drop_lost_boards(&mut self, tokens: &mut [Token]) -> Result<()> {
        let narrowed = tokens.iter().filter(|token| token.owner.personal_boards().is_some());
        let select = "SELECT maker_token_id, board_id, revoked_at FROM tollgate_embed_sessions
            WHERE revoked_at IS NOT NULL AND maker_token_id IN ";
        let ids = Vec::from_iter(narrowed.map(|token| &token.id));
        let lost = self.each_in(sql!(select), &ids, "", |row| {
            let key: (RecordId, BoardId) = (row.parse("maker_token_id")?, row.parse("board_id")?);
            Ok((key, row.time("revoked_at")?))
        });
        let lost = BTreeMap::from_iter(lost.await?);
        for Token { id, owner, revoked_at, .. } in tokens {
            let Owner::User(_, Some(boards)) = owner else { continue };
            let lost_at = |board: &BoardId| lost.get(&(id.clone(), board.clone())).copied();
            let last_loss = boards.iter().filter_map(lost_at).max();
            boards.retain(|board| lost_at(board).is_none());
            *revoked_at = revoked_at.or(last_loss.filter(|_| boards.is_empty()));
        }
        Ok(())
    }
}

impl Transaction {
    pub(super) async fn insert_markers(&mut self, markers: Vec<Marker<'_>>) -> Result<()> {
        let row = |Marker { of, board, user, created_at, expires_at }| -> [Value; 9] {
            let (id, digest) = ((&RecordId::generate()).into(), Digest(rand::random()).into());
            let (created_at, expires_at) = (created_at.into(), expires_at.into());
            [
                id,
                digest,
                board.into(),
                user.into(),
                of.into(),
                "grant".into(),
                "{}".into(),
                created_at,
                expires_at,
            ]
        };
        let insert = "INSERT INTO tollgate_embed_sessions (id, digest, board_id, maker_user_id, maker_token_id,
            external_user_id, profile, created_at, expires_at) VALUES ";
        self.run_rows(insert, markers.into_iter().map(row).collect(), "").await
    }

    /// For new personal tokens with chosen boards. They look rotated to release 0.2, which would
    /// otherwise rotate one into a token for every board.
    pub(super) async fn mark_narrowed(&mut self, tokens: Vec<&Token>) -> Result<()> {
        let markers = tokens.iter().flat_map(|token| {
            let (of, created_at, expires_at) = (&token.id, token.created_at, Timestamp::MAX);
            let boards = token.owner.personal_boards().unwrap_or_default().iter();
            boards.map(move |it| Marker {
                of,
                board: it.as_str(),
                user: None,
                created_at,
                expires_at,
            })
        });
        self.insert_markers(markers.collect()).await?;
        let ids = Vec::from_iter(tokens.iter().map(|token| &token.id));
        self.run_in(sql!("UPDATE tollgate_tokens SET successor_id = id WHERE id IN "), &ids).await
    }

    /// The personal tokens whose last board was among these, once their markers are revoked.
    pub async fn tokens_left_without(&mut self, boards: &[BoardId]) -> Result<Vec<RecordId>> {
        let select = "SELECT id FROM tollgate_tokens t WHERE kind = 'pat' AND board_ids IS NOT NULL
            AND NOT EXISTS (SELECT 1 FROM tollgate_embed_sessions WHERE maker_token_id = t.id AND revoked_at IS NULL)
            AND id IN (SELECT maker_token_id FROM tollgate_embed_sessions WHERE board_id IN ";
        self.each_in(sql!(select), boards, ")", |row| row.parse("id")).await
    }
}
