//! The checks in their order, with the look-ups between them.

use std::future::Ready;
use std::sync::Arc;

use bytes::Bytes;
use http::header::CONTENT_TYPE;

use super::Gate;
use super::anonymous::is_tolerated;
use super::credentials::{Presented, check_delegation, check_use, choose_credential};
use super::dues::cost_of;
use super::inquiry::{Inquiry, Mode};
use super::naming::references_of;
use super::needs::{access_request, transfer_steps};
use super::references::Judge;
use super::request::{Body, Destination, ParsedRequest, Request};
use super::verdict::{Decision, Findings, ImportedKey, Permit, Refusal, Verdict, Withheld};
use crate::authn::{Credential, CredentialKind, without_keys};
use crate::config::Config;
use crate::identity::{Identity, missing_header};
use crate::limit::{BudgetKind, RateLimitStatus};
use crate::mcp::{Message, SessionSeal};
use crate::policy::{Check, Denial, Exposure, Pass, Trail, verify};
use crate::quota::Terms;
use crate::usage::Use;

/// For a request whose body, if it has one, cannot be read.
pub const NO_BODY: Option<fn(usize) -> Unread> = None;
type Unread = Ready<Result<Bytes, Denial>>;

impl Gate {
    /// `read_body` reads the request's body, up to a limit. It is called only where the route needs
    /// that, and only for a valid credential within its rate limit.
    pub async fn evaluate<'a, F: Future<Output = Result<Bytes, Denial>>>(
        &self,
        config: &'a Config,
        request: Request<'a>,
        mode: Mode<'_>,
        read_body: Option<impl FnOnce(usize) -> F>,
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
        let (is_live, is_use) = (matches!(mode, Mode::Live), !matches!(mode, Mode::DryRun));
        let mut inquiry =
            Inquiry { gate: self, config, request, parsed: &parsed, is_use, withheld, found };
        if let Mode::Again(first) = mode {
            inquiry.found = first.of_the_request();
        }
        let mut outcome = inquiry.check(is_live, read_body).await;
        // A check may have waited for the store, Redis or the body while access was taken away.
        if outcome.is_ok() && !self.is_current(&inquiry.found) {
            outcome = Box::pin(inquiry.check_again()).await;
        }
        if is_live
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
        if is_live
            && outcome.is_ok()
            && !matches!(outcome, Ok(Some(_)))
            && let Some(Err(full)) = request.seat.map(|seat| seat.take_as_stranger(request.client))
        {
            (outcome, inquiry.found.waived) = (Err(full.into()), None);
        }
        if outcome.is_ok() && parsed.route().is_some() {
            match inquiry.check_forwarding().await {
                Ok(session) => mcp_session = session,
                Err(denial) => (outcome, inquiry.found.waived) = (Err(denial), None),
            }
        }
        if let Some(dues) = &mut inquiry.found.dues
            && (outcome.is_err() || inquiry.found.waived.is_some())
        {
            dues.charge = Default::default();
        }
        if is_live {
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
    async fn check<F: Future<Output = Result<Bytes, Denial>>>(
        &mut self,
        is_live: bool,
        mut read_body: Option<impl FnOnce(usize) -> F>,
    ) -> Result<Option<Pass>, Denial> {
        let Self { gate, config, parsed, is_use, .. } = *self;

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
        if is_live {
            trail.begin(Check::RateLimit);
            request.seat.map(|seat| seat.take(Arc::clone(&caller.budget))).transpose()?;
            if let Some(route) = parsed.route()
                && route.concurrent.or(config.rate_limit.concurrent).is_some()
            {
                found.dues = Some(Box::pin(gate.take_slots(config, caller, route)).await?);
            }
            found.rate_limit = gate.spend_as_caller(config, caller, parsed, request).await;
            if let Some(status) = found.rate_limit.filter(RateLimitStatus::is_refusal) {
                return Err(Denial::RateLimited(status));
            }
        }

        if is_use && let Some(idle) = config.max_idle {
            Box::pin(authenticator.note_use(caller, request.now, idle.slack())).await;
        }

        // Reach, scopes and billing. Our own endpoints have their own rules in place of these.
        trail.begin(Check::Reach);
        let matched = match &parsed.destination {
            Destination::Route(matched) => matched,
            Destination::Endpoint(_) => return Ok(None),
            Destination::Unmatched => return Err(Denial::NoRoute),
        };
        if matched.route.mcp.is_some() && found.message.is_none() {
            trail.begin(Check::Target);
            found.message = Box::pin(read_message(request, read_body.take())).await?;
            trail.begin(Check::Reach);
        }
        let message = found.message.as_deref();
        let references = references_of(matched.route, message);
        let pass = match access_request(config, parsed, matched, message)? {
            None => verified.pass_without_resource(trail),
            Some(wanted) if references.is_none() && parsed.transfer_to.is_none() => {
                found.board = authenticator.board_for(caller, wanted.resource.board()).await?;
                verified.authorize(&wanted, found.board.as_deref().map(|board| &**board), trail)?
            }
            Some(wanted) => {
                let reading = found.reading.get_or_insert_default();
                let mut judge = Judge { gate, config, parsed, caller, verified, reading };
                let judged = async {
                    if let Some(references) = references {
                        judge.read(references, matched, message, request.body, read_body).await?;
                    }
                    let pass = judge.authorize(references, matched, wanted, trail).await?;
                    let steps = parsed
                        .transfer_to
                        .as_ref()
                        .map(|to| transfer_steps(parsed.method, matched, to));
                    for (on, step) in steps.unwrap_or_default() {
                        judge.authorize(on.route.references.as_deref(), on, step, trail).await?;
                    }
                    references.inspect(|references| judge.edit(references));
                    Ok::<_, Denial>(pass)
                };
                Box::pin(judged).await?
            }
        };
        // The app would send the request's headers back, with the keys that we added.
        let echoes = matches!(parsed.method, "TRACE" | "TRACK");
        let upstream = &config.upstreams[matched.route.upstream];
        if echoes && upstream.gets_secrets() {
            trail.begin(Check::Scopes);
            return Err(Denial::NoRule);
        }
        if !upstream.required_headers.is_empty()
            && let Some(name) =
                missing_header(Identity { principal: &caller.principal, pass: &pass }, upstream)
        {
            trail.begin(Check::Scopes);
            return Err(Denial::MissingHeader(name.as_str().into()));
        }

        // Quota, which only a request that has passed all else spends.
        if is_live && let Some(terms) = Terms::of(&caller.principal, config) {
            trail.begin(Check::Quota);
            let cost = cost_of(matched.route, parsed.method, message);
            let charge = Box::pin(gate.ledger.charge(terms, &caller.quota_counts, cost)).await?;
            found.dues.get_or_insert_default().charge = charge;
        }
        Ok(Some(pass))
    }

    /// With fresh records, and with what has been spent and read already.
    async fn check_again(&mut self) -> Result<Option<Pass>, Denial> {
        let (rate_limit, dues) = (self.found.rate_limit, self.found.dues.take());
        self.found = Findings { rate_limit, dues, ..self.found.of_the_request() };
        (self.request, self.withheld) = (self.request.again(), Withheld::default());
        self.check(false, NO_BODY).await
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
        let edited = self.found.reading.as_ref().and_then(|it| it.edits.query.as_deref());
        let query = edited.filter(|_| self.found.waived.is_none()).unwrap_or(parsed.target.query);
        let stripped = without_keys(&config.imports, query);
        let checked = parsed.check_url(
            stripped.as_deref().unwrap_or(query),
            self.withheld.secrets(config, &gate.keyring),
        );
        let judged = self.withheld.imported_key.as_ref().filter(|key| key.is_forwarded);
        let is_forwarded = |key: Credential<'_>| judged.is_some_and(|it| it.secret == key.secret);
        self.withheld.query =
            stripped.filter(|_| !self.extractor().imported_keys().all(is_forwarded));
        let (secrets, found) = (self.withheld.secrets(config, &gate.keyring), &mut self.found);
        checked.inspect_err(|_| found.trail.begin(Check::Target))?;
        // Such a header is dropped, and some apps take a body with no type for a form.
        let hides_secret = |label: &http::HeaderValue| secrets.finds(label.as_bytes());
        if found.reading.is_some() && parsed.headers.get(CONTENT_TYPE).is_some_and(hides_secret) {
            found.trail.begin(Check::Target);
            return Err(Denial::Ambiguous(
                "a token belongs in the Authorization header, never in Content-Type",
            ));
        }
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
            Some(Denial::QuotaExceeded(_) | Denial::TooManyConcurrent(..)) => Use::Limited,
            Some(Denial::BadCredential(_) | Denial::RateLimited(_)) => Use::Invalid,
            Some(_) => Use::Refused,
        };
        self.gate.usage.record(counter, &used, self.request.now, self.request.client);
    }
}

async fn read_message<F: Future<Output = Result<Bytes, Denial>>>(
    request: &Request<'_>,
    read_body: Option<impl FnOnce(usize) -> F>,
) -> Result<Option<Arc<Message>>, Denial> {
    let body = match (request.method, request.body, read_body) {
        ("POST", Body::Absent, _) => Bytes::new(),
        ("POST", Body::Readable, Some(read)) => read(Message::MAX_BYTES).await?,
        (_, Body::Absent, _) => return Ok(None),
        _ => return Err(Denial::Ambiguous("an MCP message is sent by POST")),
    };
    Ok(Some(Message::parse(request.headers, body)?.into()))
}
