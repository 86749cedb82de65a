//! A gateway inside another program: all that `serve` runs but the main listener, on its own threads.

use std::future::pending;
use std::path::Path;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;

use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::oneshot;

use super::{BoxError, assemble, follow_store, leave_store, reload, with_control_runtime};
use crate::config::{Config, admin_key};
use crate::manage::{Manager, find_keys};
use crate::observe::{flush_log, start_logging};
use crate::policy::Route;
use crate::proxy::{Gateway, Proxy};
use crate::string_types::{Invalid, invalid};
use crate::transport::{ListenerKind, Workers, bind};

pub struct Hosted {
    pub gateway: Arc<Gateway>,
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

type Started = mpsc::Sender<Result<Arc<Gateway>, BoxError>>;

impl Hosted {
    pub fn start(config_file: &Path) -> Result<Self, BoxError> {
        let ((started, outcome), (stop, stopped)) = (mpsc::channel(), oneshot::channel());
        let config_file = config_file.to_owned();
        // A thread, so that the caller may be inside a runtime of its own.
        let thread = std::thread::Builder::new().name("tollgate".into()).spawn(move || {
            let ran = with_control_runtime(|it| it.block_on(run(&config_file, &started, stopped)));
            if let Err(error) = ran.map_err(BoxError::from).flatten() {
                let _ = started.send(Err(error));
            }
        })?;
        Ok(Self { gateway: outcome.recv()??, running: Some((stop, thread)) })
    }
}

impl Drop for Hosted {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            let _ = thread.join();
        }
        flush_log();
    }
}

async fn run(file: &Path, started: &Started, stop: oneshot::Receiver<()>) -> Result<(), BoxError> {
    pingora::tls::install_default_crypto_provider();
    let (config, admin_key) = (Config::load(file)?, admin_key()?);
    check(&config).map_err(|error| invalid!("{}: {error}", file.display()))?;
    let wanted = config.server.admin_listen;
    let admin = bind(wanted)
        .map_err(|error| format!("cannot listen on {wanted} (server.admin_listen): {error}"))?;
    let (hangup, admin_address) = (signal(SignalKind::hangup())?, admin.local_addr()?);
    let addresses = (config.server.listen, admin_address);
    let store = config.store.open();
    let keyring = find_keys(&store).await?.into();
    start_logging(tracing::Level::INFO);
    config.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    let manager = Manager::new(config.bound_to(addresses), store.clone(), keyring);
    let gateway = assemble(manager, admin_key).await?;
    Workers::here().listen(admin, ListenerKind::Admin, &Arc::new(Proxy(Arc::clone(&gateway))))?;
    tracing::info!(%admin_address, store = %store.location(), gateway = %gateway.gate.authenticator.lease.id, "listening");
    let _ = started.send(Ok(Arc::clone(&gateway)));

    let following = async {
        // Exiting is the host's decision. With no lease, no credential is accepted.
        let error = follow_store(&gateway).await;
        tracing::error!(%error, "the store cannot be used");
        pending().await
    };

    tokio::select! {
        _ = stop => {}
        () = following => {}

        never = reload::watch(&gateway, file, hangup, addresses, check) => match never {},
    }
    leave_store(&gateway).await;
    store.close().await;
    Ok(())
}

/// Refuses what only our own listener and relay can enforce.
fn check(config: &Config) -> Result<(), Invalid> {
    let needs_body = |route: &&Route| route.references.as_ref().is_some_and(|it| it.needs_body());
    if let Some(route) = config.router.routes().iter().find(needs_body) {
        return Err(invalid!(
            "with tollgate::pingora, {} cannot have a body reference or a pointer in fields; `tollgate serve` can hold a body back while it is judged",
            route.label
        ));
    }
    let why = if config.router.routes().iter().any(|route| route.mcp.is_some()) {
        "an MCP route needs `tollgate serve`, which reads and filters its messages"
    } else if config.forward_auth.is_some() {
        "[forward_auth] needs `tollgate serve`, which opens its listener"
    } else if config.upstreams.len() != 1 {
        "there must be exactly one [upstreams.NAME], since your proxy chooses the peer"
    } else if config.server.tls.is_some() {
        "server.tls has no effect; set up TLS on your proxy's listener"
    } else if config.server.proxy_protocol {
        "server.proxy_protocol has no effect, since the listener is your proxy's"
    } else {
        return Ok(());
    };
    Err(invalid!("with tollgate::pingora, {why}"))
}
