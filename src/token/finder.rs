//! Finding Tollgate's own secrets in text that is on its way to the app.

use super::{Keyring, Prefix};
use crate::unescape::unescape;

#[derive(Clone, Copy)]
pub struct SecretFinder<'a> {
    pub prefix: &'a Prefix,
    pub keyring: &'a Keyring,
    /// The session or imported key that the request came with. Other sessions are found only as whole
    /// words, and other keys not at all: a commit hash may have the same shape.
    pub presented: Option<&'a str>,
}

impl SecretFinder<'_> {
    /// Whether a token or a session's secret is in `text`, percent-encoded or not.
    pub fn finds(self, text: &[u8]) -> bool {
        let decoded = || unescape(text).bytes;
        text.len() >= self.presented.map_or(32, |own| own.len().min(32))
            && (self.finds_plainly(text)
                || (text.contains(&b'%') && self.finds_plainly(&decoded())))
    }

    fn finds_plainly(self, text: &[u8]) -> bool {
        // Request and trace ids have a session's length, and are not worth an HMAC each.
        let is_session = |word: &[u8]| {
            word.len() == 32
                && !word.iter().all(u8::is_ascii_hexdigit)
                && str::from_utf8(word)
                    .is_ok_and(|word| self.keyring.session_digest(word).is_some())
        };
        let is_own = |own: &str| text.windows(own.len().max(1)).any(|part| part == own.as_bytes());
        self.prefix.is_in(text)
            || self.presented.is_some_and(is_own)
            || text.split(|byte| !byte.is_ascii_alphanumeric()).any(is_session)
    }
}
