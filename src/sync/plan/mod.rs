//! What must be written for the stored directory to agree with a snapshot. It is a pure function.
//!
//! A plan notes only which rows to write. Their records are made as they are written, so that a
//! first load does not hold the directory twice.

mod members;
mod merge;
mod records;
mod stored;
#[cfg(test)]
mod tests;

use std::collections::HashSet;

use members::{Fate, MemberPlan};
use records::RecordPlan;
pub use stored::Stored;

use super::report::{BadRows, HeldBack, Report};
use super::snapshot::{BoardRow, OrganizationRow, UserRow};
use crate::directory::{
    Board, BoardId, Group, Organization, OrganizationId, RecordKind, User, UserId,
};
use crate::manage::{Applied, Change, Deletion};
use crate::store::{ChangedRecord, Mark};

type Organizations<'a> = RecordPlan<'a, OrganizationId, OrganizationRow, Organization>;

pub struct Plan<'a> {
    stored: &'a Stored<'a>,
    users: RecordPlan<'a, UserId, UserRow, User>,
    organizations: Organizations<'a>,
    boards: RecordPlan<'a, BoardId, BoardRow, Board>,
    members: MemberPlan,
    bad_rows: BadRows,
}

impl<'a> Plan<'a> {
    pub fn new(stored: &'a Stored<'a>, force: bool) -> Self {
        let snapshot = stored.snapshot;
        let mut bad_rows = snapshot.bad_rows.clone();

        let mut users = RecordPlan::deletions(&snapshot.users, &stored.users, force);
        users.update(user, |_| false);

        let mut organizations =
            RecordPlan::deletions(&snapshot.organizations, &stored.organizations, force);
        organizations.update(organization, |_| false);

        let mut boards = RecordPlan::deletions(&snapshot.boards, &stored.boards, force);
        boards.update(
            |id, row, old, _| board(id, row, old, &organizations, &mut bad_rows),
            // Deleting an organization releases its boards, so a board that stays with its reused
            // id must be put back.
            |row| row.organization.iter().flatten().any(|id| organizations.deleted.contains(id)),
        );

        let members = MemberPlan::default();
        let mut plan = Self { stored, users, organizations, boards, members, bad_rows };
        plan.plan_members();
        plan
    }

    /// The memory that a plan for `stored` would take.
    pub fn bytes_for(stored: &Stored<'_>) -> usize {
        let snapshot = stored.snapshot;
        stored.users.bytes_to_plan(&snapshot.users)
            + stored.organizations.bytes_to_plan(&snapshot.organizations)
            + stored.boards.bytes_to_plan(&snapshot.boards)
            + snapshot.members.len() * size_of::<Fate>()
    }

    pub fn is_empty(&self) -> bool {
        self.users.is_empty()
            && self.organizations.is_empty()
            && self.boards.is_empty()
            && self.member_changes().next().is_none()
            && self.member_marks().next().is_none()
    }

    pub fn user_marks(&self) -> impl Iterator<Item = (UserId, Mark)> {
        self.users.marks(user)
    }

    pub fn user_changes(&self) -> impl Iterator<Item = Change<User>> {
        self.users.changes(user)
    }

    pub fn organization_marks(&self) -> impl Iterator<Item = (OrganizationId, Mark)> {
        self.organizations.marks(organization)
    }

    pub fn organization_changes(&self) -> impl Iterator<Item = Change<Organization>> {
        self.organizations.changes(organization)
    }

    pub fn board_marks(&self) -> impl Iterator<Item = (BoardId, Mark)> {
        self.boards.marks(self.board_again())
    }

    pub fn board_changes(&self) -> impl Iterator<Item = Change<Board>> {
        self.boards.changes(self.board_again())
    }

    /// Its bad rows are in the report already.
    fn board_again(&self) -> impl Fn(&BoardId, &BoardRow, Option<Board>, &mut Mark) -> Board {
        |id, row, old, _| board(id, row, old, &self.organizations, &mut BadRows::default())
    }

    pub fn deletion(&self) -> Deletion {
        Deletion {
            users: self.users.deleted.iter().cloned().collect(),
            organizations: self.organizations.deleted.iter().cloned().collect(),
            boards: self.boards.deleted.iter().cloned().collect(),
        }
    }

    /// Whether it would overwrite any of these, which changed after the directory was read.
    pub fn is_outdated_by(&self, changed: &[ChangedRecord]) -> bool {
        let [mut users, mut organizations, mut boards]: [HashSet<&str>; 3] = Default::default();
        for record in changed {
            match record {
                ChangedRecord::User(id) => users.insert(id.as_str()),
                ChangedRecord::Board(id) => boards.insert(id.as_str()),
                ChangedRecord::Plan(RecordKind::Organization, id) => organizations.insert(id),
                ChangedRecord::Everything => return true,
                _ => continue,
            };
        }
        self.users.writes_any(&users)
            || self.organizations.writes_any(&organizations)
            || self.boards.writes_any(&boards)
            || self.member_changes().any(|change| {
                let it = &change.membership;
                users.contains(it.user.as_str())
                    || it.group == Group::Board && boards.contains(it.id.as_str())
            })
    }

    pub fn report(&self, tokens_revoked: usize) -> Report {
        Report {
            applied: Applied {
                users: self.users.counts,
                organizations: self.organizations.counts,
                boards: self.boards.counts,
                memberships: self.members.counts,
                tokens_revoked,
            },
            held_back: HeldBack {
                users: self.users.held.len(),
                organizations: self.organizations.held.len(),
                boards: self.boards.held.len(),
            },
            bad_rows: self.bad_rows.clone(),
        }
    }
}

fn user(id: &UserId, row: &UserRow, old: Option<User>, mark: &mut Mark) -> User {
    merge::user(row, old.unwrap_or_else(|| User::with_defaults(id.clone())), mark)
}

fn organization(
    id: &OrganizationId,
    row: &OrganizationRow,
    old: Option<Organization>,
    _: &mut Mark,
) -> Organization {
    row.over(old.unwrap_or_else(|| Organization::with_defaults(id.clone())))
}

fn board(
    id: &BoardId,
    row: &BoardRow,
    old: Option<Board>,
    organizations: &Organizations<'_>,
    bad_rows: &mut BadRows,
) -> Board {
    let old = old.unwrap_or_else(|| Board { implied: false, ..Board::implied(id.clone()) });
    merge::board(row, old, organizations, bad_rows)
}
