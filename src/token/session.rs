//! What the store knows of embed sessions and console sign-ins.

use serde::{Deserialize, Serialize};

use crate::directory::{BoardId, RecordId, UserId};
use crate::time::Timestamp;

#[derive(Debug, Clone)]
pub struct EmbedSession {
    pub id: RecordId,
    pub board: BoardId,
    pub creator: Creator,
    /// The creator's name for the viewer: a claim, not an account.
    pub external_user: UserId,
    /// A `Profile` as JSON.
    pub profile: String,
    pub created_at: Timestamp,
    pub expires_at: Timestamp,
    pub revoked_at: Option<Timestamp>,
}

/// The credential that opened a session, and that it stands or falls with.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Creator {
    Person(UserId),
    Token(RecordId),
}

/// What a session's creator says about its viewer.
#[derive(Debug, Clone, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Profile {
    pub email: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub first_name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub avatar_url: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub plan: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Object>)]
    pub metadata: Option<serde_json::Map<String, serde_json::Value>>,
}

/// A browser signed in to the console by a link.
#[derive(Debug, Clone)]
pub struct SignIn {
    pub id: RecordId,
    pub user: UserId,
    pub expires_at: Timestamp,
}
