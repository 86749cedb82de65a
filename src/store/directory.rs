//! Users, organizations and boards.

use super::sql::{Row, Value, sql};
use super::{ChangedRecord, Db, Result, Transaction};
use crate::directory::{Board, BoardId, Organization, OrganizationId, User, UserId};

/// The columns of `u` that [`user`] reads, named so that they can stand beside a token's.
pub(super) const USER_COLUMNS: &str =
    "u.id AS user_id, u.email, u.name AS user_name, u.status, u.role AS user_role, u.deleted";

pub(super) fn user(row: &Row) -> Result<User> {
    Ok(User {
        id: row.parse("user_id")?,
        email: row.get("email")?,
        name: row.get("user_name")?,
        status: row.parse("status")?,
        role: row.parse("user_role")?,
    })
}

fn organization(row: &Row) -> Result<Organization> {
    Ok(Organization { id: row.parse("id")?, name: row.get("name")? })
}

fn board(row: &Row) -> Result<Board> {
    Ok(Board {
        id: row.parse("id")?,
        name: row.get("name")?,
        organization: row.maybe("organization_id")?,
        visibility: row.parse("visibility")?,
        billing: row.parse("billing")?,
        implied: row.flag("implied")?,
    })
}

impl Db {
    /// Those of `ids` that are listed and not deleted.
    pub async fn users(&mut self, ids: &[&UserId]) -> Result<Vec<User>> {
        let select = sql!("SELECT ")
            .then(USER_COLUMNS)
            .then(" FROM tollgate_users u WHERE deleted = 0 AND id IN ");
        self.batches(ids, |batch| select.clone().list(batch), user).await
    }

    pub async fn organizations(&mut self, ids: &[&OrganizationId]) -> Result<Vec<Organization>> {
        self.batches(
            ids,
            |batch| sql!("SELECT * FROM tollgate_organizations WHERE id IN ").list(batch),
            organization,
        )
        .await
    }

    pub async fn boards(&mut self, ids: &[&BoardId]) -> Result<Vec<Board>> {
        self.batches(
            ids,
            |batch| sql!("SELECT * FROM tollgate_boards WHERE id IN ").list(batch),
            board,
        )
        .await
    }

    pub async fn organization(&mut self, id: &OrganizationId) -> Result<Option<Organization>> {
        Ok(self.organizations(&[id]).await?.pop())
    }

    pub async fn board(&mut self, id: &BoardId) -> Result<Option<Board>> {
        Ok(self.boards(&[id]).await?.pop())
    }

    pub async fn boards_in(&mut self, id: &OrganizationId, most: i64) -> Result<Vec<Board>> {
        self.each(
            sql!(
                "SELECT * FROM tollgate_boards WHERE organization_id = ? ORDER BY id LIMIT ?",
                id,
                most
            ),
            board,
        )
        .await
    }

    /// The boards that a user is a member of, directly or through an organization.
    pub async fn boards_of(&mut self, id: &UserId, most: i64) -> Result<Vec<Board>> {
        let select = "SELECT b.* FROM tollgate_members m JOIN tollgate_boards b ON b.id = m.group_id
                WHERE m.user_id = ? AND m.group_kind = 'board'
            UNION SELECT b.* FROM tollgate_members m JOIN tollgate_boards b ON b.organization_id = m.group_id
                WHERE m.user_id = ? AND m.group_kind = 'organization'
            ORDER BY 1 LIMIT ?";
        self.each(sql!(select, id, id, most), board).await
    }

    pub async fn all_ids(&mut self) -> Result<(Vec<UserId>, Vec<OrganizationId>, Vec<BoardId>)> {
        Ok((
            self.each(sql!("SELECT id FROM tollgate_users WHERE deleted = 0"), |row| {
                row.parse("id")
            })
            .await?,
            self.each(sql!("SELECT id FROM tollgate_organizations"), |row| row.parse("id")).await?,
            self.each(sql!("SELECT id FROM tollgate_boards"), |row| row.parse("id")).await?,
        ))
    }
}

impl Transaction {
    pub async fn put_users(&mut self, users: &[&User]) -> Result<()> {
        self.upsert_users(users, false).await
    }

    /// Leaves an inactive record with nothing personal in it, also for a user who was never
    /// listed: their JWT must stop working too.
    pub async fn bury_users(&mut self, ids: &[UserId]) -> Result<()> {
        let buried = |id: &UserId| User {
            status: crate::directory::Status::Inactive,
            ..User::unlisted(id.clone(), None)
        };
        let users: Vec<User> = ids.iter().map(buried).collect();
        self.upsert_users(&Vec::from_iter(&users), true).await?;
        self.run_batches(ids, |batch| {
            sql!("DELETE FROM tollgate_members WHERE user_id IN ").list(batch)
        })
        .await
    }

    async fn upsert_users(&mut self, users: &[&User], deleted: bool) -> Result<()> {
        users.iter().for_each(|user| self.touch(ChangedRecord::User(user.id.clone())));
        let row = |User { id, email, name, status, role }: &User| -> [Value; 6] {
            [
                id.into(),
                email.as_ref().into(),
                name.as_ref().into(),
                status.into(),
                role.into(),
                deleted.into(),
            ]
        };
        self.run_batches(users, |batch| {
            sql!("INSERT INTO tollgate_users (id, email, name, status, role, deleted) VALUES ")
                .rows(batch.iter().copied().map(row))
                .then(
                    " ON CONFLICT (id) DO UPDATE SET email = excluded.email, name = excluded.name,
                      status = excluded.status, role = excluded.role, deleted = excluded.deleted",
                )
        })
        .await
    }

    pub async fn put_organizations(&mut self, organizations: &[&Organization]) -> Result<()> {
        self.run_batches(organizations, |batch| {
            sql!("INSERT INTO tollgate_organizations (id, name) VALUES ")
                .rows(
                    batch.iter().map(|Organization { id, name }| [id.into(), name.as_ref().into()]),
                )
                .then(" ON CONFLICT (id) DO UPDATE SET name = excluded.name")
        })
        .await
    }

    pub async fn put_boards(&mut self, boards: &[&Board]) -> Result<()> {
        boards.iter().for_each(|board| self.touch(ChangedRecord::Board(board.id.clone())));
        let row =
            |Board { id, name, organization, visibility, billing, implied }: &Board| -> [Value; 6] {
                [
                    id.into(),
                    name.as_ref().into(),
                    organization.as_ref().into(),
                    visibility.into(),
                    billing.into(),
                    (*implied).into(),
                ]
            };
        self.run_batches(boards, |batch| {
            sql!("INSERT INTO tollgate_boards (id, name, organization_id, visibility, billing, implied) VALUES ")
                .rows(batch.iter().copied().map(row))
                .then(
                    " ON CONFLICT (id) DO UPDATE SET name = excluded.name, organization_id = excluded.organization_id,
                      visibility = excluded.visibility, billing = excluded.billing,
                      implied = excluded.implied",
                )
        })
        .await
    }

    /// Its boards stay, in no organization.
    pub async fn delete_organizations(&mut self, ids: &[OrganizationId]) -> Result<()> {
        let release = |batch: &[OrganizationId]| {
            sql!("UPDATE tollgate_boards SET organization_id = NULL WHERE organization_id IN ")
                .list(batch)
                .then(" RETURNING id")
        };
        for board in self.batches(ids, release, |row| row.parse("id")).await? {
            self.touch(ChangedRecord::Board(board));
        }
        self.run_batches(ids, |batch| {
            sql!("DELETE FROM tollgate_organizations WHERE id IN ").list(batch)
        })
        .await
    }

    pub async fn delete_boards(&mut self, ids: &[BoardId]) -> Result<()> {
        ids.iter().for_each(|id| self.touch(ChangedRecord::Board(id.clone())));
        self.run_batches(ids, |batch| sql!("DELETE FROM tollgate_boards WHERE id IN ").list(batch))
            .await
    }
}
