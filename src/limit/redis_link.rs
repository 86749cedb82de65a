//! A connection to Redis, in each of the ways that it can be deployed.

use std::sync::LazyLock;
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::cluster::ClusterClientBuilder;
use redis::cluster_async::ClusterConnection;
use redis::sentinel::{Sentinel, SentinelNodeConnectionInfo};
use redis::{
    AsyncConnectionConfig, Client, ConnectionAddr, ConnectionInfo, ErrorKind, RedisConnectionInfo,
    RedisResult, Script, ServerErrorKind, TlsMode,
};

use super::RedisUrl;
use super::patience::within;
use super::resolver::Resolver;

/// A slower Redis counts as down: a limit is not worth holding every request for.
const TIMEOUT: Duration = Duration::from_millis(250);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);

const SOURCE: &str = include_str!("spend.lua");
static SCRIPT: LazyLock<Script> = LazyLock::new(|| Script::new(SOURCE));

#[derive(Clone)]
pub(super) enum Link {
    Server(MultiplexedConnection),
    /// With the address that the sentinels gave.
    Primary(MultiplexedConnection, ConnectionAddr),
    Cluster(ClusterConnection),
}

impl Link {
    pub async fn dial(url: &RedisUrl, resolver: &Resolver) -> RedisResult<Self> {
        // The client's own timeouts would take a pause of this process for Redis's silence.
        let settings =
            AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
        match url {
            RedisUrl::Server(server) => {
                let (client, settings) =
                    (Client::open(server.clone())?, settings.set_dns_resolver(resolver.clone()));
                let connecting = client.get_multiplexed_async_connection_with_config(&settings);
                within(CONNECT_TIMEOUT, connecting).await.map(Self::Server)
            }
            RedisUrl::Sentinel { sentinels, primary } => {
                let client = find_primary(sentinels, primary).await?;
                let connecting = client.get_multiplexed_async_connection_with_config(&settings);
                let connection = within(CONNECT_TIMEOUT, connecting).await?;
                Ok(Self::Primary(connection, client.get_connection_info().addr().clone()))
            }
            RedisUrl::Cluster(nodes) => {
                // Following a slot that has moved counts as a retry.
                let cluster = ClusterClientBuilder::new(nodes.clone())
                    .retries(3)
                    .min_retry_wait(1)
                    .max_retry_wait(20);
                let client = cluster.connection_timeout(CONNECT_TIMEOUT).build()?;
                within(CONNECT_TIMEOUT * 4, client.get_async_connection()).await.map(Self::Cluster)
            }
        }
    }

    /// A primary that is cut off from its sentinels goes on taking writes, so they must be asked.
    pub async fn is_superseded(&self, url: &RedisUrl) -> bool {
        let (Self::Primary(_, address), RedisUrl::Sentinel { sentinels, primary }) = (self, url)
        else {
            return false;
        };
        find_primary(sentinels, primary)
            .await
            .is_ok_and(|now| now.get_connection_info().addr() != address)
    }

    /// Runs `spend.lua`.
    pub async fn run(self, keys: &[String], arguments: &[u64]) -> RedisResult<Vec<u64>> {
        match self {
            Self::Server(mut server) | Self::Primary(mut server, _) => {
                within(TIMEOUT, SCRIPT.key(keys).arg(arguments).invoke_async(&mut server)).await
            }
            Self::Cluster(mut cluster) => {
                let command = |verb: &str, script: &str| {
                    redis::cmd(verb).arg(script).arg(keys.len()).arg(keys).arg(arguments).clone()
                };
                // The client would load a missing script on every node, and fail if any is down.
                match within(
                    TIMEOUT,
                    command("EVALSHA", SCRIPT.get_hash()).query_async(&mut cluster),
                )
                .await
                {
                    Err(error) if error.kind() == ErrorKind::Server(ServerErrorKind::NoScript) => {
                        within(TIMEOUT, command("EVAL", SOURCE).query_async(&mut cluster)).await
                    }
                    reply => reply,
                }
            }
        }
    }
}

/// All sentinels are asked at once, so that one that is frozen holds up nothing.
async fn find_primary(sentinels: &[ConnectionInfo], name: &str) -> RedisResult<Client> {
    let asked =
        sentinels.iter().map(|sentinel| Box::pin(within(CONNECT_TIMEOUT, ask(sentinel, name))));
    futures_util::future::select_ok(asked).await.map(|(primary, _)| primary)
}

/// A sentinel may have no password, or the primary's.
async fn ask(sentinel: &ConnectionInfo, name: &str) -> RedisResult<Client> {
    let settings = sentinel.redis_settings();
    let mut primary =
        SentinelNodeConnectionInfo::default().set_redis_connection_info(settings.clone());
    if let ConnectionAddr::TcpTls { insecure, .. } = sentinel.addr() {
        primary = primary.set_tls_mode(if *insecure { TlsMode::Insecure } else { TlsMode::Secure });
    }
    let found = ask_with(sentinel, RedisConnectionInfo::default(), name, &primary).await;
    match found {
        Err(_) if settings.password().is_some() => {
            ask_with(sentinel, settings.clone().set_db(0), name, &primary).await.or(found)
        }
        found => found,
    }
}

async fn ask_with(
    sentinel: &ConnectionInfo,
    login: RedisConnectionInfo,
    name: &str,
    primary: &SentinelNodeConnectionInfo,
) -> RedisResult<Client> {
    Sentinel::build(vec![sentinel.clone().set_redis_settings(login)])?
        .async_master_for(name, Some(primary))
        .await
}
