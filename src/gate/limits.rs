//! The rate-limit check: which budgets a request spends from.

use super::endpoint::CredentialRule;
use super::evaluate::Gate;
use super::request::{Destination, ParsedRequest, Request};
use super::verdict::{Access, Verdict};
use crate::authn::Caller;
use crate::config::Config;
use crate::limit::{BudgetKind, Charge, RateLimitStatus};
use crate::policy::{Check, Denial, Principal};
use crate::token::Digest;

pub async fn spend_as_caller(
    gate: &Gate,
    config: &Config,
    caller: &Caller,
    parsed: &ParsedRequest<'_>,
    request: &Request<'_>,
) -> Option<RateLimitStatus> {
    let (limiter, limits, principal) = (&*gate.limiter, &config.rate_limit, &caller.principal);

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
    let is_managing = matches!(
        (principal, &parsed.destination),
        (Principal::Person { .. }, Destination::Endpoint(_))
    );
    let owner = Some(principal.plan().unwrap_or(&limits.owner))
        .filter(|limit| !limit.is_off() && !is_managing);
    let owner = owner.and_then(|limit| {
        Some(Charge { budget: caller.owner_budget(limiter)?, limit, kind: Some(BudgetKind::Owner) })
    });

    let own = Charge {
        budget: &caller.budget,
        limit: principal.token().and_then(|token| token.limit.as_ref()).unwrap_or(&limits.default),
        kind: route.or(owner).and(Some(BudgetKind::Credential)),
    };
    let group = || caller.owner_key().unwrap_or_else(|| principal.budget_key());
    limiter.spend(&[route, Some(own), owner], group, request.arrived).await
}

/// Whether the request was found to have no valid credential. A preflight does not count, because
/// browsers send one before requests that do have one.
pub fn is_from_stranger(verdict: &Verdict<'_>) -> bool {
    let is_in_body = |request: &ParsedRequest<'_>| matches!(request.destination, Destination::Endpoint(to) if to.endpoint.credential == CredentialRule::InBody);
    match &verdict.decision {
        Ok(Access::Anonymous) => !verdict.request.as_ref().is_some_and(is_in_body),
        Ok(_) => false,
        Err(Denial::BadCredential(_)) => verdict.rate_limit.is_none(),
        Err(denial) => denial.check() == Check::Credential,
    }
}

pub async fn spend_as_stranger(
    gate: &Gate,
    config: &Config,
    request: &Request<'_>,
) -> Option<RateLimitStatus> {
    let budget = gate.limiter.strangers.budget(request.client, |address| {
        let Digest([a, b, c, d, ..]) = gate.keyring.digest_under(address, "anonymous rate limit");
        u32::from_be_bytes([a, b, c, d])
    });
    let charge = Charge {
        budget: &budget,
        limit: &config.rate_limit.anonymous,
        kind: Some(BudgetKind::Anonymous),
    };
    gate.limiter.spend_one(charge, request.arrived).await
}
