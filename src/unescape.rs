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

/// The text as it is, and after each round of decoding that changes it.
pub fn decodings(raw: &str) -> impl Iterator<Item = String> {
    let next = |bytes: &Vec<u8>| match percent_decode(bytes).into() {
        Cow::Borrowed(_) => None,
        Cow::Owned(decoded) => Some(decoded),
    };
    let rounds = std::iter::successors(Some(raw.as_bytes().to_vec()), next).take(MAX_ROUNDS + 1);
    rounds.map(|bytes| String::from_utf8_lossy(&bytes).into())
}
