//! `[upstreams.NAME]`: an app behind the gateway.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use http::HeaderName;
use serde::Deserialize;
use toml::Spanned;

use super::template::Choices;
use super::{Address, Piece, Source, Template, UpstreamUrl, tls};
use crate::input::OneOrMany;
use crate::input::Part;
use crate::string_types::{Invalid, invalid};
use crate::time::Span;

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Table {
    url: Option<Spanned<OneOrMany<String>>>,
    #[serde(default)]
    headers: BTreeMap<String, Spanned<Choices>>,
    #[serde(default)]
    required_headers: Vec<Spanned<String>>,
    ca_file: Option<PathBuf>,
    #[serde(default)]
    http2: bool,
    #[serde(default)]
    assertion: bool,
    preserve_host: Option<bool>,
    drop_cookies: Option<bool>,
    connect_timeout: Option<Span>,
    response_timeout: Option<Span>,
    idle_timeout: Option<Span>,
}

pub struct Upstream {
    pub name: String,
    /// Empty if only another proxy reaches the app, by forward auth.
    pub addresses: Vec<Address>,
    pub base_path: String,
    /// The first template that can be filled in is sent.
    pub headers: Vec<(HeaderName, Vec<Template>)>,
    /// A caller for whom one of these has no value is refused.
    pub required_headers: Vec<HeaderName>,
    /// Set when any of its addresses is https.
    pub tls: Option<Arc<rustls::ClientConfig>>,
    trust: Option<tls::Trust>,
    pub http2: bool,
    pub assertion: bool,
    pub preserve_host: bool,
    pub drop_cookies: bool,
    /// Whether a mapped header looks like a credential of the app's own.
    pub(super) maps_a_secret: bool,
    pub connect_timeout: Duration,
    pub response_timeout: Duration,
    pub idle_timeout: Duration,
}

impl Upstream {
    /// Whether it is sent headers that a client must not see.
    pub fn gets_secrets(&self) -> bool {
        self.assertion || !self.headers.is_empty()
    }

    pub fn shares_a_server_with(&self, other: &Self) -> bool {
        self.addresses
            .iter()
            .any(|own| other.addresses.iter().any(|theirs| own.is_same_server(theirs)))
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
        has_app_sign_in: bool,
        needs_url: bool,
        source: &Source,
    ) -> Result<Self, Invalid> {
        let at = Spanned::new(table.span(), ());
        let table = table.into_inner();
        if needs_url && table.url.is_none() {
            return Err(source.error(&at, "missing field `url`"));
        }
        let (addresses, base_path) =
            source.optional(table.url, |urls| addresses(urls, source))?.unwrap_or_default();
        let mut headers: Vec<(HeaderName, Vec<Template>)> = Vec::new();
        let mut maps_a_secret = false;
        for (name, value) in &table.headers {
            let header = mapped_header(name).map_err(|error| source.error(value, error))?;
            if headers.iter().any(|(earlier, _)| *earlier == header) {
                let warning = format!("the header {name} is mapped twice, and so is sent twice");
                source.warn(value, warning);
            }
            let texts = Choices::texts(value).map_err(|error| source.error(value, error))?;
            let templates =
                texts.iter().map(|text| template(text, source)).collect::<Result<Vec<_>, _>>()?;
            let is_named_so = ["auth", "key", "token", "secret"]
                .iter()
                .any(|word| header.as_str().contains(word));
            maps_a_secret |= texts.iter().zip(&templates).any(|(text, template)| {
                template.is_constant()
                    && (is_named_so || source.document.parts(&text.span()).is_some())
            });
            headers.push((header, templates));
        }
        let is_mapped = |name: &str| {
            headers.iter().find(|(header, _)| header == name.trim()).map(|it| it.0.clone())
        };
        let required = table.required_headers.into_iter().map(|name| {
            source.at(name, |name| {
                is_mapped(&name).ok_or_else(|| {
                    invalid!("{name:?} in required_headers is not among this upstream's headers")
                })
            })
        });
        let required_headers = required.collect::<Result<Vec<_>, _>>()?;
        let mut doubtful =
            headers.iter().filter(|(_, templates)| !templates.iter().any(Template::is_constant));
        if maps_a_secret
            && !doubtful.clone().any(|(header, _)| required_headers.contains(header))
            && let Some((header, _)) =
                doubtful.find(|(_, templates)| templates.iter().any(Template::names_a_user))
        {
            source.warn(&at, format!("the upstream {name} is sent a secret even when {header} has no value, as for a board token, which may then act as the secret's owner; list it in required_headers"));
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
        if has_app_sign_in && table.drop_cookies == Some(false) {
            source.warn(&at, format!("with [sign_in.app] and drop_cookies = false, a read-only token that gets a session from {name} can sign in to the console and create a full one"));
        }
        let seconds = |given: Option<Span>, default| match given {
            Some(Span(Duration::ZERO)) => Err(source.error(&at, "a timeout must be more than 0")),
            given => Ok(given.map_or(Duration::from_secs(default), |span| span.0)),
        };
        Ok(Self {
            headers,
            required_headers,
            http2: table.http2,
            assertion: table.assertion,
            drop_cookies: table.drop_cookies.unwrap_or(has_app_sign_in),
            maps_a_secret,
            base_path,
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

/// The addresses, and the base path that they share.
fn addresses(
    OneOrMany(texts): OneOrMany<String>,
    source: &Source,
) -> Result<(Vec<Address>, String), Invalid> {
    let urls = texts.iter().map(|url| url.parse()).collect::<Result<Vec<UpstreamUrl>, _>>()?;
    let base_path =
        urls.first().ok_or_else(|| invalid!("the list of URLs is empty"))?.base_path.clone();
    if urls.iter().any(|url| url.base_path != base_path) {
        return Err(invalid!("an upstream's URLs must all have the same path"));
    }
    let located = |UpstreamUrl { address, .. }| Address {
        socket_file: address.socket_file.map(|file| source.folder.join(file)),
        ..address
    };
    Ok((urls.into_iter().map(located).collect(), base_path))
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

pub(super) fn mapped_header(name: &str) -> Result<HeaderName, Invalid> {
    const MANAGED: &str = "host connection content-length transfer-encoding te upgrade expect \
        keep-alive cookie x-request-id x-forwarded-for x-forwarded-host x-forwarded-proto";
    let header: HeaderName =
        name.trim().parse().map_err(|_| invalid!("{name:?} is not a header name"))?;
    if MANAGED.split(' ').any(|name| header == name) || header.as_str().starts_with("x-tollgate-") {
        return Err(invalid!("Tollgate manages the header {name} itself; map another"));
    }
    Ok(header)
}
