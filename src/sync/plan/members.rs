//! The plan for memberships. Taking one away revokes nothing, so none is held back.

use super::Plan;
use crate::directory::{Group, Role};
use crate::manage::{Counts, MemberChange};
use crate::store::{Membership, StoredDirectory};
use crate::sync::snapshot::{Snapshot, member_query};

#[derive(Default)]
pub struct MemberPlan {
    pub changes: Vec<MemberChange>,
    /// Those that sync owns from now on.
    pub marks: Vec<Membership>,
    pub counts: Counts,
}

impl MemberPlan {
    pub fn is_empty(&self) -> bool {
        self.changes.is_empty() && self.marks.is_empty()
    }

    fn set(&mut self, membership: &Membership, from: Option<&Role>, to: Option<&Role>) {
        match to {
            Some(role) => drop(self.counts.differs(from, role)),
            None => self.counts.deleted += usize::from(from.is_some()),
        }
        if from != to {
            let (from, to) = (from.cloned(), to.cloned());
            self.changes.push(MemberChange { membership: membership.clone(), from, to });
        }
    }
}

impl Plan {
    pub(super) fn plan_members(&mut self, snapshot: &Snapshot, stored: &StoredDirectory) {
        for (membership, role) in &snapshot.members {
            let old =
                stored.members.get(membership).filter(|_| !self.goes_with_its_record(membership));
            let from = old.map(|old| &old.record);
            let mut to = role.as_ref();
            // One that is stored has both its ends, which spares an unchanged run the look-ups.
            if to.is_some() && old.is_none() && !self.check_references(membership, stored) {
                to = None;
            }
            // A record that waits to be deleted only loses access.
            if to != from && self.is_held(membership) {
                to = None;
            }
            if to.or(from).is_some() && old.is_none_or(|old| old.mark.is_none()) {
                self.members.marks.push(membership.clone());
            }
            self.members.set(membership, from, to);
        }
        for (membership, old) in &stored.members {
            let is_ours = old.mark.is_some() && snapshot.groups.contains(&membership.group);
            if is_ours
                && !snapshot.members.contains_key(membership)
                && !self.goes_with_its_record(membership)
            {
                self.members.set(membership, Some(&old.record), None);
            }
        }
    }

    fn goes_with_its_record(&self, Membership { group, id, user }: &Membership) -> bool {
        self.users.deleted.contains(user)
            || match group {
                Group::Organization => self.organizations.deleted.contains(id.as_str()),
                Group::Board => self.boards.deleted.contains(id.as_str()),
            }
    }

    fn is_held(&self, Membership { group, id, user }: &Membership) -> bool {
        self.users.held.contains(user)
            || match group {
                Group::Organization => self.organizations.held.contains(id.as_str()),
                Group::Board => self.boards.held.contains(id.as_str()),
            }
    }

    /// Names the row unless its user and its group will be in the directory.
    fn check_references(&mut self, membership: &Membership, stored: &StoredDirectory) -> bool {
        let (group, id, user) =
            (membership.group, membership.id.as_str(), membership.user.as_str());
        let has_group = match group {
            Group::Organization => self.organizations.will_exist(id, &stored.organizations),
            Group::Board => self.boards.will_exist(id, &stored.boards),
        };
        let missing = match (has_group, self.users.will_exist(user, &stored.users)) {
            (true, true) => return true,
            (true, false) => "user",
            (false, _) => group.as_str(),
        };
        let (query, column) = member_query(group);
        self.bad_rows.add(format_args!(
            "sync.{query}: {column} {id:?}, user_id {user:?}: the {missing} is not in the directory; have sync.{missing}s return it, or leave this row out"
        ));
        false
    }
}
