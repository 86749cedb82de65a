//! The file that holds the store's URL, whose password may be rotated while a gateway runs.

use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use super::{Location, PostgresUrl};
use crate::input::read_text;

pub(super) struct UrlFile {
    path: PathBuf,
    /// What it held when it was last read again.
    latest: Mutex<Option<PostgresUrl>>,
}

impl UrlFile {
    pub fn new(path: PathBuf) -> Self {
        Self { path, latest: Mutex::default() }
    }

    pub fn latest(&self) -> Option<PostgresUrl> {
        self.latest.lock().clone()
    }

    /// Gives another way into the same database, if the file has one by now. Another database is
    /// not followed: nothing has checked its app or its master key.
    pub fn instead_of(&self, refused: &PostgresUrl) -> Option<PostgresUrl> {
        let text = read_text(&self.path, 1).ok()?;
        let (Location::Postgres(url), _) = Location::parse(&text, Path::new("")).ok()? else {
            return None;
        };
        if url == *refused || url.to_string() != refused.to_string() {
            return None;
        }
        if self.latest.lock().replace(url.clone()).as_ref() != Some(&url) {
            tracing::info!("read a new login for the store from TOLLGATE_DATABASE_URL_FILE");
        }
        Some(url)
    }
}
