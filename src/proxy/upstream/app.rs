//! An upstream's servers: resolved in the background, taken in turn, skipped while dead.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use tokio::time::timeout;

use super::server::{Dialer, Server};
use super::{AppError, Link, Protocol};
use crate::config::{Address, Upstream};

const RESOLVE_EVERY: Duration = Duration::from_secs(2);

pub struct App {
    name: String,
    addresses: Vec<Address>,
    dialer: Arc<Dialer>,
    workers: usize,
    servers: ArcSwap<Vec<Arc<Server>>>,
    turn: AtomicUsize,
}

impl App {
    /// Keeps its servers current for as long as any request or configuration holds it.
    pub async fn start(upstream: &Upstream, workers: usize) -> Arc<Self> {
        let app = Arc::new(Self {
            name: upstream.name.clone(),
            addresses: upstream.addresses.clone(),
            dialer: Dialer::new(upstream).into(),
            workers,
            servers: ArcSwap::default(),
            turn: AtomicUsize::new(0),
        });
        let mut failing = app.resolve(false).await;
        let in_use = Arc::downgrade(&app);
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(RESOLVE_EVERY).await;
                let Some(app) = in_use.upgrade() else { return };
                failing = app.resolve(failing).await;
                app.servers.load().iter().for_each(|server| server.sweep());
            }
        });
        app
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
        // The dead come last, and are still tried: one may be back.
        in_turn.sort_by_key(|server| server.is_dead(now));
        let mut outcome = Err(AppError::NoAddress);
        for server in in_turn.iter().take(8) {
            outcome = Box::pin(server.connect(worker, protocol)).await;
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }

    /// A name that fails to resolve keeps its last addresses: DNS is down more often than an app
    /// has moved. Gives whether any failed.
    async fn resolve(&self, was_failing: bool) -> bool {
        let (known, mut servers, mut failing) = (self.servers.load_full(), Vec::new(), false);
        for address in &self.addresses {
            let before = known.iter().filter(|server| server.address == *address);
            let Ok(Ok(found)) =
                timeout(RESOLVE_EVERY, tokio::net::lookup_host((&*address.host, address.port)))
                    .await
            else {
                if !was_failing {
                    tracing::warn!(
                        upstream = self.name,
                        host = address.host,
                        "an upstream's name does not resolve"
                    );
                }
                failing = true;
                servers.extend(before.cloned());
                continue;
            };
            servers.extend(std::collections::BTreeSet::from_iter(found).into_iter().map(
                |socket| {
                    let same = before.clone().find(|server| server.socket == socket).cloned();
                    same.unwrap_or_else(|| {
                        Server::new(address.clone(), socket, Arc::clone(&self.dialer), self.workers)
                            .into()
                    })
                },
            ));
        }
        self.servers.store(servers.into());
        failing
    }
}
