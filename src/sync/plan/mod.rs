//! What must be written for the stored directory to agree with a snapshot. It is a pure function.

mod members;
mod records;
#[cfg(test)]
mod tests;

use std::collections::HashSet;

use members::MemberPlan;
use records::RecordPlan;

use super::report::{BadRows, HeldBack, Report};
use super::snapshot::{BoardRow, Snapshot, UserRow};
use crate::directory::{Board, BoardId, Group, Organization, OrganizationId, Status, User, UserId};
use crate::manage::{Applied, Deletion};
use crate::store::{ChangedRecord, Mark, StoredDirectory};

pub struct Plan {
    pub users: RecordPlan<UserId, User>,
    pub organizations: RecordPlan<OrganizationId, Organization>,
    pub boards: RecordPlan<BoardId, Board>,
    pub members: MemberPlan,
    bad_rows: BadRows,
}

impl Plan {
    pub fn new(snapshot: &Snapshot, stored: &StoredDirectory, force: bool) -> Self {
        let mut bad_rows = snapshot.bad_rows.clone();

        let mut users = RecordPlan::deletions(&snapshot.users, &stored.users, force);
        users.update(&snapshot.users, &stored.users, |id, row, old, mark| {
            user(row, old.unwrap_or_else(|| User::with_defaults(id.clone())), mark)
        });

        let (listed, old) = (&snapshot.organizations, &stored.organizations);
        let mut organizations = RecordPlan::deletions(listed, old, force);
        organizations.update(listed, old, |id, row, old, _| {
            row.over(old.unwrap_or_else(|| Organization::with_defaults(id.clone())))
        });

        let mut boards = RecordPlan::deletions(&snapshot.boards, &stored.boards, force);
        boards.update(&snapshot.boards, &stored.boards, |id, row, old, _| {
            let old = old.unwrap_or_else(|| Board { implied: false, ..Board::implied(id.clone()) });
            board(row, old, &organizations, stored, &mut bad_rows)
        });
        // Deleting an organization releases its boards, so a board that stays with its reused id
        // must be put back.
        boards.rewrite(&snapshot.boards, &stored.boards, |row| {
            row.organization.iter().flatten().any(|id| organizations.deleted.contains(id))
        });

        let mut plan =
            Self { users, organizations, boards, members: MemberPlan::default(), bad_rows };
        plan.plan_members(snapshot, stored);
        plan
    }

    pub fn is_empty(&self) -> bool {
        self.users.is_empty()
            && self.organizations.is_empty()
            && self.boards.is_empty()
            && self.members.is_empty()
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
        let (mut users, mut boards) = (HashSet::new(), HashSet::new());
        for record in changed {
            match record {
                ChangedRecord::User(id) => users.insert(id.as_str()),
                ChangedRecord::Board(id) => boards.insert(id.as_str()),
                ChangedRecord::Everything => return true,
                _ => continue,
            };
        }
        self.users.writes_any(&users)
            || self.boards.writes_any(&boards)
            || self.members.changes.iter().any(|change| {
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

/// A bad row makes an active user inactive. The mark remembers that this was our doing, so that
/// mending the row undoes it, and lifts no suspension by the operator.
fn user(row: &UserRow, mut old: User, mark: &mut Mark) -> User {
    if mark.disabled && old.status == Status::Inactive {
        old.status = Status::Active;
    }
    let new = row.over(old.clone());
    // While a reused id waits for `--force`, the old user's tokens must gain nothing from the new.
    let mut new = match mark.held_among {
        Some(_) if new.status == Status::Active => old,
        Some(_) => User { status: new.status, ..old },
        None => new,
    };
    mark.disabled = row.is_bad && new.status == Status::Active;
    if mark.disabled {
        new.status = Status::Inactive;
    }
    new
}

fn board(
    row: &BoardRow,
    mut old: Board,
    organizations: &RecordPlan<OrganizationId, Organization>,
    stored: &StoredDirectory,
    bad_rows: &mut BadRows,
) -> Board {
    old.organization.take_if(|id| organizations.deleted.contains(id));
    let before = old.organization.clone();
    let mut new = row.over(old);
    if let Some(id) =
        new.organization.take_if(|id| !organizations.will_exist(id.as_str(), &stored.organizations))
    {
        let (board, id) = (new.id.as_str(), id.as_str());
        bad_rows.add(format_args!(
            "sync.boards: id {board:?}: its organization {id:?} is not in the directory"
        ));
    }
    // An organization that waits to be deleted gains no boards.
    new.organization.take_if(|id| organizations.held.contains(id) && before.as_ref() != Some(id));
    new
}
