//! A person as the app or an identity provider describes them.

use serde_json::Value;

use crate::directory::{Role, UserId};
use crate::string_types::check_text;

#[derive(Clone, serde::Serialize)]
pub struct Vouched {
    pub id: UserId,
    pub email: Option<String>,
    pub name: Option<String>,
    pub role: VouchedRole,
}

#[derive(Clone, serde::Serialize)]
pub enum VouchedRole {
    Given(Role),
    /// Roles do not come from here.
    Unstated,
    /// They do, but the person's groups cannot be read.
    Unknown,
}

/// A claim as an email or a name, if the directory could store it.
pub(super) fn storable(claim: &Value) -> Option<String> {
    let text = claim.as_str()?.trim();
    (!text.is_empty() && check_text("", text, 1000).is_ok()).then(|| text.into())
}

/// What these claims say of their `email`, if anything. Some providers quote the word.
pub(super) fn is_email_verified(claims: &Value) -> Option<bool> {
    Some(&claims["email_verified"])
        .filter(|it| !it.is_null())
        .map(|it| *it == true || *it == "true")
}
