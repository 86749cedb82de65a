//! Tells an imported key from a made-up one with no query. Our own tokens have a tag for that.

use std::sync::Arc;

use tokio::runtime::Handle;

use crate::cache::{Cache, Loaded};
use crate::cache::{Generations, Slot};
use crate::policy::Denial;
use crate::store::{ChangedRecord, Store};
use crate::token::Digest;

pub(super) struct ImportedKeys {
    /// Its one entry is the start of every imported key's digest, sorted.
    starts: Arc<Cache<(), Vec<i64>>>,
}

impl ImportedKeys {
    pub fn new(generations: Arc<Generations>, runtime: Handle) -> Self {
        Self { starts: Cache::new("imported_keys", 1, generations, runtime).into() }
    }

    /// The first of these that an imported key has, if any.
    pub async fn known(
        &self,
        store: &Store,
        digests: Vec<Digest>,
    ) -> Result<Option<Digest>, Denial> {
        let load = || {
            let store = store.clone();
            async move {
                let starts = store.read().await?.imported_digest_starts().await?;
                Ok(Loaded {
                    value: Some(starts),
                    depends_on: vec![Slot::of(&ChangedRecord::ImportedKeys)],
                    weight: 1,
                })
            }
        };
        let starts = match self.starts.warm(&()) {
            None => self.starts.load(&(), load).await?,
            warm => warm,
        };
        Ok(starts.and_then(|starts| {
            digests.into_iter().find(|digest| starts.binary_search(&digest.start()).is_ok())
        }))
    }
}
