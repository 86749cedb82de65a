//! Signing in, by a single-use link or on a provider's word, and signing out.

use std::time::Duration;

use serde_json::json;

use super::{ManageError, Manager, Result};
use crate::authn::{Vouched, VouchedRole};
use crate::config::Oidc;
use crate::directory::{RecordId, Status, User, UserId};
use crate::policy::Denial;
use crate::store::{Event, EventAction, EventSource, Purpose, Transaction};
use crate::time::Timestamp;
use crate::token::{Author, Secret};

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
        let user = transaction.person(&ticket.user, None).await?.user;
        transaction.record_events(&[signed_in(&user, EventSource::Link)]).await?;
        let lifetime = Self::SIGN_IN_LIFETIME;
        self.issue_ticket(transaction, Purpose::Browser, &ticket.user, lifetime).await.map(Some)
    }

    /// Puts the provider's word on a person into the directory, and returns their session's secret.
    pub async fn start_session(&self, oidc: &Oidc, vouched: &Vouched) -> Result<Secret> {
        // Most sign-ins change nothing, and need not wait for a large change to the directory.
        let mut transaction = self.store.write_credentials().await?;
        let (mut before, mut user) = self.updated_user(&mut transaction, oidc, vouched).await?;
        if before.as_ref() != Some(&user) {
            drop(transaction);
            transaction = self.store.write().await?;
            (before, user) = self.updated_user(&mut transaction, oidc, vouched).await?;
            transaction.put_users(&[&user]).await?;
        }
        let mut events = Vec::new();
        let from = before.map(|before| before.role).unwrap_or_default();
        if from != user.role {
            let details = json!({ "from": from, "to": user.role });
            events.push(Event {
                action: EventAction::RoleChanged.into(),
                details,
                ..signed_in(&user, EventSource::Oidc)
            });
        }
        events.push(signed_in(&user, EventSource::Oidc));
        transaction.record_events(&events).await?;
        let secret = self.keyring.mint_session();
        let (digest, end) = (
            self.keyring.digest_under(secret.expose(), &oidc.terms),
            Timestamp::now().plus(oidc.life),
        );
        transaction.insert_ticket(Purpose::Session, digest, &user.id, end).await?;
        Ok(transaction.commit().await.map(|()| secret)?)
    }

    /// The user as stored, and as they are to be. Where `[sync]` keeps the directory, its word wins.
    async fn updated_user(
        &self,
        transaction: &mut Transaction,
        oidc: &Oidc,
        vouched: &Vouched,
    ) -> Result<(Option<User>, User)> {
        let id = match oidc.user_claim.has_domain() {
            true => transaction.user_by_address(&vouched.id).await?,
            false => vouched.id.clone(),
        };
        let before = transaction.account(&id).await?.map(|account| account.user);
        let user = before.clone().unwrap_or_else(|| User::with_defaults(id));
        match user.status {
            Status::Active => {}
            Status::Suspended => return Err(Denial::Suspended.into()),
            Status::Inactive => return Err(Denial::Inactive.into()),
        }
        let is_synced = self.config.sync.is_some() && before.is_some();
        let newer = |stored: Option<String>, said: &Option<String>| {
            if is_synced { stored } else { said.clone().or(stored) }
        };
        let (email, name) = (newer(user.email, &vouched.email), newer(user.name, &vouched.name));
        let role = match &vouched.role {
            _ if oidc.sync_owns_roles && transaction.is_synced(&user.id).await? => user.role,
            VouchedRole::Given(role) => role.clone(),
            // The default role could be more than their groups allow.
            VouchedRole::Unknown if before.is_none() => {
                return Err(ManageError::Forbidden(
                    "The provider did not send this account's groups, so its role is not known. Ask the operator to add you".into(),
                ));
            }
            VouchedRole::Unknown | VouchedRole::Unstated => user.role,
        };
        Ok((before, User { email, name, role, ..user }))
    }

    /// The app keeps such a session, so there is only the audit event to store.
    pub async fn record_app_sign_in(&self, user: &User) -> Result<()> {
        let mut transaction = self.store.write_credentials().await?;
        transaction.record_events(&[signed_in(user, EventSource::App)]).await?;
        Ok(transaction.commit().await?)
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

fn signed_in(user: &User, source: EventSource) -> Event {
    Event {
        user: Some(user.id.clone()),
        ..Event::new(EventAction::SignedIn, source, Author::user(user), json!({}))
    }
}
