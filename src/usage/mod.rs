//! Usage and last use: counted in memory, and written in batches.

mod counter;
mod stamps;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

pub use counter::{Counter, Use};
use parking_lot::Mutex;
use stamps::Stamps;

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
    counters: Vec<Arc<Counter>>,
    tallies: BTreeMap<UsageKey, Tally>,
    /// The store may have it already, so it must be sent again just as it is, and before any other.
    batch: UsageBatch,
    stamps: Stamps,
}

pub enum Flushed {
    All,
    /// The counts are written, but some records' own time of last use waits for the next flush.
    Some,
}

impl Usage {
    pub fn new(store: Store) -> Self {
        let batch =
            UsageBatch { writer: rand::random_range(1..i64::MAX), number: 0, rows: Vec::new() };
        let unwritten = Unwritten {
            counters: Vec::new(),
            tallies: BTreeMap::new(),
            batch,
            stamps: Stamps::default(),
        };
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
        unwritten.counters.append(&mut self.used.lock());
        let mut counted = Ok(());
        while let Some(counter) = unwritten.counters.pop() {
            unwritten.collect(&counter);
            // As they come, so that many tokens' rows are not all held at once.
            if counted.is_ok() && unwritten.tallies.len() >= UsageBatch::MAX_ROWS {
                counted = unwritten.write_counts(&self.store).await;
            }
            // The same task follows the store's changes, and revocations wait for it.
            tokio::task::coop::consume_budget().await;
        }
        if counted.is_ok() {
            counted = unwritten.write_counts(&self.store).await;
        }
        let stamps = &mut unwritten.stamps;
        stamps.write_some(&self.store).await.and(counted)?;
        Ok(if stamps.is_empty() { Flushed::All } else { Flushed::Some })
    }
}

impl Unwritten {
    async fn write_counts(&mut self, store: &Store) -> Result<(), StoreError> {
        let Self { tallies, batch, .. } = self;
        while !(batch.rows.is_empty() && tallies.is_empty()) {
            if batch.rows.is_empty() {
                batch.number += 1;
                batch
                    .rows
                    .extend(std::iter::from_fn(|| tallies.pop_first()).take(UsageBatch::MAX_ROWS));
            }
            store.add_usage(batch).await?;
            batch.rows = Vec::new();
        }
        Ok(())
    }

    fn collect(&mut self, counter: &Counter) {
        let table = if counter.is_grant { UsedTable::Grants } else { UsedTable::Tokens };
        for line in counter.take() {
            let scopes = line.scopes.iter().map(Scope::as_str).collect::<Vec<_>>().join(" ");
            *self
                .tallies
                .entry(UsageKey { id: counter.id.clone(), day: line.day, scopes })
                .or_default() += line.tally;
            if let Some((at, _)) = line.tally.last {
                self.stamps.add(table, counter.id.clone(), at);
            }
        }
    }
}
