//! The checks in their order, with the look-ups between them.

use std::future::ready;
use std::sync::Arc;

use super::Gate;
use super::anonymous::is_tolerated;
use super::credentials::{Presented, check_delegation, check_use, choose_credential};
use super::inquiry::{Inquiry, Mode};
use super::needs::{access_request, transfer_steps};
use super::request::{Destination, ParsedRequest, Request};
use super::verdict::{Decision, Findings, ImportedKey, Permit, Refusal, Verdict, Withheld};
use crate::authn::CredentialKind;
use crate::config::Config;
use crate::limit::{BudgetKind, RateLimitStatus};
use crate::mcp::{Message, SessionSeal};
use crate::policy::{Check, Denial, Exposure, Pass, Trail, verify};
use crate::usage::Use;

impl Gate {
    /// `message` reads the request's body. It is awaited only on an MCP route, and only for a
    /// caller with a valid credential.
    pub async fn evaluate<'a>(
        &self,
        config: &'a Config,
        request: Request<'a>,
        mode: Mode,
        message: impl Future<Output = Result<Option<Arc<Message>>, Denial>>,
    ) -> Verdict<'a> {
        // Target: the request has one meaning, however the app reads it.
        let parsed = match ParsedRequest::parse(config, self.endpoints, &request) {
            Ok(parsed) => parsed,
            Err(denial) => {
                let decision = Decision::Refusal(Refusal { denial, request: None, carrier: None });
                return Verdict { decision, findings: Findings::default() };
            }
        };
        if config.cors.is_some() && parsed.is_preflight() && !parsed.has_open_cors() {
            return Verdict {
                decision: Decision::Preflight(parsed),
                findings: Findings::default(),
            };
        }
        let (withheld, found) = Default::default();
        let mut inquiry = Inquiry { gate: self, config, request, parsed: &parsed, withheld, found };
        let mut outcome = inquiry.check(mode, message).await;
        // A check may have waited for the store, Redis or the body while access was taken away.
        if outcome.is_ok() && !self.is_current(&inquiry.found) {
            outcome = Box::pin(inquiry.check_again()).await;
        }
        if mode == Mode::Live
            && !config.rate_limit.anonymous.is_off()
            && inquiry.is_from_stranger(outcome.as_ref().err())
        {
            inquiry.found.rate_limit = Box::pin(self.spend_as_stranger(config, &request)).await;
            if let Some(status) = inquiry.found.rate_limit.filter(RateLimitStatus::is_refusal) {
                outcome = Err(Denial::RateLimited(status));
            }
        }
        if outcome.as_ref().is_err_and(|denial| is_tolerated(&parsed, denial)) {
            inquiry.found.waived = std::mem::replace(&mut outcome, Ok(None)).err();
            inquiry.withheld.credential = None;
        }
        // Last, what could not be forwarded safely.
        let mut mcp_session = None;
        if outcome.is_ok() && parsed.route().is_some() {
            match inquiry.check_forwarding().await {
                Ok(session) => mcp_session = session,
                Err(denial) => (outcome, inquiry.found.waived) = (Err(denial), None),
            }
        }
        if mode == Mode::Live {
            inquiry.count(outcome.as_ref().err());
        }
        let Inquiry { withheld, found: mut findings, .. } = inquiry;
        findings.is_identified = matches!(outcome, Ok(Some(_)));
        findings.has_imported_key = withheld.imported_key.is_some();
        let decision = match (outcome, parsed.route()) {
            (Ok(pass), Some(route)) => {
                Decision::Permit(Permit { request: parsed, route, pass, withheld, mcp_session })
            }
            (Ok(_), None) => Decision::Endpoint(parsed),
            (Err(denial), _) => {
                let carrier = withheld.credential.map(|credential| credential.carrier);
                Decision::Refusal(Refusal { denial, request: Some(parsed), carrier })
            }
        };
        Verdict { decision, findings }
    }
}

impl<'a> Inquiry<'a, '_> {
    /// Stops at the first check that fails. There is no pass without a credential or a route.
    async fn check(
        &mut self,
        mode: Mode,
        message: impl Future<Output = Result<Option<Arc<Message>>, Denial>>,
    ) -> Result<Option<Pass>, Denial> {
        let Self { gate, config, parsed, .. } = *self;

        // Credential: there is one, unless the route or endpoint needs none.
        self.found.trail.begin(Check::Credential);
        let presented = choose_credential(&self.extractor(), parsed, self.request.token_id)?;
        self.withheld.credential = match presented {
            Presented::Nothing => None,
            Presented::Credential(credential) => Some(credential),
            Presented::Cookies(cookies) if cookies.is_empty() => None,
            Presented::Cookies(cookies) => Box::pin(self.valid_cookie(cookies)).await?,
        };
        let Self { request, found, withheld, .. } = self;
        let Some(credential) = &withheld.credential else {
            found.trail = Trail::default();
            if parsed
                .transfer_to
                .as_ref()
                .is_some_and(|to| to.route.exposure == Exposure::Protected)
            {
                found.trail.begin(Check::Reach);
                return Err(Denial::NeverReaches("the Destination is on a protected route"));
            }
            return Ok(None);
        };
        check_use(config, parsed, credential, &mut found.trail)?;

        // Validity, address and account.
        let (authenticator, trail) = (&gate.authenticator, &mut found.trail);
        trail.begin(Check::Validity);
        let caller = &*found.caller.insert(authenticator.caller(config, credential).await?);
        let verified =
            verify(&config.rules, &caller.principal, request.client, request.now, trail)?;
        if let Some(delegation) = caller.principal.proof.delegation() {
            check_delegation(parsed, delegation, trail)?;
        }

        // Rate limit. A request that a later check refuses is counted too.
        if mode == Mode::Live {
            trail.begin(Check::RateLimit);
            found.rate_limit = gate.spend_as_caller(config, caller, parsed, request).await;
            if let Some(status) = found.rate_limit.filter(RateLimitStatus::is_refusal) {
                return Err(Denial::RateLimited(status));
            }
        }

        // Reach, scopes and billing. Our own endpoints have their own rules in place of these.
        trail.begin(Check::Reach);
        let matched = match &parsed.destination {
            Destination::Route(matched) => matched,
            Destination::Endpoint(_) => return Ok(None),
            Destination::Unmatched => return Err(Denial::NoRoute),
        };
        if matched.route.mcp.is_some() {
            trail.begin(Check::Target);
            found.message = message.await?;
            trail.begin(Check::Reach);
        }
        let pass = match access_request(config, parsed, matched, found.message.as_deref())? {
            None => verified.pass_without_resource(trail),
            Some(wanted) => {
                found.board = authenticator.board_for(caller, wanted.resource.board()).await?;
                verified.authorize(&wanted, found.board.as_deref().map(|board| &**board), trail)?
            }
        };
        // The app would send the request's headers back, with the keys that we added.
        let echoes = matches!(parsed.method, "TRACE" | "TRACK");
        if echoes && config.upstreams[matched.route.upstream].gets_secrets() {
            trail.begin(Check::Scopes);
            return Err(Denial::NoRule);
        }
        if let Some(to) = &parsed.transfer_to {
            for step in transfer_steps(parsed.method, matched, to) {
                let board = authenticator.board_for(caller, step.resource.board()).await?;
                verified.authorize(&step, board.as_deref().map(|board| &**board), trail)?;
            }
        }
        Ok(Some(pass))
    }

    /// With fresh records, and with what has been spent and read already.
    async fn check_again(&mut self) -> Result<Option<Pass>, Denial> {
        let Findings { rate_limit, message, .. } = std::mem::take(&mut self.found);
        (self.request, self.withheld) = (self.request.again(), Withheld::default());
        self.found.rate_limit = rate_limit;
        self.check(Mode::DryRun, ready(Ok(message))).await
    }

    /// For a request that may go on to the app. Returns the app's id for its MCP session.
    async fn check_forwarding(&mut self) -> Result<Option<&'a str>, Denial> {
        let Self { gate, config, parsed, .. } = *self;
        self.withheld.imported_key = match &self.withheld.credential {
            Some(key) if key.kind == CredentialKind::Imported => {
                Some(ImportedKey { secret: key.secret.clone(), is_forwarded: key.is_forwarded })
            }
            None if !config.imports.is_empty() => Box::pin(self.key_beside_no_identity()).await,
            _ => None,
        };
        let (secrets, found) = (self.withheld.secrets(config, &gate.keyring), &mut self.found);
        parsed.check_url(secrets).inspect_err(|_| found.trail.begin(Check::Target))?;
        if !parsed.speaks_mcp() {
            return Ok(None);
        }
        let session = SessionSeal::new(&gate.keyring, found.principal()).open(parsed.headers);
        session.inspect_err(|_| found.trail.begin(Check::Reach))
    }

    /// Adds the request to its token's usage. What observe mode waived counts as if it had not.
    fn count(&self, denial: Option<&Denial>) {
        let Some(counter) = self.found.caller.as_ref().and_then(|it| it.usage.as_ref()) else {
            return;
        };
        let used = match self.found.waived.as_ref().or(denial) {
            None => Use::Allowed(self.scopes_needed().unwrap_or_default()),
            Some(Denial::RateLimited(status)) if status.budget != Some(BudgetKind::Anonymous) => {
                Use::Limited
            }
            Some(Denial::BadCredential(_) | Denial::RateLimited(_)) => Use::Invalid,
            Some(_) => Use::Refused,
        };
        self.gate.usage.record(counter, &used, self.request.now, self.request.client);
    }
}
