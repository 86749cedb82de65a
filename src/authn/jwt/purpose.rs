//! An issuer signs more than credentials with one key (RFC 8725, sections 2.8 and 3.11).

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use jsonwebtoken::{Algorithm, DecodingKey, Header};
use serde_json::Value;
use sha2::{Digest, Sha256};

/// Why a JWT that `key` signed is no bearer credential, if it is none.
pub fn objection(header: &Header, claims: &Value, key: &DecodingKey) -> Option<&'static str> {
    if header.typ.as_deref().is_some_and(is_other_type) {
        Some("its typ says that it was made for another purpose")
    } else if claims["events"].is_object() {
        Some("it has an events claim, so it is a logout or security event token")
    } else if !claims["cnf"].is_null() {
        Some("its cnf claim binds it to a key, and the gateway checks no proof of possession")
    } else if is_refresh_token(claims) {
        Some("it is a refresh token")
    } else if is_assertion(header, claims, key) {
        Some("it is a gateway's X-Tollgate-Assertion")
    } else {
        None
    }
}

/// Each stands before `+jwt`. An app may have a type of its own for credentials, so any other passes.
const OTHER_PURPOSES: [&str; 11] = [
    "logout",
    "secevent",
    "dpop",
    "rt",
    "refresh",
    "kb",
    "vc",
    "vp",
    "oauth-authz-req",
    "token-introspection",
    "client-authentication",
];

fn is_other_type(typ: &str) -> bool {
    let typ = typ.split(';').next().unwrap_or_default().trim().to_ascii_lowercase();
    let typ = typ.strip_prefix("application/").unwrap_or(&typ);
    match typ.strip_suffix("+jwt") {
        Some(purpose) => OTHER_PURPOSES.contains(&purpose),
        None => typ.ends_with("sd-jwt"),
    }
}

/// No standard marks one, so these are the claims that issuers commonly use.
fn is_refresh_token(claims: &Value) -> bool {
    let kinds = ["typ", "type", "token_type", "token_use"].map(|name| claims[name].as_str());
    kinds.into_iter().flatten().any(|kind| {
        ["refresh", "refresh_token", "offline"].iter().any(|word| kind.eq_ignore_ascii_case(word))
    })
}

/// It names a token's user, and so would trade a narrow token for all that the user holds.
fn is_assertion(header: &Header, claims: &Value, key: &DecodingKey) -> bool {
    let gateways_id = |key| BASE64_URL_SAFE_NO_PAD.encode(&Sha256::digest(key)[..9]);
    header.alg == Algorithm::EdDSA
        && claims["authType"].is_string()
        && header.kid == key.try_get_as_bytes().ok().map(gateways_id)
}
