//! The master keys, and the digests made with them.

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;
use subtle::ConstantTimeEq;

use super::secret::{Code, base62, split_code, without_checksum};
use super::{Kind, Prefix, Secret, looks_like_session};
use crate::string_types::{Invalid, invalid};

/// The HMAC-SHA-256 of a secret.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Digest(pub [u8; 32]);

impl Digest {
    pub fn start(self) -> i64 {
        let [a, b, c, d, e, f, g, h, ..] = self.0;
        i64::from_be_bytes([a, b, c, d, e, f, g, h])
    }
}

/// The current master key, and earlier ones whose tokens still work.
pub struct Keyring {
    current: Key,
    earlier: Vec<Key>,
}

/// Keyed once, so that each digest costs two compressions and not four.
struct Key(Hmac<Sha256>);

impl Key {
    fn new(text: &Secret) -> Result<Self, Invalid> {
        Keyring::check_length(text)?;
        Hmac::new_from_slice(text.expose().as_bytes())
            .map(Self)
            .map_err(|error| invalid!("{error}"))
    }

    fn digest(&self, secret: &[u8]) -> Digest {
        Digest(self.0.clone().chain_update(secret).finalize().into_bytes().into())
    }

    /// No credential holds a NUL, so these never equal the digest of one.
    fn derive(&self, purpose: &str, input: &str) -> [u8; 32] {
        let mut mac = self.0.clone();
        ["\0", purpose, "\0", input].iter().for_each(|part| mac.update(part.as_bytes()));
        mac.finalize().into_bytes().into()
    }

    /// Release 0.2 does not derive this one, so it cannot let a token with chosen boards reach all.
    fn narrowed_digest(&self, token: &str) -> Digest {
        Digest(self.derive("chosen boards", token))
    }

    fn tag(&self, tagged: &str) -> Code {
        let [a, b, c, d, e, f, g, h, ..] = self.derive("tag", tagged);
        base62(u64::from_be_bytes([a, b, c, d, e, f, g, h]))
    }

    fn fingerprint(&self) -> String {
        hex::encode(&self.derive("fingerprint", "")[..8])
    }
}

impl Keyring {
    pub fn new(current: &Secret, earlier: &[Secret]) -> Result<Self, Invalid> {
        let earlier = earlier.iter().map(Key::new).collect::<Result<_, _>>()?;
        Ok(Self { current: Key::new(current)?, earlier })
    }

    pub fn check_length(key: &Secret) -> Result<(), Invalid> {
        let short = || invalid!("a key must be at least 32 bytes; try `openssl rand -hex 32`");
        (key.expose().len() >= 32).then_some(()).ok_or_else(short)
    }

    pub fn mint(&self, prefix: &Prefix, kind: Kind) -> Secret {
        Secret::token(prefix, kind, &Secret::random(), |tagged| self.current.tag(tagged))
    }

    /// The same token for the same seed. Without the master key, the seed tells nothing of it.
    pub fn mint_from(&self, prefix: &Prefix, kind: Kind, seed: &Secret) -> Secret {
        let random = Secret::spelling(self.current.derive("seeded token", seed.expose()));
        Secret::token(prefix, kind, &random, |tagged| self.current.tag(tagged))
    }

    /// The secret of an embed session, a sign-in link or a signed-in browser.
    pub fn mint_session(&self) -> Secret {
        Secret::session(|tagged| self.current.tag(tagged))
    }

    /// The digest under the current key: what a new record stores, and what caches go by.
    pub fn digest(&self, secret: &str) -> Digest {
        self.current.digest(secret.as_bytes())
    }

    /// As [`Self::digest`], for a personal token with chosen boards.
    pub fn narrowed_digest(&self, token: &str) -> Digest {
        self.current.narrowed_digest(token)
    }

    /// The digests that the store may hold for this token, if one of our keys made it.
    pub fn token_digests(&self, token: &str) -> Option<[Digest; 2]> {
        let key = self.tagger(without_checksum(token)?)?;
        Some([key.digest(token.as_bytes()), key.narrowed_digest(token)])
    }

    /// The digest that the store would hold for a session's secret, if one of our keys made it.
    pub fn session_digest(&self, secret: &str) -> Option<Digest> {
        let key = looks_like_session(secret).then(|| self.tagger(secret))??;
        Some(key.digest(secret.as_bytes()))
    }

    /// Likewise for a session that counts only under these `terms`.
    pub fn bound_digest(&self, secret: &str, terms: &str) -> Option<Digest> {
        let key = looks_like_session(secret).then(|| self.tagger(secret))??;
        Some(Digest(key.derive(terms, secret)))
    }

    /// As [`Self::digest`], for such a session.
    pub fn digest_under(&self, secret: &str, terms: &str) -> Digest {
        Digest(self.current.derive(terms, secret))
    }

    /// The digests that the store may hold for an imported key, the current master key's first.
    /// `hash` is the SHA-256 or SHA-512 of the key, which is all that some apps keep.
    pub fn import_digests(&self, hash: &[u8]) -> impl Iterator<Item = Digest> {
        let input = [b"\0import\0", hash].concat();
        self.keys().map(move |key| key.digest(&input))
    }

    /// Key material for another purpose, from the current key first and then the earlier ones.
    pub fn derive(&self, purpose: &str, input: &str) -> impl Iterator<Item = [u8; 32]> {
        self.keys().map(move |key| key.derive(purpose, input))
    }

    pub(super) fn len(&self) -> usize {
        1 + self.earlier.len()
    }

    /// Names the current key without revealing it.
    pub fn fingerprint(&self) -> String {
        self.current.fingerprint()
    }

    pub fn knows(&self, fingerprint: &str) -> bool {
        self.keys().any(|key| key.fingerprint() == fingerprint)
    }

    /// The key whose tag `text` ends in.
    fn tagger(&self, text: &str) -> Option<&Key> {
        let (tagged, tag) = split_code(text)?;
        self.keys().find(|key| key.tag(tagged)[..].ct_eq(tag).into())
    }

    fn keys(&self) -> impl Iterator<Item = &Key> {
        std::iter::once(&self.current).chain(&self.earlier)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_needs_the_key_that_made_it_whether_current_or_earlier() {
        let (old, new) = (Secret::random(), Secret::random());
        let keyring = |current, earlier: &[Secret]| Keyring::new(current, earlier).unwrap();
        let token = keyring(&old, &[]).mint(&Prefix::default(), Kind::Board);
        assert!(keyring(&new, &[]).token_digests(token.expose()).is_none());
        assert!(keyring(&new, std::slice::from_ref(&old)).token_digests(token.expose()).is_some());
    }
}
