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
        mut listing: Directory,
        options: ApplyOptions<'_>,
    ) -> Result<Applied> {
        listing.tidy().map_err(|error| ManageError::Inconsistent(error.0))?;
        self.check_roles(&listing)?;
        let mut transaction = self.store.write_directory().await?;
        let (mut applied, mut unnamed) = (Applied::default(), Deletion::default());
        if options.prune {
            unnamed = find_unnamed(&mut transaction, &listing).await?;
            applied.users.deleted = unnamed.users.len();
            applied.organizations.deleted = unnamed.organizations.len();
            applied.boards.deleted = unnamed.boards.len();
            delete_records(&mut transaction, &unnamed).await?;
        }
        check_references(&mut transaction, &listing).await?;
        let barred =
            put_records(&mut transaction, &listing, &mut applied, options.progress).await?;
        let records = [applied.users, applied.organizations, applied.boards];
        if options.create_only && records.iter().any(|tally| tally.updated > 0) {
            let message = "The record exists, so the request needs a body: all its fields, or {} to reset them";
            return Err(ManageError::Inconsistent(message.into()));
        }
        for group in [Group::Organization, Group::Board] {
            put_members(
                &mut transaction,
                group,
                &rosters(&listing, group),
                &mut applied.memberships,
                options.progress,
            )
            .await?;
        }
        transaction.lock_revision().await?;
        transaction.sign_out(&barred).await?;
        applied.tokens_revoked = revoke_credentials(&mut transaction, &unnamed).await?;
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

    /// Gives a user a role in an organization or on a board, or with none takes their role away.
    pub async fn set_member(
        &self,
        group: Group,
        id: &str,
        user: &UserId,
        role: Option<&Role>,
    ) -> Result<()> {
        let mut transaction = self.store.write().await?;
        let Some(role) = role else {
            transaction.unseat(group, &[(id, user)]).await?;
            return Ok(transaction.commit_everywhere().await?);
        };
        self.config
            .rules
            .check_role(role)
            .map_err(|error| ManageError::Inconsistent(format!("role: {error}")))?;
        let listed = match (group, id.parse(), id.parse()) {
            (Group::Organization, Ok(id), _) => transaction.organization(&id).await?.is_some(),
            (Group::Board, _, Ok(id)) => transaction.board(&id).await?.is_some(),
            _ => false,
        };
        if !listed {
            return Err(ManageError::NotFound(format!(
                "the {group} {id:?} is not in the directory"
            )));
        }
        if transaction.users(&[user]).await?.is_empty() {
            return Err(ManageError::NotFound(format!(
                "the user {:?} is not in the directory",
                user.as_str()
            )));
        }
        transaction.seat(group, &[(id, user, role)]).await?;
        Ok(transaction.commit_everywhere().await?)
    }

    fn check_roles(&self, listing: &Directory) -> Result<()> {
        let check = |role: &Role, kind: &str, id: &str| {
            let known = self.config.rules.check_role(role);
            known.map_err(|error| ManageError::Inconsistent(format!("{kind} {id:?}: {error}")))
        };
        // The default role is allowed to be undefined: it then holds nothing.
        for user in listing.users.iter().filter(|user| user.role.as_str() != "member") {
            check(&user.role, "user", user.id.as_str())?;
        }
        for group in [Group::Organization, Group::Board] {
            for (id, members) in rosters(listing, group) {
                members.values().try_for_each(|role| check(role, group.as_str(), id))?;
            }
        }
        Ok(())
    }
}

fn rosters(listing: &Directory, group: Group) -> Vec<(&str, &Members)> {
    match group {
        Group::Organization => listing
            .organizations
            .iter()
            .filter_map(|o| Some((o.id.as_str(), o.members.as_ref()?)))
            .collect(),
        Group::Board => listing
            .boards
            .iter()
            .filter_map(|b| Some((b.id.as_str(), b.members.as_ref()?)))
            .collect(),
    }
}

async fn find_unnamed(transaction: &mut Transaction, listing: &Directory) -> Result<Deletion> {
    fn without<'a, T: Hash + Eq + 'a>(
        mut all: Vec<T>,
        named: impl Iterator<Item = &'a T>,
    ) -> Vec<T> {
        let named: HashSet<&T> = named.collect();
        all.retain(|id| !named.contains(id));
        all
    }
    let (users, organizations, boards) = transaction.all_ids().await?;
    Ok(Deletion {
        users: without(users, listing.users.iter().map(|user| &user.id)),
        organizations: without(organizations, listing.organizations.iter().map(|entry| &entry.id)),
        boards: without(boards, listing.boards.iter().map(|entry| &entry.id)),
    })
}

/// Every member and every board's organization must be in the listing or in the store.
async fn check_references(transaction: &mut Transaction, listing: &Directory) -> Result<()> {
    let missing = |group: Group, id: &str, what: &str, name: &str| {
        ManageError::Inconsistent(format!(
            "{group} {id:?}: its {what} {name:?} is not in the directory; list it too"
        ))
    };
    let named: HashSet<&UserId> = listing.users.iter().map(|user| &user.id).collect();
    for group in [Group::Organization, Group::Board] {
        let rosters = rosters(listing, group);
        let seats =
            || rosters.iter().flat_map(|(id, members)| members.keys().map(move |user| (*id, user)));
        let others: BTreeSet<&UserId> =
            seats().map(|(_, user)| user).filter(|user| !named.contains(user)).collect();
        let stored: HashSet<UserId> = transaction
            .users(&Vec::from_iter(others))
            .await?
            .into_iter()
            .map(|user| user.id)
            .collect();
        if let Some((id, user)) =
            seats().find(|(_, user)| !named.contains(user) && !stored.contains(*user))
        {
            return Err(missing(group, id, "member", user.as_str()));
        }
    }
    let wanted: BTreeSet<&OrganizationId> =
        listing.boards.iter().filter_map(|board| board.organization.as_ref()).collect();
    let stored = transaction.organizations(&Vec::from_iter(wanted)).await?;
    let known: HashSet<&OrganizationId> =
        stored.iter().map(|o| &o.id).chain(listing.organizations.iter().map(|o| &o.id)).collect();
    for board in &listing.boards {
        if let Some(organization) = board.organization.as_ref().filter(|id| !known.contains(id)) {
            return Err(missing(
                Group::Board,
                board.id.as_str(),
                "organization",
                organization.as_str(),
            ));
        }
    }
    Ok(())
}

/// Gives the users who changed and are not active, and so must be signed out.
async fn put_records<'a>(
    transaction: &mut Transaction,
    listing: &'a Directory,
    applied: &mut Applied,
    progress: &(dyn Fn(usize) + Sync),
) -> Result<Vec<&'a UserId>> {
    let mut barred = Vec::new();
    for users in listing.users.chunks(STEP) {
        let old = transaction.users(&Vec::from_iter(users.iter().map(|user| &user.id))).await?;
        let changed = applied.users.changed(&old, users, |user| &user.id);
        transaction.put_users(&changed).await?;
        let inactive = changed.into_iter().filter(|user| user.status != Status::Active);
        barred.extend(inactive.map(|user| &user.id));
        progress(users.len());
    }
    for entries in listing.organizations.chunks(STEP) {
        let new: Vec<_> = entries.iter().map(|entry| entry.record()).collect();
        let old =
            transaction.organizations(&Vec::from_iter(new.iter().map(|record| &record.id))).await?;
        transaction
            .put_organizations(&applied.organizations.changed(&old, &new, |record| &record.id))
            .await?;
        progress(entries.len());
    }
    for entries in listing.boards.chunks(STEP) {
        let new: Vec<_> = entries.iter().map(|entry| entry.record()).collect();
        let old = transaction.boards(&Vec::from_iter(new.iter().map(|record| &record.id))).await?;
        transaction.put_boards(&applied.boards.changed(&old, &new, |record| &record.id)).await?;
        progress(entries.len());
    }
    Ok(barred)
}

async fn put_members(
    transaction: &mut Transaction,
    group: Group,
    rosters: &[(&str, &Members)],
    tally: &mut Counts,
    progress: &(dyn Fn(usize) + Sync),
) -> Result<()> {
    let before =
        transaction.members(group, &Vec::from_iter(rosters.iter().map(|(id, _)| *id))).await?;
    let (mut seats, mut gone) = (Vec::<MemberRow<'_>>::new(), Vec::new());
    for (id, members) in rosters {
        let old = before.get(*id);
        let changed = members
            .iter()
            .filter(|(user, role)| tally.differs(old.and_then(|old| old.get(*user)), role));
        let count = seats.len();
        seats.extend(changed.map(|(user, role)| (*id, user, role)));
        progress(members.len() - (seats.len() - count));
        gone.extend(
            old.into_iter()
                .flat_map(Members::keys)
                .filter(|user| !members.contains_key(*user))
                .map(|user| (*id, user)),
        );
    }
    tally.deleted += gone.len();
    transaction.unseat(group, &gone).await?;
    for seats in seats.chunks(STEP) {
        transaction.seat(group, seats).await?;
        progress(seats.len());
    }
    Ok(())
}

async fn delete_records(transaction: &mut Transaction, deletion: &Deletion) -> Result<()> {
    transaction.disband(Group::Organization, &deletion.ids(Kind::Enterprise)).await?;
    transaction.disband(Group::Board, &deletion.ids(Kind::Board)).await?;
    transaction.bury_users(&deletion.users).await?;
    transaction.delete_organizations(&deletion.organizations).await?;
    Ok(transaction.delete_boards(&deletion.boards).await?)
}

/// Gives the number of tokens revoked. Nothing of what is deleted comes back with its id.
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
