//! The stored directory, less what a snapshot already says. Most of a large one is that.

use std::collections::BTreeMap;

use super::merge;
use super::records::StoredRecords;
use crate::directory::{
    Board, BoardId, Interner, Organization, OrganizationId, RecordId, Role, User, UserId,
};
use crate::room::LIMITS;
use crate::store::{Marked, Membership, StoredRecord};
use crate::sync::snapshot::{Listed, Snapshot, UserRow};

/// What the store has of a listed membership.
#[derive(Clone, Copy, PartialEq)]
pub enum Presence {
    Absent,
    Unmarked,
    Marked,
}

pub struct Stored<'a> {
    pub(super) snapshot: &'a Snapshot,
    pub(super) users: StoredRecords<UserId, User>,
    pub(super) organizations: StoredRecords<OrganizationId, Organization>,
    pub(super) boards: StoredRecords<BoardId, Board>,
    /// By their places in the snapshot.
    pub(super) members: Vec<Presence>,
    other_roles: BTreeMap<usize, Role>,
    /// The memberships that sync owns, and that their query no longer lists.
    pub(super) unlisted: BTreeMap<Membership, Role>,
    group_ids: Interner<RecordId>,
    roles: Interner<Role>,
}

impl<'a> Stored<'a> {
    pub fn beside(snapshot: &'a Snapshot) -> Self {
        let mut members = LIMITS.list_for(snapshot.members.len());
        members.resize(snapshot.members.len(), Presence::Absent);
        Self {
            snapshot,
            users: Default::default(),
            organizations: Default::default(),
            boards: Default::default(),
            members,
            other_roles: BTreeMap::new(),
            unlisted: BTreeMap::new(),
            group_ids: Interner::new(),
            roles: Interner::new(),
        }
    }

    pub fn add(&mut self, record: StoredRecord) {
        match record {
            StoredRecord::User(user) => self.add_user(user),
            StoredRecord::Organization(it) => {
                self.organizations.kept.insert(it.record.id.clone(), it.into());
            }
            StoredRecord::Board(it) => {
                self.boards.kept.insert(it.record.id.clone(), it.into());
            }
            StoredRecord::Member(membership, role) => self.add_member(membership, role),
        }
    }

    fn add_user(&mut self, mut user: Marked<User>) {
        let listed = self.snapshot.users.as_ref().and_then(|it| it.get_key_value(&user.record.id));
        if let Some((id, listed)) = listed {
            if is_settled(listed, &user) {
                self.users.settled.insert(id.clone());
                return;
            }
            user.record.id = id.clone();
        }
        user.record.role = self.roles.share(user.record.role);
        self.users.kept.insert(user.record.id.clone(), user.into());
    }

    fn add_member(&mut self, membership: Membership, Marked { record, mark }: Marked<Role, ()>) {
        let Snapshot { members, groups, users, .. } = self.snapshot;
        if let Some(place) = members.place_of(&membership) {
            self.members[place] = mark.map_or(Presence::Unmarked, |()| Presence::Marked);
            if members.role(place) != Some(&record) {
                self.other_roles.insert(place, self.roles.share(record));
            }
        } else if mark.is_some() && groups.contains(&membership.group) {
            let Membership { group, id, user } = membership;
            let (id, user) = (self.group_ids.share(id), Snapshot::shared(users, user));
            self.unlisted.insert(Membership { group, id, user }, self.roles.share(record));
        }
    }

    /// The stored role of the membership at this place in the snapshot.
    pub(super) fn role(&self, place: usize) -> Option<&Role> {
        let role = self.other_roles.get(&place).or(self.snapshot.members.role(place));
        role.filter(|_| self.members[place] != Presence::Absent)
    }
}

fn is_settled(listed: &Listed<UserRow>, Marked { record, mark }: &Marked<User>) -> bool {
    mark.as_ref().is_some_and(|old| {
        let mut mark = listed.mark_over(old.clone());
        merge::user(&listed.row, record.clone(), &mut mark) == *record && mark == *old
    })
}
