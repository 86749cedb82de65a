//! Requests that go on without identity: on a public route, with a stale cookie on an optional
//! one, or in observe mode.

use super::request::{ParsedRequest, Request};
use super::verdict::{IgnoredCookie, ImportedKey};
use crate::authn::{Authenticator, Credential, Extractor, OurCookie, UNKNOWN};
use crate::policy::{Check, Denial, Enforcement, Exposure, Route, admit};
use crate::token::State;

/// The first of `cookies` that is valid. The others before it are added to `ignored`.
pub async fn valid_cookie<'a>(
    authenticator: &Authenticator,
    extractor: &Extractor<'a, '_>,
    cookies: Vec<OurCookie<'a>>,
    request: &Request<'_>,
    ignored: &mut Vec<IgnoredCookie<'a>>,
) -> Result<Option<Credential<'a>>, Denial> {
    for (name, credential) in cookies {
        let judged = async {
            let credential = credential?;
            let caller = authenticator.caller(&credential).await?;
            admit(&extractor.config.rules, &caller.principal, request.client, request.now)?;
            Ok(credential)
        };
        match judged.await {
            // Beside a cookie, a bearer that is not ours is still refused.
            Ok(credential) => {
                return extractor.header_credential().map(|bearer| bearer.or(Some(credential)));
            }
            Err(why @ (Denial::BadCredential(_) | Denial::MalformedCredential(_))) => {
                ignored.push(IgnoredCookie { name, why })
            }
            Err(denial) => return Err(denial),
        }
    }
    Ok(None)
}

/// Whether observe mode lets the request go on in spite of `denial`.
pub fn is_tolerated(request: &ParsedRequest<'_>, denial: &Denial) -> bool {
    let observes = |route: &Route| route.mode == Enforcement::Observe;
    denial.check() > Check::Target
        && request.route().is_some_and(observes)
        && request
            .transfer_to
            .as_ref()
            .is_none_or(|to| observes(to.route) || to.route.exposure == Exposure::Public)
}

/// The app may still honour a key of its own, so one that is revoked here must never reach it.
pub async fn unused_key<'a>(
    authenticator: &Authenticator,
    extractor: &Extractor<'a, '_>,
    observes: bool,
    request: &Request<'_>,
) -> Option<ImportedKey<'a>> {
    let key = extractor.imported_keys().next()?;
    let forwards = key.is_forwarded_key();
    let is_forwarded = (forwards || observes)
        && match authenticator.caller(&key).await {
            Ok(caller) => {
                forwards
                    && caller
                        .principal
                        .token()
                        .is_some_and(|token| token.state(request.now) == State::Active)
            }
            Err(denial) => denial == UNKNOWN,
        };
    Some(ImportedKey { secret: key.secret, is_forwarded })
}
