//! What the app is told about the caller, and what it must not get from them.

mod assertion;
mod fields;
mod header_names;
mod headers;
mod scrub;

pub use assertion::{Signer, published_keys};
pub use fields::Identity;
pub use header_names::{CLIENT_DESCRIPTIONS, REDIRECTIONS};
pub use headers::{ESCAPED, add_identity_headers, identity_header_names, missing_header};
pub use scrub::Scrubber;
