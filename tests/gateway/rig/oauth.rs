//! An OAuth client's requests, each right unless a test changes it.

use std::collections::BTreeMap;

use serde_json::Value;

use super::{Gateway, ORIGIN, Reply, Request, jwt};

pub const CLIENTS: &str = r#"oauth.clients = [
    { id = "agent", name = "Agent", redirect_uris = ["https://client.example/callback"] },
    { id = "other", redirect_uris = ["https://other.example/a", "http://localhost/b"] },
]
"#;
pub const CALLBACK: &str = "https://client.example/callback";
/// The example of RFC 7636, appendix B.
const VERIFIER: &str = "dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk";
const CHALLENGE: &str = "E9Melhoa2OwvFrEMTJguCHaoeK1t8URWbuGJSstw-cM";

/// Parameters that replace the usual ones. An empty value takes one away.
pub type Changes<'a> = &'a [(&'a str, &'a str)];

fn form(usual: Changes, changes: Changes) -> String {
    let fields = BTreeMap::from_iter(usual.iter().chain(changes).copied());
    let given = fields.into_iter().filter(|(_, value)| !value.is_empty());
    form_urlencoded::Serializer::new(String::new()).extend_pairs(given).finish()
}

pub fn authorize_path(changes: Changes) -> String {
    let usual = [
        ("response_type", "code"),
        ("client_id", "agent"),
        ("redirect_uri", CALLBACK),
        ("code_challenge", CHALLENGE),
        ("code_challenge_method", "S256"),
    ];
    format!("/_tollgate/oauth/authorize?{}", form(&usual, changes))
}

/// What the token endpoint gave.
#[derive(Debug, Clone, PartialEq)]
pub struct Tokens {
    pub access: String,
    /// Empty for a workload.
    pub refresh: String,
    pub scope: String,
}

impl Gateway {
    pub fn as_person(&self, user: &str, line: &str) -> Request {
        self.request(line).header("Cookie", &format!("session={}", jwt(user)))
    }

    pub fn consent_page(&self, user: &str, changes: Changes) -> Reply {
        self.as_person(user, &format!("GET {}", authorize_path(changes))).send()
    }

    /// `choices` is the rest of the form, such as `scope=boards:read&board=b1`.
    pub fn approve(&self, user: &str, changes: Changes, choices: &str) -> Reply {
        let request = self.as_person(user, &format!("POST {}", authorize_path(changes)));
        request.header("Origin", ORIGIN).body(format!("decision=approve&{choices}")).send()
    }

    /// The whole code flow.
    #[track_caller]
    pub fn grant(&self, user: &str, changes: Changes, choices: &str) -> Tokens {
        self.redeem(&self.approve(user, changes, choices).code(), changes).tokens()
    }

    pub fn redeem(&self, code: &str, changes: Changes) -> Reply {
        let usual = [
            ("grant_type", "authorization_code"),
            ("client_id", "agent"),
            ("code", code),
            ("code_verifier", VERIFIER),
            ("redirect_uri", CALLBACK),
        ];
        self.oauth("token", &usual, changes)
    }

    pub fn refresh(&self, token: &str, changes: Changes) -> Reply {
        let usual =
            [("grant_type", "refresh_token"), ("client_id", "agent"), ("refresh_token", token)];
        self.oauth("token", &usual, changes)
    }

    pub fn exchange(&self, entry: &str, jwt: &str, changes: Changes) -> Reply {
        let usual = [
            ("grant_type", "urn:ietf:params:oauth:grant-type:token-exchange"),
            ("client_id", entry),
            ("subject_token", jwt),
            ("subject_token_type", "urn:ietf:params:oauth:token-type:jwt"),
        ];
        self.oauth("token", &usual, changes)
    }

    pub fn give_up(&self, token: &str, changes: Changes) -> Reply {
        self.oauth("revoke", &[("client_id", "agent"), ("token", token)], changes)
    }

    pub fn register(&self, metadata: &Value) -> Request {
        self.request("POST /_tollgate/oauth/register").json(metadata)
    }

    /// A request at the host of `public_url`, where a grant works.
    pub fn with_tokens(&self, line: &str, tokens: &Tokens) -> Request {
        self.request(line).header("Host", "gate.example").bearer(&tokens.access)
    }

    #[track_caller]
    pub fn grant_id(&self, tokens: &Tokens) -> String {
        let whoami = self.call("GET /api/v1/whoami", &tokens.access).is(200).json();
        whoami["grantId"].as_str().unwrap().into()
    }

    fn oauth(&self, endpoint: &str, usual: Changes, changes: Changes) -> Reply {
        self.request(&format!("POST /_tollgate/oauth/{endpoint}"))
            .header("Content-Type", "application/x-www-form-urlencoded")
            .body(form(usual, changes))
            .send()
    }
}

impl Reply {
    /// A parameter of the address that it redirects to.
    #[track_caller]
    pub fn sent_back(&self, name: &str) -> Option<String> {
        assert_eq!(self.status, 303, "{}", self.text());
        let url = url::Url::parse(self.header("location").unwrap()).unwrap();
        url.query_pairs().find(|(found, _)| found == name).map(|(_, value)| value.into())
    }

    #[track_caller]
    pub fn code(&self) -> String {
        let code = self.sent_back("code");
        assert!(code.is_some(), "{:?}", self.header("location"));
        code.unwrap()
    }

    #[track_caller]
    pub fn tokens(self) -> Tokens {
        let answer = self.is(200).json();
        let text = |name: &str| answer[name].as_str().unwrap_or_default().to_owned();
        Tokens {
            access: text("access_token"),
            refresh: text("refresh_token"),
            scope: text("scope"),
        }
    }

    #[track_caller]
    pub fn oauth_error(self, error: &str) -> Self {
        let found = (self.status, self.json()["error"].take());
        assert_eq!(found, (400, error.into()), "{}", self.text());
        self
    }
}
