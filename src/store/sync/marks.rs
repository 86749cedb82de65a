//! The whole directory, with the marks on the records that sync owns.

use std::borrow::Borrow;
use std::collections::BTreeMap;

use crate::directory::{
    Board, BoardId, Interner, Organization, OrganizationId, RecordKind, Role, User, UserId,
};
use crate::store::directory::{
    SELECT_BOARDS, SELECT_ORGANIZATIONS, USER_COLUMNS, board, organization, user,
};
use crate::store::sql::{Row, Sql, Value, sql};
use crate::store::{Db, Membership, Result, Transaction};

/// Rows in memory at once, as the driver holds them.
const PAGE: usize = 5000;
const MEMBER_KEY: &[&str] = &["group_kind", "group_id", "user_id"];
/// Stands in `held_among` for [`Mark::awaited`]. Release 0.2 reads it as no hold.
const AWAITED: i64 = -1;

/// What sync remembers of a record that it owns.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Mark {
    pub created: Option<Box<str>>,
    /// A user who is inactive only because their row is bad.
    pub disabled: bool,
    /// While its deletion is held back: how many of its kind there were when that began.
    pub held_among: Option<u32>,
    /// A user whom the app vouched for, and whom no run has listed yet.
    pub awaited: bool,
}

#[derive(Debug)]
pub struct Marked<T, M = Mark> {
    pub record: T,
    /// None unless sync owns it.
    pub mark: Option<M>,
}

#[derive(Debug, Default)]
pub struct StoredDirectory {
    pub users: BTreeMap<UserId, Marked<User>>,
    pub organizations: BTreeMap<OrganizationId, Marked<Organization>>,
    pub boards: BTreeMap<BoardId, Marked<Board>>,
    pub members: BTreeMap<Membership, Marked<Role, ()>>,
}

impl<T, M> From<T> for Marked<T, M> {
    fn from(record: T) -> Self {
        Self { record, mark: None }
    }
}

impl Db {
    /// Outside a transaction, records that change meanwhile may be seen in either state.
    pub async fn whole_directory(&mut self) -> Result<StoredDirectory> {
        // Users and members are collected first: a map that grows in order is left half empty.
        let (mut all, mut found, mut roles) =
            (StoredDirectory::default(), Vec::new(), Interner::new());
        let users = sql!("SELECT id, ").then(USER_COLUMNS).then(" FROM tollgate_users u");
        self.scan(users, &["id"], |row| {
            if !row.flag("deleted")? {
                let user = user(row)?;
                found.push((user.id.clone(), User { role: roles.share(user.role), ..user }.into()));
            }
            Ok(())
        })
        .await?;
        all.users = found.into_iter().collect();
        self.scan(sql!(SELECT_ORGANIZATIONS), &["id"], |row| {
            let organization = organization(row)?;
            all.organizations.insert(organization.id.clone(), organization.into());
            Ok(())
        })
        .await?;
        self.scan(sql!(SELECT_BOARDS), &["id"], |row| {
            let board = board(row)?;
            all.boards.insert(board.id.clone(), board.into());
            Ok(())
        })
        .await?;
        self.scan(
            sql!("SELECT kind, id, created, disabled, held_among FROM tollgate_synced"),
            &["kind", "id"],
            |row| match row.parse("kind")? {
                RecordKind::User => set_mark(&mut all.users, row),
                RecordKind::Organization => set_mark(&mut all.organizations, row),
                RecordKind::Board => set_mark(&mut all.boards, row),
            },
        )
        .await?;
        all.members = self.all_members().await?;
        Ok(all)
    }

    pub async fn is_synced(&mut self, user: &UserId) -> Result<bool> {
        let select = sql!("SELECT 1 FROM tollgate_synced WHERE kind = 'user' AND id = ?", user);
        Ok(!self.all(select).await?.is_empty())
    }

    async fn all_members(&mut self) -> Result<BTreeMap<Membership, Marked<Role, ()>>> {
        let (mut ids, mut users, mut roles) = (Interner::new(), Interner::new(), Interner::new());
        let mut membership = |row: &Row| -> Result<Membership> {
            let (id, user) =
                (ids.share(row.parse("group_id")?), users.share(row.parse("user_id")?));
            Ok(Membership { group: row.parse("group_kind")?, id, user })
        };
        let mut found = Vec::new();
        self.scan(
            sql!("SELECT group_kind, group_id, user_id, role FROM tollgate_members"),
            MEMBER_KEY,
            |row| {
                found.push((membership(row)?, roles.share(row.parse::<Role>("role")?).into()));
                Ok(())
            },
        )
        .await?;
        let mut members = BTreeMap::<_, Marked<Role, ()>>::from_iter(found);
        self.scan(
            sql!("SELECT group_kind, group_id, user_id FROM tollgate_synced_members"),
            MEMBER_KEY,
            |row| {
                members.entry(membership(row)?).and_modify(|member| member.mark = Some(()));
                Ok(())
            },
        )
        .await?;
        Ok(members)
    }

    /// Visits each row of a table, in pages along its primary `key`.
    async fn scan(
        &mut self,
        select: Sql,
        key: &[&'static str],
        mut visit: impl FnMut(&Row) -> Result<()>,
    ) -> Result<()> {
        let columns = key.iter().enumerate().fold(Sql::default(), |list, (index, column)| {
            list.then(if index == 0 { "" } else { ", " }).then(column)
        });
        let mut after = vec![String::new(); key.len()];
        loop {
            let page =
                select.clone().then(" WHERE (").join(columns.clone()).then(") > ").list(after);
            let page = page.then(" ORDER BY ").join(columns.clone()).then(" LIMIT ?");
            let rows = self.all(page.bind(PAGE as i64)).await?;
            rows.iter().try_for_each(&mut visit)?;
            let Some(last) = rows.get(PAGE - 1) else { return Ok(()) };
            after = key.iter().map(|column| last.get(column)).collect::<Result<_>>()?;
        }
    }
}

fn set_mark<K: Ord + Borrow<str>, T>(
    records: &mut BTreeMap<K, Marked<T>>,
    row: &Row,
) -> Result<()> {
    if let Some(marked) = records.get_mut(row.get::<&str>("id")?) {
        let held_among = row.get::<Option<i64>>("held_among")?;
        marked.mark = Some(Mark {
            created: row.get::<Option<&str>>("created")?.map(Into::into),
            disabled: row.flag("disabled")?,
            held_among: held_among.and_then(|it| it.try_into().ok()),
            awaited: held_among == Some(AWAITED),
        });
    }
    Ok(())
}

impl Transaction {
    pub async fn put_marks(
        &mut self,
        kind: RecordKind,
        marks: &BTreeMap<impl Borrow<str>, Mark>,
    ) -> Result<()> {
        let insert =
            "INSERT INTO tollgate_synced (kind, id, created, disabled, held_among) VALUES ";
        let update = " ON CONFLICT (kind, id) DO UPDATE SET created = excluded.created,
            disabled = excluded.disabled, held_among = excluded.held_among";
        let marks: Vec<(&str, &Mark)> =
            marks.iter().map(|(id, mark)| (id.borrow(), mark)).collect();
        for marks in marks.chunks(PAGE) {
            let rows = Vec::from_iter(marks.iter().map(|&(id, mark)| {
                let created = mark.created.as_deref();
                let held_among = Value::Integer(if mark.awaited {
                    Some(AWAITED)
                } else {
                    mark.held_among.map(Into::into)
                });
                [(&kind).into(), id.into(), created.into(), mark.disabled.into(), held_among]
            }));
            self.run_rows(insert, rows, update).await?;
        }
        Ok(())
    }

    pub async fn mark_members(&mut self, members: &[Membership]) -> Result<()> {
        let insert = "INSERT INTO tollgate_synced_members (group_kind, group_id, user_id) VALUES ";
        for members in members.chunks(PAGE) {
            let row = |Membership { group, id, user }: &_| [group.into(), id.into(), user.into()];
            let rows = members.iter().map(row).collect();
            self.run_rows(insert, rows, " ON CONFLICT DO NOTHING").await?;
        }
        Ok(())
    }
}
