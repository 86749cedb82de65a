//! The checks in their order, with the look-ups between them.

use std::future::ready;
use std::sync::Arc;

use super::anonymous::{is_tolerated, unused_key, valid_cookie};
use super::credentials::{Presented, check_delegation, check_use, choose_credential};
use super::endpoint::BuiltinEndpoint;
use super::limits::{is_from_stranger, spend_as_caller, spend_as_stranger};
use super::needs::{access_request, scopes_needed, transfer_steps};
use super::request::{Destination, ParsedRequest, Request};
use super::verdict::{Access, ImportedKey, Verdict};
use crate::authn::{Authenticator, Extractor, Settings};
use crate::config::Config;
use crate::limit::{BudgetKind, Limiter, RateLimitStatus, SharedLimits};
use crate::mcp::{self, Message};
use crate::policy::{Denial, Enforcement, Exposure, admit};
use crate::store::Store;
use crate::token::Keyring;
use crate::usage::{Usage, Use};

pub struct Gate {
    pub authenticator: Arc<Authenticator>,
    pub limiter: Arc<Limiter>,
    pub usage: Usage,
    pub keyring: Arc<Keyring>,
    endpoints: &'static [BuiltinEndpoint],
}

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    /// The request spends from its rate limit, and counts as a use of its token.
    Live,
    /// The same checks, leaving no trace.
    DryRun,
}

impl Gate {
    pub fn new(
        config: &Config,
        store: Store,
        keyring: Arc<Keyring>,
        shared: Option<Arc<SharedLimits>>,
        endpoints: &'static [BuiltinEndpoint],
    ) -> Self {
        let (limiter, usage) = (Arc::new(Limiter::new(shared)), Usage::new(store.clone()));
        let authenticator =
            Authenticator::new(config, store, Arc::clone(&keyring), Arc::clone(&limiter)).into();
        Self { authenticator, limiter, usage, keyring, endpoints }
    }

    /// `message` reads the request's body. It is awaited only on an MCP route, and only for a
    /// caller with a valid credential.
    pub async fn evaluate<'a>(
        &self,
        config: &'a Config,
        request: Request<'a>,
        mode: Mode,
        message: impl Future<Output = Result<Option<Arc<Message>>, Denial>>,
    ) -> Verdict<'a> {
        let mut verdict = Verdict::undecided(None);
        verdict.decision = self.check(config, request, mode, message, &mut verdict).await;
        // A check may have waited for the store, Redis or the body while access was taken away.
        if verdict.decision.is_ok() && !self.is_current(&verdict) {
            let message = ready(Ok(verdict.message.take()));
            verdict = Verdict::undecided(verdict.rate_limit);
            let again = self.check(config, request.again(), Mode::DryRun, message, &mut verdict);
            verdict.decision = Box::pin(again).await;
        }
        if mode == Mode::Live && !config.rate_limit.anonymous.is_off() && is_from_stranger(&verdict)
        {
            verdict.rate_limit = Box::pin(spend_as_stranger(self, config, &request)).await;
            if let Some(status) = verdict.rate_limit.filter(RateLimitStatus::is_refusal) {
                verdict.decision = Err(Denial::RateLimited(status));
            }
        }
        if let (Err(denial), Some(parsed)) = (&verdict.decision, &verdict.request)
            && is_tolerated(parsed, denial)
        {
            verdict.would_refuse =
                std::mem::replace(&mut verdict.decision, Ok(Access::Anonymous)).err();
            verdict.credential = None;
        }
        // Last, what could not be forwarded safely.
        if verdict.decision.is_ok()
            && let Err(denial) = self.check_forwarding(config, &request, &mut verdict).await
        {
            (verdict.decision, verdict.would_refuse) = (Err(denial), None);
        }
        if mode == Mode::Live {
            self.count(config, &request, &verdict);
        }
        verdict
    }

    /// Whether the records that a verdict rests on are still what a look-up would give.
    pub fn is_current(&self, verdict: &Verdict<'_>) -> bool {
        let (caller, board) = (verdict.caller.as_deref(), verdict.board.as_deref());
        caller.is_none_or(|caller| self.authenticator.are_current(caller, board))
    }

    /// Stops at the first check that fails, and leaves in `found` what it has learned by then.
    async fn check<'a>(
        &self,
        config: &'a Config,
        request: Request<'a>,
        mode: Mode,
        message: impl Future<Output = Result<Option<Arc<Message>>, Denial>>,
        found: &mut Verdict<'a>,
    ) -> Result<Access, Denial> {
        // Target: the request has one meaning, however the app reads it.
        let parsed =
            &*found.request.insert(ParsedRequest::parse(config, self.endpoints, &request)?);
        if config.cors.is_some() && parsed.is_preflight() && !parsed.has_open_cors() {
            return Ok(Access::Preflight);
        }

        // Credential: there is one, unless the route or endpoint needs none.
        let board = parsed.matched().and_then(|matched| matched.board());
        let extractor =
            Extractor { config, keyring: &self.keyring, headers: parsed.headers, board };
        found.credential = match choose_credential(&extractor, parsed, request.token_id)? {
            Presented::Nothing => None,
            Presented::Credential(credential) => Some(credential),
            Presented::Cookies(cookies) if cookies.is_empty() => None,
            Presented::Cookies(cookies) => {
                let valid = valid_cookie(
                    &self.authenticator,
                    &extractor,
                    cookies,
                    &request,
                    &mut found.ignored_cookies,
                );
                let is_optional = parsed.exposure() == Exposure::Optional;
                Box::pin(valid)
                    .await?
                    .map(Some)
                    .or(is_optional.then_some(None))
                    .ok_or(Denial::NoCredential)?
            }
        };
        let Some(credential) = &found.credential else {
            if parsed
                .transfer_to
                .as_ref()
                .is_some_and(|to| to.route.exposure == Exposure::Protected)
            {
                return Err(Denial::NeverReaches("the Destination is on a protected route"));
            }

            return Ok(Access::Anonymous);
        };
        check_use(config, parsed, credential)?;

        // Validity, address and account.
        let caller = &*found.caller.insert(self.authenticator.caller(credential).await?);
        let admitted = admit(&config.rules, &caller.principal, request.client, request.now)?;

        if let Some(delegation) = caller.principal.delegation() {
            check_delegation(parsed, delegation)?;
        }

        // Rate limit. A request that a later check refuses is counted too.
        if mode == Mode::Live {
            found.rate_limit = spend_as_caller(self, config, caller, parsed, &request).await;
            if let Some(status) = found.rate_limit.filter(RateLimitStatus::is_refusal) {
                return Err(Denial::RateLimited(status));
            }
        }

        // Reach, scopes and billing. Our own endpoints have their own rules in place of these.
        let matched = match &parsed.destination {
            Destination::Route(matched) => matched,
            Destination::Endpoint(_) => return Ok(Access::Authenticated),
            Destination::Unmatched => return Err(Denial::NoRoute),
        };
        if matched.route.mcp.is_some() {
            found.message = message.await?;
        }
        let pass = match access_request(config, parsed, matched, found.message.as_deref())? {
            None => admitted.pass_without_resource(),
            Some(wanted) => {
                found.board = self.authenticator.board_for(caller, wanted.resource.board()).await?;
                admitted.authorize(&wanted, found.board.as_deref().map(|board| &**board))?
            }
        };
        // The app would send the request's headers back, with the keys that we added.
        let echoes = matches!(parsed.method, "TRACE" | "TRACK");
        if echoes && config.upstreams[matched.route.upstream].gets_secrets() {
            return Err(Denial::NoRule);
        }
        if let Some(to) = &parsed.transfer_to {
            for step in transfer_steps(parsed.method, matched, to) {
                let board = self.authenticator.board_for(caller, step.resource.board()).await?;
                admitted.authorize(&step, board.as_deref().map(|board| &**board))?;
            }
        }

        Ok(Access::Authorized(pass))
    }

    /// For a request that may go on to the app.
    async fn check_forwarding<'a>(
        &self,
        config: &'a Config,
        request: &Request<'a>,
        found: &mut Verdict<'a>,
    ) -> Result<(), Denial> {
        let is_forwarded = !matches!(found.decision, Ok(Access::Preflight));
        let Some((parsed, route)) =
            found.request.as_ref().and_then(|it| Some((it, it.route()?))).filter(|_| is_forwarded)
        else {
            return Ok(());
        };
        found.imported_key = match &found.credential {
            Some(key) if let Settings::Import(..) = key.settings => Some(ImportedKey {
                secret: key.secret.clone(),
                is_forwarded: key.is_forwarded_key(),
            }),
            None if !config.imports.is_empty() => {
                let extractor = Extractor {
                    config,
                    keyring: &self.keyring,
                    headers: parsed.headers,
                    board: None,
                };
                Box::pin(unused_key(
                    &self.authenticator,
                    &extractor,
                    route.mode == Enforcement::Observe,
                    request,
                ))
                .await
            }
            _ => None,
        };
        parsed.check_url(found.secrets(config, &self.keyring))?;
        if route.mcp.is_some() {
            found.mcp_session =
                mcp::SessionSeal::new(&self.keyring, found.principal()).open(parsed.headers)?;
        }
        Ok(())
    }

    /// Adds the request to its token's usage. What observe mode waived counts as if it had not.
    fn count(&self, config: &Config, request: &Request<'_>, verdict: &Verdict<'_>) {
        let Some(counter) = verdict.caller.as_ref().and_then(|caller| caller.usage.as_ref()) else {
            return;
        };
        let used = match verdict.would_refuse.as_ref().or(verdict.decision.as_ref().err()) {
            None => Use::Allowed(scopes_needed(config, verdict).unwrap_or_default()),
            Some(Denial::RateLimited(status)) if status.budget != Some(BudgetKind::Anonymous) => {
                Use::Limited
            }
            Some(Denial::BadCredential(_) | Denial::RateLimited(_)) => Use::Invalid,
            Some(_) => Use::Refused,
        };
        self.usage.record(counter, &used, request.now, request.client);
    }
}
