//! Requests that go on without identity: on a public route, with a stale cookie on an optional
//! one, or in observe mode.

use super::inquiry::Inquiry;
use super::request::ParsedRequest;
use super::verdict::ImportedKey;
use crate::authn::{Credential, OurCookie, UNKNOWN};
use crate::policy::{Check, Denial, Enforcement, Exposure, Route, check_validity, verify};

impl<'a> Inquiry<'a, '_> {
    /// The first of `cookies` that is valid. Only on an optional route may there be none.
    pub async fn valid_cookie(
        &mut self,
        cookies: Vec<OurCookie<'a>>,
    ) -> Result<Option<Credential<'a>>, Denial> {
        let Self { gate, config, request, .. } = *self;
        for (name, credential) in cookies {
            let mut trail = self.found.trail;
            let judged = async {
                let credential = credential?;
                trail.begin(Check::Validity);
                let caller = gate.authenticator.caller(config, &credential).await?;
                verify(&config.rules, &caller.principal, request.client, request.now, &mut trail)?;
                Ok(credential)
            };
            match judged.await {
                // Beside a cookie, a bearer that is not ours is still refused.
                Ok(valid) => return Ok(self.extractor().header_credential()?.or(Some(valid))),
                Err(why @ (Denial::BadCredential(_) | Denial::MalformedCredential(_))) => {
                    self.withheld.cookies.extend(name.filter(|_| why != Denial::EXPIRED));
                    self.found.ignored_cookies.push(why);
                }
                Err(denial) => {
                    self.found.trail = trail;
                    return Err(denial);
                }
            }
        }
        (self.parsed.exposure() == Exposure::Optional).then_some(None).ok_or(Denial::NoCredential)
    }

    /// The app may still honour a key of its own, so one that is revoked here must never reach it.
    pub async fn key_beside_no_identity(&self) -> Option<ImportedKey<'a>> {
        let Self { gate, config, parsed, request, .. } = *self;
        let key = self.extractor().imported_keys().next()?;
        let is_forwarded = (key.is_forwarded || parsed.route().is_some_and(observes))
            && match gate.authenticator.caller(config, &key).await {
                Ok(caller) => {
                    key.is_forwarded
                        && check_validity(&config.rules, &caller.principal, request.now).is_ok()
                }
                Err(denial) => denial == UNKNOWN,
            };
        Some(ImportedKey { secret: key.secret, is_forwarded })
    }
}

/// Whether observe mode lets the request go on in spite of `denial`.
pub fn is_tolerated(request: &ParsedRequest<'_>, denial: &Denial) -> bool {
    !denial.is_of_target()
        && *denial != Denial::Overloaded
        && request.route().is_some_and(observes)
        && request
            .transfer_to
            .as_ref()
            .is_none_or(|to| observes(to.route) || to.route.exposure == Exposure::Public)
}

fn observes(route: &Route) -> bool {
    route.mode == Enforcement::Observe
}
