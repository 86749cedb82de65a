//! The owners of imported keys. The rules are those of minting, but each table is asked once.

use std::collections::{BTreeSet, HashMap, HashSet};

use super::problems::{Problems, may_quote};
use super::{Draft, ImportError};
use crate::config::ImportFormat;
use crate::directory::{Board, BoardId, Organization, OrganizationId, User, UserId};
use crate::policy::Membership;
use crate::store::{Db, StoreError, Transaction};
use crate::token::Owner;

#[derive(Default)]
pub(super) struct Owners<'a> {
    users: BTreeSet<&'a UserId>,
    boards: BTreeSet<&'a BoardId>,
    organizations: BTreeSet<&'a OrganizationId>,
}

/// The owners to add to the directory, which only `access.membership = "upstream"` allows.
pub(super) async fn missing<'a>(
    db: &mut Db,
    membership: Membership,
    format: &ImportFormat,
    drafts: &'a [Draft],
) -> Result<Owners<'a>, ImportError> {
    let stored = Stored::read(db, Owners::of(drafts)).await?;
    let (mut missing, mut problems) = (Owners::default(), Problems::default());
    let named = |what: &str, id: &str| match may_quote(format, id) {
        true => format!("the {what} {id:?}"),
        false => format!("the {what}"),
    };
    for Draft { place, token, .. } in drafts {
        let absent = match &token.owner {
            Owner::User(id, _) if stored.deleted_users.contains(id) => {
                let user = named("user", id.as_str());
                problems.add(*place, format_args!("{user} was deleted; take the row out"));
                continue;
            }
            Owner::User(id, _) if !stored.users.contains(id) => {
                missing.users.insert(id);
                Some("user")
            }
            Owner::Board(id) if !stored.boards.contains_key(id) => {
                missing.boards.insert(id);
                Some("board")
            }
            Owner::Organization { id, .. } if !stored.organizations.contains(id) => {
                missing.organizations.insert(id);
                Some("organization")
            }
            _ => None,
        };
        if let (Some(what), Membership::Gateway) = (absent, membership) {
            let owner = named(what, token.owner.id());
            let fix = "add it with `tollgate sync` or `tollgate apply FILE`";
            problems.add(*place, format_args!("{owner} is not in the directory; {fix}"));
        } else if let Some(board) = stored.foreign_board(&token.owner) {
            let board = named("board", board.as_str());
            problems.add(*place, format_args!("{board} is not a board of this organization"));
        }
    }
    Ok(problems.or(missing)?)
}

impl<'a> Owners<'a> {
    /// With the chosen boards of enterprise tokens.
    fn of(drafts: &'a [Draft]) -> Self {
        let mut owners = Self::default();
        for draft in drafts {
            match &draft.token.owner {
                Owner::User(id, _) => owners.users.extend([id]),
                Owner::Board(id) => owners.boards.extend([id]),
                Owner::Organization { id, boards } => {
                    owners.organizations.insert(id);
                    owners.boards.extend(boards.iter().flatten());
                }
                Owner::Service { .. } => {}
            }
        }
        owners
    }

    pub(super) async fn add(self, transaction: &mut Transaction) -> Result<(), StoreError> {
        let users = Vec::from_iter(self.users.into_iter().cloned().map(User::with_defaults));
        let boards = Vec::from_iter(self.boards.into_iter().cloned().map(Board::implied));
        let unnamed = |id: &OrganizationId| Organization::with_defaults(id.clone());
        let organizations = Vec::from_iter(self.organizations.into_iter().map(unnamed));
        transaction.put_users(&Vec::from_iter(&users)).await?;
        transaction.put_boards(&Vec::from_iter(&boards)).await?;
        transaction.put_organizations(&Vec::from_iter(&organizations)).await
    }
}

/// What the directory has of some owners.
struct Stored {
    users: HashSet<UserId>,
    deleted_users: HashSet<UserId>,
    boards: HashMap<BoardId, Option<OrganizationId>>,
    organizations: HashSet<OrganizationId>,
}

impl Stored {
    async fn read(db: &mut Db, owners: Owners<'_>) -> Result<Self, StoreError> {
        let ids = Vec::from_iter(owners.users);
        let users = HashSet::from_iter(db.users(&ids).await?.into_iter().map(|user| user.id));
        let others = Vec::from_iter(ids.into_iter().filter(|id| !users.contains(*id)).cloned());
        let boards = db.boards(&Vec::from_iter(owners.boards)).await?;
        let organizations = db.organizations(&Vec::from_iter(owners.organizations)).await?;
        Ok(Self {
            users,
            deleted_users: db.deleted_users(&others).await?.into_iter().collect(),
            boards: boards.into_iter().map(|board| (board.id, board.organization)).collect(),
            organizations: organizations.into_iter().map(|it| it.id).collect(),
        })
    }

    fn foreign_board<'o>(&self, owner: &'o Owner) -> Option<&'o BoardId> {
        let Owner::Organization { id, boards } = owner else { return None };
        let belongs = |board: &BoardId| self.boards.get(board).and_then(Option::as_ref) == Some(id);
        boards.iter().flatten().find(|board| !belongs(board))
    }
}
