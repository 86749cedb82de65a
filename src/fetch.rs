//! The requests that the gateway makes itself: of identity providers, lookups and webhooks.

use std::error::Error;
use std::time::Duration;

use reqwest::redirect::Policy;
use reqwest::{Client, ClientBuilder, Response};
use serde::Deserialize;
use serde_json::Value;
use url::Url;

use crate::config::CaFile;
use crate::input::JsonBound;
use crate::token::Secret;

const TIMEOUT: Duration = Duration::from_secs(3);
const USER_AGENT: &str = concat!("tollgate/", env!("CARGO_PKG_VERSION"));
pub const MAX_BYTES: usize = 1 << 20;

/// Why a fetch failed. It never holds the URL, which may have a secret in it.
#[derive(Debug, Clone, thiserror::Error)]
pub enum FetchError {
    #[error("{0}")]
    Unreachable(String),
    /// It answered, but not as it should.
    #[error("{0}")]
    Unusable(String),
}

impl FetchError {
    /// Says what was being fetched.
    pub fn of(self, what: &str) -> Self {
        match self {
            Self::Unreachable(cause) => Self::Unreachable(format!("{what}: {cause}")),
            Self::Unusable(cause) => Self::Unusable(format!("{what}: {cause}")),
        }
    }
}

impl From<reqwest::Error> for FetchError {
    /// The HTTP client's own message says only that the request failed.
    fn from(error: reqwest::Error) -> Self {
        let error = error.without_url();
        let chain = std::iter::successors(Some(&error as &dyn Error), |&error| error.source());
        let cause = chain.map(ToString::to_string).collect::<Vec<_>>().join(": ");
        if error.is_connect() || error.is_timeout() {
            Self::Unreachable(cause)
        } else {
            Self::Unusable(cause)
        }
    }
}

impl From<&str> for FetchError {
    fn from(cause: &str) -> Self {
        Self::Unusable(cause.into())
    }
}

pub fn client_for(url: &Url, ca_file: Option<&CaFile>) -> ClientBuilder {
    let client = Client::builder()
        .timeout(TIMEOUT)
        .user_agent(USER_AGENT)
        .https_only(url.scheme() == "https");
    match (ca_file, url.scheme()) {
        (Some(ca_file), _) => client.tls_backend_preconfigured((*ca_file.tls).clone()),
        (None, "https") => client,
        // A machine with no certificate authorities can still fetch over plain HTTP.
        (None, _) => client.tls_certs_only([]),
    }
}

pub async fn get_json(
    url: &Url,
    ca_file: Option<&CaFile>,
    bearer: Option<&Secret>,
) -> Result<Value, FetchError> {
    let client = client_for(url, ca_file);
    let request = match bearer {
        None => client.build()?.get(url.clone()),
        Some(token) => {
            // A proxy could read the token in a plain request.
            let client = if url.scheme() == "https" { client } else { client.no_proxy() };
            client.redirect(Policy::none()).build()?.get(url.clone()).bearer_auth(token.expose())
        }
    };
    let response = request.send().await?;
    if bearer.is_some() && response.status().is_redirection() {
        return Err(
            "the answer is a redirect, which the token of bearer_file does not follow".into()
        );
    }
    read_json(response.error_for_status()?).await
}

pub async fn read_json(response: Response) -> Result<Value, FetchError> {
    let body = read_body(response, MAX_BYTES).await?;
    JsonBound::FETCHED
        .check(&body)
        .map_err(|it| FetchError::Unusable(format!("the answer {it}")))?;
    serde_json::from_slice(&body)
        .map_err(|error| FetchError::Unusable(format!("the answer is not JSON: {error}")))
}

pub async fn read_body(mut response: Response, max_bytes: usize) -> Result<Vec<u8>, FetchError> {
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await? {
        body.extend_from_slice(&chunk);
        if body.len() > max_bytes {
            return Err(FetchError::Unusable(format!(
                "the answer is larger than {} KiB",
                max_bytes >> 10
            )));
        }
    }
    Ok(body)
}

/// What a provider says of itself (OpenID Connect Discovery 1.0, section 3).
#[derive(Deserialize)]
pub struct Discovery {
    issuer: String,
    pub jwks_uri: Url,
    pub authorization_endpoint: Option<Url>,
    pub token_endpoint: Option<Url>,
    pub userinfo_endpoint: Option<Url>,
    pub end_session_endpoint: Option<Url>,
    #[serde(default)]
    pub token_endpoint_auth_methods_supported: Vec<String>,
    #[serde(default)]
    pub authorization_response_iss_parameter_supported: bool,
}

impl Discovery {
    pub async fn fetch(
        issuer: &str,
        ca_file: Option<&CaFile>,
        bearer: Option<&Secret>,
    ) -> Result<Self, FetchError> {
        let url = format!("{}/.well-known/openid-configuration", issuer.trim_end_matches('/'));
        let url = Url::parse(&url).map_err(|_| "the issuer is not a URL")?;
        let document = get_json(&url, ca_file, bearer)
            .await
            .map_err(|error| error.of("its discovery document"))?;
        let found = Self::deserialize(document)
            .map_err(|error| FetchError::Unusable(format!("its discovery document: {error}")))?;
        if found.issuer != issuer {
            return Err(FetchError::Unusable(format!(
                "its discovery document names the issuer {:?}; the two must be the same",
                found.issuer
            )));
        }
        let Self {
            authorization_endpoint,
            token_endpoint,
            userinfo_endpoint,
            end_session_endpoint,
            ..
        } = &found;
        let endpoints =
            [token_endpoint, userinfo_endpoint, end_session_endpoint].into_iter().flatten();
        // Kubernetes names a URN where an issuer that signs nobody in has no endpoint.
        let named = endpoints
            .chain([&found.jwks_uri])
            .chain(authorization_endpoint.iter().filter(|it| it.scheme() != "urn"));
        if Vec::from_iter(named)
            .iter()
            .any(|named| named.scheme() != "https" && named.scheme() != url.scheme())
        {
            return Err("its discovery document names a URL that is not https".into());
        }
        Ok(found)
    }
}
