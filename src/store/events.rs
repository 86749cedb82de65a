//! The audit log's events about people and access. Those about tokens are in `audit`.

use serde_json::Value as Json;

use super::sql::{Row, Value, json, sql};
use super::{Db, Page, Paging, Result, TokenCollection, Transaction};
use crate::directory::{BoardId, OrganizationId, RecordId, UserId};
use crate::string_types::{Word, words};
use crate::time::Timestamp;
use crate::token::Author;

words! {
    EventAction {
        SignedIn = "user.signed_in",
        RoleChanged = "user.role_changed",
        UserCreated = "user.created",
        StatusChanged = "user.status_changed",
        UserDeleted = "user.deleted",
        OrganizationDeleted = "organization.deleted",
        BoardCreated = "board.created",
        BoardJoined = "board.joined_organization",
        BoardLeft = "board.left_organization",
        VisibilityChanged = "board.visibility_changed",
        BillingChanged = "board.billing_changed",
        BoardDeleted = "board.deleted",
        MemberAdded = "member.added",
        MemberRoleChanged = "member.role_changed",
        MemberRemoved = "member.removed",
        DirectoryLoaded = "directory.loaded",
        GrantCreated = "grant.created",
        GrantRevoked = "grant.revoked",
        TokenExchanged = "token.exchanged",
    }
}

words! {
    /// By which way a change came.
    EventSource {
        Apply = "apply",
        Api = "api",
        Sync = "sync",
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
    pub action: Word<EventAction>,
    pub source: Word<EventSource>,
    pub actor: Author,
    pub user: Option<UserId>,
    pub board: Option<BoardId>,
    pub organization: Option<OrganizationId>,
    /// An object, such as `{"from": "member", "to": "admin"}`.
    pub details: Json,
}

impl Event {
    pub(super) const SELECT: &str = "SELECT id, at, action, source, actor, user_id, board_id,
        organization_id, details FROM tollgate_events t";

    pub fn new(action: EventAction, source: EventSource, actor: Author, details: Json) -> Self {
        let (user, board, organization) = Default::default();
        Self {
            id: RecordId::generate(),
            at: Timestamp::now(),
            action: action.into(),
            source: source.into(),
            actor,
            user,
            board,
            organization,
            details,
        }
    }

    pub(super) fn read(row: &Row) -> Result<Self> {
        Ok(Self {
            id: row.parse("id")?,
            at: row.time("at")?,
            action: row.parse("action")?,
            source: row.parse("source")?,
            actor: row.json("actor")?,
            user: row.maybe("user_id")?,
            board: row.maybe("board_id")?,
            organization: row.maybe("organization_id")?,
            details: row.json("details")?,
        })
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

impl Db {
    pub(super) async fn events(
        &mut self,
        collection: Option<&TokenCollection>,
        paging: &Paging,
    ) -> Result<Page<Event>> {
        let about = match collection {
            None => sql!("1 = 1"),
            Some(TokenCollection::User(id)) => sql!("user_id = ?", id),
            Some(TokenCollection::Board(id)) => sql!("board_id = ?", id),
            Some(TokenCollection::Organization(id)) => sql!("organization_id = ?", id),
            Some(TokenCollection::Services) => return Ok(Page { items: Vec::new(), next: None }),
        };

        self.page(sql!(Event::SELECT).then(" WHERE ").join(about), paging, Event::read).await
    }
}

impl Transaction {
    pub async fn record_events(&mut self, events: &[Event]) -> Result<()> {
        let insert = "INSERT INTO tollgate_events (id, at, action, source, actor, user_id, board_id, organization_id, details) VALUES ";
        self.run_rows(insert, events.iter().map(Event::row).collect(), "").await
    }
}
