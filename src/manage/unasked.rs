//! Revocations that no owner asked for: of tokens that were found, and of idle ones.

use std::time::Duration;

use super::{Actor, Manager, Result};
use crate::directory::RecordId;
use crate::store::{Action, AuditEvent, StoreError, Transaction};
use crate::time::{Span, Timestamp};
use crate::token::{Author, Digest, GrantSecret, GrantUse, Token};

/// What a list of found secrets has ended.
#[derive(Default)]
pub struct Found {
    pub tokens: Vec<Token>,
    pub grants: Vec<RecordId>,
}

impl Manager {
    /// Revokes what these secrets belong to, and the `imported` keys. A secret that none of our
    /// master keys made costs no query, and one that is revoked already no write.
    pub async fn revoke_found(&self, secrets: &[&str], imported: Vec<Digest>) -> Result<Found> {
        let keyring = &*self.keyring;
        let ours = secrets.iter().filter_map(|secret| keyring.token_digests(secret));
        let (digests, mut found) =
            (Vec::from_iter(ours.flatten().chain(imported)), Found::default());
        let known = match digests.is_empty() {
            true => Vec::new(),
            false => self.store.read().await?.tokens_with(&digests).await?,
        };
        let ids =
            Vec::from_iter(known.into_iter().filter_map(|(id, revoked)| (!revoked).then_some(id)));
        if !ids.is_empty() {
            found.tokens =
                revoke(self.store.write_credentials().await?, &ids, "its secret was found").await?;
        }
        let uses = secrets.iter().flat_map(|it| {
            [GrantUse::Access, GrantUse::Refresh]
                .map(|purpose| GrantSecret::open(keyring, purpose, it))
        });
        for secret in Vec::from_iter(uses.flatten()) {
            let grant = self.store.read().await?.grant(&secret.grant).await?;
            if grant.is_some_and(|it| it.revoked_at.is_none() && secret.is_of(keyring, &it)) {
                found.grants.push(self.revoke_grant(&Actor::Operator, &secret.grant).await?.id);
            }
        }
        Ok(found)
    }

    /// Revokes some of the tokens that have gone unused, and returns how many. `margin` is how far
    /// the stored time of a use can trail the true one.
    pub async fn revoke_idle(
        &self,
        max_idle: Duration,
        margin: Duration,
    ) -> Result<usize, StoreError> {
        let (since, now) = self.store.side_writer().await?.count_idleness().await?;
        let time = now.minus(max_idle + margin);
        if time < since || self.store.read().await?.idle_tokens(time, now).await?.is_empty() {
            return Ok(0);
        }
        // Asked again, since the lock may have been long in coming.
        let mut transaction = self.store.write_credentials().await?;
        let ids = transaction.idle_tokens(time, now).await?;
        Ok(revoke(transaction, &ids, &format!("it was not used for {}", Span(max_idle)))
            .await?
            .len())
    }
}

/// Release 0.2 knows no other actor than the operator that this could be put down to.
async fn revoke(
    mut transaction: Transaction,
    ids: &[RecordId],
    reason: &str,
) -> Result<Vec<Token>, StoreError> {
    let (by, now) = (Author::operator(), Timestamp::now());
    let revoked = transaction.revoke_tokens(ids, &by, now).await?;
    let events = revoked.iter().map(|token| {
        let mut event = AuditEvent::new(Action::Revoked, token, &by, now);
        event.granted.reason = Some(
            if ids.contains(&token.id) { reason } else { "the token that made it was revoked" }
                .into(),
        );
        event
    });
    transaction.record(&Vec::from_iter(events)).await?;
    transaction.commit_everywhere().await.map(|()| revoked)
}
