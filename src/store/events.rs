//! The audit log's events about people and access. Those about tokens are in `audit`.

use serde_json::Value as Json;

use super::sql::{Value, json};
use super::{Result, Transaction};
use crate::directory::{BoardId, OrganizationId, RecordId, UserId};
use crate::string_types::words;
use crate::time::Timestamp;
use crate::token::Author;

words! {
    EventAction {
        SignedIn = "user.signed_in",
        RoleChanged = "user.role_changed",
        GrantCreated = "grant.created",
        GrantRevoked = "grant.revoked",
        TokenExchanged = "token.exchanged",
    }
}

words! {
    /// By which way a change came.
    EventSource {
        Link = "link",
        App = "app",
        Oidc = "oidc",
        OAuth = "oauth",
    }
}

#[derive(Debug)]
pub struct Event {
    pub id: RecordId,
    pub at: Timestamp,
    pub action: EventAction,
    pub source: EventSource,
    pub actor: Author,
    pub user: Option<UserId>,
    pub board: Option<BoardId>,
    pub organization: Option<OrganizationId>,
    /// An object, such as `{"from": "member", "to": "admin"}`.
    pub details: Json,
}

impl Event {
    pub fn new(action: EventAction, source: EventSource, actor: Author, details: Json) -> Self {
        let (user, board, organization) = Default::default();
        Self {
            id: RecordId::generate(),
            at: Timestamp::now(),
            action,
            source,
            actor,
            user,
            board,
            organization,
            details,
        }
    }

    fn row(&self) -> [Value; 9] {
        [
            (&self.id).into(),
            self.at.into(),
            (&self.action).into(),
            (&self.source).into(),
            json(&self.actor).into(),
            self.user.as_ref().into(),
            self.board.as_ref().into(),
            self.organization.as_ref().into(),
            json(&self.details).into(),
        ]
    }
}

impl Transaction {
    pub async fn record_events(&mut self, events: &[Event]) -> Result<()> {
        let insert = "INSERT INTO tollgate_events (id, at, action, source, actor, user_id, board_id, organization_id, details) VALUES ";
        self.run_rows(insert, events.iter().map(Event::row).collect(), "").await
    }
}
