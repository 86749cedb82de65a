//! The rate-limit check: which budgets a request spends from.

use super::Gate;
use super::endpoint::CredentialRule;
use super::inquiry::Inquiry;
use super::request::{Destination, ParsedRequest, Request};
use crate::authn::Caller;
use crate::config::Config;
use crate::limit::{BudgetKind, Charge, RateLimitStatus};
use crate::policy::Denial;
use crate::token::Digest;

impl Gate {
    pub(super) async fn spend_as_caller(
        &self,
        config: &Config,
        caller: &Caller,
        parsed: &ParsedRequest<'_>,
        request: &Request<'_>,
    ) -> Option<RateLimitStatus> {
        let (limiter, limits, principal) = (&*self.limiter, &config.rate_limit, &caller.principal);

        let route = parsed
            .route()
            .filter(|route| !route.limit.is_off())
            .map(|route| (caller.route_budget(limiter, route), &route.limit));
        let route = route.as_ref().map(|(budget, limit)| Charge {
            budget,
            limit,
            kind: Some(BudgetKind::Route),
        });

        // A leaked token that uses up its owner's budget must not block its own revocation.
        let is_managing =
            matches!(parsed.destination, Destination::Endpoint(_)) && principal.person().is_some();
        let owner = Some(principal.owner_limit().unwrap_or(&limits.owner))
            .filter(|limit| !limit.is_off() && !is_managing);
        let owner = owner.and_then(|limit| {
            Some(Charge {
                budget: caller.owner_budget(limiter)?,
                limit,
                kind: Some(BudgetKind::Owner),
            })
        });

        let own = Charge {
            budget: &caller.budget,
            limit: principal
                .proof
                .token()
                .and_then(|token| token.limit.as_ref())
                .unwrap_or(&limits.default),
            kind: route.or(owner).and(Some(BudgetKind::Credential)),
        };
        let group = || caller.owner_key().unwrap_or_else(|| principal.budget_key());
        limiter.spend(&[route, Some(own), owner], group, request.arrived).await
    }

    pub async fn spend_as_stranger(
        &self,
        config: &Config,
        request: &Request<'_>,
    ) -> Option<RateLimitStatus> {
        let budget = self.limiter.strangers.budget(request.client, |address| {
            let Digest([a, b, c, d, ..]) =
                self.keyring.digest_under(address, "anonymous rate limit");
            u32::from_be_bytes([a, b, c, d])
        });
        let charge = Charge {
            budget: &budget,
            limit: &config.rate_limit.anonymous,
            kind: Some(BudgetKind::Anonymous),
        };
        self.limiter.spend_one(charge, request.arrived).await
    }
}

impl Inquiry<'_, '_> {
    /// Whether the request was found to have no valid credential.
    pub fn is_from_stranger(&self, denial: Option<&Denial>) -> bool {
        let is_in_body = matches!(self.parsed.destination, Destination::Endpoint(to) if to.endpoint.credential == CredentialRule::InBody);
        match denial {
            None => self.withheld.credential.is_none() && !is_in_body,
            Some(Denial::BadCredential(_)) => self.found.rate_limit.is_none(),
            Some(denial) => denial.lacks_credential(),
        }
    }
}
