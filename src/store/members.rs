//! Memberships of organizations and boards.

use std::collections::HashMap;

use super::sql::{Value, sql};
use super::{ChangedRecord, Db, Result, Transaction};
use crate::directory::{Group, Members, Role, UserId};

/// One user's role in the organization or board with this id.
pub type MemberRow<'a> = (&'a str, &'a UserId, &'a Role);

impl Db {
    /// The members of each of `ids` that has any.
    pub async fn members(
        &mut self,
        group: Group,
        ids: &[&str],
    ) -> Result<HashMap<String, Members>> {
        let select = |batch: &[&str]| {
            sql!("SELECT * FROM tollgate_members WHERE group_kind = ? AND group_id IN ", &group)
                .list(batch)
        };
        let seats = self.batches(ids, select, |row| {
            Ok((row.get("group_id")?, row.parse("user_id")?, row.parse("role")?))
        });
        let mut members = HashMap::<String, Members>::new();
        for (id, user, role) in seats.await? {
            members.entry(id).or_default().insert(user, role);
        }
        Ok(members)
    }

    pub async fn members_of(&mut self, group: Group, id: &str) -> Result<Members> {
        Ok(self.members(group, &[id]).await?.remove(id).unwrap_or_default())
    }
}

impl Transaction {
    pub async fn seat(&mut self, group: Group, seats: &[MemberRow<'_>]) -> Result<()> {
        seats.iter().for_each(|(_, user, _)| self.touch(ChangedRecord::User((*user).clone())));
        let row = |&(id, user, role): &MemberRow<'_>| -> [Value; 4] {
            [(&group).into(), id.into(), user.into(), role.into()]
        };
        self.run_batches(seats, |batch| {
            sql!("INSERT INTO tollgate_members (group_kind, group_id, user_id, role) VALUES ")
                .rows(batch.iter().map(row))
                .then(" ON CONFLICT (group_kind, group_id, user_id) DO UPDATE SET role = excluded.role")
        })
        .await
    }

    pub async fn unseat(&mut self, group: Group, seats: &[(&str, &UserId)]) -> Result<()> {
        seats.iter().for_each(|(_, user)| self.touch(ChangedRecord::User((*user).clone())));
        self.run_batches(seats, |batch| {
            sql!("DELETE FROM tollgate_members WHERE (group_kind, group_id, user_id) IN (SELECT * FROM (VALUES ")
                .rows(batch.iter().map(|&(id, user)| [(&group).into(), id.into(), user.into()]))
                .then(") AS gone)")
        })
        .await
    }

    pub async fn disband(&mut self, group: Group, ids: &[&str]) -> Result<()> {
        let delete = |batch: &[&str]| {
            sql!("DELETE FROM tollgate_members WHERE group_kind = ? AND group_id IN ", &group)
                .list(batch)
                .then(" RETURNING user_id")
        };
        for user in self.batches(ids, delete, |row| row.parse("user_id")).await? {
            self.touch(ChangedRecord::User(user));
        }
        Ok(())
    }
}
