//! Signing in to the console by a single-use link.

use std::time::Duration;

use super::{ManageError, Manager, Result};
use crate::directory::{RecordId, Status, UserId};
use crate::store::Purpose;
use crate::time::Timestamp;
use crate::token::Secret;

impl Manager {
    pub const LINK_LASTS: Duration = Duration::from_secs(600);
    pub const SIGN_IN_LASTS: Duration = Duration::from_secs(3600);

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
                    "the user {name:?} is not in the directory; list them with `tollgate apply FILE`"
                )));
            }
        }
        let secret = self.keyring.mint_session();
        let expires_at = Timestamp::now().plus(Self::LINK_LASTS);
        transaction
            .insert_ticket(Purpose::Link, self.keyring.digest(secret.expose()), user, expires_at)
            .await?;
        transaction.commit().await?;
        Ok(secret)
    }

    /// Whom a link would sign in, without spending it.
    pub async fn link_holder(&self, link: &str) -> Result<Option<UserId>> {
        let Some(digest) = self.keyring.session_digest(link) else { return Ok(None) };
        let ticket = self.store.read().await?.ticket(Purpose::Link, digest).await?;
        Ok(ticket.filter(|ticket| ticket.expires_at > Timestamp::now()).map(|ticket| ticket.user))
    }

    /// Spends a link, and gives the browser's secret.
    pub async fn sign_in(&self, link: &str) -> Result<Option<Secret>> {
        let Some(digest) = self.keyring.session_digest(link) else { return Ok(None) };
        // A spent link must not be a way for anyone to hold up the writers.
        if self.link_holder(link).await?.is_none() {
            return Ok(None);
        }
        let mut transaction = self.store.write_credentials().await?;
        let ticket = transaction.ticket(Purpose::Link, digest).await?;
        let Some(ticket) = ticket.filter(|ticket| ticket.expires_at > Timestamp::now()) else {
            return Ok(None);
        };
        transaction.delete_ticket(&ticket.id).await?;
        let secret = self.keyring.mint_session();
        let expires_at = Timestamp::now().plus(Self::SIGN_IN_LASTS);
        transaction
            .insert_ticket(
                Purpose::Browser,
                self.keyring.digest(secret.expose()),
                &ticket.user,
                expires_at,
            )
            .await?;
        transaction.commit().await?;
        Ok(Some(secret))
    }

    pub async fn sign_out(&self, sign_in: &RecordId) -> Result<()> {
        let mut transaction = self.store.write_credentials().await?;
        transaction.delete_ticket(sign_in).await?;
        transaction.touch(crate::store::ChangedRecord::Credential(sign_in.clone()));
        Ok(transaction.commit_everywhere().await?)
    }
}
