//! An upstream's servers: resolved in the background, taken in turn, skipped while dead.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::backend::{Backend, Dialer};
use super::stream::{Protocol, UpstreamStream};
use crate::config::{Address, Upstream};
use crate::transport::error::UpstreamError;
use crate::transport::stream::BufferedStream;

/// For each worker and server.
const MAX_IDLE_CONNECTIONS: usize = 512;
const RESOLVE_EVERY: Duration = Duration::from_secs(2);
const SWEEP_EVERY: Duration = Duration::from_secs(2);
/// How long slow DNS may hold up a start or a reload.
const FIRST_LOOKUP_WAIT: Duration = Duration::from_secs(2);

pub struct UpstreamPool {
    name: String,
    addresses: Vec<Address>,
    dialer: Arc<Dialer>,
    connect_timeout: Duration,
    workers: usize,
    /// How many idle connections it may keep in all.
    max_idle: usize,
    /// The servers of each address. `None` until its first lookup has ended.
    found: watch::Sender<Vec<Option<Backends>>>,
    /// All of those in one list, which requests read without a lock.
    backends: ArcSwap<Backends>,
    turn: AtomicUsize,
    servers: AtomicUsize,
}

type Backends = Vec<Arc<Backend>>;

impl UpstreamPool {
    /// Keeps its servers current for as long as any request or configuration holds it. It takes
    /// over what the apps of an `earlier` configuration have learned about its addresses.
    pub async fn start(
        upstream: &Upstream,
        workers: usize,
        max_idle: usize,
        earlier: &[(&Upstream, &Arc<Self>)],
    ) -> Arc<Self> {
        let unchanged = earlier.iter().find(|(old, _)| {
            old.name == upstream.name
                && old.addresses == upstream.addresses
                && old.connect_timeout == upstream.connect_timeout
                && old.trusts_like(upstream)
        });
        if let Some((_, pool)) = unchanged {
            return Arc::clone(pool);
        }
        let pool = Arc::new(Self {
            name: upstream.name.clone(),
            addresses: upstream.addresses.clone(),
            dialer: Dialer::new(upstream).into(),
            connect_timeout: upstream.connect_timeout,
            workers,
            max_idle,
            found: watch::Sender::new(vec![None; upstream.addresses.len()]),
            backends: ArcSwap::default(),
            turn: AtomicUsize::new(0),
            servers: AtomicUsize::new(0),
        });
        for (index, address) in pool.addresses.iter().enumerate() {
            if address.socket_file.is_some() {
                let unused = SocketAddr::from(([0; 4], 0));
                pool.update(index, |known| pool.backends_at(address, [unused].into(), &known));
                continue;
            }
            if let Some(backends) = pool.inherit(address, upstream, earlier) {
                pool.update(index, |_| backends);
            }
            tokio::spawn(Self::follow(Arc::downgrade(&pool), index, address.clone()));
        }
        tokio::spawn(Self::sweep(Arc::downgrade(&pool)));
        let mut found = pool.found.subscribe();
        let all_ended = found.wait_for(|found| found.iter().all(Option::is_some));
        let _ = timeout(FIRST_LOOKUP_WAIT, all_ended).await;
        pool
    }

    /// A connection that was verified by other certificates is not kept, but its address is.
    fn inherit(
        &self,
        address: &Address,
        upstream: &Upstream,
        earlier: &[(&Upstream, &Arc<Self>)],
    ) -> Option<Backends> {
        let known = earlier.iter().flat_map(|(old, pool)| {
            let same_host = |backend: &&Arc<Backend>| {
                backend.address.host == address.host && backend.address.socket_file.is_none()
            };
            let backends = Vec::from_iter(pool.backends.load().iter().filter(same_host).cloned());
            (!backends.is_empty()).then_some((old, backends))
        });
        let (old, backends) = known
            .max_by_key(|(old, _)| (old.addresses.contains(address), old.name == upstream.name))?;
        let dials_alike = !address.tls || old.trusts_like(upstream);
        let sockets = backends.iter().map(|backend| {
            let mut socket = backend.socket;
            socket.set_port(address.port);
            socket
        });
        let reusable = if dials_alike { &backends[..] } else { &[] };
        Some(self.backends_at(address, sockets.collect(), reusable))
    }

    /// A connection that has been idle for at most `max_idle`, or a new one. A server that does
    /// not accept one has seen nothing of the request, so trying the next is always safe.
    pub(in crate::transport) async fn open(
        &self,
        worker: usize,
        protocol: Protocol,
        max_idle: Duration,
        now: Instant,
    ) -> Result<(Arc<Backend>, UpstreamStream), UpstreamError> {
        let backends = self.backends.load();
        let first = if backends.len() > 1 { self.turn.fetch_add(1, Relaxed) } else { 0 };
        let turn =
            |backends: &[Arc<Backend>], step: usize| first.wrapping_add(step) % backends.len();
        let next = (0..backends.len())
            .map(|step| &backends[turn(&backends, step)])
            .find(|backend| !backend.is_dead(now));
        if let Some(backend) = next
            && let Some(stream) = backend.idle_stream(worker, protocol, max_idle, now)
        {
            return Ok((Arc::clone(backend), stream));
        }
        let mut in_turn: Vec<_> =
            (0..backends.len()).map(|step| Arc::clone(&backends[turn(&backends, step)])).collect();
        drop(backends);
        if in_turn.is_empty() {
            in_turn = Box::pin(self.first_backends()).await;
        }
        // The dead come last, and are still tried: one may be back.
        in_turn.sort_by_key(|backend| backend.is_dead(now));
        let mut outcome = Err(UpstreamError::NoAddress);
        for backend in &in_turn {
            let connected = Box::pin(backend.connect(worker, protocol, self.connect_timeout)).await;
            outcome = connected.map(|stream| (Arc::clone(backend), stream));
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }

    /// Keeps a connection for the worker's next request.
    pub(in crate::transport) fn keep(
        &self,
        backend: &Backend,
        worker: usize,
        stream: BufferedStream,
    ) {
        let most = self.max_idle / (self.workers * self.servers.load(Relaxed).max(1));
        backend.keep(worker, stream, Instant::now(), most.min(MAX_IDLE_CONNECTIONS));
    }

    /// Waits for a first lookup that is still under way.
    async fn first_backends(&self) -> Backends {
        let mut found = self.found.subscribe();
        let known = found.wait_for(|found| {
            found.iter().all(Option::is_some) || found.iter().flatten().any(|s| !s.is_empty())
        });
        let _ = timeout(self.connect_timeout, known).await;
        self.backends.load().to_vec()
    }

    /// A lookup takes as long as the system's resolver lets it, and holds up no other name's. A
    /// name that fails keeps its last addresses: DNS is down more often than an app has moved.
    async fn follow(in_use: Weak<Self>, index: usize, address: Address) {
        let mut was_failing = false;
        while in_use.strong_count() > 0 {
            let found = tokio::net::lookup_host((&*address.host, address.port)).await;
            let Some(pool) = in_use.upgrade() else { return };
            let is_news = !std::mem::replace(&mut was_failing, found.is_err());
            match found {
                Ok(sockets) => {
                    pool.update(index, |known| {
                        pool.backends_at(&address, sockets.collect(), &known)
                    });
                }
                Err(error) => {
                    if is_news {
                        let (upstream, host) = (&pool.name, &address.host);
                        tracing::warn!(upstream, host, %error, "an upstream's name does not resolve");
                    }
                    pool.update(index, |known| known);
                }
            }
            drop(pool);
            sleep(RESOLVE_EVERY).await;
        }
    }

    async fn sweep(in_use: Weak<Self>) {
        loop {
            sleep(SWEEP_EVERY).await;
            let Some(pool) = in_use.upgrade() else { return };
            pool.backends.load().iter().for_each(|backend| backend.sweep());
        }
    }

    /// Those that are `known` stay, with their connections and whether they are dead.
    fn backends_at(
        &self,
        address: &Address,
        sockets: BTreeSet<SocketAddr>,
        known: &[Arc<Backend>],
    ) -> Backends {
        let backend = |socket| {
            let same = known.iter().find(|old| old.socket == socket && old.address == *address);
            same.cloned().unwrap_or_else(|| {
                Backend::new(address.clone(), socket, Arc::clone(&self.dialer), self.workers).into()
            })
        };
        sockets.into_iter().map(backend).collect()
    }

    fn update(&self, index: usize, change: impl FnOnce(Backends) -> Backends) {
        self.found.send_modify(|found| {
            found[index] = Some(change(found[index].take().unwrap_or_default()));
            self.servers.store(found.iter().flatten().flatten().count(), Relaxed);
            self.backends.store(Arc::new(found.iter().flatten().flatten().cloned().collect()));
        });
    }
}
