//! The credential check: which credential a request is judged by, if any.

use http::header::ORIGIN;

use super::endpoint::CredentialRule;
use super::origin::is_same_origin;
use super::request::{Destination, ParsedRequest};
use crate::authn::{Carrier, Credential, CredentialKind, Extractor, OurCookie, SignIns};
use crate::config::Config;
use crate::directory::RecordId;
use crate::policy::{Check, Delegation, Denial, Exposure, Route, Trail};

pub enum Presented<'a> {
    /// The request goes on without identity.
    Nothing,
    Credential(Credential<'a>),
    /// The first valid one of these counts. A stale cookie must not lock its owner out of the page
    /// where they sign in again.
    Cookies(Vec<OurCookie<'a>>),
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
            return Ok(Presented::Cookies(extractor.our_cookies(SignIns::None)));
        }
        _ => CredentialRule::Any,
    };
    Ok(Presented::Credential(match (rule, token_id) {
        (CredentialRule::None | CredentialRule::InBody, _) => return Ok(Presented::Nothing),
        (CredentialRule::EmbedLink, _) => {
            let link = request.target.query.split('&').find_map(|pair| pair.strip_prefix("token="));
            Credential::new(
                CredentialKind::Embed,
                link.ok_or(Denial::NoCredential)?,
                Carrier::Elsewhere,
            )
        }
        (_, Some(id)) => Credential::new(CredentialKind::TokenId, id.as_str(), Carrier::Elsewhere),
        (rule, None) => {
            let sign_ins = match request.route() {
                Some(route) if route.sign_in => SignIns::Oidc,
                _ if rule == CredentialRule::FirstPartyOrSignIn => SignIns::All,
                _ => SignIns::None,
            };
            if sign_ins == SignIns::None || !extractor.config.sign_in.is_on() {
                extractor.credential(sign_ins)?
            } else if let Some(credential) = extractor.header_credential()? {
                credential
            } else {
                let mut cookies = extractor.our_cookies(sign_ins);
                if cookies.len() > 1 {
                    return Ok(Presented::Cookies(cookies));
                }
                cookies.pop().ok_or_else(|| extractor.missing())?.1?
            }
        }
    }))
}

/// What a request may not do with this credential, whoever it stands for.
pub fn check_use(
    config: &Config,
    request: &ParsedRequest<'_>,
    credential: &Credential<'_>,
    trail: &mut Trail,
) -> Result<(), Denial> {
    // Only where everyone may use every method may an app's forms go on naming one.
    if request.exposure() == Exposure::Optional {
        request
            .target
            .check_method_override(request.method)
            .inspect_err(|_| trail.begin(Check::Target))?;
    }
    // A browser sends both by itself. Programs use Basic too, and send no Origin.
    let is_ambient = match credential.carrier {
        Carrier::Cookie => true,
        Carrier::Basic => request.headers.contains_key(ORIGIN),
        _ => false,
    };
    let acts = || !Route::reads(request.method) || request.wants_websocket;
    match is_ambient && acts() && !is_same_origin(config, request.headers) {
        true => Err(Denial::CrossSite),
        false => Ok(()),
    }
}

/// An OAuth access token works under its resource, and of our own endpoints only at whoami.
pub fn check_delegation(
    request: &ParsedRequest<'_>,
    delegation: &Delegation,
    trail: &mut Trail,
) -> Result<(), Denial> {
    match &request.destination {
        Destination::Endpoint(to) if to.endpoint.credential == CredentialRule::Any => Ok(()),
        Destination::Endpoint(_) => {
            trail.begin(Check::Reach);
            Err(Denial::NeverReaches(
                "an OAuth access token works on the app's routes and at whoami only",
            ))
        }
        Destination::Route(_) | Destination::Unmatched => {
            trail.begin(Check::Validity);
            let mut paths = [request.target.path]
                .into_iter()
                .chain(request.transfer_to.as_ref().map(|to| to.path));
            paths.try_for_each(|path| delegation.check_resource(request.authority, path))
        }
    }
}
