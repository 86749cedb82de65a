//! The memberships that the queries list. Each is three numbers, since their ids repeat.

use std::collections::BTreeMap;

use crate::directory::{Group, RecordId, Role, UserId};
use crate::room::LIMITS;
use crate::store::Membership;

#[derive(Debug, Clone, Copy)]
struct Row {
    group: u32,
    user: u32,
    role: u32,
}

/// Every list is sorted, so the rows are in the order of [`Membership`].
#[derive(Debug, Default)]
pub struct ListedMembers {
    groups: Vec<(Group, RecordId)>,
    users: Vec<UserId>,
    roles: Vec<Option<Role>>,
    rows: Vec<Row>,
}

impl ListedMembers {
    pub fn len(&self) -> usize {
        self.rows.len()
    }

    pub fn membership(&self, place: usize) -> Membership {
        let Row { group, user, .. } = self.rows[place];
        let (group, id) = self.groups[group as usize].clone();
        Membership { group, id, user: self.users[user as usize].clone() }
    }

    /// None if the row is bad.
    pub fn role(&self, place: usize) -> Option<&Role> {
        self.roles[self.rows[place].role as usize].as_ref()
    }

    pub fn place_of(&self, Membership { group, id, user }: &Membership) -> Option<usize> {
        let group = self.groups.binary_search_by(|it| (&it.0, &it.1).cmp(&(group, id))).ok()?;
        let user = self.users.binary_search(user).ok()?;
        let key = |row: &Row| (row.group as usize, row.user as usize);
        self.rows.binary_search_by_key(&(group, user), key).ok()
    }
}

/// Its maps are trees, whose memory grows evenly and so can be watched.
#[derive(Default)]
pub struct MemberListing {
    groups: BTreeMap<(Group, RecordId), u32>,
    users: BTreeMap<UserId, u32>,
    roles: BTreeMap<Option<Role>, u32>,
    rows: BTreeMap<(u32, u32), u32>,
}

impl MemberListing {
    /// Returns false if an earlier row gave another role. The member then has none.
    pub fn add(&mut self, Membership { group, id, user }: Membership, role: Option<Role>) -> bool {
        let key = (number(&mut self.groups, (group, id)), number(&mut self.users, user));
        let role = number(&mut self.roles, role);
        let listed = self.rows.entry(key).or_insert(role);
        let agrees = *listed == role;
        if !agrees {
            *listed = number(&mut self.roles, None);
        }
        agrees
    }

    pub fn bytes_to_finish(&self) -> usize {
        let names = self.groups.len() + self.users.len();
        self.rows.len() * size_of::<Row>() + names * size_of::<(Group, RecordId, u32)>()
    }

    pub fn finish(self) -> ListedMembers {
        let (groups, group_places) = in_order(self.groups);
        let (users, user_places) = in_order(self.users);
        let (roles, role_places) = in_order(self.roles);
        let mut rows = LIMITS.list_for(self.rows.len());
        rows.extend(self.rows.into_iter().map(|((group, user), role)| Row {
            group: group_places[group as usize],
            user: user_places[user as usize],
            role: role_places[role as usize],
        }));
        rows.sort_unstable_by_key(|row| (row.group, row.user));
        ListedMembers { groups, users, roles, rows }
    }
}

fn number<T: Ord>(numbers: &mut BTreeMap<T, u32>, name: T) -> u32 {
    let next = numbers.len() as u32;
    *numbers.entry(name).or_insert(next)
}

/// The names in order, and for each number its place among them.
fn in_order<T>(numbers: BTreeMap<T, u32>) -> (Vec<T>, Vec<u32>) {
    let (mut names, mut places) = (LIMITS.list_for(numbers.len()), LIMITS.list_for(numbers.len()));
    places.resize(numbers.len(), 0);
    numbers.values().zip(0..).for_each(|(number, place)| places[*number as usize] = place);
    names.extend(numbers.into_keys());
    (names, places)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_come_out_in_order_and_one_with_two_roles_has_none() {
        let of = |id: &str, user: &str| Membership {
            group: Group::Board,
            id: id.parse().unwrap(),
            user: user.parse().unwrap(),
        };
        let mut listing = MemberListing::default();
        let rows = [("b", "z", "x"), ("a", "z", "y"), ("b", "m", "y"), ("b", "z", "x")];
        assert!(rows.iter().all(|(id, user, role)| listing.add(of(id, user), role.parse().ok())));
        assert!(!listing.add(of("b", "m"), "x".parse().ok()));

        let listed = listing.finish();
        let expected = [(of("a", "z"), Some("y")), (of("b", "m"), None), (of("b", "z"), Some("x"))];
        for (place, (membership, role)) in expected.into_iter().enumerate() {
            assert_eq!(listed.place_of(&membership), Some(place));
            assert_eq!(listed.membership(place), membership);
            assert_eq!(listed.role(place).map(Role::as_str), role);
        }
        assert_eq!(listed.place_of(&of("a", "m")), None);
    }
}
