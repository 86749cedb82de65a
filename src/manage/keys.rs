//! Finding the master keys.

use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use crate::config::{master_keys, read_key};
use crate::store::{Location, Store, StoreError};
use crate::string_types::{Invalid, invalid};
use crate::token::{Keyring, Secret};

#[derive(Debug, thiserror::Error)]
pub enum KeyError {
    #[error(transparent)]
    Invalid(#[from] Invalid),
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// Needs no answer from Postgres, so a gateway can start before its database.
pub async fn find_keys(store: &Store) -> Result<Keyring, KeyError> {
    let (current, earlier) = master_keys()?;
    let current = match (current, store.location()) {
        (Some(key), _) => key,
        (None, Location::Sqlite(path)) => {
            store.migrate().await?;
            // Read before the key file: a process that registers a key has written its file by then.
            let known = store.read().await?.key_fingerprints().await?;
            from_file(path.with_added_extension("key"), known.is_empty())?
        }
        (None, Location::Postgres(_)) => {
            return Err(invalid!("Postgres needs TOLLGATE_MASTER_KEY: 32 or more bytes of text, as from `openssl rand -hex 32`").into());
        }
    };
    Ok(Keyring::new(&current, &earlier)?)
}

fn from_file(path: PathBuf, store_is_new: bool) -> Result<Secret, Invalid> {
    if !path.exists() {
        if !store_is_new {
            let path = path.display();
            return Err(invalid!(
                "no master key matches the store: TOLLGATE_MASTER_KEY is not set, and {path} is missing"
            ));
        }
        create(&path).map_err(|error| invalid!("cannot write {}: {error}", path.display()))?;
    }
    read_key(&path)
}

/// The file appears whole and with mode 0600, and of several that race the first one stays.
fn create(path: &Path) -> std::io::Result<()> {
    let folder =
        path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    writeln!(file, "{}{}", Secret::random().expose(), Secret::random().expose())?;
    file.as_file().sync_all()?;
    match file.persist_noclobber(path) {
        Err(lost) if lost.error.kind() != ErrorKind::AlreadyExists => Err(lost.error),
        _ => std::fs::File::open(folder)?.sync_all(),
    }
}
