//! A credential as a request presents it.

use std::borrow::Cow;

use crate::config::Config;
use crate::token::{Keyring, SecretFinder};

/// What a credential presents itself as.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum CredentialKind {
    Token,
    Jwt,
    Embed,
    SignIn,
    /// A stored token by its id. Only `explain` makes one; no request can.
    TokenId,
    /// Nothing that this gateway accepts.
    Foreign,
}

/// The part of the request that a credential came in.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Carrier {
    /// The `Authorization` header, with any scheme but Basic.
    Authorization,
    Basic,
    NamedHeader,
    Subprotocol,
    Cookie,
    /// An embed link, or an argument of `explain`.
    Elsewhere,
}

#[derive(Clone)]
pub struct Credential<'a> {
    pub kind: CredentialKind,
    pub secret: Cow<'a, str>,
    pub carrier: Carrier,
}

impl<'a> Credential<'a> {
    pub fn new(kind: CredentialKind, secret: impl Into<Cow<'a, str>>, carrier: Carrier) -> Self {
        Self { kind, secret: secret.into(), carrier }
    }
}

/// Finds our secrets in a request that came with `credential`.
pub fn secret_finder<'a>(
    config: &'a Config,
    keyring: &'a Keyring,
    credential: Option<&'a Credential<'a>>,
) -> SecretFinder<'a> {
    let untagged = credential.filter(|used| used.kind == CredentialKind::Embed);
    SecretFinder { prefix: &config.prefix, keyring, session: untagged.map(|used| &*used.secret) }
}
