//! Usage and last use: counted in memory, and written in batches.

mod counter;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

pub use counter::{Counter, Use};
use parking_lot::Mutex;

use crate::directory::RecordId;
use crate::store::{Store, StoreError, Tally, UsageBatch, UsageKey, UsedTable};
use crate::time::Timestamp;
use crate::token::Scope;

pub struct Usage {
    store: Store,
    /// A token joins once between flushes, so a busy one does not take this lock.
    used: Mutex<Vec<Arc<Counter>>>,
    unwritten: tokio::sync::Mutex<Unwritten>,
}

/// A flush that fails or is cancelled leaves here all that it is not sure to have written.
struct Unwritten {
    tallies: BTreeMap<UsageKey, Tally>,
    /// The store may have it already, so it must be sent again just as it is, and before any other.
    batch: UsageBatch,
    last_uses: BTreeMap<UsedTable, BTreeMap<RecordId, Timestamp>>,
}

pub enum Flushed {
    All,
    /// Another process held some of the rows. They are kept for the next flush.
    Some,
}

impl Usage {
    pub fn new(store: Store) -> Self {
        let batch =
            UsageBatch { writer: rand::random_range(1..i64::MAX), number: 0, rows: Vec::new() };
        let unwritten = Unwritten { tallies: BTreeMap::new(), batch, last_uses: BTreeMap::new() };
        Self { store, used: Mutex::default(), unwritten: unwritten.into() }
    }

    pub fn record(
        &self,
        counter: &Arc<Counter>,
        used: &Use<'_>,
        now: Timestamp,
        client: Option<IpAddr>,
    ) {
        if counter.add(used, now, client) {
            self.used.lock().push(Arc::clone(counter));
        }
    }

    pub async fn flush(&self) -> Result<Flushed, StoreError> {
        let mut unwritten = self.unwritten.lock().await;
        let used = std::mem::take(&mut *self.used.lock());
        used.into_iter().for_each(|counter| unwritten.collect(&counter));
        let Unwritten { tallies, batch, last_uses } = &mut *unwritten;
        let (counts, last) = (self.write_counts(tallies, batch), self.write_last_uses(last_uses));
        // SQLite has one writer, and two of ours would only wait for each other.
        let (counts, last) = if self.store.is_postgres() {
            tokio::join!(counts, last)
        } else {
            (counts.await, last.await)
        };
        counts.and(last)
    }

    async fn write_counts(
        &self,
        tallies: &mut BTreeMap<UsageKey, Tally>,
        batch: &mut UsageBatch,
    ) -> Result<(), StoreError> {
        while !(batch.rows.is_empty() && tallies.is_empty()) {
            if batch.rows.is_empty() {
                batch.number += 1;
                batch
                    .rows
                    .extend(std::iter::from_fn(|| tallies.pop_first()).take(UsageBatch::MAX_ROWS));
            }
            self.store.add_usage(batch).await?;
            batch.rows = Vec::new();
        }
        Ok(())
    }

    async fn write_last_uses(
        &self,
        last_uses: &mut BTreeMap<UsedTable, BTreeMap<RecordId, Timestamp>>,
    ) -> Result<Flushed, StoreError> {
        for (table, uses) in last_uses.iter_mut() {
            let busy =
                self.store.read().await?.record_uses(*table, &Vec::from_iter(uses.iter())).await?;
            *uses = busy.into_iter().filter_map(|id| uses.remove_entry(&id)).collect();
        }
        last_uses.retain(|_, uses| !uses.is_empty());
        Ok(if last_uses.is_empty() { Flushed::All } else { Flushed::Some })
    }
}

impl Unwritten {
    fn collect(&mut self, counter: &Counter) {
        let table = if counter.is_grant { UsedTable::Grants } else { UsedTable::Tokens };
        for line in counter.take() {
            let scopes = line.scopes.iter().map(Scope::as_str).collect::<Vec<_>>().join(" ");
            *self
                .tallies
                .entry(UsageKey { id: counter.id.clone(), day: line.day, scopes })
                .or_default() += line.tally;
            if let Some((at, _)) = line.tally.last {
                let latest = self
                    .last_uses
                    .entry(table)
                    .or_default()
                    .entry(counter.id.clone())
                    .or_insert(at);
                *latest = at.max(*latest);
            }
        }
    }
}
