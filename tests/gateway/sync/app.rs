//! An app's database, and a gateway's configuration that reads it.

use serde_json::Value;

use crate::rig::{Engine, MariaDb, Postgres, Rig, query};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Database {
    Postgres,
    MariaDb,
    Sqlite,
}

const TABLES: &str = "
    CREATE TABLE people (id INTEGER, email TEXT, status TEXT, role TEXT, joined TIMESTAMP NULL);
    CREATE TABLE teams (id TEXT, name TEXT);
    CREATE TABLE projects (id TEXT, team TEXT, billing TEXT);
    CREATE TABLE team_people (team TEXT, person INTEGER, role TEXT);
    CREATE TABLE project_people (project TEXT, person INTEGER, role TEXT);
    INSERT INTO people VALUES (1, 'ann@example.com', 'active', 'admin', '2020-01-01 10:00:00'),
        (2, 'bob@example.com', 'active', NULL, '2020-01-02 10:00:00'), (3, NULL, 'active', 'member', NULL);
    INSERT INTO teams VALUES ('t1', 'One'), ('t2', 'Two');
    INSERT INTO projects VALUES ('p1', 't1', 'active'), ('p2', NULL, NULL);
    INSERT INTO team_people VALUES ('t1', 1, 'owner');
    INSERT INTO project_people VALUES ('p1', 2, 'member'), ('p2', 2, 'viewer'), ('p1', 3, 'viewer');";

pub const QUERIES: &str = r#"
    users = 'SELECT id AS "ID", email, status, role, joined AS created FROM people ORDER BY 1;'
    organizations = "SELECT id, name FROM teams -- all of them"
    boards = "WITH p AS (SELECT * FROM projects) SELECT id, team AS organization, billing FROM p"
    organization_members = "SELECT team AS organization_id, person AS user_id, role FROM team_people"
    board_members = "SELECT project AS board_id, person AS user_id, role FROM project_people"
"#;

pub struct Synced {
    pub rig: Rig,
    pub url: String,
}

impl Synced {
    /// Both kinds of store get their turn.
    pub fn new(database: Database) -> Self {
        Self::on(
            if database == Database::Sqlite { Engine::Sqlite } else { Engine::Postgres },
            database,
        )
    }

    pub fn on(engine: Engine, database: Database) -> Self {
        let rig = Rig::new(engine);
        let url = match database {
            Database::Postgres => Postgres::new_database(),
            Database::MariaDb => MariaDb::new_database(),
            Database::Sqlite => {
                rig.write("app.db", "");
                format!("sqlite://{}", rig.path("app.db").display())
            }
        };
        let app = Self { rig, url };
        app.sql(TABLES);
        app.configure(QUERIES);
        app
    }

    pub fn configure(&self, keys: &str) {
        self.rig.configure(&format!("[sync]\nurl = {:?}\n{keys}", self.url));
    }

    pub fn sql(&self, statement: &str) -> Vec<String> {
        query(&self.url, statement)
    }

    #[track_caller]
    pub fn sync(&self) -> Value {
        self.rig.run("sync --json").json()
    }

    /// It changes with each write that outdates a cache or is audited.
    pub fn fingerprint(&self) -> Vec<String> {
        self.rig.sql(
            "SELECT revision || ' ' || (SELECT COUNT(*) FROM tollgate_events)
            FROM tollgate_state",
        )
    }

    /// As `id status role`, less those of the fixture.
    pub fn users(&self) -> Vec<String> {
        self.rig.sql(
            "SELECT id || ' ' || status || ' ' || role FROM tollgate_users
            WHERE deleted = 0 AND id IN (SELECT id FROM tollgate_synced) ORDER BY 1",
        )
    }
}
