//! The plan for memberships. Taking one away revokes nothing, so none is held back.

use super::Plan;
use super::stored::Presence;
use crate::directory::{Group, Role};
use crate::manage::{Counts, MemberChange};
use crate::room::LIMITS;
use crate::store::Membership;
use crate::sync::snapshot::member_query;

/// What becomes of a listed membership.
#[derive(Clone, Copy)]
pub(super) struct Fate {
    /// Whether it is stored, and stays while the deletions are made.
    is_stored: bool,
    /// Whether it will have its listed role, or else none.
    is_granted: bool,
    is_changed: bool,
    /// Whether sync owns it from now on.
    is_newly_marked: bool,
}

#[derive(Default)]
pub struct MemberPlan {
    /// By their places in the snapshot.
    fates: Vec<Fate>,
    pub counts: Counts,
}

impl Plan<'_> {
    pub(super) fn plan_members(&mut self) {
        let (stored, listed) = (self.stored, &self.stored.snapshot.members);
        self.members.fates = LIMITS.list_for(listed.len());
        for place in 0..listed.len() {
            let membership = &listed.membership(place);
            let from = stored.role(place).filter(|_| !self.goes_with_its_record(membership));
            let mut to = listed.role(place);
            // One that is stored has both its ends, which spares an unchanged run the look-ups.
            if to.is_some() && from.is_none() && !self.check_references(membership) {
                to = None;
            }
            // A record that waits to be deleted only loses access.
            if to != from && self.is_held(membership) {
                to = None;
            }
            let counts = &mut self.members.counts;
            match to {
                Some(role) => drop(counts.differs(from, role)),
                None => counts.deleted += usize::from(from.is_some()),
            }
            let is_marked = from.is_some() && stored.members[place] == Presence::Marked;
            self.members.fates.push(Fate {
                is_stored: from.is_some(),
                is_granted: to.is_some(),
                is_changed: from != to,
                is_newly_marked: to.or(from).is_some() && !is_marked,
            });
        }
        self.members.counts.deleted += self.removals().count();
    }

    pub fn member_changes(&self) -> impl Iterator<Item = MemberChange> {
        let listed = &self.stored.snapshot.members;
        let changed = self.members.fates.iter().enumerate().filter(|(_, fate)| fate.is_changed);
        let changed = changed.map(|(place, fate)| MemberChange {
            membership: listed.membership(place),
            from: self.stored.role(place).filter(|_| fate.is_stored).cloned(),
            to: listed.role(place).filter(|_| fate.is_granted).cloned(),
        });
        changed.chain(self.removals().map(|(membership, role)| MemberChange {
            membership: membership.clone(),
            from: Some(role.clone()),
            to: None,
        }))
    }

    pub fn member_marks(&self) -> impl Iterator<Item = Membership> {
        let marked = self.members.fates.iter().enumerate().filter(|(_, it)| it.is_newly_marked);
        marked.map(|(place, _)| self.stored.snapshot.members.membership(place))
    }

    fn removals(&self) -> impl Iterator<Item = (&Membership, &Role)> {
        self.stored.unlisted.iter().filter(|(membership, _)| !self.goes_with_its_record(membership))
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
    fn check_references(&mut self, membership: &Membership) -> bool {
        let (group, id, user) =
            (membership.group, membership.id.as_str(), membership.user.as_str());
        let has_group = match group {
            Group::Organization => self.organizations.will_exist(id),
            Group::Board => self.boards.will_exist(id),
        };
        let missing = match (has_group, self.users.will_exist(user)) {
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
