//! Takes a changed configuration into use, on SIGHUP or when its files change.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio::signal::unix::Signal;
use tokio::time::timeout;

use crate::config::Config;
use crate::observe::METRICS;
use crate::proxy::Gateway;
use crate::string_types::{Invalid, invalid};

const LOOK_EVERY: Duration = Duration::from_millis(400);

/// Polling follows symbolic links, so it sees a ConfigMap's swap, which a watch on the file misses.
/// `check` may refuse a configuration that has loaded.
pub async fn watch(
    gateway: &Gateway,
    file: &Path,
    mut hangup: Signal,
    listeners: (SocketAddr, SocketAddr),
    check: fn(&Config) -> Result<(), Invalid>,
) -> Infallible {
    let look = || {
        let named = gateway.manager().config.files.clone();
        Vec::from_iter([file.to_owned()].into_iter().chain(named).map(version))
    };
    let mut in_use = look();
    let mut last_seen = in_use.clone();
    loop {
        let signalled = timeout(LOOK_EVERY, hangup.recv()).await.is_ok();
        let seen = look();
        // A file that is still being written can be valid, yet lack the route that protects a path.
        let settled = std::mem::replace(&mut last_seen, seen.clone()) == seen;
        if signalled || (settled && seen != in_use) {
            in_use = seen;
            let outcome = reload(gateway, file, listeners, check).await;
            METRICS.reload_failed.set(outcome.is_err().into());
            match outcome {
                Ok(()) => {
                    METRICS.reloads.inc();
                    tracing::info!("reloaded the configuration");
                }
                Err(error) => tracing::error!(%error, "keeping the old configuration"),
            }
        }
    }
}

/// The inode, the length and the time of the last change.
fn version(file: PathBuf) -> Option<(u64, u64, i64, i64)> {
    let about = file.metadata().ok()?;
    Some((about.ino(), about.len(), about.ctime(), about.ctime_nsec()))
}

async fn reload(
    gateway: &Gateway,
    file: &Path,
    listeners: (SocketAddr, SocketAddr),
    check: fn(&Config) -> Result<(), Invalid>,
) -> Result<(), Invalid> {
    let path = file.to_owned();
    let mut new = tokio::task::spawn_blocking(move || Config::load(&path))
        .await
        .map_err(|error| invalid!("{error}"))??;
    check(&new)?;
    let old = gateway.manager().config;
    if new.server.tls.is_some() != old.server.tls.is_some() {
        return Err(invalid!("switching server.tls on or off needs a restart"));
    }
    match (&mut new.forward_auth, &old.forward_auth) {
        (Some(new), Some(old)) => {
            keep("forward_auth.listen", &mut new.listen, &old.listen);
            if !new.replaced().eq(old.replaced()) {
                tracing::warn!(
                    "the headers that the proxy must replace have changed; give it a new `tollgate recipe`"
                );
            }
        }
        (None, None) => {}
        _ => return Err(invalid!("switching [forward_auth] on or off needs a restart")),
    }
    keep("server.listen", &mut new.server.listen, &old.server.listen);
    keep("server.admin_listen", &mut new.server.admin_listen, &old.server.admin_listen);
    keep("server.threads", &mut new.server.threads, &old.server.threads);
    keep("server.max_connections", &mut new.server.max_connections, &old.server.max_connections);
    keep("server.max_buffered", &mut new.server.max_buffered, &old.server.max_buffered);
    new.store.keep_login(&old.store);
    keep("[store]", &mut new.store, &old.store);
    keep("rate_limit.redis_url", &mut new.rate_limit.redis_url, &old.rate_limit.redis_url);
    new.server.keep_tls_sessions(&old.server);
    new.upstreams.iter_mut().for_each(|upstream| upstream.keep_tls_sessions(&old.upstreams));
    new.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    gateway.reconfigure(new.bound_to(listeners)).await;
    Ok(())
}

fn keep<T: Clone + PartialEq>(key: &str, new: &mut T, old: &T) {
    if std::mem::replace(new, old.clone()) != *old {
        tracing::warn!("the change to {key} takes effect at the next start");
    }
}
