//! Tokens and audit events as JSON, for the APIs and the command line alike.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::directory::{BoardId, OrganizationId, RecordId, UserId};
use crate::limit::{Limit, Quotas};
use crate::manage::Minted;
use crate::store::{Action, AnyEvent, AuditEvent, Event, EventAction, EventSource, Granted, Page};
use crate::string_types::Word;
use crate::time::Timestamp;
use crate::token::{Addresses, Author, AuthorKind, Kind, Scopes, State, Token};

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct List<T> {
    /// Newest first.
    pub data: Vec<T>,
    /// Null on the last page.
    pub next_cursor: Option<RecordId>,
}

impl<T: From<U>, U> From<Page<U>> for List<T> {
    fn from(page: Page<U>) -> Self {
        Self { data: page.items.into_iter().map(T::from).collect(), next_cursor: page.next }
    }
}

/// The owner's id, under the name that its kind has.
#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[expect(clippy::enum_variant_names, reason = "these are the JSON keys")]
pub enum OwnerId {
    UserId(String),
    BoardId(String),
    OrganizationId(String),
    /// For a kind of token that only a later release knows.
    OwnerId(String),
}

impl OwnerId {
    fn new(kind: Kind, id: String) -> Self {
        match kind {
            Kind::Personal | Kind::Service => Self::UserId(id),
            Kind::Board => Self::BoardId(id),
            Kind::Enterprise => Self::OrganizationId(id),
        }
    }

    pub fn as_str(&self) -> &str {
        let (Self::UserId(id) | Self::BoardId(id) | Self::OrganizationId(id) | Self::OwnerId(id)) =
            self;
        id
    }
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct TokenRecord {
    pub id: RecordId,
    pub kind: Kind,
    pub name: String,
    pub hint: String,
    pub scopes: Scopes,
    pub state: State,
    pub created_at: Timestamp,
    /// A user's id, a service token's user, or `operator`.
    pub created_by: String,
    pub expires_at: Option<Timestamp>,
    pub last_used_at: Option<Timestamp>,
    /// The client of its last use, if that was within 90 days.
    #[schema(value_type = Option<String>)]
    pub last_used_from: Option<IpAddr>,
    pub allowed_addresses: Addresses,
    #[serde(flatten)]
    pub owner: OwnerId,
    /// Its chosen boards. An enterprise token that has all of them has null.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub board_ids: Option<Option<Vec<BoardId>>>,
    /// Only if the token has a limit of its own.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rate_limit: Option<Limit>,
    /// Only if the token has a quota of its own.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub quota: Option<Quotas>,
    /// The secret. Only in the answer that made it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token: Option<String>,
}

impl From<Token> for TokenRecord {
    fn from(token: Token) -> Self {
        let kind = token.owner.kind();
        Self {
            state: token.state(Timestamp::now()),
            owner: OwnerId::new(kind, token.owner.id().into()),
            board_ids: (kind == Kind::Enterprise || token.owner.personal_boards().is_some())
                .then(|| token.owner.chosen_boards().map(Into::into)),
            id: token.id,
            kind,
            name: token.name,
            hint: token.hint,
            scopes: token.scopes,
            created_at: token.created_at,
            created_by: token.created_by.id.clone(),
            expires_at: token.expires_at,
            last_used_at: token.last_used_at,
            last_used_from: token.last_used_from,
            allowed_addresses: token.addresses,
            rate_limit: token.limit,
            quota: token.quota,
            token: None,
        }
    }
}

impl From<Minted> for TokenRecord {
    fn from(Minted { token, secret }: Minted) -> Self {
        Self { token: Some(secret.expose().into()), ..token.into() }
    }
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct AuditRecord {
    pub id: RecordId,
    #[schema(value_type = Action)]
    pub action: Word<Action>,
    /// A user's id, a service token's user, or `operator`.
    pub actor: String,
    #[schema(value_type = AuthorKind)]
    pub actor_type: Word<AuthorKind>,
    pub actor_name: String,
    pub at: Timestamp,
    pub token_id: RecordId,
    #[schema(value_type = Kind)]
    pub kind: Word<Kind>,
    #[serde(flatten)]
    pub owner: OwnerId,
    #[serde(flatten)]
    pub granted: Granted,
}

impl From<AuditEvent> for AuditRecord {
    fn from(event: AuditEvent) -> Self {
        let AuditEvent { id, at, action, actor, token_id, kind, owner_id, granted } = event;
        let Author { id: actor, kind: actor_type, name: actor_name } = actor;
        let owner = match kind {
            Word::Known(kind) => OwnerId::new(kind, owner_id),
            Word::Unknown(_) => OwnerId::OwnerId(owner_id),
        };
        Self { id, action, actor, actor_type, actor_name, at, token_id, kind, owner, granted }
    }
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct AuditQuery {
    /// Also list changes to the directory, and sign-ins.
    #[serde(default)]
    #[param(required = false)]
    pub all: bool,
}

/// A change to the directory, or a sign-in. Listed only with `all=true`.
#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct EventRecord {
    pub id: RecordId,
    #[schema(value_type = EventAction)]
    pub action: Word<EventAction>,
    #[schema(value_type = EventSource)]
    pub source: Word<EventSource>,
    /// A user's id, or `operator`.
    pub actor: String,
    #[schema(value_type = AuthorKind)]
    pub actor_type: Word<AuthorKind>,
    pub actor_name: String,
    pub at: Timestamp,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user_id: Option<UserId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub board_id: Option<BoardId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub organization_id: Option<OrganizationId>,
    /// Such as `{"from": "member", "to": "admin"}`.
    #[schema(value_type = Object)]
    pub details: serde_json::Value,
}

impl From<Event> for EventRecord {
    fn from(event: Event) -> Self {
        let Event { id, at, action, source, actor, details, .. } = event;
        let Author { id: actor, kind: actor_type, name: actor_name } = actor;
        let (user_id, board_id, organization_id) = (event.user, event.board, event.organization);
        Self {
            id,
            action,
            source,
            actor,
            actor_type,
            actor_name,
            at,
            user_id,
            board_id,
            organization_id,
            details,
        }
    }
}

#[derive(Serialize, ToSchema)]
#[serde(untagged)]
pub enum AuditEntry {
    Token(AuditRecord),
    Access(EventRecord),
}

impl From<AnyEvent> for AuditEntry {
    fn from(event: AnyEvent) -> Self {
        match event {
            AnyEvent::Token(event) => Self::Token(event.into()),
            AnyEvent::Access(event) => Self::Access(event.into()),
        }
    }
}
