//! A person as the app or an identity provider describes them.

use serde_json::Value;

use crate::directory::{Role, UserId};
use crate::string_types::check_text;

#[derive(Clone, serde::Serialize)]
pub struct Vouched {
    pub id: UserId,
    pub email: Option<String>,
    pub name: Option<String>,
    /// It is `None` if the directory's stays.
    pub role: Option<Role>,
}

/// A claim as an email or a name, if the directory could store it.
pub(super) fn storable(claim: &Value) -> Option<String> {
    let text = claim.as_str()?.trim();
    (!text.is_empty() && check_text("", text, 1000).is_ok()).then(|| text.into())
}
