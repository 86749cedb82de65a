//! Finding an object's board, in the app's database or by asking the app.

mod http;
mod sql;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::RwLock;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;

use crate::config::{Config, Lookup, LookupSource};
use crate::observe::LookupMeters;
use crate::policy::Denial;
use crate::time::Span;

const TIMEOUT: Duration = Duration::from_secs(2);
/// For each lookup, so that a slow one holds up no other.
const MAX_WAITING: usize = 1024;
const MAX_CONNECTIONS: usize = 4;
const MAX_HTTP_CALLS: usize = 16;
const MAX_BOARDS: usize = 100;
const MAX_VALUE_BYTES: usize = 1024;
const MAX_CACHE_BYTES: u64 = 8 << 20;

/// There are none for an object that is on no board, or that the source took another id for.
pub type Boards = Arc<[Box<str>]>;

/// What a source says. It is `None` if it has nothing at all for the id.
type Found = Option<Vec<Option<String>>>;

/// The connections and answers of every lookup that is in use.
pub struct Finders {
    by_fingerprint: RwLock<HashMap<u64, Arc<Finder>>>,
    runtime: Handle,
}

pub struct Finder {
    settings: Arc<Lookup>,
    kept: Option<moka::sync::Cache<Box<str>, Boards, foldhash::fast::RandomState>>,
    waiting: Arc<Semaphore>,
    running: Semaphore,
    connections: sql::Connections,
    client: http::Client,
    meters: LookupMeters,
    is_failing: AtomicBool,
    runtime: Handle,
}

impl Finders {
    /// Lookups run on the current runtime, whichever thread asks for them.
    pub fn new() -> Self {
        Self { by_fingerprint: RwLock::default(), runtime: Handle::current() }
    }

    pub fn get(&self, settings: &Arc<Lookup>) -> Arc<Finder> {
        if let Some(finder) = self.by_fingerprint.read().get(&settings.fingerprint) {
            return Arc::clone(finder);
        }
        let new = || Finder::new(Arc::clone(settings), self.runtime.clone()).into();
        Arc::clone(self.by_fingerprint.write().entry(settings.fingerprint).or_insert_with(new))
    }

    /// Closes idle connections, and forgets the lookups that `config` no longer has.
    pub fn trim(&self, config: &Config) {
        self.by_fingerprint.write().retain(|fingerprint, finder| {
            finder.connections.trim();
            config.lookups.iter().any(|lookup| lookup.fingerprint == *fingerprint)
        });
    }
}

impl Finder {
    fn new(settings: Arc<Lookup>, runtime: Handle) -> Self {
        let bytes = |text: &str| text.len() as u32 + 32;
        let kept = settings.cache.map(|life| {
            moka::sync::Cache::<Box<str>, Boards>::builder()
                .max_capacity(crate::room::LIMITS.scaled(MAX_CACHE_BYTES))
                .weigher(move |id, boards| {
                    256 + bytes(id) + boards.iter().map(|it| bytes(it)).sum::<u32>()
                })
                .time_to_live(life.min(crate::time::DAY * 3650))
                .build_with_hasher(Default::default())
        });
        let is_sql = matches!(settings.source, LookupSource::Sql(..));
        Self {
            kept,
            waiting: Semaphore::new(MAX_WAITING).into(),
            running: Semaphore::new(if is_sql { MAX_CONNECTIONS } else { MAX_HTTP_CALLS }),
            connections: Default::default(),
            client: Default::default(),
            meters: LookupMeters::new(&settings.name),
            is_failing: AtomicBool::new(false),
            settings,
            runtime,
        }
    }

    /// The answer, if it takes no call.
    pub fn known(&self, id: &str) -> Option<Boards> {
        if id.len() > MAX_VALUE_BYTES || id.contains(char::is_control) {
            return Some(Boards::default());
        }
        self.kept.as_ref()?.get(id).inspect(|_| self.meters.cached.inc())
    }

    /// It is `None` if there is no such object.
    pub async fn ask(self: Arc<Self>, id: Box<str>) -> Result<Option<Boards>, Denial> {
        let unavailable = Denial::LookupUnavailable(Arc::clone(&self.settings.name));
        let Ok(place) = Arc::clone(&self.waiting).try_acquire_owned() else {
            self.note_failure("too many requests are waiting for it");
            return Err(unavailable);
        };
        // A task of its own, so that a client who leaves does not cost a connection.
        let task = self.runtime.clone().spawn(async move {
            let (began, _place) = (Instant::now(), place);
            let late = |_| Err(format!("it did not answer within {}", Span(TIMEOUT)));
            let answer = tokio::time::timeout(TIMEOUT, self.call(&id)).await.unwrap_or_else(late);
            self.meters.duration.observe(began.elapsed().as_secs_f64());
            let boards = answer.inspect_err(|cause| self.note_failure(cause)).ok()?;
            if self.is_failing.swap(false, Relaxed) {
                tracing::info!(lookup = &*self.settings.name, "a lookup answers again");
            }
            let found = boards.as_ref().filter(|boards| !boards.is_empty());
            found.map_or(&self.meters.missing, |_| &self.meters.found).inc();
            if let Some((kept, boards)) = self.kept.as_ref().zip(found) {
                kept.insert(id, Arc::clone(boards));
            }
            Some(boards)
        });
        task.await.ok().flatten().ok_or(unavailable)
    }

    async fn call(&self, id: &str) -> Result<Option<Boards>, String> {
        let _turn = self.running.acquire().await;
        let found = match &self.settings.source {
            LookupSource::Sql(database, statement) => {
                self.connections.boards(database, statement, id).await?
            }
            LookupSource::Http(settings) => self.client.boards(settings, id).await?,
        };
        let Some(found) = found else { return Ok(None) };
        if found.len() > MAX_BOARDS {
            return Err(format!("it gave more than {MAX_BOARDS} boards for one id"));
        }
        // What is partly on no board cannot be shown to be the caller's.
        let boards =
            found.into_iter().map(|board| board.filter(|it| !it.is_empty()).map(Into::into));
        Ok(Some(boards.collect::<Option<_>>().unwrap_or_default()))
    }

    /// The log has each outage once.
    fn note_failure(&self, cause: &str) {
        self.meters.failed.inc();
        if !self.is_failing.swap(true, Relaxed) {
            let error = crate::string_types::printable(crate::redact::redact(cause).into());
            tracing::warn!(lookup = &*self.settings.name, %error, "a lookup failed");
        }
    }
}
