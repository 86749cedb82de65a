//! A credential as a request presents it.

use std::borrow::Cow;

use crate::config::{AppSignIn, ImportFormat, Oidc};

/// What a credential presents itself as.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum CredentialKind {
    Token,
    Jwt,
    Embed,
    Imported,
    AccessToken,
    /// A console sign-in by link.
    SignIn,
    /// A sign-in by OIDC.
    Session,
    /// The app's own cookies, which only the app can judge.
    AppSession,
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

/// The settings that a credential is judged under, for the kinds that have any.
#[derive(Clone, Copy)]
pub enum Settings<'a> {
    None,
    /// The format that it came as, and all that there are: two may share a shape.
    Import(&'a ImportFormat, &'a [ImportFormat]),
    Oidc(&'a Oidc),
    App(&'a AppSignIn),
}

#[derive(Clone)]
pub struct Credential<'a> {
    pub kind: CredentialKind,
    pub secret: Cow<'a, str>,
    pub carrier: Carrier,
    pub settings: Settings<'a>,
}

impl<'a> Credential<'a> {
    /// Whether it is an imported key that the app is to get. Formats of one shape must all say so,
    /// since the key could be of any of them.
    pub fn is_forwarded_key(&self) -> bool {
        let Settings::Import(found, all) = self.settings else { return false };
        all.iter().all(|format| {
            format.forward || format.carrier != found.carrier || !format.matches(&self.secret)
        })
    }

    pub fn new(kind: CredentialKind, secret: impl Into<Cow<'a, str>>, carrier: Carrier) -> Self {
        Self { kind, secret: secret.into(), carrier, settings: Settings::None }
    }

    /// The secret, if it has no prefix by which it would be found anyway.
    pub fn unmarked_secret(&self) -> Option<&str> {
        matches!(self.kind, CredentialKind::Embed | CredentialKind::Imported)
            .then_some(&self.secret)
    }
}
