//! Changing the directory. Only what differs is written, so only that leaves the caches.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::hash::Hash;

use serde::Serialize;

use super::tokens::record_revoked;
use super::{ManageError, Manager, Result};
use crate::directory::{BoardId, Directory, Group, Members, OrganizationId, Role, Status, UserId};
use crate::store::{MemberRow, Transaction};
use crate::time::Timestamp;
use crate::token::{Author, Kind};

/// Records per step of the progress bar.
const STEP: usize = 5000;

#[derive(Clone, Copy)]
pub struct ApplyOptions<'a> {
    pub dry_run: bool,
    pub prune: bool,
    /// Refuses to change a record that exists.
    pub create_only: bool,
    /// Told how many more records and memberships are done.
    pub progress: &'a (dyn Fn(usize) + Sync),
}

impl Default for ApplyOptions<'_> {
    fn default() -> Self {
        Self { dry_run: false, prune: false, create_only: false, progress: &|_| {} }
    }
}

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
    fn differs<T: PartialEq>(&mut self, old: Option<&T>, new: &T) -> bool {
        *match old {
            None => &mut self.created,
            Some(old) if old == new => &mut self.unchanged,
            Some(_) => &mut self.updated,
        } += 1;
        old != Some(new)
    }

    fn changed<'a, T: PartialEq, K: Hash + Eq>(
        &mut self,
        old: &[T],
        new: &'a [T],
        id: fn(&T) -> &K,
    ) -> Vec<&'a T> {
        let old: HashMap<&K, &T> = old.iter().map(|record| (id(record), record)).collect();
        new.iter().filter(|record| self.differs(old.get(id(record)).copied(), record)).collect()
    }
}

impl Manager {
    /// Replaces each named record. Members that an entry leaves out stay as they are.
    pub async fn apply(
        &self,
        mut directory: Directory,
        options: ApplyOptions<'_>,
    ) -> Result<Applied> {
        directory.normalize().map_err(|error| ManageError::Inconsistent(error.0))?;
        self.check_roles(&directory)?;
        let mut transaction = self.store.write_directory().await?;
        let (mut applied, mut absent) = (Applied::default(), Deletion::default());
        if options.prune {
            absent = find_absent(&mut transaction, &directory).await?;
            applied.users.deleted = absent.users.len();
            applied.organizations.deleted = absent.organizations.len();
            applied.boards.deleted = absent.boards.len();
            delete_records(&mut transaction, &absent).await?;
        }
        check_references(&mut transaction, &directory).await?;
        let deactivated =
            put_records(&mut transaction, &directory, &mut applied, options.progress).await?;
        let records = [applied.users, applied.organizations, applied.boards];
        if options.create_only && records.iter().any(|counts| counts.updated > 0) {
            let message = "The record exists, so the request needs a body: all its fields, or {} to reset them";
            return Err(ManageError::Inconsistent(message.into()));
        }
        for group in [Group::Organization, Group::Board] {
            let (lists, counts) = (member_lists(&directory, group), &mut applied.memberships);
            put_members(&mut transaction, group, &lists, counts, options.progress).await?;
        }
        transaction.lock_revision().await?;
        transaction.sign_out(&deactivated).await?;
        applied.tokens_revoked = revoke_credentials(&mut transaction, &absent).await?;
        if !options.dry_run {
            transaction.commit_everywhere().await?;
        }
        Ok(applied)
    }

    pub async fn delete(&self, deletion: &Deletion) -> Result<()> {
        let mut transaction = self.store.write().await?;
        delete_records(&mut transaction, deletion).await?;
        revoke_credentials(&mut transaction, deletion).await?;
        Ok(transaction.commit_everywhere().await?)
    }

    /// Returns a user a role in an organization or on a board, or with none takes their role away.
    pub async fn set_member(
        &self,
        group: Group,
        id: &str,
        user: &UserId,
        role: Option<&Role>,
    ) -> Result<()> {
        let mut transaction = self.store.write().await?;
        let Some(role) = role else {
            transaction.delete_members(group, &[(id, user)]).await?;
            return Ok(transaction.commit_everywhere().await?);
        };
        let known = self.config.rules.check_role(role);
        known.map_err(|error| ManageError::Inconsistent(format!("role: {error}")))?;
        let exists = match (group, id.parse(), id.parse()) {
            (Group::Organization, Ok(id), _) => transaction.organization(&id).await?.is_some(),
            (Group::Board, _, Ok(id)) => transaction.board(&id).await?.is_some(),
            _ => false,
        };
        let missing = |what: &str, id: &str| {
            ManageError::NotFound(format!("the {what} {id:?} is not in the directory"))
        };
        if !exists {
            return Err(missing(group.as_str(), id));
        }
        transaction.users(&[user]).await?.pop().ok_or_else(|| missing("user", user.as_str()))?;
        transaction.put_members(group, &[(id, user, role)]).await?;
        Ok(transaction.commit_everywhere().await?)
    }

    fn check_roles(&self, directory: &Directory) -> Result<()> {
        let check = |role: &Role, kind: &str, id: &str| {
            let known = self.config.rules.check_role(role);
            known.map_err(|error| ManageError::Inconsistent(format!("{kind} {id:?}: {error}")))
        };
        // The default role is allowed to be undefined: it then holds nothing.
        for user in directory.users.iter().filter(|user| user.role.as_str() != "member") {
            check(&user.role, "user", user.id.as_str())?;
        }
        for group in [Group::Organization, Group::Board] {
            for (id, members) in member_lists(directory, group) {
                members.values().try_for_each(|role| check(role, group.as_str(), id))?;
            }
        }
        Ok(())
    }
}

fn member_lists(directory: &Directory, group: Group) -> Vec<(&str, &Members)> {
    let organizations = directory.organizations.iter().map(|it| (it.id.as_str(), &it.members));
    let boards = directory.boards.iter().map(|it| (it.id.as_str(), &it.members));
    match group {
        Group::Organization => {
            organizations.filter_map(|(id, it)| Some((id, it.as_ref()?))).collect()
        }
        Group::Board => boards.filter_map(|(id, it)| Some((id, it.as_ref()?))).collect(),
    }
}

async fn find_absent(transaction: &mut Transaction, directory: &Directory) -> Result<Deletion> {
    fn remove<'a, T: Hash + Eq + 'a>(all: &mut Vec<T>, named: impl Iterator<Item = &'a T>) {
        let named: HashSet<&T> = named.collect();
        all.retain(|id| !named.contains(id));
    }
    let (mut users, mut organizations, mut boards) = transaction.all_ids().await?;
    remove(&mut users, directory.users.iter().map(|user| &user.id));
    remove(&mut organizations, directory.organizations.iter().map(|entry| &entry.id));
    remove(&mut boards, directory.boards.iter().map(|entry| &entry.id));
    Ok(Deletion { users, organizations, boards })
}

/// Every member and every board's organization must be in the file or in the store.
async fn check_references(transaction: &mut Transaction, directory: &Directory) -> Result<()> {
    let missing = |group: Group, id: &str, what: &str, name: &str| {
        ManageError::Inconsistent(format!(
            "{group} {id:?}: its {what} {name:?} is not in the directory; add it too"
        ))
    };
    let named: HashSet<&UserId> = directory.users.iter().map(|user| &user.id).collect();
    for group in [Group::Organization, Group::Board] {
        let member_lists = member_lists(directory, group);
        let members = || {
            member_lists
                .iter()
                .flat_map(|(id, members)| members.keys().map(move |user| (*id, user)))
        };
        let others: BTreeSet<&UserId> =
            members().map(|(_, user)| user).filter(|user| !named.contains(user)).collect();
        let stored = transaction.users(&Vec::from_iter(others)).await?;
        let stored: HashSet<UserId> = stored.into_iter().map(|user| user.id).collect();
        if let Some((id, user)) =
            members().find(|(_, user)| !named.contains(user) && !stored.contains(*user))
        {
            return Err(missing(group, id, "member", user.as_str()));
        }
    }
    let wanted: BTreeSet<&OrganizationId> =
        directory.boards.iter().filter_map(|board| board.organization.as_ref()).collect();
    let stored = transaction.organizations(&Vec::from_iter(wanted)).await?;
    let known: HashSet<&OrganizationId> =
        stored.iter().map(|o| &o.id).chain(directory.organizations.iter().map(|o| &o.id)).collect();
    for board in &directory.boards {
        if let Some(id) = board.organization.as_ref().filter(|id| !known.contains(id)) {
            return Err(missing(Group::Board, board.id.as_str(), "organization", id.as_str()));
        }
    }
    Ok(())
}

/// Returns the users who changed and are not active, and so must be signed out.
async fn put_records<'a>(
    transaction: &mut Transaction,
    directory: &'a Directory,
    applied: &mut Applied,
    progress: &(dyn Fn(usize) + Sync),
) -> Result<Vec<&'a UserId>> {
    let mut deactivated = Vec::new();
    for users in directory.users.chunks(STEP) {
        let old = transaction.users(&Vec::from_iter(users.iter().map(|user| &user.id))).await?;
        let changed = applied.users.changed(&old, users, |user| &user.id);
        transaction.put_users(&changed).await?;
        let inactive = changed.into_iter().filter(|user| user.status != Status::Active);
        deactivated.extend(inactive.map(|user| &user.id));
        progress(users.len());
    }
    for entries in directory.organizations.chunks(STEP) {
        let new: Vec<_> = entries.iter().map(|entry| entry.record()).collect();
        let old = transaction.organizations(&Vec::from_iter(new.iter().map(|it| &it.id))).await?;
        let changed = applied.organizations.changed(&old, &new, |record| &record.id);
        transaction.put_organizations(&changed).await?;
        progress(entries.len());
    }
    for entries in directory.boards.chunks(STEP) {
        let new: Vec<_> = entries.iter().map(|entry| entry.record()).collect();
        let old = transaction.boards(&Vec::from_iter(new.iter().map(|record| &record.id))).await?;
        transaction.put_boards(&applied.boards.changed(&old, &new, |record| &record.id)).await?;
        progress(entries.len());
    }
    Ok(deactivated)
}

async fn put_members(
    transaction: &mut Transaction,
    group: Group,
    lists: &[(&str, &Members)],
    counts: &mut Counts,
    progress: &(dyn Fn(usize) + Sync),
) -> Result<()> {
    let before = transaction.members(group, &Vec::from_iter(lists.iter().map(|it| it.0))).await?;
    let (mut changed, mut gone) = (Vec::<MemberRow<'_>>::new(), Vec::new());
    for (id, members) in lists {
        let (old, count) = (before.get(*id), changed.len());
        let old_role = |user: &UserId| old.and_then(|old| old.get(user));
        let differing = members.iter().filter(|(user, role)| counts.differs(old_role(user), role));
        changed.extend(differing.map(|(user, role)| (*id, user, role)));
        progress(members.len() - (changed.len() - count));
        let earlier = old.into_iter().flat_map(Members::keys);
        gone.extend(earlier.filter(|user| !members.contains_key(*user)).map(|user| (*id, user)));
    }
    counts.deleted += gone.len();
    transaction.delete_members(group, &gone).await?;
    for rows in changed.chunks(STEP) {
        transaction.put_members(group, rows).await?;
        progress(rows.len());
    }
    Ok(())
}

async fn delete_records(transaction: &mut Transaction, deletion: &Deletion) -> Result<()> {
    transaction.delete_all_members(Group::Organization, &deletion.ids(Kind::Enterprise)).await?;
    transaction.delete_all_members(Group::Board, &deletion.ids(Kind::Board)).await?;
    transaction.soft_delete_users(&deletion.users).await?;
    transaction.delete_organizations(&deletion.organizations).await?;
    Ok(transaction.delete_boards(&deletion.boards).await?)
}

/// Returns the number of tokens revoked. Nothing of what is deleted comes back with its id.
async fn revoke_credentials(transaction: &mut Transaction, deletion: &Deletion) -> Result<usize> {
    let (by, now) = (Author::operator(), Timestamp::now());
    let mut revoked = Vec::new();
    for kind in [Kind::Personal, Kind::Enterprise, Kind::Board] {
        revoked.extend(transaction.revoke_owned(kind, &deletion.ids(kind), &by, now).await?);
    }
    record_revoked(transaction, &revoked, &by, now).await?;
    transaction.revoke_sessions_of(&deletion.users, &deletion.boards, now).await?;
    transaction.sign_out(&Vec::from_iter(&deletion.users)).await?;
    Ok(revoked.len())
}
