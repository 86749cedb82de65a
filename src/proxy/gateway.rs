//! What every request of one gateway shares.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use arc_swap::ArcSwap;
use tokio::runtime::Handle;

use super::forward::Signer;
use super::upstream::App;
use crate::api::Api;
use crate::config::Config;
use crate::gate::Gate;
use crate::manage::Manager;
use crate::observe::RouteCounters;
use crate::token::Secret;

pub struct Gateway {
    pub gate: Gate,
    pub(super) settings: ArcSwap<Settings>,
    pub(super) api: Api,
    pub(super) admin_key: Option<Secret>,
    pub(super) signer: Option<Signer>,
    /// Where endpoints run, away from the workers. It also lets a write finish when its client leaves.
    pub(super) control: Handle,
    /// For requests that matched no route, and for Tollgate's own endpoints.
    pub(super) unrouted: RouteCounters,
    pub(super) own: RouteCounters,
    stopping: AtomicBool,
}

/// One configuration and what was built from it. A request keeps the one it began with.
pub(super) struct Settings {
    pub manager: Manager,
    /// In the order of the configuration's routes, and of its upstreams.
    pub counters: Vec<RouteCounters>,
    pub apps: Vec<Arc<App>>,
    /// The headers that any upstream maps, which no client may send.
    pub mapped: Vec<String>,
}

impl Settings {
    async fn new(manager: Manager, old: Option<&Self>) -> Self {
        let config = &manager.config;
        let earlier = old.iter().flat_map(|old| old.config().upstreams.iter().zip(&old.apps));
        let earlier = Vec::from_iter(earlier);
        let threads = config.server.threads;
        let apps = config.upstreams.iter().map(|upstream| App::start(upstream, threads, &earlier));
        let mapped = config.upstreams.iter().flat_map(|upstream| &upstream.headers);
        Self {
            counters: config
                .router
                .routes()
                .iter()
                .map(|route| RouteCounters::new(route.label()))
                .collect(),
            apps: futures_util::future::join_all(apps).await,
            mapped: mapped
                .map(|(name, _)| super::forward::canonical(name.as_str()).into_owned())
                .collect(),
            manager,
        }
    }

    pub fn config(&self) -> &Config {
        &self.manager.config
    }
}

impl Gateway {
    pub async fn new(manager: Manager, gate: Gate, admin_key: Option<Secret>) -> Arc<Self> {
        Arc::new(Self {
            gate,
            signer: Signer::new(&manager.keyring),
            settings: ArcSwap::from_pointee(Settings::new(manager, None).await),
            api: Api::new(crate::console::routes()),
            admin_key,
            control: Handle::current(),
            unrouted: RouteCounters::new("(none)".into()),
            own: RouteCounters::new("(tollgate)".into()),
            stopping: AtomicBool::new(false),
        })
    }

    pub fn manager(&self) -> Manager {
        self.settings.load().manager.clone()
    }

    /// Connections, caches and budgets stay. Requests under way are judged by the new rules.
    pub async fn reconfigure(&self, config: Config) {
        let manager = Manager { config: config.into(), ..self.manager() };
        let old = self.settings.load_full();
        let settings = Arc::new(Settings::new(manager, Some(&old)).await);
        self.gate.auth.trust_jwts(settings.config().jwt.as_ref());
        self.settings.store(settings);
        self.gate.auth.reconsider();
    }

    /// Fails the readiness probe, and asks each client to close after its next answer.
    pub fn begin_stopping(&self) {
        self.stopping.store(true, Relaxed);
    }

    pub(super) fn is_stopping(&self) -> bool {
        self.stopping.load(Relaxed)
    }
}
