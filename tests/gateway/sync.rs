//! `[sync]`, against real databases, and the audit log of directory changes.

/// Runs each test with the app's data in Postgres, MariaDB and SQLite.
macro_rules! on_each_database {
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            use crate::sync::app::Database;

            #[test]
            #[ignore = "needs postgres"]
            fn postgres() {
                super::$test(Database::Postgres);
            }

            #[test]
            #[ignore = "needs postgres, mariadb"]
            fn mariadb() {
                super::$test(Database::MariaDb);
            }

            #[test]
            fn sqlite() {
                super::$test(Database::Sqlite);
            }
        }
    )+};
}

mod app;
mod audit;
mod bad_input;
mod changes;
mod column_types;
mod fleet;
mod sessions;
mod sign_ins;
