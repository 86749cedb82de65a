//! Making, listing and revoking OAuth grants.

use std::collections::BTreeSet;

use serde_json::json;

use super::{Actor, CredentialUsage, Field, MAX_CHOSEN_BOARDS, ManageError, Manager, Result};
use crate::config::OAuth;
use crate::directory::{Account, BoardId, RecordId};
use crate::policy::{Authority, Membership, ResourceUrl};
use crate::store::{Db, Event, EventAction, EventSource, Page, Paging};
use crate::time::Timestamp;
use crate::token::{
    Author, Client, ClientSource, Grant, GrantSealer, GrantUse, Grantor, Kind, Scopes, Secret,
};

/// What a person approved.
pub struct Consent {
    pub client: Client,
    pub redirect_uri: String,
    pub code_challenge: String,
    pub resource: ResourceUrl,
    pub scopes: Scopes,
    pub boards: Option<BTreeSet<BoardId>>,
}

impl Manager {
    /// Returns the authorization code.
    pub async fn consent(&self, oauth: &OAuth, actor: &Actor, consent: Consent) -> Result<Secret> {
        let mut transaction = self.store.write().await?;
        let actor = self.refresh(&mut transaction, actor).await?;
        let account = person(&actor)?.ok_or_else(ManageError::for_people_only)?;
        let (rules, now) = (&self.config.rules, Timestamp::now());
        // Like a personal token it needs no cap, since its user's roles apply at each use.
        let kind = if consent.boards.is_some() { Kind::Board } else { Kind::Personal };
        let scopes = consent
            .scopes
            .filter(|scope| Authority::Operator.why_not(rules, kind, scope).is_none());
        if scopes.is_empty() && !consent.scopes.is_empty() {
            return Err(Field::Scopes.invalid("none of these scopes works on a single board"));
        }
        if let Some(boards) = &consent.boards {
            self.check_boards(&mut transaction, account, boards).await?;
        }
        self.add_user_if_new(&mut transaction, &actor).await?;
        let grant = Grant {
            id: RecordId::generate(),
            grantor: Grantor::Person {
                user: account.user.id.clone(),
                boards: consent.boards.map(Vec::from_iter),
            },
            client_id: consent.client.id.clone(),
            client_name: consent.client.name.clone(),
            client_kind: Some(consent.client.source.kind()),
            redirect_uri: consent.redirect_uri,
            code_challenge: consent.code_challenge,
            scopes,
            resource: Some(consent.resource.to_string()),
            seed: Secret::random(),
            generation: 0,
            created_at: now,
            expires_at: now.plus(oauth.grant_life),
            revoked_at: None,
            last_used_at: None,
            last_used_from: None,
        };
        transaction.insert_grants(std::slice::from_ref(&grant)).await?;
        if consent.client.source == ClientSource::Registered {
            let until = grant.expires_at.plus(Client::KEEP_REGISTERED);
            transaction.keep_client(&consent.client, until).await?;
        }
        transaction
            .record_events(&[event(EventAction::GrantCreated, actor.author(), &grant)])
            .await?;
        transaction.commit().await?;
        Ok(GrantSealer::current(&self.keyring).seal(&self.config.prefix, GrantUse::Code, &grant, 0))
    }

    /// Where the app knows the members, it decides at each use whether a board is the person's.
    pub(super) async fn check_boards(
        &self,
        db: &mut Db,
        account: &Account,
        boards: &BTreeSet<BoardId>,
    ) -> Result<()> {
        if !(1..=MAX_CHOSEN_BOARDS).contains(&boards.len()) {
            return Err(
                Field::Boards.invalid(format!("choose 1 to {MAX_CHOSEN_BOARDS}, or all of them"))
            );
        }
        let stored = db.boards(&Vec::from_iter(boards)).await?;
        let theirs = stored.iter().filter(|board| Authority::on_board(account, board).is_some());
        match self.config.rules.membership == Membership::Upstream || theirs.count() == boards.len()
        {
            true => Ok(()),
            false => Err(Field::Boards.invalid(format!(
                "{} is not a member of each of these",
                account.user.display_name()
            ))),
        }
    }

    /// A person sees their own, whatever `user` says.
    pub async fn grants(
        &self,
        actor: &Actor,
        user: Option<&crate::directory::UserId>,
        paging: &Paging,
    ) -> Result<Page<Grant>> {
        let user = person(actor)?.map(|account| &account.user.id).or(user);
        Ok(self.store.read().await?.grants(user, paging).await?)
    }

    pub async fn grant(&self, actor: &Actor, id: &RecordId) -> Result<Grant> {
        find(&mut self.store.read().await?, actor, id).await
    }

    pub async fn grant_usage(&self, actor: &Actor, id: &RecordId) -> Result<CredentialUsage> {
        let mut db = self.store.read().await?;
        let grant = find(&mut db, actor, id).await?;
        let principal = db.principal_of(grant).await?;
        self.usage(db, id, principal).await
    }

    /// Returns the grant as it now stands. Revoking it again changes nothing.
    pub async fn revoke_grant(&self, actor: &Actor, id: &RecordId) -> Result<Grant> {
        self.end_grant(actor, id, None).await
    }

    /// `by_client` is the reason, if the grant's own client caused this.
    pub(super) async fn end_grant(
        &self,
        actor: &Actor,
        id: &RecordId,
        by_client: Option<&str>,
    ) -> Result<Grant> {
        let mut transaction = self.store.write_credentials().await?;
        let actor = self.refresh(&mut transaction, actor).await?;
        let (grant, now) = (find(&mut transaction, &actor, id).await?, Timestamp::now());
        if transaction.revoke_grant(id, now).await? {
            let mut revoked = event(
                EventAction::GrantRevoked,
                by_client.map_or_else(|| actor.author(), |_| Author::client(&grant)),
                &grant,
            );
            revoked.details["reason"] = by_client.into();
            transaction.record_events(&[revoked]).await?;
        }
        transaction.commit_everywhere().await?;
        Ok(Grant { revoked_at: grant.revoked_at.or(Some(now)), ..grant })
    }
}

/// It is `None` for the operator.
fn person(actor: &Actor) -> Result<Option<&Account>> {
    actor.principal().map(|it| it.person().ok_or_else(ManageError::for_people_only)).transpose()
}

async fn find(db: &mut Db, actor: &Actor, id: &RecordId) -> Result<Grant> {
    let person = person(actor)?;
    let is_visible =
        |grant: &Grant| person.is_none_or(|account| grant.user() == Some(&account.user.id));
    db.grant(id).await?.filter(is_visible).ok_or(ManageError::NotFound("Grant not found".into()))
}

pub(super) fn event(action: EventAction, by: Author, grant: &Grant) -> Event {
    let details = json!({
        "grantId": grant.id, "clientId": grant.client_id, "clientName": grant.client_name, "scopes": grant.scopes,
        "boardIds": grant.chosen_boards(), "resource": grant.resource, "expiresAt": grant.expires_at,
    });
    Event { user: grant.user().cloned(), ..Event::new(action, EventSource::OAuth, by, details) }
}
