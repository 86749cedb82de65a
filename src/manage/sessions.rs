//! Opening and closing embed sessions.

use std::time::Duration;

use super::{Actor, ManageError, Manager, Result};
use crate::directory::{BoardId, RecordId, UserId};
use crate::policy::{Denial, Principal, may_embed};
use crate::time::Timestamp;
use crate::token::{Creator, EmbedSession, Profile, Secret};

pub struct NewSession {
    pub board: BoardId,
    pub external_user: UserId,
    pub profile: Profile,
    pub seconds: i64,
}

impl Manager {
    pub async fn open_session(
        &self,
        actor: &Actor,
        new: &NewSession,
    ) -> Result<(EmbedSession, Secret)> {
        let is_newcomer = self.is_unknown_to_sync(actor).await?;
        let mut transaction = match is_newcomer {
            true => self.store.write().await?,
            false => self.store.write_credentials().await?,
        };
        let actor = self.refresh(&mut transaction, actor).await?;
        let (principal, creator) = creator(&actor)?;
        let board = transaction.board(&new.board).await?;
        let board = board.ok_or(ManageError::NotFound("Board not found".into()))?;
        may_embed(&self.config.rules, principal, &board)?;
        if is_newcomer {
            self.add_user_if_new(&mut transaction, &actor).await?;
        }
        let now = Timestamp::now();
        let length = Duration::from_secs(new.seconds.unsigned_abs())
            .min(self.config.max_life.unwrap_or(Duration::MAX));
        let session = EmbedSession {
            id: RecordId::generate(),
            board: board.id,
            creator,
            external_user: new.external_user.clone(),
            profile: serde_json::to_string(&new.profile).unwrap_or_default(),
            created_at: now,
            expires_at: if new.seconds < 0 { now.minus(length) } else { now.plus(length) },
            revoked_at: None,
        };
        let secret = self.keyring.mint_session();
        transaction.insert_session(&session, self.keyring.digest(secret.expose())).await?;
        transaction.commit().await?;
        Ok((session, secret))
    }

    /// Sync ends a deleted account's sessions only if the directory has that account.
    async fn is_unknown_to_sync(&self, actor: &Actor) -> Result<bool> {
        let syncs_users = self.config.sync.as_ref().is_some_and(|sync| sync.users.is_some());
        match actor.principal().and_then(Principal::person).filter(|_| syncs_users) {
            Some(it) => Ok(self.store.read().await?.users(&[&it.user.id]).await?.is_empty()),
            None => Ok(false),
        }
    }

    /// For the session's creator: the token that made it, or the person behind that token or JWT.
    pub async fn close_session(&self, actor: &Actor, id: &RecordId) -> Result<()> {
        let mut transaction = self.store.write_credentials().await?;
        let actor = self.refresh(&mut transaction, actor).await?;
        let (_, caller) = creator(&actor)?;
        let is_theirs =
            match (transaction.session(id).await?.map(|session| session.creator), caller) {
                (Some(Creator::Token(token)), Creator::Person(user)) => {
                    let owner = transaction.token(&token).await?.map(|token| token.owner);
                    matches!(owner, Some(crate::token::Owner::User(own, _)) if own == user)
                }
                (made_by, caller) => made_by == Some(caller),
            };
        if !is_theirs {
            return Err(ManageError::NotFound("Session not found".into()));
        }
        transaction.revoke_session(id, Timestamp::now()).await?;
        Ok(transaction.commit_everywhere().await?)
    }
}

fn creator(actor: &Actor) -> Result<(&Principal, Creator)> {
    let creator = |principal: &Principal| match principal.proof.token() {
        Some(token) => Some(Creator::Token(token.id.clone())),
        None => Some(Creator::Person(principal.person()?.user.id.clone())),
    };
    let found = actor.principal().and_then(|principal| Some((principal, creator(principal)?)));
    Ok(found.ok_or(Denial::NeverReaches("this credential cannot open embed sessions"))?)
}
