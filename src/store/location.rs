//! Where a store is.

use std::fmt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use sqlx::postgres::PgConnectOptions;

use crate::textual::{Invalid, invalid};
use crate::token::Secret;

#[derive(Clone, PartialEq)]
pub enum Location {
    Sqlite(PathBuf),
    Postgres(Secret),
}

impl Location {
    /// A relative SQLite path starts at `folder`. No message repeats the URL's password.
    pub fn parse(url: &str, folder: &Path) -> Result<Self, Invalid> {
        let url = url.trim();
        if let Some(path) = url.strip_prefix("sqlite://").or(url.strip_prefix("sqlite:")) {
            let path = path.split('?').next().unwrap_or_default();
            if path.is_empty() || path == ":memory:" {
                return Err(invalid!(
                    "a SQLite store is a file that commands and gateways share, as in sqlite://tollgate.db"
                ));
            }
            return Ok(Self::Sqlite(folder.join(path)));
        }
        if (url.starts_with("postgres://") || url.starts_with("postgresql://"))
            && postgres_options(url).is_ok()
        {
            return Ok(Self::Postgres(url.to_owned().into()));
        }
        Err(invalid!(
            "the store's url must look like sqlite://tollgate.db or postgres://user:password@host/database"
        ))
    }
}

pub(super) fn postgres_options(url: &str) -> sqlx::Result<PgConnectOptions> {
    let options = PgConnectOptions::from_str(url)?;
    let name = options.get_application_name().unwrap_or("tollgate").to_owned();
    // PgBouncer refuses `extra_float_digits`, and keeps no prepared statement for us.
    Ok(options.application_name(&name).extra_float_digits(None).statement_cache_capacity(0))
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Sqlite(path) => path.display().fmt(f),
            Self::Postgres(url) => {
                let at = postgres_options(url.expose()).map_err(|_| fmt::Error)?;
                let database = at.get_database().unwrap_or_default();
                write!(f, "postgres://{}:{}/{database}", at.get_host(), at.get_port())
            }
        }
    }
}
