//! The gateway as an OpenID Connect client: the code flow, from the redirect to the person.

use std::sync::Arc;
use std::time::{Duration, Instant};

use percent_encoding::utf8_percent_encode;
use serde_json::Value;
use tokio::sync::Mutex;
use url::Url;

use super::issuers::Issuers;
use super::jwt::Audience;
use super::vouched::{Vouched, VouchedRole, is_email_verified, storable};
use crate::config::{Claim, Oidc, holds};
use crate::fetch::{Discovery, FetchError, MAX_BYTES, client_for, read_body, read_json};
use crate::policy::{Denial, Rules};
use crate::string_types::URL_RESERVED;
use crate::token::pkce_challenge;

/// Short, so that a provider that is down gets our page and not the browser's own error.
const KEEP_DISCOVERY: Duration = Duration::from_secs(2);

#[derive(Debug, thiserror::Error)]
pub enum OidcError {
    #[error(transparent)]
    Unavailable(#[from] FetchError),
    /// The provider's answer cannot be accepted.
    #[error("{0}")]
    Failed(String),
    /// As when a callback is opened twice.
    #[error("the provider refused the code: {0}")]
    CodeRefused(String),
    #[error("{0}")]
    NotAllowed(String),
}

impl From<Denial> for OidcError {
    fn from(denial: Denial) -> Self {
        match denial {
            Denial::KeysUnavailable => FetchError::Unusable(denial.to_string()).into(),
            _ => Self::Failed(format!("the ID token: {denial}")),
        }
    }
}

/// The secrets of one try at signing in.
pub struct Attempt {
    pub state: String,
    pub nonce: String,
    pub verifier: String,
    pub redirect_uri: String,
}

type Discovered = (Instant, String, Result<Arc<Discovery>, FetchError>);

#[derive(Default)]
pub struct OidcClient {
    /// Locked during a fetch, so that a crowd of strangers costs the provider one request.
    discovered: Mutex<Option<Discovered>>,
}

impl OidcClient {
    pub async fn discovery(&self, oidc: &Oidc) -> Result<Arc<Discovery>, FetchError> {
        let mut last = self.discovered.lock().await;
        if let Some((_, _, found)) = last
            .as_ref()
            .filter(|(at, issuer, _)| at.elapsed() < KEEP_DISCOVERY && *issuer == oidc.issuer_url)
        {
            return found.clone();
        }
        let found = Discovery::fetch(&oidc.issuer_url, oidc.issuer.ca_file.as_ref(), None)
            .await
            .map(Arc::new);
        *last = Some((Instant::now(), oidc.issuer_url.clone(), found.clone()));
        found
    }

    pub async fn authorization_url(
        &self,
        oidc: &Oidc,
        attempt: &Attempt,
    ) -> Result<Url, OidcError> {
        let mut url = endpoint(
            &self.discovery(oidc).await?.authorization_endpoint,
            "authorization_endpoint",
        )?;
        url.query_pairs_mut().extend_pairs([
            ("response_type", "code"),
            ("client_id", &oidc.client_id),
            ("redirect_uri", &attempt.redirect_uri),
            ("scope", &oidc.scopes),
            ("state", &attempt.state),
            ("nonce", &attempt.nonce),
            ("code_challenge", &pkce_challenge(&attempt.verifier)),
            ("code_challenge_method", "S256"),
        ]);
        Ok(url)
    }

    /// Trades the code for the person's claims and their ID token. `named_issuer` is
    /// the callback's `iss` (RFC 9207).
    pub async fn redeem(
        &self,
        oidc: &Oidc,
        issuers: &Issuers,
        attempt: &Attempt,
        code: &str,
        named_issuer: Option<&str>,
    ) -> Result<(Value, String), OidcError> {
        let failed = |why: &str| Err(OidcError::Failed(why.into()));
        let discovery = self.discovery(oidc).await?;
        if named_issuer.map_or(discovery.authorization_response_iss_parameter_supported, |named| {
            named != oidc.issuer_url
        }) {
            return failed("the answer does not name the provider as its issuer");
        }
        let tokens = fetch_tokens(oidc, &discovery, attempt, code).await?;
        let audience = Audience {
            any_of: Some(std::slice::from_ref(&oidc.client_id)),
            claim: &Claim::named("aud"),
        };
        let Some(id_token) = tokens["id_token"].as_str() else {
            return failed("the provider sent no ID token");
        };
        let mut claims = issuers.verifier(&oidc.issuer)?.verify(id_token, audience).await?.claims;
        if claims["nonce"] != attempt.nonce {
            return failed("the ID token is for another sign-in");
        }
        let is_shared = claims["aud"].as_array().is_some_and(|audiences| audiences.len() > 1);
        if (is_shared || !claims["azp"].is_null()) && claims["azp"] != oidc.client_id {
            return failed("the ID token was issued to another client");
        }
        // Many providers keep all but the subject out of the ID token.
        let needed = oidc
            .require
            .0
            .keys()
            .chain([&oidc.user_claim])
            .chain(oidc.roles.as_ref().map(|_| &oidc.groups_claim));
        let lacks_needed = needed.into_iter().any(|claim| claim.of(&claims).is_null());
        if lacks_needed || claims["email"].is_null() || claims["email_verified"].is_null() {
            match fetch_userinfo(oidc, issuers, &discovery, &tokens)
                .await
                .map_err(|error| error.of("its userinfo"))
            {
                Ok(None) => {}
                Ok(Some(more)) if more["sub"] == claims["sub"] => add_missing(&mut claims, more),
                Ok(Some(_)) => return failed("the provider's userinfo is about another person"),
                Err(error) if lacks_needed => return Err(error.into()),
                Err(error) => tracing::warn!(%error, "cannot fetch the provider's userinfo"),
            }
        }
        Ok((claims, id_token.into()))
    }
}

/// Who these claims stand for, if they may sign in.
pub fn vouched_by(
    oidc: &Oidc,
    rules: &Rules,
    issuers: &Issuers,
    claims: &Value,
) -> Result<Vouched, OidcError> {
    if let Some(claim) = oidc.require.unmet_by(claims) {
        let why = if is_withheld(claim, claims) {
            "was withheld by the provider"
        } else {
            "is not what sign_in.oidc.require asks for"
        };
        return Err(OidcError::NotAllowed(format!("the claim {} {why}", claim.name())));
    }
    // Anyone can type an address into a profile.
    let is_verified = is_email_verified(claims).unwrap_or(oidc.trust_email);
    if !is_verified && oidc.require.0.keys().chain([&oidc.user_claim]).any(Claim::is_email) {
        return Err(OidcError::NotAllowed("the provider does not say email_verified".into()));
    }
    let id = issuers.user(&oidc.user_prefix, oidc.user_claim.of(claims))?;
    let (claim, groups) = (oidc.groups_claim.name(), oidc.groups_claim.of(claims));
    let are_names = groups
        .as_array()
        .map_or(groups.is_null() || groups.is_string(), |all| all.iter().all(Value::is_string));
    let role = match &oidc.roles {
        None => VouchedRole::Unstated,
        Some(_) if !are_names || is_withheld(&oidc.groups_claim, claims) => {
            let why = if are_names {
                "the provider withheld it, as Entra does past 200 groups"
            } else {
                "it is not a list of names"
            };
            tracing::warn!(
                user = id.as_str(),
                claim,
                "a sign-in sets no role, since its groups cannot be read: {why}"
            );
            VouchedRole::Unknown
        }
        Some(roles) => {
            let theirs =
                roles.iter().filter(|(group, _)| holds(groups, group)).map(|(_, role)| role);
            VouchedRole::Given(
                theirs.max_by_key(|role| rules.scope_count(role)).cloned().unwrap_or_default(),
            )
        }
    };
    let email = storable(&claims["email"]).filter(|_| is_verified);
    Ok(Vouched { id, email, name: storable(&claims["name"]), role })
}

/// Whether the claim is absent, with a note in its place that it is kept elsewhere (OpenID Connect
/// Core, 5.6.2).
fn is_withheld(claim: &Claim, claims: &Value) -> bool {
    let name = claim.name().trim_start_matches('/');
    let is_noted = !claims["_claim_names"][name].is_null()
        || (name == "groups" && !claims["hasgroups"].is_null());
    is_noted && claim.of(claims).is_null()
}

/// The ID token's own claims stay. One answer's `email_verified` says nothing of the other's address.
fn add_missing(claims: &mut Value, more: Value) {
    let is_same_email = claims["email"].is_null() || claims["email"] == more["email"];
    let (Some(claims), Value::Object(more)) = (claims.as_object_mut(), more) else { return };
    if !claims.contains_key("email") {
        claims.remove("email_verified");
    }
    for (name, value) in
        more.into_iter().filter(|(name, _)| is_same_email || name != "email_verified")
    {
        claims.entry(name).or_insert(value);
    }
}

fn endpoint(url: &Option<Url>, name: &str) -> Result<Url, OidcError> {
    url.clone().ok_or_else(|| {
        OidcError::Failed(format!("the provider's discovery document has no {name}"))
    })
}

async fn fetch_tokens(
    oidc: &Oidc,
    discovery: &Discovery,
    attempt: &Attempt,
    code: &str,
) -> Result<Value, OidcError> {
    let url = endpoint(&discovery.token_endpoint, "token_endpoint")?;
    let client =
        client_for(&url, oidc.issuer.ca_file.as_ref()).redirect(reqwest::redirect::Policy::none());
    let mut request = client.build().map_err(FetchError::from)?.post(url);
    let mut fields = vec![
        ("grant_type", "authorization_code"),
        ("code", code),
        ("redirect_uri", &attempt.redirect_uri),
        ("code_verifier", &attempt.verifier),
    ];
    let methods = &discovery.token_endpoint_auth_methods_supported;
    match &oidc.client_secret {
        Some(secret)
            if methods.is_empty()
                || methods.iter().any(|method| method == "client_secret_basic") =>
        {
            // RFC 6749, section 2.3.1, has both encoded first.
            request = request.basic_auth(
                utf8_percent_encode(&oidc.client_id, URL_RESERVED),
                Some(utf8_percent_encode(secret.expose(), URL_RESERVED)),
            );
        }
        Some(secret) => {
            fields.extend([("client_id", &*oidc.client_id), ("client_secret", secret.expose())])
        }
        None => fields.push(("client_id", &oidc.client_id)),
    }
    let body = form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish();
    let request = request
        .header("content-type", "application/x-www-form-urlencoded")
        .header("accept", "application/json");
    let response = request.body(body).send().await.map_err(FetchError::from)?;
    if response.status().is_client_error() {
        let refusal = read_json(response).await.unwrap_or_default();
        return Err(OidcError::CodeRefused(
            error_code(refusal["error"].as_str().unwrap_or_default()).into(),
        ));
    }
    let answer = async { read_json(response.error_for_status()?).await };
    Ok(answer.await.map_err(|error| error.of("its token endpoint"))?)
}

async fn fetch_userinfo(
    oidc: &Oidc,
    issuers: &Issuers,
    discovery: &Discovery,
    tokens: &Value,
) -> Result<Option<Value>, FetchError> {
    let Some((url, token)) =
        discovery.userinfo_endpoint.as_ref().zip(tokens["access_token"].as_str())
    else {
        return Ok(None);
    };
    let request =
        client_for(url, oidc.issuer.ca_file.as_ref()).build()?.get(url.clone()).bearer_auth(token);
    let response = request.send().await?.error_for_status()?;
    let media_type = response.headers().get(http::header::CONTENT_TYPE);
    if !media_type
        .is_some_and(|it| it.as_bytes().to_ascii_lowercase().starts_with(b"application/jwt"))
    {
        return read_json(response).await.map(Some);
    }
    let jwt = read_body(response, MAX_BYTES).await?;
    let signed = async {
        issuers.verifier(&oidc.issuer)?.signed_claims(String::from_utf8_lossy(&jwt).trim()).await
    };
    let (claims, _) = signed.await.map_err(|denial| FetchError::Unusable(denial.to_string()))?;
    match holds(&claims["aud"], &oidc.client_id) {
        true => Ok(Some(claims)),
        false => Err("it is signed for another client".into()),
    }
}

/// An OAuth error code, if that is what the text is. Anyone can put words into a callback's URL.
pub fn error_code(text: &str) -> &str {
    let is_code = (1..=40).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_');
    if is_code { text } else { "an unknown error" }
}
