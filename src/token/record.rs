//! What the store knows of a token.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::{Addresses, Scopes};
use crate::directory::{BoardId, OrganizationId, RecordId, RecordKind, User, UserId};
use crate::limit::{Limit, Quotas};
use crate::string_types::{Word, words};
use crate::time::Timestamp;

words! {
    Kind {
        Personal = "pat",
        Board = "bat",
        Enterprise = "eat",
        Service = "service",
    }
}

impl Kind {
    pub fn infix(self) -> &'static str {
        if self == Self::Service { "svc" } else { self.as_str() }
    }

    pub fn noun(self) -> &'static str {
        match self {
            Self::Personal => "a personal token",
            Self::Board => "a board token",
            Self::Enterprise => "an enterprise token",
            Self::Service => "a service token",
        }
    }
}

words! {
    State {
        Active = "active",
        Expired = "expired",
        Revoked = "revoked",
    }
}

/// Whose a token is, which also sets its kind and its reach.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Owner {
    /// With chosen boards, it reaches only those.
    User(UserId, Option<Vec<BoardId>>),
    Board(BoardId),
    /// Without `boards` it reaches all of them, later ones too.
    Organization {
        id: OrganizationId,
        boards: Option<Vec<BoardId>>,
    },
    /// Only the operator's service tokens, and what they mint, reach `everywhere`.
    Service {
        user: UserId,
        everywhere: bool,
    },
}

impl Owner {
    pub fn kind(&self) -> Kind {
        match self {
            Self::User(..) => Kind::Personal,
            Self::Board(_) => Kind::Board,
            Self::Organization { .. } => Kind::Enterprise,
            Self::Service { .. } => Kind::Service,
        }
    }

    pub fn id(&self) -> &str {
        match self {
            Self::User(id, _) | Self::Service { user: id, .. } => id.as_str(),
            Self::Board(id) => id.as_str(),
            Self::Organization { id, .. } => id.as_str(),
        }
    }

    /// The owner in the directory. A service token has none there.
    pub fn record(&self) -> Option<(RecordKind, &str)> {
        let kind = match self {
            Self::User(..) => RecordKind::User,
            Self::Board(_) => RecordKind::Board,
            Self::Organization { .. } => RecordKind::Organization,
            Self::Service { .. } => return None,
        };
        Some((kind, self.id()))
    }

    /// The boards of a personal token that has chosen some. Release 0.2 would ignore them.
    pub fn personal_boards(&self) -> Option<&[BoardId]> {
        if let Self::User(_, boards) = self { boards.as_deref() } else { None }
    }

    pub fn chosen_boards(&self) -> Option<&[BoardId]> {
        match self {
            Self::User(_, boards) | Self::Organization { boards, .. } => boards.as_deref(),
            _ => None,
        }
    }
}

words! {
    AuthorKind {
        Operator = "operator",
        User = "user",
        Service = "service",
    }
}

/// Who did something, copied at the time so that it outlives their account.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Author {
    pub kind: Word<AuthorKind>,
    pub id: String,
    pub name: String,
}

impl Author {
    pub fn user(user: &User) -> Self {
        Self {
            kind: AuthorKind::User.into(),
            id: user.id.to_string(),
            name: user.display_name().into(),
        }
    }

    pub fn operator() -> Self {
        Self { kind: AuthorKind::Operator.into(), id: "operator".into(), name: "operator".into() }
    }
}

#[derive(Debug, Clone)]
pub struct Token {
    pub id: RecordId,
    pub owner: Owner,
    pub name: String,
    pub hint: String,
    pub scopes: Scopes,
    pub addresses: Addresses,
    /// Its own limit, in place of the default.
    pub limit: Option<Limit>,
    /// Its own quota, in place of the default.
    pub quota: Option<Quotas>,
    /// The id of the first token in its line of rotations, so that rotating refills nothing.
    pub budget: RecordId,
    /// The service token that minted it.
    pub parent: Option<RecordId>,
    /// The token that it was rotated to.
    pub successor: Option<RecordId>,
    pub version: i64,
    pub created_at: Timestamp,
    pub created_by: Author,
    /// When and by whom it was last rotated or revoked.
    pub modified: Option<Box<(Timestamp, Author)>>,
    pub expires_at: Option<Timestamp>,
    pub revoked_at: Option<Timestamp>,
    pub last_used_at: Option<Timestamp>,
    /// It is loaded only for lists and pages.
    pub last_used_from: Option<IpAddr>,
}

impl Token {
    /// From this long before its end, its users and its owner are told.
    pub const EXPIRES_SOON: std::time::Duration = crate::time::DAY.saturating_mul(7);

    pub fn state(&self, now: Timestamp) -> State {
        State::of(self.revoked_at, self.expires_at, now)
    }
}

impl State {
    pub(super) fn of(
        revoked: Option<Timestamp>,
        expiry: Option<Timestamp>,
        now: Timestamp,
    ) -> Self {
        match (revoked, expiry) {
            (Some(_), _) => Self::Revoked,
            (None, Some(expiry)) if expiry <= now => Self::Expired,
            _ => Self::Active,
        }
    }
}
