//! Finding Tollgate's own secrets in text that is on its way to the app.

use super::{Keyring, Prefix};
use crate::scan::all_bytes;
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
    #[inline]
    pub fn finds(self, text: &[u8]) -> bool {
        text.len() >= self.presented.map_or(32, |own| own.len().min(32)) && self.finds_in_long(text)
    }

    fn finds_in_long(self, text: &[u8]) -> bool {
        self.finds_plainly(text)
            || (!all_bytes(text, |byte| byte != b'%') && self.finds_plainly(&unescape(text).bytes))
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
        let mut words = long_words(text).peekable();
        self.presented.is_some_and(is_own)
            || (words.peek().is_some() && (self.prefix.is_in(text) || words.any(is_session)))
    }
}

/// The runs of 32 or more letters and digits. Every token and session has one, and little else does.
/// This looks at few of the bytes: any other byte rules out all runs that would hold it.
fn long_words(mut text: &[u8]) -> impl Iterator<Item = &[u8]> {
    let is_other = |byte: &u8| !byte.is_ascii_alphanumeric();
    std::iter::from_fn(move || {
        while let Some(other) = text.get(..32)?.iter().rposition(is_other) {
            text = &text[other + 1..];
        }
        let length = text[32..].iter().position(is_other).map_or(text.len(), |more| 32 + more);
        text.split_off(..length)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_word_is_found_wherever_it_stands() {
        for before in 0..70 {
            for length in 30..34 {
                let word = "x".repeat(length);
                let text = format!("{}-{word}.a {word}", &"ab;".repeat(30)[..before]);
                let wanted = vec![word.as_bytes(); if length >= 32 { 2 } else { 0 }];
                assert_eq!(Vec::from_iter(long_words(text.as_bytes())), wanted, "{text}");
            }
        }
    }
}
