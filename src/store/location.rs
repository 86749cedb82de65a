//! Where a store is.

use std::fmt;
use std::path::{Path, PathBuf};

use super::postgres_url::PostgresUrl;
use crate::string_types::{Invalid, invalid};

#[derive(Clone, PartialEq)]
pub enum Location {
    Sqlite(PathBuf),
    Postgres(PostgresUrl),
}

impl Location {
    /// A relative SQLite path starts at `folder`. No message repeats the URL's password.
    /// It also gives warnings, of the parts of the URL that have no effect.
    pub fn parse(url: &str, folder: &Path) -> Result<(Self, Vec<String>), Invalid> {
        let url = url.trim();
        if let Some(rest) = url.strip_prefix("sqlite://").or(url.strip_prefix("sqlite:")) {
            let (path, query) = rest.split_once('?').unwrap_or((rest, ""));
            if path.is_empty() || path == ":memory:" {
                return Err(invalid!(
                    "a SQLite store is a file that commands and gateways share, as in sqlite://tollgate.db"
                ));
            }
            let ignored = (!query.is_empty())
                .then(|| "what follows the ? in a SQLite url has no effect".to_owned());
            return Ok((Self::Sqlite(folder.join(path)), Vec::from_iter(ignored)));
        }
        let Some(rest) = url.strip_prefix("postgres://").or(url.strip_prefix("postgresql://"))
        else {
            return Err(invalid!(
                "the store's url must look like sqlite://tollgate.db or postgres://user:password@host/database"
            ));
        };
        let url = PostgresUrl::parse(rest, |name| std::env::var(name).ok())?;
        let warnings = url.warnings.clone();
        Ok((Self::Postgres(url), warnings))
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Sqlite(path) => path.display().fmt(f),
            Self::Postgres(url) => url.fmt(f),
        }
    }
}
