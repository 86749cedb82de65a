//! A stand-in for an identity provider: every path on it is an issuer, with discovery and one key.

use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use axum::response::IntoResponse;
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use serde_json::{Value, json};

use super::{Gateway, RUNTIME, Request, Rig, unix_time};

type Answer = (u16, &'static str, String);

pub struct Provider {
    pub url: String,
    key: EncodingKey,
    published: Arc<Mutex<Vec<Value>>>,
    /// Its status, media type and body. Without one, there is no such endpoint.
    pub userinfo: Arc<Mutex<Option<Answer>>>,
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
        let userinfo = Arc::new(Mutex::new(None));
        let told = Arc::clone(&userinfo);
        let answer = async move |uri: http::Uri, body: String| {
            let told: Option<Answer> = told.lock().unwrap().clone();
            if let Some((status, media_type, body)) =
                told.clone().filter(|_| uri.path() == "/userinfo")
            {
                return (
                    http::StatusCode::from_u16(status).unwrap(),
                    [("content-type", media_type)],
                    body,
                )
                    .into_response();
            }
            let code = form_urlencoded::parse(body.as_bytes()).find(|(name, _)| name == "code");
            axum::Json(match uri.path().strip_suffix("/.well-known/openid-configuration") {
                Some(path) => json!({
                    // The issuer at the root ends in a slash, as Auth0's does.
                    "issuer": format!("{base}{}", if path.is_empty() { "/" } else { path }),
                    "jwks_uri": format!("{base}/keys"),
                    "authorization_endpoint": format!("{base}/authorize"),
                    "token_endpoint": format!("{base}/token"),
                    "end_session_endpoint": format!("{base}/logout"),
                    "userinfo_endpoint": told.map(|_| format!("{base}/userinfo")),
                }),
                None if code.as_ref().is_some_and(|(_, code)| code == "spent") => {
                    return (http::StatusCode::BAD_REQUEST, r#"{"error":"invalid_grant"}"#)
                        .into_response();
                }
                // A test signs the ID token that it wants, and sends it as the code.
                None if let Some((_, code)) = code => {
                    json!({ "id_token": code, "access_token": "a" })
                }
                None => json!({ "keys": *keys.lock().unwrap() }),
            })
            .into_response()
        };
        RUNTIME.spawn(axum::serve(listener, axum::Router::new().fallback(answer)).into_future());
        Self { url, key, published, userinfo }
    }

    /// The overlay for signing in here, with these further settings.
    pub fn sign_in_settings(&self, more: &str) -> String {
        format!(
            "[sign_in.oidc]\nissuer = '{}/sso'\nclient_id = 'gate'\nuser_prefix = ''\n{more}\n",
            self.url
        )
    }

    /// Opens `page` as a browser would, and comes back with these claims. Returns the callback.
    pub fn callback(&self, gateway: &Gateway, page: &str, mut claims: Value) -> Request {
        let start =
            gateway.request(&format!("GET {page}")).header("Accept", "text/html").send().is(303);
        let sent_to = url::Url::parse(start.header("location").unwrap()).unwrap();
        let asked = |name: &str| {
            sent_to.query_pairs().find(|(found, _)| found == name).unwrap().1.into_owned()
        };
        for (name, value) in [("nonce", asked("nonce")), ("aud", asked("client_id"))] {
            claims.as_object_mut().unwrap().entry(name).or_insert(value.into());
        }
        let line = format!(
            "GET /_tollgate/oidc/callback?state={}&code={}",
            asked("state"),
            self.sign("/sso", claims)
        );
        gateway.request(&line).header("Cookie", start.cookie())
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

/// TLS under a private authority, for a stand-in that has none: a gateway that passes all under
/// `/public` on to it, tokens included.
pub struct TlsFront {
    pub gateway: Gateway,
    pub ca_file: PathBuf,
    _rig: Rig,
}

impl TlsFront {
    pub fn to(url: &str) -> Self {
        let names = ["127.0.0.1".to_owned(), "localhost".to_owned()];
        let (certified, rig) =
            (rcgen::generate_simple_self_signed(names).unwrap(), Rig::sqlite(""));
        rig.write("cert.pem", certified.cert.pem());
        rig.write("key.pem", certified.signing_key.serialize_pem());
        rig.configure(&format!(
            "jwt = '-'\nupstreams.app.url = '{url}'\nserver.tls = {{ cert_file = 'cert.pem', key_file = 'key.pem' }}"
        ));
        Self { gateway: rig.serve(), ca_file: rig.path("cert.pem"), _rig: rig }
    }
}
