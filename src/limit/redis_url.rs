//! `rate_limit.redis_url`: one server, a cluster, or the sentinels that know a primary.

use percent_encoding::percent_decode_str;
use redis::{ConnectionInfo, IntoConnectionInfo};

use crate::string_types::{Invalid, invalid};

pub enum RedisUrl {
    Server(ConnectionInfo),
    Cluster(Vec<ConnectionInfo>),
    /// Each sentinel has the primary's user, password and database.
    Sentinel {
        sentinels: Vec<ConnectionInfo>,
        primary: String,
    },
}

/// `scheme://credentials@hosts/path?parameters`, split by hand because of the list of hosts.
struct Parts<'a> {
    scheme: &'a str,
    /// With its `@`.
    credentials: &'a str,
    hosts: &'a str,
    path: &'a str,
    /// From the `?` or `#` on.
    tail: &'a str,
}

impl<'a> Parts<'a> {
    fn of(url: &'a str) -> Option<Self> {
        let (scheme, rest) = url.split_once("://")?;
        let (rest, tail) = rest.split_at(rest.find(['?', '#']).unwrap_or(rest.len()));
        let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
        let (credentials, hosts) = authority.split_at(authority.rfind('@').map_or(0, |at| at + 1));
        Some(Self { scheme, credentials, hosts, path, tail })
    }

    /// The URL of each host by itself.
    fn each_host(&self, default_port: u16, database: &str) -> Vec<String> {
        let Self { credentials, tail, .. } = self;
        let scheme = self.scheme.split('+').next().unwrap_or_default();
        let url = |host: &str| match host.rsplit(']').next().is_some_and(|end| end.contains(':')) {
            true => format!("{scheme}://{credentials}{host}/{database}{tail}"),
            false => format!("{scheme}://{credentials}{host}:{default_port}/{database}{tail}"),
        };
        self.hosts.split(',').map(str::trim).map(url).collect()
    }
}

impl RedisUrl {
    /// Also gives the parts of `url` that have no effect. No message repeats the password.
    pub fn parse(url: &str) -> Result<(Self, Vec<String>), Invalid> {
        let url = url.trim();
        let parts = Parts::of(url);
        match parts.as_ref().and_then(|parts| Some((parts, parts.scheme.split_once('+')?.1))) {
            Some((parts, "cluster")) => {
                let wrong = || {
                    invalid!(
                        "expected a URL such as redis+cluster://host1:6379,host2:6379, with no database"
                    )
                };
                let urls = parts.each_host(6379, "");
                let nodes = servers(&urls).filter(|_| matches!(parts.path, "" | "0"));
                Ok((Self::Cluster(nodes.ok_or_else(wrong)?), ignored_in(&urls[0])))
            }
            Some((parts, "sentinel")) => {
                let wrong = || {
                    invalid!(
                        "expected a URL such as redis+sentinel://host1:26379,host2:26379/MASTER, with the primary's name"
                    )
                };
                let (name, database) = parts.path.split_once('/').unwrap_or((parts.path, ""));
                // After a `/` in a password, its rest would be taken for the name.
                let name = percent_decode_str(name)
                    .decode_utf8()
                    .ok()
                    .filter(|_| !name.is_empty() && !parts.path.contains('@'));
                let urls = parts.each_host(26379, database);
                let (sentinels, name) = servers(&urls).zip(name).ok_or_else(wrong)?;
                Ok((Self::Sentinel { sentinels, primary: name.into() }, ignored_in(&urls[0])))
            }
            _ => {
                let server = url
                    .into_connection_info()
                    .ok()
                    .filter(|_| parts.is_none_or(|parts| !parts.hosts.contains(',')));
                let wrong = || {
                    invalid!(
                        "expected a URL such as redis://host:6379 or rediss://host; a list of hosts needs redis+cluster:// or redis+sentinel://"
                    )
                };
                Ok((Self::Server(server.ok_or_else(wrong)?), ignored_in(url)))
            }
        }
    }
}

fn servers(urls: &[String]) -> Option<Vec<ConnectionInfo>> {
    urls.iter().map(|url| url.as_str().into_connection_info().ok()).collect()
}

fn ignored_in(url: &str) -> Vec<String> {
    let Some(url) = redis::parse_redis_url(url) else { return Vec::new() };
    let known: &[&str] = match url.scheme().ends_with("unix") {
        true => &["protocol", "db", "user", "pass"],
        false => &["protocol"],
    };
    let unknown = url.query_pairs().filter(|(name, _)| !known.contains(&&**name));
    let mut ignored = Vec::from_iter(unknown.map(|(name, _)| format!("the parameter {name:?}")));
    if url.fragment().is_some() && !matches!(url.scheme(), "rediss" | "valkeys") {
        ignored.push("what follows the #".into());
    }
    ignored
}

#[cfg(test)]
mod tests {
    use super::*;

    fn addresses(servers: &[ConnectionInfo]) -> Vec<String> {
        servers.iter().map(|server| server.addr().to_string()).collect()
    }

    #[test]
    fn a_list_of_hosts_shares_its_password_and_has_the_usual_ports() {
        let Ok((RedisUrl::Cluster(nodes), _)) =
            RedisUrl::parse("redis+cluster://:a%2Cb@one, two:7000/")
        else {
            panic!()
        };
        assert_eq!(addresses(&nodes), ["one:6379", "two:7000"]);
        assert_eq!(nodes[1].redis_settings().password(), Some("a,b"));

        let Ok((RedisUrl::Sentinel { sentinels, primary }, _)) =
            RedisUrl::parse("rediss+sentinel://one,[::1]/main/2")
        else {
            panic!()
        };
        assert_eq!(
            (&*addresses(&sentinels)[0], &*primary, sentinels[1].redis_settings().db()),
            ("one:26379", "main", 2)
        );
    }

    #[test]
    fn a_wrong_url_is_refused_without_its_password() {
        for url in [
            "redis+cluster://:hush@",
            "redis+cluster://:hush@a,",
            "redis+cluster://:hush@a/1",
            "redis+sentinel://:hush@a",
            "redis+sentinel://a:1/hush@b/main",
            "redis://:hush@a,b",
            "http+cluster://:hush@a",
        ] {
            assert!(RedisUrl::parse(url).is_err_and(|error| !error.0.contains("hush")), "{url}");
        }
    }
}
