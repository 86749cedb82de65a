//! The credential check: which credential a request is judged by, if any.

use http::header::ORIGIN;

use super::endpoint::CredentialRule;
use super::origin::is_same_origin;
use super::request::{Destination, ParsedRequest};
use crate::authn::{Carrier, Credential, CredentialKind, Extractor};
use crate::config::Config;
use crate::directory::RecordId;
use crate::policy::{Denial, Exposure, Route};

pub enum Presented<'a> {
    /// The request goes on without identity.
    Nothing,
    Credential(Credential<'a>),
    /// On an optional route with no credential in a header, a cookie counts only if it is valid.
    CookiesIfValid,
}

pub fn choose_credential<'a>(
    extractor: &Extractor<'a, '_>,
    request: &ParsedRequest<'a>,
    token_id: Option<&'a RecordId>,
) -> Result<Presented<'a>, Denial> {
    let rule = match (&request.destination, request.exposure()) {
        (Destination::Endpoint(found), _) => found.endpoint.credential,
        (_, Exposure::Public) => CredentialRule::None,
        (_, Exposure::Optional) if token_id.is_none() && !extractor.finds_ours_in_headers() => {
            return Ok(Presented::CookiesIfValid);
        }
        _ => CredentialRule::Any,
    };
    Ok(Presented::Credential(match (rule, token_id) {
        (CredentialRule::None, _) => return Ok(Presented::Nothing),
        (CredentialRule::EmbedLink, _) => {
            let link = request.target.query.split('&').find_map(|pair| pair.strip_prefix("token="));
            Credential::new(
                CredentialKind::Embed,
                link.ok_or(Denial::NoCredential)?,
                Carrier::Elsewhere,
            )
        }
        (_, Some(id)) => Credential::new(CredentialKind::TokenId, id.as_str(), Carrier::Elsewhere),
        (rule, None) => extractor.credential(rule == CredentialRule::AnyOrSignIn)?,
    }))
}

/// What a request may not do with this credential, whoever it stands for.
pub fn check_use(
    config: &Config,
    request: &ParsedRequest<'_>,
    credential: &Credential<'_>,
) -> Result<(), Denial> {
    // Only where everyone may use every method may an app's forms go on naming one.
    if request.exposure() == Exposure::Optional {
        request.target.check_method_override(request.method)?;
    }
    // A browser sends both by itself. Programs use Basic too, and send no Origin.
    let is_ambient = match credential.carrier {
        Carrier::Cookie => true,
        Carrier::Basic => request.headers.contains_key(ORIGIN),
        _ => false,
    };
    let acts = || !Route::reads(request.method) || request.wants_websocket();
    match is_ambient && acts() && !is_same_origin(config, request.headers) {
        true => Err(Denial::CrossSite),
        false => Ok(()),
    }
}
