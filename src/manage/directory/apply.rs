//! Applying whole records, from a directory file or the operator API.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::hash::Hash;

use super::{Applied, Change, Counts, Deletion, DirectoryWrite, MemberChange, STEP};
use crate::directory::{Directory, Group, Members, OrganizationId, RecordId, Role, UserId};
use crate::manage::{ManageError, Manager, Result};
use crate::store::{EventSource, Membership, Transaction};

#[derive(Clone, Copy)]
pub struct ApplyOptions<'a> {
    pub source: EventSource,
    pub dry_run: bool,
    pub prune: bool,
    /// Refuses to change a record that exists.
    pub create_only: bool,
    /// Told how many more records and memberships are done.
    pub progress: &'a (dyn Fn(usize) + Sync),
}

impl Default for ApplyOptions<'_> {
    fn default() -> Self {
        Self {
            source: EventSource::Apply,
            dry_run: false,
            prune: false,
            create_only: false,
            progress: &|_| {},
        }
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
        }
        let mut write = DirectoryWrite::deleting(&mut transaction, options.source, &absent).await?;
        check_references(write.transaction, &directory).await?;

        put_records(&mut write, &directory, &mut applied, options.progress).await?;
        let records = [applied.users, applied.organizations, applied.boards];
        if options.create_only && records.iter().any(|counts| counts.updated > 0) {
            let message = "The record exists, so the request needs a body: all its fields, or {} to reset them";
            return Err(ManageError::Inconsistent(message.into()));
        }
        for group in [Group::Organization, Group::Board] {
            let (lists, counts) = (member_lists(&directory, group), &mut applied.memberships);
            put_members(&mut write, group, &lists, counts, options.progress).await?;
        }

        applied.tokens_revoked = write.finish().await?;
        if !options.dry_run {
            transaction.commit_everywhere().await?;
        }
        Ok(applied)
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

fn changes<T: Clone + PartialEq, K: Hash + Eq>(
    counts: &mut Counts,
    old: &[T],
    new: &[T],
    id: fn(&T) -> &K,
) -> Vec<Change<T>> {
    let old: HashMap<&K, &T> = old.iter().map(|record| (id(record), record)).collect();
    let change = |new: &T| {
        let old = old.get(id(new)).copied();
        counts.differs(old, new).then(|| Change { old: old.cloned(), new: new.clone() })
    };
    new.iter().filter_map(change).collect()
}

async fn put_records(
    write: &mut DirectoryWrite<'_>,
    directory: &Directory,
    applied: &mut Applied,
    progress: &(dyn Fn(usize) + Sync),
) -> Result<()> {
    for new in directory.users.chunks(STEP) {
        let old = write.transaction.users(&Vec::from_iter(new.iter().map(|it| &it.id))).await?;
        let changed = changes(&mut applied.users, &old, new, |it| &it.id);
        write.put_users(&Vec::from_iter(&changed)).await?;
        progress(new.len());
    }
    for entries in directory.organizations.chunks(STEP) {
        let new: Vec<_> = entries.iter().map(|entry| entry.record()).collect();
        let old =
            write.transaction.organizations(&Vec::from_iter(new.iter().map(|it| &it.id))).await?;
        let changed = changes(&mut applied.organizations, &old, &new, |it| &it.id);
        write.put_organizations(&Vec::from_iter(&changed)).await?;
        progress(new.len());
    }
    for entries in directory.boards.chunks(STEP) {
        let new: Vec<_> = entries.iter().map(|entry| entry.record()).collect();
        let old = write.transaction.boards(&Vec::from_iter(new.iter().map(|it| &it.id))).await?;
        let changed = changes(&mut applied.boards, &old, &new, |it| &it.id);
        write.put_boards(&Vec::from_iter(&changed)).await?;
        progress(new.len());
    }
    Ok(())
}

async fn put_members(
    write: &mut DirectoryWrite<'_>,
    group: Group,
    lists: &[(&str, &Members)],
    counts: &mut Counts,
    progress: &(dyn Fn(usize) + Sync),
) -> Result<()> {
    let before =
        write.transaction.members(group, &Vec::from_iter(lists.iter().map(|it| it.0))).await?;
    let (none, mut changed) = (Members::new(), Vec::new());
    for (id, members) in lists {
        let (old, count) = (before.get(*id).unwrap_or(&none), changed.len());
        let id = id.parse::<RecordId>().map_err(|error| ManageError::Inconsistent(error.0))?;
        let change = |user: &UserId| MemberChange {
            membership: Membership { group, id: id.clone(), user: user.clone() },
            from: old.get(user).cloned(),
            to: members.get(user).cloned(),
        };
        let differing = members.iter().filter(|(user, role)| counts.differs(old.get(*user), role));
        changed.extend(differing.map(|(user, _)| change(user)));
        progress(members.len() - (changed.len() - count));
        changed.extend(old.keys().filter(|user| !members.contains_key(*user)).map(change));
    }
    for changes in changed.chunks(STEP) {
        write.change_members(changes).await?;
        let gone = changes.iter().filter(|change| change.to.is_none()).count();
        counts.deleted += gone;
        progress(changes.len() - gone);
    }
    Ok(())
}
