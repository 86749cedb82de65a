//! A running gateway: wiring its parts, and starting and stopping them in the right order.

mod background;
mod drain;
mod hosted;
mod idle;
mod reload;

use std::convert::Infallible;
use std::net::{SocketAddr, TcpListener};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

pub use drain::ask_to_drain;
pub use hosted::Hosted;

use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::time::{sleep, timeout};

use crate::config::Config;
use crate::endpoints::ENDPOINTS;
use crate::gate::Gate;
use crate::limit::SharedLimits;
use crate::manage::{KeyError, Manager, prepare_store};
use crate::proxy::{Gateway, Proxy};
use crate::room::{Caps, LIMITS};
use crate::store::StoreError;
use crate::token::Secret;
use crate::transport::{ListenerKind, Workers, bind};

pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// The ports and signals, claimed before anything slow or lasting is done.
pub struct Listeners {
    main: TcpListener,
    admin: TcpListener,
    forward_auth: Option<TcpListener>,
    stop: Stop,
    hangup: Signal,
}

struct Stop([Signal; 2]);

impl Stop {
    async fn asked(&mut self) {
        let [terminate, interrupt] = &mut self.0;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    }
}

impl Listeners {
    pub fn claim(config: &Config) -> Result<Self, BoxError> {
        let listen = |key: &str, address| {
            bind(address).map_err(|error| format!("cannot listen on {address} ({key}): {error}"))
        };
        Ok(Self {
            stop: Stop([signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?]),
            hangup: signal(SignalKind::hangup())?,
            main: listen("server.listen", config.server.listen)?,
            admin: listen("server.admin_listen", config.server.admin_listen)?,
            forward_auth: config
                .forward_auth
                .as_ref()
                .map(|it| listen("forward_auth.listen", it.listen))
                .transpose()?,
        })
    }

    /// The main listener's address, and the admin listener's.
    pub fn addresses(&self) -> std::io::Result<(SocketAddr, SocketAddr)> {
        Ok((self.main.local_addr()?, self.admin.local_addr()?))
    }

    /// Serves until told to stop. `config_file` is watched for changes.
    pub async fn serve(
        self,
        manager: Manager,
        admin_key: Option<Secret>,
        config_file: PathBuf,
    ) -> Result<(), BoxError> {
        let (address, admin_address) = self.addresses()?;
        let Self { main, admin, forward_auth, mut stop, hangup } = self;

        let workers = Workers::start(manager.config.server.threads)?;
        let store = manager.store.clone();
        let gateway = assemble(manager, admin_key).await?;
        if let Some(listener) = &forward_auth {
            tracing::info!(address = %listener.local_addr()?, "listening for forward auth");
        }
        let Caps { connections: max_connections, bytes: max_buffered, files } = gateway.room.caps;
        let cache_size = gateway.manager().config.store.cache_size;
        tracing::info!(
            max_connections,
            max_buffered,
            files,
            cache_size,
            memory = LIMITS.memory,
            "caps"
        );
        let begin_draining = || {
            if gateway.begin_stopping() {
                tracing::info!("draining");
            }
            workers.drain();
        };
        let asked_to_drain = drain::listen(admin_address, begin_draining);
        tracing::info!(%address, %admin_address, store = %store.location(), gateway = %gateway.gate.authenticator.lease.id, "listening");

        let proxy = Arc::new(Proxy(Arc::clone(&gateway)));
        let probes = Workers::here();
        workers.listen(main, ListenerKind::Main, &proxy)?;
        probes.listen(admin, ListenerKind::Admin, &proxy)?;
        if let Some(listener) = forward_auth {
            workers.listen(listener, ListenerKind::ForwardAuth, &proxy)?;
        }
        let proxying = async {
            stop.asked().await;
            tracing::info!("shutting down");
            begin_draining();
            sleep(gateway.manager().config.server.drain_delay).await;
            let drained = timeout(gateway.manager().config.server.drain_timeout, workers.close());
            let finished = tokio::select! {
                drained = drained => drained.is_ok(),
                () = stop.asked() => false,
            };
            if !finished {
                tracing::warn!("closing the requests that are still under way");
            }
        };
        tokio::select! {
            () = proxying => {}
            never = asked_to_drain => match never {},
            error = follow_store(&gateway) => return Err(error.into()),

            never = reload::watch(&gateway, &config_file, hangup, (address, admin_address), |_| Ok(())) => match never {},
        }
        leave_store(&gateway).await;
        let _ = timeout(Duration::from_secs(2), probes.close()).await;
        Ok(())
    }
}

async fn assemble(manager: Manager, admin_key: Option<Secret>) -> Result<Arc<Gateway>, BoxError> {
    let redis =
        manager.config.rate_limit.redis_url.as_ref().map(|url| SharedLimits::new(url.expose()));
    let shared = redis.transpose()?.map(Arc::new);
    if let Some(shared) = &shared {
        shared.start().await;
    }
    manager.ledger.start();
    let gate = Gate::new(&manager, shared, &ENDPOINTS);
    Ok(Gateway::new(manager, gate, admin_key).await)
}

async fn leave_store(gateway: &Gateway) {
    let lease = &gateway.gate.authenticator.lease;
    if lease.age().is_some() {
        lease.give_up().await;
        tokio::join!(gateway.gate.ledger.close(), background::flush_usage(gateway));
    }
}

/// Waits for a store that is not up yet, then follows it. Ends only if it can never be used.
async fn follow_store(gateway: &Gateway) -> KeyError {
    let Manager { store, keyring, .. } = gateway.manager();
    let (app, mut last_cause) = (gateway.manager().config.store.app.clone(), String::new());
    let warning = loop {
        let error = match prepare_store(&store, &keyring, app.as_deref()).await {
            Ok(warning) => break warning,
            Err(error) => error,
        };
        use StoreError::{Failed, NotPrepared, Timeout, Unreachable};
        let pause = match error {
            KeyError::Store(Unreachable { .. } | Failed(_) | Timeout) => 250,
            KeyError::Store(NotPrepared(_)) => 1000,
            _ => return error,
        };
        if std::mem::replace(&mut last_cause, error.to_string()) != last_cause {
            tracing::warn!(%error, "waiting for the store");
        }
        // Public routes are served meanwhile.
        gateway.sweep();
        sleep(Duration::from_millis(pause)).await;
    };
    warning.inspect(|warning| tracing::warn!("{warning}"));
    if !last_cause.is_empty() {
        tracing::info!("reached the store");
    }
    // Before the gateway is ready, so that a new webhook gets all that is done through it.
    let _ = crate::webhooks::register(&gateway.manager()).await;
    let never: Infallible = tokio::select! {
        never = gateway.gate.authenticator.lease.follow() => never,
        never = background::run(gateway) => never,
    };
    match never {}
}

/// The runtime of everything but the workers: commands, the lease, cache loads and handlers.
pub fn with_control_runtime<T>(work: impl FnOnce(&Runtime) -> T) -> std::io::Result<T> {
    let runtime = Builder::new_multi_thread().worker_threads(2).enable_all().build()?;
    let outcome = work(&runtime);
    // A name look-up that hangs must not keep the process alive.
    runtime.shutdown_background();
    Ok(outcome)
}
