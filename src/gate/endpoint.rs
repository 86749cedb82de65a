//! How one of Tollgate's own endpoints declares itself, and how a path is matched to one.

use crate::config::{Config, MovableEndpoint};

pub struct BuiltinEndpoint {
    pub path: EndpointPath,
    pub credential: CredentialRule,
    pub errors: ErrorFormat,
}

impl BuiltinEndpoint {
    pub const fn json(path: EndpointPath, credential: CredentialRule) -> Self {
        Self { path, credential, errors: ErrorFormat::Json }
    }

    pub const fn page(path: EndpointPath, credential: CredentialRule) -> Self {
        Self { path, credential, errors: ErrorFormat::Page }
    }
}

/// A fixed path starts with `/_` or `/.`, so that most requests are compared with none.
pub enum EndpointPath {
    Exact(&'static str),
    /// This path and everything below it.
    Prefix(&'static str),
    /// Wherever `[endpoints]` puts it. These come before the others.
    Movable(MovableEndpoint),
    /// Like `Prefix`, if `[oauth]` is set. Otherwise the path is the app's.
    WithOAuth(&'static str),
}

impl EndpointPath {
    /// Where it is, if it is switched on, and whether it owns the paths below too.
    pub fn place<'c>(&self, config: &'c Config) -> Option<(&'c str, bool)> {
        Some(match *self {
            Self::Exact(base) => (base, false),
            Self::Prefix(base) => (base, true),
            Self::WithOAuth(base) => (config.oauth.as_ref().map(|_| base)?, true),
            Self::Movable(which) => (config.endpoint(which)?, which.is_collection()),
        })
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum CredentialRule {
    None,
    /// Whatever a protected route takes.
    Any,
    /// The same, but for OAuth access tokens, which are for other parties' programs.
    FirstParty,
    /// The same, and before any other cookie that of a sign-in.
    FirstPartyOrSignIn,
    /// An embed session's secret, as `?token=`.
    EmbedLink,
    /// The handler finds it in the body, so only its answer tells whether a stranger called.
    InBody,
}

/// How a refusal by the gate is told.
#[derive(Clone, Copy, PartialEq)]
pub enum ErrorFormat {
    Json,
    /// With this message in every 401.
    JsonSaying(&'static str),
    /// The handler is called all the same, and shows the refusal as a page.
    Page,
    /// The endpoint writes OAuth's own errors, and answers for CORS itself.
    OAuth,
}

#[derive(Clone, Copy)]
pub struct EndpointMatch<'a> {
    pub endpoint: &'static BuiltinEndpoint,
    /// What follows the endpoint's path.
    rest: &'a str,
}

impl<'a> EndpointMatch<'a> {
    /// Of the endpoints that match, the one with the longest path.
    pub(super) fn find(
        config: &Config,
        endpoints: &'static [BuiltinEndpoint],
        path: &'a str,
    ) -> Option<Self> {
        let may_be_fixed = path.starts_with("/_") || path.starts_with("/.");
        let is_movable = |it: &BuiltinEndpoint| matches!(it.path, EndpointPath::Movable(_));
        let candidates = endpoints.iter().filter(|it| may_be_fixed || is_movable(it));
        let matches = candidates.filter_map(|endpoint| {
            let (base, owns_subpaths) = endpoint.path.place(config)?;
            let rest = path.strip_prefix(base)?;
            let is_below = rest.starts_with('/') || base.ends_with('/');
            (rest.is_empty() || (owns_subpaths && is_below)).then_some(Self { endpoint, rest })
        });
        matches.min_by_key(|found| (!is_movable(found.endpoint), found.rest.len()))
    }

    /// The path by which the router knows it, wherever the configuration has put it.
    pub fn router_path(self) -> String {
        let base = match self.endpoint.path {
            EndpointPath::Exact(base)
            | EndpointPath::Prefix(base)
            | EndpointPath::WithOAuth(base) => base,
            EndpointPath::Movable(which) => which.default_path(),
        };
        [base, self.rest].concat()
    }
}
