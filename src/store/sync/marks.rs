//! The whole directory, with the marks on the records that sync owns.

use std::borrow::Borrow;
use std::collections::{BTreeMap, HashSet};

use crate::directory::{Board, Organization, RecordKind, Role, User, UserId};
use crate::room::LIMITS;
use crate::store::directory::{
    SELECT_BOARDS, SELECT_ORGANIZATIONS, USER_COLUMNS, board, organization, user,
};
use crate::store::sql::{Row, Sql, Value, sql};
use crate::store::{Db, Membership, Result, StoreError, Transaction};

/// Rows in memory at once, as the driver holds them.
const PAGE: usize = 2000;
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

#[derive(Debug, Clone)]
pub struct Marked<T, M = Mark> {
    pub record: T,
    /// None unless sync owns it.
    pub mark: Option<M>,
}

pub enum StoredRecord {
    User(Marked<User>),
    Organization(Marked<Organization>),
    Board(Marked<Board>),
    Member(Membership, Marked<Role, ()>),
}

impl Db {
    /// Visits every record. Outside a transaction, those that change meanwhile may be seen in
    /// either state.
    pub async fn scan_directory<E: From<StoreError>>(
        &mut self,
        mut visit: impl FnMut(StoredRecord) -> std::result::Result<(), E>,
    ) -> std::result::Result<(), E> {
        let users = sql!("SELECT id, ").then(USER_COLUMNS).then(" FROM tollgate_users u");
        let columns =
            "id, user_id, email, user_name, status, user_role, deleted, user_plan, user_quota";
        let users = with_marks(columns, users, RecordKind::User);
        self.scan(users, &["id"], |row| match row.flag("deleted")? {
            true => Ok(()),
            false => visit(StoredRecord::User(marked(row, user)?)),
        })
        .await?;
        let columns = "id, name, plan, quota";
        let organizations =
            with_marks(columns, sql!(SELECT_ORGANIZATIONS), RecordKind::Organization);
        self.scan(organizations, &["id"], |row| {
            visit(StoredRecord::Organization(marked(row, organization)?))
        })
        .await?;
        let columns = "id, name, organization_id, visibility, billing, implied, plan, quota";
        let boards = with_marks(columns, sql!(SELECT_BOARDS), RecordKind::Board);
        self.scan(boards, &["id"], |row| visit(StoredRecord::Board(marked(row, board)?))).await?;
        let members = "SELECT group_kind, group_id, user_id, role,
            (SELECT COUNT(*) FROM tollgate_synced_members s WHERE s.group_kind = m.group_kind
                AND s.group_id = m.group_id AND s.user_id = m.user_id) AS is_marked
            FROM tollgate_members m";
        self.scan(sql!(members), MEMBER_KEY, |row| {
            let (id, user) = (row.parse("group_id")?, row.parse("user_id")?);
            let membership = Membership { group: row.parse("group_kind")?, id, user };
            let (record, mark) = (row.parse("role")?, row.flag("is_marked")?.then_some(()));
            visit(StoredRecord::Member(membership, Marked { record, mark }))
        })
        .await
    }

    /// Those whose mark is [`Mark::awaited`].
    pub async fn awaited_users(&mut self) -> Result<HashSet<UserId>> {
        let select = "SELECT id FROM tollgate_synced WHERE kind = 'user' AND held_among = ?";
        Ok(self.each(sql!(select, AWAITED), |row| row.parse("id")).await?.into_iter().collect())
    }

    pub async fn is_synced(&mut self, user: &UserId) -> Result<bool> {
        let select = sql!("SELECT 1 FROM tollgate_synced WHERE kind = 'user' AND id = ?", user);
        Ok(!self.all(select).await?.is_empty())
    }

    /// Visits each row of a table, in pages along its primary `key`.
    async fn scan<E: From<StoreError>>(
        &mut self,
        select: Sql,
        key: &[&'static str],
        mut visit: impl FnMut(&Row) -> std::result::Result<(), E>,
    ) -> std::result::Result<(), E> {
        let columns = key.iter().enumerate().fold(Sql::default(), |list, (index, column)| {
            list.then(if index == 0 { "" } else { ", " }).then(column)
        });
        let page_size = LIMITS.rows_at_once(PAGE);
        let mut after = vec![String::new(); key.len()];
        loop {
            let page =
                select.clone().then(" WHERE (").join(columns.clone()).then(") > ").list(after);
            let page = page.then(" ORDER BY ").join(columns.clone()).then(" LIMIT ?");
            let rows = self.all(page.bind(page_size as i64)).await?;
            rows.iter().try_for_each(&mut visit)?;
            let Some(last) = rows.get(page_size - 1) else { return Ok(()) };
            after = key.iter().map(|column| last.get(column)).collect::<Result<_>>()?;
        }
    }
}

/// Each part of a mark is looked up by itself: Postgres could read all the marks for each page of a join.
fn with_marks(columns: &'static str, records: Sql, kind: RecordKind) -> Sql {
    let add = |select: Sql, column| {
        let mark = sql!(" FROM tollgate_synced s WHERE s.kind = ? AND s.id = r.id) AS ", &kind);
        select.then(", (SELECT ").then(column).join(mark).then(column)
    };
    let select =
        ["created", "disabled", "held_among"].into_iter().fold(sql!("SELECT ").then(columns), add);
    select.then(" FROM (").join(records).then(") AS r")
}

fn marked<T>(row: &Row, record: fn(&Row) -> Result<T>) -> Result<Marked<T>> {
    let (created, held_among) =
        (row.get::<Option<&str>>("created")?, row.get::<Option<i64>>("held_among")?);
    let mark = row.get::<Option<i64>>("disabled")?.map(|disabled| Mark {
        created: created.map(Into::into),
        disabled: disabled != 0,
        held_among: held_among.and_then(|it| it.try_into().ok()),
        awaited: held_among == Some(AWAITED),
    });
    Ok(Marked { record: record(row)?, mark })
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
