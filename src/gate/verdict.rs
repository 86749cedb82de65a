//! What the gate decided, and what it learned on the way.

use std::sync::Arc;

use super::request::ParsedRequest;
use crate::authn::{Cached, Caller, Credential};
use crate::config::Config;
use crate::directory::Board;
use crate::limit::RateLimitStatus;
use crate::mcp::Message;
use crate::policy::{Denial, Pass, Principal};
use crate::token::{Keyring, SecretFinder};

/// Each optional field is set if the checks came as far as it, even when a later one refused. So
/// the log and the rate-limit headers can describe a refusal too.
pub struct Verdict<'a> {
    pub decision: Result<Access, Denial>,
    pub request: Option<ParsedRequest<'a>>,
    pub credential: Option<Credential<'a>>,
    pub ignored_cookies: Vec<IgnoredCookie<'a>>,
    pub imported_key: Option<ImportedKey<'a>>,
    /// The refusal that observe mode waived.
    pub would_refuse: Option<Denial>,
    pub(super) caller: Option<Arc<Cached<Caller>>>,
    pub rate_limit: Option<RateLimitStatus>,
    pub(super) board: Option<Arc<Cached<Board>>>,
    pub message: Option<Arc<Message>>,
    /// The app's own id for the MCP session that the client named.
    pub mcp_session: Option<&'a str>,
}

/// A cookie of ours that did not count.
pub struct IgnoredCookie<'a> {
    /// It is `None` for one of Tollgate's own, which never reaches the app.
    pub name: Option<&'a str>,
    pub why: Denial,
}

/// What the request presented in the shape and the carrier of an imported key.
pub struct ImportedKey<'a> {
    pub secret: std::borrow::Cow<'a, str>,
    pub is_forwarded: bool,
}

/// The ways in which a request may go on.
pub enum Access {
    /// A CORS preflight, which browsers send without a credential. The gateway answers it.
    Preflight,
    /// Its route or endpoint needs no credential, so nobody is identified.
    Anonymous,
    /// A valid credential at one of our own endpoints, which then applies its own rule.
    Authenticated,
    /// It passed every check of its route.
    Authorized(Pass),
}

impl Verdict<'_> {
    pub(super) fn undecided(rate_limit: Option<RateLimitStatus>) -> Self {
        let (request, credential, caller, board, message, mcp_session) = Default::default();
        let decision = Err(Denial::NoRoute);
        Self {
            ignored_cookies: Vec::new(),
            imported_key: None,
            would_refuse: None,
            decision,
            request,
            credential,
            caller,
            rate_limit,
            board,
            message,
            mcp_session,
        }
    }

    /// Leaves out what borrows from the request, so that it can be kept after the request has moved.
    pub fn detached(self) -> Verdict<'static> {
        let unnamed = |cookie: IgnoredCookie<'_>| IgnoredCookie { name: None, why: cookie.why };
        Verdict {
            decision: self.decision,
            ignored_cookies: self.ignored_cookies.into_iter().map(unnamed).collect(),
            imported_key: self.imported_key.map(|key| ImportedKey {
                secret: key.secret.into_owned().into(),
                is_forwarded: key.is_forwarded,
            }),
            would_refuse: self.would_refuse,
            caller: self.caller,
            board: self.board,
            message: self.message,
            ..Verdict::undecided(self.rate_limit)
        }
    }

    /// Whom the credential stands for, whether or not they were let in.
    pub fn principal(&self) -> Option<&Principal> {
        self.caller.as_ref().map(|caller| &caller.principal)
    }

    /// Finds our secrets in this request.
    pub fn secrets<'s>(&'s self, config: &'s Config, keyring: &'s Keyring) -> SecretFinder<'s> {
        let key = self.imported_key.as_ref().map(|key| &*key.secret);
        let presented = self.credential.as_ref().and_then(Credential::unmarked_secret).or(key);
        SecretFinder { prefix: &config.prefix, keyring, presented }
    }

    /// The cookies that the app must not get. It may want one that has merely expired, to renew it.
    pub fn invalid_cookies(&self) -> Vec<&str> {
        let invalid = self.ignored_cookies.iter().filter(|cookie| cookie.why != Denial::EXPIRED);
        invalid.filter_map(|cookie| cookie.name).collect()
    }

    /// Only for a request that passed every check of its route.
    pub fn authorized(&self) -> Option<(&Principal, &Pass)> {
        let Ok(Access::Authorized(pass)) = &self.decision else { return None };
        Some((self.principal()?, pass))
    }
}
