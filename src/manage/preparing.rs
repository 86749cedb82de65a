//! Making a store current, and making sure that it is this app's, under these master keys.

use super::keys::KeyError;
use crate::store::{Db, Store, StoreError};
use crate::string_types::invalid;
use crate::token::Keyring;

/// What a store says of whom it belongs to.
struct Recorded {
    app: Option<String>,
    fingerprints: Vec<String>,
}

impl Recorded {
    /// Fails if it is another app's, or under other keys.
    async fn matching(db: &mut Db, keyring: &Keyring, app: Option<&str>) -> Result<Self, KeyError> {
        let recorded = Self { app: db.app().await?, fingerprints: db.key_fingerprints().await? };
        if let Some((theirs, ours)) = recorded.app.as_deref().zip(app).filter(|(a, b)| a != b) {
            return Err(invalid!(
                "the store belongs to the app {theirs:?}, but store.app is {ours:?}. Give each app a store of its own; if this one was renamed, run `tollgate migrate --rename`"
            )
            .into());
        }
        let known = &recorded.fingerprints;
        if !known.is_empty() && !known.iter().any(|fingerprint| keyring.knows(fingerprint)) {
            return Err(invalid!(
                "the master key does not match the store. Set TOLLGATE_MASTER_KEY to the store's key; to change keys, put the old one in TOLLGATE_PREVIOUS_MASTER_KEYS"
            )
            .into());
        }
        Ok(recorded)
    }
}

/// The first use records the key's check and the app's name. It may give a warning.
pub async fn prepare_store(
    store: &Store,
    keyring: &Keyring,
    app: Option<&str>,
) -> Result<Option<String>, KeyError> {
    store.migrate().await?;
    store.find_role().await?;
    let recorded = Recorded::matching(&mut store.read().await?, keyring, app).await?;
    let lacks_app = app.is_some() && recorded.app.is_none();
    if store.is_read_only() {
        // Serving with nothing to compare would let two apps share the store unnoticed.
        if lacks_app || recorded.fingerprints.is_empty() {
            let missing = if lacks_app { "store.app" } else { "the master key's check" };
            return Err(StoreError::NotPrepared(format!("{missing} is not recorded")).into());
        }
    } else if lacks_app || !recorded.fingerprints.contains(&keyring.fingerprint()) {
        let mut write = store.write().await?;
        // Asked again under the lock: another process may have got here first.
        Recorded::matching(&mut write, keyring, app).await?;
        write.add_key(&keyring.fingerprint()).await?;
        if let Some(app) = app {
            write.set_app(app).await?;
        }
        write.commit().await?;
    }
    Ok(recorded.app.filter(|_| app.is_none()).map(|theirs| {
        format!("the store belongs to the app {theirs:?}, and store.app is not set; set it, so that another app's store is refused")
    }))
}

/// The master key must still match, so that a wrong URL renames nobody else's store.
pub async fn rename_store(store: &Store, keyring: &Keyring, app: &str) -> Result<(), KeyError> {
    prepare_store(store, keyring, None).await?;
    let mut write = store.write().await?;
    write.set_app(app).await?;
    Ok(write.commit().await?)
}
