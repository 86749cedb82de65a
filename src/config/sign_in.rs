//! `[sign_in.app]` and `[sign_in.oidc]`: how people get into the console.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;
use url::Url;

use super::AnswerField;
use super::issuer::{KeySettings, web_url};
use super::jwt::check_apart;
use super::sync::SyncSettings;
use super::{CaFile, Claim, ClaimRules, Issuer, Jwt, Server, Source, Upstream, UpstreamUrl};
use crate::directory::Role;
use crate::input::OneOrMany;
use crate::policy::Rules;
use crate::string_types::{Invalid, invalid};
use crate::time::Span;
use crate::token::Secret;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Table {
    pub app: Option<Spanned<AppTable>>,
    oidc: Option<Spanned<OidcTable>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct AppTable {
    url: String,
    user: AnswerField,
    email: Option<AnswerField>,
    name: Option<AnswerField>,
    login_url: Option<String>,
    ca_file: Option<PathBuf>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct OidcTable {
    issuer: String,
    client_id: String,
    client_secret: Option<Secret>,
    require: Option<Require>,
    user_prefix: Option<String>,
    user_claim: Option<Claim>,
    roles: Option<BTreeMap<String, Role>>,
    groups_claim: Option<Claim>,
    trust_email: Option<bool>,
    life: Option<Span>,
    scopes: Option<OneOrMany<String>>,
    ca_file: Option<PathBuf>,
}

#[derive(Deserialize)]
#[serde(
    untagged,
    expecting = "expected claims such as { hd = \"example.com\" }, or false for anyone"
)]
enum Require {
    Switch(bool),
    Claims(ClaimRules),
}

#[derive(Default)]
pub struct SignIn {
    pub app: Option<AppSignIn>,
    pub oidc: Option<Oidc>,
}

pub struct AppSignIn {
    pub url: Url,
    pub user: AnswerField,
    pub email: Option<AnswerField>,
    pub name: Option<AnswerField>,
    /// `{return}` in it stands for the page to come back to.
    pub login_url: Option<String>,
    pub ca_file: Option<CaFile>,
    /// Whether the app is asked with the host of `public_url`, and not that of `url`.
    pub gets_public_host: bool,
}

pub struct Oidc {
    pub issuer_url: String,
    pub issuer: Issuer,
    pub client_id: String,
    pub client_secret: Option<Secret>,
    pub require: ClaimRules,
    pub user_prefix: String,
    pub user_claim: Claim,
    /// By group. It is `None` if a sign-in leaves the user's role as it is.
    pub roles: Option<BTreeMap<String, Role>>,
    pub groups_claim: Claim,
    /// Whether an address counts as verified where the provider does not say.
    pub trust_email: bool,
    /// Whether `[sync]` sets the roles of the users that it lists, so that a sign-in must not.
    pub sync_owns_roles: bool,
    pub life: Duration,
    pub scopes: String,
    /// The settings that decide who may sign in, and as whom. A session ends when they change.
    pub terms: String,
}

/// The rest of the configuration, as far as sign-in depends on it.
pub(super) struct Beside<'a> {
    pub server: &'a Server,
    pub rules: &'a Rules,
    pub jwts: &'a [Jwt],
    pub sync: Option<&'a SyncSettings>,
    pub upstreams: &'a [Upstream],
}

impl SignIn {
    pub fn is_on(&self) -> bool {
        self.app.is_some() || self.oidc.is_some()
    }
}

impl Table {
    pub(super) fn has_oidc(&self) -> bool {
        self.oidc.is_some()
    }

    pub(super) fn check(self, beside: &Beside<'_>, source: &Source) -> Result<SignIn, Invalid> {
        let has_other_users =
            self.app.is_some() || beside.sync.is_some() || !beside.jwts.is_empty();
        let app = source.optional(self.app, |table| {
            beside.server.require_public_url("[sign_in.app]")?;
            table.check(beside.upstreams, source)
        })?;
        let oidc = source.optional(self.oidc, |table| {
            beside.server.require_public_url("[sign_in.oidc]")?;
            if has_other_users && table.user_prefix.is_none() {
                return Err(invalid!("sign_in.oidc needs a user_prefix beside [sync], [jwt] or [sign_in.app], such as \"sso:\"; write \"\" if the provider's ids are the same as theirs"));
            }
            table.check(beside, source)
        })?;
        Ok(SignIn { app, oidc })
    }
}

impl AppTable {
    fn check(self, upstreams: &[Upstream], source: &Source) -> Result<AppSignIn, Invalid> {
        let url = web_url(&self.url)
            .ok_or_else(|| invalid!("sign_in.app.url must be an http or https URL"))?;
        let login_url = self.login_url.map(|url| url.trim().to_owned());
        let is_link = |url: &String| {
            let bare = url.replace("{return}", "");
            (bare.starts_with('/') || web_url(&bare).is_some())
                && bare.bytes().all(|b| b.is_ascii_graphic() && b != b'{')
        };
        if !login_url.as_ref().is_none_or(is_link) {
            return Err(invalid!(
                "sign_in.app.login_url is a path or URL, such as \"/login?next={{return}}\""
            ));
        }
        let Self { user, email, name, .. } = self;
        let fields = [Some(&user), email.as_ref(), name.as_ref()];
        if fields
            .iter()
            .flatten()
            .any(|it| matches!(it, AnswerField::Json(claim) if claim.name().contains('(')))
        {
            source.note("[sign_in.app] takes a string for a JSON pointer; write a pattern as { pattern = '…' }".into());
        }
        // An upstream is asked as it is proxied. Another https server is chosen by its own name.
        let asked = url.origin().ascii_serialization().parse::<UpstreamUrl>()?.address;
        let upstream =
            upstreams.iter().find(|it| it.addresses.iter().any(|own| own.is_same_server(&asked)));
        Ok(AppSignIn {
            gets_public_host: upstream.map_or(!asked.tls, |upstream| upstream.preserve_host),
            url,
            user,
            email,
            name,
            login_url,
            ca_file: CaFile::read(self.ca_file, source)?,
        })
    }
}

impl OidcTable {
    fn check(self, beside: &Beside<'_>, source: &Source) -> Result<Oidc, Invalid> {
        let (issuer_url, client_id) =
            (self.issuer.trim().to_owned(), self.client_id.trim().to_owned());
        if web_url(&issuer_url).is_none() || client_id.is_empty() {
            return Err(invalid!("sign_in.oidc needs an issuer that is a URL, and a client_id"));
        }
        let require = match self.require {
            Some(Require::Switch(false)) => ClaimRules::default(),
            Some(Require::Claims(rules)) if !rules.0.is_empty() => rules,
            _ => {
                return Err(invalid!(
                    "sign_in.oidc.require must say who may sign in, such as {{ hd = \"example.com\" }}; write false to let in anyone with an account at the provider"
                ));
            }
        };
        let user_prefix = self.user_prefix.unwrap_or_default().trim().to_owned();
        let is_same_issuer = |jwt: &Jwt| {
            jwt.issuer.name.as_ref() == Some(&issuer_url) && jwt.user_prefix == user_prefix
        };
        for jwt in beside.jwts.iter().filter(|jwt| !user_prefix.is_empty() && !is_same_issuer(jwt))
        {
            check_apart(&user_prefix, &jwt.user_prefix)?;
        }
        for role in self.roles.iter().flat_map(BTreeMap::values) {
            beside
                .rules
                .check_role(role)
                .map_err(|error| invalid!("sign_in.oidc.roles: {error}"))?;
        }
        let life = self.life.map_or(Duration::from_secs(12 * 3600), |Span(life)| life);
        if life < Duration::from_secs(1) {
            return Err(invalid!("sign_in.oidc.life must be at least 1s"));
        }
        let asked =
            self.scopes.map_or("email profile".into(), |OneOrMany(scopes)| scopes.join(" "));
        let scopes = ["openid"]
            .into_iter()
            .chain(asked.split_whitespace().filter(|scope| *scope != "openid"));
        let user_claim = self.user_claim.unwrap_or(Claim::named("sub"));
        let keys = KeySettings { ca_file: self.ca_file, ..Default::default() };
        if self.trust_email.is_none() {
            source.note("sign_in.oidc passes on an email address only if the provider says email_verified; set trust_email = true if yours verifies addresses and does not say so, or false to confirm".into());
        }
        let sync_owns_roles = beside.sync.is_some_and(SyncSettings::sets_roles);
        let shares_ids = beside
            .sync
            .and_then(|sync| sync.users.as_ref())
            .is_some_and(|query| query.contains(&user_prefix));
        if sync_owns_roles && shares_ids && self.roles.is_some() {
            source.note("sign_in.oidc.roles and the role column of sync.users both set roles; sync's holds for the users that it lists. Remove one of the two".into());
        }
        Ok(Oidc {
            trust_email: self.trust_email.unwrap_or(false),
            sync_owns_roles,
            issuer: Issuer::check("sign_in.oidc", Some(&issuer_url), keys, source)?,
            terms: serde_json::json!([issuer_url, user_prefix, user_claim.name(), require])
                .to_string(),
            client_secret: self.client_secret.filter(|secret| !secret.expose().is_empty()),
            groups_claim: self.groups_claim.unwrap_or(Claim::named("groups")),
            scopes: Vec::from_iter(scopes).join(" "),
            roles: self.roles,
            issuer_url,
            client_id,
            require,
            user_prefix,
            user_claim,
            life,
        })
    }
}
