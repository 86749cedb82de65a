//! The codes, access tokens and refresh tokens of a grant.
//!
//! Each is the grant's id and a generation, then a proof and a tag. The tag comes from the master
//! key, so a made-up one costs no query. The proof also takes the grant's stored seed, so neither
//! the key nor the store is enough to make one. Since they are derived, a repeated refresh gets the
//! same answer from any gateway, and an old refresh token is recognised with no row for it.

use subtle::ConstantTimeEq;

use super::secret::base62;
use super::{Grant, Keyring, Prefix, Secret};
use crate::directory::RecordId;

const BODY: usize = 40;
const PROOF: usize = 24;
const TAG: usize = 12;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum GrantUse {
    Code,
    Access,
    Refresh,
}

impl GrantUse {
    fn infix(self) -> &'static str {
        match self {
            Self::Code => "code",
            Self::Access => "oat",
            Self::Refresh => "ort",
        }
    }
}

/// A secret whose tag is right. Its proof is yet to be held against the grant.
#[derive(Clone)]
pub struct GrantSecret {
    pub purpose: GrantUse,
    pub grant: RecordId,
    pub generation: u32,
    /// The position of the master key that made it.
    key: usize,
    proof: Secret,
}

/// Makes a grant's secrets under one master key.
#[derive(Clone, Copy)]
pub struct GrantSealer<'a> {
    keyring: &'a Keyring,
    key: usize,
}

impl<'a> GrantSealer<'a> {
    pub fn current(keyring: &'a Keyring) -> Self {
        Self { keyring, key: 0 }
    }

    /// A code has no prefix, since it travels in a URL, where a gateway refuses our tokens.
    pub fn seal(
        self,
        prefix: &Prefix,
        purpose: GrantUse,
        grant: &Grant,
        generation: u32,
    ) -> Secret {
        let start = if purpose == GrantUse::Code {
            String::new()
        } else {
            format!("{prefix}_{}_", purpose.infix())
        };
        let body = body(&grant.id, generation);
        let proved = body.clone() + &self.proof(purpose, &body, grant);
        format!("{start}{proved}{}", self.tag(purpose, &proved)).into()
    }

    fn proof(self, purpose: GrantUse, body: &str, grant: &Grant) -> String {
        self.derive(
            "grant-proof",
            &format!("{} {body} {}", purpose.infix(), grant.seed.expose()),
            PROOF,
        )
    }

    fn tag(self, purpose: GrantUse, proved: &str) -> String {
        self.derive("grant-tag", &format!("{} {proved}", purpose.infix()), TAG)
    }

    fn derive(self, purpose: &str, input: &str, length: usize) -> String {
        let bytes = self.keyring.derive(purpose, input).nth(self.key).unwrap_or_default();
        let digits =
            bytes.as_chunks().0.iter().flat_map(|chunk| base62(u64::from_be_bytes(*chunk)));
        digits.take(length).map(char::from).collect()
    }
}

fn body(grant: &RecordId, generation: u32) -> String {
    format!("{}{generation:08x}", grant.as_str().replace('-', ""))
}

impl GrantSecret {
    /// Returns `None` unless one of our master keys made it for this purpose.
    pub fn open(keyring: &Keyring, purpose: GrantUse, text: &str) -> Option<Self> {
        let sealed = match purpose {
            GrantUse::Code => text,
            _ => text.split_once('_')?.1.strip_prefix(purpose.infix())?.strip_prefix('_')?,
        };
        let (proved, tag) = sealed.split_at_checked(BODY + PROOF).filter(|_| sealed.is_ascii())?;
        let tags = |key: &usize| {
            GrantSealer { keyring, key: *key }
                .tag(purpose, proved)
                .as_bytes()
                .ct_eq(tag.as_bytes())
                .into()
        };
        Some(Self {
            purpose,
            key: (0..keyring.len()).find(tags)?,
            grant: uuid::Uuid::try_parse(&proved[..32]).ok()?.to_string().parse().ok()?,
            generation: u32::from_str_radix(&proved[32..BODY], 16).ok()?,
            proof: proved[BODY..].to_owned().into(),
        })
    }

    pub fn is_of(&self, keyring: &Keyring, grant: &Grant) -> bool {
        self.proof
            == self
                .sealer(keyring)
                .proof(self.purpose, &body(&grant.id, self.generation), grant)
                .into()
    }

    /// Its successors come from the same key, whichever is current on the gateway that makes them.
    pub fn sealer<'a>(&self, keyring: &'a Keyring) -> GrantSealer<'a> {
        GrantSealer { keyring, key: self.key }
    }
}
