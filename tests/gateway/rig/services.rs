//! Postgres, MariaDB and PgBouncer, thrown away afterwards. A missing one fails the test.

use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use nix::unistd::{User, geteuid};
use sqlx::{AssertSqlSafe, Connection, Row};

use super::tiers::check_declared;
use super::{Process, RUNTIME, Ran, free_port, project};

pub struct Postgres {
    pub url: String,
    pub folder: PathBuf,
    port: u16,
    /// Stops the server and removes its folder when its input closes, so also when a test crashes.
    keeper: Process,
}

impl Postgres {
    /// A database of its own for one test, on a server that the tests share.
    pub fn new_database() -> String {
        check_declared("postgres");
        static SHARED: LazyLock<(String, Option<Postgres>)> =
            LazyLock::new(|| match std::env::var("TOLLGATE_TEST_DATABASE_URL") {
                Ok(url) => (url, None),
                Err(_) => {
                    let server = Postgres::start("-c fsync=off");
                    (server.url.clone(), Some(server))
                }
            });
        let name = format!("tollgate_test_{:x}", rand::random::<u64>());
        query(&SHARED.0, &format!("CREATE DATABASE {name}"));
        let mut url = url::Url::parse(&SHARED.0).unwrap();
        url.set_path(&name);
        url.into()
    }

    /// A server of one's own, to restart or to measure.
    pub fn start(options: &str) -> Self {
        check_declared("postgres");
        let (folder, port) = (service_folder().keep(), free_port());
        let mut keeper = as_service_user("sh");
        keeper
            .arg("-c")
            .arg(std::fs::read_to_string(project("scripts/throwaway-postgres.sh")).unwrap());
        keeper.arg("sh").arg(postgres_programs()).arg(&folder).arg(port.to_string()).arg(options);
        let mut keeper = Process::start(keeper);
        keeper.until("Postgres is ready", |log| log.contains("ready"));
        Self { url: format!("postgres://postgres@127.0.0.1:{port}/postgres"), folder, port, keeper }
    }

    /// Such as `stop -m immediate` or `restart`.
    pub fn control(&self, words: &str) {
        let mut command = as_service_user(postgres_programs().join("pg_ctl"));
        command
            .arg("-D")
            .arg(self.folder.join("data"))
            .arg("-l")
            .arg(self.folder.join("log"))
            .args(words.split(' '));
        Ran::of(&mut command, b"").ok();
    }

    /// Serves TLS with this certificate, and refuses connections without it.
    pub fn require_tls(&self, certificate: &str, key: &str) {
        self.serve_tls("hostssl", certificate, key);
    }

    /// `rule` is the kind of line in `pg_hba.conf`: `host` allows connections without TLS too.
    pub fn serve_tls(&self, rule: &str, certificate: &str, key: &str) {
        let hosts = &*format!("{rule} all all 127.0.0.1/32 trust\nlocal all all trust\n");
        for (name, content) in [
            ("server.crt", certificate),
            ("server.key", key),
            ("pg_hba.conf", hosts),
            ("postgresql.auto.conf", "ssl = on\n"),
        ] {
            let path = self.folder.join("data").join(name);
            std::fs::write(&path, content).unwrap();
            std::fs::set_permissions(&path, PermissionsExt::from_mode(0o600)).unwrap();
            give_to_service_user(&path);
        }
        self.control("restart");
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    pub fn program(name: &str) -> Command {
        Command::new(postgres_programs().join(name))
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.keeper.finish();
    }
}

pub struct MariaDb {
    pub url: String,
    /// As for Postgres.
    _keeper: Process,
}

impl MariaDb {
    /// A database of its own for one test, on a server that the tests share.
    pub fn new_database() -> String {
        check_declared("mariadb");
        static SHARED: LazyLock<MariaDb> = LazyLock::new(|| MariaDb::start(None));
        let name = format!("app_{:x}", rand::random::<u64>());
        query(&SHARED.url, &format!("CREATE DATABASE {name}"));
        format!("{}/{name}", SHARED.url)
    }

    /// `tls` is a certificate and its key, as PEM.
    pub fn start(tls: Option<&str>) -> Self {
        check_declared("mariadb");
        let (folder, port) = (service_folder().keep(), free_port());
        tls.inspect(|pem| std::fs::write(folder.join("tls.pem"), pem).unwrap());
        let script = std::fs::read_to_string(project("scripts/throwaway-mariadb.sh")).unwrap();
        let mut keeper = as_service_user("sh");
        keeper.arg("-c").arg(script).arg("sh").arg(&folder).arg(port.to_string());
        let mut keeper = Process::start(keeper);
        keeper.until("MariaDB is ready", |log| log.contains("ready for connections"));
        Self { url: format!("mysql://root@127.0.0.1:{port}"), _keeper: keeper }
    }
}

/// In transaction mode, with few server connections so that clients really share them.
pub fn pgbouncer(store_url: &str) -> (String, Process, tempfile::TempDir) {
    let (mut url, port, folder) =
        (url::Url::parse(store_url).unwrap(), free_port(), service_folder());
    let (host, server_port, user) =
        (url.host_str().unwrap(), url.port().unwrap_or(5432), url.username());
    let password =
        url.password().map(|password| format!(" password={password}")).unwrap_or_default();
    let settings = format!(
        "[databases]\n* = host={host} port={server_port} user={user}{password}\n[pgbouncer]\nlisten_addr = 127.0.0.1\n\
         listen_port = {port}\nunix_socket_dir =\nauth_type = any\npool_mode = transaction\ndefault_pool_size = 3\nserver_round_robin = 1\n"
    );
    std::fs::write(folder.path().join("pgbouncer.ini"), settings).unwrap();
    let debian = Path::new("/usr/sbin/pgbouncer");
    let mut command =
        as_service_user(if debian.exists() { debian } else { Path::new("pgbouncer") });
    command.arg(folder.path().join("pgbouncer.ini"));
    url.set_port(Some(port)).unwrap();
    url.set_host(Some("127.0.0.1")).unwrap();
    (url.into(), Process::listening(command, port), folder)
}

/// Runs SQL, and gives each row's first column, which must be text.
pub fn query(url: &str, statement: &str) -> Vec<String> {
    let statement = sqlx::raw_sql(AssertSqlSafe(statement));
    let rows: sqlx::Result<Vec<String>> = RUNTIME.block_on(async {
        if url.starts_with("sqlite") {
            let mut link = sqlx::SqliteConnection::connect(url).await?;
            let rows = statement.fetch_all(&mut link).await?.iter().map(|row| row.get(0)).collect();
            return link.close().await.map(|()| rows);
        }
        if url.starts_with("mysql") {
            let mut link = sqlx::MySqlConnection::connect(url).await?;
            let rows = statement.fetch_all(&mut link).await?.iter().map(|row| row.get(0)).collect();
            return link.close().await.map(|()| rows);
        }
        let mut link = sqlx::PgConnection::connect(url).await?;
        let rows = statement.fetch_all(&mut link).await?.iter().map(|row| row.get(0)).collect();
        link.close().await.map(|()| rows)
    });
    rows.unwrap()
}

/// A transaction on Postgres that holds its locks until it is dropped.
pub struct OpenTransaction(Option<sqlx::PgConnection>);

impl OpenTransaction {
    pub fn with(url: &str, statement: &str) -> Self {
        RUNTIME.block_on(async {
            let mut link = sqlx::PgConnection::connect(url).await.unwrap();
            let begin = sqlx::raw_sql(AssertSqlSafe(format!("BEGIN; {statement}")));
            begin.execute(&mut link).await.unwrap();
            Self(Some(link))
        })
    }

    pub fn commit(mut self) {
        RUNTIME.block_on(sqlx::raw_sql("COMMIT").execute(self.0.as_mut().unwrap())).unwrap();
    }
}

impl Drop for OpenTransaction {
    fn drop(&mut self) {
        let _ = RUNTIME.block_on(self.0.take().unwrap().close());
    }
}

/// Debian keeps the server's programs off the path.
fn postgres_programs() -> PathBuf {
    let debian = std::fs::read_dir("/usr/lib/postgresql")
        .into_iter()
        .flatten()
        .flatten()
        .map(|version| version.path().join("bin"));
    let path = std::env::var_os("PATH").unwrap_or_default();
    let found =
        debian.chain(std::env::split_paths(&path)).find(|folder| folder.join("initdb").exists());
    found.expect("no Postgres server is installed; `make test` installs one")
}

/// Postgres and PgBouncer refuse to run as root.
fn service_user() -> Option<User> {
    geteuid().is_root().then(|| User::from_name("nobody").unwrap().unwrap())
}

fn as_service_user(program: impl AsRef<Path>) -> Command {
    let mut command = Command::new(program.as_ref());
    if let Some(user) = service_user() {
        command.uid(user.uid.as_raw()).gid(user.gid.as_raw());
    }
    command.current_dir("/");
    command
}

fn give_to_service_user(path: &Path) {
    chown(path, service_user().map(|user| user.uid.as_raw()), None).unwrap();
}

fn service_folder() -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    give_to_service_user(folder.path());
    folder
}
