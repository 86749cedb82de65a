//! What every request of one gateway shares.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use arc_swap::ArcSwap;

use crate::config::Config;
use crate::endpoints::Routers;
use crate::gate::Gate;
use crate::identity::Signer;
use crate::manage::Manager;
use crate::observe::RouteCounters;
use crate::room::{Caps, Room};
use crate::string_types::canonical;
use crate::token::Secret;
use crate::transport::UpstreamPool;

pub struct Gateway {
    pub gate: Gate,
    pub room: Arc<Room>,
    pub admin_room: Arc<Room>,
    pub(super) snapshot: ArcSwap<Snapshot>,
    pub(super) routers: Routers,
    pub(super) admin_key: Option<Secret>,
    pub(super) signer: Signer,
    pub(super) unmatched_counters: RouteCounters,
    pub(super) endpoint_counters: RouteCounters,
    pub(super) stopping: AtomicBool,
}

/// One configuration and what was built from it. A request keeps the one it began with.
pub(super) struct Snapshot {
    pub manager: Manager,
    /// In the order of the configuration's routes, and of its upstreams.
    pub counters: Vec<RouteCounters>,
    pub pools: Vec<Arc<UpstreamPool>>,
    /// The headers that any upstream maps, which no client may send.
    pub mapped_headers: Vec<String>,
}

impl Snapshot {
    async fn new(manager: Manager, caps: Caps, old: Option<&Self>) -> Self {
        let config = &manager.config;
        let earlier = old.iter().flat_map(|old| old.config().upstreams.iter().zip(&old.pools));
        let earlier = Vec::from_iter(earlier);
        let threads = config.server.threads;
        let max_idle = caps.idle_upstream_connections() / config.upstreams.len().max(1);
        let pools =
            config.upstreams.iter().map(|to| UpstreamPool::start(to, threads, max_idle, &earlier));
        let pools = futures_util::future::join_all(pools).await;
        let counters =
            config.router.routes().iter().map(|route| RouteCounters::new(route.label.to_string()));
        let mapped = config.upstreams.iter().flat_map(|upstream| &upstream.headers);
        let mapped_headers = mapped.map(|(name, _)| canonical(name.as_str()).into()).collect();
        Self { counters: counters.collect(), pools, mapped_headers, manager }
    }

    pub fn config(&self) -> &Config {
        &self.manager.config
    }
}

impl Gateway {
    pub async fn new(manager: Manager, gate: Gate, admin_key: Option<Secret>) -> Arc<Self> {
        let caps = manager.config.server.caps();
        Arc::new(Self {
            gate,
            room: Room::new(caps),
            admin_room: Room::new(caps.for_admin()),
            signer: Signer::new(&manager.keyring),
            snapshot: ArcSwap::from_pointee(Snapshot::new(manager, caps, None).await),
            routers: Routers::start(),
            admin_key,
            unmatched_counters: RouteCounters::new("(none)".into()),
            endpoint_counters: RouteCounters::new("(tollgate)".into()),
            stopping: AtomicBool::new(false),
        })
    }

    pub fn manager(&self) -> Manager {
        self.snapshot.load().manager.clone()
    }

    /// Forgets the callers who have left.
    pub fn sweep(&self) {
        self.gate.limiter.sweep();
        self.gate.ledger.sweep();
        self.room.sweep();
        self.admin_room.sweep();
    }

    /// Connections, caches and budgets stay. Requests under way are judged by the new rules.
    pub async fn reconfigure(&self, config: Config) {
        let manager = Manager { config: config.into(), ..self.manager() };
        let old = self.snapshot.load_full();
        let snapshot = Arc::new(Snapshot::new(manager, self.room.caps, Some(&old)).await);
        self.gate.authenticator.set_issuers(snapshot.config());
        self.snapshot.store(snapshot);
        self.gate.authenticator.recheck_requests();
    }

    /// Fails the readiness probe, and asks each client to close after its next answer. Returns
    /// whether that is news.
    pub fn begin_stopping(&self) -> bool {
        !self.stopping.swap(true, Relaxed)
    }

    pub(super) fn is_stopping(&self) -> bool {
        self.stopping.load(Relaxed)
    }
}
