//! What the authorization server knows of clients and resources. Grants are made in `manage`.

mod client;
mod document;
mod error;
mod metadata;
mod public_address;
mod resource;

pub use client::{check_client_of, find_client};
pub use error::{ErrorCode, OAuthError, Obstacle};
pub use metadata::read_metadata;
pub use resource::{METADATA_PATH, Resources};
