//! A stand-in for an identity provider: every path on it is an issuer, with discovery and one key.

use std::sync::{Arc, Mutex};

use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use serde_json::{Value, json};

use super::{RUNTIME, unix_time};

pub struct Provider {
    pub url: String,
    key: EncodingKey,
    published: Arc<Mutex<Vec<Value>>>,
}

impl Provider {
    pub fn start() -> Self {
        let pair = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
        let key = EncodingKey::from_ec_pem(pair.serialize_pem().as_bytes()).unwrap();
        let published = Arc::new(Mutex::new(vec![json!(
            Jwk::from_encoding_key(&key, Algorithm::ES256).unwrap()
        )]));
        let listener = RUNTIME.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let (base, keys) = (url.clone(), Arc::clone(&published));
        let answer = async move |uri: http::Uri| {
            axum::Json(match uri.path().strip_suffix("/.well-known/openid-configuration") {
                // The issuer at the root ends in a slash, as Auth0's does.
                Some(path) => {
                    json!({ "issuer": format!("{base}{}", if path.is_empty() { "/" } else { path }), "jwks_uri": format!("{base}/keys") })
                }
                None => json!({ "keys": *keys.lock().unwrap() }),
            })
        };
        RUNTIME.spawn(axum::serve(listener, axum::Router::new().fallback(answer)).into_future());
        Self { url, key, published }
    }

    pub fn publish(&self, jwk: Value) {
        self.published.lock().unwrap().push(jwk);
    }

    /// Signs as the issuer at `path`. It adds `iss` and `exp` unless `claims` has them.
    pub fn sign(&self, path: &str, mut claims: Value) -> String {
        let fields = claims.as_object_mut().unwrap();
        fields.entry("iss").or_insert(format!("{}{path}", self.url).into());
        fields.entry("exp").or_insert((unix_time() + 3600).into());
        jsonwebtoken::encode(&Header::new(Algorithm::ES256), &claims, &self.key).unwrap()
    }
}
