//! An OAuth authorization request, checked before its consent page is shown and again at approval.

use axum::response::{IntoResponse, Redirect, Response};

use super::refusal::{ErrorPage, Result};
use crate::config::OAuth;
use crate::endpoints::fields::Fields;
use crate::manage::{Manager, choose_scopes};
use crate::oauth::{ErrorCode, OAuthError, Resources, find_client};
use crate::policy::{Recipient, ResourceUrl, redirect_matches};
use crate::token::{Client, ClientSource, Scopes};

/// A client and one of its own addresses. Only with this may a browser be redirected.
pub struct Callback {
    pub client: Client,
    pub redirect_uri: String,
    state: Option<String>,
    issuer: String,
}

/// What the client asks for.
pub struct Asked {
    pub code_challenge: String,
    pub resource: ResourceUrl,
    pub scopes: Scopes,
}

impl Callback {
    pub async fn check(manager: &Manager, oauth: &OAuth, query: &Fields) -> Result<Self> {
        let client = find_client(oauth, &manager.store, query.required("client_id")?).await?;
        let redirect_uri = match (query.optional("redirect_uri")?, &client.redirect_uris[..]) {
            (None, [only]) => only.clone(),
            (Some(asked), own) if own.iter().any(|uri| redirect_matches(uri, asked)) => {
                asked.into()
            }
            _ => {
                return Err(ErrorPage::from(
                    ErrorCode::InvalidRequest
                        .because("the redirect_uri is not one of this client's"),
                ));
            }
        };
        let (state, issuer) = (
            query.optional("state")?.map(Into::into),
            Resources(&manager.config).public_url().into(),
        );
        Ok(Self { client, redirect_uri, state, issuer })
    }

    /// Whether a browser may be sent there with no click. Anyone can register a site, and could
    /// otherwise make a link on our domain that lands on it (RFC 9700, 4.11.2).
    pub fn is_trusted(&self) -> bool {
        self.client.source == ClientSource::Configured
            || matches!(Recipient::of(&self.redirect_uri), Recipient::ThisComputer)
    }

    pub fn with_code(&self, code: &str) -> Response {
        self.redirect(&[("code", code)])
    }

    pub fn with_error(&self, error: &OAuthError) -> Response {
        self.redirect(&[("error", error.code.as_str()), ("error_description", &error.description)])
    }

    fn redirect(&self, answer: &[(&str, &str)]) -> Response {
        let mut query = form_urlencoded::Serializer::new(String::new());
        query
            .extend_pairs(answer)
            .extend_pairs(self.state.iter().map(|state| ("state", state)))
            .append_pair("iss", &self.issuer);
        let separator = if self.redirect_uri.contains('?') { '&' } else { '?' };
        Redirect::to(&format!("{}{separator}{}", self.redirect_uri, query.finish())).into_response()
    }
}

impl Asked {
    pub fn check(manager: &Manager, query: &Fields) -> std::result::Result<Self, OAuthError> {
        if query.required("response_type")? != "code" {
            return Err(
                ErrorCode::UnsupportedResponseType.because("the only response_type is code")
            );
        }
        let challenge = query.required("code_challenge")?;
        let is_sha256 = challenge.len() == 43
            && challenge.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_".contains(&b));
        if query.optional("code_challenge_method")? != Some("S256") || !is_sha256 {
            return Err(ErrorCode::InvalidRequest
                .because("PKCE is required, with code_challenge_method S256"));
        }
        let resources = Resources(&manager.config);
        let resource = resources.find_one(query.all("resource"))?;
        let resource = resource.map_or_else(|| resources.find(None), Ok)?;
        let scopes = choose_scopes(query.optional("scope")?, &resources.scopes(&resource))?;
        Ok(Self { code_challenge: challenge.into(), resource, scopes })
    }
}
