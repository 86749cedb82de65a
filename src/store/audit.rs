//! The audit log. Its rows point at nothing, so they outlive tokens and actors.

use serde::{Deserialize, Serialize};

use super::sql::{Row, Value, json, sql};
use super::{Db, Event, Page, Paging, Result, TokenCollection, Transaction};
use crate::directory::{BoardId, RecordId};
use crate::limit::{Limit, Quotas};
use crate::string_types::{Word, words};
use crate::time::Timestamp;
use crate::token::{Addresses, Author, Kind, Token};

words! {
    Action {
        Created = "token.created",
        Rotated = "token.rotated",
        Revoked = "token.revoked",
    }
}

#[derive(Debug)]
pub struct AuditEvent {
    pub id: RecordId,
    pub at: Timestamp,
    pub action: Word<Action>,
    pub actor: Author,
    pub token_id: RecordId,
    pub kind: Word<Kind>,
    pub owner_id: String,
    pub granted: Granted,
}

/// The token as it was at the time.
#[derive(Debug, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Granted {
    #[serde(default)]
    #[schema(required)]
    pub name: String,
    #[serde(default)]
    #[schema(required)]
    pub scopes: Vec<String>,
    pub expires_at: Option<Timestamp>,
    #[serde(default)]
    #[schema(required)]
    pub allowed_addresses: Addresses,
    /// Its chosen boards, if it had any.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub board_ids: Option<Vec<BoardId>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rate_limit: Option<Limit>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub quota: Option<Quotas>,
    /// The token that a rotation made.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub new_token_id: Option<RecordId>,
    /// Why it was revoked, if nobody asked for that.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    /// What a later release added.
    #[serde(flatten)]
    #[schema(ignore)]
    pub unknown: serde_json::Map<String, serde_json::Value>,
}

impl AuditEvent {
    pub(super) const SELECT: &str =
        "SELECT id, at, action, actor, token_id, kind, owner_id, granted FROM tollgate_audit t";

    pub fn new(action: Action, token: &Token, actor: &Author, at: Timestamp) -> Self {
        Self {
            id: RecordId::generate(),
            at,
            action: action.into(),
            actor: actor.clone(),
            token_id: token.id.clone(),
            kind: token.owner.kind().into(),
            owner_id: token.owner.id().into(),
            granted: Granted {
                name: token.name.clone(),
                scopes: token.scopes.iter().map(Into::into).collect(),
                expires_at: token.expires_at,
                allowed_addresses: token.addresses.clone(),
                board_ids: token.owner.chosen_boards().map(Into::into),
                rate_limit: token.limit.clone(),
                quota: token.quota.clone(),
                new_token_id: None,
                reason: None,
                unknown: Default::default(),
            },
        }
    }

    pub(super) fn read(row: &Row) -> Result<Self> {
        Ok(Self {
            id: row.parse("id")?,
            at: row.time("at")?,
            action: row.parse("action")?,
            actor: row.json("actor")?,
            token_id: row.parse("token_id")?,
            kind: row.parse("kind")?,
            owner_id: row.get("owner_id")?,
            granted: row.json("granted")?,
        })
    }

    fn row(&self) -> [Value; 8] {
        let (id, at, action) = ((&self.id).into(), self.at.into(), (&self.action).into());
        let (token, kind, owner) =
            ((&self.token_id).into(), (&self.kind).into(), (&self.owner_id).into());
        [id, at, action, json(&self.actor).into(), token, kind, owner, json(&self.granted).into()]
    }
}

pub enum AnyEvent {
    Token(AuditEvent),
    Access(Event),
}

impl AnyEvent {
    fn id(&self) -> &RecordId {
        match self {
            Self::Token(event) => &event.id,
            Self::Access(event) => &event.id,
        }
    }
}

impl Db {
    /// The events about tokens and those about people and access, as one list.
    pub async fn whole_audit(
        &mut self,
        collection: Option<&TokenCollection>,
        paging: &Paging,
    ) -> Result<Page<AnyEvent>> {
        let tokens = self.audit(collection, paging).await?.map(AnyEvent::Token);
        let others = self.events(collection, paging).await?.map(AnyEvent::Access);
        Ok(tokens.merge(others, paging, AnyEvent::id))
    }

    pub async fn audit(
        &mut self,
        collection: Option<&TokenCollection>,
        paging: &Paging,
    ) -> Result<Page<AuditEvent>> {
        let select =
            TokenCollection::narrow(collection, sql!(AuditEvent::SELECT).then(" WHERE 1 = 1"));
        self.page(select, paging, AuditEvent::read).await
    }
}

impl Transaction {
    pub async fn record(&mut self, events: &[AuditEvent]) -> Result<()> {
        let insert = "INSERT INTO tollgate_audit (id, at, action, actor, token_id, kind, owner_id, granted) VALUES ";
        self.run_rows(insert, events.iter().map(AuditEvent::row).collect(), "").await
    }
}
