//! The audit events of one change to the directory. Names and emails grant nothing, and have none.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use serde::Serialize;
use serde_json::{Value as Json, json};

use super::{Change, Deletion, MemberChange, STEP};
use crate::directory::RecordKind;
use crate::directory::{Board, BoardId, Group, Organization, OrganizationId, Role, User, UserId};
use crate::room::LIMITS;
use crate::store::{Event, EventAction, EventSource, Membership, Result, Transaction};
use crate::token::Author;

/// More new records and memberships of theirs than this are a load, and get one event in all.
const MAX_ARRIVALS: usize = 1000;
const MAX_HELD: usize = 2 * MAX_ARRIVALS;

/// An event, less what all of one write share.
struct Entry {
    action: EventAction,
    user: Option<UserId>,
    board: Option<BoardId>,
    organization: Option<OrganizationId>,
    details: Json,
    /// Whether a load's one event would stand for it.
    is_arrival: bool,
}

impl Entry {
    fn new(action: EventAction, details: Json) -> Self {
        Self { action, user: None, board: None, organization: None, details, is_arrival: false }
    }

    fn of_user(id: &UserId, action: EventAction, details: Json) -> Self {
        Self { user: Some(id.clone()), ..Self::new(action, details) }
    }

    fn of_board(board: &Board, action: EventAction, details: Json) -> Self {
        let organization = board.organization.clone();
        Self { board: Some(board.id.clone()), organization, ..Self::new(action, details) }
    }

    fn of_member(MemberChange { membership, from, to }: &MemberChange) -> Self {
        let action = match (from, to) {
            (None, _) => EventAction::MemberAdded,
            (_, None) => EventAction::MemberRemoved,
            _ => EventAction::MemberRoleChanged,
        };
        let Membership { group, id, user } = membership;
        let entry = Self::of_user(user, action, json!({ "from": from, "to": to }));
        match group {
            Group::Organization => Self { organization: id.as_str().parse().ok(), ..entry },
            Group::Board => Self { board: id.as_str().parse().ok(), ..entry },
        }
    }
}

#[derive(Default, Serialize)]
struct Load {
    users: usize,
    boards: usize,
    memberships: usize,
}

pub(super) struct Journal {
    source: EventSource,
    entries: Vec<Entry>,
    load: Load,
    created: HashSet<(RecordKind, Arc<str>)>,
}

impl Journal {
    pub fn new(source: EventSource) -> Self {
        let (load, created) = Default::default();
        Self { source, entries: LIMITS.list_for(MAX_HELD), load, created }
    }

    /// Called before the records go. Deleting what is deleted already is no event.
    pub async fn deletion(
        &mut self,
        transaction: &mut Transaction,
        deletion: &Deletion,
    ) -> Result<()> {
        let already: HashSet<_> =
            transaction.deleted_users(&deletion.users).await?.into_iter().collect();
        for id in deletion.users.iter().filter(|id| !already.contains(*id)) {
            self.entries.push(Entry::of_user(id, EventAction::UserDeleted, json!({})));
            self.spill(transaction).await?;
        }
        for it in transaction.organizations(&Vec::from_iter(&deletion.organizations)).await? {
            let entry = Entry::new(EventAction::OrganizationDeleted, json!({}));
            self.entries.push(Entry { organization: Some(it.id), ..entry });
        }
        for board in transaction.boards(&Vec::from_iter(&deletion.boards)).await? {
            self.entries.push(Entry::of_board(&board, EventAction::BoardDeleted, json!({})));
        }
        Ok(())
    }

    pub fn user(&mut self, Change { old, new }: &Change<User>) {
        let entry = |action, details| Entry::of_user(&new.id, action, details);
        let Some(old) = old else {
            self.created.insert((RecordKind::User, new.id.clone().into()));
            let created = || {
                entry(EventAction::UserCreated, json!({ "status": new.status, "role": new.role }))
            };
            // A new admin must not be lost in a crowd.
            if new.role != Role::default() {
                return self.entries.push(created());
            }
            self.load.users += 1;
            return self.arrive(created);
        };
        let status =
            difference(&old.status, &new.status).map(|it| entry(EventAction::StatusChanged, it));
        let role = difference(&old.role, &new.role).map(|it| entry(EventAction::RoleChanged, it));
        self.entries.extend(status.into_iter().chain(role));
    }

    pub fn organization(&mut self, Change { old, new }: &Change<Organization>) {
        if old.is_none() {
            self.created.insert((RecordKind::Organization, new.id.clone().into()));
        }
    }

    pub fn board(&mut self, Change { old, new }: &Change<Board>) {
        let entry = |action, details| Entry::of_board(new, action, details);
        let Some(old) = old else {
            self.created.insert((RecordKind::Board, new.id.clone().into()));
            self.load.boards += 1;
            let details = || json!({ "visibility": new.visibility, "billing": new.billing });
            return self.arrive(|| entry(EventAction::BoardCreated, details()));
        };
        // Two events, so that each organization's list has its half and learns nothing of the other.
        for (board, action) in [(old, EventAction::BoardLeft), (new, EventAction::BoardJoined)] {
            if old.organization != new.organization && board.organization.is_some() {
                self.entries.push(Entry::of_board(board, action, json!({})));
            }
        }
        let visibility = difference(&old.visibility, &new.visibility);
        self.entries.extend(visibility.map(|it| entry(EventAction::VisibilityChanged, it)));
        let billing = difference(&old.billing, &new.billing);
        self.entries.extend(billing.map(|it| entry(EventAction::BillingChanged, it)));
    }

    pub fn member(&mut self, change: &MemberChange) {
        let Membership { group, id, user } = change.membership.clone();
        let kind = match group {
            Group::Organization => RecordKind::Organization,
            Group::Board => RecordKind::Board,
        };
        if change.from == change.to {
            return;
        }
        if self.created.contains(&(RecordKind::User, user.into()))
            || self.created.contains(&(kind, id.into()))
        {
            self.load.memberships += 1;
            return self.arrive(|| Entry::of_member(change));
        }
        self.entries.push(Entry::of_member(change));
    }

    fn is_load(&self) -> bool {
        self.load.users + self.load.boards + self.load.memberships > MAX_ARRIVALS
    }

    fn arrive(&mut self, entry: impl FnOnce() -> Entry) {
        if !self.is_load() {
            self.entries.push(Entry { is_arrival: true, ..entry() });
        }
    }

    /// Writes the events so far if they are many, since each takes most of a kilobyte. The boards
    /// that they name must be written already. Arrivals wait until it is known whether this is a load.
    pub async fn spill(&mut self, transaction: &mut Transaction) -> Result<()> {
        if self.entries.len() < MAX_HELD {
            return Ok(());
        }
        let mut ready = LIMITS.list_for(self.entries.len());
        ready.extend(self.entries.extract_if(.., |entry| !entry.is_arrival));
        self.write(transaction, ready).await
    }

    pub async fn record(mut self, transaction: &mut Transaction) -> Result<()> {
        let mut entries = std::mem::take(&mut self.entries);
        if self.is_load() {
            entries.retain(|entry| !entry.is_arrival);
            entries.push(Entry::new(EventAction::DirectoryLoaded, json!(self.load)));
        }
        self.write(transaction, entries).await
    }

    async fn write(&self, transaction: &mut Transaction, mut entries: Vec<Entry>) -> Result<()> {
        for entries in entries.chunks_mut(LIMITS.rows_at_once(STEP)) {
            // What happens to a board's members shows in its organization's list too.
            let of_members = entries.iter().filter(|entry| entry.user.is_some());
            let boards = BTreeSet::from_iter(of_members.filter_map(|entry| entry.board.as_ref()));
            let boards = transaction.boards(&Vec::from_iter(boards)).await?;
            let homes: HashMap<_, _> =
                boards.into_iter().map(|it| (it.id, it.organization)).collect();
            let events = Vec::from_iter(entries.iter_mut().map(|entry| {
                let home = entry
                    .user
                    .as_ref()
                    .and(entry.board.as_ref())
                    .and_then(|id| homes.get(id)?.clone());
                Event {
                    user: entry.user.take(),
                    board: entry.board.take(),
                    organization: entry.organization.take().or(home),
                    ..Event::new(
                        entry.action,
                        self.source,
                        Author::operator(),
                        entry.details.take(),
                    )
                }
            }));
            transaction.record_events(&events).await?;
        }
        Ok(())
    }
}

fn difference<T: PartialEq + Serialize>(from: &T, to: &T) -> Option<Json> {
    (from != to).then(|| json!({ "from": from, "to": to }))
}
