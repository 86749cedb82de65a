//! `[upstreams.NAME]`: an app behind the gateway.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use http::HeaderName;
use serde::Deserialize;
use toml::Spanned;
use url::Url;

use super::{Piece, Source, Template, tls};
use crate::input::Part;
use crate::string_types::{Invalid, invalid};
use crate::time::Span;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Table {
    url: Spanned<Urls>,
    #[serde(default)]
    headers: BTreeMap<String, Spanned<String>>,
    ca_file: Option<PathBuf>,
    #[serde(default)]
    http2: bool,
    #[serde(default)]
    assertion: bool,
    preserve_host: Option<bool>,
    connect_timeout: Option<Span>,
    response_timeout: Option<Span>,
    idle_timeout: Option<Span>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a URL, or a list of URLs")]
enum Urls {
    One(String),
    Several(Vec<String>),
}

pub struct Upstream {
    pub name: String,
    pub addresses: Vec<Address>,
    pub headers: Vec<(HeaderName, Template)>,
    /// Set when any of its addresses is https.
    pub tls: Option<Arc<rustls::ClientConfig>>,
    trust: Option<tls::Trust>,
    pub http2: bool,
    pub assertion: bool,
    pub preserve_host: bool,
    pub connect_timeout: Duration,
    pub response_timeout: Duration,
    pub idle_timeout: Duration,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Address {
    /// A name, or an IP address without brackets.
    pub host: String,
    pub port: u16,
    /// As a `Host` header would spell it.
    pub authority: String,
    pub tls: bool,
}

impl Upstream {
    /// Whether it is sent headers that a client must not see.
    pub fn gets_secrets(&self) -> bool {
        self.assertion || !self.headers.is_empty()
    }

    /// Whether a certificate that is good for one is good for the other.
    pub fn trusts_like(&self, other: &Self) -> bool {
        self.trust == other.trust
    }

    /// Keeps the TLS sessions of an earlier configuration, if it trusted the same certificates.
    pub fn keep_tls_sessions(&mut self, old: &[Self]) {
        let alike = old.iter().filter(|old| old.trusts_like(self));
        if let Some(old) = alike.max_by_key(|old| old.name == self.name) {
            self.tls.clone_from(&old.tls);
        }
    }

    pub(super) fn check(
        name: String,
        table: Spanned<Table>,
        source: &Source,
    ) -> Result<Self, Invalid> {
        let at = Spanned::new(table.span(), ());
        let table = table.into_inner();
        let addresses: Vec<Address> = source.at(table.url, |urls| match urls {
            Urls::One(url) => Ok(vec![url.parse()?]),
            Urls::Several(urls) if urls.is_empty() => Err(invalid!("the list of URLs is empty")),
            Urls::Several(urls) => urls.iter().map(|url| url.parse()).collect(),
        })?;
        let mut headers: Vec<(HeaderName, Template)> = Vec::new();
        for (name, value) in &table.headers {
            let header = mapped_header(name).map_err(|error| source.error(value, error))?;
            if headers.iter().any(|(earlier, _)| *earlier == header) {
                let warning = format!("the header {name} is mapped twice, and so is sent twice");
                source.warn(value, warning);
            }
            headers.push((header, template(value, source)?));
        }
        let ca_file = table.ca_file.map(|path| source.file(&path));
        let tls = match (addresses.iter().any(|address| address.tls), ca_file) {
            (true, ca_file) => {
                let client = tls::client(ca_file.as_deref(), |warning| source.warn(&at, warning));
                Some(client.map_err(|error| source.error(&at, error))?)
            }
            (false, None) => None,
            (false, Some(_)) => return Err(source.error(&at, "ca_file needs an https url")),
        };
        let (tls, trust) = tls.unzip();
        let seconds = |given: Option<Span>, default| match given {
            Some(Span(Duration::ZERO)) => Err(source.error(&at, "a timeout must be more than 0")),
            given => Ok(given.map_or(Duration::from_secs(default), |span| span.0)),
        };
        Ok(Self {
            headers,
            http2: table.http2,
            assertion: table.assertion,
            preserve_host: table.preserve_host.unwrap_or(true),
            connect_timeout: seconds(table.connect_timeout, 5)?,
            response_timeout: seconds(table.response_timeout, 120)?,
            idle_timeout: seconds(table.idle_timeout, 600)?,
            name,
            addresses,
            tls,
            trust,
        })
    }
}

impl std::str::FromStr for Address {
    type Err = Invalid;

    /// The URL is not repeated in a message: it might hold a password.
    fn from_str(text: &str) -> Result<Self, Invalid> {
        let wrong = || {
            invalid!(
                "an upstream's url must look like http://127.0.0.1:3000 or https://app.internal"
            )
        };
        let url =
            Url::parse(text.trim()).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let url = url.ok_or_else(wrong)?;
        if url.path() != "/" || url.query().is_some() || url.authority().contains('@') {
            return Err(invalid!(
                "an upstream's url holds a scheme, host and port only: paths are forwarded as sent, and credentials go in its headers table"
            ));
        }
        Ok(Self {
            host: url.host_str().ok_or_else(wrong)?.trim_matches(['[', ']']).into(),
            port: url.port_or_known_default().ok_or_else(wrong)?,
            authority: url.authority().into(),
            tls: url.scheme() == "https",
        })
    }
}

fn template(text: &Spanned<String>, source: &Source) -> Result<Template, Invalid> {
    let Some(parts) = source.document.parts(&text.span()) else {
        return text.get_ref().parse().map_err(|error| source.error(text, error));
    };
    let has_fact = |text: &str| {
        text.parse()
            .is_ok_and(|Template(pieces)| pieces.iter().any(|p| matches!(p, Piece::Field(_))))
    };
    for part in parts {
        if let Part::Variable { name, value } = part
            && has_fact(value)
            && has_fact(text.get_ref())
        {
            source.warn(text, format!("${{{name}}} holds a placeholder, which is filled in"));
        }
    }
    Template::with_values(parts).map_err(|error| source.error(text, error))
}

fn mapped_header(name: &str) -> Result<HeaderName, Invalid> {
    const MANAGED: &str = "host connection content-length transfer-encoding te upgrade expect \
        keep-alive cookie x-request-id x-forwarded-for x-forwarded-host x-forwarded-proto";
    let header: HeaderName =
        name.trim().parse().map_err(|_| invalid!("{name:?} is not a header name"))?;
    if MANAGED.split(' ').any(|name| header == name) || header.as_str().starts_with("x-tollgate-") {
        return Err(invalid!("Tollgate manages the header {name} itself; map another"));
    }
    Ok(header)
}
