//! Listing, rotating and revoking tokens.
//!
//! `collection` is the collection that a call came through. Only the operator may leave it out.

use std::time::Duration;

use super::{Actor, CredentialUsage, Field, ManageError, Manager, Minted, Operation, Result};
use crate::directory::RecordId;
use crate::policy::{Authority, RequestedScopes};
use crate::store::{
    Action, AnyEvent, AuditEvent, Db, Lookup, Page, Paging, StoreError, TokenCollection,
    TokenFilter, Transaction,
};
use crate::time::Timestamp;
use crate::token::{Author, Owner, Secret, State, Token};

impl Manager {
    pub async fn tokens(
        &self,
        actor: &Actor,
        mut filter: TokenFilter,
        paging: &Paging,
    ) -> Result<Page<Token>> {
        let mut db = self.store.read().await?;
        self.authority_over(&mut db, actor, filter.collection.as_ref(), Operation::List).await?;
        filter.parent = actor.delegate().map(|parent| parent.id.clone());
        Ok(db.tokens(&filter, paging).await?)
    }

    pub async fn token(
        &self,
        actor: &Actor,
        collection: &TokenCollection,
        id: &RecordId,
        operation: Operation,
    ) -> Result<Token> {
        let mut db = self.store.read().await?;
        self.authority(&mut db, actor, collection, operation).await?;
        find(&mut db, actor, Some(collection), id).await
    }

    /// For whoever may list the token.
    pub async fn token_usage(
        &self,
        actor: &Actor,
        collection: Option<&TokenCollection>,
        id: &RecordId,
    ) -> Result<CredentialUsage> {
        let mut db = self.store.read().await?;
        self.authority_over(&mut db, actor, collection, Operation::List).await?;
        find(&mut db, actor, collection, id).await?;
        let principal = db.token_principal(Lookup::Id(id)).await?;
        self.usage(db, id, principal).await
    }

    pub async fn audit(
        &self,
        actor: &Actor,
        collection: Option<&TokenCollection>,
        paging: &Paging,
    ) -> Result<Page<AuditEvent>> {
        let mut db = self.store.read().await?;
        self.authority_over(&mut db, actor, collection, Operation::List).await?;
        Ok(db.audit(collection, paging).await?)
    }

    /// With `all`, also the changes to the directory and the sign-ins.
    pub async fn any_events(
        &self,
        actor: &Actor,
        collection: Option<&TokenCollection>,
        all: bool,
        paging: &Paging,
    ) -> Result<Page<AnyEvent>> {
        if !all {
            return Ok(self.audit(actor, collection, paging).await?.map(AnyEvent::Token));
        }
        let mut db = self.store.read().await?;
        self.authority_over(&mut db, actor, collection, Operation::List).await?;
        Ok(db.whole_audit(collection, paging).await?)
    }

    /// Returns the token as it now stands. Revoking it again changes nothing.
    pub async fn revoke(
        &self,
        actor: &Actor,
        collection: Option<&TokenCollection>,
        id: &RecordId,
    ) -> Result<Token> {
        let mut transaction = self.store.write_credentials().await?;
        let actor = self.refresh(&mut transaction, actor).await?;
        self.authority_over(&mut transaction, &actor, collection, Operation::Revoke).await?;
        let before = find(&mut transaction, &actor, collection, id).await?;
        let (author, now) = (actor.author(), Timestamp::now());
        let revoked = transaction.revoke_tokens(std::slice::from_ref(id), &author, now).await?;
        record_revoked(&mut transaction, &revoked, &author, now).await?;
        transaction.commit_everywhere().await?;
        let Token { owner, last_used_at, last_used_from, .. } = before.clone();
        let after = revoked.into_iter().find(|token| token.id == *id).unwrap_or(before);
        Ok(Token { owner, last_used_at, last_used_from, ..after })
    }

    pub async fn rotate(
        &self,
        actor: &Actor,
        collection: Option<&TokenCollection>,
        id: &RecordId,
        overlap: Duration,
    ) -> Result<Minted> {
        self.rotate_from(actor, collection, id, overlap, None).await
    }

    /// With a `seed`, [`Self::made_from`] can give the new secret again.
    pub async fn rotate_from(
        &self,
        actor: &Actor,
        collection: Option<&TokenCollection>,
        id: &RecordId,
        overlap: Duration,
        seed: Option<&Secret>,
    ) -> Result<Minted> {
        let mut transaction = self.store.write_credentials().await?;
        let actor = self.refresh(&mut transaction, actor).await?;
        let authority =
            self.authority_over(&mut transaction, &actor, collection, Operation::Mint).await?;
        let old = find(&mut transaction, &actor, collection, id).await?;
        let (author, now) = (actor.author(), Timestamp::now());
        self.check_rotation(authority, &old, now)?;

        let mut expires_at = old.expires_at.map(|end| now.plus(end.since(old.created_at)));
        let latest = self.max_life_for(&actor).map(|most| now.plus(most));
        expires_at = expires_at.into_iter().chain(latest).min();
        if let Some(parent) = &old.parent {
            let parent_end = transaction.token(parent).await?.and_then(|parent| parent.expires_at);
            expires_at = [expires_at, parent_end].into_iter().flatten().min();
        }
        let new = Token {
            id: RecordId::generate(),
            version: 1,
            created_at: now,
            created_by: author.clone(),
            modified: None,
            expires_at,
            last_used_at: None,
            last_used_from: None,
            ..old.clone()
        };
        let minted = self.with_secret(new, seed);
        self.insert_minted(&mut transaction, [&minted]).await?;
        let mut event = AuditEvent::new(Action::Rotated, &minted.token, &author, now);
        event.granted.new_token_id = Some(std::mem::replace(&mut event.token_id, id.clone()));
        transaction.record(&[event]).await?;

        if overlap.is_zero() {
            transaction.mark_rotated(id, &minted.token, old.expires_at).await?;
            let mut ended =
                transaction.revoke_tokens(std::slice::from_ref(id), &author, now).await?;
            // The rotation's own event covers the old token.
            ended.retain(|token| token.id != *id);
            record_revoked(&mut transaction, &ended, &author, now).await?;
        } else {
            let end = now.plus(overlap).min(old.expires_at.unwrap_or(Timestamp::MAX));
            transaction.mark_rotated(id, &minted.token, Some(end)).await?;
            // One with chosen boards has made nothing, and keeps its own markers.
            if old.owner.personal_boards().is_none() {
                transaction.reassign_children(id, &minted.token.id).await?;
            }
        }
        transaction.commit_everywhere().await?;
        Ok(minted)
    }

    /// Whoever rotates gets the new secret, so they must be able to mint the same token.
    fn check_rotation(&self, authority: Authority<'_>, old: &Token, now: Timestamp) -> Result<()> {
        if old.successor.is_some() {
            return Err(ManageError::Conflict("This token has already been rotated".into()));
        }
        let state = old.state(now);
        if state != State::Active {
            let message = format!("Only an active token can be rotated; this one is {state}");
            return Err(ManageError::Conflict(message));
        }
        let rules = &self.config.rules;
        match (authority, &old.owner) {
            (Authority::Operator, _) => Ok(()),
            (_, Owner::Service { everywhere: true, .. }) => Err(ManageError::Forbidden(
                "Only the operator can rotate a token that reaches everywhere".into(),
            )),
            // Roles apply to a personal token at each use, whatever it names.
            (_, Owner::User(..)) => Ok(()),
            (_, owner) => {
                let scopes =
                    RequestedScopes::Scopes(old.scopes.iter().flat_map(str::parse).collect());
                let granted = authority.grant(rules, owner.kind(), &scopes);
                granted.map(drop).map_err(|error| Field::Scopes.refused(error))
            }
        }
    }

    async fn authority_over<'a>(
        &self,
        db: &mut Db,
        actor: &'a Actor,
        collection: Option<&TokenCollection>,
        operation: Operation,
    ) -> Result<Authority<'a>> {
        match (collection, actor) {
            (Some(collection), _) => self.authority(db, actor, collection, operation).await,
            (None, Actor::Operator) => Ok(Authority::Operator),
            (None, _) => Err(ManageError::for_people_only()),
        }
    }
}

/// A token of another collection is not found, and a service token sees only what it minted.
async fn find(
    db: &mut Db,
    actor: &Actor,
    collection: Option<&TokenCollection>,
    id: &RecordId,
) -> Result<Token> {
    let visible = |token: &Token| {
        collection.is_none_or(|collection| *collection == TokenCollection::of(&token.owner))
            && actor.delegate().is_none_or(|parent| token.parent.as_ref() == Some(&parent.id))
    };
    db.token(id).await?.filter(visible).ok_or(ManageError::NoSuchToken)
}

pub(super) async fn record_revoked(
    transaction: &mut Transaction,
    tokens: &[Token],
    by: &Author,
    now: Timestamp,
) -> Result<(), StoreError> {
    let events: Vec<_> =
        tokens.iter().map(|token| AuditEvent::new(Action::Revoked, token, by, now)).collect();
    transaction.record(&events).await
}
