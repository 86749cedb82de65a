//! Each thread's own copies of the records that it asks for again and again.
//!
//! Threads that share a record also share the counts in and around it, and each write to one takes
//! its cache line from the others. A copy has the version of its original and is checked in the same
//! way at each use, so it lasts no longer.

use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use foldhash::fast::RandomState;
use parking_lot::Mutex;
use thread_local::ThreadLocal;

use super::{Cache, Cached};

const PLACES: usize = 256;
/// A key must have kept its place for so many uses, or keys that take turns would be copied in vain.
const COPY_AFTER: u32 = 16;
/// The cache evicts what it is not asked for, so it is asked this often all the same.
const RENEW_EVERY: u32 = 1024;

pub struct Copies<K: Send, V: Send + Sync> {
    /// Only the metrics take another thread's lock.
    threads: ThreadLocal<Mutex<Table<K, V>>>,
    hasher: RandomState,
    copy: fn(&V) -> V,
}

/// Aligned, so that two threads' tables share no cache line.
#[repr(align(128))]
struct Table<K, V> {
    places: Box<[Option<Place<K, V>>]>,
    hits: u64,
}

struct Place<K, V> {
    key: K,
    uses: u32,
    copy: Option<Arc<Cached<V>>>,
}

impl<K: Hash + Eq + Clone + Send + Sync + 'static, V: Send + Sync + 'static> Copies<K, V> {
    pub fn new(copy: fn(&V) -> V) -> Self {
        Self { threads: ThreadLocal::new(), hasher: RandomState::default(), copy }
    }

    /// As [`Cache::warm`].
    pub fn warm(&self, cache: &Cache<K, V>, key: &K) -> Option<Arc<Cached<V>>> {
        let empty = || Table { places: (0..PLACES).map(|_| None).collect(), hits: 0 }.into();
        let Table { places, hits } = &mut *self.threads.get_or(empty).lock();
        let place = &mut places[self.hasher.hash_one(key) as usize % PLACES];
        place.take_if(|place| place.key != *key);
        let place = place.get_or_insert_with(|| Place { key: key.clone(), uses: 0, copy: None });
        place.uses = place.uses.wrapping_add(1);
        place
            .copy
            .take_if(|copy| place.uses.is_multiple_of(RENEW_EVERY) || !cache.is_current(copy));
        if let Some(copy) = &place.copy {
            *hits += 1;
            return Some(Arc::clone(copy));
        }
        let original = cache.warm(key)?;
        if place.uses >= COPY_AFTER && !original.is_large() {
            place.copy = Some(original.copied(self.copy));
        }
        Some(original)
    }

    /// Since this was last asked.
    pub fn take_hits(&self) -> u64 {
        self.threads.iter().map(|table| std::mem::take(&mut table.lock().hits)).sum()
    }
}

#[cfg(test)]
mod tests {
    use std::future::ready;

    use super::*;
    use crate::cache::{Generations, Loaded, Slot};

    #[tokio::test]
    async fn a_copy_is_made_of_a_small_record_in_steady_use_and_falls_with_it() {
        let generations = Arc::new(Generations::new());
        let runtime = tokio::runtime::Handle::current();
        let cache = Arc::new(Cache::new("test", 100, Arc::clone(&generations), runtime));
        let copies = Copies::new(|_: &&str| "copy");
        for (weight, when_hot) in [(1, "copy"), (2, "original")] {
            let depends_on = || vec![Slot::ANY_BOARD];
            let load =
                || ready(Ok(Loaded { value: Some("original"), depends_on: depends_on(), weight }));
            cache.load(&weight, load).await.unwrap();
            let find = || copies.warm(&cache, &weight).map(|found| **found);
            assert!((0..COPY_AFTER).all(|_| find() == Some("original")));
            assert_eq!(find(), Some(when_hot));
            generations.invalidate([Slot::ANY_BOARD]);
            assert_eq!(find(), None);
        }
        assert_eq!([copies.take_hits(), copies.take_hits()], [1, 0]);
    }
}
