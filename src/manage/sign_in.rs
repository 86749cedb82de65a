//! Signing in to the console by a single-use link.

use std::time::Duration;

use super::{ManageError, Manager, Result};
use crate::directory::{RecordId, Status, UserId};
use crate::store::{Purpose, Transaction};
use crate::time::Timestamp;
use crate::token::Secret;

impl Manager {
    pub const LINK_LIFETIME: Duration = Duration::from_secs(600);
    pub const SIGN_IN_LIFETIME: Duration = Duration::from_secs(3600);

    pub async fn login_link(&self, user: &UserId) -> Result<Secret> {
        let mut transaction = self.store.write_credentials().await?;
        let name = user.as_str();
        match transaction.users(&[user]).await?.pop().map(|user| user.status) {
            Some(Status::Active) => {}
            Some(status) => {
                return Err(ManageError::Forbidden(format!("the user {name:?} is {status}")));
            }
            None => {
                return Err(ManageError::NotFound(format!(
                    "the user {name:?} is not in the directory; add them with `tollgate apply FILE`"
                )));
            }
        }
        self.issue_ticket(transaction, Purpose::Link, user, Self::LINK_LIFETIME).await
    }

    /// Whom a link would sign in, without spending it.
    pub async fn link_user(&self, link: &str) -> Result<Option<UserId>> {
        let Some(digest) = self.keyring.session_digest(link) else { return Ok(None) };
        let ticket = self.store.read().await?.ticket(Purpose::Link, digest).await?;
        Ok(ticket.filter(|ticket| ticket.expires_at > Timestamp::now()).map(|ticket| ticket.user))
    }

    /// Spends a link, and gives the browser's secret.
    pub async fn sign_in(&self, link: &str) -> Result<Option<Secret>> {
        let Some(digest) = self.keyring.session_digest(link) else { return Ok(None) };
        // A spent link must not be a way for anyone to hold up the writers.
        if self.link_user(link).await?.is_none() {
            return Ok(None);
        }
        let mut transaction = self.store.write_credentials().await?;
        let ticket = transaction.ticket(Purpose::Link, digest).await?;
        let Some(ticket) = ticket.filter(|ticket| ticket.expires_at > Timestamp::now()) else {
            return Ok(None);
        };
        transaction.delete_ticket(&ticket.id).await?;
        let lifetime = Self::SIGN_IN_LIFETIME;
        self.issue_ticket(transaction, Purpose::Browser, &ticket.user, lifetime).await.map(Some)
    }

    async fn issue_ticket(
        &self,
        mut transaction: Transaction,
        purpose: Purpose,
        user: &UserId,
        lifetime: Duration,
    ) -> Result<Secret> {
        let secret = self.keyring.mint_session();
        let digest = self.keyring.digest(secret.expose());
        transaction.insert_ticket(purpose, digest, user, Timestamp::now().plus(lifetime)).await?;
        Ok(transaction.commit().await.map(|()| secret)?)
    }

    pub async fn sign_out(&self, sign_in: &RecordId) -> Result<()> {
        let mut transaction = self.store.write_credentials().await?;
        transaction.delete_ticket(sign_in).await?;
        transaction.touch(crate::store::ChangedRecord::Credential(sign_in.clone()));
        Ok(transaction.commit_everywhere().await?)
    }
}
