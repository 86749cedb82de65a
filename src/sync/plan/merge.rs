//! Laying a row over its stored record.

use super::records::RecordPlan;
use crate::directory::{Board, Organization, OrganizationId, Status, User};
use crate::store::Mark;
use crate::sync::report::BadRows;
use crate::sync::snapshot::{BoardRow, OrganizationRow, UserRow};

/// A bad row makes an active user inactive. The mark remembers that this was our doing, so that
/// mending the row undoes it, and lifts no suspension by the operator.
pub fn user(row: &UserRow, mut old: User, mark: &mut Mark) -> User {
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

pub fn board(
    row: &BoardRow,
    mut old: Board,
    organizations: &RecordPlan<'_, OrganizationId, OrganizationRow, Organization>,
    bad_rows: &mut BadRows,
) -> Board {
    old.organization.take_if(|id| organizations.deleted.contains(id));
    let before = old.organization.clone();
    let mut new = row.over(old);
    if let Some(id) = new.organization.take_if(|id| !organizations.will_exist(id.as_str())) {
        let (board, id) = (new.id.as_str(), id.as_str());
        bad_rows.add(format_args!(
            "sync.boards: id {board:?}: its organization {id:?} is not in the directory"
        ));
    }
    // An organization that waits to be deleted gains no boards.
    new.organization.take_if(|id| organizations.held.contains(id) && before.as_ref() != Some(id));
    new
}
