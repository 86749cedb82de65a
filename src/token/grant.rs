//! What the store knows of an OAuth grant, and of its access tokens.

use std::net::IpAddr;
use std::time::Duration;

use super::{Author, AuthorKind, Owner, Scopes, Secret, State};
use crate::directory::{BoardId, RecordId, UserId};
use crate::string_types::words;
use crate::time::{DAY, Timestamp};

#[derive(Debug, Clone)]
pub struct Grant {
    pub id: RecordId,
    pub grantor: Grantor,
    /// For a workload, both are the name of its trust entry.
    pub client_id: String,
    pub client_name: String,
    /// How the client was known at the approval. Release 0.2 did not record it.
    pub client_kind: Option<ClientKind>,
    pub redirect_uri: String,
    pub code_challenge: String,
    pub scopes: Scopes,
    pub resource: Option<String>,
    pub seed: Secret,
    /// 0 until the code is redeemed, and one more at each refresh.
    pub generation: u32,
    pub created_at: Timestamp,
    pub expires_at: Timestamp,
    pub revoked_at: Option<Timestamp>,
    pub last_used_at: Option<Timestamp>,
    pub last_used_from: Option<IpAddr>,
}

/// On whose word a grant stands.
#[derive(Debug, Clone)]
pub enum Grantor {
    /// Without `boards` it reaches all of theirs.
    Person { user: UserId, boards: Option<Vec<BoardId>> },
    /// A trust entry, with its terms at the time of the exchange.
    Trust { owner: Owner, terms: String },
}

#[derive(Debug, Clone)]
pub struct AccessToken {
    pub generation: u32,
    pub scopes: Scopes,
    pub created_at: Timestamp,
    pub expires_at: Timestamp,
}

impl Grant {
    pub const CODE_LIFE: Duration = Duration::from_secs(300);
    /// How long a refresh token still works once its successor has been used. Clients refresh from
    /// several threads at once, and one request may overtake another.
    pub const REPEAT_WINDOW: Duration = Duration::from_secs(120);

    pub fn state(&self, now: Timestamp) -> State {
        State::of(self.revoked_at, Some(self.expires_at), now)
    }

    pub fn user(&self) -> Option<&UserId> {
        if let Grantor::Person { user, .. } = &self.grantor { Some(user) } else { None }
    }

    pub fn chosen_boards(&self) -> Option<&[BoardId]> {
        if let Grantor::Person { boards, .. } = &self.grantor { boards.as_deref() } else { None }
    }
}

/// A program that asks people for grants.
#[derive(Debug, Clone)]
pub struct Client {
    pub id: String,
    pub name: String,
    pub redirect_uris: Vec<String>,
    pub source: ClientSource,
}

impl Client {
    /// Clients keep their registration, and come back with it long after they made it or a grant ended.
    pub const KEEP_REGISTERED: Duration = DAY.saturating_mul(365);
}

/// Who vouches for a client's name.
#[derive(Debug, Clone, PartialEq)]
pub enum ClientSource {
    Configured,
    /// Nobody does.
    Registered,
    /// The host of its metadata document.
    Document(String),
}

words! {
    ClientKind {
        Configured = "configured",
        Registered = "registered",
        Document = "document",
    }
}

impl ClientSource {
    pub fn kind(&self) -> ClientKind {
        match self {
            Self::Configured => ClientKind::Configured,
            Self::Registered => ClientKind::Registered,
            Self::Document(_) => ClientKind::Document,
        }
    }
}

impl Author {
    pub fn client(grant: &Grant) -> Self {
        Self {
            kind: AuthorKind::Service.into(),
            id: grant.client_id.clone(),
            name: grant.client_name.clone(),
        }
    }
}
