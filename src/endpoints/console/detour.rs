//! Links that lead through a sign-in or a sign-out, and back to the page that a person was on.

use percent_encoding::{CONTROLS, utf8_percent_encode};

use super::page::HOME;
use crate::endpoints::fields::Fields;
use crate::string_types::URL_RESERVED;

pub const START_PATH: &str = "/_tollgate/sign-in";
/// A page that needs no sign-in, and so does not start a new one.
pub const SIGNED_OUT_PATH: &str = "/_tollgate/console/signed-out";
pub const RESUME_PATH: &str = "/_tollgate/console/resume";
const MAX_RETURN_BYTES: usize = 4096;

/// With `ready`, the sign-in starts without the page that keeps a deep link.
pub fn sign_in(by: &str, return_to: &str) -> String {
    let [by, return_to] = [by, return_to].map(|text| utf8_percent_encode(text, URL_RESERVED));
    format!("{START_PATH}?by={by}&ready=1&return={return_to}")
}

pub fn by_provider(return_to: &str) -> String {
    sign_in("oidc", return_to)
}

/// The provider would otherwise sign in the account that it remembers, without asking.
pub fn as_someone_else(return_to: &str) -> String {
    by_provider(return_to) + "&account=other"
}

pub fn sign_out(return_to: &str) -> String {
    returning(&format!("{HOME}/logout"), return_to)
}

pub fn signed_out(return_to: &str) -> String {
    returning(SIGNED_OUT_PATH, return_to)
}

pub fn returning(path: &str, return_to: &str) -> String {
    match return_to {
        HOME => path.into(),
        _ => format!("{path}?return={}", utf8_percent_encode(return_to, URL_RESERVED)),
    }
}

/// Where a link that [`returning`] made leads back to.
pub fn return_path(query: Option<String>) -> String {
    local_path(Fields::of(query.unwrap_or_default().as_bytes()).get("return"))
}

/// Whether no browser would take it for another site.
pub fn is_local(path: &str) -> bool {
    path.starts_with('/')
        && !path[1..].starts_with(['/', '\\'])
        && !path.contains(|c: char| c.is_control() || c == ' ')
}

/// The path, if it is local and fits in a link. Otherwise the console's own.
pub fn local_path(path: &str) -> String {
    if is_local(path) && path.len() <= MAX_RETURN_BYTES {
        utf8_percent_encode(path, CONTROLS).to_string()
    } else {
        HOME.into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_person_is_sent_back_to_a_local_path_only() {
        assert_eq!(local_path("/café?next=//a"), "/caf%C3%A9?next=//a");
        for elsewhere in
            ["//a.example", "/\\a.example", "/\t/a.example", "https://a.example", "a", ""]
        {
            assert_eq!(local_path(elsewhere), HOME);
        }
    }
}
