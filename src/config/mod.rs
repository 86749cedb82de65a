//! The configuration file, turned into checked types. Each table has its own module.

mod access;
mod address;
mod answer_field;
mod bearer_file;
mod certificate;
mod claims;
mod console;
mod cors;
mod embed;
mod endpoints;
mod environment;
mod forward_auth;
mod header_references;
mod imports;
mod issuer;
pub mod jwk;
mod jwt;
mod key_strength;
mod lookups;
mod mcp;
mod oauth;
mod origin;
mod quota;
mod rate_limit;
mod references;
mod route_table;
mod routes;
mod server;
mod sign_in;
mod source;
mod statement;
mod store;
pub mod sync;
mod template;
mod tls;
mod tokens;
mod trust;
mod upstream;
mod verifier;
mod warnings;
mod webhooks;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use address::{Address, UpstreamUrl, local_address};
pub use answer_field::AnswerField;
pub use bearer_file::BearerFile;
pub use claims::{Claim, ClaimRules, holds};
pub use console::Wording;
pub use cors::Cors;
pub use embed::Embed;
pub use endpoints::MovableEndpoint;
pub use environment::{admin_key, master_keys, read_key};
pub use forward_auth::{ForwardAuth, FrontProxy};
pub use imports::{ImportFormat, KeyCarrier, KeyHash};
pub use issuer::{Issuer, JwtKey};
pub use jwt::Jwt;
pub use lookups::{HttpLookup, Lookup, LookupSource, Lookups};
pub use oauth::OAuth;
pub use origin::Origin;
pub use quota::QuotaDefaults;
pub use rate_limit::{LimitHeaders, RateLimits};
use serde::Deserialize;
pub use server::Server;
pub use sign_in::{AppSignIn, Oidc, SignIn};
use source::Source;
pub use statement::Statement;
pub use store::StoreSettings;
pub use template::{IdentityField, Piece, Template};
pub use tls::CaFile;
pub use tokens::MaxIdle;
use toml::Spanned;
pub use trust::Trust;
pub use upstream::Upstream;
pub use webhooks::Webhook;

use crate::directory::Role;
use crate::input::{Document, OneOrMany};

use crate::policy::{Router, Rules, RulesDraft};
use crate::store::NoticeType;
use crate::string_types::{Invalid, invalid};
use crate::token::{Digest, Keyring, Prefix, Scope, ScopePattern};

const MAX_ROLES: usize = 500;

pub struct Config {
    pub server: Server,
    pub store: StoreSettings,
    pub prefix: Prefix,
    /// The headers that may carry a token, besides `Authorization`.
    pub token_headers: Vec<http::HeaderName>,
    pub max_tokens_per_owner: Option<u32>,
    pub max_life: Option<std::time::Duration>,
    pub max_idle: Option<MaxIdle>,
    pub webhooks: Vec<Webhook>,
    pub rate_limit: RateLimits,
    pub quota: QuotaDefaults,
    pub wording: Arc<Wording>,
    pub rules: Rules,
    pub router: Router,
    pub upstreams: Vec<Upstream>,
    /// The paths that Tollgate answers itself, outside `/_tollgate/`.
    pub endpoints: Vec<(MovableEndpoint, String)>,
    pub forward_auth: Option<ForwardAuth>,
    pub cors: Option<Cors>,
    pub jwts: Vec<Jwt>,
    pub embed: Option<Embed>,
    pub sign_in: SignIn,
    pub oauth: Option<OAuth>,
    pub imports: Vec<ImportFormat>,
    pub sync: Option<sync::SyncSettings>,
    pub lookups: Lookups,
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
    tokens: tokens::Table,
    rate_limit: rate_limit::Table,
    quota: QuotaDefaults,
    console: console::Table,
    scopes: BTreeMap<Scope, Spanned<String>>,
    access: access::Table,
    roles: Option<BTreeMap<Role, Vec<ScopePattern>>>,
    presets: BTreeMap<String, Vec<ScopePattern>>,
    upstreams: BTreeMap<String, Spanned<upstream::Table>>,
    routes: Vec<Spanned<route_table::Table>>,
    route_defaults: Option<Spanned<route_table::Table>>,
    endpoints: endpoints::Table,
    forward_auth: Option<Spanned<forward_auth::Table>>,
    cors: Option<Spanned<Cors>>,
    jwt: Option<Spanned<OneOrMany<jwt::Table>>>,
    embed: Option<Spanned<Embed>>,
    sign_in: sign_in::Table,
    oauth: Option<Spanned<oauth::Table>>,
    imports: BTreeMap<String, Spanned<imports::Table>>,
    sync: Option<Spanned<sync::Table>>,
    lookups: BTreeMap<String, Spanned<lookups::Table>>,
    webhooks: BTreeMap<String, Spanned<webhooks::Table>>,
}

impl Config {
    pub const MAX_MIB: u64 = 16;

    pub fn load(path: &Path) -> Result<Self, Invalid> {
        if !path.exists() {
            let path = path.display();
            return Err(invalid!(
                "{path} does not exist; name the file with -c, or write one with `tollgate init --upstream URL`"
            ));
        }
        Self::parse(Document::read(path, Self::MAX_MIB)?, path.parent().unwrap_or(Path::new("")))
    }

    /// The digests that `secret` would have as an imported key.
    pub fn import_digests(&self, keyring: &Keyring, secret: &str) -> Vec<Digest> {
        let hashes = self.imports.iter().filter_map(|format| format.hash_of(secret));
        hashes.flat_map(|hash| Vec::from_iter(keyring.import_digests(&hash))).collect()
    }

    pub fn parse(mut document: Document, folder: &Path) -> Result<Self, Invalid> {
        let mut file: File = document.toml_with_variables()?;
        let source = Source::new(document, folder);
        let needs_url = file.forward_auth.is_none();
        if !needs_url && file.upstreams.is_empty() {
            file.upstreams.insert("app".into(), Spanned::new(0..0, Default::default()));
        }
        if file.upstreams.is_empty() || file.routes.is_empty() {
            let message = "a configuration needs an [upstreams.NAME] with a url, and a [[routes]] with a path";
            return Err(source.document.error(&(0..0), message));
        }
        // Each is worked out against every scope.
        if file.roles.as_ref().map_or(0, BTreeMap::len) + file.presets.len() > MAX_ROLES {
            let message =
                format!("[roles] and [presets] together hold more than the limit of {MAX_ROLES}");
            return Err(source.document.error(&(0..0), message));
        }
        let server = file.server.check(&source)?;
        let has_app_sign_in = file.sign_in.app.is_some();
        let upstreams = file
            .upstreams
            .into_iter()
            .map(|(name, table)| Upstream::check(name, table, has_app_sign_in, needs_url, &source));
        let upstreams = upstreams.collect::<Result<Vec<_>, _>>()?;
        let sync_url = file.sync.as_ref().map(|table| &table.get_ref().url);
        let lookups = Lookups::check(file.lookups, sync_url, &source)?;
        let access = file.access.check(&lookups, &source)?;
        let token_headers = file.tokens.headers(&source)?;
        let max_tokens_per_owner = file.tokens.max_per_owner(&source)?;
        let (max_life, max_idle) = (file.tokens.max_life(&source)?, file.tokens.max_idle(&source)?);
        let webhooks = file
            .webhooks
            .into_iter()
            .map(|(name, table)| source.at(table, |table| table.check(name, &source)));
        let webhooks = webhooks.collect::<Result<_, _>>()?;
        let has_oidc = file.sign_in.has_oidc();
        routes::apply_defaults(&mut file.routes, file.route_defaults, &access, &source)?;
        routes::check_sign_in(&file.routes, has_oidc, &server, &source)?;
        let context = references::Context { access: &access, lookups: &lookups };
        let router = routes::check(file.routes, &context, &upstreams, &source)?;

        let jwts = jwt::check(file.jwt, &server, &source)?;
        let embed_line = file.embed.as_ref().map(Spanned::span);
        let embed = source.optional(file.embed, |table| {
            server.require_public_url("[embed]")?;
            table.check(&access.board_params)
        })?;
        let rate_limit = file.rate_limit.check(&source)?;
        let draft = RulesDraft {
            membership: access.membership,
            roles: file.roles,
            presets: file.presets,
            non_delegable: file.tokens.non_delegable,
            allow_delegation: file.tokens.allow_delegation,
            embed_scopes: embed.as_ref().map(|embed| embed.scopes.clone()).unwrap_or_default(),
        };
        let mut rules = Rules::new(draft, router.routes());
        let oauth = file
            .oauth
            .map(|table| OAuth::check(table, &server, max_life, &mut rules, &source))
            .transpose()?;
        if let Some(span) = embed_line.filter(|_| rules.embed_scopes.is_empty()) {
            let message = "embed.scopes holds no scope that a route names";
            return Err(source.document.error(&span, message));
        }
        let imports = file
            .imports
            .into_iter()
            .map(|(name, table)| source.at(table, |table| table.check(name)));
        let sync = file.sync.map(|table| sync::Table::check(table, &source)).transpose()?;
        let beside = sign_in::Beside {
            server: &server,
            rules: &rules,
            jwts: &jwts,
            sync: sync.as_ref(),
            upstreams: &upstreams,
        };
        let sign_in = file.sign_in.check(&beside, &source)?;

        let mut config = Self {
            store: file.store.check(&source)?,
            prefix: file.tokens.prefix,
            max_tokens_per_owner,
            rate_limit,
            max_life,
            max_idle,
            webhooks,
            quota: file.quota,
            wording: file.console.check(file.scopes, &rules.catalog, &source)?.into(),
            endpoints: file.endpoints.check(embed.is_some(), &source)?,
            cors: source.optional(file.cors, Cors::check)?,
            imports: imports.collect::<Result<_, _>>()?,
            sync,
            lookups,
            forward_auth: None,
            oauth,
            sign_in,
            jwts,
            token_headers,
            files: source.files(),
            warnings: source.warnings(),
            server,
            rules,
            router,
            upstreams,
            embed,
        };
        header_references::check(&config).map_err(|error| source.document.error(&(0..0), error))?;
        if let Some(table) = file.forward_auth {
            config.forward_auth = Some(ForwardAuth::check(table, &config, &source)?);
            config.warnings.extend(source.warnings());
        }
        config.warnings.extend(config.store.warnings.clone());
        let Self { router, upstreams, rules, .. } = &config;
        let review =
            warnings::Review { routes: router.routes(), upstreams, rules, access: &access };
        config.warnings.extend(review.warnings());
        config.warnings.extend(config.quota.warnings(config.router.routes()));
        config.warnings.extend(config.rate_limit.warnings(config.router.routes()));
        Ok(config)
    }

    /// With port 0 the default `public_url` is known only once the listener is bound.
    pub fn bound_to(mut self, (main, admin): (SocketAddr, SocketAddr)) -> Self {
        self.server.bound_to(main);
        self.server.admin_address = admin;
        self
    }

    pub fn announces(&self, kind: NoticeType) -> bool {
        self.webhooks.iter().any(|hook| hook.wants(kind.as_str()))
    }

    pub fn jwt_cookies(&self) -> impl Iterator<Item = &str> {
        self.jwts.iter().filter_map(|jwt| jwt.cookie.as_deref())
    }

    pub fn user_prefixes(&self) -> impl Iterator<Item = &str> {
        self.jwts
            .iter()
            .map(|jwt| jwt.user_prefix.as_str())
            .chain(self.sign_in.oidc.iter().map(|oidc| oidc.user_prefix.as_str()))
    }

    /// Every issuer whose keys the gateway needs.
    pub fn issuers(&self) -> impl Iterator<Item = &Issuer> {
        self.jwts
            .iter()
            .map(|jwt| &jwt.issuer)
            .chain(self.sign_in.oidc.iter().map(|oidc| &oidc.issuer))
            .chain(self.oauth.iter().flat_map(|oauth| &oauth.trusts).map(|trust| &trust.issuer))
    }

    pub fn endpoint(&self, wanted: MovableEndpoint) -> Option<&str> {
        self.endpoints.iter().find(|(endpoint, _)| *endpoint == wanted).map(|(_, path)| &**path)
    }

    /// An absolute link to `path` on this gateway.
    pub fn link(&self, path: &str) -> Result<String, Invalid> {
        Ok(format!("{}{path}", self.server.require_public_url("a link")?))
    }
}
