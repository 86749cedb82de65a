//! A Postgres URL, read as libpq reads it.
//!
//! sqlx takes one host, and ignores the parameters that it does not know, including those that ask
//! for safety. So we read the URL ourselves, and give sqlx a plain one for each way to connect.

use std::collections::BTreeMap;
use std::str::FromStr;
use std::time::Duration;

use percent_encoding::percent_decode_str;
use sqlx::postgres::PgConnectOptions;

use crate::string_types::{Invalid, invalid};
use crate::token::Secret;

/// Parameters that libpq also takes from the environment. sqlx reads the remaining variables itself.
const VARIABLES: [(&str, &str); 15] = [
    ("host", "PGHOST"),
    ("hostaddr", "PGHOSTADDR"),
    ("port", "PGPORT"),
    ("sslmode", "PGSSLMODE"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslcrl", "PGSSLCRL"),
    ("sslcrldir", "PGSSLCRLDIR"),
    ("sslcertmode", "PGSSLCERTMODE"),
    ("ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION"),
    ("requiressl", "PGREQUIRESSL"),
    ("channel_binding", "PGCHANNELBINDING"),
    ("require_auth", "PGREQUIREAUTH"),
    ("requirepeer", "PGREQUIREPEER"),
    ("gssencmode", "PGGSSENCMODE"),
    ("target_session_attrs", "PGTARGETSESSIONATTRS"),
];

#[derive(Clone, PartialEq)]
pub struct PostgresUrl {
    pub(super) hosts: Vec<Host>,
    /// Whether a host must be asked if it takes writes.
    pub(super) seeks_primary: bool,
    /// For each host.
    pub(super) connect_timeout: Option<Duration>,
    pub warnings: Vec<String>,
}

/// URLs for sqlx, to be tried in order: `prefer` and `allow` each stand for two ways to connect.
#[derive(Clone, PartialEq)]
pub(super) struct Host(pub Vec<Secret>);

type Parameters = BTreeMap<String, String>;

impl PostgresUrl {
    /// `rest` is what follows the scheme. No message repeats a value, which might be a password.
    pub(super) fn parse(
        rest: &str,
        variable: impl Fn(&str) -> Option<String>,
    ) -> Result<Self, Invalid> {
        let mut given = split(rest)?;
        for (name, set_by) in VARIABLES {
            if let Some(value) = variable(set_by).filter(|value| !value.is_empty()) {
                given.entry(name.into()).or_insert(value);
            }
        }
        let mut warnings = Vec::new();
        let mode = tls_mode(&mut given)?;
        if mode == "verify-ca" {
            warnings.push("the store's certificate is not checked for its name, and the system's authorities are trusted beside sslrootcert; use sslmode=verify-full".into());
        }
        let asks_for_primary = match given.remove("target_session_attrs").as_deref() {
            None | Some("any") => false,
            Some("read-write" | "primary") => true,
            Some(_) => return Err(invalid!("target_session_attrs must allow the primary")),
        };
        let seconds = given.remove("connect_timeout").and_then(|text| text.parse().ok());
        let places = places(&mut given)?;
        for (name, value) in given.extract_if(.., |name, _| !sqlx_knows(name)) {
            warnings.extend(check_unsupported(&name, &value, rest)?);
        }
        let hosts = Vec::from_iter(places.iter().map(|place| Host::new(&given, place, &mode)));
        let mut urls = hosts.iter().flat_map(|host| &host.0);
        urls.try_for_each(|url| options(url).map(drop)).map_err(|_| malformed())?;
        Ok(Self {
            seeks_primary: asks_for_primary || hosts.len() > 1,
            connect_timeout: seconds.filter(|seconds| *seconds > 0).map(Duration::from_secs),
            hosts,
            warnings,
        })
    }
}

impl std::fmt::Display for PostgresUrl {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let all =
            Vec::from_iter(self.hosts.iter().filter_map(|host| options(host.0.first()?).ok()));
        let place = |at: &PgConnectOptions| match at.get_socket() {
            Some(folder) => format!("{}:{}", folder.display(), at.get_port()),
            None => format!("{}:{}", at.get_host(), at.get_port()),
        };
        let database = all.first().and_then(PgConnectOptions::get_database).unwrap_or_default();
        write!(f, "postgres://{}/{database}", Vec::from_iter(all.iter().map(place)).join(","))
    }
}

impl Host {
    fn new(shared: &Parameters, place: &Parameters, mode: &str) -> Self {
        let is_socket = place.get("host").is_some_and(|host| host.starts_with('/'));
        let modes: &[&str] = match mode {
            // libpq ignores the mode on a Unix socket, where servers offer no TLS.
            _ if is_socket => &["disable"],
            "prefer" => &["prefer", "disable"],
            "allow" => &["disable", "require"],
            _ => &[mode],
        };
        let url = |mode: &&str| {
            let mut query = form_urlencoded::Serializer::new(String::new());
            query.extend_pairs(shared.iter().chain(place)).append_pair("sslmode", mode);
            format!("postgres:///?{}", query.finish()).into()
        };
        Self(modes.iter().map(url).collect())
    }
}

/// Made anew for each connection, so that a changed certificate or password file is read.
pub(super) fn options(url: &Secret) -> sqlx::Result<PgConnectOptions> {
    let options = PgConnectOptions::from_str(url.expose())?;
    let name = options.get_application_name().unwrap_or("tollgate").to_owned();
    // PgBouncer refuses `extra_float_digits`, and keeps no prepared statement for us.
    Ok(options.application_name(&name).extra_float_digits(None).statement_cache_capacity(0))
}

fn malformed() -> Invalid {
    invalid!(
        "the store's url must look like postgres://user:password@host:5432/database; percent-encode any / ? # or @ in a password"
    )
}

/// Turns `user:password@host:port,host:port/database?name=value` into parameters.
fn split(rest: &str) -> Result<Parameters, Invalid> {
    let rest = rest.split('#').next().unwrap_or_default();
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (authority, database) = rest.split_once('/').unwrap_or((rest, ""));
    let (login, servers) = authority.rsplit_once('@').unwrap_or(("", authority));
    let (user, password) = login.split_once(':').unwrap_or((login, ""));
    let (hosts, ports): (Vec<_>, Vec<_>) = servers
        .split(',')
        .map(|server| match server.rsplit_once(':') {
            Some((host, port)) if !port.ends_with(']') => (host, port),
            _ => (server, ""),
        })
        .unzip();
    let mut given = Parameters::new();
    for (name, text) in [
        ("user", user),
        ("password", password),
        ("dbname", database.trim_start_matches('/')),
        ("host", &hosts.join(",")),
        ("port", &ports.join(",")),
    ] {
        let value = percent_decode_str(text).decode_utf8().map_err(|_| malformed())?;
        given.extend((!value.is_empty()).then(|| (name.to_owned(), value.into_owned())));
    }
    for (name, value) in form_urlencoded::parse(query.as_bytes()) {
        // sqlx has its own spellings of these.
        let name = match &*name {
            "ssl-mode" => "sslmode",
            "ssl-root-cert" | "ssl-ca" => "sslrootcert",
            "ssl-cert" => "sslcert",
            "ssl-key" => "sslkey",
            name => name,
        };
        let value = match given.get(name).filter(|_| name == "options") {
            Some(earlier) => format!("{earlier} {value}"),
            None => value.into_owned(),
        };
        given.insert(name.into(), value);
    }
    Ok(given)
}

/// Takes the parameters that decide how much of TLS is required, and gives the `sslmode` for them.
fn tls_mode(given: &mut Parameters) -> Result<String, Invalid> {
    let mut mode = given.remove("sslmode").map(|mode| mode.to_ascii_lowercase());
    for switch in ["ssl", "requiressl"] {
        let off = |value: &String| matches!(&*value.to_ascii_lowercase(), "0" | "false");
        if given.remove(switch).is_some_and(|value| !off(&value)) {
            mode.get_or_insert("require".into());
        }
    }
    let mode = mode.unwrap_or("prefer".into());
    if !["disable", "allow", "prefer", "require", "verify-ca", "verify-full"].contains(&&*mode) {
        return Err(invalid!(
            "sslmode must be disable, allow, prefer, require, verify-ca or verify-full"
        ));
    }
    // Channel binding proves that nobody stands between us and the server. sqlx lacks it, and a
    // verified certificate proves the same.
    let binds = match given.remove("channel_binding").as_deref() {
        None | Some("disable" | "prefer") => false,
        Some("require") => true,
        Some(_) => return Err(invalid!("channel_binding must be disable, prefer or require")),
    };
    let system_roots = given.get("sslrootcert").is_some_and(|file| file == "system");
    given.retain(|name, file| name != "sslrootcert" || !(system_roots || file.is_empty()));
    match &*mode {
        "disable" if binds => Err(invalid!("channel_binding=require needs TLS, which is disabled")),
        "disable" => Ok(mode),
        _ if binds || system_roots => Ok("verify-full".into()),
        "require" if given.contains_key("sslrootcert") => Ok("verify-ca".into()),
        _ => Ok(mode),
    }
}

/// Takes the lists of hosts, addresses and ports, and gives the parameters of each server.
fn places(given: &mut Parameters) -> Result<Vec<Parameters>, Invalid> {
    let lists = ["host", "hostaddr", "port"].map(|name| {
        let list = given.remove(name).unwrap_or_default();
        (name, Vec::from_iter(list.split(',').map(|item| item.trim().to_owned())))
    });
    let count = lists.iter().map(|(_, list)| list.len()).max().unwrap_or(1);
    if lists.iter().any(|(_, list)| ![1, count].contains(&list.len())) {
        return Err(invalid!("the store's url needs one port for all hosts, or one for each"));
    }
    let place = |index: usize| {
        let own =
            lists.iter().map(|(name, list)| ((*name).into(), list[index % list.len()].clone()));
        own.filter(|(_, value)| !value.is_empty()).collect()
    };
    Ok((0..count).map(place).collect())
}

fn sqlx_knows(name: &str) -> bool {
    const KNOWN: &str = "user password dbname sslrootcert sslcert sslkey application_name options statement-cache-capacity";
    name.starts_with("options[") || KNOWN.split(' ').any(|known| known == name)
}

/// Refuses a parameter that asks for safety which we cannot give, and warns of any other.
fn check_unsupported(name: &str, value: &str, url: &str) -> Result<Option<String>, Invalid> {
    // After a `?` in a password, what looks like a parameter is the rest of that password.
    if name.contains('@') || url.split_once('?').is_some_and(|(_, query)| query.starts_with('@')) {
        return Err(malformed());
    }
    let lower = name.to_ascii_lowercase();
    let asks_for_safety = match (&*lower, value) {
        (_, "")
        | ("gssencmode", "disable" | "prefer")
        | ("sslcertmode", "allow")
        | ("ssl_min_protocol_version", "TLSv1" | "TLSv1.1" | "TLSv1.2") => return Ok(None),
        ("sslcompression" | "sslsni" | "sslnegotiation" | "ssl_max_protocol_version", _) => false,
        ("require_auth" | "requirepeer" | "gssencmode", _) => true,
        ("channel_binding" | "channelbinding", _) => true,
        _ => lower.starts_with("ssl") || lower.starts_with("tls"),
    };
    let name = crate::redact::redact(&name[..name.floor_char_boundary(40)]);
    match asks_for_safety {
        true => Err(invalid!(
            "the Postgres parameter {name:?} is not supported, and ignoring it could be unsafe; remove it, and use sslmode=verify-full"
        )),
        false => Ok(Some(format!("the Postgres parameter {name:?} has no effect"))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(rest: &str) -> Result<PostgresUrl, Invalid> {
        PostgresUrl::parse(rest, |_| None)
    }

    fn modes(url: &PostgresUrl) -> String {
        let mode = |url: &Secret| url.expose().rsplit('=').next().unwrap().to_owned();
        Vec::from_iter(url.hosts[0].0.iter().map(mode)).join(" ")
    }

    #[test]
    fn hosts_are_read_as_libpq_reads_them() {
        for (rest, shown) in [
            ("u:pw@one:1,two/db", "one:1,two:5432/db"),
            ("u:p@ss@[::1]:7/d%20b", "::1:7/d b"),
            ("u:pw@/db?host=/dir&port=7", "/dir:7/db"),
            ("%2Fdir:7/db", "/dir:7/db"),
            ("/db?host=one,two&port=7", "one:7,two:7/db"),
        ] {
            let shown_as = parse(rest).unwrap().to_string().replace(['[', ']'], "");
            assert_eq!(shown_as, format!("postgres://{shown}"));
        }
        assert!(parse("/db?host=a,b,c&port=1,2").is_err());
    }

    #[test]
    fn parameters_that_ask_for_safety_raise_the_tls_mode() {
        for (query, wanted) in [
            ("", "prefer disable"),
            ("sslmode=allow", "disable require"),
            ("ssl=true", "require"),
            ("sslmode=require&sslrootcert=ca.pem", "verify-ca"),
            ("sslrootcert=system", "verify-full"),
            ("sslmode=require&channel_binding=require", "verify-full"),
        ] {
            assert_eq!(modes(&parse(&format!("h/db?{query}")).unwrap()), wanted, "{query}");
        }
        let set = |name: &str| (name == "PGCHANNELBINDING").then(|| "require".to_owned());
        assert_eq!(modes(&PostgresUrl::parse("h/db", set).unwrap()), "verify-full");
    }

    #[test]
    fn no_parameter_is_dropped_in_silence() {
        for query in [
            "sslcrl=list.pem",
            "require_auth=scram-sha-256",
            "gssencmode=require",
            "ssl_min_protocol_version=TLSv1.3",
            "sslmod=require",
            "target_session_attrs=standby",
            "channel_binding=require&sslmode=disable",
        ] {
            let error = parse(&format!("h/db?{query}")).err().unwrap();
            assert!(error.0.contains(query.split('=').next().unwrap()), "{error}");
        }
        assert!(parse("h/db?pool_timeout=3").unwrap().warnings[0].contains("pool_timeout"));
        assert!(!parse("u:1?hunter2@h/db").err().unwrap().0.contains("hunter2"));
    }
}
