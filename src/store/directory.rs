//! Users, organizations and boards.

use super::sql::{BATCH, Row, Sql, containing, sql};
use super::{ChangedRecord, Db, Result, Transaction};
use crate::directory::{
    Board, BoardId, Organization, OrganizationId, RecordKind, Status, User, UserId,
};
use crate::room::LIMITS;
use crate::string_types::fold_domain;

/// The columns of `u` that [`user`] reads, named so that they can stand beside a token's.
pub(super) const USER_COLUMNS: &str =
    "u.id AS user_id, u.email, u.name AS user_name, u.status, u.role AS user_role, u.deleted,
    (SELECT rate_limit FROM tollgate_plans p WHERE p.kind = 'user' AND p.id = u.id) AS user_plan,
    (SELECT quota FROM tollgate_quotas q WHERE q.kind = 'user' AND q.id = u.id) AS user_quota";
pub(super) const SELECT_ORGANIZATIONS: &str = "SELECT o.id, o.name,
    (SELECT rate_limit FROM tollgate_plans p WHERE p.kind = 'organization' AND p.id = o.id) AS plan,
    (SELECT quota FROM tollgate_quotas q WHERE q.kind = 'organization' AND q.id = o.id) AS quota
    FROM tollgate_organizations o";
pub(super) const SELECT_BOARDS: &str =
    "SELECT b.id, b.name, b.organization_id, b.visibility, b.billing, b.implied,
    (SELECT rate_limit FROM tollgate_plans p WHERE p.kind = 'board' AND p.id = b.id) AS plan,
    (SELECT quota FROM tollgate_quotas q WHERE q.kind = 'board' AND q.id = b.id) AS quota
    FROM tollgate_boards b";

pub(super) fn user(row: &Row) -> Result<User> {
    Ok(User {
        id: row.parse("user_id")?,
        email: row.get("email")?,
        name: row.get("user_name")?,
        status: row.parse("status")?,
        role: row.parse("user_role")?,
        rate_limit: row.maybe("user_plan")?,
        quota: row.maybe("user_quota")?,
    })
}

pub(super) fn organization(row: &Row) -> Result<Organization> {
    Ok(Organization {
        id: row.parse("id")?,
        name: row.get("name")?,
        rate_limit: row.maybe("plan")?,
        quota: row.maybe("quota")?,
    })
}

pub(super) fn board(row: &Row) -> Result<Board> {
    Ok(Board {
        id: row.parse("id")?,
        name: row.get("name")?,
        organization: row.maybe("organization_id")?,
        visibility: row.parse("visibility")?,
        billing: row.parse("billing")?,
        rate_limit: row.maybe("plan")?,
        quota: row.maybe("quota")?,
        implied: row.flag("implied")?,
    })
}

impl Db {
    /// Those of `ids` that are stored and not deleted.
    pub async fn users(&mut self, ids: &[&UserId]) -> Result<Vec<User>> {
        let select = sql!("SELECT ")
            .then(USER_COLUMNS)
            .then(" FROM tollgate_users u WHERE deleted = 0 AND id IN ");
        self.each_in(select, ids, "", user).await
    }

    /// The id of the user whom an address names, however its domain is spelled there or here. Of
    /// several, one who is shut out comes first.
    pub async fn user_by_address(&mut self, address: &UserId) -> Result<UserId> {
        let folded = fold_domain(address.as_str());
        if !folded.contains('@') {
            return Ok(address.clone());
        }
        let matching = |condition: Sql| {
            let order = sql!(" ORDER BY deleted, status = 'active', id <> ?, id", address);
            sql!("SELECT id FROM tollgate_users WHERE ").join(condition).join(order)
        };
        let id = |row: &Row| row.parse::<UserId>("id");
        let mut near = self.each(matching(sql!("id IN (?, ?)", address, &folded)), id).await?;
        // This one reads the whole table, so it is only for someone who seems new.
        if near.is_empty() {
            near = self.each(matching(sql!("lower(id) = lower(?)", address)), id).await?;
        }
        let stored = near.into_iter().find(|id| fold_domain(id.as_str()) == folded);
        Ok(stored.or_else(|| folded.parse().ok()).unwrap_or_else(|| address.clone()))
    }

    pub async fn deleted_users(&mut self, ids: &[UserId]) -> Result<Vec<UserId>> {
        let select = sql!("SELECT id FROM tollgate_users WHERE deleted = 1 AND id IN ");
        self.each_in(select, ids, "", |row| row.parse("id")).await
    }

    pub async fn organizations(&mut self, ids: &[&OrganizationId]) -> Result<Vec<Organization>> {
        let select = sql!(SELECT_ORGANIZATIONS).then(" WHERE id IN ");
        self.each_in(select, ids, "", organization).await
    }

    pub async fn boards(&mut self, ids: &[&BoardId]) -> Result<Vec<Board>> {
        self.each_in(sql!(SELECT_BOARDS).then(" WHERE id IN "), ids, "", board).await
    }

    pub async fn organization(&mut self, id: &OrganizationId) -> Result<Option<Organization>> {
        Ok(self.organizations(&[id]).await?.pop())
    }

    pub async fn board(&mut self, id: &BoardId) -> Result<Option<Board>> {
        Ok(self.boards(&[id]).await?.pop())
    }

    pub async fn boards_in(
        &mut self,
        id: &OrganizationId,
        search: &str,
        max: i64,
    ) -> Result<Vec<Board>> {
        self.find_boards(sql!(" WHERE organization_id = ?", id), search, max).await
    }

    /// The boards that a user is a member of, directly or through an organization.
    pub async fn boards_of(&mut self, id: &UserId, search: &str, max: i64) -> Result<Vec<Board>> {
        self.find_boards(among_boards_of(id), search, max).await
    }

    /// Those of `names` that several of a user's boards have, in one organization or in none.
    pub async fn shared_board_names(
        &mut self,
        id: &UserId,
        names: &[&String],
    ) -> Result<Vec<(String, Option<OrganizationId>)>> {
        let select = sql!("SELECT b.name, b.organization_id FROM tollgate_boards b");
        let select = select.join(among_boards_of(id)).then(" AND b.name IN ");
        let twins = " GROUP BY b.name, b.organization_id HAVING COUNT(*) > 1";
        let read = |row: &Row| Ok((row.get("name")?, row.maybe("organization_id")?));
        self.each_in(select, names, twins, read).await
    }

    /// `search` is part of a name or an id. SQLite ignores the case of ASCII letters only.
    async fn find_boards(&mut self, among: Sql, search: &str, max: i64) -> Result<Vec<Board>> {
        let matches = " AND LOWER(COALESCE(b.name, '') || ' ' || b.id) LIKE LOWER(?) ESCAPE '!'";
        let pattern = (!search.is_empty()).then(|| containing(search));
        let select = sql!(SELECT_BOARDS).join(among).when(matches, pattern);
        self.each(select.then(" ORDER BY b.id LIMIT ?").bind(max), board).await
    }

    pub async fn all_ids(&mut self) -> Result<(Vec<UserId>, Vec<OrganizationId>, Vec<BoardId>)> {
        let users = sql!("SELECT id FROM tollgate_users WHERE deleted = 0");
        Ok((
            self.each(users, |row| row.parse("id")).await?,
            self.each(sql!("SELECT id FROM tollgate_organizations"), |row| row.parse("id")).await?,
            self.each(sql!("SELECT id FROM tollgate_boards"), |row| row.parse("id")).await?,
        ))
    }
}

fn among_boards_of(user: &UserId) -> Sql {
    let theirs = " WHERE b.id IN (
        SELECT group_id FROM tollgate_members WHERE user_id = ? AND group_kind = 'board'
        UNION SELECT c.id FROM tollgate_members m JOIN tollgate_boards c ON c.organization_id = m.group_id
            WHERE m.user_id = ? AND m.group_kind = 'organization')";
    sql!(theirs, user, user)
}

impl Transaction {
    pub async fn put_users(&mut self, users: &[&User]) -> Result<()> {
        self.upsert_users(users, false).await
    }

    /// Leaves an inactive record with nothing personal in it, also for a user who was never
    /// in the directory: their JWT must stop working too.
    pub async fn soft_delete_users(&mut self, ids: &[UserId]) -> Result<()> {
        let stub =
            |id: &UserId| User { status: Status::Inactive, ..User::with_defaults(id.clone()) };
        for ids in ids.chunks(LIMITS.rows_at_once(BATCH)) {
            let users: Vec<User> = ids.iter().map(stub).collect();
            self.upsert_users(&Vec::from_iter(&users), true).await?;
        }
        self.run_in(sql!("DELETE FROM tollgate_members WHERE user_id IN "), ids).await
    }

    async fn upsert_users(&mut self, users: &[&User], deleted: bool) -> Result<()> {
        users.iter().for_each(|user| self.touch(ChangedRecord::User(user.id.clone())));
        self.put_plans(
            RecordKind::User,
            users
                .iter()
                .map(|it| (it.id.as_str(), it.rate_limit.as_ref(), it.quota.as_ref()))
                .collect(),
        )
        .await?;
        let rows = users.iter().map(|User { id, email, name, status, role, .. }| {
            let (email, name) = (email.as_ref().into(), name.as_ref().into());
            [id.into(), email, name, status.into(), role.into(), deleted.into()]
        });
        let insert = "INSERT INTO tollgate_users (id, email, name, status, role, deleted) VALUES ";
        let update = " ON CONFLICT (id) DO UPDATE SET email = excluded.email, name = excluded.name,
            status = excluded.status, role = excluded.role, deleted = excluded.deleted";
        self.run_rows(insert, rows.collect(), update).await
    }

    pub async fn put_organizations(&mut self, organizations: &[&Organization]) -> Result<()> {
        self.put_plans(
            RecordKind::Organization,
            organizations
                .iter()
                .map(|it| (it.id.as_str(), it.rate_limit.as_ref(), it.quota.as_ref()))
                .collect(),
        )
        .await?;
        let rows = organizations.iter().map(|it| [(&it.id).into(), it.name.as_ref().into()]);
        let insert = "INSERT INTO tollgate_organizations (id, name) VALUES ";
        let update = " ON CONFLICT (id) DO UPDATE SET name = excluded.name";
        self.run_rows(insert, rows.collect(), update).await
    }

    pub async fn put_boards(&mut self, boards: &[&Board]) -> Result<()> {
        boards.iter().for_each(|board| self.touch(ChangedRecord::Board(board.id.clone())));
        self.put_plans(
            RecordKind::Board,
            boards
                .iter()
                .map(|it| (it.id.as_str(), it.rate_limit.as_ref(), it.quota.as_ref()))
                .collect(),
        )
        .await?;
        let rows = boards.iter().map(
            |Board { id, name, organization, visibility, billing, implied, .. }| {
                let (name, organization) = (name.as_ref().into(), organization.as_ref().into());
                let (visibility, billing) = (visibility.into(), billing.into());
                [id.into(), name, organization, visibility, billing, (*implied).into()]
            },
        );
        let insert = "INSERT INTO tollgate_boards (id, name, organization_id, visibility, billing, implied) VALUES ";
        let update = " ON CONFLICT (id) DO UPDATE SET name = excluded.name, organization_id = excluded.organization_id,
            visibility = excluded.visibility, billing = excluded.billing, implied = excluded.implied";
        self.run_rows(insert, rows.collect(), update).await
    }

    /// Its boards stay, in no organization.
    pub async fn delete_organizations(&mut self, ids: &[OrganizationId]) -> Result<()> {
        let release = "UPDATE tollgate_boards SET organization_id = NULL WHERE organization_id IN ";
        let released = self.each_in(sql!(release), ids, " RETURNING id", |row| row.parse("id"));
        for board in released.await? {
            self.touch(ChangedRecord::Board(board));
        }
        self.delete_plans(RecordKind::Organization, ids).await?;
        self.run_in(sql!("DELETE FROM tollgate_organizations WHERE id IN "), ids).await
    }

    pub async fn delete_boards(&mut self, ids: &[BoardId]) -> Result<()> {
        ids.iter().for_each(|id| self.touch(ChangedRecord::Board(id.clone())));
        self.delete_plans(RecordKind::Board, ids).await?;
        self.run_in(sql!("DELETE FROM tollgate_boards WHERE id IN "), ids).await
    }
}
