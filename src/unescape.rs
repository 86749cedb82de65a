//! Percent-decoding until nothing changes, as a chain of proxies and frameworks may.

use std::borrow::Cow;

use percent_encoding::percent_decode;

/// Nothing real is encoded this often.
const MAX_ROUNDS: usize = 5;

pub struct Unescaped<'a> {
    pub bytes: Cow<'a, [u8]>,
    /// False if it gave up with escapes still left.
    pub fully: bool,
}

pub fn unescape(raw: &[u8]) -> Unescaped<'_> {
    let mut bytes = Cow::from(raw);
    for _ in 0..MAX_ROUNDS {
        match percent_decode(&bytes).into() {
            Cow::Borrowed(_) => return Unescaped { bytes, fully: true },
            Cow::Owned(decoded) => bytes = decoded.into(),
        }
    }
    Unescaped { bytes, fully: false }
}
