//! A credential as a request presents it.

use std::borrow::Cow;

/// What a credential presents itself as.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum CredentialKind {
    Token,
    Jwt,
    Embed,
    Imported,
    AccessToken,
    SignInLink,
    OidcSignIn,
    /// The app's own cookies, which only the app can judge.
    AppSignIn,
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
    /// Only for an imported key.
    Query,
    Cookie,
    /// An embed link, or an argument of `explain`.
    Elsewhere,
}

#[derive(Clone)]
pub struct Credential<'a> {
    pub kind: CredentialKind,
    pub secret: Cow<'a, str>,
    pub carrier: Carrier,
    /// Whether it is an imported key that the app is to get.
    pub is_forwarded: bool,
}

impl<'a> Credential<'a> {
    pub fn new(kind: CredentialKind, secret: impl Into<Cow<'a, str>>, carrier: Carrier) -> Self {
        Self { kind, secret: secret.into(), carrier, is_forwarded: false }
    }

    /// The secret, if it has no prefix by which it would be found anyway.
    pub fn unmarked_secret(&self) -> Option<&str> {
        matches!(self.kind, CredentialKind::Embed | CredentialKind::Imported)
            .then_some(&self.secret)
    }
}
