//! Reading cookies, and the names of our own.

use http::HeaderMap;
use http::header::COOKIE;
use sha2::{Digest, Sha256};

/// What the names of Tollgate's own cookies start with. None of them reaches the app.
pub const COOKIE_PREFIX: &str = "tollgate_";
pub const SIGN_IN_COOKIE: &str = "tollgate_console";
pub const SESSION_COOKIE: &str = "tollgate_session";

/// There is one cookie for each board, so that two boards can share a page.
pub fn embed_cookie(board: &str) -> String {
    let hash = Sha256::digest(board);
    let short = hash.iter().take(8).fold(0_u64, |short, byte| short << 8 | u64::from(*byte));
    format!("{COOKIE_PREFIX}embed_{short:016x}")
}

pub fn is_embed_cookie(name: &str) -> bool {
    name.strip_prefix(COOKIE_PREFIX).is_some_and(|rest| rest.starts_with("embed_"))
}

/// Names and values, across repeated headers. A cookie that is not UTF-8 hides no other.
pub fn cookies(headers: &HeaderMap) -> impl Iterator<Item = (&str, &str)> {
    cookie_pairs(headers).filter_map(|pair| {
        let (name, value) = std::str::from_utf8(pair).ok()?.split_once('=')?;
        Some((name.trim_ascii(), value.trim_ascii().trim_matches('"')))
    })
}

/// Each `name=value` as it was sent.
pub fn cookie_pairs(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let lines = headers.get_all(COOKIE).iter().map(|line| line.as_bytes());
    lines.flat_map(|line| {
        let (ends, mut start) = (memchr::memchr_iter(b';', line).chain([line.len()]), 0);
        ends.map(move |end| line[std::mem::replace(&mut start, end + 1)..end].trim_ascii())
    })
}
