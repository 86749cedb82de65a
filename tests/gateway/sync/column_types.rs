//! The types that real columns have.

use super::app::{Database, Synced};

const UUID: &str = "8f14e45f-ceea-467f-a0e6-1c2d3e4f5a6b";
const HEX: &str = "8f14e45fceea467fa0e61c2d3e4f5a6b";

/// Syncs one user whose `column` is of this type, and gives what the store then has in it.
fn read(app: &Synced, column: &str, sql_type: &str, value: &str) -> String {
    app.sql(&format!("DROP TABLE IF EXISTS typed; CREATE TABLE typed (v {sql_type}); INSERT INTO typed VALUES ({value})"));
    let id = if column == "id" { "" } else { "'one' AS id, " };
    app.configure(&format!("users = \"SELECT {id}v AS {column} FROM typed\""));
    app.rig.run("sync --force").ok();
    let select = format!(
        "SELECT {column} FROM tollgate_users JOIN tollgate_synced USING (id) WHERE deleted = 0"
    );
    app.rig.sql(&select).concat()
}

fn reads(app: &Synced, cases: &[(&str, &str, &str, &str)]) {
    for (column, sql_type, value, expected) in cases {
        assert_eq!(read(app, column, sql_type, value), *expected, "{sql_type}");
    }
}

#[test]
#[ignore = "needs postgres"]
fn postgres() {
    let app = Synced::new(Database::Postgres);
    app.sql("CREATE EXTENSION citext; CREATE TYPE state AS ENUM ('active', 'suspended'); CREATE DOMAIN flag AS boolean");
    reads(
        &app,
        &[
            ("id", "bigint", "9007199254740993", "9007199254740993"),
            ("id", "numeric(20)", "42", "42"),
            ("id", "uuid", &format!("'{HEX}'"), UUID),
            ("id", "bytea", &format!("'\\x{HEX}'"), UUID),
            ("id", "char(8)", "'abc'", "abc"),
            ("email", "citext", "'Zoë@example.com'", "Zoë@example.com"),
            ("status", "state", "'suspended'", "suspended"),
            ("status", "boolean", "true", "active"),
            ("status", "flag", "false", "inactive"),
            ("created", "timestamptz", "'2020-01-01 12:00:00.5+02'", "2020-01-01 10:00:00.5+00"),
        ],
    );
}

#[test]
#[ignore = "needs postgres, mariadb"]
fn mariadb() {
    reads(
        &Synced::new(Database::MariaDb),
        &[
            ("id", "bigint unsigned", "18446744073709551615", "18446744073709551615"),
            ("id", "binary(16)", &format!("x'{HEX}'"), UUID),
            ("id", "uuid", &format!("'{UUID}'"), UUID),
            ("id", "varbinary(20)", "'sixteen-letters!'", "sixteen-letters!"),
            ("name", "char(20) COLLATE utf8mb4_bin", "'Zoë of 16 bytes'", "Zoë of 16 bytes"),
            ("name", "text CHARACTER SET latin1", "'Zoë'", "Zoë"),
            ("status", "enum('active', 'suspended')", "'suspended'", "suspended"),
            ("status", "boolean", "true", "active"),
            ("status", "bit(1)", "0", "inactive"),
            ("created", "datetime(6)", "'2020-01-01 10:00:00.5'", "2020-01-01 10:00:00.500000"),
        ],
    );
}

#[test]
fn sqlite() {
    let app = Synced::new(Database::Sqlite);
    reads(
        &app,
        &[
            ("id", "integer", "9007199254740993", "9007199254740993"),
            ("id", "blob", &format!("x'{HEX}'"), UUID),
            ("name", "varchar(20)", "'Zoë of 16 bytes'", "Zoë of 16 bytes"),
            ("status", "bool", "0", "inactive"),
            ("status", "boolean", "1", "active"),
            ("created", "real", "1577872800.5", "1577872800.5"),
        ],
    );
    app.configure(r#"users = "SELECT 'one' AS id, 1 AS status""#);
    app.rig.run("sync").fails(1, "translate it with CASE");
}
