//! The configuration file, turned into checked types. Each table has its own module.

mod cors;
mod embed;
mod endpoints;
mod environment;
mod jwt;
mod origin;
mod routes;
mod server;
mod store;
mod template;
mod tls;
mod upstream;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

pub use cors::Cors;
pub use embed::Embed;
pub use endpoints::Endpoint;
pub use environment::{admin_key, master_keys, read_key};
pub use jwt::{Jwt, JwtKey};
pub use origin::Origin;
use serde::Deserialize;
pub use server::Server;
pub use store::StoreSettings;
pub use template::{Fact, Piece, Template};
pub use tls::TlsFiles;
use toml::Spanned;
pub use upstream::{Address, Upstream};

use crate::access::{Exposure, Membership, Router, Rules, RulesDraft};
use crate::directory::Role;
use crate::input::Document;
use crate::limit::{Limit, Quota, SharedLimits};
use crate::textual::{Invalid, invalid, words};
use crate::token::{Prefix, ScopePattern, Secret};

const MOST_ROLES: usize = 500;

words! {
    /// Which headers tell a client how its budget stands.
    #[derive(Default)]
    LimitHeaders {
        #[default]
        XRateLimit = "x-ratelimit",
        Ietf = "ietf",
        Off = "off",
    }
}

pub struct Config {
    pub server: Server,
    pub store: StoreSettings,
    pub prefix: Prefix,
    pub default_limit: Limit,
    pub limit_headers: LimitHeaders,
    pub redis_url: Option<Secret>,
    pub rules: Rules,
    pub router: Router,
    pub upstreams: Vec<Upstream>,
    /// The paths that Tollgate answers itself, outside `/_tollgate/`.
    pub endpoints: Vec<(Endpoint, String)>,
    pub cors: Option<Cors>,
    pub jwt: Option<Jwt>,
    pub embed: Option<Embed>,
    /// The certificates and keys that it names, which a reload reads again.
    pub files: Vec<PathBuf>,
    /// What is allowed but probably not meant.
    pub warnings: Vec<String>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct File {
    server: server::Table,
    store: store::Table,
    tokens: Tokens,
    rate_limit: RateLimit,
    access: Access,
    roles: Option<BTreeMap<Role, Vec<ScopePattern>>>,
    presets: BTreeMap<String, Vec<ScopePattern>>,
    upstreams: BTreeMap<String, Spanned<upstream::Table>>,
    routes: Vec<Spanned<routes::Table>>,
    endpoints: endpoints::Table,
    cors: Option<Spanned<Cors>>,
    jwt: Option<Spanned<jwt::Table>>,
    embed: Option<Spanned<Embed>>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Tokens {
    prefix: Prefix,
    non_delegable: Vec<ScopePattern>,
    allow_delegation: bool,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct RateLimit {
    default: Option<Limit>,
    headers: LimitHeaders,
    redis_url: Option<Spanned<Secret>>,
}

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Access {
    board_param: String,
    organization_param: String,
    membership: Membership,
}

impl Default for Access {
    fn default() -> Self {
        let (board_param, organization_param) = ("boardId".into(), "organizationId".into());
        Self { board_param, organization_param, membership: Membership::default() }
    }
}

/// The file being read: for errors with a line, and for paths that start at its folder.
struct Source {
    document: Document,
    folder: PathBuf,
    files: std::cell::RefCell<Vec<PathBuf>>,
}

impl Source {
    /// Where a file that the configuration names is.
    fn file(&self, path: &Path) -> PathBuf {
        let path = self.folder.join(path);
        self.files.borrow_mut().push(path.clone());
        path
    }

    fn error<T>(&self, at: &Spanned<T>, message: impl std::fmt::Display) -> Invalid {
        self.document.error(&at.span(), message)
    }

    /// Checks a value, and gives any error the value's line.
    fn at<T, U>(
        &self,
        value: Spanned<T>,
        check: impl FnOnce(T) -> Result<U, Invalid>,
    ) -> Result<U, Invalid> {
        let span = value.span();
        check(value.into_inner()).map_err(|error| self.document.error(&span, error))
    }
}

impl Config {
    pub const MOST_MIB: u64 = 16;

    pub fn load(path: &Path) -> Result<Self, Invalid> {
        if !path.exists() {
            let path = path.display();
            return Err(invalid!(
                "{path} does not exist; name the file with -c, or write one with `tollgate init --upstream URL`"
            ));
        }
        Self::parse(Document::read(path, Self::MOST_MIB)?, path.parent().unwrap_or(Path::new("")))
    }

    pub fn parse(mut document: Document, folder: &Path) -> Result<Self, Invalid> {
        let file: File = document.toml_with_variables()?;
        let source = Source { document, folder: folder.into(), files: Default::default() };
        if file.upstreams.is_empty() || file.routes.is_empty() {
            let message = "a configuration needs an [upstreams.NAME] with a url, and a [[routes]] with a path";
            return Err(source.document.error(&(0..0), message));
        }
        // Each is worked out against every scope.
        if file.roles.as_ref().map_or(0, BTreeMap::len) + file.presets.len() > MOST_ROLES {
            let message =
                format!("[roles] and [presets] together hold more than the limit of {MOST_ROLES}");
            return Err(source.document.error(&(0..0), message));
        }
        let server = file.server.check(&source)?;
        let upstreams =
            file.upstreams.into_iter().map(|(name, table)| Upstream::check(name, table, &source));
        let upstreams = upstreams.collect::<Result<Vec<_>, _>>()?;
        let router = routes::check(file.routes, &file.access, &upstreams, &source)?;

        let needs_public_url = |table: &str| match server.public_url {
            Some(_) => Ok(()),
            None => Err(invalid!(
                "{table} needs server.public_url, since the listener is not on loopback"
            )),
        };
        let jwt = file.jwt.map(|table| {
            source.at(table, |table| {
                let jwt = table.check(&source)?;
                jwt.cookie.as_ref().map_or(Ok(()), |_| needs_public_url("jwt.cookie")).map(|()| jwt)
            })
        });
        let embed_line = file.embed.as_ref().map(Spanned::span);
        let embed = file.embed.map(|t| {
            source.at(t, |e| needs_public_url("[embed]").and(e.check(&file.access.board_param)))
        });
        let embed = embed.transpose()?;
        let redis_url = file
            .rate_limit
            .redis_url
            .map(|url| source.at(url, |url| SharedLimits::new(url.expose()).map(|_| url)));
        let draft = RulesDraft {
            membership: file.access.membership,
            roles: file.roles,
            presets: file.presets,
            non_delegable: file.tokens.non_delegable,
            allow_delegation: file.tokens.allow_delegation,
            embed_scopes: embed.as_ref().map(|embed| embed.scopes.clone()).unwrap_or_default(),
        };
        let rules = Rules::new(draft, router.routes());
        if let Some(span) = embed_line.filter(|_| rules.embed_scopes.is_empty()) {
            return Err(source
                .document
                .error(&span, "embed.scopes holds no scope that a route names"));
        }
        let per_minute = Quota { count: 600, period: std::time::Duration::from_secs(60) };
        let mut config = Self {
            store: file.store.check(&source)?,
            prefix: file.tokens.prefix,
            default_limit: file.rate_limit.default.unwrap_or(per_minute.into()),
            limit_headers: file.rate_limit.headers,
            redis_url: redis_url.transpose()?,
            endpoints: file.endpoints.check(embed.is_some(), &source)?,
            cors: file.cors.map(|cors| source.at(cors, Cors::check)).transpose()?,
            jwt: jwt.transpose()?,
            files: source.files.take(),
            warnings: Vec::new(),
            server,
            rules,
            router,
            upstreams,
            embed,
        };
        config.warnings = config.find_warnings(&file.access);
        Ok(config)
    }

    /// With port 0 the default `public_url` is known only once the listener is bound.
    pub fn bound_to(mut self, listener: SocketAddr) -> Self {
        self.server.bound_to(listener);
        self
    }

    pub fn endpoint(&self, wanted: Endpoint) -> Option<&str> {
        self.endpoints.iter().find(|(endpoint, _)| *endpoint == wanted).map(|(_, path)| &**path)
    }

    /// An absolute link to `path` on this gateway.
    pub fn link(&self, path: &str) -> Result<String, Invalid> {
        let origin = self.server.public_url.as_ref();
        origin.map(|origin| format!("{origin}{path}")).ok_or_else(|| {
            invalid!("links need server.public_url, since the listener is not on loopback")
        })
    }

    fn find_warnings(&self, access: &Access) -> Vec<String> {
        let routes = self.router.routes();
        let mut warnings = Vec::new();
        for open in
            routes.iter().filter(|route| route.exposure == Exposure::Public && route.path.open)
        {
            let mut enclosed = routes.iter().filter(|route| {
                route.exposure != Exposure::Public
                    && (open.host.is_none() || route.host.is_none() || open.host == route.host)
                    && open.path.encloses(&route.path)
            });
            warnings.extend(enclosed.next().map(|inner| {
                format!(
                    "the public wildcard {} encloses protected routes such as {}: a path that they miss is open to everyone",
                    open.label(),
                    inner.label()
                )
            }));
        }
        let simplified = |name: &str| name.to_lowercase().replace(['_', '-'], "");
        for route in routes {
            for pin in [&access.board_param, &access.organization_param] {
                let near = |name: &&str| name != pin && simplified(name) == simplified(pin);
                warnings.extend(route.path.parameters().find(near).map(|name| {
                    format!("{} has {{{name}}}, not {{{pin}}}, so it is not pinned", route.label())
                }));
            }
        }
        if self.rules.check_role(&Role::default()).is_err() {
            warnings.push(
                "[roles] has no \"member\", so a user with the default role holds nothing".into(),
            );
        }
        warnings
    }
}
