//! Who exists and where they belong: the app's users, organizations and boards.

mod file;
mod ids;
mod interner;

use std::collections::BTreeMap;

pub use file::{BoardEntry, Directory, DirectoryFile, OrganizationEntry};
pub use ids::{BoardId, OrganizationId, RecordId, Role, UserId};
pub use interner::Interner;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::limit::{Limit, Quotas};
use crate::string_types::words;

words! {
    #[derive(Default)]
    Status {
        #[default]
        Active = "active",
        Suspended = "suspended",
        Inactive = "inactive",
    }
}

words! {
    /// Matters for embedding only.
    #[derive(Default)]
    Visibility {
        #[default]
        Private = "private",
        Public = "public",
    }
}

words! {
    #[derive(Default)]
    Billing {
        #[default]
        Active = "active",
        ReadOnly = "read_only",
        Restricted = "restricted",
    }
}

words! {
    /// What one can be a member of.
    Group {
        Organization = "organization",
        Board = "board",
    }
}

words! {
    RecordKind {
        User = "user",
        Organization = "organization",
        Board = "board",
    }
}

pub type Members = BTreeMap<UserId, Role>;

/// What the directory gives to an owner, in place of the configuration's defaults.
#[derive(Debug, Clone, Default)]
pub struct Plan {
    pub rate_limit: Option<Limit>,
    pub quota: Option<Quotas>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct User {
    pub id: UserId,
    pub email: Option<String>,
    pub name: Option<String>,
    #[serde(default)]
    pub status: Status,
    /// Counts on account routes.
    #[serde(default)]
    pub role: Role,
    /// For all of their credentials together, in place of `rate_limit.owner`.
    #[serde(alias = "rateLimit", skip_serializing_if = "Option::is_none")]
    pub rate_limit: Option<Limit>,
    /// For all of their credentials together, in place of `quota.owner`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub quota: Option<Quotas>,
}

impl User {
    pub fn display_name(&self) -> &str {
        self.name.as_deref().or(self.email.as_deref()).unwrap_or(self.id.as_str())
    }

    /// What a user is taken for until they are in the directory.
    pub fn with_defaults(id: UserId) -> Self {
        Self {
            id,
            email: None,
            name: None,
            status: Status::Active,
            role: Role::default(),
            rate_limit: None,
            quota: None,
        }
    }
}

/// A user with all their roles.
#[derive(Debug, Clone)]
pub struct Account {
    pub user: User,
    /// Stays behind, inactive, so that a JWT cannot bring the user back as a new user.
    pub deleted: bool,
    pub organizations: BTreeMap<OrganizationId, Role>,
    pub boards: BTreeMap<BoardId, Role>,
}

impl From<User> for Account {
    fn from(user: User) -> Self {
        Self { user, deleted: false, organizations: BTreeMap::new(), boards: BTreeMap::new() }
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Organization {
    pub id: OrganizationId,
    pub name: Option<String>,
    pub rate_limit: Option<Limit>,
    pub quota: Option<Quotas>,
}

impl Organization {
    pub fn with_defaults(id: OrganizationId) -> Self {
        Self { id, name: None, rate_limit: None, quota: None }
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Board {
    pub id: BoardId,
    pub name: Option<String>,
    pub organization: Option<OrganizationId>,
    pub visibility: Visibility,
    pub billing: Billing,
    pub rate_limit: Option<Limit>,
    pub quota: Option<Quotas>,
    /// In the directory only because a token was minted for it, so its organization is not known.
    pub implied: bool,
}

impl Board {
    pub fn implied(id: BoardId) -> Self {
        let (visibility, billing) = Default::default();
        Self {
            id,
            name: None,
            organization: None,
            visibility,
            billing,
            rate_limit: None,
            quota: None,
            implied: true,
        }
    }
}
