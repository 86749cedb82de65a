//! Whether a key can verify anything, and whether it is long enough. The library finds out
//! neither until a JWT comes.

use std::ops::RangeInclusive;

use jsonwebtoken::crypto::rust_crypto::DEFAULT_PROVIDER;
use jsonwebtoken::{Algorithm, AlgorithmFamily, DecodingKey, DecodingKeyKind};

use super::JwtKey;

/// RFC 7518, sections 3.2 and 3.3.
const MIN_SECRET_BYTES: usize = 32;
const MIN_RSA_BITS: usize = 2048;
/// From the least that holds a padded SHA-256 digest to the most that the library takes.
const USABLE_RSA_BITS: RangeInclusive<usize> = 489..=8192;

impl JwtKey {
    /// The algorithms that `key` can verify, or why there are none.
    pub fn algorithms_of(key: &DecodingKey) -> Result<Vec<Algorithm>, &'static str> {
        let family = key.family();
        let (fits, why) = match family {
            AlgorithmFamily::Hmac => (true, "it is no HMAC secret"),
            AlgorithmFamily::Rsa => (
                rsa_bits(key).is_some_and(|bits| USABLE_RSA_BITS.contains(&bits)),
                "it is no valid RSA key of 512 to 8192 bits",
            ),
            AlgorithmFamily::Ec => (true, "it is an EC key on neither P-256 nor P-384"),
            // The library panics on a shorter one.
            AlgorithmFamily::Ed => (
                key.try_get_as_bytes().is_ok_and(|bytes| bytes.len() == 32),
                "it is no valid Ed25519 key",
            ),
        };
        let verifies =
            |algorithm: &Algorithm| (DEFAULT_PROVIDER.verifier_factory)(algorithm, key).is_ok();
        let algorithms = family.algorithms().iter().copied().filter(|each| fits && verifies(each));
        Some(Vec::from_iter(algorithms)).filter(|all| !all.is_empty()).ok_or(why)
    }

    /// What is wrong with a key that works but is too short.
    pub fn weakness_of(key: &DecodingKey) -> Option<String> {
        match key.family() {
            AlgorithmFamily::Hmac => (key.try_get_as_bytes().ok()?.len() < MIN_SECRET_BYTES)
                .then(|| format!("is shorter than {MIN_SECRET_BYTES} bytes, so one JWT may be enough to guess it")),
            AlgorithmFamily::Rsa => rsa_bits(key).filter(|bits| *bits < MIN_RSA_BITS).map(|bits| {
                format!("is an RSA key of {bits} bits, and under {MIN_RSA_BITS} JWTs may be forged")
            }),
            AlgorithmFamily::Ec | AlgorithmFamily::Ed => None,
        }
    }
}

/// The size of the modulus, if it and the exponent can be an RSA key's.
fn rsa_bits(key: &DecodingKey) -> Option<usize> {
    let (modulus, exponent) = match key.kind() {
        DecodingKeyKind::RsaModulusExponent { n, e } => (n.clone(), e.clone()),
        DecodingKeyKind::SecretOrDer(der) => {
            (DEFAULT_PROVIDER.key_utils.rsa_pub_components_from_public_key)(der).ok()?
        }
    };
    let is_odd = |number: &[u8]| number.last().is_some_and(|byte| byte % 2 == 1);
    let valid = is_odd(&modulus) && is_odd(&exponent) && (2..=33).contains(&bits(&exponent));
    valid.then(|| bits(&modulus))
}

fn bits(number: &[u8]) -> usize {
    let first = number.iter().position(|byte| *byte != 0);
    first.map_or(0, |at| (number.len() - at) * 8 - number[at].leading_zeros() as usize)
}
