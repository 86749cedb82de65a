//! Credentials as records, and the secrets that stand for them.

mod addresses;
mod finder;
mod grant;
mod grant_secret;
mod keyring;
mod record;
mod scope;
mod secret;
mod session;

pub use addresses::{Addresses, Network};
pub use finder::SecretFinder;
pub use keyring::{Digest, Keyring};
pub use record::{Author, AuthorKind, Kind, Owner, State, Token};
pub use scope::{Scope, ScopePattern, Scopes};
pub use secret::{Prefix, Secret, looks_like_session, pkce_challenge};
pub use session::{Creator, EmbedSession, Profile, SignIn};

pub use grant::{AccessToken, Client, ClientKind, ClientSource, Grant, Grantor};
pub use grant_secret::{GrantSealer, GrantSecret, GrantUse};
