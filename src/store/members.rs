//! Memberships of organizations and boards.

use std::collections::HashMap;

use super::sql::{Row, sql};
use super::{ChangedRecord, Db, Result, Transaction};
use crate::directory::{Group, Members, RecordId, Role, UserId};

/// One user's role in the organization or board with this id.
pub type MemberRow<'a> = (&'a str, &'a UserId, &'a Role);

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Membership {
    pub group: Group,
    /// The organization's or the board's.
    pub id: RecordId,
    pub user: UserId,
}

impl Db {
    pub async fn role_of(
        &mut self,
        Membership { group, id, user }: &Membership,
    ) -> Result<Option<Role>> {
        let select = "SELECT role FROM tollgate_members WHERE group_kind = ? AND group_id = ? AND user_id = ?";
        Ok(self.each(sql!(select, group, id, user), |row| row.parse("role")).await?.pop())
    }

    /// The members of each of `ids` that has any.
    pub async fn members(
        &mut self,
        group: Group,
        ids: &[&str],
    ) -> Result<HashMap<String, Members>> {
        let select = "SELECT group_kind, group_id, user_id, role FROM tollgate_members WHERE group_kind = ? AND group_id IN ";
        let rows = self.each_in(sql!(select, &group), ids, "", |row| {
            Ok((row.get("group_id")?, row.parse("user_id")?, row.parse("role")?))
        });
        let mut members = HashMap::<String, Members>::new();
        for (id, user, role) in rows.await? {
            members.entry(id).or_default().insert(user, role);
        }
        Ok(members)
    }

    pub async fn members_of(&mut self, group: Group, id: &str) -> Result<Members> {
        Ok(self.members(group, &[id]).await?.remove(id).unwrap_or_default())
    }
}

impl Transaction {
    pub async fn put_members(&mut self, group: Group, members: &[MemberRow<'_>]) -> Result<()> {
        members.iter().for_each(|(_, user, _)| self.touch(ChangedRecord::User((*user).clone())));
        let rows = members
            .iter()
            .map(|&(id, user, role)| [(&group).into(), id.into(), user.into(), role.into()]);
        let insert = "INSERT INTO tollgate_members (group_kind, group_id, user_id, role) VALUES ";
        let update =
            " ON CONFLICT (group_kind, group_id, user_id) DO UPDATE SET role = excluded.role";
        self.run_rows(insert, rows.collect(), update).await
    }

    pub async fn delete_members(
        &mut self,
        group: Group,
        members: &[(&str, &UserId)],
    ) -> Result<()> {
        members.iter().for_each(|(_, user)| self.touch(ChangedRecord::User((*user).clone())));
        let rows = members.iter().map(|&(id, user)| [(&group).into(), id.into(), user.into()]);
        let delete = "DELETE FROM tollgate_members WHERE (group_kind, group_id, user_id) IN (SELECT column1, column2, column3 FROM (VALUES ";
        self.run_rows(delete, rows.collect(), ") AS gone)").await
    }

    pub async fn delete_all_members(&mut self, group: Group, ids: &[&str]) -> Result<()> {
        let delete = "DELETE FROM tollgate_members WHERE group_kind = ? AND group_id IN ";
        let user = |row: &Row| row.parse("user_id");
        for user in self.each_in(sql!(delete, &group), ids, " RETURNING user_id", user).await? {
            self.touch(ChangedRecord::User(user));
        }
        Ok(())
    }
}
