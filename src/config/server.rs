//! `[server]`: the listeners.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;

use super::{Origin, Source, tls};
use crate::input::Size;
use crate::room::{Caps, LIMITS, file_limit};
use crate::string_types::{Invalid, invalid};
use crate::time::Span;
use crate::token::Addresses;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Table {
    listen: Option<Spanned<String>>,
    admin_listen: Option<Spanned<String>>,
    public_url: Option<Origin>,
    trusted_proxies: Addresses,
    threads: Option<Spanned<usize>>,
    access_log: Option<bool>,
    h2c: bool,
    proxy_protocol: Option<Spanned<bool>>,
    drain_delay: Option<Span>,
    drain_timeout: Option<Span>,
    header_timeout: Option<Spanned<Span>>,
    max_connections: Option<Spanned<usize>>,
    max_buffered: Option<Spanned<Size>>,
    tls: Option<Spanned<tls::Table>>,
}

pub struct Server {
    pub listen: SocketAddr,
    pub admin_listen: SocketAddr,
    /// Missing only when it is not set and the listener is not on loopback.
    pub public_url: Option<Origin>,
    pub public_url_is_set: bool,
    /// As it is bound, which differs from `admin_listen` if that has port 0.
    pub admin_address: SocketAddr,
    pub trusted_proxies: Addresses,
    pub threads: usize,
    pub access_log: bool,
    pub h2c: bool,
    pub proxy_protocol: bool,
    pub drain_delay: Duration,
    pub drain_timeout: Duration,
    pub header_timeout: Duration,
    /// Without these, the caps follow the process's limits.
    pub max_connections: Option<usize>,
    pub max_buffered: Option<usize>,
    pub tls: Option<Arc<rustls::ServerConfig>>,
    chain: Option<tls::Certificates>,
}

impl Table {
    pub(super) fn check(self, source: &Source) -> Result<Server, Invalid> {
        let address = |given: Option<Spanned<String>>, port| match given {
            Some(text) => source.at(text, |text| listener(&text)),
            None => Ok((Ipv4Addr::LOCALHOST, port).into()),
        };
        let seconds =
            |given: Option<Span>, default| given.map_or(Duration::from_secs(default), |s| s.0);
        // The standard library counts the CPUs that the cgroup allows.
        let cpus = || std::thread::available_parallelism().map_or(1, usize::from);
        let threads = source.optional(self.threads, |threads| match threads {
            1..=1024 => Ok(threads),
            _ => Err(invalid!("server.threads must be from 1 to 1024")),
        })?;
        let (tls, chain) = source.optional(self.tls, |tls| tls.check(source))?.unzip();
        let proxy_protocol = source.optional(self.proxy_protocol, |on| {
            match on && self.trusted_proxies.is_empty() {
                true => Err(invalid!(
                    "server.proxy_protocol needs server.trusted_proxies, the addresses that send it"
                )),
                false => Ok(on),
            }
        })?;
        let admin_listen = address(self.admin_listen, 9090)?;
        let mut server = Server {
            listen: address(self.listen, 8080)?,
            admin_listen,
            admin_address: admin_listen,
            proxy_protocol: proxy_protocol.unwrap_or(false),
            public_url_is_set: self.public_url.is_some(),
            public_url: self.public_url,
            trusted_proxies: self.trusted_proxies,
            threads: threads.unwrap_or_else(cpus),
            access_log: self.access_log.unwrap_or(true),
            h2c: self.h2c,
            drain_delay: seconds(self.drain_delay, 0),
            drain_timeout: seconds(self.drain_timeout, 30),
            header_timeout: source
                .at_least(self.header_timeout, Duration::from_millis(100))?
                .unwrap_or(Duration::from_secs(10)),
            max_connections: source.optional(self.max_connections, |most| match most {
                1..=100_000_000 => Ok(most),
                _ => Err(invalid!("server.max_connections must be from 1 to 100000000")),
            })?,
            max_buffered: source.optional(self.max_buffered, |Size(most)| {
                match most >= 1 << 20 {
                    true => Ok(most),
                    false => Err(invalid!("server.max_buffered must be at least 1MiB")),
                }
            })?,
            tls,
            chain,
        };
        server.bound_to(server.listen);
        Ok(server)
    }
}

impl Server {
    pub fn caps(&self) -> Caps {
        let fitting = Caps::fitting(*LIMITS, file_limit(), self.tls.is_some());
        Caps {
            connections: self.max_connections.unwrap_or(fitting.connections),
            bytes: self.max_buffered.unwrap_or(fitting.bytes),
            files: fitting.files,
        }
    }

    /// Lets clients resume their TLS sessions after a reload that kept the certificate.
    pub fn keep_tls_sessions(&mut self, old: &Self) {
        if self.chain == old.chain {
            self.tls.clone_from(&old.tls);
        }
    }

    pub(super) fn require_public_url(&self, what: &str) -> Result<&Origin, Invalid> {
        let missing =
            || invalid!("{what} needs server.public_url, since the listener is not on loopback");
        self.public_url.as_ref().ok_or_else(missing)
    }

    pub(super) fn bound_to(&mut self, listener: SocketAddr) {
        if !self.public_url_is_set && listener.ip().is_loopback() {
            let scheme = if self.tls.is_some() { "https" } else { "http" };
            self.public_url = format!("{scheme}://{listener}").parse().ok();
        }
    }
}

pub(super) fn listener(text: &str) -> Result<SocketAddr, Invalid> {
    text.trim().replacen("localhost:", "127.0.0.1:", 1).parse().map_err(|_| {
        invalid!("{text:?} is not an address and port, such as \"127.0.0.1:8080\" or \"[::]:8080\"")
    })
}
