//! The credential check: which credential a request is judged by, if any.

use super::endpoint::CredentialRule;
use super::origin::is_same_origin;
use super::request::{Destination, ParsedRequest};
use crate::authn::{Credential, CredentialKind, Extractor};
use crate::config::Config;
use crate::directory::RecordId;
use crate::policy::{Denial, Exposure, Route};
use crate::token::Keyring;

/// Returns `None` for a request that goes on without identity.
pub fn choose_credential<'a>(
    config: &Config,
    keyring: &Keyring,
    request: &ParsedRequest<'a>,
    token_id: Option<&'a RecordId>,
) -> Result<Option<Credential<'a>>, Denial> {
    let board = request.matched().and_then(|matched| matched.board());
    let extractor = Extractor { config, headers: request.headers, board };
    let rule = match &request.destination {
        Destination::Endpoint(found) => found.endpoint.credential,
        Destination::Unmatched => CredentialRule::Any,
        Destination::Route(matched) => match matched.route.exposure {
            Exposure::Protected => CredentialRule::Any,
            Exposure::Optional if token_id.is_some() || extractor.finds_ours(keyring)? => {
                // Only where everyone may use every method may an app's forms go on naming one.
                request.target.check_method_override(request.method)?;
                CredentialRule::Any
            }
            Exposure::Optional | Exposure::Public => CredentialRule::None,
        },
    };
    let credential = match (rule, token_id) {
        (CredentialRule::None, _) => {
            return match &request.transfer_to {
                Some(to) if to.route.exposure == Exposure::Protected => {
                    Err(Denial::NeverReaches("the Destination is on a protected route"))
                }
                _ => Ok(None),
            };
        }
        (CredentialRule::EmbedLink, _) => {
            let link = request.target.query.split('&').find_map(|pair| pair.strip_prefix("token="));
            Credential::new(CredentialKind::Embed, link.ok_or(Denial::NoCredential)?)
        }
        (_, Some(id)) => Credential::new(CredentialKind::TokenId, id.as_str()),
        (rule, None) => extractor.credential(rule == CredentialRule::AnyOrSignIn)?,
    };
    let acts = !Route::reads(request.method) || request.wants_websocket();
    if credential.by_cookie && acts && !is_same_origin(config, request.headers) {
        return Err(Denial::CrossSite);
    }
    Ok(Some(credential))
}
