//! Changing the directory. Only what differs is written, so only that leaves the caches.

mod apply;
mod change;
mod journal;
mod write;

pub use apply::ApplyOptions;
pub use change::{Change, MemberChange};
use serde::Serialize;
pub use write::DirectoryWrite;

use super::{ManageError, Manager, Result};
use crate::directory::{BoardId, Group, OrganizationId, Role, UserId};
use crate::store::{EventSource, Membership};
use crate::token::Kind;

/// Records written at a time, and per step of the progress bar.
const STEP: usize = 5000;

#[derive(Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Applied {
    pub users: Counts,
    pub organizations: Counts,
    pub boards: Counts,
    pub memberships: Counts,
    pub tokens_revoked: usize,
}

#[derive(Debug, Default, Clone, Copy, Serialize)]
pub struct Counts {
    pub created: usize,
    pub updated: usize,
    pub unchanged: usize,
    pub deleted: usize,
}

#[derive(Default)]
pub struct Deletion {
    pub users: Vec<UserId>,
    pub organizations: Vec<OrganizationId>,
    pub boards: Vec<BoardId>,
}

impl Deletion {
    /// The ids of those who own tokens of this kind.
    fn ids(&self, kind: Kind) -> Vec<&str> {
        match kind {
            Kind::Personal => self.users.iter().map(UserId::as_str).collect(),
            Kind::Enterprise => self.organizations.iter().map(OrganizationId::as_str).collect(),
            Kind::Board => self.boards.iter().map(BoardId::as_str).collect(),
            Kind::Service => Vec::new(),
        }
    }
}

impl Counts {
    /// Counts one record, and says whether it must be written.
    pub fn differs<T: PartialEq>(&mut self, old: Option<&T>, new: &T) -> bool {
        *match old {
            None => &mut self.created,
            Some(old) if old == new => &mut self.unchanged,
            Some(_) => &mut self.updated,
        } += 1;
        old != Some(new)
    }
}

impl Applied {
    pub fn by_kind(&self) -> [(&'static str, Counts); 4] {
        let Self { users, organizations, boards, memberships, .. } = *self;
        [
            ("users", users),
            ("organizations", organizations),
            ("boards", boards),
            ("memberships", memberships),
        ]
    }
}

impl Manager {
    pub async fn delete(&self, deletion: &Deletion) -> Result<()> {
        let mut transaction = self.store.write().await?;
        DirectoryWrite::deleting(&mut transaction, EventSource::Api, deletion)
            .await?
            .finish()
            .await?;
        Ok(transaction.commit_everywhere().await?)
    }

    /// Gives a user a role in an organization or on a board, or with none takes their role away.
    pub async fn set_member(&self, membership: Membership, role: Option<&Role>) -> Result<()> {
        let mut transaction = self.store.write().await?;
        let Membership { group, id, user } = &membership;
        if let Some(role) = role {
            let known = self.config.rules.check_role(role);
            known.map_err(|error| ManageError::Inconsistent(format!("role: {error}")))?;
            let exists = match (group, id.as_str().parse(), id.as_str().parse()) {
                (Group::Organization, Ok(id), _) => transaction.organization(&id).await?.is_some(),
                (Group::Board, _, Ok(id)) => transaction.board(&id).await?.is_some(),
                _ => false,
            };
            let missing = |what: &str, id: &str| {
                ManageError::NotFound(format!("the {what} {id:?} is not in the directory"))
            };
            if !exists {
                return Err(missing(group.as_str(), id.as_str()));
            }
            transaction
                .users(&[user])
                .await?
                .pop()
                .ok_or_else(|| missing("user", user.as_str()))?;
        }
        let (from, nothing) = (transaction.role_of(&membership).await?, Deletion::default());
        let mut write =
            DirectoryWrite::deleting(&mut transaction, EventSource::Api, &nothing).await?;
        write.change_members(&[MemberChange { membership, from, to: role.cloned() }]).await?;
        write.finish().await?;
        Ok(transaction.commit_everywhere().await?)
    }
}
