//! What the gate decided, and what it learned on the way.

use std::borrow::Cow;
use std::sync::Arc;

use super::dues::Dues;
use super::endpoint::EndpointMatch;
use super::naming::Reading;
use super::request::{Destination, ParsedRequest};
use crate::authn::{Caller, Carrier, Credential};
use crate::cache::Cached;
use crate::config::Config;
use crate::directory::Board;
use crate::limit::RateLimitStatus;
use crate::mcp::Message;
use crate::policy::{Check, Denial, Pass, Principal, Route, Trail};
use crate::quota::Charge;
use crate::time::Timestamp;
use crate::token::{Keyring, SecretFinder, Token};

pub struct Verdict<'a> {
    pub decision: Decision<'a>,
    pub findings: Findings,
}

pub enum Decision<'a> {
    Permit(Permit<'a>),
    /// One of our own endpoints may be called. It then applies its own rule.
    Endpoint(ParsedRequest<'a>),
    /// A CORS preflight, which browsers send without a credential. The gateway answers it.
    Preflight(ParsedRequest<'a>),
    Refusal(Refusal<'a>),
}

/// Leave to forward a request to the app.
pub struct Permit<'a> {
    pub request: ParsedRequest<'a>,
    pub route: &'a Route,
    /// Without one, the app is told of nobody.
    pub pass: Option<Pass>,
    pub withheld: Withheld<'a>,
    /// The app's own id for the MCP session that the client named.
    pub mcp_session: Option<&'a str>,
}

/// What the request holds that the app must not get.
#[derive(Default)]
pub struct Withheld<'a> {
    pub credential: Option<Credential<'a>>,
    pub imported_key: Option<ImportedKey<'a>>,
    /// The query without its imported keys, if it has any that must go.
    pub query: Option<String>,
    /// Invalid ones. The app may want one that has merely expired, to renew it.
    pub cookies: Vec<&'a str>,
}

/// What the request presented in the shape and the carrier of an imported key.
pub struct ImportedKey<'a> {
    pub secret: Cow<'a, str>,
    pub is_forwarded: bool,
}

pub struct Refusal<'a> {
    pub denial: Denial,
    /// There is none if the target itself was refused.
    pub request: Option<ParsedRequest<'a>>,
    pub carrier: Option<Carrier>,
}

/// As much as the checks had learned when they ended, for the log, the answer's headers, `explain`
/// and the watch. It borrows nothing, so it can outlive the request's head.
#[derive(Default)]
pub struct Findings {
    pub trail: Trail,
    pub(super) caller: Option<Arc<Cached<Caller>>>,
    pub(super) board: Option<Arc<Cached<Board>>>,
    pub rate_limit: Option<RateLimitStatus>,
    /// Only a request with a quota or under a cap has any.
    pub(super) dues: Option<Box<Dues>>,
    pub message: Option<Arc<Message>>,
    /// Only a route or a tool with references has one.
    pub reading: Option<Box<Reading>>,
    /// Why each cookie of ours did not count.
    pub ignored_cookies: Vec<Denial>,
    /// The refusal that observe mode waived.
    pub waived: Option<Denial>,
    /// Whether the app is told who is calling.
    pub is_identified: bool,
    pub has_imported_key: bool,
}

impl<'a> Verdict<'a> {
    pub fn request(&self) -> Option<&ParsedRequest<'a>> {
        match &self.decision {
            Decision::Permit(Permit { request, .. })
            | Decision::Endpoint(request)
            | Decision::Preflight(request) => Some(request),
            Decision::Refusal(refusal) => refusal.request.as_ref(),
        }
    }

    pub fn denial(&self) -> Option<&Denial> {
        if let Decision::Refusal(refusal) = &self.decision { Some(&refusal.denial) } else { None }
    }

    /// The endpoint of ours that the request is for, whether or not it may call it.
    pub fn endpoint(&self) -> Option<EndpointMatch<'a>> {
        if let Destination::Endpoint(to) = self.request()?.destination { Some(to) } else { None }
    }
}

impl Findings {
    /// Only what was read from the request itself, to judge it again by.
    pub(super) fn of_the_request(&self) -> Self {
        let reading = self.reading.as_deref().map(|it| {
            let (body, naming) = (it.body.clone(), it.naming.clone());
            Box::new(Reading {
                body,
                naming,
                boards: Default::default(),
                edits: Default::default(),
                ..*it
            })
        });
        Self { message: self.message.clone(), reading, ..Self::default() }
    }

    /// The request's body, if the gate has taken it from the client.
    pub fn body(&self) -> Option<&bytes::Bytes> {
        self.message
            .as_ref()
            .map(|it| &it.body)
            .or(self.reading.as_ref().and_then(|it| it.body.as_ref()))
    }

    /// How many lookups the request needed, and how long it waited for them.
    pub fn lookups(&self) -> Option<(usize, std::time::Duration)> {
        self.reading.as_ref().map(|it| (it.lookups, it.lookup_time)).filter(|(count, _)| *count > 0)
    }

    /// When the valid token that was presented ends, if that is soon.
    pub fn near_expiry(&self, now: Timestamp) -> Option<Timestamp> {
        let principal = self.principal().filter(|it| it.proof.token().is_some())?;
        principal.expires_at.filter(|end| {
            end.since(now) <= Token::EXPIRES_SOON && self.trail.last > Check::Validity
        })
    }

    pub fn charge(&self) -> Option<&Charge> {
        self.dues.as_ref().map(|dues| &dues.charge)
    }

    /// Whom the credential stands for, whether or not they were let in.
    pub fn principal(&self) -> Option<&Principal> {
        self.caller.as_ref().map(|caller| &caller.principal)
    }
}

impl Withheld<'_> {
    /// Finds our secrets in this request.
    pub fn secrets<'s>(&'s self, config: &'s Config, keyring: &'s Keyring) -> SecretFinder<'s> {
        let key = self.imported_key.as_ref().map(|key| &*key.secret);
        let presented = self.credential.as_ref().and_then(Credential::unmarked_secret).or(key);
        SecretFinder { prefix: &config.prefix, keyring, presented }
    }
}
