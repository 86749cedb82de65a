//! Each record's own time of last use. It outlasts the 90 days of usage, and the previous release
//! knows no other. Rewriting a record costs several times what counting does, so a flush rewrites
//! only so many.

use std::collections::BTreeMap;

use crate::directory::RecordId;
use crate::store::{Store, StoreError, UsedTable};
use crate::time::Timestamp;

const MAX_PER_FLUSH: usize = 10_000;

#[derive(Default)]
pub(super) struct Stamps {
    /// These are written before any of `waiting`, so that every record has its turn.
    due: Uses,
    waiting: Uses,
}

type Uses = BTreeMap<(UsedTable, RecordId), Timestamp>;

impl Stamps {
    pub fn add(&mut self, table: UsedTable, id: RecordId, at: Timestamp) {
        let key = (table, id);
        let latest = match self.due.get_mut(&key) {
            Some(latest) => latest,
            None => self.waiting.entry(key).or_insert(at),
        };
        *latest = at.max(*latest);
    }

    pub fn is_empty(&self) -> bool {
        self.due.is_empty() && self.waiting.is_empty()
    }

    pub async fn write_some(&mut self, store: &Store) -> Result<(), StoreError> {
        if self.due.is_empty() || self.due.len() + self.waiting.len() <= MAX_PER_FLUSH {
            self.due.append(&mut self.waiting);
        }
        let turn =
            Vec::from_iter(self.due.iter().take(MAX_PER_FLUSH).map(|(key, at)| (key.clone(), *at)));
        for of_one_table in turn.chunk_by(|a, b| a.0.0 == b.0.0) {
            let table = of_one_table[0].0.0;
            let uses = Vec::from_iter(of_one_table.iter().map(|((_, id), at)| (id, *at)));
            for id in store.read().await?.record_uses(table, &uses).await? {
                self.waiting.extend(self.due.remove_entry(&(table, id)));
            }
            of_one_table.iter().for_each(|(key, _)| _ = self.due.remove(key));
        }
        Ok(())
    }
}
