//! Runs the real binary for tests and benchmarks: a store, an app behind it, and a plain client.

mod app;
mod client;
mod clock;
mod gateway;
mod http2;
pub mod oauth;
mod process;
mod provider;
mod proxies;
mod redis_servers;
mod relay;
mod services;
mod sidecar;
pub mod soak;
pub mod tiers;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::LazyLock;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

pub use app::{App, scripted_app};
pub use client::{Connection, Reply, Request};
pub use clock::Clocks;
pub use gateway::Gateway;
pub use http2::Http2;
pub use process::{Process, free_port};
pub use provider::{Provider, TlsFront};
pub use proxies::Proxy;
pub use redis_servers::{Redis, RedisCluster, RedisSentinels, tell};
pub use relay::{Flow, Relay};
use serde_json::{Value, json};
pub use services::{MariaDb, OpenTransaction, Postgres, pgbouncer, query};
pub use sidecar::Sidecar;

pub const MASTER_KEY: &str = "a master key that only the tests know";
pub const ADMIN_KEY: &str = "an-admin-key-that-only-the-tests-know";
pub const ORIGIN: &str = "https://gate.example";

pub static RUNTIME: LazyLock<tokio::runtime::Runtime> = LazyLock::new(|| {
    pingora::tls::install_default_crypto_provider();
    tokio::runtime::Runtime::new().unwrap()
});

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Engine {
    Sqlite,
    Postgres,
}

pub struct Rig {
    pub folder: tempfile::TempDir,
    pub app: App,
    pub store_url: String,
    pub env: Vec<(&'static str, String)>,
}

#[derive(Debug, Clone)]
pub struct Token {
    pub id: String,
    pub secret: String,
}

impl Token {
    pub fn of(record: &Value) -> Self {
        let text = |key: &str| {
            record[key].as_str().unwrap_or_else(|| panic!("no {key} in {record}")).to_owned()
        };
        Self { id: text("id"), secret: text("token") }
    }
}

impl std::ops::Deref for Token {
    type Target = str;

    fn deref(&self) -> &str {
        &self.secret
    }
}

/// A finished command.
#[derive(Debug)]
pub struct Ran {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Ran {
    pub fn of(command: &mut Command, stdin: &[u8]) -> Self {
        tiers::check_program(command);
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap_or_else(|error| {
                panic!("cannot run {command:?}: {error}; `make test` installs what the tests need")
            });
        // A command that does not read its input may be gone already.
        let _ = child.stdin.take().unwrap().write_all(stdin);
        let output = child.wait_with_output().unwrap();
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Self {
            code: output.status.code().unwrap_or(-1),
            stdout: text(&output.stdout),
            stderr: text(&output.stderr),
        }
    }

    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, 0, "{}\n{}", self.stdout, self.stderr);
        self.stdout
    }

    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_str(&self.ok()).unwrap()
    }

    #[track_caller]
    pub fn fails(&self, code: i32, saying: &str) {
        assert!(
            self.code == code && self.stderr.contains(saying),
            "wanted {code} and {saying:?}: {self:#?}"
        );
    }
}

impl Rig {
    pub fn new(engine: Engine) -> Self {
        Self::with(engine, "")
    }

    pub fn sqlite(overlay: &str) -> Self {
        Self::with(Engine::Sqlite, overlay)
    }

    /// `overlay` is TOML that is merged into the fixture's; its routes are added.
    pub fn with(engine: Engine, overlay: &str) -> Self {
        Self::on(Self::store_for(engine), overlay)
    }

    pub fn on(store_url: String, overlay: &str) -> Self {
        let rig = Self::empty(store_url, overlay);
        rig.apply(&std::fs::read_to_string(project("tests/fixtures/directory.toml")).unwrap());
        rig
    }

    pub fn store_for(engine: Engine) -> String {
        match engine {
            Engine::Sqlite => "sqlite://tollgate.db".into(),
            Engine::Postgres => Postgres::new_database(),
        }
    }

    /// With a store that nothing has opened yet.
    pub fn empty(store_url: String, overlay: &str) -> Self {
        let env = vec![
            ("TOLLGATE_MASTER_KEY", MASTER_KEY.into()),
            ("TOLLGATE_ADMIN_KEY", ADMIN_KEY.into()),
        ];
        let rig = Self { folder: tempfile::tempdir().unwrap(), app: App::start(), store_url, env };
        rig.configure(overlay);
        rig
    }

    pub fn configure(&self, overlay: &str) {
        self.write("tollgate.toml", self.config(overlay));
    }

    pub fn config(&self, overlay: &str) -> String {
        let mut config: toml::Table =
            std::fs::read_to_string(project("tests/fixtures/tollgate.toml"))
                .unwrap()
                .parse()
                .unwrap();
        let own = format!(
            "store.url = {:?}\nupstreams.app.url = \"http://{}\"",
            self.store_url, self.app.address
        );
        for text in [&own, overlay] {
            merge(&mut config, text.parse().unwrap());
        }
        config.to_string()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Replaces the file in one step, so that a running gateway never sees half of it.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.path("next"), content).unwrap();
        std::fs::rename(self.path("next"), self.path(name)).unwrap();
    }

    pub fn command(&self, words: &str) -> Command {
        self.command_of(&binary(), words)
    }

    pub fn command_of(&self, program: &Path, words: &str) -> Command {
        let mut command = Command::new(program);
        command
            .env_clear()
            .envs(self.env.iter().cloned())
            .current_dir(&self.folder)
            .args(words.split_whitespace());
        command
    }

    /// The same, with at most so many bytes of memory, as `RLIMIT_DATA` counts them.
    pub fn command_within(&self, bytes: u64, words: &str) -> Command {
        let mut command = self.command_of(Path::new("/bin/sh"), "-c");
        command.arg(format!("ulimit -d {} && exec \"$0\" {words}", bytes >> 10)).arg(binary());
        command
    }

    pub fn run(&self, words: &str) -> Ran {
        Ran::of(&mut self.command(words), b"")
    }

    #[track_caller]
    pub fn apply(&self, directory: &str) -> Value {
        self.write("change.toml", directory);
        self.run("apply change.toml --json").json()
    }

    #[track_caller]
    pub fn mint(&self, flags: &str) -> Token {
        Token::of(&self.run(&format!("token create --json --name test {flags}")).json())
    }

    /// Reads and writes on that board.
    #[track_caller]
    pub fn board_token(&self, board: &str) -> Token {
        self.mint(&format!("--kind bat --board {board} --preset read_write"))
    }

    #[track_caller]
    pub fn personal_token(&self, user: &str) -> Token {
        self.mint(&format!("--kind pat --user {user} --preset full_access"))
    }

    #[track_caller]
    pub fn revoke(&self, token: &Token) {
        self.run(&format!("token revoke {}", token.id)).ok();
    }

    pub fn listed(&self, flags: &str) -> Vec<Value> {
        self.run(&format!("token list --json {flags}")).json()["data"].as_array().unwrap().clone()
    }

    /// A gateway that is ready.
    pub fn serve(&self) -> Gateway {
        Gateway::start(self.command("serve")).ready()
    }

    /// A gateway that reaches the store by another way.
    pub fn serve_through(&self, store_url: &str) -> Gateway {
        Gateway::start(self.serve_command(store_url)).ready()
    }

    pub fn serve_command(&self, store_url: &str) -> Command {
        let mut command = self.command("serve");
        command.env("TOLLGATE_DATABASE_URL", store_url);
        command
    }

    /// Runs SQL on the store, and gives each row's first column.
    pub fn sql(&self, statement: &str) -> Vec<String> {
        match self.store_url.strip_prefix("sqlite://") {
            Some(file) => query(&format!("sqlite://{}", self.path(file).display()), statement),
            None => query(&self.store_url, statement),
        }
    }
}

fn merge(base: &mut toml::Table, overlay: toml::Table) {
    for (key, value) in overlay {
        match (base.get_mut(&key), value) {
            (Some(toml::Value::Table(base)), toml::Value::Table(overlay)) => merge(base, overlay),
            (Some(toml::Value::Array(base)), toml::Value::Array(more)) if key == "routes" => {
                base.extend(more)
            }
            // An overlay takes a table or a key away by setting it to "-".
            (_, value) if value.as_str() == Some("-") => drop(base.remove(&key)),
            (_, value) => drop(base.insert(key, value)),
        }
    }
}

pub fn project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// A program of the Python environment that `make test` sets up.
pub fn python_tool(name: &str) -> Command {
    let mut command = Command::new(project("target/tools/python/bin").join(name));
    command.env("PYTHONDONTWRITEBYTECODE", "1").env("no_proxy", "*");
    command
}

pub fn unix_time() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs()
}

/// Good claims for `user`, with `changes` laid over them; a null takes a claim away.
pub fn claims(user: &str, changes: Value) -> Value {
    let mut claims = json!({ "iss": "https://app.example", "aud": "boards", "sub": user, "exp": unix_time() + 3600 });
    let fields = claims.as_object_mut().unwrap();
    fields.extend(changes.as_object().cloned().unwrap_or_default());
    fields.retain(|_, value| !value.is_null());
    claims
}

pub fn signed(claims: &Value) -> String {
    let key = jsonwebtoken::EncodingKey::from_secret(b"a shared secret that only the tests know")
        .unwrap();
    jsonwebtoken::encode(&Default::default(), claims, &key).unwrap()
}

pub fn jwt(user: &str) -> String {
    signed(&claims(user, Value::Null))
}

/// Polls until `condition` holds. The deadline only keeps a broken build from hanging.
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let began = Instant::now();
    while !condition() {
        assert!(began.elapsed() < Duration::from_secs(40), "it never happened that {what}");
        std::thread::sleep(Duration::from_millis(10).max(began.elapsed() / 20));
    }
}

/// Runs `work` on `count` threads that start together.
pub fn in_parallel<T: Send>(count: usize, work: impl Fn(usize) -> T + Sync) -> Vec<T> {
    let (start, work) = (&std::sync::Barrier::new(count), &work);
    std::thread::scope(|scope| {
        let run = |index| {
            scope.spawn(move || {
                start.wait();
                work(index)
            })
        };
        Vec::from_iter((0..count).map(run))
            .into_iter()
            .map(|thread| thread.join().unwrap())
            .collect()
    })
}

/// Each connection calls until the quota refuses it. Returns how many requests passed.
pub fn race_for_quota(gateways: &[Gateway], token: &str, connections: usize) -> usize {
    let passed = in_parallel(connections, |lane| {
        let request = gateways[lane % gateways.len()].request("GET /boards/b1").bearer(token);
        let mut connection = Connection::to(gateways[lane % gateways.len()].address).unwrap();
        let mut replies = (0..2_000_000).map(|passed| (passed, connection.ask(&request).unwrap()));
        let (passed, last) = replies.find(|(_, reply)| reply.status != 200).unwrap();
        last.refused(429, "QUOTA_EXCEEDED");
        passed
    });
    passed.into_iter().sum()
}

/// As the docs tell a secret scanner to compute it.
pub fn checksum(text: &str) -> String {
    let digits = Vec::from_iter(('0'..='9').chain('A'..='Z').chain('a'..='z'));
    let sum = u64::from(crc32fast::hash(text.as_bytes()));
    (0..6).rev().map(|place| digits[(sum / 62_u64.pow(place) % 62) as usize]).collect()
}

/// It has the right shape and checksum, but nobody minted it.
pub fn made_up_token(number: usize) -> String {
    let body = format!("tg_bat_{number:038}");
    format!("{body}{}", checksum(&body))
}

/// Fails unless `check` refuses the overlay with this message, and with its file and line.
#[track_caller]
pub fn does_not_load(overlay: &str, message: &str) {
    let ran = Rig::empty(Rig::store_for(Engine::Sqlite), overlay).run("check");
    ran.fails(1, message);
    ran.fails(1, "tollgate.toml:");
}

/// The build under test. `TOLLGATE_TEST_BINARY` names another, such as a release build.
pub fn binary() -> PathBuf {
    std::env::var_os("TOLLGATE_TEST_BINARY")
        .map_or(env!("CARGO_BIN_EXE_tollgate").into(), PathBuf::from)
}
