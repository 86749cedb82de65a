//! Where a transaction on Postgres does not see what `psql` would.

use sqlx::{Executor, PgConnection, Row};

/// A table that is rewritten after a snapshot began looks empty to it (the manual, 13.6). The
/// snapshot's `pg_class` then names another file than the present one, or lacks the table.
pub const REWRITTEN_TABLES: &str =
    "SELECT 1 FROM pg_locks l LEFT JOIN pg_class c ON c.oid = l.relation
    WHERE l.pid = pg_backend_pid() AND l.locktype = 'relation'
    AND (c.oid IS NULL OR c.relfilenode NOT IN (0, pg_relation_filenode(c.oid)))";

const MAY_READ_FILES: &str = "SELECT 1 WHERE has_table_privilege('pg_file_settings', 'SELECT')
    AND has_function_privilege('pg_show_all_file_settings()', 'EXECUTE')";

const FROM_FILES: &str = "SELECT format('SET LOCAL %s = %L;', name, setting) FROM pg_file_settings
    WHERE lower(name) IN ('timezone', 'datestyle') AND error IS NULL ORDER BY seqno";

/// The most specific comes last.
const FROM_ROLE_AND_DATABASE: &str = "SELECT
        format('SET LOCAL %s = %L;', split_part(pair, '=', 1), split_part(pair, '=', 2))
    FROM pg_db_role_setting, unnest(setconfig) AS pair
    WHERE lower(split_part(pair, '=', 1)) IN ('timezone', 'datestyle')
    AND setdatabase IN (0, (SELECT oid FROM pg_database WHERE datname = current_database()))
    AND setrole IN (0, (SELECT oid FROM pg_roles WHERE rolname = session_user))
    ORDER BY setrole <> 0, setdatabase <> 0";

/// Statements that restore the time zone and the order of dates, which sqlx sets as it connects.
pub async fn overridden_defaults(link: &mut PgConnection) -> sqlx::Result<String> {
    let mut rows = match link.fetch_optional(MAY_READ_FILES).await? {
        Some(_) => link.fetch_all(FROM_FILES).await?,
        None => Vec::new(),
    };
    rows.extend(link.fetch_all(FROM_ROLE_AND_DATABASE).await?);
    rows.iter().map(|row| row.try_get::<String, _>(0)).collect()
}
