//! The steps of any change to the directory, whether by a file, the operator API or sync.

use std::collections::HashSet;

use super::change::{Change, MemberChange};
use super::journal::Journal;
use super::{Deletion, STEP};
use crate::directory::{Board, Group, Organization, Status, User, UserId};
use crate::manage::grants::event;
use crate::manage::tokens::record_revoked;
use crate::store::{EventAction, EventSource, Result, Transaction};
use crate::time::Timestamp;
use crate::token::{Author, Kind};

/// Writes records and keeps their audit events. Until [`Self::finish`] it needs only the
/// directory's lock, so tokens can be revoked meanwhile.
pub struct DirectoryWrite<'a> {
    pub(super) transaction: &'a mut Transaction,
    deletion: &'a Deletion,
    journal: Journal,
    deactivated: Vec<UserId>,
}

impl<'a> DirectoryWrite<'a> {
    /// Deletions come first, so that the same write can use their ids anew.
    pub async fn deleting(
        transaction: &'a mut Transaction,
        source: EventSource,
        deletion: &'a Deletion,
    ) -> Result<Self> {
        let mut journal = Journal::new(source);
        journal.deletion(transaction, deletion).await?;
        transaction
            .delete_all_members(Group::Organization, &deletion.ids(Kind::Enterprise))
            .await?;
        transaction.delete_all_members(Group::Board, &deletion.ids(Kind::Board)).await?;
        transaction.soft_delete_users(&deletion.users).await?;
        transaction.delete_organizations(&deletion.organizations).await?;
        transaction.delete_boards(&deletion.boards).await?;
        Ok(Self { transaction, deletion, journal, deactivated: Vec::new() })
    }

    pub async fn put_users(&mut self, changes: &[&Change<User>]) -> Result<()> {
        for changes in changes.chunks(STEP) {
            changes.iter().for_each(|change| self.journal.user(change));
            let users = new_records(changes);
            let inactive = users.iter().filter(|user| user.status != Status::Active);
            self.deactivated.extend(inactive.map(|user| user.id.clone()));
            self.transaction.put_users(&users).await?;
            self.journal.spill(self.transaction).await?;
        }
        Ok(())
    }

    pub async fn put_organizations(&mut self, changes: &[&Change<Organization>]) -> Result<()> {
        changes.iter().for_each(|change| self.journal.organization(change));
        self.transaction.put_organizations(&new_records(changes)).await
    }

    pub async fn put_boards(&mut self, changes: &[&Change<Board>]) -> Result<()> {
        changes.iter().for_each(|change| self.journal.board(change));
        self.transaction.put_boards(&new_records(changes)).await?;
        self.journal.spill(self.transaction).await
    }

    pub async fn change_members(&mut self, changes: &[MemberChange]) -> Result<()> {
        for changes in changes.chunks(STEP) {
            changes.iter().for_each(|change| self.journal.member(change));
            for group in [Group::Organization, Group::Board] {
                let (mut put, mut gone) = (Vec::new(), Vec::new());
                for MemberChange { membership, to, .. } in changes {
                    let (id, user) = (membership.id.as_str(), &membership.user);
                    match to {
                        _ if membership.group != group => {}
                        Some(role) => put.push((id, user, role)),
                        None => gone.push((id, user)),
                    }
                }
                self.transaction.delete_members(group, &gone).await?;
                self.transaction.put_members(group, &put).await?;
            }
            self.journal.spill(self.transaction).await?;
        }
        Ok(())
    }

    /// Returns the number of tokens revoked. The transaction is then ready to commit.
    pub async fn finish(self) -> Result<usize> {
        let Self { transaction, deletion, journal, deactivated } = self;
        journal.record(transaction).await?;
        transaction.lock_revision().await?;
        transaction.sign_out(&Vec::from_iter(&deactivated)).await?;
        revoke_credentials(transaction, deletion).await
    }
}

fn new_records<'a, T>(changes: &[&'a Change<T>]) -> Vec<&'a T> {
    changes.iter().map(|change| &change.new).collect()
}

/// Returns the number of tokens revoked. Nothing of what is deleted comes back with its id.
async fn revoke_credentials(transaction: &mut Transaction, deletion: &Deletion) -> Result<usize> {
    let (by, now) = (Author::operator(), Timestamp::now());
    let mut revoked = Vec::new();
    for kind in [Kind::Personal, Kind::Enterprise, Kind::Board] {
        revoked.extend(transaction.revoke_owned(kind, &deletion.ids(kind), &by, now).await?);
    }
    let grants = transaction.revoke_grants_of(&deletion.users, &deletion.boards, now).await?;
    let deleted_users = HashSet::<&UserId>::from_iter(&deletion.users);
    let events = grants.iter().map(|grant| {
        let mut event = event(EventAction::GrantRevoked, by.clone(), grant);
        let of_user = grant.user().is_some_and(|user| deleted_users.contains(user));
        event.details["reason"] =
            if of_user { "its user was deleted" } else { "one of its boards was deleted" }.into();
        event
    });
    transaction.record_events(&Vec::from_iter(events)).await?;
    transaction.revoke_workloads_of(&deletion.organizations, now).await?;
    transaction.revoke_sessions_of(&deletion.users, &deletion.boards, now).await?;
    let boardless = transaction.tokens_left_without(&deletion.boards).await?;
    revoked.extend(transaction.revoke_tokens(&boardless, &by, now).await?);
    record_revoked(transaction, &revoked, &by, now).await?;
    transaction.sign_out(&Vec::from_iter(&deletion.users)).await?;
    Ok(revoked.len())
}
