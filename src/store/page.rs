//! Lists, newest first, paged by the last id seen so that a late page costs what the first does.

use super::sql::{Row, Sql};
use super::{Db, Result};
use crate::directory::RecordId;

#[derive(Debug, Clone)]
pub struct Paging {
    pub cursor: Option<RecordId>,
    pub limit: u16,
}

pub struct Page<T> {
    pub items: Vec<T>,
    pub next: Option<RecordId>,
}

impl<T> Page<T> {
    pub fn map<U>(self, convert: impl FnMut(T) -> U) -> Page<U> {
        Page { items: self.items.into_iter().map(convert).collect(), next: self.next }
    }

    /// Makes one page of two that `paging` gave from different tables. Ids sort by time in both.
    pub(super) fn merge(self, other: Self, paging: &Paging, id: fn(&T) -> &RecordId) -> Self {
        let mut items = self.items;
        items.extend(other.items);
        items.sort_by(|a, b| id(b).cmp(id(a)));
        let more = self.next.is_some() || other.next.is_some() || items.len() > paging.limit.into();
        items.truncate(paging.limit.into());
        Self { next: items.last().filter(|_| more).map(|last| id(last).clone()), items }
    }
}

impl Db {
    /// `select` ends in a WHERE clause, over a table with the alias `t`.
    pub(super) async fn page<T>(
        &mut self,
        select: Sql,
        paging: &Paging,
        read: fn(&Row) -> Result<T>,
    ) -> Result<Page<T>> {
        let select = select.when(" AND t.id < ?", paging.cursor.as_ref());
        let mut rows = self
            .all(select.then(" ORDER BY t.id DESC LIMIT ?").bind(i64::from(paging.limit) + 1))
            .await?;
        let more = rows.len() > paging.limit.into();
        rows.truncate(paging.limit.into());
        let next = rows.last().filter(|_| more).map(|row| row.parse("id")).transpose()?;
        Ok(Page { items: rows.iter().map(read).collect::<Result<_>>()?, next })
    }
}
