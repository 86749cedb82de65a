//! `[sync]`: the directory from the app's own database.

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Deserialize;
use sqlx::ConnectOptions;
#[cfg(feature = "mysql")]
use sqlx::mysql::{MySqlConnectOptions, MySqlSslMode};
use toml::Spanned;

use super::Source;
use crate::store::{Location, PostgresUrl};
use crate::string_types::{Invalid, invalid};
use crate::time::Span;
use crate::token::Secret;

/// sqlx would ignore any other, even one that asks for TLS.
const MYSQL_PARAMETERS: [&str; 11] = [
    "ssl-mode",
    "ssl-ca",
    "ssl-cert",
    "ssl-key",
    "socket",
    "charset",
    "collation",
    "sslmode",
    "sslca",
    "sslcert",
    "sslkey",
];

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Table {
    pub(super) url: Spanned<Secret>,
    every: Option<Spanned<Span>>,
    users: Option<Spanned<String>>,
    organizations: Option<Spanned<String>>,
    boards: Option<Spanned<String>>,
    organization_members: Option<Spanned<String>>,
    board_members: Option<Spanned<String>>,
}

/// Each query is one statement, with no semicolon at its end.
pub struct SyncSettings {
    pub database: AppDatabase,
    /// Without it, only `tollgate sync` runs the queries.
    pub every: Option<Duration>,
    pub users: Option<String>,
    pub organizations: Option<String>,
    pub boards: Option<String>,
    pub organization_members: Option<String>,
    pub board_members: Option<String>,
}

pub enum AppDatabase {
    Postgres(PostgresUrl),
    #[cfg(feature = "mysql")]
    MySql(Box<MySqlConnectOptions>),
    Sqlite(PathBuf),
}

impl Table {
    pub(super) fn check(table: Spanned<Self>, source: &Source) -> Result<SyncSettings, Invalid> {
        let (span, table) = (table.span(), table.into_inner());
        let database = AppDatabase::check(&table.url, "sync.url", true, source)?;
        let query = |text: Option<_>| text.map(|text| database.statement(text, source)).transpose();
        let settings = SyncSettings {
            every: source.at_least(table.every, Duration::from_millis(100))?,
            users: query(table.users)?,
            organizations: query(table.organizations)?,
            boards: query(table.boards)?,
            organization_members: query(table.organization_members)?,
            board_members: query(table.board_members)?,
            database,
        };
        let SyncSettings {
            users, organizations, boards, organization_members, board_members, ..
        } = &settings;
        if [users, organizations, boards, organization_members, board_members]
            .iter()
            .all(|it| it.is_none())
        {
            let message = "[sync] needs a query: users, organizations, boards, organization_members or board_members";
            return Err(source.document.error(&span, message));
        }
        Ok(settings)
    }
}

impl SyncSettings {
    /// Whether the text of `users` selects a `role`, or every column.
    pub fn sets_roles(&self) -> bool {
        let selected = regex::Regex::new(r#"(?i)(\brole["`\]]?|\*)\s*(,|--|/\*|from\b|union\b|$)"#);
        selected
            .ok()
            .zip(self.users.as_ref())
            .is_some_and(|(selected, query)| selected.is_match(query))
    }
}

/// Drops the semicolon at the end, and any comments after it.
fn statement(text: &str) -> Result<String, Invalid> {
    let is_blank = |line: &str| line.trim().is_empty() || line.trim_start().starts_with("--");
    let mut text = text.trim();
    while let Some((before, after)) = text.rsplit_once(';') {
        // In `WHERE a <> ';--'` the quote is still open.
        if !after.lines().all(is_blank)
            || before.matches('\'').count() % 2 == 1 && after.contains('\'')
        {
            break;
        }
        text = before.trim_end();
    }
    match text.lines().all(is_blank) {
        true => Err(invalid!("the query is empty; write a SELECT, or leave the key out")),
        false => Ok(text.into()),
    }
}

impl AppDatabase {
    /// `key` names the setting in errors.
    pub(super) fn check(
        url: &Spanned<Secret>,
        key: &str,
        warns: bool,
        source: &Source,
    ) -> Result<Self, Invalid> {
        let parsed = Self::parse(url.get_ref().expose(), &source.folder);
        let (database, warnings) =
            parsed.map_err(|error| source.error(url, error.0.replace("sync.url", key)))?;
        warnings.iter().filter(|_| warns).for_each(|warning| source.warn(url, warning));
        Ok(database)
    }

    pub(super) fn statement(
        &self,
        text: Spanned<String>,
        source: &Source,
    ) -> Result<String, Invalid> {
        if !matches!(self, Self::Postgres(_) | Self::Sqlite(_)) && text.get_ref().contains("||") {
            source.warn(&text, "|| means OR in MySQL, unless the server's sql_mode says otherwise; write OR or CONCAT()");
        }
        source.at(text, |text| statement(&text))
    }

    /// No message repeats any of the URL. It also gives warnings.
    fn parse(url: &str, folder: &Path) -> Result<(Self, Vec<String>), Invalid> {
        let url = url.trim();
        let (scheme, rest) = url.split_once(':').ok_or_else(malformed)?;
        match scheme {
            "sqlite" => {}
            _ if has_stray_at_sign(rest) => return Err(malformed()),
            #[cfg(feature = "mysql")]
            "mysql" | "mariadb" => return Self::mysql(url),
            #[cfg(not(feature = "mysql"))]
            "mysql" | "mariadb" => {
                return Err(invalid!("MySQL needs Tollgate's cargo feature \"mysql\""));
            }
            "postgres" | "postgresql" if rest.starts_with("//") => {}
            _ => return Err(malformed()),
        }
        let reword = |message: String| message.replace("the store's", "the app database's");
        let (location, warnings) = Location::parse(url, folder).map_err(|error| match scheme {
            "sqlite" => malformed(),
            _ => Invalid(reword(error.0)),
        })?;
        let database = match location {
            Location::Postgres(url) => Self::Postgres(url),
            Location::Sqlite(path) => Self::Sqlite(path),
        };
        Ok((database, warnings.into_iter().map(reword).collect()))
    }

    #[cfg(feature = "mysql")]
    fn mysql(url: &str) -> Result<(Self, Vec<String>), Invalid> {
        let url = url::Url::parse(url).map_err(|_| malformed())?;
        if url.query_pairs().any(|(name, _)| !MYSQL_PARAMETERS.contains(&&*name)) {
            let known = MYSQL_PARAMETERS[..7].join(", ");
            return Err(invalid!("a MySQL url takes only these parameters: {known}"));
        }
        let options = MySqlConnectOptions::from_url(&url).map_err(|_| malformed())?;
        // A query must mean what it does in MySQL's own client, so the session keeps its defaults.
        let mut options =
            options.pipes_as_concat(false).no_engine_substitution(false).timezone(None);
        let has = |wanted: &str| url.query_pairs().any(|(name, _)| name.replace('-', "") == wanted);
        let mut warnings = Vec::new();
        match options.get_ssl_mode() {
            _ if !has("sslca") => {}
            _ if !has("sslmode") => options = options.ssl_mode(MySqlSslMode::VerifyCa),
            MySqlSslMode::VerifyCa | MySqlSslMode::VerifyIdentity => {}
            _ => warnings.push(
                "ssl-ca has no effect unless ssl-mode is VERIFY_CA or VERIFY_IDENTITY".into(),
            ),
        }
        Ok((Self::MySql(options.into()), warnings))
    }
}

/// After a `/` or `#` in a password, its rest would be taken for the database's name, and shown.
fn has_stray_at_sign(after_scheme: &str) -> bool {
    let before_query = after_scheme.trim_start_matches("//").split('?').next().unwrap_or_default();
    before_query.split_once(['/', '#']).is_some_and(|(_, rest)| rest.contains('@'))
}

fn malformed() -> Invalid {
    invalid!(
        "sync.url must look like postgres://user:password@host/database, mysql://user:password@host/database or sqlite://app.db; percent-encode any / ? # or @ in a password"
    )
}

impl fmt::Display for AppDatabase {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Postgres(url) => url.fmt(f),
            #[cfg(feature = "mysql")]
            Self::MySql(at) => {
                let database = at.get_database().unwrap_or_default();
                write!(f, "mysql://{}:{}/{database}", at.get_host(), at.get_port())
            }
            Self::Sqlite(path) => path.display().fmt(f),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_query_loses_only_its_closing_semicolon() {
        for (written, sent) in [
            (" SELECT 1 ;\n", "SELECT 1"),
            ("SELECT 1;; -- that's all\n-- really", "SELECT 1"),
            ("SELECT ';' AS id", "SELECT ';' AS id"),
            ("SELECT ';--' AS id", "SELECT ';--' AS id"),
        ] {
            assert_eq!(statement(written).unwrap(), sent);
        }
        assert!(statement(" ; -- nothing").is_err());
    }

    #[test]
    fn no_password_is_shown() {
        for scheme in ["postgres", "mysql", "mariadb", "oracle"] {
            for password in ["4711", "4711/x", "4711#x", "4711?x", "x@4711", "4711%zz"] {
                let url = format!("{scheme}://reader:{password}@db/app");
                let shown = match AppDatabase::parse(&url, Path::new("")) {
                    Ok((database, warnings)) => format!("{database} {warnings:?}"),
                    Err(error) => error.0,
                };
                assert!(!shown.contains("4711"), "{url}: {shown}");
            }
        }
    }
}
