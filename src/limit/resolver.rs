//! Looks up Redis's name, so that slow or absent DNS does not look like an absent Redis.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use redis::RedisFuture;
use redis::io::AsyncDNSResolver;

/// How long a fresh answer is waited for, when there is an earlier one to fall back on.
const TIMEOUT: Duration = Duration::from_millis(100);

/// It remembers the last answer, so it must be used for one host name only.
#[derive(Clone, Default)]
pub(super) struct Resolver {
    last_answer: Arc<ArcSwapOption<Vec<SocketAddr>>>,
}

impl AsyncDNSResolver for Resolver {
    fn resolve<'a, 'b: 'a>(
        &'a self,
        host: &'b str,
        port: u16,
    ) -> RedisFuture<'a, Box<dyn Iterator<Item = SocketAddr> + Send + 'a>> {
        let (name, last_answer) = ((host.to_owned(), port), Arc::clone(&self.last_answer));
        Box::pin(async move {
            // The look-up has its own task, so that a late answer still serves the next attempt.
            let lookup = tokio::spawn(async move {
                let found = Vec::from_iter(tokio::net::lookup_host(name).await?);
                last_answer.store(Some(found.into()));
                Ok::<_, std::io::Error>(())
            });
            if self.last_answer.load().is_some() {
                let _ = tokio::time::timeout(TIMEOUT, lookup).await;
            } else {
                lookup.await.map_err(std::io::Error::other)??;
            }
            let addresses = self.last_answer.load().as_deref().cloned().unwrap_or_default();
            Ok(Box::new(addresses.into_iter()) as Box<dyn Iterator<Item = SocketAddr> + Send>)
        })
    }
}
