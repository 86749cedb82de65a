//! Minting, rotating, revoking and changing the directory: one implementation for the command
//! line, both APIs and the console. Each call is one transaction.

mod access_tokens;
mod actor;
mod directory;
mod exchange;
mod grants;
pub mod import;
mod keys;
mod minting;
mod preparing;
mod repeats;
mod sessions;
mod sign_in;
mod tokens;
mod unasked;
mod usage;

use std::sync::Arc;

pub use access_tokens::{Issued, TokenRequest, choose_scopes};
pub use actor::{Actor, Operation};
pub use directory::{
    Applied, ApplyOptions, Change, Counts, Deletion, DirectoryWrite, MemberChange,
};
pub use grants::Consent;
pub use keys::{KeyError, find_keys};
pub use minting::{Expiry, Mint, Minted};
pub use preparing::{prepare_store, rename_store};
pub use sessions::NewSession;
pub use usage::CredentialUsage;

use crate::config::Config;
use crate::policy::{Denial, ScopeError};
use crate::quota::Ledger;
use crate::store::{Store, StoreError};
use crate::token::Keyring;

/// For a token or a grant. They all go into one header of each request.
const MAX_CHOSEN_BOARDS: usize = 200;

#[derive(Clone)]
pub struct Manager {
    pub config: Arc<Config>,
    pub store: Store,
    pub keyring: Arc<Keyring>,
    pub ledger: Arc<Ledger>,
}

impl Manager {
    pub fn new(config: Config, store: Store, keyring: Arc<Keyring>) -> Self {
        Self { config: config.into(), ledger: Ledger::new(store.clone()).into(), store, keyring }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum ManageError {
    #[error("{}: {message}", field.name())]
    Invalid { field: Field, message: String },
    /// The directory would not make sense.
    #[error("{0}")]
    Inconsistent(String),
    #[error("{0}")]
    Forbidden(String),
    #[error("{0}")]
    NotFound(String),
    #[error("Token not found")]
    NoSuchToken,
    #[error("{0}")]
    Conflict(String),
    #[error(transparent)]
    Denied(#[from] Denial),
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// The part of a request that is wrong. Each interface has its own name for it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Field {
    Name,
    Preset,
    Scopes,
    Expiry,
    Addresses,
    Boards,
}

impl Field {
    pub fn name(self) -> &'static str {
        match self {
            Self::Name => "name",
            Self::Preset => "preset",
            Self::Scopes => "scopes",
            Self::Expiry => "expiry",
            Self::Addresses => "allowedAddresses",
            Self::Boards => "boardIds",
        }
    }

    fn invalid(self, message: impl ToString) -> ManageError {
        ManageError::Invalid { field: self, message: message.to_string() }
    }

    fn refused(self, error: ScopeError) -> ManageError {
        match error {
            ScopeError::Invalid(message) => self.invalid(message),
            ScopeError::Forbidden(message) => ManageError::Forbidden(message),
        }
    }
}

pub type Result<T, E = ManageError> = std::result::Result<T, E>;
