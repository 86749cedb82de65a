//! The directory as a file or the operator API spells it.

use std::collections::HashSet;

use serde::{Deserialize, Deserializer, Serialize};
use utoipa::ToSchema;

use super::{Billing, Board, BoardId, Members, Organization, OrganizationId, User, Visibility};
use crate::input::Unrepeated;
use crate::limit::{Limit, Quotas};
use crate::string_types::{Invalid, check_text, invalid};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DirectoryFile {
    users: Option<Vec<User>>,
    organizations: Option<Vec<OrganizationEntry>>,
    boards: Option<Vec<BoardEntry>>,
}

#[derive(Debug, Default)]
pub struct Directory {
    pub users: Vec<User>,
    pub organizations: Vec<OrganizationEntry>,
    pub boards: Vec<BoardEntry>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct OrganizationEntry {
    pub id: OrganizationId,
    pub name: Option<String>,
    /// For all of its credentials together, in place of `rate_limit.owner`.
    #[serde(alias = "rateLimit", skip_serializing_if = "Option::is_none")]
    pub rate_limit: Option<Limit>,
    /// For all of its credentials together, in place of `quota.owner`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub quota: Option<Quotas>,
    /// User id to role.
    #[schema(value_type = Option<std::collections::BTreeMap<String, String>>)]
    #[serde(default, deserialize_with = "each_once")]
    pub members: Option<Members>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct BoardEntry {
    pub id: BoardId,
    pub name: Option<String>,
    pub organization: Option<OrganizationId>,
    #[serde(default)]
    pub visibility: Visibility,
    #[serde(default)]
    pub billing: Billing,
    /// For all of its credentials together, in place of `rate_limit.owner`.
    #[serde(alias = "rateLimit", skip_serializing_if = "Option::is_none")]
    pub rate_limit: Option<Limit>,
    /// For all of its credentials together, in place of `quota.owner`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub quota: Option<Quotas>,
    /// User id to role.
    #[schema(value_type = Option<std::collections::BTreeMap<String, String>>)]
    #[serde(default, deserialize_with = "each_once")]
    pub members: Option<Members>,
}

impl OrganizationEntry {
    pub fn new(
        Organization { id, name, rate_limit, quota }: Organization,
        members: Members,
    ) -> Self {
        Self { id, name, rate_limit, quota, members: Some(members) }
    }

    pub fn record(&self) -> Organization {
        Organization {
            id: self.id.clone(),
            name: self.name.clone(),
            rate_limit: self.rate_limit.clone(),
            quota: self.quota.clone(),
        }
    }
}

impl BoardEntry {
    pub fn new(board: Board, members: Members) -> Self {
        let Board { id, name, organization, visibility, billing, rate_limit, quota, .. } = board;
        Self {
            id,
            name,
            organization,
            visibility,
            billing,
            rate_limit,
            quota,
            members: Some(members),
        }
    }

    pub fn record(&self) -> Board {
        let (name, organization) = (self.name.clone(), self.organization.clone());
        let Self { visibility, billing, .. } = *self;
        Board {
            id: self.id.clone(),
            name,
            organization,
            visibility,
            billing,
            rate_limit: self.rate_limit.clone(),
            quota: self.quota.clone(),
            implied: false,
        }
    }
}

impl DirectoryFile {
    /// As when an export has failed. An empty list does say something.
    pub fn is_empty(&self) -> bool {
        self.users.is_none() && self.organizations.is_none() && self.boards.is_none()
    }

    /// In a file a record is whole: members left out means none, not "as they are".
    pub fn into_directory(self) -> Directory {
        let mut organizations = self.organizations.unwrap_or_default();
        let mut boards = self.boards.unwrap_or_default();
        let member_lists = organizations.iter_mut().map(|entry| &mut entry.members);
        for members in member_lists.chain(boards.iter_mut().map(|entry| &mut entry.members)) {
            members.get_or_insert_default();
        }
        Directory { users: self.users.unwrap_or_default(), organizations, boards }
    }
}

impl Directory {
    /// The number of records and memberships.
    pub fn size(&self) -> usize {
        let in_organizations = self.organizations.iter().map(|entry| &entry.members);
        let member_lists = in_organizations.chain(self.boards.iter().map(|entry| &entry.members));
        let sizes = member_lists.map(|members| 1 + members.as_ref().map_or(0, Members::len));
        self.users.len() + sizes.sum::<usize>()
    }

    /// Checks what needs no store, and trims the spaces around names and emails.
    pub fn normalize(&mut self) -> Result<(), Invalid> {
        let mut seen = HashSet::new();
        let mut visit = |kind: &'static str,
                         id: &str,
                         texts: &mut [(&str, &mut Option<String>)]| {
            if !seen.insert((kind, id.to_owned())) {
                return Err(invalid!("{kind} {id:?} is listed twice"));
            }
            for (field, text) in texts {
                **text = text.as_deref().map(str::trim).filter(|t| !t.is_empty()).map(Into::into);
                check_text(field, text.as_deref().unwrap_or_default(), 1000)
                    .map_err(|error| invalid!("{kind} {id:?}: {error}"))?;
            }
            Ok(())
        };
        for User { id, name, email, .. } in &mut self.users {
            visit("user", id.as_str(), &mut [("name", name), ("email", email)])?;
        }
        for OrganizationEntry { id, name, .. } in &mut self.organizations {
            visit("organization", id.as_str(), &mut [("name", name)])?;
        }
        for BoardEntry { id, name, .. } in &mut self.boards {
            visit("board", id.as_str(), &mut [("name", name)])?;
        }
        Ok(())
    }
}

fn each_once<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Members>, D::Error> {
    Ok(Option::deserialize(input)?.map(|Unrepeated(members)| members))
}
