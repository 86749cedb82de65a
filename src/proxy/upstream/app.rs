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

use super::server::{Dialer, Server};
use super::{AppError, Link, Protocol};
use crate::config::{Address, Upstream};

const RESOLVE_EVERY: Duration = Duration::from_secs(2);
const SWEEP_EVERY: Duration = Duration::from_secs(2);
/// How long slow DNS may hold up a start or a reload.
const FIRST_LOOKUP_WAIT: Duration = Duration::from_secs(2);

pub struct App {
    name: String,
    addresses: Vec<Address>,
    dialer: Arc<Dialer>,
    connect_timeout: Duration,
    workers: usize,
    /// The servers of each address. `None` until its first lookup has ended.
    found: watch::Sender<Vec<Option<Servers>>>,
    /// All of those in one list, which requests read without a lock.
    servers: ArcSwap<Servers>,
    turn: AtomicUsize,
}

type Servers = Vec<Arc<Server>>;

impl App {
    /// Keeps its servers current for as long as any request or configuration holds it. It takes
    /// over what the apps of an `earlier` configuration have learned about its addresses.
    pub async fn start(
        upstream: &Upstream,
        workers: usize,
        earlier: &[(&Upstream, &Arc<Self>)],
    ) -> Arc<Self> {
        let unchanged = earlier.iter().find(|(old, _)| {
            old.name == upstream.name
                && old.addresses == upstream.addresses
                && old.connect_timeout == upstream.connect_timeout
                && old.trusts_like(upstream)
        });
        if let Some((_, app)) = unchanged {
            return Arc::clone(app);
        }
        let app = Arc::new(Self {
            name: upstream.name.clone(),
            addresses: upstream.addresses.clone(),
            dialer: Dialer::new(upstream).into(),
            connect_timeout: upstream.connect_timeout,
            workers,
            found: watch::Sender::new(vec![None; upstream.addresses.len()]),
            servers: ArcSwap::default(),
            turn: AtomicUsize::new(0),
        });
        for (index, address) in app.addresses.iter().enumerate() {
            if let Some(servers) = app.inherit(address, upstream, earlier) {
                app.update(index, |_| servers);
            }
            tokio::spawn(Self::follow(Arc::downgrade(&app), index, address.clone()));
        }
        tokio::spawn(Self::sweep(Arc::downgrade(&app)));
        let mut found = app.found.subscribe();
        let all_ended = found.wait_for(|found| found.iter().all(Option::is_some));
        let _ = timeout(FIRST_LOOKUP_WAIT, all_ended).await;
        app
    }

    /// A connection that was verified by other certificates is not kept, but its address is.
    fn inherit(
        &self,
        address: &Address,
        upstream: &Upstream,
        earlier: &[(&Upstream, &Arc<Self>)],
    ) -> Option<Servers> {
        let known = earlier.iter().flat_map(|(old, app)| {
            let same_host = |server: &&Arc<Server>| server.address.host == address.host;
            let servers = Vec::from_iter(app.servers.load().iter().filter(same_host).cloned());
            (!servers.is_empty()).then_some((old, servers))
        });
        let (old, servers) = known
            .max_by_key(|(old, _)| (old.addresses.contains(address), old.name == upstream.name))?;
        let dials_alike = !address.tls || old.trusts_like(upstream);
        let sockets = servers.iter().map(|server| {
            let mut socket = server.socket;
            socket.set_port(address.port);
            socket
        });
        Some(self.servers_at(address, sockets.collect(), if dials_alike { &servers } else { &[] }))
    }

    /// A connection that has been idle for at most `most_idle`, or a new one. A server that does
    /// not accept one has seen nothing of the request, so trying the next is always safe.
    pub async fn link(
        &self,
        worker: usize,
        protocol: Protocol,
        most_idle: Duration,
        now: Instant,
    ) -> Result<Link, AppError> {
        let servers = self.servers.load();
        let first = if servers.len() > 1 { self.turn.fetch_add(1, Relaxed) } else { 0 };
        let turn = |servers: &[Arc<Server>], step: usize| first.wrapping_add(step) % servers.len();
        let next = (0..servers.len())
            .map(|step| &servers[turn(&servers, step)])
            .find(|server| !server.is_dead(now));
        if let Some(link) =
            next.and_then(|server| server.idle_link(worker, protocol, most_idle, now))
        {
            return Ok(link);
        }
        let mut in_turn: Vec<_> =
            (0..servers.len()).map(|step| Arc::clone(&servers[turn(&servers, step)])).collect();
        drop(servers);
        if in_turn.is_empty() {
            in_turn = Box::pin(self.first_servers()).await;
        }
        // The dead come last, and are still tried: one may be back.
        in_turn.sort_by_key(|server| server.is_dead(now));
        let mut outcome = Err(AppError::NoAddress);
        for server in &in_turn {
            outcome = Box::pin(server.connect(worker, protocol, self.connect_timeout)).await;
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }

    /// Waits for a first lookup that is still under way.
    async fn first_servers(&self) -> Servers {
        let mut found = self.found.subscribe();
        let known = found.wait_for(|found| {
            found.iter().all(Option::is_some) || found.iter().flatten().any(|s| !s.is_empty())
        });
        let _ = timeout(self.connect_timeout, known).await;
        self.servers.load().to_vec()
    }

    /// A lookup takes as long as the system's resolver lets it, and holds up no other name's. A
    /// name that fails keeps its last addresses: DNS is down more often than an app has moved.
    async fn follow(in_use: Weak<Self>, index: usize, address: Address) {
        let mut was_failing = false;
        while in_use.strong_count() > 0 {
            let found = tokio::net::lookup_host((&*address.host, address.port)).await;
            let Some(app) = in_use.upgrade() else { return };
            let is_news = !std::mem::replace(&mut was_failing, found.is_err());
            match found {
                Ok(sockets) => {
                    app.update(index, |known| app.servers_at(&address, sockets.collect(), &known));
                }
                Err(error) => {
                    if is_news {
                        let (upstream, host) = (&app.name, &address.host);
                        tracing::warn!(upstream, host, %error, "an upstream's name does not resolve");
                    }
                    app.update(index, |known| known);
                }
            }
            drop(app);
            sleep(RESOLVE_EVERY).await;
        }
    }

    async fn sweep(in_use: Weak<Self>) {
        loop {
            sleep(SWEEP_EVERY).await;
            let Some(app) = in_use.upgrade() else { return };
            app.servers.load().iter().for_each(|server| server.sweep());
        }
    }

    /// Those that are `known` stay, with their connections and whether they are dead.
    fn servers_at(
        &self,
        address: &Address,
        sockets: BTreeSet<SocketAddr>,
        known: &[Arc<Server>],
    ) -> Servers {
        let server = |socket| {
            let same = known.iter().find(|old| old.socket == socket && old.address == *address);
            same.cloned().unwrap_or_else(|| {
                Server::new(address.clone(), socket, Arc::clone(&self.dialer), self.workers).into()
            })
        };
        sockets.into_iter().map(server).collect()
    }

    fn update(&self, index: usize, change: impl FnOnce(Servers) -> Servers) {
        self.found.send_modify(|found| {
            found[index] = Some(change(found[index].take().unwrap_or_default()));
            self.servers.store(Arc::new(found.iter().flatten().flatten().cloned().collect()));
        });
    }
}
